"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _model(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="The model")


Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.", show_default=False)]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Days = Annotated[int, typer.Option(min=1, max=730, help="How many days to look ahead.")]
Population = Annotated[
    float | None, typer.Option(metavar="N", help="Needed if the file does not give it.", show_default=False)
]
Window = Annotated[int, _model("How many recent days to fit.")]
LatentDays = Annotated[float, _model("Mean days from infection to being infectious.")]
InfectiousDays = Annotated[float, _model("Mean days infectious.")]
ReportDays = Annotated[float, _model("Days from becoming infectious to the report of the case.")]
DeathDays = Annotated[
    float, _model("Mean days from becoming infectious to the report of a death; refined by the data.")
]
