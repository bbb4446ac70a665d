import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scoringrules
from scipy import stats

import epijax as ej
from epijax.analysis.scores import flat_baseline
from epijax.scenarios.forecast import HUB_QUANTILES

LEVELS = np.array(HUB_QUANTILES)


def test_wis_agrees_with_scoringrules():
    rng = np.random.default_rng(0)
    quantiles, observed = np.sort(rng.lognormal(3, 1, (200, 23))), rng.lognormal(3, 1.5, 200)
    ours = ej.wis(observed, quantiles, LEVELS)
    intervals = scoringrules.interval_score(
        observed, quantiles[:, :11], quantiles[:, :11:-1], 2 * LEVELS[:11], backend="numpy"
    )
    np.testing.assert_allclose(ours["wis"], (intervals @ LEVELS[:11] + abs(observed - quantiles[:, 11]) / 2) / 11.5)
    np.testing.assert_allclose(ours["wis"], scoringrules.crps_quantile(observed, quantiles, LEVELS, backend="numpy"))


def test_coverage_and_bias():
    table = ej.wis([-1, 30, 50, 90, 200], np.tile(100 * LEVELS, (5, 1)), LEVELS)
    assert table["coverage_50"].tolist() == [0, 1, 1, 0, 0]
    assert table["coverage_95"].tolist() == [0, 1, 1, 1, 0]
    assert table["bias"].tolist() == pytest.approx([1, 0.4, 0, -0.8, -1])


def test_the_hub_ensemble_and_baseline_on_the_german_rounds(real_data):
    truth = pd.read_csv(real_data / "reference" / "eurohub_DE_truth_daily.csv", index_col=0, parse_dates=True)
    weekly = truth.resample("W-SAT").sum()
    for series, ratio in (("case", 0.78), ("death", 0.64)):
        means = {}
        for model in ("ensemble", "baseline"):
            rows = pd.read_csv(
                real_data / "reference" / f"eurohub_DE_{model}.csv", parse_dates=["forecast_date", "target_end_date"]
            )
            rows = rows[(rows["type"] == "quantile") & rows["target"].str.endswith(f"inc {series}")]
            table = rows.pivot(index=["forecast_date", "target_end_date"], columns="quantile", values="value")
            observed = weekly[f"new_{series}s"][table.index.get_level_values(1)]
            means[model] = ej.wis(observed, table, table.columns)["wis"].mean()
        assert means["ensemble"] / means["baseline"] == pytest.approx(ratio, abs=0.005)
        ours = [
            flat_baseline(weekly[f"new_{series}s"][:day].to_numpy(float), 4, LEVELS) for day in table.index.unique(0)
        ]
        # The hub built its baseline on data that were later revised, so compare its shape and not its score.
        ours, hub = np.vstack(ours), table.to_numpy()
        assert np.median(ours[:, 11] / hub[:, 11]) == pytest.approx(1, abs=0.1)
        assert np.median((ours[:, 16] - ours[:, 11]) / (hub[:, 16] - hub[:, 11])) == pytest.approx(1, abs=0.15)


GROWTH = ej.Model(lambda t, y, p: {"-> A": p.k * y.A}, lambda p: {"A": p.a})
PRIORS = {"k": dist.LogNormal(np.log(0.06), 0.2), "a": dist.LogNormal(5.0, 0.3)}


def counts(rng, k=0.06, a=150.0, days=56):
    return pd.DataFrame({"n": rng.poisson(a * np.diff(np.exp(k * np.arange(days + 1))))}, index=range(1, days + 1))


def problem(data, params=PRIORS):
    return ej.Problem(GROWTH, data, params, {"n": ej.Poisson("-> A")}, steps_per_day=1)


@pytest.mark.slow
def test_a_backtest_sees_no_later_data_and_compiles_once(compilations):
    data = counts(np.random.default_rng(0))
    result = ej.backtest(problem(data), [28], days=14)
    compilations.clear()
    altered = ej.backtest(problem(data.mul(np.where(data.index > 28, 3, 1), axis=0)), [28, 35], days=14)
    assert compilations == []
    pd.testing.assert_frame_equal(result.quantiles, altered.quantiles.query("origin == 28"))
    assert result.scores["observed"].tolist() == [data["n"].loc[29:35].sum(), data["n"].loc[36:42].sum()] * 2
    assert (result.summary()["relative_wis"] < 0.3).all()


@pytest.mark.slow
def test_compare_prefers_the_true_model():
    data = counts(np.random.default_rng(1))
    problems = {"too slow": problem(data, {**PRIORS, "k": 0.056}), "free": problem(data)}
    loo = ej.compare({name: ej.sample(one) for name, one in problems.items()})
    assert list(loo.index) == ["free", "too slow"]
    assert loo.loc["free", "p_loo"] == pytest.approx(2, abs=1.2)
    tests = {name: ej.backtest(one, 3, days=14) for name, one in problems.items()}
    assert ej.compare(tests).index[0] == ("n", "free")


@pytest.mark.filterwarnings("ignore:These draws cannot be trusted")
@pytest.mark.slow
@pytest.mark.examples
def test_simulation_based_calibration_gives_uniform_ranks():
    rng, ranks = np.random.default_rng(0), []
    for seed in range(120):
        truth = {"k": rng.lognormal(np.log(0.06), 0.2), "a": rng.lognormal(5, 0.3)}
        draws = ej.sample(problem(counts(rng, **truth)), seed=seed, chains=1, warmup=100, draws=95).draws
        ranks.append([(draws[name][0, ::5] < value).sum() for name, value in truth.items()])
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 0.01
