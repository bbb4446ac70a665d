"""The search for a cheap schedule, by its gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from epijax._compiling import compiled, compiled_wide
from epijax._errors import EpijaxError
from epijax._types import Array, Scalar
from epijax._work import progress_bar
from epijax.analysis.loads import BATCH, Check, batch_loads, loads_of, only
from epijax.dynamics.crossings import SWITCH_ADVICE
from epijax.sweeps.kernel import Job

_ROUNDS, _ITERATIONS = 12, 60
_LEAST_WEIGHT = 1e-3
"""In the smoothed quantile, as a share of the largest. The draws with less are not differentiated."""
_VECTOR = 8
"""Numbers in the widest vector of a processor. A part of one costs more than the whole."""
_MARGIN = 0.005  # Of the capacity, so that the search ends just inside it.
_LONGEST_WAIT = 16
"""Iterations between two rankings of all the draws."""


def _smooth_peaks(loads: jax.Array, capacity: float, sharpness: Scalar) -> jax.Array:
    """For each draw, the log of its peak over the capacity, with the days near the peak counted in."""
    return jax.nn.logsumexp(sharpness * jnp.log(jnp.maximum(loads[:, 1:] / capacity, 1e-6)), axis=1) / sharpness


_compiled_peaks = compiled(_smooth_peaks)


@compiled_wide
def _excess_and_slope(
    job: Job, reduction: Array, weights: Array, capacity: float, sharpness: Scalar
) -> tuple[jax.Array, jax.Array]:
    """The smoothed quantile of `_smooth_peaks`, and its gradient."""

    def excess(reduction: Array) -> jax.Array:
        return jnp.sort(_smooth_peaks(batch_loads(job, reduction), capacity, sharpness)) @ weights

    return jax.value_and_grad(excess)(reduction)


def _quantile_weights(draws: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The ranks that count in a smoothed quantile, and their weights. They fill the processor's vectors."""
    distances = (((np.arange(draws) + 0.5) / draws - share) / max((1 - share) / 2, 0.01)) ** 2
    weights = np.exp((distances.min() - distances) / 2)
    count = int((weights >= _LEAST_WEIGHT).sum())
    ranks = np.sort(np.argsort(distances)[: count + -count % _VECTOR])
    return ranks, weights[ranks] / weights[ranks].sum()


class _Ranking:
    """Which of a job's draws hold the `ranks` by their peaks, as the schedule moves.

    With a ranking even a few iterations old, some searches end no cheaper than they began. So those near the ranks are
    sorted each time. All are sorted less often, but again at once if that brought in one from further away.
    """

    def __init__(self, job: Job, capacity: float, ranks: np.ndarray) -> None:
        self._job, self._capacity, self._ranks = job, capacity, ranks
        size = min(max(BATCH, 2 * len(ranks)), job.draw_count)
        first = int(np.clip(ranks[0] - (size - len(ranks)) // 2, 0, job.draw_count - size))
        self._near, self._order = slice(first, first + size), np.arange(job.draw_count)
        self._wait, self._left = 1, 0

    def counting(self, reduction: Array, sharpness: float) -> Job:
        """The job with only those draws."""
        if len(self._ranks) == self._job.draw_count:
            return self._job
        shortlist = self._order[self._near].copy()
        part = self._near if self._left else slice(None)
        draws = self._order[part]
        peaks = _compiled_peaks(loads_of(self._job, reduction, draws), self._capacity, sharpness)
        self._order[part] = draws[np.argsort(np.asarray(peaks))]
        if not self._left:
            foreseen = np.isin(self._order[self._ranks], shortlist).all()
            self._left = self._wait = min(2 * self._wait, _LONGEST_WAIT) if foreseen else 1
        self._left -= 1
        return only(self._job, self._order[self._ranks])


def search(
    job: Job, first: np.ndarray, most: float, price: Callable[[Array], Array], check: Check, progress: bool | None
) -> np.ndarray:
    """Projected Adam on an augmented Lagrangian, whose one constraint is a smoothed quantile of the draws' peaks.

    Between rounds the constraint is shifted to agree with `check`, the same quantile on the other draws. Making
    the schedule stronger afterwards would not do: that leaves more to infect in a later wave.
    """
    ranks, weights = _quantile_weights(job.draw_count, check.needed)
    adam, ranking = optax.scale_by_adam(b2=0.99), _Ranking(job, check.capacity, ranks)

    @jax.jit
    def step(
        reduction: Array, state: optax.OptState, excess: Scalar, slope: Array, multiplier: Scalar, rate: Scalar
    ) -> tuple[jax.Array, optax.OptState]:
        gradient = jax.grad(price)(reduction) / price(first) + jnp.maximum(multiplier + 2 * excess, 0) * slope
        update, state = adam.update(gradient, state)
        return jnp.clip(reduction - rate * update, 0, most), state

    reduction, state, multiplier, shift = jnp.asarray(first), adam.init(first), 0.0, 0.0
    with progress_bar("Optimising", _ROUNDS, progress) as advance:
        for sharpness, rate in zip(np.geomspace(30, 1000, _ROUNDS), np.geomspace(0.03, 0.001, _ROUNDS), strict=True):
            for _ in range(_ITERATIONS):
                near = ranking.counting(reduction, sharpness)
                excess, slope = _excess_and_slope(near, reduction, weights, check.capacity, sharpness)
                reduction, state = step(reduction, state, excess, slope, multiplier + 2 * shift, rate * first.max())
                if not np.isfinite(reduction).all():
                    raise EpijaxError(f"The gradient for the schedule is not finite. {SWITCH_ADVICE}")
            beyond = check.overshoot(reduction) + _MARGIN
            multiplier, shift = max(multiplier + 2 * beyond, 0.0), beyond - float(excess)
            advance(1)
    return np.asarray(reduction)
