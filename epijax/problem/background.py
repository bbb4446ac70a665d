"""`Background`: what is known of a problem beyond its fitted rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epijax._types import Day

if TYPE_CHECKING:
    from epijax.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Background:
    """Where a problem's rows came from, and what its names mean. By default the rows speak for themselves."""

    published: pd.DataFrame
    """The data as reported, before any cleaning or summing. Forecasts continue its totals and are scored against it."""
    known_until: Day
    """The last day of which anything is known, which may lie on either side of the last fitted row."""
    reported_until: Day | None = None
    """The day that right truncation counts back from, if it is later than the frame's last row."""
    prepare: "Callable[[pd.DataFrame], Problem] | None" = None
    """Makes the problem from `published`, or from its rows up to some past day, as a backtest needs."""
    recipe: dict[str, Any] | None = None
    """JSON for a saved posterior to keep, from which `load` can make the problem again."""
    lengths: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For rows that were cut from another problem's, the days that each covers there, by column."""
    unpublished: Mapping[str, pd.Series] = field(default_factory=dict)
    """By column, the probable counts of the dates that `published` skips and never makes up for."""
    meanings: Mapping[str, str] = field(default_factory=dict)
    """Each parameter in a report's words; and under the empty name, the model."""
