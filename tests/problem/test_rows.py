"""What a row means: its period, a ratio within it, and its number."""

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import LogNormal

import epijax as ej

LINE = ej.Model(lambda t, y, p: {"-> A": p.k * t, "-> B": 10.0}, {"A": 0, "B": 0})
PRIOR = {"k": LogNormal(0.0, 1.0)}
DAYS = np.arange(1, 43)


def frame(days, **others):
    """Daily rows, in which `n` has a value only on `days`."""
    return pd.DataFrame({"n": np.where(np.isin(DAYS, days), 5.0, np.nan), **others}, DAYS)


def expected(data, how, **options):
    problem = ej.Problem(LINE, data, PRIOR, {"n": how}, steps_per_day=1, **options)
    return np.asarray(problem.density.predict({"k": 2.0}).rows["n"])[data["n"].notna()]


WEEKLY, UNEVEN = DAYS[6::7], np.array([3, 7, 10, 14, 17, 21, 30])


@pytest.mark.parametrize(
    ("days", "period", "starts"),
    [(WEEKLY, 7, WEEKLY - 7), (WEEKLY, 1, WEEKLY - 1), (UNEVEN, "since_last", np.array([0, *UNEVEN[:-1]]))],
)
def test_a_column_has_its_own_period(days, period, starts):
    np.testing.assert_allclose(expected(frame(days), ej.Poisson("-> A", period=period)), days**2 - starts**2)


def test_a_period_also_settles_rows_that_are_absent():
    np.testing.assert_allclose(expected(frame(UNEVEN).dropna(), ej.Poisson("-> A", period=1)), 2 * UNEVEN - 1)


@pytest.mark.parametrize(("days", "option"), [(WEEKLY, "period=7"), (UNEVEN, "period='since_last'")])
def test_a_sparser_column_is_asked_about(days, option):
    with pytest.raises(ej.EpijaxError, match=option):
        expected(frame(days), ej.Poisson("-> A"))


@pytest.mark.parametrize(
    ("data", "period", "message"),
    [
        (frame(DAYS[DAYS % 7 > 1]), None, "same days of the week"),
        (frame([*range(1, 15), 21, 28, 35, 42]), None, "same days of the week"),
        (frame(WEEKLY).fillna(0), None, "zero on all but one"),
        (frame(DAYS[6:]), 7, "overlap"),
    ],
)
def test_a_habit_of_reporting_is_warned_of(data, period, message):
    with pytest.warns(ej.EpijaxWarning, match=message):
        ej.Problem(LINE, data, PRIOR, {"n": ej.Poisson("-> A", period=period)})


@pytest.mark.parametrize("seed", range(3))
def test_values_missing_by_chance_and_sparse_levels_are_no_alarm(seed):
    days = DAYS[np.random.default_rng(seed).random(42) > 0.3]
    np.testing.assert_allclose(expected(frame(days), ej.Poisson("-> A")), 2 * days - 1)
    np.testing.assert_allclose(expected(frame(WEEKLY), ej.Poisson("A")), WEEKLY**2)


def test_a_level_with_a_period_is_its_average():
    means = [np.mean(np.arange(day - 6, day + 1) ** 2) for day in WEEKLY]
    np.testing.assert_allclose(expected(frame(WEEKLY), ej.Normal("A", sd=1, period=7)), means)


@pytest.mark.parametrize("days", [WEEKLY, UNEVEN, DAYS])
@pytest.mark.parametrize(
    "x", [lambda run, p: run["-> A"] / (run["-> A"] + run["-> B"]), lambda run, p: run["-> A"] / (run["-> A"] + 10)]
)
def test_a_ratio_is_that_of_the_rows_totals(days, x):
    lengths = np.diff(days, prepend=0)
    flowed = days**2 - (days - lengths) ** 2
    np.testing.assert_allclose(
        expected(frame(days).dropna() / 10, ej.Normal(x, sd=1)), flowed / (flowed + 10 * lengths)
    )


def test_a_function_that_may_or_may_not_add_up_is_asked_about():
    def percent(run, p):
        return 100 * run["-> A"] / (run["-> A"] + 10)

    data, flowed = frame(WEEKLY).dropna(), 14 * WEEKLY - 49
    with pytest.raises(ej.EpijaxError, match="summed=False"):
        expected(data, ej.Normal(percent, sd=1))
    np.testing.assert_allclose(
        expected(data, ej.Normal(percent, sd=1, summed=False, period=7)), 100 * flowed / (flowed + 70)
    )
    np.testing.assert_allclose(expected(data, ej.Normal(lambda run, p: run["-> A"] + 3, sd=1)), flowed + 21)


@pytest.mark.parametrize("first", [1990, 202001, 43831])
def test_a_calendars_numbers_are_asked_about_and_start_settles_them(first):
    data = pd.DataFrame({"n": 5.0}, range(first, first + 12))
    with pytest.raises(ej.EpijaxError, match=f"start={first - 1}"):
        expected(data, ej.Poisson("-> A"))
    np.testing.assert_allclose(expected(data, ej.Poisson("-> A"), start=first - 1), 2 * np.arange(1, 13) - 1)


@pytest.mark.slow
def test_years_and_periods_reach_forecasts_backtests_and_the_report(tmp_path):
    days = np.arange(1, 37)
    data = pd.DataFrame({"a": 100 * (2 * days - 1), "b": np.where(days % 3 == 0, 30, np.nan)}, 1989 + days)
    observe = {"a": ej.Poisson("-> A"), "b": ej.Poisson("-> B", period=3)}
    problem = ej.Problem(LINE, data, {"k": LogNormal(5.0, 1.0)}, observe, start=1989, steps_per_day=1)
    posterior = ej.sample(problem)
    projected = ej.forecast(posterior, 3)
    assert projected.expected["a"].sel(day=2026).mean() == pytest.approx(7300, rel=0.01)
    scores = ej.backtest(problem, [2019], days=6, period=3).scores.query("model == 'epijax' and variable == 'b'")
    assert scores[["origin", "end", "observed"]].to_numpy().tolist() == [[2019, 2022, 30], [2019, 2025, 30]]
    assert "day 2028" in posterior.report(tmp_path / "r.html", forecast=projected).read_text()


@pytest.mark.parametrize("option", ["sd", "fraction"])
def test_a_setting_for_each_row_is_explained(option):
    with pytest.raises(ej.EpijaxError, match="takes one number"):
        expected(frame(DAYS), ej.Normal("-> A", **{option: np.ones(42)}))
