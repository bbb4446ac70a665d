"""`Problem`: a model, its data, its priors and how the data are observed."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from epijax._errors import EpijaxError, nearest, warn
from epijax.dynamics.model import Arrays, Model
from epijax.dynamics.names import Names, parse
from epijax.dynamics.stepping import choose_method
from epijax.dynamics.system import System, bind, check_defaults, is_dated, layout_of, shapes_of
from epijax.dynamics.trajectory import Trajectory, time_axis
from epijax.inference import rows as tabular
from epijax.inference.density import Channel, Density, measure
from epijax.inference.observations import Observation
from epijax.inference.priors import Around, Priors, expand, is_prior, shape_of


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
    """

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        params: Mapping[str, Any],
        observe: Mapping[str, Observation],
        *,
        start: Any = None,
        solver: Any = None,
        steps_per_day: int | None = None,
        rtol: float = 1e-8,
        atol: float = 1e-8,
    ) -> None:
        bind(model, {} if isinstance(params, Mapping) else params)
        if (
            not isinstance(observe, Mapping)
            or not observe
            or not all(isinstance(o, Observation) for o in observe.values())
        ):
            raise EpijaxError("observe must map columns to observations, such as {'cases': epijax.Poisson('S -> I')}.")
        self.model, self.params, self.observe = model, dict(params), dict(observe)
        self.data, self.start, self._row_days = tabular.indexed(data, start)
        self.days = int(self._row_days[-1])
        self._method = choose_method(solver, steps_per_day, rtol, atol)
        # Forecasts start after `_origin`, continue the running totals in `_published`, and are scored against it.
        self._origin, self._published = self.days, self.data
        self._notes: list[str] = list(self.data.attrs.get("notes", ()))
        self._recipe: dict[str, Any] | None = None
        self._meanings: dict[str, str] = {}
        self._build()

    def __repr__(self) -> str:
        return f"Problem({self.model.name}, {len(self.data)} rows, estimating {', '.join(self._density.sites)})"

    def _build(self) -> None:
        strata = self.model.strata
        values = {column: tabular.column_values(self.data, column, strata) for column in self.observe}
        given, options = dict(self.params), {}
        for column, how in self.observe.items():
            tabular.check_values(self.data, column, values[column], type(how))
            noise = how._default_noise(values[column]) if how._noise is None else how._noise
            roles = [
                (how._noise_name, noise, how._noise is None),
                ("fraction", how.fraction, False),
                ("delay", how.delay, False),
            ]
            options[column] = [_as_parameter(given, f"{column}_{role}", *option) for role, *option in roles]
        self._given = expand(given, self.days, strata)
        priors = {name: value for name, value in self._given.items() if is_prior(value)}
        others = {name: value for name, value in self._given.items() if name not in priors}
        model, fixed = bind(self.model, {**others, **{n: np.zeros(shape_of(p)) for n, p in priors.items()}}, self.start)
        self._layout = layout_of(model, shapes_of(fixed))
        _check_options(options, fixed, priors, [len(labels) for labels in strata.values()])

        channels, rows = [], {}
        self._running_totals: list[str] = []
        self._doubtful_totals: list[str] = []
        for column, how in self.observe.items():
            summed = self._is_summed(column, how, model, fixed, values[column])
            total = tabular.running_total(self.data, column)
            totals = tabular.column_values(self.data, total, strata) if total else None
            rows[column] = tabular.rows_for(values[column], self._row_days, summed, totals)
            even = tabular.even_spacing(rows[column], self._row_days, summed)
            channels.append(Channel(column, type(how), how.x, summed, values[column].ndim > 1, even, *options[column]))
            if (rows[column].known[0] != ~np.isnan(values[column][0])).any():
                warn(
                    f"The first row of {column!r} is left out: it counts days before day 0. To use it, give a start= "
                    "one whole interval before it, or number the rows from the end of the first interval."
                )
        fixed = {name: value for name, value in fixed.items() if name not in priors}
        self._density = Density(
            fixed, Priors.of(priors), rows, model, self.days, self._method, tuple(channels), tuple(priors)
        )
        self._check_use(priors)

    def _is_summed(self, column: str, how: Observation, model: Model, params: Arrays, values: np.ndarray) -> bool:
        """Whether the column counts flows or measures levels, seen from what it reads."""
        read: set[str] = set()
        accumulates: list[bool] = []

        def trace(params: Arrays) -> None:
            shapes = {**self._layout.compartments, **self._layout.flows}
            run = Trajectory._of(
                System(model, params), {k: jax.numpy.ones((self.days + 1, *s)) for k, s in shapes.items()}
            )
            varying = Density({}, {}, {}, model, self.days, self._method, (), ()).varying(params)
            p = Names("parameter", {**params, **varying})
            if "cumsum" in str(jax.make_jaxpr(lambda: measure(column, how.x, run, p, self.days))()):
                accumulates.append(True)
            read.update(run._reads)

        jax.eval_shape(trace, params)
        flows = read & self._layout.flows.keys()
        if how.summed is not None:
            return how.summed
        if accumulates and tabular.never_falls(values):
            self._running_totals.append(column)
            return False
        if flows and flows != read and (np.diff(self._row_days) > 1).any():
            raise EpijaxError(
                f"{column!r} mixes flows and levels. Say with summed=True or False if a row adds up days."
            )
        drained = {parse(key).source for key in self._layout.flows} | self._layout.plain
        if tabular.never_falls(values) and read:
            if flows and f"new_{column}" in tabular.column_names(self.data):
                raise EpijaxError(f"{column!r} is a running total, but a flow is new events. Observe 'new_{column}'.")
            if flows and values.ndim == 1 and _levels_off(values):
                warn(
                    f"{column!r} never falls and levels off, like a running total, but a flow is new events. Observe "
                    f"data[{column!r}].diff(), or pass summed=True if these really are new events."
                )
            if not flows and not read & drained:
                self._running_totals.append(column)
            elif not flows and callable(how.x):
                self._doubtful_totals.append(column)
        return bool(flows) and flows == read

    def _check_use(self, priors: Arrays) -> None:
        reads: set[str] = set()
        blank = {name: np.zeros(shape_of(prior)) for name, prior in priors.items()}
        shapes = {**self._layout.compartments, **self._layout.flows}
        states = {key: np.zeros((self.days + 1, *shape)) for key, shape in shapes.items()}
        jax.eval_shape(lambda density, *inputs: density.observe(*inputs, reads), self._density, blank, states)
        self._observation_reads = frozenset(reads)
        reads |= self._layout.reads
        reads |= {
            f"{name}_{part}" for name, p in priors.items() if isinstance(p, Around) for part in ("typical", "spread")
        }
        check_defaults(self.model, self.params, frozenset(reads))
        for name, value in self.params.items():
            if name not in reads and (is_prior(value) or hasattr(value, "_expand")):
                guess = nearest(name, reads)
                raise EpijaxError(
                    f"{name!r} has a prior, but neither the model nor an observation uses it. "
                    + (f"Did you mean {guess!r}?" if guess else "Remove it from params.")
                )

    def _check_estimable(self, *, likelihood: bool) -> None:
        if not self._density.sites:
            raise EpijaxError("Nothing is to be estimated. Give a parameter a prior from numpyro.distributions.")
        if not any(rows.known.any() for rows in self._density.rows.values()):
            raise EpijaxError(f"There are no data: every value of {', '.join(map(repr, self.observe))} is missing.")
        if likelihood and self._running_totals:
            raise EpijaxError(
                f"{self._running_totals[0]!r} is a running total. A likelihood would count each event again on every "
                "later row, and its intervals would be far too narrow. Observe the flow against the new counts, or "
                "pass summed=False if each row is an independent measurement."
            )

        for column in self._doubtful_totals if likelihood else ():
            warn(
                f"{column!r} never falls. If it is a running total, its intervals will be far too narrow: observe a "
                "flow against the new counts. If each row is an independent measurement, pass summed=False."
            )

    def _time(self, days: Any) -> pd.Index:
        return time_axis(self.start, days)

    def _day(self, when: Any) -> int:
        """The day number of a date; a number is one already."""
        if isinstance(when, int | np.integer):
            return int(when)
        if self.start is None:
            raise EpijaxError(f"The data have no dates, so give a day number in place of {when!r}.")
        return (tabular.as_date("A day", when) - self.start).days

    def _published_days(self) -> np.ndarray:
        index = self._published.index
        return (index - self.start).days.to_numpy() if isinstance(index, pd.DatetimeIndex) else index.to_numpy(int)

    def _until(self, day: int) -> "Problem":
        """The problem as it stood on `day`. Later data are blanked, not cut, so that the compilation is reused."""
        earlier = copy.copy(self)
        earlier.data = self.data.copy()
        for column in earlier.data.columns:
            earlier.data[column] = earlier.data[column].where(self._row_days <= day)
        earlier._origin, earlier._published = day, earlier.data
        for name, value in self.params.items():
            if is_dated(value):
                earlier.params = {**earlier.params, name: value.where(value.index <= self._time([day])[0])}
        earlier._build()
        return earlier


