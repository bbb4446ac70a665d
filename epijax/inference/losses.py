"""Objectives other than the posterior density. Each compares expected with observed values, column by column."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epijax._digests import Identified, digest_of
from epijax._errors import unknown
from epijax._types import Arrays, Scalar
from epijax.problem.channels import Channel, Rows
from epijax.problem.density import Density

Loss: TypeAlias = str | Callable[[Arrays, Arrays], ArrayLike]
"""The name of an objective, or a function `(expected, observed)` of two dicts by column."""
Weights: TypeAlias = Mapping[str, Scalar]


def _least_squares(error: jax.Array, observed: jax.Array, known: np.ndarray) -> jax.Array:
    return (error**2).sum()


def _relative_l1(error: jax.Array, observed: jax.Array, known: np.ndarray) -> jax.Array:
    size = jnp.abs(observed).sum()
    return jnp.abs(error).sum() / jnp.where(size > 0, size, 1)


def _variation(observed: jax.Array, known: np.ndarray) -> jax.Array:
    variation = (jnp.where(known, observed - observed.sum() / jnp.maximum(known.sum(), 1), 0) ** 2).sum()
    return jnp.where(variation > 0, variation, 1)


def _unexplained(error: jax.Array, observed: jax.Array, known: np.ndarray) -> jax.Array:
    return (error**2).sum() / _variation(observed, known)


_BY_NAME = {"least_squares": _least_squares, "relative_l1": _relative_l1, "r2": _unexplained}
SUMS_OF_SQUARES = ("least_squares", "r2")


def checked_loss(loss: Loss, density: Density) -> Loss:
    """The loss, in a form that is compiled anew whenever it computes something else."""
    if callable(loss):
        columns = {column: rows.observed for column, rows in density.rows.items()}
        return Identified(loss, digest_of(loss, columns, columns))
    if loss != "posterior" and loss not in _BY_NAME:
        raise unknown("loss", loss, ["posterior", *_BY_NAME])
    return loss


def _comparable(channel: Channel, rows: Rows, expected: jax.Array) -> jax.Array:
    """Beyond the limit of a censored value, any is as good as another."""
    if channel.censored:
        low, high = channel.limits_in(rows.others)
        agrees = ((rows.observed <= low) & (expected < low)) | ((rows.observed >= high) & (expected > high))
        expected = jnp.where(agrees, rows.observed, expected)
    return jnp.where(rows.known, expected, 0)


def _both_sides(density: Density, expected: Arrays) -> tuple[Arrays, Arrays]:
    """A missing row is zero on both sides, so that it adds nothing to any sum."""
    rows, channels = density.rows, {channel.column: channel for channel in density.channels}
    expected = {column: _comparable(channels[column], rows[column], mean) for column, mean in expected.items()}
    return expected, {column: jnp.where(rows[column].known, rows[column].observed, 0) for column in expected}


def residuals(loss: str, density: Density, expected: Arrays, weights: Weights) -> jax.Array:
    """For one of `SUMS_OF_SQUARES`, the vector whose squares add up to `misfit`."""
    expected, observed = _both_sides(density, expected)
    parts = []
    for column, values in observed.items():
        divisor = sum(weights.values()) * _variation(values, density.rows[column].known) if loss == "r2" else 1
        parts.append(jnp.sqrt(weights[column] / divisor) * jnp.ravel(expected[column] - values))
    return jnp.concatenate(parts)


def misfit(loss: Loss, density: Density, expected: Arrays, weights: Weights) -> jax.Array:
    rows, (expected, observed) = density.rows, _both_sides(density, expected)
    if callable(loss):
        return jnp.asarray(loss(expected, observed))
    parts = (weights[c] * _BY_NAME[loss](expected[c] - observed[c], observed[c], rows[c].known) for c in expected)
    return jnp.asarray(sum(parts)) / (sum(weights.values()) if loss == "r2" else 1)
