"""`sample`: the posterior by NUTS, started well and checked at the end."""

from functools import partial
from typing import Any

import jax
import numpy as np

from epijax._errors import EpijaxError, warn, whole
from epijax._work import progress_bar
from epijax.inference import evaluate
from epijax.inference.compiling import compiled
from epijax.inference.density import Density
from epijax.inference.nuts import run_chains
from epijax.inference.optimise import Minima, Objective, minimise
from epijax.inference.posterior import Posterior
from epijax.inference.problem import Problem
from epijax.inference.starts import check_gradients, screen

_STARTS = 16
_RIVAL_GAP = 4.0
"""A second peak within this much log density of the best gets a chain, so that R-hat can reveal it."""


@compiled
def _potentials(density: Density, z: Any) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(jax.value_and_grad(density.batched().potential))(z)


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
    posterior = sample_quietly(problem, seed, chains, warmup, draws, target_accept, progress)
    if not posterior.converged:
        warn(posterior.verdict)
    return posterior


def sample_quietly(
    problem: Problem, seed: int, chains: int, warmup: int, draws: int, target_accept: float, progress: bool | None
) -> Posterior:
    if not isinstance(problem, Problem):
        raise EpijaxError("sample takes a Problem: epijax.Problem(model, data, params, observe).")
    if not 0 < target_accept < 1:
        raise EpijaxError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    seed, chains = whole("seed", seed, 0), whole("chains", chains)
    warmup, draws = whole("warmup", warmup), whole("draws", draws, 4)
    problem._check_estimable(likelihood=True)
    density, rng = problem._density, np.random.default_rng(seed)
    found = screen(
        density, rng, 256, lambda p, log_prior: -evaluate.total(p.log_likelihood) - log_prior, evaluate.TOLERANCE
    )
    z, steps = found.z[np.arange(_STARTS) % len(found.z)], found.steps

    while True:
        stepped = density.with_steps(steps) if density.method.refines else density
        objective = partial(_potentials, stepped)
        check_gradients(density, *map(np.asarray, objective(z)))
        minima = minimise(
            objective, z, explore=0, iterations=300 + 2 * z.shape[1], tolerance=lambda _: 0.02, patience=12
        )
        if not np.isfinite(minima.loss[0]):
            raise EpijaxError(
                "The solve failed at every start. Narrow the priors to values that the model can run with."
            )
        scale = _laplace_scale(objective, minima.z[0], found.spread)
        starts = _scatter(objective, minima, scale, max(chains, _STARTS), rng)
        # Refining for the whole scatter, which is wider than the posterior, all but rules out a second run.
        needed, _ = evaluate.steps_needed(density, evaluate.constrained(density, starts), likelihood=True)
        if needed <= steps or needed < evaluate.MOST_STEPS // 4:
            steps = needed
            break
        z, steps = minima.z, needed

    while True:
        stepped = density.with_steps(steps) if density.method.refines else density
        with progress_bar("Sampling", chains * (warmup + draws), progress) as advance:
            z, stats, failed = run_chains(stepped, starts[:chains], scale, rng, warmup, draws, target_accept, advance)
        values = evaluate.constrained(density, z.reshape(chains * draws, -1))
        spaced = evaluate.take(values, np.linspace(0, chains * draws - 1, 2 * evaluate.BATCH).astype(int))
        needed, error = evaluate.steps_needed(density, spaced, steps, 3 * evaluate.TOLERANCE)
        if needed == steps:
            break
        starts, steps = z[:, -1], needed

    settings = {"seed": seed, "chains": chains, "warmup": warmup, "draws": draws, "target_accept": target_accept}
    solving = {"steps_per_day": steps, "solver_error": error, "failed_solves_in_warmup": failed}
    shaped = {name: value.reshape(chains, draws, *value.shape[1:]) for name, value in values.items()}
    return Posterior._sampled(
        problem, shaped, stats, settings, solving, evaluate.inaccuracy(steps, error, 3 * evaluate.TOLERANCE)
    )


def _laplace_scale(objective: Objective, z: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A square root of the inverse Hessian at `z`, by differences of the gradient; never much wider than the prior."""
    moves = np.diag(1e-5 * spread)
    gradients = evaluate.in_batches(lambda batch: objective(batch)[1], np.concatenate([z + moves, z - moves]), _STARTS)
    hessian = np.nan_to_num((gradients[: len(z)] - gradients[len(z) :]) * spread / 2e-5, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return spread[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 0.5))


def _scatter(
    objective: Objective, minima: Minima, scale: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points spread around the best peaks, each pulled in until the posterior there is not negligible."""
    peaks = [minima.z[0]]
    for z in minima.z[minima.loss < minima.loss[0] + _RIVAL_GAP]:
        if all(np.linalg.norm(np.linalg.solve(scale, z - peak)) > 4 for peak in peaks):
            peaks.append(z)
    centres = np.array(peaks)[np.arange(count) % len(peaks)]
    offsets = 1.2 * rng.standard_normal(centres.shape) @ scale.T
    for _ in range(30):
        losses, gradients = evaluate.in_batches(objective, centres + offsets, _STARTS)
        far = ~((losses < minima.loss[0] + 10 + 2 * len(scale)) & np.isfinite(gradients).all(axis=1))
        if not far.any():
            break
        offsets[far] /= 2
    return centres + offsets
