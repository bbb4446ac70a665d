"""One instance of each built-in model, so that its compilations are reused."""

from collections.abc import Callable
from functools import cache

from epijax.dynamics.model import Model


def once(make: Callable[[], Model]) -> Callable[[], Model]:
    """`functools.cache`, which by itself would hide from type checkers that there are no arguments."""
    return cache(make)
