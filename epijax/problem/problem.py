"""`Problem`: a model, its data, its priors and how the data are observed."""

from collections.abc import Mapping

import diffrax
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, warn
from epijax._types import Date, Params
from epijax.dynamics.layout import layout_of, shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.parameters import bind, is_dated
from epijax.dynamics.stepping import choose_method
from epijax.problem.background import Background
from epijax.problem.calendar import Calendar, indexed
from epijax.problem.columns import Column, Settings, add_settings, build_column, check_settings
from epijax.problem.density import Density
from epijax.problem.observations import Observation
from epijax.problem.priors import Priors, expand, is_prior, shape_of
from epijax.problem.rows import check_values, column_values
from epijax.problem.structure import Structure, check_use, structure_of


class Problem:
    """Everything that `fit` and `sample` need.

    Args:
        data: a frame indexed by date or by day number. An empty cell is missing. A flow's row covers the days since
            the row before it, so keep a missing day as an empty row.
        params: a number is fixed; a NumPyro distribution, `RandomWalk` or `Pooled` is estimated; a function
            `(t, p)` or a pandas series by date varies in time.
        observe: for each column used, how it is observed, such as `{"new_cases": NegativeBinomial("S -> I")}`.
        start: the date of day 0, by default the day before the first row.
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
        start: Date | None = None,
        solver: diffrax.AbstractSolver | None = None,
        steps_per_day: int | None = None,
        rtol: float = 1e-8,
        atol: float = 1e-8,
        background: Background | None = None,
    ) -> None:
        _check_kinds(model, params, observe)
        self.model, self.params, self.observe = model, dict(params), dict(observe)
        self.data, self.start, row_days = indexed(data, start)
        self.days = int(row_days[-1])
        method = choose_method(solver, steps_per_day, rtol, atol)
        self.background = background or Background(self.data, self.days)
        self.calendar = Calendar(self.start, row_days, self.days).known_until(self.background.known_until)

        # Name every parameter, and sort them into priors, numbers and functions of time.
        named, settings = self._with_settings()
        named = expand(named, self.days, model.strata)
        priors = {name: value for name, value in named.items() if is_prior(value)}
        others = {name: value for name, value in named.items() if name not in priors}
        stand_ins = {name: np.zeros(shape_of(prior)) for name, prior in priors.items()}
        varying, arrays = bind(model, {**others, **stand_ins}, self.start)
        layout = layout_of(varying, shapes_of(arrays))
        for name in observe:
            check_settings(name, settings[name], arrays, priors, model.strata)

        self.columns = {
            name: build_column(name, how, settings[name], self.data, row_days, varying, arrays)
            for name, how in observe.items()
        }
        self.density = Density(
            fixed={name: value for name, value in arrays.items() if name not in priors},
            priors=Priors.of(priors),
            rows={name: column.rows for name, column in self.columns.items()},
            model=varying,
            days=self.days,
            method=method,
            channels=tuple(column.channel for column in self.columns.values()),
            sites=tuple(priors),
        )
        self.structure = structure_of(self.density, layout, named)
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
    bind(model, {} if isinstance(params, Mapping) else params)
    if not (isinstance(observe, Mapping) and observe and all(isinstance(o, Observation) for o in observe.values())):
        raise EpijaxError("observe must map columns to observations, such as {'cases': epijax.Poisson('S -> I')}.")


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
    start: Date | None,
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
    return variant(problem, problem.model, data, params, problem.start, Background(data, known_until=day))
