"""`forecast`: joint draws past the last observation, paired across scenarios."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from epijax._errors import EpijaxError, unknown, warn, whole
from epijax._types import Batch, Date
from epijax.dynamics.labels import axes_of
from epijax.dynamics.layout import check_run_fits
from epijax.inference.result import Result, problem_of
from epijax.problem import evaluate
from epijax.problem.problem import Problem
from epijax.problem.published import last_total, total_name
from epijax.scenarios import changes as changing
from epijax.scenarios.changes import FOREVER, Change, Changes
from epijax.scenarios.future import extend

HUB_QUANTILES = (0.01, 0.025, *(round(0.05 * i, 2) for i in range(1, 20)), 0.975, 0.99)


@dataclasses.dataclass(frozen=True)
class Forecast:
    """The result of `forecast`. Draw `i` has the same parameters and the same luck in every scenario.

    Attributes:
        draws: what would be reported on each future day, noise included, by scenario and draw. Where the data have
            `cases` beside an observed `new_cases`, that running total is continued.
        expected: the same columns without noise, from day 0.
        states: every compartment and flow, from day 0.
        scenarios: each scenario's changes. The first has none.
    """

    draws: xr.Dataset
    expected: xr.Dataset = dataclasses.field(repr=False)
    states: xr.Dataset = dataclasses.field(repr=False)
    scenarios: dict[str, list[Change]]
    problem: Problem = dataclasses.field(repr=False)

    def quantiles(self, levels: Sequence[float] | np.ndarray = HUB_QUANTILES) -> pd.DataFrame:
        """A long table: scenario, date, variable, any stratum, quantile, value. By default the hubs' 23 levels."""
        time = self.problem.calendar.axis
        tables = [
            values.quantile(list(levels), "draw").to_dataframe("value").reset_index().assign(variable=name)
            for name, values in self.draws.items()
        ]
        table = pd.concat(tables, ignore_index=True)
        keys = [
            "scenario",
            time,
            "variable",
            *(axis for axis in self.problem.model.strata if axis in table),
            "quantile",
        ]
        order = {name: i for i, name in enumerate(self.scenarios)}
        table = table.sort_values(keys[:3], key=lambda c: c.map(order) if c.name == "scenario" else c, kind="stable")
        return table[[*keys, "value"]].reset_index(drop=True)

    def averted(self, name: str) -> xr.DataArray:
        """For each scenario and draw, how many fewer of a column's or a flow's events occur than with no change."""
        values = self.expected.get(name, self.states.get(name))
        if values is None:
            raise unknown("column or flow", name, map(str, [*self.expected, *self.states]))
        totals = values.sum(self.problem.calendar.axis)
        return (totals.isel(scenario=0, drop=True) - totals).transpose(*totals.dims)

    def to_hubverse(self, *, weekly: bool = True, samples: int = 0, location: str | None = None) -> pd.DataFrame:
        """A hubverse model-output table of quantiles, and of `samples` joint trajectories if asked.

        Weeks are epidemiological, Sunday to Saturday. One that had begun is completed with its observed days.
        """
        from epijax.scenarios.hubverse import model_output

        return model_output(self, weekly, samples, location)


def forecast(
    result: Result,
    days: int = 28,
    scenarios: Mapping[str, Changes] | Mapping[str, object] | None = None,
    *,
    draws: int = 1000,
    seed: int = 0,
) -> Forecast:
    """Project a fit or a posterior `days` past its last row.

    From a fit, the draws hold no doubt about the parameters: only the future of any random walk, and observation
    noise if the fit knows it.

    Args:
        scenarios: names and their changes, such as `{"lockdown": Change("beta", 0.5, over=7)}`. Unless one of them
            has no change, "current" is added as the one to compare with.
    """
    problem = problem_of(result)
    days, draws, seed = whole("days", days), whole("draws", draws), whole("seed", seed, 0)
    plans = _plans(problem, scenarios, days)
    check_run_fits(problem.structure.layout, problem.days + days, draws * len(plans))
    density, values = extend(result, days, draws, np.random.default_rng(seed))
    end = problem.calendar.origin + days + 1
    future = np.arange(problem.calendar.origin + 1, end)
    # A fit by least squares or the like has no estimate of the noise.
    noisy = not any(channel.noise in result.unfitted for channel in density.channels)
    parts: list[list[xr.Dataset]] = [[], [], []]
    for name, changes in zip(plans, _alike(problem, list(plans.values())), strict=True):
        model, numbers = changing.apply(density.model, changes)
        changed = dataclasses.replace(density, model=model, fixed={**density.fixed, **numbers})
        (daily, noise, states), faults = evaluate.predict_checked(
            changed, values, lambda p: (p.daily, p.daily_noise, p.states)
        )
        for fault in faults:
            warn(f"In the scenario {name!r}: {fault}" if len(plans) > 1 else fault)
        reported = _reported(problem, daily, noise if noisy else None, end, seed)
        parts[0].append(_labelled(problem, reported, future))
        parts[1].append(_labelled(problem, {key: value[:, :end] for key, value in daily.items()}, np.arange(end)))
        parts[2].append(_labelled(problem, {key: value[:, :end] for key, value in states.items()}, np.arange(end)))
    drawn, expected, all_states = (
        xr.concat(part, pd.Index(list(plans), name="scenario", dtype=object)) for part in parts
    )
    return Forecast(drawn, expected, all_states, plans, problem)


