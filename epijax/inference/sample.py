"""`sample`: the posterior by NUTS, started well and checked at the end.

1. Screen draws from the prior, and climb from the best of them to the posterior's peaks.
2. Measure the curvature at the highest peak. That is NUTS's first metric.
3. Scatter the chains' starts around the peaks, and choose a step of integration that suits them all. If that is far
   shorter than the one used so far, go back and climb again with it.
4. Run the chains. If their draws need a shorter step after all, or stop short for want of one, run them again from
where they ended.

Points are vectors `z` of unbounded numbers, which `Density` turns into parameters. A `loss` is the negative log
posterior density of one.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from epijax._batches import BATCH, evenly, in_batches, take
from epijax._compiling import compiled
from epijax._errors import EpijaxError, warn
from epijax._types import Batch
from epijax._work import progress_bar
from epijax.inference.about import About, Settings
from epijax.inference.diagnostics import Solving, diagnose
from epijax.inference.nuts import run_chains
from epijax.inference.optimise import Minima, Objective, minimise
from epijax.inference.posterior import Posterior
from epijax.inference.starts import check_gradients, screen
from epijax.problem import evaluate
from epijax.problem.density import Density, Prediction
from epijax.problem.problem import Problem, check_estimable, up_to_date

# These are choices that trade time for safety. They decide where chains begin, not what they converge to.
_PRIOR_DRAWS = 256
"""One batch of `evaluate.prior_draws`, and enough that a few land in any sizeable part of the prior."""
_CLIMBERS = 16
"""Starts that climb at once. Every gradient before NUTS is taken in a batch of this size, to compile only one."""
_CLIMB_ITERATIONS, _CLIMB_ITERATIONS_A_PARAMETER = 300, 2
"""A cap that is seldom reached. L-BFGS needs about one iteration a parameter to learn the curvature."""
_CLIMB_GAIN, _CLIMB_PATIENCE = 0.02, 12
"""A climb ends when that many iterations gain less log density than this. A typical draw lies 0.5 a parameter below the
peak, so more precision would be wasted."""
_RIVAL_GAP = 4.0
"""A second peak within this much log density of the best (2% of its height) gets a chain, for R-hat to reveal it."""
_RIVAL_DISTANCE = 4.0
"""In standard deviations. Nearer than this, two climbs are taken to have found the same peak."""
_NUDGE = 1e-5
"""In the prior's spreads. A central difference is most accurate near the cube root of float64's precision, 6e-6."""
_LEAST_CURVATURE = 0.5
"""A normal prior alone has curvature 1 in its own spreads, so this caps the posterior's at 1.4 times that width."""
_OVERDISPERSION = 1.2
"""R-hat needs starts that are spread more widely than the posterior."""
_FAR, _FAR_A_PARAMETER = 10, 2
"""A start may lie this much log density below the peak: four times as far as a typical draw, and more if few."""
_MOST_HALVINGS = 30
"""By then a start is a billionth of its first distance from the peak."""
_CLIMB_AGAIN_STEPS = evaluate.MOST_STEPS // 4
"""If the starts need this many steps a day, peaks that were found with fewer may be the solver's own."""

_CHECKED_DRAWS = 2 * BATCH
"""The draws whose integration is checked: whole batches, and few enough to cost little beside the chains."""
_FINAL_TOLERANCE = 3 * evaluate.TOLERANCE
"""Looser than for the starts, so that a draw just past the limit does not cost a second run."""
_SOME_DIVERGENCES = 0.005
"""A share of the draws. A wall that cuts off a percent of the posterior is met more often than this."""
_BEYOND = (1.1, 1.4)
"""How far to look for such a wall, as multiples of the farthest draws' distance."""


