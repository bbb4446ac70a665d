"""`Model`: one pure function, its initial state, and any jumps."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epijax._errors import EpijaxError
from epijax.dynamics.names import Names, missing, parse

Arrays = dict[str, Any]
Field = Callable[[Any, Any, Any], Mapping[str, Any]]
Schedule = Callable[[Any, Any], Any]


@dataclass(frozen=True, eq=False)
class Jump:
    """An instant change of state.

    `effect(t, y, p)` returns a dict like a model's, of amounts in place of rates. It acts at the times `at`
    (numbers, or a function of `p`), or at the end of every day if `at` is not given. There, a parameter that varies
    has its value for the day that is ending.
    """

    effect: Field
    at: Any = None


class Model:
    """An epidemic model: `field(t, y, p)` returns its flows per day.

    Args:
        field: a pure JAX function. Its keys are flows (`"S -> I"`, `"-> S"`, `"S ->"`) or plain terms of dx/dt.
        initial: the state on day 0, as a dict or a function of `p` that returns one. It names every compartment.
        jumps: instant changes of state, see `Jump`.
        defaults: values for parameters that the caller may leave out.
        strata: labels for array axes, such as `{"age": ["young", "old"]}`, in the order of the compartments' axes.
        name: what reports call the model.
    """

    def __init__(
        self,
        field: Field,
        initial: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
        *,
        jumps: Sequence[Jump] = (),
        defaults: Mapping[str, Any] | None = None,
        strata: Mapping[str, Sequence[Any]] | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(field):
            raise EpijaxError("A model's first argument is a function (t, y, p) that returns a dict of flows.")
        # The integrator compiles the field itself, and must see inside it to find switch times.
        self.field: Field = field.__wrapped__ if isinstance(field, jax.stages.Wrapped) else field  # type: ignore[attr-defined]
        self.initial = dict(initial) if isinstance(initial, Mapping) else initial
        self.jumps = (jumps,) if isinstance(jumps, Jump) else tuple(jumps)
        self.defaults = dict(defaults or {})
        self.strata = {axis: tuple(labels) for axis, labels in (strata or {}).items()}
        self.name = name or getattr(field, "__name__", "model").strip("<>")
        self._schedules: tuple[tuple[str, Schedule], ...] = ()
        self._identity = object()

    def __repr__(self) -> str:
        return f"Model({self.name})"

    # Models are static arguments of compiled functions: equal ones share a compilation.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (self._identity, self._schedules) == (other._identity, other._schedules)

    def __hash__(self) -> int:
        return hash((self._identity, self._schedules))

    def initial_state(self, params: Mapping[str, Any]) -> Arrays:
        """The compartments on day 0, to start `diffrax.diffeqsolve` from."""
        from epijax.dynamics.system import System, bind

        return System(*bind(self, params)).initial

    def vector_field(self, t: Any, y: Mapping[str, Any], args: Mapping[str, Any]) -> Arrays:
        """dy/dt for `diffrax.ODETerm`, with `y` a dict of compartments and `args` the parameters."""
        if self.jumps:
            raise EpijaxError("This model has jumps, which a vector field cannot express. Use epijax.simulate.")
        given = {**self.defaults, **args}
        model = self._varying([(name, value) for name, value in given.items() if callable(value)])
        return net_change(y, evaluate(self.field, t, Names("compartment", y), model._params_at(t, given)))

    def _varying(self, schedules: Sequence[tuple[str, Schedule]]) -> "Model":
        """This model with the named parameters replaced by functions of `(t, p)`."""
        model = copy.copy(self)
        model._schedules = (*self._schedules, *schedules)
        return model

    def _params_at(self, t: Any, params: Mapping[str, Any], reads: set[str] | None = None) -> Names:
        with in_modellers_words():
            return Names("parameter", dict(_Resolving(t, params, self._schedules, reads)), reads)


class _Resolving(Mapping[str, Any]):
    """Parameters at one time. Each function is called when first needed, so their order does not matter.

    Several functions for one name apply in turn, each seeing under that name the value from the one before.
    """

    def __init__(
        self, t: Any, params: Mapping[str, Any], schedules: Sequence[tuple[str, Schedule]], reads: set[str] | None
    ) -> None:
        self.t, self.waiting, self.reads = t, list(schedules), reads
        # A NumPy array could not be indexed by a traced time.
        self.known = {name: jnp.asarray(v) if isinstance(v, np.ndarray) and v.ndim else v for name, v in params.items()}
        self.names = dict.fromkeys([*params, *(name for name, _ in schedules)])

    def __getitem__(self, name: str) -> Any:
        own = [schedule for other, schedule in self.waiting if other == name]
        self.waiting = [entry for entry in self.waiting if entry[0] != name]
        for schedule in own:
            self.known[name] = schedule(self.t, Names("parameter", self, self.reads))
        if name not in self.known:
            raise EpijaxError(
                f"The parameter {name!r} is defined in terms of itself. Give its base value another name."
            )
        return self.known[name]

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@contextmanager
def in_modellers_words() -> Iterator[None]:
    """Turn JAX's complaints about Python code in a model into advice."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise EpijaxError(
            "The model uses `if`, `min` or `max` on time, a compartment or a parameter. Use epijax.steps for a "
            "switch in time, epijax.threshold for one on the state, or jnp.where, jnp.minimum and jnp.maximum."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise EpijaxError(
            "The model hands a JAX value to NumPy, `math`, `int` or `float`. Use jax.numpy in their place."
        ) from error


def evaluate(field: Field, t: Any, y: Names, p: Names) -> Arrays:
    """Call a field or a jump, and return its terms under their standard keys."""
    with in_modellers_words():
        returned = field(t, y, p)
    if not isinstance(returned, Mapping):
        raise EpijaxError(f"A model must return a dict such as {{'S -> I': ...}}, not {type(returned).__name__}.")
    terms: Arrays = {}
    for key, value in returned.items():
        term = parse(key)
        for name in filter(None, (term.source, term.target)):
            if name not in y._values:
                raise EpijaxError(f"In {key!r}: {missing('compartment', name, y._values)}")
        terms[term.key] = terms[term.key] + jnp.asarray(value) if term.key in terms else jnp.asarray(value)
    return terms


def net_change(y: Mapping[str, Any], terms: Arrays) -> Arrays:
    """What `terms` add to each compartment."""
    change = {name: jnp.zeros_like(value, dtype=jnp.result_type(value, float)) for name, value in y.items()}
    for key, value in terms.items():
        source, target, _ = parse(key)
        if source:
            change[source] = change[source] - value
        if target:
            change[target] = change[target] + value
    return change
