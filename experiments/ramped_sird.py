"""Nota Técnica 03 (PGMC/UFJF, July 2020): the ramped SIRD on four places, projected from 13 to 28 July 2020."""

from collections.abc import Sequence
from typing import Any

import _plots as plots
import numpy as np
import pandas as pd
from _study import PLACES, Study, interval, weekly
from numpyro.distributions import Uniform

import epijax as ej

MODEL = ej.models.ramped_sird()
LAST, HORIZON = pd.Timestamp("2020-07-13"), pd.Timestamp("2020-07-28")
FIRST = {
    "brazil": "2020-03-15",
    "minas-gerais": "2020-03-25",
    "juiz-de-fora": "2020-03-28",
    "sao-joao-del-rei": "2020-03-28",
}
# The note's days 70 and 85. Its series for Juiz de Fora opens before the Ministry's, and it dates that split itself.
SPLIT = {"brazil": pd.Timestamp("2020-05-24"), "juiz-de-fora": pd.Timestamp("2020-06-03")}

NAMES = ("b", "r", "ti", "delta", "theta", "tau1", "tau2", "tau3", "m")
PUBLISHED = {  # Tables 2 to 4, a row for each phase.
    "brazil": [
        (0.23, 0.48, 18.07, 4.23, 0.079, 7.28, 27.62, 13.3, 0.022),
        (0.11, 0.7, 5.15, 5.16, 0.166, 5.9, 23.02, 11.01, 0.013),
    ],
    "minas-gerais": [(0.22, 0.52, 38.16, 5.11, 0.089, 6.57, 38.65, 8.15, 0.01)],
    "juiz-de-fora": [
        (0.20, 0.25, 1.90, 68.21, 0.11, 8.34, 18.03, 13.32, 0.013),
        (0.052, 1.65, 0.043, 2.1, 0.12, 14.7, 39.03, 15.15, 0.01),
    ],
    "sao-joao-del-rei": [(0.11, 0.35, 29.60, 58.30, 0.35, 15.47, 13.14, 25.89, 0.017)],
}
PROJECTED = {  # Table 5: the mean and the 95% interval for 28 July.
    "brazil": {"cases": (2_699_748, 1_863_518, 4_030_746), "deaths": (111_617, 82_954, 152_263)},
    "minas-gerais": {"cases": (159_447, 132_918, 196_847), "deaths": (3_692, 3_106, 4_647)},
    "juiz-de-fora": {"cases": (5_291, 4_381, 6_169), "deaths": (130, 114, 148)},
    "sao-joao-del-rei": {"cases": (422, 396, 453), "deaths": (14, 12, 16)},
}
TOTALS = {
    "cases": ej.Observation(lambda run, p: p.theta * (run["I"] + run["R"]) + run["D"]),
    "deaths": ej.Observation("D"),
    "active": ej.Observation("I", fraction="theta"),
    "recovered": ej.Observation("R", fraction="theta"),
}
NEW = {
    "new_cases": ej.NegativeBinomial(lambda run, p: p.theta * (run["S -> I"] - run["I -> D"]) + run["I -> D"]),
    "new_deaths": ej.NegativeBinomial("I -> D"),
}
COLOURS = {"current": plots.BLUE, "optimistic": plots.GREEN, "pessimistic": plots.RED, "phase one": plots.PURPLE}


def bounds(days: int) -> dict[str, Any]:
    """Table 8's bounds, widened until they hold the note's own estimates."""
    ends = [(0.01, 1), (0.01, 2), (0, days - 14), (2, 70), (0.01, 0.5), (2, 16), (6, 40), (7, 26), (0.01, 0.034)]
    return {name: Uniform(float(low), float(high)) for name, (low, high) in zip(NAMES, ends, strict=True)}


def known(key: str, frame: pd.DataFrame) -> dict[str, float]:
    first = frame.loc[FIRST[key]]
    return {"N": PLACES[key].population, "C0": first["cases"], "D0": first["deaths"]}


