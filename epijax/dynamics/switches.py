"""How a rate tells the integrator when it switches, so that a step ends exactly there.

The time of a switch thereby becomes a node of the time grid, and the gradient flows through the lengths of
the two steps beside it. This is the quick way, for epijax's own pieces when they are given the model's own `t`. Any
other switch is found in the traced field by `survey.py`, which passes over the operations that are marked here.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from epijax._types import Scalar

STAGGER = 1e-9
"""Each switch comes this many days before the one announced ahead of it. No two then coincide with each other or with
the end of a day, where the derivative could not tell which side it is on."""

ANNOUNCED, ANNOUNCED_TIMES, ON_NODES = "epijax_announced", "epijax_times", "epijax_on_nodes"
"""The marks: on operations whose switches were announced, on those times, and on operations that switch on nodes."""


@dataclass
class _Watch:
    t: Scalar
    trace: object = field(default_factory=get_opaque_trace_state)
    times: list[jax.Array] = field(default_factory=list)


_watch: ContextVar[_Watch | None] = ContextVar("epijax_switches", default=None)


@contextmanager
def watching(t: Scalar) -> Iterator[list[jax.Array]]:
    """Collect the switch times announced while a model is evaluated at `t`."""
    watch = _Watch(t)
    token = _watch.set(watch)
    try:
        yield watch.times
    finally:
        _watch.reset(token)


def integrating() -> bool:
    return _watch.get() is not None


def _watch_of(t: Scalar) -> _Watch | None:
    """The watch, unless `t` is some function of the time, or is used inside `jax.jit` or the like."""
    watch = _watch.get()
    return watch if watch and t is watch.t and get_opaque_trace_state() == watch.trace else None


def is_time(x: Scalar) -> bool:
    return _watch_of(x) is not None


def marked(t: Scalar, mark: str) -> AbstractContextManager[object]:
    """Mark the operations in this block, if `t` is the model's own time."""
    return jax.named_scope(mark) if is_time(t) else nullcontext()


def announce(t: Scalar, times: Scalar, *, abrupt: bool) -> jax.Array:
    """Declare that a rate switches when `t` reaches `times`, and return the times to compare `t` with."""
    times = jnp.asarray(times, dtype=jnp.result_type(t, times, float))
    if watch := _watch_of(t):
        with jax.named_scope(ANNOUNCED_TIMES):
            times = times - (STAGGER * (1 + len(watch.times)) if abrupt else 0)
        watch.times.append(jnp.ravel(times))
    return times
