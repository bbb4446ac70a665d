"""From a frame's index to a `Calendar`, refusing numbers that are no count of the model's time."""

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax._types import Day
from epijax.dynamics.labels import UNIT_DAYS, as_date, as_start, in_words, times_of
from epijax.problem.calendar import Calendar, usual_gap

_YEARS = (1300, 2200)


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
        rising = [name for name in ("time", *UNIT_DAYS) if name in data.columns and _rises(data[name])]
        named = ["date", unit, *(["time"] if "time" in rising else []), "day"]
        if name := next((name for name in named if name in data.columns), None):
            data = data.set_index(name)
        elif other := next((other for other in rising if data[other].is_unique), None):
            warn(
                f"The rows are taken as {unit}s 0, 1, 2, ..., and the column {other!r} is not used. If the model is "
                f"in {other}s, say Model(..., unit={other!r}). If not, index the frame by the model's time."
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


def _rises(column: pd.Series | pd.DataFrame) -> bool:
    could_be_time = isinstance(column, pd.Series) and column.dtype.kind in "ifMm"
    return could_be_time and column.is_monotonic_increasing and column.nunique() > 1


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
