"""How many days each row of a column covers, and noticing when the frame does not say."""

from typing import Literal, TypeAlias

import numpy as np

from epijax._errors import EpijaxError, warn
from epijax.problem.calendar import usual_gap

Period: TypeAlias = int | Literal["since_last"]

_MOSTLY = 0.8
_REPEATS = 4
"""A pattern of gaps that comes this many times is taken for a habit of reporting, and not for chance."""


def lengths_of(values: np.ndarray, days: np.ndarray, period: Period | None, totals: np.ndarray | None) -> np.ndarray:
    """The days that each row covers: `period`, or by default those since the frame's row before."""
    if period == "since_last":
        reported = days[~np.isnan(values).reshape(len(days), -1).all(axis=1)]
        own = np.diff(reported, prepend=reported[0] - _first_length(reported)) if len(reported) else np.ones(1, int)
        lengths = np.full(len(days), int(np.median(own)))
        lengths[np.isin(days, reported)] = own[: len(reported)]
        return lengths
    if period is not None:
        return np.full(len(days), period)
    lengths = np.diff(days, prepend=days[0] - _first_length(days))
    if totals is not None:
        # After a day without a report, the rise in the running total covers that day too.
        reports = np.flatnonzero(~np.isnan(totals).reshape(len(days), -1).any(axis=1))
        rises = (values[reports[1:]] == np.diff(totals[reports], axis=0)).all(axis=tuple(range(1, values.ndim)))
        lengths[reports[1:][rises]] = np.diff(days[reports])[rises]
    return lengths


def _first_length(days: np.ndarray) -> int:
    """As long as most rows. Among irregular ones, back to day 0 if that is like the others; else the median."""
    gaps = np.diff(days)
    if not len(gaps):
        return max(int(days[0]), 1)
    if min(gaps.min(), days[0]) >= 28 and max(gaps.max(), days[0]) <= 31 and gaps.max() > 28:  # Months.
        return int(days[0])
    return usual_gap(days) or int(days[0] if gaps.min() <= days[0] <= gaps.max() else np.ceil(np.median(gaps)))


def check_default(name: str, values: np.ndarray, days: np.ndarray, lengths: np.ndarray) -> None:
    """Empty cells are missing values; but in a pattern, they are more likely days that the next value includes."""
    for series in values.reshape(len(days), -1).T:
        known = ~np.isnan(series)
        gaps = np.diff(days[known])
        skipped = gaps > lengths[known][1:]
        usual = usual_gap(days[known])
        including = f"period={usual}" if usual and skipped.all() else "period='since_last'"
        choice = (
            f"If each value includes the days since the last, observe it with {including}. If it counts only its own "
            f"row, say period={np.median(lengths):.0f}."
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
    if (np.diff(days[rows]) < lengths[rows][1:]).any():
        warn(
            f"The periods of {name!r} overlap, so its rows share events, and a likelihood's intervals will be too "
            "narrow. Keep one row a period, and leave the others empty."
        )
