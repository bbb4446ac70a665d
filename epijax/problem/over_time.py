"""A problem at other times: as it stood on a past day, or carried on past its data."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from epijax._types import Batch
from epijax.dynamics.labels import axes_of
from epijax.dynamics.parameters import is_dated
from epijax.dynamics.timeline import Timeline
from epijax.problem.background import Background
from epijax.problem.density import Density
from epijax.problem.problem import Problem, start_of, variant

if TYPE_CHECKING:
    import xarray


def as_of(problem: Problem, day: float) -> Problem:
    """The problem as it stood on `day`. Later data are blanked, not cut, so that the compilation is reused."""
    calendar, background = problem.calendar, problem.background
    if background.prepare:
        return background.prepare(background.published[calendar.days(background.published.index) <= day])
    data = problem.data.copy()
    design = design_columns(problem)
    for column in data.columns:
        if (column[0] if data.columns.nlevels > 1 else column) not in design:
            data[column] = data[column].where(calendar.row_days <= day)
    params = {
        name: value.where(value.index <= calendar.label(day)) if is_dated(value) else value
        for name, value in problem.params.items()
    }
    return variant(problem, problem.model, data, params, start_of(problem), Background(data, calendar.label(day)))


def reaching(problem: Problem, times: ArrayLike) -> Density:
    """Its density on a timeline that also has `times`, which may lie past the data."""
    end = max(np.max(times), problem.days)
    finer = (column.finer_points(end) for column in problem.columns.values())
    timeline = Timeline.through(problem.density.timeline.times, times, *finer)
    columns = {name: column.on(timeline) for name, column in problem.columns.items()}
    return dataclasses.replace(
        problem.density,
        timeline=timeline,
        rows={name: column.rows for name, column in columns.items()},
        channels=tuple(column.channel for column in columns.values()),
    )


def design_columns(problem: Problem) -> list[str]:
    """The columns that likelihoods read and that are not observed themselves, such as the numbers tested."""
    read = (name for column in problem.columns.values() for name in column.rows.others)
    return [name for name in dict.fromkeys(read) if name not in problem.observe]


def labelled(problem: Problem, values: Batch, days: ArrayLike) -> "xarray.Dataset":
    """Arrays by draw, time and any strata."""
    import xarray

    time, strata = problem.calendar.labels(days), problem.model.strata
    found = xarray.Dataset(
        {name: (["draw", time.name, *axes_of("", v.shape[2:], strata)], v) for name, v in values.items()}
    )
    return found.assign_coords({time.name: time, **{axis: list(strata[axis]) for axis in strata if axis in found.dims}})
