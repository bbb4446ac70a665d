"""What the data can and cannot determine: Fisher information and profile likelihoods."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import jax
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown, warn, whole
from epijax._notebook import Displayed
from epijax._types import Batch, Params
from epijax.analysis.information import information_roots
from epijax.dynamics.crossings import SWITCH_ADVICE
from epijax.dynamics.labels import element_labels
from epijax.inference.optimise import minimise
from epijax.inference.result import Result, problem_of
from epijax.problem import evaluate
from epijax.problem.density import Density
from epijax.problem.priors import Dependent
from epijax.problem.problem import Problem, check_estimable, check_likelihoods, check_unchanged, up_to_date

_FLAT = 1e-8
"""A singular value below this, when each parameter's own effect is scaled to 1, is rounding error."""
_HALF_CHI2_95 = 1.9207


@dataclasses.dataclass(frozen=True)
class Identifiability(Displayed):
    """The result of `identifiability`. Changes are relative for a positive parameter, else in prior deviations.

    Attributes:
        flat: a row for each combination of changes that leaves the expected data exactly as they are.
        weak: likewise for those that the data fix no better than to 100%.
        standard_errors: of each parameter from the data alone; infinite if it is part of a flat combination.
        verdict: the same in words.
    """

    flat: pd.DataFrame
    weak: pd.DataFrame
    standard_errors: pd.Series
    verdict: str


def _point(result: Result | Problem, at: Params | None) -> tuple[Problem, Density, Batch, Batch]:
    """The problem, its density at an accurate step, the values to work at, and draws from the prior."""
    problem = up_to_date(result) if isinstance(result, Problem) else problem_of(result)
    check_unchanged(problem)
    check_estimable(problem, likelihood=False)
    density = problem.density
    prior = evaluate.prior_draws(density, np.random.default_rng(0), 1024)[0]
    draws = prior if isinstance(result, Problem) else result.pooled
    for name in (at or {}).keys() - draws.keys() - problem.structure.params.keys():
        raise unknown("estimated parameter", name, draws)
    values = {
        n: np.broadcast_to((at or {}).get(n, np.median(draws[n], axis=0)), draws[n].shape[1:]) * 1.0
        for n in density.sites
    }
    steps, error = evaluate.steps_needed(density, {n: np.asarray(v)[None] for n, v in values.items()}, tolerance=1e-4)
    for fault in evaluate.inaccuracy(density, steps, error):
        raise EpijaxError(fault)
    return problem, density.with_steps(steps), values, prior


def identifiability(result: Result | Problem, at: Params | None = None) -> Identifiability:
    """Name the parameters and combinations that the data cannot determine, from the Fisher information.

    The answer is local: it holds at a fit's values, a posterior's medians, or for a `Problem` its priors' medians,
    unless `at` gives others. Priors play no part, and the observation noise is taken as known.
    """
    problem, density, values, prior = _point(result, at)
    check_likelihoods(problem)
    noises = {column.channel.settings.noise for column in problem.columns.values()} & problem.structure.noises
    direct = problem.structure.reads - noises  # Not those that act only through a prior.
    free = {name: value for name, value in values.items() if name in direct}
    if not free:
        raise EpijaxError("Only the observation noise is estimated. Give a parameter of the model a prior.")
    scales = {name: value if (prior[name] > 0).all() else prior[name].std(axis=0) for name, value in free.items()}
    roots = information_roots(density, free, values)
    names = [
        label for name, value in free.items() for label in element_labels(name, np.shape(value), problem.model.strata)
    ]
    return _analyse(roots * np.concatenate([np.ravel(scales[name]) for name in free]), names)


def _analyse(jacobian: np.ndarray, names: list[str]) -> Identifiability:
    if not np.isfinite(jacobian).all():
        raise EpijaxError(f"The model's derivatives are not finite here. {SWITCH_ADVICE}")
    jacobian = np.vstack([jacobian, np.zeros((max(len(names) - len(jacobian), 0), len(names)))])
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 1e-13 * norms.max(), norms, norms.max() or 1)
    _, sizes, axes = np.linalg.svd(jacobian / norms, full_matrices=False)
    rank = int((sizes > _FLAT).sum())
    flat = _sparse(axes[rank:] / norms)
    errors = np.linalg.norm(axes[:rank] / sizes[:rank, None], axis=0) / norms
    errors[np.abs(flat).max(axis=0, initial=0) > 1e-4] = np.inf
    _, sizes, axes = np.linalg.svd(jacobian, full_matrices=False)
    weak = axes[:rank][sizes[:rank] < 1]

    def in_words(direction: np.ndarray) -> str:
        shown = [i for i in np.argsort(-np.abs(direction)) if abs(direction[i]) > 0.1 * np.abs(direction).max()][:5]
        relative = direction / direction[shown[0]]
        return (
            " with ".join(f"{names[i]} {relative[i]:+.2g}%" for i in shown)
            if len(shown) > 1
            else f"{names[shown[0]]} alone"
        )

    lines = []
    if len(flat):
        undetermined = [name for name, error in zip(names, errors, strict=True) if np.isinf(error)]
        lines.append(
            f"No amount of such data can determine {', '.join(undetermined)}: these changes leave the fit the same: "
            f"{'; '.join(map(in_words, flat))}. Fix {len(flat)} of them, or give informative priors."
        )
    if vague := [name for name, error in zip(names, errors, strict=True) if 1 < error < np.inf]:
        lines.append(f"These data say little about {', '.join(vague)}: their standard errors exceed 100%.")
    frames = (pd.DataFrame(rows, columns=names) for rows in (flat, weak))
    return Identifiability(
        next(frames), next(frames), pd.Series(errors, names), " ".join(lines) or "The data determine every parameter."
    )


