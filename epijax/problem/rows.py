"""From a user's frame to arrays, and from its rows to the points of a timeline."""

from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax._types import Strata
from epijax.dynamics.timeline import Timeline


def column_names(data: pd.DataFrame) -> list[str]:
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


class FrameRow(Mapping[str, jax.Array]):
    """Stands for a row of the data while a likelihood is traced, to find which columns it reads."""

    def __init__(self, data: pd.DataFrame, strata: Strata, traced: jax.Array) -> None:
        self.data, self.strata, self.traced = data, strata, traced

    def __getitem__(self, name: str) -> jax.Array:
        values = as_read(filled(column_values(self.data, name, self.strata)), is_flag(self.data, name))
        return jnp.broadcast_to(self.traced, values.shape[1:]).astype(values.dtype)

    def __contains__(self, name: object) -> bool:
        return name in column_names(self.data)

    def __iter__(self) -> Iterator[str]:
        return iter(map(str, column_names(self.data)))

    def __len__(self) -> int:
        return len(column_names(self.data))


def is_flag(data: pd.DataFrame, column: str) -> bool:
    return all(pd.api.types.infer_dtype(cells) == "boolean" for _, cells in data[[column]].items())


def as_read(values: np.ndarray, flag: bool) -> np.ndarray:
    """A column for a user's likelihood: as integers if it is whole, to count trials or to index a parameter."""
    return values.astype(bool if flag else int) if np.isfinite(values).all() and not (values % 1).any() else values


def filled(values: np.ndarray) -> np.ndarray:
    """With each empty cell as the one before it; or at the top, after it."""
    return pd.DataFrame(values.reshape(len(values), -1)).ffill().bfill().to_numpy().reshape(values.shape)


def running_total(data: pd.DataFrame, column: str) -> str | None:
    """The running total that goes with a column of new counts: `cases` for `new_cases`, if the data have it."""
    name = str(column).removeprefix("new_")
    return name if name != column and name in column_names(data) else None


def points_of(timeline: Timeline, days: np.ndarray, lengths: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """As `Rows` has them, for rows that each cover the last `lengths` days, or else only their own point."""
    last = timeline.index(days)
    counts = np.ones_like(last) if lengths is None else np.maximum(last - timeline.index(days - lengths), 1)
    if lengths is not None and not timeline.between:
        counts = lengths.astype(int)  # Also for a first row that begins before day 0, so that all stay alike.
    back = np.arange(counts.max())
    return np.maximum(last[:, None] - back[None, :], 0), (back[None, :] < counts[:, None]).astype(float)


def even_spacing(points: np.ndarray, weights: np.ndarray, summed: bool) -> tuple[int, int] | None:
    gaps = {*np.diff(points[:, 0]).tolist(), *(weights.sum(axis=1).astype(int).tolist() if summed else ())}
    return (int(points[0, 0]), gaps.pop()) if len(gaps) == 1 and 0 not in gaps else None


def never_falls(values: np.ndarray) -> bool:
    """Whether a column looks like a running total: long, growing, and all but free of falls."""
    summed = values.reshape(len(values), -1).sum(axis=1)
    changes = np.diff(summed[~np.isnan(summed)])
    return len(changes) >= 10 and changes.sum() > 0 and (changes < 0).mean() <= 0.03


def levels_off(values: np.ndarray) -> bool:
    """New counts fall after their peak, while a running total stays there. Early growth could be either."""
    known = values[~np.isnan(values)]
    rises = np.diff(known)
    return bool(
        known[-1] > 30
        and known[-1] > 5 * known[0]
        and len(rises) - rises.argmax() > 10
        and rises[-10:].mean() < rises.max() / 10
    )
