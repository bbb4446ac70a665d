"""From a run to what a column is expected to hold: at each point of the timeline, and then on its rows."""

from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax._errors import EpijaxError
from epijax._types import Array, Arrays, Values
from epijax.dynamics.constants import constants_of
from epijax.dynamics.labels import UNIT_DAYS
from epijax.dynamics.layout import Layout
from epijax.dynamics.model import Model
from epijax.dynamics.names import Names, in_modellers_words
from epijax.dynamics.schedules import resolve
from epijax.dynamics.timeline import Timeline
from epijax.dynamics.trajectory import Labels, Trajectory
from epijax.dynamics.trees import Assembled
from epijax.problem import reporting
from epijax.problem.channels import Channel, Rows
from epijax.problem.observations import Measured
from epijax.problem.reporting import Delay, Lag


def varying_on(timeline: Timeline, model: Model, params: Values, reads: set[str] | None = None) -> Arrays:
    """The parameters that are functions of time, as they stand just before each point. A pytree cannot be one."""
    if not model.schedules:
        return {}
    trees = {name for name, schedule in model.schedules if isinstance(schedule, Assembled)}
    names = dict(model.schedules).keys() - trees - constants_of(model, params).keys()

    def at(t: jax.Array) -> Arrays:
        values = resolve(model.schedules, t, params, reads)
        return {name: jnp.asarray(values[name], float) for name in sorted(names)}

    return jax.vmap(at)(jnp.maximum(timeline.times - 1e-7, 0))


class Run(NamedTuple):
    """A run with its parameters, as observations see it."""

    timeline: Timeline
    states: Arrays
    flows: Collection[str]
    labels: Labels
    constants: dict[str, Any]
    varying: Arrays
    reads: set[str] | None
    """Collects the names of the parameters that are read."""

    @classmethod
    def of(
        cls,
        model: Model,
        layout: Layout,
        timeline: Timeline,
        params: Values,
        states: Arrays,
        reads: set[str] | None = None,
    ) -> "Run":
        labels, varying = Labels.of(model, layout, times=timeline.times), varying_on(timeline, model, params, reads)
        return cls(timeline, states, layout.flows.keys(), labels, constants_of(model, params), varying, reads)

    @property
    def p(self) -> Names:
        return Names("parameter", {**self.constants, **self.varying}, self.reads)

    def measure(self, column: str, x: Measured, keys: set[str] | None = None) -> jax.Array:
        """`x` at each point. `keys` collects the compartments and flows that it reads."""
        run = Trajectory(self.states, self.labels, reads=keys)
        try:
            with in_modellers_words():
                series = jnp.asarray(run[x] if isinstance(x, str) else x(run, self.p), float)
        except (TypeError, ValueError) as error:
            if "broadcast" not in str(error):
                raise
            raise EpijaxError(
                f"The function observed by {column!r} mixes shapes ({error}). There, a parameter that varies or is "
                "changed has a value for each day, along its first axis. For a share that is reported, use fraction=."
            ) from error
        if series.shape[:1] != (len(self.timeline),):
            points = "run.times" if self.timeline.between else f"{self.labels.unit}s 0 to {self.timeline.end}"
            raise EpijaxError(
                f"The function observed by {column!r} must return a value for each of {points}, like run['I']; "
                f"it returned shape {series.shape}."
            )
        return series

    def at_each_point(self, name: str, like: jax.Array) -> jax.Array:
        """A parameter, in the shape of a series."""
        value = jnp.asarray(self.p[name]) if name in self.varying else jnp.asarray(self.p[name])[None]
        axes = zip(value.shape[:0:-1], like.shape[:0:-1], strict=False)
        if value.ndim > like.ndim or any(size not in (1, wanted) for size, wanted in axes):
            raise EpijaxError(
                f"{name!r} has shape {value.shape[1:]}, but takes one number{', or one a stratum' * (like.ndim > 1)}. "
                "For values that change from row to row, give a pandas series by date or a function (t, p); or for "
                "the noise, the name of a column."
            )
        return jnp.broadcast_to(jnp.expand_dims(value, range(1, 1 + like.ndim - value.ndim)), like.shape)

    def lag(self, column: str, role: str, setting: str | Delay) -> Lag:
        if isinstance(setting, Delay):
            return setting
        if setting in self.varying:
            raise EpijaxError(f"The {role} of {column!r} cannot vary in time. Give it a number or a prior.")
        return jnp.asarray(self.p[setting])


