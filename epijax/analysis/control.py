"""The least costly schedule of contact reduction that keeps a quantity under a capacity."""

import dataclasses
from collections.abc import Callable
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax.typing import ArrayLike
from scipy.special import bdtr

from epijax._batches import in_batches, take
from epijax._compiling import compiled, compiled_wide
from epijax._errors import EpijaxError, warn, whole
from epijax._notebook import Displayed
from epijax._types import Array, Arrays, Date, Params, Scalar, Values
from epijax._work import progress_bar
from epijax.dynamics.accuracy import solve_checked
from epijax.dynamics.crossings import SWITCH_ADVICE
from epijax.dynamics.integrate import integrate, nodes_per_day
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

_REDUCTION = "contact reduction"
_ROUNDS, _ITERATIONS = 12, 60
_LEAST_WEIGHT = 1e-3
"""In the smoothed quantile, as a share of the largest. The draws with less are not differentiated."""
_BATCH = 200
_CONFIDENCE = 0.95
_MARGIN = 0.005  # Of the capacity, so that the search ends just inside it.


@dataclasses.dataclass(frozen=True)
class Intervention(Displayed):
    """The result of `optimal_intervention`.

    Attributes:
        feasible: whether any schedule holds the capacity. If not, the schedule is the strongest allowed.
        schedule: the reduction from each period's first day.
        cost: the schedule's.
        share: of the draws not used in the search, the share that stays under the capacity.
        constant: the least constant reduction that holds it, which costs `constant_cost`.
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
        return p[self.parameter] * _factor(p[_REDUCTION], self.since, self.every, t)


@dataclasses.dataclass(frozen=True)
class _Watched(AddsStrata):
    keep: str | Callable[[Trajectory], jax.Array]

    def __call__(self, run: Trajectory) -> Arrays:
        values = run[self.keep] if isinstance(self.keep, str) else self.keep(run)
        return {"load": values.reshape(len(values), -1).sum(axis=1)}


def _only(job: Job, index: np.ndarray) -> Job:
    return dataclasses.replace(job, draws=take(job.draws, index))


@partial(compiled_wide, static_argnums=2)
def _batch_loads(job: Job, reduction: Array, for_gradient: bool) -> jax.Array:
    method = dataclasses.replace(job.method, batched=True)

    def one(draw: Values) -> jax.Array:
        own = {**draw, _REDUCTION: reduction}
        read = None if for_gradient or jax.default_backend() != "cpu" else job.series_read(own)
        solved = integrate(job.system(own), job.timeline, method, precompute=for_gradient, checked=False, in_lanes=read)
        return jnp.asarray(job.reduce(own, solved.values)["load"])

    return jax.vmap(one, axis_size=job.draw_count)(job.draws)


def _loads(job: Job, reduction: Array, index: np.ndarray | None = None) -> np.ndarray:
    """The quantity by draw and day. The draws are run in batches that fit a core's cache, and share a compilation."""
    index = np.arange(job.draw_count) if index is None else index
    return in_batches(lambda part: _batch_loads(_only(job, part), reduction, False), index, min(_BATCH, job.draw_count))


class _Check:
    """Whether schedules hold the capacity in the share `needed` of a job's draws."""

    def __init__(self, job: Job, capacity: float, needed: float) -> None:
        self.job, self.capacity, self.needed = job, capacity, needed
        self._last_peaks = np.zeros(job.draw_count)

    def holds(self, reduction: np.ndarray) -> bool:
        """The draws that last peaked highest are run first, so that a schedule that fails mostly does so at once."""
        order, within = np.argsort(-self._last_peaks, kind="stable"), self.job.draw_count
        for part in np.split(order, range(_BATCH, len(order), _BATCH)):
            within -= int((self._peaks(reduction, part) > self.capacity).sum())
            if within / self.job.draw_count < self.needed:
                return False
        return True

    def share(self, reduction: np.ndarray) -> float:
        return float((self._peaks(reduction, np.arange(self.job.draw_count)) <= self.capacity).mean())

    def overshoot(self, reduction: Array) -> float:
        """The log of the peaks' quantile over the capacity."""
        peaks = _loads(self.job, reduction)[:, 1:].max(axis=1)
        return float(np.log(np.quantile(peaks, self.needed, method="higher") / self.capacity))

    def _peaks(self, reduction: np.ndarray, index: np.ndarray) -> np.ndarray:
        loads = _loads(self.job, reduction, index)
        if not np.isfinite(loads).all():
            raise EpijaxError("The solve failed for some draws. epijax.sweep shows which.")
        self._last_peaks[index] = loads[:, 1:].max(axis=1)
        return self._last_peaks[index]


