"""Many places in one run. They are weekly admissions, and share one compilation."""

import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.cli import main
from epijax.jobs import task

pytestmark = pytest.mark.slow
SATURDAYS = pd.date_range("2023-07-01", periods=30, freq="7D")
ODD = "=<b>Vila</b>/.."
SIZES = {"Alder": 400, ODD: 150}
OPTIONS = {"disease": "rsv", "days": 10, "backtest": 6}


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("places") / "counts.csv"
    tables = [
        pd.DataFrame({"date": SATURDAYS, "place": name, "new_admissions": rng.poisson(size, 30), "population": 10**7})
        for name, size in SIZES.items()
    ]
    pd.concat([*tables, tables[0][-1:].assign(place="Newcomer")]).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def out(counts):
    flags = [f"--{name}={value}" for name, value in OPTIONS.items()]
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not forecast: Newcomer")
        patch.setattr(
            sys, "argv", ["epijax", "forecast", str(counts), "--all-places", *flags, f"--out={counts.parent}/out"]
        )
        with pytest.raises(SystemExit, match="0"):
            main()
    return counts.parent / "out"


def test_the_tables_hold_every_place_and_one_that_fails_spoils_no_other(out):
    weekly, table = pd.read_csv(out / "weekly.csv"), pd.read_csv(out / "forecast.csv")
    assert list(weekly) == ["place", "variable", "horizon", "end", "quantile", "value"] and len(weekly) == 2 * 2 * 23
    medians = weekly.query("quantile == 0.5 and horizon == 1").set_index("place")["value"].to_dict()
    assert medians == pytest.approx({"Alder": 400, f"'{ODD}": 150}, rel=0.2)
    # Weekly data give whole weeks.
    current = table.query("scenario == 'current' and variable == 'new_admissions'")
    assert (
        current[["place", "date", "value"]].to_numpy().tolist() == weekly[["place", "end", "value"]].to_numpy().tolist()
    )
    assert set(table["date"]) == {"2024-01-27", "2024-02-03"}
    summary, page = json.loads((out / "summary.json").read_text()), (out / "report.html").read_text()
    assert (
        summary["trust"] == "care" and "a trend needs" in summary["failed"]["Newcomer"] and summary["rhat_max"] < 1.02
    )
    assert "&lt;b&gt;Vila" in page and "<b>" not in page
    for own in summary["places"].values():
        assert (
            f'href="{own["folder"]}/report.html"' in page and "RSV" in (out / own["folder"] / "report.html").read_text()
        )


def test_a_place_alone_gets_the_same_forecast_and_compiles_nothing_new(out, counts, compilations):
    alone = ej.default_forecast(counts, place="alder", **OPTIONS).weekly
    assert alone["value"].tolist() == pd.read_csv(out / "weekly.csv").query("place == 'Alder'")["value"].tolist()
    assert compilations == []


def test_only_what_is_missing_is_done_again_and_a_cluster_does_it_alike(out, counts):
    distributed = pytest.importorskip("distributed")
    before, steps = (out / "weekly.csv").read_text(), []
    next(out.glob("places/alder-*/posterior.nc")).unlink()
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        table = ej.forecast_places(counts, list(SIZES), out=out, client=client, log=steps.append, **OPTIONS)
    assert steps[-1] == "1 of 1: Alder" and (out / "weekly.csv").read_text() == before
    assert ej.load(out / table.loc["Alder", "folder"] / "posterior.nc").converged


def test_other_options_are_not_taken_up_and_a_crash_is_named(out, counts, monkeypatch):
    monkeypatch.setattr(task.Task, "sample", lambda *_: 1 / 0)
    with pytest.raises(ej.EpijaxError, match="No place could be forecast.*ZeroDivisionError"):
        ej.forecast_places(counts, list(SIZES), out=out, seed=1, **OPTIONS)
