"""A posterior as ArviZ's groups, labelled by date and stratum."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from epijax._types import Batch
from epijax.dynamics.labels import axes_of
from epijax.inference.about import About
from epijax.problem import evaluate
from epijax.problem.problem import Problem

_PRIOR_DRAWS = 2048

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
    means, noises, log_likelihood, paths = evaluate.predict(
        density,
        pooled,
        about.diagnostics["steps_per_day"],
        lambda p: (
            p.rows,
            p.daily_noise,
            p.log_likelihood,
            {walk.name: p.varying[walk.name] for walk in walks.values()},
        ),
    )
    predictive = {
        name: by_chain(column.family.draw(rng, means[name], noises[name][:, calendar.row_days], 1))
        for name, column in problem.columns.items()
    }
    on_rows = ["chain", "draw", str(rows.name)]
    pointwise = {}
    for column, values in dataset({c: by_chain(v) for c, v in log_likelihood.items()}, on_rows).items():
        # A missing row is no observation, and cross-validation must not count it as one.
        known = density.rows[str(column)].known.reshape(len(rows), -1).any(axis=1)
        pointwise[column] = values if known.all() else values[:, :, known].rename({rows.name: f"{rows.name}_{column}"})
    drifting = dataset({name: by_chain(path[:, calendar.row_days]) for name, path in paths.items()}, on_rows)
    prior = evaluate.prior_draws(density, rng, _PRIOR_DRAWS)[0]
    observed = {name: column.values for name, column in problem.columns.items()}
    return {
        "posterior": dataset(draws, on_rows[:2]).merge(drifting, compat="equals", join="exact"),
        "sample_stats": dataset(stats, on_rows[:2]),
        "prior": dataset({name: prior[name][None] for name in draws}, on_rows[:2]),
        "posterior_predictive": dataset(predictive, on_rows),
        "log_likelihood": xr.Dataset(pointwise),
        "observed_data": dataset(observed, on_rows[2:]),
    }