def _plans(problem: Problem, scenarios: Mapping[str, object] | None, days: int) -> dict[str, list[Change]]:
    if scenarios is not None and not isinstance(scenarios, Mapping):
        raise EpijaxError("scenarios must map names to changes, such as {'lockdown': epijax.Change('beta', 0.5)}.")
    plans = {str(name): changing.as_changes(given) for name, given in (scenarios or {}).items()}
    for change in (change for changes in plans.values() for change in changes):
        changing.changeable(change.parameter, problem.structure.changeable)
        if start_day(problem, change) > problem.calendar.origin + days:
            warn(
                f"The change to {change.parameter!r} starts after the forecast ends, and so does nothing. A number as "
                f"its start counts from the last observation. Give an earlier one, or more than {days} days."
            )
    baseline = next((name for name, changes in plans.items() if not changes), "current")
    if plans.get(baseline):
        raise EpijaxError("'current' is the name of the scenario with no change. Give this one another name.")
    return {baseline: [], **plans}


def start_day(problem: Problem, change: Change) -> float:
    """When a change begins, in the model's days."""
    if isinstance(change.start, int | float | np.number):
        return problem.calendar.origin + float(change.start)
    return problem.calendar.day(cast(Date, change.start))


def _alike(problem: Problem, plans: list[list[Change]]) -> list[list[Change]]:
    """Pad every scenario with idle changes to the same list of parameters, so that all share one compilation."""
    slots: dict[tuple[str, int], Change] = {}
    keyed: list[dict[tuple[str, int], Change]] = []
    for changes in plans:
        seen: list[str] = []
        keyed.append({})
        for change in changes:
            key = (change.parameter, seen.count(change.parameter))
            seen.append(change.parameter)
            lasting = FOREVER if change.lasting is None else change.lasting
            numbers = (change.factor, start_day(problem, change), change.over, lasting)
            keyed[-1][key] = Change(
                key[0], **{f: np.asarray(n, float) for f, n in zip(changing.FIELDS, numbers, strict=True)}
            )
            slots[key] = dataclasses.replace(keyed[-1][key], factor=np.ones(np.shape(change.factor)))
    return [[own.get(key, idle) for key, idle in slots.items()] for own in keyed]


def _reported(problem: Problem, daily: Batch, noise: Batch | None, end: int, seed: int) -> Batch:
    reported = {}
    first = problem.calendar.origin + 1
    for index, channel in enumerate(problem.density.channels):
        name = total_name(problem, channel.column) if channel.summed else None
        last = last_total(problem, name) if name else None
        since = first if last is None else max(min(last[0] + 1, first), 0)
        pieces = problem.columns[channel.column].period if channel.summed else 1
        rng = np.random.default_rng([seed, index + 1])
        new = daily[channel.column][:, since:end]
        if noise is not None:
            new = channel.family.draw(rng, new, noise[channel.column][:, since:end], pieces)
        if name and last:
            reported[name] = last[1] + np.cumsum(new, axis=1)[:, first - since :]
        reported[channel.column] = new[:, first - since :]
    return reported


def _labelled(problem: Problem, values: Batch, days: np.ndarray) -> xr.Dataset:
    time, strata = problem.calendar.labels(days), problem.model.strata
    found = xr.Dataset(
        {name: (["draw", time.name, *axes_of("", v.shape[2:], strata)], v) for name, v in values.items()}
    )
    return found.assign_coords({time.name: time, **{axis: list(strata[axis]) for axis in strata if axis in found.dims}})
