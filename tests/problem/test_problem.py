from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from epijax.problem.families import _poisson_quantile
from epijax.problem.priors import Priors

SIR = ej.models.sir()
TRUTH = {"N": 1e5, "beta": 0.4, "gamma": 0.2, "I0": 20}
PRIOR = {**TRUTH, "beta": dist.LogNormal(-1.0, 0.5)}
RUN = ej.simulate(SIR, TRUTH, days=63, start="2020-03-01").to_pandas()
NEW = RUN["S -> I"]


def expected(data, how, **options):
    problem = ej.Problem(SIR, data.to_frame("n"), PRIOR, {"n": how}, steps_per_day=8, **options)
    return problem.density.predict({"beta": 0.4})


def log_prob_of(how, observed, mean, noise):
    return how("I").distribution(mean, SimpleNamespace(dispersion=noise, sd=noise), {"tested": 9.0}).log_prob(observed)


@pytest.mark.parametrize(
    ("how", "exact"),
    [
        (ej.Poisson("I"), lambda y, m: stats.poisson.logpmf(y, m)),
        (ej.NegativeBinomial("I", dispersion=0.1), lambda y, m: stats.nbinom.logpmf(y, 10, 10 / (10 + m))),
        (ej.Normal("I", sd=30), lambda y, m: stats.norm.logpdf(y, m, 30)),
        (ej.LogNormal("I", sd=0.3), lambda y, m: stats.lognorm.logpdf(y, 0.3, scale=m)),
    ],
)
def test_likelihoods_match_scipy(how, exact):
    data = (RUN["I"].iloc[1:] * 1.1).round()
    np.testing.assert_allclose(expected(data, how).log_likelihood["n"], exact(data, RUN["I"].iloc[1:]), rtol=1e-5)


def test_the_negative_binomial_holds_at_national_counts_and_at_a_zero_mean():
    log_prob = partial(log_prob_of, ej.NegativeBinomial)
    assert log_prob(3e6, 2.9e6, 1e-3) == pytest.approx(stats.nbinom.logpmf(3e6, 1e3, 1e3 / (1e3 + 2.9e6)), rel=1e-7)
    assert all(np.isfinite(jax.grad(log_prob, 1)(2.0, mean, 0.1)) for mean in (0.0, -1e-12))


def test_poisson_quantiles_match_scipy():
    rng = np.random.default_rng(0)
    score, mean = rng.standard_normal(5000), 10 ** rng.uniform(-3, 3, 5000)
    np.testing.assert_array_equal(_poisson_quantile(score, mean), stats.poisson.ppf(stats.norm.cdf(score), mean))


@pytest.mark.parametrize("family", [how("I").family for how in (ej.NegativeBinomial, ej.Normal, ej.LogNormal)])
def test_daily_noise_adds_up_to_weekly_noise(family):
    rng = np.random.default_rng(0)
    by_day = family.draw(rng, np.full((40_000, 7), 100.0), 0.1, 7).sum(axis=1)
    by_week = family.draw(rng, np.full(40_000, 700.0), 0.1, 1)
    assert (by_day.mean(), by_day.std()) == pytest.approx((by_week.mean(), by_week.std()), rel=0.02)


@pytest.mark.parametrize("x", ["S -> I", lambda run, p: run["S -> I"]])
def test_weekly_rows_sum_a_flow(x):
    weekly = NEW.rolling(7).sum().iloc[7::7]
    np.testing.assert_allclose(expected(weekly, ej.Normal(x, sd=1), start="2020-03-01").rows["n"], weekly, rtol=1e-6)


def test_a_first_week_that_precedes_day_0_is_left_out():
    with pytest.warns(ej.EpijaxWarning, match="first row of 'n' is left out"):
        found = expected(NEW.rolling(7).sum().iloc[7::7], ej.Normal("S -> I", sd=1))
    assert found.log_likelihood["n"][0] == 0 != found.log_likelihood["n"][1]


@pytest.mark.parametrize(
    ("delay", "weights"), [(2, [0, 0, 1]), (1.25, [0, 0.75, 0.25]), ([1, 2, 1], [0.25, 0.5, 0.25])]
)
def test_fraction_and_delay(delay, weights):
    found = expected(NEW.iloc[1:], ej.Normal("S -> I", sd=1, fraction=0.3, delay=delay))
    np.testing.assert_allclose(found.rows["n"], 0.3 * np.convolve(NEW, weights)[1:64], rtol=1e-6)


def test_gradient_of_the_log_density(differences):
    params = {**PRIOR, "beta": ej.RandomWalk(dist.LogNormal(-1.0, 0.5), dist.HalfNormal(0.1), momentum=0.5, every=21)}
    how = ej.NegativeBinomial("S -> I", fraction=dist.Beta(2.0, 2.0), delay=dist.Uniform(0.0, 5.0))
    density = ej.Problem(SIR, NEW.iloc[1:].round().to_frame("n"), params, {"n": how}, steps_per_day=2).density
    z = np.random.default_rng(0).normal(-0.7, 0.3, 8)
    potential = jax.jit(density.potential)
    np.testing.assert_allclose(jax.grad(potential)(z), differences(potential, z), rtol=1e-5)


