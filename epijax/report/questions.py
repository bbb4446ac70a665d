"""What an official asks next: the peak, earlier seasons, and scenarios."""

import numpy as np
import pandas as pd

from epijax._language import dated, tr, tr_n
from epijax._words import sentence, term, words
from epijax.report import changes, weekly
from epijax.report.numbers import chance, count, of_counts, roughly
from epijax.report.page import Cell, Picture, Row, Section, Table
from epijax.surveillance.briefing import Briefing, Weekly
from epijax.surveillance.waves import peak_of, seasons_of

_PROBABLE, _POSSIBLE = 0.65, 0.2


def peak(briefing: Briefing) -> Section:
    own, section = briefing.measures[0], Section(tr("When is the peak, and how high?"))
    name, end = words(own.column), own.coming.get_index("date")[-1]
    if (found := peak_of(own)) is None:
        section.text = [
            tr("No wave of {name} stands out now or in the forecast, so there is no peak to give.", name=name)
        ]
        return section
    highest = [_highest_week(own, found.so_far.idxmax())] if len(found.so_far) > 1 else []  # One week is its trough.
    if found.is_over:
        section.text = [
            " ".join(
                [
                    tr("The last wave peaked some time ago."),
                    *highest,
                    tr("The forecast shows no new wave, though it could not foresee one."),
                ]
            )
        ]
        return section
    answers = [
        (found.passed, tr("The peak of this wave has probably been reached.")),
        (found.within, tr("The peak probably lies within the forecast.")),
        (found.later, tr("The forecast probably ends before the peak, so it cannot tell its time or height.")),
    ]
    said = [
        next((text for share, text in answers if share >= _PROBABLE), tr("The time of the peak is uncertain.")),
        *highest,
    ]
    if found.week is not None and found.within >= _POSSIBLE:
        said.append(
            tr(
                "A peak within the forecast is likeliest in the week to {day}, at about {n}.",
                day=found.week,
                n=of_counts(found.heights),
            )
        )
    rows = [
        [tr("Already reached"), chance(found.passed)],
        *[[tr("Still to come, before the week to {day}", day=end), chance(found.within)]] * (own.weeks > 1),
        [tr("In the week to {day}, or later", day=end), chance(found.later)],
    ]
    said.append(tr("These chances have not been tested against the past."))
    section.text, section.tables = [" ".join(said)], [Table([tr("The peak"), tr("Chance")], rows)]
    return section


def _highest_week(own: Weekly, end: pd.Timestamp) -> str:
    reported, probable, _ = own.count_of(pd.DatetimeIndex([end]))
    named = {"day": end, "name": words(own.column), "n": count(reported)}
    if probable is None:
        return tr("The wave's highest week so far ended on {day}, with {n} {name}.", **named)
    return tr(
        "The wave's highest week so far is estimated to be that to {day}, with about {all} {name}; the file has {n}.",
        all=roughly(probable, reported),
        **named,
    )


def seasons(briefing: Briefing) -> Section:
    own, section = briefing.measures[0], Section(tr("How does this season compare?"))
    if (found := seasons_of(own.past)) is None:
        section.text = [tr("The data have no earlier season to compare with.")]
        return section
    so_far, start = found.totals, found.weeks.columns[-1]
    said = [tr("A season is counted from {month}, when counts have usually been lowest.", month=dated(start, "MMMM"))]
    earlier, now = so_far.iloc[:-1].dropna(), so_far.iloc[-1]
    if len(earlier) and np.isfinite(now):
        said.append(
            tr_n(
                "Since {day}, this one has had {count} {name}, against {usual} by the same week of the one earlier "
                "season.",
                "Since {day}, this one has had {count} {name}. By the same week, {lower} of the {n} earlier seasons "
                "had fewer, and their median was {usual}.",
                len(earlier),
                day=own.past.index[-1] - pd.Timedelta(days=7 * found.now + 6),
                count=count(now),
                name=words(own.column),
                lower=int((earlier < now).sum()),
                usual=count(earlier.median()),
            )
        )
    if own.last(1).incomplete:
        said.append(tr("Its last weeks are still incomplete."))
    if own.repaired.loc[found.weeks.columns[0] :].any():
        said.append(tr("These counts are after the repairs in the notes."))
    rows: list[Row] = [
        [
            Cell(weekly.season_name(first), "" if found.is_whole(first) else tr("incomplete")),
            *map(count, (weeks[found.now], so_far[first], weeks.max())),
        ]
        for first, weeks in found.weeks.iloc[:, ::-1].items()
    ]
    header = [tr("Season"), tr("This week of it"), tr("Up to this week"), tr("Highest week")]
    caption = tr(
        "{name} by week in this season and in earlier ones, with the forecast and its 95% range.",
        name=sentence(own.column),
    )
    return Section(
        section.title, [" ".join(said)], [Picture(weekly.seasons(own, found), caption)], [Table(header, rows)]
    )


def scenarios(briefing: Briefing) -> Section | None:
    forecast, measures, weeks = briefing.forecast, briefing.measures, briefing.measures[0].weeks
    if len(names := [*map(term, forecast.scenarios)]) < 2:
        return None
    described = [Cell(name, text) for name, text in zip(names, changes.described(forecast), strict=True)]
    pictures, tables = [], list[Table]()
    for own in measures:
        expected = own.expected[:, :, -weeks:].sum("date")
        differences = [Cell(""), *(changes.difference(one - expected[0]) for one in expected[1:])]
        first = [*map(Cell, names)] if tables else described
        rows: list[Row] = [*zip(first, map(of_counts, own.coming.sum("date")), differences, strict=True)]
        tables.append(Table([tr("Scenario"), sentence(own.column), tr("Against no change")], rows))
        caption = tr(
            "{name} by week: each scenario's median, and the 95% range with no change.", name=sentence(own.column)
        )
        pictures.append(Picture(weekly.scenarios(own.column, own.past, own.coming, names, own), caption))
    text = tr_n(
        "Totals for the next week. A scenario assumes a change in transmission; it does not say what would bring that "
        "about.",
        "Totals for the next {n} weeks. A scenario assumes a change in transmission; it does not say what would bring "
        "that about.",
        weeks,
    )
    return Section(tr("What does each scenario change?"), [text], pictures, tables)
