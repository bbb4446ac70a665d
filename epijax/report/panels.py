"""The figures of a posterior's report."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from epijax._language import tr
from epijax._words import sentence, term, words
from epijax.analysis.findings import looks_back, overall, reported
from epijax.dynamics.labels import UNIT_DAYS, duration, times_of
from epijax.dynamics.timeline import SAME_TIME
from epijax.problem.calendar import Calendar, usual_gap
from epijax.problem.columns import Column
from epijax.problem.families import Binomial
from epijax.report.style import (
    GREY,
    INK,
    colour,
    dots,
    fan,
    figure,
    keep_in_view,
    label,
    legend_below,
    mark_level,
    ticks,
)
from epijax.scenarios.forecast import Forecast, start_day


def row_unit(time: pd.Index, summed: bool, period: float | None, unit: str) -> str:
    """What a row's value is of. `period` is in the model's `unit`."""
    if not summed:
        return tr("on the day") if unit == "day" else tr("at that time")
    gap = period or usual_gap(times_of(time[0], time, unit))
    if gap is None:
        return tr("since the last report")
    named = (name for name, days in UNIT_DAYS.items() if abs(gap * UNIT_DAYS[unit] / days - 1) < 0.01)
    return tr("per {period}", period=term(next(named, "")) or duration(gap, unit))


def against_fit(
    predictive: xr.DataArray,
    observed: xr.DataArray,
    measure: str,
    censored: np.ndarray | None = None,
    name: str | None = None,
) -> Figure:
    """One panel, or one for each stratum. `censored` is as in `dots`."""
    time = observed.get_index(observed.dims[0])
    names = [str(name) for name in observed[observed.dims[1]].to_numpy()] if observed.ndim > 1 else [""]
    draws, data = predictive.to_numpy().reshape(-1, len(time), len(names)), observed.to_numpy().reshape(len(time), -1)
    sides = np.zeros(data.shape) if censored is None else censored.reshape(data.shape)
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    with figure(rows, columns, (5.2, 3.4) if len(names) == 1 else (6.4, 1.35 * rows + 0.6)) as (made, panels):
        for i, (stratum, axes) in enumerate(zip(names, panels, strict=False)):
            fan(axes, time, draws[:, :, i], name=name or tr("model"))
            dots(axes, time, data[:, i], sides[:, i])
            label(axes, time, stratum or sentence(observed.name), "" if stratum else measure)
            if stratum:
                axes.set_xticks(time[[len(time) // 6, -1 - len(time) // 6]])
                axes.tick_params(labelsize=8, labelbottom=i >= len(names) - columns)
        for axes in panels[len(names) :]:
            axes.remove()
        if len(names) == 1:
            panels[0].legend()
        else:
            made.suptitle(f"{sentence(observed.name)}, {measure}")
    return made


def _over_rows(values: np.ndarray, times: np.ndarray, length: float) -> np.ndarray:
    """Totals over the `length` days to each time, along the last axis."""
    totals = np.cumsum(values, axis=-1)
    place = np.interp(times - length, times, np.arange(len(times)))
    before, share = np.floor(place).astype(int), place % 1
    return totals - totals[..., before] - share * values[..., np.minimum(before + 1, len(times) - 1)]


def projection(
    forecast: Forecast,
    column: str,
    predictive: xr.DataArray | None = None,
    bounds: np.ndarray | None = None,
    levels: Sequence[float] = (),
    alone: bool = False,
) -> Figure:
    """The fit, then each scenario's fan; or the first `alone`. `bounds` is as `censored` in `dots`.

    A band means the same all along. It has the noise of reporting, and for the past is that of the `predictive` rows;
    or if a scenario changes the past, it has none. Rows longer than a day are matched by a moving sum of that length.
    """
    problem, times, plain = forecast.problem, forecast.times, looks_back(forecast)
    data, calendar, time = problem.columns[column], problem.calendar, forecast.expected.get_index(problem.calendar.axis)
    length = data.period * data.summed
    values, drawn = (
        overall(forecast, column, series, calendar.axis).to_numpy()[: 1 if alone else None]
        for series in (forecast.expected[column], reported(forecast, column))
    )
    origin = len(times) - drawn.shape[2] - 1
    values = values if plain else np.concatenate([values[:, :, : origin + 1], drawn], axis=2)
    values = _over_rows(values, times, length) if data.summed else values

    def index(day: float) -> int:
        return min(int(np.searchsorted(times, day - SAME_TIME)), len(times) - 1)

    def as_shown(by_row: np.ndarray) -> np.ndarray:
        by_row = by_row / np.maximum(data.family.scale(data.rows.others), 1)
        joined = (np.mean if data.is_share else np.sum)(by_row.reshape(-1, len(data.ends), data.values[0].size), axis=2)
        return joined * length / data.lengths if data.summed else joined

    with figure(size=(5.2, 3.6)) as (made, (axes,)):
        if plain:
            change = min(start_day(problem, change) for changes in forecast.scenarios.values() for change in changes)
            first = index(max(calendar.row_days[0], length - 1))
            begin = max(index(change), first)
            fan(axes, time[first : begin + 1], values[0, :, first : begin + 1], inner=False)
        else:
            begin = max(index(calendar.origin + length), origin + 1)  # The first point whose whole period is to come.
        when, shown = time[begin:], values[:, :, begin:]
        if predictive is not None and not plain:
            past = as_shown(predictive.to_numpy())
            fan(axes, calendar.rows, past, inner=False)
            last = np.broadcast_to(np.resize(past[:, -1], shown.shape[1])[None, :, None], (*shown.shape[:2], 1))
            when, shown = calendar.rows[-1:].append(when), np.concatenate([last, shown], axis=2)
        for i, (scenario, draws) in enumerate(zip(forecast.scenarios, shown, strict=False)):
            fan(axes, when, draws, i, term(scenario) if len(shown) > 1 else tr("model"), inner=False)
        dots(axes, calendar.rows, as_shown(data.values)[0], bounds)
        axes.axvline(time[origin], color=GREY, linewidth=1)
        label(axes, time, sentence(column), measure_of(data, calendar))
        keep_in_view(axes, as_shown(data.values), np.median(shown[0], axis=0))
        for level in levels:
            mark_level(axes, level)
        legend_below(made, axes)
    return made


def measure_of(column: Column, calendar: Calendar) -> str:
    if isinstance(column.family, Binomial):
        return tr("share of {name}", name=words(column.family.trials))
    return row_unit(calendar.rows, column.summed, column.period, calendar.unit)


def reproduction(rt: xr.DataArray) -> Figure:
    time = rt.get_index(rt.dims[1])
    with figure() as (made, (axes,)):
        fan(axes, time, rt)
        axes.axhline(1, color=INK, linewidth=1, linestyle=":")
        label(axes, time, tr("Reproduction number, Rt"), tr("infections caused by one case"))
    return made


def by_stratum(draws: np.ndarray, labels: list[str], title: str, reference: float | None = None) -> Figure:
    """Medians and 95% intervals of `(draw, stratum)` values, in order of size."""
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    order = np.argsort(middle)
    with figure(size=(5.2, 0.2 * len(labels) + 1.2)) as (made, (axes,)):
        axes.errorbar(
            middle[order],
            range(len(order)),
            xerr=[(middle - low)[order], (high - middle)[order]],
            fmt="o",
            color=colour(0),
        )
        axes.set_yticks(range(len(order)), [labels[i] for i in order])
        axes.xaxis.set_major_formatter(ticks())
        axes.set(title=title, ylim=(-0.7, len(order) - 0.3))
        if reference is not None:
            axes.axvline(reference, color=INK, linewidth=1, linestyle=":")
    return made
