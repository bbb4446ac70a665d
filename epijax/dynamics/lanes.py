"""Many runs side by side in the lanes of a processor's vectors.

XLA's CPU compiler gives each result of a step a loop of its own, and repeats in each the stages that they share. Only a
reduction can have several results. So `together` passes them through one that changes nothing, and they share a loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax._types import Arrays, PyTree, Shape


class Tally(NamedTuple):
    """Numbers that are kept up along a run, in place of its days."""

    first: Callable[[Arrays], PyTree]
    """From the state on day 0."""
    update: Callable[[PyTree, jax.Array, Arrays], PyTree]
    """From the tally so far, and the time and the state at a later point of the timeline."""


@jax.custom_batching.custom_vmap
def together(values: PyTree) -> PyTree:
    """The same floats. Under `vmap`, those of one shape are computed in one loop, even if nothing reads them."""
    return values


@together.def_vmap
def _together_in_lanes(size: int, batched: list[PyTree], values: PyTree) -> tuple[PyTree, PyTree]:
    leaves, structure = jax.tree.flatten(values)
    groups: dict[Shape, list[int]] = {}
    for position, is_batched in enumerate(jax.tree.leaves(batched)):
        if is_batched:
            groups.setdefault(leaves[position].shape, []).append(position)
    for positions in (positions for positions in groups.values() if len(positions) > 1):
        for position, value in zip(positions, _in_one_loop([leaves[at] for at in positions]), strict=True):
            leaves[position] = value
    return jax.tree.unflatten(structure, leaves), batched[0]


def _in_one_loop(arrays: list[jax.Array]) -> list[jax.Array]:
    """Each plus -0, which is exact, and which LLVM then drops."""
    axis = arrays[0].ndim
    first = (jnp.arange(2) == 0).reshape(*[1] * axis, 2)
    pairs = [jnp.where(first, array[..., None], -0.0) for array in arrays]
    zeros = [np.array(-0.0, array.dtype) for array in arrays]
    return jax.lax.reduce(pairs, zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (axis,))


def rough_reciprocal(x: jax.Array) -> jax.Array:
    """Of a positive number, within 0.4%. XLA would give a division a loop of its own.

    The bits of a float are nearly its logarithm, so a subtraction from those of 1 gives a guess for Newton's method.
    """
    bits, digits = np.dtype(f"i{x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    twice_one = 2 * int(np.array(1, x.dtype).view(bits)) - int(_BEST_OFFSET * 2**digits)
    guess = jax.lax.bitcast_convert_type(bits.type(twice_one) - jax.lax.bitcast_convert_type(x, bits), x.dtype)
    return guess * (2 - x * guess)


_BEST_OFFSET = 0.101
"""In units of the exponent. It centres the guess's error, at 5% either way."""
