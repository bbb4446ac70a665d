"""The command line: arguments in, library calls, files out. Commands import JAX only once they run."""

import atexit
import gc
import sys
import warnings
from typing import Annotated

import typer

import epijax
from epijax.cli.backtest import backtest
from epijax.cli.data import data
from epijax.cli.demo import demo
from epijax.cli.forecast import forecast
from epijax.cli.sweep import sweep

_OBJECTS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo, forecast, data, backtest, sweep):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"epijax {epijax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Fit an epidemic model to counts, project scenarios, and write a report."""


def _show_warning(message: object, *where: object, **more: object) -> None:
    typer.echo(f"Warning: {message}", err=True)


def main() -> None:
    warnings.showwarning = _show_warning
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # A last search of all objects would only delay the exit.
    try:
        app(prog_name="epijax")
    except epijax.EpijaxError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2)
