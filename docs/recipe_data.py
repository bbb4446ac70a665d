"""Writes the recipes' data to the current folder. They are simulated with SciPy and NumPy alone, from `TRUTH`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

TRUTH: dict[str, dict[str, Any]] = {
    "serosurvey": {"beta": 0.32, "I0": 150, "cases_fraction": 0.15, "cases_dispersion": 0.03},
    "deaths": {
        "beta": 0.3,
        "I0": 200,
        "to_death": 15,
        "deaths_fraction": 0.008,
        "cases_weekday": np.array([1.3, 1.2, 1.1, 1.1, 1.0, 0.8, 0.5]) / 7,
    },
    "wastewater": {"beta": 0.36, "I0": 8, "shed": 0.05, "copies_sd": 0.35},
    "vector": {"bite": 3.2, "season": 0.5, "peak": 12},
    "hiv": {"beta": 1.8, "at_risk": 0.3, "caution": 4.0},
    "ages": {"susceptibility": np.array([0.0046, 0.0028, 0.0034]), "cases_fraction": 0.2},
}


def solve(slope: Callable[..., Any], first: Sequence[float], times: Any) -> np.ndarray:
    """Each variable at `times`, from `first` at time 0."""
    return solve_ivp(slope, (0, times[-1]), first, "LSODA", times, rtol=1e-9, atol=1e-9).y


def sir(beta: float, first: float, people: float, times: Any) -> np.ndarray:
    def slope(t: float, y: np.ndarray) -> list[float]:
        return [-beta * y[0] * y[1] / people, beta * y[0] * y[1] / people - 0.2 * y[1], 0.2 * y[1]]

    return solve(slope, [people - first, first, 0], times)


def noisy(rng: np.random.Generator, mean: np.ndarray, dispersion: float) -> np.ndarray:
    return rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, np.shape(mean)))


def serosurvey(rng: np.random.Generator, p: dict[str, Any]) -> pd.DataFrame:
    susceptible, _, recovered = sir(p["beta"], p["I0"], 200_000, np.arange(46))
    cases = noisy(rng, -np.diff(susceptible) * p["cases_fraction"], p["cases_dispersion"])
    days, tested = np.array([25, 35, 45]), np.array([800, 1500, 1200])
    immune = recovered[days] / 200_000
    survey = pd.DataFrame(
        {"tested": tested, "positive": rng.binomial(tested, 0.9 * immune + 0.01 * (1 - immune))}, days
    )
    return pd.DataFrame({"cases": cases}, np.arange(1, 46)).join(survey).rename_axis("day")


def deaths(rng: np.random.Generator, p: dict[str, Any]) -> pd.DataFrame:
    """Each infection is given its own moment and its own delays."""
    fine = np.linspace(0, 84, 84 * 20 + 1)
    infections = -np.diff(sir(p["beta"], p["I0"], 2e6, fine)[0])
    dates = pd.date_range("2021-01-04", periods=84, name="date")

    def moments(mean: np.ndarray) -> np.ndarray:
        each = np.repeat(fine[:-1], rng.poisson(mean))
        return each + rng.uniform(0, 1 / 20, len(each))

    onsets = moments(0.05 * infections * np.repeat(7 * p["cases_weekday"][dates.day_of_week], 20))
    in_by_now = onsets + stats.lognorm(0.5, scale=3).rvs(len(onsets), rng) <= 84
    died = moments(p["deaths_fraction"] * infections)
    died += stats.gamma(4, scale=p["to_death"] / 4).rvs(len(died), rng)
    weekly = pd.Series(np.histogram(died, np.arange(0, 85, 7))[0], dates[6::7])
    return pd.DataFrame({"cases": np.histogram(onsets[in_by_now], np.arange(85))[0], "deaths": weekly}, dates)


def wastewater(rng: np.random.Generator, p: dict[str, Any]) -> pd.DataFrame:
    times = np.round(np.cumsum(rng.uniform(2, 5, 32)), 2)
    level = np.repeat(p["shed"] * sir(p["beta"], p["I0"], 80_000, times)[1], 2)
    copies = np.round(level * rng.lognormal(0, p["copies_sd"], len(level)), 1)
    return pd.DataFrame({"copies": np.where(copies <= 10, 0, copies)}, pd.Index(np.repeat(times, 2), name="day"))


def vector(rng: np.random.Generator, p: dict[str, Any]) -> pd.DataFrame:
    def slope(t: float, y: np.ndarray) -> list[float]:
        susceptible, ill, clean, carrying, _ = y
        emerging = 0.7 * 1e5 * (1 + p["season"] * np.cos(2 * np.pi * (t - p["peak"]) / 52))
        to_host, to_vector = 0.3 * p["bite"] * carrying * susceptible / 1e5, 0.3 * p["bite"] * clean * ill / 1e5
        return [-to_host, to_host - ill, emerging - to_vector - 0.7 * clean, to_vector - 0.7 * carrying, to_host]

    infected = solve(slope, [1e5 - 50, 50, 1e5, 0, 0], np.arange(53))[-1]
    cases = noisy(rng, 0.1 * np.diff(infected), 0.02)
    return pd.DataFrame({"cases": cases}, pd.date_range("2019-01-06", periods=52, freq="7D", name="date"))


def hiv(rng: np.random.Generator, p: dict[str, Any]) -> pd.DataFrame:
    def slope(t: float, y: np.ndarray) -> list[float]:
        low, exposed, living = y
        prevalence = living / y.sum()
        new = p["beta"] * np.exp(-p["caution"] * prevalence) * exposed * prevalence
        entering = 0.03 * y.sum()
        return [
            entering * (1 - p["at_risk"]) - 0.02 * low,
            entering * p["at_risk"] - new - 0.02 * exposed,
            new - 0.11 * living,
        ]

    years = np.round(1986 + np.cumsum(rng.uniform(0.3, 2, 24)), 2)
    run = solve(slope, [1 - p["at_risk"], p["at_risk"] - 0.005, 0.005], years - 1985)
    prevalence = run[2] / run.sum(axis=0)
    error = np.round(rng.uniform(0.002, 0.006, len(years)), 4)
    measured = np.round(prevalence + error * rng.standard_t(4, len(years)), 4)
    return pd.DataFrame({"prevalence": measured, "error": error}, pd.Index(years, name="year"))


def ages(rng: np.random.Generator, p: dict[str, Any]) -> pd.DataFrame:
    people, leaving = np.array([1e5, 2e5, 1e6]), np.array([1 / 5, 1 / 10, 1 / 50]) / 12
    contacts = np.array([[150, 90, 120], [45, 330, 150], [12, 30, 240]])

    def aged(x: np.ndarray) -> np.ndarray:
        return np.append(0, (leaving * x)[:-1]) - leaving * x

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        susceptible, ill, _ = y.reshape(3, 3)
        new = p["susceptibility"] * susceptible * (contacts @ (ill / people))
        born = np.array([leaving[0] * people[0], 0, 0])
        return np.concatenate([born + aged(susceptible) - new, aged(ill) + new - 0.7 * ill, new])

    infected = solve(slope, [*(people - 100), 100, 100, 100, 0, 0, 0], np.arange(37))[6:]
    cases = noisy(rng, p["cases_fraction"] * np.diff(infected).T, 0.02)
    return pd.DataFrame(cases, pd.RangeIndex(1, 37, name="month"), ["0-4", "5-14", "15+"])


def main(seed: int = 0) -> None:
    for make in (serosurvey, deaths, wastewater, vector, hiv, ages):
        make(np.random.default_rng(seed), TRUTH[make.__name__]).to_csv(f"{make.__name__}.csv")


if __name__ == "__main__":
    main()
