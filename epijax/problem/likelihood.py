"""A column's distribution, row by row: its log density with any censoring, and its draws."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, logsumexp

from epijax._errors import EpijaxError
from epijax._types import Array, PyTree, Values
from epijax.dynamics.names import Names, in_modellers_words
from epijax.dynamics.trees import is_real
from epijax.problem.channels import Channel, Rows
from epijax.problem.families import Family

_TAIL_TERMS = 64
_SMALL_TAIL = 1e-6
"""Under this, one minus the other tail loses digits, and a count's upper tail is summed term by term instead."""


class Given(NamedTuple):
    """All that the distribution of a row depends on, but the constant parameters. Mostly it holds many rows."""

    mean: Array
    noise: Array
    varying: Values
    row: Values


def distribution_of(column: str, family: Family, mean: Array, p: Names, row: Names) -> dist.Distribution:
    """Call a likelihood's function for one row, and see that it describes that row."""
    shape = np.shape(mean)
    holds = f"one number for each of {shape[0]} strata" if shape else "one number"
    try:
        with in_modellers_words():
            found = family.distribution and family.distribution(jnp.asarray(mean), p, row)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        if isinstance(error, EpijaxError):
            raise
        raise EpijaxError(
            f"The likelihood of {column!r} failed with {type(error).__name__}: {error}. It is a function "
            f"(mean, p, row) of one row at a time, where mean has the shape {shape}: {holds}."
        ) from error
    if not isinstance(found, dist.Distribution):
        raise EpijaxError(
            f"The likelihood of {column!r} must return a distribution from numpyro.distributions, such as "
            f"Normal(mean, p.sd), not {type(found).__name__}."
        )
    if tuple(found.shape()) != shape:
        raise EpijaxError(
            f"The likelihood of {column!r} returns a {type(found).__name__} of shape {tuple(found.shape())}, but a row "
            f"of that column holds {holds}. The function is called for one row at a time: put what differs by row in a "
            "column, and read it as row.name."
        )
    return found


def by_row(
    channel: Channel,
    constants: Mapping[str, Any],
    given: Given,
    function: Callable[..., PyTree],
    *more: PyTree,
    used: Array | None = None,
    reads: set[str] | None = None,
) -> PyTree:
    """`function(distribution, row, *more)` for every row. Those that are not `used` pass on no derivative."""
    family = channel.family

    def one(given: Given, used: Array | None, *more: PyTree) -> PyTree:
        mean, params = given.mean, {**constants, **given.varying}
        if family.built_in:
            p = Names("parameter", {str(family.noise_name): given.noise})
        else:
            # A user's function may have no derivative where there are no data, and zero times NaN is NaN.
            mean, params = jax.tree.map(partial(_only_if, used), (mean, params))
            p = Names("parameter", params, reads)
        found = distribution_of(channel.column, family, mean, p, Names("data column", given.row))
        return function(found, given.row, *more)

    return jax.vmap(one)(given, used, *more)


def has_value(known: Array) -> jax.Array:
    return jnp.reshape(known, (len(known), -1)).any(axis=1)


def _only_if(used: Array | None, value: Any) -> Any:
    return value if used is None or not is_real(value) else jnp.where(used, value, jax.lax.stop_gradient(value))


def log_likelihood(
    channel: Channel, constants: Mapping[str, Any], given: Given, rows: Rows, reads: set[str] | None = None
) -> jax.Array:
    """By row and stratum, or by row alone if its strata are joint. Zero where a value is missing."""
    family, used = channel.family, has_value(rows.known)

    def one(found: dist.Distribution, row: Values, observed: jax.Array, known: jax.Array) -> jax.Array:
        if not isinstance(found.support, type(dist.constraints.dependent)):
            observed = jnp.where(known, observed, jax.lax.stop_gradient(found.support.feasible_like(observed)))
        log_prob = found.log_prob(observed.astype(int) if family.counts and not family.built_in else observed)
        if channel.censored:
            log_prob = _censored(channel, found, observed, log_prob, row)
        return jnp.where(known.any() if family.joint else known, log_prob, 0)

    found = by_row(channel, constants, given, one, rows.observed, rows.known, used=used, reads=reads)
    if family.built_in:
        return found
    # A failed solve must stay NaN, whatever a user's function makes of it.
    failed = jnp.isnan(given.mean) & rows.known
    return found + jnp.where(failed.any(axis=1) if family.joint else failed, jnp.nan, 0)


def _censored(channel: Channel, found: dist.Distribution, value: jax.Array, log_prob: Any, row: Values) -> jax.Array:
    low, high = channel.limits_in(row)
    for limit, beyond, upper in ((channel.limits[0], value <= low, False), (channel.limits[1], value >= high, True)):
        if limit is not None:
            tail = (
                _count_tail(channel, found, value, upper) if found.is_discrete else _tail(channel, found, value, upper)
            )
            log_prob = jnp.where(beyond, tail, log_prob)
    return log_prob


