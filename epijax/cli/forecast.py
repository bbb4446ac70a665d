"""`epijax forecast`: the main job on a user's file."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import epijax as ej
from epijax.cli import options as o
from epijax.cli.output import say, wrote
from epijax.cli.reading import reads_files

if TYPE_CHECKING:
    from epijax.data.reader import ReadOptions
    from epijax.surveillance.default import ModelOptions


@reads_files
@o.takes_model_options
def forecast(
    files: list[Path],
    reading: "ReadOptions",
    model: "ModelOptions",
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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These draws cannot be trusted")  # `say` has printed that already.
        result = ej.default_forecast(
            files,
            population,
            out=out,
            days=days,
            seed=seed,
            backtest=backtest,
            hubverse=hubverse,
            log=say,
            **reading,
            **model,
        )
    wrote(result.files, out)
