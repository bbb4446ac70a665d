"""What an observation does with a run, seen by trying it: which series it reads, and whether it adds up over days."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from epijax._errors import EpijaxError
from epijax._types import Arrays, Values
from epijax.dynamics.layout import Layout
from epijax.dynamics.model import Model
from epijax.dynamics.timeline import Timeline
from epijax.problem.expected import Run
from epijax.problem.observations import Measured

_SIZES = (1e-4, 1.0, 1e3, 1e7)
"""Flows of these sizes are tried, since a function may bend only beyond some level."""


@dataclass(frozen=True, eq=False)
class Reading:
    column: str
    x: Measured
    model: Model
    layout: Layout
    params: Values
    days: int

    def _run(self, series: Arrays, params: Values, timeline: Timeline | None = None) -> Run:
        return Run.of(self.model, self.layout, timeline or Timeline(self.days), params, series)

    def _measured(self, series: Arrays, params: Values) -> jax.Array:
        return self._run(series, params).measure(self.column, self.x)

    def _series(self, points: int | None = None) -> dict[str, np.ndarray]:
        rng, points = np.random.default_rng(0), points or self.days + 1
        return {key: rng.uniform(1, 2, (points, *shape)) for key, shape in self.layout.series.items()}

    @cached_property
    def traced(self) -> tuple[set[str], bool]:
        """The compartments and flows that it reads, and whether it takes a running sum."""
        keys: set[str] = set()
        operations = []

        def trace(series: Arrays, params: Arrays) -> None:
            run = self._run(series, params)  # Outside, for a random walk's own running sum is not the observation's.
            operations.append(str(jax.make_jaxpr(lambda: run.measure(self.column, self.x, keys))()))

        jax.eval_shape(trace, self._series(), self.params)
        return keys, "cumsum" in operations[0]

    @property
    def flows_or_not(self) -> list[bool]:
        """For each series that it reads, whether that is a flow."""
        return [key in self.layout.flows for key in self.traced[0]]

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

    def is_pointwise(self, summed: bool) -> bool:
        """Whether it treats each point by itself. If not, it must mean the same however the days are cut."""
        if isinstance(self.x, str):
            return True
        fine, coarse = Timeline(4, (0.5, 1.25, 1.5, 3.75)), Timeline(4)
        series, order = self._series(len(fine)), np.array([4, 0, 7, 2, 8, 5, 1, 3, 6])

        def tried(series: Arrays, params: Arrays) -> list[tuple[jax.Array, jax.Array]]:
            series = {key: value.at[0].set(0) if key in self.layout.flows else value for key, value in series.items()}
            by_day = {key: fine.at(value, coarse.times, key in self.layout.flows) for key, value in series.items()}
            run, daily = self._run(series, params, fine), self._run(by_day, params, coarse)
            still = [jax.tree.map(lambda v: jnp.broadcast_to(v[:1], v.shape), one.varying) for one in (run, daily)]
            shuffled = run._replace(
                states=jax.tree.map(lambda v: v[order], series),
                varying=jax.tree.map(lambda v: v[order], run.varying),
                labels=run.labels._replace(times=tuple(fine.times[order])),
            )
            runs = (run, shuffled, run._replace(varying=still[0]), daily._replace(varying=still[1]))
            plain, mixed, cut, whole = (one.measure(self.column, self.x) for one in runs)
            return [(plain[order], mixed), (fine.at(cut, coarse.times, summed), whole)]

        try:
            pairs = jax.jit(tried)(series, self.params)
            pointwise, consistent = (np.allclose(one, other, equal_nan=True) for one, other in pairs)
        except EpijaxError:
            pointwise = consistent = False
        if not (pointwise or consistent):
            raise EpijaxError(
                f"The function observed by {self.column!r} counts on one value for each whole {self.model.unit}, as a "
                "convolution or an array by day does, but this run also has points between them: see run.times. "
                "Use delay= for a convolution, and a parameter that is a function (t, p) for values in time."
            )
        return bool(pointwise)
