"""A problem as JAX sees it: from a vector of unbounded numbers to expected data and a log density.

Data, fixed values and the priors' parameters are leaves of the pytree, so problems that differ only in their
numbers share one compilation.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from epijax._errors import EpijaxError
from epijax._types import Arrays, Shape, Values
from epijax.dynamics.integrate import integrate
from epijax.dynamics.model import Model
from epijax.dynamics.names import Names, in_modellers_words
from epijax.dynamics.schedules import resolve
from epijax.dynamics.stepping import Method
from epijax.dynamics.system import System
from epijax.dynamics.trajectory import Labels, Trajectory
from epijax.problem.families import Family
from epijax.problem.observations import Measured
from epijax.problem.priors import Around, Prior, Walk, shape_of


@dataclass(frozen=True)
class Channel:
    """An observed column, with its options reduced to the names of parameters."""

    column: str
    family: Family
    x: Measured
    summed: bool
    averaged: int | None
    """If a row is of the run's average over its days: how many those usually are."""
    stratified: bool
    even: tuple[int, int] | None
    """The first row's day and the days between rows, if they are all alike."""
    noise: str | None
    fraction: str | None
    delay: str | None


class Rows(NamedTuple):
    """A column's data. Row `i` adds up the days `days[i]`, each times its `weights[i]`."""

    observed: np.ndarray
    known: np.ndarray
    days: np.ndarray
    weights: np.ndarray


