"""`backtest`: refit at past origins, knowing nothing of what followed, and score the forecasts."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn, whole
from epijax._types import Day
from epijax._work import progress_bar
from epijax.analysis.scores import flat_baseline, wis
from epijax.dynamics.labels import element_labels
from epijax.inference.about import Settings
from epijax.inference.sample import sample_quietly
from epijax.problem.families import Normal
from epijax.problem.problem import Problem, as_of, up_to_date
from epijax.problem.published import outcomes, published_days
from epijax.scenarios.forecast import HUB_QUANTILES, Forecast, forecast
from epijax.scenarios.hubverse import by_period

KEYS = ["origin", "variable", "horizon", "end"]


@dataclass(frozen=True)
class Backtest:
    """The result of `backtest`.

    Attributes:
        scores: a row for each model ("epijax" or "baseline"), origin, variable and horizon whose outcome is known.
        quantiles: the forecasts themselves, a column for each of the hubs' 23 levels.
        observed: what happened in each period, by variable.
        unconverged: the origins whose chains did not converge. They are scored like the rest.
        period: the days in one step of the horizon.
    """

    scores: pd.DataFrame = field(repr=False)
    quantiles: pd.DataFrame = field(repr=False)
    observed: pd.DataFrame = field(repr=False)
    unconverged: list[pd.Timestamp | int]
    period: int

    def summary(self, by: str | Sequence[str] = ("variable", "horizon")) -> pd.DataFrame:
        """Mean scores. `relative_wis` is the mean WIS over the baseline's on the same targets: under 1 beats it."""
        own = self.scores[self.scores["model"] == "epijax"].drop(columns="model").set_index(KEYS)
        own["baseline_wis"] = self.scores[self.scores["model"] == "baseline"].set_index(KEYS)["wis"]
        own["matched"] = own["wis"].where(own["baseline_wis"].notna())
        groups = own.drop(columns="observed").groupby([by] if isinstance(by, str) else list(by))
        table = groups.mean()
        table.insert(0, "relative_wis", table.pop("matched") / table["baseline_wis"])
        table.insert(0, "forecasts", groups.size())
        return table


def backtest(
    problem: Problem,
    origins: int | str | Iterable[Day] = 8,
    *,
    days: int = 28,
    period: int = 7,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 500,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> Backtest:
    """Sample and forecast from each origin, then score against what happened and against a flat baseline.

    All refits of one shape share a compilation. Data after an origin are hidden, series in `params` too; priors are
    used as given, so do not build them from later data.

    Args:
        origins: the last days known to each refit, as dates or day numbers; or how many, a period apart, ending one
            period before the last row.
        period: flows are scored as totals over this many days, and levels on every such day.
    """
    period, horizons = whole("period", period), whole("days", days, whole("period", period)) // period
    problem = up_to_date(problem)
    published = published_days(problem)
    if isinstance(origins, int):
        wanted = problem.calendar.origin - period * np.arange(whole("origins", origins), 0, -1)
    else:
        wanted = np.array(
            [problem.calendar.day(origin) for origin in ([origins] if isinstance(origins, str) else origins)]
        )
    if not len(wanted) or wanted.min() < published[0] or wanted.max() >= published[-1]:
        first, last = problem.background.published.index[[0, -1]].astype(str)
        raise EpijaxError(
            f"Origins must lie within the data, from {first} to before {last}. Ask for fewer or other ones."
        )
    settings = Settings.checked(seed, chains, warmup, draws, target_accept)
    rows: list[list[object]] = []
    unconverged = []
    chosen = np.unique(published[np.searchsorted(published, wanted, side="right") - 1]).tolist()
    with progress_bar("Refitting", len(chosen), progress) as advance:
        for day in chosen:
            earlier = as_of(problem, day)
            posterior = sample_quietly(earlier, settings, progress=False)
            origin = earlier.calendar.label(earlier.calendar.origin)
            if not posterior.converged:
                unconverged.append(origin)
            rows.extend(
                _forecast_rows(
                    forecast(posterior, horizons * period, draws=min(1000, 2 * chains * draws), seed=seed),
                    origin,
                    period,
                )
            )
            advance(1)
    if unconverged:
        warn(f"At {len(unconverged)} of {len(chosen)} origins the chains did not converge. Raise warmup= and draws=.")
    quantiles = pd.DataFrame(rows, columns=["model", *KEYS, *HUB_QUANTILES]).dropna(ignore_index=True)
    return _scored(problem, quantiles, unconverged, period)


def _series(problem: Problem, ends: np.ndarray, period: int) -> pd.DataFrame:
    """What was observed in the periods to `ends`, a column for each variable and stratum."""
    columns: dict[str, np.ndarray] = {}
    for channel in problem.density.channels:
        values = outcomes(problem, channel.column, ends, period)
        labels = element_labels(channel.column, values.shape[1:], problem.model.strata)
        columns.update(zip(labels, values.reshape(len(ends), -1).T, strict=True))
    return pd.DataFrame(columns, problem.calendar.labels(ends))


def _forecast_rows(projected: Forecast, origin: pd.Timestamp | int, period: int) -> Iterator[list[object]]:
    problem = projected.problem
    history = _series(
        problem, np.arange(problem.calendar.origin, published_days(problem)[0] - 1, -period)[::-1], period
    )
    for channel in problem.density.channels:
        values = by_period(projected, channel.column, period, period).isel(scenario=0)
        ends = values.get_index(values.dims[1])
        own = np.quantile(values.to_numpy().reshape(*values.shape[:2], -1), HUB_QUANTILES, axis=0).T
        for label, predicted in zip(
            element_labels(channel.column, values.shape[2:], problem.model.strata), own, strict=True
        ):
            past = history[label].to_numpy()
            least = -np.inf if channel.family == Normal() and (past < 0).any() else 0
            for model, table in (
                ("epijax", predicted),
                ("baseline", flat_baseline(past, len(ends), HUB_QUANTILES, least)),
            ):
                for horizon, (end, row) in enumerate(zip(ends, table, strict=True), start=1):
                    yield [model, origin, label, horizon, end, *row]


def _scored(problem: Problem, quantiles: pd.DataFrame, unconverged: list[pd.Timestamp | int], period: int) -> Backtest:
    ends = np.array([problem.calendar.day(end) for end in quantiles["end"].unique()])
    context = np.arange(ends.min() - 5 * period, ends.max(), period)
    observed = _series(problem, np.union1d(ends, context), period)
    truth = np.array(
        [observed.at[end, name] for end, name in zip(quantiles["end"], quantiles["variable"], strict=True)]
    )
    scores = (
        quantiles[["model", *KEYS]]
        .assign(observed=truth)
        .join(wis(truth, quantiles[list(HUB_QUANTILES)], HUB_QUANTILES))
    )
    scores = scores.dropna(subset="observed", ignore_index=True)
    if scores.empty:
        raise EpijaxError(f"No forecast period of {period} days begins and ends on rows of the data. Change period=.")
    if unscored := sorted(set(quantiles["variable"]) - set(scores["variable"])):
        warn(
            f"{', '.join(unscored)} is not scored, because no forecast period begins and ends on its rows. Give "
            "origins on which it has a value, and a period= that its rows fill."
        )
    return Backtest(scores, quantiles, observed.dropna(how="all"), unconverged, period)
