"""Moreira (UFFS, 2021): Brazil's first 450 days with immunity that ends, and what vaccination changed by day 1000."""

from collections.abc import Sequence
from typing import Any

import _plots as plots
import jax.numpy as jnp
import numpy as np
import pandas as pd
from _study import PLACES, Study, interval, weekly
from numpyro.distributions import Uniform

import epijax as ej

MODEL = ej.models.delayed_sirs()
PUBLISHED = {"N": PLACES["brazil"].population}
START, FITTED, DAYS = pd.Timestamp("2020-02-25"), 450, 1000
DATES = pd.date_range(START, periods=DAYS + 1)
REPORTED, LAG = 0.3, 20
THESIS_R2 = {"daily cases": 0.724, "total cases": 0.988, "daily deaths": 0.818, "total deaths": 0.983}
BOUNDS = {
    "k1": Uniform(0.1, 2.0),
    "k2": Uniform(0.0, 0.03),
    "k3": Uniform(0.015, 0.035),
    "k4": Uniform(0.02, 0.2),
    "k5": Uniform(0.05, 0.12),
    "p1": Uniform(0.0, 0.01),
    "p2": Uniform(0.0, 0.02),
}
SLOW = {"k2": Uniform(0.0, 0.1), "k3": Uniform(0.003, 0.015), "k4": Uniform(0.005, 0.2), "k5": Uniform(0.0, 0.12)}
"""Bounds for a cycle of 14 months or more, where those above keep it near the thesis's 8."""
SERIES = {
    "daily cases": lambda run, p: REPORTED * run["S -> I"],
    "total cases": lambda run, p: REPORTED * jnp.cumsum(run["S -> I"]),
    "daily deaths": lambda run, p: run["R -> D"],
    "total deaths": lambda run, p: run["D"],
}


def four_series(frame: pd.DataFrame) -> pd.DataFrame:
    """What the thesis compares with, from day 1: the totals, and 7-day trailing means of their rises."""
    totals = frame.loc[DATES[1] :, ["cases", "deaths"]].ffill()
    daily = totals.diff().fillna(totals).rolling(7, min_periods=1).mean()
    return daily.add_prefix("daily ").join(totals.add_prefix("total "))[list(SERIES)]


def r2(frame: pd.DataFrame, params: dict[str, Any]) -> dict[str, float]:
    run, observed = ej.simulate(MODEL, params, FITTED, steps_per_day=1), four_series(frame).iloc[:FITTED]
    errors = observed - np.column_stack([series(run, params)[1:] for series in SERIES.values()])
    scores = 1 - (errors**2).mean() / observed.var(ddof=0)
    return {**scores, "mean": scores.mean()}


def r2_problem(frame: pd.DataFrame, **bounds: Any) -> ej.Problem:
    observe = {name: ej.Observation(series, summed=False) for name, series in SERIES.items()}
    params = {**PUBLISHED, **BOUNDS, **bounds}
    return ej.Problem(MODEL, four_series(frame).iloc[:FITTED], params, observe, steps_per_day=1)


def _doses(t: Any, p: Any) -> Any:
    return p.pace * ej.series(t - p.lag, p.given)


def vaccination(frame: pd.DataFrame) -> dict[str, Any]:
    """Second and single doses as given up to day 500, then their mean since day 355; each takes `LAG` days to work."""
    given = frame["fully_vaccinated"].reindex(DATES[:501]).ffill().fillna(0).diff().to_numpy()[1:]
    return {"doses": _doses, "given": np.append(given, given[354:].mean()), "pace": 1.0, "lag": LAG}


def scenarios(frame: pd.DataFrame) -> pd.DataFrame:
    """The thesis's scenarios. `factor` multiplies transmission from the day `since`."""
    month_later = np.flatnonzero(vaccination(frame)["given"])[0] + LAG + 30
    changes: dict[str, dict[str, Any]] = {
        "as it happened": {},
        "no vaccination": {"pace": 0},
        "twice the doses": {"pace": 2},
        "three times the doses": {"pace": 3},
        "90 days earlier": {"lag": LAG - 90},
        "90 days later": {"lag": LAG + 90},
        "transmission -5%": {"factor": 0.95},
        "transmission +5%": {"factor": 1.05},
        "transmission +3% once vaccinating": {"factor": 1.03, "since": month_later},
        "transmission +5% once vaccinating": {"factor": 1.05, "since": month_later},
    }
    usual = {"pace": 1, "lag": LAG, "factor": 1, "since": 0}
    return pd.DataFrame([usual | change for change in changes.values()], index=list(changes), dtype=float)


def _paths(run: ej.Trajectory) -> dict[str, Any]:
    return {name: series(run, None) for name, series in SERIES.items()}


def run_scenarios(frame: pd.DataFrame, **draws: Any) -> Any:
    """All of them in one batch: at the published constants, or at each of a posterior's `draws`."""
    over, change = scenarios(frame), ej.Change("beta", "factor", start="since")
    params = {**PUBLISHED, "doses": _doses, "given": vaccination(frame)["given"], **({"k1": _k1} if draws else {})}
    runs = ej.sweep(MODEL, params, over, DAYS, _paths, changes=change, start=START, steps_per_day=1, **draws)
    return runs.assign_coords(scenario=list(over.index))


