"""How a column of data is observed: what it measures, and with what noise."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias, TypedDict, Unpack

import numpyro.distributions as dist
from jax.typing import ArrayLike

from epijax._errors import EpijaxError, whole
from epijax._pickling import HoldsFunctions
from epijax._types import Numbers
from epijax.dynamics.names import Names
from epijax.dynamics.parameters import StructuredPrior
from epijax.dynamics.schedules import Schedule
from epijax.dynamics.trajectory import Trajectory
from epijax.problem import families
from epijax.problem.periods import Period

Measured: TypeAlias = str | Callable[[Trajectory, Names], ArrayLike]
"""A compartment, a flow, or a function `(run, p)` with a value for each day."""
Setting: TypeAlias = str | Numbers | dist.Distribution | StructuredPrior | Schedule
"""The name of a parameter, or anything that a parameter may be."""


class Options(TypedDict, total=False):
    """The keywords of every observation."""

    fraction: Setting | None
    delay: Setting | None
    summed: bool | None
    period: Period | None


class Observation(HoldsFunctions):
    """What all observation models share; `NegativeBinomial` documents the options."""

    family: ClassVar[families.Family]

    def __init__(
        self,
        x: Measured,
        *,
        fraction: Setting | None = None,
        delay: Setting | None = None,
        summed: bool | None = None,
        period: Period | None = None,
    ) -> None:
        if not isinstance(x, str) and not callable(x):
            raise EpijaxError(
                f"epijax.{type(self).__name__} observes a compartment, a flow or a function (run, p), not {x!r}. "
                "For a prior, use numpyro.distributions."
            )
        self.x, self.fraction, self.delay, self.summed = x, fraction, delay, summed
        self.period: Period | None = period if period is None or period == "since_last" else whole("period", period)
        self.noise: Setting | None = None


class Poisson(Observation):
    """Counts whose variance equals their mean. See `NegativeBinomial` for the options."""

    family = families.Poisson()


class NegativeBinomial(Observation):
    """Counts with variance `mean + dispersion * mean**2`; by default `dispersion` is estimated from Exponential(5).

    `dispersion`, `fraction` and `delay` each take a number, a prior, or the name of a parameter.

    Args:
        x: a compartment (its level on the row's date), a flow (its total over the row's interval), or a function
            `(run, p)` that returns a value for each day.
        fraction: the share that is reported.
        delay: days from the event to its report; or weights for 0, 1, 2, ... days.
        summed: whether a row adds up its days. By default flows are, and compartments and ratios are not.
        period: the days that each value covers, whatever the frame's other rows; or "since_last", for those since the
            column's own last value. What is not summed is averaged over them, and a ratio is that of the averages.
    """

    family = families.NegativeBinomial()

    def __init__(self, x: Measured, *, dispersion: Setting | None = None, **options: Unpack[Options]) -> None:
        super().__init__(x, **options)
        self.noise = dispersion


class Normal(Observation):
    """Values with standard deviation `sd`; by default estimated, half-normal on the scale of the column's spread.

    See `NegativeBinomial` for the other options.
    """

    family = families.Normal()

    def __init__(self, x: Measured, *, sd: Setting | None = None, **options: Unpack[Options]) -> None:
        super().__init__(x, **options)
        self.noise = sd


class LogNormal(Normal):
    """Positive values whose logarithm has standard deviation `sd` around the model's; by default HalfNormal(1).

    See `NegativeBinomial` for the other options.
    """

    family = families.LogNormal()
