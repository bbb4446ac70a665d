"""The ramped SIRD in Numba, written as a careful user would: scalar RK4, with steps that end on the ramp's corners."""

from typing import Any

import numba
import numpy as np


@numba.njit(fastmath=True, inline="always")
def _step(s: float, i: float, r: float, d: float, t: float, h: float, p: Any) -> tuple[float, float, float, float]:
    rate, drop, ti, per_delta, recover, die = p
    b0 = rate * (1 - drop * min(max((t - ti) * per_delta, 0.0), 1.0))
    b1 = rate * (1 - drop * min(max((t + h / 2 - ti) * per_delta, 0.0), 1.0))
    b2 = rate * (1 - drop * min(max((t + h - ti) * per_delta, 0.0), 1.0))
    out = recover + die
    n1 = b0 * s * i
    i2 = i + h / 2 * (n1 - out * i)
    n2 = b1 * (s - h / 2 * n1) * i2
    i3 = i + h / 2 * (n2 - out * i2)
    n3 = b1 * (s - h / 2 * n2) * i3
    i4 = i + h * (n3 - out * i3)
    n4 = b2 * (s - h * n3) * i4
    new, sick = h / 6 * (n1 + 2 * (n2 + n3) + n4), h / 6 * (i + 2 * (i2 + i3) + i4)
    return s - new, i + new - out * sick, r + recover * sick, d + die * sick


@numba.njit(fastmath=True, inline="always")
def _day(s: float, i: float, r: float, d: float, day: int, p: Any, end: float) -> tuple[float, float, float, float]:
    t = float(day)
    for corner in (p[2], end):
        if t < corner < day + 1:
            s, i, r, d = _step(s, i, r, d, t, corner - t, p)
            t = corner
    return _step(s, i, r, d, t, day + 1 - t, p)


@numba.njit(fastmath=True, inline="always")
def _rates(x: Any, n: float) -> Any:
    b, r, ti, delta, _, m, tau1, tau2, tau3 = x
    return b / n, 1 - r, ti, 1 / delta, (1 - m) / (tau1 + tau3), m / (tau1 + tau2)


@numba.njit(fastmath=True)
def _deaths(x: np.ndarray, n: float, days: int) -> float:
    p, i, r, d = _rates(x, n), 1 / x[4], 0.0, 0.0
    s = n - i
    for day in range(days):
        s, i, r, d = _day(s, i, r, d, day, p, x[2] + x[3])
    return d


@numba.njit(fastmath=True, parallel=True)
def final_deaths(points: np.ndarray, n: float, days: int) -> np.ndarray:
    """Each row of `points` is b, r, ti, delta, theta, m, tau1, tau2, tau3."""
    deaths = np.empty(len(points))
    for k in numba.prange(len(points)):
        deaths[k] = _deaths(points[k], n, days)
    return deaths


@numba.njit(fastmath=True)
def relative_l1(x: np.ndarray, n: float, cases: np.ndarray, deaths: np.ndarray) -> float:
    """The UFJF note's objective on confirmed cases and deaths, from the state reported on the first day."""
    p, theta = _rates(x, n), x[4]
    i, r, d = (cases[0] - deaths[0]) / theta, 0.0, deaths[0]
    s, case_error, death_error = n - i - d, 0.0, 0.0
    for day in range(len(cases) - 1):
        s, i, r, d = _day(s, i, r, d, day, p, x[2] + x[3])
        case_error += abs(theta * (i + r) + d - cases[day + 1])
        death_error += abs(d - deaths[day + 1])
    return case_error / cases.sum() + death_error / deaths.sum()
