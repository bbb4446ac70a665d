"""One place's forecast as the rows of a hub's file."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax.data.options import listed
from epijax.problem.published import last_total
from epijax.scenarios.forecast import Forecast
from epijax.scenarios.periods import by_period, last_date
from epijax.surveillance.hub import END_COLUMNS, OUTPUT_COLUMNS, Hub, Json, Target, allowed

ABSENT = "NA"
_USUAL_SAMPLES = 100


class Entry(NamedTuple):
    """What one place sends to a hub."""

    hub: Hub
    location: str
    measure: str
    alone: bool
    """Whether it is the file's only place."""

    @property
    def parts(self) -> list[Target]:
        return [
            part for part in self.hub.parts if self.location in map(str, part.values("location") or [self.location])
        ]

    @property
    def horizons(self) -> list[int]:
        return sorted({horizon for part in self.parts for horizon in self.hub.horizons(part)})

    @property
    def ends(self) -> pd.DatetimeIndex:
        """Of every step from the first horizon to the last."""
        return pd.DatetimeIndex(map(self.hub.end, range(self.horizons[0], self.horizons[-1] + 1)), name="date")


def rows_of(entry: Entry, draws: Mapping[int, np.ndarray]) -> pd.DataFrame:
    """As text, from each horizon's `draws`."""
    rows = []
    for part in entry.parts:
        for horizon in (horizon for horizon in entry.hub.horizons(part) if horizon in draws):
            task = _task(entry, part, horizon)
            for output, settings in part.task["output_type"].items():
                values = _outputs(entry, part, output, horizon, draws[horizon])
                rows += [[*task, output, name, _written(value, settings["value"])] for name, value in values]
    return pd.DataFrame(rows, columns=[*entry.hub.target.columns, *OUTPUT_COLUMNS])


def draws_of(entry: Entry, forecast: Forecast) -> dict[int, np.ndarray]:
    """By horizon. `forecast` must have each of the entry's days that is to come."""
    length, found = entry.hub.target.length, {}
    values = by_period(forecast, f"new_{entry.measure}", entry.ends, length).isel(scenario=0)
    for horizon in entry.horizons:
        end = entry.hub.end(horizon)
        if np.isfinite(own := values.sel(date=end).to_numpy()).all():
            found[horizon] = np.maximum(own, 0) + _still_to_come(forecast, entry.measure, end, length)
        else:
            warn(
                f"The hub's file lacks horizon {horizon}: the period to {end:%Y-%m-%d} has begun, and the data do not "
                "give its past days. Give daily data, or weeks that end on the same weekday as the hub's."
            )
    return found


def _still_to_come(forecast: Forecast, measure: str, end: pd.Timestamp, length: int) -> np.ndarray | int:
    """The late reports of a period's past days: their part of those that the running total expects."""
    problem, column = forecast.problem, f"new_{measure}"
    by_age = np.array((problem.background.recipe or {})["measures"][measure]["by_age"])
    past = forecast.expected[column].isel(scenario=0).sel(date=slice(None, last_date(forecast))).mean("draw")
    recent = past.to_numpy()[::-1][: len(by_age)]
    missing, youngest = recent * (1 - by_age[: len(recent)]), (last_date(forecast) - end).days
    own = missing[max(youngest, 0) : max(youngest + length, 0)].sum()
    if own <= 0 or (last := last_total(problem, measure)) is None:
        return 0
    late = forecast.draws[measure][0, :, 0] - forecast.draws[column][0, :, 0] - last[1]
    return np.round(late.to_numpy() * own / missing.sum())


def _task(entry: Entry, target: Target, horizon: int) -> list[str]:
    hub = entry.hub
    known = {
        **dict.fromkeys(END_COLUMNS, f"{hub.end(horizon):%Y-%m-%d}"),
        **(target.metadata.get("target_keys") or {}),
        target.round_column: f"{hub.day:%Y-%m-%d}",
        "horizon": horizon,
        "location": entry.location,
    }
    for name in target.columns:
        if len(choices := target.values(name)) > 1 and name not in known:
            raise EpijaxError(
                f"The hub wants forecasts by {name} ({listed(choices)}), and epijax cannot tell which these data are. "
                "Leave only that one in a copy of tasks.json."
            )
        known[name] = known.get(name, choices[0]) if choices else ABSENT
    return [str(known[name]) for name in target.columns]


def _outputs(entry: Entry, part: Target, output: str, horizon: int, draws: np.ndarray) -> Iterator[tuple[str, float]]:
    """The ids and values of one type of output; none if it is not one that counts have."""
    settings = part.task["output_type"][output]
    if output == "quantile":
        levels = sorted(allowed(settings["output_type_id"]))
        yield from zip(map(str, levels), np.quantile(draws, levels), strict=True)
    elif output == "cdf":
        yield from ((str(x), float(np.mean(draws <= float(x)))) for x in allowed(settings["output_type_id"]))
    elif output in ("mean", "median"):
        yield ABSENT, np.mean(draws) if output == "mean" else np.median(draws)
    elif output == "sample" and _sample_count(part):
        yield from _samples(entry, part, horizon, draws)


def _samples(entry: Entry, part: Target, horizon: int, draws: np.ndarray) -> Iterator[tuple[str, float]]:
    """An id stands for one joint draw, so it is shared only where the hub wants them joint."""
    hub, count = entry.hub, min(_sample_count(part), len(draws))
    apart = part.task["output_type"]["sample"]["output_type_id_params"].get("compound_taskid_set") or part.columns
    if "location" not in apart and not entry.alone:  # Each place is drawn by itself.
        return
    group = (hub.locations or [""]).index(entry.location) * len(hub.parts) + hub.parts.index(part)
    if {"horizon", *END_COLUMNS} & set(apart):
        group = group * max(map(len, map(hub.horizons, hub.parts))) + hub.horizons(part).index(horizon)
    first = 1 + group * max(map(_sample_count, hub.parts))
    yield from ((str(first + n), draws[n * len(draws) // count]) for n in range(count))


def _sample_count(part: Target) -> int:
    settings = part.task["output_type"].get("sample", {}).get("output_type_id_params")
    return (
        min(max(_USUAL_SAMPLES, settings["min_samples_per_task"]), settings["max_samples_per_task"]) if settings else 0
    )


def _written(value: float, settings: Json) -> str:
    return str(round(value)) if settings["type"] == "integer" else f"{round(value, 4):.15g}"
