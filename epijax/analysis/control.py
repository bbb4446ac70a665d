"""The least costly schedule of contact reduction that keeps a quantity under a capacity."""

import dataclasses
from collections.abc import Callable
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from scipy.special import bdtr

from epijax._batches import take
from epijax._compiling import compiled_lightly
from epijax._errors import EpijaxError, warn, whole
from epijax._notebook import Displayed
from epijax._types import Array, Arrays, Date, Params, Scalar, Values
from epijax.analysis.loads import REDUCTION, Check, loads_of, only
from epijax.analysis.schedule_search import search
from epijax.dynamics.accuracy import solve_checked
from epijax.dynamics.integrate import nodes_per_day
from epijax.dynamics.labels import as_date, time_axis
from epijax.dynamics.model import Model, with_schedules
from epijax.dynamics.names import Names
from epijax.dynamics.rates import series
from epijax.dynamics.stepping import choose_method
from epijax.dynamics.trajectory import Trajectory
from epijax.inference.result import Result
from epijax.scenarios.changes import changeable
from epijax.sweeps.job import Uncertainty, build_job
from epijax.sweeps.kernel import Job
from epijax.sweeps.reducers import AddsStrata

_CONFIDENCE = 0.95


@dataclasses.dataclass(frozen=True)
class Intervention(Displayed):
    """The result of `optimal_intervention`.

    Attributes:
        feasible: whether any schedule holds the capacity. If not, the schedule is the strongest allowed.
        schedule: the reduction from each period's first day.
        cost: the schedule's.
        share: of the draws not used in the search, the share that stays under the capacity.
        constant: the least constant reduction that holds it, which costs `constant_cost`. NaN if none does.
        bands: the quantity's 2.5%, 50% and 97.5% quantiles by day, under the schedule.
        factor: a function of `t` to multiply the parameter by, to run the schedule in `simulate`.
    """

    feasible: bool
    verdict: str
    schedule: pd.Series = dataclasses.field(repr=False)
    cost: float
    share: float
    constant: float
    constant_cost: float
    capacity: float
    bands: pd.DataFrame = dataclasses.field(repr=False)
    factor: Callable[[Scalar], jax.Array] = dataclasses.field(repr=False)


def _factor(reduction: Array, since: float, every: int, t: Scalar) -> jax.Array:
    return jnp.where(t < since, 1, 1 - series(t - since, reduction, every=every))


@dataclasses.dataclass(frozen=True)
class _Reduced:
    parameter: str
    since: float
    every: int

    def __call__(self, t: Scalar, p: Names) -> jax.Array:
        return p[self.parameter] * _factor(p[REDUCTION], self.since, self.every, t)


@dataclasses.dataclass(frozen=True)
class _Watched(AddsStrata):
    keep: str | Callable[[Trajectory], jax.Array]

    def __call__(self, run: Trajectory) -> Arrays:
        values = run[self.keep] if isinstance(self.keep, str) else self.keep(run)
        return {"load": values.reshape(len(values), -1).sum(axis=1)}


@compiled_lightly
def _steps(job: Job, reduction: Array) -> jax.Array:
    def one(draw: Values) -> jax.Array:
        return solve_checked(job.system({**draw, REDUCTION: reduction}), job.timeline, job.method, 1e-3, 256).steps

    return jax.vmap(one, axis_size=job.draw_count)(job.draws).max()


