"""`quantities`: any function of a run, for each draw of a posterior."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax._batches import BATCH, count, evenly, in_batches
from epijax._errors import EpijaxError, positive, warn, whole
from epijax._types import Arrays, Batch, PyTree
from epijax.dynamics.constants import constants_of
from epijax.dynamics.labels import axes_of
from epijax.dynamics.layout import check_run_fits
from epijax.dynamics.names import Names, in_modellers_words
from epijax.dynamics.schedules import needed_arguments
from epijax.dynamics.trajectory import Labels, Trajectory
from epijax.inference.posterior import Posterior
from epijax.inference.result import Result, problem_of
from epijax.problem import evaluate
from epijax.problem.expected import varying_on
from epijax.scenarios.future import extend

if TYPE_CHECKING:
    import xarray

_TOLERANCE = 1e-4
"""Tighter than in sampling, since it is checked on the observed columns and a quantity may read anything."""


def quantities(
    result: Result, function: Callable[..., Any], *, days: float = 0, seed: int = 0
) -> "xarray.Dataset | Any":
    """`function(run, p)` for each draw, along `chain` and `draw`; for a fit, at its one point.

    The function is pure JAX. If it returns a dict of numbers or arrays, the result is a dataset; if one of them, a
    labelled array. `.quantile([0.025, 0.5, 0.975], ["chain", "draw"])` then gives intervals.

    Args:
        function: as for an observation, or of `run` alone as in a sweep. `run` has each day from 0 to the last row, and
            in `p` a parameter that varies has a value for each of those.
        days: carry the run this far past the last row.
        seed: of the steps that random walks take there.
    """
    problem = problem_of(result)
    if not callable(function):
        raise EpijaxError("quantities takes a function, such as lambda run, p: {'peak': run['I'].max()}.")
    model, layout = problem.density.model, problem.structure.layout

    def one(params: Arrays, states: Arrays, times: np.ndarray, varying: Arrays) -> PyTree:
        p = Names("parameter", {**constants_of(model, params), **varying})
        with in_modellers_words():
            run = Trajectory(states, Labels.of(model, layout, times=times))
            found = function(run) if needed_arguments(function) == 1 else function(run, p)
        if not isinstance(found, Mapping):
            return jnp.asarray(found)
        return {str(name): jnp.asarray(value) for name, value in found.items()}

    found, times = over_runs(result, one, days and positive("days", days), whole("seed", seed, 0))
    for name, values in found.items() if isinstance(found, dict) else [("the result", found)]:
        if bad := int((~np.isfinite(values).reshape(len(values), -1).all(axis=1)).sum()):
            warn(f"In {bad} of {len(values)} draws, {name} is not finite. Look for a division by zero, as on day 0.")
    if not isinstance(found, dict):
        return by_draw(result, "quantity", found, times)
    import xarray

    return xarray.Dataset({name: by_draw(result, name, values, times) for name, values in found.items()})


def over_runs(
    result: Result, function: Callable[[Arrays, Arrays, np.ndarray, Arrays], PyTree], days: float = 0, seed: int = 0
) -> tuple[PyTree, np.ndarray]:
    """`function(params, states, times, varying)` along all the draws; and those times."""
    problem, draws = problem_of(result), count(result.pooled)
    check_run_fits(problem.structure.layout, int(problem.days + days), BATCH)
    times = problem.calendar.steps(problem.calendar.origin + days)
    density, values = extend(result, times, draws, np.random.default_rng(seed))
    timeline, flows = density.timeline, problem.structure.layout.flows
    checked = evenly(values, min(draws, 2 * BATCH))
    steps, error = evaluate.steps_needed(density, checked, tolerance=_TOLERANCE)
    for fault in [*evaluate.inaccuracy(density, steps, error), *evaluate.run_faults(density, checked, steps)]:
        warn(fault)

    @jax.jit
    @jax.vmap
    def each(own: Arrays, states: Arrays) -> PyTree:
        params = {**jax.tree.map(jnp.asarray, density.fixed), **own}
        states = {key: timeline.at(series, times, key in flows) for key, series in states.items()}
        varying = {key: timeline.at(v, times, False) for key, v in varying_on(timeline, density.model, params).items()}
        return function(params, states, times, varying)

    def on(batch: Batch) -> PyTree:
        return each(batch, evaluate.predict(density, batch, steps, lambda p: p.states))

    return in_batches(on, values), times


def by_draw(result: Result, name: str, values: np.ndarray, times: np.ndarray | None = None) -> "xarray.DataArray":
    """Label values that lie along the pooled draws. Their next axis is time, if it is as long as `times`."""
    import xarray

    problem, own = problem_of(result), values.shape[1:]
    leading = next(iter(result.draws.values())).shape[:2] if isinstance(result, Posterior) else ()
    coords: dict[str, Any] = {axis: np.arange(size) for axis, size in zip(("chain", "draw"), leading, strict=False)}
    timed = times is not None and own[:1] == (len(times),)
    if times is not None and timed:
        coords[problem.calendar.axis] = problem.calendar.labels(times)
    axes, strata = [*coords, *axes_of(name, own[timed:], problem.model.strata)], problem.model.strata
    coords.update({axis: list(strata[axis]) for axis in axes if axis in strata})
    return xarray.DataArray(values.reshape(*leading, *own) if leading else values[0], coords, axes, name)
