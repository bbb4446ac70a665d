"""Parameters that are pytrees. Each leaf becomes a parameter of its own, and a schedule puts them together again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._types import PyTree, Scalar, Shape
from epijax.dynamics.names import Names
from epijax.dynamics.schedules import is_function, is_named_as_ours


class StructuredPrior:
    """A prior that stands for several parameters. Only a `Problem` can expand it; here it is recognised and refused."""


class _Integers(NamedTuple):
    """An array of indices or flags, in a form that can be hashed."""

    values: tuple[int, ...]
    shape: Shape


@dataclass(frozen=True)
class Assembled:
    """A pytree without its numbers."""

    structure: jax.tree_util.PyTreeDef
    names: tuple[str | None, ...]
    """For each leaf, the parameter that holds it."""
    constants: tuple[object, ...]
    """For each leaf that has none, its value: a function, a word or a whole number."""

    def __call__(self, t: Scalar, p: Names | Mapping[str, Any]) -> PyTree:
        leaves = [p[name] if name else _thawed(kept) for name, kept in zip(self.names, self.constants, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


def _is_prior(value: object) -> bool:
    return hasattr(value, "log_prob")


def is_tree(value: object) -> bool:
    """Whether a parameter is a container that is to reach the model as it is. A list of numbers is an array."""
    if value is None or _is_prior(value) or is_function(value) or jax.tree_util.all_leaves([value]):
        return False
    if type(value) not in (list, tuple):
        return True
    items = jax.tree.leaves(value, is_leaf=lambda item: type(item) not in (list, tuple))
    if any(_is_prior(item) or is_tree(item) for item in items):
        return True
    has_arrays = any(isinstance(item, np.ndarray | jax.Array | pd.Series) and item.ndim for item in items)
    return has_arrays and _shape(value) is None


def _shape(value: Any) -> Shape | None:
    """Of nested lists of arrays; None if they are ragged."""
    if type(value) not in (list, tuple):
        return np.shape(value)
    shapes = {_shape(item) for item in value} or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)


def is_real(leaf: object) -> bool:
    """Whether a leaf is numbers that could be estimated."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return jnp.issubdtype(leaf.dtype, jnp.floating) or isinstance(leaf, jax.core.Tracer)
    return isinstance(leaf, float)


def taken_apart(name: str, tree: PyTree) -> dict[str, Any]:
    """The tree's numbers, priors and functions of `p` under names like `net.layers[0].bias`; the rest as `name`."""
    leaves, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_prior)
    parts: dict[str, Any] = {}
    names: list[str | None] = []
    for path, leaf in leaves:
        steps = (f".{step.key}" if isinstance(step, jax.tree_util.DictKey) else str(step) for step in path)
        where = name + "".join(steps)
        if is_named_as_ours(leaf, "t", "p") or isinstance(leaf, StructuredPrior):
            raise EpijaxError(
                f"{where!r} is inside a pytree, where it cannot vary or have parts. Give it its own name."
            )
        own = where if is_real(leaf) or _is_prior(leaf) or is_named_as_ours(leaf, "p") else None
        names.append(own)
        if own:
            parts[own] = leaf
    constants = tuple(None if own else _frozen(leaf) for own, (_, leaf) in zip(names, leaves, strict=True))
    return {**parts, name: Assembled(structure, tuple(names), constants)}


def put_together(params: Mapping[str, Any]) -> dict[str, Any]:
    """`params` with each tree whole again, in place of its parts."""
    trees = {name: value for name, value in params.items() if isinstance(value, Assembled)}
    parts = {part for tree in trees.values() for part in tree.names}
    return {
        name: trees[name](0.0, params) if name in trees else value
        for name, value in params.items()
        if name not in parts
    }


def _frozen(leaf: object) -> object:
    return _Integers(tuple(np.ravel(leaf).tolist()), leaf.shape) if isinstance(leaf, np.ndarray | jax.Array) else leaf


def _thawed(kept: object) -> object:
    return jnp.asarray(kept.values).reshape(kept.shape) if isinstance(kept, _Integers) else kept
