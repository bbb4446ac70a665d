"""Levels that a user names, such as a capacity, and the chance of passing them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from epijax._errors import EpijaxError, unknown
from epijax._types import Levels
from epijax.analysis import findings
from epijax.data.options import option
from epijax.dynamics.timeline import SAME_TIME
from epijax.problem.families import Binomial
from epijax.scenarios.forecast import Forecast

_RATE = "/100k"
_THOUSANDS_OR_NOT = re.compile(r"[1-9]\d{0,2}\.\d{3}")
"""To some readers, 1.234 is over a thousand."""


class Level(NamedTuple):
    column: str
    """Empty for the first."""
    value: float
    is_rate: bool = False
    """Whether the value is per 100,000 people."""
    rate: float | None = None
    """That which it was given as, once it is settled."""

    def __str__(self) -> str:
        return f"{self.column}={_written(self.value)}{_RATE * self.is_rate}".removeprefix("=")

    def settled(self, columns: Sequence[str], population: float | None) -> "Level":
        """As a value of one of the `columns`."""
        wanted = self.column or columns[0]
        column = next((name for name in (wanted, f"new_{wanted}") if name in columns), None)
        if column is None:
            raise unknown("forecast (--level) of", wanted, [name.removeprefix("new_") for name in columns])
        if self.is_rate and population is None:
            raise EpijaxError(f"The level {self} is a rate, and no population is known. Give it as a count.")
        if self.is_rate and population:
            return Level(column, self.value * population / 1e5, rate=self.value)
        return Level(column, self.value)


def levels_of(given: Levels) -> list[Level]:
    if isinstance(given, Mapping):
        given = [f"{name}={text}" for name, values in given.items() for text in _texts(values)]
    return [*dict.fromkeys(map(_parsed, _texts(given)))]


def _texts(given: object) -> list[str]:
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [] if given is None else [given]
    return [_written(item) if isinstance(item, float | np.floating) else str(item) for item in items]


def _written(value: float | np.floating) -> str:
    """With a fourth decimal where three could be misread."""
    text = f"{value:.15g}"
    return f"{text}0" if _THOUSANDS_OR_NOT.fullmatch(text) else text


def _parsed(text: str) -> Level:
    column, _, amount = (part.strip() for part in text.rpartition("="))
    figure = amount.lower().removesuffix(_RATE).strip()
    try:
        value = math.nan if _THOUSANDS_OR_NOT.fullmatch(figure) else float(figure)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise EpijaxError(
            f"{option('level')} takes a number with no mark between thousands, as in 1500, admissions=1500 or "
            f"10{_RATE} for a rate; not {text!r}. If three decimals are meant, add a zero."
        )
    return Level(column, value, amount.lower().endswith(_RATE))


def held_against(forecast: Forecast, level: Level) -> xr.DataArray:
    """What would be reported, by scenario, draw and time. A flow is totalled over periods as long as its rows."""
    problem, axis, column = forecast.problem, forecast.problem.calendar.axis, level.column
    if isinstance(problem.columns[column].family, Binomial) and not 0 <= level.value <= 1:
        raise EpijaxError(f"A level of {column} is a share of its trials, such as 0.05; not {level.value:g}.")
    values = findings.overall(forecast, column, findings.reported(forecast, column), axis)
    if not problem.columns[column].summed:
        return values
    steps = (forecast.times[-values.sizes[axis] :] - problem.calendar.origin) / problem.columns[column].period
    ends = np.flatnonzero(np.abs(steps - steps.round()) < 10 * SAME_TIME)
    ends = ends[: np.cumprod(steps[ends].round() == np.arange(len(ends)) + 1).sum()]
    if not len(ends):
        raise EpijaxError(f"A level of {column} is of a whole row's period, and the forecast covers none.")
    totals = values.cumsum(axis).isel({axis: ends})
    return totals - totals.shift({axis: 1}, fill_value=0)


def chance_above(values: xr.DataArray, level: float) -> xr.DataArray:
    """By scenario and time, the chance that the level has been passed by then. Time is the last axis."""
    return values.copy(data=np.maximum.accumulate(values.to_numpy() > level, axis=-1)).mean("draw")
