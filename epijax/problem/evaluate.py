"""Running a problem forward for many values of its parameters, with the integration error checked."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from epijax._batches import BATCH, count, in_batches, take
from epijax._compiling import compiled_lightly, compiled_roughly
from epijax._errors import EpijaxError
from epijax._language import joined, numeral, tr
from epijax._rehearsals import end_of_rehearsal
from epijax._types import Arrays, Batch, PyTree, Values
from epijax._words import term
from epijax.dynamics.accuracy import BELIEVABLE_GAIN, ROUGH_ADVICE, STIFF_ADVICE
from epijax.dynamics.delays import coarse_past
from epijax.dynamics.integrate import least_splits, nodes_per_day
from epijax.dynamics.labels import in_words
from epijax.dynamics.layout import layout_of, shapes_of
from epijax.dynamics.locate import has_curves
from epijax.dynamics.system import System, negative_people
from epijax.problem.density import Density, Prediction
from epijax.problem.priors import shape_of

MOST_STEPS = 256
TOLERANCE = 1e-3
"""On expected values. Far below the noise of any surveillance data."""
_LOG_LIKELIHOOD_TOLERANCE = 0.05


@compiled_lightly
def _predict(density: Density, values: Arrays, splits: jax.Array) -> Prediction:
    return jax.vmap(lambda one: density.predict(one, splits if density.method.refines else None, checked=True))(values)


@compiled_lightly
def _least_splits(density: Density, values: Arrays) -> jax.Array:
    return jax.lax.map(
        lambda one: jnp.asarray(least_splits(System(density.model, {**density.fixed, **one}), density.timeline)), values
    )


@compiled_roughly
def _with_prior(density: Density, z: jax.Array) -> tuple[Arrays, jax.Array, jax.Array]:
    return jax.vmap(density.constrain)(z)


@compiled_roughly
def _draw(density: Density, seeds: jax.Array) -> tuple[Arrays, jax.Array, jax.Array]:
    def one(seed: jax.Array) -> tuple[Arrays, jax.Array, jax.Array]:
        values = density.draw_prior(jax.random.wrap_key_data(seed))
        z = density.unconstrain(values)
        _, log_prior, log_jacobian = density.constrain(z)
        return values, z, log_prior + log_jacobian

    return jax.vmap(one)(seeds)


def blank_values(density: Density) -> Batch:
    """A batch of one in the shape of the estimates, to rehearse with."""
    return {name: np.ones((1, *shape_of(density.priors[name]))) for name in density.sites}


def constrained(density: Density, z: np.ndarray) -> Batch:
    values = in_batches(lambda batch: _with_prior(density, batch)[0], z, 256)
    return {name: values[name] for name in density.sites}


def log_posterior(density: Density, z: np.ndarray, steps: int) -> np.ndarray:
    """The density that NUTS follows, at any `steps` a day with one compilation."""
    values, log_prior, log_jacobian = in_batches(lambda batch: _with_prior(density, batch), z, 256)
    return total(predict(density, values, steps, lambda p: p.log_likelihood)) + log_prior + log_jacobian


def prior_draws(density: Density, rng: np.random.Generator, draws: int) -> tuple[Batch, np.ndarray, np.ndarray]:
    """Draws from the prior, the same as unbounded vectors, and the log density of those."""
    seeds = rng.integers(2**32, size=(draws, 2), dtype=np.uint32)
    values, z, log_prior = in_batches(lambda seeds: _draw(density, seeds), seeds, 256)
    return values or {"": np.zeros(draws)}, z, log_prior  # With nothing estimated, a batch still needs its length.


def _fewest_steps(density: Density, values: Batch) -> int:
    return nodes_per_day(layout_of(density.model, shapes_of({**density.fixed, **take(values, 0)})))


def _first_steps(density: Density, values: Batch) -> int:
    """Where halving must start."""
    least = 1
    if has_curves(density.model, {**density.fixed, **take(values, 0)}):
        least = int(in_batches(lambda batch: _least_splits(density, batch), values).max())
    return least * _fewest_steps(density, values)


def predict(density: Density, values: Batch, steps: int, keep: Callable[[Prediction], PyTree] = lambda p: p) -> PyTree:
    """`keep` of each prediction, at `steps` a day if the method leaves the step open."""
    splits = max(steps // _fewest_steps(density, values), 1)
    if count(values) > BATCH:
        density = jax.device_put(density)  # Once, and not for each batch.
    return in_batches(lambda batch: keep(_predict(density, batch, splits)), values, threaded=True)


def total(log_likelihood: Values) -> np.ndarray:
    """Each draw's log likelihood of all the data."""
    return np.asarray(sum(part.reshape(len(part), -1).sum(axis=1) for part in log_likelihood.values()))


def errors(coarse: Batch, fine: Batch) -> np.ndarray:
    """For each draw, the largest relative difference; infinite if either solve failed."""
    worst = 0.0
    with np.errstate(invalid="ignore", over="ignore"):
        for key, value in fine.items():
            scale = np.abs(value) + 1e-3 * np.abs(value).max(axis=1, keepdims=True) + 1e-12
            worst = np.maximum(worst, (np.abs(coarse[key] - value) / scale).reshape(len(value), -1).max(axis=1))
    return np.nan_to_num(worst, nan=np.inf, posinf=np.inf)


