"""Sampling an SEIR whose transmission is pooled over many places, in a process of its own.

python benchmarks/pooled.py PARAMETERS
"""

import json
import resource
import sys
import time
from typing import Any

import numpy as np
import pandas as pd
from numpyro.distributions import HalfNormal, LogNormal

import epijax as ej

WEEKS, TYPICAL, SPREAD = 4, 1.3, 0.2
FIXED = {"I0": 100.0, "sigma": 1.2, "gamma": 0.8}
"""Rates are by the week."""


def simulated(parameters: int) -> tuple[ej.Problem, dict[str, Any]]:
    """A problem with weekly counts in each place, and the values that they came from."""
    rng, base, places = np.random.default_rng(0), ej.models.seir(), list(range(parameters - 2))
    model = ej.Model(base.field, base.initial, strata={"place": places}, unit="week")
    fixed = {**FIXED, "N": np.full(len(places), 1e6)}
    truth = {
        "beta_typical": TYPICAL,
        "beta_spread": SPREAD,
        "beta": rng.lognormal(np.log(TYPICAL), SPREAD, len(places)),
    }
    weekly = np.asarray(ej.simulate(model, {**fixed, "beta": truth["beta"]}, WEEKS, steps_per_day=1)["E -> I"])[1:]
    data = pd.concat({"cases": pd.DataFrame(rng.poisson(weekly), range(1, WEEKS + 1), places)}, axis=1)
    beta = ej.Pooled(LogNormal(0.3, 0.3), HalfNormal(0.2), over="place")
    return ej.Problem(model, data, {**fixed, "beta": beta}, {"cases": ej.Poisson("E -> I")}, steps_per_day=1), truth


def pooled(parameters: str) -> dict[str, Any]:
    """One call of `sample` with its defaults, compilation included."""
    problem, truth = simulated(int(parameters))
    began = time.perf_counter()
    posterior = ej.sample(problem)
    seconds = time.perf_counter() - began
    covered = []
    for name, value in truth.items():
        low, high = np.quantile(posterior.pooled[name], [0.05, 0.95], axis=0)
        covered.append(np.ravel((low <= value) & (value <= high)))
    return {
        "seconds": [seconds],
        "converged": posterior.converged,
        "rhat_max": posterior.diagnostics["rhat_max"],
        "ess_bulk_min": posterior.diagnostics["ess_bulk_min"],
        "covered": float(np.concatenate(covered).mean()),
    }


if __name__ == "__main__":
    record = pooled(*sys.argv[1:])
    print(json.dumps({**record, "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))
