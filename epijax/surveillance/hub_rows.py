"""One place's forecast as the rows of a hub's file."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax.data.options import listed
from epijax.problem.published import last_total
from epijax.scenarios.forecast import Forecast
from epijax.scenarios.periods import by_period, last_date
from epijax.surveillance.hub import END_COLUMNS, OUTPUT_COLUMNS, Hub, Json, allowed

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
    def horizons(self) -> list[int]:
        """Past ones only if the hub insists."""
        target = self.hub.target
        return sorted({*target.horizons, *map(int, target.needs("horizon"))})

    @property
    def ends(self) -> pd.DatetimeIndex:
        """Of every step from the first horizon to the last."""
        return pd.DatetimeIndex(map(self.hub.end, range(self.horizons[0], self.horizons[-1] + 1)), name="date")


def rows_of(entry: Entry, forecast: Forecast) -> pd.DataFrame:
    """As text. `forecast` must have each of the entry's days that is to come."""
    target, draws = entry.hub.target, _draws(entry, forecast)
    rows = [
        [*_task(entry, horizon), output, name, _written(value, settings["value"])]
        for output, settings in target.task["output_type"].items()
        for horizon, values in draws.items()
        for name, value in _outputs(entry, output, horizon, values)
    ]
    return pd.DataFrame(rows, columns=[*target.columns, *OUTPUT_COLUMNS])


def _draws(entry: Entry, forecast: Forecast) -> dict[int, np.ndarray]:
    """By horizon."""
    hub, target, found = entry.hub, entry.hub.target, {}
    values = by_period(forecast, f"new_{entry.measure}", entry.ends, target.length).isel(scenario=0)
    for horizon in entry.horizons:
        end = hub.end(horizon)
        if any(target.values(name) and f"{end:%Y-%m-%d}" not in target.values(name) for name in END_COLUMNS):
            continue
        if np.isfinite(own := values.sel(date=end).to_numpy()).all():
            found[horizon] = np.maximum(own, 0) + _still_to_come(forecast, entry.measure, end, target.length)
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


def _task(entry: Entry, horizon: int) -> list[str]:
    hub, target = entry.hub, entry.hub.target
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


def _outputs(entry: Entry, output: str, horizon: int, draws: np.ndarray) -> Iterator[tuple[str, float]]:
    """The ids and values of one type of output; none if it is not one that counts have."""
    settings = entry.hub.target.task["output_type"][output]
    if output == "quantile":
        levels = sorted(allowed(settings["output_type_id"]))
        yield from zip(map(str, levels), np.quantile(draws, levels), strict=True)
    elif output == "cdf":
        yield from ((str(x), float(np.mean(draws <= float(x)))) for x in allowed(settings["output_type_id"]))
    elif output in ("mean", "median"):
        yield ABSENT, np.mean(draws) if output == "mean" else np.median(draws)
    elif output == "sample":
        yield from _samples(entry, settings["output_type_id_params"], horizon, draws)


def _samples(entry: Entry, settings: Json, horizon: int, draws: np.ndarray) -> Iterator[tuple[str, float]]:
    """An id stands for one joint draw, so it is shared only where the hub wants them joint."""
    target = entry.hub.target
    apart = settings.get("compound_taskid_set") or target.columns
    if "location" not in apart and not entry.alone:  # Each place is drawn by itself.
        return
    count = min(max(_USUAL_SAMPLES, settings["min_samples_per_task"]), settings["max_samples_per_task"], len(draws))
    group = [*map(str, target.values("location") or [""])].index(entry.location)
    if "horizon" in apart:
        group = group * len(entry.horizons) + entry.horizons.index(horizon)
    yield from ((str(group * count + n + 1), draws[n * len(draws) // count]) for n in range(count))


def _written(value: float, settings: Json) -> str:
    return str(round(value)) if settings["type"] == "integer" else f"{round(value, 4):.15g}"
