"""How a sweep's scenarios are solved, so that each is accurate and the whole is fast.

A pilot of a few hundred scenarios is solved by halving the step. It gives the step for the rest, and the roughness
(see `Solved`) up to which that step was accurate. Any run rougher than that is solved again by halving.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from epijax.dynamics.integrate import nodes_per_day
from epijax.dynamics.model import Arrays
from epijax.dynamics.system import layout_of, shapes_of
from epijax.inference.evaluate import count, in_batches, take
from epijax.scenarios import kernel
from epijax.scenarios.kernel import Job

OK, INACCURATE, FAILED = 0, 1, 2
_MOST_SPLITS = 128
_PILOT = 256
_CAREFUL_RUNS = 64
_REPAIR_COST = 12  # Of solving a run again by halving, in fast passes.
_CPU_STATE_BYTES = 2**17  # Of one batch's state. With RK4's stages it then fits a core's cache.


@dataclasses.dataclass(frozen=True)
class Plan:
    job: Job
    tolerance: float
    width: int
    """Scenarios in one call of the fast kernel, on each device."""
    steps: int | None
    roughest: float = np.inf
    all_careful: bool = False
    float32: bool = False

    def solve(self, scenarios: Arrays) -> tuple[Arrays, np.ndarray]:
        """What `reduce` keeps of some scenarios, and each run's status."""
        if self.all_careful:
            return _by_halving(self.job, scenarios, 1, self.tolerance / 10)
        kept, roughness = self.fast(scenarios)
        status = np.where(np.isnan(roughness), FAILED, OK).astype(np.int8)
        suspects = np.flatnonzero(~(roughness <= self.roughest).all(axis=1))
        if self.job.method.refines and len(suspects):
            splits = (self.steps or 1) // _fewest_steps(self.job, scenarios)
            better, status[suspects] = _by_halving(self.job, take(scenarios, suspects), splits, self.tolerance)
            for key, value in better.items():
                kept[key][suspects] = value
        return kept, status

    def fast(self, scenarios: Arrays) -> tuple[Arrays, np.ndarray]:
        devices = jax.local_devices()
        spread = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), ("scenario",)), jax.P("scenario"))
        with jax.enable_x64(not self.float32):
            job = jax.device_put(self.job, spread.update(spec=jax.P()) if len(devices) > 1 else None)

            def run(batch: Arrays) -> Any:
                return kernel.fast(job, jax.device_put(batch, spread) if len(devices) > 1 else batch, self.steps)

            return in_batches(run, scenarios, self.width * len(devices))


def _layout(job: Job, scenarios: Arrays) -> Any:
    return layout_of(job.model, shapes_of({**job.fixed, **take(job.draws, 0), **take(scenarios, 0)}))


def _fewest_steps(job: Job, scenarios: Arrays) -> int:
    return nodes_per_day(_layout(job, scenarios))


def _careful(job: Job, scenarios: Arrays, splits: int) -> Any:
    return in_batches(lambda batch: kernel.careful(job, batch, splits), scenarios, -(-_CAREFUL_RUNS // job.draw_count))


def _by_halving(job: Job, scenarios: Arrays, splits: int, tolerance: float) -> tuple[Arrays, np.ndarray]:
    kept, (gap, _, _) = _careful(job, scenarios, splits)
    status, open_ = np.zeros(gap.shape, np.int8), np.arange(len(gap))
    while len(open_):
        splits *= 2
        better, (latest, _, solved) = _careful(job, take(scenarios, open_), splits)
        for key, value in better.items():
            kept[key][open_] = value
        # As in `refine`, agreement counts only if the pair before came close too.
        accurate = np.maximum(latest, gap / 32) <= tolerance
        last = splits >= _MOST_SPLITS
        status[open_] = np.where(solved, np.where(latest <= 10 * tolerance, OK, INACCURATE), FAILED)
        unfinished = ~accurate.all(axis=1) & (not last)
        open_, gap = open_[unfinished], latest[unfinished]
    return kept, status


def _width(job: Job, scenarios: Arrays) -> int:
    layout = _layout(job, scenarios)
    state = 8 * sum(math.prod(shape) for shape in layout.compartments.values())
    whole_run = 8 * job.days * sum(math.prod(shape) for shape in {**layout.compartments, **layout.flows}.values())
    whole_run *= 1 + 4 * nodes_per_day(layout) * bool(layout.remembered)
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    runs = min(memory // (8 * whole_run), 2**20) if memory else min(_CPU_STATE_BYTES // state, 2**26 // whole_run)
    return 2 ** max(runs // job.draw_count, 1).bit_length() // 2


def pilot_of(scenarios: Arrays, draws: int) -> Arrays:
    """Scenarios from all through the sweep, and those at each parameter's extremes."""
    total = count(scenarios)
    columns = [value for value in scenarios.values() if value.ndim == 1][:16]
    extremes = [pick(value) for value in columns for pick in (np.argmin, np.argmax)]
    size = max(min(_PILOT, 8 * _PILOT // draws) - len(extremes), 4)
    spread = np.random.default_rng(0).choice(total, min(size, total), replace=False)
    return take(scenarios, np.unique([*extremes, *spread]))


def make_plan(job: Job, scenarios: Arrays, tolerance: float, float32: bool, chunk: int | None) -> Plan:
    width = min(_width(job, scenarios), chunk or count(scenarios) + 2**20)
    plan = Plan(job, tolerance, width, job.method.steps, float32=float32)
    if not job.method.refines:
        return plan
    if count(scenarios) <= _PILOT and not float32 and jax.local_device_count() == 1:
        return dataclasses.replace(plan, all_careful=True)
    pilot, per_day = pilot_of(scenarios, job.draw_count), _fewest_steps(job, scenarios)
    best, least = dataclasses.replace(plan, all_careful=True), np.inf
    splits, (gap, roughness, _) = 1, _careful(job, pilot, 1)[1]
    while splits < min(least, _MOST_SPLITS):
        finer_gap, finer_roughness, _ = _careful(job, pilot, 2 * splits)[1]
        error = np.maximum(gap * 16 / 15, finer_gap)
        telling = np.isfinite(error + roughness)
        if telling.any():
            # RK4's error grows as the square of roughness: each pilot run says where its own would reach the tolerance.
            reach = roughness[telling] * np.sqrt(tolerance / np.maximum(error[telling], 1e-13))
            roughest = min(
                0.8 * reach[error[telling] > 1e-12].min(initial=np.inf), 4 * roughness[telling].max() + 1e-12
            )
            cost = splits * (1 + _REPAIR_COST * np.mean(~(roughness <= roughest).all(axis=1)))
            if cost < least:
                best, least = dataclasses.replace(plan, steps=splits * per_day, roughest=float(roughest)), cost
        splits, gap, roughness = 2 * splits, finer_gap, finer_roughness
    return best


def float32_error(plan: Plan, scenarios: Arrays) -> float:
    """The largest difference from float64 in the pilot's results, relative to each result's largest value in a run."""
    pilot = pilot_of(scenarios, plan.job.draw_count)
    single, double = plan.solve(pilot)[0], dataclasses.replace(plan, float32=False).solve(pilot)[0]
    worst = 0.0
    for key, exact in double.items():
        size = np.abs(exact).reshape(len(exact), -1).max(axis=1)
        gap = np.abs(single[key] - exact).reshape(len(exact), -1).max(axis=1)
        floor = 1e-6 * np.nanmax(size, initial=0) + 1e-30
        worst = max(worst, float(np.nanmax(gap / (size + floor), initial=0)))
    return worst
