"""The section on the levels that a user names."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from epijax._language import tr
from epijax._words import quoted, sentence, term, words
from epijax.analysis.levels import Level, chance_above, held_against
from epijax.report import panels
from epijax.report.numbers import (
    briefly,
    chance,
    count,
    exactly,
    when,
)
from epijax.report.page import Section, Table
from epijax.scenarios.forecast import Forecast
from epijax.surveillance.briefing import Briefing

_MOST_TIMES = 10


def by_row(forecast: Forecast, wanted: Sequence[Level]) -> Section | None:
    columns, calendar = forecast.problem.columns, forecast.problem.calendar
    return _passing(
        forecast,
        [(one, held_against(forecast, one), panels.measure_of(columns[one.column], calendar)) for one in wanted],
    )


def _passing(forecast: Forecast, series: Sequence[tuple[Level, xr.DataArray, str]]) -> Section | None:
    """For each level: the draws that it is held against, and what one of their values is of."""
    section, unit = Section(tr("Will it pass the level?")), forecast.problem.model.unit
    for level, values, measure in series:
        chances, times = chance_above(values, level.value).to_numpy(), values.get_index(values.dims[-1])
        named = {"name": quoted(level.column), "level": exactly(level.value), "measure": measure}
        section.text.append(
            tr(
                "If nothing changes, the chance of {name} above {level} ({measure}) at some time up to {day} is "
                "{chance}.",
                day=when(times[-1], unit),
                chance=chance(chances[0, -1]),
                **named,
            )
        )
        if level.rate is not None:
            section.text[-1] += " " + tr("That level is {rate} per 100,000 people.", rate=exactly(level.rate))
        rows = [
            [
                briefly(times[at], unit),
                *map(chance, chances[:, at]),
            ]
            for at in np.unique(np.geomspace(1, len(times), _MOST_TIMES).round().astype(int)) - 1
        ]
        section.tables.append(
            Table(
                [
                    tr("{name} above {level} by", name=sentence(level.column), level=named["level"]),
                    *map(term, forecast.scenarios),
                ],
                rows,
            )
        )
    return section if series else None


def by_week(briefing: Briefing, wanted: Sequence[Level]) -> Section | None:
    coming = {own.column: own.coming for own in briefing.measures}
    section = _passing(briefing.forecast, [(level, coming[level.column], tr("per week")) for level in wanted])
    if section is None:
        return None
    for own in briefing.measures:
        for level in (level for level in wanted if level.column == own.column and own.last(1).reported > level.value):
            text = tr(
                "The last week, with {n} {name}, is already above {level}.",
                n=count(own.last(1).reported),
                name=words(own.column),
                level=exactly(level.value),
            )
            section.text.insert(0, text)
    return section
