"""What a problem's data say happened, to continue a forecast from and to score it against."""

import numpy as np

from epijax.dynamics.timeline import SAME_TIME, snapped
from epijax.problem.periods import by_time
from epijax.problem.problem import Problem
from epijax.problem.rows import column_values, running_total


def published_days(problem: Problem) -> np.ndarray:
    return problem.calendar.days(problem.background.published.index)


def total_name(problem: Problem, column: str) -> str | None:
    name = running_total(problem.background.published, column)
    return None if name in problem.observe else name


def last_total(problem: Problem, name: str) -> tuple[float, np.ndarray] | None:
    """The day and the value of a running total's last report."""
    values = column_values(problem.background.published, name, problem.model.strata)
    known = np.flatnonzero(~np.isnan(values).reshape(len(values), -1).any(axis=1))
    return (published_days(problem)[known[-1]].item(), values[known[-1]]) if len(known) else None


def last_reports(problem: Problem, column: str, ends: np.ndarray, length: float) -> np.ndarray:
    """For each period of `length` days to one of `ends`, when a level was last reported in it; else its end."""
    if problem.columns[column].summed:
        return ends
    values = column_values(problem.background.published, column, problem.model.strata)
    times = published_days(problem)[~np.isnan(values).reshape(len(values), -1).all(axis=1)]
    last = np.concatenate([[-np.inf], times])[np.searchsorted(times, ends + SAME_TIME)]
    return snapped(np.where(last > problem.calendar.on_rows(ends - length) + SAME_TIME, last, ends))


def outcomes(problem: Problem, column: str, ends: np.ndarray, length: float) -> np.ndarray:
    """What was observed for each period of `length` days to one of `ends`: a total, or the level on that day.

    NaN where the rows do not say, as when a period begins or ends between two of them. Of replicates, the first counts.
    """
    days, own = published_days(problem), problem.columns[column]

    def on(name: str, wanted: np.ndarray) -> np.ndarray:
        values = column_values(problem.background.published, name, problem.model.strata)
        if name == column and own.channel.censored:
            values = own.values
        values, times = by_time(values, days)
        index = np.minimum(np.searchsorted(times, wanted - SAME_TIME), len(times) - 1)
        found = np.abs(times[index] - wanted) <= SAME_TIME
        return np.where(found.reshape(-1, *[1] * (values.ndim - 1)), values[index], np.nan)

    if not own.summed:
        return on(column, ends)
    starts = problem.calendar.on_rows(ends - length)
    if name := total_name(problem, column):
        return on(name, ends) - on(name, starts)
    (values, times), lengths = by_time(own.values, own.ends), own.lengths[np.unique(own.ends, return_index=True)[1]]
    by_stratum = (-1, *[1] * (values.ndim - 1))

    def over_period(start: float, end: float) -> np.ndarray:
        within = (times <= end + SAME_TIME) & (times - lengths >= start - SAME_TIME)
        inside = within.reshape(by_stratum) & ~np.isnan(values)
        covered = (lengths.reshape(by_stratum) * inside).sum(axis=0)
        return np.where(np.isclose(covered, end - start, rtol=1e-6), np.where(inside, values, 0).sum(axis=0), np.nan)

    return np.array([over_period(*period) for period in zip(starts, ends, strict=True)]).reshape(
        len(ends), *values.shape[1:]
    )
