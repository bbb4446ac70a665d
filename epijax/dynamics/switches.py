"""How a rate tells the integrator when it switches, so that a step ends exactly there.

The time of a switch thereby becomes a node of the time grid, and the gradient flows through the lengths of
the two steps beside it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from epijax._errors import EpijaxError
from epijax._types import Scalar

# Each switch comes this many days before the one announced ahead of it. No two then coincide with each other or
# with the end of a day, where the derivative could not tell which side it is on.
_STAGGER = 1e-9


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


def announce(t: Scalar, times: Scalar, *, abrupt: bool) -> jax.Array:
    """Declare that a rate switches when `t` reaches `times`, and return the times to compare `t` with."""
    times = jnp.asarray(times, dtype=jnp.result_type(t, times, float))
    watch = _watch.get()
    if watch is None:
        return times
    if get_opaque_trace_state() != watch.trace:
        if abrupt:
            raise EpijaxError(
                "A switch in time is hidden inside jax.jit, vmap or cond, where the integrator cannot step to it. "
                "Call epijax.steps directly in the model; it takes arrays."
            )
        return times
    if abrupt:
        times = times - _STAGGER * (1 + len(watch.times))
    watch.times.append(jnp.ravel(times if t is watch.t else times + (watch.t - t)))
    return times
