"""An observed column as JAX sees it: its structure in a `Channel`, and its numbers in `Rows`."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from epijax._types import Array, Batch, Values
from epijax.problem.families import Divisible, Family
from epijax.problem.observations import Limit, Measured
from epijax.problem.reporting import Delay


class Settings(NamedTuple):
    """An observation's options, most as the names of the parameters that hold them. The noise may be a column's."""

    noise: str | None
    fraction: str | None
    delay: str | Delay | None
    weekday: str | None
    truncation: str | Delay | None


@dataclass(frozen=True)
class Channel:
    column: str
    family: Family
    x: Measured
    over: Literal["sum", "mean", "day"]
    """What a row makes of its days: their total, the run's average over them, or the value on the last."""
    window: float
    """The days that a row usually covers, where that matters. For a "day", those that its flows are the rate over."""
    stratified: bool
    settings: Settings
    first_weekday: int | None
    """If there are weekday effects, the weekday that ends at `t = 0`."""
    limits: tuple[Limit, Limit]
    largest_limit: int
    """Of censored counts, whose tails are summed."""
    even: tuple[int, int] | None = None
    """The first row's point and the points between rows, if they are all alike."""
    pointwise: bool = True
    """Whether `x` treats each point by itself, unlike a running sum. It matters only between whole days."""

    @property
    def summed(self) -> bool:
        return self.over == "sum"

    @property
    def censored(self) -> bool:
        return self.limits != (None, None)

    @property
    def is_divisible(self) -> bool:
        """Whether its family's own variance and draws hold, by which a row's noise is shared out among its days."""
        return isinstance(self.family, Divisible) and not self.censored

    def limits_in(self, row: Values) -> tuple[Array | float, Array | float]:
        """Infinite where there is none."""
        low, high = (row[limit] if isinstance(limit, str) else limit for limit in self.limits)
        return -np.inf if low is None else low, np.inf if high is None else high


class Rows(NamedTuple):
    """A column's data. Row `i` adds up the timeline's points `points[i]`, each times its `weights[i]`."""

    observed: np.ndarray
    """A censored value stands at its limit."""
    known: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    others: Batch
    """The other columns that its likelihood reads."""
    reported_until: np.ndarray | None
    """If the rows are truncated, the time by which what they hold had come in."""

    @property
    def last(self) -> np.ndarray:
        """The point at which each row ends."""
        return self.points[:, 0]
