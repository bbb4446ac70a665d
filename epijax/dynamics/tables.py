"""Reading and adding to one row of a table within a loop, at a cost that does not grow with the table.

The derivative of `table[row]` is a whole table of zeros but for one row, which the reverse pass builds and adds up at
every step. `take` hands the table back beside the row. If each use then goes on from the table that the last gave,
there is nothing to add up: `take` and `add` are each other's transposes, and both passes work in place.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def take(table: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The table, to use from here on, and `table[row]`. The row must be within it."""
    table, values = _TAKE.bind(row, table, axis=0)
    return table, values


def add(table: jax.Array, row: jax.Array, values: jax.Array) -> jax.Array:
    """`table.at[row].add(values)`. The row must be within it."""
    return _ADD.bind(row, table, values, axis=0)[0]


def _take(row: jax.Array, table: jax.Array, *, axis: int) -> list[jax.Array]:
    return [table, jax.lax.dynamic_index_in_dim(table, row, axis, keepdims=False, allow_negative_indices=False)]


def _add(row: jax.Array, table: jax.Array, values: jax.Array, *, axis: int) -> list[jax.Array]:
    total = _take(row, table, axis=axis)[1] + values
    return [jax.lax.dynamic_update_index_in_dim(table, total, row, axis, allow_negative_indices=False)]


def _add_apart(row: jax.Array, table: jax.Array, values: jax.Array, *, axis: int) -> list[jax.Array]:
    """In a loop of one turn. Else XLA fuses it into later readings, which then need a copy of the table as it was."""

    def turn(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return carry[0] + 1, _add(*carry, values, axis=axis)[0]

    return [jax.lax.while_loop(lambda carry: carry[0] <= row, turn, (row, table))[1]]


def _linear(name: str, function: Callable[..., list[jax.Array]], shapes: Callable[..., list[Any]]) -> Primitive:
    """`function(row, *arrays, axis=)`, which is linear in the arrays, as an operation that JAX leaves whole."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(function)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=True))
    ad.primitive_jvps[primitive] = partial(_jvp, primitive)
    batching.primitive_batchers[primitive] = partial(_batched, primitive, function)
    return primitive


def _jvp(primitive: Primitive, primals: Sequence[Any], tangents: Sequence[Any], *, axis: int) -> tuple[Any, Any]:
    dense = map(ad.instantiate_zeros, tangents[1:])
    return primitive.bind(*primals, axis=axis), primitive.bind(primals[0], *dense, axis=axis)


def _batched(
    primitive: Primitive, function: Callable[..., Any], arguments: Sequence[Any], axes: Sequence[Any], *, axis: int
) -> tuple[list[jax.Array], list[int]]:
    if axes[0] is None:  # One row for the whole batch, which is then just a wider table.
        arrays = jax.vmap(lambda *arrays: arrays, tuple(axes[1:]))(*arguments[1:])
        results = primitive.bind(arguments[0], *arrays, axis=axis + 1)
    else:
        results = jax.vmap(partial(function, axis=axis), tuple(axes))(*arguments)
    return results, [0] * len(results)


def _take_shapes(row: Any, table: Any, *, axis: int) -> list[Any]:
    return [table, jax.core.ShapedArray(table.shape[:axis] + table.shape[axis + 1 :], table.dtype)]


def _take_transposed(cotangents: Sequence[Any], row: jax.Array, table: Any, *, axis: int) -> list[Any]:
    of_table, of_values = cotangents
    if isinstance(of_values, ad.Zero):
        return [None, of_table]
    return [None, *_ADD.bind(row, ad.instantiate_zeros(of_table), of_values, axis=axis)]


def _add_transposed(cotangents: Sequence[Any], row: jax.Array, *arrays: Any, axis: int) -> list[Any]:
    found = _TAKE.bind(row, ad.instantiate_zeros(cotangents[0]), axis=axis)
    return [None, *(one if ad.is_undefined_primal(array) else None for one, array in zip(found, arrays, strict=True))]


_TAKE = _linear("epijax_take", _take, _take_shapes)
_ADD = _linear("epijax_add", _add, lambda row, table, values, axis: [table])
ad.primitive_transposes[_TAKE], ad.primitive_transposes[_ADD] = _take_transposed, _add_transposed
mlir.register_lowering(_ADD, mlir.lower_fun(_add_apart, multiple_results=True), platform="cpu")
