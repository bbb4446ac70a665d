import json

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from epijax.inference.arviz_versions import arviz
from epijax.inference.diagnostics import rhat_and_ess

pytestmark = pytest.mark.slow


def test_the_boarding_school_posterior_is_stans(school_posterior):
    """Stan's means and standard deviations; the allowance is both runs' Monte Carlo error and its rounding."""
    table = school_posterior.summary()
    for name, mean, sd, rounding in [
        ("beta", 1.734, 0.054, 5e-4),
        ("gamma", 0.542, 0.046, 5e-4),
        ("in_bed_dispersion", 0.14, 0.076, 5e-3),
    ]:
        row = table.loc[name]
        assert abs(row["mean"] - mean) < 3 * sd * np.sqrt(1 / row["ess_bulk"] + 1 / 2000) + rounding
        assert row["sd"] == pytest.approx(sd, rel=0.12)
    assert school_posterior.converged
    assert school_posterior.draws["beta"].shape == (4, 1000)


def test_lotka_volterra_matches_posteriordb(real_data):
    raw = json.loads((real_data / "reference" / "posteriordb_hudson_lynx_hare.json").read_text())
    reference = pd.read_csv(real_data / "reference" / "posteriordb_lotka_volterra_summary.csv")
    model = ej.Model(
        lambda t, y, p: {"u": (p.a - p.b * y.v) * y.u, "v": (p.d * y.u - p.c) * y.v},
        initial=lambda p: {"u": p.z0[0], "v": p.z0[1]},
    )
    large, small = dist.TruncatedNormal(1.0, 0.5, low=0.0), dist.TruncatedNormal(0.05, 0.05, low=0.0)
    params = {"a": large, "b": small, "c": large, "d": small, "z0": dist.LogNormal(np.log(10), 1.0).expand([2])}
    observe = {name: ej.LogNormal(name, sd=dist.LogNormal(-1.0, 1.0)) for name in "uv"}
    data = pd.DataFrame([raw["y_init"], *raw["y"]], columns=["u", "v"])
    table = ej.sample(ej.Problem(model, data, params, observe), seed=1).summary()
    error = reference["sd"].to_numpy() * np.sqrt(1 / table["ess_bulk"].to_numpy() + 1 / 10_000)
    assert (np.abs(table["mean"].to_numpy() - reference["mean"]) < 4 * error).all()
    np.testing.assert_allclose(table["sd"], reference["sd"], rtol=0.1)


ARRIVALS = ej.Model(lambda t, y, p: {"-> A": p.rate}, initial={"A": 0})


def arrivals(counts, days=None, model=ARRIVALS, prior=None):
    data = pd.DataFrame({"n": counts}, index=days or range(1, len(counts) + 1))
    return ej.Problem(model, data, {"rate": prior or dist.Gamma(2.0, 1.0)}, {"n": ej.Poisson("-> A")})


def test_irregular_and_missing_rows_give_the_conjugate_posterior():
    posterior = ej.sample(arrivals([7, 3, np.nan, 20, 1], days=[2, 3, 7, 14, 15]), seed=0)
    exact = stats.gamma(2 + 31, scale=1 / (1 + 11))
    assert stats.kstest(posterior.draws["rate"][:, ::5].ravel(), exact.cdf).pvalue > 0.01
    assert posterior.to_arviz().log_likelihood["n"].shape == (4, 1000, 4)


def test_a_seed_fixes_the_draws_and_new_data_reuse_the_compilation(compilations):
    model = ej.Model(lambda t, y, p: {"-> A": p.rate}, initial={"A": 0})
    first, again, other = (ej.sample(arrivals([3, 1, 4], model=model), seed=s).draws["rate"] for s in (5, 5, 6))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other) and not np.array_equal(first[0], first[1])
    count = len(compilations)
    ej.sample(arrivals([9, 2, 6], model=model), draws=700)
    assert len(compilations) == count > 0


