"""The parts of a report that look ahead: the finding, the scenarios, and the strata compared."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from epijax._words import sentence, words
from epijax.analysis import findings
from epijax.analysis.findings import all_strata
from epijax.inference.groups import on_all_rows
from epijax.inference.posterior import Posterior
from epijax.problem.families import Binomial
from epijax.report import panels
from epijax.report.page import Picture, Section, Table
from epijax.report.style import count, interval, number, percent, when
from epijax.scenarios.changes import Change
from epijax.scenarios.forecast import Forecast, start_day
from epijax.scenarios.nowcast import incomplete_rows


def _last_day(forecast: Forecast) -> str:
    return when(forecast.draws.get_index(forecast.problem.calendar.axis)[-1], forecast.problem.model.unit)


def _style(forecast: Forecast, name: str | None = None) -> Callable[[float], str]:
    """For the outcomes of the column `name`; or one that suits all."""
    columns = forecast.problem.columns
    families = [columns[name].family] if name in columns else [column.family for column in columns.values()]
    if any(isinstance(family, Binomial) for family in families):
        return percent if name in columns else number
    return count if all(family.counts for family in families) else number


def _then(forecast: Forecast) -> str:
    return " on the day" * (forecast.problem.model.unit == "day")


def _looks_back(forecast: Forecast) -> bool:
    problem = forecast.problem
    return any(
        start_day(problem, c) < problem.calendar.origin for changes in forecast.scenarios.values() for c in changes
    )


def finding(posterior: Posterior, forecast: Forecast, rt: xr.DataArray | None) -> str:
    show = _style(forecast)
    if _looks_back(forecast):
        spared = findings.averted(forecast, findings.infection_in(posterior))
        effects = " and ".join(f"{words(name)} {interval(all_strata(x)[1], show)}" for name, x in spared.items())
        return f"With {list(forecast.scenarios)[1]}, the model gives: {effects} (95% ranges in brackets)."
    wording = {"total": "{} {} in all", "sum": "{} more {}", "level": "{} {}" + _then(forecast)}
    parts = [
        wording[kind].format(
            interval(findings.overall(forecast, name, values)[0], _style(forecast, name)),
            words(name).removeprefix("new "),
        )
        for name, (kind, values) in findings.outcomes_at_end(forecast).items()
    ]
    opening = "If nothing changes, expect"
    if rt is not None:
        growing = float((rt[:, -1] > 1).mean())
        trends = (
            (0.95, "growing"),
            (0.75, "probably growing"),
            (0.25, "not clearly growing or shrinking"),
            (0.05, "probably shrinking"),
        )
        opening = (
            f"The epidemic is {next((text for least, text in trends if growing > least), 'shrinking')}: if "
            "nothing changes, expect"
        )
    return f"{opening} {' and '.join(parts)} by {_last_day(forecast)} (95% ranges in brackets)."


def _describe(forecast: Forecast, change: Change) -> str:
    problem = forecast.problem
    name = problem.background.meanings.get(
        change.parameter, "transmission" if change.parameter == "beta" else change.parameter
    )
    factor = ", ".join(f"{value:g}" for value in np.ravel(change.factor))
    start, unit = start_day(problem, change), problem.model.unit
    text = f"{name} × {factor} from {when(problem.calendar.label(start), unit)}"
    return (
        text
        + f", phased in over {change.over:g} {unit}s" * bool(change.over)
        + (f", for {change.lasting:g} {unit}s" if change.lasting else "")
    )


def scenarios(posterior: Posterior, forecast: Forecast) -> Section:
    names = list(forecast.scenarios)
    heads = {"total": "Total {}", "sum": "{} to come", "level": "{}" + _then(forecast)}
    ends = {
        sentence(heads[kind].format(name)): (findings.overall(forecast, name, values), _style(forecast, name))
        for name, (kind, values) in findings.outcomes_at_end(forecast).items()
    }

    def table(columns: dict[str, tuple[xr.DataArray, Callable[[float], str]]], first: int) -> Table:
        rows = [
            [name, *(interval(all_strata(values)[i], show) for values, show in columns.values())]
            for i, name in enumerate(names)
        ]
        return Table(["Scenario", *map(sentence, columns)], rows[first:])

    text = f"Medians and 95% ranges for {_last_day(forecast)}, with the noise of reporting."
    section = Section("Scenarios" if len(names) > 1 else "Projection", text, tables=[table(ends, 0)])
    if _looks_back(forecast):
        section = Section("What if", f"Medians and 95% ranges over all the time to {_last_day(forecast)}.")
    if shares := [
        name for name, column in forecast.problem.columns.items() if column.is_share and column.channel.stratified
    ]:
        section.text += f" For {' and '.join(map(words, shares))}, the strata are averaged with equal weights."
    for name, values in forecast.given.items():
        level = number(float(values.min())) + f" to {number(float(values.max()))}" * bool(np.ptp(values.to_numpy()))
        section.text += f" The column “{words(name)}” is taken to be {level}." * bool(np.isfinite(values).all())
    if len(names) > 1:
        section.text += (
            f" What is averted compares each scenario with “{names[0]}”, draw by draw; a negative number is an excess."
        )
        spared = findings.averted(forecast, findings.infection_in(posterior))
        section.tables.append(
            table(
                {
                    name: (values, _style(forecast, name.removeprefix("fall in peak ")))
                    for name, values in spared.items()
                },
                1,
            )
        )
        section.items = [
            f"{name}: {'; '.join(_describe(forecast, c) for c in changes) or 'no change'}."
            for name, changes in forecast.scenarios.items()
        ]
    incomplete = incomplete_rows(posterior)
    for column in forecast.problem.observe:
        kind = "the expected number" if _looks_back(forecast) else "the fit, then what would be reported"
        caption = f"{sentence(column)}: {kind}, with its 95% range. The grey line marks the last data."
        data = forecast.problem.columns[column]
        bounds = np.zeros(len(data.ends)) if data.channel.stratified else data.censoring
        bounds = np.where(incomplete.get(column, False), 1, bounds)
        made = panels.projection(forecast, column, on_all_rows(posterior.groups, column)[0], bounds)
        section.pictures.append(Picture(made, caption))
    for name in () if _looks_back(forecast) else map(str, forecast.draws):
        if name not in forecast.problem.observe:
            section.pictures.append(
                Picture(
                    panels.running_total(forecast, name),
                    f"Total {words(name)}, continued from the last report, with 95% ranges.",
                )
            )
    return section


def strata(posterior: Posterior, forecast: Forecast | None) -> Section | None:
    if len(posterior.about.strata) != 1:
        return None
    ((axis, given),) = posterior.about.strata.items()
    labels = list(map(str, given))
    columns: dict[str, tuple[np.ndarray, Callable[[float], str]]] = {}
    if forecast is not None:
        rt = findings.rt_draws(posterior, by_stratum=True)
        if rt is not None and axis in rt.dims:
            columns["Rt now"] = (rt[:, -1].to_numpy(), number)
        for name, (kind, values) in findings.outcomes_at_end(forecast).items():
            if axis in values.dims:
                columns[f"{sentence(name)} {'on' if kind == 'level' else 'by'} {_last_day(forecast)}"] = (
                    values[0].to_numpy(),
                    _style(forecast, name),
                )
    section = Section(
        f"By {axis}", "Medians and 95% ranges. Rt counts the infections that one case there causes anywhere."
    )
    if columns:
        rows = [
            [label, *(interval(values[:, i], show) for values, show in columns.values())]
            for i, label in enumerate(labels)
        ]
        section.tables.append(Table([sentence(axis), *columns], rows))
    drawn = {name: values for name, (values, _) in columns.items() if name == "Rt now"}
    for key, values in posterior.groups["posterior"].items():
        if values.dims == ("chain", "draw", axis):
            drawn[str(key)] = values.to_numpy().reshape(-1, len(labels))
    for name, array in drawn.items():
        made = panels.by_stratum(array, labels, name, 1 if name == "Rt now" else None)
        section.pictures.append(Picture(made, f"{name} by {axis}: medians and 95% ranges, in order of size."))
    return section if section.tables or section.pictures else None