@jax.jit
def _steps(job: Job, reduction: Array) -> jax.Array:
    def one(draw: Values) -> jax.Array:
        return solve_checked(job.system({**draw, _REDUCTION: reduction}), job.timeline, job.method, 1e-3, 256).steps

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
    searching, checking = (_only(job, part) if len(index) >= 10 else job for part in np.split(index, [len(index) // 5]))
    if job.method.refines:
        steps = max(int(_steps(searching, level * ones)) for level in (0, most))
        coarse = max(steps // 4, nodes_per_day(layout))
        searching = dataclasses.replace(searching, method=dataclasses.replace(job.method, steps=coarse))
        checking = dataclasses.replace(checking, method=dataclasses.replace(job.method, steps=steps))

    def price(reduction: Array) -> Array:
        return lengths @ cost(reduction)

    check = _Check(checking, capacity, _share_to_show(share, checking.draw_count))
    constant = _weakest(lambda level: level * most * ones, check.holds)
    best = most * ones if constant is None else constant
    if constant is not None and constant.any():
        shape = _search(searching, constant, most, price, check, progress)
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
        np.quantile(_loads(checking, best), levels, axis=0).T, time_axis(date, range(days + 1), job.model.unit), levels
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


def _smooth_peaks(loads: jax.Array, capacity: float, sharpness: Scalar) -> jax.Array:
    """For each draw, the log of its peak over the capacity, with the days near the peak counted in."""
    return jax.nn.logsumexp(sharpness * jnp.log(jnp.maximum(loads[:, 1:] / capacity, 1e-6)), axis=1) / sharpness


@compiled
def _ranked(loads: jax.Array, capacity: float, sharpness: Scalar) -> jax.Array:
    return jnp.argsort(_smooth_peaks(loads, capacity, sharpness))


def _quantile_weights(draws: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The ranks that count in a smoothed quantile, and their weights."""
    distances = (((np.arange(draws) + 0.5) / draws - share) / max((1 - share) / 2, 0.01)) ** 2
    weights = np.exp((distances.min() - distances) / 2)
    ranks = np.flatnonzero(weights >= _LEAST_WEIGHT)
    return ranks, weights[ranks] / weights[ranks].sum()


def _search(
    job: Job, first: np.ndarray, most: float, price: Callable[[Array], Array], check: _Check, progress: bool | None
) -> np.ndarray:
    """Projected Adam on an augmented Lagrangian, whose one constraint is a smoothed quantile of the draws' peaks.

    Between rounds the constraint is shifted to agree with `check`, the same quantile on the other draws. Making
    the schedule stronger afterwards would not do: that leaves more to infect in a later wave.
    """
    ranks, weights = _quantile_weights(job.draw_count, check.needed)
    adam = optax.scale_by_adam(b2=0.99)

    def lagrangian(reduction: jax.Array, near: Job, multiplier: Scalar, sharpness: Scalar) -> tuple[Array, jax.Array]:
        excess = jnp.sort(_smooth_peaks(_batch_loads(near, reduction, True), check.capacity, sharpness)) @ weights
        pressure = jnp.maximum(multiplier + 2 * excess, 0)
        return price(reduction) / price(first) + pressure**2 / 4, excess

    @jax.jit
    def step(
        reduction: Array, state: optax.OptState, near: Job, multiplier: Scalar, sharpness: Scalar, rate: Scalar
    ) -> tuple[jax.Array, optax.OptState, jax.Array]:
        gradient, excess = jax.grad(lagrangian, has_aux=True)(reduction, near, multiplier, sharpness)
        update, state = adam.update(gradient, state)
        return jnp.clip(reduction - rate * update, 0, most), state, excess

    reduction, state, multiplier, shift, near = jnp.asarray(first), adam.init(first), 0.0, 0.0, job
    with progress_bar("Optimising", _ROUNDS, progress) as advance:
        for sharpness, rate in zip(np.geomspace(30, 1000, _ROUNDS), np.geomspace(0.03, 0.001, _ROUNDS), strict=True):
            for _ in range(_ITERATIONS):
                # With a ranking even a few iterations old, some searches end no cheaper than they began.
                if len(ranks) < job.draw_count:
                    near = _only(job, np.asarray(_ranked(_loads(job, reduction), check.capacity, sharpness))[ranks])
                pull = multiplier + 2 * shift
                reduction, state, excess = step(reduction, state, near, pull, sharpness, rate * first.max())
            beyond = check.overshoot(reduction) + _MARGIN
            multiplier, shift = max(multiplier + 2 * beyond, 0.0), beyond - float(excess)
            advance(1)
    if not np.isfinite(reduction).all():
        raise EpijaxError(f"The gradient for the schedule is not finite. {SWITCH_ADVICE}")
    return np.asarray(reduction)
