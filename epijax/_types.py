"""Names for the kinds of value that pass between folders."""

import datetime
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

Array: TypeAlias = jax.Array | np.ndarray
Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""Whatever `jnp.asarray` takes: a number, an array, or nested lists of them."""
Scalar: TypeAlias = float | Array
"""A number, which may be traced."""
Number: TypeAlias = int | float | np.integer | np.floating
"""A number that is not traced."""
Shape: TypeAlias = tuple[int, ...]

Arrays: TypeAlias = dict[str, jax.Array]
"""Arrays by name, inside compiled code."""
Batch: TypeAlias = dict[str, np.ndarray]
"""Arrays by name, outside compiled code. They share their first axis, of draws or scenarios."""
Values: TypeAlias = Mapping[str, Array]
"""Either of the two, where they are only read."""
PyTree: TypeAlias = Any
"""Arrays in any nest of containers that JAX knows. Python's types cannot say more."""

Params: TypeAlias = Mapping[str, Any]
"""Parameters as a user gives them. Checkers take a dict of numbers and priors for one of `object`, so no union fits."""
Strata: TypeAlias = Mapping[str, Collection[Any]]
"""The labels along each axis of a model's arrays."""

Date: TypeAlias = str | datetime.date | np.datetime64
Day: TypeAlias = Number | Date
"""A day number or a date."""

Advance: TypeAlias = Callable[[int], None]
"""Moves a progress bar on."""

Levels: TypeAlias = float | str | Sequence[float | str] | Mapping[str, float | str | Sequence[float | str]] | None
"""Values whose chance of being passed is wanted: each alone, as `column=value`, or by column."""
