"""The time loop that every simulation, fit and sweep runs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
    """The root sum of squares of RK4's local error estimates, each as a share of that interval's movement.

    A run's relative error grows about as its square.
    """
    finite: jax.Array
    """Whether the compartments that drive the model end finite. A NaN never leaves them, so this shows a failure."""


def nodes_per_day(layout: Layout, steps: int | None = None) -> int:
    """One, unless the model reads its past, which is kept at every node."""
    if not layout.remembered:
        return 1
    return delays.POINTS_PER_DAY if steps is None or steps % delays.POINTS_PER_DAY == 0 else steps


def _size(change: Arrays) -> Any:
    return jax.lax.stop_gradient(sum(jnp.abs(value).sum() for value in change.values()))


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
        self.margin = 16 * float(jnp.finfo(system.dtype).eps) * days
        spoil = jnp.where(system.starts_negative(), jnp.nan, 0).astype(system.dtype)
        self.first = {key: value + spoil for key, value in {**system.initial, **flows}.items()}
        self.history = delays.empty_history(self.grid, {key: self.first[key] for key in system.layout.remembered})
        widest = max(8, sum(math.prod(shape) for shape in system.layout.compartments.values()))
        self.early, self.late, (used, _) = hoist.split(
            self._slope, jnp.zeros((), system.dtype), (self.first, self.history), widest
        )
        # A compartment that only collects need not be computed unless it is asked for.
        self.driving = [name for name in system.initial if used[name] or name in self.history]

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

    def _at(self, start: Any, length: Any, share: Any) -> Any:
        """The field's timed part at `share` of an interval, a hair inside it to see a switch from the right side."""
        timed = self.early(start + self.margin + share * jnp.maximum(length - 2 * self.margin, 0))
        if not self.method.batched:
            return timed
        # XLA recomputes cheap operations for every compartment, but stores the result of a division: divide by one.
        return [value / (1 + 0 * start) if value.dtype == start.dtype else value for value in timed]

    def ahead_of_time(self, nodes: jax.Array) -> tuple[Any, Any]:
        """Each interval's length, and the timed part of the field at every stage of its steps."""
        shares = (np.add.outer(np.arange(self.splits), _STAGES) / self.splits).astype(self.grid.dtype)
        start = jax.vmap(self.grid.time)(nodes)
        length = jax.vmap(self.grid.time)(nodes + 1) - start
        over_stages = jax.vmap(jax.vmap(self._at, (None, None, 0)), (None, None, 0))
        timed = jax.vmap(over_stages, (0, 0, None))(start, length, shares)
        # One array a stage: the loop then reads and differentiates scalars, not slices.
        each = slice(None) if self.splits > 1 else 0
        return length, [[value[:, each, stage] for value in timed] for stage in range(len(_STAGES))]

    def cross(self, start: Any, length: Any, known: Any, y: Arrays, history: Arrays) -> tuple[Arrays, jax.Array]:
        """Integrate over one interval. Returns the state and the summed local error estimates."""
        error = jnp.zeros((), self.grid.dtype)
        if self.method.adaptive:
            return adaptive_steps(
                self.method, lambda s, y: self.late(self._at(start, length, s), (y, history)), length, y
            ), error

        def step(carry: tuple[Arrays, Any], which: Any) -> tuple[tuple[Arrays, Any], None]:
            def slope(share: Any, y: Arrays) -> Arrays:
                if known is None:
                    return self.late(self._at(start, length, (which + share) / self.splits), (y, history))
                return self.late(which[_STAGES.index(share)], (y, history))

            y, local = fixed_step(
                self.method.solver, slope, length * (1 / jnp.asarray(self.splits, error.dtype)), carry[0]
            )
            return (y, carry[1] + (0 if local is None else _size({name: local[name] for name in self.driving}))), None

        if not isinstance(self.splits, int):
            return jax.lax.fori_loop(0, self.splits, lambda i, c: step(c, i.astype(error.dtype))[0], (y, error))
        # Recomputing a step on the way back is faster than storing its stages; but it would store a whole history.
        stepper = step if history else jax.checkpoint(step, prevent_cse=False)
        if self.splits == 1:
            return stepper((y, error), 0.0 if known is None else known)[0]
        each = jnp.arange(self.splits, dtype=error.dtype) if known is None else known
        return jax.lax.scan(stepper, (y, error), each, length=self.splits)[0]

    def remember(self, node: Any, start: Any, length: Any, before: Arrays, after: Arrays, history: Arrays) -> Arrays:
        if not history:
            return history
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
            change = self._change(t, y, history, jump.effect, t - self.margin if jump.at is None else None)
            y = {key: jnp.where(due, value + change[key], value) for key, value in y.items()}
        return y


def integrate(system: System, days: int, method: Method, *, splits: Any = None, precompute: bool = False) -> Solved:
    """Integrate for `days` days.

    Args:
        splits: a traced number of steps to each interval, so that one compilation serves every refinement.
            Such a run cannot be differentiated in reverse.
        precompute: evaluate the field's timed part for all steps at once. Faster for gradients,
            except in a batch whose runs each have their own grid.
    """
    loop = _Loop(system, days, method, splits)
    nodes = jnp.arange(loop.grid.size, dtype=jnp.int32)
    precompute = precompute and splits is None and isinstance(method.solver, RK4)
    precompute = precompute and not (method.batched and loop.grid.positions)

    floor = 1e-12 * _size(loop.first) + 1e-12

    def interval(carry: Any, item: Any) -> tuple[Any, Arrays]:
        (y, history, start, roughness), (node, ahead) = carry, item
        end = loop.grid.time(node + 1)
        length, known = ahead or (end - start, None)
        new_day = loop.grid.ends_day(node)
        before = {**y, **{key: jnp.where(new_day, 0, y[key]) for key in system.layout.flows}}
        y, local = loop.cross(start, length, known, before, history)
        moved = floor + _size({name: y[name] - before[name] for name in loop.driving})
        history = loop.remember(node, start, length, before, y, history)
        y = loop.jump(node + 1, y, history)
        return (y, history, end, roughness + (local / moved) ** 2), y

    zero = jnp.zeros((), system.dtype)
    first = (loop.first, loop.history, zero, zero)
    ahead = loop.ahead_of_time(nodes) if precompute else None
    (last, _, _, roughness), records = jax.lax.scan(interval, first, (nodes, ahead))
    # The last day comes from the loop's carry, so that a caller who reads only that does not pay for the records.
    values = {
        key: jnp.concatenate([loop.first[key][None], loop.grid.daily(records[key])[:-1], last[key][None]])
        for key in last
    }
    return Solved(
        values,
        jnp.sqrt(roughness),
        jnp.isfinite(_size({name: last[name] for name in loop.driving}) + _size(loop.first)),
    )
