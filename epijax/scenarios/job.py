"""From the arguments of `sweep` to a `Job`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, unknown
from epijax.dynamics.model import Arrays, Model
from epijax.dynamics.stepping import Method
from epijax.dynamics.system import bind, check_defaults, layout_of, shapes_of
from epijax.dynamics.trajectory import as_date
from epijax.inference.evaluate import count, take
from epijax.inference.posterior import problem_of
from epijax.scenarios import changes as changing
from epijax.scenarios.changes import Change
from epijax.scenarios.designs import _columns
from epijax.scenarios.future import extend
from epijax.scenarios.kernel import Job


def build_job(
    source: Any,
    params: Mapping[str, Any],
    scenarios: Arrays,
    days: int,
    *,
    reduce: Any = None,
    changes: Sequence[Change] = (),
    posterior: Any = None,
    draws: int = 200,
    seed: int = 0,
    start: pd.Timestamp | None = None,
    method: Method | None = None,
) -> tuple[Job, pd.Timestamp | None]:
    """The job, and the date of the day that `reduce` sees as day 0."""
    method, rng = method or Method(), np.random.default_rng(seed)
    density, since, observed = None, 0, frozenset[str]()
    drawn: Arrays = {}
    given, first = dict(params), take(scenarios, 0)
    if not isinstance(source, Model):
        if not hasattr(source, "_pooled") or posterior is not None:
            raise EpijaxError(
                "Give a Model with its params, or in its place the result of epijax.fit or epijax.sample."
            )
        problem = problem_of(source)
        since, observed, start = problem._origin, problem._observation_reads, problem.start
        density, drawn = extend(source, days, draws, rng)
        for name in {*params, *scenarios} & (problem._layout.reads | observed):
            raise EpijaxError(
                f"Setting {name!r} would rewrite the fitted past too. To alter it from the last observation on, use "
                f"changes=Change({name!r}, 'factor') and sweep 'factor'; to alter it throughout, give the model "
                "with posterior=."
            )
        days, method = density.days, problem._method if method == Method() else method
        source, given = problem.model, {**problem._given, **given}
    elif isinstance(posterior, Mapping):
        drawn = _columns(posterior)
    elif posterior is not None and posterior.problem is None:
        drawn = take(posterior._pooled(), np.arange(draws) * count(posterior._pooled()) // draws)
    elif posterior is not None:
        problem = problem_of(posterior)
        start = problem.start if start is None else start
        drawn = extend(posterior, max(days - problem.days, 0), draws, rng)[1]
        # The problem's own priors stand for its draws, so that its params can be passed as they are.
        given = {**problem._given, **{name: v for name, v in given.items() if v is not problem.params.get(name)}}
        params = {name: v for name, v in params.items() if v is not problem.params.get(name)}
    drawn = {name: value for name, value in drawn.items() if name not in scenarios}

    model, fixed = bind(source, {**given, **take(drawn, 0), **{n: np.zeros_like(v) for n, v in first.items()}}, start)
    reads = layout_of(model, shapes_of(fixed)).rate_reads | observed
    origin = None if start is None else start + pd.Timedelta(days=since)
    changes = [_in_days(change, origin, {*given, *first, *drawn}) for change in changes]
    for change in changes:
        changing.changeable(change.parameter, reads)
    model, numbers = changing.apply(model, changes, since)
    fixed.update({name: np.asarray(value, float) for name, value in numbers.items()})
    reads = layout_of(model, shapes_of(fixed)).reads | observed
    check_defaults(model, params, reads)
    for name in {*scenarios, *(drawn if isinstance(posterior, Mapping) else ())} - reads:
        raise unknown("parameter in use called", name, sorted(n for n in reads if " " not in n))
    fixed = {name: value for name, value in fixed.items() if name not in drawn and name not in scenarios}
    if density is not None:
        density = dataclasses.replace(density, model=model, fixed={}, priors={})
    reducers = () if reduce is None else tuple(reduce) if isinstance(reduce, list | tuple) else (reduce,)
    if not all(map(callable, reducers)):
        raise EpijaxError("reduce must be a function of the run, or a list of them. See epijax.reducers.")
    return Job(fixed, drawn, density, model, days, since, method, reducers), origin


def _in_days(change: Change, origin: pd.Timestamp | None, names: set[str]) -> Change:
    """The change, with a start that is a date counted in days from `origin`."""
    start = change.start
    if isinstance(start, int | float | np.number) or (
        isinstance(start, str) and (start in names or start.isidentifier())
    ):
        return change
    if origin is None:
        raise EpijaxError(f"A change starts on the date {start}, so day 0 needs a date too: give start=.")
    return dataclasses.replace(change, start=(as_date("A change's start", start) - origin).days)
