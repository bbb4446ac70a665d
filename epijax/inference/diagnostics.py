"""Whether a run of chains can be trusted, in numbers and in plain words.

R-hat and the bulk effective sample size are the rank-normalised ones of Vehtari et al. (2021), as in ArviZ, which
takes longer to import than a small posterior takes to sample.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from epijax.inference.nuts import MAX_DEPTH

RHAT_LIMIT, LEAST_ESS, DIVERGENT_SHARE = 1.02, 400, 0.01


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


def diagnose(draws: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """`draws` holds one `(chain, draw)` array for each scalar quantity."""
    found = {name: rhat_and_ess(values) for name, values in draws.items()}
    worst, slowest = max(found, key=lambda name: found[name][0]), min(found, key=lambda name: found[name][1])
    return {
        "rhat_max": found[worst][0],
        "rhat_max_of": worst,
        "ess_bulk_min": found[slowest][1],
        "ess_bulk_min_of": slowest,
        "divergences": int(stats["diverging"].sum()),
        "failed_solves": int(stats["failed_solve"].sum()),
        "max_depth_hits": int((stats["tree_depth"] >= MAX_DEPTH).sum()),
        "draws": int(stats["diverging"].size),
    }


def faults_and_notes(found: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """What makes the run untrustworthy, and what is merely worth knowing."""
    faults: list[str] = []
    notes: list[str] = []
    if not found["rhat_max"] < RHAT_LIMIT:
        faults.append(
            f"The chains disagree about {found['rhat_max_of']} (R-hat {found['rhat_max']:.3f}; it should be under "
            f"{RHAT_LIMIT}). Take more warmup and draws, or narrow the priors if the data allow several answers."
        )
    if found["ess_bulk_min"] < LEAST_ESS:
        faults.append(
            f"There are only {found['ess_bulk_min']:.0f} effective draws of {found['ess_bulk_min_of']}, and intervals "
            f"need {LEAST_ESS}. Take more draws."
        )
    many = found["divergences"] >= DIVERGENT_SHARE * found["draws"]
    if found["divergences"]:
        effect = (
            "part of the posterior may be missed. Raise target_accept, or narrow the priors"
            if many
            else "too few to matter"
        )
        (faults if many else notes).append(
            f"{found['divergences']} of {found['draws']} draws ended in a divergence: {effect}."
        )
    if found["failed_solves"]:
        (faults if many else notes).append(
            f"In {found['failed_solves']} of them the solve failed, and that proposal was rejected. Priors that keep "
            "to values that the model can run with avoid this."
        )
    if found["max_depth_hits"] > 0.1 * found["draws"]:
        notes.append("Many trajectories hit the length limit, which is slow but not wrong. Narrower priors would help.")
    return faults, notes
