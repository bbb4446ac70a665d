"""`Timeline`: the times at which a run is recorded.

Throughout the package a "day" is one unit of the model's time, whatever `Model(unit=...)` calls it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

SAME_TIME = 1e-9
"""Times closer than this are one. It is far above the rounding that comes of subtracting a year such as 1990."""

Series = TypeVar("Series", jax.Array, np.ndarray)


def snapped(times: ArrayLike) -> np.ndarray:
    """As integers if all are whole; else as floats, in which those that are whole but for rounding are exactly so."""
    times = np.asarray(times, float)
    whole = np.abs(times - np.round(times)) <= SAME_TIME
    return np.round(times).astype(int) if whole.all() else np.where(whole, np.round(times), times)


def distinct(*times: ArrayLike) -> np.ndarray:
    """All of them in order, each once."""
    merged = np.sort(snapped(np.concatenate([np.ravel(part) for part in times])))
    return merged[np.diff(merged, prepend=-np.inf) > SAME_TIME]


def _index(points: np.ndarray, times: ArrayLike) -> np.ndarray:
    return np.searchsorted(points, np.asarray(times) - 2 * SAME_TIME)


def thinned(series: Series, points: np.ndarray, times: ArrayLike, summed: bool, axis: int = 0) -> Series:
    """A series on only some of its points: its levels at those `times`; or if `summed`, its totals up to each."""
    index = _index(points, times)
    before: tuple[Any, ...] = (slice(None),) * axis
    if np.array_equal(index, np.arange(len(index))):
        return series[(*before, slice(len(index)))]
    if not summed:
        consecutive = index[-1] - index[0] == len(index) - 1
        return series[(*before, slice(index[0], index[-1] + 1) if consecutive else index)]
    series = series[(*before, slice(index[-1] + 1))]
    if isinstance(series, np.ndarray):
        return np.add.reduceat(series, np.append(0, index[:-1] + 1), axis)
    parts = np.searchsorted(index, np.arange(index[-1] + 1))
    return jax.ops.segment_sum(series.swapaxes(0, axis), parts, len(index), True).swapaxes(0, axis)


@dataclass(frozen=True)
class Timeline:
    """Every whole day from 0 to `end`, and some times `between` them.

    At each point a run has its levels, and what has flowed since the point before.
    """

    end: float
    between: tuple[float, ...] = ()

    @classmethod
    def through(cls, *times: ArrayLike) -> "Timeline":
        """The shortest that has a point on each of `times`."""
        merged = distinct(*times)
        end = merged[-1].item()
        return cls(end if end % 1 else int(end), tuple(merged[merged % 1 > 0].tolist()))

    @property
    def days(self) -> int:
        """The whole days that it takes to cover it."""
        return math.ceil(self.end)

    def __len__(self) -> int:
        return math.floor(self.end) + 1 + len(self.between)

    @cached_property
    def times(self) -> np.ndarray:
        whole = np.arange(math.floor(self.end) + 1)
        return np.union1d(whole, self.between) if self.between else whole

    @cached_property
    def gaps(self) -> np.ndarray:
        """The time from the point before to each point. The first has none, and repeats the second's."""
        gaps = np.diff(self.times).astype(float)
        return np.concatenate([gaps[:1], gaps])

    @property
    def per_day(self) -> int:
        """Its points in a day, on average."""
        return max(round((len(self) - 1) / self.end), 1)

    @property
    def is_even(self) -> bool:
        return bool(np.allclose(self.gaps * self.per_day, 1, rtol=1e-6, atol=0))

    def index(self, times: ArrayLike) -> np.ndarray:
        """Of the points at `times`; 0 for a time before the start."""
        return _index(self.times, times)

    def at(self, series: Series, times: ArrayLike, summed: bool, axis: int = 0) -> Series:
        return thinned(series, self.times, times, summed, axis)
