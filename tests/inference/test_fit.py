import diffrax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import epijax as ej

SIR = ej.models.sir()
BOUNDS = {"N": 763, "beta": dist.Uniform(0.2, 4.0), "gamma": dist.Uniform(0.05, 2.0)}
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
DATA = pd.DataFrame({"in_bed": IN_BED}, index=range(1, 15))


def infectious(x):
    def field(t, y):
        return [-x[0] * y[0] * y[1] / 763, x[0] * y[0] * y[1] / 763 - x[1] * y[1]]

    return solve_ivp(field, (0, 14), [762, 1], t_eval=range(1, 15), method="DOP853", rtol=1e-9, atol=1e-9).y[1]


def worst(expected, observed):
    return ((expected["in_bed"] - observed["in_bed"]) ** 4).sum()


@pytest.mark.parametrize(
    ("loss", "exact"),
    [
        ("posterior", lambda m: -stats.poisson.logpmf(IN_BED, m).sum() + np.log(3.8 * 1.95)),
        ("least_squares", lambda m: ((m - IN_BED) ** 2).sum()),
        ("relative_l1", lambda m: np.abs(m - IN_BED).sum() / IN_BED.sum()),
        ("r2", lambda m: ((m - IN_BED) ** 2).mean() / IN_BED.var()),
        (worst, lambda m: ((m - IN_BED) ** 4).sum()),
    ],
)
@pytest.mark.slow
def test_each_objective_reaches_scipys_minimum(loss, exact):
    fitted = ej.fit(ej.Problem(SIR, DATA, BOUNDS, {"in_bed": ej.Poisson("I")}), loss=loss, seed=0)
    best = optimize.minimize(lambda x: exact(infectious(x)), [1.7, 0.45], method="Nelder-Mead", options={"xatol": 1e-6})
    assert fitted.converged
    assert fitted.loss == pytest.approx(best.fun, rel=1e-3)
    assert [fitted.params["beta"], fitted.params["gamma"]] == pytest.approx(best.x, rel=1e-3)
    np.testing.assert_allclose(fitted.expected["in_bed"], ej.simulate(SIR, fitted.params, 14)["I"][1:], rtol=1e-3)


@pytest.mark.slow
def test_an_adaptive_solver_finds_the_same_fit():
    fits = [
        ej.fit(ej.Problem(SIR, DATA, BOUNDS, {"in_bed": ej.Poisson("I")}, solver=solver), starts=4)
        for solver in (None, diffrax.Tsit5())
    ]
    assert fits[1].params["beta"] == pytest.approx(fits[0].params["beta"], rel=1e-4)


def test_bounds_hold_and_are_reported():
    fitted = ej.fit(ej.Problem(SIR, DATA, {**BOUNDS, "gamma": dist.Uniform(0.6, 2.0)}, {"in_bed": ej.Poisson("I")}))
    assert 0.6 <= fitted.params["gamma"] < 0.601
    assert "At a bound of its prior: gamma" in fitted.verdict


def test_too_few_iterations_are_reported():
    with pytest.warns(ej.EpijaxWarning, match="iterations ran out"):
        assert not ej.fit(ej.Problem(SIR, DATA, BOUNDS, {"in_bed": ej.Poisson("I")}), iterations=2).converged


def switching(rate):
    truth = {"N": 1e5, "gamma": 0.2, "I0": 10, "when": 17.3, "beta": lambda t, p: ej.steps(t, [p.when], [0.5, 0.15])}
    data = ej.simulate(SIR, truth, days=40).to_pandas().iloc[1:]
    params = {**truth, "when": dist.Uniform(2.0, 38.0), "beta": rate or truth["beta"]}
    return ej.Problem(SIR, data, params, {"S -> I": ej.Normal("S -> I")})


@pytest.mark.slow
@pytest.mark.parametrize("rate", [None, lambda t, p: jnp.where(t < p.when, 0.5, 0.15)])
def test_the_time_of_a_switch_is_recovered(rate):
    assert ej.fit(switching(rate), loss="least_squares", starts=8).params["when"] == pytest.approx(17.3, abs=1e-3)


@pytest.mark.slow
def test_a_switch_that_gives_no_gradient_is_reported():
    with pytest.warns(ej.EpijaxWarning, match="no gradient for when"):
        ej.fit(switching(lambda t, p: jnp.where(jnp.floor(t) < p.when, 0.5, 0.15)), loss="least_squares", starts=4)


@pytest.mark.slow
def test_an_exact_threshold_cannot_be_fitted_through():
    model = ej.Model(lambda t, y, p: {"x": p.k * (1 - ej.threshold(y.x, 5))}, {"x": 0.0})
    problem = ej.Problem(model, DATA, {"k": dist.Uniform(0.5, 2.0)}, {"in_bed": ej.Normal("x")})
    with pytest.raises(ej.EpijaxError, match="needs a width"):
        ej.fit(problem)


@pytest.mark.slow
def test_phases_continue_the_state_and_carry_parameters():
    whole = switching(None)
    data = ej.simulate(SIR, {**whole.params, "when": 20}, days=40, start="2020-03-01").to_pandas().iloc[1:]
    params = {"N": 1e5, "gamma": 0.2, "I0": dist.Uniform(1.0, 50.0), "beta": dist.Uniform(0.01, 1.0)}
    problem = ej.Problem(SIR, data, params, {"I": ej.Normal("I")})
    first, second = ej.fit_phases(problem, ["2020-03-21"], loss="least_squares", carry=lambda p: {"gamma": p["gamma"]})
    assert (first.params["beta"], first.params["I0"], second.params["beta"]) == pytest.approx((0.5, 10, 0.15), rel=1e-3)


@pytest.mark.slow
def test_a_wide_prior_on_a_log_scale_is_not_taken_for_a_bound():
    params = {**BOUNDS, "beta": 1.7, "gamma": dist.LogUniform(1e-5, 1e3)}
    assert "bound" not in ej.fit(ej.Problem(SIR, DATA, params, {"in_bed": ej.Poisson("I")}), starts=4).verdict


@pytest.mark.slow
def test_a_jump_on_the_state_cannot_be_fitted_through():
    model = ej.Model(lambda t, y, p: {"x": p.k * jnp.where(y.x > 50, 0.5, 1.0)}, {"x": 0.0})
    with pytest.raises(ej.EpijaxError, match="jnp.where"):
        ej.fit(ej.Problem(model, DATA, {"k": dist.Uniform(0.5, 40.0)}, {"in_bed": ej.Normal("x", sd=50)}))


@pytest.mark.slow
def test_an_optimum_on_a_bound_that_moves_is_named():
    params = {"N": 763, "gamma": 0.5, "beta": lambda p: dist.Uniform(p.gamma, 2 * p.gamma)}
    fit = ej.fit(ej.Problem(ej.models.sir(), ej.datasets.boarding_school(), params, {"in_bed": ej.Poisson("I")}))
    assert fit.params["beta"] == pytest.approx(1) and "At a bound of its prior: beta" in fit.verdict
