"""The distributions of observations: their densities, their draws, and the values that they cannot take."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from scipy import special

from epijax._types import Array

# A mean is kept above this, so that a count where the model has none is very unlikely and not a NaN gradient.
_LEAST_MEAN = 1e-9


@dataclass(frozen=True)  # Equal by class, so that problems of one family share a compilation.
class Family(ABC):
    """A distribution with a mean, and at most one parameter for the noise."""

    noise_name: ClassVar[str | None] = None
    counts: ClassVar[bool] = False

    def default_noise(self, observed: np.ndarray) -> dist.Distribution | None:
        return None

    def refuses(self, observed: np.ndarray) -> tuple[np.ndarray, str]:
        """Which values the likelihood cannot take, and what it needs in their place."""
        if not self.counts:
            return np.isinf(observed), "finite numbers. Leave the cell empty if it is missing"
        bad = (observed < 0) | np.isinf(observed) | (np.abs(observed - np.round(observed)) > 1e-6)
        return bad, "whole counts of zero or more. Leave a correction empty, or use epijax.Normal for averages"

    @abstractmethod
    def log_prob(self, observed: Array, mean: jax.Array, noise: jax.Array) -> jax.Array:
        """It must stay NaN where `mean` is, which marks a failed solve."""

    @abstractmethod
    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """One over the Fisher information that a row holds about its mean."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: float) -> np.ndarray:
        """Noisy values, when `pieces` of them make up one row. The same `rng` gives paired draws for other means."""


class Poisson(Family):
    counts = True

    def log_prob(self, observed: Array, mean: jax.Array, noise: jax.Array) -> jax.Array:
        mean = _positive(mean)
        return observed * jnp.log(mean) - mean - gammaln(observed + 1)

    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return mean

    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: float) -> np.ndarray:
        return _poisson_quantile(rng.standard_normal(mean.shape), np.maximum(mean, 0))


class NegativeBinomial(Poisson):
    noise_name = "dispersion"

    def default_noise(self, observed: np.ndarray) -> dist.Distribution:
        return dist.Exponential(5.0)

    def log_prob(self, observed: Array, mean: jax.Array, noise: jax.Array) -> jax.Array:
        # Written out because NumPyro's goes through betaln, which is slow to compile and to differentiate.
        mean, size = _positive(mean), 1 / (noise + 1e-10)
        ways = gammaln(observed + size) - gammaln(size) - gammaln(observed + 1)
        return ways + observed * jnp.log(mean / size) - (observed + size) * jnp.log1p(mean / size)

    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return mean + noise * mean**2

    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: float) -> np.ndarray:
        spread = np.broadcast_to(noise * pieces + 1e-10, mean.shape)
        return super().draw(rng, mean * rng.gamma(1 / spread, spread), noise, pieces)


class Normal(Family):
    noise_name = "sd"

    def default_noise(self, observed: np.ndarray) -> dist.Distribution:
        known = observed[~np.isnan(observed)]
        return dist.HalfNormal(float(known.std() or abs(known[0]) or 1) if known.size else 1.0)

    def log_prob(self, observed: Array, mean: jax.Array, noise: jax.Array) -> jax.Array:
        return jnp.asarray(dist.Normal(mean, noise, validate_args=False).log_prob(observed))

    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return noise**2

    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: float) -> np.ndarray:
        return mean + noise / np.sqrt(pieces) * rng.standard_normal(mean.shape)


class LogNormal(Normal):
    def default_noise(self, observed: np.ndarray) -> dist.Distribution:
        return dist.HalfNormal(1.0)

    def refuses(self, observed: np.ndarray) -> tuple[np.ndarray, str]:
        return (observed <= 0) | np.isinf(observed), "values above zero. For counts, use epijax.NegativeBinomial"

    def log_prob(self, observed: Array, mean: jax.Array, noise: jax.Array) -> jax.Array:
        logarithm = jnp.log(jnp.where(mean < 1e-100, 1e-100, mean))
        return super().log_prob(jnp.log(observed), logarithm, noise) - jnp.log(observed)

    def variance(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return (noise * mean) ** 2

    def draw(self, rng: np.random.Generator, mean: np.ndarray, noise: np.ndarray, pieces: float) -> np.ndarray:
        # Wider on each piece, so that their sum keeps the mean and the variance of a whole row.
        variance = np.log1p(pieces * np.expm1(noise**2))
        return mean * np.exp((noise**2 - variance) / 2 + np.sqrt(variance) * rng.standard_normal(mean.shape))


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
