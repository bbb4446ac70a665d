import copy
import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.jobs import task
from epijax.jobs.request import Request
from epijax.surveillance.footing import doubts_about_last_rows
from epijax.surveillance.inputs import read_counts
from epijax.surveillance.verdict import judge

DATES = pd.date_range("2021-01-01", periods=120, name="date")
RATES = np.outer(np.exp(0.02 * (np.arange(120) - 123)), [500, 20])
NEW = pd.DataFrame(np.random.default_rng(0).poisson(RATES), DATES, ["new_cases", "new_deaths"])


def counts_of(source, place=None):
    (history,) = read_counts(source, [place], {}).company.wanted.values()
    return history.frame


def test_a_frame_is_always_read_and_keeps_what_was_known_of_it():
    new = pd.DataFrame(np.random.default_rng(0).poisson([50, 2], (120, 2)), DATES, NEW.columns)
    frame = counts_of(new.reset_index().assign(place="Vila", population=9000))
    assert frame["cases"].iloc[-1] == new["new_cases"].sum()
    again = counts_of(frame, "vila")
    pd.testing.assert_frame_equal(again[["cases", "deaths"]], frame[["cases", "deaths"]])
    assert again.attrs["population"] == 9000 and set(again.attrs["notes"]) >= set(frame.attrs["notes"])
    daily = frame[["cases"]].diff().dropna()  # It has the attrs of running totals.
    assert counts_of(daily)["cases"].iloc[-1] == new["new_cases"].iloc[1:].sum()
    with pytest.raises(ej.EpijaxError, match="holds Vila"):
        counts_of(frame, "Aldeia")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"palce": "Vila"}, "Did you mean 'place'"),
        ({"days": 0}, "days must be"),
        ({"hubverse": True}, "needs out="),
        ({"place": ["a", "b"]}, "forecast_places"),
        ({"window": 3}, "window must be"),
    ],
)
def test_mistakes_are_found_before_the_work(options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.default_forecast(NEW, 1e6, **options)


@pytest.mark.slow
def test_without_a_folder_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = ej.default_forecast(NEW, 2e7, days=7)
    week = result.forecast.draws["new_cases"].sum("date").median("draw").to_series()
    assert week["optimistic"] < week["current"] == pytest.approx(3500, rel=0.15)
    assert week["current"] < week["pessimistic"] and result.trust == "good"
    assert result.files == () and not any(tmp_path.iterdir())
    assert result.weekly.query("variable == 'new_cases' and quantile == 0.5")["value"].item() == week["current"]
    assert "Expect about" in result._repr_html_() and "Relative error" in result.backtest._repr_html_()
    bent = copy.copy(result.posterior)
    bent.draws = {**bent.draws, "volatility": 10 * bent.draws["volatility"]}
    assert judge(bent, result.backtest).level == "bad"
    further = dataclasses.replace(result.forecast, times=result.forecast.times + 1)
    for record, projected, reason in (
        (None, result.forecast, "The forecast is untested"),
        (result.backtest, further, "Beyond 7 days the forecast is untested"),
        (dataclasses.replace(result.backtest, scores=result.backtest.scores.assign(coverage_95=0.7)), None, "held 70%"),
    ):
        trust = judge(result.posterior, record, projected)
        assert trust.level == "care" and reason in trust.reasons[0]


def recipe_of(totals):
    counts = read_counts(totals, [None], {"counts": "cumulative"})
    return next(task.tasks_of(counts, lambda _: 2e9, Request(7, 0, 0), lambda _: None))[1].recipe


def test_a_correction_before_silent_days_neither_widens_the_future_nor_passes():
    totals = 100 * NEW.cumsum().rename(columns=lambda name: name.removeprefix("new_"))
    sound, week = recipe_of(totals), totals["cases"].iloc[-8] - totals["cases"].iloc[-15]
    totals.iloc[-7:] = totals.iloc[-8].to_numpy() + np.outer([4, 4, 4, 2, 2, 2, 2], [week // 20, week // 500])
    spoilt = recipe_of(totals)
    assert spoilt["measures"]["cases"]["spread"][3] < 1 and doubts_about_last_rows(sound) == []
    assert "of the last week's cases are in" in doubts_about_last_rows(spoilt)[0]


def test_reports_that_stop_for_good_are_doubted():
    totals = NEW.cumsum().rename(columns=lambda name: name.removeprefix("new_"))
    totals.iloc[-35:] = totals.iloc[-36].to_numpy()
    assert "If reporting has stopped" in doubts_about_last_rows(recipe_of(totals))[0]


@pytest.mark.slow
def test_chains_that_fail_are_tried_again_and_then_warned_of_with_the_files_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(task, "_TRIES", [dataclasses.replace(task._TRIES[0], draws=draws) for draws in (10, 20)])
    steps = []
    with pytest.warns(ej.EpijaxWarning, match="cannot be trusted"):
        result = ej.default_forecast(NEW, 2e7, days=7, seed=3, out=tmp_path, log=steps.append)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (
        result.trust == summary["trust"] == "bad"
        and not summary["converged"]
        and any("Trying a longer" in step for step in steps)
    )
    page = (tmp_path / "report.html").read_text()
    assert page.index("Do not rely on these numbers") < page.index("Expect about")
    assert [summary["repeat"][key] for key in ("command", "seed", "draws")] == [None, 3, 20]
