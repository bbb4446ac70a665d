"""Whether a column's rows add up days, average them or stand for one; from what it reads and how its values look."""

from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax.dynamics.names import parse
from epijax.dynamics.timeline import SAME_TIME
from epijax.problem import families, rows as tabular
from epijax.problem.observations import Observation
from epijax.problem.readings import Reading

RunningTotal: TypeAlias = Literal["no", "maybe", "yes"]


def kind_of(
    how: Observation,
    reading: Reading,
    data: pd.DataFrame,
    values: np.ndarray,
    lengths: np.ndarray,
) -> tuple[Literal["sum", "mean", "day"], RunningTotal]:
    """What a row makes of its days, and whether the column is a running total."""
    name, layout, (keys, accumulates) = reading.column, reading.layout, reading.traced
    as_level: Literal["mean", "day"] = "day" if how.period is None else "mean"
    if how.summed is not None:
        return "sum" if how.summed else as_level, "no"
    is_share = isinstance(how.family, families.Binomial)
    never_falls = not is_share and tabular.never_falls(values)
    if accumulates and (never_falls or is_share):
        return "day", "yes"
    if flows := keys & layout.flows.keys():
        if flows != keys and (np.abs(lengths - 1) > SAME_TIME).any():
            raise EpijaxError(f"{name!r} mixes flows and levels. Say with summed=True or False if a row adds up days.")
        if flows == keys and _is_ratio(how, reading, values, lengths):
            if values.ndim == 1 and reading.is_by_stratum():
                raise EpijaxError(
                    f"{name!r} is one ratio, but its function gives one for each stratum, and those do not add up. Sum "
                    "the flows over the strata inside it, as in run['S -> I'].sum(axis=1), or give a column for each."
                )
            return "mean", "no"
        if never_falls:
            _check_new_events(name, data, values)
        return "sum" if flows == keys else as_level, "no"
    if not (never_falls and keys):
        return as_level, "no"
    can_fall = {term.source for term in map(parse, layout.flows) if not term.is_move} | layout.plain
    if not keys & can_fall:
        return "day", "yes"
    return as_level, "maybe" if callable(how.x) else "no"


def _is_ratio(how: Observation, reading: Reading, values: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether a function of flows does not add up over days, as the share of tests that is positive does not."""
    counts_events = isinstance(how.family, families.Poisson)
    if isinstance(how.x, str) or counts_events or (scaling := reading.scaling()) == "amount":
        return False
    if scaling == "ratio" or isinstance(how.family, families.Binomial) or not (np.abs(values) > 1).any():
        return True
    if (np.abs(lengths - 1) > SAME_TIME).any():
        raise EpijaxError(
            f"{reading.column!r} is not in proportion to the flows that it reads, so a row may not be the sum of its "
            "days. If it is, say summed=True. For a ratio or a percentage, say summed=False, period='since_last'."
        )
    return False


def _check_new_events(name: str, data: pd.DataFrame, values: np.ndarray) -> None:
    """For a column that is matched to a flow, and yet never falls."""
    if f"new_{name}" in tabular.column_names(data):
        raise EpijaxError(f"{name!r} is a running total, but a flow is new events. Observe 'new_{name}'.")
    if values.ndim == 1 and tabular.levels_off(values):
        warn(
            f"{name!r} never falls and levels off, like a running total, but a flow is new events. Observe "
            f"data[{name!r}].diff(), or pass summed=True if these really are new events."
        )
