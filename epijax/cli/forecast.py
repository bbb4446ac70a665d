"""`epijax forecast`: the main job on a user's file."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import epijax as ej
from epijax.cli import options as o
from epijax.cli.output import say, wrote
from epijax.cli.reading import reads_files

if TYPE_CHECKING:
    from epijax.data.reader import FileOptions
    from epijax.surveillance.diseases import ModelOptions

_HUBS = "For a forecast hub"


def _asking(metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def _named(scenarios: list[str]) -> dict[str, float]:
    factors = {}
    for name, sign, factor in (text.rpartition("=") for text in scenarios):
        if not re.fullmatch(r"\s*\d*[.,]?\d+\s*", factor) or not name.strip() or name.strip() in factors:
            raise ej.EpijaxError(
                "--scenario takes a name of its own and a factor on transmission, as in 'masks=0.8' for a fifth less; "
                f"not {name + sign + factor!r}."
            )
        factors[name.strip()] = float(factor.replace(",", "."))
    return factors


@reads_files
@o.takes_model_options
def forecast(
    files: list[Path],
    places: list[str],
    reading: "FileOptions",
    model: "ModelOptions",
    out: o.Out,
    all_places: o.AllPlaces = False,
    population: o.Population = None,
    days: o.Days = 28,
    seed: o.Seed = 0,
    backtest: Annotated[
        int, typer.Option(min=0, metavar="N", help="Also forecast from N past weeks, to see how far to trust this one.")
    ] = 16,
    scenario: Annotated[
        list[str] | None,
        _asking("NAME=FACTOR", "A scenario of your own, as a factor on transmission: 'masks=0.8'. May be repeated."),
    ] = None,
    scenarios: Annotated[Path | None, _asking("FILE", "A table of scenarios, as for epijax sweep.")] = None,
    level: Annotated[
        list[str] | None,
        _asking("N", "Give the chance that a week passes this: 500, admissions=500 or 10/100k. May be repeated."),
    ] = None,
    lang: o.Lang = "en",
    hubverse: Annotated[
        bool,
        typer.Option(
            "--hubverse", help="Also write weekly quantiles and samples to hubverse.csv.", rich_help_panel=_HUBS
        ),
    ] = False,
    hub: Annotated[Path | None, _asking("FILE", "Write hubverse.csv as this tasks.json demands.", _HUBS)] = None,
    hub_target: Annotated[str | None, _asking("NAME", "Which of that hub's targets.", _HUBS)] = None,
    hub_round: Annotated[str | None, _asking("DATE", "Its round, if not the one after the data.", _HUBS)] = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Forecast cases, admissions and deaths under several scenarios, and write a report."""
    chosen = o.chosen_places(places, all_places)
    if scenario and scenarios:
        raise ej.EpijaxError("Give either --scenario or the table --scenarios.")
    options: dict[str, Any] = {
        "days": days,
        "seed": seed,
        "backtest": backtest,
        "scenarios": _named(scenario) if scenario else scenarios,
        "level": level,
        "lang": lang,
        "hubverse": hubverse,
        "hub": hub,
        "hub_target": hub_target,
        "hub_round": hub_round,
        **reading,
        **model,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These draws cannot be trusted")  # `say` has printed that already.
        if chosen is not None and len(chosen) < 2:
            if scheduler:
                say("Note: one place is forecast here. --scheduler spreads several.")
            result = ej.default_forecast(files, population, place=next(iter(chosen), None), out=out, log=say, **options)
            say(result.verdict)
            wrote(result.files, out)
            return
        if population is not None:
            raise ej.EpijaxError("--population is one place's. For several, give a table of them with --populations.")
        with o.cluster(scheduler) as client:
            table = ej.forecast_places(files, chosen, out=out, client=client, log=say, **options)
    typer.echo(f"Wrote the forecasts of {table['folder'].count():,} places in {out}. Open report.html there.")
