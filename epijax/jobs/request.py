"""`Request`: what a forecast is asked for, beyond its data and its model."""

import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from epijax._errors import EpijaxError, whole
from epijax._files import PathLike, local_path
from epijax._language import checked_language
from epijax._types import Date
from epijax.analysis.levels import Level, levels_of
from epijax.data.options import option
from epijax.scenarios.changes import Change, Changes, as_changes
from epijax.surveillance.inputs import Counts
from epijax.surveillance.scenario_table import DEFAULTS, read_scenarios

ORIGINS = 16
"""Of the track record, unless told otherwise."""
_USUAL_SCENARIOS = {"optimistic": 0.5, "pessimistic": 1.5}
_MOST_DAYS, _MOST_SCENARIOS = 730, 12

OwnScenarios: TypeAlias = Mapping[str, float | Changes] | PathLike | None


class Request(NamedTuple):
    """The keywords of `default_forecast` that are the same for every place."""

    days: int
    seed: int
    backtest: int
    scenarios: OwnScenarios = None
    level: Sequence[Level] = ()
    lang: str = "en"
    hubverse: bool = False
    hub: PathLike | None = None
    hub_target: str | None = None
    hub_round: Date | None = None

    @classmethod
    def checked(cls, arguments: Mapping[str, Any]) -> "Request":
        """From a job's arguments, which may hold others too."""
        given = cls(**{name: arguments[name] for name in cls._fields})
        if whole("days", given.days) > _MOST_DAYS:
            raise EpijaxError(f"days must be at most {_MOST_DAYS}, not {given.days}.")
        if given.hub is None and (given.hub_target or given.hub_round):
            raise EpijaxError(f"A hub's target or round needs its tasks.json. Give that with {option('hub')}.")
        if given.writes_hubverse and arguments["out"] is None:
            raise EpijaxError("A hub's file is written, so it needs out=. For a table, use .forecast.to_hubverse().")
        return given._replace(
            days=whole("days", given.days),
            seed=whole("seed", given.seed, 0),
            backtest=whole("backtest", given.backtest, 0),
            level=levels_of(arguments["level"]),
            lang=checked_language(given.lang),
        )

    @property
    def writes_hubverse(self) -> bool:
        return self.hubverse or self.hub is not None

    def note_old_files(self, out: PathLike | None, say: Callable[[str], object]) -> None:
        if out is not None and not self.writes_hubverse and (local_path(out) / "hubverse.csv").exists():
            say(f"Note: hubverse.csv in {out} is an earlier run's, and is left as it is.")

    def command(
        self, counts: Counts, places: Sequence[object] | None, population: float | None, out: object
    ) -> str | None:
        """The command line that does the same; None if the data or the scenarios are such as only Python can give."""
        flags = {"population": population, **self._asdict(), "lang": None if self.lang == "en" else self.lang}
        if isinstance(named := self.scenarios, Mapping):
            if not all(isinstance(factor, Real) for factor in named.values()):
                return None
            flags |= {"scenarios": None, "scenario": [f"{name}={factor}" for name, factor in named.items()]}
        return counts.command("forecast", places, {**flags, "out": out})

    def changes(self, origin: pd.Timestamp) -> dict[str, list[Change]]:
        """The scenarios beside "current", for data that end on `origin`."""
        given = _USUAL_SCENARIOS if self.scenarios is None else self.scenarios
        if isinstance(given, str | os.PathLike):
            rows = read_scenarios(local_path(given), origin).iloc[1:]
            named = [(row["name"], [_from_row(row)]) for _, row in rows.iterrows()]
        elif isinstance(given, Mapping):
            named = [(str(name), _as_changes(own)) for name, own in given.items()]
        else:
            raise EpijaxError("scenarios must map names to factors, such as {'masks': 0.8}, or be a table's path.")
        if len(named) > _MOST_SCENARIOS:
            raise EpijaxError(f"A report shows up to {_MOST_SCENARIOS} scenarios. Run more with epijax sweep.")
        if len({"current", "", *dict(named)}) < len(named) + 2:
            raise EpijaxError("Give each scenario a name of its own. 'current' is that of the one with no change.")
        return {name: changes for name, changes in named if changes}


def _as_changes(given: object) -> list[Change]:
    return [Change("beta", float(given), over=DEFAULTS["over"])] if isinstance(given, Real) else as_changes(given)


def _from_row(row: pd.Series) -> Change:
    lasting = None if row["lasting"] == DEFAULTS["lasting"] else row["lasting"]
    return Change("beta", row["factor"], start=row["start"], over=row["over"], lasting=lasting)
