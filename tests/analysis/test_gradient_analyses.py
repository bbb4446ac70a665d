import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample
from scipy import stats

import epijax as ej

pytestmark = pytest.mark.slow
SIR = ej.models.sir()


def test_the_ramped_sird_has_exactly_two_flat_directions():
    truth = {
        "b": 0.22,
        "r": 0.52,
        "ti": 38.16,
        "delta": 5.11,
        "theta": 0.089,
        "tau1": 6.57,
        "tau2": 38.65,
        "tau3": 8.15,
        "m": 0.01,
    }
    model = ej.models.ramped_sird()
    data = ej.simulate(model, {"N": 21168791, **truth}, days=150).to_pandas().iloc[1:].round()
    observe = {key: ej.Poisson(key, fraction="theta") for key in ("S -> I", "I -> R", "I")} | {
        "I -> D": ej.Poisson("I -> D")
    }
    priors = {name: dist.Uniform(value / 2, value * 2) for name, value in truth.items()}
    found = ej.identifiability(ej.Problem(model, data, {"N": 21168791, **priors}, observe), at=truth)
    assert len(found.flat) == 2
    assert set(found.standard_errors.index[np.isinf(found.standard_errors)]) == {"m", "tau1", "tau2", "tau3"}
    for _, direction in found.flat.iterrows():
        p = {name: value * np.exp(1e-5 * direction[name]) for name, value in truth.items()}
        assert p["m"] / (p["tau1"] + p["tau2"]) == pytest.approx(0.01 / 45.22, rel=1e-9)
        assert (1 - p["m"]) / (p["tau1"] + p["tau3"]) == pytest.approx(0.99 / 14.72, rel=1e-9)
    assert "No amount of such data can determine" in found.verdict


def test_the_boarding_school_has_none(school_posterior):
    found = ej.identifiability(school_posterior)
    assert found.flat.empty and found.weak.empty
    beta = school_posterior.draws["beta"]
    assert found.standard_errors["beta"] == pytest.approx(beta.std() / beta.mean(), rel=0.2)


def test_profiles_match_linear_regression():
    """A flow of `a + b t` with known normal noise has exactly quadratic profiles."""
    model = ej.Model(lambda t, y, p: {"-> A": p.a + p.b * t}, {"A": 0})
    design = np.column_stack([np.ones(12), np.arange(12) + 0.5])
    data = pd.DataFrame({"n": design @ [20, 2] + np.random.default_rng(0).normal(0, 2, 12)}, index=range(1, 13))
    params = {"a": dist.Normal(20.0, 5.0), "b": dist.Normal(0.0, 1.5)}
    fitted = ej.fit(ej.Problem(model, data, params, {"n": ej.Normal("-> A", sd=2)}), starts=4)
    best, variances = np.linalg.lstsq(design, data["n"])[0], 4 * np.diag(np.linalg.inv(design.T @ design))
    table = ej.profile(fitted, points=9)
    for i, name in enumerate("ab"):
        rows = table[table["parameter"] == name]
        np.testing.assert_allclose(rows["drop"], (rows["value"] - best[i]) ** 2 / (2 * variances[i]), atol=1e-3)
        assert 0 < rows["inside"].sum() < 9


def test_elasticities_have_their_closed_form():
    model = ej.Model(lambda t, y, p: {"A ->": p.k * ej.steps(t, [p.when], [1, 0]) * y.A}, lambda p: {"A": p.a**2})
    table = ej.elasticities(model, {"k": 0.3, "a": 5, "when": 4.5, "unused": 1}, days=8, of="A")
    t = np.arange(9)
    exact = {"k": -0.3 * np.minimum(t, 4.5), "a": np.full(9, 2.0), "when": -0.3 * 4.5 * (t > 4.5)}
    np.testing.assert_allclose(table, pd.DataFrame(exact), atol=1e-5)


def test_sobol_indices_of_the_ishigami_function():
    model = ej.Model(lambda t, y, p: {"f": jnp.sin(p.a) * (1 + 0.1 * p.c**4) + 7 * jnp.sin(p.b) ** 2}, {"f": 0.0})
    table = ej.sobol(model, {}, dict.fromkeys("abc", (-np.pi, np.pi)), days=1, n=8192).loc["f"]
    for kind, exact in (("first", [0.3139, 0.4424, 0]), ("total", [0.5576, 0.4424, 0.2437])):
        np.testing.assert_allclose(table[kind], exact, atol=0.01)
        assert ((table[f"{kind}_low"] < exact) & (exact < table[f"{kind}_high"])).all()


