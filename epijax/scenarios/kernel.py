"""The compiled part of a sweep: a batch of scenarios in, what `reduce` keeps out."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from epijax._errors import EpijaxError
from epijax.dynamics.accuracy import run_difference
from epijax.dynamics.integrate import Solved, integrate
from epijax.dynamics.model import Arrays, Model, in_modellers_words
from epijax.dynamics.stepping import Method
from epijax.dynamics.system import System
from epijax.dynamics.trajectory import Trajectory
from epijax.inference.density import Density
from epijax.scenarios.reducers import _AcrossDraws


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    """All of a sweep but its scenarios."""

    fixed: Arrays
    draws: Arrays
    density: Density | None
    """After a fit or a posterior: adds the expected value of each observed column to the run."""
    model: Model = dataclasses.field(metadata={"static": True})
    days: int = dataclasses.field(metadata={"static": True})
    since: int = dataclasses.field(metadata={"static": True})
    """The day that `reduce` sees as day 0."""
    method: Method = dataclasses.field(metadata={"static": True})
    reducers: tuple[Callable, ...] = dataclasses.field(metadata={"static": True})

    @property
    def draw_count(self) -> int:
        return len(next(iter(self.draws.values()))) if self.draws else 1

    def system(self, own: Arrays) -> System:
        return System(self.model, {**self.fixed, **own})

    def reduce(self, own: Arrays, values: Arrays) -> Arrays:
        system = self.system(own)
        restarting = set(system.layout.flows)
        if self.density is not None:
            values = {**self.density.observe(system.params, values).daily, **values}
            restarting |= {channel.column for channel in self.density.channels if channel.summed}
        if self.since:
            values = {key: value[self.since : self.days + 1] for key, value in values.items()}
            values = {key: value.at[0].set(0) if key in restarting else value for key, value in values.items()}
        run = Trajectory._of(system, values)
        kept: Arrays = {} if self.reducers else {name: run[name][-1] for name in system.initial}
        for reducer in self.reducers:
            with in_modellers_words():
                found = reducer(run)
            if not isinstance(found, Mapping):
                raise EpijaxError("reduce must return a dict, such as {'peak': run['I'].max()}.")
            kept.update(found)
        return {
            str(key): value if isinstance(value, _AcrossDraws) else jnp.asarray(value, system.dtype)
            for key, value in kept.items()
        }


def _over_runs(job: Job, scenarios: Arrays, one: Callable[[Arrays], tuple[Arrays, Any]]) -> tuple[Arrays, Any]:
    """Map `one` over every scenario and draw. Its second result comes back as `(scenario, draw)` arrays."""
    count, draws = len(next(iter(scenarios.values()))), job.draw_count
    runs = {name: jnp.tile(value, (count, *[1] * (value.ndim - 1))) for name, value in job.draws.items()}
    runs.update({name: jnp.repeat(value, draws, axis=0) for name, value in scenarios.items()})
    kept, checks = jax.tree.map(lambda x: x.reshape(count, draws, *x.shape[1:]), jax.vmap(one)(runs))
    for key, value in kept.items():
        if not isinstance(value, _AcrossDraws):
            kept[key] = value if job.draws else value[:, 0]
        elif job.draws:
            kept[key] = jnp.moveaxis(jnp.quantile(value.values, jnp.asarray(value.levels), axis=1), 0, 1)
        else:
            raise EpijaxError(
                "bands are quantiles over draws, so give posterior=. For quantiles over the scenarios, keep the "
                "series with reduce=lambda run: {'I': run['I']} and call .quantile(levels, 'scenario')."
            )
    return kept, checks


def _kept_if(solved: jax.Array, kept: Arrays) -> Arrays:
    return jax.tree.map(lambda x: jnp.where(solved, x, jnp.nan), kept)


@partial(jax.jit, static_argnums=2)
def fast(job: Job, scenarios: Arrays, steps: int | None) -> tuple[Arrays, jax.Array]:
    """One pass at `steps` a day. Also returns each run's roughness, which is NaN if it failed."""

    def one(own: Arrays) -> tuple[Arrays, jax.Array]:
        solved = integrate(job.system(own), job.days, dataclasses.replace(job.method, steps=steps, batched=True))
        kept = job.reduce(own, solved.values)
        # A NaN may be what `reduce` means to return. Only solving the run again, whole, can tell.
        unclear = ~jnp.isfinite(sum(value.sum() for value in jax.tree.leaves(kept)))
        roughness = jnp.where(unclear, jnp.inf, solved.roughness) if job.method.refines else 0
        return _kept_if(solved.finite, kept), jnp.where(solved.finite, roughness, jnp.nan)

    return _over_runs(job, scenarios, one)


@jax.jit
def careful(job: Job, scenarios: Arrays, splits: Any) -> tuple[Arrays, tuple[jax.Array, jax.Array, jax.Array]]:
    """Passes at `splits` and at twice that.

    Returns the second's results, the difference between the two, the first's roughness, and whether it was solved.
    """

    def one(own: Arrays) -> tuple[Arrays, Any]:
        def solve(splits: jax.Array) -> Solved:
            return integrate(job.system(own), job.days, job.method, splits=splits)

        both = jax.lax.map(solve, splits * jnp.arange(1, 3))
        coarse, fine = ({key: value[i] for key, value in both.values.items()} for i in range(2))
        solved = jnp.isfinite(sum(value[-1].sum() for value in fine.values()))
        return _kept_if(solved, job.reduce(own, fine)), (run_difference(coarse, fine), both.roughness[0], solved)

    return _over_runs(job, scenarios, one)
