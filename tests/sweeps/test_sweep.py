import diffrax
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epijax as ej
from epijax.dynamics.stepping import Method
from epijax.sweeps import kernel
from epijax.sweeps.job import build_job

SIR = ej.models.sir()
FIXED = {"N": 1e5, "I0": 10, "gamma": 0.2}
DECAY = ej.Model(lambda t, y, p: {"A -> B": p.k * y.A}, {"A": 1.0, "B": 0.0})


def infectious(beta, days):
    def field(t, y):
        return [-beta * y[0] * y[1] / 1e5, beta * y[0] * y[1] / 1e5 - 0.2 * y[1]]

    return solve_ivp(field, (0, days), [1e5 - 10, 10], "DOP853", range(days + 1), rtol=1e-11, atol=1e-11).y


def test_reducers_match_scipy():
    reduce = [
        ej.reducers.peak("I"),
        ej.reducers.total("S -> I"),
        ej.reducers.days_over("I", 5000),
        lambda run: {"I": run["I"]},
    ]
    result = ej.sweep(SIR, FIXED, over=[{"beta": 0.3}, {"beta": 0.7}], days=90, reduce=reduce, start="2020-01-01")
    for scenario, beta in enumerate([0.3, 0.7]):
        (s, i), one = infectious(beta, 90), result.sel(scenario=scenario)
        np.testing.assert_allclose(one["I"], i, rtol=1e-5)
        found = [float(one[name]) for name in ("beta", "I_peak", "I_peak_day", "S_to_I_total", "I_days_over_5000")]
        assert found == pytest.approx([beta, i.max(), i.argmax(), s[0] - s[-1], (i > 5000).sum()], rel=1e-5)
    assert result["I"].dims == ("scenario", "date")


