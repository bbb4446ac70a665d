"""The time grid: evenly spaced nodes, with one more at each switch or jump."""

import jax
import jax.numpy as jnp

from epijax._types import Scalar

_FEW_BREAKS, _MANY_BREAKS = 8, 24


def make_grid(days: int, per_day: int, breaks: jax.Array) -> "Grid":
    return (Grid if len(breaks) <= _MANY_BREAKS else _SortedGrid)(days, per_day, breaks)


class Grid:
    """Nodes 0 to `size`. Nothing is sorted or stored per node, which keeps a batch of grids cheap."""

    def __init__(self, days: int, per_day: int, breaks: jax.Array) -> None:
        self.days, self.per_day, self.dtype = days, per_day, breaks.dtype
        self.size = days * per_day + len(breaks)
        self.has_breaks = bool(len(breaks))
        self._place(breaks)

    def _place(self, breaks: jax.Array) -> None:
        days, per_day = self.days, self.per_day
        self._inside = [(time >= 0) & (time <= days) for time in breaks]
        clipped = jnp.where(breaks < 0, 0, jnp.where(breaks > days, days, breaks))
        order = jnp.arange(len(breaks))
        ties = (clipped[None, :] == clipped[:, None]) & (order[None, :] < order[:, None])
        rank = ((clipped[None, :] < clipped[:, None]) | ties).sum(axis=1, dtype=jnp.int32)
        # A break on an even node goes before it, so that a day's record includes that day's jumps.
        slots = jnp.maximum(jnp.ceil(clipped * per_day), 1).astype(jnp.int32)
        self._breaks, self._slots, self._positions = list(clipped), list(slots), list(slots + rank)

    def _even_index(self, node: jax.Array) -> jax.Array:
        return node - sum((position < node).astype(jnp.int32) for position in self._positions)

    def time(self, node: jax.Array) -> jax.Array:
        time = jnp.asarray(self._even_index(node), self.dtype) / self.per_day
        for position, moment in zip(self._positions, self._breaks, strict=True):
            time = jnp.where(position == node, moment, time)
        return time

    def ends_day(self, node: jax.Array) -> jax.Array:
        ends = jnp.asarray(self._even_index(node) % self.per_day == 0) if self.per_day > 1 else jnp.asarray(True)
        for position in self._positions:
            ends &= position != node
        return ends

    def is_break(self, node: jax.Array, among: slice) -> jax.Array:
        """Whether `node` is one of some of the breaks, and that lies within the run."""
        found = jnp.asarray(False)
        for position, inside in zip(self._positions[among], self._inside[among], strict=True):
            found |= (position == node) & inside
        return found

    def interval_at(self, time: Scalar) -> jax.Array:
        """The node that starts the interval holding `time`."""
        even = jnp.floor(time * self.per_day).astype(jnp.int32)
        return even + sum((moment <= time).astype(jnp.int32) for moment in self._breaks)

    def daily(self, per_interval: jax.Array) -> jax.Array:
        """Of values recorded at the end of every interval, those at the end of days 1 to `days`."""
        if not self._slots:
            return per_interval[self.per_day - 1 :: self.per_day]
        even = jnp.arange(1, self.days + 1, dtype=jnp.int32) * self.per_day
        lag = jnp.asarray(sum((slot <= even).astype(jnp.int32) for slot in self._slots))
        if len(self._slots) > _FEW_BREAKS:
            return per_interval.at[even - 1 + lag].get(mode="promise_in_bounds")
        # Choosing among shifted copies is faster than indexing, above all to differentiate.
        lag = jnp.expand_dims(lag, range(1, per_interval.ndim))
        chosen = per_interval[self.per_day - 1 :: self.per_day][: self.days]
        for shift in range(1, len(self._slots) + 1):
            chosen = jnp.where(
                lag == shift, per_interval[self.per_day - 1 + shift :: self.per_day][: self.days], chosen
            )
        return chosen


class _SortedGrid(Grid):
    """The same nodes in a table, where the breaks are too many to compare a node with each."""

    def _place(self, breaks: jax.Array) -> None:
        even = jnp.arange(self.days * self.per_day + 1, dtype=self.dtype) / self.per_day
        clipped = jnp.where(breaks < 0, 0, jnp.where(breaks > self.days, self.days, breaks))
        times = jnp.concatenate([even[:1], clipped, even[1:]])
        order = jnp.argsort(jax.lax.stop_gradient(times), stable=True)
        nodes = jnp.argsort(order)
        self._times, self._day_nodes = times[order], nodes[len(breaks) + self.per_day :: self.per_day]
        self._ends_day = jnp.zeros(self.size + 1, bool).at[self._day_nodes].set(True).at[0].set(True)
        self._break_nodes = jnp.where((breaks >= 0) & (breaks <= self.days), nodes[1 : len(breaks) + 1], -1)

    def time(self, node: jax.Array) -> jax.Array:
        return self._times[node]

    def ends_day(self, node: jax.Array) -> jax.Array:
        return self._ends_day[node]

    def is_break(self, node: jax.Array, among: slice) -> jax.Array:
        return (self._break_nodes[among] == node).any()

    def interval_at(self, time: Scalar) -> jax.Array:
        return jnp.searchsorted(self._times, time, side="right") - 1

    def daily(self, per_interval: jax.Array) -> jax.Array:
        return per_interval[self._day_nodes - 1]
