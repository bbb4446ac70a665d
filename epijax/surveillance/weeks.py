"""A place's published totals as weekly counts, with how complete the last of them are.

Weeks end on the last row. They cancel the weekday pattern and most late reporting, which would pass for independent
evidence by day.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax._language import tr
from epijax._words import term
from epijax.data.cleaning import clean
from epijax.data.options import on_days
from epijax.data.tails import incomplete_days
from epijax.surveillance.diseases import MEASURES
from epijax.surveillance.gaps import filled, lost_counts
from epijax.surveillance.revisions import AGES, Revision

LONGEST_BRIDGED_GAP = 15
FEWEST_ROWS = {1: 3, 7: 2}
"""That a trend needs, by the days in a row."""
_DOUBT = 0.7
"""Without dated copies, what seems to be missing from a week is known only to within this share of itself."""
_FILLED_DOUBT = 0.3
"""The same for days that were never published."""
_PART_WEEK_DOUBT = 0.5
"""The first days of a file may be any weekdays, and the start of its counting."""


class Weeks(NamedTuple):
    """One measure. The first four are by week, oldest first."""

    counts: np.ndarray
    """NaN where the rows do not tell."""
    share: np.ndarray
    """The part of the week's final count that `counts` is expected to be."""
    doubt: np.ndarray
    """The variance of that share's logarithm."""
    late_half: np.ndarray
    """The count of the week's last three days, where it is complete and the data are daily."""
    weekday: np.ndarray
    """Each day's part of a week's reports, times 7, from the week's first day."""
    by_age: np.ndarray
    """The part of a day's final count that is in, from the last row back."""
    daily: np.ndarray
    """The repaired total on every day."""
    whole_counts: np.ndarray
    """`counts` without a first week of which only some days are known."""


@dataclass(frozen=True, eq=False)
class Series:
    published: pd.DataFrame
    """The totals of `measures`, with the last of each carried on to the last row."""
    measures: dict[str, Weeks]
    weekly: bool
    """Whether the file's rows are weeks."""
    notes: list[str]
    lost: dict[str, pd.DatetimeIndex]
    """By measure, the dates whose counts `published` lacks."""
    revised: set[str]
    """The measures whose revisions were learnt from dated copies."""

    @property
    def end(self) -> pd.Timestamp:
        return self.published.index[-1]

    @property
    def days(self) -> int:
        return (self.end - self.published.index[0]).days

    @property
    def spacing(self) -> int:
        """The days in a fitted row: a week, unless the data are daily and under three weeks old."""
        return 7 if self.days >= 21 or 2 * (len(self.published) - 1) < self.days else 1


def totals_of(frame: pd.DataFrame) -> pd.DataFrame:
    """The measures that have any value, to the last row that has one. A first week's new count gets its start."""
    columns = {name: frame[name].to_numpy(float, na_value=np.nan) for name in MEASURES if name in frame}
    columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    rows = np.flatnonzero(~np.isnan([*columns.values()]).all(axis=0)) if columns else np.zeros(0, int)
    totals = pd.DataFrame({name: values[rows] for name, values in columns.items()}, frame.index[rows])
    if len(totals) > 1 and (totals.index[1] - totals.index[0]).days == 7:
        new = [frame[f"new_{name}"].iloc[rows[0]] if f"new_{name}" in frame else np.nan for name in totals]
        if not np.isnan(new).all():
            before = pd.DataFrame(
                totals.to_numpy()[:1] - [new], totals.index[:1] - pd.Timedelta(days=7), totals.columns
            )
            totals = pd.concat([before, totals])
    return totals


def series_of(totals: pd.DataFrame, revisions: Mapping[str, Revision]) -> Series:
    """`totals` are from `totals_of`. A measure that has had no report for four weeks is left out."""
    lost = {name: lost_counts(total) for name, total in totals.items()}
    whole = totals
    if any(map(len, lost.values())):
        whole = pd.DataFrame({name: filled(totals[name], days) for name, days in lost.items()})
    cleaned, notes = clean(whole)
    published, gaps = whole.reindex(cleaned.index), np.diff(totals.index[-6:]).astype("m8[D]").astype(int)
    weekly, measures = len(gaps) > 0 and bool((gaps % 7 == 0).all()), {}
    stopped = cleaned[-AGES:].isna().all()
    for name in totals:
        raw, total = published[name].to_numpy(), cleaned[name].to_numpy().copy()
        if stopped[name] and (np.isnan(raw[-AGES:]).all() or not stopped.all()):
            notes.append(
                tr("No {measure} have been reported for four weeks, so they are not forecast.", measure=term(name))
            )
            continue
        if stopped[name]:
            total[np.nanargmax(total) :] = np.nanmax(total)
            notes.append(
                tr(
                    "After four weeks, though, the standstill of {measure} is taken at its word. If reporting has "
                    "stopped, give an earlier --until (until=).",
                    measure=term(name),
                )
            )
        own = _weeks(raw, total, weekly, revisions.get(name))
        if len(lost[name]):
            own = _without(own, np.asarray((cleaned.index[-1] - lost[name].index).days), weekly)
            notes.append(
                tr(
                    "New {measure} are missing {days}, and the next report does not make up for them. "
                    "They are taken to be as in the weeks around, or left out where they are most of a week.",
                    measure=term(name),
                    days=on_days(lost[name].index),
                )
            )
        if (share := shares_in(own.by_age, own.weekday)[0]) < 0.98:
            reason = (
                tr("by how the file's dated copies were revised") if name in revisions else tr("by the weeks before")
            )
            notes.append(
                tr(
                    "Judged {how}, {share} of the last week's {measure} are in. The forecast allows for the rest.",
                    how=reason,
                    share=f"{share:.0%}",
                    measure=term(name),
                )
            )
        measures[name] = own
    carried = pd.DataFrame({name: _carried_on(totals[name].to_numpy()) for name in measures}, totals.index)
    return Series(carried, measures, weekly, notes, {name: lost[name].index for name in measures}, set(revisions))


