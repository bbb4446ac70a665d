"""A problem for other JAX tools: a log density and a NumPyro model, at steps of integration that are chosen once.

Those tools cannot refine the step as `sample` does. So there are two: one that suits the draws of the prior that fit
the data best, and one that serves all of the prior. A run's roughness (see `Solved`) says roughly how wrong it is, and
so which it needs.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from epijax._batches import take
from epijax._digests import digest_of_arrays
from epijax._errors import EpijaxError, unknown, warn
from epijax._types import Arrays, Batch, Params, Scalar
from epijax.dynamics.crossings import SWITCH_ADVICE
from epijax.dynamics.locate import survey_of
from epijax.dynamics.parameters import without_trees
from epijax.dynamics.stepping import RK4
from epijax.dynamics.survey import Kind
from epijax.problem import evaluate
from epijax.problem.density import Density
from epijax.problem.priors import shape_of

_PRIOR_DRAWS, _BEST_DRAWS = 256, 32
_TOLERANCE = 1e-5
_WORST_ERROR = 3 * evaluate.TOLERANCE
"""That a run may have, by its roughness or in the past that its delays read. `sample` allows its draws the same."""
_MARGIN = 4
"""The prior's draws must be this many times smoother than the limit, for its tails reach further than they do."""
_MOST_STEPS = 1024
_SMOOTH = 0.02
"""A roughness that is always accepted. Where the best draws are solved exactly, they say nothing of the limit."""


class _Steps(NamedTuple):
    usual: int | None
    fallback: int | None = None
    """For runs that are too rough at the first, if the prior has any."""


class Exported:
    def __init__(self, density: Density) -> None:
        self._density, self._key = density, _key(density)
        self._steps, self._roughest = _tuned(density) if density.method.refines else (_Steps(None), np.inf)
        _check_switches(density, self._steps)

    def is_of(self, density: Density) -> bool:
        return _key(density) == self._key

    def log_density(self, given: Params) -> jax.Array:
        density, values = self._density, _checked(self._density, given)
        found = _log_density(self._steps, density, self._roughest, values)
        if isinstance(found, jax.core.Tracer) or not (density.method.refines and np.isnan(found)):
            return found
        batch = {name: np.asarray(value)[None] for name, value in values.items()} or {"": np.zeros(1)}
        steps, error = evaluate.steps_needed(density, batch, tolerance=_TOLERANCE)
        if error > _WORST_ERROR:
            raise EpijaxError("The solve fails at these values. Give them to epijax.simulate, which names the cause.")
        return _log_density(_Steps(steps), density, np.inf, values)

    def numpyro_model(self) -> None:
        values: Arrays = {}
        for name in self._density.sites:
            values[name] = jnp.asarray(numpyro.sample(name, self._density.prior(name, values)), float)
        for column, by_row in _log_likelihoods(self._steps, self._density, self._roughest, values).items():
            numpyro.factor(f"{column}_log_likelihood", by_row)


def _key(density: Density) -> tuple[str, ...]:
    return density.model.digest, density.digest, digest_of_arrays(density)


def _ranked_prior(density: Density) -> Batch:
    """The draws from the prior that have a density, best first."""
    values, _, log_prior = evaluate.prior_draws(density, np.random.default_rng(0), _PRIOR_DRAWS)
    fit = np.full(_PRIOR_DRAWS, np.nan)
    for steps in (4, 32, evaluate.MOST_STEPS) if density.method.refines else (1,):
        if len(left := np.flatnonzero(~np.isfinite(fit))):
            found = evaluate.predict(density, take(values, left), steps, lambda p: p.log_likelihood)
            fit[left] = log_prior[left] + evaluate.total(found)
    usable = np.flatnonzero(np.isfinite(fit))
    if not len(usable):
        raise EpijaxError(f"None of {_PRIOR_DRAWS} draws from the prior has a finite density. epijax.fit says why.")
    return take(values, usable[np.argsort(-fit[usable], kind="stable")])


