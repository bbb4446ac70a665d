"""`Problem`: a model, its data, its priors and how the data are observed."""

import dataclasses
from collections.abc import Mapping

import diffrax
import numpy as np
import pandas as pd

from epijax._digests import digest_of_arrays, made_with
from epijax._errors import EpijaxError, warn
from epijax._pickling import HoldsFunctions
from epijax._types import Array, Day, Params
from epijax.dynamics.layout import check_run_fits, layout_of, shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.parameters import bind, check_kinds, is_dated
from epijax.dynamics.stepping import choose_method
from epijax.problem.background import Background
from epijax.problem.calendar import Calendar, indexed
from epijax.problem.columns import Column, Settings, add_settings, build_column, check_settings
from epijax.problem.density import Density
from epijax.problem.observations import Observation
from epijax.problem.priors import Priors, expand, is_prior, shape_of
from epijax.problem.rows import check_values, column_values
from epijax.problem.structure import Structure, check_use, structure_of

CHANGED = (
    "The model, an observation or an array in params has changed since these estimates were made, as when a global "
    "or a loop's variable that it reads is set again. Set that back, or estimate again. For a scenario, make the "
    "value a parameter and use epijax.Change."
)


class Problem(HoldsFunctions):
    """Everything that `fit` and `sample` need.

    Args:
        data: a frame indexed by date or by day number. An empty cell is missing. A flow's row covers the days since
            the row before it, unless its observation has a `period`.
        params: a number is fixed; a NumPyro distribution, `RandomWalk` or `Pooled` is estimated; a function
            `(t, p)` or a pandas series by date varies in time.
        observe: for each column used, how it is observed, such as `{"new_cases": NegativeBinomial("S -> I")}`.
        start: the date of day 0, by default the day before the first row; or for numbered rows, its number.
        solver, steps_per_day, rtol, atol: as in `simulate`.
        background: for the package's own use, where `data` were prepared from a file's totals.

    Attributes:
        model, data, params, observe, start: as given, with `data` in order of time and `start` filled in.
        days: the day of the last row.
    """

    # The parts that the rest of the package works with.
    calendar: Calendar
    columns: dict[str, Column]
    density: Density
    structure: Structure
    background: Background

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame | pd.Series,
        params: Params,
        observe: Mapping[str, Observation],
        *,
        start: Day | None = None,
        solver: diffrax.AbstractSolver | None = None,
        steps_per_day: int | None = None,
        rtol: float = 1e-8,
        atol: float = 1e-8,
        background: Background | None = None,
    ) -> None:
        _check_kinds(model, params, observe)
        self.model, self.params, self.observe = model, dict(params), dict(observe)
        self.data, calendar = indexed(data, start)
        self.start, self.days, row_days = calendar.start, calendar.origin, calendar.row_days
        method = choose_method(solver, steps_per_day, rtol, atol)
        self.background = background or Background(self.data, calendar.label(self.days))
        self.calendar = calendar.known_until(self.background.known_until)

        # Name every parameter, and sort them into priors, numbers and functions of time.
        named, settings = self._with_settings()
        named = expand(named, self.days, model.strata)
        priors = {name: value for name, value in named.items() if is_prior(value)}
        varying, arrays = _bound(model, named, self.start)
        layout = layout_of(varying, shapes_of(arrays))
        check_run_fits(layout, self.days)
        for name in observe:
            check_settings(name, settings[name], arrays, priors, model.strata)

        self.columns = {
            name: build_column(
                name, how, settings[name], self.data, row_days, varying, arrays, self.background.lengths.get(name)
            )
            for name, how in observe.items()
        }
        density = Density(
            fixed={name: value for name, value in arrays.items() if name not in priors},
            priors=Priors.of(priors),
            rows={name: column.rows for name, column in self.columns.items()},
            model=varying,
            days=self.days,
            method=method,
            channels=tuple(column.channel for column in self.columns.values()),
            sites=tuple(priors),
            digest="",
        )
        self.structure, digest = structure_of(density, layout, named)
        self.density = dataclasses.replace(density, digest=digest)
        self._given = dict(params)
        self._made_with, self._arrays_digest = made_with(), digest_of_arrays(arrays)
        check_use(self.structure, self.density, self.params)

    def __repr__(self) -> str:
        return f"Problem({self.model.name}, {len(self.data)} rows, estimating {', '.join(self.density.sites)})"

    def _with_settings(self) -> tuple[Params, dict[str, Settings]]:
        """`params` with the observations' options added, and their names there. Some defaults depend on the data."""
        values = {name: column_values(self.data, name, self.model.strata) for name in self.observe}
        params, settings = dict(self.params), {}
        for name, how in self.observe.items():
            check_values(self.data, name, values[name], how)
            settings[name] = add_settings(params, name, how, values[name])
        return params, settings


