"""A loss's Hessian, whole or along some directions, by differences of its gradient."""

import numpy as np

from epijax._batches import in_batches
from epijax.inference.optimise import Objective

POINTS = 16
"""Every gradient before NUTS is taken in a batch of this many points, to compile only one."""
_BALANCING_STEPS = 6
"""Each about halves the error in the logarithm of a width."""
_NUDGE = 1e-5
"""In the prior's spreads. A central difference is most accurate near the cube root of float64's precision, 6e-6."""
LEAST_CURVATURE = 0.5
"""A normal prior alone has curvature 1 in its own spreads, so this caps the posterior's at 1.4 times that width."""


def hessian_times(objective: Objective, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The Hessian at `z` times each of `rows`, which are of about the posterior's width; zero where a solve fails."""
    nearby = np.concatenate([z + _NUDGE * rows, z - _NUDGE * rows])
    above, below = np.split(in_batches(lambda batch: objective(batch)[1], nearby, POINTS), 2)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nan_to_num((above - below) / (2 * _NUDGE), posinf=0, neginf=0)


def balanced_widths(
    objective: Objective, z: np.ndarray, widths: np.ndarray, widest: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Better `widths`: units in which each row of the Hessian at `z` has a length near 1.

    A row times random signs has the row's length as its root mean square, so a few products measure them all.
    """
    for _ in range(_BALANCING_STEPS):
        products = hessian_times(objective, z, rng.choice([-1, 1], (POINTS, len(z))) * widths) * widths
        lengths = np.sqrt((products**2).mean(axis=0))
        widths = widths / np.sqrt(np.maximum(lengths, (widths / widest) ** 2))
    return widths


def laplace_scale(objective: Objective, peak: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A square root of the inverse Hessian at `peak`; never much wider than the prior, whose scale is `spread`.

    The Hessian is by central differences of the gradient, which needs no further compilation.
    """
    nudges = np.diag(_NUDGE * spread)
    nearby = np.concatenate([peak + nudges, peak - nudges])
    above, below = np.split(in_batches(lambda batch: objective(batch)[1], nearby, POINTS), 2)
    hessian = np.nan_to_num((above - below) * spread / (2 * _NUDGE), posinf=0, neginf=0)  # In the prior's spreads.
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return spread[:, None] * directions / np.sqrt(np.maximum(np.abs(curvatures), LEAST_CURVATURE))