class Prediction(NamedTuple):
    """A run and what it implies for the data. `states` is by compartment and flow, and `varying` by parameter."""

    states: Arrays
    daily: Arrays
    """Each column's expected value on every day; the next three are by column too."""
    rows: Arrays
    daily_noise: Arrays
    log_likelihood: Arrays
    varying: Arrays
    negative: Arrays
    past_error: jax.Array | float
    """These two are as in `Refined`."""


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    fixed: Values
    priors: Mapping[str, Prior]
    rows: dict[str, Rows]
    model: Model = _static()
    days: int = _static()
    method: Method = _static()
    channels: tuple[Channel, ...] = _static()
    sites: tuple[str, ...] = _static()
    """The estimated parameters in order: a prior may depend on those before it."""
    digest: str = _static()
    """Of what the observations compute. The model has its own."""

    @property
    def walks(self) -> list[Walk]:
        return [schedule for _, schedule in self.model.schedules if isinstance(schedule, Walk)]

    def with_steps(self, steps: int) -> "Density":
        """At `steps` a day, unless the user chose the step or an adaptive solver."""
        if not self.method.refines:
            return self
        return dataclasses.replace(self, method=dataclasses.replace(self.method, steps=steps))

    def batched(self) -> "Density":
        return dataclasses.replace(self, method=dataclasses.replace(self.method, batched=True))

    def _prior(self, name: str, values: Values) -> dist.Distribution:
        prior = self.priors[name]
        return prior.given(self.priors, {**self.fixed, **values}) if isinstance(prior, Around) else prior

    def spans(self) -> dict[str, tuple[slice, Shape]]:
        """Where each estimated parameter lies in the unbounded vector, and its shape there."""
        spans, used = {}, 0
        for name in self.sites:
            prior, shape = self.priors[name], shape_of(self.priors[name])
            shape = shape if isinstance(prior, Around) else dist.biject_to(prior.support).inverse_shape(shape)
            spans[name] = (slice(used, used + math.prod(shape)), shape)
            used += math.prod(shape)
        return spans

    def constrain(self, z: jax.Array) -> tuple[Arrays, jax.Array, jax.Array]:
        """The parameters that `z` stands for, their log prior, and the log Jacobian of the change of variables."""
        values: Arrays = {}
        log_prior, log_jacobian = jnp.zeros(()), jnp.zeros(())
        for name, (span, shape) in self.spans().items():
            prior = self._prior(name, values)
            bound, free = dist.biject_to(prior.support), z[span].reshape(shape)
            values[name] = bound(free)
            log_prior += prior.log_prob(values[name]).sum()
            log_jacobian += jnp.sum(bound.log_abs_det_jacobian(free, values[name]))
        return values, log_prior, log_jacobian

    def unconstrain(self, values: Values) -> jax.Array:
        free = [dist.biject_to(self._prior(name, values).support).inv(values[name]) for name in self.sites]
        return jnp.concatenate([jnp.ravel(part) for part in free])

    def draw_prior(self, key: jax.Array) -> Arrays:
        values: Arrays = {}
        for (name, (_, shape)), part in zip(self.spans().items(), jax.random.split(key, len(self.sites)), strict=True):
            prior = self._prior(name, values)
            try:
                values[name] = prior.sample(part)
            except NotImplementedError:  # An improper prior has no draws; Stan's starts stand in.
                values[name] = dist.biject_to(prior.support)(jax.random.uniform(part, shape, minval=-2, maxval=2))
        return values

    def predict(self, values: Values, splits: jax.Array | None = None, *, checked: bool = False) -> Prediction:
        """Only a `checked` prediction has its `negative` and `past_error`."""
        system = System(self.model, {**self.fixed, **values})
        solved = integrate(system, self.days, self.method, splits=splits, precompute=True, checked=checked)
        # An unstable step can stay finite, but it swings a compartment far below zero.
        spoil = jnp.where(system.overdrawn(solved.values), jnp.nan, 0)
        found = self.observe(values, {key: value + spoil for key, value in solved.values.items()})
        return (
            found._replace(negative=system.negative(solved.values), past_error=solved.past_error) if checked else found
        )

    def observe(self, values: Values, states: Arrays, reads: set[str] | None = None) -> Prediction:
        params = {**self.fixed, **values}
        system = System(self.model, params)
        varying = varying_by_day(self.model, params, self.days, reads)
        p = Names("parameter", {**params, **varying}, reads)
        labels = Labels.of(self.model, system.layout)
        found = Prediction(states, {}, {}, {}, {}, varying, {}, 0.0)

        def by_day(name: str, like: jax.Array) -> jax.Array:
            value = jnp.asarray(p[name]) if name in varying else jnp.asarray(p[name])[None]
            axes = zip(value.shape[:0:-1], like.shape[:0:-1], strict=False)
            if value.ndim > like.ndim or any(size not in (1, wanted) for size, wanted in axes):
                raise EpijaxError(
                    f"{name!r} has shape {value.shape[1:]}, but takes one "
                    f"number{', or one a stratum' * (like.ndim > 1)}. For values that change from row to row, give a "
                    "pandas series by date, or a function (t, p)."
                )
            return jnp.broadcast_to(jnp.expand_dims(value, range(1, 1 + like.ndim - value.ndim)), like.shape)

        for channel in self.channels:
            if channel.delay in varying:
                raise EpijaxError(f"The delay of {channel.column!r} cannot vary in time. Give it a number or a prior.")
            rows, series, its_p = self.rows[channel.column], states, p
            if channel.averaged:
                if channel.delay:  # First, for the days to average over are the row's.
                    # Before the start, flows are as on day 1: with none, a ratio of them would be NaN.
                    flows = {key: states[key].at[0].set(states[key][1]) for key in system.layout.flows}
                    series = jax.tree.map(partial(_delay, delay=p[channel.delay], summed=False), {**states, **flows})
                series, means = jax.tree.map(partial(_trailing_mean, rows, channel.averaged), (series, varying))
                its_p = Names("parameter", {**params, **means}, reads)
            daily = measure(channel.column, channel.x, Trajectory(series, labels), its_p, self.days)
            if channel.delay and not channel.averaged:
                daily = _delay(daily, p[channel.delay], channel.summed)
            if channel.fraction:
                daily = daily * by_day(channel.fraction, daily)
            if not channel.stratified:
                daily = daily.reshape(len(daily), -1).sum(axis=1)
            noise = by_day(channel.noise, daily) if channel.noise else jnp.zeros_like(daily)
            if daily.shape[1:] != rows.observed.shape[1:]:
                raise EpijaxError(f"{channel.column!r} has a column for each stratum, but what it observes has none.")
            mean, row_noise = _on_rows(channel, rows, daily, noise)
            log_prob = channel.family.log_prob(rows.observed, mean, row_noise)
            found.daily[channel.column], found.rows[channel.column] = daily, mean
            found.daily_noise[channel.column] = noise
            found.log_likelihood[channel.column] = jnp.where(rows.known, log_prob, 0)
        return found

    def log_likelihood(self, values: Arrays) -> jax.Array:
        return jnp.asarray(sum(part.sum() for part in self.predict(values).log_likelihood.values()))

    def potential(self, z: jax.Array) -> jax.Array:
        """The negative log posterior density of `z`; NaN where the solve fails."""
        values, log_prior, log_jacobian = self.constrain(z)
        return -(self.log_likelihood(values) + log_prior + log_jacobian)


