"""What a problem's data say happened, to continue a forecast from and to score it against."""

import numpy as np

from epijax.problem.problem import Problem
from epijax.problem.rows import column_values, running_total


def published_days(problem: Problem) -> np.ndarray:
    return problem.calendar.days(problem.background.published.index)


def total_name(problem: Problem, column: str) -> str | None:
    name = running_total(problem.background.published, column)
    return None if name in problem.observe else name


def last_total(problem: Problem, name: str) -> tuple[int, np.ndarray] | None:
    """The day and the value of a running total's last report."""
    values = column_values(problem.background.published, name, problem.model.strata)
    known = np.flatnonzero(~np.isnan(values).reshape(len(values), -1).any(axis=1))
    return (int(published_days(problem)[known[-1]]), values[known[-1]]) if len(known) else None


def outcomes(problem: Problem, column: str, ends: np.ndarray, length: int) -> np.ndarray:
    """What was observed for each period of `length` days to one of `ends`: a total, or the level on that day.

    NaN where the rows do not say, as when a period begins or ends between two of them.
    """
    days, strata = published_days(problem), problem.model.strata

    def on(values: np.ndarray, days: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        index = np.minimum(np.searchsorted(days, wanted), len(days) - 1)
        return np.where((days[index] == wanted).reshape(-1, *[1] * (values.ndim - 1)), values[index], np.nan)

    if not problem.columns[column].summed:
        return on(column_values(problem.background.published, column, strata), days, ends)
    if name := total_name(problem, column):
        totals = column_values(problem.background.published, name, strata)
        return on(totals, days, ends) - on(totals, days, ends - length)
    rows = problem.columns[column].rows
    lengths, by_stratum = rows.weights.sum(axis=1), (-1, *[1] * (rows.known.ndim - 1))

    def over_period(end: int) -> np.ndarray:
        inside = ((days <= end) & (days - lengths >= end - length)).reshape(by_stratum) & rows.known
        covered = (lengths.reshape(by_stratum) * inside).sum(axis=0)
        return np.where(covered == length, (rows.observed * inside).sum(axis=0), np.nan)

    return np.array([over_period(end) for end in ends]).reshape(len(ends), *rows.known.shape[1:])
