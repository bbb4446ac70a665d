"""Faults that halving the step cannot show: negative people, too coarse a past, and a pulse that every step misses.

Each check is given `slope(share, y)`, the field within an interval of the time loop.
"""

from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from epijax._types import Arrays
from epijax.dynamics import delays
from epijax.dynamics.grid import Grid
from epijax.dynamics.names import parse
from epijax.dynamics.stepping import Slope
from epijax.dynamics.system import NEVER_NEGATIVE_SHARE, System

_LOOKS, _LEAST_LOOKS, _MOST_LOOKS = 2**16, 64, 4096
"""The times at which a run's rates are searched for pulses: in all, and at least and at most in an interval."""
_UNSEEN = 3e-4
"""The share of a rate's total that the first steps may miss. A choice, between the tolerances of sweeps and fits."""


def may_be_negative(
    system: System, driving: Sequence[str], slope: Slope, before: Arrays, after: Arrays
) -> list[jax.Array]:
    """Where a compartment of people is, `by_shape`. One that only collects is judged by its inflow, to spare a sum."""
    counted = system.layout.counted
    collecting = [] if system.model.jumps else [name for name in counted if name not in driving]
    slack = NEVER_NEGATIVE_SHARE * jnp.max(
        jnp.asarray([0, *(system.initial[name].max() for name in counted)], system.dtype)
    )
    inflows = slope(0.0, before) if collecting else {}
    below = [inflows[name] < 0 if name in collecting else after[name] < -slack for name in counted]
    return by_shape(jnp.logical_or, below)


def by_shape(join: Callable[[jax.Array, jax.Array], jax.Array], arrays: Iterable[jax.Array]) -> list[jax.Array]:
    """Those of one shape joined element by element. A reduction over strata is slow, and this leaves fewer."""
    joined: dict[tuple[int, ...], jax.Array] = {}
    for array in arrays:
        joined[array.shape] = join(joined[array.shape], array) if array.shape in joined else array
    return [*joined.values()]


def past_errors(remembered: Sequence[str], slope: Slope, length: jax.Array, cubics: Arrays) -> jax.Array:
    """For all that is remembered, the cubic's error and the level to set that against, each times the length.

    The error is seen from how far the cubic's slope is from the field's, where the two should differ most. That of a
    flow is a number of people, and is set against the compartment at either end.
    """
    on_cubic = {key: delays.on_cubic(cubic, length, delays.STEEPEST_SHARE) for key, cubic in cubics.items()}
    y = {key: value for key, (value, _) in on_cubic.items()}
    true_slope, found = slope(delays.STEEPEST_SHARE, y), []
    for key in remembered:
        error = delays.ERROR_OVER_SLOPE * length * jnp.abs(on_cubic[key][1] - true_slope[key]).sum()
        found += [(error, jnp.abs(y[name]).sum()) for name in parse(key)[:2] if name]
    return jax.lax.stop_gradient(length * jnp.asarray(found))


def splits_to_see_pulses(grid: Grid, slope_from: Callable[[jax.Array], Slope], first: Arrays) -> jax.Array:
    """The fewest steps to an interval whose stages find each rate's total, at a fixed state, as a close look does."""
    looks = int(np.clip(2 ** int(np.log2(_LOOKS / grid.size)), _LEAST_LOOKS, _MOST_LOOKS))
    choices = [2**power for power in range(int(np.log2(looks)))]
    weights = np.stack([_simpson(looks, splits) for splits in choices]).astype(grid.dtype)
    shares = jnp.linspace(0, 1, looks + 1, dtype=grid.dtype)
    # With someone in every compartment, every flow runs.
    someone = sum(jnp.abs(value).mean() for value in first.values()) / len(first)
    y = {key: jnp.abs(value) + jnp.where(someone > 0, someone, 1) for key, value in first.items()}

    def totals(node: jax.Array) -> jax.Array:
        slopes = jax.vmap(slope_from(node), (0, None))(shares, y)
        rates = jnp.stack([jnp.abs(value).reshape(looks + 1, -1).sum(axis=1) for value in slopes.values()], axis=1)
        return (grid.time(node + 1) - grid.time(node)) * (weights @ jnp.nan_to_num(rates, posinf=0))

    seen = jax.lax.stop_gradient(jax.lax.map(totals, jnp.arange(grid.size)))  # By interval, choice and rate.
    missed = jnp.abs(seen - seen[:, -1:]).sum(axis=0) > _UNSEEN * seen[:, -1:].sum(axis=0)
    return jnp.max(jnp.where(missed.any(axis=1), 2 * np.array(choices), 1)).astype(jnp.int32)


def _simpson(looks: int, splits: int) -> np.ndarray:
    """The weight that `splits` steps of RK4 give a function of time alone, at each of `looks + 1` even shares."""
    weights = np.zeros(looks + 1)
    weights[:: looks // (2 * splits)] = [1, *[4, 2] * (splits - 1), 4, 1]
    return weights / (6 * splits)