def test_a_failed_solve_rejects_the_proposal_and_is_counted():
    model = ej.Model(lambda t, y, p: {"-> A": p.rate + 0 * jnp.sqrt(3 - p.rate)}, initial={"A": 0})
    with pytest.warns(ej.EpijaxWarning, match="the solve failed, and that proposal was rejected"):
        posterior = ej.sample(arrivals([3, 1, 4], model=model), seed=0)
    exact = stats.gamma(10, scale=1 / 4)
    assert posterior.diagnostics["failed_solves"] > 0
    assert posterior.draws["rate"].max() < 3
    assert posterior.draws["rate"].mean() == pytest.approx(exact.expect(ub=3, conditional=True), rel=0.03)


def test_two_equal_peaks_are_reported_not_hidden():
    model = ej.Model(lambda t, y, p: {"-> A": p.rate**2}, initial={"A": 0})
    with pytest.warns(ej.EpijaxWarning, match="chains disagree about rate"):
        posterior = ej.sample(arrivals([90, 110, 100], model=model, prior=dist.Normal(0.0, 10.0)), seed=0)
    assert not posterior.converged


def test_few_draws_are_reported(school):
    with pytest.warns(ej.EpijaxWarning, match="effective draws"):
        ej.sample(school, draws=30)


def test_a_fast_outbreak_is_sampled_at_a_finer_step():
    model, truth = ej.models.sir(), {"N": 1e5, "beta": 15.0, "gamma": 1.0}
    data = ej.simulate(model, truth, days=8).to_pandas()[["I"]].iloc[1:].round()
    params = {**truth, "beta": dist.LogNormal(2.5, 0.5), "gamma": dist.LogNormal(0.0, 0.3)}
    posterior = ej.sample(ej.Problem(model, data, params, {"I": ej.Poisson("I")}), draws=400)
    assert posterior.diagnostics["steps_per_day"] >= 16
    assert posterior.draws["beta"].mean() == pytest.approx(15, rel=0.003)


def test_diagnostics_agree_with_arviz():
    rng = np.random.default_rng(0)
    for memory, shift in [(0.0, 0.0), (0.8, 0.0), (0.5, 0.4), (-0.3, 0.0)]:
        x = rng.standard_normal((4, 600))
        for i in range(1, 600):
            x[:, i] += memory * x[:, i - 1]
        x[0] += shift
        rhat, ess = rhat_and_ess(x)
        assert rhat == pytest.approx(float(arviz.rhat(x)), abs=1e-6)
        assert ess == pytest.approx(float(arviz.ess(x)), rel=0.1)


def test_arviz_output(school_posterior):
    output = school_posterior.to_arviz()
    assert output.observed_data["in_bed"].sel(date="1978-01-27") == 298
    assert output.prior["beta"].mean() == pytest.approx(stats.truncnorm(-2, np.inf, 2, 1).mean(), abs=0.07)
    assert 200 < output.posterior_predictive["in_bed"].sel(date="1978-01-27").median() < 350
    draw = {name: float(value[1, 2]) for name, value in school_posterior.draws.items()}
    mean = ej.simulate(school_posterior.problem.model, {"N": 763, **draw}, days=14)["I"][1:]
    size = 1 / draw["in_bed_dispersion"]
    exact = stats.nbinom.logpmf(output.observed_data["in_bed"], size, size / (size + mean))
    np.testing.assert_allclose(output.log_likelihood["in_bed"][1, 2], exact, atol=5e-3)


def test_entries_that_a_prior_holds_still_do_not_spoil_convergence():
    model = ej.Model(lambda t, y, p: {"-> A": 5 * jnp.exp(p.factor[1, 0])}, initial={"A": 0})
    data = pd.DataFrame({"n": [5, 7, 4]}, [1, 2, 3])
    posterior = ej.sample(ej.Problem(model, data, {"factor": dist.LKJCholesky(2, 2.0)}, {"n": ej.Poisson("-> A")}))
    assert posterior.converged and posterior.summary()["rhat"].isna().tolist() == [True, True, False, False]
