"""The fixed-step path's check on itself: halve the step until the answer stops changing."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from epijax._language import joined, tr
from epijax._types import Arrays, Scalar
from epijax.dynamics.integrate import Solved, integrate, least_splits, nodes_per_day
from epijax.dynamics.stepping import Method
from epijax.dynamics.system import System
from epijax.dynamics.timeline import Timeline

MOST_STEPS = 4096
STIFF_ADVICE = tr("If the model is stiff (some rates far faster than others), pass solver=diffrax.Kvaerno5().")
ROUGH_ADVICE = joined(
    " ", [tr("Give any exact threshold a width, and write a switch in time with epijax.steps."), STIFF_ADVICE]
)

HALVING_GAIN = 2**4
"""RK4's error goes as the fourth power of the step, so halving the step shrinks it this many times."""
BELIEVABLE_GAIN = 2 * HALVING_GAIN
"""A gap between runs that shrinks by more than this at one halving is taken for luck: across a discontinuity, two runs
can agree by chance."""


class Refined(NamedTuple):
    values: Arrays
    steps: jax.Array
    """Steps a day behind `values`."""
    error: jax.Array
    """Their relative difference from the run with half as many, which bounds their error. Infinite after a failure."""
    past_error: jax.Array
    negative: Arrays
    """As in `Solved` and `System`."""


class _Halving(NamedTuple):
    solved: Solved
    splits: jax.Array
    error: jax.Array
    """`gap`, or more if that shrank faster than can be believed."""
    gap: jax.Array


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


def _refine(solve: Callable[[jax.Array], Solved], least: Scalar, most: Scalar, tolerance: float) -> _Halving:
    """Double the argument of `solve(splits)`, from `least` on, until two runs in a row agree within `tolerance`."""
    solve = jax.jit(solve)  # Traced once, for its shapes and for the loop.

    def unfinished(last: _Halving) -> jax.Array:
        return (last.error > tolerance) & (last.splits < most)

    def again(last: _Halving) -> _Halving:
        splits = jnp.maximum(2 * last.splits, least)
        solved = solve(splits)
        gap = jnp.asarray(run_difference(last.solved.values, solved.values), float)
        return _Halving(solved, splits, jnp.maximum(gap, last.gap / BELIEVABLE_GAIN), gap)

    unsolved = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), jax.eval_shape(solve, jnp.int32(1)))
    unknown = jnp.asarray(jnp.inf, float)
    return jax.lax.while_loop(unfinished, again, _Halving(unsolved, jnp.int32(0), unknown, unknown))


def solve_checked(
    system: System, timeline: Timeline, method: Method, tolerance: float, most: int = MOST_STEPS
) -> Refined:
    """A run's values: refined if the method leaves the step open, else as the method gives them."""
    if method.refines:
        per_day, least = nodes_per_day(system.layout), jnp.asarray(least_splits(system, timeline), jnp.int32)
        most_splits = jnp.maximum(most / per_day, 8 * least)  # It takes a few runs to show agreement.
        solved, splits, error, _ = _refine(
            lambda splits: integrate(system, timeline, method, splits=splits), least, most_splits, tolerance
        )
        steps = splits * per_day
    else:
        solved, steps = integrate(system, timeline, method), jnp.int32(method.steps or 0)
        finite = jnp.all(jnp.asarray([jnp.isfinite(value).all() for value in solved.values.values()]))
        error = jnp.where(finite, 0.0, jnp.inf)
    past_error = solved.past_error if method.steps is None else jnp.zeros(())
    return Refined(solved.values, steps, error, past_error, system.negative(solved.values))
