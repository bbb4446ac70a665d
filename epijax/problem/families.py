"""The distributions of observations: their densities, their draws, and the values that they cannot take.

Each is a function `(mean, p, row)` that returns a NumPyro distribution for one row, as a user gives to `Likelihood`.
The built-in ones read their noise from `p`. Their `Family` adds what such a function cannot say.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from scipy import special

from epijax._types import Array, Values
from epijax.dynamics.names import Names

Distributed: TypeAlias = Callable[[jax.Array, Names, Names], dist.Distribution]
"""`(mean, p, row)` to the distribution of one row's value."""

# A mean is kept above this, so that a count where the model has none is very unlikely and not a NaN gradient.
_LEAST_MEAN = 1e-9
_LEAST_SHARE, _SHARE_SLACK = 1e-12, 1e-6
"""Likewise for a share, at both ends; and how far beyond them the solver's error may take it."""
_LEAST_DISPERSION = 1e-10


@dataclass(frozen=True)  # Equal by class and function, so that problems of one family share a compilation.
class Family:
    """As it stands, the family of a user's own `Likelihood`; or with no `distribution`, of a plain `Observation`."""

    distribution: Distributed | None
    counts: bool = False
    """Whether its values are whole."""
    joint: bool = False
    """Whether a row's strata are one observation, as under a multinomial."""

    built_in: ClassVar[bool] = False
    noise_name: ClassVar[str | None] = None

    def default_noise(self, observed: np.ndarray) -> dist.Distribution | None:
        return None

    def refuses(self, observed: np.ndarray, row: Values) -> tuple[np.ndarray, str]:
        """Which values the likelihood cannot take, and what it needs in their place."""
        if not self.counts:
            return np.isinf(observed), "finite numbers. Leave the cell empty if it is missing"
        return _not_counts(observed), (
            "whole counts of zero or more. Leave a correction empty, or use epijax.Normal for averages"
        )

    def scale(self, row: Values) -> Array | float:
        """What turns the mean into the column's expected value."""
        return 1.0

    def unreported(self, rng: np.random.Generator, found: "Partly") -> np.ndarray:
        """Draws of what a row will still gain; or if it is no count, the mean of that."""
        if not self.counts:
            return found.missing
        # Both parts share the row's gamma-distributed factor, of which the reported part tells.
        size = 1 / (found.dispersion + _LEAST_DISPERSION)
        return rng.poisson(found.missing * rng.gamma(size + found.observed, 1 / (size + found.mean))).astype(float)


@dataclass(frozen=True)
class Partly:
    """Rows of which only a part has been reported: that part, its mean, and the mean of the rest."""

    observed: np.ndarray
    mean: np.ndarray
    missing: np.ndarray
    dispersion: np.ndarray


class Divisible(Family):
    """A built-in family whose rows can be cut into days, each with its own part of the noise."""

    built_in = True

    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """One over the Fisher information that a row holds about its mean."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: Array | float) -> np.ndarray:
        """Noisy values, when `pieces` of them make up one row. The same `rng` gives paired draws for other means."""
        raise NotImplementedError


def poisson(mean: jax.Array, p: Names, row: Names) -> dist.Distribution:
    return dist.Poisson(_positive(mean), validate_args=False)


class Poisson(Divisible):
    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return mean

    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: Array | float) -> np.ndarray:
        return _poisson_quantile(rng.standard_normal(mean.shape), np.maximum(mean, 0))


def negative_binomial(mean: jax.Array, p: Names, row: Names) -> dist.Distribution:
    return _NegativeBinomial(_positive(mean), 1 / (p.dispersion + _LEAST_DISPERSION))


class _NegativeBinomial(dist.Distribution):
    """NumPyro's goes through betaln, which is slow to compile and to differentiate."""

    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("_mean", "_size")

    def __init__(self, mean: jax.Array, size: jax.Array) -> None:
        self._mean, self._size = mean, size
        super().__init__(jnp.shape(mean), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return dist.NegativeBinomial2(self._mean, self._size, validate_args=False).sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        mean, size = self._mean, self._size
        ways = gammaln(value + size) - gammaln(size) - gammaln(value + 1)
        return ways + value * jnp.log(mean / size) - (value + size) * jnp.log1p(mean / size)


class NegativeBinomial(Poisson):
    noise_name = "dispersion"

    def default_noise(self, observed: np.ndarray) -> dist.Distribution:
        return dist.Exponential(5.0)

    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return mean + noise * mean**2

    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: Array | float) -> np.ndarray:
        spread = np.broadcast_to(noise * np.asarray(pieces) + _LEAST_DISPERSION, mean.shape)
        return super().draw(rng, mean * rng.gamma(1 / spread, spread), noise, pieces)


def normal(mean: jax.Array, p: Names, row: Names) -> dist.Distribution:
    return dist.Normal(mean, p.sd, validate_args=False)


