"""The figures of a posterior's report."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epijax._words import sentence, words
from epijax.analysis.findings import all_strata, overall, reported
from epijax.dynamics.labels import UNIT_DAYS, duration, times_of
from epijax.dynamics.timeline import SAME_TIME
from epijax.problem.calendar import Calendar, usual_gap
from epijax.problem.columns import Column
from epijax.problem.families import Binomial
from epijax.problem.published import published_days
from epijax.problem.rows import column_values
from epijax.report.style import GREY, INK, colour, dots, fan, figure, label, number
from epijax.scenarios.forecast import Forecast, start_day


def row_unit(time: pd.Index, summed: bool, period: float | None, unit: str) -> str:
    """What a row's value is of. `period` is in the model's `unit`."""
    if not summed:
        return "on the day" if unit == "day" else "at that time"
    gap = period or usual_gap(times_of(time[0], time, unit))
    if gap is None:
        return "since the last report"
    named = (name for name, days in UNIT_DAYS.items() if abs(gap * UNIT_DAYS[unit] / days - 1) < 0.01)
    return f"per {next(named, duration(gap, unit))}"


def against_fit(
    predictive: xr.DataArray,
    observed: xr.DataArray,
    measure: str,
    censored: np.ndarray | None = None,
    name: str = "model",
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
            fan(axes, time, draws[:, :, i], name=name)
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


def projection(forecast: Forecast, column: str, predictive: xr.DataArray, bounds: np.ndarray) -> Figure:
    """The fit, then each scenario's fan. Rows longer than a day are matched by a moving sum of that length.

    A user's own likelihood may differ from row to row. Its fit is therefore shown by `predictive`.
    `bounds` is as `censored` in `dots`.
    """
    problem, times = forecast.problem, forecast.times
    data, calendar = problem.columns[column], problem.calendar
    expected, drawn = (
        overall(forecast, column, values, calendar.axis).to_numpy()
        for values in (forecast.expected[column], reported(forecast, column))
    )
    time, origin = forecast.expected.get_index(calendar.axis), len(times) - drawn.shape[2] - 1
    starts = [start_day(problem, change) for changes in forecast.scenarios.values() for change in changes]
    split = int(np.clip(np.searchsorted(times, min([*starts, calendar.origin]) + SAME_TIME) - 1, 0, origin))
    values = expected if split < origin else np.concatenate([expected[:, :, : split + 1], drawn], axis=2)
    length, own = data.period * data.summed, not data.family.built_in and split == origin
    values = _over_rows(values, times, length) if data.summed else values
    first = int(np.searchsorted(times, max(calendar.row_days[0], length - 1) - SAME_TIME))
    ahead = max(int(np.searchsorted(times, calendar.origin + max(length, 1e-6) - SAME_TIME)), origin + 1) if own else 0
    split = max(split, first)

    def as_shown(by_row: np.ndarray) -> np.ndarray:
        by_row = by_row / np.maximum(data.family.scale(data.rows.others), 1)
        joined = (np.mean if data.is_share else np.sum)(by_row.reshape(-1, len(data.ends), data.values[0].size), axis=2)
        return joined * length / data.lengths if data.summed else joined

    with figure() as (made, (axes,)):
        if own:
            fan(axes, calendar.rows, as_shown(predictive.to_numpy()), inner=False)
        else:
            fan(axes, time[first : split + 1], values[0, :, first : split + 1], inner=False)
        for i, scenario in enumerate(forecast.scenarios):
            begin = min(max(split, ahead), len(time) - 1)
            fan(axes, time[begin:], values[i, :, begin:], i, scenario, inner=len(values) == 1)
        dots(axes, calendar.rows, as_shown(data.values)[0], bounds)
        axes.axvline(time[origin], color=GREY, linewidth=1)
        label(axes, time, sentence(column), measure_of(data, calendar))
        axes.legend(loc="best", frameon=True, edgecolor="none", framealpha=0.9)
    return made


def measure_of(column: Column, calendar: Calendar) -> str:
    if isinstance(column.family, Binomial):
        return f"share of {words(column.family.trials)}"
    return row_unit(calendar.rows, column.summed, column.period, calendar.unit)


def running_total(forecast: Forecast, name: str) -> Figure:
    problem, axis = forecast.problem, forecast.problem.calendar.axis
    values = all_strata(forecast.draws[name], axis)
    days = published_days(problem)
    recent = (days > problem.calendar.origin - 2 * max(values.shape[2], 14)) & (days <= problem.calendar.origin)
    published = (
        column_values(problem.background.published, name, problem.model.strata).reshape(len(days), -1).sum(axis=1)
    )
    with figure() as (made, (axes,)):
        for i, scenario in enumerate(forecast.scenarios):
            fan(axes, values.get_index(axis), values[i], i, scenario, inner=len(values) == 1)
        dots(axes, problem.calendar.labels(days[recent]), published[recent])
        label(axes, values.get_index(axis), f"Total {words(name)}", "since the first report", floor=False)
        axes.legend(loc="upper left")
    return made


def reproduction(rt: xr.DataArray) -> Figure:
    time = rt.get_index(rt.dims[1])
    with figure() as (made, (axes,)):
        fan(axes, time, rt)
        axes.axhline(1, color=INK, linewidth=1, linestyle=":")
        label(axes, time, "Reproduction number, Rt", "infections caused by one case")
    return made


def before_and_after(draws: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    rows = -(-len(draws) // 2)
    with figure(rows, 2, (5.2, 1.15 * rows + 0.4)) as (made, panels):
        for axes, (name, (prior, posterior)) in zip(panels, draws.items(), strict=False):
            ends = np.concatenate([np.quantile(prior, [0.03, 0.92]), np.quantile(posterior, [0.002, 0.998])])
            bins = np.histogram_bin_edges(ends, 45)
            for values, kind, shade in ((prior, "prior", GREY), (posterior, "posterior", colour(0))):
                heights = np.histogram(values, bins)[0]
                axes.stairs(heights / max(heights.max(), 1), bins, fill=True, color=shade, alpha=0.55, label=kind)
            axes.set_title(name, size=9)
            axes.set_yticks([])
            axes.xaxis.set(major_locator=MaxNLocator(3), major_formatter=FuncFormatter(lambda x, _: number(x)))
            axes.spines["left"].set_visible(False)
        for axes in panels[len(draws) :]:
            axes.remove()
        made.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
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
        axes.set(title=title, ylim=(-0.7, len(order) - 0.3))
        if reference is not None:
            axes.axvline(reference, color=INK, linewidth=1, linestyle=":")
    return made
