"""A problem's time: which date or number is day 0, and at which times its rows lie."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epijax._errors import EpijaxError, warn
from epijax._types import Day, Number
from epijax.dynamics.labels import UNIT_DAYS, Start, as_date, as_start, in_words, time_axis, times_of
from epijax.dynamics.timeline import distinct, snapped

_YEARS = (1300, 2200)
ALIKE = 0.12
"""Gaps that differ by less than this share are one spacing, as months are, or times that were rounded."""


@dataclass(frozen=True, eq=False)
class Calendar:
    """Turns dates or the rows' own numbers into the model's times, and back."""

    zero: Start
    """What the model's time counts from."""
    unit: str
    row_days: np.ndarray
    """The time of each row of the data: integers, if all are whole."""
    origin: float
    """The last time of which anything is known. Forecasts start after it."""
    by_clock: bool = False
    """Whether dates have a time of day. If not, a date stands for the day that ends at its time."""

    @property
    def start(self) -> pd.Timestamp | None:
        """The date of day 0."""
        return self.zero if isinstance(self.zero, pd.Timestamp) else None

    @property
    def axis(self) -> str:
        """The name of the time axis in results."""
        return self.unit if self.start is None else "date"

    @property
    def rows(self) -> pd.Index:
        return self.labels(self.row_days)

    @property
    def is_whole(self) -> bool:
        return self.row_days.dtype.kind == "i"

    @property
    def spacing(self) -> float:
        """The time between rows, or its median."""
        times = np.unique(self.row_days)
        return usual_gap(times) or float(np.median(np.diff(times)) if len(times) > 1 else times[0])

    @property
    def step(self) -> float:
        """The time between the points of results: a day, or less if the rows are closer."""
        if self.is_whole or self.spacing >= 1:
            return 1
        return usual_gap(self.row_days) or 1 / round(1 / self.spacing)

    def steps(self, until: float) -> np.ndarray:
        """The times of results, from 0 to `until`: each step after the origin, and before it those in step with the
        rows, or with day 0 if the rows are irregular.
        """

        def inside(length: float) -> np.ndarray:
            return self.step * np.arange(1, np.ceil(length / self.step - 0.01))

        past = self.origin - inside(self.origin) if usual_gap(self.row_days) else inside(self.origin)
        future = self.origin + inside(until - self.origin)
        return distinct([0, self.origin, until], np.round([*past, *future], 12))

    def known_until(self, when: Day) -> "Calendar":
        return replace(self, origin=self.day(when))

    def labels(self, days: ArrayLike) -> pd.Index:
        return time_axis(self.zero, days, self.unit)

    def label(self, day: float) -> pd.Timestamp | float:
        return self.labels([day])[0]

    def words(self, day: float) -> str:
        return in_words(self.label(day), self.unit)

    def day(self, when: Day) -> float:
        """The model's time of a date, or of a row's number."""
        if not isinstance(when, Number) and self.start is None:
            raise EpijaxError(f"The data have no dates, so give a {self.unit} number in place of {when!r}.")
        if not isinstance(when, Number):
            date = as_date("A day", when)
            when = pd.Timestamp(when).tz_localize(None) if self.by_clock or not self.is_whole else date
        return self.days(pd.Index([when]))[0].item()

    def days(self, index: pd.Index) -> np.ndarray:
        return times_of(self.zero, index, self.unit)


def indexed(data: pd.DataFrame | pd.Series, start: Day | None, unit: str = "day") -> tuple[pd.DataFrame, Calendar]:
    """The frame in order of time, and its calendar."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame) or not len(data):
        raise EpijaxError(
            f"data must be a pandas frame with at least one row, indexed by date or by {unit} number. Before there are "
            "any values, its index alone will do: pandas.DataFrame(index=range(1, 61))."
        )
    if isinstance(data.index, pd.RangeIndex) and data.index.name is None:
        timed = (
            ["time"] if "time" in data.columns and getattr(data["time"], "dtype", np.dtype("O")).kind in "ifM" else []
        )
        data = next((data.set_index(name) for name in ("date", "day", unit, *timed) if name in data.columns), data)
    zero, by_clock = as_start(start), False
    if pd.api.types.is_numeric_dtype(data.index):
        if not np.isfinite(numbers := data.index.to_numpy(float, na_value=np.nan)).all():
            raise EpijaxError(f"A row of the data has no {unit} number. Fill it in, or drop the row.")
        _check_week_numbers(pd.unique(numbers))
        data = data.sort_index(kind="stable")
    else:
        dates, by_clock = _dates(data.index, unit)
        data = data.set_axis(dates).sort_index(kind="stable")
        zero = _date_of_zero(data.index, start, unit, by_clock)
    days = times_of(zero, data.index, unit)
    if start is None and zero is None:
        _check_first_number(days)
    if days[0] < 0 or days[-1] <= 0:
        raise EpijaxError(
            f"The row for {in_words(data.index[0], unit)} is not after {unit} 0. Drop it, or give an earlier start=."
        )
    return data, Calendar(zero, unit, days, days[-1].item(), by_clock)


def _date_of_zero(dates: pd.DatetimeIndex, start: Day | None, unit: str, by_clock: bool) -> pd.Timestamp:
    """By default, the day before the first row; in other units, or by the clock, one row before it."""
    if start is not None:
        date = as_date("start", start)
        return pd.Timestamp(start).tz_localize(None) if by_clock else date
    if (unit == "day" and not by_clock) or dates.nunique() == 1:
        return dates[0] - pd.Timedelta(days=UNIT_DAYS[unit] if by_clock else round(UNIT_DAYS[unit]))
    return dates[0] - dates.unique().to_series().diff().quantile(0.5, interpolation="higher")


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
    first, span = days[0].item(), days[-1] - days[0] + gap
    message = (
        f"The rows are numbered {first:.10g} to {days[-1]:.10g}, so the model would run from 0 through {first:,.0f} "
        f"steps without data. If it starts one row before them, give start={first - gap:.10g}: t then counts from "
        "there. If it does start at 0, give start=0."
    )
    if (first >= _YEARS[0] and days[-1] <= _YEARS[1] and first > 3 * span) or first > 100 * max(span, 100):
        raise EpijaxError(message)
    if first > 10 * max(span, 10):
        warn(message)


def _dates(index: pd.Index, unit: str) -> tuple[pd.DatetimeIndex, bool]:
    """The rows' dates, and whether they keep their time of day: only if that is needed to tell them apart."""
    try:
        dates = index.end_time if isinstance(index, pd.PeriodIndex) else pd.to_datetime(index, format="ISO8601")
    except (TypeError, ValueError):
        dates = None
    if dates is None or dates.hasnans:
        raise EpijaxError(
            "Index data by dates (such as 2020-07-13) or by day numbers. epijax.read reads other spellings."
        )
    dates = dates.tz_localize(None).rename("date")
    by_clock = unit == "hour" or dates.normalize().nunique() < dates.nunique()
    return dates.round("ms") if by_clock else dates.normalize(), by_clock


def usual_gap(days: np.ndarray) -> float | None:
    """The time between rows, if most rows are evenly spaced."""
    gaps = np.diff(np.unique(days))
    if not len(gaps):
        return None
    middle = np.sort(gaps)[len(gaps) // 2]
    alike = gaps == middle if days.dtype.kind == "i" else np.abs(gaps / middle - 1) < ALIKE
    return snapped(gaps[alike].mean()).item() if alike.mean() > 0.5 else None