def steps_needed(
    density: Density, values: Batch, steps: int = 1, tolerance: float = TOLERANCE, *, likelihood: bool = False
) -> tuple[int, float]:
    """The fewest steps a day, from `steps` up, that agree with finer ones on all of `values`; and the error there."""
    return _refined(density, values, steps, tolerance, likelihood)


def _refined(
    density: Density, values: Batch, steps: int, tolerance: float, likelihood: bool, first: Batch | None = None
) -> tuple[int, float]:
    """`first` is the prediction's `daily` at the first step, if that is known."""
    if not density.method.refines:
        return density.method.steps or 0, 0.0

    def run(steps: int) -> tuple[Batch, Batch]:
        return predict(density, values, steps, lambda p: (p.daily, p.log_likelihood if likelihood else {}))

    steps = max(steps, _first_steps(density, values))
    runs = [(first, {}) if first else run(steps), run(2 * steps)]
    while True:
        # Two finer runs, because across a discontinuity one can agree by chance.
        runs.append(run(4 * steps))
        error = np.maximum(*(errors(runs[0][0], finer[0]) for finer in runs[1:]))
        with np.errstate(invalid="ignore"):
            shift = np.abs(total(runs[0][1]) - total(runs[2][1])) if likelihood else 0.0
        rough = ~((error <= tolerance) & (shift <= _LOG_LIKELIHOOD_TOLERANCE))
        if not rough.any() or steps >= MOST_STEPS:
            return steps, float(error.max())
        # Often a few far draws are all that need shorter steps, and only they are tried again.
        steps, values, runs = 2 * steps, take(values, rough), take(runs[1:], rough)


def inaccuracy(density: Density, steps: int, error: float, tolerance: float = TOLERANCE) -> list[str]:
    if error <= tolerance:
        return []
    size = tr("cannot be measured, because a solve failed")
    if np.isfinite(error):
        size = tr("is still {share} of the values", share=numeral(error, ".1e"))
    fault = tr("At {n} steps a {unit} the integration error {size}.", n=steps, unit=term(density.model.unit), size=size)
    return [joined(" ", [fault, ROUGH_ADVICE])]


def run_faults(density: Density, values: Batch, steps: int) -> list[str]:
    """What else `simulate` would warn of at some of `values`: negative people, or a past that is too coarse."""
    return _faults(density, values, steps, *predict(density, values, steps, lambda p: (p.negative, p.past_error)))


def _faults(density: Density, values: Batch, steps: int, negative: Batch, past_error: np.ndarray) -> list[str]:
    if density.method.refines and any(days.any() for days in negative.values()):  # A long step may be to blame.
        negative = predict(density, values, max(steps, MOST_STEPS), lambda p: p.negative)
    faults = []
    for name, days in negative.items():
        if draws := int(days.any(axis=1).sum()):
            first = density.timeline.times[days.any(axis=0).argmax()]
            fault = negative_people(name, in_words(first, density.model.unit))
            among = tr("In {n} of {draws} draws, {fault}", n=draws, draws=len(days), fault=fault)
            faults.append(among if len(days) > 1 else fault)
    worst = float(np.nanmax(past_error, initial=0))
    if density.method.steps is None:
        faults += coarse_past(worst, density.model.past_points, density.model.unit)
    return faults


def predict_checked(density: Density, values: Batch, keep: Callable[[Prediction], PyTree]) -> tuple[PyTree, list[str]]:
    """`predict` with the step refined for every draw, and what to tell the user if that falls short."""

    def run(steps: int) -> tuple[Batch, PyTree, Batch, np.ndarray]:
        return predict(density, values, steps, lambda p: (p.daily, keep(p), p.negative, p.past_error))

    first = _first_steps(density, values) if density.method.refines else density.method.steps or 0
    daily, *found = run(first)
    end_of_rehearsal()  # Stand-in values may need any number of steps.
    steps, error = _refined(density, values, first, TOLERANCE, likelihood=False, first=daily)
    kept, *signs = found if steps == first else run(steps)[1:]
    failed = ~np.all([np.isfinite(a).reshape(len(a), -1).all(axis=1) for a in jax.tree.leaves(kept)], axis=0)
    faults = _faults(density, values, steps, *signs)
    if failed.any():
        causes = " ".join(faults) or f"Look for a rate that turns negative or grows without bound. {STIFF_ADVICE}"
        raise EpijaxError(f"The solve failed for {failed.sum()} of {len(failed)} draws. {causes}")
    return kept, [*inaccuracy(density, steps, error), *faults]


def predict_each(density: Density, values: Batch, keep: Callable[[Prediction], PyTree]) -> PyTree:
    """`predict` with the step refined draw by draw, for values as far apart as a prior's. NaN for those that fail."""
    steps = _first_steps(density, values)
    kept, last = predict(density, values, steps, lambda p: (keep(p), p.daily))
    unfinished, last_error = np.arange(count(values) if density.method.refines else 0), np.inf
    while len(unfinished) and steps < MOST_STEPS:
        steps *= 2
        better, finer = predict(density, take(values, unfinished), steps, lambda p: (keep(p), p.daily))
        for whole, part in zip(jax.tree.leaves(kept), jax.tree.leaves(better), strict=True):
            whole[unfinished] = part
        error = errors(last, finer)
        again = np.maximum(error, last_error / BELIEVABLE_GAIN) > TOLERANCE
        unfinished, last, last_error = unfinished[again], take(finer, again), error[again]
    for whole in jax.tree.leaves(kept):
        whole[unfinished] = np.nan
    return kept
