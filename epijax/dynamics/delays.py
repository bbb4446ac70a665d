"""Fixed delays: a model reads its own past, which is kept as a cubic on each interval of the grid."""

import jax
import jax.numpy as jnp

from epijax._errors import EpijaxError
from epijax._types import Arrays, Scalar
from epijax.dynamics.grid import Grid
from epijax.dynamics.names import Names, parse, past_of

POINTS_PER_DAY = 8


def delayed(y: Names, name: str, days: Scalar) -> jax.Array:
    """A compartment's level, or a flow's rate per day, exactly `days` ago.

    Before day 0 a compartment has its initial level and a flow is zero. Immunity that lasts 180 days is
    `{"R -> S": delayed(y, "I -> R", 180)}`. The delay is one number, an eighth of a day or more, and can be estimated.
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


def look_back(grid: Grid, record: jax.Array, initial: jax.Array | None, t: Scalar, days: Scalar) -> jax.Array:
    """A level `days` before `t`; or, with no `initial`, the slope of a flow's running total."""
    then = t - days
    node = jnp.clip(grid.interval_at(then), 0, grid.size - 1)
    start = grid.time(node)
    length = grid.time(node + 1) - start
    length = jnp.where(length > 0, length, 1)
    s = (then - start) / length
    y0, k0, y1, k1 = record[node]
    if initial is None:
        value = 6 * s * (1 - s) / length * (y1 - y0) + (1 - s) * (1 - 3 * s) * k0 + s * (3 * s - 2) * k1
    else:
        value = y0 + s * s * (3 - 2 * s) * (y1 - y0) + length * s * (1 - s) * ((1 - s) * k0 - s * k1)
    value = jnp.where(then < 0, 0 if initial is None else initial, value)
    # A shorter delay would read the interval still being solved.
    return value + jnp.where(days * grid.per_day >= 1, 0, jnp.nan)
