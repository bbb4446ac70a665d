"""The level and the growth of weekly counts, as they could be known in each week.

The logarithm of a week's expected count, its `level`, is the last one plus the week's `growth`. Growth keeps a share
of itself and takes a normal step. Counts are negative binomial. This is the default model's prior and likelihood, and
the filter here is its Laplace approximation, taken one week at a time for all places at once.

Arrays are by week and place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epijax.surveillance.routines import fading_sum
from epijax.surveillance.weeks import Weeks

PERSISTENCE = 0.8
"""The share of growth that a week keeps."""
FIRST_LEVEL_SD, FIRST_GROWTH_SD = 2.0, 0.3
_STEP = 0.12
_SPARSE = 2.0
"""At this count a week, steps are halved: counts so few cannot show transmission moving."""
_NOISE_SHARE, _LEAST_DISPERSION = 0.3, 0.002
"""The dispersion is this share of a series' roughness, plus this much. The rest of it is transmission's."""
_LEAST_SHARE = 0.02
_NEWTON_STEPS = 3


class Trends(NamedTuple):
    counts: np.ndarray
    late_half: np.ndarray
    doubt: np.ndarray
    """These three are as in `Weeks`."""
    seen: np.ndarray
    """The logarithm of the completed count; NaN where there is none."""
    step: np.ndarray
    """The standard deviation of the step that growth took."""
    dispersion: np.ndarray
    level: np.ndarray
    growth: np.ndarray
    """These two and the next three are NaN before a place's first count."""
    level_variance: np.ndarray
    covariance: np.ndarray
    growth_variance: np.ndarray

    def variance_ahead(self, weeks: int) -> np.ndarray:
        """Of the level so many weeks on, from the doubt about the present alone."""
        gain = carried(weeks)
        return self.level_variance + 2 * gain * self.covariance + gain**2 * self.growth_variance


def carried(weeks: int | np.ndarray) -> np.ndarray:
    """What a growth of 1 adds to the level over the next `weeks`."""
    return PERSISTENCE * (1 - PERSISTENCE ** np.asarray(weeks)) / (1 - PERSISTENCE)


def lagged(values: np.ndarray, weeks: int, fill: float = np.nan) -> np.ndarray:
    """As they were so many weeks earlier; or later, if that is negative."""
    found = np.full_like(values, fill)
    if weeks > 0:
        found[weeks:] = values[:-weeks]
    else:
        found[: max(len(values) + weeks, 0)] = values[-weeks:]
    return found


def running_mean(
    values: np.ndarray, memory: float, usual: float = 0.0, usual_weeks: float = 1e-9, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """An exponentially weighted mean of what is known so far, in which `usual` counts as `usual_weeks`."""
    weights = np.nan_to_num(np.isfinite(values) * weights)
    total, weight = (fading_sum(x, memory) for x in (np.nan_to_num(values) * weights, weights))
    return (total + usual_weeks * usual) / (weight + usual_weeks)


def trends_of(places: Sequence[Weeks | None], last: np.ndarray, weeks: int) -> Trends:
    """Filter one measure of many places, each of which ends in its week `last` of so many `weeks`."""
    count, share, doubt, late_half = (np.full((weeks, len(places)), fill) for fill in (np.nan, 1.0, 0.0, np.nan))
    for n, place in enumerate(places):
        for whole, own in zip((count, share, doubt, late_half), place[:4] if place else (), strict=False):
            whole[last[n] + 1 - len(own) : last[n] + 1, n] = own
    count[share < _LEAST_SHARE] = np.nan
    share = np.maximum(share, _LEAST_SHARE)
    seen = np.log((count + 0.5) / share)
    size = np.nan_to_num(np.exp(np.fmax(seen, lagged(seen, 1))), nan=10 * _SPARSE)
    step = _STEP * size / (size + _SPARSE)
    dispersion = _NOISE_SHARE * _roughness(seen, share) + _LEAST_DISPERSION
    states = _filtered(count, share, seen, step, dispersion + doubt)
    return Trends(count, late_half, doubt, seen, step, dispersion, *states)


def _roughness(seen: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The recent variance of log counts about a smooth curve, beyond Poisson's. A third difference has 20 times it."""
    four = [lagged(seen, weeks) for weeks in range(4)]
    third, poisson = four[0] - 3 * four[1] + 3 * four[2] - four[3], 1 / (np.exp(sum(four) / 4) + 0.5)
    telling = (share > 0.9) / (1 + poisson / 0.05) ** 2
    return running_mean(np.minimum(third**2 / 20 - poisson, 0.3), 0.9, 0.01, 1, telling).clip(min=0)


def _filtered(
    count: np.ndarray, share: np.ndarray, seen: np.ndarray, step: np.ndarray, dispersion: np.ndarray
) -> np.ndarray:
    """The last five fields of `Trends`."""
    known, places = ~np.isnan(count), count.shape[1]
    first, count = known.argmax(axis=0), np.nan_to_num(count)
    precision, seen = known / (1 / (count + 0.5) + dispersion), np.nan_to_num(seen)
    opening = np.zeros((5, places))
    opening[0], opening[2], opening[4] = seen[first, np.arange(places)], FIRST_LEVEL_SD**2, FIRST_GROWTH_SD**2
    states, state = np.empty((len(count), 5, places)), opening
    for week, (y, noise) in enumerate(zip(count, dispersion, strict=True)):
        level, growth, level_variance, covariance, growth_variance = np.where(week <= first, opening, state)
        growth, covariance = PERSISTENCE * growth, PERSISTENCE * covariance
        growth_variance = PERSISTENCE**2 * growth_variance + step[week] ** 2
        level, level_variance = level + growth, level_variance + 2 * covariance + growth_variance
        covariance = covariance + growth_variance

        peak = (level / level_variance + seen[week] * precision[week]) / (1 / level_variance + precision[week])
        for _ in range(_NEWTON_STEPS):
            mean = np.exp(peak) * share[week]
            damping = known[week] / (1 + noise * mean)
            curvature = mean * (1 + noise * y) * damping**2
            slope = (y - mean) * damping - (peak - level) / level_variance
            peak = peak + np.minimum(np.maximum(slope / (curvature + 1 / level_variance), -1), 1)
        gain = curvature / (1 + curvature * level_variance)
        states[week] = state = np.array(
            [
                peak,
                growth + covariance / level_variance * (peak - level),
                level_variance - gain * level_variance**2,
                covariance - gain * level_variance * covariance,
                growth_variance - gain * covariance**2,
            ]
        )
    return np.where(np.logical_or.accumulate(known)[None], states.swapaxes(0, 1), np.nan)
