"""`epijax backtest`: how the default model would have done."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import epijax as ej
from epijax._files import write_text
from epijax.cli import options as o
from epijax.cli.forecast import place_of
from epijax.cli.output import command_line, say, staged
from epijax.cli.reading import reads_files

if TYPE_CHECKING:
    import pandas as pd


@reads_files
@o.takes_model_options
def backtest(
    frame: "pd.DataFrame",
    model: dict[str, Any],
    out: o.Out,
    population: o.Population = None,
    origins: Annotated[int, typer.Option(min=1, help="How many past dates to forecast from.")] = 8,
    every: Annotated[int, typer.Option(min=1, help="The days between them.")] = 7,
    days: o.Days = 28,
    seed: o.Seed = 0,
) -> None:
    """Refit at past dates, and score the weekly forecasts against what happened."""
    from epijax.data.export import to_csv

    run = {"population": population, "origins": origins, "every": every, "days": days, "seed": seed}
    command = command_line("backtest", frame.attrs["files"], {**frame.attrs["options"], **run, **model, "out": out})
    problem = ej.default_problem(frame, population, **model)
    with staged(out) as folder:
        from epijax.report.batches import write_backtest_report

        say(f"Refitting at {origins} past dates...")
        result = ej.backtest(problem, [problem._origin - 7 - every * i for i in range(origins)], days=days, seed=seed)
        write_text(
            folder / "scores.csv", to_csv(result.scores.round(dict.fromkeys(result.scores.select_dtypes(float), 4)))
        )
        write_text(
            folder / "quantiles.csv",
            to_csv(result.quantiles.round(dict.fromkeys(result.quantiles.select_dtypes(float), 2))),
        )
        write_backtest_report(
            result, folder / "report.html", f"Backtest for {place_of(frame)}", problem._notes, command
        )
        typer.echo(
            result.summary()[["forecasts", "wis", "relative_wis", "coverage_50", "coverage_95", "bias"]]
            .round(2)
            .to_string()
        )
