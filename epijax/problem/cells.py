"""A column's values beside the other columns that its likelihood reads, refusing what that cannot take."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from epijax._compiling import compiled_roughly
from epijax._errors import EpijaxError, unknown
from epijax._types import Arrays, Batch, Values
from epijax.dynamics.model import Model
from epijax.dynamics.names import Names
from epijax.dynamics.schedules import params_at
from epijax.problem import families, likelihood, rows as tabular
from epijax.problem.calendar import Calendar
from epijax.problem.channels import Channel, Rows, Settings
from epijax.problem.families import Family
from epijax.problem.likelihood import Given
from epijax.problem.observations import Observation

_MOST_CENSORED_COUNT = 100_000


def traced_family(
    name: str,
    how: Observation,
    settings: Settings,
    values: np.ndarray,
    data: pd.DataFrame,
    model: Model,
    params: Values,
) -> tuple[Family, Batch]:
    """The observation's family, with what tracing shows of a user's own; and the other columns that it needs."""
    family, columns = how.family, tabular.column_names(data)
    roles = {limit: "the limit" for limit in how.limits if isinstance(limit, str)}
    if isinstance(family, families.Binomial):
        roles[family.trials] = "the number of trials"
    if settings.noise and settings.noise not in params and settings.noise not in dict(model.schedules):
        roles[settings.noise] = f"the {family.noise_name}, unless that is in params,"
    for other, role in roles.items():
        if other not in columns:
            raise unknown("data column", other, columns, f"It is to hold {role} for each row of {name!r}.")
    reads: set[str] = set()
    if family.distribution and not family.built_in:
        found = []

        def trace(mean: jax.Array, params: Arrays) -> None:
            row = Names("data column", tabular.FrameRow(data, model.strata, mean.sum()), reads)
            one = likelihood.distribution_of(name, family, mean, params_at(model.schedules, 0.0, params), row)
            found.append(replace(family, counts=one.is_discrete, joint=bool(one.event_shape)))

        jax.eval_shape(trace, values[0], params)
        family = found[0]
    others = {other: tabular.column_values(data, other, model.strata) for other in sorted({*roles, *reads})}
    for other in roles:
        if others[other].ndim > values.ndim:
            raise EpijaxError(f"{other!r} has a column for each stratum, so {name!r} needs one for each too.")
        others[other] = _like(others[other], values)
    return family, others


def _like(other: Any, values: np.ndarray) -> np.ndarray:
    """Another column, repeated for each stratum of `values`."""
    return np.broadcast_to(other.reshape(*other.shape, *[1] * (values.ndim - other.ndim)), values.shape)


def filled_in(
    name: str, how: Observation, values: np.ndarray, others: Batch, data: pd.DataFrame, calendar: Calendar
) -> Batch:
    """The other columns with something in every cell. Beside a value they need their own, unless they are limits."""
    known, filled = ~np.isnan(values), {}
    for other, cells in others.items():
        empty = np.isnan(cells)
        if other in how.limits:
            none = -np.inf if other == how.limits[0] else np.inf
            filled[other] = tabular.filled(np.where((known | empty.all(axis=0)) & empty, none, cells))
            continue
        lacking = empty if cells.shape == values.shape else _like(empty.reshape(len(cells), -1).any(axis=1), values)
        remedy = f"its likelihood needs {other!r}, which is empty there. Fill that in, or leave both empty"
        _refuse(name, values, others, calendar, known & lacking, remedy)
        if empty.all(axis=0).any():
            raise EpijaxError(f"The likelihood of {name!r} needs {other!r}, which is empty. Fill it in.")
        cells = tabular.filled(cells)
        filled[other] = cells if how.family.built_in else tabular.as_read(cells, tabular.is_flag(data, other))
    return filled


def checked(
    name: str, how: Observation, family: Family, values: np.ndarray, others: Batch, calendar: Calendar
) -> np.ndarray:
    """The values, with censored ones at their limits."""
    known, refuse = ~np.isnan(values), partial(_refuse, name, values, others, calendar)
    if family.joint:
        _check_joint(name, how, known.reshape(len(values), -1), calendar)
    if isinstance(how.noise, str) and how.noise in others:
        refuse(known & (others[how.noise] <= 0), f"its {family.noise_name} in {how.noise!r} must be above zero")
    low, high = (
        none if limit is None else others[limit] if isinstance(limit, str) else limit
        for limit, none in zip(how.limits, (-np.inf, np.inf), strict=True)
    )
    if (known & (np.asarray(low) >= high)).any():
        raise EpijaxError(f"For {name!r}, censored_below must be under censored_above.")
    if family.counts and any((np.nan_to_num(limit, posinf=0, neginf=0) % 1).any() for limit in (low, high)):
        raise EpijaxError(f"For {name!r}, a limit on counts must be whole: for 'under 5', give censored_below=4.")
    censored = np.clip(values, low, high)
    with np.errstate(invalid="ignore"):
        bad, needs = (family if family.built_in else Family(None)).refuses(censored, others)
    refuse(bad, f"epijax.{type(how).__name__} needs {needs}")
    return censored


def _check_joint(name: str, how: Observation, known: np.ndarray, calendar: Calendar) -> None:
    opening = f"The likelihood of {name!r} is of all its strata together"
    if (partly := known.any(axis=1) & ~known.all(axis=1)).any():
        when = calendar.words(calendar.row_days[partly][0])
        raise EpijaxError(f"{opening}, but on {when} some are empty. Fill them in, or leave the whole row empty.")
    if how.limits != (None, None):
        raise EpijaxError(f"{opening}, and cannot be censored.")


def _refuse(name: str, values: np.ndarray, others: Values, calendar: Calendar, bad: np.ndarray, but: str) -> None:
    if not bad.any():
        return
    where = tuple(np.argwhere(bad)[0])
    cells = {other: np.asarray(cells[where[: cells.ndim]]) for other, cells in others.items()}
    beside = ", ".join(
        f"{other!r} is {cell:g}" for other, cell in cells.items() if cell.ndim == 0 and np.isfinite(cell)
    )
    place = calendar.words(calendar.row_days[where[0]]) + f", where {beside}" * bool(beside)
    raise EpijaxError(f"{name!r} is {values[where]:g} on {place}, but {but}.")


def with_largest_limit(channel: Channel, rows: Rows) -> Channel:
    if not (channel.family.counts and channel.censored):
        return channel
    limits = np.concatenate([np.ravel(limit) for limit in channel.limits_in(rows.others)])
    largest = int(limits[np.isfinite(limits)].max(initial=0))
    if largest > _MOST_CENSORED_COUNT:
        raise EpijaxError(
            f"Counts can be censored at up to {_MOST_CENSORED_COUNT:,}, and {channel.column!r} is at {largest:,}. "
            "Use epijax.LogNormal for numbers this large."
        )
    return replace(channel, largest_limit=largest)


def check_support(channel: Channel, rows: Rows, model: Model, params: Values, calendar: Calendar) -> None:
    """Refuse values that a user's own distribution cannot give, whatever the parameters."""
    if channel.family.built_in or not channel.family.distribution:
        return

    def outside(unknown: Arrays, given: Given, observed: jax.Array) -> jax.Array:
        p = params_at(model.schedules, 0.0, unknown)
        return likelihood.outside_support(channel, {name: p[name] for name in p}, given, observed)

    nothing = np.full(rows.observed.shape, np.nan)
    unknown = {name: np.full(np.shape(value), np.nan) for name, value in params.items()}
    bad = compiled_roughly(outside)(unknown, Given(nothing, nothing, {}, rows.others), rows.observed)
    remedy = "its likelihood's distribution cannot give that value. Correct it, leave it empty, or choose another"
    _refuse(channel.column, rows.observed, rows.others, calendar, np.asarray(bad) & rows.known, remedy)
