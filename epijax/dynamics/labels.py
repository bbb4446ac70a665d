"""The labels of a result's axes: dates or numbers of time, and strata."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epijax._errors import EpijaxError
from epijax._language import joined, numeral
from epijax._types import Number, Strata
from epijax._words import so_many, term
from epijax.dynamics.timeline import SAME_TIME, snapped

UNIT_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
"""The units that a model's time may have, in calendar days."""
TIME_AXES = ("date", *UNIT_DAYS)

Start: TypeAlias = pd.Timestamp | float | None
"""When `t` is 0: a date, or a number such as a year."""


def as_date(name: str, value: object) -> pd.Timestamp:
    try:
        date = pd.Timestamp(value) if not isinstance(value, int | float) else pd.NaT
    except (TypeError, ValueError):
        date = pd.NaT
    if pd.isna(date):
        raise EpijaxError(f"{name} must be a date such as '2020-07-13', not {value!r}.")
    return date.tz_localize(None).normalize()


def as_start(value: object) -> Start:
    if isinstance(value, Number) and np.isfinite(value):
        return snapped(value).item()
    return None if value is None else as_date("start", value)


def time_axis(start: Start, times: ArrayLike, unit: str = "day") -> pd.Index:
    """A model's times as an index of dates; or when 0 has no date, of numbers that is named after their unit."""
    if not isinstance(start, pd.Timestamp):
        return pd.Index(np.asarray(times) + (start or 0), name=unit)
    dates = start + pd.to_timedelta(np.asarray(times) * UNIT_DAYS[unit], unit="D").round("ms")
    if unit in ("month", "year") and dates.round("D").nunique() == dates.nunique():
        dates = dates.round("D")
    return pd.DatetimeIndex(dates, name="date").as_unit("ns")


def times_of(start: Start, labels: pd.Index, unit: str = "day") -> np.ndarray:
    """The model's times of dates, or of numbers. Beside a `start` that is a date, numbers are times already."""
    if not isinstance(labels, pd.DatetimeIndex):
        return snapped(labels.to_numpy(float) - (0 if isinstance(start, pd.Timestamp) else start or 0))
    if not isinstance(start, pd.Timestamp):
        raise EpijaxError(f"Time has no dates here, so give {unit}s by number in place of {in_words(labels[0])}.")
    return snapped((labels.tz_localize(None) - start) / pd.Timedelta(days=1) / UNIT_DAYS[unit])


def as_times(given: object, start: Start, unit: str) -> np.ndarray:
    """A user's `times=`, which are numbers or dates, as the model's times."""
    try:
        labels = pd.Index(given if isinstance(given, pd.Index | pd.Series) else np.asarray(given))
        labels = labels if pd.api.types.is_numeric_dtype(labels) else pd.to_datetime(labels, format="ISO8601")
    except (TypeError, ValueError):
        labels = pd.Index([])
    if labels.empty or labels.hasnans or labels.isin([np.inf, -np.inf]).any():
        raise EpijaxError("times must be a list or a NumPy array of numbers or dates. They cannot be traced by JAX.")
    times = times_of(start, labels, unit)
    if (unordered := np.flatnonzero(np.diff(times) <= 2 * SAME_TIME)).size:
        raise EpijaxError(f"times must increase, but {labels[unordered[0] + 1]} follows {labels[unordered[0]]}.")
    return times


def in_words(label: Hashable, unit: str = "day") -> str:
    """A date, or a number with its unit."""
    if isinstance(label, pd.Timestamp):
        return f"{label:%Y-%m-%d}" if label == label.normalize() else f"{label:%Y-%m-%d %H:%M}"
    return joined(" ", [term(unit), numeral(cast(float, label), ".10g")])


def duration(length: float, unit: str = "day") -> str:
    """In the model's unit; or if it is no round number of those, in the longest of which it is."""
    if abs(4 * length - round(4 * length)) > 1e-9 or length < 1:
        counts = ((length * UNIT_DAYS[unit] / days, other) for other, days in reversed(UNIT_DAYS.items()))
        length, unit = next(
            ((round(n), other) for n, other in counts if n > 0.9 and abs(n / round(n) - 1) < 0.005), (length, unit)
        )
    return so_many(length, unit, numeral(length, ".4g"))


def axes_of(name: str, shape: Sequence[int], strata: Strata) -> list[str]:
    """Names for an array's axes: the strata's, if it has their shape; else any stratum that alone has that length.

    Other axes are named after the array, or with no `name` after their length, so that compartments share them.
    """
    if tuple(shape) == tuple(len(labels) for labels in strata.values()):
        return list(strata)
    axes: list[str] = []
    for position, size in enumerate(shape):
        fitting = [axis for axis, labels in strata.items() if len(labels) == size]
        unlabelled = f"{name}_dim_{position}" if name else f"dim_{position}_of_{size}"
        axes.append(fitting[0] if len(fitting) == 1 and fitting[0] not in axes else unlabelled)
    return axes


def element_labels(name: str, shape: Sequence[int], strata: Strata) -> list[str]:
    """`I[young]`, `I[old]`, ... in the order of `ravel`."""
    labels = [
        list(strata.get(axis, range(size))) for axis, size in zip(axes_of(name, shape, strata), shape, strict=True)
    ]
    cells = (", ".join(str(axis[i]) for axis, i in zip(labels, index, strict=True)) for index in np.ndindex(*shape))
    return [f"{name}[{cell}]" if cell else name for cell in cells]
