"""Which of a job's places go to a hub, and as what. All that can be refused before the work is refused here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax.data.options import listed, option
from epijax.jobs.request import Request
from epijax.surveillance.hub import Hub, read_targets, round_of
from epijax.surveillance.hub_checks import checked_text
from epijax.surveillance.hub_files import disease_in
from epijax.surveillance.hub_rows import Entry, rows_of
from epijax.surveillance.inputs import Counts

_STALE = pd.Timedelta(weeks=8)


def entries_of(counts: Counts, recipes: Mapping[str, dict[str, Any]], request: Request, draws: int) -> dict[str, Entry]:
    """By place. Those that the hub has no use for are left out with a warning, unless none is left."""
    if request.hub is None or not recipes:
        return {}
    last = max(pd.Timestamp(recipe["dates"][-1]) for recipe in recipes.values())
    hub = round_of(read_targets(request.hub, request.hub_target), last, request.hub_round)
    if (named := disease_in(hub.target.name)) not in (None, assumed := counts.assumed.disease.key):
        warn(
            f"The hub's target is {hub.target.name!r}, but {assumed} is assumed. Give {option('disease', str(named))}."
        )
    if hub.target.measure is None:
        warn(f"{hub.target.name!r} names no cases, admissions or deaths. The first of those in the data is sent as it.")
    entries, reasons = {}, {}
    for name, recipe in recipes.items():
        try:
            entries[name] = _entry(hub, counts.company.labels[name], recipe, last, len(recipes) == 1)
        except EpijaxError as error:
            reasons[name] = error
    if reasons and not entries:
        raise next(iter(reasons.values()))
    if reasons:
        warn(f"Left out of the hub's file: {listed(reasons, 12, '; ')}. {next(iter(reasons.values()))}")
    if behind := [name for name in entries if (last - pd.Timestamp(recipes[name]["dates"][-1])).days >= 7]:
        warn(f"The hub's horizons lie further ahead for places whose data end early: {listed(behind, 12, '; ')}.")
    _try_out(hub, [*entries.values()], draws)
    return entries


def _try_out(hub: Hub, entries: list[Entry], draws: int) -> None:
    """Check a file of made-up values, for the places that the hub requires and two more."""
    needed = {str(code) for part in hub.parts for code in part.needs("location")}
    chosen = [entry for number, entry in enumerate(entries) if number < 2 or entry.location in needed]
    checked_text(hub, pd.concat(rows_of(entry, dict.fromkeys(entry.horizons, np.ones(draws))) for entry in chosen))


def _entry(hub: Hub, labels: list[str], recipe: dict[str, Any], last: pd.Timestamp, alone: bool) -> Entry:
    target, place = hub.target, repr(labels[0]) if labels else "a place that the data do not name"
    if (location := hub.location(labels)) is None:
        raise EpijaxError(
            f"The hub has no location for {place}; its codes are {listed(hub.locations)}. Give a table "
            f"of names, codes and populations with {option('populations')}, or a nameless file's code as its place."
        )
    if (measure := target.measure or next(iter(recipe["measures"]))) not in recipe["measures"]:
        raise EpijaxError(
            f"{target.name!r} counts {measure}, but for {place} the data give {' and '.join(recipe['measures'])}. If "
            f"those are {measure}, name their column with {option(f'{measure}_column')}."
        )
    if last - pd.Timestamp(recipe["dates"][-1]) > _STALE:
        raise EpijaxError(f"The data of {place} end on {recipe['dates'][-1]}, long before the round.")
    if not (entry := Entry(hub, location, measure, alone)).horizons:
        raise EpijaxError(
            f"The hub lists no end date that lies a whole number of horizons after its round of {hub.day:%Y-%m-%d}. "
            "epijax can only serve hubs whose dates follow that rule."
        )
    return entry
