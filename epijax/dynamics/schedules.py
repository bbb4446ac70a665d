"""Parameters that are functions of time. Dated series, random walks and scenarios' changes all become these."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epijax._errors import EpijaxError
from epijax._types import Params, Scalar
from epijax.dynamics.names import Names, in_modellers_words

Schedule: TypeAlias = Callable[[Scalar, Names], ArrayLike]
Schedules: TypeAlias = Sequence[tuple[str, Schedule]]
"""Each with the name of the parameter that it gives."""


@dataclass(frozen=True)
class Derived:
    """A function of the other parameters alone."""

    function: Callable[[Names], ArrayLike]

    def __call__(self, t: Scalar, p: Names) -> ArrayLike:
        return self.function(p)


def _arguments(function: Any) -> tuple[list[str], int]:
    """The names of a function's positional arguments, and how many of them it needs."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return [], 0
    positional = [one for one in parameters if one.kind <= one.VAR_POSITIONAL]
    needed = [one for one in positional if one.default is one.empty and one.kind < one.VAR_POSITIONAL]
    return [one.name for one in positional], len(needed)


def needed_arguments(function: object) -> int:
    return _arguments(function)[1]


def is_function(value: object) -> bool:
    """Whether a parameter is a function of `(t, p)` or of `p`. A network is callable too, but it is a pytree."""
    if not callable(value) or hasattr(value, "log_prob"):
        return False
    return jax.tree_util.all_leaves([value]) or needed_arguments(value) == 2


def is_of_p_alone(value: object) -> bool:
    """Whether it is a function `(p)`. One that could also take two arguments is told by the name of the first."""
    names, needed = _arguments(value) if is_function(value) else ([], 0)
    return needed == 1 and names[0] != "t" and (len(names) == 1 or names[0] == "p")


def is_named_as_ours(value: object, *names: str) -> bool:
    return callable(value) and _arguments(value)[0] == list(names)


def check_function(name: str, function: object, params: Params) -> None:
    names, needed = _arguments(function)
    if needed > 2 or (len(names) == 1 == needed and (names[0] == "t" or (names[0] != "p" and names[0] in params))):
        raise EpijaxError(
            f"The function for {name!r} takes ({', '.join(names)}). It must take (t, p) or (p), and read the other "
            "parameters as p.name."
        )
    if any(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(function)) and _is_unhashable(function):
        raise EpijaxError(
            f"{name!r} holds arrays, and would pass for a function (t, p). Put it in a dict under another name, and "
            "call it from the model or from a plain function."
        )


def _is_unhashable(function: object) -> bool:
    try:
        hash(function)
    except TypeError:
        return True
    return False


def as_schedule(function: Callable[..., ArrayLike]) -> Schedule:
    return Derived(function) if is_of_p_alone(function) else function


def params_when_needed(schedules: Schedules, params: Params, reads: set[str] | None = None) -> Names:
    """`p` on day 0, where only the functions that are read get called."""
    return Names("parameter", _Resolving(0.0, params, schedules, reads), reads)


def resolve(schedules: Schedules, t: Scalar, params: Params, reads: set[str] | None = None) -> dict[str, Any]:
    """Every parameter's value at time `t`. `reads` collects the names that the schedules use."""
    with in_modellers_words():
        return dict(_Resolving(t, params, schedules, reads))


def params_at(schedules: Schedules, t: Scalar, params: Params, reads: set[str] | None = None) -> Names:
    """The `p` that a model sees at time `t`. `reads` also collects the names that are read from it."""
    return Names("parameter", resolve(schedules, t, params, reads), reads)


class _Resolving(Mapping[str, Any]):
    """Parameters at one time. Each function is called when first needed, so their order does not matter.

    Several functions for one name apply in turn, each seeing under that name the value from the one before.
    """

    def __init__(self, t: Scalar, params: Params, schedules: Schedules, reads: set[str] | None) -> None:
        self.t, self.waiting, self.reads = t, list(schedules), reads
        # A NumPy array could not be indexed by a traced time.
        self.known = {name: jnp.asarray(v) if isinstance(v, np.ndarray) and v.ndim else v for name, v in params.items()}
        self.names = dict.fromkeys([*params, *(name for name, _ in schedules)])

    def __getitem__(self, name: str) -> Any:
        own = [schedule for other, schedule in self.waiting if other == name]
        self.waiting = [entry for entry in self.waiting if entry[0] != name]
        for schedule in own:
            self.known[name] = schedule(self.t, Names("parameter", self, self.reads))
            if hasattr(self.known[name], "log_prob"):
                raise EpijaxError(
                    f"The function for {name!r} returns a distribution. A prior goes in a Problem, and may depend on "
                    "the other parameters but not on time: write it as lambda p: ..."
                )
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
