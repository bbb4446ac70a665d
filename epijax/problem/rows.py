"""From a user's frame to rows on the model's days, refusing what a likelihood cannot take."""

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax._types import Strata
from epijax.problem.calendar import in_words
from epijax.problem.density import Rows
from epijax.problem.observations import Observation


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


def check_values(data: pd.DataFrame, column: str, values: np.ndarray, how: Observation) -> None:
    with np.errstate(invalid="ignore"):
        bad, needs = how.family.refuses(values)
    if bad.any():
        where = tuple(np.argwhere(bad)[0])
        raise EpijaxError(
            f"{column!r} is {values[where]:g} on {in_words(data.index[where[0]])}, "
            f"but epijax.{type(how).__name__} needs {needs}."
        )


def running_total(data: pd.DataFrame, column: str) -> str | None:
    """The running total that goes with a column of new counts: `cases` for `new_cases`, if the data have it."""
    name = str(column).removeprefix("new_")
    return name if name != column and name in column_names(data) else None


def rows_for(values: np.ndarray, days: np.ndarray, lengths: np.ndarray) -> Rows:
    """Rows that each cover the last `lengths` days."""
    back = np.arange(lengths.max())
    known = ~np.isnan(values)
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
