"""`Task`: one place's forecast, with all that was learnt for it, ready to be run here or on another machine."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError
from epijax._files import write_text
from epijax._language import Translations, recalled, tr, translations
from epijax._rehearsals import meanwhile
from epijax.analysis.backtest import Backtest
from epijax.analysis.findings import rt_at_steps
from epijax.analysis.levels import Level
from epijax.data.export import to_csv
from epijax.inference.about import Settings
from epijax.inference.posterior import Posterior
from epijax.inference.result import Result, StandIn, problem_of
from epijax.inference.sample import sample_quietly
from epijax.jobs.hub_entries import entries_of
from epijax.jobs.outputs import Origin, write_run
from epijax.jobs.request import Request
from epijax.report.contents import Contents
from epijax.scenarios.changes import Change
from epijax.scenarios.forecast import HUB_QUANTILES, Forecast, forecast
from epijax.scenarios.periods import by_period, coming_weeks, last_date
from epijax.surveillance.briefing import population_of
from epijax.surveillance.default import problem_of_recipe
from epijax.surveillance.hub_checks import checked_text
from epijax.surveillance.hub_rows import Entry, draws_of, rows_of
from epijax.surveillance.inputs import Counts
from epijax.surveillance.lessons import HORIZONS
from epijax.surveillance.outlook import look_ahead
from epijax.surveillance.plan import recipe_of
from epijax.surveillance.record import backtest_of, past_forecasts, recent_origins
from epijax.surveillance.verdict import Trust
from epijax.surveillance.weeks import totals_of

_TRIES = (
    Settings(seed=0, chains=4, warmup=500, draws=1000, target_accept=0.9, method="laplace"),
    Settings(seed=0, chains=4, warmup=500, draws=1000, target_accept=0.9),
    Settings(seed=0, chains=4, warmup=1000, draws=2000, target_accept=0.98),
)
"""An analyst has no sampler settings to turn, so a run that does not converge is tried again, with more care."""
_NAMELESS = "all"
_FORECAST_DRAWS, _HUB_SAMPLES = 2000, 100
_WEEKLY_COLUMNS = ["place", "variable", "horizon", "end", "quantile", "value"]

Say = Callable[[str], object]


@dataclass(frozen=True, eq=False)
class Task:
    place: str
    """As the file spells it."""
    title: str | None
    recipe: dict[str, Any]
    record: Backtest | None
    request: Request
    scenarios: dict[str, list[Change]]
    levels: list[Level]
    entry: Entry | None
    """For the hub that was asked for."""
    translated: Translations
    """The recipe's notes, which are plain English once they have been sent to a worker."""

    @property
    def notes(self) -> list[str]:
        return self.recipe["rows"]["attrs"]["notes"]

    def sample(self, say: Say) -> Posterior:
        self.notes[:] = [recalled(note, self.translated) for note in self.notes]
        problem = problem_of_recipe(self.recipe)
        say(f"Fitting {len(problem.data)} rows to {problem.data.index[-1]:%Y-%m-%d}...")
        stand_in = StandIn(problem)
        with meanwhile(partial(self.project, stand_in, 1), partial(rt_at_steps, stand_in, 1)):
            for settings in _TRIES:
                if settings is not _TRIES[0]:
                    say("That run did not converge. Trying a longer one...")
                posterior = sample_quietly(problem, dataclasses.replace(settings, seed=self.request.seed), None)
                if posterior.converged:
                    break
        return posterior

    def project(self, result: Result, draws: int = _FORECAST_DRAWS) -> Forecast:
        """Weekly data give whole weeks."""
        days, times, calendar = self.request.days, None, problem_of(result).calendar
        if self.recipe["weekly"]:
            times = calendar.labels(calendar.origin + np.arange(7, days + 7, 7))
        return forecast(result, days, self.scenarios, times=times, draws=draws, seed=self.request.seed)

    def weekly(self, projected: Forecast) -> pd.DataFrame:
        """The quantiles of the current scenario's new counts, in each whole week after the last row."""
        ends, rows = coming_weeks(projected), []
        for name in projected.problem.columns if len(ends) else ():
            weeks = np.quantile(by_period(projected, name, ends, 7)[0], HUB_QUANTILES, axis=0).round(2).T
            for horizon, (end, values) in enumerate(zip(ends, weeks, strict=True), start=1):
                rows += [[self.place, name, horizon, end, *pair] for pair in zip(HUB_QUANTILES, values, strict=True)]
        return pd.DataFrame(rows, columns=_WEEKLY_COLUMNS)

    def write(self, folder: Path, posterior: Posterior, projected: Forecast, origin: Origin) -> Trust:
        """All the files of one place. Returns the verdict that they give."""
        tables = {"forecast": projected.quantiles(), "weekly": self.weekly(projected)}
        if self.entry:
            rows = rows_of(self.entry, draws_of(self.entry, self._for_hub(self.entry, posterior, projected)))
            # The rows of several places are checked once they are together.
            text = checked_text(self.entry.hub, rows) if self.entry.alone else rows.to_csv(index=False)
            write_text(folder / "hubverse.csv", text)
        elif self.request.hubverse and self.request.hub is None:
            days = (projected.draws.get_index("date")[-1] - last_date(projected)).days
            daily = self._by_day(posterior, days, self.scenarios) if self.recipe["weekly"] else projected
            tables["hubverse"] = daily.to_hubverse(samples=_HUB_SAMPLES)
        for name, table in tables.items():
            write_text(folder / f"{name}.csv", to_csv(table.round({"value": 2})))
        title = tr("Forecast for {place}", place=self.title) if self.title else None
        return write_run(
            folder, Contents(posterior, projected, self.record, self.levels, title), origin, self.request.lang
        )

    def _for_hub(self, entry: Entry, posterior: Posterior, projected: Forecast) -> Forecast:
        """The same draws as in the other files, where those have the hub's days."""
        edges, last = entry.ends.union(entry.ends - pd.Timedelta(days=entry.hub.target.length)), last_date(projected)
        if edges[edges > last].isin(projected.draws.get_index("date")).all():
            return projected
        return self._by_day(posterior, (edges[-1] - last).days, None)

    def _by_day(self, posterior: Posterior, days: int, scenarios: dict[str, list[Change]] | None) -> Forecast:
        return forecast(posterior, days, scenarios, draws=_FORECAST_DRAWS, seed=self.request.seed)