def optimal_intervention(
    model: Model | Result,
    params: Params | None = None,
    *,
    parameter: str,
    keep: str | Callable[[Trajectory], jax.Array],
    capacity: float,
    days: int,
    share: float = 0.95,
    every: int = 7,
    most: float = 0.9,
    cost: Callable[[Array], ArrayLike] = jnp.square,
    posterior: Uncertainty | None = None,
    draws: int = 1000,
    seed: int = 0,
    start: Date | None = None,
    solver: diffrax.AbstractSolver | None = None,
    steps_per_day: int | None = None,
    progress: bool | None = None,
) -> Intervention:
    """Find by optax the cheapest reductions of `parameter` that hold `keep` under `capacity` in `share` of the draws.

    The search uses a fifth of the draws. The rest set the schedule's final strength, so that the share holds on
    fresh draws with 95% confidence. Nothing after day `days` counts, so expect a schedule to relax near its end.

    Args:
        model, params, posterior: as in `sweep`: a `Model` from day 0, or a fit or a posterior from its last row.
        keep: a compartment, a flow, or a function of the run that gives a value a day.
        every: the days for which each reduction holds.
        most: the largest reduction allowed.
        cost: of one day at a given reduction.
    """
    if not (capacity > 0 and 0 < share <= 1 and 0 < most <= 1):
        raise EpijaxError("capacity must be above 0, and share and most above 0 and at most 1.")
    days, every = whole("days", days), whole("every", every)
    lengths = np.diff([*range(0, days, every), days])
    job, date = build_job(
        model,
        params or {},
        {},
        days,
        reduce=_Watched(keep),
        posterior=posterior,
        draws=whole("draws", draws),
        seed=seed,
        start=None if start is None else as_date("start", start),
        method=choose_method(solver, steps_per_day),
    )
    layout = job.system(take(job.draws, 0)).layout
    changeable(parameter, layout.rate_reads)
    changed = with_schedules(job.model, [(parameter, _Reduced(parameter, job.since, every))])
    density = job.density and dataclasses.replace(job.density, model=changed)
    job, ones = dataclasses.replace(job, model=changed, density=density), np.ones(len(lengths))
    index = np.random.default_rng(seed).permutation(job.draw_count)
    searching, checking = (only(job, part) if len(index) >= 10 else job for part in np.split(index, [len(index) // 5]))
    if job.method.refines:
        steps = max(int(_steps(searching, level * ones)) for level in (0, most))
        coarse = max(steps // 4, nodes_per_day(layout))
        searching = dataclasses.replace(searching, method=dataclasses.replace(job.method, steps=coarse))
        checking = dataclasses.replace(checking, method=dataclasses.replace(job.method, steps=steps))

    def price(reduction: Array) -> Array:
        return lengths @ cost(reduction)

    check = Check(checking, capacity, _share_to_show(share, checking.draw_count))
    constant = _weakest(lambda level: level * most * ones, check.holds)
    best = most * ones if constant is None else constant
    if constant is not None and constant.any():
        shape = search(searching, constant, most, price, check, progress)
        found = _weakest(partial(_along, shape, most * ones), check.holds)
        best = found if found is not None and price(found) < price(constant) else constant
    held, level = check.share(best), np.nan if constant is None else float(constant[0])
    if constant is None:
        verdict = (
            f"No schedule holds the capacity of {capacity:g} in {share:.0%} of draws with confidence: a reduction of "
            f"{most:.0%} throughout holds it in {held:.1%}. Raise most= or the capacity, or lower share=."
        )
        warn(verdict)
    elif not constant.any():
        verdict = f"No reduction is needed: the capacity of {capacity:g} holds in {held:.1%} of draws."
    else:
        verdict = (
            f"The schedule holds the capacity of {capacity:g} in {held:.1%} of draws, at "
            f"{price(best) / price(constant):.0%} "
            f"of the cost of the least constant reduction that does ({level:.0%})."
        )
    levels = [0.025, 0.5, 0.975]
    bands = pd.DataFrame(
        np.quantile(loads_of(checking, best), levels, axis=0).T,
        time_axis(date, range(days + 1), job.model.unit),
        levels,
    )
    schedule = pd.Series(best, time_axis(date, range(0, days, every), job.model.unit), name="reduction")
    costs = float(price(best)), float(price(level * ones))
    return Intervention(
        constant is not None,
        verdict,
        schedule,
        costs[0],
        held,
        level,
        costs[1],
        capacity,
        bands,
        partial(_factor, best, job.since, every),
    )


def _share_to_show(share: float, draws: int) -> float:
    """The share of `draws` that must hold to conclude with confidence that at least `share` of all would."""
    enough = np.flatnonzero(bdtr(np.arange(draws), draws, share) >= _CONFIDENCE)
    return (enough[0] + 1) / draws if len(enough) else 1.0


def _along(middle: np.ndarray, end: np.ndarray, x: float) -> np.ndarray:
    """From no reduction at 0, through `middle`, to `end` at 1."""
    return 2 * x * middle if x < 0.5 else middle + (2 * x - 1) * (end - middle)


def _weakest(schedule: Callable[[float], np.ndarray], holds: Callable[[np.ndarray], bool]) -> np.ndarray | None:
    """The first `schedule(x)` that holds as `x` goes from 0 to 1: a scan, then bisection."""
    grid = np.linspace(0, 1, 21)
    high = next((x for x in grid if holds(schedule(x))), None)
    if high is None:
        return None
    low = max(high - grid[1], 0)
    while high - low > 1e-5:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(schedule(middle)) else (middle, high)
    return schedule(high)
