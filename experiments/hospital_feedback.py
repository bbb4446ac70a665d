"""Barbosa, Pires, Oliveira and Takahashi: the first wave in Juiz de Fora, with feedback from hospital occupancy."""

from collections.abc import Sequence
from typing import Any

import _plots as plots
import jax.numpy as jnp
import numpy as np
import pandas as pd
from _study import Study, interval, weekly
from numpyro.distributions import LogNormal, Uniform

import epijax as ej

MODEL = ej.models.hospital_feedback()
PUBLISHED = {**MODEL.defaults, "N": 573_285}
START, DAYS, LAST = pd.Timestamp("2020-03-27"), 260, pd.Timestamp("2020-10-28")
TESTED = 0.01
"""The share of those outside hospital who are detected."""
WIDTH = 0.02
"""Of the smooth staircase, in occupancy: about four beds."""
BEDS = (150, 195, 250, 300, 390)


def detected_as_printed(run: Any, p: Any) -> Any:
    """Equations (2) and (3), which add rates of recovery to stocks."""
    recovering = p["gamma2"] * (p["sigma"] * run["IM"] + p["eta"] * run["IH"])
    outside = run["Is"] + (1 + p["gamma1"]) * (run["Ia"] + run["IL"])
    return run["IM"] + run["IH"] + recovering + run["D"] + TESTED * outside


def newly_detected(run: Any, p: Any = None) -> Any:
    """The daily rise of the same equations when their recoveries are read as running totals."""
    admitted = run["Is -> IM"] + run["Is -> IH"]
    return admitted + TESTED * (run["I -> Ia"] + run["I -> Is"] - admitted)


def detected(run: ej.Trajectory) -> Any:
    return run["IH"][0] + jnp.cumsum(newly_detected(run))


def _levels(t: Any, p: Any) -> Any:
    return jnp.append(p.beta, 0.0)


def problem(frame: pd.DataFrame) -> ej.Problem:
    """The four open steps, each within a factor of about three of the study's, and both fatal shares."""
    priors = {"beta": LogNormal(np.log(PUBLISHED["levels"][:4]), 0.5), "sigma": Uniform(0, 1), "eta": Uniform(0, 1)}
    observe = {"new_cases": ej.NegativeBinomial(newly_detected), "new_deaths": ej.NegativeBinomial(died)}
    params = {"N": PUBLISHED["N"], "width": WIDTH, "levels": _levels, **priors}
    return ej.Problem(MODEL, weekly(frame, START, LAST), params, observe, start=START, steps_per_day=2)


def died(run: Any, p: Any) -> Any:
    return run["IM -> D"] + run["IH -> D"]


def _paths(run: ej.Trajectory) -> dict[str, Any]:
    return {"cases": detected(run), "deaths": run["D"], "severe": run["IH"]}


def as_published(study: Study, axes: np.ndarray) -> None:
    run, dates = ej.simulate(MODEL, PUBLISHED, DAYS), pd.date_range(START, periods=DAYS + 1)
    paths = {name: pd.Series(path, dates) for name, path in _paths(run).items()}
    printed = pd.Series(detected_as_printed(run, PUBLISHED), dates)
    for day in (60, 150, DAYS):
        study.row("published-run", {"day": day, **{name: float(run[name][day]) for name in ("S", "IH", "D")}})
    for edge, level in zip([*PUBLISHED["edges"], np.inf], PUBLISHED["levels"], strict=True):
        r0 = ej.r0(MODEL, {**PUBLISHED, "levels": np.full(5, level)})
        study.row("steps", {"occupancy up to": edge, "beta": level, "R0": r0})
    for label, cases in (("published, as printed", printed), ("published, running totals", paths["cases"])):
        study.row("totals", {"on 28 October": label, "cases": cases[LAST], "deaths": paths["deaths"][LAST]})
    for panel, path in zip(axes, paths.values(), strict=False):
        panel.plot(path, color=plots.ORANGE, label="Published")
    axes[0].plot(printed, "--", color=plots.ORANGE, label="Published, cases as printed")
    axes[2].axhline(PUBLISHED["beds"], color="grey", linestyle=":", label="Beds")


def calibrate(study: Study, frame: pd.DataFrame, axes: np.ndarray) -> None:
    """The posterior; then, at its draws, each number of beds and the exact staircase in one batch."""
    posterior = study.posterior("juiz-de-fora", problem(frame), target_accept=0.95)
    params = {"N": PUBLISHED["N"], "levels": _levels}
    over = [*({"beds": beds, "width": WIDTH} for beds in BEDS), {"beds": PUBLISHED["beds"], "width": 0.0}]
    options: dict[str, Any] = {"draws": 32 if study.quick else 500, "seed": study.seed, "steps_per_day": 16}
    runs = ej.sweep(MODEL, params, over, DAYS, _paths, posterior=posterior, start=START, **options)
    actual, exact = runs.isel(scenario=BEDS.index(PUBLISHED["beds"])), runs.isel(scenario=-1)
    for label, run in (("calibrated", actual), ("calibrated, exact staircase", exact)):
        medians = {name: float(run[name].sel(date=LAST).median()) for name in ("cases", "deaths")}
        study.row("totals", {"on 28 October": label, **medians})
    study.row("totals", {"on 28 October": "reported", **frame.loc[LAST, ["cases", "deaths"]]})
    for panel, name in zip(axes, ("cases", "deaths", "severe"), strict=False):
        plots.band(panel, actual["date"], actual[name], plots.BLUE, "Calibrated")
    for panel, name in zip(axes, ("cases", "deaths"), strict=False):
        plots.points(panel, frame[name].loc[: START + pd.Timedelta(days=DAYS)].iloc[::4])
    for index, beds in enumerate(BEDS):
        for name in ("cases", "deaths"):
            more = (runs[name][index] - actual[name]).isel(date=-1)
            study.row("beds", {"beds": beds, f"by day {DAYS}": f"more {name}", **interval(more)})
    plots.band(axes[3], BEDS, runs["deaths"][: len(BEDS), :, -1].T, plots.BLUE, "Calibrated", marker="o")
    axes[3].set(xlabel="Beds", ylabel="People")
    axes[3].set_title(f"Deaths by day {DAYS}, by number of beds", loc="left", fontsize=11)


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, ["juiz-de-fora"], argv)
    frame = study.read("juiz-de-fora", "2020-03-28", "2020-10-28")
    figure, axes = plots.panels(1, 3) if frame is None else plots.panels(2, 2)
    as_published(study, axes.ravel())
    if frame is not None:
        calibrate(study, frame, axes.ravel())
    for panel, title in zip(axes.flat, ("Detected cases", "Deaths", "Severe cases in hospital"), strict=False):
        plots.by_date(panel, title, "People")
    plots.legend(figure)
    study.finish({"hospital-feedback": figure})


if __name__ == "__main__":
    main()
