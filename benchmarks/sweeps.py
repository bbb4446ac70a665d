"""Further sweeps beside Numba, each side in a process of its own.

python benchmarks/sweeps.py peak|days_over|crossed|ages|ages_by_day epijax|numba
python benchmarks/sweeps.py lanes numba
"""

import json
import resource
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from contenders import ACCURACY, CHECKED, DAYS, POPULATION, RANGES, exact_run, points_of, timed
from scipy.integrate import solve_ivp

CAPACITY = 5000.0
_AGES, _SEEDS, _DRAWS = 16, 10.0, 200


class Case(NamedTuple):
    runs: int
    exact: np.ndarray
    """Of the first few, by a tight solve."""
    epijax: Callable[[], Any]
    numba: Callable[[], Any]


def _ramped(reduce: Callable[[Any], Any], over: dict[str, np.ndarray], **options: Any) -> Any:
    import epijax as ej

    return ej.sweep(ej.models.ramped_sird(), {"N": POPULATION}, over, DAYS, reduce(ej), tolerance=ACCURACY, **options)


def _numba() -> Any:
    import numba_sird

    return numba_sird


def _of_the_infectious(reduce: Callable[[Any], Any], name: str, row: int, exact: Callable[[np.ndarray], Any]) -> Case:
    points = points_of(10**6)
    rows, over = np.ascontiguousarray(points.T), dict(zip(RANGES, points, strict=True))
    return Case(
        len(rows),
        np.array([exact(exact_run(x)[1]) for x in rows[:CHECKED]]),
        lambda: _ramped(reduce, over)[name],
        lambda: _numba().peaks(rows, POPULATION, DAYS, CAPACITY)[row],
    )


def peak() -> Case:
    return _of_the_infectious(lambda ej: ej.reducers.peak("I"), "I_peak", 0, np.max)


def days_over() -> Case:
    return _of_the_infectious(
        lambda ej: ej.reducers.days_over("I", CAPACITY), "I_days_over_5000", 2, lambda daily: np.sum(daily > CAPACITY)
    )


def _deaths(run: Any) -> dict[str, Any]:
    return {"deaths": run["D"][-1]}


def crossed() -> Case:
    """The ramp's three numbers are the scenario, and the other six a posterior's draws."""
    columns = dict(zip(RANGES, points_of(10**6 // _DRAWS), strict=True))
    over = {name: columns.pop(name) for name in ("r", "ti", "delta")}
    draws = {name: values[:_DRAWS] for name, values in columns.items()}
    scenarios, drawn = (np.column_stack([*part.values()]) for part in (over, draws))
    return Case(
        len(scenarios) * _DRAWS,
        np.array([exact_run([x[0], *scenarios[0], *x[1:]])[3, -1] for x in drawn]),
        lambda: _ramped(lambda ej: _deaths, over, posterior=draws)["deaths"],
        lambda: _numba().crossed_deaths(scenarios, drawn, POPULATION, DAYS),
    )


def lanes() -> Case:
    points = points_of(10**6)
    exact = np.array([exact_run(x)[3, -1] for x in points.T[:CHECKED]])
    return Case(10**6, exact, lambda: None, lambda: _numba().final_deaths_in_lanes(points, POPULATION, DAYS))


def ages(steps_per_day: int | None = None) -> Case:
    """Contacts are mostly with the same age, and each person has one a day in all."""
    people, apart = np.linspace(2e6, 5e5, _AGES), np.abs(np.subtract.outer(np.arange(_AGES), np.arange(_AGES)))
    contacts = 0.1 + np.exp(-apart / 2)
    contacts /= contacts.sum(axis=1, keepdims=True)
    points = np.random.default_rng(0).uniform([0.25, 0.2, 0.12], [0.5, 0.35, 0.2], (100_000, 3))
    first = {"S": people - _SEEDS, "E": 0 * people, "I": _SEEDS + 0 * people, "R": 0 * people}

    def slope(t: float, y: np.ndarray, beta: float, sigma: float, gamma: float) -> np.ndarray:
        S, E, I, _ = y.reshape(4, -1)
        infected = beta * S * (contacts @ (I / people))
        return np.concatenate([-infected, infected - sigma * E, sigma * E - gamma * I, gamma * I])

    def exact(x: np.ndarray) -> float:
        solved = solve_ivp(slope, (0, DAYS), np.ravel([*first.values()]), "DOP853", args=x, rtol=1e-11, atol=1e-11)
        return solved.y[-_AGES:, -1].sum()

    def seir(t: Any, y: Any, p: Any) -> dict[str, Any]:
        return {"S -> E": p.beta * y.S * (p.contacts @ (y.I / p.N)), "E -> I": p.sigma * y.E, "I -> R": p.gamma * y.I}

    def reduce(run: Any) -> dict[str, Any]:
        return {"removed": run["R"][-1].sum()}

    over = dict(zip(("beta", "sigma", "gamma"), points.T.copy(), strict=True))
    models = []

    def ours() -> Any:
        import epijax as ej

        models[:] = models or [ej.Model(seir, first)]
        params = {"contacts": contacts, "N": people}
        return ej.sweep(models[0], params, over, DAYS, reduce, tolerance=ACCURACY, steps_per_day=steps_per_day)[
            "removed"
        ]

    def theirs() -> Any:
        from numba_ages import removed

        return removed(points, contacts, people, _SEEDS, DAYS)

    return Case(len(points), np.array([exact(x) for x in points[:CHECKED]]), ours, theirs)


def ages_by_day() -> Case:
    return ages(steps_per_day=1)


if __name__ == "__main__":
    cases = (peak, days_over, crossed, lanes, ages, ages_by_day)
    case = {function.__name__: function for function in cases}[sys.argv[1]]()
    seconds, found = timed(lambda: np.asarray(getattr(case, sys.argv[2])()))
    error = np.abs(found.ravel()[: len(case.exact)] - case.exact) / np.maximum(case.exact, 1)
    record = {"seconds": seconds, "rates": [case.runs / s for s in seconds], "error": error.max()}
    print(json.dumps({**record, "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))
