"""`Outlook`: where a place's weekly counts stand and where they are heading, by the lessons of its whole file."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from scipy.special import ndtri, pdtr

from epijax.data.company import Company
from epijax.data.history import History
from epijax.surveillance import revisions
from epijax.surveillance.diseases import MEASURES, Disease
from epijax.surveillance.lessons import HORIZONS, applied, default_lessons, examples, learn
from epijax.surveillance.routines import sobol_points
from epijax.surveillance.signals import Signals, signals_of
from epijax.surveillance.trends import Trends, carried, trends_of
from epijax.surveillance.weeks import Series, series_of, totals_of

TAILS = 0.55
"""Each draw's future strays by a factor of its own, whose logarithm has this standard deviation."""
_WIDER, _WIDER_IF_FOLLOWING = 1.25, 0.8
"""Factors on the learnt spread, set by coverage in backtests. A regression fits its own history better than it does the
future; but a later measure's doubt about the present is mostly settled by the leading one."""
_PLACES_AT_ONCE = 256
_DRAWS = 1024

Straying = TypeVar("Straying", np.ndarray, jax.Array)


class Outlook(NamedTuple):
    """For one measure of one place."""

    trends: Trends
    """By week, from its first to its last."""
    drift: np.ndarray
    """For each week ahead, what the lessons add to the level beyond the growth that is carried on."""
    spread: np.ndarray
    """The scale of the level's own straying by then."""

    @property
    def centre(self) -> np.ndarray:
        weeks = np.arange(len(self.drift)) + 1
        return self.trends.level[-1] + carried(weeks) * self.trends.growth[-1] + self.drift

    def draws(self) -> np.ndarray:
        """Each coming week's count, by week and draw. Each week is right by itself, and they are no paths."""
        present, straying, tails, counting = _normals()
        variance = [self.trends.variance_ahead(n + 1)[-1] + self.trends.dispersion[-1] for n in range(len(self.drift))]
        own = straying * np.exp(TAILS * tails - TAILS**2 / 2)
        level = self.centre[:, None] + np.outer(np.sqrt(variance), present) + restrained(np.outer(self.spread, own))
        return _poisson(np.exp(np.minimum(level, 25)), counting[None])


def restrained(straying: Straying) -> Straying:
    """A rise meets immunity and caution, so it strays less far than a fall does."""
    return straying / (1 + 0.4 * (straying + abs(straying))) ** 0.5


@cache
def _normals() -> np.ndarray:
    return ndtri(sobol_points(_DRAWS) + 0.5 / _DRAWS)


def _poisson(mean: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Poisson's quantile at a normal's: the Cornish-Fisher expansion, and an exact chance of zero."""
    rough = np.maximum(np.round(mean + np.sqrt(mean) * normal + (normal**2 - 1) / 6), 1)
    return np.where(normal < ndtri(pdtr(0, mean)), 0, rough)


class Place(NamedTuple):
    series: Series
    outlooks: dict[str, Outlook]
    """By measure. One that has no count to go on has none."""
    company: int
    """How many places its lessons were learnt from."""


def look_ahead(company: Company, disease: Disease, weeks: int = HORIZONS) -> dict[str, Place]:
    """Each wanted place that has counts, so many `weeks` on. The sample teaches; without one, they themselves do."""
    wanted, found = [*company.wanted.items()], dict[str, Place]()
    teachers = company.sample if len(company.sample) > 1 else [*company.wanted.values()]
    pooled = _pooled_revisions(teachers)
    teaching = {history: series for history in teachers if (series := _series(history, pooled))}
    for first in range(0, len(wanted), _PLACES_AT_ONCE):
        part = wanted[first : first + _PLACES_AT_ONCE]
        places = teaching | {h: series for _, h in part if h not in teaching and (series := _series(h, pooled))}
        outlooks = dict(zip(places, _outlooks([*places.values()], len(teaching), disease, weeks), strict=True))
        found |= {name: Place(places[h], outlooks[h], len(teaching)) for name, h in part if h in places}
    return found


def _pooled_revisions(teachers: Sequence[History]) -> dict[str, revisions.Revision]:
    found = {
        name: [seen for history in teachers if name in history.copies and (seen := _evidence(history, name))]
        for name in MEASURES
    }
    return {name: revisions.pooled(places) for name, places in found.items() if places}


def _evidence(history: History, name: str) -> revisions.Evidence | None:
    return revisions.evidence(history.copies[name]) if len(history.copies[name].dates) else None


def _series(history: History, pooled: dict[str, revisions.Revision]) -> Series | None:
    totals = totals_of(history.frame)
    if len(totals) < 2:
        return None
    own = {}
    for name in pooled.keys() & history.copies.keys():
        seen = _evidence(history, name)
        learnt = revisions.revision(seen, pooled[name]) if seen else pooled[name]
        own[name] = learnt.aged((history.copies[name].ends[-1] - totals.index[-1]).days)
    return series_of(totals, own)


class Panel(NamedTuple):
    """Many places on one grid of weeks."""

    trends: dict[str, Trends]
    last: np.ndarray
    """Each place's last week."""

    @classmethod
    def of(cls, places: Sequence[Series]) -> "Panel":
        latest = max(place.end for place in places)
        behind = np.array([round((latest - place.end).days / 7) for place in places])
        lengths = [max((len(own.counts) for own in place.measures.values()), default=0) for place in places]
        weeks = int((behind + np.maximum(lengths, 1)).max())
        last, names = weeks - 1 - behind, [name for name in MEASURES if any(name in p.measures for p in places)]
        return cls({name: trends_of([p.measures.get(name) for p in places], last, weeks) for name in names}, last)

    def signals(self, name: str, teaching: np.ndarray | None) -> Signals:
        """The leading measure looks to the next, and the others to it."""
        beside = next((trends for other, trends in self.trends.items() if other != name), None)
        return signals_of(self.trends[name], beside, name != next(iter(self.trends)), teaching)


def _outlooks(places: Sequence[Series], teachers: int, disease: Disease, weeks: int) -> list[dict[str, Outlook]]:
    """The first so many places teach."""
    if not places:
        return []
    panel, everyone = Panel.of(places), np.arange(len(places))
    teaching, found = everyone < teachers, [dict[str, Outlook]() for _ in places]
    for order, (name, trends) in enumerate(panel.trends.items()):
        signals, ahead = panel.signals(name, teaching if teachers > 1 else None), []
        wider = np.array([_WIDER if name in [*place.measures][:1] else _WIDER_IF_FOLLOWING for place in places])
        for week, usual in enumerate(default_lessons("following" if order else disease.moves_like)[:weeks], start=1):
            lesson = learn(examples(trends, signals, week, teaching, usual), usual)
            move, spread = applied(lesson, signals, week, (panel.last, everyone))
            ahead.append([move - carried(week) * trends.growth[panel.last, everyone], wider * spread])
        for n, (place, last) in enumerate(zip(places, panel.last, strict=True)):
            if name in place.measures and np.isfinite(trends.level[last, n]):
                first = last + 1 - len(place.measures[name].counts)
                own = Trends(*(values[first : last + 1, n] for values in trends))
                found[n][name] = Outlook(own, *np.array(ahead)[:, :, n].T)
    return found
