"""Whether a run of chains can be trusted, in numbers and in plain words.

R-hat and the bulk effective sample size are the rank-normalised ones of Vehtari et al. (2021), as in ArviZ, which
takes longer to import than a small posterior takes to sample.
"""

from typing import NotRequired, TypedDict

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from epijax._language import joined, numeral, tr
from epijax._types import Batch, Strata
from epijax.dynamics.labels import element_labels
from epijax.inference.nuts import MAX_DEPTH

RHAT_LIMIT, LEAST_ESS, DIVERGENT_SHARE = 1.02, 400, 0.01
PARETO_LIMIT = 0.7
USE_NUTS = tr("Sample with method='nuts'.")


class Solving(TypedDict):
    """What a sampler knows of its own run."""

    steps_per_day: int
    solver_error: float
    failed_solves_in_warmup: int
    pareto_k: NotRequired[float]
    """Of a Laplace approximation."""


class Diagnostics(Solving):
    """`Posterior.diagnostics`. Each `_of` names the estimate with that worst value; `draws` counts all chains'."""

    rhat_max: float
    rhat_max_of: str
    ess_bulk_min: float
    ess_bulk_min_of: str
    divergences: int
    failed_solves: int
    max_depth_hits: int
    draws: int


def scalars(draws: Batch, strata: Strata) -> Batch:
    """Array-valued draws split into one `(chain, draw)` array for each element."""
    return {
        label: value.reshape(*value.shape[:2], -1)[..., i]
        for name, value in draws.items()
        for i, label in enumerate(element_labels(name, value.shape[2:], strata))
    }


def _normal_scores(halves: np.ndarray) -> np.ndarray:
    _, which, ties = np.unique(halves, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))[which].reshape(halves.shape)


def rhat_and_ess(draws: np.ndarray) -> tuple[float, float]:
    """For one quantity's `(chain, draw)` array. A quantity that never moved has an infinite R-hat."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    if not np.ptp(halves, axis=1).any():
        return np.inf, 0.0
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = float(effective_sample_size(bulk))
        ceiling = halves.size * np.log10(halves.size)
        return float(np.nanmax([gelman_rubin(bulk), gelman_rubin(tails)])), min(ess, ceiling) if ess > 0 else ceiling


def convergence(draws: Batch, strata: Strata) -> dict[str, tuple[float, float]]:
    """Each element's R-hat and effective draws. NaN for one that its prior holds still, as in a Cholesky factor."""
    found = {}
    for name, value in draws.items():
        elements = scalars({name: value}, strata)
        still = {label: np.ptp(x) <= 1e-12 * np.abs(x).max() for label, x in elements.items()}
        some_move = not all(still.values())
        for label, x in elements.items():
            found[label] = (np.nan, np.nan) if still[label] and some_move else rhat_and_ess(x)
    return found


def diagnose(draws: Batch, strata: Strata, stats: Batch, solving: Solving) -> Diagnostics:
    found = {name: pair for name, pair in convergence(draws, strata).items() if not np.isnan(pair[0])}
    worst, slowest = max(found, key=lambda name: found[name][0]), min(found, key=lambda name: found[name][1])
    return {
        "rhat_max": found[worst][0],
        "rhat_max_of": worst,
        "ess_bulk_min": found[slowest][1],
        "ess_bulk_min_of": slowest,
        "divergences": int(stats["diverging"].sum()),
        "failed_solves": int(stats["failed_solve"].sum()),
        "max_depth_hits": int(np.sum(stats.get("tree_depth", 0) >= MAX_DEPTH)),
        "draws": int(stats["diverging"].size),
        **solving,
    }


def faults_and_notes(found: Diagnostics) -> tuple[list[str], list[str]]:
    """What makes the run untrustworthy, and what is merely worth knowing."""
    if "pareto_k" in found:
        return _of_laplace(found)
    faults: list[str] = []
    notes: list[str] = []
    if not found["rhat_max"] < RHAT_LIMIT:
        faults.append(
            tr(
                "The chains disagree about {name} (R-hat {rhat}; it should be under {limit}). Take more warmup and "
                "draws, or narrow the priors if the data allow several answers.",
                name=found["rhat_max_of"],
                rhat=numeral(found["rhat_max"], ".3f"),
                limit=numeral(RHAT_LIMIT),
            )
        )
    if found["ess_bulk_min"] < LEAST_ESS:
        faults.append(
            tr(
                "There are only {n} effective draws of {name}, and intervals need {least}. Take more draws.",
                n=round(found["ess_bulk_min"]),
                name=found["ess_bulk_min_of"],
                least=LEAST_ESS,
            )
        )
    many = found["divergences"] >= DIVERGENT_SHARE * found["draws"]
    if found["divergences"]:
        effect = (
            tr("part of the posterior may be missed. Raise target_accept, or narrow the priors")
            if many
            else tr("too few to matter")
        )
        (faults if many else notes).append(
            tr(
                "{n} of {draws} draws ended in a divergence: {effect}.",
                n=found["divergences"],
                draws=found["draws"],
                effect=effect,
            )
        )
    if found["failed_solves"]:
        (faults if many else notes).append(
            tr(
                "In {n} of them the solve failed, and that proposal was rejected. Priors that keep "
                "to values that the model can run with avoid this; or if rates there are merely fast, "
                "solver=diffrax.Kvaerno5() in the Problem.",
                n=found["failed_solves"],
            )
        )
    if found["max_depth_hits"] > 0.1 * found["draws"]:
        notes.append(
            tr("Many trajectories hit the length limit, which is slow but not wrong. Narrower priors would help.")
        )
    return faults, notes


def _of_laplace(found: Diagnostics) -> tuple[list[str], list[str]]:
    k, rhat, ess = found["pareto_k"], found["rhat_max"], found["ess_bulk_min"]
    shape, failing = numeral(k, ".2f"), []
    if not k < PARETO_LIMIT:
        failing.append(tr("its Pareto k is {k}, and should be under {limit}", k=shape, limit=numeral(PARETO_LIMIT)))
    if not rhat < RHAT_LIMIT:
        failing.append(
            tr("R-hat is {rhat}, and should be under {limit}", rhat=numeral(rhat, ".3f"), limit=numeral(RHAT_LIMIT))
        )
    if not ess >= LEAST_ESS:
        failing.append(
            tr("it gives only {n} effective draws of the {least} that intervals need", n=f"{ess:.0f}", least=LEAST_ESS)
        )
    if failing:
        fault = tr("The Laplace approximation does not suit this posterior: {signs}.", signs=joined("; ", failing))
        return [joined(" ", [fault, USE_NUTS])], []
    return [], [tr("Its draws are from the Laplace approximation, corrected (Pareto k {k}).", k=shape)]
