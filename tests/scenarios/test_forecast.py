import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epijax as ej

ARRIVALS = ej.Model(lambda t, y, p: {"-> A": p.rate}, initial={"A": 0})
DATES = pd.date_range("2021-03-01", periods=10)  # Monday to the next week's Wednesday.
DATA = pd.DataFrame({"new_cases": 100.0, "cases": 500 + 100.0 * np.arange(1, 11)}, DATES)


@pytest.fixture(scope="module")
def fitted():
    return ej.fit(ej.Problem(ARRIVALS, DATA, {"rate": dist.Uniform(1.0, 500.0)}, {"new_cases": ej.Poisson("-> A")}))


def test_totals_continue_from_the_last_report_with_noise(fitted):
    last = ej.forecast(fitted, days=9, draws=4000).draws["cases"].sel(scenario="current", date="2021-03-19")
    assert (float(last.mean()), float(last.std())) == pytest.approx((1500 + 900, 30), abs=1.5)


def test_changes_have_their_closed_form_and_are_paired(fitted):
    scenarios = {
        "ramp": ej.Change("rate", 0.5, start=2, over=4),
        "pause": ej.Change("rate", 0, start="2021-03-12", lasting=3),
        "both": [ej.Change("rate", 0.5), ej.Change("rate", 0.5, start=5)],
        "earlier": ej.Change("rate", 2, start=-4),
    }
    projected = ej.forecast(fitted, days=10, scenarios=scenarios, draws=64)
    averted = projected.averted("new_cases")
    assert averted.dims == ("scenario", "draw")
    np.testing.assert_allclose(averted[:, 0], [0, 300, 300, 625, -1400], rtol=1e-4)
    assert (projected.draws.sel(scenario="ramp") <= projected.draws.sel(scenario="current")).all().to_dataarray().all()


def test_the_quantile_table(fitted):
    table = ej.forecast(fitted, days=3, scenarios={"less": ej.Change("rate", 0.5)}).quantiles()
    assert list(table) == ["scenario", "date", "variable", "quantile", "value"]
    assert len(table) == 2 * 3 * 2 * 23
    assert table.groupby(["scenario", "date", "variable"])["value"].is_monotonic_increasing.all()


def test_hubverse_completes_the_week_under_way(fitted):
    projected = ej.forecast(fitted, days=12, scenarios=None)
    table = projected.to_hubverse(samples=5, location="BR")
    assert list(table["target_end_date"].unique()) == list(pd.to_datetime(["2021-03-13", "2021-03-20"]))
    assert set(table["target"]) == {"wk inc cases"} and set(table["location"]) == {"BR"}
    samples = table[table["output_type"] == "sample"].set_index(["output_type_id", "horizon"])["value"]
    first = projected.draws["new_cases"][0, 0]
    assert (samples["1", 1], samples["1", 2]) == (400 + first[:3].sum(), first[3:10].sum())
    assert (table["target_end_date"] == table["reference_date"] + pd.to_timedelta(7 * table["horizon"], "D")).all()
    assert len(projected.to_hubverse(weekly=False)) == 12 * 23


@pytest.mark.slow
def test_a_random_walk_goes_on_with_fresh_steps():
    params = {"rate": ej.RandomWalk(100.0, 0.2, every=5)}
    fitted = ej.fit(ej.Problem(ARRIVALS, DATA, params, {"new_cases": ej.Poisson("-> A")}), starts=4)
    spread = np.log(ej.forecast(fitted, days=20, draws=3000).expected["new_cases"][0, :, 1:]).std("draw")
    assert spread[9] < 1e-6
    assert float(spread[29]) == pytest.approx(0.2 * np.sqrt(3 + 0.9**2), rel=0.05)


def test_a_count_after_a_day_without_a_report_covers_both_days():
    totals = pd.DataFrame({"date": DATES, "cases": DATA["cases"].mask(DATES.day == 4).to_numpy()})
    problem = ej.Problem(
        ARRIVALS, ej.read(totals), {"rate": dist.Uniform(1.0, 500.0)}, {"new_cases": ej.Poisson("-> A")}
    )
    assert ej.fit(problem).params["rate"] == pytest.approx(100, rel=1e-4)


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [({"a": ej.Change("rat", 2)}, "Did you mean 'rate'"), ({"a": 0.5}, "epijax.Change"), ([0.5], "must map names")],
)
def test_mistakes(fitted, scenarios, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.forecast(fitted, scenarios=scenarios)
