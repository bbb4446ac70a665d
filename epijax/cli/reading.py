"""The arguments of every command that reads surveillance files."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def _option(kind: object, metavar: str | None, text: str, panel: str | None = "If the file is not understood") -> Any:
    return Annotated[kind, typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)]


Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="CSV, TSV, gzip, zip or xlsx. Several are combined.", show_default=False),
]

# One entry for each keyword of `read`.
OPTIONS = {
    "place": _option(str | None, "NAME", "A name or an IBGE code, if the file holds several places.", None),
    "until": _option(str | None, "DATE", "Ignore data after this date (YYYY-MM-DD).", None),
    "date_column": _option(str | None, "HEADER", "The column of dates or weeks."),
    "cases_column": _option(str | None, "HEADER", "The column of cases."),
    "deaths_column": _option(str | None, "HEADER", "The column of deaths."),
    "place_column": _option(str | None, "HEADER", "The column of places."),
    "counts": _option(str | None, "KIND", "cumulative (running totals) or incident (new each day or week)."),
    "date_order": _option(str | None, "ORDER", "dmy, mdy or ymd."),
    "decimal": _option(str | None, "MARK", "The decimal mark, '.' or ','. The other separates thousands."),
    "year": _option(int | None, "YYYY", "The year of the oldest row, for weeks or dates without one."),
    "weeks": _option(str | None, "SYSTEM", "epi (Sunday to Saturday) or iso (Monday to Sunday)."),
    "repeats": _option(str | None, "RULE", "For several rows on one date: last or sum."),
    "add_up": _option(bool | None, None, "Sum the places within --place, or all places."),
    "measure": _option(str | None, "NAME", "What a table with a column per date counts: cases, deaths or recovered."),
    "sheet": _option(str | None, "NAME", "The sheet of a workbook, or the file in a zip archive."),
    "encoding": _option(str | None, "NAME", "The text encoding, such as cp1251."),
    "max_gb": _option(float | None, "GB", "The limit on unpacked size, 2 unless given."),
}


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the FILE arguments and the options of `read`, which it receives as `files` and `reading`."""
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = inspect.signature(command).parameters.values()
    own = [parameter.replace(kind=keyword) for parameter in parameters if parameter.name not in ("files", "reading")]
    shared = [inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in OPTIONS.items()]
    ordered = [inspect.Parameter("files", keyword, annotation=Files), *shared[:2], *own, *shared[2:]]

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        reading = {name: value for name in OPTIONS if (value := arguments.pop(name, None)) is not None}
        command(reading=reading, **arguments)

    run.__signature__ = inspect.Signature(ordered)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in ordered}
    return run
