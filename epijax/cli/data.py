"""`epijax data`: show a file as it is understood."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import epijax as ej
from epijax.cli.reading import reads_files

if TYPE_CHECKING:
    import pandas as pd

    from epijax.data.reader import FileOptions


@reads_files
def data(
    files: list[Path],
    places: list[str],
    reading: "FileOptions",
    all_places: Annotated[bool, typer.Option("--all-places", help="Every place, named in a last column.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="Show the places, measures and dates instead.")] = False,
    cleaned: Annotated[bool, typer.Option("--cleaned", help="Print the totals as repaired for modelling.")] = False,
) -> None:
    """Print a file as it is understood: cumulative counts as CSV, oldest first. Notes go to standard error."""
    import pandas as pd

    from epijax.data.export import to_csv
    from epijax.data.options import shown
    from epijax.data.reader import contents

    if places and (all_places or listing):
        raise ej.EpijaxError(f"{'--list' if listing else '--all-places'} is about all places, so leave out --place.")
    if listing:
        typer.echo("\n".join(contents(files, **reading)))
        return
    if all_places or len(places) > 1:
        tables, notes = [], []
        for name, frame in ej.read_places(files, places or None, **reading).items():
            table, own = _table(frame, cleaned)
            tables.append(table.assign(place=name))
            notes += [f"{shown(name)}: {note}" for note in own]
        table = pd.concat(tables)
        table["place"] = table.pop("place")
    else:
        frame = ej.read(files, place=places[0] if places else None, **reading)
        table, notes = _table(frame, cleaned)
        notes[:0] = [f"Place: {shown(frame.attrs['place'])}"] if frame.attrs["place"] else []
    typer.echo(to_csv(table.convert_dtypes()), nl=False)
    typer.echo("\n".join(notes), err=True)


def _table(frame: "pd.DataFrame", cleaned: bool) -> tuple["pd.DataFrame", list[str]]:
    """The columns to print for a place, and what to say of them."""
    from epijax.data.cleaning import clean
    from epijax.data.words import MEASURES

    repaired, repairs = clean(frame)
    table = repaired if cleaned else frame
    implied = ["cases", "deaths", *(f"new_{name}" for name in MEASURES if name in table)]
    notes = [f"Population: {frame.attrs['population']:,}"] if frame.attrs["population"] else []
    notes += [*frame.attrs["notes"], *(repairs if cleaned else [f"For modelling: {note}" for note in repairs])]
    table = table.reindex(columns=["cases", "deaths", *(name for name in table if name not in implied)])
    table.attrs = {}
    return table, notes
