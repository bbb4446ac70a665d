"""A small network in place of the hospital-feedback study's staircase: on simulated data, then for Juiz de Fora."""

from collections.abc import Sequence
from typing import Any

import _plots as plots
import equinox as eqx
import hospital_feedback as published
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from _study import Study, weekly
from hospital_feedback import LAST, PUBLISHED, START
from numpyro.distributions import Uniform

import epijax as ej

DAYS = (LAST - START).days
OCCUPANCY = np.array([0.1, 0.25, 0.4, 0.6, 0.8, 0.9, 1.0])
CURVE = np.linspace(0, 1.15, 116)
OBSERVE = {
    "new_cases": ej.NegativeBinomial(published.newly_detected),
    "new_deaths": ej.NegativeBinomial(published.died),
}
HELD_OUT_WEEKS = 4


def response(net: Any, occupancy: Any) -> Any:
    """The transmission rate outside hospital. An untrained network gives about the study's middle steps."""
    return 0.06 * jnp.exp(net(4 * (occupancy - 0.5)))


def _field(t: Any, y: Any, p: Any) -> dict[str, Any]:
    beta = response(p.net, y.IH / p.beds)
    infection = (beta * (y.Ia + y.Is + y.IL) + p.beta_M * y.IM + p.beta_H * y.IH) * y.S / p.N
    return {**published.MODEL.field(t, y, p), "S -> I": infection}


MODEL = ej.Model(_field, published.MODEL.initial, defaults=published.MODEL.defaults, name="learnt feedback")


def learn(study: Study, label: str, weeks: pd.DataFrame, seed: int, **fatality: Any) -> ej.Fit:
    net = eqx.nn.MLP("scalar", "scalar", width_size=6, depth=1, activation=jnp.tanh, key=jax.random.key(seed))
    params = {"N": PUBLISHED["N"], "net": ej.Trainable(net), **fatality}
    problem = ej.Problem(MODEL, weeks, params, OBSERVE, start=START, steps_per_day=2)
    return study.judged(label, ej.fit, problem, starts=16)


def true_weeks() -> pd.DataFrame:
    """The expected counts in the study's own run, with its exact staircase."""
    run = ej.simulate(published.MODEL, PUBLISHED, DAYS)
    daily = {"new_cases": published.newly_detected(run), "new_deaths": published.died(run, None)}
    return pd.DataFrame(daily, pd.date_range(START, LAST)).rolling(7).sum().iloc[:6:-7].iloc[::-1]


def _curves(fits: Sequence[ej.Fit], occupancy: np.ndarray) -> np.ndarray:
    return np.array([jax.vmap(response, (None, 0))(fit.params["net"], occupancy) for fit in fits])


def _staircase(levels: Any, occupancy: np.ndarray, width: float = 0.0) -> np.ndarray:
    return np.asarray(jax.vmap(lambda x: ej.staircase(x, PUBLISHED["edges"], levels, width=width))(occupancy))


def _show(study: Study, table: str, fits: Sequence[ej.Fit], steps: np.ndarray, name: str, axes: np.ndarray) -> None:
    """The responses where each fit's occupancy has been, beside a staircase; and that occupancy."""
    for x, step, learnt in zip(OCCUPANCY, steps, _curves(fits, OCCUPANCY).T, strict=True):
        cells = {"median": np.median(learnt), "least": learnt.min(), "most": learnt.max()}
        study.row(table, {"occupancy": x, name: step, **cells})
    for fit, curve in zip(fits, _curves(fits, CURVE), strict=True):
        occupancy = ej.quantities(fit, lambda run, p: run["IH"] / p.beds).to_series()
        seen = (CURVE >= occupancy.min()) & (CURVE <= occupancy.max())
        axes[0].plot(CURVE[seen], curve[seen], color=plots.BLUE, linewidth=1, label="Networks")
        axes[1].plot(occupancy, color=plots.BLUE, linewidth=1)
        axes[2].plot(fit.expected["new_cases"], color=plots.BLUE, linewidth=1)
    plots.points(axes[2], fits[0].problem.data["new_cases"], "Counts")
    axes[0].set(xlabel="Occupancy", ylabel="Per day", ylim=(0, None))


