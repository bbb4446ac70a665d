"""Minimising from many starts at once with optax: Adam to explore, then L-BFGS to finish.

The objective is evaluated for all starts in one `vmap`, once an iteration. The loop runs in Python, which keeps the
objective to a single compilation and lets the user interrupt it.
"""

from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from epijax._compiling import compiled, compiled_roughly
from epijax._types import Advance, Array, PyTree, Scalar

Objective: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""From a batch of points to their losses and gradients."""

_ADAM = optax.scale_by_adam(b2=0.99)
_LBFGS = optax.scale_by_lbfgs(memory_size=15)
_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9


class Minima(NamedTuple):
    """Best first."""

    z: np.ndarray
    loss: np.ndarray
    settled: np.ndarray
    remaining: np.ndarray
    """The further decrease that the curvature predicts."""


class _Search(NamedTuple):
    z: jax.Array
    loss: jax.Array
    gradient: jax.Array
    memory: optax.OptState
    direction: jax.Array
    step: jax.Array
    too_short: Scalar
    too_long: Scalar


class _Exploring(NamedTuple):
    moments: optax.OptState
    best_z: jax.Array
    best_loss: jax.Array


def _for_each_start(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.vmap`, in a function that the cache of programs knows as this package's."""

    @wraps(function)
    def batched(*arguments: PyTree) -> PyTree:
        return jax.vmap(function)(*arguments)

    return batched


def _where(condition: jax.Array, yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


@compiled
@_for_each_start
def _adam_step(
    state: _Exploring, z: jax.Array, loss: jax.Array, gradient: jax.Array, rate: jax.Array
) -> tuple[_Exploring, jax.Array]:
    moments, best_z, best_loss = state
    usable = jnp.isfinite(loss) & jnp.isfinite(gradient).all()
    best_z, best_loss = _where(usable & (loss < best_loss), (z, loss), (best_z, best_loss))
    # Only the direction counts: a far start's huge first gradients would otherwise freeze Adam.
    update, moments = _ADAM.update(jnp.where(usable, gradient / (jnp.linalg.norm(gradient) + 1e-30), 0), moments)
    return _Exploring(moments, best_z, best_loss), jnp.where(usable, z - rate * update, best_z)


@compiled
@_for_each_start
def _lbfgs_step(search: _Search, loss: jax.Array, gradient: jax.Array) -> tuple[_Search, jax.Array]:
    """Judge the last trial point and propose the next.

    The line search brackets a weak Wolfe point (Lewis and Overton, 2013), which also works at the kinks of an L1
    loss. One trial an iteration means that no start waits for another's search.
    """
    trial, slope = search.z + search.step * search.direction, search.gradient @ search.direction
    lower = jnp.isfinite(gradient).all() & (loss <= search.loss + _SUFFICIENT_DECREASE * search.step * slope)
    flatter = gradient @ search.direction >= _CURVATURE * slope
    too_short = jnp.where(lower, search.step, search.too_short)
    too_long = jnp.where(lower, search.too_long, search.step)
    between = jnp.where(too_short > 0, (too_short + too_long) / 2, too_long / 4)
    bracketing = search._replace(
        step=jnp.where(jnp.isinf(too_long), 3 * too_short, between), too_short=too_short, too_long=too_long
    )
    # A slope that steepens right up to a wall of failed solves offers no Wolfe point: go there, and forget the past.
    cornered = lower & ~flatter & (too_short > 0.9 * too_long)
    uphill, memory = _LBFGS.update(gradient, _where(cornered, _LBFGS.init(trial), search.memory), trial)
    step = jnp.minimum(1, 2 / jnp.abs(uphill).max())
    moved = _Search(trial, loss, gradient, memory, -uphill, step, 0.0, jnp.inf)
    search = _where(lower & (flatter | cornered), moved, bracketing)
    return search, search.z + search.step * search.direction


@compiled_roughly
@_for_each_start
def _begin(z: jax.Array) -> tuple[_Exploring, _Search]:
    far = jnp.full((), jnp.inf, z.dtype)
    zero = jnp.zeros_like(z)
    return _Exploring(_ADAM.init(z), z, far), _Search(z, far, zero, _LBFGS.init(z), zero, zero[0], zero[0], far)


def minimise(
    objective: Objective,
    z: np.ndarray,
    *,
    explore: int,
    iterations: int,
    tolerance: Callable[[np.ndarray], np.ndarray | float],
    patience: int = 30,
    rivals: bool = True,
    advance: Advance = lambda amount: None,
) -> Minima:
    """`explore` steps of Adam, then at most `iterations` of L-BFGS.

    A start has settled when `patience` iterations gained less than `tolerance(loss)`. Starts that are not `rivals`
    are separate problems: all are waited for, and they keep their order.
    """
    if explore:
        state = _begin(z)[0]
        for rate in 0.1 * np.cos(np.linspace(0, 1.5, explore)) ** 2:
            state, z = _adam_step(state, z, *objective(z), np.full(len(z), rate))
            advance(1)
        z = state.best_z
    search = _begin(z)[1]
    earlier, settled = np.full(len(z), np.inf), np.zeros(len(z), bool)
    for iteration in range(1, iterations + 1):
        search, z = _lbfgs_step(search, *objective(z))
        advance(1)
        if iteration % patience == 0:
            loss = np.asarray(search.loss)
            with np.errstate(invalid="ignore"):
                gain = np.where(np.isfinite(loss), earlier - loss, 0)
                settled = gain <= tolerance(np.where(np.isfinite(loss), loss, 0))
                # A start that would not take the lead at its present pace, given as long again, is not waited for.
                hopeless = (
                    loss - gain * iteration / patience > loss.min() - tolerance(loss.min()) * iteration / patience
                )
            if (settled | (hopeless & rivals)).all() and settled[loss.argmin()]:
                break
            earlier = loss
    order = np.argsort(np.asarray(search.loss), kind="stable") if rivals else slice(None)
    remaining = -(np.asarray(search.gradient) * np.asarray(search.direction)).sum(axis=1) / 2
    return Minima(np.asarray(search.z)[order], np.asarray(search.loss)[order], settled[order], remaining[order])
