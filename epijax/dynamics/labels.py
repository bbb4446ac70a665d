"""The labels of a result's axes: dates or day numbers, and strata."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epijax._errors import EpijaxError
from epijax._types import Strata


def as_date(name: str, value: object) -> pd.Timestamp:
    try:
        date = pd.Timestamp(value) if not isinstance(value, int | float) else pd.NaT
    except (TypeError, ValueError):
        date = pd.NaT
    if pd.isna(date):
        raise EpijaxError(f"{name} must be a date such as '2020-07-13', not {value!r}.")
    return date.tz_localize(None).normalize()


def time_axis(start: pd.Timestamp | None, days: ArrayLike) -> pd.Index:
    """Day numbers as an index of dates, or as they are when day 0 has no date."""
    if start is None:
        return pd.Index(np.asarray(days), name="day")
    return pd.DatetimeIndex(start + pd.to_timedelta(np.asarray(days), unit="D"), name="date").as_unit("ns")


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
