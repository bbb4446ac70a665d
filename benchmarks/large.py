"""One of the large jobs, in a process of its own. It also runs against the last release, given as PYTHONPATH.

python benchmarks/large.py delayed_gradient | intervention | least_squares | settled_squares

`seconds` are of processor time. `quality` is a number that a faster version must not make worse.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import Uniform

import epijax as ej

BOUNDS = {
    "k1": (0.1, 2.0),
    "k2": (0.0, 0.03),
    "k3": (0.015, 0.035),
    "k4": (0.02, 0.2),
    "k5": (0.05, 0.12),
    "p1": (0.0, 0.01),
    "p2": (0.0, 0.02),
}
WEEKS = 40


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[list[float], Any]:
    """Seconds for each of `repeats` calls. The first includes whatever is not compiled yet."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return seconds, result


def _doses(t: Any, p: Any) -> Any:
    return ej.series(t - p.lag, p.given)


def delayed_gradient() -> dict[str, Any]:
    """The log-density gradient of the delayed SIRS on 64 weeks of cases and deaths. Its quality is its norm."""
    model, doses = ej.models.delayed_sirs(), np.repeat([0, 2e5], [350, 150])
    fixed = {"N": 210_147_125, "doses": _doses, "given": doses, "lag": 20}
    run = ej.simulate(model, fixed, 448, steps_per_day=1)
    daily = {"cases": 0.3 * run["S -> I"], "deaths": run["R -> D"]}
    data = pd.DataFrame({name: x[1:].reshape(-1, 7).sum(axis=1) for name, x in daily.items()}, range(7, 449, 7))
    observe = {"cases": ej.Normal("S -> I", fraction=0.3, sd=2e4), "deaths": ej.Normal("R -> D", sd=1e3)}
    priors = {name: Uniform(*ends) for name, ends in BOUNDS.items()}
    problem = ej.Problem(model, data, {**fixed, **priors}, observe, steps_per_day=1)
    density = problem.density if hasattr(problem, "density") else problem._density
    z = density.unconstrain({name: 1.001 * model.defaults[name] for name in BOUNDS})

    @jax.jit
    def repeated(density: Any, z: Any) -> Any:
        return jax.lax.fori_loop(0, 200, lambda _, last: jax.grad(density.potential)(z + 1e-30 * last), z)

    seconds, gradient = timed(lambda: np.asarray(repeated(density, z)), 6)
    return {"seconds": [s / 200 for s in seconds[1:]], "quality": float(np.linalg.norm(gradient))}


def _no_feedback(t: Any, p: Any) -> Any:
    return jnp.full(5, p.beta)


def intervention() -> dict[str, Any]:
    """Weekly reductions that keep 95% of 1,000 draws under 195 beds for 260 days. Its quality is the cost."""
    model, params = ej.models.hospital_feedback(), {"N": 573_285, "width": 0.02, "levels": _no_feedback}

    def draws(seed: int, count: int) -> dict[str, Any]:
        rng = np.random.default_rng(seed)
        return {"beta": rng.lognormal(np.log(0.1875), 0.1, count), "phi": rng.uniform(0.25, 0.35, count)}

    goal = {"parameter": "levels", "keep": "IH", "capacity": 195, "days": 260, "most": 1.0, "steps_per_day": 2}
    seconds, plan = timed(lambda: ej.optimal_intervention(model, params, posterior=draws(0, 1000), **goal))
    planned = {**params, "levels": lambda t, p: _no_feedback(t, p) * plan.factor(t)}
    peaks = ej.sweep(model, planned, draws(1, 4000), 260, ej.reducers.peak("IH"), steps_per_day=2)["IH_peak"]
    return {"seconds": seconds, "quality": plan.cost, "fresh_share": float((peaks <= 195).mean())}


def _weekly_rate(t: Any, p: Any) -> Any:
    return ej.series(t, p.rates, every=7)


def weekly_rates_problem() -> ej.Problem:
    """An SEIR with a transmission rate for each of 40 weeks, and three more unknowns, on daily cases and prevalence."""
    rng, model = np.random.default_rng(0), ej.models.seir()
    fixed = {"N": 1e7, "beta": _weekly_rate}
    truth = {"rates": 0.22 + 0.08 * np.cos(np.arange(WEEKS) / 3), "sigma": 0.3, "gamma": 0.2, "I0": 500.0}
    run = ej.simulate(model, {**fixed, **truth}, 7 * WEEKS)
    means = {"cases": run["E -> I"][1:], "ill": run["I"][1:]}
    data = pd.DataFrame({name: rng.poisson(mean) for name, mean in means.items()}, range(1, 7 * WEEKS + 1), dtype=float)
    priors = {
        "rates": Uniform(np.full(WEEKS, 0.05), 0.5),
        "sigma": Uniform(0.1, 0.6),
        "gamma": Uniform(0.1, 0.4),
        "I0": Uniform(50.0, 2000.0),
    }
    observe = {"cases": ej.Normal("E -> I", sd=1), "ill": ej.Normal("I", sd=1)}
    return ej.Problem(model, data, {**fixed, **priors}, observe)


def least_squares(**options: int) -> dict[str, Any]:
    """A fit of 43 parameters. Its quality is the sum of squares."""
    problem = weekly_rates_problem()
    seconds, fitted = timed(lambda: ej.fit(problem, loss="least_squares", **options))
    return {"seconds": seconds, "quality": fitted.loss, "converged": fitted.converged}


def settled_squares() -> dict[str, Any]:
    """The same, with iterations enough that the last release also ends by converging."""
    return least_squares(iterations=32_000)


if __name__ == "__main__":
    jobs = (delayed_gradient, intervention, least_squares, settled_squares)
    record = {job.__name__: job for job in jobs}[sys.argv[1]]()
    print(json.dumps({**record, "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))