def tasks_of(
    counts: Counts, population: Callable[[pd.DataFrame], float | None], request: Request, say: Say
) -> Iterator[tuple[str, Task | EpijaxError]]:
    """Learn from the file, now and at the past origins. `population` gives that of a place's frame."""
    company, disease = counts.company, counts.assumed.disease
    present, recipes = look_ahead(company, disease), {}
    for name, history in company.wanted.items():
        try:
            recipes[name] = recipe_of(present.get(name), history.frame, population(history.frame), counts.assumed)
        except EpijaxError as error:
            yield name, error
    places = {name: place for name, place in present.items() if name in recipes}
    scenarios = {end: request.changes(end) for end in {place.series.end for place in places.values()}}
    levels, entries = _levels(recipes, request), entries_of(counts, recipes, request, _FORECAST_DRAWS)
    if places and request.backtest:
        say(f"Forecasting from {request.backtest} past weeks, to see how that went...")
    origins = {name: recent_origins(place, request.backtest) for name, place in places.items()}
    past = past_forecasts(company, origins, disease, min(-(-request.days // 7), HORIZONS))
    for name, place in places.items():
        recipe, title = recipes[name], counts.title(name)
        own = past[(past["place"] == name) & past["variable"].isin(recipe["rows"]["totals"])]
        record = backtest_of(own, place, totals_of(company.wanted[name].frame))
        wishes = scenarios[place.series.end], levels[name], entries.get(name)
        worded = translations(recipe["rows"]["attrs"]["notes"])
        yield name, Task(name or title or _NAMELESS, title, recipe, record, request, *wishes, worded)


def _levels(recipes: dict[str, dict[str, Any]], request: Request) -> dict[str, list[Level]]:
    """Each place's. One that a place cannot have is noted there, unless no place can."""
    found: dict[str, list[Level]] = {name: [] for name in recipes}
    for level in request.level:
        errors = []
        for name, recipe in recipes.items():
            try:
                found[name].append(level.settled([*recipe["rows"]["totals"]], population_of(recipe)))
            except EpijaxError as error:
                errors.append(error)
                note = tr("The level {level} is left out: its counts or the population are lacking.", level=str(level))
                recipe["rows"]["attrs"]["notes"].append(note)
        if errors and len(errors) == len(recipes):
            raise errors[0]
    return found
