"""What an official asks next: the peak, a level, earlier seasons, and scenarios."""

from collections.abc import Sequence

import numpy as np

from epijax._language import dated, tr, tr_n
from epijax._words import sentence, term, words
from epijax.analysis.levels import Level
from epijax.report import outlook, weekly
from epijax.report.numbers import chance, count, exactly, in_the_end, of_counts
from epijax.report.page import Cell, Picture, Row, Section, Table
from epijax.surveillance.briefing import Briefing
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
    answers = [
        (found.passed, tr("The peak of this wave has probably been reached.")),
        (found.within, tr("The peak probably lies within the forecast.")),
        (found.later, tr("The forecast probably ends before the peak, so it cannot tell its time or height.")),
    ]
    said = [next((text for share, text in answers if share >= _PROBABLE), tr("The time of the peak is uncertain."))]
    if len(found.so_far):
        top = found.so_far.idxmax()
        about = count(found.so_far[top])
        if top in own.late:
            about = tr("about {n}", n=in_the_end(own.past[top], found.so_far[top]))
        said.append(tr("The highest week so far ended on {day}, with {n} {name}.", day=top, n=about, name=name))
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
    section.text, section.tables = [" ".join(said)], [Table([tr("The peak"), tr("Chance")], rows)]
    return section


def levels(briefing: Briefing, wanted: Sequence[Level]) -> Section | None:
    coming = {own.column: own.coming for own in briefing.measures}
    section = outlook.passing(briefing.forecast, [(level, coming[level.column], tr("per week")) for level in wanted])
    if section is None:
        return None
    for own in briefing.measures:
        for level in (level for level in wanted if level.column == own.column and own.last(1) > level.value):
            text = tr(
                "The last week, with {n} {name}, is already above {level}.",
                n=count(own.last(1)),
                name=words(own.column),
                level=exactly(level.value),
            )
            section.text.insert(0, text)
    return section


def seasons(briefing: Briefing) -> Section:
    own, section = briefing.measures[0], Section(tr("How does this season compare?"))
    if (found := seasons_of(own.past)) is None:
        section.text = [tr("The data have no earlier season to compare with.")]
        return section
    so_far, start = found.totals, found.weeks.columns[-1]
    said = [tr("A season is counted from {month}, when counts have been lowest.", month=dated(start, "MMMM"))]
    earlier, now = so_far.iloc[:-1].dropna(), so_far.iloc[-1]
    if len(earlier) and np.isfinite(now):
        said.append(
            tr_n(
                "Since {day}, this one has had {count} {name}, against {usual} by the same week of the one earlier "
                "season.",
                "Since {day}, this one has had {count} {name}. By the same week, {lower} of the {n} earlier seasons "
                "had fewer, and their median was {usual}.",
                len(earlier),
                day=start,
                count=count(now),
                name=words(own.column),
                lower=int((earlier < now).sum()),
                usual=count(earlier.median()),
            )
        )
    if own.last_completed(1) is not None:
        said.append(tr("Its last weeks are still incomplete."))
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
    header, rows = (
        [tr("Scenario")],
        [[Cell(name, text)] for name, text in zip(names, outlook.described(forecast), strict=True)],
    )
    pictures = []
    for own in measures:
        header += [sentence(own.column), tr("Against no change")]
        expected = own.expected[:, :, -weeks:].sum("date")
        for index, row in enumerate(rows):
            ahead = of_counts(own.coming[index].sum("date"))
            row += [
                Cell(ahead.middle, ahead.range),
                outlook.difference(expected[index] - expected[0]) if index else Cell(""),
            ]
        caption = tr(
            "{name} by week: each scenario's median, and the 95% range with no change.", name=sentence(own.column)
        )
        pictures.append(Picture(weekly.scenarios(own.column, own.past, own.coming, names, own.late), caption))
    text = tr_n(
        "Totals for the next week. A scenario assumes a change in transmission; it does not say what would bring that "
        "about.",
        "Totals for the next {n} weeks. A scenario assumes a change in transmission; it does not say what would bring "
        "that about.",
        weeks,
    )
    return Section(tr("What does each scenario change?"), [text], pictures, [Table(header, rows)])