def test_hard_scenarios_among_many_are_refined_and_failed_ones_spoil_no_other():
    beta = np.random.default_rng(0).uniform(0.22, 0.4, 5000)
    beta[[17, 1234, 2000, 4000]] = 6, 15, 2, np.nan
    with pytest.warns(ej.EpijaxWarning, match="1 failed"):
        result = ej.sweep(SIR, FIXED, {"beta": beta}, days=20)
    assert np.flatnonzero(~result["ok"]).tolist() == [4000]
    assert np.isnan(result["I"][4000]) and result.attrs["failed"] == 1 and result.attrs["steps_per_day"] <= 2
    for i in (0, 17, 1234, 2000, 4001):
        assert result["I"][i] == pytest.approx(infectious(beta[i], 20)[1, -1], rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_every_unflagged_run_is_within_the_tolerance(seed):
    k = 10 ** np.random.default_rng(seed).normal(-1.3, 0.5, 20_000)
    result = ej.sweep(DECAY, {}, {"k": k}, days=3)
    visible = k < 3
    np.testing.assert_allclose(result["A"][visible], np.exp(-3 * k[visible]), rtol=1e-4)


def test_a_run_that_cannot_reach_the_tolerance_is_flagged():
    model = ej.Model(lambda t, y, p: {"x": p.w * y.v, "v": -p.w * y.x}, {"x": 1.0, "v": 0.0})
    with pytest.warns(ej.EpijaxWarning, match="1 did not reach"):
        assert ej.sweep(model, {}, {"w": [1, 200]}, days=5)["status"].to_numpy().tolist() == [0, 1]


@pytest.mark.slow
def test_changes_are_swept_by_name():
    over = ej.designs.grid(when=[1.5, 4], strength=[0, 0.5], length=[0.7, 3])
    change = ej.Change("k", "strength", start="when", lasting="length")
    result = ej.sweep(DECAY, {"k": 0.3}, over, days=6, changes=change)
    paused = np.minimum(over["length"], 6 - over["when"]) * (1 - over["strength"])
    np.testing.assert_allclose(result["A"], np.exp(-0.3 * (6 - paused)), rtol=1e-5)


def test_draws_are_paired_and_bands_are_their_quantiles():
    k = np.random.default_rng(0).uniform(0.1, 0.5, 50)
    reduce = [ej.reducers.bands("A", [0.1, 0.9]), lambda run: {"left": run["A"][-1]}]
    result = ej.sweep(DECAY, {"k": 9}, {"f": [1, 0.5]}, 4, reduce, changes=ej.Change("k", "f"), posterior={"k": k})
    np.testing.assert_allclose(result["left"], np.exp(-4 * np.outer([1, 0.5], k)), rtol=1e-5)
    np.testing.assert_allclose(
        result["A_bands"].sel(scenario=1, day=4), np.quantile(np.exp(-2 * k), [0.1, 0.9]), rtol=1e-5
    )


def test_a_posterior_sweeps_from_its_last_observation_as_a_forecast_does(school_posterior):
    over, change = {"factor": [1, 3], "when": [0, 1]}, ej.Change("beta", "factor", start="when")
    result = ej.sweep(
        school_posterior, over=over, days=5, reduce=lambda run: {"bed": run["in_bed"]}, changes=change, draws=32
    )
    projected = ej.forecast(school_posterior, 5, {"up": ej.Change("beta", 3, start=1)}, draws=32)
    assert result.get_index("date")[0] == pd.Timestamp("1978-02-04")
    np.testing.assert_allclose(result["bed"], projected.expected["in_bed"][:, :, 14:], rtol=3e-3)


def test_more_scenarios_need_no_new_compilation(compilations):
    def reduce(run):
        return {"A": run["A"][-1]}

    model = ej.Model(lambda t, y, p: {"A ->": p.k * y.A}, {"A": 1.0})
    counts = []
    for n in (1000, 1000, 70_001):
        compilations.clear()
        ej.sweep(model, {}, ej.designs.quasi_random(n, k=(0, 0.1)), 5, reduce)
        counts.append(len(compilations))
    assert counts[0] > counts[1] == counts[2] == 0


@pytest.mark.slow
def test_float32_reports_its_error():
    over = {"beta": np.linspace(0.25, 0.5, 300)}
    single, double = (
        ej.sweep(SIR, FIXED, over, 60, ej.reducers.total("S -> I"), float32=flag) for flag in (True, False)
    )
    true_error = float(abs(single["S_to_I_total"] / double["S_to_I_total"] - 1).max())
    assert single["S_to_I_total"].dtype == np.float32
    assert 1e-8 < true_error <= 2 * single.attrs["float32_error"] < 1e-4


@pytest.mark.slow
def test_an_adaptive_solver():
    result = ej.sweep(DECAY, {}, {"k": [0.1, 2]}, 3, solver=diffrax.Tsit5(), chunk=2)
    np.testing.assert_allclose(result["A"], np.exp([-0.3, -6]), rtol=1e-5)


def test_quasi_random_fills_its_ranges_evenly():
    import numpyro.distributions as dist

    design = ej.designs.quasi_random(1024, a=(2, 4), b=dist.Normal(5.0, 2.0))
    assert np.histogram(design["a"], 8, (2, 4))[0].tolist() == [128] * 8
    assert (design["b"].mean(), design["b"].std()) == pytest.approx((5, 2), rel=0.01)


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({"kk": [1.0]}, {}, "Did you mean 'k'"),
        ({"k": [1.0], "j": [1.0, 2.0]}, {}, "lengths"),
        ({"k": []}, {}, "lengths"),
        ({"k": [1.0]}, {"reduce": lambda run: run["A"]}, "must return a dict"),
        ({"k": [1.0]}, {"reduce": ej.reducers.bands("A")}, "give posterior="),
        ({"k": [1.0]}, {"reduce": lambda run: {"k": run["A"][0]}}, "another name"),
    ],
)
def test_mistakes(over, options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.sweep(DECAY, {"k": 1}, over, 3, **options)


def test_the_sweep_and_the_gradient_lower_for_cuda_with_no_host_callback(school):
    over = ej.designs.quasi_random(64, beta=(0.2, 0.5), when=(5, 20))
    job, _ = build_job(
        SIR,
        FIXED,
        over,
        60,
        reduce=ej.reducers.peak("I"),
        changes=[ej.Change("beta", 0.5, start="when")],
        method=Method(),
    )
    functions = [
        (lambda x: kernel.fast(job, x, 2), over),
        (jax.grad(school.density.with_steps(4).potential), np.zeros(3)),
    ]
    for function, argument in functions:
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(argument)
        text = exported.mlir_module()
        assert exported.platforms == ("cuda",) and "stablehlo.while" in text
        assert "custom_call" not in text  # What every host callback lowers to.


def test_a_posteriors_past_is_not_rewritten(school_posterior):
    with pytest.raises(ej.EpijaxError, match="rewrite the fitted past"):
        ej.sweep(school_posterior, over={"beta": [1, 2]}, days=5)


@pytest.mark.parametrize("options", [{}, {"steps_per_day": 8}])
@pytest.mark.slow
def test_a_nan_that_reduce_means_is_no_failure_and_a_change_may_have_a_date(options):
    def reduce(run):
        return {"left": run["A"][-1], "never": jax.numpy.nan}

    pause = ej.Change("k", 0, start=pd.Timestamp("2020-03-03"))
    result = ej.sweep(
        DECAY, {}, {"k": np.linspace(0.1, 0.2, 300)}, 5, reduce, changes=pause, start="2020-03-01", **options
    )
    np.testing.assert_allclose(result["left"], np.exp(-2 * result["k"]), rtol=1e-4)
    assert result["ok"].all()


@pytest.mark.slow
def test_a_solver_with_no_estimate_of_its_error_is_checked_by_halving():
    k = np.linspace(0.01, 0.1, 300)
    with pytest.warns(ej.EpijaxWarning, match="did not reach the tolerance"):
        result = ej.sweep(DECAY, {}, {"k": k}, 3, solver=diffrax.Euler())
    assert result["ok"][0] and not result["ok"][-1]
    np.testing.assert_allclose(result["A"], np.exp(-3 * k), rtol=1e-4)
