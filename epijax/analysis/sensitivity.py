"""What matters: elasticities near one set of parameters, and Sobol indices over ranges."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Unpack

import diffrax
import jax
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown, whole
from epijax._types import Arrays, Batch, Date, Params
from epijax.dynamics.copies import check_copies
from epijax.dynamics.crossings import SWITCH_ADVICE
from epijax.dynamics.integrate import integrate
from epijax.dynamics.labels import element_labels, time_axis
from epijax.dynamics.model import Model
from epijax.dynamics.parameters import bind
from epijax.dynamics.simulate import simulate, solve
from epijax.dynamics.stepping import Method, choose_method
from epijax.dynamics.system import System
from epijax.dynamics.timeline import Timeline
from epijax.dynamics.trajectory import Labels, Trajectory
from epijax.sweeps.designs import Range, scaled, unit_points
from epijax.sweeps.reducers import Reduce
from epijax.sweeps.sweep import SweepOptions, sweep

_RESAMPLES = 500


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _slopes(model: Model, days: int, method: Method, of: str, free: Arrays, params: Arrays) -> Arrays:
    def series(free: Arrays) -> jax.Array:
        system = System(model, {**params, **free})
        run = Trajectory(integrate(system, Timeline(days), method).values, Labels.of(model, system.layout))
        return run[of].reshape(days + 1, -1).sum(axis=1)

    return jax.jacfwd(series)(free)


def elasticities(
    model: Model,
    params: Params,
    days: int,
    of: str,
    to: Sequence[str] | None = None,
    *,
    start: Date | None = None,
    solver: diffrax.AbstractSolver | None = None,
    steps_per_day: int | None = None,
) -> pd.DataFrame:
    """On each day, the percentage by which a compartment or a flow changes for 1% more of each parameter.

    Strata are added together. A day on which the quantity is zero has no elasticity, and is NaN.

    Args:
        to: the parameters; by default every single-valued one that the model uses.
    """
    run = simulate(model, params, days, start=start, solver=solver, steps_per_day=steps_per_day)
    size = np.asarray(run[of]).reshape(days + 1, -1).sum(axis=1)
    model, arrays = bind(model, params, run.start)
    check_copies(model, arrays, "they would be added together", "take them one at a time")
    usable = [name for name in arrays if name in System(model, arrays).layout.reads]
    to = [name for name in usable if np.ndim(arrays[name]) == 0] if to is None else [to] if isinstance(to, str) else to
    for name in set(to) - set(usable):
        raise unknown("numeric parameter in use called", name, usable)
    method = choose_method(solver, steps_per_day)
    model, solved = solve(model, Timeline(days), method, arrays)
    if method.refines:
        method = dataclasses.replace(method, steps=int(solved.steps))
    slopes = _slopes(
        model, days, dataclasses.replace(method, forward_mode=True), of, {name: arrays[name] for name in to}, arrays
    )
    columns: Batch = {}
    for name in to:
        if not np.isfinite(slopes[name]).all():
            raise EpijaxError(f"The derivative for {name} is not finite. {SWITCH_ADVICE}")
        relative = (
            np.asarray(slopes[name]).reshape(days + 1, -1)
            * np.ravel(arrays[name])
            / np.where(size == 0, np.nan, size)[:, None]
        )
        columns.update(zip(element_labels(name, np.shape(arrays[name]), model.strata), relative.T, strict=True))
    return pd.DataFrame(columns, time_axis(run.start, range(days + 1), model.unit)).rename_axis(columns=of)


def sobol(
    model: Model,
    params: Params,
    ranges: Mapping[str, Range],
    days: int,
    reduce: Reduce | None = None,
    *,
    n: int = 4096,
    seed: int = 0,
    **options: Unpack[SweepOptions],
) -> pd.DataFrame:
    """The share of each result's variance that is due to each parameter: alone (`first`), and with others (`total`).

    Takes `n * (len(ranges) + 2)` runs, with the estimators of Saltelli et al. (2010) and 95% bootstrap intervals.

    Args:
        ranges: `(low, high)` or a NumPyro distribution for each parameter; they vary independently.
        reduce, options: as in `sweep`. Each result must be one number.
    """
    k, n = len(ranges), whole("n", n, 8)
    a, b = np.split(unit_points(n, 2 * k, seed), 2, axis=1)
    mixed = [np.where(np.arange(k) == i, b, a) for i in range(k)]
    result = sweep(model, params, scaled(np.vstack([a, b, *mixed]), ranges), days, reduce, **options)
    if not result["ok"].all():
        raise EpijaxError("Some runs failed, and leaving them out would bias the indices. Narrow the ranges.")
    tables = {}
    for name, values in result.drop_vars(["ok", "status"]).items():
        if values.ndim > 1:
            raise EpijaxError(f"Sobol indices need one number a run, but {name!r} has the axes {values.dims[1:]}.")
        runs = values.to_numpy().reshape(k + 2, n)
        rng = np.random.default_rng(seed)
        resampled = np.array([_indices(runs[:, rng.integers(n, size=n)]) for _ in range(_RESAMPLES)])
        estimate, (low, high) = _indices(runs), np.quantile(resampled, [0.025, 0.975], axis=0)
        kinds = {"": estimate, "_low": low, "_high": high}
        columns = {f"{index}{end}": x[i] for i, index in enumerate(("first", "total")) for end, x in kinds.items()}
        tables[name] = pd.DataFrame(columns, list(ranges))
    return pd.concat(tables, names=["result", "parameter"])


def _indices(runs: np.ndarray) -> np.ndarray:
    runs = runs - runs[:2].mean()
    a, b, mixed = runs[0], runs[1], runs[2:]
    return np.array([(b * (mixed - a)).mean(axis=1), ((mixed - a) ** 2).mean(axis=1) / 2]) / (runs[:2].var() or np.nan)
