"""`epijax backtest`: how the default model would have done."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epijax._files import staged, write_text
from epijax.cli import options as o
from epijax.cli.output import say, wrote
from epijax.cli.reading import reads_files

if TYPE_CHECKING:
    from epijax.data.reader import FileOptions
    from epijax.surveillance.diseases import ModelOptions


@reads_files
@o.takes_model_options
def backtest(
    files: list[Path],
    places: list[str],
    reading: "FileOptions",
    model: "ModelOptions",
    out: o.Out,
    all_places: o.AllPlaces = False,
    origins: Annotated[
        int | None,
        typer.Option(min=1, help="How many past dates to forecast from: 8, or the rounds of --against."),
    ] = None,
    every: Annotated[int, typer.Option(min=1, help="The days between them.")] = 7,
    days: o.Days = 28,
    lang: o.Lang = "en",
    against: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Score these hub forecasts too: a file, or a folder. May be repeated."),
    ] = None,
    population: Annotated[float | None, typer.Option(hidden=True)] = None,
    seed: Annotated[int, typer.Option(hidden=True)] = 0,
) -> None:
    """Forecast from past dates, and score the weeks against what happened."""
    # The scores need neither a population nor chance, but scripts give both.
    from epijax.data.export import to_csv
    from epijax.report.record import write_backtest_report
    from epijax.surveillance.backtest import backtest_counts
    from epijax.surveillance.inputs import read_counts

    chosen = o.chosen_places(places, all_places)
    counts = read_counts(files, [None] if chosen == [] else chosen, {**reading, **model})
    run = {"origins": origins, "every": every, "days": days, "against": against, "lang": lang, "out": out}
    with staged(out) as stage:
        say("Forecasting from past dates...")
        result = backtest_counts(counts, origins, every, days, against or [])
        for name, table, digits in (("scores", result.scores, 4), ("quantiles", result.quantiles, 2)):
            rounded = table.round(dict.fromkeys(table.select_dtypes(float), digits))
            write_text(stage.folder / f"{name}.csv", to_csv(rounded))
        (name, history), *more = counts.company.wanted.items()
        place, notes = (None, []) if more else (counts.title(name), history.frame.attrs["notes"])
        command = counts.command("backtest", chosen, run)
        write_backtest_report(result, stage.folder / "report.html", place, counts.assumed.disease, notes, command, lang)
    shown = ["forecasts", "wis", "relative_wis", "relative_log_wis", "coverage_50", "coverage_95", "bias"]
    typer.echo(result.summary()[shown].round(2).to_string())
    if against:
        typer.echo(result.against().round(2).to_string())
    wrote(stage.moved, out)
