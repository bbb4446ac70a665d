"""Draws from the Laplace approximation, corrected towards the posterior and checked against it.

Points from a Student's t around the peak are proposed to independence Metropolis chains. Where the approximation is
good nearly all are accepted, and the draws are the posterior's own. Where it is not, the chains stick, and the ratios
of the two densities have a heavy tail, whose Pareto k (Vehtari et al., 2024) measures that.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from epijax._errors import EpijaxError
from epijax._types import Batch

_MOST_PARAMETERS = 1000


def check_size(size: int) -> None:
    if size > _MOST_PARAMETERS:
        raise EpijaxError(
            f"method='laplace' takes at most {_MOST_PARAMETERS:,} parameters, and this problem has {size:,}. It needs "
            "the curvature for every pair of them, and the approximation's small errors in so many add up until "
            "hardly a proposal is accepted. Sample with method='nuts'."
        )


def run_chains(
    log_density: Callable[[np.ndarray], np.ndarray],
    peak: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
    chains: int,
    draws: int,
) -> tuple[np.ndarray, Batch, float]:
    """Points by chain and draw, their statistics as NUTS names them, and Pareto k."""
    size = len(peak)
    degrees = 4 + size**2 / 8  # Heavy tails guard against skew, but in many dimensions they miss the typical set.
    offsets = rng.standard_normal((chains * draws, size))
    offsets *= np.sqrt(degrees / rng.chisquare(degrees, (chains * draws, 1)))
    points = peak + offsets @ scale.T
    densities = log_density(points)
    failed = ~np.isfinite(densities)
    ratios = np.where(failed, -np.inf, densities) + (degrees + size) / 2 * np.log1p((offsets**2).sum(axis=1) / degrees)

    proposed = np.arange(chains * draws).reshape(chains, draws)
    thresholds, kept = np.log(rng.random(proposed.shape)), np.empty_like(proposed)
    at = rng.choice(len(points), chains, p=softmax(ratios))  # Already a draw, so that no warm-up is needed.
    for n in range(draws):
        kept[:, n] = at = np.where(ratios[proposed[:, n]] - ratios[at] > thresholds[:, n], proposed[:, n], at)
    stats = {
        "lp": densities[kept],
        "acceptance_rate": (kept == proposed) * 1.0,
        "diverging": np.zeros(kept.shape, bool),
        "failed_solve": failed[proposed],
    }
    return points[kept], stats, pareto_k(ratios)


def pareto_k(log_ratios: np.ndarray) -> float:
    """The shape of the largest ratios' tail, by the estimate of Zhang and Stephens (2009) with its usual weak prior."""
    count = int(np.ceil(min(len(log_ratios) / 5, 3 * np.sqrt(len(log_ratios)))))
    largest = np.exp(np.sort(log_ratios)[-count - 1 :] - log_ratios.max())
    tail = largest[1:] - largest[0]
    quartile = tail[int(count / 4 + 0.5) - 1]
    if count < 5 or not quartile > 0:
        return np.inf
    grid = 30 + int(np.sqrt(count))
    rates = 1 / tail[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, tail)).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((count * np.log1p(-rate * tail).mean() + 5) / (count + 10))
