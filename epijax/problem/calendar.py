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

    def _from_origin(self, counts: np.ndarray) -> np.ndarray:
        """The times that lie so many steps from the origin: calendar months, if the rows keep to those."""
        rows, months = self.rows, round(self.step * UNIT_DAYS[self.unit] / UNIT_DAYS["month"])
        if not (months and isinstance(rows, pd.DatetimeIndex) and (rows.is_month_end.all() or rows.day.nunique() == 1)):
            return np.round(self.origin + self.step * counts, 12)
        month = pd.offsets.MonthEnd() if rows.is_month_end.all() else pd.DateOffset(months=1)
        origin = pd.Timestamp(self.label(self.origin))
        return self.days(pd.DatetimeIndex([origin + month * int(months * count) for count in counts]))

    def ahead(self, days: float) -> float:
        """The end of a forecast of `days`. Where steps are not plain days, it is carried on to a whole one."""
        if self.step == 1 and (self.start is None or self.unit == "day"):
            return self.origin + days
        return self._from_origin(np.array([max(np.ceil(days / self.step - ALIKE), 1)]))[0].item()

    def steps(self, until: float) -> np.ndarray:
        """The times of results: 0, the origin and `until`, and between them each step.

        Those before the origin keep to the rows; or if the rows are irregular, to day 0.
        """

        def inside(length: float) -> np.ndarray:
            return np.arange(1, np.ceil(length / self.step - (0 if self.step == 1 and self.is_whole else ALIKE)))

        before = inside(self.origin)
        past = self._from_origin(-before) if usual_gap(self.row_days) else np.round(self.step * before, 12)
        return distinct([0, self.origin, until], past, self._from_origin(inside(until - self.origin)))

    def on_rows(self, times: ArrayLike) -> np.ndarray:
        """With those that all but fall on a row moved onto it, as a month after one of unequal months does."""
        times = np.asarray(times)
        if self.is_whole:
            return snapped(times)
        rows = np.append(0, self.row_days)
        nearest = rows[np.abs(times[:, None] - rows[None, :]).argmin(axis=1)]
        return np.where(np.abs(nearest - times) < ALIKE * min(self.spacing, 1), nearest, snapped(times))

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
    data = _by_time(data, unit)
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


def _by_time(data: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Indexed by its column of times, if it has one and no index of its own."""
    if isinstance(data.index, pd.RangeIndex) and data.index.name is None:
        kinds = {name: getattr(getattr(data[name], "dtype", None), "kind", "O") for name in data.columns}
        named = ["date", unit, *(name for name in ("time", "day") if name == "day" or kinds.get(name, "O") in "ifMm")]
        if name := next((name for name in named if name in data.columns), None):
            data = data.set_index(name)
        for other in UNIT_DAYS.keys() & kinds.keys() if name is None and len(data) > 1 else ():
            if kinds[other] in "if" and (np.diff(data[other]) > 0).all():
                warn(
                    f"The rows are taken as {unit}s 0, 1, 2, ..., and the column {other!r} is not used. If the model "
                    f"is in {other}s, say Model(..., unit={other!r}). If not, index the frame by the model's time."
                )
    if isinstance(data.index, pd.TimedeltaIndex):
        return data.set_axis((data.index / pd.Timedelta(days=UNIT_DAYS[unit])).rename(unit))
    other = str(data.index.name).lower().removesuffix("s")
    # A model that names no unit may be in any.
    if unit != "day" and other in UNIT_DAYS.keys() - {unit} and pd.api.types.is_numeric_dtype(data.index):
        raise EpijaxError(
            f"The rows are numbered in {other}s, but the model's unit is the {unit}. Multiply them by "
            f"{UNIT_DAYS[other] / UNIT_DAYS[unit]:.6g} and call them {unit!r}, or index them by date."
        )
    return data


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
    local = dates.tz_localize(None).rename("date")
    if unit != "hour" and local.normalize().nunique() == local.nunique():
        return local.normalize(), False
    # As on a clock that is never put forward or back.
    return (local[dates.argmin()] + (dates - dates.min())).round("ms").rename("date"), True


def usual_gap(days: np.ndarray) -> float | None:
    """The time between rows, if most rows are evenly spaced."""
    gaps = np.diff(np.unique(days))
    if not len(gaps):
        return None
    middle = np.sort(gaps)[len(gaps) // 2]
    alike = gaps == middle if days.dtype.kind == "i" else np.abs(gaps / middle - 1) < ALIKE
    return snapped(gaps[alike].mean()).item() if alike.mean() > 0.5 else None
