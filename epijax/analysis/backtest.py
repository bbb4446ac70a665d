"""`backtest`: refit at past origins, knowing nothing of what followed, and score the forecasts."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, positive, warn, whole
from epijax._notebook import Displayed
from epijax._types import Batch, Day
from epijax._work import progress_bar
from epijax.analysis.scores import flat_baseline, wis
from epijax.dynamics.labels import duration, element_labels
from epijax.dynamics.timeline import SAME_TIME, distinct, thinned
from epijax.inference.about import Settings
from epijax.inference.posterior import Posterior
from epijax.inference.sample import sample_quietly
from epijax.problem.over_time import as_of, design_columns
from epijax.problem.problem import Problem, up_to_date
from epijax.problem.published import last_reports, outcomes, published_days
from epijax.scenarios.forecast import HUB_QUANTILES, project
from epijax.scenarios.nowcast import incomplete_rows
from epijax.scenarios.reported import FutureRows, last_rows, next_of

KEYS = ["origin", "variable", "horizon", "end"]


@dataclass(frozen=True)
class Backtest(Displayed):
    """The result of `backtest`.

    Attributes:
        scores: a row for each model ("epijax" or "baseline"), origin, variable and horizon whose outcome is known.
            A backtest of several places also has a column `place`, here and in `quantiles`.
        quantiles: the forecasts themselves, a column for each of the hubs' 23 levels.
        observed: what happened in each period, by variable; and by place, if there are several.
        unconverged: the origins whose chains did not converge. They are scored like the rest.
        period: the days in one step of the horizon.
    """

    scores: pd.DataFrame = field(repr=False)
    quantiles: pd.DataFrame = field(repr=False)
    observed: pd.DataFrame = field(repr=False)
    unconverged: list[pd.Timestamp | float]
    period: float
    unit: str = "day"

    def summary(self, by: str | Sequence[str] = ("variable", "horizon")) -> pd.DataFrame:
        """Mean scores. `relative_wis` is the mean WIS over the baseline's on the same targets: under 1 beats it.

        `log_wis` and `relative_log_wis` are the same for log(1 + value), where small and large values count alike.
        """
        own, baseline = self._of("epijax"), self._of("baseline")
        own["baseline_wis"] = baseline["wis"]
        by = [by] if isinstance(by, str) else list(by)
        groups = own.drop(columns="observed").groupby(by)
        table = groups.mean()
        table.insert(0, "relative_wis", _ratio(own["wis"], baseline["wis"], by))
        table.insert(0, "forecasts", groups.size())
        return table.assign(relative_log_wis=_ratio(own["log_wis"], baseline["log_wis"], by))

    def against(self, by: str | Sequence[str] = "variable") -> pd.DataFrame:
        """For each other model, on the targets that both forecast: epijax's mean scores over its, and its coverage."""
        own, by, tables = self._of("epijax"), [by] if isinstance(by, str) else list(by), {}
        for model in sorted(set(self.scores["model"]) - {"epijax"}):
            other = self._of(model)
            groups = other[other.index.isin(own.index)].groupby(by)
            ratios = {f"{name}_ratio": _ratio(own[name], other[name], by) for name in ("wis", "log_wis")}
            tables[model] = pd.DataFrame({"forecasts": groups.size(), **ratios}).join(
                groups[["coverage_50", "coverage_95"]].mean()
            )
        return pd.concat(tables, names=["model"])

    def _of(self, model: str) -> pd.DataFrame:
        keys = ["place", *KEYS] if "place" in self.scores else KEYS
        return self.scores[self.scores["model"] == model].drop(columns="model").set_index(keys)


def _ratio(own: pd.Series, other: pd.Series, by: list[str]) -> pd.Series:
    means = pd.DataFrame({"own": own, "other": other}).dropna().groupby(by).mean()
    return means["own"] / means["other"]


