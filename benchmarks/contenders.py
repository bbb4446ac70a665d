"""One contender for the sweep, the fit or a scaling row, in a process of its own.

python benchmarks/contenders.py NAME [ARGUMENT ...]
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

POPULATION, DAYS, ACCURACY = 21_168_791, 120, 1e-3
RANGES = {
    "b": (0.15, 0.3),
    "r": (0.3, 0.8),
    "ti": (20, 50),
    "delta": (2, 20),
    "theta": (0.05, 0.2),
    "m": (0.01, 0.034),
    "tau1": (4, 8),
    "tau2": (10, 40),
    "tau3": (7, 14),
}
FIT_BOUNDS = [(0.01, 1), (0.01, 2), (0, 97), (2, 70), (0.01, 0.5), (0.01, 0.034), (2, 16), (6, 40), (7, 26)]
CHECKED = 200
_TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7)


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[list[float], Any]:
    """Seconds for each of `repeats` calls, after one that compiles."""
    seconds, result = [], work()
    for _ in range(repeats):
        del result
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return seconds, result


def points_of(n: int) -> np.ndarray:
    """One row a parameter. The first scenarios are the same for every `n`."""
    points = np.empty((len(RANGES), n))
    for i, (low, high) in enumerate(RANGES.values()):
        points[i] = np.random.default_rng(i).uniform(low, high, n)
    return points


def _slope(t: Any, y: Any, x: Any, clip: Callable) -> Any:
    b, r, ti, delta, _, m, tau1, tau2, tau3 = x
    new = b * (1 + (r - 1) * clip((t - ti) / delta)) * y[0] * y[1] / POPULATION
    recover, die = (1 - m) / (tau1 + tau3) * y[1], m / (tau1 + tau2) * y[1]
    return -new, new - recover - die, recover, die


def _solved(x: Any, tolerance: float, method: str, times: np.ndarray | None = None) -> np.ndarray:
    from scipy.integrate import solve_ivp

    first, options = [POPULATION - 1 / x[4], 1 / x[4], 0, 0], {"rtol": tolerance, "atol": tolerance, "t_eval": times}
    return solve_ivp(_slope, (0, DAYS), first, method, args=(x, lambda s: min(max(s, 0), 1)), **options).y


def exact_run(x: Any) -> np.ndarray:
    """By compartment and day."""
    return _solved(x, 1e-11, "DOP853", np.arange(DAYS + 1))


def _scipy(points: np.ndarray, tolerance: float) -> np.ndarray:
    return np.array([_solved(x, tolerance, "RK45")[3, -1] for x in points.T.tolist()])


def _swept(
    solve: Callable[[np.ndarray, float], Any], n: int, adaptive: bool = False, repeats: int = 5
) -> dict[str, Any]:
    """An adaptive solver gets the loosest tolerance at which every checked scenario is within ACCURACY."""
    points = points_of(n)
    exact = np.array([exact_run(x)[3, -1] for x in points.T[:CHECKED]])

    def error(deaths: Any) -> float:
        return float(np.abs(np.asarray(deaths)[:CHECKED] / exact - 1).max())

    tolerance = next(t for t in _TOLERANCES if not adaptive or error(solve(points[:, :CHECKED], t)) <= ACCURACY)
    seconds, deaths = timed(lambda: np.asarray(solve(points, tolerance)), repeats)
    return {"seconds": seconds, "rates": [n / s for s in seconds], "error": error(deaths)}


def _final_deaths(run: Any) -> dict[str, Any]:
    return {"deaths": run["D"][-1]}


def sweep_epijax(n: str = "1000000", repeats: str = "5", steps_per_day: str = "") -> dict[str, Any]:
    import epijax as ej

    options = {"steps_per_day": int(steps_per_day)} if steps_per_day else {"tolerance": ACCURACY}

    def solve(points: np.ndarray, _: float) -> Any:
        over = dict(zip(RANGES, points, strict=True))
        return ej.sweep(ej.models.ramped_sird(), {"N": POPULATION}, over, DAYS, _final_deaths, **options)["deaths"]

    return _swept(solve, int(n), repeats=int(repeats))


def sweep_numba() -> dict[str, Any]:
    from numba_sird import final_deaths

    rows = np.ascontiguousarray(points_of(1_000_000).T)
    return _swept(lambda points, _: final_deaths(rows, POPULATION, DAYS), len(rows))


def sweep_scipy() -> dict[str, Any]:
    return _swept(_scipy, 400, adaptive=True, repeats=3)


def sweep_diffrax() -> dict[str, Any]:
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    def one(x: Any, tolerance: float) -> Any:
        term = diffrax.ODETerm(lambda t, y, x: _slope(t, y, x, lambda s: jax.numpy.clip(s, 0, 1)))
        first, controller = (POPULATION - 1 / x[4], 1 / x[4], 0.0, 0.0), diffrax.PIDController(tolerance, tolerance)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, DAYS, None, first, x, stepsize_controller=controller).ys[
            3
        ][0]

    return _swept(jax.jit(jax.vmap(one, (1, None))), 50_000, adaptive=True, repeats=3)


def sweep_icomo() -> dict[str, Any]:
    import diffrax
    import icomo
    import jax

    jax.config.update("jax_enable_x64", True)

    def sird(t: Any, y: Any, x: Any) -> Any:
        b, r, ti, delta, _, m, tau1, tau2, tau3 = x
        model = icomo.CompModel(y)
        model.flow("S", "I", b * (1 + (r - 1) * jax.numpy.clip((t - ti) / delta, 0, 1)) * y["I"] / POPULATION)
        model.flow("I", "R", (1 - m) / (tau1 + tau3))
        model.flow("I", "D", m / (tau1 + tau2))
        return model.dy

    def one(x: Any, tolerance: float) -> Any:
        first = {"S": POPULATION - 1 / x[4], "I": 1 / x[4], "R": 0.0, "D": 0.0}
        options = {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(tolerance, tolerance)}
        return icomo.diffeqsolve(ODE=sird, t0=0, t1=DAYS, dt0=1.0, y0=first, args=x, **options).ys["D"][0]

    return _swept(jax.jit(jax.vmap(one, (1, None))), 50_000, adaptive=True, repeats=3)


def _counts(path: str) -> Any:
    import epijax as ej

    return ej.read(path, place="MG").loc["2020-03-25":"2020-07-13", ["cases", "deaths"]]


def _seeded(work: Callable[[int], float]) -> dict[str, Any]:
    losses: list[float] = []
    seconds, _ = timed(lambda: losses.append(work(len(losses))), 3)
    return {"seconds": seconds, "losses": losses[1:]}


def fit_epijax(path: str) -> dict[str, Any]:
    from numpyro.distributions import Uniform

    import epijax as ej

    data = _counts(path)
    params = {name: Uniform(*map(float, ends)) for name, ends in zip(RANGES, FIT_BOUNDS, strict=True)}
    params |= {"N": POPULATION, "C0": data["cases"].iloc[0], "D0": data["deaths"].iloc[0]}
    observe = {
        "cases": ej.Normal(lambda run, p: p.theta * (run["I"] + run["R"]) + run["D"], sd=1),
        "deaths": ej.Normal("D", sd=1),
    }
    problem = ej.Problem(ej.models.ramped_sird(), data, params, observe, start=data.index[0], steps_per_day=1)
    return _seeded(lambda seed: ej.fit(problem, loss="relative_l1", seed=seed).loss)


def fit_de(path: str) -> dict[str, Any]:
    from numba_sird import relative_l1
    from scipy.optimize import differential_evolution

    args = (POPULATION, *np.ascontiguousarray(_counts(path).to_numpy().T))
    return _seeded(
        lambda seed: differential_evolution(relative_l1, FIT_BOUNDS, args, tol=1e-3, maxiter=5000, rng=seed).fun
    )


def gradient(days: str, strata: str) -> dict[str, Any]:
    """The log-density gradient of an SEIR with pooled transmission and daily counts in each stratum."""
    import jax
    import pandas as pd
    from numpyro.distributions import HalfNormal, LogNormal

    import epijax as ej

    base, labels = ej.models.seir(), list(range(int(strata)))
    model = ej.Model(base.field, base.initial, defaults=base.defaults, strata={"place": labels})
    data = pd.concat({"cases": pd.DataFrame(20.0, range(1, int(days) + 1), labels)}, axis=1)
    beta = ej.Pooled(LogNormal(-1.6, 0.3), HalfNormal(0.2), over="place")
    params = {"N": np.full(len(labels), 1e6), "sigma": 0.3, "gamma": 0.2, "beta": beta}
    density = ej.Problem(model, data, params, {"cases": ej.NegativeBinomial("E -> I")}, steps_per_day=1).density
    repeated = jax.jit(lambda d, z: jax.lax.fori_loop(0, 200, lambda _, z: z + 1e-30 * jax.grad(d.potential)(z), z))
    seconds, _ = timed(lambda: repeated(density, np.full(len(labels) + 3, -1.5)).block_until_ready())
    return {"seconds": [s / 200 for s in seconds]}


if __name__ == "__main__":
    contenders = (sweep_epijax, sweep_numba, sweep_scipy, sweep_diffrax, sweep_icomo, fit_epijax, fit_de, gradient)
    record = {function.__name__: function for function in contenders}[sys.argv[1]](*sys.argv[2:])
    print(json.dumps({**record, "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))
