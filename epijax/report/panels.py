"""The figures of a posterior's report."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epijax._words import sentence, words
from epijax.analysis.findings import all_strata, overall
from epijax.problem.calendar import usual_gap
from epijax.problem.published import published_days
from epijax.problem.rows import column_values
from epijax.report.style import GREY, INK, colour, fan, figure, label, number
from epijax.scenarios.forecast import Forecast, start_day


def _dots(axes: Axes, time: pd.Index, values: np.ndarray, name: str | None = "reported") -> None:
    axes.plot(time, values, "o", color=INK, markersize=3.5 if len(time) < 60 else 2, label=name)


def row_unit(time: pd.Index, summed: bool, period: int | None = None) -> str:
    days = (time - time[0]).days if isinstance(time, pd.DatetimeIndex) else time
    gap = period or usual_gap(np.asarray(days))
    return (
        {1: "per day", 7: "per week", None: "since the last report"}.get(gap, f"per {gap} days")
        if summed
        else "on the day"
    )


def against_fit(predictive: xr.DataArray, observed: xr.DataArray, summed: bool, period: int | None) -> Figure:
    """One panel, or one for each stratum."""
    time = observed.get_index(observed.dims[0])
    names = [str(name) for name in observed[observed.dims[1]].to_numpy()] if observed.ndim > 1 else [""]
    draws, data = predictive.to_numpy().reshape(-1, len(time), len(names)), observed.to_numpy().reshape(len(time), -1)
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    with figure(rows, columns, (5.2, 3.4) if len(names) == 1 else (6.4, 1.35 * rows + 0.6)) as (made, panels):
        for i, (name, axes) in enumerate(zip(names, panels, strict=False)):
            fan(axes, time, draws[:, :, i], name="model")
            _dots(axes, time, data[:, i])
            label(axes, time, name or sentence(observed.name), "" if name else row_unit(time, summed, period))
            if name:
                axes.set_xticks(time[[len(time) // 6, -1 - len(time) // 6]])
                axes.tick_params(labelsize=8, labelbottom=i >= len(names) - columns)
        for axes in panels[len(names) :]:
            axes.remove()
        if len(names) == 1:
            panels[0].legend()
        else:
            made.suptitle(f"{sentence(observed.name)}, {row_unit(time, summed, period)}")
    return made


def projection(forecast: Forecast, column: str) -> Figure:
    """The fit, then each scenario's fan. Rows longer than a day are matched by a moving sum of that length."""
    problem = forecast.problem
    data = problem.columns[column]
    rows, name = problem.calendar.rows, problem.calendar.axis
    expected, drawn = (
        overall(forecast, column, values[column], name) for values in (forecast.expected, forecast.draws)
    )
    starts = [start_day(problem, change) for changes in forecast.scenarios.values() for change in changes]
    split = int(np.clip(min([*starts, problem.calendar.origin]), 0, problem.calendar.origin))
    joined = expected if split < problem.calendar.origin else xr.concat([expected[:, :, : split + 1], drawn], name)
    length = data.period if data.summed else 1
    values, time = joined.rolling({name: length}).sum().to_numpy(), expected.get_index(name)
    first = max(int(problem.calendar.row_days[0]), length - 1)
    split = max(split, first)
    observed = (np.mean if data.is_share else np.sum)(data.values.reshape(len(rows), -1), axis=1)
    with figure() as (made, (axes,)):
        fan(axes, time[first : split + 1], values[0, :, first : split + 1], inner=False)
        for i, scenario in enumerate(forecast.scenarios):
            fan(axes, time[split:], values[i, :, split:], i, scenario, inner=len(values) == 1)
        _dots(axes, rows, observed * length / data.rows.weights.sum(axis=1) if data.summed else observed)
        axes.axvline(time[problem.calendar.origin], color=GREY, linewidth=1)
        label(axes, time, sentence(column), row_unit(time[::length], data.summed) if length < len(time) else "")
        axes.legend(loc="best", frameon=True, edgecolor="none", framealpha=0.9)
    return made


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
        _dots(axes, problem.calendar.labels(days[recent]), published[recent])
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
