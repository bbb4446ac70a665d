"""The time loop that every simulation, fit and sweep runs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from epijax.dynamics import delays, hoist
from epijax.dynamics.grid import Grid
from epijax.dynamics.model import Arrays, net_change
from epijax.dynamics.stepping import RK4, Method, adaptive_steps, fixed_step
from epijax.dynamics.switches import watching
from epijax.dynamics.system import Layout, System

_STAGES = (0.0, 0.5, 1.0)


class Solved(NamedTuple):
    values: Arrays
    """Each compartment's level and each flow's daily amount, day 0 first. NaN after a failure."""
    roughness: jax.Array
    """RK4's local error estimates as a share of all movement: it ranks runs by how hard they are to integrate."""


def nodes_per_day(layout: Layout, steps: int | None = None) -> int:
    """One, unless the model reads its past, which is kept at every node."""
    if not layout.remembered:
        return 1
    return delays.POINTS_PER_DAY if steps is None or steps % delays.POINTS_PER_DAY == 0 else steps


def _inside(start: Any, length: Any, share: Any) -> jax.Array:
    """The time at `share` of an interval, kept off its ends so that a switch there is seen from the right side."""
    t = start + length * share
    margin = 16 * jnp.finfo(t.dtype).eps * jnp.maximum(start + length, 1)
    inside = jnp.maximum(jnp.minimum(t, start + length - margin), start + margin)
    return t + jax.lax.stop_gradient(inside - t)


class _Loop:
    """The carried state `y` holds the compartments, and what has flowed since the day began."""

    def __init__(self, system: System, days: int, method: Method, splits: Any) -> None:
        self.system, self.method = system, method
        per_day = nodes_per_day(system.layout, method.steps)
        self.splits = (method.steps or per_day) // per_day if splits is None else splits
        self.jump_times = system.jump_times()
        breaks = [jnp.zeros(0, system.dtype), *self.jump_times, *system.switch_times()]
        self.grid = Grid(days, per_day, jnp.concatenate(breaks))
        flows = {key: jnp.zeros(shape, system.dtype) for key, shape in system.layout.flows.items()}
        self.first = {**system.initial, **flows}
        self.history = delays.empty_history(self.grid, {key: self.first[key] for key in system.layout.remembered})
        widest = max(8, sum(math.prod(shape) for shape in system.layout.compartments.values()))
        self.early, self.late = hoist.split(
            self._slope, jnp.zeros((), system.dtype), (self.first, self.history), widest
        )

    def _change(
        self, t: Any, y: Arrays, history: Arrays, field: Callable | None = None, params_at: Any = None
    ) -> Arrays:
        def past(key: str, days: Any) -> jax.Array:
            return delays.look_back(self.grid, history[key], self.system.initial.get(key), t, days)

        terms = self.system.terms(t, y, past, field, params_at)
        flows = {key: terms.get(key, jnp.zeros_like(y[key])) for key in self.system.layout.flows}
        return {**net_change(self.system.initial, terms), **flows}

    def _slope(self, t: Any, state: tuple[Arrays, Arrays]) -> Arrays:
        with watching(t):
            return self._change(t, *state)

    def _span(self, node: Any) -> tuple[jax.Array, jax.Array]:
        start = self.grid.time(node)
        return start, self.grid.time(node + 1) - start

    def _at(self, start: Any, length: Any, share: Any) -> Any:
        return self.early(_inside(start, length, share))

    def ahead_of_time(self, nodes: jax.Array) -> tuple[Any, Any]:
        """Each interval's length, and the timed part of the field at every stage of its steps."""
        shares = (jnp.arange(self.splits)[:, None] + jnp.asarray(_STAGES)[None, :]).astype(
            self.grid.dtype
        ) / self.splits
        start, length = jax.vmap(self._span)(nodes)
        over_stages = jax.vmap(jax.vmap(self._at, (None, None, 0)), (None, None, 0))
        return length, jax.vmap(over_stages, (0, 0, None))(start, length, shares)

    def cross(self, node: Any, known: Any, y: Arrays, history: Arrays) -> tuple[Arrays, jax.Array]:
        """Integrate over one interval. Returns the state and the summed local error estimates."""
        start, length = self._span(node)
        error = jnp.zeros((), self.grid.dtype)
        if self.method.adaptive:
            return adaptive_steps(
                self.method, lambda s, y: self.late(self._at(start, length, s), (y, history)), length, y
            ), error

        def step(carry: tuple[Arrays, Any], which: Any) -> tuple[tuple[Arrays, Any], None]:
            def slope(share: Any, y: Arrays) -> Arrays:
                if known is None:
                    return self.late(self._at(start, length, (which + share) / self.splits), (y, history))
                return self.late([value[_STAGES.index(share)] for value in which], (y, history))

            h = (length if known is None else known[0]) / self.splits
            y, local = fixed_step(self.method.solver, slope, h, carry[0])
            return (y, carry[1] + (0 if local is None else self.size(local))), None

        if not isinstance(self.splits, int):
            return jax.lax.fori_loop(0, self.splits, lambda i, c: step(c, i.astype(error.dtype))[0], (y, error))
        # Recomputing a step on the way back is faster than storing its stages; but it would store a whole history.
        stepper = step if history else jax.checkpoint(step, prevent_cse=False)
        each = jnp.arange(self.splits, dtype=error.dtype) if known is None else known[1]
        if self.splits == 1:
            return stepper((y, error), 0.0 if known is None else [value[0] for value in each])[0]
        return jax.lax.scan(stepper, (y, error), each, length=self.splits)[0]

    def size(self, change: Arrays) -> Any:
        return jax.lax.stop_gradient(sum(jnp.abs(change[name]).sum() for name in self.system.initial))

    def remember(self, node: Any, before: Arrays, after: Arrays, history: Arrays) -> Arrays:
        if not history:
            return history
        start, length = self._span(node)
        k0 = self.late(self._at(start, length, 0.0), (before, history))
        k1 = self.late(self._at(start, length, 1.0), (after, history))
        return {
            key: past.at[node].set(jnp.stack([v[key] for v in (before, k0, after, k1)]))
            for key, past in history.items()
        }

    def jump(self, node: Any, y: Arrays, history: Arrays) -> Arrays:
        first = 0
        for jump, times in zip(self.system.model.jumps, self.jump_times, strict=True):
            due = self.grid.ends_day(node) if jump.at is None else jnp.asarray(False)
            for index in range(first, first + len(times)):
                due |= (self.grid.positions[index] == node) & self.grid.inside[index]
            first += len(times)
            t = self.grid.time(node)
            # A daily jump closes its day, so it must not see the next day's value of a series.
            change = self._change(t, y, history, jump.effect, _inside(t - 1, 1, 1.0) if jump.at is None else None)
            y = {key: jnp.where(due, value + change[key], value) for key, value in y.items()}
        return y


