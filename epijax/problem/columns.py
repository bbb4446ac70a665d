"""From a user's frame and observations to observed columns: what each row counts, and under which parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax._types import Arrays, Strata, Values
from epijax.dynamics.layout import Layout, layout_of, shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.names import Names, parse
from epijax.dynamics.trajectory import Labels, Trajectory
from epijax.problem import rows as tabular
from epijax.problem.density import Channel, Rows, measure, varying_by_day
from epijax.problem.families import Family
from epijax.problem.observations import Observation, Setting
from epijax.problem.priors import Around, Prior

RunningTotal: TypeAlias = Literal["no", "maybe", "yes"]


@dataclass(frozen=True, eq=False)
class Column:
    """An observed column: how it is computed from a run, and its data."""

    channel: Channel
    rows: Rows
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
    name: str, how: Observation, settings: Settings, data: pd.DataFrame, days: np.ndarray, model: Model, params: Values
) -> Column:
    """The column `name` of `data`, whose rows lie on `days`. Of `params`, only the shapes count."""
    values, layout = tabular.column_values(data, name, model.strata), layout_of(model, shapes_of(params))
    reading = _trace(name, how, model, layout, params, int(days[-1]))
    summed, running_total = _kind(name, how, reading, layout, data, days, values)
    total = tabular.running_total(data, name)
    rows = tabular.rows_for(values, days, summed, tabular.column_values(data, total, model.strata) if total else None)
    if (rows.known[0] != ~np.isnan(values[0])).any():
        warn(
            f"The first row of {name!r} is left out: it counts days before day 0. To use it, give a start= "
            "one whole interval before it, or number the rows from the end of the first interval."
        )
    channel = Channel(
        name, how.family, how.x, summed, values.ndim > 1, tabular.even_spacing(rows, days, summed), *settings
    )
    return Column(channel, rows, running_total)


class _Reading(NamedTuple):
    """What an observation does with a run."""

    keys: set[str]
    accumulates: bool


def _trace(name: str, how: Observation, model: Model, layout: Layout, params: Values, days: int) -> _Reading:
    keys: set[str] = set()
    operations: list[str] = []

    def trace(params: Arrays) -> None:
        ones = {key: jnp.ones((days + 1, *shape)) for key, shape in layout.series.items()}
        run = Trajectory(ones, Labels.of(model, layout), reads=keys)
        p = Names("parameter", {**params, **varying_by_day(model, params, days)})
        operations.append(str(jax.make_jaxpr(lambda: measure(name, how.x, run, p, days))()))

    jax.eval_shape(trace, params)
    return _Reading(keys, "cumsum" in operations[0])


def _kind(
    name: str,
    how: Observation,
    reading: _Reading,
    layout: Layout,
    data: pd.DataFrame,
    days: np.ndarray,
    values: np.ndarray,
) -> tuple[bool, RunningTotal]:
    """Whether a row adds up days, and whether the column is a running total: from what it reads and how it looks."""
    if how.summed is not None:
        return how.summed, "no"
    never_falls = tabular.never_falls(values)
    if reading.accumulates and never_falls:
        return False, "yes"
    flows = reading.keys & layout.flows.keys()
    if flows:
        if flows != reading.keys and (np.diff(days) > 1).any():
            raise EpijaxError(f"{name!r} mixes flows and levels. Say with summed=True or False if a row adds up days.")
        if never_falls:
            _check_new_events(name, data, values)
        return flows == reading.keys, "no"
    if not (never_falls and reading.keys):
        return False, "no"
    can_fall = {parse(key).source for key in layout.flows} | layout.plain
    if not reading.keys & can_fall:
        return False, "yes"
    return False, "maybe" if callable(how.x) else "no"


def _check_new_events(name: str, data: pd.DataFrame, values: np.ndarray) -> None:
    """For a column that is matched to a flow, and yet never falls."""
    if f"new_{name}" in tabular.column_names(data):
        raise EpijaxError(f"{name!r} is a running total, but a flow is new events. Observe 'new_{name}'.")
    if values.ndim == 1 and tabular.levels_off(values):
        warn(
            f"{name!r} never falls and levels off, like a running total, but a flow is new events. Observe "
            f"data[{name!r}].diff(), or pass summed=True if these really are new events."
        )
