"""`sample`: the posterior by NUTS or from its Laplace approximation, started well and checked at the end.

If the draws need a shorter step of integration than the starts did, or stop short for want of one, the chains run
again.
"""

from functools import partial
from typing import Literal

import numpy as np

from epijax._batches import BATCH, evenly, take
from epijax._errors import EpijaxError, warn
from epijax._language import joined, tr
from epijax._rehearsals import meanwhile
from epijax._types import Batch
from epijax._work import progress_bar
from epijax.inference import laplace, nuts
from epijax.inference.about import About, Settings
from epijax.inference.diagnostics import USE_NUTS, Solving, diagnose
from epijax.inference.launch import Launch, launch_of, polished, rehearse
from epijax.inference.metric import ALWAYS_DENSE
from epijax.inference.posterior import Posterior
from epijax.problem import evaluate
from epijax.problem.density import Density
from epijax.problem.priors import Conditional
from epijax.problem.problem import Problem, check_estimable, up_to_date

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
    method: Literal["nuts", "laplace"] = "nuts",
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior with NUTS, the chains in parallel. The same seed gives the same draws.

    The chains start around the best of several optima. An `EpijaxWarning` says so if they cannot be trusted.

    Args:
        draws: kept for each chain, after `warmup` that are not.
        target_accept: nearer 1 takes smaller steps, and so has fewer divergences.
        method: "laplace" draws from a normal approximation at the peak, and corrects the draws towards the posterior.
            It is far quicker and needs no warm-up. `diagnostics["pareto_k"]` and the verdict say whether it suited.
            It takes at most 1,000 parameters.
        progress: show a bar; by default, in a terminal once the work proves long.
    """
    if not isinstance(problem, Problem):
        raise EpijaxError("sample takes a Problem: epijax.Problem(model, data, params, observe).")
    posterior = sample_quietly(
        up_to_date(problem), Settings.checked(seed, chains, warmup, draws, target_accept, method), progress
    )
    if not posterior.converged:
        warn(posterior.verdict)
    return posterior


def sample_quietly(problem: Problem, settings: Settings, progress: bool | None) -> Posterior:
    """`sample` for a caller that will itself deal with chains that do not converge."""
    check_estimable(problem, likelihood=True)
    size = sum(span.stop - span.start for span, _ in problem.density.spans().values())
    if settings.method == "laplace":
        laplace.check_size(size)
    rng = np.random.default_rng(settings.seed)
    is_hierarchy = any(isinstance(prior, Conditional) for prior in problem.density.priors.values())
    blurred = (is_hierarchy or size > ALWAYS_DENSE) and settings.method == "nuts"
    with meanwhile(partial(rehearse, size), partial(evaluate.constrained, problem.density, np.zeros((1, size)))):
        launch = launch_of(problem.density, settings.chains, rng, blurred=blurred)
    draws, stats, solving = _run_until_accurate(problem.density, launch, settings, rng, progress)
    diagnostics = diagnose(draws, problem.model.strata, stats, solving)
    inaccuracy = evaluate.inaccuracy(
        problem.density, solving["steps_per_day"], solving["solver_error"], _FINAL_TOLERANCE
    )
    checked = evenly({name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}, _CHECKED_DRAWS)
    faults = [*inaccuracy, *evaluate.run_faults(problem.density, checked, solving["steps_per_day"])]
    if settings.method == "laplace" and len(launch.peaks) > 1:
        peaks = tr("The posterior has {n} peaks, and the Laplace approximation one.", n=len(launch.peaks))
        faults.append(joined(" ", [peaks, USE_NUTS]))
    return Posterior(draws, stats, About.of(problem, settings, diagnostics, faults), problem)


def _run_until_accurate(
    density: Density, launch: Launch, settings: Settings, rng: np.random.Generator, progress: bool | None
) -> tuple[Batch, Batch, Solving]:
    """Returns the draws and the sampler's statistics by chain, and how the model was solved."""
    chains, draws, run = settings.chains, settings.draws, _laplace if settings.method == "laplace" else _nuts
    while True:
        z, stats, solving = run(density, launch, settings, rng, progress)
        steps = launch.steps
        values = evaluate.constrained(density, z.reshape(chains * draws, -1))
        checked = take(values, np.linspace(0, chains * draws - 1, _CHECKED_DRAWS).astype(int))
        needed, error = evaluate.steps_needed(density, checked, steps, _FINAL_TOLERANCE)
        if needed == steps and steps < evaluate.MOST_STEPS and _is_walled_in(density, z, stats, steps):
            needed = min(4 * steps, evaluate.MOST_STEPS)
        if needed == steps:
            break
        launch = launch._replace(starts=z[:, -1], steps=needed)
    by_chain = {name: value.reshape(chains, draws, *value.shape[1:]) for name, value in values.items()}
    return by_chain, stats, {**solving, "solver_error": error}


def _nuts(
    density: Density, launch: Launch, settings: Settings, rng: np.random.Generator, progress: bool | None
) -> tuple[np.ndarray, Batch, Solving]:
    warmup, draws, density = settings.warmup, settings.draws, density.with_steps(launch.steps)
    with progress_bar("Sampling", settings.chains * (warmup + draws), progress) as advance:
        z, stats, failed = nuts.run_chains(
            density, launch.starts, launch.scale, rng, warmup, draws, settings.target_accept, advance
        )
    return z, stats, Solving(steps_per_day=launch.steps, solver_error=0, failed_solves_in_warmup=failed)


def _laplace(
    density: Density, launch: Launch, settings: Settings, rng: np.random.Generator, progress: bool | None
) -> tuple[np.ndarray, Batch, Solving]:
    log_density = partial(evaluate.log_posterior, density, steps=launch.steps)
    z, stats, k = laplace.run_chains(log_density, *polished(density, launch), rng, settings.chains, settings.draws)
    return z, stats, Solving(steps_per_day=launch.steps, solver_error=0, failed_solves_in_warmup=0, pareto_k=k)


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
