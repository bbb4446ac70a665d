"""What to keep of each run in a sweep. Give `reduce=` one of these, a list of them, or your own function.

Each takes a compartment or a flow, and adds its strata together.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp

from epijax._errors import EpijaxError
from epijax._types import Numbers
from epijax.dynamics.names import parse
from epijax.dynamics.trajectory import Trajectory

__all__ = ["bands", "days_over", "peak", "total"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AcrossDraws:
    """Marks values whose quantiles over the draws are wanted, in place of the values."""

    values: jax.Array
    levels: tuple[float, ...] = dataclasses.field(metadata={"static": True})


Kept: TypeAlias = Mapping[str, Numbers | AcrossDraws]
Reducer: TypeAlias = Callable[[Trajectory], Kept]
Reduce: TypeAlias = Reducer | Sequence[Reducer]


class AddsStrata:
    """Marks a reducer that adds up the strata, which it must not do to an axis of draws."""


@dataclasses.dataclass(frozen=True)
class _Reducer(AddsStrata):
    """Equal reducers share a compilation, as two lambdas would not."""

    function: Callable[..., Kept]
    name: str
    options: tuple[object, ...] = ()

    def __call__(self, run: Trajectory) -> Kept:
        series = run[self.name]
        label = parse(self.name).key.replace("->", "to").replace(" ", "_")
        found = self.function(series.reshape(len(series), -1).sum(axis=1), *self.options)
        return {f"{label}_{key}": value for key, value in found.items()}


def _peak(series: jax.Array) -> Kept:
    return {"peak": series.max(), "peak_day": series.argmax()}


def _total(series: jax.Array) -> Kept:
    return {"total": series[1:].sum()}


def _days_over(series: jax.Array, capacity: float) -> Kept:
    return {f"days_over_{capacity:g}": jnp.sum(series[1:] > capacity)}


def _bands(series: jax.Array, levels: tuple[float, ...]) -> Kept:
    return {"bands": AcrossDraws(series, levels)}


def peak(name: str) -> Reducer:
    """The highest daily value and its day: `I_peak` and `I_peak_day`."""
    return _Reducer(_peak, name)


def total(name: str) -> Reducer:
    """The sum over days 1 to the last: a flow's events (`S_to_I_total`), or a compartment's person-days."""
    return _Reducer(_total, name)


def days_over(name: str, capacity: float) -> Reducer:
    """How many days end above `capacity`: `I_days_over_195`."""
    return _Reducer(_days_over, name, (float(capacity),))


def bands(name: str, levels: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975)) -> Reducer:
    """Each day's quantiles over the draws of a posterior: `I_bands`."""
    if not all(0 <= level <= 1 for level in levels):
        raise EpijaxError(f"Quantile levels lie between 0 and 1, not {levels}.")
    return _Reducer(_bands, name, (tuple(map(float, levels)),))
