"""How past forecasts did: as parts of a forecast's report, and as a backtest's own."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from epijax._files import PathLike
from epijax._language import numeral, speaking, tr, tr_n
from epijax._words import sentence, words
from epijax.analysis.backtest import KEYS, Backtest
from epijax.dynamics.labels import duration
from epijax.report import method, official, plots
from epijax.report.numbers import count, number, when
from epijax.report.page import Cell, Opening, Picture, Row, Section, Table, write_page
from epijax.surveillance.diseases import Disease
from epijax.surveillance.verdict import judge_record

_MOST_PICTURES = 6


def write_backtest_report(
    backtest: Backtest,
    path: PathLike,
    place: str | None,
    disease: Disease,
    notes: Sequence[str],
    command: str | None,
    lang: str,
) -> Path:
    origins, places = backtest.scores["origin"], backtest.scores.get("place")
    with speaking(lang):
        title = tr("Backtest for {place}", place=place) if place else tr("Backtest")
        if places is not None:
            title = tr_n("Backtest for {n} place", "Backtest for {n} places", places.nunique())
        finding = tr_n(
            "One forecast, from {first}, against what happened.",
            "{n} forecasts, from {first} to {last}, against what happened.",
            origins.nunique(),
            first=when(origins.min()),
            last=when(origins.max()),
        )
        plain = in_plain_words(backtest)
        first = plain.pictures.pop(0) if plain.pictures else None
        opening = Opening(title, finding, judge_record(backtest), official.assumed(disease), picture=first)
        sections = [plain, _other_models(backtest), _by_place(backtest), method.notes(notes)]
        return write_page(path, opening, sections, [scores(backtest, pictures=False), method.command(command)])


def in_plain_words(backtest: Backtest | None) -> Section:
    section = Section(tr("How did past forecasts do here?"))
    if backtest is None:
        section.text = [tr("There are no past forecasts to judge by.")]
        return section
    section.text = [
        tr(
            "The same method was run from earlier weeks, each time with only the data up to then. About 95% of "
            "outcomes should lie in the range. The typical miss is that of the central forecast, as a share of what "
            "happened."
        )
    ]
    missed = _typical_misses(backtest)
    rows = [
        [
            *_target(backtest, row),
            tr("{n} of {all}", n=round(row.coverage_95 * row.forecasts), all=row.forecasts),
            numeral(missed[row.variable, row.horizon], ",.0%"),
        ]
        for row in backtest.summary().reset_index().itertuples()
    ]
    section.tables = [Table([tr("Series"), tr("Ahead"), tr("In 95% range"), tr("Typical miss")], rows)]
    section.pictures = _pictures(backtest)
    return section


def _typical_misses(backtest: Backtest) -> pd.Series:
    """The median's median error over the outcome, which counts as at least 1."""
    keys = ["model", *KEYS, *["place"] * ("place" in backtest.scores)]
    own = backtest.scores.query("model == 'epijax'").merge(backtest.quantiles[[*keys, 0.5]], on=keys)
    shares = (own[0.5] - own["observed"]).abs() / own["observed"].abs().clip(lower=1)
    return shares.groupby([own["variable"], own["horizon"]]).median()


def _target(backtest: Backtest, row: Any) -> list[str]:
    weekly = backtest.period == 7 and backtest.unit == "day"
    return [
        sentence(row.variable),
        duration(row.horizon, "week") if weekly else duration(row.horizon * backtest.period, backtest.unit),
    ]


def _pictures(backtest: Backtest) -> list[Picture]:
    names = [] if "place" in backtest.scores else backtest.scores["variable"].unique()[:_MOST_PICTURES]
    return [
        Picture(
            plots.past_forecasts(backtest, name),
            tr(
                "Past forecasts of {name} over what happened. Each line is one forecast's median; some have their 95% "
                "range.",
                name=words(name),
            ),
        )
        for name in names
    ]


def scores(backtest: Backtest, *, pictures: bool) -> Section:
    said = [
        tr(
            "Each past forecast used only the data up to its start: as they then stood if the file has dated copies, "
            "and otherwise as they now stand. Relative error is the weighted interval score over that of assuming no "
            "change: under 1 is better. On the log scale, quiet and busy times count alike. Bias runs from -1 (too "
            "low) to 1 (too high)."
        )
    ]
    if backtest.unconverged:
        said.append(tr("Refits that did not converge, and are counted all the same: {n}.", n=len(backtest.unconverged)))
    rows: list[Row] = [
        [*_target(backtest, row), *_scores(row, "relative_wis", "relative_log_wis"), numeral(row.bias, "+.2f")]
        for row in backtest.summary().reset_index().itertuples()
    ]
    table = Table([tr("Series"), tr("Ahead"), *_header(tr("Relative error")), tr("Bias")], rows)
    return Section(tr("Scores of past forecasts"), said, _pictures(backtest) if pictures else [], [table])


def _other_models(backtest: Backtest) -> Section | None:
    if set(backtest.scores["model"]) <= {"epijax", "baseline"}:
        return None
    table = backtest.against().drop(index="baseline", level="model", errors="ignore").reset_index()
    rows = [
        [row.model, sentence(row.variable), *_scores(row, "wis_ratio", "log_wis_ratio")] for row in table.itertuples()
    ]
    text = tr(
        "On the targets that both forecast. Under 1, epijax did better. The shares in range are the other model's."
    )
    header = [tr("Model"), tr("Series"), *_header(tr("Error of epijax over its"))]
    return Section(tr("Against other models"), [text], tables=[Table(header, rows)])


def _by_place(backtest: Backtest) -> Section | None:
    if "place" not in backtest.scores:
        return None
    rows = [
        [row.place, sentence(row.variable), *_scores(row, "relative_wis", "relative_log_wis")]
        for row in backtest.summary(["place", "variable"]).reset_index().itertuples()
    ]
    table = Table([tr("Place"), tr("Series"), *_header(tr("Relative error"))], rows, sortable=True)
    return Section(tr("By place"), [tr("A relative error under 1 is better than assuming no change.")], tables=[table])


def _header(error: str) -> list[str]:
    return [tr("Forecasts"), error, tr("On the log scale"), tr("In 50% range"), tr("In 95% range")]


def _scores(row: Any, *ratios: str) -> list[Cell]:
    figures = [
        (count(row.forecasts), row.forecasts),
        *((number(round(getattr(row, name), 2)), getattr(row, name)) for name in ratios),
    ]
    figures += [(f"{share:.0%}", share) for share in (row.coverage_50, row.coverage_95)]
    return [Cell(text, order=value if math.isfinite(value) else None) for text, value in figures]
