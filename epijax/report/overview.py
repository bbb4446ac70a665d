"""The page that compares many places, and leads to each one's own. It has no figure to draw, and so stays quick."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax._files import PathLike
from epijax._language import speaking, spoken, tr, tr_n
from epijax._words import and_joined, sentence, words
from epijax.report import method, official
from epijax.report.numbers import briefly, chance, count, rounded, rounded_counts
from epijax.report.page import Card, Cell, Opening, Section, Table, write_page
from epijax.surveillance.diseases import Disease
from epijax.surveillance.verdict import Level, Trust

_ARROWS = {"growing": "↑", "probably growing": "↗", "unclear": "→", "probably shrinking": "↘", "shrinking": "↓"}
_TRUST = {"good": tr("passed"), "care": tr("use with care"), "bad": tr("do not rely on it")}


class Listed(NamedTuple):
    name: str
    folder: str
    trust: Level
    outlook: Mapping[str, Any]
    """As in the place's `summary.json`."""

    @property
    def end(self) -> pd.Timestamp:
        return pd.Timestamp(self.outlook["data_to"])

    def is_behind(self, last: pd.Timestamp) -> bool:
        """Whether its next week is over where the newest data end."""
        return (last - self.end).days >= 7

    @property
    def column(self) -> str:
        return next(iter(self.outlook["measures"]))

    @property
    def lead(self) -> Mapping[str, Any]:
        return self.outlook["measures"][self.column]

    @property
    def rates(self) -> list[float] | None:
        """The next week's quantiles, per 100,000 people."""
        population = self.outlook["population"]
        return [1e5 * n / population for n in self.lead["next_week"]] if population else None


def write_overview(
    places: Sequence[Listed],
    failed: Mapping[str, str],
    trust: Trust,
    disease: Disease,
    command: str | None,
    path: PathLike,
    lang: str,
) -> Path:
    """Places are compared on the measure that leads in them; one table for each."""
    groups, last = defaultdict(list), max(place.end for place in places)
    for place in sorted(places, key=lambda one: (one.is_behind(last), -(one.rates or [0, -1])[1])):
        groups[place.column].append(place)
    ordered = sorted(groups.items(), key=lambda group: -len(group[1]))
    with speaking(lang):
        context = " ".join([official.assumed(disease), tr("Data up to {day}.", day=last)])
        title = tr_n("Forecast for {n} place", "Forecasts for {n} places", len(places))
        opening = Opening(title, _finding(*ordered[0], last), trust, context, _cards(places, last))
        lacking = Section(tr("Not forecast"), items=[f"{place}: {spoken(reason)}" for place, reason in failed.items()])
        sections = [*(_table(column, group, last) for column, group in ordered), lacking if failed else None]
        return write_page(path, opening, sections, [method.command(command)])


def _telling(places: Sequence[Listed], last: pd.Timestamp) -> list[Listed]:
    """Those that say something about the coming week."""
    return [place for place in places if place.trust != "bad" and not place.is_behind(last)]


def _with_trend(places: Sequence[Listed], direction: str) -> int:
    return sum(place.lead["trend"].endswith(direction) for place in places)


def _cards(places: Sequence[Listed], last: pd.Timestamp) -> list[Card]:
    telling = _telling(places, last)
    rising, falling = _with_trend(telling, "growing"), _with_trend(telling, "shrinking")
    counts = {
        tr("Growing, or probably so"): rising,
        tr("No clear trend"): len(telling) - rising - falling,
        tr("Shrinking, or probably so"): falling,
    }
    if len(telling) < len(places):
        counts[tr("Out of date, or not to be relied on")] = len(places) - len(telling)
    return [Card(title, tr("{n} of {all}", n=n, all=len(places))) for title, n in counts.items()]


def _finding(column: str, places: Sequence[Listed], last: pd.Timestamp) -> str:
    """`places` are in order of their rates."""
    telling = _telling(places, last)
    rising = _with_trend(telling, "growing")
    said = [
        tr(
            "{name} are growing, or probably so, in {n} of {all} places.",
            name=sentence(column),
            n=rising,
            all=len(places),
        )
    ]
    highest = [one.name for one in telling if one.rates and one.rates[1]]
    if len(highest) > 1:
        said.append(
            tr("Next week's highest rates per person are expected in {places}.", places=and_joined(highest[:3]))
        )
    return " ".join(said)


def _table(column: str, places: Sequence[Listed], last: pd.Timestamp) -> Section:
    header = [
        tr("Place"),
        tr("Trend, and chance of growth"),
        tr("Next week per 100,000"),
        tr("Checks"),
        tr("Next week"),
        tr("Last week"),
        tr("Last 12 weeks"),
    ]
    text = tr(
        "Forecasts have their 95% ranges below them. A heading sorts the table, and a name leads to that place's "
        "report."
    )
    return Section(
        tr("{name} by place", name=sentence(column)),
        [text],
        tables=[Table(header, [_row(one, last) for one in places], sortable=True)],
    )


def _row(place: Listed, last: pd.Timestamp) -> list[Cell]:
    own, weeks = place.lead, np.array(place.lead["last_weeks"], float)
    ahead, latest = rounded_counts(own["next_week"]), weeks[-1] if len(weeks) else np.nan
    older = tr("data to {day}", day=briefly(place.end)) if place.end < last else ""
    trend = Cell(official.TREND_WORDS[own["trend"]], kind="prose")
    if own["trend"] in _ARROWS:
        growing = own["chance_of_growth"]
        trend = Cell(f"{_ARROWS[own['trend']]}\N{NO-BREAK SPACE}{words(trend.text)}", chance(growing), "prose", growing)
    rate = Cell((found := rounded(place.rates)).middle, found.range, order=place.rates[1]) if place.rates else Cell("–")
    checks = Cell(_TRUST[place.trust], kind=f"prose {place.trust}", order=[*_TRUST].index(place.trust))
    if place.is_behind(last) and place.trust != "bad":
        checks = Cell(tr("out of date"), kind="prose care", order=1.5)
    return [
        Cell(place.name, older, link=f"{place.folder}/report.html"),
        trend,
        rate,
        checks,
        Cell(ahead.middle, ahead.range, order=own["next_week"][1]),
        Cell(count(latest), tr("so far") if own["incomplete"] else "", order=latest if np.isfinite(latest) else None),
        Cell("", spark=_spark(weeks), order=np.nansum(weeks)),
    ]


def _spark(weeks: np.ndarray) -> str:
    """From zero up to the highest week."""
    known = np.flatnonzero(np.isfinite(weeks))
    heights = 30 * (1 - weeks[known] / weeks[known].max(initial=1))
    return " ".join(f"{100 * at / max(len(weeks) - 1, 1):.0f},{y:.0f}" for at, y in zip(known, heights, strict=True))
