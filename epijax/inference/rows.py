"""From a user's frame to rows on the model's days, refusing what a likelihood cannot take."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax.dynamics.trajectory import Strata, as_date
from epijax.inference.density import Rows
from epijax.inference.observations import Observation


def indexed(data: Any, start: Any) -> tuple[pd.DataFrame, pd.Timestamp | None, np.ndarray]:
    """The frame in order of time, the date of day 0 if there is one, and each row's day number."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise EpijaxError("data must be a pandas frame with at least one row, indexed by date or by day number.")
    if isinstance(data.index, pd.RangeIndex) and data.index.name is None:
        data = next((data.set_index(name) for name in ("date", "day") if name in data.columns), data)
    date = None if start is None else as_date("start", start)
    if pd.api.types.is_numeric_dtype(data.index):
        data = data.sort_index()
        numbers = data.index.to_numpy(float)
        if not np.array_equal(numbers, np.round(numbers)):
            raise EpijaxError("The rows' day numbers must be whole. For finer data, choose a smaller unit of time.")
        days = numbers.astype(int)
    else:
        data = data.set_axis(_dates(data.index)).sort_index()
        date = data.index[0] - pd.Timedelta(days=1) if date is None else date
        days = (data.index - date).days.to_numpy()
    if data.index.has_duplicates:
        raise EpijaxError(
            f"data has two rows for {_label(data.index[data.index.duplicated()][0])}. Keep one or sum them."
        )
    if days[0] < 0 or days[-1] < 1:
        raise EpijaxError(
            f"The row for {_label(data.index[0])} is not after day 0. Drop it, or give an earlier start=."
        )
    return data, date, days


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


def _label(row: Hashable) -> str:
    return f"{row:%Y-%m-%d}" if isinstance(row, pd.Timestamp) else f"day {row}"


def column_names(data: pd.DataFrame) -> list[Any]:
    return list(dict.fromkeys(data.columns.get_level_values(0)))


def column_values(data: pd.DataFrame, column: str, strata: Strata) -> np.ndarray:
    """A column as floats; under two-level headers, its sub-columns in the order of the model's stratum."""
    if column not in column_names(data):
        raise unknown("data column", column, column_names(data))
    values = data[column]
    if isinstance(values, pd.DataFrame):
        labels = next(iter(strata.values())) if len(strata) == 1 else ()
        if sorted(map(str, labels)) != sorted(map(str, values.columns)):
            raise EpijaxError(
                f"{column!r} has the sub-columns {list(values.columns)}, which must be the labels of the model's "
                f"one stratum: {list(labels) or 'give Model(..., strata={...})'}."
            )
        values = values[list(labels)]
    try:
        return values.astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise EpijaxError(f"The column {column!r} holds text. Make it numbers, with NaN for missing.") from None


def check_values(data: pd.DataFrame, column: str, values: np.ndarray, family: type[Observation]) -> None:
    with np.errstate(invalid="ignore"):
        bad, needs = family._refuses(values)
    if bad.any():
        where = tuple(np.argwhere(bad)[0])
        raise EpijaxError(
            f"{column!r} is {values[where]:g} on {_label(data.index[where[0]])}, "
            f"but epijax.{family.__name__} needs {needs}."
        )


def usual_gap(days: np.ndarray) -> int | None:
    """The days between rows, if most rows are evenly spaced."""
    gaps, counts = np.unique(np.diff(days), return_counts=True)
    return int(gaps[counts.argmax()]) if len(gaps) and counts.max() > counts.sum() / 2 else None


def running_total(data: pd.DataFrame, column: str) -> str | None:
    """The running total that goes with a column of new counts: `cases` for `new_cases`, if the data have it."""
    name = str(column).removeprefix("new_")
    return name if name != column and name in column_names(data) else None


def _first_length(days: np.ndarray) -> int:
    """As long as most rows. Among irregular ones, back to day 0 if that is like the others; else the median."""
    gaps = np.diff(days)
    if not len(gaps):
        return max(int(days[0]), 1)
    return usual_gap(days) or int(days[0] if gaps.min() <= days[0] <= gaps.max() else np.ceil(np.median(gaps)))


def rows_for(values: np.ndarray, days: np.ndarray, summed: bool, totals: np.ndarray | None) -> Rows:
    """A summed row covers the days since the row before."""
    lengths = np.diff(days, prepend=days[0] - _first_length(days)) if summed else np.ones_like(days)
    if summed and totals is not None and totals.ndim == 1:
        # After a day without a report, the rise in the running total covers that day too.
        reports = np.flatnonzero(~np.isnan(totals))
        rises = values[reports[1:]] == np.diff(totals[reports])
        lengths[reports[1:][rises]] = np.diff(days[reports])[rises]
    back = np.arange(lengths.max())
    known = ~np.isnan(values)
    if summed:
        known[days < lengths] = False
    covered = np.maximum(days[:, None] - back[None, :], 0)
    return Rows(np.where(known, values, 1.0), known, covered, (back[None, :] < lengths[:, None]).astype(float))


def even_spacing(rows: Rows, days: np.ndarray, summed: bool) -> tuple[int, int] | None:
    gaps = {*np.diff(days).tolist(), *(rows.weights.sum(axis=1).astype(int).tolist() if summed else ())}
    return (int(days[0]), gaps.pop()) if len(gaps) == 1 else None


def never_falls(values: np.ndarray) -> bool:
    """Whether a column looks like a running total: long, growing, and all but free of falls."""
    summed = values.reshape(len(values), -1).sum(axis=1)
    changes = np.diff(summed[~np.isnan(summed)])
    return len(changes) >= 10 and changes.sum() > 0 and (changes < 0).mean() <= 0.03
