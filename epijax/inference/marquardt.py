"""Minimising a sum of squares from many starts, by the method of Levenberg and Marquardt.

The residuals' Jacobian gives the curvature at once, which L-BFGS needs many iterations for each parameter to learn.
It costs a run for each parameter, so each Jacobian is made to go far: a step is bent to follow the valley, and judged,
by the residuals alone. The starts are taken in turn, since a Jacobian's columns are already a batch.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epijax._types import Advance
from epijax.inference.optimise import Minima

_SETTLED = 1e-8
"""The share of the loss that may remain to be gained."""
_NEGLIGIBLE = 1e-12
"""The share of the loss for which a parameter is moved no nearer its bound, so that it could still come back."""
_MOST_KEPT = 2**17
"""A larger Jacobian is computed again at a start's next turn, so that memory does not grow with the starts."""
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-12, 1e8
_MOST_ITERATIONS, _CORRECTIONS = 300, 4
_PATIENCE, _LEAST_ROUNDS = 5, 4
"""The steps in a round, and the fewest rounds over which a start's pace is projected."""


class Residuals(NamedTuple):
    """Whose squares are to be made least."""

    at: Callable[[np.ndarray], np.ndarray]
    linearised: Callable[[np.ndarray], "Linear"]
    noise: float
    """A gain in the loss that is only rounding."""


class Linear(NamedTuple):
    """The residuals about a point."""

    errors: np.ndarray
    jacobian: np.ndarray
    bend: np.ndarray
    """Of each coordinate's map to its parameter: the second derivative over the first. Zero if it has no bound."""


class Descent:
    """One start on its way down."""

    def __init__(self, residuals: Residuals, z: np.ndarray) -> None:
        self._residuals, self._damping, self._stalled = residuals, _FIRST_DAMPING, False
        self._move(z, residuals.linearised(z))

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self._curvature).all())

    @property
    def settled(self) -> bool:
        """Whether an undamped step would gain nothing. A start that merely stalls, as at a kink, has not settled."""
        return self.finite and abs(self.remaining) <= _SETTLED * self.loss + self._residuals.noise

    @property
    def ended(self) -> bool:
        return self.settled or self._stalled or not self.finite

    def go_on(self, iterations: int) -> None:
        here = self._kept or self._residuals.linearised(self.z)
        for _ in range(iterations):
            if self.ended:
                return
            here = self._iterate(here)

    def _move(self, z: np.ndarray, here: Linear) -> None:
        self.z, self._bend, self.loss = z, here.bend, _loss(here.errors)
        self._kept = here if here.jacobian.size <= _MOST_KEPT else None
        with np.errstate(invalid="ignore", over="ignore"):
            self.gradient, self._curvature = 2 * here.errors @ here.jacobian, 2 * here.jacobian.T @ here.jacobian
        self.remaining = np.inf
        if self.finite:  # A bound limits the gain only of a parameter that is heading for it.
            inverse = self._inverse(np.maximum(self.gradient * self._bend, 0), _LEAST_DAMPING)
            self.remaining = float(self.gradient @ inverse @ self.gradient / 2)

    def _iterate(self, here: Linear) -> Linear:
        """Take one step down. The damping follows how well its gain was foreseen (Nielsen, 1999)."""
        growth = 2.0
        while self._damping <= _MOST_DAMPING:
            # As in Coleman and Li's method, this keeps a step to about one unit, so that none leaps onto a bound.
            inverse = self._inverse(np.abs(self.gradient) * (self._bend != 0), self._damping)
            straight = -inverse @ self.gradient
            foreseen = -straight @ (self.gradient + self._curvature @ straight / 2)
            step, loss = self._bent(here, straight, inverse)
            if loss < self.loss and foreseen > 0:
                there = self._residuals.linearised(self.z + step)
                if np.isfinite(there.jacobian).all():
                    ratio = min((self.loss - loss) / foreseen, 1)
                    self._damping = max(self._damping * max(0.1, 1 - (2 * ratio - 1) ** 3), _LEAST_DAMPING)
                    self._move(self.z + step, there)
                    return there
            self._damping, growth = self._damping * growth, 2 * growth
        self._stalled = True
        return here

    def _bent(self, here: Linear, straight: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, float]:
        """The step, corrected while that helps for what the Jacobian did not foresee; and the loss there."""
        step, best = straight, (straight, np.inf)
        for _ in range(_CORRECTIONS + 1):
            errors = self._residuals.at(self.z + step)
            if not (loss := _loss(errors)) < best[1]:
                break
            best = step, loss
            step = straight - inverse @ (2 * (errors - here.errors - here.jacobian @ step) @ here.jacobian)
            if not np.abs(step - straight)[self._bend != 0].max(initial=0) <= 1:
                break
        return best

    def _inverse(self, stiffness: np.ndarray, damping: float) -> np.ndarray:
        """Of the curvature with `stiffness` on its diagonal, damped so that the units of no coordinate matter."""
        at_bound = (self.gradient * self._bend > 0) & (np.abs(self.gradient) < _NEGLIGIBLE * self.loss)
        diagonal = np.diag(self._curvature) + stiffness
        free = (diagonal > np.finfo(float).tiny) & ~at_bound
        scale = np.where(free, 1 / np.sqrt(np.where(free, diagonal, 1)), 0)
        scaled = scale[:, None] * (self._curvature + np.diag(stiffness)) * scale
        return scale[:, None] * np.linalg.inv(scaled + damping * np.eye(len(scale))) * scale


def _loss(errors: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(errors @ errors)


def minimise_squares(starts: Sequence[Descent], iterations: int, finalists: int, advance: Advance) -> Minima:
    """Take the starts down by at most `iterations` steps. Each round leaves half behind, until `finalists` remain."""
    iterations, field = min(iterations, _MOST_ITERATIONS), [start for start in starts if start.finite]
    hopeless: set[Descent] = set()
    for rounds, done in enumerate(range(0, iterations, _PATIENCE), 1):
        earlier = {start: start.loss for start in field if not start.ended and start not in hopeless}
        if not earlier:
            break
        for start in earlier:
            start.go_on(min(_PATIENCE, iterations - done))
        advance(_PATIENCE)
        field = sorted(field, key=lambda start: start.loss)[: max(len(field) // 2, finalists)]
        # A start that would not take the lead at its present pace, given as long again, is not waited for.
        ahead = max(rounds, _LEAST_ROUNDS)
        hopeless |= {
            start for start, loss in earlier.items() if start.loss - (loss - start.loss) * ahead > field[0].loss
        }
    ends = [(start.z, start.loss if start.finite else np.inf, start.settled, start.remaining) for start in starts]
    return Minima(*map(np.array, zip(*sorted(ends, key=lambda end: end[1]), strict=True)))
