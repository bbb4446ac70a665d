"""An official's numbers, from made-up weeks whose answers are known."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from epijax.analysis.levels import chance_above, levels_of
from epijax.surveillance.briefing import Weekly
from epijax.surveillance.waves import peak_of, seasons_of

SATURDAYS = pd.date_range("2020-01-04", periods=300, freq="7D", name="date")


def weekly(past, *futures):
    """Each future is one draw, without noise."""
    past, weeks = pd.Series(past, SATURDAYS[: len(past)], float), len(futures[0])
    paths = np.array([[[*past[-12:], *future] for future in futures]], float)
    dates = SATURDAYS[max(len(past) - 12, 0) : len(past) + weeks]
    expected = xr.DataArray(paths, {"date": dates}, ["scenario", "draw", "date"])
    return Weekly("new_cases", past.cumsum(), past, pd.DataFrame(), expected[:, :, -weeks:], expected)


def bump(weeks, at, height):
    return 20 + height * np.exp(-(((weeks - at) / 5) ** 2))


def test_the_chances_of_growth_and_of_the_peak_count_the_paths():
    own = weekly([50, 100, 200, 400], [300, 200, 100], [500, 600, 550], [450, 700, 300], [500, 600, 700])
    peak = peak_of(own)
    assert (own.growing, own.trend, own.last(2)) == (0.75, "probably growing", (600, None, False))
    assert np.isnan(own.last(5).reported)
    assert (peak.passed, peak.within, peak.later) == (0.25, 0.5, 0.25)
    assert peak.week == SATURDAYS[5] and peak.heights.tolist() == [600, 700]
    assert chance_above(own.coming, 480)[0].values.tolist() == [0.5, 0.75, 0.75]


@pytest.mark.parametrize(("now", "passed", "highest"), [(20, 1, 10), (30, 1, 10), (42, 0, 41), (56, 1, 48)])
def test_the_peak_is_that_of_the_present_wave_however_high_the_last_was(now, passed, highest):
    weeks = np.arange(70)
    counts = bump(weeks, 10, 5000) + bump(weeks, 48, 800)
    peak = peak_of(weekly(counts[:now], counts[now : now + 4]))
    assert (peak.passed, peak.is_over) == (passed, now == 30) and peak.so_far.idxmax() == SATURDAYS[highest]


@pytest.mark.parametrize("mean", [0.5, 5, 50, 5000])
def test_chance_alone_makes_no_wave(mean):
    rng = np.random.default_rng(0)
    assert all(peak_of(weekly(rng.poisson(mean, 52), [mean] * 4)) is None for _ in range(10))


def test_a_repaired_or_incomplete_week_is_not_given_as_reported():
    own = weekly([100, 100, 100, 60], [100])
    blank_day = dataclasses.replace(own, published=own.published - [0, 0, 15, 15])
    assert blank_day.last(2) == (145, 160, False) and blank_day.repaired.tolist() == [False, False, True, False]
    late = dataclasses.replace(blank_day, late=pd.DataFrame({SATURDAYS[3]: [30, 40, 50]}))
    assert late.last(2) == (145, 200, True)


def test_a_few_events_show_no_trend():
    assert weekly([0, 1, 2, 4], [8]).trend == "too few" and weekly([1, 2, 4, 8], [16]).trend == "growing"


@pytest.mark.parametrize(("peak_month", "first_month"), [(1, 7), (7, 1)])
def test_seasons_start_at_the_low_in_either_hemisphere(peak_month, first_month):
    angle = 2 * np.pi * (SATURDAYS.month - peak_month) / 12
    past = pd.Series(np.round(100 * (2 + np.cos(angle)) * np.linspace(1, 1.05, 300)), SATURDAYS)[:215]
    found = seasons_of(past)
    assert set(found.weeks.columns.month) == {first_month} and seasons_of(past[:50]) is None
    for start, total in found.totals.dropna().items():
        assert total == past[start:].iloc[: found.now + 1].sum()
    assert found.totals.iloc[-1] == past[found.weeks.columns[-1] :].sum()
    assert np.isnan(found.totals.iloc[0]) == (first_month == 7)  # The data start within that season.


def test_levels_as_users_write_them():
    levels = levels_of([500, "deaths = 2.5", "10/100k"]) + levels_of({"new_deaths": [1, "2/100K"]})
    settled = [level.settled(["new_cases", "new_deaths"], 3e5)[:2] for level in levels]
    assert settled == [("new_cases", 500), ("new_deaths", 2.5), ("new_cases", 30), ("new_deaths", 1), ("new_deaths", 6)]
    assert levels_of(1.234) == levels_of(str(levels_of("1.2340")[0])) == [("", 1.234, False, None)]
    for text in ("1.500", "1.234", "deaths=12.345/100k", "1,500", "nan", "many"):
        with pytest.raises(ValueError, match="takes a number"):
            levels_of(text)
