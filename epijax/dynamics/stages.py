"""Pieces for people who move on by stages: Erlang waiting times, and ageing within an array."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from epijax._errors import whole
from epijax._types import Arrays, Numbers, Scalar
from epijax.dynamics.names import Names
from epijax.dynamics.trajectory import Trajectory


@dataclass(frozen=True)
class Stages:
    """A compartment in `count` stages, named `I1`, `I2`, ..., so that the time spent in it is Erlang.

    Each stage is an ordinary compartment, and may be an array of ages or places.

    >>> infectious = Stages("I", 3)
    >>> infectious.first, infectious.initial(10)
    ('I1', {'I1': 10, 'I2': 0.0, 'I3': 0.0})
    """

    name: str
    count: int

    def __post_init__(self) -> None:
        whole("The number of stages", self.count)

    @property
    def names(self) -> list[str]:
        return [f"{self.name}{stage + 1}" for stage in range(int(self.count))]

    @property
    def first(self) -> str:
        return self.names[0]

    def initial(self, people: Numbers = 0.0) -> dict[str, Numbers]:
        """For a model's `initial`: `people` in the first stage, and nobody in the others."""
        return {**dict.fromkeys(self.names, 0.0), self.first: people}

    def total(self, y: Names | Trajectory) -> jax.Array:
        """The people in all stages, of a state or of a run."""
        return jnp.asarray(sum(y[name] for name in self.names))

    def flows(self, y: Names, days: Scalar, to: str = "") -> Arrays:
        """The flows from each stage to the next, and from the last `to` a compartment, which take `days` on average."""
        targets = [*self.names[1:], to]
        return {
            f"{name} -> {then}": y[name] * self.count / days for name, then in zip(self.names, targets, strict=True)
        }


def onward(leaving: Numbers, axis: int = 0) -> jax.Array:
    """The move `"I -> I"` in which the amounts `leaving` each stratum go to the next along `axis`, as in ageing.

    Nobody leaves the last stratum this way: give that a flow of its own.

    >>> onward([3.0, 2.0, 1.0]).tolist()
    [[0.0, 3.0, 0.0], [0.0, 0.0, 2.0], [0.0, 0.0, 0.0]]
    """
    leaving = jnp.atleast_1d(jnp.asarray(leaving))
    size = leaving.shape[axis]
    others = [other for other in range(leaving.ndim) if other != axis % leaving.ndim]
    return leaving[..., None] * jnp.expand_dims(jnp.eye(size, k=1), others)
