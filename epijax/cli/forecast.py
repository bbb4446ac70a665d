"""`epijax forecast`: the main job on a user's file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import epijax as ej
from epijax._files import write_text
from epijax.cli import options as o
from epijax.cli.output import command_line, say, staged, write_run
from epijax.cli.reading import reads_files

if TYPE_CHECKING:
    import pandas as pd

_SCENARIOS = {"optimistic": 0.5, "pessimistic": 1.5}
_RAMP_DAYS = 7
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"warmup": 500, "draws": 1000, "target_accept": 0.9},
    {"warmup": 1000, "draws": 2000, "target_accept": 0.98},
)


@reads_files
@o.takes_model_options
def forecast(
    frame: "pd.DataFrame",
    model: dict[str, Any],
    out: o.Out,
    population: o.Population = None,
    days: o.Days = 28,
    seed: o.Seed = 0,
    backtest: Annotated[
        int, typer.Option(min=0, metavar="N", help="Also refit at N past weeks, and show how those forecasts did.")
    ] = 0,
    hubverse: Annotated[
        bool, typer.Option("--hubverse", help="Also write weekly quantiles and samples to hubverse.csv.")
    ] = False,
) -> None:
    """Fit cases and deaths, project three scenarios, and write a report."""
    from epijax.data.export import to_csv

    run = {"population": population, "days": days, "seed": seed, "backtest": backtest or None, "hubverse": hubverse}
    command = command_line("forecast", frame.attrs["files"], {**frame.attrs["options"], **run, **model, "out": out})
    problem = ej.default_problem(frame, population, **model)
    for note in problem._notes:
        say(f"Note: {note}")
    with staged(out) as folder:
        say(f"Fitting {len(problem.data)} rows to {problem.data.index[-1]:%Y-%m-%d}...")
        evidence = ej.backtest(problem, backtest, days=max(days, 7), seed=seed) if backtest else None
        posterior = _sample(problem, seed)
        say(f"{posterior.verdict} Writing the report...")
        scenarios = {name: ej.Change("beta", factor, over=_RAMP_DAYS) for name, factor in _SCENARIOS.items()}
        projected = ej.forecast(posterior, days, scenarios, draws=2000, seed=seed)
        write_text(folder / "forecast.csv", to_csv(projected.quantiles().round({"value": 2})))
        if hubverse:
            write_text(folder / "hubverse.csv", to_csv(projected.to_hubverse(samples=100).round({"value": 2})))
        title = f"Forecast for {place_of(frame)}"
        write_run(folder, posterior, command, frame.attrs["files"], forecast=projected, backtest=evidence, title=title)


def place_of(frame: "pd.DataFrame") -> str:
    return frame.attrs["place"] or Path(frame.attrs["files"][0]).name.split(".")[0]


def _sample(problem: Any, seed: int) -> Any:
    """An analyst has no sampler settings to turn, so a run that does not converge is tried once more, with care."""
    from epijax.inference.sample import sample_quietly

    posterior = sample_quietly(problem, seed, chains=4, progress=None, **_ATTEMPTS[0])
    if not posterior.converged:
        say("The first run did not converge. Trying a longer one...")
        posterior = sample_quietly(problem, seed, chains=4, progress=None, **_ATTEMPTS[1])
    return posterior