def varying_by_day(model: Model, params: Values, days: int, reads: set[str] | None = None) -> Arrays:
    """The parameters that are functions of time, as they stand at the end of each day."""
    if not model.schedules:
        return {}

    def at(t: jax.Array) -> Arrays:
        values = resolve(model.schedules, t, params, reads)
        return {name: jnp.asarray(values[name], float) for name, _ in model.schedules}

    return jax.vmap(at)(jnp.maximum(jnp.arange(days + 1.0) - 1e-7, 0))


def measure(column: str, x: Measured, run: Trajectory, p: Names, days: int) -> jax.Array:
    try:
        with in_modellers_words():
            daily = jnp.asarray(run[x] if isinstance(x, str) else x(run, p), float)
    except (TypeError, ValueError) as error:
        if "broadcast" not in str(error):
            raise
        raise EpijaxError(
            f"The function observed by {column!r} mixes shapes ({error}). There, a parameter that varies or is "
            "changed has a value for each day, along its first axis. For a share that is reported, use fraction=."
        ) from error
    if daily.shape[:1] != (days + 1,):
        raise EpijaxError(
            f"The function observed by {column!r} must return a value for each of days 0 to {days}, like run['I']; "
            f"it returned shape {daily.shape}."
        )
    return daily


def _trailing_mean(rows: Rows, usual: int, series: jax.Array) -> jax.Array:
    """For each day, the mean over the row that ends on it, or over the `usual` days. Day 0 has no flow, and no part."""
    day = jnp.arange(len(series))
    lengths = jnp.full(len(series), usual).at[rows.days[:, 0]].set(rows.weights.sum(axis=1).astype(int), mode="drop")
    lengths = jnp.expand_dims(jnp.clip(lengths, 1, jnp.maximum(day, 1)), range(1, series.ndim))
    longest = max(usual, rows.weights.shape[1])
    padded = jnp.concatenate([jnp.broadcast_to(series[1], (longest, *series.shape[1:])), series[1:]])
    earlier = (padded[longest - 1 - back : len(padded) - back] * (back < lengths) for back in range(longest))
    return sum(earlier) / lengths


def _on_rows(channel: Channel, rows: Rows, daily: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    if channel.even is None and channel.averaged:
        return daily[rows.days[:, 0]], noise[rows.days[:, 0]]
    if channel.even is None:
        weights = jnp.expand_dims(rows.weights, range(2, daily.ndim + 1))
        return (daily[rows.days] * weights).sum(axis=1), noise[rows.days[:, 0]]
    # Slices where they will do: indexing's derivative is a scatter, which stops XLA from compiling NUTS as one kernel.
    (first, gap), count = channel.even, len(rows.known)
    last = first + (count - 1) * gap
    on_the_day = slice(first, last + 1, gap)
    if not channel.summed:
        return daily[on_the_day], noise[on_the_day]
    padded = jnp.concatenate([jnp.zeros((gap, *daily.shape[1:])), daily])
    return padded[first + 1 : last + gap + 1].reshape(count, gap, *daily.shape[1:]).sum(axis=1), noise[on_the_day]


def _delay(daily: jax.Array, delay: jax.Array, summed: bool) -> jax.Array:
    """Shift a series later. Before day 0, nothing had flowed and levels were as on day 0."""
    length = len(daily)
    padded = jnp.concatenate([jnp.broadcast_to(daily[:1] * (not summed), daily.shape), daily])

    def earlier(lag: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(padded, jnp.maximum(length - lag, 0), length)

    if jnp.ndim(delay):
        lags = (jnp.arange(len(delay)), delay / delay.sum())
        return jax.lax.scan(lambda total, lag: (total + lag[1] * earlier(lag[0]), None), 0 * daily, lags)[0]
    lag = jnp.floor(delay).astype(int)
    return earlier(lag) * (1 - (delay - lag)) + earlier(lag + 1) * (delay - lag) + jnp.where(delay < 0, jnp.nan, 0)
