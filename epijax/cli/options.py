"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax._errors import EpijaxError
from epijax._language import checked_language

if TYPE_CHECKING:
    from distributed import Client

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.", show_default=False)]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Days = Annotated[int, typer.Option(min=1, max=730, help="How many days to look ahead.")]
Population = Annotated[
    float | None, typer.Option(metavar="N", help="Needed if the file does not give it.", show_default=False)
]

Lang = Annotated[str, typer.Option(callback=checked_language, help="The report's language: en, pt or es.")]
AllPlaces = Annotated[bool, typer.Option("--all-places", help="Every place in the file.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]

# One entry for each of `ModelOptions`.
_MODEL = {
    "disease": (
        "covid",
        "covid, flu, rsv, dengue or other. It sets the days below, and stands in for a short history.",
    ),
    "window": (84, "How many recent days to fit. All of the history is learnt from."),
    "latent_days": (None, "Mean days from infection to being infectious."),
    "infectious_days": (None, "Mean days infectious."),
    "report_days": (None, "Days from becoming infectious to the report of the case."),
    "admission_days": (None, "Days from becoming infectious to an admission."),
    "death_days": (None, "Mean days from becoming infectious to the report of a death."),
}


def chosen_places(places: list[str], all_places: bool) -> list[str] | None:
    """Each once; None for all."""
    if places and all_places:
        raise EpijaxError("--all-places is about all places, so leave out --place.")
    return None if all_places else list(dict.fromkeys(places))


def cluster(address: str | None) -> "AbstractContextManager[Client | None]":
    if address is None:
        return nullcontext()
    try:
        from distributed import Client

        return Client(address, timeout=10)
    except ImportError:
        raise EpijaxError("--scheduler needs Dask. Install epijax with the extra [dask].") from None
    except (OSError, ValueError) as error:
        raise EpijaxError(f"No Dask scheduler answered at {address} ({error}). Check the address.") from None


def takes_model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the default model's options, which it receives together as `model`."""
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "model"]
    for name, (default, text) in _MODEL.items():
        option = typer.Option(help=text, rich_help_panel="The model", show_default=default is not None)
        kind: Any = Annotated[float | None if default is None else type(default), option]
        own.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind))

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        model = {name: arguments.pop(name) for name in _MODEL}
        command(model=model, **arguments)

    run.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    return run