def series_of(channel: Channel, rows: Rows, run: Run) -> jax.Array:
    """The column's expected value at each point, once all is reported. If it is summed, that since the point before."""
    name, settings, timeline = channel.column, channel.settings, run.timeline
    delay = None if settings.delay is None else run.lag(name, "delay", settings.delay)
    by_rates = bool(timeline.between) and channel.pointwise
    seen = _as_rates(channel, run) if by_rates else run
    if channel.over == "mean":
        seen = _averaged(channel, rows, seen, delay)
    series = seen.measure(name, channel.x)
    if by_rates and channel.summed:
        series = series * _along(timeline.gaps, series)
    if delay is not None and channel.over != "mean":
        series = reporting.delayed(series, delay, run.p, timeline, channel.summed)
    if settings.fraction:
        series = series * run.at_each_point(settings.fraction, series)
    if settings.weekday and channel.first_weekday is not None:
        shares = jnp.asarray(run.p[settings.weekday])
        if shares.shape != (7,) or settings.weekday in run.varying:
            raise EpijaxError(f"weekday= of {name!r} takes True, or seven shares, Monday first, that do not vary.")
        days = np.ceil(timeline.times * UNIT_DAYS[run.labels.unit] - 1e-6).astype(int)
        series = series * _along(reporting.weekday_factors(shares, (days + channel.first_weekday) % 7), series)
    if not channel.stratified:
        series = series.reshape(len(series), -1).sum(axis=1)
    if series.shape[1:] != rows.observed.shape[1:]:
        raise EpijaxError(f"{name!r} has a column for each stratum, but what it observes has none.")
    return series


def reported_of(channel: Channel, rows: Rows, run: Run, series: jax.Array) -> jax.Array:
    """The part of `series` that had come in when the data were taken."""
    if channel.settings.truncation is None or rows.reported_until is None:
        return series
    delay = run.lag(channel.column, "truncation", channel.settings.truncation)
    return series * _along(reporting.completeness(delay, run.p, run.timeline, rows.reported_until), series)


def on_rows(channel: Channel, rows: Rows, series: jax.Array, summed: bool = False) -> jax.Array:
    """A series at the end of each row, or `summed` over it."""
    if channel.even is None:
        weights = jnp.expand_dims(rows.weights, range(2, series.ndim + 1))
        return (series[rows.points] * weights).sum(axis=1) if summed else series[rows.last]
    # Slices where they will do: indexing's derivative is a scatter, which stops XLA from compiling NUTS as one kernel.
    (first, gap), count = channel.even, len(rows.known)
    last = first + (count - 1) * gap
    if not summed:
        return series[first : last + 1 : gap]
    padded = jnp.concatenate([jnp.zeros((gap, *series.shape[1:])), series])
    return padded[first + 1 : last + gap + 1].reshape(count, gap, *series.shape[1:]).sum(axis=1)


def _along(values: Array, like: jax.Array) -> jax.Array:
    """One value for each point, ready to multiply a series that may have strata."""
    return jnp.expand_dims(values, range(1, like.ndim))


def _as_rates(channel: Channel, run: Run) -> Run:
    """With flows by the day, so that a function of the run means the same however closely the points lie."""
    states = dict(run.states)
    for key, series in run.states.items():
        if key in run.flows:
            states[key] = series / _along(run.timeline.gaps, series)
            if channel.over == "day":
                lengths = np.full(len(series), channel.window)
                states[key] = _trailing_mean(run.timeline, lengths, channel.window, states[key]).at[0].set(0)
        elif channel.over != "day" and run.labels.unit != "day":  # Days are counted, but other time is continuous.
            states[key] = jnp.concatenate([series[:1], (series[1:] + series[:-1]) / 2])
    return run._replace(states=states)


def _averaged(channel: Channel, rows: Rows, run: Run, delay: Lag | None) -> Run:
    """At each point, the means over the row that ends on it, or over the usual window."""
    timeline, states = run.timeline, run.states
    if delay is not None:  # First, for the days to average over are the row's.
        # Before the start, flows are as on day 1: with none, a ratio of them would be NaN.
        states = {**states, **{key: states[key].at[0].set(states[key][1]) for key in run.flows}}
        states = {key: reporting.delayed(series, delay, run.p, timeline, False) for key, series in states.items()}
    own = (jnp.asarray(timeline.gaps)[rows.points] * rows.weights).sum(axis=1)
    lengths = jnp.full(len(timeline), float(channel.window)).at[rows.last].set(own, mode="drop")
    mean = partial(_trailing_mean, timeline, lengths, channel.window, least_points=rows.weights.shape[1])
    states, varying = jax.tree.map(mean, (states, run.varying))
    return run._replace(states=states, varying=varying)


def _trailing_mean(
    timeline: Timeline, lengths: Array, usual: float, series: jax.Array, least_points: int = 1
) -> jax.Array:
    """The mean over the `lengths` before each point, as far as the run goes back. Day 0 repeats the next point."""
    times, gaps, count = timeline.times, timeline.gaps, len(timeline)
    lengths = jnp.clip(lengths, gaps.min(), np.maximum(times, gaps[0]))
    reach = min(max(least_points, int((np.arange(count) - timeline.index(times - usual)).max()) + 1), count)
    padded = jnp.concatenate([jnp.broadcast_to(series[1], (reach, *series.shape[1:])), series[1:]])
    total = jnp.zeros_like(series)
    for back in range(reach):
        then = np.maximum(np.arange(count) - back, 0)
        overlap = jnp.clip(lengths - (times - times[then]), 0, np.where((then > 0) | (back == 0), gaps[then], 0))
        total += padded[reach - 1 - back : len(padded) - back] * _along(overlap, series)
    return total / _along(lengths, series)
