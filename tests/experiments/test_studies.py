"""The four experiments: their check values on the published data, their quick modes, and life without data."""

import shutil

import numpy as np
import pandas as pd
import pytest

import epijax as ej

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(place):
        raise ej.EpijaxError("Cannot fetch the data for Brazil.")

    monkeypatch.setattr(ej.datasets, "brazil", refuse)


@pytest.fixture
def series(real_data):
    return real_data / "series"


@pytest.fixture
def run(experiment, tmp_path):
    """Run a script in quick mode. Returns a reader of its tables."""

    def quickly(name, *options):
        experiment(name).main(["--quick", "--out", str(tmp_path), *map(str, options)])
        figures = list(tmp_path.glob("*.png"))
        assert figures and all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)
        return lambda table, *index: pd.read_csv(tmp_path / f"{table}.csv", index_col=list(index) or None)

    return quickly


@pytest.mark.parametrize(
    ("place", "least"),
    [("brazil", 0.1857), ("minas-gerais", 0.1173), ("juiz-de-fora", 0.2462), ("sao-joao-del-rei", 0.4597)],
)
def test_optax_reaches_the_least_loss_of_differential_evolution(experiment, series, place, least):
    study, frame = experiment("ramped_sird"), ej.read(series / f"{place}.csv")
    fitted = ej.fit(study.totals_problem(place, frame, ["cases", "deaths"]), loss="relative_l1", starts=8)
    assert fitted.loss <= 1.005 * least
    # A lower loss must be a better fit to the same objective.
    observed = frame.loc[study.FIRST[place] : "2020-07-13", ["cases", "deaths"]].to_numpy()
    run = ej.simulate(ej.models.ramped_sird(), fitted.params, 150, steps_per_day=2)
    expected = np.column_stack([fitted.params["theta"] * (run["I"] + run["R"]) + run["D"], run["D"]])[: len(observed)]
    assert fitted.loss == pytest.approx((np.abs(expected - observed).sum(axis=0) / observed.sum(axis=0)).sum())


def test_ramped_sird(run, series):
    table = run("ramped_sird", "--data", series, "--place", "juiz-de-fora")
    fits = table("parameters", "fit")
    first, second = fits.loc["2 series, phase 1"], fits.loc["2 series, phase 2"]
    assert second["b"] == pytest.approx(first["b"] * first["r"])
    assert first["loss"] < fits.loc["2 series", "loss"]
    ahead = table("projections", "count", "scenario")
    assert ahead["reported"].unique().tolist() == [3_305, 97]
    cases = ahead.loc["cases", "median"]
    assert cases["phase one"] < cases["current"]
    assert 2_614 < cases["optimistic"] < cases["current"] < cases["pessimistic"]
    np.testing.assert_allclose(np.diag(table("correlations-juiz-de-fora", 0)), 1)


def test_hospital_feedback(run, series):
    table = run("hospital_feedback", "--data", series / "juiz-de-fora.csv")
    totals = table("totals", 0)
    assert totals.loc["reported"].tolist() == [6_954, 257]
    np.testing.assert_allclose(totals.loc["calibrated"], totals.loc["reported"], rtol=0.05)
    np.testing.assert_allclose(totals.loc["calibrated, exact staircase"], totals.loc["calibrated"], rtol=0.02)
    deaths = table("beds", 1, 0).loc["more deaths", "median"]
    assert deaths[195] == 0 and (np.diff(deaths) > 0).all()


def test_a_network_learns_the_staircase_where_the_run_dwells(run):
    table = run("learnt_response")("simulated", 0).loc[[0.1, 0.4, 0.6, 0.8]]
    np.testing.assert_allclose(table["median"], table["truth"], rtol=0.25)


def test_delayed_sirs(run, series):
    table = run("delayed_sirs", "--data", series)
    r2 = table("r2", 0)
    np.testing.assert_allclose(r2.loc["published"].iloc[:4], [0.725, 0.987, 0.822, 0.974], atol=0.005)
    scenarios = table("scenarios", 0)
    published = [508_000, 994_000, 450_000, 426_000, 394_000, 597_000]
    np.testing.assert_allclose(scenarios["published"].iloc[:6], published, rtol=0.03)
    rising = ["transmission -5%", "as it happened", *(f"transmission +{n}% once vaccinating" for n in (3, 5))]
    assert (np.diff(scenarios.loc[rising, "published"]) > 0).all()
    assert scenarios.loc["no vaccination", "more, 2.5%"] > 0 > scenarios.loc["90 days earlier", "more, 97.5%"]


