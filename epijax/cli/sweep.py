"""`epijax sweep`: a table of scenarios, from a saved forecast."""

from pathlib import Path
from typing import Annotated

import typer

from epijax._files import staged, write_text
from epijax.cli import options as o
from epijax.cli.output import say, wrote


def sweep(
    forecast: Annotated[Path, typer.Argument(help="The folder that epijax forecast wrote, or its posterior.nc.")],
    scenarios: Annotated[
        Path,
        typer.Argument(
            help="A CSV or xlsx table. Columns: factor (on transmission), and if wanted name, start (days from now, "
            "or a date), over (days to phase in, 7) and lasting (days, for good)."
        ),
    ],
    out: o.Out,
    days: o.Days = 56,
    draws: Annotated[int, typer.Option(min=2, help="Posterior draws for each scenario.")] = 200,
    seed: o.Seed = 0,
    lang: o.Lang = "en",
    store: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep all draws in this Zarr folder, and resume it.")
    ] = None,
    scheduler: o.Scheduler = None,
    float32: Annotated[bool, typer.Option("--float32", help="Faster on most GPUs; its error is measured.")] = False,
) -> None:
    """Run a table of changes in transmission from a saved forecast, each against no change."""
    from epijax.data.export import to_csv
    from epijax.inference.result import problem_of
    from epijax.report.sweep import write_sweep_report
    from epijax.surveillance.repeating import command_line
    from epijax.surveillance.scenario_table import read_scenarios
    from epijax.surveillance.what_if import saved_forecast, what_if

    run = {"days": days, "draws": draws, "seed": seed, "store": store, "scheduler": scheduler, "float32": float32}
    command = command_line("sweep", [forecast, scenarios], {**run, "lang": None if lang == "en" else lang, "out": out})
    posterior = saved_forecast(forecast)
    calendar = problem_of(posterior).calendar
    table = read_scenarios(scenarios, calendar.label(calendar.origin))
    with staged(out) as stage, o.cluster(scheduler) as client:
        say(f"Running {len(table) - 1:,} scenarios on {draws} draws each...")
        found = what_if(
            posterior, table, days=days, draws=draws, seed=seed, store=store, client=client, float32=float32
        )
        write_text(stage.folder / "results.csv", to_csv(found.table.replace(float("inf"), float("nan")).round(2)))
        write_sweep_report(posterior, found, stage.folder / "report.html", command, lang)
    wrote(stage.moved, out)
