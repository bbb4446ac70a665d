"""A problem for other JAX tools: a log density and a NumPyro model, at a step of integration that is chosen once.

Those tools cannot refine the step as `sample` does. So it is set far shorter than the draws of the prior that suit the
data best need, and each run watches its own roughness (see `Solved`), by which its error is known roughly.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from epijax._batches import take
from epijax._digests import digest_of_arrays
from epijax._errors import EpijaxError, unknown, warn
from epijax._types import Arrays, Params, Scalar
from epijax.dynamics.accuracy import STIFF_ADVICE
from epijax.dynamics.parameters import without_trees
from epijax.dynamics.stepping import RK4
from epijax.problem import evaluate
from epijax.problem.density import Density
from epijax.problem.priors import shape_of

_PRIOR_DRAWS, _BEST_DRAWS = 256, 32
_TOLERANCE = 1e-5
_WORST_ERROR = 3 * evaluate.TOLERANCE
"""That a run may have, by its roughness or in the past that its delays read. `sample` allows its draws the same."""
_SMOOTH = 0.02
"""A roughness that is always accepted. Where the best draws are solved exactly, they say nothing of the limit."""


class Exported:
    def __init__(self, density: Density) -> None:
        self._open, self._key = density, _key(density)
        self._density, self._roughest = _tuned(density) if density.method.refines else (density, np.inf)

    def is_of(self, density: Density) -> bool:
        return _key(density) == self._key

    def log_density(self, given: Params) -> jax.Array:
        values = _checked(self._density, given)
        found = _log_density(self._density, self._roughest, values)
        if isinstance(found, jax.core.Tracer) or not (self._open.method.refines and np.isnan(found)):
            return found
        batch = {name: np.asarray(value)[None] for name, value in values.items()} or {"": np.zeros(1)}
        steps, error = evaluate.steps_needed(self._open, batch, tolerance=_TOLERANCE)
        if error > _WORST_ERROR:
            raise EpijaxError(f"The solve fails at these values; epijax.simulate shows where. {STIFF_ADVICE}")
        return _log_density(self._open.with_steps(steps), np.inf, values)

    def numpyro_model(self) -> None:
        values: Arrays = {}
        for name in self._density.sites:
            values[name] = jnp.asarray(numpyro.sample(name, self._density.prior(name, values)), float)
        for column, by_row in _log_likelihoods(self._density, self._roughest, values).items():
            numpyro.factor(f"{column}_log_likelihood", by_row)


def _key(density: Density) -> tuple[str, ...]:
    return density.model.digest, density.digest, digest_of_arrays(density)


def _tuned(density: Density) -> tuple[Density, float]:
    """The density at its step, and the roughness beyond which a run at that step is not to be trusted."""
    values, _, log_prior = evaluate.prior_draws(density, np.random.default_rng(0), _PRIOR_DRAWS)
    for steps in (4, 32, evaluate.MOST_STEPS):
        fit = log_prior + evaluate.total(evaluate.predict(density, values, steps, lambda p: p.log_likelihood))
        if np.isfinite(fit).mean() > 0.5:
            break
    usable = np.flatnonzero(np.isfinite(fit))
    if not len(usable):
        raise EpijaxError(f"None of {_PRIOR_DRAWS} draws from the prior has a finite density. epijax.fit says why.")
    best = take(values, usable[np.argsort(-fit[usable], kind="stable")[:_BEST_DRAWS]])
    steps, error = evaluate.steps_needed(density, best, tolerance=_TOLERANCE)
    for fault in evaluate.inaccuracy(density, steps, error):
        warn(fault)
    roughness = np.nanmax(evaluate.predict(density, best, steps, lambda p: p.roughness))
    # The error grows as the square of the roughness, which only RK4 measures.
    headroom = np.sqrt(_WORST_ERROR / np.clip(error, 1e-12, _WORST_ERROR / 4))
    roughest = max(roughness * headroom, _SMOOTH) if isinstance(density.method.solver, RK4) else np.inf
    return density.with_steps(steps), float(roughest)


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


@jax.jit
def _log_likelihoods(density: Density, roughest: Scalar, values: Arrays) -> Arrays:
    found = density.predict(values, checked=True)
    doubtful = (found.roughness > roughest) | ((found.past_error > _WORST_ERROR) & jnp.isfinite(roughest))
    return {column: by_row * jnp.where(doubtful, jnp.nan, 1) for column, by_row in found.log_likelihood.items()}


@jax.jit
def _log_density(density: Density, roughest: Scalar, values: Arrays) -> jax.Array:
    priors = {name: density.prior(name, values) for name in density.sites}
    inside = jnp.all(jnp.asarray([jnp.all(prior.support(values[name])) for name, prior in priors.items()], bool))
    log_prior = sum(jnp.sum(prior.log_prob(values[name])) for name, prior in priors.items())
    log_likelihood = sum(by_row.sum() for by_row in _log_likelihoods(density, roughest, values).values())
    return jnp.where(inside, log_prior + log_likelihood, -jnp.inf)
