"""How a column of data is observed: what it measures, how that is reported, and with what noise."""

from collections.abc import Callable
from typing import TypeAlias, TypedDict, Unpack

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from epijax._errors import EpijaxError, positive
from epijax._pickling import HoldsFunctions
from epijax._types import Number, Numbers
from epijax.dynamics.names import Names
from epijax.dynamics.schedules import Schedule
from epijax.dynamics.trajectory import Trajectory
from epijax.dynamics.trees import StructuredPrior
from epijax.problem import families
from epijax.problem.families import Distributed, Family
from epijax.problem.periods import Period
from epijax.problem.reporting import Delay

Measured: TypeAlias = str | Callable[[Trajectory, Names], ArrayLike]
"""A compartment, a flow, or a function `(run, p)` with a value for each day."""
Setting: TypeAlias = str | Numbers | dist.Distribution | StructuredPrior | Schedule | Callable[[Names], object]
"""The name of a parameter, or anything that a parameter may be."""
Limit: TypeAlias = float | str | None
"""A number, or the name of a column that has one for each row."""


class _Further(TypedDict, total=False):
    period: Period | None
    weekday: Setting | bool | None
    truncation: Setting | Delay | None
    censored_below: Limit
    censored_above: Limit
    replicates: bool


class Options(_Further, total=False):
    """The keywords of every observation."""

    fraction: Setting | None
    delay: Setting | Delay | None
    summed: bool | None


class Observation(HoldsFunctions):
    """What a column measures, with no model of its noise: enough to `fit` by a plain loss. Its options are everyone's.

    `fraction`, `delay`, `weekday` and `truncation` each take numbers, a prior, or the name of a parameter.

    Args:
        x: a compartment (its level on the row's date), a flow (its total over the row's interval), or a function
            `(run, p)` that returns a value for each day.
        fraction: the share that is reported.
        delay: days from the event to the date of its row; or weights for 0, 1, 2, ... days; or a `Delay`.
        summed: whether a row adds up its days. By default flows are, and compartments and ratios are not.
        period: the days that each value covers, whatever the frame's other rows; or "since_last", for those since the
            column's own last value. What is not summed is averaged over them, and a ratio is that of the averages.
        weekday: True to estimate each weekday's share of the reports; or the seven shares, Monday first.
        truncation: as `delay`, for the time until an event is added to its row. The last rows then hold only what had
            come in by the frame's last date, and `nowcast` completes them.
        censored_below: a value at or under this number, or this column's, is known only to be at or under it.
        censored_above: likewise for a value at or over it.
        replicates: whether rows of one time are repeated measurements of the same events, and not parts of a sum.
    """

    def __init__(
        self,
        x: Measured,
        *,
        fraction: Setting | None = None,
        delay: Setting | Delay | None = None,
        summed: bool | None = None,
        period: Period | None = None,
        weekday: Setting | bool | None = None,
        truncation: Setting | Delay | None = None,
        censored_below: Limit = None,
        censored_above: Limit = None,
        replicates: bool = False,
    ) -> None:
        if not isinstance(x, str) and (not callable(x) or isinstance(x, dist.Distribution)):
            raise EpijaxError(
                f"epijax.{type(self).__name__} observes a compartment, a flow or a function (run, p), not {x!r}. "
                "For a prior, use numpyro.distributions."
            )
        self.x, self.fraction, self.delay, self.summed = x, fraction, delay, summed
        self.period: Period | None = period if period is None or period == "since_last" else positive("period", period)
        self.weekday, self.truncation, self.replicates = None if weekday is False else weekday, truncation, replicates
        self.limits = _limit("censored_below", censored_below), _limit("censored_above", censored_above)
        self.noise: Setting | None = None
        self.family = Family(None)


def _limit(name: str, value: object) -> Limit:
    if isinstance(value, Number) and not isinstance(value, bool) and np.isfinite(value):
        return float(value)
    if value is None or isinstance(value, str):
        return value
    raise EpijaxError(f"{name} must be a number, or the name of a column with a limit for each row, not {value!r}.")