def test_sobol_indices_match_salib():
    ranges, fixed = {"beta": (0.3, 0.6), "gamma": (0.1, 0.25), "I0": (1, 50)}, {"N": 1e5}
    table = ej.sobol(SIR, fixed, ranges, days=40, reduce=ej.reducers.total("S -> I"), n=4096).loc["S_to_I_total"]
    problem = {"num_vars": 3, "names": list(ranges), "bounds": list(ranges.values())}
    points = salib_sample.sample(problem, 4096, calc_second_order=False, seed=1)
    totals = jax.vmap(
        lambda x: ej.simulate(SIR, fixed | dict(zip(ranges, x, strict=True)), 40, steps_per_day=2)["S -> I"].sum()
    )(points)
    theirs = salib_analyze.analyze(problem, np.asarray(totals), calc_second_order=False, seed=1)
    np.testing.assert_allclose(table[["first", "total"]].T, [theirs["S1"], theirs["ST"]], atol=0.01)
    np.testing.assert_allclose((table["total_high"] - table["total_low"]) / 2, theirs["ST_conf"], rtol=0.3)


OUTBREAK = {"N": 1e5, "I0": 100, "gamma": 0.2}
GOAL = {"parameter": "beta", "keep": "I", "capacity": 5000, "days": 105}


def betas(seed, n):
    return np.random.default_rng(seed).lognormal(np.log(0.45), 0.06, n)


def test_the_schedule_holds_on_fresh_draws_and_beats_the_best_constant():
    plan = ej.optimal_intervention(SIR, OUTBREAK, posterior={"beta": betas(0, 1000)}, share=0.9, **GOAL)

    def held(factor):
        params = {**OUTBREAK, "beta": lambda t, p: p.base * factor(t)}
        peaks = ej.sweep(SIR, params, {"base": betas(1, 5000)}, 105, ej.reducers.peak("I"))["I_peak"]
        return float((peaks <= 5000).mean())

    assert plan.feasible and 0.9 <= held(plan.factor) < 0.95
    assert plan.cost == pytest.approx(7 * (plan.schedule**2).sum())
    assert plan.cost < 0.9 * plan.constant_cost
    # No constant reduction of the same cost would do.
    assert held(lambda t: 1 - np.sqrt(plan.cost / 105)) < 0.8


@pytest.mark.parametrize("seed", [0, 3])
def test_a_schedule_is_cheaper_also_when_few_draws_guide_the_search(seed):
    draws = {"beta": np.random.default_rng(seed).normal(0.45, 0.02, 500)}
    plan = ej.optimal_intervention(SIR, OUTBREAK, posterior=draws, **{**GOAL, "days": 112})
    assert plan.share >= 0.95 and plan.cost < 0.9 * plan.constant_cost


def test_it_says_when_no_schedule_exists_or_none_is_needed():
    with pytest.warns(ej.EpijaxWarning, match="No schedule holds"):
        assert not ej.optimal_intervention(SIR, {**OUTBREAK, "beta": 0.6}, most=0.2, **GOAL).feasible
    assert ej.optimal_intervention(SIR, {**OUTBREAK, "beta": 0.21}, **GOAL).cost == 0


def test_a_hierarchical_fit_recovers_known_values(tmp_path):
    rng, places = np.random.default_rng(0), [f"<town {i}>" for i in range(10)]
    truth = {"N": np.full(10, 1e6), "I0": 50.0, "gamma": 0.2, "beta": rng.lognormal(np.log(0.3), 0.12, 10)}
    model = ej.Model(SIR.field, SIR.initial, strata={"place": places})
    cases = rng.poisson(np.asarray(ej.simulate(model, truth, days=30)["S -> I"][1:]))
    data = pd.concat(
        {"cases": pd.DataFrame(cases, pd.date_range("2020-03-01", periods=30), places).iloc[:, ::-1]}, axis=1
    )
    pooled = ej.Pooled(dist.LogNormal(-1.0, 1.0), dist.HalfNormal(0.5), over="place")
    posterior = ej.sample(
        ej.Problem(model, data, {**truth, "beta": pooled}, {"cases": ej.Poisson("S -> I")}), draws=500
    )
    beta = posterior.to_arviz().posterior["beta"].sel(place=places)
    assert (
        stats.chi2.sf((((beta.mean(("chain", "draw")) - truth["beta"]) / beta.std(("chain", "draw"))) ** 2).sum(), 10)
        > 0.01
    )
    for name, value in (("beta_typical", 0.3), ("beta_spread", 0.12)):
        assert np.quantile(posterior.draws[name], 0.01) < value < np.quantile(posterior.draws[name], 0.99)
    page = posterior.report(tmp_path / "r.html").read_text()
    assert "By place" in page and "Rt now" in page and "&lt;town 3&gt;" in page and "<town" not in page


def test_a_draw_that_cannot_be_solved_is_an_error_wherever_it_falls():
    for seed in range(3):
        draws = {"beta": np.append(betas(0, 9), 1e6)}
        with pytest.raises(ej.EpijaxError, match="solve failed"):
            ej.optimal_intervention(SIR, OUTBREAK, posterior=draws, seed=seed, steps_per_day=2, **GOAL)
