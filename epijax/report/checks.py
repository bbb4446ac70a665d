"""The figures that a modeller checks a posterior by."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from epijax._language import numeral, tr
from epijax._words import sentence
from epijax.report.numbers import number
from epijax.report.style import GREY, INK, colour, figure, label, ticks

_POINTS = 400
"""Of a chain or a cloud; more would only make the page heavy."""


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[..., :: -(-values.shape[-1] // _POINTS)]


def _few_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_locator=MaxNLocator(3), major_formatter=ticks())
    axes.tick_params(labelsize=8)


def before_and_after(draws: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    rows = -(-len(draws) // 2)
    with figure(rows, 2, (5.2, 1.15 * rows + 0.4)) as (made, panels):
        for axes, (name, (prior, posterior)) in zip(panels, draws.items(), strict=False):
            ends = np.concatenate([np.quantile(prior, [0.03, 0.92]), np.quantile(posterior, [0.002, 0.998])])
            bins = np.histogram_bin_edges(ends, 45)
            for values, kind, shade in ((prior, tr("prior"), GREY), (posterior, tr("posterior"), colour(0))):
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


def traces(draws: Mapping[str, np.ndarray]) -> Figure:
    """A panel for each `(chain, draw)` array."""
    with figure(len(draws), 1, (5.2, 1.05 * len(draws) + 0.4)) as (made, panels):
        for axes, (name, chains) in zip(panels, draws.items(), strict=True):
            for index, chain in enumerate(_thinned(chains)[:8]):
                axes.plot(_thinned(np.arange(chains.shape[1])), chain, color=colour(index), linewidth=0.5, alpha=0.8)
            axes.set_title(name, size=9)
            _few_ticks(axes)
        panels[-1].set_xlabel(tr("draw"))
    return made


def pairs(draws: Mapping[str, np.ndarray], correlated: Sequence[tuple[str, str, float]]) -> Figure:
    rows = -(-len(correlated) // 2)
    with figure(rows, 2, (5.2, 2.2 * rows)) as (made, panels):
        for axes, (one, other, correlation) in zip(panels, correlated, strict=False):
            axes.plot(_thinned(draws[one]), _thinned(draws[other]), ".", color=colour(0), markersize=3, alpha=0.5)
            axes.set_title(tr("correlation {r}", r=numeral(correlation, ".2f")), size=9)
            axes.set_xlabel(one, size=8)
            axes.set_ylabel(other, size=8)
            _few_ticks(axes)
        for axes in panels[len(correlated) :]:
            axes.remove()
    return made


def residuals(scores: xr.DataArray) -> Figure:
    """All strata in one panel."""
    time = scores.get_index(scores.dims[0])
    with figure(size=(5.2, 3.4)) as (made, (axes,)):
        axes.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=1)
        axes.plot(time, scores.to_numpy(), "o", color=INK, markersize=3.5 if scores.size < 60 else 2)
        label(axes, time, tr("{name}: residuals", name=sentence(scores.name)), tr("standard deviations"), floor=False)
        axes.set_ylim(-4, 4)
    return made
