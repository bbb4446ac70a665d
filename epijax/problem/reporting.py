"""What lies between an event and its row: a delay, the day of the week, and reports that are still to come."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from epijax._errors import EpijaxError, positive
from epijax._types import Array, Scalar
from epijax.dynamics.names import Names, in_modellers_words
from epijax.dynamics.timeline import Timeline

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class Delay:
    """The time from an event to its report, as a distribution: for an observation's `delay=` or `truncation=`.

    Events are taken as spread evenly over their day, so that the delay keeps its mean. A discrete distribution gives
    the share reported after 0, 1, 2, ... days as it stands.

    Args:
        distribution: one of NumPyro's, or a function of `p` that returns one, whose parameters can then be estimated:
            `lambda p: Gamma(p.shape, p.shape / p.mean)`. Any part of it below zero is cut off.
        longest: cut it off here too, which is faster in a long run.
    """

    distribution: dist.Distribution | Callable[[Names], dist.Distribution]
    _: KW_ONLY
    longest: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.distribution):
            raise EpijaxError(
                f"epijax.Delay takes a NumPyro distribution, or a function of p that returns one, not "
                f"{self.distribution!r}. Give a number or weights by day without it."
            )
        if self.longest is not None:
            positive("longest", self.longest)


Lag: TypeAlias = Delay | jax.Array
"""A distribution, a number of days, or weights for 0, 1, 2, ... of them."""


def _distribution(delay: Delay, p: Names) -> dist.Distribution:
    with in_modellers_words():
        found = delay.distribution if isinstance(delay.distribution, dist.Distribution) else delay.distribution(p)
    if not isinstance(found, dist.Distribution):
        raise EpijaxError(f"The function of a Delay must return a NumPyro distribution, not {type(found).__name__}.")
    if found.shape():
        raise EpijaxError(
            f"A Delay is one distribution of one number, but this {type(found).__name__} has shape {found.shape()}. "
            "Its parameters can differ neither by stratum nor in time, and a function of p counts as varying in time."
        )
    return found


def _mean_cdf(delay: Delay, found: dist.Distribution, starts: Array, widths: Array | float) -> jax.Array:
    """The share of the events of each interval that has been reported `starts` after its end."""
    times = jnp.expand_dims(starts, 1) + jnp.reshape(jnp.asarray(widths), (-1, 1)) * (1 + _NODES[None]) / 2
    try:
        below = 0.0 if _starts_at_zero(found) else found.cdf(0.0)
        within = 1.0 if delay.longest is None else found.cdf(float(delay.longest))
        shares = (found.cdf(jnp.minimum(times, delay.longest or np.inf)) - below) / (within - below)
    except NotImplementedError:
        raise EpijaxError(
            f"NumPyro's {type(found).__name__} has no cdf, which a Delay needs. Use Gamma, LogNormal or Weibull."
        ) from None
    return jnp.clip(shares, 0, 1) @ _WEIGHTS / 2


def _starts_at_zero(found: dist.Distribution) -> bool:
    lowest = getattr(found.support, "lower_bound", None)
    return isinstance(lowest, int | float) and lowest >= 0


def _by_day(delay: Delay, found: dist.Distribution, days: int) -> jax.Array:
    """A discrete distribution's weights. Without a `longest`, the last holds all that falls beyond the run."""
    lags = np.arange((days if delay.longest is None else math.floor(delay.longest)) + 1)
    possible = found.support(jnp.asarray(lags))
    weights = jnp.where(
        possible, jnp.exp(found.log_prob(jnp.where(possible, lags, found.support.feasible_like(lags)))), 0
    )
    return jnp.append(weights, 1 - weights.sum()) if delay.longest is None else weights


def _weights(delay: Lag, p: Names, timeline: Timeline) -> tuple[jax.Array, float]:
    """The shares that are reported after 0, 1, 2, ... lags, and the length of a lag."""
    if not isinstance(delay, Delay):
        return delay / jnp.sum(delay), 1
    found = _distribution(delay, p)
    if found.is_discrete:
        return _weights(_by_day(delay, found, timeline.days), p, timeline)
    lag = 1 / timeline.per_day
    lags = math.ceil(min(timeline.end + 2 * lag, delay.longest or np.inf) / lag)
    return jnp.diff(_mean_cdf(delay, found, np.arange(lags) * lag, lag), prepend=0, append=1), lag


def delayed(series: jax.Array, delay: Lag, p: Names, timeline: Timeline, summed: bool) -> jax.Array:
    """Shift a series later. Before day 0, nothing had flowed and levels were as on day 0."""
    earlier = (_in_steps if timeline.is_even else _interpolated)(series, timeline, summed)
    if not isinstance(delay, Delay) and not jnp.ndim(delay):
        return earlier(delay, False) + jnp.where(delay < 0, jnp.nan, 0)
    weights, lag = _weights(delay, p, timeline)
    lags = (np.arange(len(weights)) * lag, weights)
    return jax.lax.scan(lambda total, lag: (total + lag[1] * earlier(lag[0], True), None), 0 * series, lags)[0]


_Earlier: TypeAlias = Callable[[Scalar, bool], jax.Array]
"""The series so many days earlier. The flag promises that those are a whole number of the timeline's usual steps."""


def _in_steps(series: jax.Array, timeline: Timeline, summed: bool) -> _Earlier:
    length = len(series)
    padded = jnp.concatenate([jnp.broadcast_to(series[:1] * (not summed), series.shape), series])

    def back(steps: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(padded, jnp.maximum(length - steps.astype(int), 0), length)

    def earlier(days: Scalar, whole: bool) -> jax.Array:
        steps = days * timeline.per_day
        if whole:
            return back(jnp.round(steps))
        fewer = jnp.floor(steps)
        return back(fewer) * (1 - (steps - fewer)) + back(fewer + 1) * (steps - fewer)

    return earlier


def _interpolated(series: jax.Array, timeline: Timeline, summed: bool) -> _Earlier:
    times = timeline.times.astype(float)
    curves = (jnp.cumsum(series, axis=0) if summed else series).reshape(len(series), -1)

    def earlier(days: Scalar, whole: bool) -> jax.Array:
        found = jax.vmap(lambda curve: jnp.interp(times - days, times, curve), 1, 1)(curves)
        return (jnp.diff(found, axis=0, prepend=found[:1]) if summed else found).reshape(series.shape)

    return earlier


def completeness(delay: Lag, p: Names, timeline: Timeline, until: Scalar) -> jax.Array:
    """At each point, the share of its events that has been reported by the time `until`."""
    age, gaps = jnp.maximum(until - timeline.times, 0), timeline.gaps
    if isinstance(delay, Delay) and not (found := _distribution(delay, p)).is_discrete:
        return _mean_cdf(delay, found, age, gaps)
    if not isinstance(delay, Delay) and not jnp.ndim(delay):
        return jnp.clip((age + gaps - delay) / gaps, 0, 1)
    weights, _ = _weights(delay, p, timeline)
    return jnp.cumsum(weights)[jnp.minimum(jnp.floor(age + 1e-6).astype(int), len(weights) - 1)]


def weekday_factors(shares: jax.Array, weekdays: np.ndarray) -> jax.Array:
    """For each of `weekdays`, from 0 to 6, its share of the week's reports over an even one."""
    return np.eye(7)[weekdays] @ (shares / jnp.mean(shares))
