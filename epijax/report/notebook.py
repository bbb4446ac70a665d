"""Results as a notebook shows them: a verdict, a table and a figure or two."""

from functools import singledispatch

import jax
import numpy as np
import pandas as pd

from epijax._words import sentence
from epijax.analysis.backtest import Backtest
from epijax.analysis.control import Intervention
from epijax.analysis.identifiability import Identifiability
from epijax.dynamics.trajectory import Trajectory
from epijax.inference.diagnostics import scalars
from epijax.inference.fit import Fit
from epijax.inference.posterior import Posterior
from epijax.report import method, official, outlook, panels, plots, record, style
from epijax.report.contents import Contents
from epijax.report.numbers import number
from epijax.report.page import Cell, Picture, Section, Table, fragment
from epijax.scenarios.forecast import Forecast

_MOST_ROWS, _MOST_PICTURES, _MOST_LINES = 20, 3, 7


def as_html(result: object) -> str | None:
    """None leaves the notebook to its plain text."""
    section = _section(result)
    return fragment(section) if section else None


def as_briefing(contents: Contents) -> str | None:
    """The first screen of a default forecast's report, and its weeks."""
    if (briefing := contents.briefing) is None:
        return None
    opening, weeks = official.opening(contents, briefing), official.week_by_week(contents, briefing)
    text = [opening.context, " ".join([opening.trust.heading, *opening.trust.reasons]), opening.finding]
    return fragment(Section(opening.title, text, [*filter(None, [opening.picture]), *weeks.pictures], weeks.tables))


def _table(frame: pd.DataFrame) -> Table:
    rows = [[str(name), *map(number, row)] for name, row in frame.iloc[:_MOST_ROWS].iterrows()]
    return Table([str(frame.index.name or ""), *map(str, frame)], rows + [["…"]] * (len(frame) > _MOST_ROWS))


@singledispatch
def _section(result: object) -> Section | None:
    return None


@_section.register
def _(result: Posterior) -> Section:
    pictures = [method.against_data(result, name) for name in [*result.about.summed][:_MOST_PICTURES]]
    return Section(f"Posterior of {result.about.model}", [result.verdict], pictures, [_table(result.summary())])


@_section.register
def _(result: Fit) -> Section:
    problem, pictures = result.problem, []
    estimates = scalars(
        {name: values[None] for name, values in result.pooled.items() if name not in result.unfitted},
        problem.model.strata,
    )
    for name, column in [*problem.columns.items()][:_MOST_PICTURES]:
        if name in result.expected:
            time = result.expected.index
            with style.figure() as (made, (axes,)):
                axes.plot(time, result.expected[name], color=style.colour(0), label="fit")
                style.dots(axes, time, column.values, column.censoring)
                style.label(axes, time, sentence(name), "")
                style.legend_below(made, axes)
            pictures.append(Picture(made, f"{sentence(name)} as reported, and as fitted."))
    table = pd.DataFrame({"estimate": {name: value.item() for name, value in estimates.items()}})
    return Section(
        f"Fit of {problem.model.name}", [f"Loss {number(result.loss)}. {result.verdict}"], pictures, [_table(table)]
    )


@_section.register
def _(result: Forecast) -> Section:
    pictures = [
        Picture(
            panels.projection(result, name), f"{sentence(name)}: the data, and each scenario's median and 95% range."
        )
        for name in [*result.problem.columns][:_MOST_PICTURES]
    ]
    text = [*filter(None, [result.doubt]), f"Medians and 95% ranges for {outlook.last_day(result)}."]
    return Section("Forecast", text, pictures, [outlook.at_the_end(result, [*map(Cell, result.scenarios)])])


@_section.register
def _(result: Backtest) -> Section:
    return record.scores(result, pictures=True)


@_section.register
def _(result: Identifiability) -> Section:
    picture = Picture(plots.identifiability(result), "Each parameter's standard error from the data alone.")
    return Section("Identifiability", [result.verdict], [picture])


@_section.register
def _(result: Intervention) -> Section:
    picture = Picture(plots.intervention(result), "The schedule, and the load under it.")
    return Section("Intervention", [result.verdict], [picture], [_table(result.schedule.to_frame("reduction"))])


@_section.register
def _(result: Trajectory) -> Section | None:
    if isinstance(result.ok, jax.core.Tracer) or np.ndim(result.ok):
        return None
    run = result.to_xarray()
    axis, names = next(iter(run[next(iter(run))].dims)), [name for name in result if "->" not in name]
    levels = pd.DataFrame(
        {
            name: run[name].sum([dim for dim in run[name].dims if dim != axis], skipna=False).to_series()
            for name in names
        }
    )
    with style.figure() as (made, (axes,)):
        for index, name in enumerate(names[:_MOST_LINES]):
            axes.plot(levels[name], label=name, **style.line_style(index))
        style.label(axes, levels.index, "", "")
        style.legend_below(made, axes)
    table = pd.DataFrame({"first": levels.iloc[0], "highest": levels.max(), "last": levels.iloc[-1]})
    text = [] if result.ok else ["This run is inaccurate, or has negative people."]
    return Section("Trajectory", text, [Picture(made, "The compartments, with any strata summed.")], [_table(table)])
