"""The default model on awkward series. All span twelve weeks or more, and so share one compilation."""

import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.problem.over_time import as_of

DATES = pd.date_range("2021-01-01", periods=120, name="date")


def totals(cases, deaths):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"cases": rng.poisson(cases, 120).cumsum() + 1, "deaths": rng.poisson(deaths, 120).cumsum()}, DATES
    )


def next_week(frame, population):
    posterior = ej.sample(ej.default_problem(frame, population), target_accept=0.9)
    assert posterior.converged
    return ej.forecast(posterior, days=7).draws["new_cases"].sum("date").quantile([0.025, 0.5, 0.975]).to_numpy()


@pytest.mark.slow
def test_steady_growth_is_carried_on():
    rate = 200 * np.exp(0.015 * np.arange(127))
    low, middle, high = next_week(totals(rate[:120], 0.02 * rate[:120]), 2e7)
    assert low < rate[120:].sum() < high and middle == pytest.approx(rate[120:].sum(), rel=0.12)


@pytest.mark.slow
def test_a_town_with_a_handful_of_cases():
    low, _, high = next_week(totals(0.08, 0.0), 4000)
    assert low == 0 and 1 <= high <= 8


@pytest.mark.slow
def test_a_series_of_zeros():
    assert next_week(totals(0.0, 0.0) * 0, 4000)[1] == 0


@pytest.mark.slow
def test_weekly_rows_give_the_same_problem_as_daily_ones():
    daily = totals(50.0, 2.0)
    pd.testing.assert_frame_equal(ej.default_problem(daily[::7], 1e6).data, ej.default_problem(daily, 1e6).data)
    low, _, high = next_week(daily[::7], 1e6)
    assert low < 350 < high


@pytest.mark.slow
def test_two_years_into_an_epidemic(real_data):
    frame = ej.read(real_data / "series" / "minas-gerais.csv")
    low, _, high = next_week(frame[:"2022-03-27"], 21_168_791)
    assert low < frame.loc["2022-03-28":"2022-04-03", "new_cases"].sum() < high


def test_an_earlier_origin_knows_nothing_of_later_data():
    frame = totals(50.0, 2.0)
    corrected = frame.copy()
    corrected.iloc[110:] -= [3000, 0]
    problems = [ej.default_problem(data, 1e6) for data in (frame, corrected)]
    first, second = (as_of(problem, problem.calendar.day("2021-04-10")) for problem in problems)
    pd.testing.assert_frame_equal(first.data, second.data)
    assert first.data.index[-1] == pd.Timestamp("2021-04-10")


@pytest.mark.parametrize(
    ("rows", "population", "options", "message"),
    [
        (120, None, {}, "--population"),
        (120, -5, {}, "positive"),
        (120, 100, {}, "exceed the population"),
        (2, 1e6, {}, "a trend needs 3"),
        (120, 1e6, {"latent_days": 0}, "--latent-days"),
    ],
)
def test_mistakes(rows, population, options, message):
    with pytest.raises(ej.EpijaxError, match=message):
        ej.default_problem(totals(50.0, 2.0).iloc[:rows], population, **options)
