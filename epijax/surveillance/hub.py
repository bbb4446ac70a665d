"""What a hub's `tasks.json` asks for: one target, in the round that follows the data."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax._files import PathLike, local_path
from epijax.data.options import listed, option
from epijax.data.places import fold
from epijax.surveillance.hub_files import ROUND_COLUMNS, is_of_new_counts, measure_in

END_COLUMNS = ("target_end_date", "target_date")
OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
_DAYS = {"week": 7, "day": 1}
_FURTHEST = pd.Timedelta(weeks=8)
"""From the data to a round that is asked for by its date."""

Json = Mapping[str, Any]


def required(choices: Json) -> list[Any]:
    return list(choices.get("required") or ())


def allowed(choices: Json) -> list[Any]:
    return [*required(choices), *(choices.get("optional") or ())]


@dataclass(frozen=True)
class Target:
    """One target of one round's settings, in the words of the hubverse's schema, versions 2 to 6."""

    round: Json
    task: Json
    metadata: Json

    @property
    def name(self) -> str:
        return self.metadata["target_id"]

    @property
    def measure(self) -> str | None:
        return measure_in(self.name) or measure_in(self.metadata.get("target_name", ""))

    @property
    def length(self) -> int:
        """The days in a step of the horizon."""
        return _DAYS[self.metadata["time_unit"]]

    @property
    def round_column(self) -> str | None:
        own = [self.round["round_id"]] if self.round["round_id_from_variable"] else ROUND_COLUMNS
        return next((name for name in own if self.values(name)), None)

    @property
    def columns(self) -> list[str]:
        """A file has those of all the round's tasks."""
        return [*dict.fromkeys(name for task in self.round["model_tasks"] for name in task["task_ids"])]

    @property
    def is_forecastable(self) -> bool:
        about = self.metadata
        counts = is_of_new_counts(f"{self.name} {about.get('target_units', '')}")
        ahead = about.get("is_step_ahead") and about.get("time_unit") in _DAYS and self.round_column
        return bool(counts and ahead and about["target_type"] in ("continuous", "discrete") and self.horizons)

    @property
    def horizons(self) -> list[int]:
        """Those that are not yet past on the round's date."""
        return sorted(int(h) for h in self.values("horizon") if int(h) >= 0)

    def values(self, column: str) -> list[Any]:
        return allowed(self.task["task_ids"].get(column, {}))

    def needs(self, column: str) -> list[Any]:
        return required(self.task["task_ids"].get(column, {}))

    def is_required(self, output: str) -> bool:
        """Before version 4, that is said beside its ids."""
        own = self.task["output_type"][output]
        older = own.get("output_type_id_params", {}).get("is_required") or required(own.get("output_type_id") or {})
        return bool(own.get("is_required", older))


@dataclass(frozen=True)
class Hub:
    target: Target
    day: pd.Timestamp
    """The round's."""

    def end(self, horizon: int) -> pd.Timestamp:
        return self.day + pd.Timedelta(days=self.target.length * horizon)

    def location(self, labels: Iterable[str]) -> str | None:
        """The hub's code for the place with these names and codes; "" if it has no locations."""
        codes = {_plain(str(code)): str(code) for code in self.target.values("location")}
        return next((codes[key] for key in map(_plain, labels) if key in codes), None) if codes else ""


def _plain(code: str) -> str:
    return fold(code).lstrip("0")  # A spreadsheet drops leading zeros.


def read_targets(path: PathLike, name: str | None) -> list[Target]:
    """The target called `name`, in each group of rounds that has it. Without a name, the only one that can be met."""
    try:
        targets = list(_targets(json.loads(local_path(path).read_bytes())))
        usable = [target for target in targets if target.is_forecastable]
        names, known = [*dict.fromkeys(t.name for t in usable)], {target.name for target in targets}
    except EpijaxError:
        raise
    except OSError as error:
        raise EpijaxError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise EpijaxError(f"{path} is not a hub's tasks.json ({error!r}). Give the one in its hub-config.") from error
    can = f"epijax forecasts new counts by week or day; of this hub's targets, {listed(map(repr, names)) or 'none'}."
    if name is None and len(names) != 1:
        raise EpijaxError(f"Choose the hub's target with {option('hub_target')}. {can}")
    if name is not None and name not in names:
        raise EpijaxError(f"{name!r} is not possible. {can}") if name in known else unknown("hub target", name, names)
    return [target for target in usable if name in (None, target.name)]


def _targets(config: Json) -> Iterator[Target]:
    for settings in config["rounds"]:
        for task in settings["model_tasks"]:
            yield from (Target(settings, task, metadata) for metadata in task["target_metadata"])


def round_of(targets: list[Target], last: pd.Timestamp, wanted: object) -> Hub:
    """The round on the date `wanted`; by default, that whose first horizon ends in the week after the `last` row."""
    rounds = sorted(
        (Hub(target, pd.Timestamp(day)) for target in targets for day in target.values(target.round_column or "")),
        key=lambda hub: hub.day,
    )
    gaps = [hub.end(hub.target.horizons[0]) - last for hub in rounds]
    for hub, gap in zip(rounds, gaps, strict=True):
        if wanted is None and 0 < gap.days <= 7:
            return hub
        if f"{hub.day:%Y-%m-%d}" == str(wanted)[:10]:
            if gap.days > 0 and gap <= _FURTHEST:
                return hub
            remedy = f"Give {option('until')} a date before it." if gap.days <= 0 else "Give newer data."
            raise EpijaxError(f"The round of {wanted} cannot be forecast from data to {last:%Y-%m-%d}. {remedy}")
    nearest = sorted(sorted(rounds, key=lambda hub: abs(hub.day - last))[:3], key=lambda hub: hub.day)
    lacking = f"in the week after the data, which end on {last:%Y-%m-%d}" if wanted is None else f"on {wanted}"
    raise EpijaxError(
        f"The hub has no round {lacking}. The nearest are {', '.join(f'{hub.day:%Y-%m-%d}' for hub in nearest)}. "
        f"End the data in the week before one with {option('until')}, or name a later one with {option('hub_round')}."
    )
