"""From parameters as a user gives them to arrays and functions of time."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._types import Array, Params, Scalar, Strata
from epijax.dynamics.identity import identified
from epijax.dynamics.labels import UNIT_DAYS, Start
from epijax.dynamics.model import Model, with_schedules
from epijax.dynamics.names import Names
from epijax.dynamics.rates import series
from epijax.dynamics.schedules import Schedules, as_schedule, check_function, is_function
from epijax.dynamics.trees import StructuredPrior, is_tree, taken_apart


@dataclass(frozen=True)
class _DailyValues:
    name: str
    every: float
    """A calendar day, in the model's unit."""

    def __call__(self, t: Scalar, p: Names) -> jax.Array:
        return series(t, p[self.name], every=self.every)


def _as_array(name: str, value: object) -> Array:
    """A parameter's value as a float array, which stays in NumPy unless it is being traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype=float)
    if hasattr(value, "log_prob") or isinstance(value, StructuredPrior):
        raise EpijaxError(f"The parameter {name!r} is a prior, but a number is needed here. Priors go in a Problem.")
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise EpijaxError(f"The parameter {name!r} must be a number or an array of numbers, not {value!r}.") from None
    if np.isnan(array).any():
        raise EpijaxError(f"The parameter {name!r} is missing (NaN or None). Give it a number.")
    return array


def _by_day(name: str, values: pd.Series, start: Start) -> np.ndarray:
    if not isinstance(start, pd.Timestamp):
        raise EpijaxError(f"The parameter {name!r} is a series by date, so day 0 needs a date: give start=.")
    values = values.set_axis(pd.DatetimeIndex(values.index).tz_localize(None).normalize())
    known = values.dropna().sort_index()
    first = start + pd.Timedelta(days=1)
    if known.empty or known.index[0] > first or known.index.has_duplicates:
        raise EpijaxError(f"The series {name!r} needs one value a date, beginning on or before {first:%Y-%m-%d}.")
    return known.reindex(pd.date_range(first, max(first, values.index.max())), method="ffill").to_numpy(float)


def is_dated(value: object) -> bool:
    return isinstance(value, pd.Series) and isinstance(value.index, pd.DatetimeIndex)


def _by_label(name: str, table: pd.Series | pd.DataFrame, strata: Strata) -> Array:
    """A labelled parameter in the order of the model's strata."""
    for axis, index in enumerate(table.axes):
        labels = next((own for own in strata.values() if len(own) == len(index) and set(own) == set(index)), None)
        if labels is None:
            raise EpijaxError(
                f"The labels of {name!r} are neither dates (a DatetimeIndex) nor one of the model's strata. For values "
                "by day number use epijax.series; for a plain array, .to_numpy()."
            )
        table = table.reindex(list(labels), axis=axis)
    return _as_array(name, table)


def check_kinds(model: Model, params: Params) -> None:
    if not isinstance(model, Model):
        raise EpijaxError("Expected a Model, such as epijax.Model(field, initial=...) or epijax.models.sir().")
    if not isinstance(params, Mapping):
        raise EpijaxError(f"params must be a dict from names to values, not {type(params).__name__}.")


def bind(model: Model, params: Params, start: Start = None) -> tuple[Model, dict[str, Array]]:
    """Sort `params` into arrays and functions of time. The functions become part of the model, as does its digest."""
    check_kinds(model, params)
    schedules, arrays = sort_out(model, {**model.defaults, **params}, start)
    return identified(with_schedules(model, schedules), arrays), arrays


def without_trees(params: Params) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in params.items():
        flat.update(taken_apart(name, value) if is_tree(value) else {name: value})
    return flat


def sort_out(model: Model, params: Params, start: Start) -> tuple[Schedules, dict[str, Array]]:
    arrays: dict[str, Array] = {}
    daily, functions = [], []
    for name, value in without_trees(params).items():
        if is_dated(value):
            arrays[name] = _by_day(name, value, start)
            daily.append((name, _DailyValues(name, 1 / UNIT_DAYS[model.unit])))
        elif isinstance(value, pd.Series | pd.DataFrame):
            arrays[name] = _by_label(name, value, model.strata)
        elif is_function(value):
            check_function(name, value, params)
            functions.append((name, as_schedule(value)))
        else:
            arrays[name] = _as_array(name, value)
    return [*daily, *functions], arrays


def check_defaults(model: Model, given: Params, reads: frozenset[str]) -> None:
    """A misspelt optional parameter would otherwise lose to its default without a word."""

    def plain(name: str) -> str:
        return name.casefold().replace("_", "").replace("0", "o")

    for name in given.keys() - reads:
        # Strict, because one dict often serves several models and so holds names that this one does not use.
        alike = [other for other in model.defaults.keys() - given.keys() if plain(other)[:1] == plain(name)[:1]]
        for other in alike:
            if difflib.SequenceMatcher(None, plain(name), plain(other)).ratio() >= 0.9:
                raise EpijaxError(f"The model does not use the parameter {name!r}. Did you mean {other!r}?")
