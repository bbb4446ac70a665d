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


@pytest.mark.parametrize("numbers", [[202151, 202152, 202201, 202202], [50, 51, 52, 1, 2]])
def test_weeks_that_start_again_are_refused(numbers):
    with pytest.raises(ej.EpijaxError, match="New Year"):
        expected(pd.DataFrame({"n": 5.0}, numbers), ej.Poisson("-> A"), start=numbers[0] - 1)


def test_months_keep_their_first_row_and_their_length():
    data = pd.DataFrame({"n": 5.0}, pd.date_range("2021-02-28", periods=6, freq="ME"))
    problem = ej.Problem(LINE, data, PRIOR, {"n": ej.Poisson("-> A")}, start="2021-01-31")
    assert problem.columns["n"].lengths.tolist() == data.index.day.tolist()
    assert problem.columns["n"].period == 30


def test_weekly_counts_beside_their_totals_are_weekly():
    data = frame(WEEKLY).rename(columns={"n": "new_n"}).assign(n=lambda d: d["new_n"].cumsum()).iloc[7:]
    assert ej.Problem(LINE, data, PRIOR, {"new_n": ej.Poisson("-> A")}).columns["new_n"].period == 7


def test_a_delayed_average_is_over_the_rows_days():
    found = expected(frame(WEEKLY[1:]), ej.Normal("B", sd=1, period="since_last", delay=5))
    np.testing.assert_allclose(found, 10 * (WEEKLY[1:] - 3 - 5))


@pytest.mark.slow
def test_phases_keep_their_rows_lengths_and_numbers():
    days = np.array([7, 14, 21, 28, 42, 49, 56, 63])
    data = pd.DataFrame({"n": 100 * np.diff(days, prepend=0)}, 1950 + days)
    model = ej.Model(lambda t, y, p: {"-> A": p.k}, {"A": 0})
    problem = ej.Problem(
        model, data, {"k": LogNormal(4.6, 1.0)}, {"n": ej.Poisson("-> A")}, start=1950, steps_per_day=1
    )
    second = ej.fit_phases(problem, [1978], starts=2)[1]
    assert second.params["k"] == pytest.approx(100, rel=1e-3) and second.expected.index[0] == 1992
    with pytest.warns(ej.EpijaxWarning, match="starts after the forecast ends"):
        ej.forecast(second, 3, {"late": ej.Change("k", 0.5, start=2015)}, draws=32)


@pytest.mark.slow
def test_the_ratios_of_strata_are_not_added_up(tmp_path):
    model = ej.Model(lambda t, y, p: {"-> A": p.k, "-> B": 6.0}, {"A": np.zeros(3), "B": 0}, strata={"age": "abc"})
    share = {"n": ej.Normal(lambda run, p: run["-> A"] / (run["-> A"] + run["-> B"][:, None]), sd=1e-4)}
    with pytest.raises(ej.EpijaxError, match="do not add up"):
        ej.Problem(model, pd.DataFrame({"n": 0.4}, WEEKLY), PRIOR, share)
    data = pd.concat({"n": pd.DataFrame(0.4, WEEKLY, list("abc"))}, axis=1)
    page = ej.sample(ej.Problem(model, data, PRIOR, share, steps_per_day=1)).report(tmp_path / "r.html").read_text()
    assert "“n” to stand at 0.4 (0.399" in page
