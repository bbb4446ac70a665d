import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.surveillance import forecast as job
from epijax.surveillance.inputs import read_counts

DATES = pd.date_range("2021-01-01", periods=120, name="date")
NEW = pd.DataFrame(np.random.default_rng(0).poisson([50, 2], (120, 2)), DATES, ["new_cases", "new_deaths"])


def test_a_frame_is_always_read_and_keeps_what_was_known_of_it():
    frame = read_counts(NEW.reset_index().assign(place="Vila", population=9000), {}).frame
    assert frame["cases"].iloc[-1] == NEW["new_cases"].sum()
    again = read_counts(frame, {"place": "vila"}).frame
    pd.testing.assert_frame_equal(again[["cases", "deaths"]], frame[["cases", "deaths"]])
    assert again.attrs["population"] == 9000 and set(again.attrs["notes"]) >= set(frame.attrs["notes"])
    daily = frame[["cases"]].diff().dropna()  # It has the attrs of running totals.
    assert read_counts(daily, {}).frame["cases"].iloc[-1] == NEW["new_cases"].iloc[1:].sum()
    with pytest.raises(ej.EpijaxError, match="holds Vila"):
        read_counts(frame, {"place": "Aldeia"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"palce": "Vila"}, "Did you mean 'place'"),
        ({"days": 0}, "days must be"),
        ({"hubverse": True}, "needs out="),
        ({"window": 3}, "window must be"),
    ],
)
def test_mistakes_are_found_before_the_work(options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.default_forecast(NEW, 1e6, **options)


@pytest.mark.slow
def test_without_a_folder_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = ej.default_forecast(NEW, 1e6, days=7)
    week = result.forecast.draws["new_cases"].sum("date").median("draw").to_series()
    assert week["optimistic"] < week["current"] == pytest.approx(350, rel=0.15)
    assert week["current"] < week["pessimistic"] and result.trust == "good"
    assert result.files == () and not any(tmp_path.iterdir())


@pytest.mark.slow
def test_chains_that_fail_are_tried_again_and_then_warned_of_with_the_files_kept(tmp_path, monkeypatch):
    for name, draws in (("_FIRST_TRY", 10), ("_SECOND_TRY", 20)):
        monkeypatch.setattr(job, name, dataclasses.replace(getattr(job, name), warmup=50, draws=draws))
    steps = []
    with pytest.warns(ej.EpijaxWarning, match="cannot be trusted"):
        result = ej.default_forecast(NEW, 1e6, days=7, seed=3, out=tmp_path, log=steps.append)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert result.trust == "bad" and not summary["converged"] and any("Trying a longer" in step for step in steps)
    assert [summary["repeat"][key] for key in ("command", "seed", "draws")] == [None, 3, 20]
