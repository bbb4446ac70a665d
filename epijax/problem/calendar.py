"""A problem's time: which date is day 0, and on which days its rows lie."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epijax._errors import EpijaxError, warn
from epijax._types import Day
from epijax.dynamics.labels import as_date, time_axis

_YEARS = (1300, 2200)


@dataclass(frozen=True, eq=False)
class Calendar:
    """Turns dates into the model's day numbers, and back. Without a `start`, days are labelled by their numbers."""

    start: pd.Timestamp | None
    """The date of day 0."""
    row_days: np.ndarray
    """The day of each row of the data."""
    origin: int
    """The last day of which anything is known. Forecasts start after it."""
    first_number: int = 0
    """Where rows have numbers and no dates, the number of day 0."""

    @property
    def axis(self) -> str:
        """The name of the time axis in results."""
        return "day" if self.start is None else "date"

    @property
    def rows(self) -> pd.Index:
        return self.labels(self.row_days)

    def known_until(self, when: Day) -> "Calendar":
        return replace(self, origin=self.day(when))

    def labels(self, days: ArrayLike) -> pd.Index:
        return time_axis(self.start, np.asarray(days) + self.first_number)

    def label(self, day: int) -> pd.Timestamp | int:
        return self.labels([day])[0]

    def day(self, when: Day) -> int:
        """The day number of a date, or of a row's number."""
        if isinstance(when, int | np.integer):
            return int(when) - self.first_number
        if self.start is None:
            raise EpijaxError(f"The data have no dates, so give a day number in place of {when!r}.")
        return (as_date("A day", when) - self.start).days

    def days(self, index: pd.Index) -> np.ndarray:
        return (
            (index - self.start).days.to_numpy()
            if isinstance(index, pd.DatetimeIndex)
            else index.to_numpy(int) - self.first_number
        )


def indexed(data: pd.DataFrame | pd.Series, start: Day | None) -> tuple[pd.DataFrame, Calendar]:
    """The frame in order of time, and its calendar."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise EpijaxError("data must be a pandas frame with at least one row, indexed by date or by day number.")
    if isinstance(data.index, pd.RangeIndex) and data.index.name is None:
        data = next((data.set_index(name) for name in ("date", "day") if name in data.columns), data)
    numbered = pd.api.types.is_numeric_dtype(data.index)
    first_number = int(start) if numbered and isinstance(start, int | np.integer) else None
    date = None if start is None or first_number is not None else as_date("start", start)
    if numbered:
        _check_week_numbers(data.index.to_numpy(float))
        data = data.sort_index()
        numbers = data.index.to_numpy(float)
        if not np.array_equal(numbers, np.round(numbers)):
            raise EpijaxError("The rows' day numbers must be whole. For finer data, choose a smaller unit of time.")
        days = numbers.astype(int) - (first_number or 0)
        if start is None:
            _check_first_number(days)
    else:
        data = data.set_axis(_dates(data.index)).sort_index()
        date = data.index[0] - pd.Timedelta(days=1) if date is None else date
        days = (data.index - date).days.to_numpy()
    if data.index.has_duplicates:
        raise EpijaxError(
            f"data has two rows for {in_words(data.index[data.index.duplicated()][0])}. Keep one or sum them."
        )
    if days[0] < 0 or days[-1] < 1:
        raise EpijaxError(
            f"The row for {in_words(data.index[0])} is not after day 0. Drop it, or give an earlier start=."
        )
    return data, Calendar(date, days, int(days[-1]), first_number or 0)


def _check_week_numbers(numbers: np.ndarray) -> None:
    """Weeks or months of the year are no count of time once they pass New Year."""
    years, within = np.divmod(numbers, 100)
    with_year = ((years >= _YEARS[0]) & (years <= _YEARS[1]) & (within >= 1) & (within <= 53)).all()
    falls = np.flatnonzero(np.diff(numbers) != 1)
    wraps = (
        len(falls) == 1
        and numbers[falls[0]] in (12, 52, 53)
        and numbers[falls[0] + 1] == 1
        and numbers[-1] + 1 < numbers[0]
    )
    if (with_year and np.ptp(years)) or wraps:
        raise EpijaxError(
            f"The rows' numbers, {numbers[0]:.0f} to {numbers[-1]:.0f}, look like weeks or months that start again at "
            "New Year. Index the rows by date, or number them 1, 2, 3, ... in order of time."
        )


def _check_first_number(days: np.ndarray) -> None:
    """Numbers that begin far from 0 are more likely a calendar's than the days since the model's start."""
    gap = usual_gap(days) or 1
    first, span = int(days[0]), int(days[-1] - days[0]) + gap
    message = (
        f"The rows are numbered {first} to {days[-1]}, so the model would run from 0 through {first:,} steps without "
        f"data. If it starts one row before them, give start={first - gap}: t then counts from there. If it does start "
        "at 0, give start=0."
    )
    if (first >= _YEARS[0] and days[-1] <= _YEARS[1] and first > 3 * span) or first > 100 * max(span, 100):
        raise EpijaxError(message)
    if first > 10 * max(span, 10):
        warn(message)


def _dates(index: pd.Index) -> pd.DatetimeIndex:
    try:
        dates = index.end_time if isinstance(index, pd.PeriodIndex) else pd.to_datetime(index, format="ISO8601")
    except (TypeError, ValueError):
        dates = None
    if dates is None or dates.hasnans:
        raise EpijaxError(
            "Index data by dates (such as 2020-07-13) or by day numbers. epijax.read reads other spellings."
        )
    return dates.tz_localize(None).normalize().rename("date")


def in_words(row: Hashable) -> str:
    return f"{row:%Y-%m-%d}" if isinstance(row, pd.Timestamp) else f"day {row}"


def usual_gap(days: np.ndarray) -> int | None:
    """The days between rows, if most rows are evenly spaced."""
    gaps, counts = np.unique(np.diff(days), return_counts=True)
    return int(gaps[counts.argmax()]) if len(gaps) and counts.max() > counts.sum() / 2 else None
