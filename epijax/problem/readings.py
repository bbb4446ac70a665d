"""What an observation does with a run, seen by trying it: which series it reads, and whether it adds up over days."""

from typing import Literal, NamedTuple

import jax
import numpy as np

from epijax._types import Arrays, Values
from epijax.dynamics.layout import Layout
from epijax.dynamics.model import Model
from epijax.dynamics.names import Names
from epijax.dynamics.trajectory import Labels, Trajectory
from epijax.problem.density import measure, varying_by_day
from epijax.problem.observations import Measured

_SIZES = (1e-4, 1.0, 1e3, 1e7)
"""Flows of these sizes are tried, since a function may bend only beyond some level."""


class Reading(NamedTuple):
    column: str
    x: Measured
    model: Model
    layout: Layout
    params: Values
    days: int

    def _measured(self, series: Arrays, params: Values) -> jax.Array:
        return self._of(series, self._p(params))

    def _p(self, params: Values) -> Names:
        return Names("parameter", {**params, **varying_by_day(self.model, params, self.days)})

    def _of(self, series: Arrays, p: Names, reads: set[str] | None = None) -> jax.Array:
        run = Trajectory(series, Labels.of(self.model, self.layout), reads=reads)
        return measure(self.column, self.x, run, p, self.days)

    def _series(self) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(0)
        return {key: rng.uniform(1, 2, (self.days + 1, *shape)) for key, shape in self.layout.series.items()}

    def traced(self) -> tuple[set[str], bool]:
        """The compartments and flows that it reads, and whether it takes a running sum."""
        keys: set[str] = set()
        operations = []

        def trace(series: Arrays, params: Arrays) -> None:
            p = self._p(params)  # Outside, for a random walk's own running sum is not the observation's.
            operations.append(str(jax.make_jaxpr(lambda: self._of(series, p, keys))()))

        jax.eval_shape(trace, self._series(), self.params)
        return keys, "cumsum" in operations[0]

    def is_by_stratum(self) -> bool:
        return jax.eval_shape(self._measured, self._series(), self.params).size > self.days + 1

    def scaling(self) -> Literal["amount", "ratio", "other"]:
        """How it answers to larger flows: along a straight line, not at all, or otherwise."""
        series = self._series()

        def at(size: jax.Array, params: Values) -> jax.Array:
            return self._measured({key: size * value for key, value in series.items()}, params)

        sizes = np.outer([1, 2, 3], _SIZES)
        once, twice, thrice = np.asarray(jax.jit(jax.vmap(jax.vmap(at, (0, None)), (0, None)))(sizes, self.params))
        if np.allclose(once, thrice, rtol=1e-9, atol=0):
            return "ratio"
        return "amount" if np.allclose(once + thrice, 2 * twice, rtol=1e-9, atol=0) else "other"
