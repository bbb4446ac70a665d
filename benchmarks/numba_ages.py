"""An SEIR by age in Numba, written as a careful user would: RK4 at one day, a run at a time, with no allocation."""

import numba
import numpy as np


@numba.njit(fastmath=True, inline="always")
def _slope(y: np.ndarray, x: np.ndarray, mixing: np.ndarray, out: np.ndarray) -> None:
    beta, sigma, gamma = x[0], x[1], x[2]
    for a in range(len(mixing)):
        force = 0.0
        for b in range(len(mixing)):
            force += mixing[a, b] * y[2, b]
        infected, onsets, removed = beta * force * y[0, a], sigma * y[1, a], gamma * y[2, a]
        out[0, a], out[1, a], out[2, a], out[3, a] = -infected, infected - onsets, onsets - removed, removed


@numba.njit(fastmath=True, inline="always")
def _ahead(y: np.ndarray, h: float, slope: np.ndarray, out: np.ndarray) -> None:
    for c in range(3):
        for a in range(y.shape[1]):
            out[c, a] = y[c, a] + h * slope[c, a]


@numba.njit(fastmath=True, parallel=True)
def removed(points: np.ndarray, contacts: np.ndarray, people: np.ndarray, seeds: float, days: int) -> np.ndarray:
    """Each row of `points` is beta, sigma and gamma."""
    found, mixing, ages = np.empty(len(points)), contacts / people, len(people)
    for run in numba.prange(len(points)):
        x, y, trial = points[run], np.zeros((4, ages)), np.empty((4, ages))
        k1, k2, k3, k4 = np.empty((4, ages)), np.empty((4, ages)), np.empty((4, ages)), np.empty((4, ages))
        y[0], y[2] = people - seeds, seeds
        for _ in range(days):
            _slope(y, x, mixing, k1)
            _ahead(y, 0.5, k1, trial)
            _slope(trial, x, mixing, k2)
            _ahead(y, 0.5, k2, trial)
            _slope(trial, x, mixing, k3)
            _ahead(y, 1.0, k3, trial)
            _slope(trial, x, mixing, k4)
            for c in range(4):
                for a in range(ages):
                    y[c, a] += (k1[c, a] + 2 * (k2[c, a] + k3[c, a]) + k4[c, a]) / 6
        found[run] = y[3].sum()
    return found
