"""A problem's loss as a sum of squares, for `marquardt.py`, where its Jacobian can be had."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from epijax._compiling import compiled
from epijax.dynamics.integrate import nodes_per_day
from epijax.dynamics.layout import layout_of, shapes_of
from epijax.inference.losses import SUMS_OF_SQUARES, Loss, Weights, residuals
from epijax.inference.marquardt import Descent, Linear, Residuals
from epijax.problem.density import Density

_MOST_PARAMETERS, _MOST_NUMBERS = 256, 2**25
"""Forward derivatives carry a whole run for each parameter. This many numbers take a quarter of a gigabyte."""
_ROUNDING = 1e-12
"""Of an expected value, after a run."""


def descents(loss: Loss, density: Density, weights: Weights, z: np.ndarray) -> list[Descent]:
    """One from each of `z`. None at all for another kind of loss, or if the Jacobian is too large or cannot be had."""
    if loss not in SUMS_OF_SQUARES or any(weight < 0 for weight in weights.values()) or _too_large(density, z[0]):
        return []
    forward = dataclasses.replace(density, method=dataclasses.replace(density.method, forward_mode=True))
    problem = loss, *jax.device_put((forward, weights))
    errors = Residuals(
        lambda z: np.asarray(_errors(*problem, z)),
        lambda z: Linear(*map(np.asarray, _linearised(*problem, z))),
        _ROUNDING**2 * float(_loss_of_zeros(*problem)),
    )
    try:
        starts = [Descent(errors, point) for point in z]
    except (TypeError, NotImplementedError):  # As from a `custom_vjp`. A true mistake is met again in reverse mode.
        return []
    running = [start for start in starts if np.isfinite(start.loss)]
    # Forward, one derivative that is NaN spoils all the others. Only reverse mode can say whose it is.
    return starts if running and all(start.finite for start in running) else []


def _too_large(density: Density, z: np.ndarray) -> bool:
    if len(z) > _MOST_PARAMETERS:
        return True
    values = jax.eval_shape(density.constrain, z)[0]
    layout = layout_of(density.model, shapes_of({**density.fixed, **values}))
    steps = len(density.timeline) * max(density.method.steps or 1, nodes_per_day(layout))
    run = steps * sum(math.prod(shape) for shape in layout.series.values())
    return len(z) * (run + sum(rows.observed.size for rows in density.rows.values())) > _MOST_NUMBERS


@partial(compiled, static_argnums=0)
def _errors(loss: str, density: Density, weights: Weights, z: jax.Array) -> jax.Array:
    return residuals(loss, density, density.predict(density.constrain(z)[0]).expected, weights)


@partial(compiled, static_argnums=0)
def _linearised(loss: str, density: Density, weights: Weights, z: jax.Array) -> tuple[jax.Array, ...]:
    def at(z: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        values, _, log_jacobian = density.constrain(z)
        errors = residuals(loss, density, density.predict(values).expected, weights)
        return (errors, log_jacobian), errors

    (jacobian, bend), errors = jax.jacfwd(at, has_aux=True)(z)
    return errors, jacobian, bend


@partial(compiled, static_argnums=0)
def _loss_of_zeros(loss: str, density: Density, weights: Weights) -> jax.Array:
    zeros = {column: jnp.zeros(rows.observed.shape) for column, rows in density.rows.items()}
    return (residuals(loss, density, zeros, weights) ** 2).sum()
