"""From a user's frame and observations to observed columns: what each row counts, and under which parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax._types import Strata, Values
from epijax.dynamics.copies import check_copies
from epijax.dynamics.layout import layout_of, shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.names import parse
from epijax.problem import periods, rows as tabular
from epijax.problem.density import Channel, Rows
from epijax.problem.families import Family
from epijax.problem.observations import Observation, Setting
from epijax.problem.priors import Around, Prior
from epijax.problem.readings import Reading

RunningTotal: TypeAlias = Literal["no", "maybe", "yes"]


@dataclass(frozen=True, eq=False)
class Column:
    """An observed column: how it is computed from a run, and its data."""

    channel: Channel
    rows: Rows
    period: int
    """The days that most of its rows cover."""
    running_total: RunningTotal
    """Whether each row repeats the events of those before it, which a likelihood would take for fresh evidence."""

    @property
    def family(self) -> Family:
        return self.channel.family

    @property
    def summed(self) -> bool:
        """Whether a row adds up days, as for a flow, or is the level on its day."""
        return self.channel.summed

    @property
    def is_share(self) -> bool:
        """Whether it is a ratio or a proportion, whose strata do not add up."""
        is_ratio = bool(self.channel.averaged) and callable(self.channel.x)
        return not self.summed and not self.family.counts and (is_ratio or not (np.abs(self.values) > 1).any())

    @property
    def values(self) -> np.ndarray:
        """The data, NaN where a row is missing or left out."""
        return np.where(self.rows.known, self.rows.observed, np.nan)


class Settings(NamedTuple):
    """The names of the parameters that hold an observation's options."""

    noise: str | None
    fraction: str | None
    delay: str | None


def add_settings(params: dict[str, Any], column: str, how: Observation, values: np.ndarray) -> Settings:
    """Add the options of an observation to `params`, except those that already name a parameter."""

    def add(role: str | None, value: Setting | None, is_default: bool = False) -> str | None:
        if value is None or isinstance(value, str):
            return value
        name = f"{column}_{role}"
        if name in params and not is_default:
            raise EpijaxError(f"{name!r} is set both in params and in the observation. Keep one.")
        params.setdefault(name, value)
        return name

    noise = how.family.default_noise(values) if how.noise is None else how.noise
    return Settings(
        add(how.family.noise_name, noise, how.noise is None), add("fraction", how.fraction), add("delay", how.delay)
    )


def check_settings(column: str, names: Settings, params: Values, priors: Mapping[str, Prior], strata: Strata) -> None:
    if names.delay and names.delay in params and np.ndim(delay := params[names.delay]):
        as_long_as_a_stratum = len(delay) in map(len, strata.values())
        if as_long_as_a_stratum and (isinstance(priors.get(names.delay), Around) or delay.sum() > 1.001):
            raise EpijaxError(
                f"The delay of {column!r} cannot differ by stratum. Give one number, or weights by day that sum to 1."
            )
    for role, name in zip(Settings._fields, names, strict=True):
        if name and name in params and name not in priors and np.min(params[name]) < 0:
            raise EpijaxError(f"The {role} of {column!r} is {np.min(params[name]):g}, and cannot be negative.")


def build_column(
    name: str,
    how: Observation,
    settings: Settings,
    data: pd.DataFrame,
    days: np.ndarray,
    model: Model,
    params: Values,
    known_lengths: np.ndarray | None,
) -> Column:
    """The column `name` of `data`, whose rows lie on `days`. `params` has a stand-in for each estimate."""
    values, layout = tabular.column_values(data, name, model.strata), layout_of(model, shapes_of(params))
    total = tabular.running_total(data, name)
    totals = tabular.column_values(data, total, model.strata) if total else None
    lengths = periods.lengths_of(values, days, how.period, totals) if known_lengths is None else known_lengths
    over, running_total = _kind(how, Reading(name, how.x, model, layout, params, int(days[-1])), data, values, lengths)
    rows = tabular.rows_for(values, days, np.ones_like(days) if over == "day" else lengths)
    if over != "day":
        if how.period is None and known_lengths is None:
            periods.check_default(name, values, days, lengths)
        periods.check_overlap(name, rows.known, days, lengths)
        _leave_out_early(name, rows, days < lengths)
    if values.ndim == 1:
        check_copies(model, params, f"{name!r} would be matched to their sum", "give a prior, or fit each in turn")

    reported = rows.known.reshape(len(days), -1).any(axis=1)
    usual = int(np.median(lengths[reported] if reported.any() else lengths))
    period = 1 if over == "day" else usual
    even = tabular.even_spacing(rows, days, over == "sum")
    averaged = period if over == "mean" else None
    channel = Channel(name, how.family, how.x, over == "sum", averaged, values.ndim > 1, even, *settings)
    return Column(channel, rows, period, running_total)


def _leave_out_early(name: str, rows: Rows, early: np.ndarray) -> None:
    if rows.known[early].any():
        warn(
            f"The first row of {name!r} is left out: it counts days before day 0. To use it, give a start= "
            "one whole interval before it, or number the rows from the end of the first interval."
        )
    rows.known[early], rows.observed[early] = False, 1.0


def _kind(
    how: Observation, reading: Reading, data: pd.DataFrame, values: np.ndarray, lengths: np.ndarray
) -> tuple[Literal["sum", "mean", "day"], RunningTotal]:
    """What a row makes of its days, and whether the column is a running total: from what it reads and how it looks."""
    name, layout = reading.column, reading.layout
    keys, accumulates = reading.traced()
    as_level: Literal["mean", "day"] = "day" if how.period is None else "mean"
    if how.summed is not None:
        return "sum" if how.summed else as_level, "no"
    never_falls = tabular.never_falls(values)
    if accumulates and never_falls:
        return "day", "yes"
    if flows := keys & layout.flows.keys():
        if flows != keys and (lengths > 1).any():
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
    if isinstance(how.x, str) or how.family.counts or (scaling := reading.scaling()) == "amount":
        return False
    if scaling == "ratio" or not (np.abs(values) > 1).any():
        return True
    if (lengths > 1).any():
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
