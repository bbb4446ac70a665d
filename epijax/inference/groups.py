"""A posterior as ArviZ's groups, labelled by date and stratum."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from epijax._batches import take
from epijax._types import Batch
from epijax.dynamics.labels import axes_of
from epijax.inference.about import About
from epijax.problem import draws as drawing, evaluate
from epijax.problem.predictive import improper, predictive
from epijax.problem.problem import Problem

_PRIOR_DRAWS = 2048
_PRIOR_RUNS = 256
"""The first so many of those are also solved."""

Groups: TypeAlias = dict[str, xr.Dataset]


def build_groups(problem: Problem, draws: Batch, stats: Batch, about: About) -> Groups:
    density, calendar, strata = problem.density, problem.calendar, about.strata
    chains, length = stats["lp"].shape
    rng = np.random.default_rng([about.settings.seed, 1])
    rows = calendar.rows
    walks = {walk.site: walk for walk in density.walks}
    coords = {rows.name: rows, **strata}

    def by_chain(value: np.ndarray) -> np.ndarray:
        return value.reshape(chains, length, *value.shape[1:])

    def dataset(variables: Batch, leading: Sequence[str]) -> xr.Dataset:
        labelled = {}
        for name, value in variables.items():
            axes = [*leading, f"{walks[name].name}_step_start"] if name in walks else list(leading)
            if name in walks:
                coords[axes[-1]] = calendar.labels(np.arange(value.shape[2]) * walks[name].every).rename(axes[-1])
            labelled[name] = ([*axes, *axes_of(name, value.shape[len(axes) :], strata)], value)
        found = xr.Dataset(labelled)
        return found.assign_coords({axis: coords.get(axis, np.arange(size)) for axis, size in found.sizes.items()})

    pooled = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
    found = evaluate.predict(density, pooled, about.diagnostics["steps_per_day"], partial(drawing.for_noise, density))
    replicated = drawing.on_rows(density, pooled, found, rng)
    paths = {
        walk.name: found.varying[walk.name][:, density.timeline.index(calendar.row_days)] for walk in walks.values()
    }
    on_rows = ["chain", "draw", str(rows.name)]
    drifting = dataset({name: by_chain(path) for name, path in paths.items()}, on_rows)
    prior = evaluate.prior_draws(density, rng, _PRIOR_DRAWS)[0]
    observed = {name: column.values for name, column in problem.columns.items()}
    groups = {
        "posterior": dataset(draws, on_rows[:2]).merge(drifting, compat="equals", join="exact"),
        "sample_stats": dataset(stats, on_rows[:2]),
        "prior": dataset({name: prior[name][None] for name in draws}, on_rows[:2]),
        "posterior_predictive": dataset({name: by_chain(values) for name, values in replicated.items()}, on_rows),
        "log_likelihood": dataset({name: by_chain(values) for name, values in found.log_likelihood.items()}, on_rows),
        "observed_data": dataset(observed, on_rows[2:]),
    }
    if not improper(density):
        expected = predictive(density, take(prior, slice(_PRIOR_RUNS)), rng)
        groups["prior_predictive"] = dataset({name: values[None] for name, values in expected.items()}, on_rows)
    return without_missing(groups)


def without_missing(groups: Groups) -> Groups:
    """Leave missing values out of the groups that ArviZ matches point by point.

    A column that has some gets an axis of its own, along its observations. Its values on all rows go to `predictions`
    and `constant_data`.
    """
    groups = dict(groups)
    for name, observed in groups["observed_data"].items():
        if not observed.isnull().any():
            continue
        for group, whole in (("observed_data", "constant_data"), ("posterior_predictive", "predictions")):
            groups[whole] = groups.get(whole, xr.Dataset()).assign({name: groups[group][name]})
        for group in groups.keys() & {"observed_data", "posterior_predictive", "prior_predictive", "log_likelihood"}:
            columns = dict(groups[group].items())
            columns[name] = _at_observations(columns[name], observed)
            groups[group] = xr.Dataset(columns)
    return groups


def _at_observations(values: xr.DataArray, observed: xr.DataArray) -> xr.DataArray:
    if "draw" in values.dims and values.ndim - 2 < observed.ndim:  # One log likelihood for all of a row's strata.
        observed = observed.isel({observed.dims[1]: 0}, drop=True)
    known, axis = observed.notnull().to_numpy(), f"{observed.name}_observation"
    leading = values.dims[: values.ndim - observed.ndim]
    cells = zip(observed.dims, np.nonzero(known), strict=True)
    labels: dict[Hashable, object] = {
        f"{dim}_{observed.name}": (axis, observed[dim].to_numpy()[at]) for dim, at in cells
    }
    if values.shape[len(leading)] < len(known):  # Format 1 left out the log likelihood's empty rows, but not cells.
        known = known[known.reshape(len(known), -1).any(axis=1)]
    coords = labels | {dim: values[dim] for dim in leading} | {axis: np.arange(known.sum())}
    return xr.DataArray(values.to_numpy()[..., known], coords, [*leading, axis])


def on_all_rows(groups: Groups, column: str) -> tuple[xr.DataArray, xr.DataArray]:
    """A column's predictive draws and its data, by row and stratum, with NaN for what is missing."""
    if column in groups.get("constant_data", ()):
        return groups["predictions"][column], groups["constant_data"][column]
    return groups["posterior_predictive"][column], groups["observed_data"][column]
