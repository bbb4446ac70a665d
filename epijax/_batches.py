"""Pytrees of arrays that share their first axis, such as draws or scenarios."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from epijax._types import Batch, PyTree
from epijax._work import in_threads

Tree = TypeVar("Tree")
BATCH = 32
_FEWEST_FOR_THREADS, _CALLS_AHEAD = 2, 3


def count(values: PyTree) -> int:
    return len(jax.tree.leaves(values)[0])


def take(values: Tree, index: int | slice | np.ndarray) -> Tree:
    return jax.tree.map(lambda array: np.asarray(array)[index], values)


def evenly(values: Batch, wanted: int) -> Batch:
    """`wanted` members from all along the batch, which repeat if there are fewer."""
    return take(values, np.arange(wanted) * count(values) // wanted)


def _padded_slices(values: Tree, size: int) -> Iterator[tuple[Tree, int]]:
    """Slices of one size, the last padded by repetition, each with its true length."""
    total = count(values)
    for first in range(0, total, size):
        whole = first + size <= total
        index = slice(first, first + size) if whole else np.minimum(np.arange(first, first + size), total - 1)
        yield take(values, index), min(size, total - first)


def _ahead(calls: Iterator[Tree]) -> Iterator[Tree]:
    """Each result only once later calls are under way, so that a device does not idle while Python fetches it."""
    queue: deque[Tree] = deque()
    for result in calls:
        queue.append(result)
        if len(queue) > _CALLS_AHEAD:
            yield queue.popleft()
    yield from queue


def in_batches(
    function: Callable[[Tree], PyTree], values: Tree, size: int = BATCH, *, threaded: bool = False
) -> PyTree:
    """`function` of all the values, called on `size` at a time. One size is one compilation.

    If `threaded`, the calls after the first, which compiles, use every core.
    """

    def begun(item: tuple[Tree, int]) -> tuple[PyTree, int]:
        return function(item[0]), item[1]

    def fetched(item: tuple[PyTree, int]) -> PyTree:
        return take(item[0], slice(item[1]))

    slices = _padded_slices(values, size)
    if threaded and count(values) > _FEWEST_FOR_THREADS * size and jax.default_backend() == "cpu":
        first = begun(next(slices))
        later = [*in_threads(lambda item: fetched(begun(item)), slices)]
        parts = [fetched(first), *later]
    else:
        parts = [*map(fetched, _ahead(map(begun, slices)))]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
