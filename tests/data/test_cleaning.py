import numpy as np
import pandas as pd
import pytest

from epijax.data import read
from epijax.data.cleaning import clean


def cleaned(totals):
    index = pd.date_range("2021-01-01", periods=len(totals), name="date")
    frame, notes = clean(pd.DataFrame({"cases": totals}, index, dtype=float))
    return frame["cases"].to_numpy(), " ".join(notes)


@pytest.mark.parametrize("seed", range(10))
def test_any_series_ends_whole_rising_and_on_its_last_total(seed):
    rng = np.random.default_rng(seed)
    for _ in range(30):
        days = rng.integers(1, 150)
        new = rng.poisson(10 ** rng.uniform(-1.5, 4), days) * rng.choice(
            [1, 0, -3, 40], days, p=[0.8, 0.14, 0.03, 0.03]
        )
        totals = np.maximum(new.cumsum(), 0) / rng.choice([1, 3])
        totals[1:][rng.random(days - 1) < rng.choice([0, 0.3])] = np.nan
        result = cleaned(totals)[0]
        result = result[~np.isnan(result)]
        assert (np.diff(result) >= 0).all() and (result == result.round()).all() and result[0] >= 0
        assert result[-1] == totals[~np.isnan(totals)][-1].round()


@pytest.mark.parametrize("totals", [[], [np.nan] * 3, [0] * 40, [7], np.arange(40) * 100])
def test_nothing_to_repair(totals):
    result, notes = cleaned(totals)
    np.testing.assert_array_equal(result, totals)
    assert not notes


@pytest.mark.parametrize("day", [30, 59])
def test_a_dump_is_spread_over_earlier_days(day):
    new = np.full(60, 100)
    new[day] += 100 * (day - 1) // 2
    result, notes = cleaned(new.cumsum())
    assert np.diff(result).tolist() == [150] * (day - 1) + [100] * (60 - day) and "backlog" in notes


@pytest.mark.parametrize("every", [1, 7])
def test_doubling_every_three_days_is_no_dump_wherever_it_is_cut(every):
    day = np.arange(130)
    new = 100 + 100 * 2 ** ((25 - np.abs(day - 95)) / 3)
    totals = np.random.default_rng(0).poisson(new).cumsum()[day // every * every]
    assert not any("backlog" in cleaned(totals[:end])[1] for end in range(65, 130))


def test_a_small_towns_zeros_and_clusters_are_real():
    for seed in range(20):
        totals = np.random.default_rng(seed).negative_binomial(0.3, 0.3, 120).cumsum()
        result, notes = cleaned(totals)
        assert "backlog" not in notes and np.isnan(result).mean() < 0.1


@pytest.mark.parametrize("weekly", [2, 700])
def test_a_weekly_reporters_flat_days_are_missing(weekly):
    result, notes = cleaned(np.repeat(np.arange(1, 9) * weekly, 7)[:-3])
    assert np.flatnonzero(~np.isnan(result)).tolist() == list(range(0, 56, 7)) and "weekly" in notes


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        ([10, 20, 30, 0, 50], [10, 20, 30, np.nan, 50]),
        ([10, 20, 77, 50, 60], [10, 20, 50, 50, 60]),
        ([120, 140, 160, 180, 200, 100, 110], [60, 70, 80, 90, 100, 100, 110]),
    ],
)
def test_falls(totals, expected):
    np.testing.assert_array_equal(cleaned(totals)[0], expected)


@pytest.mark.parametrize(("state", "date"), [("RJ", "2021-09-18"), ("RS", "2021-07-23"), ("RN", "2021-06-23")])
def test_known_dumps_are_found(real_data, state, date):
    published = read(real_data / "series/states.csv", place=state)
    assert clean(published)[0]["cases"].dropna().diff()[date] < published.loc[date, "new_cases"] / 5


def test_omicron_in_brazil_is_no_dump_on_any_day(real_data):
    published = read(real_data / "series/brazil.csv").loc["2021-10-01":]
    for date in pd.date_range("2021-12-28", "2022-02-15"):
        assert not any("backlog" in note for note in clean(published.loc[:date])[1]), date


@pytest.mark.parametrize(
    ("step", "tail", "days"),
    [(1, [0.7, 0.4, 0.1], 3), (1, [1.0, 1.0, 0.1], 0), (1, [1.0, 0.0, 0.0], 0), (7, [1.0, 1.0, 0.3], 1)],
)
def test_last_days_that_tail_off_are_noted_and_left_as_they_are(step, tail, days):
    weekdays = np.tile([1.2, 1.1, 1.0, 1.0, 1.0, 0.4, 0.3] if step == 1 else np.ones(7), 5)
    new = np.round(500 * weekdays * np.r_[np.ones(32), tail])
    dates = pd.date_range("2021-11-01", periods=35, freq=f"{step}D")
    totals, notes = clean(pd.DataFrame({"admissions": new.cumsum()}, dates))
    late = [note for note in notes if "Late reports" in note]
    assert len(late) == bool(days) and all(note.count("-") - 2 == 2 * days for note in late)
    assert totals["admissions"].max() == new.sum()


def test_a_steady_decline_is_not_taken_for_late_reports():
    new = np.round(50_000 * 0.88 ** np.arange(42))
    assert clean(pd.DataFrame({"cases": new.cumsum()}, pd.date_range("2021-11-01", periods=42)))[1] == []