def totals_problem(key: str, frame: pd.DataFrame, columns: Sequence[str]) -> ej.Problem:
    """The note's fitting problem: running totals, from the state that was reported on the first day."""
    data = frame.loc[FIRST[key] : LAST]
    if "active" in columns:
        data = data.assign(active=data["cases"] - data["deaths"] - data["recovered"])
    params = {**known(key, frame), **bounds(len(data))}
    return ej.Problem(MODEL, data, params, {c: TOTALS[c] for c in columns}, start=FIRST[key], steps_per_day=2)


def fit_totals(study: Study, key: str, frame: pd.DataFrame) -> None:
    """The relative L1 fits: on two series, on four where they exist, and in two phases where the note has them."""
    place, split = PLACES[key], SPLIT.get(key)

    def second_phase(first: dict[str, Any]) -> dict[str, Any]:
        """Restart from the reported state, since theta may change. With no count of the recovered, use the model's."""
        day = frame.loc[split]
        run = ej.simulate(MODEL, first, (split - pd.Timestamp(FIRST[key])).days, steps_per_day=2)
        modelled = (day["cases"] - day["deaths"]) * run["R"][-1] / (run["I"][-1] + run["R"][-1])
        recovered = day["recovered"] if "recovered" in columns else modelled
        state = {"C0": day["cases"], "D0": day["deaths"], "recovered0": recovered}
        return {**bounds((LAST - split).days), **state, "b": first["b"] * first["r"]}

    def record(label: str, fitted: ej.Fit) -> None:
        estimates = {name: fitted.params[name] for name in NAMES}
        study.row("parameters", {"place": place.name, "fit": label, "loss": fitted.loss, **estimates})

    options: dict[str, Any] = {"loss": "relative_l1", "iterations": 6000}
    four = "recovered" in frame and frame["recovered"].loc[split or LAST : LAST].notna().all()
    for columns in (["cases", "deaths"], list(TOTALS))[: 1 + four]:
        problem, label = totals_problem(key, frame, columns), f"{len(columns)} series"
        record(label, study.judged(f"{place.name}, {label}", ej.fit, problem, **options))
    if split:
        options |= {"carry": second_phase, "continue_state": False}
        phases = study.judged(f"{place.name}, a phase", ej.fit_phases, problem, [split], **options)
        for phase, fitted in enumerate(phases, 1):
            record(f"{label}, phase {phase}", fitted)


def _second_transmission(t: Any, p: Any) -> Any:
    return p.b1 * ej.ramp(t, p.split + p.ti2, p.delta2, to=p.r2**p.second_phase)


def _second_reporting(t: Any, p: Any) -> Any:
    return ej.ramp(
        t, p.split + p.ti2, p.delta2, initial=p.theta1, to=p.theta1 * (p.theta2 / p.theta1) ** p.second_phase
    )


def counts_problem(key: str, frame: pd.DataFrame) -> ej.Problem:
    """Weekly new counts, with the bounds as priors. Two phases are one run: a second ramp moves b and theta."""
    first = pd.Timestamp(FIRST[key])
    params = {**known(key, frame), **bounds((SPLIT.get(key, LAST) - first).days)}
    if key in SPLIT:
        later = bounds((LAST - SPLIT[key]).days)
        params |= {f"{name}2": later[name] for name in ("r", "ti", "delta", "theta")}
        params |= {"b1": params["b"], "theta1": params["theta"], "b": _second_transmission, "theta": _second_reporting}
        params |= {"split": (SPLIT[key] - first).days, "second_phase": 1.0}
    return ej.Problem(MODEL, weekly(frame, first, LAST), params, NEW, start=first, steps_per_day=1)


