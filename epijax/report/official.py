"""The first screen of an official's report, and its weeks in full."""

import numpy as np
import pandas as pd

from epijax._language import template, tr, tr_n
from epijax._words import sentence, words
from epijax.report import outlook, weekly
from epijax.report.contents import Contents
from epijax.report.numbers import Estimate, briefly, chance, count, of_counts, roughly
from epijax.report.page import Card, Cell, Opening, Picture, Row, Section, Table
from epijax.scenarios.periods import last_date
from epijax.surveillance.briefing import Briefing, Weekly, disease_of_recipe
from epijax.surveillance.diseases import Disease

TREND_WORDS = {
    "growing": tr("growing"),
    "probably growing": tr("probably growing"),
    "unclear": tr("unclear"),
    "probably shrinking": tr("probably shrinking"),
    "shrinking": tr("shrinking"),
    "too few": tr("too few to tell"),
}
_PAST_ROWS = 4


def assumed(disease: Disease) -> str:
    return tr("Disease assumed: {disease}.", disease=disease.name)


def opening(contents: Contents, briefing: Briefing) -> Opening:
    about, (lead, *others) = contents.posterior.about, briefing.measures
    title = (
        tr("Forecast for {place}", place=about.place)
        if about.place
        else tr("Forecast of {name}", name=words(lead.column))
    )
    context = [
        assumed(disease_of_recipe(about.recipe or {})),
        tr("Data up to {day}.", day=last_date(briefing.forecast)),
        tr("Ranges hold the outcome with a chance of 95%."),
    ]
    trend = (
        outlook.TREND_SENTENCES[lead.trend]
        if lead.trend != "too few"
        else tr("There are too few {name} to show a trend.", name=words(lead.column))
    )
    growth = Card(tr("Chance that it is growing"), chance(lead.growing), [tr("from the last week to the next")])
    if lead.trend == "too few":
        growth = Card(growth.title, "–", [TREND_WORDS["too few"]])
    cards = [_card(lead, 1), growth]
    cards += [_card(own, own.weeks, tr("Trend: {trend}.", trend=TREND_WORDS[own.trend])) for own in others]
    finding = " ".join([words(trend), _expectation(lead)])
    return Opening(
        contents.title or title, finding, contents.trust, " ".join(context), cards, _picture(contents, briefing, lead)
    )


def _next(weeks: int) -> str:
    return tr_n("the next week", "the next {n} weeks", weeks)


def _ahead(own: Weekly, weeks: int) -> Estimate:
    return of_counts(own.coming[0, :, :weeks].sum("date"))


def _expectation(own: Weekly) -> str:
    ahead = _ahead(own, own.weeks)
    text = tr(
        "Expect about {n} {name} in {weeks} ({range}).",
        n=ahead.middle,
        name=words(own.column),
        weeks=_next(own.weeks),
        range=ahead.range,
    )
    return f"{text} {_before(own, own.weeks)}".strip()


def _before(own: Weekly, weeks: int) -> str:
    """What the last weeks had, if that is known."""
    if not np.isfinite((last := own.last(weeks)).reported):
        return ""
    if last.probable is None:
        return tr_n("The last week had {count}.", "The last {n} weeks had {count}.", weeks, count=count(last.reported))
    named = {"count": count(last.reported), "all": roughly(last.probable, last.reported)}
    if last.incomplete:
        return tr_n(
            "The last week has {count} so far, and should reach about {all}.",
            "The last {n} weeks have {count} so far, and should reach about {all}.",
            weeks,
            **named,
        )
    return tr_n(
        "The last week has {count} in the file, or about {all} after repairs.",
        "The last {n} weeks have {count} in the file, or about {all} after repairs.",
        weeks,
        **named,
    )


def _card(own: Weekly, weeks: int, *more: str) -> Card:
    ahead, title = _ahead(own, weeks), tr("{name} in {weeks}", name=sentence(own.column), weeks=_next(weeks))
    return Card(title, ahead.middle, [*filter(None, [ahead.range, _before(own, weeks), *more])])


def _picture(contents: Contents, briefing: Briefing, own: Weekly) -> Picture:
    if briefing.forecast.problem.columns[own.column].period < 7:  # So short a series has hardly a week to show.
        return outlook.picture(contents.posterior, briefing.forecast, own.column, [], alone=True)
    caption = tr(
        "{name} in the week to each date: as reported, and as forecast if nothing changes.", name=sentence(own.column)
    )
    return Picture(weekly.outlook(own, [one.value for one in contents.levels if one.column == own.column]), caption)


def week_by_week(contents: Contents, briefing: Briefing) -> Section:
    measures = briefing.measures
    past, coming = measures[0].past.index[-_PAST_ROWS:], measures[0].coming.get_index("date")
    rows: list[Row] = [[briefly(end), *(_reported(own, end) for own in measures)] for end in past]
    rows += [
        [Cell(briefly(end), tr("forecast")), *(of_counts(own.coming[0].sel(date=end)) for own in measures)]
        for end in coming
    ]
    section = Section(tr("What is expected, week by week?"), [_total(briefing, own) for own in measures])
    if any(own.repaired.iloc[-max(own.weeks, _PAST_ROWS) :].any() for own in measures):
        section.text.append(
            tr(
                "Repairs fill in blank days, and move backlogs and corrections to the days that they belong to. The "
                "notes on the data say where. Totals are as published."
            )
        )
    section.tables = [Table([tr("Week to"), *(sentence(own.column) for own in measures)], rows)]
    section.pictures = [_picture(contents, briefing, own) for own in measures[1:]]
    return section


def _reported(own: Weekly, end: pd.Timestamp) -> Cell:
    reported, probable, incomplete = own.count_of(pd.DatetimeIndex([end]))
    if probable is None or np.isnan(reported):
        return Cell(count(reported))
    text = template("so far; about {n} in the end") if incomplete else template("about {n} after repairs")
    return Cell(count(reported), tr(text, n=roughly(probable, reported)), "noted")


def _total(briefing: Briefing, own: Weekly) -> str:
    name, published = own.column.removeprefix("new_"), own.published
    totals = briefing.forecast.draws[name].isel(scenario=0).sel(date=own.coming.get_index("date")[-1])
    since = tr("since {day}", day=published.index[0] + pd.Timedelta(days=1))
    if published.iloc[0]:
        since = tr("since the first report ({n}, on {day})", n=count(published.iloc[0]), day=published.index[0])
    return tr(
        "Total of {name} {since}: {n}, and by {day} about {ahead}.",
        name=words(name),
        since=since,
        n=count(published.iloc[-1]),
        day=pd.Timestamp(totals["date"].item()),
        ahead=of_counts(totals),
    )
