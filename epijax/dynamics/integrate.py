"""The time loop that every simulation, fit and sweep runs.

`Grid` cuts the run into intervals, which end on each day, switch and jump. One `lax.scan` takes them in turn, and in
each it does four things (see `_Loop.advance`):

1. If a day begins, set the flows' totals back to zero.
2. Cross the interval, in `splits` equal steps of the solver.
3. If the model has delays, remember the interval.
4. Apply the jumps that are due at its end.

The state `y` holds each compartment's level, and how much of each flow has passed since the day began. Within an
interval, time is a `share` from 0 to 1. The field comes in two parts from `hoist.split`, so that the one that does
not need the state can be computed ahead of the loop.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax._types import Arrays, Scalar
from epijax.dynamics import delays, hoist
from epijax.dynamics.grid import Grid
from epijax.dynamics.hoist import Timed
from epijax.dynamics.layout import Layout
from epijax.dynamics.model import Field, net_change
from epijax.dynamics.stepping import RK4, Method, adaptive_steps, fixed_step
from epijax.dynamics.switches import watching
from epijax.dynamics.system import System

_RK4_SHARES = (0.0, 0.5, 1.0)
"""The shares of a step at which RK4 evaluates the field."""
_MARGIN_ROUNDINGS = 16
"""A time of up to `days` is rounded by about `eps * days` at each operation. The margin outlasts this many of them."""
_SMALL_ARRAY = 8
"""A timed value is worth storing for every step if it is no larger than this, or than the state."""
_STILL = 1e-12
"""The least movement that an error is set against, as a share of the state, so that a run at rest is not rough."""


class Solved(NamedTuple):
    values: Arrays
    """Each compartment's level and each flow's daily amount, day 0 first. NaN after a failure."""
    roughness: jax.Array
    """The root sum of squares of RK4's local error estimates, each as a share of that interval's movement.

    The estimates are those of a second-order method and RK4 is of the fourth, so a run's relative error grows about
    as the square of its roughness.
    """
    finite: jax.Array
    """Whether the compartments that drive the model end finite. A NaN never leaves them, so this shows a failure."""


def integrate(
    system: System, days: int, method: Method, *, splits: jax.Array | None = None, precompute: bool = False
) -> Solved:
    """Integrate for `days` days.

    Args:
        splits: a traced number of steps to each interval, so that one compilation serves every refinement.
            Such a run cannot be differentiated in reverse.
        precompute: evaluate the field's timed part for all steps at once. Faster for gradients,
            except in a batch whose runs each have their own grid.
    """
    loop = _Loop(system, days, method, splits)
    nodes = jnp.arange(loop.grid.size, dtype=jnp.int32)
    stages_known = splits is None and isinstance(method.solver, RK4)
    own_grids = method.batched and loop.grid.positions
    ahead = loop.ahead_of_time(nodes) if precompute and stages_known and not own_grids else None

    zero = jnp.zeros((), system.dtype)
    last, records = jax.lax.scan(loop.advance, _Carry(loop.first, loop.no_history, zero, zero), (nodes, ahead))
    # The last day comes from the loop's carry, so that a caller who reads only that does not pay for the records.
    values = {
        key: jnp.concatenate([loop.first[key][None], loop.grid.daily(records[key])[:-1], final[None]])
        for key, final in last.y.items()
    }
    roughness = jnp.sqrt(last.squared_roughness)
    return Solved(values, roughness, jnp.isfinite(_size(loop.driving_part(last.y)) + _size(loop.first)))


def nodes_per_day(layout: Layout, steps: int | None = None) -> int:
    """One, unless the model reads its past, which is kept at every node."""
    if not layout.remembered:
        return 1
    return delays.POINTS_PER_DAY if steps is None or steps % delays.POINTS_PER_DAY == 0 else steps


class _Carry(NamedTuple):
    """What passes from one interval to the next."""

    y: Arrays
    history: Arrays
    time: jax.Array
    squared_roughness: jax.Array


class _Ahead(NamedTuple):
    """What is computed for every interval before the loop."""

    length: jax.Array
    stages: list[Timed]
    """The field's timed part at each of `_RK4_SHARES`, for every step."""


