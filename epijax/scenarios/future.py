"""A fitted problem carried past its data."""

import dataclasses

import numpy as np

from epijax._batches import evenly
from epijax._types import Batch
from epijax.inference.result import Result, problem_of
from epijax.problem.density import Density
from epijax.problem.problem import check_unchanged


def extend(result: Result, days: int, draws: int, rng: np.random.Generator) -> tuple[Density, Batch]:
    """The problem's density run `days` past its origin, and `draws` of its parameters with their walks carried on."""
    problem, values = problem_of(result), evenly(result.pooled, draws)
    check_unchanged(problem)
    density = dataclasses.replace(problem.density, days=max(problem.days, problem.calendar.origin) + days)
    for walk in density.walks:
        known = values[walk.site]
        fresh = rng.standard_normal((draws, walk.knots(density.days) - known.shape[1], *known.shape[2:]))
        values[walk.site] = np.concatenate([known, fresh], axis=1)
    return density, values
