"""Published totals repaired for modelling. Every rule keeps the last published total."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from epijax._language import numeral, template, tr
from epijax._words import sentence
from epijax.data import words
from epijax.data.options import on_days
from epijax.data.tails import incomplete_days

__all__ = ["clean"]

_BUSY = 5.0  # A day at this rate has no count less than once in a hundred times.
_NEIGHBOURS = 10  # Reports on each side that a dump is compared with: more than a weekly cycle.
_SMALLEST_DUMP = 50  # A cluster in a small town can be this large.
_DOUBLING_DAYS = 3.0  # Omicron's pace, which reports that are days apart must be allowed.


def clean(totals: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The cumulative `cases`, `deaths` and `admissions` of a frame from `read`, repaired, and a note for each repair.

    The result has a row for every day. Totals are whole and never fall, backlogs are spread over earlier days, and
    days that were not really reported are NaN.
    """
    published = totals[[name for name in words.MAIN if name in totals]].astype(float)
    if len(published):
        published = published.reindex(
            pd.date_range(totals.index[0], totals.index[-1], name="date", unit=totals.index.unit)
        )
    repaired, notes = {}, []
    idle = np.zeros(len(published), bool)
    for name in published:
        total = np.maximum(published[name].to_numpy().round(), 0)
        known = np.flatnonzero(~np.isnan(total))
        if len(known):
            gaps = np.setdiff1d(np.arange(known[0], len(total)), known)
            by_week = len(known) > 2 and bool(np.median(np.diff(known)) == 7)
            incomplete = incomplete_days(total)[0]
            gaps = gaps[:0] if len(known) > 2 and (np.diff(known) == 7).all() else gaps  # Weeks have no gaps.
            slips = _slips(total)
            total[slips] = np.nan
            # On a day without a bulletin of cases, unchanged deaths are no report either.
            idle = _idle_days(total, idle & (name == "deaths"))
            total[idle] = np.nan
            falls = _absorb_falls(total)
            dumps, moved = _spread_dumps(total)
            found = (gaps, slips, idle, falls, dumps, incomplete)
            notes += _notes(name, [published.index[days] for days in found], by_week, moved)
        repaired[name] = total.round()
    frame = pd.DataFrame(repaired, published.index)
    frame.attrs = dict(totals.attrs)
    return frame, notes


def _notes(name: str, dates: list[pd.DatetimeIndex], by_week: bool, moved: float) -> list[str]:
    """`dates` are those of each kind of repair, in the order of the notes here."""
    templates = (
        template("{measure} were reported weekly, and not published {days}; those days count as missing.")
        if by_week
        else template("{measure} were not published {days}; those days count as missing."),
        template("{measure} dipped and came back {days}; those totals count as missing."),
        template("{measure} stood still {days}, as with weekly or skipped reports; those days count as missing."),
        template("{measure} were corrected downwards {days}; earlier totals were lowered to match."),
        template("{measure} jumped {days}; a backlog of {moved} was spread over the earlier days."),
        template(
            "{measure} are far below those of the weeks before {days}. Late reports may still be missing, so the fall "
            "may not be real; to leave those days out, give --until (until=)."
        ),
    )
    return [
        tr(text, measure=sentence(name), days=on_days(days), moved=numeral(moved, ",.0f"))
        for text, days in zip(templates, dates, strict=True)
        if len(days)
    ]


