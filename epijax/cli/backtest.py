"""`epijax backtest`: how the default model would have done."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import epijax as ej
from epijax._files import staged, write_text
from epijax.cli import options as o
from epijax.cli.output import say, wrote
from epijax.cli.reading import reads_files

if TYPE_CHECKING:
    from epijax.data.reader import ReadOptions
    from epijax.surveillance.default import ModelOptions


@reads_files
@o.takes_model_options
def backtest(
    files: list[Path],
    reading: "ReadOptions",
    model: "ModelOptions",
    out: o.Out,
    population: o.Population = None,
    origins: Annotated[int, typer.Option(min=1, help="How many past dates to forecast from.")] = 8,
    every: Annotated[int, typer.Option(min=1, help="The days between them.")] = 7,
    days: o.Days = 28,
    seed: o.Seed = 0,
) -> None:
    """Refit at past dates, and score the weekly forecasts against what happened."""
    from epijax.data.export import to_csv
    from epijax.report.batches import write_backtest_report
    from epijax.surveillance.inputs import read_counts

    counts = read_counts(files, reading)
    problem = ej.default_problem(counts.frame, population, **model)
    run = {"population": population, "origins": origins, "every": every, "days": days, "seed": seed}
    command = counts.command("backtest", {**run, **model, "out": out})
    with staged(out) as stage:
        say(f"Refitting at {origins} past dates...")
        latest = problem.calendar.origin - 7
        result = ej.backtest(problem, [latest - every * i for i in range(origins)], days=days, seed=seed)
        for name, table, digits in (("scores", result.scores, 4), ("quantiles", result.quantiles, 2)):
            rounded = table.round(dict.fromkeys(table.select_dtypes(float), digits))
            write_text(stage.folder / f"{name}.csv", to_csv(rounded))
        title, notes = f"Backtest for {counts.place}", problem.data.attrs["notes"]
        write_backtest_report(result, stage.folder / "report.html", title, notes, command)
    shown = ["forecasts", "wis", "relative_wis", "coverage_50", "coverage_95", "bias"]
    typer.echo(result.summary()[shown].round(2).to_string())
    wrote(stage.moved, out)
