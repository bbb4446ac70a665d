"""What a hub's `tasks.json` asks for: one target, in the round that follows the data."""

import json
from collections import defaultdict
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
    """A target as one of a round's `model_tasks` has it, in the words of the hubverse's schema, versions 3 to 6."""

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
    def obstacle(self) -> str:
        """Why it cannot be forecast; empty if it can."""
        about = self.metadata
        kind = f"{self.name} {about.get('target_units', '')}"
        if not is_of_new_counts(kind) or about["target_type"] not in ("continuous", "discrete"):
            return "is not a count of new events"
        if not about.get("is_step_ahead") or about.get("time_unit") not in _DAYS:
            return "does not go ahead by weeks or days"
        if not self.round_column:
            return "has no column for the round's date"
        return "" if any(int(h) >= 0 for h in self.values("horizon")) else "has no column horizon that reaches 0"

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
    parts: list[Target]
    """A hub may split a target over several tasks, as by location."""
    day: pd.Timestamp
    """The round's."""

    @property
    def target(self) -> Target:
        """For all that the parts share."""
        return self.parts[0]

    @property
    def locations(self) -> list[str]:
        return [*dict.fromkeys(str(code) for part in self.parts for code in part.values("location"))]

    @property
    def first_end(self) -> pd.Timestamp:
        return self.end(min(h for part in self.parts for h in map(int, part.values("horizon")) if h >= 0))

    def end(self, horizon: int) -> pd.Timestamp:
        return self.day + pd.Timedelta(days=self.target.length * horizon)

    def horizons(self, part: Target) -> list[int]:
        """Those whose dates the hub lists; past ones only if it insists."""
        wanted = {*(h for h in map(int, part.values("horizon")) if h >= 0), *map(int, part.needs("horizon"))}
        listings = [dates for name in END_COLUMNS if (dates := part.values(name))]
        return sorted(h for h in wanted if all(f"{self.end(h):%Y-%m-%d}" in dates for dates in listings))

    def location(self, labels: Iterable[str]) -> str | None:
        """The hub's code for the place with these names and codes; "" if it has no locations."""
        codes = {_plain(code): code for code in self.locations}
        return next((codes[key] for key in map(_plain, labels) if key in codes), None) if codes else ""


def _plain(code: str) -> str:
    return fold(code).lstrip("0")  # A spreadsheet drops leading zeros.


def read_targets(path: PathLike, name: str | None) -> list[Target]:
    """The target called `name`, in each group of rounds that has it. Without a name, the only one that can be met."""
    try:
        targets = list(_targets(json.loads(local_path(path).read_bytes())))
        obstacles = {target.name: target.obstacle for target in targets}
        usable = [target for target in targets if not target.obstacle]
    except EpijaxError:
        raise
    except OSError as error:
        raise EpijaxError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise EpijaxError(f"{path} is not a hub's tasks.json ({error!r}). Give the one in its hub-config.") from error
    names = [*dict.fromkeys(target.name for target in usable)]
    if name is not None and name not in obstacles:
        raise unknown("hub target", name, names or obstacles)
    if name not in names if name else not names:
        reasons = listed((f"{key!r} {why}" for key, why in obstacles.items() if name in (None, key)), 6, "; ")
        possible = f" It can forecast {listed(map(repr, names))}." if names else ""
        raise EpijaxError(f"epijax cannot forecast this for the hub: {reasons}.{possible}")
    if name is None and len(names) > 1:
        raise EpijaxError(f"Choose the hub's target with {option('hub_target')}: {listed(map(repr, names))}.")
    return [target for target in usable if name in (None, target.name)]


def _targets(config: Json) -> Iterator[Target]:
    for settings in config["rounds"]:
        for task in settings["model_tasks"]:
            yield from (Target(settings, task, metadata) for metadata in task["target_metadata"])


def round_of(targets: list[Target], last: pd.Timestamp, wanted: object) -> Hub:
    """The round on the date `wanted`; by default, that whose first horizon ends in the week after the `last` row."""
    parts = defaultdict(list)
    for target in targets:
        for day in target.values(target.round_column or ""):
            parts[pd.Timestamp(day)].append(target)
    rounds = [Hub(parts[day], day) for day in sorted(parts)]
    for hub in rounds:
        gap = hub.first_end - last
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
