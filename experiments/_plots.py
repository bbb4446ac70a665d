"""The look that the experiments' figures share."""

from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(4.2 * columns, 8.4), 2.8 * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def by_date(panel: Axes, title: str, unit: str) -> None:
    """Label a panel of counts over dates, once it has been drawn."""
    locator = dates.AutoDateLocator(minticks=3, maxticks=6)
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(dates.DateFormatter("%d %b\n%Y"))
    panel.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.10g}"))
    panel.set_title(title, loc="left", fontsize=11)
    panel.set_ylabel(unit)


def points(panel: Axes, values: Any, label: str = "Reported", **style: Any) -> None:
    panel.plot(values.index, values, "o", **{"color": "black", "markersize": 2.5, **style}, label=label)


def band(panel: Axes, time: Any, draws: Any, colour: str, label: str, **style: Any) -> None:
    """The median and the 95% interval of `draws`, whose first axis is the draw."""
    low, middle, high = np.quantile(np.asarray(draws), [0.025, 0.5, 0.975], axis=0)
    panel.fill_between(time, low, high, color=colour, alpha=0.2, linewidth=0)
    panel.plot(time, middle, color=colour, label=label, **style)


def legend(figure: Figure, columns: int = 3) -> None:
    """One legend under the figure, with each label once."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)
