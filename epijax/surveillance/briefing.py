"""A default forecast by the week, in the numbers that an official asks for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from epijax.inference.posterior import Posterior
from epijax.inference.result import problem_of
from epijax.problem.problem import Problem
from epijax.scenarios.forecast import Forecast, forecast as project
from epijax.scenarios.nowcast import incomplete_rows, nowcast
from epijax.scenarios.periods import between, coming_weeks, last_date
from epijax.surveillance.diseases import DISEASES, Disease
from epijax.surveillance.plan import UNCOUNTED
from epijax.surveillance.weeks import series_of

Trend: TypeAlias = Literal["growing", "probably growing", "unclear", "probably shrinking", "shrinking", "too few"]
_FEW = 10
"""Events in the last four weeks, below which they show no trend."""
_WEEK = pd.Timedelta(days=7)
_SUMMARY_WEEKS = 12


def trend_of(growing: float) -> Trend:
    """From the chance of growth. The limits are those of its rounding, so that one figure has one name."""
    if growing >= 0.725:
        return "growing" if growing > 0.955 else "probably growing"
    if growing <= 0.275:
        return "shrinking" if growing < 0.045 else "probably shrinking"
    return "unclear"


class Count(NamedTuple):
    """Of some past weeks."""

    reported: float
    """NaN if it is not known."""
    probable: float | None
    """If that is another: with what is `incomplete` still to come, or else after repairs."""
    incomplete: bool


@dataclass(frozen=True, eq=False)
class Weekly:
    """One measure's new counts, in weeks that end on the weekday of the last row."""

    column: str
    published: pd.Series
    """The running total."""
    past: pd.Series
    """As repaired for fitting; NaN where the rows do not tell."""
    late: pd.DataFrame
    """Draws of what is still to be reported, with a column for each week that is incomplete."""
    coming: xr.DataArray
    """What would be reported, by scenario, draw and week."""
    expected: xr.DataArray
    """The same without noise, from the first fitted week on."""

    @property
    def weeks(self) -> int:
        return self.coming.sizes["date"]

    @property
    def growing(self) -> float:
        """The chance that, noise apart, the coming week has more than the last."""
        last, next_week = self.expected[0, :, -self.weeks - 1], self.expected[0, :, -self.weeks]
        return float(np.mean(next_week.to_numpy() > last.to_numpy()))

    @property
    def trend(self) -> Trend:
        few = len(self.past) >= 4 and self.completed.iloc[-4:].sum(skipna=False) < _FEW
        return "too few" if few else trend_of(self.growing)

    @property
    def completed(self) -> pd.Series:
        """`past`, with the median of what is still to come."""
        return self.past + self.late.median().reindex(self.past.index, fill_value=0)

    @cached_property
    def reported(self) -> pd.Series:
        """The weeks of `past` as the file has them."""
        before, after = (self.published.reindex(self.past.index - lag, method="ffill") for lag in (_WEEK, 0 * _WEEK))
        return pd.Series(after.to_numpy() - before.to_numpy(), self.past.index).where(self.past.notna())

    @property
    def repaired(self) -> pd.Series:
        """For each past week, whether it differs from the file by more than rounding."""
        return (self.past - self.reported).abs() > 1

    def count_of(self, weeks: pd.Index) -> Count:
        """Of these past weeks together."""
        late, fitted = self.late.loc[:, self.late.columns.isin(weeks)], self.past.reindex(weeks).sum(skipna=False)
        reported = self.reported.reindex(weeks).sum(skipna=False)
        probable = fitted + (late.sum(axis=1).median() if late.size else 0)
        incomplete = bool(late.size and probable >= reported)
        return Count(reported, probable if incomplete or abs(probable - reported) > len(weeks) else None, incomplete)

    def last(self, weeks: int) -> Count:
        return self.count_of(pd.date_range(end=self.coming.get_index("date")[0] - _WEEK, periods=weeks, freq="7D"))


@dataclass(frozen=True, eq=False)
class Briefing:
    forecast: Forecast
    measures: list[Weekly]
    """The leading one first."""
    population: float | None

    def summary(self) -> dict[str, Any]:
        """For `summary.json`."""
        measures = {
            own.column: {
                "trend": own.trend,
                "chance_of_growth": own.growing,
                "last_weeks": own.reported.iloc[-_SUMMARY_WEEKS:].tolist(),
                "incomplete": own.last(1).incomplete,
                "next_week": np.quantile(own.coming[0, :, 0], [0.025, 0.5, 0.975]).tolist(),
            }
            for own in self.measures
        }
        return {"data_to": f"{last_date(self.forecast):%Y-%m-%d}", "population": self.population, "measures": measures}


def population_of(recipe: dict[str, Any]) -> float | None:
    return population if (population := recipe["options"]["population"]) < UNCOUNTED else None


def disease_of_recipe(recipe: dict[str, Any]) -> Disease:
    return DISEASES[recipe["options"].get("disease", "covid")]  # The first recipes knew no other.


def briefing_of(posterior: Posterior, forecast: Forecast) -> Briefing:
    """A forecast that has no whole week is made again, so that it has."""
    problem, origin = problem_of(posterior), last_date(forecast)
    if coming_weeks(forecast).empty:
        days = 7 * -(-(forecast.draws.get_index("date")[-1] - origin).days // 7)
        forecast = project(posterior, days, forecast.scenarios, seed=posterior.about.settings.seed)
    ends = coming_weeks(forecast)
    fitted = pd.date_range(end=origin, periods=(origin - problem.data.index[0]).days // 7 + 2, freq="7D", name="date")
    late, measures = _late(posterior), []
    for column, past in past_weeks(problem).items():
        coming = between(forecast.draws[column], fitted[-1:].append(ends))
        expected = between(forecast.expected[column], fitted.append(ends))
        published = problem.background.published[column.removeprefix("new_")].dropna()
        measures.append(Weekly(column, published, past, late.get(column, pd.DataFrame()), coming, expected))
    return Briefing(forecast, measures, population_of(problem.background.recipe or {}))


def past_weeks(problem: Problem) -> dict[str, pd.Series]:
    """Each column's whole history. The fitted weeks are the problem's own rows."""
    published, found = problem.background.published, {}
    series = series_of(published[[name.removeprefix("new_") for name in problem.columns]].dropna(how="all"), {})
    for column, rows in problem.columns.items():
        own = series.measures.get(column.removeprefix("new_"))
        counts = own.whole_counts if own else np.zeros(0)
        past = pd.Series(counts, pd.date_range(end=series.end, periods=len(counts), freq="7D", name="date"))
        if rows.period == 7:
            past = problem.data[column].combine_first(past[past.index < problem.data.index[0]])
        found[column] = past.loc[past.first_valid_index() :].astype(float)
    return found


def _late(posterior: Posterior) -> dict[str, pd.DataFrame]:
    incomplete = {column: rows for column, rows in incomplete_rows(posterior).items() if rows.any()}
    if not incomplete:
        return {}
    data, completed, found = problem_of(posterior).data, nowcast(posterior, seed=posterior.about.settings.seed), {}
    week_ends = data.index[-1] - (data.index[-1] - data.index).days // 7 * _WEEK
    for column, rows in incomplete.items():
        rest = completed[column].to_numpy() - data[column].to_numpy()[None]
        found[column] = pd.DataFrame(rest.T[rows], week_ends[rows]).groupby(level=0).sum().T
    return found