def sample(
    problem: Problem,
    *,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    target_accept: float = 0.85,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior with NUTS, the chains in parallel. The same seed gives the same draws.

    The chains start around the best of several optima. An `EpijaxWarning` says so if they cannot be trusted.

    Args:
        draws: kept for each chain, after `warmup` that are not.
        target_accept: nearer 1 takes smaller steps, and so has fewer divergences.
        progress: show a bar; by default, in a terminal once the work proves long.
    """
    if not isinstance(problem, Problem):
        raise EpijaxError("sample takes a Problem: epijax.Problem(model, data, params, observe).")
    posterior = sample_quietly(
        up_to_date(problem), Settings.checked(seed, chains, warmup, draws, target_accept), progress
    )
    if not posterior.converged:
        warn(posterior.verdict)
    return posterior


def sample_quietly(problem: Problem, settings: Settings, progress: bool | None) -> Posterior:
    """`sample` for a caller that will itself deal with chains that do not converge."""
    check_estimable(problem, likelihood=True)
    rng = np.random.default_rng(settings.seed)
    launch = _prepare(problem.density, settings.chains, rng)
    draws, stats, solving = _run_until_accurate(problem.density, launch, settings, rng, progress)
    diagnostics = diagnose(draws, problem.model.strata, stats, solving)
    inaccuracy = evaluate.inaccuracy(
        problem.density, solving["steps_per_day"], solving["solver_error"], _FINAL_TOLERANCE
    )
    checked = evenly({name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}, _CHECKED_DRAWS)
    faults = [*inaccuracy, *evaluate.run_faults(problem.density, checked, solving["steps_per_day"])]
    return Posterior(draws, stats, About.of(problem, settings, diagnostics, faults), problem)


class _Launch(NamedTuple):
    """All that the chains need to begin."""

    starts: np.ndarray
    scale: np.ndarray
    """A square root of the posterior's covariance, roughly."""
    steps: int
    """Of integration, a day."""


def _prepare(density: Density, chains: int, rng: np.random.Generator) -> _Launch:
    """Steps 1 to 3."""
    screened = screen(density, rng, _PRIOR_DRAWS, _prior_draw_loss, evaluate.TOLERANCE)
    z, steps = screened.z[np.arange(_CLIMBERS) % len(screened.z)], screened.steps
    while True:
        objective = partial(_potentials, density.with_steps(steps))
        peaks = _climb(density, objective, z)
        scale = _laplace_scale(objective, peaks.z[0], screened.spread)
        starts = _scatter(objective, peaks, scale, max(chains, _CLIMBERS), rng)
        # Refining for the whole scatter, which is wider than the posterior, all but rules out a second run.
        needed, _ = evaluate.steps_needed(density, evaluate.constrained(density, starts), likelihood=True)
        if needed <= steps or needed < _CLIMB_AGAIN_STEPS:
            return _Launch(starts[:chains], scale, needed)
        z, steps = peaks.z, needed


def _run_until_accurate(
    density: Density, launch: _Launch, settings: Settings, rng: np.random.Generator, progress: bool | None
) -> tuple[Batch, Batch, Solving]:
    """Step 4. Returns the draws and NUTS's statistics by chain, and how the model was solved."""
    starts, scale, steps = launch
    chains, warmup, draws = settings.chains, settings.warmup, settings.draws
    while True:
        with progress_bar("Sampling", chains * (warmup + draws), progress) as advance:
            z, stats, failed = run_chains(
                density.with_steps(steps), starts, scale, rng, warmup, draws, settings.target_accept, advance
            )
        values = evaluate.constrained(density, z.reshape(chains * draws, -1))
        checked = take(values, np.linspace(0, chains * draws - 1, _CHECKED_DRAWS).astype(int))
        needed, error = evaluate.steps_needed(density, checked, steps, _FINAL_TOLERANCE)
        if needed == steps and steps < evaluate.MOST_STEPS and _is_walled_in(density, z, stats, steps):
            needed = min(4 * steps, evaluate.MOST_STEPS)
        if needed == steps:
            break
        starts, steps = z[:, -1], needed
    by_chain = {name: value.reshape(chains, draws, *value.shape[1:]) for name, value in values.items()}
    return by_chain, stats, Solving(steps_per_day=steps, solver_error=error, failed_solves_in_warmup=failed)


def _is_walled_in(density: Density, z: np.ndarray, stats: Batch, steps: int) -> bool:
    """Whether the chains turned back where the step becomes unstable, though the posterior goes on.

    All the draws are then accurate, and only the divergences tell. So look just beyond each coordinate's extremes.
    """
    if not density.method.refines or stats["diverging"].mean() < _SOME_DIVERGENCES:
        return False
    z = z.reshape(-1, z.shape[-1])
    centre, extremes = np.median(z, axis=0), z[np.unique([z.argmin(axis=0), z.argmax(axis=0)])]
    beyond = np.concatenate([centre + reach * (extremes - centre) for reach in _BEYOND])
    coarse, fine = (evaluate.log_posterior(density, beyond, steps * factor) for factor in (1, 4))
    with np.errstate(invalid="ignore"):
        return bool(((fine > stats["lp"].min()) & ~(np.abs(coarse - fine) < 1)).any())


def _prior_draw_loss(found: Prediction, log_prior: np.ndarray) -> np.ndarray:
    return -evaluate.total(found.log_likelihood) - log_prior


@compiled
def _potentials(density: Density, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The loss and its gradient at each of a batch of points."""
    return jax.vmap(jax.value_and_grad(density.batched().potential))(z)


def _climb(density: Density, objective: Objective, z: np.ndarray) -> Minima:
    """L-BFGS from each row of `z`."""
    check_gradients(density, *map(np.asarray, objective(z)))
    iterations = _CLIMB_ITERATIONS + _CLIMB_ITERATIONS_A_PARAMETER * z.shape[1]
    peaks = minimise(
        objective, z, explore=0, iterations=iterations, tolerance=lambda _: _CLIMB_GAIN, patience=_CLIMB_PATIENCE
    )
    if not np.isfinite(peaks.loss[0]):
        raise EpijaxError("The solve failed at every start. Narrow the priors to values that the model can run with.")
    return peaks


def _laplace_scale(objective: Objective, peak: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A square root of the inverse Hessian at `peak`; never much wider than the prior, whose scale is `spread`.

    The Hessian is by central differences of the gradient, which needs no further compilation.
    """
    nudges = np.diag(_NUDGE * spread)
    nearby = np.concatenate([peak + nudges, peak - nudges])
    above, below = np.split(in_batches(lambda batch: objective(batch)[1], nearby, _CLIMBERS), 2)
    hessian = np.nan_to_num((above - below) * spread / (2 * _NUDGE), posinf=0, neginf=0)  # In the prior's spreads.
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return spread[:, None] * directions / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))


def _scatter(
    objective: Objective, peaks: Minima, scale: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points spread around the best peaks in turn, each pulled in until the posterior there is not negligible."""
    distinct = [peaks.z[0]]
    for z in peaks.z[peaks.loss < peaks.loss[0] + _RIVAL_GAP]:
        if all(np.linalg.norm(np.linalg.solve(scale, z - other)) > _RIVAL_DISTANCE for other in distinct):
            distinct.append(z)
    centres = np.array(distinct)[np.arange(count) % len(distinct)]
    offsets = _OVERDISPERSION * rng.standard_normal(centres.shape) @ scale.T
    worst_loss = peaks.loss[0] + _FAR + _FAR_A_PARAMETER * len(scale)
    for _ in range(_MOST_HALVINGS):
        losses, gradients = in_batches(objective, centres + offsets, _CLIMBERS)
        far = ~((losses < worst_loss) & np.isfinite(gradients).all(axis=1))
        if not far.any():
            break
        offsets[far] /= 2
    return centres + offsets
