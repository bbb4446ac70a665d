"""Fits in phases: each stretch of the data gets its own parameters, and starts where the one before ended."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from epijax._errors import EpijaxError
from epijax.dynamics.model import Arrays, Model
from epijax.inference import evaluate
from epijax.inference.fit import Fit, fit
from epijax.inference.problem import Problem


def fit_phases(
    problem: Problem,
    splits: Sequence[Any],
    *,
    carry: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None,
    continue_state: bool = True,
    **options: Any,
) -> list[Fit]:
    """Fit the rows up to each split in turn. Time restarts at 0 in every phase, and so does a delay's history.

    Args:
        splits: the last day of each phase but the final one, as dates or day numbers.
        carry: given one phase's fitted parameters, returns those to fix or give new priors in the next.
        continue_state: start a phase from the state in which the last one ended; if False, from the model's own
            `initial`, which `carry` can feed.
        options: passed to `fit`.
    """
    edges = [0, *(problem._day(split) for split in splits), problem.days]
    if (np.diff(edges) <= 0).any():
        raise EpijaxError(f"The splits must increase, and lie between day 0 and day {problem.days}.")
    fits: list[Fit] = []
    model, params, method = problem.model, problem.params, problem._method
    for first, last in pairwise(edges):
        if fits:
            params = {**problem.params, **(carry(fits[-1].params) if carry else {})}
            if continue_state:
                state = _state_on(fits[-1], first - edges[len(fits) - 1])
                model = Model(
                    model.field, state, jumps=model.jumps, defaults=model.defaults, strata=model.strata, name=model.name
                )
                # What only set the initial state has nothing left to do.
                spent = problem._layout.reads - problem._layout.rate_reads - problem._observation_reads
                params = {name: value for name, value in params.items() if name not in spent}
        inside = ((problem._row_days > first) | (first == 0)) & (problem._row_days <= last)
        data = problem.data[inside].set_axis(problem._row_days[inside] - first)
        start = None if problem.start is None else problem._time([first])[0]
        if start is not None:
            data = data.set_axis(problem._time(problem._row_days[inside]))
        solving = {"solver": method.solver, "steps_per_day": method.steps, "rtol": method.rtol, "atol": method.atol}
        fits.append(fit(Problem(model, data, params, problem.observe, start=start, **solving), **options))
    return fits


def _state_on(fitted: Fit, day: int) -> Arrays:
    density = dataclasses.replace(fitted.problem._density, days=day)
    states, _ = evaluate.predict_checked(density, fitted._values, lambda p: p.states)
    return {
        name: np.maximum(states[name][0, -1], 0 if name in fitted.problem._layout.counted else -np.inf)
        for name in fitted.problem._layout.compartments
    }
