"""The look of every figure and number."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import matplotlib
import matplotlib.dates
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
DASHES = ("-", "--", "-.", ":")
GREY, INK = "#8a8a8a", "#222222"
_SETTINGS: dict[Any, Any] = {
    "font.size": 10,
    "text.parse_math": False,  # A "$" in a user's name is a dollar sign.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.grid": True,
    "grid.color": "#ececec",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "epijax",
}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    return {"color": colour(index), "linestyle": DASHES[index % len(DASHES)]}


def styled() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_SETTINGS)


@contextmanager
def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 3.4)
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure outside pyplot, so that it needs no display and is freed like any object."""
    with styled():
        made = Figure(size, dpi=130, layout="constrained")
        yield made, list(made.subplots(rows, columns, squeeze=False).flat)


def label(axes: Axes, time: pd.Index, title: str, unit: str, floor: bool = True) -> None:
    axes.set_title(title)
    axes.set_ylabel(unit)
    if isinstance(time, pd.DatetimeIndex):
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7, interval_multiples=False)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%d %b\n%Y"))
    else:
        axes.xaxis.set_major_locator(
            MaxNLocator(integer=True) if time.dtype.kind == "i" else MaxNLocator(7, steps=[1, 2, 5, 10])
        )
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.10g}"))
        axes.set_xlabel(str(time.name or "day"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    if floor and axes.dataLim.y0 >= 0:
        axes.set_ylim(bottom=0)


def band(axes: Axes, time: pd.Index, quantiles: np.ndarray, index: int = 0, name: str | None = None) -> None:
    """Nested bands from the outermost quantiles in, and a line for the middle one."""
    for depth in range(len(quantiles) // 2):
        axes.fill_between(time, quantiles[depth], quantiles[-1 - depth], color=colour(index), alpha=0.17, linewidth=0)
    if len(quantiles) % 2:
        axes.plot(time, quantiles[len(quantiles) // 2], label=name, linewidth=1.8, **line_style(index))


def fan(
    axes: Axes,
    time: pd.Index,
    draws: np.ndarray | xr.DataArray,
    index: int = 0,
    name: str | None = None,
    inner: bool = True,
) -> None:
    """The median and the 95% band of `(draw, time)` values, and the 50% band if `inner`."""
    band(
        axes,
        time,
        np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975] if inner else [0.025, 0.5, 0.975], axis=0),
        index,
        name,
    )


def dots(axes: Axes, time: pd.Index, values: np.ndarray, censored: np.ndarray | None = None) -> None:
    """The data. `censored` is -1 for a value that is only an upper bound, and 1 for one that is a lower."""
    size, sides = 3.5 if np.isfinite(values).sum() < 60 else 2, np.zeros(len(time)) if censored is None else censored
    axes.plot(time, np.where(sides == 0, values, np.nan), "o", color=INK, markersize=size, label="reported")
    for side, marker, name in ((-1, "v", "at most this"), (1, "^", "at least this")):
        if (chosen := sides == side).any():
            axes.plot(time[chosen], values[chosen], marker, color=INK, fillstyle="none", markersize=4, label=name)


def number(value: float) -> str:
    if not np.isfinite(value):
        return "not available"
    return f"{value:,.0f}" if abs(value) >= 100 or value == round(value) else f"{value:.3g}"


def count(value: float) -> str:
    return f"{round(value):,}"


def interval(draws: np.ndarray | xr.DataArray, show: Callable[[float], str] = number) -> str:
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    return f"{show(middle)} ({show(low)} to {show(high)})"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def when(moment: pd.Timestamp | float, unit: str = "day") -> str:
    return f"{moment.day} {moment:%B %Y}" if isinstance(moment, pd.Timestamp) else f"{unit} {round(moment, 3):.10g}"