def test_the_refit_of_moreiras_constants(experiment, series):
    study, frame = experiment("delayed_sirs"), ej.read(series / "brazil.csv")
    fitted = ej.fit(study.r2_problem(frame), loss="r2", starts=8)
    assert study.r2(frame, fitted.params)["mean"] == pytest.approx(1 - fitted.loss)
    assert 1 - fitted.loss >= 0.90


def test_scaled_sir(run, series):
    table = run("scaled_sir", "--data", series, "--place", "belo-horizonte")
    losses = table("fits", "fit")["ln(1 + F)"]
    assert losses["least squares"] < losses["published"]
    assert table("valley").loc[0, "corr(a, b)"] > 0.999
    assert table("death-curves").loc[0, "R2"] > 0.95


@pytest.mark.parametrize(
    ("name", "table", "column", "expected", "places"),
    [
        ("ramped_sird", "published-runs", "C", {3: 141.023, 4: 11_871.45, 5: 176_330.9}, 4),
        ("hospital_feedback", "totals", "cases", {0: 1_509, 1: 6_122}, 1),
        ("delayed_sirs", "published-run", "total deaths", {0: 46_950, 1: 178_047, 2: 421_505}, 1),
        ("scaled_sir", "fits", "infected by day 250", {0: 206_172, 1: 42_874, 2: 37_949}, 3),
    ],
)
def test_with_no_data_the_published_parameters_still_run(run, tmp_path, name, table, column, expected, places):
    found = run(name)(table)[column]
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-3)
    assert (tmp_path / "summary.txt").read_text(encoding="utf-8").count("Left out for") == places


def test_a_file_serves_only_the_places_that_it_holds(experiment, real_data, tmp_path, capsys):
    def read(data, place, *options):
        places, argv = ["juiz-de-fora", "varginha"], ["--out", str(tmp_path), "--data", str(data), *options]
        return experiment("_study").Study("", places, argv).read(place, "2020-03-28", "2020-07-13")

    ministry = real_data / "layouts" / "ms_HIST_PAINEL_COVIDBR_reconstructed.csv"
    assert read(ministry, "juiz-de-fora").loc["2020-07-13", "cases"] == 2_614
    assert read(ministry, "varginha") is None
    unnamed = shutil.copy(real_data / "series" / "juiz-de-fora.csv", tmp_path / "counts.csv")
    assert read(unnamed, "varginha") is None
    assert "names no place" in capsys.readouterr().out
    assert read(unnamed, "juiz-de-fora", "--place", "juiz-de-fora").loc["2020-07-13", "cases"] == 2_614
    assert read(real_data / "series" / "juiz-de-fora-city-hall.csv", "juiz-de-fora", "--place", "juiz-de-fora") is None
    assert "the study needs 2020-03-28 to 2020-07-13" in capsys.readouterr().out


def test_weekly_counts_leave_out_a_part_week_and_a_fall(experiment):
    totals = pd.DataFrame({"cases": np.arange(25.0) ** 2, "deaths": 5.0}, pd.date_range("2020-03-01", periods=25))
    totals.loc["2020-03-25", "deaths"] = 4
    weeks = experiment("_study").weekly(totals, "2020-03-01", "2020-03-25")
    assert weeks["new_cases"].to_dict() == dict(zip(totals.index[10::7], [91, 189, 287], strict=True))
    np.testing.assert_array_equal(weeks["new_deaths"], [0, 0, np.nan])


def test_how_the_notes_own_projections_did(experiment, series):
    inside, errors, naive = [], [], []
    for place, projected in experiment("ramped_sird").PROJECTED.items():
        frame = ej.read(series / f"{place}.csv")
        for name, (mean, low, high) in projected.items():
            before, last, reported = frame.loc[["2020-06-29", "2020-07-13", "2020-07-28"], name]
            inside.append(low <= reported <= high)
            errors.append(abs(mean / reported - 1))
            naive.append(abs((last + 15 * (last - before) / 14) / reported - 1))
    assert (sum(inside), round(np.mean(errors), 2), round(np.mean(naive), 3)) == (2, 0.37, 0.054)
