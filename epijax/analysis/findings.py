"""The numbers that a report shows."""

from functools import partial

import jax
import numpy as np
import xarray as xr

from epijax._batches import evenly, in_batches, take
from epijax._compiling import compiled_roughly
from epijax._types import Array, Arrays
from epijax.analysis.infection import Infection, detect
from epijax.analysis.reproduction import along_run
from epijax.dynamics.labels import axes_of
from epijax.dynamics.layout import shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.names import parse
from epijax.inference.diagnostics import scalars
from epijax.inference.posterior import Posterior
from epijax.inference.result import Result, problem_of
from epijax.problem import evaluate
from epijax.problem.families import Binomial
from epijax.problem.problem import check_unchanged
from epijax.scenarios.forecast import Forecast, start_day

_RT_DRAWS = 384
_STRATUM_DRAWS = 96


def infection_in(posterior: Result) -> Infection | None:
    density = problem_of(posterior).density
    return detect(density.model, shapes_of({**density.fixed, **take(posterior.pooled, 0)}))


@partial(compiled_roughly, static_argnums=(0, 1, 2))
def _rt(
    model: Model, infection: Infection, by_stratum: bool, fixed: Arrays, times: Array, values: Arrays, states: Arrays
) -> jax.Array:
    along = partial(along_run, model, infection, by_stratum)
    return jax.vmap(lambda own, run: along({**fixed, **own}, run, times))(values, states)


def rt_draws(posterior: Posterior, by_stratum: bool = False) -> xr.DataArray | None:
    """Rt by draw and day, up to the last row; None for a model that has no next-generation matrix.

    Overall, strata count by their incidence. The spectral radius would speak for the worst of them alone.
    """
    return rt_at_steps(posterior, posterior.diagnostics["steps_per_day"], by_stratum)


def rt_at_steps(posterior: Result, steps: int, by_stratum: bool = False) -> xr.DataArray | None:
    problem, infection = problem_of(posterior), infection_in(posterior)
    if infection is None:
        return None
    check_unchanged(problem)
    apart = bool(problem.model.strata) and len({parse(key).target for key in infection.flows}) == 1
    density = problem.density
    draws = _STRATUM_DRAWS if problem.model.strata else _RT_DRAWS
    values = evenly(posterior.pooled, draws)
    names = problem.structure.layout.compartments
    states = evaluate.predict(density, values, steps, lambda p: p.states)
    found = in_batches(
        lambda batch: _rt(density.model, infection, apart, density.fixed, density.timeline.times, *batch),
        (values, {n: states[n] for n in names}),
    )
    if not np.isfinite(found).all():
        return None
    if apart and not by_stratum:
        new = np.abs(sum(states[key] for key in infection.flows)).reshape(*found.shape[:2], -1) + 1e-300
        new[:, 0] = new[:, 1]
        found = np.average(found.reshape(new.shape), axis=2, weights=new)
    time, strata = problem.calendar.labels(density.timeline.times), problem.model.strata
    axes = axes_of("", found.shape[2:], strata)
    return xr.DataArray(
        found, {time.name: time, **{a: list(strata[a]) for a in axes if a in strata}}, ["draw", time.name, *axes]
    )


def coverage(posterior: Posterior) -> dict[str, tuple[int, int]]:
    """For each column, how many observations lie in their 95% predictive interval, and how many there are."""
    groups, found = posterior.groups, {}
    for column, observed in groups["observed_data"].items():
        low, high = np.quantile(groups["posterior_predictive"][column], [0.025, 0.975], axis=(0, 1))
        found[str(column)] = (int(((low <= observed) & (observed <= high)).sum()), int(observed.notnull().sum()))
    return found


def prior_and_posterior(posterior: Posterior) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each estimate's draws before and after the data, without the steps of random walks."""
    prior, strata = posterior.groups["prior"], posterior.about.strata
    names = [
        name for name in posterior.draws if not any(str(axis).endswith("_step_start") for axis in prior[name].dims)
    ]
    before = scalars({name: prior[name].to_numpy() for name in names}, strata)
    after = scalars({name: posterior.draws[name] for name in names}, strata)
    return {
        name: (before[name].ravel(), after[name].ravel())
        for name in after
        if np.ptp(before[name]) > 1e-12 * np.abs(before[name]).max()
    }


def repeats_prior(prior: np.ndarray, posterior: np.ndarray) -> bool:
    """Whether the data moved no part of the distribution by more than 15 points of probability."""
    levels = np.linspace(0.05, 0.95, 19)
    return bool(
        np.abs(np.searchsorted(np.sort(prior), np.quantile(posterior, levels)) / len(prior) - levels).max() < 0.15
    )


def reported(forecast: Forecast, name: str) -> xr.DataArray:
    """A column's draws on the scale of its expected values: for a binomial, as a share of the trials."""
    family = forecast.problem.columns[name].family
    if not isinstance(family, Binomial):
        return forecast.draws[name]
    return forecast.draws[name] / np.maximum(forecast.given[family.trials], 1)


def looks_back(forecast: Forecast) -> bool:
    """Whether a scenario asks what would have been."""
    starts = (start_day(forecast.problem, change) for changes in forecast.scenarios.values() for change in changes)
    return any(start < forecast.problem.calendar.origin for start in starts)


def outcomes_at_end(forecast: Forecast) -> dict[str, xr.DataArray]:
    """For each column, draws by scenario: of all that is to come if it adds up days, or else of its last level."""
    time = forecast.problem.calendar.axis
    return {
        name: reported(forecast, name).sum(time)
        if column.summed
        else reported(forecast, name).isel({time: -1}, drop=True)
        for name, column in forecast.problem.columns.items()
    }


def over_all_time(forecast: Forecast, infection: Infection | None) -> dict[str, xr.DataArray]:
    """By scenario and draw, from day 0 and without noise: each column's total or its peak, and all "infections"."""
    time, found = forecast.problem.calendar.axis, {}
    for name, column in forecast.problem.columns.items():
        values = overall(forecast, name, forecast.expected[name], time)
        found[name] = values.sum(time) if column.summed else values.max(time)
    if infection:
        found.setdefault("infections", all_strata(forecast.states[[*infection.flows]].to_dataarray()))
    return found


def overall(forecast: Forecast, name: str, values: xr.DataArray, *keeping: str) -> xr.DataArray:
    """A column for all strata together: their sum, or for a share their mean."""
    total, column = all_strata(values, *keeping), forecast.problem.columns.get(name)
    return total * (total.size / values.size) if column and column.is_share else total


def all_strata(values: xr.DataArray, *keeping: str) -> xr.DataArray:
    return values.sum(
        [axis for axis in values.dims if axis not in ("scenario", "chain", "draw", *keeping)], skipna=False
    )
