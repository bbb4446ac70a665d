"""Which of a job's places go to a hub, and as what. All that can be refused before the work is refused here."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax.data.options import listed, option
from epijax.jobs.request import Request
from epijax.surveillance.hub import Hub, read_targets, round_of
from epijax.surveillance.hub_files import disease_in
from epijax.surveillance.hub_rows import Entry
from epijax.surveillance.inputs import Counts

_STALE = pd.Timedelta(weeks=8)


def entries_of(counts: Counts, recipes: Mapping[str, dict[str, Any]], request: Request) -> dict[str, Entry]:
    """By place. Those that the hub has no use for are left out with a warning, unless none is left."""
    if request.hub is None or not recipes:
        return {}
    last = max(pd.Timestamp(recipe["dates"][-1]) for recipe in recipes.values())
    hub = round_of(read_targets(request.hub, request.hub_target), last, request.hub_round)
    if (named := disease_in(hub.target.name)) not in (None, assumed := counts.assumed.disease.key):
        warn(
            f"The hub's target is {hub.target.name!r}, but {assumed} is assumed. Give {option('disease', str(named))}."
        )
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
    if lacking := {*map(str, hub.target.needs("location"))} - {entry.location for entry in entries.values()}:
        raise EpijaxError(f"The hub requires the locations {listed(sorted(lacking))} too. Forecast them in this run.")
    return entries


def _entry(hub: Hub, labels: list[str], recipe: dict[str, Any], last: pd.Timestamp, alone: bool) -> Entry:
    target, place = hub.target, repr(labels[0]) if labels else "a place that the data do not name"
    if (location := hub.location(labels)) is None:
        raise EpijaxError(
            f"The hub has no location for {place}; its codes are {listed(target.values('location'))}. Give a table "
            f"of names, codes and populations with {option('populations')}, or a nameless file's code as its place."
        )
    if (measure := target.measure or next(iter(recipe["measures"]))) not in recipe["measures"]:
        raise EpijaxError(
            f"{target.name!r} counts {measure}, but for {place} the data give {' and '.join(recipe['measures'])}. If "
            f"those are {measure}, name their column with {option(f'{measure}_column')}."
        )
    if last - pd.Timestamp(recipe["dates"][-1]) > _STALE:
        raise EpijaxError(f"The data of {place} end on {recipe['dates'][-1]}, long before the round.")
    return Entry(hub, location, measure, alone)