@pytest.mark.parametrize(
    ("values", "observe", "params", "message"),
    [
        ([1, 2, 3], {"case": ej.Poisson("I")}, {}, "Did you mean 'cases'"),
        ([1, 2, 3], {"cases": ej.Poisson("S -> E")}, {}, "Did you mean 'S -> I'"),
        ([1, -2, 3], {"cases": ej.Poisson("I")}, {}, "-2 on 2020-03-03.*whole counts"),
        ([1, 2.5, 3], {"cases": ej.NegativeBinomial("I")}, {}, "2.5 on 2020-03-03"),
        ([1, 0, 3], {"cases": ej.LogNormal("I")}, {}, "above zero"),
        (["1", "two", "3"], {"cases": ej.Normal("I")}, {}, "holds text"),
        ([np.nan] * 3, {"cases": ej.Poisson("I")}, {}, "no data"),
        ([1, 2, 3], {"cases": ej.Poisson("I", fraction="rho")}, {}, "'rho' is used but missing"),
        ([1, 2, 3], {"cases": ej.Poisson("I")}, {"gama": dist.HalfNormal(1.0)}, "Did you mean 'gamma'"),
        ([1, 2, 3], {"cases": ej.Poisson("I")}, {"beta": 0.3}, "Nothing is to be estimated"),
        ([1, 2, 3], {"cases": ej.Poisson("I")}, {"N": -763}, "a population cannot be negative"),
        ([1, 2, 3], {"cases": ej.Poisson("I")}, {"gamma": dist.Uniform(-900.0, -800.0)}, "No finite start"),
        ([1, 2, 3], {"cases": ej.Poisson(lambda run, p: run["I"][1:])}, {}, "a value for each of days 0 to 3"),
        (np.arange(20) ** 2, {"cases": ej.Poisson("R")}, {}, "running total"),
    ],
)
def test_mistakes(values, observe, params, message):
    data = pd.DataFrame({"cases": values}, index=pd.date_range("2020-03-02", periods=len(values)))
    with pytest.raises(ej.EpijaxError, match=message):
        ej.sample(ej.Problem(SIR, data, PRIOR | params, observe))


def test_a_running_total_given_for_a_flow_is_caught():
    totals = pd.DataFrame({"cases": NEW.cumsum().round(), "new_cases": NEW.round()}).iloc[1:]
    with pytest.raises(ej.EpijaxError, match="Observe 'new_cases'"):
        ej.Problem(SIR, totals, PRIOR, {"cases": ej.Poisson("S -> I")})
    whole = ej.simulate(SIR, TRUTH, days=120).to_pandas()[["S -> I"]].cumsum().round().iloc[1:]
    with pytest.warns(ej.EpijaxWarning, match="like a running total"):
        ej.Problem(SIR, whole, PRIOR, {"S -> I": ej.Poisson("S -> I")})


def test_a_running_total_written_as_a_function_is_caught():
    totals = NEW.cumsum().round().to_frame("n").iloc[5::5]
    with pytest.raises(ej.EpijaxError, match="running total"):
        ej.fit(ej.Problem(SIR, totals, PRIOR, {"n": ej.Poisson(lambda run, p: run["S -> I"].cumsum())}))
    with pytest.raises(ej.EpijaxWarning, match="never falls"):
        ej.fit(ej.Problem(SIR, totals, PRIOR, {"n": ej.Poisson(lambda run, p: p.N - run["S"])}))


def test_the_first_irregular_row_does_not_swallow_the_days_before_it():
    found = expected(NEW.iloc[[30, 33, 37, 40, 44]], ej.Normal("S -> I", sd=1), start="2020-03-01")
    assert found.rows["n"][0] == pytest.approx(NEW.iloc[27:31].sum(), rel=1e-6)


def test_delays_that_cannot_be_honoured_are_refused():
    data, ages = NEW.iloc[1:].round().to_frame("n"), ej.Model(SIR.field, SIR.initial, strata={"age": "ab"})
    with pytest.raises(ej.EpijaxError, match="differ by stratum"):
        ej.Problem(ages, data, {**PRIOR, "N": [1e5, 1e5]}, {"n": ej.Poisson("S -> I", delay=[2, 6])})
    with pytest.raises(ej.EpijaxError, match="vary in time"):
        ej.Problem(SIR, data, PRIOR, {"n": ej.Poisson("S -> I", delay=lambda t, p: t)})


@pytest.mark.parametrize("how", [ej.Poisson, ej.NegativeBinomial, ej.Normal, ej.LogNormal, ej.Binomial])
def test_a_failed_solve_stays_nan_when_compiled(how):
    assert np.isnan(jax.jit(partial(log_prob_of, how))(np.full(8, 3.0), np.full(8, np.nan), 0.1)).all()


def test_priors_flatten_alike_in_every_process():
    priors = Priors.of({"b": dist.Normal(4.0, 5.0).expand([2]), "a": dist.LogNormal(1.0, 2.0)})
    assert jax.tree.leaves(priors)[-2:] == [4, 5]  # loc before scale, whatever the hash seed
    assert jax.jit(lambda p: p["a"].mean + p["b"].variance[0])(priors) == pytest.approx(np.exp(3) + 25)
