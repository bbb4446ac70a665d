"""A problem's time: which date or number is day 0, and at which times its rows lie."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epijax._errors import EpijaxError
from epijax._types import Day, Number
from epijax.dynamics.labels import UNIT_DAYS, Start, as_date, in_words, time_axis, times_of
from epijax.dynamics.timeline import distinct, snapped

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


def usual_gap(days: np.ndarray) -> float | None:
    """The time between rows, if most rows are evenly spaced."""
    gaps = np.diff(np.unique(days))
    if not len(gaps):
        return None
    middle = np.sort(gaps)[len(gaps) // 2]
    alike = gaps == middle if days.dtype.kind == "i" else np.abs(gaps / middle - 1) < ALIKE
    return snapped(gaps[alike].mean()).item() if alike.mean() > 0.5 else None
