"""What a forecast's columns would report: their expected values with noise, and their running totals."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax._types import Batch, Numbers
from epijax.dynamics.timeline import SAME_TIME
from epijax.problem import draws as drawing
from epijax.problem.columns import Column
from epijax.problem.density import Density, Prediction
from epijax.problem.problem import Problem
from epijax.problem.published import last_total, total_name
from epijax.problem.rows import as_read

FutureRows: TypeAlias = Callable[[str, np.ndarray], Batch]
"""From a column and some times, to the values there of the other columns that its likelihood reads."""


def last_rows(column: Column, times: np.ndarray) -> Batch:
    """The other columns as in the last row where this one has a value."""
    last = np.flatnonzero(column.has_value)[-1] if column.has_value.any() else -1
    return {name: np.repeat(cells[last][None], len(times), axis=0) for name, cells in column.rows.others.items()}


def next_of(values: np.ndarray, at: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each of `times`, the first of the values that is `at` it or later; or else the last."""
    return values[np.minimum(np.searchsorted(at, times - SAME_TIME), len(at) - 1)]


def future_rows(problem: Problem, given: Mapping[str, Numbers | pd.Series] | None) -> FutureRows:
    given = {} if given is None else dict(given)
    for name in given.keys() - (read := {name for column in problem.columns.values() for name in column.rows.others}):
        raise unknown("column that a likelihood reads called", name, sorted(read))

    def at(column: str, times: np.ndarray) -> Batch:
        row = last_rows(problem.columns[column], times)
        for name in row.keys() & given.keys():
            row[name] = _as_given(problem, name, given[name], times, row[name])
        return row

    return at


def _as_given(problem: Problem, name: str, value: Any, times: np.ndarray, like: np.ndarray) -> np.ndarray:
    labels = next(iter(problem.model.strata.values()), ())
    try:
        if isinstance(value, pd.Series | Mapping) and like.ndim > 1 and set(value.keys()) == set(labels):
            value = [value[label] for label in labels]
        if isinstance(value, pd.Series):
            series = value.dropna().sort_index()
            value = next_of(series.to_numpy(float), problem.calendar.days(series.index), times)
            value = value.reshape(-1, *[1] * (like.ndim - 1))
        elif np.ndim(value) >= like.ndim:
            raise ValueError
        return as_read(np.broadcast_to(np.asarray(value, float), like.shape), like.dtype == bool)
    except (TypeError, ValueError, IndexError):
        by_stratum = ", one for each stratum" * (like.ndim > 1)
        raise EpijaxError(f"given[{name!r}] must be a number{by_stratum}, or a pandas series by time.") from None


def rows_throughout(problem: Problem, rows: FutureRows, times: np.ndarray) -> dict[str, Batch]:
    """By column, what its likelihood reads at each of `times`: as in the data's next row, and later by `rows`."""
    past, found = times[times <= problem.calendar.origin + SAME_TIME], {}
    for name, column in problem.columns.items():
        future = rows(name, times[len(past) :])
        found[name] = {
            other: np.concatenate([next_of(cells, column.ends, past), future[other]])
            for other, cells in column.rows.others.items()
        }
    return found


def edges_needed(problem: Problem, until: float) -> np.ndarray:
    """Times that must be points of a forecast: its rows' ends if they went on, and the last report of each total."""
    origin, edges = problem.calendar.origin, [np.zeros(0)]
    for name, column in problem.columns.items():
        if column.summed and not column.channel.is_divisible:
            edges.append(origin + column.period * np.arange(1, (until - origin) / column.period))
        if column.summed and (total := total_name(problem, name)) and (last := last_total(problem, total)):
            edges.append(np.clip([last[0]], 0, origin))
    return np.concatenate(edges)


class Future(NamedTuple):
    """A batch of runs that go on past the data, and the `times` at which they are reported."""

    problem: Problem
    density: Density
    values: Batch
    found: Prediction
    expected: Batch
    times: np.ndarray
    rows: FutureRows
    censor: bool
    """Whether values stop at their limits, as they must to be scored against the data."""

    def reported(self, seed: int | None) -> dict[str, tuple[np.ndarray, bool]]:
        """Each column and total at the times after the origin, and whether it is summed. With no `seed`, no noise."""
        problem, reported = self.problem, {}
        first = int((self.times <= problem.calendar.origin + SAME_TIME).sum())
        rest = drawing.unreported(self.density, self.found, None if seed is None else np.random.default_rng([seed, 0]))
        for index, (name, column) in enumerate(problem.columns.items()):
            total = total_name(problem, name) if column.summed else None
            last = last_total(problem, total) if total else None
            since = first if last is None else min(int((self.times <= last[0] + SAME_TIME).sum()), first)
            new = self._new(name, since, None if seed is None else np.random.default_rng([seed, index + 1]))
            if total and last:
                late = rest[name].sum(axis=1, keepdims=True) if name in rest else 0
                reported[total] = last[1] + late + np.cumsum(new, axis=1)[:, first - since :], False
            reported[name] = new[:, first - since :], column.summed
        return reported

    def _new(self, name: str, since: int, rng: np.random.Generator | None) -> np.ndarray:
        column, timeline = self.problem.columns[name], self.density.timeline
        series = self.expected[name] if rng is None else np.asarray(self.found.daily[name])
        mean = timeline.at(series, self.times, column.summed, axis=1)[:, since:]
        times, gaps = self.times[since:], np.diff(self.times, prepend=-1)[since:]
        if rng is None:
            return mean * np.asarray(column.family.scale(self.rows(name, times)))[None]

        def drawn(mean: np.ndarray, times: np.ndarray, pieces: np.ndarray | float = 1) -> np.ndarray:
            given = drawing.given_at(column.channel, self.found, mean, timeline.index(times), self.rows(name, times))
            found = drawing.drawn(self.density, column.channel, self.values, given, rng, pieces)
            return drawing.censored(column.channel, found, given.row) if self.censor else found

        if not column.summed:
            return drawn(mean, times)
        gaps = gaps.reshape(1, -1, *[1] * (mean.ndim - 2))
        if column.channel.is_divisible:
            return drawn(mean, times, column.period / gaps)
        # The distribution is of whole rows: draw those, and share each out among its days as the means are.
        _, starts, row = np.unique(
            np.ceil((times - self.problem.calendar.origin) / column.period - 1e-6),
            return_index=True,
            return_inverse=True,
        )
        totals, covered = np.add.reduceat(mean, starts, 1), np.add.reduceat(gaps, starts, 1) / column.period
        whole_rows = drawn(totals / covered, times[np.append(starts[1:], len(times)) - 1]) * covered
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.where(totals[:, row] != 0, mean / totals[:, row], gaps / (covered[:, row] * column.period))
        new = whole_rows[:, row] * shares
        return np.diff(np.round(np.cumsum(new, axis=1)), axis=1, prepend=0) if column.family.counts else new
