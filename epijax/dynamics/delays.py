"""Fixed delays: a model reads its own past, which is kept as a cubic on each interval of the grid."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from epijax._errors import EpijaxError
from epijax._language import numeral, tr
from epijax._types import Arrays, Scalar
from epijax._words import term
from epijax.dynamics import tables
from epijax.dynamics.grid import Grid
from epijax.dynamics.names import Names, parse, past_of
from epijax.dynamics.switches import ON_NODES

TARGET_PAST_ERROR, ACCEPTABLE_PAST_ERROR = 1e-5, 1e-4
STEEPEST_SHARE, ERROR_OVER_SLOPE = 0.2113, 0.325
"""A cubic's error goes as s²(1 - s)², which is steepest at this share s. Its height is that times its slope there."""


def delayed(y: Names, name: str, days: Scalar) -> jax.Array:
    """A compartment's level, or a flow's rate per day, exactly `days` ago.

    Before day 0 a compartment has its initial level and a flow is zero. Immunity that lasts 180 days is
    `{"R -> S": delayed(y, "I -> R", 180)}`. The delay is one number, and can be estimated. It is no shorter than
    the spacing of the model's `past_points`, an eighth of a day by default.
    """
    if not isinstance(y, Names):
        raise EpijaxError("delayed takes the whole state and a name: delayed(y, 'I', days).")
    past = past_of(y)
    if past is None:
        raise EpijaxError("This model has a delay, so its present state alone does not give its rates of change.")
    if jnp.ndim(days):
        raise EpijaxError("A delay is a single number of days. Call delayed once for each delay.")
    return past(parse(name).key, days)


def empty_history(grid: Grid, values: Arrays) -> Arrays:
    """For each interval: the value and the slope at its start, then at its end."""
    return {key: jnp.zeros((grid.size, 4, *value.shape), value.dtype) for key, value in values.items()}


def on_cubic(record: jax.Array, length: jax.Array, s: Scalar) -> tuple[jax.Array, jax.Array]:
    """The value and the slope at the share `s` of a remembered interval."""
    y0, k0, y1, k1 = record
    length = jnp.where(length > 0, length, 1)
    value = y0 + s * s * (3 - 2 * s) * (y1 - y0) + length * s * (1 - s) * ((1 - s) * k0 - s * k1)
    return value, 6 * s * (1 - s) / length * (y1 - y0) + (1 - s) * (1 - 3 * s) * k0 + s * (3 * s - 2) * k1


def remember(history: Arrays, node: jax.Array, cubics: Arrays) -> Arrays:
    """With the interval that starts at `node`, whose row is still empty."""
    return {key: tables.add(table, node, cubics[key]) for key, table in history.items()}


class Reader:
    """A history while it is being read. Each reading goes on from the last, which `tables.take` needs to be fast."""

    def __init__(self, history: Arrays, newest: tuple[jax.Array, Arrays] | None = None) -> None:
        """`newest` is the node and the cubics of an interval that `history` does not have yet."""
        self.history, self._newest, self._trace = history, newest, get_opaque_trace_state()

    def go_on_from(self, history: Arrays) -> None:
        """Unless it was read within a branch or a loop, as a solver's or a user's, which no value may leak from."""
        if get_opaque_trace_state() == self._trace:
            self.history = history

    def look_back(self, grid: Grid, key: str, initial: jax.Array | None, t: Scalar, days: Scalar) -> jax.Array:
        """A level `days` before `t`; or, with no `initial`, the slope of a flow's running total."""
        with jax.named_scope(ON_NODES):
            then = t - days
            node = jnp.clip(grid.interval_at(then), 0, grid.size - 1)
            start = grid.time(node)
            length = grid.time(node + 1) - start
            level, slope = on_cubic(self._cubic(key, node), length, (then - start) / jnp.where(length > 0, length, 1))
            value = jnp.where(then < 0, 0, slope) if initial is None else jnp.where(then < 0, initial, level)
            # A shorter delay would read the interval still being solved.
            return value + jnp.where(days * grid.per_day >= 1, 0, jnp.nan)

    def _cubic(self, key: str, node: jax.Array) -> jax.Array:
        table, cubic = tables.take(self.history[key], node)
        self.go_on_from({**self.history, key: table})
        return cubic if self._newest is None else jnp.where(node == self._newest[0], self._newest[1][key], cubic)


def coarse_past(error: float, points: int, unit: str) -> list[str]:
    """What to tell the user of this error in a run's past, if anything."""
    if not error > ACCEPTABLE_PAST_ERROR:
        return []
    return [
        tr(
            "The model changes too fast for its delays, which read a past kept at {n} points a {unit}: that is off "
            "by {share} of its values. Give Model(..., past_points={needed}).",
            n=points,
            unit=term(unit),
            share=numeral(error, ".1e"),
            needed=str(points_needed(error, points)),
        )
    ]


def points_needed(error: float, points: int) -> int:
    """A cubic's error goes as the fourth power of the spacing. At least four times as many, in case it does not."""
    return points * 2 ** int(np.clip(np.ceil(np.log2(error / TARGET_PAST_ERROR) / 4), 2, 5))