class Normal(Divisible):
    noise_name = "sd"

    def default_noise(self, observed: np.ndarray) -> dist.Distribution:
        known = observed[~np.isnan(observed)]
        return dist.HalfNormal(float(known.std() or abs(known[0]) or 1) if known.size else 1.0)

    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return noise**2

    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: Array | float) -> np.ndarray:
        return mean + noise / np.sqrt(pieces) * rng.standard_normal(mean.shape)


def log_normal(mean: jax.Array, p: Names, row: Names) -> dist.Distribution:
    return dist.LogNormal(jnp.log(jnp.where(mean < 1e-100, 1e-100, mean)), p.sd, validate_args=False)


class LogNormal(Normal):
    def default_noise(self, observed: np.ndarray) -> dist.Distribution:
        return dist.HalfNormal(1.0)

    def refuses(self, observed: np.ndarray, row: Values) -> tuple[np.ndarray, str]:
        return (observed <= 0) | np.isinf(observed), (
            "values above zero. For counts, use epijax.NegativeBinomial; for a detection limit, censored_below="
        )

    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return (noise * mean) ** 2

    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: Array | float) -> np.ndarray:
        # Wider on each piece, so that their sum keeps the mean and the variance of a whole row.
        variance = np.log1p(pieces * np.expm1(noise**2))
        return mean * np.exp((noise**2 - variance) / 2 + np.sqrt(variance) * rng.standard_normal(mean.shape))

    def unreported(self, rng: np.random.Generator, found: Partly) -> np.ndarray:
        return found.observed * found.missing / np.maximum(found.mean, 1e-100)


@dataclass(frozen=True)
class Positives:
    """The binomial or the beta-binomial, out of the column `trials`."""

    trials: str
    dispersed: bool

    def __call__(self, mean: jax.Array, p: Names, row: Names) -> dist.Distribution:
        inside = jnp.where(mean < 0, 0, jnp.where(mean > 1, 1, mean)) * (1 - 2 * _LEAST_SHARE) + _LEAST_SHARE
        share, trials = inside + jnp.where(is_no_share(mean), jnp.nan, 0), jnp.asarray(row[self.trials], int)
        if not self.dispersed:
            return dist.Binomial(trials, share, validate_args=False)
        size = 1 / (p.dispersion + _LEAST_DISPERSION)
        return _BetaBinomial(share * size, (1 - share) * size, trials, validate_args=False)


class _BetaBinomial(dist.BetaBinomial):
    """Without betaln, as for `_NegativeBinomial`."""

    def log_prob(self, value: Any) -> jax.Array:
        def rising(base: Any, steps: Any) -> jax.Array:
            return gammaln(base + steps) - gammaln(base)

        a, b, trials = self.concentration1, self.concentration0, self.total_count
        ways = gammaln(trials + 1) - gammaln(value + 1) - gammaln(trials - value + 1)
        return ways + rising(a, value) + rising(b, trials - value) - rising(a + b, trials)


@dataclass(frozen=True)
class Binomial(Family):
    trials: str = ""

    built_in = True
    noise_name = "dispersion"

    def refuses(self, observed: np.ndarray, row: Values) -> tuple[np.ndarray, str]:
        trials = np.asarray(row[self.trials])
        if (bad := _not_counts(observed)).any():
            return bad, "whole numbers of positives. Multiply a share or a percentage out"
        if (bad := _not_counts(trials) & ~np.isnan(observed)).any():
            return bad, f"a whole number of trials in {self.trials!r}"
        return observed > trials, f"no more positives than trials in {self.trials!r}. See if the two are swapped"

    def scale(self, row: Values) -> Array:
        return row[self.trials]


def is_no_share(mean: Array) -> Array:
    return (mean < -_SHARE_SLACK) | (mean > 1 + _SHARE_SLACK)


def _not_counts(values: np.ndarray) -> np.ndarray:
    return (values < 0) | np.isinf(values) | (np.abs(values - np.round(values)) > 1e-6)


def _positive(mean: jax.Array) -> jax.Array:
    # A failed solve must stay NaN. It would not in `mean * (mean > 0)`, which XLA turns into a choice.
    return jnp.where(mean < 0, 0 * mean, mean) + _LEAST_MEAN


def _poisson_quantile(score: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The Poisson quantile at a normal score. It rises with the mean, which pairs scenarios."""
    count = np.maximum(np.round(mean + score * np.sqrt(mean) + (score**2 - 1) / 6), 0)
    level, unsure = special.ndtr(score), mean < 1e3  # Above that the expansion is right as it stands.
    while unsure.any():
        k, m, u = count[unsure], mean[unsure], level[unsure]
        move = (special.pdtr(k, m) < u).astype(int) - ((k > 0) & (special.pdtr(np.maximum(k - 1, 0), m) >= u))
        count[unsure] += move
        unsure[unsure] = move != 0
    return count