def _known(total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    days = np.flatnonzero(~np.isnan(total))
    return days, total[days]


def _slips(total: np.ndarray) -> np.ndarray:
    """Days on which the total dips for a moment, as when a blank is published as 0, rather than being corrected."""
    days, values = _known(total)
    slipped = np.zeros(len(days), bool)
    for start in np.flatnonzero(np.diff(values) < 0) + 1:
        back = np.flatnonzero(values[start : start + 8] >= values[start - 1])
        # Of the dip and the earlier totals above it, distrust whichever is fewer.
        if len(back) and (values[:start] > values[start : start + back[0]].max()).sum() > back[0]:
            slipped[start : start + back[0]] = True
    return days[slipped]


def _idle_days(total: np.ndarray, suspected: np.ndarray) -> np.ndarray:
    """A mask of the days whose total was only carried forward."""
    days, values = _known(total)
    moved = np.diff(values, prepend=np.nan) != 0
    reports = days[moved]
    flat = np.zeros(len(total), bool)
    flat[days[~moved]] = True
    idle = flat & suspected
    if len(reports) < 2 or not flat.any():
        return idle
    waits = np.diff(reports)
    rates = np.abs(np.diff(values[moved])) / waits
    # The wait that ends at each report, and then the one that is still open at the end of the series.
    busy_before = np.median(sliding_window_view(np.r_[0, 0, 0, rates], 3), axis=1) >= _BUSY / 2
    busy = np.r_[rates >= _BUSY, np.median(np.r_[0, rates][-3:]) >= _BUSY] & busy_before
    on_week = np.r_[False, False, waits % 7 == 0, False, False]
    weekly = np.convolve(np.convolve(on_week, np.ones(3), "valid") == 3, np.ones(3), "valid") > 0  # Three in a row.
    weekly = np.r_[weekly, weekly[-1] and len(total) - reports[-1] <= 7]
    wait = np.maximum(np.searchsorted(reports, np.arange(len(total)), side="right") - 1, 0)
    off_day = (np.arange(len(total)) - reports[wait]) % 7 != 0
    return idle | (flat & np.where(weekly[wait], off_day | busy[wait], busy[wait]))


def _absorb_falls(total: np.ndarray) -> np.ndarray:
    """Lower earlier totals, in place, until none is above a later one. Returns the days on which the total fell."""
    days, values = _known(total)
    falls = np.flatnonzero(np.diff(values) < 0) + 1
    for at in falls.tolist():
        if values[max(at - 4, 0)] > values[at]:  # More than the last three reports added: a revision of the past.
            values[:at] *= values[at] / values[at - 1]
        values[:at] = np.minimum(values[:at], values[at])
    total[days] = values
    return days[falls]


def _spread_dumps(total: np.ndarray) -> tuple[np.ndarray, float]:
    """Move backlogs, in place, to all earlier days in proportion to their counts, which keeps past growth rates."""
    days, values = _known(total)
    at = np.flatnonzero(np.diff(values) > 0) + 1
    if len(at) < 8:
        return at[:0], 0.0
    rises, waits = values[at] - values[at - 1], days[at] - days[at - 1]
    rates = rises / waits

    def around(series: np.ndarray) -> np.ndarray:
        windows = sliding_window_view(np.pad(series, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
        return np.sort(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)

    # The second largest neighbour, so that two dumps do not hide each other.
    near_rises, near_rates = around(rises), around(rates)
    ratio = np.minimum(rises / near_rises[:, -2], rates / near_rates[:, -2])
    dumps, moved = [], 0.0
    for n in np.flatnonzero((ratio > 3) & (rises >= _SMALLEST_DUMP)):
        if n < 7:
            continue
        needed = 3 * 2 ** ((min(np.median(waits[n - 7 : n]), 14) - 1) / _DOUBLING_DAYS)
        if len(at) - n <= 3:  # Too recent to see whether it lasts, so it must outrun any growth under way.
            before = rates[max(n - 14, 0) : n]
            needed *= 1.5 * max(1, before[len(before) // 2 :].mean() / before[: len(before) // 2].mean())
            if (rates[n + 1 :] > rates[n] / 3).any():
                continue
        if ratio[n] > needed:
            excess = rises[n] - waits[n] * np.median(near_rates[n][near_rates[n] > 0])
            earlier = values[: at[n]] - values[0]
            values[: at[n]] += excess * earlier / earlier[-1]
            dumps.append(at[n])
            moved += excess
    total[days] = values
    return days[np.array(dumps, int)], moved
