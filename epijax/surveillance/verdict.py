"""How far to trust a forecast: from its chains, its fit to the data, and its past record."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from epijax._language import numeral, template, tr
from epijax._words import quoted, words
from epijax.analysis import findings
from epijax.analysis.backtest import Backtest
from epijax.analysis.checks import residuals, run_together
from epijax.dynamics.labels import duration
from epijax.inference.posterior import Posterior
from epijax.scenarios.forecast import Forecast
from epijax.surveillance.footing import doubts_about_last_rows, is_bent

_LEAST_COVERAGE = 0.8
_HOPELESS_COVERAGE = 0.5
_FEW_EVENTS = 30
_BEYOND_CHANCE = 4
"""Standard errors. An estimated noise can widen until any misfit lies in range, but it cannot hide a pattern."""
_FEWEST_FORECASTS = 4
"""A horizon with fewer past forecasts than this is untested."""
_HOPELESS = tr("Do not rely on these numbers: past forecasts missed more often than not.")
UNTESTED = tr("The forecast is untested: there is no record of past forecasts long enough to judge it by.")
CAVEAT = tr(
    "A projection holds only if the model's assumptions do. It cannot foresee a new variant, policy or way of counting."
)


Level: TypeAlias = Literal["good", "care", "bad"]


class Trust(NamedTuple):
    level: Level
    heading: str
    doubts: list[str]
    checks: list[str]
    """What speaks for the numbers, and what holds of any."""

    @property
    def reasons(self) -> list[str]:
        return [*self.doubts, *self.checks]


def judge(posterior: Posterior, backtest: Backtest | None, forecast: Forecast | None = None) -> Trust:
    about = posterior.about
    if not posterior.converged:
        remedy = [tr("Check the notes on the data. Then try another --window or --seed.")] * bool(about.recipe)
        heading = tr("Do not rely on these numbers: the calculation did not converge.")
        return Trust("bad", heading, [*about.faults, *remedy], [])
    if is_bent(posterior):
        heading = tr("Do not rely on these numbers: the model cannot make sense of the last rows.")
        return Trust(
            "bad", heading, [tr("They are probably incomplete or wrong. Check them, or give an earlier --until.")], []
        )
    doubts, checks = _fit_to_data(posterior)
    doubts = doubts_about_last_rows(about.recipe or {}) + doubts
    tested = _tested(backtest)
    if backtest and tested:
        against, support = _track_record(backtest)
        doubts, checks = against + doubts, support + checks
        if _is_hopeless(backtest):
            return Trust("bad", _HOPELESS, doubts, [*checks, CAVEAT])
    # A modeller's own problem may be fitted for its estimates, but the default one is there only to forecast.
    untested = doubts if about.recipe else checks
    if not tested and (forecast or about.recipe):
        untested.insert(0, UNTESTED)
    elif forecast and forecast.times[-1] - forecast.problem.calendar.origin > tested + 1e-6:
        reach = duration(tested, about.unit)
        untested.insert(
            0,
            tr("Beyond {time} the forecast is untested: the record of past forecasts reaches no further.", time=reach),
        )
    if doubts:
        return Trust("care", tr("Use with care."), doubts, [*checks, CAVEAT])
    return Trust("good", tr("The checks passed."), [], [*checks, CAVEAT])


def judge_record(backtest: Backtest) -> Trust:
    doubts, checks = _track_record(backtest)
    if not _tested(backtest):
        return Trust("care", tr("There are too few forecasts to judge by."), doubts, checks)
    if _is_hopeless(backtest):
        return Trust("bad", _HOPELESS, doubts, checks)
    if doubts:
        return Trust("care", tr("The record is mixed."), doubts, checks)
    return Trust("good", tr("The forecasts held up."), [], checks)


def judge_places(levels: Sequence[Level], failed: int) -> Trust:
    """The worst of some places' verdicts. A place that could not be forecast calls for care."""
    counts = {
        template("Places that passed the checks: {n}."): levels.count("good"),
        template("Places that are to be used with care: {n}."): levels.count("care"),
        template("Places that are not to be relied on: {n}."): levels.count("bad"),
        template("Places that could not be forecast: {n}."): failed,
    }
    reasons: list[str] = [tr(text, n=n) for text, n in counts.items() if n]
    if "bad" in levels:
        return Trust("bad", tr("Do not rely on some of these forecasts."), reasons, [CAVEAT])
    if "care" in levels or failed:
        return Trust("care", tr("Use some of these forecasts with care."), reasons, [CAVEAT])
    return Trust("good", tr("The checks passed everywhere."), [], [*reasons, CAVEAT])


def _fit_to_data(posterior: Posterior) -> tuple[list[str], list[str]]:
    """What the fit of a run that converged says against it, and for it."""
    doubts: list[str] = []
    covered = findings.coverage(posterior)
    for column, (inside, rows) in covered.items():
        if inside < _LEAST_COVERAGE * rows:
            doubts.append(
                tr(
                    "The model misses {missed} of the {rows} values of {name}: it does not describe them well.",
                    missed=rows - inside,
                    rows=rows,
                    name=words(column),
                )
            )
        doubts += runs_in(residuals(posterior, column), _BEYOND_CHANCE)
        events = round(np.nansum(posterior.groups["observed_data"][column]))
        if posterior.about.summed[column] and posterior.about.recipe and events < _FEW_EVENTS:
            doubts.append(
                tr(
                    "The fitted period has few {name} ({n}), so their trend rests mostly on assumptions.",
                    n=events,
                    name=words(column),
                )
            )
    inside, rows = map(sum, zip(*covered.values(), strict=True))
    held = tr("The model's 95% range holds {inside} of the {rows} fitted values.", inside=inside, rows=rows)
    return doubts, [tr("The calculation converged."), held]


def runs_in(scores: xr.DataArray, standard_errors: float) -> list[str]:
    """What to say of a column's residuals, if anything."""
    if (correlation := run_together(scores, standard_errors)) is None:
        return []
    text = tr(
        "The residuals of {name} come in runs (each correlates {r} with the next). The model misses a pattern, so its "
        "ranges may be too narrow.",
        name=quoted(str(scores.name)),
        r=numeral(correlation, ".2f"),
    )
    return [text]


def _tested(backtest: Backtest | None) -> float:
    """How far ahead every variable has enough past forecasts."""
    if backtest is None:
        return 0
    counts = backtest.summary()["forecasts"].unstack(fill_value=0)
    return float((counts >= _FEWEST_FORECASTS).all().cumprod().sum() * backtest.period)


def _is_hopeless(backtest: Backtest) -> bool:
    return bool((backtest.summary("variable")["coverage_95"] < _HOPELESS_COVERAGE).any())


def _track_record(backtest: Backtest) -> tuple[list[str], list[str]]:
    """What a backtest says against the forecasts, and for them."""
    doubts: list[str] = []
    checks: list[str] = []
    for name, row in (
        backtest.summary("variable").loc[backtest.scores.query("model == 'epijax'")["variable"].unique()].iterrows()
    ):
        relative = row["relative_wis"]
        text = template("Past forecasts of {name} held {share} of outcomes in their 95% range.")
        if np.isfinite(relative):
            text = template(
                "Past forecasts of {name} held {share} of outcomes in their 95% range, with {ratio} times the error "
                "of assuming no change."
            )
        said = tr(text, name=words(name), share=f"{row['coverage_95']:.0%}", ratio=numeral(relative, ".2f"))
        (doubts if row["coverage_95"] < _LEAST_COVERAGE or 1 < relative < np.inf else checks).append(said)
    return doubts, checks
