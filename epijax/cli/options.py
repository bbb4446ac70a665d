"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.", show_default=False)]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Days = Annotated[int, typer.Option(min=1, max=730, help="How many days to look ahead.")]
Population = Annotated[
    float | None, typer.Option(metavar="N", help="Needed if the file does not give it.", show_default=False)
]

# One entry for each keyword of `default_problem`.
_MODEL = {
    "window": (84, "How many recent days to fit."),
    "latent_days": (3.0, "Mean days from infection to being infectious."),
    "infectious_days": (5.0, "Mean days infectious."),
    "report_days": (4.0, "Days from becoming infectious to the report of the case."),
    "death_days": (16.0, "Mean days from becoming infectious to the report of a death; refined by the data."),
}


def takes_model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the default model's options, which it receives together as `model`."""
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "model"]
    for name, (default, text) in _MODEL.items():
        kind: Any = Annotated[type(default), typer.Option(help=text, rich_help_panel="The model")]
        own.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind))

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        model = {name: arguments.pop(name) for name in _MODEL}
        command(model=model, **arguments)

    run.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    return run
