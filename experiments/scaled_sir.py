"""Nascimento (UNIFAL-MG, 2020): a scaled SIR on the weekly cases of three cities, and the stability of the SIR."""

from collections.abc import Sequence
from typing import Any

import _plots as plots
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from _study import PLACES, Study, interval, weekly
from numpyro.distributions import LogUniform, Uniform

import epijax as ej

MODEL = ej.models.scaled_sir()
PUBLISHED = {"sao-paulo-city": (3.6018, 3.5644), "belo-horizonte": (4.3286, 4.2906), "varginha": (0.3762, 0.3202)}
SCHEME: dict[str, Any] = {"solver": diffrax.Heun(), "steps_per_day": 5}
# Weeks count from Brazil's first case, on 26 February; the last whole one in the data ends on day 245.
START, FITTED, DAYS = pd.Timestamp("2020-02-25"), 245, 250
DATES = pd.date_range(START, periods=DAYS + 1)
REMOVAL, GROWTH = (0.05, 50.0), (0.005, 0.12)
CASES = {"new_cases": ej.NegativeBinomial("S -> I", fraction="f")}


def _transmission(t: Any, p: Any) -> Any:
    return p.b + p.growth


def published(key: str) -> dict[str, Any]:
    a, b = PUBLISHED[key]
    return {"a": a, "b": b, "f": PLACES[key].population}


def problem(key: str, weeks: pd.DataFrame, **more: Any) -> ej.Problem:
    """In b and the growth rate a - b, which straightens the valley."""
    params = {"f": PLACES[key].population, "a": _transmission, "b": LogUniform(*REMOVAL), "growth": Uniform(*GROWTH)}
    return ej.Problem(MODEL, weeks, {**params, **more}, CASES, start=START, **SCHEME)


def weekly_cases(params: dict[str, Any]) -> Any:
    return params["f"] * ej.simulate(MODEL, params, FITTED, **SCHEME)["S -> I"][1:].reshape(-1, 7).sum(axis=1)


def squares(params: dict[str, Any], weeks: pd.DataFrame) -> Any:
    """F, the study's objective."""
    observed = weeks["new_cases"].reindex(DATES[7::7]).to_numpy()
    return jnp.where(np.isnan(observed), 0, (weekly_cases(params) - observed) ** 2).sum()


def describe(study: Study, key: str, label: str, params: dict[str, Any], weeks: pd.DataFrame | None) -> None:
    run = ej.simulate(MODEL, params, DAYS, **SCHEME)
    re = ej.rt(MODEL, params, run)
    cells = {"place": PLACES[key].name, "fit": label, "a": params["a"], "b": params["b"]}
    cells |= {"peak day": int(run["I"].argmax()), "infected by day 250": float(params["f"] * run["S -> I"].sum())}
    cells |= {"Re, day 0": re[0], "Re, day 250": re[-1]}
    study.row("fits", cells if weeks is None else {**cells, "ln(1 + F)": float(np.log1p(squares(params, weeks)))})


def fit_cases(study: Study, key: str, weeks: pd.DataFrame, label: str, **more: Any) -> dict[str, Any]:
    fitted = study.judged(f"{PLACES[key].name}, {label}", ej.fit, problem(key, weeks, **more), loss="least_squares")
    params = {**fitted.params, "a": fitted.params["b"] + fitted.params["growth"]}
    describe(study, key, label, params, weeks)
    return params


def fit_deaths(study: Study, key: str, weeks: pd.DataFrame, params: dict[str, Any], panel: Any) -> None:
    """The death curve on the fitted removals. Its first slope, `D0 * k`, is deaths per removal."""
    curve = {"k": LogUniform(0.1, 1000.0), "slope": Uniform(0.0, 0.5), "D0": _ceiling}
    observe = {"deaths": ej.Observation("D", fraction="f")}
    posed = ej.Problem(MODEL, weeks, {**params, **curve}, observe, start=START, **SCHEME)
    fitted = study.judged(f"{PLACES[key].name}, death curve", ej.fit, posed, loss="r2")
    k, slope = fitted.params["k"], fitted.params["slope"]
    study.row(
        "death-curves", {"place": PLACES[key].name, "D0": slope / k, "k": k, "D0 k": slope, "R2": 1 - fitted.loss}
    )
    panel.plot(fitted.expected["deaths"], color=plots.BLUE)
    plots.points(panel, weeks["deaths"])
    plots.by_date(panel, "Death curve", "Total deaths")


