"""Parameters that are functions of time. Dated series, random walks and scenarios' changes all become these."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epijax._errors import EpijaxError
from epijax._types import Params, Scalar
from epijax.dynamics.names import Names, in_modellers_words

Schedule: TypeAlias = Callable[[Scalar, Names], ArrayLike]
Schedules: TypeAlias = Sequence[tuple[str, Schedule]]
"""Each with the name of the parameter that it gives."""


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
