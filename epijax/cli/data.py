"""`epijax data`: show a file as it is understood."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import epijax as ej
from epijax.cli.reading import reads_files

if TYPE_CHECKING:
    from epijax.data.reader import ReadOptions


@reads_files
def data(
    files: list[Path],
    reading: "ReadOptions",
    cleaned: Annotated[bool, typer.Option("--cleaned", help="Print the totals as repaired for modelling.")] = False,
) -> None:
    """Print a file as it is understood: cumulative counts as CSV, oldest first. Notes go to standard error."""
    from epijax.data.cleaning import clean
    from epijax.data.export import to_csv

    frame = ej.read(files, **reading)
    repaired, repairs = clean(frame)
    table = repaired if cleaned else frame
    others = [name for name in table if name not in ("cases", "deaths") and not name.startswith("new_")]
    typer.echo(to_csv(table.reindex(columns=["cases", "deaths", *others]).convert_dtypes()), nl=False)
    if place := frame.attrs["place"]:
        typer.echo(f"Place: {''.join(filter(str.isprintable, place))}", err=True)
    if population := frame.attrs["population"]:
        typer.echo(f"Population: {population:,}", err=True)
    for note in [*frame.attrs["notes"], *(repairs if cleaned else [f"For modelling: {note}" for note in repairs])]:
        typer.echo(note, err=True)
