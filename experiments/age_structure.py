"""What age structure changes in the UFJF note's SIRD for Minas Gerais. Every value by age is assumed, not measured."""

from collections.abc import Sequence
from typing import Any

import _plots as plots
import numpy as np
import ramped_sird as note
from _study import PLACES, Study, weekly
from numpyro.distributions import Uniform

import epijax as ej

PLACE, AGES = "minas-gerais", ["0-19", "20-59", "60+"]
ASSUMED_SHARES = np.array([0.26, 0.58, 0.16])
ASSUMED_CONTACTS = np.array([[9.0, 5.8, 0.8], [2.6, 9.0, 1.0], [1.3, 3.625, 2.0]])
"""Of one person in the row's age with the column's. Each pair of ages agrees on its total."""
ASSUMED_RISK = np.array([0.01, 0.35, 5.0])
"""Of death, relative to one another."""


def _field(t: Any, y: Any, p: Any) -> dict[str, Any]:
    force = p.b * ej.ramp(t, p.ti, p.delta, to=p.r) * (p.contacts @ (y.I / (p.N * p.shares)))
    fatal = p.m * p.risk
    return {"S -> I": force * p.exposure * y.S, "I -> R": (1 - fatal) * p.gamma * y.I, "I -> D": fatal * p.gamma * y.I}


def _initial(p: Any) -> dict[str, Any]:
    infectious = p.C0 / p.theta * p.shares
    return {"S": p.N * p.shares - infectious, "I": infectious, "R": 0.0, "D": 0.0}


MODEL = ej.Model(_field, _initial, defaults={"exposure": np.ones(3)}, strata={"age": AGES}, name="ramped SIRD by age")
STRUCTURES = {
    "homogeneous": {"contacts": np.tile(ASSUMED_SHARES, (3, 1)), "risk": np.ones(3)},
    "by age": {
        "contacts": ASSUMED_CONTACTS / np.linalg.eigvals(ASSUMED_CONTACTS).real.max(),
        "risk": ASSUMED_RISK / (ASSUMED_RISK @ ASSUMED_SHARES),
    },
}


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, [PLACE], argv)
    first = note.FIRST[PLACE]
    frame = study.read(PLACE, first, f"{note.LAST:%Y-%m-%d}")
    published = dict(zip(note.NAMES, note.PUBLISHED[PLACE][0], strict=True))
    shared = {**published, "gamma": 1 / (published["tau1"] + published["tau3"]), "shares": ASSUMED_SHARES, "C0": 1.0}
    shared["N"] = PLACES[PLACE].population
    study.say("Assumed, not measured: the shares of the ages, their contacts and their relative risks of death.")
    figure, axes = plots.panels(1, 2)
    for (structure, values), colour in zip(STRUCTURES.items(), (plots.ORANGE, plots.BLUE), strict=True):
        params = {**shared, **values}
        if frame is not None:
            priors = {
                "b": Uniform(0.05, 1.0),
                "r": Uniform(0.1, 2.0),
                "ti": Uniform(0.0, 97.0),
                "m": Uniform(0.0, 0.03),
            }
            observe = {
                "new_cases": ej.NegativeBinomial("S -> I", fraction="theta"),
                "new_deaths": ej.NegativeBinomial("I -> D"),
            }
            known = {**params, **priors, "C0": frame.loc[first, "cases"]}
            problem = ej.Problem(MODEL, weekly(frame, first, note.LAST), known, observe, start=first, steps_per_day=1)
            params = study.judged(structure.capitalize(), ej.fit, problem).params
        # The same contacts spared, by everyone or by the oldest alone, from the last data on.
        options = {"no change": np.ones(3), "all spare 8%": np.full(3, 0.92), "60+ spare 50%": np.array([1, 1, 0.5])}
        over = {"factor": np.array(list(options.values()))}
        change = ej.Change("exposure", "factor", start=110)
        runs = ej.sweep(
            MODEL, params, over, 730, lambda run: {"S": run["S"][-1], "D": run["D"]}, changes=change, start=first
        )
        deaths = runs["D"].isel(date=-1)
        row = {
            "structure": structure,
            "R0": ej.r0(MODEL, params),
            "infected in two years": 1 - float(runs["S"][0].sum()) / params["N"],
        }
        row["deaths aged 60+"] = float(deaths[0].sel(age="60+") / deaths[0].sum())
        study.row(
            "structures",
            row | {f"deaths, {name}": float(total) for name, total in zip(options, deaths.sum("age"), strict=True)},
        )
        axes[0, 0].plot(runs["date"], runs["D"][0].sum("age"), color=colour, label=structure.capitalize())
        offset = 0.2 if structure == "by age" else -0.2
        axes[0, 1].bar(np.arange(3) + offset, deaths.sum("age") / 1000, 0.38, color=colour)
    plots.by_date(axes[0, 0], "Deaths if nothing changed after July 2020", "People")
    axes[0, 1].set(xticks=range(3), xticklabels=list(options), ylabel="Thousands")
    axes[0, 1].set_title("Deaths in two years, by exposure spared", loc="left", fontsize=11)
    plots.legend(figure)
    study.finish({"age-structure": figure})


if __name__ == "__main__":
    main()
