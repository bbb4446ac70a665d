"""A scenario in words: what it changes, and what difference that makes."""

import numpy as np
from numpy.typing import ArrayLike

from epijax._language import numeral, tr
from epijax.dynamics.labels import duration
from epijax.report.numbers import (
    Estimating,
    of_counts,
    of_numbers,
    of_shares,
    rounded_counts,
    when,
)
from epijax.report.page import Cell
from epijax.scenarios.changes import Change
from epijax.scenarios.forecast import Forecast, start_day


def change_in_words(name: str, factor: ArrayLike, start: str, over: float, lasting: float | None, unit: str) -> str:
    factors = "; ".join(numeral(value, "g") for value in np.ravel(factor))
    parts = [tr("{name} × {factor} from {day}", name=name, factor=factors, day=start)]
    parts += [tr("phased in over {time}", time=duration(over, unit))] if over else []
    return ", ".join([*parts, *([tr("for {time}", time=duration(lasting, unit))] if lasting else [])])


def described(forecast: Forecast) -> list[str]:
    """Each scenario's changes."""
    problem, unit = forecast.problem, forecast.problem.model.unit

    def one(change: Change) -> str:
        name = tr("transmission") if change.parameter == "beta" else change.parameter
        start = when(problem.calendar.label(start_day(problem, change)), unit)
        lasting = None if change.lasting is None else float(change.lasting)
        return change_in_words(
            problem.background.meanings.get(change.parameter, name),
            change.factor,
            start,
            float(change.over),
            lasting,
            unit,
        )

    return ["; ".join(map(one, changes)) or tr("no change") for changes in forecast.scenarios.values()]


def difference(draws: ArrayLike, estimating: Estimating = of_counts) -> Cell:
    """Paired differences from no change, as so many more or fewer."""
    falls = np.median(np.asarray(draws)) < 0
    sizes = -np.asarray(draws) if falls else np.asarray(draws)
    found = of_numbers(100 * sizes) if estimating is of_shares else estimating(sizes)
    if found.middle == "0":
        return Cell(tr("about the same"), "" if set(found) == {"0"} else estimating(draws).range)
    if estimating in (of_counts, rounded_counts):
        return Cell(tr("{n} fewer", n=found.middle) if falls else tr("{n} more", n=found.middle), found.range)
    size = tr("{n} percentage points", n=found.middle) if estimating is of_shares else found.middle
    return Cell(tr("{n} lower", n=size) if falls else tr("{n} higher", n=size), found.range)
