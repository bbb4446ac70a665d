"""A model joined to values of its parameters: checked, with its shapes, flows and switch times found."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax.dynamics.model import Arrays, Field, Model, evaluate, in_modellers_words
from epijax.dynamics.names import Names, parse
from epijax.dynamics.rates import series
from epijax.dynamics.switches import announce, watching

Shape = tuple[int, ...]


@dataclass(frozen=True)
class _DailyValues:
    name: str

    def __call__(self, t: Any, p: Names) -> jax.Array:
        return series(t, p[self.name])


def as_array(name: str, value: Any) -> Any:
    """A parameter's value as a float array, which stays in NumPy unless it is being traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype=float)
    if hasattr(value, "log_prob") or hasattr(value, "_expand"):
        raise EpijaxError(f"The parameter {name!r} is a prior, but a number is needed here. Priors go in a Problem.")
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise EpijaxError(f"The parameter {name!r} must be a number or an array of numbers, not {value!r}.") from None
    if np.isnan(array).any():
        raise EpijaxError(f"The parameter {name!r} is missing (NaN or None). Give it a number.")
    return array


def _by_day(name: str, values: pd.Series, start: pd.Timestamp | None) -> np.ndarray:
    if start is None:
        raise EpijaxError(f"The parameter {name!r} is a series by date, so day 0 needs a date: give start=.")
    values = values.set_axis(pd.DatetimeIndex(values.index).tz_localize(None).normalize())
    known = values.dropna().sort_index()
    first = start + pd.Timedelta(days=1)
    if known.empty or known.index[0] > first or known.index.has_duplicates:
        raise EpijaxError(f"The series {name!r} needs one value a date, beginning on or before {first:%Y-%m-%d}.")
    return known.reindex(pd.date_range(first, max(first, values.index.max())), method="ffill").to_numpy(float)


def is_dated(value: Any) -> bool:
    return isinstance(value, pd.Series) and isinstance(value.index, pd.DatetimeIndex)


def _by_label(name: str, table: pd.Series | pd.DataFrame, strata: Mapping[str, Any]) -> np.ndarray:
    """A labelled parameter in the order of the model's strata."""
    for axis, index in enumerate(table.axes):
        labels = next((own for own in strata.values() if len(own) == len(index) and set(own) == set(index)), None)
        if labels is None:
            raise EpijaxError(
                f"The labels of {name!r} are neither dates (a DatetimeIndex) nor one of the model's strata. For values "
                "by day number use epijax.series; for a plain array, .to_numpy()."
            )
        table = table.reindex(list(labels), axis=axis)
    return as_array(name, table)


def bind(model: Model, params: Mapping[str, Any], start: pd.Timestamp | None = None) -> tuple[Model, Arrays]:
    """Sort `params` into arrays and functions of time; the functions become part of the model."""
    if not isinstance(model, Model):
        raise EpijaxError("Expected a Model, such as epijax.Model(field, initial=...) or epijax.models.sir().")
    if not isinstance(params, Mapping):
        raise EpijaxError(f"params must be a dict from names to values, not {type(params).__name__}.")
    arrays: Arrays = {}
    daily, functions = [], []
    for name, value in {**model.defaults, **params}.items():
        if is_dated(value):
            arrays[name] = _by_day(name, value, start)
            daily.append((name, _DailyValues(name)))
        elif isinstance(value, pd.Series | pd.DataFrame):
            arrays[name] = _by_label(name, value, model.strata)
        elif callable(value) and not hasattr(value, "log_prob"):
            functions.append((name, value))
        else:
            arrays[name] = as_array(name, value)
    return model._varying([*daily, *functions]), arrays


@dataclass(frozen=True)
class Layout:
    """What tracing a model reveals."""

    compartments: dict[str, Shape]
    flows: dict[str, Shape]
    plain: frozenset[str]
    remembered: tuple[str, ...]
    reads: frozenset[str]
    rate_reads: frozenset[str]

    @property
    def counted(self) -> list[str]:
        """The compartments that hold people, and so cannot be negative: those moved by flows alone."""
        joined = {name for key in self.flows for name in parse(key)[:2]}
        return [name for name in self.compartments if name in joined and name not in self.plain]


def shapes_of(params: Arrays) -> tuple[tuple[str, Shape], ...]:
    return tuple(sorted((name, np.shape(value)) for name, value in params.items()))


def _initial(model: Model, params: Arrays, reads: set[str] | None = None) -> Arrays:
    with in_modellers_words():
        given = model.initial(model._params_at(0.0, params, reads)) if callable(model.initial) else model.initial
    if not isinstance(given, Mapping) or not given:
        raise EpijaxError("`initial` must be a dict from compartments to values, or a function of p that returns one.")
    return {name: jnp.asarray(value, dtype=float) for name, value in given.items()}


def _widened(shapes: dict[str, Shape], terms: dict[str, Shape]) -> dict[str, Shape]:
    """Give a compartment the shape of its flows, so that `"R": 0` serves for an array too."""
    shapes = dict(shapes)
    for key, shape in terms.items():
        names = list(filter(None, parse(key)[:2]))
        found = {shape, *(shapes[name] for name in names)} - {()}
        if len(found) > 1:
            held = " and ".join(f"{name} has shape {shapes[name]}" for name in names)
            raise EpijaxError(f"{key!r} has shape {shape}, but {held}. They must agree.")
        shapes.update(dict.fromkeys(names, max(found, default=())))
    return shapes