class _Interval(NamedTuple):
    node: jax.Array
    """The grid's node at its start."""
    start: jax.Array
    length: jax.Array
    stages: list[Timed] | None
    """As in `_Ahead`; None if they are computed within the loop."""


class _Loop:
    """A run's grid, first state and split field, and the steps that take it over one interval."""

    def __init__(self, system: System, days: int, method: Method, splits: jax.Array | None) -> None:
        self.system, self.method = system, method
        layout, dtype = system.layout, system.dtype

        per_day = nodes_per_day(layout, method.steps)
        self.splits = (method.steps or per_day) // per_day if splits is None else splits
        self.jump_times = system.jump_times()
        self.grid = Grid(
            days, per_day, jnp.concatenate([jnp.zeros(0, dtype), *self.jump_times, *system.switch_times()])
        )
        self.margin = _MARGIN_ROUNDINGS * float(jnp.finfo(dtype).eps) * days

        no_flows = {key: jnp.zeros(shape, dtype) for key, shape in layout.flows.items()}
        nan_if_negative = jnp.where(system.starts_negative(), jnp.nan, 0).astype(dtype)
        self.first = {key: value + nan_if_negative for key, value in {**system.initial, **no_flows}.items()}
        self.no_history = delays.empty_history(self.grid, {key: self.first[key] for key in layout.remembered})

        widest = max(_SMALL_ARRAY, sum(math.prod(shape) for shape in layout.compartments.values()))
        self.field = hoist.split(self._whole_field, jnp.zeros((), dtype), (self.first, self.no_history), widest)
        # A compartment that only collects need not be computed unless it is asked for.
        is_read, _ = self.field.reads
        self.driving = [name for name in system.initial if is_read[name] or name in self.no_history]
        self.least_movement = _STILL * _size(self.first) + _STILL

    def advance(self, carry: _Carry, item: tuple[jax.Array, _Ahead | None]) -> tuple[_Carry, Arrays]:
        """Take the run over one interval. Also returns the state at its end, for `scan` to record."""
        node, ahead = item
        end = self.grid.time(node + 1)
        length, stages = ahead or (end - carry.time, None)
        interval = _Interval(node, carry.time, length, stages)

        before = self._restart_flows(node, carry.y)
        after, error = self._cross(interval, before, carry.history)
        movement = self.least_movement + _size({name: after[name] - before[name] for name in self.driving})
        history = self._remember(interval, before, after, carry.history)
        y = self._jump(node + 1, after, history)
        return _Carry(y, history, end, carry.squared_roughness + (error / movement) ** 2), y

    def _restart_flows(self, node: jax.Array, y: Arrays) -> Arrays:
        new_day = self.grid.ends_day(node)
        return {**y, **{key: jnp.where(new_day, 0, y[key]) for key in self.system.layout.flows}}

    def _cross(self, interval: _Interval, y: Arrays, history: Arrays) -> tuple[Arrays, jax.Array]:
        """The state at the interval's end, and the sum of its steps' error estimates."""
        dtype = self.grid.dtype
        no_error = jnp.zeros((), dtype)
        if self.method.adaptive:
            y = adaptive_steps(self.method, lambda s, y: self._slope(interval, s, y, history), interval.length, y)
            return y, no_error

        def step(carry: tuple[Arrays, jax.Array], which: Scalar | list[Timed]) -> tuple[tuple[Arrays, jax.Array], None]:
            """One step, given as its number within the interval, or as its stages if those were computed ahead."""

            def slope(share: Scalar, y: Arrays) -> Arrays:
                if isinstance(which, list):
                    return self.field.stateful_part(which[_RK4_SHARES.index(share)], (y, history))
                return self._slope(interval, (which + share) / self.splits, y, history)

            y, error = carry
            y, local = fixed_step(self.method.solver, slope, interval.length * (1 / jnp.asarray(self.splits, dtype)), y)
            return (y, error + (0 if local is None else _size(self.driving_part(local)))), None

        if not isinstance(self.splits, int):
            return jax.lax.fori_loop(0, self.splits, lambda i, carry: step(carry, i.astype(dtype))[0], (y, no_error))
        # Recomputing a step on the way back is faster than storing its stages; but it would store a whole history.
        stepper = step if history else jax.checkpoint(step, prevent_cse=False)
        if self.splits == 1:
            return stepper((y, no_error), 0.0 if interval.stages is None else interval.stages)[0]
        each = jnp.arange(self.splits, dtype=dtype) if interval.stages is None else interval.stages
        return jax.lax.scan(stepper, (y, no_error), each, length=self.splits)[0]

    def _remember(self, interval: _Interval, before: Arrays, after: Arrays, history: Arrays) -> Arrays:
        """Add the interval to the history, as the values and slopes at its ends: `delays.look_back` joins them."""
        if not history:
            return history
        ends = (before, self._slope(interval, 0.0, before, history), after, self._slope(interval, 1.0, after, history))
        return {key: past.at[interval.node].set(jnp.stack([end[key] for end in ends])) for key, past in history.items()}

    def _jump(self, node: jax.Array, y: Arrays, history: Arrays) -> Arrays:
        """Compute every jump, and apply those that are due at `node`. Their times are the grid's first breaks."""
        first_break = 0
        for jump, times in zip(self.system.model.jumps, self.jump_times, strict=True):
            daily = jump.at is None
            due = self.grid.ends_day(node) if daily else jnp.asarray(False)
            for index in range(first_break, first_break + len(times)):
                due |= (self.grid.positions[index] == node) & self.grid.inside[index]
            first_break += len(times)
            t = self.grid.time(node)
            # A daily jump closes its day, so it must not see the next day's value of a series.
            change = self._change(t, y, history, jump.effect, t - self.margin if daily else None)
            y = {key: jnp.where(due, value + change[key], value) for key, value in y.items()}
        return y

    def ahead_of_time(self, nodes: jax.Array) -> _Ahead:
        """The intervals' lengths, and the field's timed part at every stage of every step, in one vectorised pass."""
        splits = int(self.splits)
        shares = (np.add.outer(np.arange(splits), _RK4_SHARES) / splits).astype(self.grid.dtype)
        start = jax.vmap(self.grid.time)(nodes)
        length = jax.vmap(self.grid.time)(nodes + 1) - start
        over_shares = jax.vmap(jax.vmap(self._timed_part, (None, None, 0)), (None, None, 0))
        timed = jax.vmap(over_shares, (0, 0, None))(start, length, shares)  # By interval, step and stage.
        # One array a stage: the loop then reads and differentiates scalars, not slices.
        steps = slice(None) if splits > 1 else 0
        return _Ahead(length, [[value[:, steps, stage] for value in timed] for stage in range(len(_RK4_SHARES))])

    def driving_part(self, y: Arrays) -> Arrays:
        return {name: y[name] for name in self.driving}

    def _slope(self, interval: _Interval, share: Scalar, y: Arrays, history: Arrays) -> Arrays:
        return self.field.stateful_part(self._timed_part(interval.start, interval.length, share), (y, history))

    def _timed_part(self, start: jax.Array, length: jax.Array, share: Scalar) -> Timed:
        """At `share` of an interval, kept `margin` inside it so that a switch at its end is seen from this side."""
        timed = self.field.timed_part(start + self.margin + share * jnp.maximum(length - 2 * self.margin, 0))
        if not self.method.batched:
            return timed
        # XLA recomputes cheap operations for every compartment, but stores the result of a division: divide by one.
        return [value / (1 + 0 * start) if value.dtype == start.dtype else value for value in timed]

    def _whole_field(self, t: jax.Array, state: tuple[Arrays, Arrays]) -> Arrays:
        with watching(t):
            return self._change(t, *state)

    def _change(
        self, t: jax.Array, y: Arrays, history: Arrays, effect: Field | None = None, p_time: Scalar | None = None
    ) -> Arrays:
        """What the field, or a jump's `effect`, adds to each compartment and to each flow's total."""

        def past(key: str, days: Scalar) -> jax.Array:
            return delays.look_back(self.grid, history[key], self.system.initial.get(key), t, days)

        terms = self.system.terms(t, y, past, effect, p_time)
        flows = {key: terms.get(key, jnp.zeros_like(y[key])) for key in self.system.layout.flows}
        return {**net_change(self.system.initial, terms), **flows}


def _size(arrays: Arrays) -> jax.Array:
    """The sum of all absolute values. It serves only checks, and so has no derivative."""
    return jax.lax.stop_gradient(jnp.asarray(sum(jnp.abs(value).sum() for value in arrays.values())))
