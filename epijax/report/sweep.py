"""The report of a table of scenarios."""

from pathlib import Path

import numpy as np
import pandas as pd

from epijax._files import PathLike
from epijax._language import speaking, tr, tr_n
from epijax._words import sentence, words
from epijax.inference.posterior import Posterior
from epijax.inference.result import problem_of
from epijax.report import changes, method, official, plots, weekly
from epijax.report.numbers import rounded_counts, when
from epijax.report.page import Cell, Opening, Picture, Row, Section, Table, write_page
from epijax.scenarios.changes import FOREVER
from epijax.surveillance.briefing import disease_of_recipe, past_weeks
from epijax.surveillance.verdict import UNTESTED, Trust, judge
from epijax.surveillance.what_if import WhatIf

_MOST_ROWS = 30
_SETTINGS = {
    "factor": tr("factor on transmission"),
    "start": tr("days until the start"),
    "lasting": tr("days that it lasts"),
    "over": tr("days to phase it in"),
}


def write_sweep_report(posterior: Posterior, found: WhatIf, path: PathLike, command: str, lang: str) -> Path:
    about, calendar = posterior.about, problem_of(posterior).calendar
    origin, measures = calendar.label(calendar.origin), [name.removeprefix("new_") for name in found.weeks]
    ranked = found.table.iloc[1:].sort_values(f"{measures[-1]}_averted", ascending=False)
    with speaking(lang):
        pictures = [*reversed(_weeks(posterior, found)), *_heat_map(ranked, measures[-1])]
        title = tr("Scenarios for {place}", place=about.place) if about.place else tr("Scenarios")
        context = " ".join(
            [official.assumed(disease_of_recipe(about.recipe or {})), tr("Data up to {day}.", day=origin)]
        )
        finding = _finding(ranked, measures[-1], found.end)
        opening = Opening(title, finding, _trust(posterior, found), context, picture=next(iter(pictures), None))
        text = [
            tr(
                "Expected new counts from the last data to {day}, without the noise of reporting: medians and 95% "
                "ranges. Each scenario is set against no change draw by draw.",
                day=found.end,
            )
        ]
        if len(ranked) > _MOST_ROWS:
            text.append(tr("The best {n} are shown; results.csv has all.", n=_MOST_ROWS))
        shown = pd.concat([found.table.iloc[:1], ranked.iloc[:_MOST_ROWS]])
        names = _named(shown, origin)
        tables = [_table(shown, names, measures[-1])]
        tables += [_table(shown, [Cell(name.text) for name in names], measure) for measure in measures[:-1]]
        section = Section(tr("What does each scenario change?"), text, pictures[1:], tables)
        return write_page(path, opening, [section], [method.command(command)])


def _trust(posterior: Posterior, found: WhatIf) -> Trust:
    trust = judge(posterior, None)
    untested = tr("Scenarios cannot be tested against the past. The forecast's own report says how far to trust it.")
    trust = trust._replace(doubts=[untested if doubt is UNTESTED else doubt for doubt in trust.doubts])
    if not found.spoilt:
        return trust
    reason = tr("Runs that failed or are inaccurate: {n}. See flagged_draws in results.csv.", n=found.spoilt)
    return Trust("bad", tr("Some scenarios could not be solved."), [reason, *trust.doubts], trust.checks)


def _quantiles(row: pd.Series, name: str) -> np.ndarray:
    return row[[f"{name}_low", name, f"{name}_high"]].to_numpy(float)


def _finding(ranked: pd.DataFrame, measure: str, end: pd.Timestamp) -> str:
    best = ranked.iloc[0]
    named = {"scenario": best["name"], "name": words(measure), "day": end}
    if not best[f"{measure}_averted"] > 0:
        return tr("No scenario gives fewer {name} by {day} than no change does.", **named)
    return tr_n(
        "“{scenario}” gives {fewer} fewer {name} by {day} than no change does.",
        "Of {n} scenarios, “{scenario}” does best: {fewer} fewer {name} by {day} than with no change.",
        len(ranked),
        fewer=rounded_counts(_quantiles(best, f"{measure}_averted")),
        **named,
    )


def _named(rows: pd.DataFrame, origin: pd.Timestamp) -> list[Cell]:
    """Each scenario with its change. The first has none."""
    cells = [Cell(tr("no change"))]
    for row in rows.iloc[1:].itertuples():
        start, lasting = (
            when(origin + pd.Timedelta(days=min(row.start, 36500))),
            row.lasting if row.lasting < FOREVER else None,
        )
        cells.append(
            Cell(row.name, changes.change_in_words(tr("transmission"), row.factor, start, row.over, lasting, "day"))
        )
    return cells


def _table(rows: pd.DataFrame, names: list[Cell], measure: str) -> Table:
    cells: list[Row] = []
    for name, (_, row) in zip(names, rows.iterrows(), strict=True):
        counts, averted = _quantiles(row, measure), _quantiles(row, f"{measure}_averted")
        if np.isnan([counts, averted]).any():
            cells.append([name, tr("failed"), ""])
        else:
            cells.append([name, rounded_counts(counts), changes.difference(-averted, rounded_counts) if cells else ""])
    return Table([tr("Scenario"), sentence(f"new_{measure}"), tr("Against no change")], cells, wide=True)


def _weeks(posterior: Posterior, found: WhatIf) -> list[Picture]:
    names, past = [tr("no change"), *found.table["name"].iloc[found.shown[1:]]], past_weeks(problem_of(posterior))
    return [
        Picture(
            weekly.scenarios(column, past[column], values, names),
            tr(
                "{name} by week: the medians of the best and the worst scenario, and with no change also the 95% range "
                "of the expected count.",
                name=sentence(column),
            ),
        )
        for column, values in found.weeks.items()
        if values.sizes["date"] and np.isfinite(values[0]).all()
    ]


def _heat_map(ranked: pd.DataFrame, measure: str) -> list[Picture]:
    varied = [name for name in _SETTINGS if ranked[name].nunique() > 1 and ranked[name].max() < FOREVER][:2]
    if len(varied) < 2 or len(ranked) < 9:
        return []
    title, (x, y) = tr("{name} averted", name=words(measure)), (words(_SETTINGS[name]) for name in varied)
    table = ranked[[f"{measure}_averted", *varied]].set_axis([title, x, y], axis=1).rename_axis("scenario")
    return [
        Picture(
            plots.heat_map(table.to_xarray(), title, x, y),
            tr("The median of {name}, by {x} and {y}.", name=title, x=x, y=y),
        )
    ]