def project(study: Study, key: str, frame: pd.DataFrame, axes: np.ndarray) -> None:
    """The posterior, and from it the scenarios for 28 July beside the note's projection and what was reported."""
    name = PLACES[key].name
    posterior = study.posterior(
        key, counts_problem(key, frame), target_accept=0.95, draws=1500 if key in SPLIT else 3000
    )
    scenarios = {"optimistic": ej.Change("b", 0.5, over=7), "pessimistic": ej.Change("b", 1.5, over=7)}
    if key == "juiz-de-fora":
        scenarios["phase one"] = ej.Change("second_phase", 0, start=SPLIT[key])
    ahead = ej.forecast(posterior, (HORIZON - LAST).days, scenarios, draws=32 if study.quick else 2000, seed=study.seed)
    for column, panel in zip(("cases", "deaths"), axes, strict=True):
        reported = frame[column].get(HORIZON, np.nan)
        for scenario in ahead.scenarios:
            paths = ahead.draws[column].sel(scenario=scenario)
            if scenario == "phase one":  # It leaves the data at the split, not at their end.
                new = ahead.expected[f"new_{column}"].sel(scenario=scenario).sel(date=slice(SPLIT[key], None))
                paths = frame[column].loc[SPLIT[key]] + new.cumsum("date") - new.isel(date=0, drop=True)
            note = PROJECTED[key][column] if scenario == "current" else (np.nan,) * 3
            cells = {"place": name, "count": column, "scenario": scenario, **interval(paths.sel(date=HORIZON))}
            published = dict(zip(("note", "note 2.5%", "note 97.5%"), note, strict=True))
            study.row("projections", {**cells, **published, "reported": reported})
            label = "Phase one had gone on" if scenario == "phase one" else scenario.capitalize()
            plots.band(panel, paths["date"], paths, COLOURS[scenario], label)
        mean, low, high = PROJECTED[key][column]
        style = {"fmt": "s", "color": plots.ORANGE, "capsize": 3, "label": "The note, for 28 July"}
        panel.errorbar([HORIZON + pd.Timedelta(days=1)], [mean], [[mean - low], [high - mean]], **style)
        plots.points(panel, frame[column].loc["2020-06-01":LAST], "Reported by 13 July")
        plots.points(panel, frame[column].loc[LAST:HORIZON].iloc[1:], "Reported later", markerfacecolor="white")
        plots.by_date(panel, name, f"Total {column}")


def published_run(study: Study, key: str, panel: Any) -> None:
    """The published parameters from one reported case, since the note gives no initial state."""
    place = PLACES[key]
    for phase, values in enumerate(PUBLISHED[key], 1):
        label = f"published, phase {phase}" if key in SPLIT else "published"
        study.row("parameters", {"place": place.name, "fit": label, **dict(zip(NAMES, values, strict=True))})
    params = {"N": place.population, **dict(zip(NAMES, PUBLISHED[key][0], strict=True))}
    run = ej.simulate(MODEL, params, 150, steps_per_day=2).to_pandas()
    run["C"] = params["theta"] * (run["I"] + run["R"]) + run["D"]
    for day in (30, 90, 150):
        study.row("published-runs", {"place": place.name, "day": day, **run.loc[day, ["I", "D", "C"]]})
    panel.semilogy(run["C"], color=COLOURS[list(COLOURS)[list(FIRST).index(key)]], label=place.name)
    panel.set(xlabel="Days since the first case", ylabel="Confirmed cases", title="The published first phases")


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, list(FIRST), argv)
    published, axes = plots.panels(1, 1)
    for key in study.places:
        published_run(study, key, axes[0, 0])
    plots.legend(published, 4)
    figures = {"published": published}
    frames = {key: frame for key in study.places if (frame := study.read(key, FIRST[key], "2020-07-13")) is not None}
    if frames:
        figures["projections"], axes = plots.panels(len(frames), 2)
        for (key, frame), row in zip(frames.items(), axes, strict=True):
            fit_totals(study, key, frame)
            project(study, key, frame, row)
        plots.legend(figures["projections"], 4)
    study.finish(figures)


if __name__ == "__main__":
    main()
