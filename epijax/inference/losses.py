"""Objectives other than the posterior density. Each compares expected with observed values, column by column."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from epijax._errors import unknown
from epijax.dynamics.model import Arrays
from epijax.inference.density import Density


def _least_squares(error: Any, observed: Any, known: Any) -> jax.Array:
    return (error**2).sum()


def _relative_l1(error: Any, observed: Any, known: Any) -> jax.Array:
    size = jnp.abs(observed).sum()
    return jnp.abs(error).sum() / jnp.where(size > 0, size, 1)


def _unexplained(error: Any, observed: Any, known: Any) -> jax.Array:
    variation = (jnp.where(known, observed - observed.sum() / jnp.maximum(known.sum(), 1), 0) ** 2).sum()
    return (error**2).sum() / jnp.where(variation > 0, variation, 1)


_BY_NAME = {"least_squares": _least_squares, "relative_l1": _relative_l1, "r2": _unexplained}


def check_loss(loss: str | Callable) -> None:
    if not callable(loss) and loss != "posterior" and loss not in _BY_NAME:
        raise unknown("loss", loss, ["posterior", *_BY_NAME])


def misfit(loss: str | Callable, density: Density, expected: Arrays, weights: Mapping[str, Any]) -> jax.Array:
    """A missing row is zero on both sides, so that it adds nothing to any sum."""
    rows = density.rows
    expected = {column: jnp.where(rows[column].known, mean, 0) for column, mean in expected.items()}
    observed = {column: jnp.where(rows[column].known, rows[column].observed, 0) for column in expected}
    if callable(loss):
        return loss(expected, observed)
    parts = (weights[c] * _BY_NAME[loss](expected[c] - observed[c], observed[c], rows[c].known) for c in expected)
    return sum(parts) / (sum(weights.values()) if loss == "r2" else 1)
