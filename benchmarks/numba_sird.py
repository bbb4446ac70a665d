"""The ramped SIRD in Numba, written as a careful user would: scalar RK4, with steps that end on the ramp's corners."""

from typing import Any

import numba
import numpy as np

_LANES = 256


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


@numba.njit(fastmath=True)
def _peak(x: np.ndarray, n: float, days: int, capacity: float) -> tuple[float, int, int]:
    p, i, r, d = _rates(x, n), 1 / x[4], 0.0, 0.0
    s, peak, peak_day, over = n - i, i, 0, 0
    for day in range(days):
        s, i, r, d = _day(s, i, r, d, day, p, x[2] + x[3])
        if i > peak:
            peak, peak_day = i, day + 1
        over += i > capacity
    return peak, peak_day, over


@numba.njit(fastmath=True, parallel=True)
def peaks(points: np.ndarray, n: float, days: int, capacity: float) -> np.ndarray:
    """For each run: the most infectious at the end of a day, that day, and the days that end over `capacity`."""
    found = np.empty((3, len(points)))
    for k in numba.prange(len(points)):
        found[0, k], found[1, k], found[2, k] = _peak(points[k], n, days, capacity)
    return found


@numba.njit(fastmath=True, parallel=True)
def crossed_deaths(scenarios: np.ndarray, draws: np.ndarray, n: float, days: int) -> np.ndarray:
    """A scenario is r, ti and delta, and a draw is the other six."""
    deaths = np.empty((len(scenarios), len(draws)))
    for k in numba.prange(len(scenarios)):
        x = np.empty(9)
        x[1:4] = scenarios[k]
        for j in range(len(draws)):
            x[0], x[4:] = draws[j, 0], draws[j, 1:]
            deaths[k, j] = _deaths(x, n, days)
    return deaths


@numba.njit(fastmath=True, parallel=True, error_model="numpy")
def final_deaths_in_lanes(columns: np.ndarray, n: float, days: int) -> np.ndarray:
    """Near the processor's limit: runs in the inner loop, which is thus vectorised, and no step ends on a corner."""
    deaths = np.empty(columns.shape[1])
    for block in numba.prange(-(-len(deaths) // _LANES)):
        b, r, ti, delta, theta, m, tau1, tau2, tau3 = _rows(columns, block * _LANES)
        rate, drop, per_delta, recover, die = b / n, 1 - r, 1 / delta, (1 - m) / (tau1 + tau3), m / (tau1 + tau2)
        i, d = 1 / theta, np.zeros(len(b))
        s = n - i
        for day in range(days):
            for k in range(len(b)):
                p = rate[k], drop[k], ti[k], per_delta[k], recover[k], die[k]
                s[k], i[k], _, d[k] = _step(s[k], i[k], 0.0, d[k], float(day), 1.0, p)
        deaths[block * _LANES : (block + 1) * _LANES] = d
    return deaths


@numba.njit(inline="always")
def _rows(columns: np.ndarray, first: int) -> Any:
    x = columns[:, first : first + _LANES].copy()
    return x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8]
