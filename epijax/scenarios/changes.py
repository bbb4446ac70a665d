"""`Change`: a scenario as a factor on a parameter, from some day on."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from epijax._errors import EpijaxError, unknown
from epijax._types import Batch, Date, Numbers, Scalar
from epijax.dynamics.model import Model, with_schedules
from epijax.dynamics.names import Names
from epijax.dynamics.rates import ramp
from epijax.dynamics.trees import is_tree

FIELDS = ("factor", "start", "over", "lasting")
FOREVER = 1e9
"""Days, for a change that lasts where a number is needed."""


@dataclass(frozen=True)
class Change:
    """Multiply a parameter by `factor`, from day `start` on.

    In a sweep, any of the numbers may be the name of a swept or given parameter.

    Args:
        start: a day number. After a fit or a posterior it counts from the last observation, so that a negative
            one asks what would have happened; it may then be a date.
        over: the days that the change takes to come in, and to go out.
        lasting: the days from `start` until it begins to go out; by default it stays.
    """

    parameter: str
    factor: Numbers | str
    _: KW_ONLY
    start: Scalar | np.number | Date = 0
    over: Scalar | str = 0
    lasting: Scalar | str | None = None

    def __post_init__(self) -> None:
        for name in ("factor", "over", "lasting"):
            value = getattr(self, name)
            if isinstance(value, int | float) and not value >= 0:
                raise EpijaxError(f"A change's {name} must be zero or more, not {value}.")


Changes: TypeAlias = Change | Sequence[Change] | None


@dataclass(frozen=True)
class Scaled:
    """A change as a function of time. Its fields name the parameters that hold its numbers."""

    parameter: str
    factor: str
    start: str
    over: str
    lasting: str | None
    origin: float

    def __call__(self, t: Scalar, p: Names) -> jax.Array:
        start = p[self.start] + self.origin
        share = ramp(t, start, p[self.over], initial=0.0)
        if self.lasting:
            share = share - ramp(t, start + p[self.lasting], p[self.over], initial=0.0)
        if is_tree(p[self.parameter]):
            raise EpijaxError(
                f"{self.parameter!r} is a pytree, and a Change multiplies numbers. Name one of its leaves, as in "
                f"'{self.parameter}.rate', or give the model a factor to change."
            )
        return p[self.parameter] * (1 + (p[self.factor] - 1) * share)


def as_changes(given: object) -> list[Change]:
    changes: list[Any] = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(change, Change) for change in changes):
        raise EpijaxError(
            f"A scenario is an epijax.Change or a list of them, such as Change('beta', 0.5); not {given!r}."
        )
    return changes


def changeable(parameter: str, reads: frozenset[str]) -> None:
    if parameter not in reads:
        raise unknown("rate to change called", parameter, sorted(reads))


def apply(model: Model, changes: Sequence[Change], origin: float = 0) -> tuple[Model, Batch]:
    """The changed model, and the parameters that hold the changes' numbers. Starts count from day `origin`."""
    numbers: Batch = {}
    for index, change in enumerate(changes):
        names: list[Any] = []
        for field in FIELDS:
            value = getattr(change, field)
            names.append(value if value is None or isinstance(value, str) else f"change {index} {field}")
            if names[-1] is not value:
                numbers[names[-1]] = np.asarray(value, float)
        model = with_schedules(
            model,
            [(change.parameter, Scaled(change.parameter, **dict(zip(FIELDS, names, strict=True)), origin=origin))],
        )
    return model, numbers
