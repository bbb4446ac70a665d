"""How far to trust a forecast: from its chains, its fit to the data, and its past record."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from epijax._words import words
from epijax.analysis import findings
from epijax.analysis.backtest import Backtest
from epijax.inference.posterior import Posterior

_LEAST_COVERAGE = 0.8
_FEW_EVENTS = 30
CAVEAT = (
    "A projection holds only if the model's assumptions do. It cannot foresee a new variant, policy or way of counting."
)


Level: TypeAlias = Literal["good", "care", "bad"]


class Trust(NamedTuple):
    level: Level
    heading: str
    reasons: list[str]


def judge(posterior: Posterior, backtest: Backtest | None) -> Trust:
    if not posterior.converged:
        return Trust("bad", "Do not rely on these numbers: the calculation did not converge.", posterior.about.faults)
    doubts, checks = [], ["The calculation converged."]
    covered = findings.coverage(posterior)
    for column, (inside, rows) in covered.items():
        if inside < _LEAST_COVERAGE * rows:
            doubts.append(
                f"The model misses {rows - inside} of the {rows} values of {words(column)}: it does not "
                "describe them well."
            )
        events = float(np.nansum(posterior.groups["observed_data"][column]))
        if posterior.about.summed[column] and posterior.about.recipe and events < _FEW_EVENTS:
            doubts.append(
                f"The fitted period has {events:.0f} {words(column)}, so their trend rests mostly on assumptions."
            )
    checks.append(
        f"The model's 95% range holds {sum(n for n, _ in covered.values())} of the "
        f"{sum(n for _, n in covered.values())} fitted values."
    )
    if backtest:
        against, support = _track_record(backtest)
        doubts, checks = doubts + against, checks + support
    if doubts:
        return Trust("care", "Use with care.", [*doubts, *checks, CAVEAT])
    return Trust("good", "The checks passed.", [*checks, CAVEAT])


def judge_record(backtest: Backtest) -> Trust:
    doubts, checks = _track_record(backtest)
    if doubts:
        return Trust("care", "The record is mixed.", doubts + checks)
    return Trust("good", "The forecasts held up.", checks)


def _track_record(backtest: Backtest) -> tuple[list[str], list[str]]:
    """What a backtest says against the forecasts, and for them."""
    doubts: list[str] = []
    checks: list[str] = []
    for name, row in backtest.summary("variable").iterrows():
        text = f"Past forecasts of {words(name)} held {row['coverage_95']:.0%} of outcomes in their 95% range"
        if np.isfinite(row["relative_wis"]):
            text += f", with {row['relative_wis']:.2f} times the error of assuming no change"
        (doubts if row["coverage_95"] < _LEAST_COVERAGE or row["relative_wis"] > 1 else checks).append(f"{text}.")
    return doubts, checks
