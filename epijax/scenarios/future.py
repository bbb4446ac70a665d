"""A fitted problem carried past its data."""

import numpy as np

from epijax._batches import evenly, take
from epijax._types import Batch
from epijax.inference.result import Result, problem_of
from epijax.problem.density import Density
from epijax.problem.over_time import reaching
from epijax.problem.problem import check_unchanged
from epijax.problem.structure import identified_at


def extend(result: Result, times: np.ndarray, draws: int, rng: np.random.Generator) -> tuple[Density, Batch]:
    """The problem's density with points at `times`, and `draws` of its parameters with their walks carried on."""
    problem, values = problem_of(result), evenly(result.pooled, draws)
    check_unchanged(problem)
    # Rows that a backtest has blanked lie past the origin. Going as far past them keeps one shape for all its refits.
    beyond = max(problem.days - problem.calendar.origin, 0) * problem.calendar.is_whole
    density = reaching(problem, np.append(times, times[-1] + beyond))
    for walk in density.walks:
        known = values[walk.site]
        fresh = rng.standard_normal((draws, walk.knots(density.timeline.end) - known.shape[1], *known.shape[2:]))
        values[walk.site] = np.concatenate([known, fresh], axis=1)
    return identified_at(density, take(values, 0)), values