def _without(own: Weeks, ages: np.ndarray, weekly: bool) -> Weeks:
    """Given the ages in days of the rows that were filled in."""
    part = np.bincount(ages // 7, minlength=len(own.counts))[: len(own.counts)][::-1] / (1 if weekly else 7)
    counts, whole_counts = (np.where(part > 0.5, np.nan, values) for values in (own.counts, own.whole_counts))
    return own._replace(counts=counts, whole_counts=whole_counts, doubt=own.doubt + (_FILLED_DOUBT * part) ** 2)


def _carried_on(total: np.ndarray) -> np.ndarray:
    return total[np.minimum(np.arange(len(total)), np.flatnonzero(~np.isnan(total))[-1])]


def _weeks(raw: np.ndarray, total: np.ndarray, weekly: bool, revision: Revision | None) -> Weeks:
    """From the totals on every day: as published, and as cleaned."""
    days, known = np.arange(len(total)), np.flatnonzero(~np.isnan(total))
    silent = days[-1] - known[-1]
    # A reporter that was as silent a week earlier has a habit, and its weeks end on its last report.
    habit = silent % 7 if known[-1] >= 7 and np.isnan(total[known[-1] - 6 :][: silent % 7]).all() else 0
    waits = np.diff(known, append=known[-1])[np.maximum(np.searchsorted(known, days, "right") - 1, 0)]
    daily = np.interp(days, known, total[known], left=np.nan).round()
    daily[np.isnan(total) & (waits > LONGEST_BRIDGED_GAP)] = np.nan

    ends = np.arange(days[-1] - habit, known[0], -7)[::-1]
    starts = np.maximum(ends - 7, known[0])
    count, share = daily[ends] - daily[starts], (ends - starts) / 7
    doubt = _PART_WEEK_DOUBT * (1 - share)
    by_age = revision.share if revision else _seemingly_in(raw, weekly)
    settled = min(known[-1] + habit, days[-1] - (by_age < 0.95).sum())
    weekday = np.ones(7) if weekly else _weekday_weights(raw, settled)
    heard = np.arange(AGES) >= silent - habit
    by_week = revision.noise if revision else _doubt_of(shares_in(by_age, weekday))
    # A reporter that falls silent is not keeping to its weekday pattern, so the days before may be short too.
    spoken_for = shares_in(heard, weekday)
    by_week = by_week + np.minimum(_doubt_of(spoken_for), _PART_WEEK_DOUBT) * (spoken_for > 0)
    by_age = by_age * heard
    recent = min(len(ends), len(by_week))
    share[len(ends) - recent :] *= shares_in(by_age, weekday)[:recent][::-1]
    doubt[len(ends) - recent :] += by_week[:recent][::-1]
    late_half = np.where((share > 0.99) & (not weekly), daily[ends] - daily[np.maximum(ends - 3, 0)], np.nan)
    return Weeks(count, share, doubt, late_half, weekday, by_age, daily, np.where(ends - starts == 7, count, np.nan))


def _doubt_of(share: np.ndarray) -> np.ndarray:
    known = np.maximum(share, 0.05)
    return (_DOUBT * (1 - known) / known) ** 2


def shares_in(by_age: np.ndarray, weekday: np.ndarray) -> np.ndarray:
    """The share of each of the last weeks that is in, from the last back."""
    return by_age.reshape(-1, 7) @ weekday[::-1] / 7


def _seemingly_in(raw: np.ndarray, weekly: bool) -> np.ndarray:
    """By age, what last counts that tail off suggest of their completeness."""
    shares = np.repeat(incomplete_days(raw)[1][::-1], 7 if weekly else 1)
    return np.maximum.accumulate(np.concatenate([shares, np.ones(AGES - len(shares))]))


def _weekday_weights(raw: np.ndarray, last: int) -> np.ndarray:
    """From the six weeks up to the day `last`; near 1 if the counts are few."""
    new = np.diff(np.fmax.accumulate(raw[max(last - 42, 0) : max(last + 1, 0)]))
    days = (np.arange(last - len(new), last) + 1 - len(raw)) % 7
    known = ~np.isnan(new)
    if known.sum() < 21:
        return np.ones(7)
    means = np.bincount(days[known], new[known], 7) / np.bincount(days[known], minlength=7)
    shrunk = means + 0.02 * means.mean() + 3
    return shrunk / shrunk.mean()
