"""Numbers and dates as a reader sees them, in the present language."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from epijax._language import dated, numeral, tr
from epijax._words import term


def number(value: float) -> str:
    if not np.isfinite(value):
        return tr("not available")
    return numeral(value + 0.0, ",.0f" if abs(value) >= 100 or value == round(value) else ".3g")


def count(value: float) -> str:
    """Exactly, as for what was reported."""
    return numeral(round(value), ",") if np.isfinite(value) else "–"


def exactly(value: float) -> str:
    """For a user's own number, or one that follows from it."""
    return numeral(round(value) if abs(value) >= 1000 else float(f"{value:.4g}"))


def chance(share: float) -> str:
    """To 5 points in the middle, and never as a certainty."""
    if not 0.01 <= share <= 0.99:
        return tr("under 1%") if share < 0.5 else tr("over 99%")
    return f"{5 * round(20 * share) if 0.1 < share < 0.9 else round(100 * share)}%"


def when(moment: pd.Timestamp | float, unit: str = "day") -> str:
    return dated(moment) if isinstance(moment, pd.Timestamp) else f"{term(unit)} {numeral(round(moment, 3), '.10g')}"


def briefly(moment: pd.Timestamp | float, unit: str = "day") -> str:
    """`when`, for a table."""
    return dated(moment, "d MMM y") if isinstance(moment, pd.Timestamp) else when(moment, unit)


class Estimate(NamedTuple):
    """A median and its 95% range, rounded to what is known."""

    middle: str
    low: str
    high: str

    @property
    def range(self) -> str:
        return tr("{low} to {high}", low=self.low, high=self.high)

    def __str__(self) -> str:
        return f"{self.middle} ({self.range})"


def rounded(quantiles: ArrayLike, least: float = 0, suffix: str = "") -> Estimate:
    """Three quantiles, each to two figures or as many more as tell them apart; but to no finer a step than `least`."""
    low, middle, high = np.sort(quantiles).tolist()
    if not np.isfinite([low, middle, high]).all():
        return Estimate(*map(number, (middle, low, high)))
    width, size = high - low, max(abs(low), abs(high))
    coarsest = width / 5 if width > 1e-9 * size else size / 100
    finest = max(least, coarsest / 10 * (low <= 0 <= high))

    def shown(value: float) -> str:
        step = max(min(abs(value) / 10, coarsest), finest)
        return numeral(round(value, -math.floor(math.log10(step))) + 0.0 if step else 0, ",.12g") + suffix

    return Estimate(*map(shown, (middle, low, high)))


def rounded_counts(quantiles: ArrayLike) -> Estimate:
    return rounded(quantiles, least=1)


def of_numbers(draws: ArrayLike) -> Estimate:
    return rounded(_quantiles(draws))


def of_counts(draws: ArrayLike) -> Estimate:
    return rounded_counts(_quantiles(draws))


def roughly(value: float, beside: float) -> str:
    """An estimate of a count, as finely as tells it from the one that it stands `beside`."""
    return rounded_counts([beside, value, value]).middle


def of_shares(draws: ArrayLike) -> Estimate:
    return rounded(100 * _quantiles(draws), suffix="%")


Estimating = Callable[[ArrayLike], Estimate]


def _quantiles(draws: ArrayLike) -> np.ndarray:
    return np.quantile(np.asarray(draws), [0.025, 0.5, 0.975])