def _ceiling(t: Any, p: Any) -> Any:
    return p.slope / p.k


def valley(study: Study, key: str, weeks: pd.DataFrame, best: dict[str, Any], panel: Any) -> None:
    """ln(1 + F) over a grid in one `vmap`, under the posterior's draws."""
    size, f = 12 if study.quick else 120, PLACES[key].population
    b, growth = np.meshgrid(np.geomspace(*REMOVAL, size), np.linspace(*GROWTH, size))
    scan = jax.jit(jax.vmap(lambda a, b: jnp.log1p(squares({"a": a, "b": b, "f": f}, weeks))))
    landscape = np.asarray(scan((b + growth).ravel(), b.ravel())).reshape(b.shape)
    shown = panel.contourf(b, growth, landscape, np.linspace(0, 7, 15) + landscape.min(), cmap="Greys_r", extend="max")
    panel.figure.colorbar(shown, label="ln(1 + F)", format="%.0f", ticks=np.ceil(landscape.min()) + np.arange(0, 7, 2))

    draws = study.posterior(key, problem(key, weeks)).draws
    removal, transmission = draws["b"].ravel(), (draws["b"] + draws["growth"]).ravel()
    cells = {f"hours infectious, {level}": value for level, value in interval(24 / removal).items()}
    study.row("valley", {"place": PLACES[key].name, "corr(a, b)": np.corrcoef(transmission, removal)[0, 1], **cells})
    panel.plot(removal[::10], draws["growth"].ravel()[::10], ".", color=plots.SKY, markersize=2, label="Posterior")
    for params, marker, colour in ((published(key), "s", plots.ORANGE), (best, "D", plots.BLUE)):
        panel.plot(params["b"], params["a"] - params["b"], marker, color=colour, markeredgecolor="white", markersize=5)
    panel.set(xscale="log", xlabel="b, per day", ylabel="a − b, per day")


def stability(study: Study) -> None:
    """The study's example of the SIR with births and deaths: a life of 70 years, a week's illness, and R0 = 5."""
    model, mu, gamma = ej.models.sir(births=True), 1 / (70 * 365), 1 / 7
    params = {"N": 1.0, "I0": 1e-6, "beta": 5 * (gamma + mu), "gamma": gamma, "mu": mu}
    for rest in ej.equilibria(model, params):
        cells = {"equilibrium": rest.kind, "R0": ej.r0(model, params), **rest.state, "stable": rest.stable}
        eigenvalues = " ".join(f"{value:.5g}" if value.imag else f"{value.real:.5g}" for value in rest.eigenvalues)
        study.row("stability", {**cells, "period, days": rest.period, "eigenvalues": eigenvalues})


def main(argv: Sequence[str] | None = None) -> None:
    study = Study(__doc__, list(PUBLISHED), argv)
    frames = {key: study.read(key, "2020-03-31", f"{DATES[FITTED]:%Y-%m-%d}") for key in study.places}
    figure, axes = plots.panels(len(frames), 3 if any(frame is not None for frame in frames.values()) else 1)
    for (key, frame), row in zip(frames.items(), axes, strict=True):
        weeks = None if frame is None else weekly(frame, frame["cases"].first_valid_index(), DATES[FITTED])
        describe(study, key, "published", published(key), weeks)
        row[0].plot(DATES[7::7], weekly_cases(published(key)), color=plots.ORANGE, label="Published")
        if weeks is None:
            for panel in row[1:]:
                panel.set_axis_off()
        else:
            best = fit_cases(study, key, weeks, "least squares")
            surge = {"I0": LogUniform(1e-3, 1e3), "surge_days": Uniform(60.0, 220.0)}
            surged = fit_cases(study, key, weeks, "with a surge", **surge)
            study.row("surges", {"place": PLACES[key].name, **{name: surged[name] for name in surge}})
            row[0].plot(DATES[7::7], weekly_cases(best), color=plots.BLUE, label="Least squares")
            row[0].plot(DATES[7::7], weekly_cases(surged), "--", color=plots.GREEN, label="With a surge and I0 free")
            plots.points(row[0], weeks["new_cases"])
            row[0].set_ylim(0, 1.3 * weeks["new_cases"].max())
            fit_deaths(study, key, weeks, best, row[1])
            valley(study, key, weeks, best, row[2])
        plots.by_date(row[0], PLACES[key].name, "Cases a week")
    stability(study)
    plots.legend(figure, 5)
    study.finish({"scaled-sir": figure})


if __name__ == "__main__":
    main()