def integrate(system: System, days: int, method: Method, *, splits: Any = None, precompute: bool = False) -> Solved:
    """Integrate for `days` days.

    Args:
        splits: a traced number of steps to each interval, so that one compilation serves every refinement.
            Such a run cannot be differentiated in reverse.
        precompute: evaluate the field's timed part for all steps at once. Faster for one run's gradient,
            slower for a wide batch.
    """
    loop = _Loop(system, days, method, splits)
    nodes = jnp.arange(loop.grid.size, dtype=jnp.int32)
    precompute = precompute and splits is None and isinstance(method.solver, RK4)

    def interval(carry: Any, item: Any) -> tuple[Any, Arrays]:
        (before, history, error, moved), (node, known) = carry, item
        y, local = loop.cross(node, known, before, history)
        moved += loop.size({name: y[name] - before[name] for name in system.initial})
        history = loop.remember(node, before, y, history)
        y = loop.jump(node + 1, y, history)
        new_day = loop.grid.ends_day(node + 1)
        carried = {**y, **{key: jnp.where(new_day, 0, y[key]) for key in system.layout.flows}}
        return (carried, history, error + local, moved), y

    floor = 1e-9 * loop.size(loop.first) + jnp.finfo(system.dtype).tiny
    start = (loop.first, loop.history, jnp.zeros((), system.dtype), floor)
    (_, _, error, moved), records = jax.lax.scan(
        interval, start, (nodes, loop.ahead_of_time(nodes) if precompute else None)
    )
    spoil = jnp.where(system.starts_negative(), jnp.nan, 0).astype(system.dtype)
    values = {
        key: jnp.concatenate([loop.first[key][None], loop.grid.daily(records[key])]) + spoil for key in loop.first
    }
    return Solved(values, error / moved + spoil)
