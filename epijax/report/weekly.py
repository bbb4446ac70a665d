"""The figures of an official's report. All are of new counts by the week."""

from collections.abc import Iterable, Sequence

import matplotlib.dates
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epijax._language import dated, tr
from epijax._words import sentence
from epijax.report import style
from epijax.report.style import GREY, INK, LEVELS, colour, figure
from epijax.surveillance.briefing import Weekly
from epijax.surveillance.waves import Seasons

_FEWEST_WEEKS_SHOWN = 12
_FEW = 4
"""Counts up to this are never cut off."""


def outlook(own: Weekly, levels: Iterable[float]) -> Figure:
    """What was reported, then the forecast's fan. The past has no band that could be taken for the same."""
    coming, past = own.coming[0], _recent(own.past, own.weeks)
    with figure(size=(5.2, 3.6)) as (made, (axes,)):
        _fan(axes, coming, 0, tr("forecast"), inner=True)
        _reported(axes, past, own)
        _finish(axes, own.column, own.completed.loc[past.index], coming)
        for level in levels:
            style.mark_level(axes, level)
        style.legend_below(made, axes, style.ranges_key())
    return made


def scenarios(
    column: str, past: pd.Series, coming: xr.DataArray, names: Sequence[str], own: Weekly | None = None
) -> Figure:
    """Each scenario's median. Only the first has a band, and only it can stretch the axis."""
    past = _recent(past, coming.sizes["date"])
    with figure(size=(5.2, 3.6)) as (made, (axes,)):
        _fan(axes, coming[0], 0, names[0], inner=False)
        for index, name in enumerate(names[1:], start=1):
            medians = coming[index].median("draw")
            axes.plot(coming.get_index("date"), medians, marker=".", label=name, **style.line_style(index))
        _reported(axes, past, own)
        _finish(axes, column, past, coming[0])
        style.legend_below(made, axes)
    return made


def _recent(past: pd.Series, ahead: int) -> pd.Series:
    return past.iloc[-max(_FEWEST_WEEKS_SHOWN, 2 * ahead) :]


def _fan(axes: Axes, draws: xr.DataArray, index: int, name: str, inner: bool) -> None:
    """Its bands reach a little beyond the first week and the last, so that a single week has one too."""
    ends, margin = draws.get_index("date"), pd.Timedelta(days=1.5)
    quantiles = np.quantile(draws, LEVELS if inner else LEVELS[::2], axis=0)
    middle, widened = len(quantiles) // 2, (ends[:1] - margin).append([ends, ends[-1:] + margin])
    style.band(axes, widened, np.pad(np.delete(quantiles, middle, axis=0), [(0, 0), (1, 1)], "edge"), index)
    axes.plot(ends, quantiles[middle], "o-", color=colour(index), markersize=4, linewidth=1.8, label=name)


def _reported(axes: Axes, past: pd.Series, own: Weekly | None) -> None:
    """With `own`, the weeks that are repaired or incomplete are told apart."""
    size, unmarked = 4 if len(past) < 40 else 2, pd.Series(False, past.index)
    late, repaired = (past.index.isin(own.late.columns), own.repaired.loc[past.index]) if own else (unmarked, unmarked)
    axes.plot(past.mask(late), color=INK, linewidth=1)
    axes.plot(past.mask(late | repaired), "o", color=INK, markersize=size, label=tr("reported"))
    if (repaired & ~late).any():
        axes.plot(
            past[repaired & ~late], "s", color=INK, markerfacecolor="white", markersize=size + 1, label=tr("repaired")
        )
    if own and len(incomplete := past[late].dropna()):
        low, high = incomplete.to_numpy()[None] + own.late[incomplete.index].quantile([0.025, 0.975]).to_numpy()
        axes.plot(
            own.reported[incomplete.index],
            "o",
            color=INK,
            fillstyle="none",
            markersize=size + 1,
            label=tr("reported so far"),
        )
        axes.vlines(incomplete.index, low, high, color=GREY, linewidth=3, zorder=1)
        axes.plot([], [], "|", color=GREY, markeredgewidth=3, markersize=9, label=tr("once all is in"))


def _finish(axes: Axes, column: str, past: pd.Series, coming: xr.DataArray) -> None:
    ends = past.index.append(coming.get_index("date"))
    style.label(axes, ends, sentence(column), tr("per week"))
    step = -(-len(ends) // 6)
    axes.set_xticks(ends[(len(past) - 1) % step :: step])
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.set_ylim(top=max(axes.get_ylim()[1], _FEW))
    style.keep_in_view(axes, np.append(past, _FEW), coming.quantile(0.75, "draw"))


def seasons(own: Weekly, found: Seasons) -> Figure:
    """Every season on the dates of this one."""
    now = own.past.index[-1]
    dates = now + pd.to_timedelta(7 * (found.weeks.index - found.now), "D")
    *earlier, (start, present) = found.weeks.items()
    with figure(size=(5.2, 3.6)) as (made, (axes,)):
        for number, (_, weeks) in enumerate(earlier):
            axes.plot(dates, weeks, color=GREY, linewidth=0.9, label=None if number else tr("earlier seasons"))
        axes.plot(dates, present, color=INK, linewidth=2, label=season_name(start))
        _fan(axes, own.coming[0], 0, tr("forecast"), inner=False)
        style.label(axes, dates, sentence(own.column), tr("per week"))
        axes.xaxis.set_major_locator(matplotlib.dates.MonthLocator(interval=2))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda day, _: dated(matplotlib.dates.num2date(day), "MMM")))
        style.keep_in_view(axes, np.append(found.weeks, _FEW), own.coming[0].median("draw"))
        highest = found.weeks.iloc[:, :-1].max().dropna().nlargest(3)
        # Names of peaks that are near in height would lie on each other.
        for first, top in highest[~(-highest.diff() < 0.07 * axes.get_ylim()[1])].items():
            place = dates[found.weeks[first].idxmax()], top
            axes.annotate(
                season_name(first), place, (0, 2), textcoords="offset points", ha="center", size=8, color=GREY
            )
        style.legend_below(made, axes)
    return made


def season_name(start: pd.Timestamp) -> str:
    """By the year that holds most of it, or else by both."""
    if 3 < start.month < 11:
        return f"{start.year}/{(start.year + 1) % 100:02}"
    return str(start.year + (start.month > 3))