def scored(quantiles: pd.DataFrame, truth: np.ndarray) -> pd.DataFrame:
    """The scores of those forecasts whose outcome in `truth` is known."""
    values = quantiles[list(HUB_QUANTILES)].to_numpy(float)
    scores = quantiles.drop(columns=list(HUB_QUANTILES)).assign(observed=truth).join(wis(truth, values, HUB_QUANTILES))
    logarithms = np.log1p(np.where(truth < 0, np.nan, truth)), np.log1p(np.maximum(values, 0))
    scores["log_wis"] = wis(*logarithms, HUB_QUANTILES)["wis"]
    return scores.dropna(subset="observed", ignore_index=True)


def backtest(
    problem: Problem,
    origins: int | str | Iterable[Day] = 8,
    *,
    days: float = 28,
    period: float = 7,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 500,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> Backtest:
    """Sample and forecast from each origin, then score against what happened and against a flat baseline.

    All refits of one shape share a compilation. Data after an origin are hidden, series in `params` too; priors are
    used as given, so do not build them from later data. What a likelihood reads of other columns, such as the numbers
    tested, is taken as known. Rows that a `truncation` leaves incomplete are not scored.

    Args:
        origins: the last days known to each refit, as dates or day numbers; or how many, a period apart, ending one
            period before the last row.
        period: flows are scored as totals over this many days, and levels at their last value in each such period.
    """
    period = positive("period", period)
    if not (horizons := int(positive("days", days) / period + 1e-6)):
        raise EpijaxError(f"days must be {period} or more, for one period, not {days!r}.")
    problem = up_to_date(problem)
    published = published_days(problem)
    if isinstance(origins, int):
        wanted = problem.calendar.on_rows(
            problem.calendar.origin - period * np.arange(whole("origins", origins), 0, -1)
        )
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
    chosen = np.unique(published[np.searchsorted(published, wanted + SAME_TIME, side="right") - 1]).tolist()
    offsets = period * np.arange(1, horizons + 1)
    _check_scorable(problem, problem.calendar.on_rows(np.add.outer(chosen, offsets).ravel()), period)
    with progress_bar("Refitting", len(chosen), progress) as advance:
        for day in chosen:
            earlier = as_of(problem, day)
            posterior = sample_quietly(earlier, settings, progress=False)
            origin = earlier.calendar.label(earlier.calendar.origin)
            if not posterior.converged:
                unconverged.append(origin)
            ends = earlier.calendar.on_rows(earlier.calendar.origin + offsets)
            rows.extend(_forecast_rows(problem, posterior, ends, period, min(1000, 2 * chains * draws), seed))
            advance(1)
    if unconverged:
        warn(f"At {len(unconverged)} of {len(chosen)} origins the chains did not converge. Raise warmup= and draws=.")
    quantiles = pd.DataFrame(rows, columns=["model", *KEYS, "time", *HUB_QUANTILES]).dropna(ignore_index=True)
    return _scored(problem, quantiles, unconverged, period)


def _check_scorable(problem: Problem, ends: np.ndarray, period: float) -> None:
    found = (outcomes(problem, name, last_reports(problem, name, ends, period), period) for name in problem.columns)
    if all(np.isnan(values).all() for values in found):
        spacing = min(
            column.period if column.summed else problem.calendar.spacing for column in problem.columns.values()
        )
        raise EpijaxError(
            f"No forecast period of {duration(period, problem.model.unit)} begins and ends on rows of the data. Change "
            f"period= to {spacing:.6g}, or a multiple of that."
        )


def _series(problem: Problem, ends: np.ndarray, period: float) -> pd.DataFrame:
    """What was observed in the periods to `ends`, a column for each variable and stratum."""
    columns: dict[str, np.ndarray] = {}
    for channel in problem.density.channels:
        values = outcomes(problem, channel.column, ends, period)
        labels = element_labels(channel.column, values.shape[1:], problem.model.strata)
        columns.update(zip(labels, values.reshape(len(ends), -1).T, strict=True))
    return pd.DataFrame(columns, problem.calendar.labels(ends))


def _rows_as_designed(problem: Problem, earlier: Problem, name: str, times: np.ndarray) -> Batch:
    """For a forecast from `earlier`: what the column's likelihood reads, as it was in the rows that followed."""
    column, row = problem.columns[name], last_rows(earlier.columns[name], times)
    for other in row.keys() & set(design_columns(problem)) if column.has_value.any() else ():
        row[other] = next_of(column.rows.others[other][column.has_value], column.ends[column.has_value], times)
    return row


def _forecast_rows(
    problem: Problem, posterior: Posterior, ends: np.ndarray, period: float, draws: int, seed: int
) -> Iterator[list[object]]:
    """The model's quantiles and the baseline's, for the periods to `ends`."""
    earlier: Problem = posterior.problem
    calendar, rows = earlier.calendar, partial(_rows_as_designed, problem, earlier)
    origin = calendar.label(calendar.origin)
    shift = problem.calendar.day(origin) - calendar.origin  # Rows that are prepared anew have their own day 0.
    targets = {name: last_reports(problem, name, ends + shift, period) - shift for name in earlier.columns}
    times = distinct(*targets.values())
    projected, incomplete = project(posterior, times, None, rows, draws, seed, censor=True), incomplete_rows(posterior)
    for name, column in earlier.columns.items():
        values = thinned(projected.draws[name].to_numpy()[0], times, targets[name], column.summed, axis=1)
        own = np.quantile(values.reshape(*values.shape[:2], -1), HUB_QUANTILES, axis=0).T
        flat = _baselines(earlier, name, targets[name], period, rows)
        first_incomplete = np.where(incomplete.get(name, False), column.ends, np.inf).min()
        complete = targets[name][targets[name] < first_incomplete - SAME_TIME]
        for label, *tables in zip(element_labels(name, values.shape[2:], earlier.model.strata), own, flat, strict=True):
            for model, table in zip(("epijax", "baseline"), tables, strict=True):
                for horizon, (end, row) in enumerate(zip(complete, table, strict=False), start=1):
                    yield [model, origin, label, horizon, calendar.label(end), end + shift, *row]


def _baselines(problem: Problem, name: str, ends: np.ndarray, period: float, rows: FutureRows) -> list[np.ndarray]:
    """For each stratum, the flat baseline's quantiles. It carries a binomial's share on, and knows the trials too."""
    column = problem.columns[name]
    before = np.arange(problem.calendar.origin, published_days(problem)[0] - SAME_TIME, -period)[::-1]
    past = last_reports(problem, name, problem.calendar.on_rows(before), period)

    def trials(times: np.ndarray) -> np.ndarray:
        ones = np.ones((len(times), *column.values.shape[1:]))
        return np.maximum(column.family.scale(rows(name, times)), ones).reshape(len(times), -1).T

    histories = outcomes(problem, name, past, period).reshape(len(past), -1).T / trials(past)
    can_be_negative = not column.family.counts and (histories < 0).any()
    return [
        flat_baseline(history, len(ends), HUB_QUANTILES, -np.inf if can_be_negative else 0) * scale[:, None]
        for history, scale in zip(histories, trials(ends), strict=True)
    ]


def _scored(
    problem: Problem, quantiles: pd.DataFrame, unconverged: list[pd.Timestamp | float], period: float
) -> Backtest:
    nothing = EpijaxError("No period that was forecast has a complete outcome yet. Give earlier origins.")
    if quantiles.empty:
        raise nothing
    ends = quantiles.pop("time").to_numpy()
    context = problem.calendar.on_rows(np.arange(ends.min() - 5 * period, ends.max(), period))
    observed = _series(problem, times := distinct(ends, context), period)
    truth = observed.to_numpy()[
        np.searchsorted(times, ends - SAME_TIME), observed.columns.get_indexer(quantiles["variable"])
    ]
    scores = scored(quantiles, truth)
    if scores.empty:
        raise nothing
    if unscored := sorted(set(quantiles["variable"]) - set(scores["variable"])):
        warn(
            f"{', '.join(unscored)} is not scored, because no forecast period begins and ends on its rows. Give "
            "origins on which it has a value, and a period= that its rows fill."
        )
    return Backtest(scores, quantiles, observed.dropna(how="all"), unconverged, period, problem.model.unit)
