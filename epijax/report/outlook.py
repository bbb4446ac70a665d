"""The parts of any model's report that look ahead: the finding, the scenarios, and the strata compared."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from epijax._language import tr
from epijax._words import and_joined, quoted, sentence, term, words
from epijax.analysis import findings
from epijax.analysis.findings import all_strata, looks_back
from epijax.analysis.levels import Level
from epijax.inference.groups import on_all_rows
from epijax.inference.posterior import Posterior
from epijax.problem.families import Binomial
from epijax.report import panels
from epijax.report.changes import described, difference
from epijax.report.numbers import (
    Estimate,
    Estimating,
    number,
    of_counts,
    of_numbers,
    of_shares,
    when,
)
from epijax.report.page import Cell, Picture, Section, Table
from epijax.scenarios.forecast import Forecast
from epijax.scenarios.nowcast import incomplete_rows
from epijax.surveillance.briefing import trend_of

TREND_SENTENCES = {
    "growing": tr("The epidemic is growing."),
    "probably growing": tr("The epidemic is probably growing."),
    "unclear": tr("The epidemic is not clearly growing or shrinking."),
    "probably shrinking": tr("The epidemic is probably shrinking."),
    "shrinking": tr("The epidemic is shrinking."),
}


def last_day(forecast: Forecast) -> str:
    return when(forecast.draws.get_index(forecast.problem.calendar.axis)[-1], forecast.problem.model.unit)


def _estimating(forecast: Forecast, name: str) -> Estimating:
    family = forecast.problem.columns[name].family
    return of_shares if isinstance(family, Binomial) else of_counts if family.counts else of_numbers


def finding(posterior: Posterior, forecast: Forecast, rt: xr.DataArray | None) -> str:
    brackets = tr("Brackets give 95% ranges.")
    if looks_back(forecast):
        return f"{_what_would_have_been(posterior, forecast)} {brackets}"
    parts = []
    for name, values in findings.outcomes_at_end(forecast).items():
        found = _estimating(forecast, name)(findings.overall(forecast, name, values)[0])
        summed = forecast.problem.columns[name].summed
        text = (
            tr("a further {n} {name}", n=found, name=quoted(name))
            if summed
            else tr("{name} to stand at {n}", n=found, name=quoted(name))
        )
        parts.append(text)
    expect = tr("If nothing changes, by {day} expect {outcomes}.", day=last_day(forecast), outcomes=and_joined(parts))
    trend = [] if rt is None else [words(TREND_SENTENCES[trend_of(float((rt[:, -1] > 1).mean()))])]
    return " ".join([*trend, expect, brackets])


def _what_would_have_been(posterior: Posterior, forecast: Forecast) -> str:
    """Of the first scenario that changes anything."""
    parts = []
    for name, values in findings.over_all_time(forecast, findings.infection_in(posterior)).items():
        column = forecast.problem.columns.get(name)
        estimate = _estimating(forecast, name) if column else of_counts
        found = {"name": quoted(name), "n": estimate(values[1]), "usual": estimate(values[0]).middle}
        if column and not column.summed:
            parts.append(tr("the peak of {name} would be {n} rather than {usual}", **found))
        else:
            parts.append(tr("{name} would come to {n} rather than {usual}", **found))
    return tr("In the scenario “{name}”, {outcomes}.", name=term([*forecast.scenarios][1]), outcomes=and_joined(parts))


def scenarios(posterior: Posterior, forecast: Forecast, pictures: list[Picture]) -> Section:
    columns, several, day = forecast.problem.columns, len(forecast.scenarios) > 1, last_day(forecast)
    names = [
        Cell(term(name), text if several else "")
        for name, text in zip(forecast.scenarios, described(forecast), strict=True)
    ]
    section = Section(tr("Scenarios") if several else tr("Projection"), pictures=pictures)
    if looks_back(forecast):
        section.title, said = tr("What if"), [tr("Medians and 95% ranges over all the time to {day}.", day=day)]
    else:
        said = [tr("Medians and 95% ranges for {day}, with the noise of reporting.", day=day)]
        section.tables.append(at_the_end(forecast, names))
    if shares := [name for name, column in columns.items() if column.is_share and column.channel.stratified]:
        said.append(
            tr("For {names}, the strata are averaged with equal weights.", names=and_joined(map(quoted, shares)))
        )
    for name, values in forecast.given.items():
        low, high = number(float(values.min())), number(float(values.max()))
        if np.isfinite(values).all():
            level = low if low == high else tr("{low} to {high}", low=low, high=high)
            said.append(tr("The column “{name}” is taken to be {value}.", name=words(name), value=level))
    if several:
        said.append(tr("Each scenario is set against “{name}” draw by draw, without that noise.", name=names[0].text))
        section.tables.append(_against_no_change(posterior, forecast, names))
    section.text = [" ".join(said)]
    return section


def at_the_end(forecast: Forecast, names: list[Cell]) -> Table:
    columns: dict[str, list[Estimate]] = {}
    for name, values in findings.outcomes_at_end(forecast).items():
        title = tr("{name} to come", name=sentence(name)) if forecast.problem.columns[name].summed else sentence(name)
        columns[title] = [*map(_estimating(forecast, name), findings.overall(forecast, name, values))]
    for name in (str(name) for name in forecast.draws if name not in forecast.problem.columns):
        totals = all_strata(forecast.draws[name].isel({forecast.problem.calendar.axis: -1}))
        columns[tr("Total of {name} since the first report", name=words(name))] = [
            *map(_estimating(forecast, f"new_{name}"), totals)
        ]
    return Table([tr("Scenario"), *columns], [[*row] for row in zip(names, *columns.values(), strict=True)])


def _against_no_change(posterior: Posterior, forecast: Forecast, names: list[Cell]) -> Table:
    columns: dict[str, list[Cell]] = {}
    for name, values in findings.over_all_time(forecast, findings.infection_in(posterior)).items():
        column = forecast.problem.columns.get(name)
        title = tr("Peak of {name}", name=quoted(name)) if column and not column.summed else sentence(name)
        estimating = _estimating(forecast, name) if column else of_counts
        columns[title] = [difference(one - values[0], estimating) for one in values[1:]]
    return Table(
        [tr("Against no change"), *columns], [[*row] for row in zip(names[1:], *columns.values(), strict=True)]
    )


def picture(
    posterior: Posterior, forecast: Forecast, column: str, marks: Sequence[float], alone: bool = False
) -> Picture:
    """`alone` leaves out the scenarios that change anything."""
    data = forecast.problem.columns[column]
    bounds = np.zeros(len(data.ends)) if data.channel.stratified else data.censoring
    bounds = np.where(incomplete_rows(posterior).get(column, False), 1, bounds)
    made = panels.projection(forecast, column, on_all_rows(posterior.groups, column)[0], bounds, marks, alone)
    if looks_back(forecast):
        return Picture(
            made,
            tr(
                "{name}: the expected value and its 95% range, without the noise of reporting. The grey line marks the "
                "last data.",
                name=sentence(column),
            ),
        )
    return Picture(
        made,
        tr(
            "{name}: what the model would report, before and after the last data (grey line), with its 95% range.",
            name=sentence(column),
        ),
    )


def pictures(posterior: Posterior, forecast: Forecast, wanted: Sequence[Level]) -> list[Picture]:
    return [
        picture(posterior, forecast, name, [one.value for one in wanted if one.column == name])
        for name in forecast.problem.columns
    ]


def strata(posterior: Posterior, forecast: Forecast | None) -> Section | None:
    if len(posterior.about.strata) != 1:
        return None
    ((axis, given),) = posterior.about.strata.items()
    labels, rt_now = list(map(str, given)), tr("Rt now")
    columns: dict[str, tuple[np.ndarray, Estimating]] = {}
    if forecast is not None:
        rt = findings.rt_draws(posterior, by_stratum=True)
        if rt is not None and axis in rt.dims:
            columns[rt_now] = (rt[:, -1].to_numpy(), of_numbers)
        for name, values in findings.outcomes_at_end(forecast).items():
            named = {"name": sentence(name), "day": last_day(forecast)}
            title = (
                tr("{name} still to come by {day}", **named)
                if forecast.problem.columns[name].summed
                else tr("{name} on {day}", **named)
            )
            if axis in values.dims:
                columns[title] = values[0].to_numpy(), _estimating(forecast, name)
    text = tr("Medians and 95% ranges. Rt counts the infections that one case there causes anywhere.")
    section = Section(tr("By {stratum}", stratum=axis), [text])
    if columns:
        rows = [
            [label, *(str(show(values[:, i])) for values, show in columns.values())] for i, label in enumerate(labels)
        ]
        section.tables.append(Table([sentence(axis), *columns], rows))
    drawn = {name: values for name, (values, _) in columns.items() if name == rt_now}
    for key, values in posterior.groups["posterior"].items():
        if values.dims == ("chain", "draw", axis):
            drawn[str(key)] = values.to_numpy().reshape(-1, len(labels))
    for name, array in drawn.items():
        made = panels.by_stratum(array, labels, name, 1 if name == rt_now else None)
        caption = tr("{name} by {stratum}: medians and 95% ranges, in order of size.", name=name, stratum=axis)
        section.pictures.append(Picture(made, caption))
    return section if section.tables or section.pictures else None
