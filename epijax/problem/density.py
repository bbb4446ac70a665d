"""A problem as JAX sees it: from a vector of unbounded numbers to expected data and a log density.

Data, fixed values and the priors' parameters are leaves of the pytree, so problems that differ only in their
numbers share one compilation.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from epijax._types import Arrays, Shape, Values
from epijax.dynamics.constants import constants_of, with_constants
from epijax.dynamics.integrate import integrate
from epijax.dynamics.layout import layout_of, shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.schedules import params_when_needed
from epijax.dynamics.stepping import Method
from epijax.dynamics.system import System
from epijax.dynamics.timeline import Timeline
from epijax.problem import likelihood
from epijax.problem.channels import Channel, Rows
from epijax.problem.expected import Run, on_rows, reported_of, series_of
from epijax.problem.likelihood import Given
from epijax.problem.priors import Conditional, Prior, Walk, free_shape


class Prediction(NamedTuple):
    """A run and what it implies for the data. `states` is by compartment and flow, and `varying` by parameter."""

    states: Arrays
    daily: Arrays
    """What each column measures, at every point of the timeline; the next five are by column too."""
    rows: Arrays
    expected: Arrays
    """Of the values in those rows. It differs for a binomial, and where a user's likelihood scales what it is given."""
    unreported: dict[str, tuple[jax.Array, jax.Array]]
    """What the rows of a truncated column are expected still to gain, and their dispersion."""
    daily_noise: Arrays
    log_likelihood: Arrays
    varying: Arrays
    negative: Arrays
    past_error: jax.Array | float
    """These two are as in `Refined`."""
    roughness: jax.Array | float


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    fixed: Values
    priors: Mapping[str, Prior]
    rows: dict[str, Rows]
    model: Model = _static()
    timeline: Timeline = _static()
    method: Method = _static()
    channels: tuple[Channel, ...] = _static()
    sites: tuple[str, ...] = _static()
    """The estimated parameters in order: a prior may depend on those before it."""
    digest: str = _static()
    """Of what the observations and the priors compute. The model has its own."""
    __digested__: ClassVar = ("channels",)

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

    def prior(self, name: str, values: Values, reads: set[str] | None = None) -> dist.Distribution:
        """At the `values` of the sites before it."""
        prior = self.priors[name]
        if not isinstance(prior, Conditional):
            return prior
        return prior.given(self.priors, params_when_needed(self.model.schedules, {**self.fixed, **values}, reads))

    def spans(self) -> dict[str, tuple[slice, Shape]]:
        """Where each estimated parameter lies in the unbounded vector, and its shape there."""
        spans, used = {}, 0
        for name in self.sites:
            prior = self.priors[name]
            shape = prior.free_shape if isinstance(prior, Conditional) else free_shape(prior)
            spans[name] = (slice(used, used + math.prod(shape)), shape)
            used += math.prod(shape)
        return spans

    def constrain(self, z: jax.Array) -> tuple[Arrays, jax.Array, jax.Array]:
        """The parameters that `z` stands for, their log prior, and the log Jacobian of the change of variables."""
        values: Arrays = {}
        log_prior, log_jacobian = jnp.zeros(()), jnp.zeros(())
        for name, (span, shape) in self.spans().items():
            prior = self.prior(name, values)
            bound, free = dist.biject_to(prior.support), z[span].reshape(shape)
            values[name] = bound(free)
            log_prior += prior.log_prob(values[name]).sum()
            log_jacobian += jnp.sum(bound.log_abs_det_jacobian(free, values[name]))
        return values, log_prior, log_jacobian

    def unconstrain(self, values: Values) -> jax.Array:
        free = [dist.biject_to(self.prior(name, values).support).inv(values[name]) for name in self.sites]
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, free)])

    def draw_prior(self, key: jax.Array) -> Arrays:
        values: Arrays = {}
        for (name, (_, shape)), part in zip(self.spans().items(), jax.random.split(key, len(self.sites)), strict=True):
            prior = self.prior(name, values)
            try:
                values[name] = prior.sample(part)
            except NotImplementedError:  # An improper prior has no draws; Stan's starts stand in.
                values[name] = dist.biject_to(prior.support)(jax.random.uniform(part, shape, minval=-2, maxval=2))
        return values

    def predict(self, values: Values, splits: jax.Array | None = None, *, checked: bool = False) -> Prediction:
        """Only a `checked` prediction has its `negative`, `past_error` and `roughness`."""
        system = System(*with_constants(self.model, {**self.fixed, **values}))
        solved = integrate(system, self.timeline, self.method, splits=splits, precompute=True, checked=checked)
        # An unstable step can stay finite, but it swings a compartment far below zero.
        spoil = jnp.where(system.overdrawn(solved.values), jnp.nan, 0)
        states = {key: value + spoil for key, value in solved.values.items()}
        found = dataclasses.replace(self, model=system.model).observe(system.params, states)
        if not checked:
            return found
        negative = system.negative(solved.values)
        return found._replace(negative=negative, past_error=solved.past_error, roughness=solved.roughness)

    def run_of(self, values: Values, states: Arrays, reads: set[str] | None = None) -> Run:
        params = {**self.fixed, **values}
        return Run.of(self.model, layout_of(self.model, shapes_of(params)), self.timeline, params, states, reads)

    def observe(
        self, values: Values, states: Arrays, reads: set[str] | None = None, noise_reads: set[str] | None = None
    ) -> Prediction:
        """`reads` collects the parameters that the expected values use, and `noise_reads` those of the noise."""
        run = self.run_of(values, states, reads)
        found = Prediction(states, {}, {}, {}, {}, {}, {}, run.varying, {}, 0.0, 0.0)
        for channel in self.channels:
            name, rows, noise = channel.column, self.rows[channel.column], channel.settings.noise
            found.daily[name] = series = series_of(channel, rows, run)
            found.rows[name] = on_rows(channel, rows, reported_of(channel, rows, run, series), channel.summed)
            found.daily_noise[name] = jnp.zeros_like(series)
            if noise and noise not in rows.others:
                found.daily_noise[name] = run._replace(reads=noise_reads).at_each_point(noise, series)
            given = given_on_rows(channel, rows, found)
            if channel.family.distribution:
                found.log_likelihood[name] = likelihood.log_likelihood(channel, run.constants, given, rows, noise_reads)
            found.expected[name] = likelihood.moments(channel, run.constants, given, rows.known)[0]
            if rows.reported_until is not None:
                complete = given._replace(mean=on_rows(channel, rows, series, channel.summed))
                mean, dispersion = likelihood.moments(channel, run.constants, complete, rows.known)
                found.unreported[name] = mean - found.expected[name], dispersion
        return found

    def expected_series(self, values: Values, found: Prediction, others: Mapping[str, Values] | None = None) -> Arrays:
        """Each column's expected value at every point. `others` has by column what its likelihood reads at each.

        By default that is as in the last row with a value.
        """
        constants, series = constants_of(self.model, {**self.fixed, **values}), {}
        for channel in self.channels:
            name, rows = channel.column, self.rows[channel.column]
            last = len(rows.known) - 1 - likelihood.has_value(rows.known)[::-1].argmax()
            row = jax.tree.map(lambda cells, at=last: jnp.asarray(cells)[jnp.full(len(self.timeline), at)], rows.others)
            given = Given(found.daily[name], found.daily_noise[name], found.varying, others[name] if others else row)
            series[name] = likelihood.expected_series(channel, constants, given, self.timeline.gaps)
        return series

    def log_likelihood(self, values: Arrays) -> jax.Array:
        return jnp.asarray(sum(part.sum() for part in self.predict(values).log_likelihood.values()))

    def potential(self, z: jax.Array) -> jax.Array:
        """The negative log posterior density of `z`; NaN where the solve fails."""
        values, log_prior, log_jacobian = self.constrain(z)
        return -(self.log_likelihood(values) + log_prior + log_jacobian)


def given_on_rows(channel: Channel, rows: Rows, found: Prediction) -> Given:
    noise = rows.others.get(channel.settings.noise or "")
    varying = {} if channel.family.built_in else found.varying
    return Given(
        found.rows[channel.column],
        on_rows(channel, rows, found.daily_noise[channel.column]) if noise is None else noise,
        {name: on_rows(channel, rows, series) for name, series in varying.items()},
        rows.others,
    )
