"""One contender for the boarding-school posterior, in a process of its own: 4 chains of 1,000 + 1,000 draws.

python benchmarks/school.py epijax|numpyro|stan RUNS

The peers' adaptive solvers run at a tolerance of 1e-4, which matches the error of epijax's steps.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
Run = Callable[[int], dict[str, Any]]

STAN = """
functions {
  vector sir(real t, vector y, real beta, real gamma) {
    real infections = beta * y[1] * y[2] / 763;
    return [-infections, infections - gamma * y[2]]';
  }
}
data { array[14] int in_bed; }
transformed data { array[14] real days = linspaced_array(14, 1, 14); }
parameters { real<lower=0> beta; real<lower=0> gamma; real<lower=0> dispersion; }
model {
  array[14] vector[2] y = ode_rk45_tol(sir, [762, 1]', 0, days, 1e-4, 1e-4, 10000, beta, gamma);
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  dispersion ~ exponential(5);
  in_bed ~ neg_binomial_2(y[:, 2], 1 / dispersion);
}
"""


def epijax() -> Run:
    from numpyro.distributions import TruncatedNormal

    import epijax as ej

    priors = {"beta": TruncatedNormal(2.0, 1.0, low=0.0), "gamma": TruncatedNormal(0.4, 0.5, low=0.0)}
    observe = {"in_bed": ej.NegativeBinomial("I")}
    problem = ej.Problem(ej.models.sir(), ej.datasets.boarding_school(), {"N": 763, **priors}, observe)
    return lambda seed: {"draws": list(ej.sample(problem, seed=seed, warmup=1000, target_accept=0.8).draws.values())}


def numpyro() -> Run:
    import diffrax
    import jax
    import numpyro
    import numpyro.distributions as dist

    jax.config.update("jax_enable_x64", True)
    days, observed = jax.numpy.arange(15.0), jax.numpy.array(IN_BED)
    options = {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-4, 1e-4), "throw": False}

    def sir(t: Any, y: Any, args: Any) -> Any:
        infections = args[0] * y[0] * y[1] / 763
        return jax.numpy.stack([-infections, infections - args[1] * y[1]])

    def model() -> None:
        beta = numpyro.sample("beta", dist.TruncatedNormal(2.0, 1.0, low=0.0))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.0))
        dispersion = numpyro.sample("dispersion", dist.Exponential(5.0))
        first, saved = jax.numpy.array([762.0, 1.0]), diffrax.SaveAt(ts=days)
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(sir), t0=0, t1=14, dt0=0.5, y0=first, args=(beta, gamma), saveat=saved, **options
        )
        infectious = solved.ys[1:, 1]
        numpyro.sample(
            "in_bed", dist.NegativeBinomial2(jax.numpy.maximum(infectious, 1e-9), 1 / dispersion), obs=observed
        )

    chains = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    # From NumPyro's default start, a chain can stick far from the posterior for minutes.
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=1000, **chains)

    def run(seed: int) -> dict[str, Any]:
        mcmc.run(jax.random.key(seed))
        found = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
        return {"draws": [found[name] for name in ("beta", "gamma", "dispersion")]}

    return run


def stan() -> Run:
    import re

    import numpy as np
    import stan

    def run(seed: int) -> dict[str, Any]:
        fit = stan.build(STAN, data={"in_bed": IN_BED}, random_seed=seed + 1).sample(num_chains=4)
        draws = [np.reshape(fit[name], (-1, 4)).T for name in ("beta", "gamma", "dispersion")]
        log = b"".join(fit.stan_outputs).decode()
        return {"draws": draws, "chain_seconds": [float(x) for x in re.findall(r"([\d.]+) seconds \(Total\)", log)]}

    return run


if __name__ == "__main__":
    run, records = {"epijax": epijax, "numpyro": numpyro, "stan": stan}[sys.argv[1]](), []
    for seed in range(int(sys.argv[2])):
        began = time.time()
        record = run(seed)
        records.append({**record, "began": began, "ended": time.time(), "draws": [x.tolist() for x in record["draws"]]})
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(json.dumps({"runs": records, "megabytes": peak / 1024}))