def _sparse(directions: np.ndarray) -> np.ndarray:
    """The same span in reduced row echelon form, so that each direction involves few parameters."""
    rows = directions.copy()
    for i in range(len(rows)):
        pivot = np.abs(rows[i]).argmax()
        rows[i] /= rows[i, pivot]
        rows -= np.outer(rows[:, pivot] * (np.arange(len(rows)) != i), rows[i])
    return np.where(np.abs(rows) > 1e-6, rows, 0)


@jax.jit
def _held_objective(density: Density, free: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    loss, gradient = jax.vmap(jax.value_and_grad(lambda z: -density.batched().log_likelihood(density.constrain(z)[0])))(
        z
    )
    return loss, gradient * free


def profile(
    result: Result, names: Sequence[str] | Mapping[str, Iterable[float]] | None = None, *, points: int = 21
) -> pd.DataFrame:
    """Profile likelihoods: each parameter is held at a range of values while the rest are refitted, all in one batch.

    Priors give only bounds. Returns `parameter`, `value`, `drop` (in log likelihood from the best) and `inside`
    (the 95% confidence set).

    Args:
        result: a fit or a posterior.
        names: single-valued parameters, by default all; or a dict of the values to hold each at.
    """
    problem, density, values, prior = _point(result, None)
    check_estimable(problem, likelihood=True)
    scalars = [name for name, value in values.items() if np.ndim(value) == 0]
    names = [names] if isinstance(names, str) else scalars if names is None else names
    for name in set(names) - set(scalars):
        raise unknown("single-valued estimate", name, scalars)
    for name in (name for name in names if _has_moving_bounds(density, name, values)):
        raise EpijaxError(
            f"The bounds of {name!r} depend on other estimates, so it cannot be held. Profile the others."
        )
    if not isinstance(names, Mapping):
        errors = identifiability(result).standard_errors
        names = {
            name: _range(float(values[name]), errors.get(name, 0.7), prior[name], whole("points", points, 3))
            for name in names
        }
    table = pd.DataFrame(
        [(name, float(x)) for name, grid in names.items() for x in grid], columns=["parameter", "value"]
    )
    held = {name: np.repeat(np.asarray(value)[None], len(table) + 1, axis=0) for name, value in values.items()}
    spans = density.spans()
    free = np.ones((len(table) + 1, max(span.stop for span, _ in spans.values())))  # The last row finds the best.
    for row, (name, value) in enumerate(zip(table["parameter"], table["value"], strict=True)):
        held[name][row], free[row, spans[name][0]] = value, 0
    z = np.asarray(jax.jit(jax.vmap(density.unconstrain))(held))
    if np.isnan(z).any():
        raise EpijaxError("A value to profile lies outside the bounds of its prior.")
    loss = _least_losses(density, np.where(np.isinf(z), 30 * np.sign(z), z), free)
    table["drop"] = loss[:-1] - loss.min()
    return table.assign(inside=table["drop"] <= _HALF_CHI2_95)


def _has_moving_bounds(density: Density, name: str, values: Batch) -> bool:
    moves: list[bool] = []

    def trace(values: Batch) -> None:
        moves.extend(
            isinstance(bound, jax.core.Tracer) for bound in jax.tree.leaves(density.prior(name, values).support)
        )

    jax.eval_shape(trace, values)
    return isinstance(density.priors[name], Dependent) and any(moves)


def _least_losses(density: Density, z: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Each row's minimum over its free coordinates.

    The first pass starts from the fit. Later ones start from other rows' minima, near and far, until none gains:
    one row that finds a better valley thus shows it to the rest.
    """
    # A start on a bound has no gradient to leave it by, so starts are drawn inside the prior's bulk.
    low, high = np.quantile(evaluate.prior_draws(density, np.random.default_rng(0), 256)[1], [0.03, 0.97], axis=0)
    both = np.tile(free, (2, 1))
    objective = partial(_held_objective, density, both)
    loss, starts = np.full(len(z), np.inf), [z, np.clip(z, low, high)]
    for stride in (1, 4, 2, 7, 1, 3, 2, 1, 5, 2, 1, 1):
        first = np.where(both, np.concatenate(starts), np.tile(z, (2, 1)))
        found = minimise(objective, first, explore=60, iterations=360, tolerance=lambda _: 1e-3, rivals=False)
        chosen = np.arange(len(z)) + len(z) * found.loss.reshape(2, -1).argmin(axis=0)
        latest = found.loss[chosen]
        improving = int(((latest < loss - 0.05) & (latest < latest.min() + 10)).sum())
        z, loss = np.where((latest < loss)[:, None], found.z[chosen], z), np.minimum(loss, latest)
        if not improving:
            return loss
        starts = [np.clip(np.roll(z, side, axis=0), low, high) for side in (stride, -stride)]
    warn(f"{improving} points of the profile were still improving, so their drop is overstated.")
    return loss


def _range(value: float, error: float, prior: np.ndarray, points: int) -> np.ndarray:
    """Four standard errors either side, within the prior's reach."""
    low, high = min(prior.min(), value), max(prior.max(), value)
    if low > 0:
        reach = np.exp(min(4 * error, 5))
        return np.geomspace(max(value / reach, low), min(value * reach, high), points)
    return np.linspace(max(value - 4 * error * prior.std(), low), min(value + 4 * error * prior.std(), high), points)