def counts_problem(frame: pd.DataFrame) -> ej.Problem:
    """Weekly new counts over the same 450 days, with vaccination as it happened.

    The noise has a constant variance, as R² assumes. Noise in proportion to the counts would bend the whole curve to
    the first few cases, and miss the wave of 2021.
    """
    observe = {"new_cases": ej.Normal("S -> I", fraction=REPORTED), "new_deaths": ej.Normal("R -> D")}
    params = {**PUBLISHED, **BOUNDS, **vaccination(frame), "k1": _k1, "opening": Uniform(5.0, 20.0)}
    return ej.Problem(MODEL, weekly(frame, START, DATES[FITTED]), params, observe, start=START, steps_per_day=1)


def _k1(t: Any, p: Any) -> Any:
    """From `opening`, the sum of `k1 * exp(-k4 * t)` over all days, which the data fix far better than either."""
    return p.opening * (1 - jnp.exp(-p.k4))


def draw(axes: np.ndarray, params: dict[str, Any], colour: str, label: str) -> ej.Trajectory:
    run = ej.simulate(MODEL, params, FITTED, steps_per_day=1)
    for panel, name in zip(axes, ("daily cases", "daily deaths"), strict=False):
        panel.plot(DATES[: FITTED + 1], SERIES[name](run, params), color=colour, label=label)
    return run


def refit(study: Study, frame: pd.DataFrame, axes: np.ndarray) -> None:
    study.row("r2", {"constants": "in the thesis", **THESIS_R2, "mean": np.mean(list(THESIS_R2.values()))})
    study.row("r2", {"constants": "published", **r2(frame, PUBLISHED)})
    study.row("r2", {"constants": "published, overload as printed", **r2(frame, {**PUBLISHED, "overload_base": 0.0})})
    study.row("constants", {"constants": "published", **{name: MODEL.defaults[name] for name in BOUNDS}})
    for label, bounds, colour in (("refitted", {}, plots.GREEN), ("refitted, slow cycle", SLOW, plots.RED)):
        fitted = study.judged(label.capitalize(), ej.fit, r2_problem(frame, **bounds), loss="r2")
        study.row("r2", {"constants": label, **r2(frame, fitted.params)})
        study.row("constants", {"constants": label, **{name: fitted.params[name] for name in BOUNDS}})
        draw(axes, fitted.params, colour, label.capitalize())


def lives_saved(study: Study, frame: pd.DataFrame, axes: np.ndarray) -> None:
    posterior = study.posterior("brazil", counts_problem(frame), draws=1500)
    published = run_scenarios(frame)["total deaths"].isel(date=-1)
    runs = run_scenarios(frame, posterior=posterior, draws=32 if study.quick else 400, seed=study.seed)
    deaths = runs["total deaths"].isel(date=-1)
    for name in deaths["scenario"].to_numpy():
        cells = {"published": float(published.loc[name]), "posterior": float(deaths.loc[name].median())}
        more = interval(deaths.loc[name] - deaths.loc["as it happened"])
        study.row("scenarios", {"deaths by day 1000": name, **cells, **{f"more, {k}": v for k, v in more.items()}})
    observed, actual = four_series(frame).loc[: DATES[-1]], runs.sel(scenario="as it happened")
    last = {"date": f"{observed.index[-1]:%Y-%m-%d}", "reported deaths": observed["total deaths"].iloc[-1]}
    study.row("afterwards", {**last, **interval(actual["total deaths"].isel(date=len(observed)))})

    for panel, name in zip(axes, ("daily cases", "daily deaths"), strict=False):
        plots.band(panel, DATES[: FITTED + 1], actual[name][:, : FITTED + 1], plots.BLUE, "Posterior")
        plots.points(panel, observed[name].iloc[:FITTED:7])
    plots.band(axes[2], DATES, actual["total deaths"], plots.BLUE, "Posterior")
    plots.band(axes[2], DATES, runs["total deaths"].loc["no vaccination"], plots.PURPLE, "Posterior, no vaccination")
    plots.points(axes[2], observed["total deaths"].iloc[:FITTED:14])
    plots.points(axes[2], observed["total deaths"].iloc[FITTED::14], "Reported later", markerfacecolor="white")
    plots.by_date(axes[2], "Total deaths", "People")
    low, middle, high = deaths.quantile([0.025, 0.5, 0.975], "draw").to_numpy() / 1e6
    rows = [name.replace("once vaccinating", "later") for name in deaths["scenario"].to_numpy()]
    axes[3].errorbar(middle, rows, xerr=[middle - low, high - middle], fmt="o", color=plots.BLUE)
    axes[3].plot(published / 1e6, rows, "s", color=plots.ORANGE, markersize=4, zorder=3)
    axes[3].invert_yaxis()
    axes[3].set_xlabel("Deaths by day 1000, millions")


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, ["brazil"], argv)
    frame = study.read("brazil", "2020-02-26", f"{DATES[500]:%Y-%m-%d}", needs=("deaths", "fully_vaccinated"))
    figure, axes = plots.panels(1 if frame is None else 2, 2)
    run = draw(axes.ravel(), PUBLISHED, plots.ORANGE, "Published")
    for day in (150, 300, FITTED):
        totals = {name: float(SERIES[name](run, None)[day]) for name in ("total cases", "total deaths")}
        study.row("published-run", {"day": day, **totals})
    if frame is not None:
        refit(study, frame, axes.ravel())
        lives_saved(study, frame, axes.ravel())
    for panel, title in zip(axes.flat, ("Reported cases", "Deaths"), strict=False):
        plots.by_date(panel, title, "People a day")
    plots.legend(figure, 4)
    study.finish({"delayed-sirs": figure})


if __name__ == "__main__":
    main()
