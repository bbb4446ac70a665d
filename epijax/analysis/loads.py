"""The quantity that a schedule of reductions must hold under a capacity, over a job's draws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from epijax._batches import in_batches, take
from epijax._compiling import compiled_wide
from epijax._errors import EpijaxError
from epijax._types import Array, Values
from epijax.dynamics.integrate import integrate
from epijax.sweeps.kernel import Job

REDUCTION = "contact reduction"
"""The parameter that holds the schedule."""
BATCH = 64
"""Draws in one call. They fit a core's cache, and sets of any size share the compilation."""


def only(job: Job, index: np.ndarray) -> Job:
    return dataclasses.replace(job, draws=take(job.draws, index))


@compiled_wide
def batch_loads(job: Job, reduction: Array) -> jax.Array:
    """The quantity by draw and day."""
    method = dataclasses.replace(job.method, batched=True)

    def one(draw: Values) -> jax.Array:
        own = {**draw, REDUCTION: reduction}
        solved = integrate(job.system(own), job.timeline, method, precompute=True, checked=False)
        return jnp.asarray(job.reduce(own, solved.values)["load"])

    return jax.vmap(one, axis_size=job.draw_count)(job.draws)


def loads_of(job: Job, reduction: Array, index: np.ndarray | None = None) -> np.ndarray:
    """The same for the draws in `index`, or for all. A failed solve is an error."""
    index = np.arange(job.draw_count) if index is None else index
    size = min(BATCH, job.draw_count) if jax.default_backend() == "cpu" else job.draw_count
    loads = in_batches(lambda part: batch_loads(only(job, part), reduction), index, size)
    if not np.isfinite(loads).all():
        raise EpijaxError("The solve failed for some draws. epijax.sweep shows which.")
    return loads


class Check:
    """Whether schedules hold the capacity in the share `needed` of a job's draws."""

    def __init__(self, job: Job, capacity: float, needed: float) -> None:
        self.job, self.capacity, self.needed = job, capacity, needed
        self._last_peaks = np.zeros(job.draw_count)

    def holds(self, reduction: np.ndarray) -> bool:
        """The draws that last peaked highest are run first, so that a schedule that fails mostly does so at once."""
        order, within = np.argsort(-self._last_peaks, kind="stable"), self.job.draw_count
        for part in np.split(order, [BATCH] if len(order) > BATCH else []):
            within -= int((self._peaks(reduction, part) > self.capacity).sum())
            if within / self.job.draw_count < self.needed:
                return False
        return True

    def share(self, reduction: np.ndarray) -> float:
        return float((self._peaks(reduction) <= self.capacity).mean())

    def overshoot(self, reduction: Array) -> float:
        """The log of the peaks' quantile over the capacity."""
        return float(np.log(np.quantile(self._peaks(reduction), self.needed, method="higher") / self.capacity))

    def _peaks(self, reduction: Array, index: np.ndarray | None = None) -> np.ndarray:
        peaks = loads_of(self.job, reduction, index)[:, 1:].max(axis=1)
        self._last_peaks[slice(None) if index is None else index] = peaks
        return peaks