def on_simulated_data(study: Study, repeats: int, axes: np.ndarray) -> None:
    seeds, weeks = range(study.seed, study.seed + repeats), true_weeks()
    fits = [
        learn(study, f"simulation {seed}", weeks.apply(np.random.default_rng(seed).poisson), seed) for seed in seeds
    ]
    _show(study, "simulated", fits, _staircase(PUBLISHED["levels"], OCCUPANCY), "truth", axes)
    occupancy = ej.simulate(published.MODEL, PUBLISHED, DAYS, start=START).to_pandas()["IH"] / PUBLISHED["beds"]
    axes[0].plot(CURVE, _staircase(PUBLISHED["levels"], CURVE), color=plots.ORANGE, label="Staircase", zorder=1)
    axes[1].plot(occupancy, color=plots.ORANGE, zorder=1)
    axes[2].plot(weeks["new_cases"], color=plots.ORANGE, zorder=1)


def on_the_city(study: Study, frame: pd.DataFrame, repeats: int, axes: np.ndarray) -> None:
    weeks, fatality = weekly(frame, START, LAST), {"sigma": Uniform(0, 1), "eta": Uniform(0, 1)}
    seeds = range(study.seed, study.seed + repeats)
    fits = [learn(study, f"Juiz de Fora, network {seed}", weeks, seed, **fatality) for seed in seeds]
    steps = study.judged("Juiz de Fora, staircase", ej.fit, published.problem(frame))
    levels = np.append(steps.params["beta"], 0)
    _show(study, "juiz-de-fora", fits, _staircase(levels, OCCUPANCY, published.WIDTH), "fitted staircase", axes)
    axes[0].plot(CURVE, _staircase(levels, CURVE, published.WIDTH), color=plots.ORANGE, label="Staircase", zorder=1)
    axes[1].plot(ej.quantities(steps, lambda run, p: run["IH"] / p.beds).to_series(), color=plots.ORANGE, zorder=1)
    axes[2].plot(steps.expected["new_cases"], color=plots.ORANGE, zorder=1)

    # Both again without the last weeks, to see whether the network's freedom foretells anything.
    earlier = weeks.copy()
    earlier.iloc[-HELD_OUT_WEEKS:] = np.nan
    given = steps.problem
    again = ej.Problem(given.model, earlier, given.params, given.observe, start=START, steps_per_day=2)
    pairs = {"staircase": (steps, study.judged("Staircase, last weeks held out", ej.fit, again))}
    for seed, fit in zip(seeds, fits, strict=True):
        pairs[f"network {seed}"] = fit, learn(study, f"Network {seed}, last weeks held out", earlier, seed, **fatality)
    for name, (whole, held_out) in pairs.items():
        errors = [(fit.expected["new_cases"] - weeks["new_cases"]).abs() for fit in (whole, held_out)]
        study.row(
            "errors", {"response": name, "fitted": errors[0].mean(), "held out": errors[1][-HELD_OUT_WEEKS:].mean()}
        )


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, ["juiz-de-fora"], argv)
    frame, repeats = study.read("juiz-de-fora", "2020-03-28", "2020-10-28"), 1 if study.quick else 5
    figure, axes = plots.panels(1 if frame is None else 2, 3)
    on_simulated_data(study, repeats, axes[0])
    if frame is not None:
        on_the_city(study, frame, repeats, axes[1])
    for row, name in zip(axes, ("Simulated", "Juiz de Fora"), strict=False):
        row[0].set_title(f"{name}: transmission", loc="left", fontsize=11)
        plots.by_date(row[1], "Occupancy", "Share of the beds")
        plots.by_date(row[2], "Detected cases", "Per week")
    plots.legend(figure)
    study.finish({"learnt-response": figure})


if __name__ == "__main__":
    main()
