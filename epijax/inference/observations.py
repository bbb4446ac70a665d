"""How a column of data is observed: what it measures, and with what noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from scipy import special

from epijax._errors import EpijaxError

# A mean is kept above this, so that a count where the model has none is very unlikely and not a NaN gradient.
_LEAST_MEAN = 1e-9


class Observation:
    """What all observation models share; `NegativeBinomial` documents the options."""

    _noise_name: str | None = None
    _counts = False

    def __init__(
        self, x: str | Callable[[Any, Any], Any], *, fraction: Any = None, delay: Any = None, summed: bool | None = None
    ) -> None:
        if not isinstance(x, str) and not callable(x):
            raise EpijaxError(
                f"epijax.{type(self).__name__} observes a compartment, a flow or a function (run, p), not {x!r}. "
                "For a prior, use numpyro.distributions."
            )
        self.x, self.fraction, self.delay, self.summed = x, fraction, delay, summed
        self._noise: Any = None

    @staticmethod
    def _default_noise(observed: np.ndarray) -> Any:
        return None

    @classmethod
    def _refuses(cls, observed: np.ndarray) -> tuple[np.ndarray, str]:
        """Which values the likelihood cannot take, and what to do about them."""
        if not cls._counts:
            return np.isinf(observed), "finite numbers. Leave the cell empty if it is missing"
        bad = (observed < 0) | np.isinf(observed) | (np.abs(observed - np.round(observed)) > 1e-6)
        return bad, "whole counts of zero or more. Leave a correction empty, or use epijax.Normal for averages"

    @staticmethod
    def _log_prob(observed: Any, mean: Any, noise: Any) -> jax.Array:
        raise NotImplementedError

    @staticmethod
    def _variance(mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """One over the Fisher information that a row holds about its mean."""
        return mean + noise * mean**2

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, noise: Any, pieces: float) -> np.ndarray:
        """Noisy values, when `pieces` of them make up one row. The same `rng` gives paired draws for other means."""
        raise NotImplementedError


class Poisson(Observation):
    """Counts whose variance equals their mean. See `NegativeBinomial` for the options."""

    _counts = True

    @staticmethod
    def _log_prob(observed: Any, mean: Any, noise: Any) -> jax.Array:
        mean = _positive(mean)
        return observed * jnp.log(mean) - mean - gammaln(observed + 1)

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, noise: Any, pieces: float) -> np.ndarray:
        return _poisson_quantile(rng.standard_normal(mean.shape), np.maximum(mean, 0))


class NegativeBinomial(Observation):
    """Counts with variance `mean + dispersion * mean**2`; by default `dispersion` is estimated from Exponential(5).

    Args:
        x: a compartment (its level on the row's date), a flow (its total over the row's interval), or a function
            `(run, p)` that returns a value for each day.
        fraction: the share that is reported.
        delay: days from the event to its report; or weights for 0, 1, 2, ... days.
        summed: whether a row adds up the days since the last. By default flows are summed and compartments are not.

    `dispersion`, `fraction` and `delay` each take a number, a prior, or the name of a parameter.
    """

    _noise_name = "dispersion"
    _counts = True

    def __init__(self, x: str | Callable[[Any, Any], Any], *, dispersion: Any = None, **options: Any) -> None:
        super().__init__(x, **options)
        self._noise = dispersion

    @staticmethod
    def _default_noise(observed: np.ndarray) -> Any:
        return dist.Exponential(5.0)

    @staticmethod
    def _log_prob(observed: Any, mean: Any, noise: Any) -> jax.Array:
        # Written out because NumPyro's goes through betaln, which is slow to compile and to differentiate.
        mean, size = _positive(mean), 1 / (noise + 1e-10)
        ways = gammaln(observed + size) - gammaln(size) - gammaln(observed + 1)
        return ways + observed * jnp.log(mean / size) - (observed + size) * jnp.log1p(mean / size)

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, noise: Any, pieces: float) -> np.ndarray:
        spread = np.broadcast_to(noise * pieces + 1e-10, mean.shape)
        return Poisson._draw(rng, mean * rng.gamma(1 / spread, spread), None, pieces)


class Normal(Observation):
    """Values with standard deviation `sd`; by default estimated, half-normal on the scale of the column's spread.

    See `NegativeBinomial` for the other options.
    """

    _noise_name = "sd"

    def __init__(self, x: str | Callable[[Any, Any], Any], *, sd: Any = None, **options: Any) -> None:
        super().__init__(x, **options)
        self._noise = sd

    @staticmethod
    def _default_noise(observed: np.ndarray) -> Any:
        known = observed[~np.isnan(observed)]
        return dist.HalfNormal(float(known.std() or abs(known[0]) or 1) if known.size else 1.0)

    @staticmethod
    def _log_prob(observed: Any, mean: Any, noise: Any) -> jax.Array:
        return dist.Normal(mean, noise, validate_args=False).log_prob(observed)

    @staticmethod
    def _variance(mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return noise**2

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, noise: Any, pieces: float) -> np.ndarray:
        return mean + noise / np.sqrt(pieces) * rng.standard_normal(mean.shape)


class LogNormal(Normal):
    """Positive values whose logarithm has standard deviation `sd` around the model's; by default HalfNormal(1).

    See `NegativeBinomial` for the other options.
    """

    @staticmethod
    def _default_noise(observed: np.ndarray) -> Any:
        return dist.HalfNormal(1.0)

    @classmethod
    def _refuses(cls, observed: np.ndarray) -> tuple[np.ndarray, str]:
        return (observed <= 0) | np.isinf(observed), "values above zero. For counts, use epijax.NegativeBinomial"

    @staticmethod
    def _log_prob(observed: Any, mean: Any, noise: Any) -> jax.Array:
        logarithm = jnp.log(jnp.where(mean < 1e-100, 1e-100, mean))
        return Normal._log_prob(jnp.log(observed), logarithm, noise) - jnp.log(observed)

    @staticmethod
    def _variance(mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return (noise * mean) ** 2

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, noise: Any, pieces: float) -> np.ndarray:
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
