"""`fit`: the best single set of parameters, from many starts."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypedDict

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from epijax._batches import take
from epijax._compiling import compiled
from epijax._errors import EpijaxError, unknown, warn, whole
from epijax._pickling import HoldsFunctions
from epijax._types import Advance, Array, Arrays, Batch, Params
from epijax._work import progress_bar
from epijax.dynamics.crossings import SWITCH_ADVICE
from epijax.dynamics.labels import element_labels
from epijax.dynamics.parameters import without_trees
from epijax.dynamics.trees import put_together
from epijax.inference.losses import Loss, Weights, checked_loss, misfit
from epijax.inference.marquardt import minimise_squares
from epijax.inference.optimise import Minima, minimise
from epijax.inference.result import Result
from epijax.inference.squares import descents
from epijax.inference.starts import check_gradients, screen
from epijax.problem import evaluate
from epijax.problem.density import Density, Prediction
from epijax.problem.problem import Problem, check_estimable, up_to_date

_TOLERANCE = 1e-4  # Of the integration. Tighter than for sampling, since a fit may be to exact data.
_EXPLORE = 150
_FEW_PARAMETERS, _FEWEST_FINALISTS = 12, 4
"""With more parameters a Jacobian is costly, and at first only a quarter of the starts is followed to the end."""


@dataclass(frozen=True)
class Fit(HoldsFunctions, Result):
    """The result of `fit`.

    Attributes:
        params: every parameter, fixed and estimated, ready for `simulate`.
        loss: the objective there. For "posterior" it is the negative log density, and for "r2" it is 1 - R².
        converged: whether the best start settled, at an accurate solve.
        verdict: the same in words, with anything else that the user should know.
        losses: where each start ended, best first.
        expected: the model's value for each row of the data.
    """

    params: dict[str, Any]
    loss: float
    converged: bool
    verdict: str
    losses: np.ndarray = field(repr=False)
    expected: pd.DataFrame = field(repr=False)
    problem: Problem = field(repr=False)
    _values: Batch = field(repr=False)

    @property
    def pooled(self) -> Batch:
        return self._values

    @property
    def unfitted(self) -> frozenset[str]:
        return frozenset(self._values.keys() - without_trees(self.params).keys())


def _loss_at(loss: Loss, density: Density, weights: Weights, z: jax.Array) -> jax.Array:
    values, log_prior, _ = density.constrain(z)
    found = density.predict(values)
    if loss == "posterior":  # With no Jacobian, so that a uniform prior gives the maximum likelihood.
        return -log_prior - sum(weights[column] * part.sum() for column, part in found.log_likelihood.items())
    return misfit(loss, density, found.expected, weights)


@partial(compiled, static_argnums=0)
def _objective(loss: Loss, density: Density, weights: Weights, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(jax.value_and_grad(partial(_loss_at, loss, density.batched(), weights)))(z)


@partial(compiled, static_argnums=0)
def _misfits(loss: Loss, density: Density, weights: Weights, rows: Arrays) -> jax.Array:
    return jax.vmap(lambda one: misfit(loss, density, one, weights))(rows)


class FitOptions(TypedDict, total=False):
    """The keywords of `fit`, for functions that pass them on."""

    seed: int
    loss: Loss
    weights: Mapping[str, float] | None
    starts: int
    iterations: int
    init: Params | None
    progress: bool | None


def fit(
    problem: Problem,
    *,
    seed: int = 0,
    loss: Loss = "posterior",
    weights: Mapping[str, float] | None = None,
    starts: int = 32,
    iterations: int = 2000,
    init: Params | None = None,
    progress: bool | None = None,
) -> Fit:
    """Minimise an objective within the priors' bounds, from `starts` points.

    "least_squares" and "r2" are searched by Levenberg-Marquardt. Adam and L-BFGS search the other objectives, and
    those two as well unless half of the starts that it follows agree on a settled minimum.

    Args:
        loss: "posterior" (the negative log density), "least_squares", "relative_l1" (each column's absolute error
            over its absolute sum), "r2" (1 - the columns' mean R²), or a function `(expected, observed)` of two dicts
            by column, in which missing rows are zero. Under all but the first, priors give only bounds and starts.
        weights: a factor on each column's part of a named loss.
        iterations: the most that each search may take.
        init: values to begin one of the starts from.
    """
    if not isinstance(problem, Problem):
        raise EpijaxError("fit takes a Problem: epijax.Problem(model, data, params, observe).")
    problem = up_to_date(problem)
    loss = checked_loss(loss, problem.density)
    check_estimable(problem, likelihood=loss == "posterior")
    for column in (weights or {}).keys() - problem.observe.keys():
        raise unknown("observed column", column, problem.observe)
    factors = {column: float((weights or {}).get(column, 1)) for column in problem.observe}
    density, starts, iterations = problem.density, whole("starts", starts), whole("iterations", iterations)

    def screening(found: Prediction, log_prior: np.ndarray) -> Array:
        if loss == "posterior":
            return -evaluate.total(found.log_likelihood) - log_prior
        return _misfits(loss, density, factors, found.expected)

    found = screen(density, np.random.default_rng(whole("seed", seed, 0)), max(256, 16 * starts), screening, _TOLERANCE)
    # Half are the best draws; the rest reach further down the ranking, and so into other valleys.
    further = np.linspace(starts // 2, len(found.z) / 2, starts - starts // 2).astype(int)
    z, steps = found.z[np.concatenate([np.arange(starts // 2), further]) % len(found.z)], found.steps
    if init:
        z[-1] = _from_values(density, found.z[:1], init)
    explore, moved = _EXPLORE, np.zeros(z.shape[1], bool)
    with progress_bar("Fitting", explore + iterations, progress) as advance:
        while True:
            minima, first_losses, first_gradients = _search(
                loss, density.with_steps(steps), factors, z, explore, iterations, advance
            )
            moved |= np.nan_to_num(first_gradients).any(axis=0)
            best = evaluate.constrained(density, minima.z[:1])
            needed, error = evaluate.steps_needed(density, best, steps, _TOLERANCE, likelihood=loss == "posterior")
            if needed == steps:
                break
            z, steps, explore = minima.z, needed, 0
    if not np.isfinite(minima.loss[0]):
        raise EpijaxError("The solve failed at every start. Narrow the priors, or give init= a point that runs.")
    idle = [name for name, (span, _) in density.spans().items() if not moved[span].any()]
    faults = [*evaluate.inaccuracy(density, steps, error, 10 * _TOLERANCE), *evaluate.run_faults(density, best, steps)]
    if (first_losses[~np.isfinite(first_gradients).all(axis=1)] < minima.loss[0]).any():
        faults.append(f"A better point was passed over, because its gradient is not finite. {SWITCH_ADVICE}")
    return _result(problem, loss, minima, best, steps, faults, idle)


def _search(
    loss: Loss, density: Density, weights: Weights, z: np.ndarray, explore: int, iterations: int, advance: Advance
) -> tuple[Minima, np.ndarray, np.ndarray]:
    """Where the starts `z` end, and the losses and gradients that they began with."""
    objective, starts = partial(_objective, loss, density, weights), descents(loss, density, weights, z)
    first = ([start.loss for start in starts], [start.gradient for start in starts]) if starts else objective(z)
    losses, gradients = map(np.asarray, first)
    check_gradients(density, losses, gradients)
    found, quarter = [], max(len(z) // 4, _FEWEST_FINALISTS)
    if starts:
        for finalists in (quarter, len(z)) if z.shape[1] > _FEW_PARAMETERS and quarter < len(z) else (len(z),):
            found = [minimise_squares(starts, iterations, finalists, advance)]
            if found[0].settled[0] and _agreeing(loss, found[0]) >= finalists / 2:
                return found[0], losses, gradients
    # Adam crosses ridges between valleys, and L-BFGS copes with kinks and with residuals too large to take as linear.
    found.append(minimise(objective, z, explore=explore, iterations=iterations, tolerance=_gain(loss), advance=advance))
    least = min(minima.loss[0] for minima in found)
    settled = [minima for minima in found if minima.settled[0] and minima.loss[0] <= least + _gain(loss)(least)]
    return min(settled or found, key=lambda minima: minima.loss[0]), losses, gradients


def _agreeing(loss: Loss, minima: Minima) -> int:
    """How many starts reached the best loss."""
    near = 0.01 if loss == "posterior" else 5e-3 * abs(minima.loss[0]) + 1e-12
    return int((minima.loss - minima.loss[0] <= near).sum())


def _gain(loss: Loss) -> Callable[[np.ndarray], np.ndarray]:
    """The gain under which a start has settled. At the kinks of an L1 loss it only crawls, so that is looser."""
    if loss == "posterior":
        return lambda value: 1e-6 + 1e-12 * np.abs(value)
    return lambda value: (2e-4 if loss == "relative_l1" else 1e-6) * np.abs(value)


def _from_values(density: Density, fallback: np.ndarray, init: Params) -> np.ndarray:
    values, init = take(evaluate.constrained(density, fallback), 0), without_trees(init)
    for name in init.keys() - values.keys() - density.fixed.keys() - dict(density.model.schedules).keys():
        raise unknown("parameter", name, values)
    z = np.asarray(density.unconstrain({n: np.broadcast_to(init.get(n, v), v.shape) * 1.0 for n, v in values.items()}))
    for name, (span, _) in density.spans().items():
        if np.isnan(z[span]).any():
            raise EpijaxError(f"init puts {name!r} outside the bounds of its prior.")
    return z


def _result(
    problem: Problem, loss: Loss, minima: Minima, best: Batch, steps: int, faults: list[str], idle: list[str]
) -> Fit:
    density = problem.density
    unfitted = frozenset() if loss == "posterior" else problem.structure.beside_the_means & set(idle)
    if not minima.settled[0]:
        faults.append("The best start was still improving when the iterations ran out. Raise iterations=.")
    elif loss == "posterior" and not abs(minima.remaining[0]) < 0.1:
        faults.append(
            "The search stalled on a slope, as it does beside values where the solve fails. Check the bounds."
        )
    if idle := [name for name in idle if name not in unfitted]:
        faults.append(
            f"The objective has no gradient for {', '.join(idle)}, so that value is only where the search began. "
            "It may be rounded, be compared with a rounded time, or set a switch that lies outside the data."
        )
    agreeing = _agreeing(loss, minima)
    notes = [f"{agreeing} of {len(minima.loss)} starts reached the best loss."]
    if agreeing == 1 < len(minima.loss):
        notes.append("A better one may exist: raise starts=.")
    if pinned := [
        name
        for name in density.sites
        if name not in unfitted and _at_bound(density.prior(name, take(best, 0)), best[name])
    ]:
        notes.append(f"At a bound of its prior: {', '.join(pinned)}.")
    verdict = " ".join(["The fit did not converge." if faults else "The fit converged.", *faults, *notes])
    if faults:
        warn(verdict)
    estimates = {name: value[0] if value.ndim > 1 else float(value[0]) for name, value in best.items()}
    params = put_together(
        {name: estimates.get(name, value) for name, value in problem.structure.params.items() if name not in unfitted}
    )
    columns: Batch = {}
    for column, rows in evaluate.predict(density, best, steps, lambda p: p.expected).items():
        labels = element_labels(column, rows.shape[2:], problem.model.strata)
        columns.update(zip(labels, rows[0].reshape(rows.shape[1], -1).T, strict=True))
    expected = pd.DataFrame(columns, index=problem.data.index)
    return Fit(params, float(minima.loss[0]), not faults, verdict, minima.loss, expected, problem, best)


def _at_bound(prior: Distribution, value: np.ndarray) -> bool:
    low, high = (getattr(getattr(prior, "support", None), end, None) for end in ("lower_bound", "upper_bound"))
    if low is None or high is None:
        return False
    share = (value - np.asarray(low)) / (np.asarray(high) - np.asarray(low))
    near = (share < 1e-3) | (share > 1 - 1e-3)
    # A prior that spans many orders of magnitude holds much of its mass that near its lower end.
    with suppress(NotImplementedError, AttributeError):
        mass = np.asarray(prior.cdf(value[0]))
        near &= (mass < 1e-2) | (mass > 1 - 1e-2)
    return bool(near.any())
