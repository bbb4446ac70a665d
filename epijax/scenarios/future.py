"""A fitted problem carried past its data."""

import dataclasses
from typing import Any

import numpy as np

from epijax.dynamics.model import Arrays
from epijax.inference import evaluate
from epijax.inference.density import Density
from epijax.inference.posterior import problem_of
from epijax.inference.priors import Walk


def extend(result: Any, days: int, draws: int, rng: np.random.Generator) -> tuple[Density, Arrays]:
    """The problem's density run `days` past its origin, and `draws` of its parameters with their walks carried on."""
    problem = problem_of(result)
    pooled = result._pooled()
    available = evaluate.count(pooled)
    values = evaluate.take(pooled, np.arange(draws) * available // draws)
    density = dataclasses.replace(problem._density, days=max(problem.days, problem._origin) + days)
    for _, walk in density.model._schedules:
        if isinstance(walk, Walk):
            known = values[walk.site]
            shape = (draws, walk.knots(density.days) - known.shape[1], *known.shape[2:])
            fresh = rng.standard_normal(shape)
            values[walk.site] = np.concatenate([known, fresh], axis=1)
    return density, values