def _tail(channel: Channel, found: dist.Distribution, value: jax.Array, upper: bool) -> jax.Array:
    """The log probability of `value` or less; or if `upper`, of it or more."""
    if isinstance(found, dist.Normal | dist.LogNormal):
        score = ((jnp.log(value) if isinstance(found, dist.LogNormal) else value) - found.loc) / found.scale
        return log_ndtr(-score if upper else score)
    try:
        below = jnp.asarray(found.cdf(value))
    except NotImplementedError:
        raise EpijaxError(
            f"{channel.column!r} cannot be censored, because NumPyro's {type(found).__name__} has no cdf. "
            "Choose a distribution that has one."
        ) from None
    return _log(1 - below if upper else below)


def _log(chance: jax.Array) -> jax.Array:
    """With no NaN in the derivative where it is zero."""
    return jnp.where(chance <= 0, -jnp.inf, jnp.log(jnp.where(chance <= 0, 1, chance)))


def _count_tail(channel: Channel, found: dist.Distribution, value: jax.Array, upper: bool) -> jax.Array:
    """As `_tail`, by summing: few of NumPyro's discrete distributions have a cdf, and fewer its derivative."""
    terms = 2 * channel.largest_limit + _TAIL_TERMS if upper else channel.largest_limit + 1
    counts = jnp.broadcast_to(jnp.arange(terms).reshape(terms, *[1] * value.ndim), (terms, *value.shape))

    def log_prob(count: jax.Array) -> jax.Array:
        possible = found.support(count)
        count = jnp.where(possible, count, found.support.feasible_like(count))
        return jnp.where(possible, found.log_prob(count.astype(float if channel.family.built_in else int)), -1e300)

    each = jax.vmap(log_prob)(counts)

    def total(chosen: jax.Array) -> jax.Array:
        return logsumexp(jnp.where(chosen, each, -1e300), axis=0)

    if not upper:
        return total(counts <= value[None])
    rest = -jnp.expm1(total(counts < value[None]))
    return jnp.where(rest > _SMALL_TAIL, _log(rest), total(counts >= value[None]))


def moments(
    channel: Channel, constants: Mapping[str, Any], given: Given, known: Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """Each row's expected value, and the dispersion of a negative binomial that has the same variance.

    A user's function may scale what it is given. Where its distribution has no mean, what it is given stands in.
    """
    if channel.family.built_in or not channel.family.distribution:
        return jnp.asarray(given.mean * channel.family.scale(given.row)), jnp.asarray(given.noise)

    def one(found: dist.Distribution, row: Values, measured: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean, variance = measured, measured
        with suppress(NotImplementedError):
            mean = jnp.where(jnp.isfinite(found.mean), found.mean, measured)
            variance = jnp.broadcast_to(found.variance, mean.shape)
        return mean + 0 * measured, jnp.nan_to_num(jnp.maximum((variance - mean) / mean**2, 0), posinf=0)

    return by_row(channel, constants, given, one, given.mean, used=None if known is None else has_value(known))


def expected_series(channel: Channel, constants: Mapping[str, Any], given: Given, gaps: np.ndarray) -> jax.Array:
    """The expected value at each point of a timeline, from what is measured there. For a binomial that is the share."""
    if channel.family.built_in or not channel.family.distribution:
        return jnp.asarray(given.mean)
    pieces = (channel.window / gaps if channel.summed else np.ones(len(gaps))).reshape(-1, *[1] * (given.mean.ndim - 1))
    return moments(channel, constants, given._replace(mean=given.mean * pieces))[0] / pieces


def _sample(found: dist.Distribution, key: jax.Array) -> jax.Array:
    """NumPyro draws a multinomial only if its total is known before tracing, and a row's is not."""
    if isinstance(found, dist.DirichletMultinomial):
        key, own = jax.random.split(key)
        return jax.random.multinomial(
            key, found.total_count, dist.Dirichlet(found.concentration).sample(own), dtype=float
        )
    if isinstance(found, dist.MultinomialProbs | dist.MultinomialLogits):
        return jax.random.multinomial(key, found.total_count, found.probs, dtype=float)
    return jnp.asarray(found.sample(key))


def sampled(channel: Channel, constants: Mapping[str, Any], given: Given, key: jax.Array) -> jax.Array:
    """A draw of each row, before any censoring."""

    def one(found: dist.Distribution, row: Values, key: jax.Array) -> jax.Array:
        value = _sample(found, key)
        # Given what they cannot take, some samplers return a number all the same.
        return jnp.where(jnp.isnan(found.log_prob(value)), jnp.nan, jnp.asarray(value, float))

    # Some samplers never return on a NaN.
    failed = ~jnp.isfinite(jnp.asarray(given.mean))
    given = given._replace(mean=jnp.where(failed, 0.5, given.mean))
    return jnp.where(failed, jnp.nan, by_row(channel, constants, given, one, jax.random.split(key, len(failed))))


def outside_support(channel: Channel, constants: Mapping[str, Any], given: Given, observed: Array) -> jax.Array:
    """Which values no parameters could give. `constants` and `given` are NaN, so that a bound that moves is too."""

    def one(found: dist.Distribution, row: Values, observed: jax.Array) -> jax.Array:
        if isinstance(found.support, type(dist.constraints.dependent)):
            return jnp.zeros(observed.shape, bool)
        moves = jnp.any(jnp.asarray([jnp.isnan(bound).any() for bound in jax.tree.leaves(found.support)], bool))
        return jnp.broadcast_to(~found.support(observed) & ~moves, observed.shape)

    return by_row(channel, constants, given, one, observed)