@lru_cache(maxsize=256)
def layout_of(model: Model, shapes: tuple[tuple[str, Shape], ...]) -> Layout:
    reads: set[str] = set()
    rate_reads: set[str] = set()
    remembered: dict[str, None] = {}
    compartments: dict[str, Shape] = {}
    terms: dict[str, Shape] = {}
    expected = tuple(len(labels) for labels in model.strata.values())

    def past(key: str, days: Any) -> jax.Array:
        remembered[key] = None
        return jnp.zeros(compartments.get(next(filter(None, parse(key)[:2])), ()))

    def widen(t: Any, p: Names) -> None:
        before = None
        while compartments != before:
            before = dict(compartments)
            y = Names("compartment", {name: jnp.zeros(shape) for name, shape in before.items()}, past=past)
            for field in (model.field, *(jump.effect for jump in model.jumps)):
                found = {key: value.shape for key, value in evaluate(field, t, y, p).items()}
                terms.update(found)
                compartments.update(_widened(compartments, found))

    def trace(t: Any, params: Arrays) -> None:
        compartments.update({name: value.shape for name, value in _initial(model, params, reads).items()})
        p = model._params_at(t, params, rate_reads)
        try:
            widen(t, p)
        except (TypeError, ValueError, IndexError) as error:
            if isinstance(error, EpijaxError) or not expected:
                raise
            # A single number in `initial` stands for each stratum, which a product with a matrix needs from the start.
            compartments.update({name: shape or expected for name, shape in compartments.items()})
            widen(t, p)
        for jump in model.jumps:
            if callable(jump.at):
                jump.at(p)

    jax.eval_shape(trace, 0.0, {name: np.zeros(shape) for name, shape in shapes})
    flows = {key: compartments[next(filter(None, parse(key)[:2]))] for key in terms if parse(key).is_flow}
    for key in remembered.keys() - compartments.keys() - flows.keys():
        raise unknown("compartment or flow to delay", key, [*compartments, *flows])
    if expected and expected not in compartments.values():
        raise EpijaxError(f"The strata's labels describe arrays of shape {expected}, which no compartment has.")
    plain = frozenset(terms.keys() - flows.keys())
    return Layout(compartments, flows, plain, tuple(remembered), frozenset(reads | rate_reads), frozenset(rate_reads))


def check_defaults(model: Model, given: Mapping[str, Any], reads: frozenset[str]) -> None:
    """A misspelt optional parameter would otherwise lose to its default without a word."""

    def plain(name: str) -> str:
        return name.casefold().replace("_", "").replace("0", "o")

    for name in given.keys() - reads:
        # Strict, because one dict often serves several models and so holds names that this one does not use.
        alike = [other for other in model.defaults.keys() - given.keys() if plain(other)[:1] == plain(name)[:1]]
        for other in alike:
            if difflib.SequenceMatcher(None, plain(name), plain(other)).ratio() >= 0.9:
                raise EpijaxError(f"The model does not use the parameter {name!r}. Did you mean {other!r}?")


class System:
    """A model with its parameters' values, ready to be evaluated at any time and state."""

    def __init__(self, model: Model, params: Arrays) -> None:
        self.model, self.params = model, params
        self.layout = layout_of(model, shapes_of(params))
        self.dtype = jnp.result_type(*params.values(), float)
        initial = _initial(model, params)
        self.initial = {name: self._shaped(name, value) for name, value in initial.items()}

    def _shaped(self, key: str, value: jax.Array) -> jax.Array:
        shape = self.layout.flows[key] if key in self.layout.flows else self.layout.compartments[key]
        return jnp.broadcast_to(value.astype(self.dtype), shape)

    def terms(
        self, t: Any, y: Arrays, past: Callable | None = None, field: Field | None = None, params_at: Any = None
    ) -> Arrays:
        """The model's rates, or the amounts of the jump whose effect is `field`. `params_at` is `t` by default."""
        state = Names("compartment", {name: y[name] for name in self.initial}, past=past)
        p = self.model._params_at(t if params_at is None else params_at, self.params)
        found = evaluate(field or self.model.field, t, state, p)
        return {key: self._shaped(key, value) for key, value in found.items()}

    def switch_times(self) -> list[jax.Array]:
        t = jnp.zeros((), self.dtype)

        def past(key: str, days: Any) -> jax.Array:
            announce(t, days, abrupt=False)  # The past begins here.
            return self._shaped(key, t)

        with watching(t) as times:
            self.terms(t, self.initial, past)
        return [time.astype(self.dtype) for time in times]

    def jump_times(self) -> list[jax.Array]:
        """For each jump, its times; none for a daily one."""
        p = self.model._params_at(0.0, self.params)
        given = [jump.at(p) if callable(jump.at) else jump.at for jump in self.model.jumps]
        return [jnp.ravel(jnp.asarray(() if at is None else at, self.dtype)) for at in given]

    def starts_negative(self) -> jax.Array:
        return jnp.any(jnp.asarray([jnp.any(self.initial[name] < 0) for name in self.layout.counted]))

    def overdrawn(self, states: Arrays) -> jax.Array:
        """Whether a run takes a compartment below zero by more than a thousandth of everyone."""
        everyone = jnp.maximum(sum(self.initial[name].sum() for name in self.layout.counted), 1)
        return jnp.any(jnp.asarray([jnp.any(states[name] < -1e-3 * everyone) for name in self.layout.counted]))


def check_initial(model: Model, params: Arrays) -> None:
    system = System(model, params)
    for name, value in system.initial.items():
        if not np.isfinite(value).all():
            raise EpijaxError(f"The compartment {name} does not start at a finite number. Check `initial`.")
        if name in system.layout.counted and np.min(value) < 0:
            raise EpijaxError(
                f"The compartment {name} starts at {np.min(value):g}, and a population cannot be negative. "
                "Check `initial` and the parameters that it uses."
            )
