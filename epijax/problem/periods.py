"""How many days each row of a column covers, and noticing when the frame does not say."""

from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax.dynamics.timeline import SAME_TIME
from epijax.problem.calendar import ALIKE, Calendar, usual_gap

Period: TypeAlias = float | Literal["since_last"]

_MOSTLY = 0.8
_REPEATS = 4
"""A pattern of gaps that comes this many times is taken for a habit of reporting, and not for chance."""


def by_time(values: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row for each time, with the first value that it has; and those times."""
    if len(times := np.unique(days)) == len(days):
        return values, days
    first = pd.DataFrame(values.reshape(len(days), -1)).groupby(days).first()
    return first.to_numpy(float).reshape(len(times), *values.shape[1:]), times


def lengths_of(values: np.ndarray, days: np.ndarray, period: Period | None, totals: np.ndarray | None) -> np.ndarray:
    """The days that each row covers: `period`, or by default those since the frame's time before."""
    if period is not None and period != "since_last":
        return np.full(len(days), period)
    values, times = by_time(values, days)
    has_value = ~np.isnan(values).reshape(len(times), -1).all(axis=1)
    reported = times[has_value]
    own = np.diff(reported, prepend=reported[0] - _first_length(reported)) if len(reported) else np.ones(1, int)
    if period == "since_last":
        lengths = np.full(len(times), np.median(own)).astype(times.dtype)
        lengths[has_value] = own[: len(reported)]
        return lengths[np.searchsorted(times, days)]
    lengths = np.diff(times, prepend=times[0] - _first_length(times))
    if (usual := usual_gap(reported)) and np.isclose(lengths[has_value], usual, rtol=ALIKE).mean() > 0.5:
        # Another column's row between two of this one's, as a survey's among weekly counts, does not cut a week short.
        lengths[has_value] = np.where(np.isclose(own, usual, rtol=ALIKE), own, lengths[has_value])
        lengths[~has_value & (lengths < usual * (1 - ALIKE))] = usual
    if totals is not None:
        # After a day without a report, the rise in the running total covers that day too.
        totals = by_time(totals, days)[0]
        reports = np.flatnonzero(~np.isnan(totals).reshape(len(times), -1).any(axis=1))
        rises = (values[reports[1:]] == np.diff(totals[reports], axis=0)).all(axis=tuple(range(1, values.ndim)))
        lengths[reports[1:][rises]] = np.diff(times[reports])[rises]
    return lengths[np.searchsorted(times, days)]


def _first_length(days: np.ndarray) -> float:
    """As long as most rows. Among irregular ones, back to day 0 if that is like the others; else the median."""
    gaps, first, usual = np.diff(days), days[0].item(), usual_gap(days)
    if not len(gaps):
        return first or 1
    if days.dtype.kind == "f":
        like_others = abs(first / usual - 1) < ALIKE if usual else 0 < first <= 2 * gaps.max()
        return first if like_others else usual or float(np.median(gaps))
    if min(gaps.min(), first) >= 28 and max(gaps.max(), first) <= 31 and gaps.max() > 28:  # Months.
        return first
    return usual or int(first if gaps.min() <= first <= gaps.max() else np.ceil(np.median(gaps)))


def check_default(name: str, values: np.ndarray, days: np.ndarray, lengths: np.ndarray) -> None:
    """Empty cells are missing values; but in a pattern, they are more likely days that the next value includes."""
    lengths = lengths[np.unique(days, return_index=True)[1]]
    values, days = by_time(values, days)
    for series in values.reshape(len(days), -1).T:
        known = ~np.isnan(series)
        gaps = np.diff(days[known])
        skipped = gaps > lengths[known][1:] + SAME_TIME
        usual = usual_gap(days[known])
        including = f"period={usual:.10g}" if usual and skipped.all() else "period='since_last'"
        choice = (
            f"If each value includes the days since the last, observe it with {including}. If it counts only its own "
            f"row, say period={np.sort(lengths)[len(lengths) // 2]:.10g}."
        )
        if len(gaps) >= 2 and skipped.mean() >= _MOSTLY:
            raise EpijaxError(f"{name!r} has values less often than the frame has rows. {choice}")
        if _is_habit(days[known][1:][skipped], gaps[skipped]):
            warn(f"{name!r} is empty on the same days of the week, week after week. {choice}")
            return
        if _is_weekly_among_zeros(series, days):
            warn(
                f"{name!r} is zero on all but one day of the week. If those are weekly counts, leave the zeros empty "
                "and observe it with period=7. If they are daily, say period=1."
            )
            return


def _is_habit(ends: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether gaps of one length end a week apart, several times running, and make up much of all gaps."""
    found = set(zip(ends.tolist(), gaps.tolist(), strict=True))
    return any(all((end + 7 * week, gap) in found for week in range(_REPEATS)) for end, gap in found) and bool(
        np.mean([(end + 7, gap) in found or (end - 7, gap) in found for end, gap in found]) >= _MOSTLY
    )


def _is_weekly_among_zeros(series: np.ndarray, days: np.ndarray) -> bool:
    counted = series > 0
    mostly_zeros = (series == 0).sum() > counted.sum() > _REPEATS
    return bool(usual_gap(days) == 1 and mostly_zeros and len(set(days[counted] % 7)) == 1)


def check_overlap(name: str, known: np.ndarray, days: np.ndarray, lengths: np.ndarray) -> None:
    rows = known.reshape(len(days), -1).any(axis=1)
    gaps = np.diff(days[rows])
    # Times that were rounded make periods seem to overlap a little.
    if ((gaps > 0) & (gaps < lengths[rows][1:] * (1 - ALIKE * (days.dtype.kind == "f")))).any():
        warn(
            f"The periods of {name!r} overlap, so its rows share events, and a likelihood's intervals will be too "
            "narrow. Keep one row a period, and leave the others empty."
        )


def check_repeats(name: str, known: np.ndarray, calendar: Calendar) -> None:
    """For a column of events, whose rows at one time are more often parts of a total than repeated measurements."""
    days = calendar.row_days
    for series in known.reshape(len(days), -1).T:
        if (repeated := days[series][1:][np.diff(days[series]) == 0]).size:
            warn(
                f"{name!r} has two rows for {calendar.words(repeated[0])}, and each is taken to count all of that "
                "time's events. If they are parts, as of two places, sum them. If not, say replicates=True."
            )
            return