def _tuned(density: Density) -> tuple[_Steps, float]:
    """The steps, and the roughness beyond which a run is not to be trusted."""
    values = _ranked_prior(density)
    best = take(values, slice(_BEST_DRAWS))
    steps, error = evaluate.steps_needed(density, best, tolerance=_TOLERANCE)
    for fault in evaluate.inaccuracy(density, steps, error):
        warn(fault)
    if not isinstance(density.method.solver, RK4):  # No other measures its roughness.
        return _Steps(max(steps, evaluate.steps_needed(density, values)[0])), np.inf

    def roughness(values: Batch, steps: int) -> float:
        return float(evaluate.predict(density, values, steps, lambda p: p.roughness).max())

    # The error grows as the square of the roughness.
    headroom = np.sqrt(_WORST_ERROR / np.clip(error, 1e-12, _WORST_ERROR / 4))
    roughest, fallback = float(np.fmax(roughness(best, steps) * headroom, _SMOOTH)), steps
    while fallback < _MOST_STEPS and not roughness(values, fallback) < roughest / _MARGIN:
        fallback *= 2
    return _Steps(steps, fallback if fallback > steps else None), roughest


def _check_switches(density: Density, steps: _Steps) -> None:
    """A sampler that is given NaN for a gradient stands still, and does not say why."""
    blank = {name: np.zeros(shape_of(prior)) for name, prior in density.priors.items()}
    if not survey_of(density.model, {**density.fixed, **blank}).of_kind(Kind.ELUSIVE, Kind.ON_STATE):
        return
    gradient = jax.grad(partial(_log_density, _Steps(steps.usual), density, np.inf))(take(_ranked_prior(density), 0))
    if bad := [name for name, value in gradient.items() if not np.isfinite(value).all()]:
        warn(f"The log density is right, but its gradient for {', '.join(bad)} is NaN. {SWITCH_ADVICE}")


def _checked(density: Density, given: Params) -> Arrays:
    """The estimated values among `given`, which may hold the fixed ones too, as `Fit.params` does."""
    if not hasattr(given, "items"):
        raise EpijaxError(f"log_density takes a dict with a value for each of {', '.join(density.sites)}.")
    flat = without_trees(given)
    for name in flat.keys() - {*density.sites, *density.fixed, *dict(density.model.schedules)}:
        raise unknown("estimated parameter", name, density.sites)
    for name in flat.keys() & density.fixed.keys() - dict(density.model.schedules).keys():
        if isinstance(flat[name], int | float) and not np.array_equal(flat[name], density.fixed[name]):
            raise EpijaxError(
                f"{name!r} is fixed in this problem, and not at {flat[name]}. Give it a prior to vary it."
            )
    if missing := [name for name in density.sites if name not in flat]:
        raise EpijaxError(f"log_density needs a value for every estimate, and has none for {', '.join(missing)}.")
    values = {name: jnp.asarray(flat[name], float) for name in density.sites}
    for name, value in values.items():
        if value.shape != (shape := shape_of(density.priors[name])):
            raise EpijaxError(f"{name!r} has shape {value.shape}, but its prior {shape}. For many values use jax.vmap.")
    return values


@partial(jax.jit, static_argnums=0)
def _log_likelihoods(steps: _Steps, density: Density, roughest: Scalar, values: Arrays) -> Arrays:
    def at(steps: int | None, values: Arrays) -> Arrays:
        found = (density.with_steps(steps) if steps else density).predict(values, checked=True)
        doubtful = (found.roughness > roughest) | ((found.past_error > _WORST_ERROR) & jnp.isfinite(roughest))
        return {column: by_row * jnp.where(doubtful, jnp.nan, 1) for column, by_row in found.log_likelihood.items()}

    if steps.fallback is None:
        return at(steps.usual, values)
    # The choice needs a run of its own: the derivative of one that failed would be NaN, even if it went unused.
    failed = jnp.isnan(sum(part.sum() for part in at(steps.usual, jax.lax.stop_gradient(values)).values()))
    return jax.lax.cond(failed, jax.checkpoint(partial(at, steps.fallback)), partial(at, steps.usual), values)


@partial(jax.jit, static_argnums=0)
def _log_density(steps: _Steps, density: Density, roughest: Scalar, values: Arrays) -> jax.Array:
    priors = {name: density.prior(name, values) for name in density.sites}
    inside = jnp.all(jnp.asarray([jnp.all(prior.support(values[name])) for name, prior in priors.items()], bool))
    log_prior = sum(jnp.sum(prior.log_prob(values[name])) for name, prior in priors.items())
    log_likelihood = sum(by_row.sum() for by_row in _log_likelihoods(steps, density, roughest, values).values())
    return jnp.where(inside, log_prior + log_likelihood, -jnp.inf)