def _as_parameter(given: dict[str, Any], name: str, value: Any, is_default: bool) -> str | None:
    """The parameter that holds an observation's option, added to `given` unless the option already names one."""
    if value is None or isinstance(value, str):
        return value
    if name in given and not is_default:
        raise EpijaxError(f"{name!r} is set both in params and in the observation. Keep one.")
    given.setdefault(name, value)
    return name


def _check_options(options: dict[str, list[str | None]], fixed: Arrays, priors: Arrays, strata: list[int]) -> None:
    for column, names in options.items():
        delay = fixed.get(names[2] or "", 0)
        if (
            np.ndim(delay)
            and len(delay) in strata
            and (isinstance(priors.get(names[2] or ""), Around) or delay.sum() > 1.001)
        ):
            raise EpijaxError(
                f"The delay of {column!r} cannot differ by stratum. Give one number, or weights by day that sum to 1."
            )
        for role, name in zip(("noise", "fraction", "delay"), names, strict=True):
            if name in fixed and name not in priors and np.min(fixed[name]) < 0:
                raise EpijaxError(f"The {role} of {column!r} is {np.min(fixed[name]):g}, and cannot be negative.")


def _levels_off(values: np.ndarray) -> bool:
    """New counts fall after their peak, while a running total stays there. Early growth could be either."""
    known = values[~np.isnan(values)]
    rises = np.diff(known)
    return bool(
        known[-1] > 30
        and known[-1] > 5 * known[0]
        and len(rises) - rises.argmax() > 10
        and rises[-10:].mean() < rises.max() / 10
    )