def _check_kinds(model: Model, params: Params, observe: Mapping[str, Observation]) -> None:
    check_kinds(model, params)
    if not (isinstance(observe, Mapping) and observe and all(isinstance(o, Observation) for o in observe.values())):
        raise EpijaxError("observe must map columns to observations, such as {'cases': epijax.Poisson('S -> I')}.")


def _bound(model: Model, params: Params, start: pd.Timestamp | None) -> tuple[Model, dict[str, Array]]:
    """`bind`, with a number of the right shape standing in for each estimate."""
    others = {name: value for name, value in params.items() if not is_prior(value)}
    stand_ins = {name: np.full(shape_of(value), 0.3) for name, value in params.items() if is_prior(value)}
    return bind(model, {**others, **stand_ins}, start)


def _has_changed(problem: Problem) -> bool:
    """Whether its functions or arrays now give other values than when it was made."""
    density, structure = problem.density, problem.structure
    model, arrays = _bound(problem.model, structure.params, problem.start)
    if model.digest != density.model.digest or digest_of_arrays(arrays) != problem._arrays_digest:
        return True
    has_functions = any(callable(channel.x) for channel in density.channels)
    return has_functions and structure_of(density, structure.layout, structure.params)[1] != density.digest


def up_to_date(problem: Problem) -> Problem:
    """The problem; or a new one, if its params or a global that it reads have changed since it was made."""
    before, now = problem._given, problem.params
    same_params = before.keys() == now.keys() and all(
        value is before[name] or (isinstance(value, int | float) and np.array_equal(value, before[name]))
        for name, value in now.items()
    )
    if same_params and problem._made_with == made_with() and not _has_changed(problem):
        return problem
    return variant(problem, problem.model, problem.data, problem.params, _start_of(problem), problem.background)


def check_unchanged(problem: Problem) -> None:
    """Refuse to use estimates with other equations or values than they were made for."""
    # What was pickled under another version of JAX or epijax cannot be compared.
    if problem._made_with == made_with() and _has_changed(problem):
        raise EpijaxError(CHANGED)


def _start_of(problem: Problem) -> Day:
    return problem.calendar.first_number if problem.start is None else problem.start


def check_estimable(problem: Problem, *, likelihood: bool) -> None:
    """Refuse a problem with nothing to learn; and if its `likelihood` is to be used, one that observes totals."""
    if not problem.density.sites:
        raise EpijaxError("Nothing is to be estimated. Give a parameter a prior from numpyro.distributions.")
    if not any(column.rows.known.any() for column in problem.columns.values()):
        raise EpijaxError(f"There are no data: every value of {', '.join(map(repr, problem.observe))} is missing.")
    if not likelihood:
        return
    for name in (name for name, column in problem.columns.items() if column.running_total == "yes"):
        raise EpijaxError(
            f"{name!r} is a running total. A likelihood would count each event again on every "
            "later row, and its intervals would be far too narrow. Observe the flow against the new counts, or "
            "pass summed=False if each row is an independent measurement."
        )
    for name in (name for name, column in problem.columns.items() if column.running_total == "maybe"):
        warn(
            f"{name!r} never falls. If it is a running total, its intervals will be far too narrow: observe a "
            "flow against the new counts. If each row is an independent measurement, pass summed=False."
        )


def variant(
    problem: Problem,
    model: Model,
    data: pd.DataFrame,
    params: Params,
    start: Day | None,
    background: Background | None = None,
) -> Problem:
    """Another problem that is observed and solved as this one is."""
    method = problem.density.method
    return Problem(
        model,
        data,
        params,
        problem.observe,
        start=start,
        solver=method.solver,
        steps_per_day=method.steps,
        rtol=method.rtol,
        atol=method.atol,
        background=background,
    )


def as_of(problem: Problem, day: int) -> Problem:
    """The problem as it stood on `day`. Later data are blanked, not cut, so that the compilation is reused."""
    calendar, background = problem.calendar, problem.background
    if background.prepare:
        return background.prepare(background.published[calendar.days(background.published.index) <= day])
    data = problem.data.copy()
    for column in data.columns:
        data[column] = data[column].where(calendar.row_days <= day)
    params = {
        name: value.where(value.index <= calendar.label(day)) if is_dated(value) else value
        for name, value in problem.params.items()
    }
    return variant(problem, problem.model, data, params, _start_of(problem), Background(data, calendar.label(day)))
