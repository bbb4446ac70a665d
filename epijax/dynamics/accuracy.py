"""The fixed-step path's check on itself: halve the step until the answer stops changing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from epijax.dynamics.integrate import integrate, nodes_per_day
from epijax.dynamics.model import Arrays
from epijax.dynamics.stepping import Method
from epijax.dynamics.system import System

MOST_STEPS = 4096
STIFF_ADVICE = "If the model is stiff (some rates far faster than others), pass solver=diffrax.Kvaerno5()."


class Refined(NamedTuple):
    result: Any
    steps: jax.Array
    """Steps a day behind `result`."""
    error: jax.Array
    """Its relative difference from the run with half as many, which bounds its error. Infinite after a failure."""


def difference(coarse: Arrays, fine: Arrays) -> jax.Array:
    """The largest relative difference between two runs; values under a millionth of their series' peak count less."""
    peaks = {key: jnp.max(jnp.abs(value), axis=0, keepdims=True) for key, value in fine.items()}
    floor = 1e-12 * jnp.max(jnp.asarray([peak.max() for peak in peaks.values()])) + 1e-30
    gaps = [jnp.abs(coarse[key] - fine[key]) / (jnp.abs(fine[key]) + 1e-6 * peaks[key] + floor) for key in fine]
    return jnp.max(jnp.asarray([jnp.where(jnp.isnan(gap), jnp.inf, gap).max() for gap in gaps]))


def run_difference(coarse: Arrays, fine: Arrays) -> jax.Array:
    """`difference` with flows as running totals, so that a switch a moment early or late counts for little."""

    def totals(values: Arrays) -> Arrays:
        return {key: jnp.cumsum(value, axis=0) if "->" in key else value for key, value in values.items()}

    return difference(totals(coarse), totals(fine))


def refine(solve: Callable, gap: Callable, per_day: int, tolerance: float, most: int = MOST_STEPS) -> Refined:
    """Double the argument of `solve(splits)` until `gap(previous, latest)` is within `tolerance`."""
    solve = jax.jit(solve)  # Traced once, for its shapes and for the loop.

    def unfinished(state: tuple[Any, ...]) -> jax.Array:
        return (state[2] > tolerance) & (state[1] * per_day < most)

    def again(state: tuple[Any, ...]) -> tuple[Any, ...]:
        splits = jnp.maximum(2 * state[1], 1)
        result = solve(splits)
        latest = jnp.asarray(gap(state[0], result), float)
        # Across a discontinuity two runs can agree by chance. True convergence shrinks the gap only 16-fold.
        return result, splits, jnp.maximum(latest, state[3] / 32), latest

    unsolved = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), jax.eval_shape(solve, jnp.int32(1)))
    unknown = jnp.asarray(jnp.inf, float)
    result, splits, error, _ = jax.lax.while_loop(unfinished, again, (unsolved, jnp.int32(0), unknown, unknown))
    return Refined(result, splits * per_day, error)


def solve_checked(system: System, days: int, method: Method, tolerance: float, most: int = MOST_STEPS) -> Refined:
    """A run's values: refined if the method leaves the step open, else as the method gives them."""
    if method.refines:
        return refine(
            lambda splits: integrate(system, days, method, splits=splits).values,
            run_difference,
            nodes_per_day(system.layout),
            tolerance,
            most,
        )
    values = integrate(system, days, method).values
    finite = jnp.all(jnp.asarray([jnp.isfinite(value).all() for value in values.values()]))
    return Refined(values, jnp.int32(method.steps or 0), jnp.where(finite, 0.0, jnp.inf))