class Likelihood(Observation):
    """A column with any NumPyro distribution. The other observations are made from this one.

    See `Observation` for `x` and the options.

    Args:
        distribution: a function `(mean, p, row)` that returns the distribution of one row's value, such as
            `lambda mean, p, row: StudentT(4, mean, row.error)`. `mean` is what `x` gives for that row: a number, or
            one for each stratum if the column has those. `row` has the data's other columns by attribute.
    """

    def __init__(self, x: Measured, distribution: Distributed, **options: Unpack[Options]) -> None:
        super().__init__(x, **options)
        if not callable(distribution) or isinstance(distribution, dist.Distribution | type):
            raise EpijaxError(
                "epijax.Likelihood needs a function that makes the distribution, such as "
                "lambda mean, p, row: Normal(mean, row.error)."
            )
        self.distribution = distribution
        self.family = self._family()

    def _family(self) -> Family:
        return Family(self.distribution)


class Poisson(Likelihood):
    """Counts whose variance equals their mean. See `Observation` for `x` and the options."""

    def __init__(
        self,
        x: Measured,
        *,
        fraction: Setting | None = None,
        delay: Setting | Delay | None = None,
        summed: bool | None = None,
        **options: Unpack[_Further],
    ) -> None:
        super().__init__(x, families.poisson, fraction=fraction, delay=delay, summed=summed, **options)

    def _family(self) -> Family:
        return families.Poisson(self.distribution, counts=True)


class NegativeBinomial(Likelihood):
    """Counts with variance `mean + dispersion * mean**2`; by default `dispersion` is estimated from Exponential(5).

    `dispersion` takes a number, a prior, or the name of a parameter. See `Observation` for `x` and the options.
    """

    def __init__(self, x: Measured, *, dispersion: Setting | None = None, **options: Unpack[Options]) -> None:
        super().__init__(x, families.negative_binomial, **options)
        self.noise = dispersion

    def _family(self) -> Family:
        return families.NegativeBinomial(self.distribution, counts=True)


class Normal(Likelihood):
    """Values with standard deviation `sd`; by default estimated, half-normal on the scale of the column's spread.

    `sd` may also name a column that has each row's own. See `Observation` for `x` and the options.
    """

    _distribution = staticmethod(families.normal)

    def __init__(self, x: Measured, *, sd: Setting | None = None, **options: Unpack[Options]) -> None:
        super().__init__(x, self._distribution, **options)
        self.noise = sd

    def _family(self) -> Family:
        return families.Normal(self.distribution)


class LogNormal(Normal):
    """Positive values whose logarithm has standard deviation `sd` around the model's; by default HalfNormal(1).

    See `Normal` for the arguments.
    """

    _distribution = staticmethod(families.log_normal)

    def _family(self) -> Family:
        return families.LogNormal(self.distribution)


class Binomial(Likelihood):
    """Positives out of a known number of trials, as in a serosurvey. See `Observation` for the options.

    Args:
        x: the share that is positive, such as `lambda run, p: run["R"] / p.N`.
        trials: the column that holds the number of trials.
        dispersion: a number, a prior or the name of a parameter makes it a beta-binomial, whose two shapes are
            `x / dispersion` and `(1 - x) / dispersion`.
    """

    def __init__(
        self, x: Measured, trials: str = "tested", dispersion: Setting | None = None, **options: Unpack[Options]
    ) -> None:
        if not isinstance(trials, str):
            raise EpijaxError(f"trials is the name of a column, not {trials!r}. Add one: data.assign(tested=...).")
        if options.get("truncation") is not None:
            raise EpijaxError("A share does not grow as reports come in, so epijax.Binomial takes no truncation=.")
        self.trials = trials
        super().__init__(x, families.Positives(trials, dispersion is not None), **options)
        self.noise = dispersion

    def _family(self) -> Family:
        return families.Binomial(self.distribution, counts=True, trials=self.trials)
