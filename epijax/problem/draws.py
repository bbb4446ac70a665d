"""What a column would report: its expected values with noise, for many draws of the parameters."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np

from epijax._batches import in_batches
from epijax._compiling import compiled
from epijax._types import Arrays, Batch, Values
from epijax.dynamics.constants import constants_of
from epijax.dynamics.model import Model
from epijax.problem import likelihood
from epijax.problem.channels import Channel
from epijax.problem.density import Density, Prediction
from epijax.problem.families import Divisible, Partly
from epijax.problem.likelihood import Given

_BATCH = 256


def for_noise(density: Density, found: Prediction) -> Prediction:
    """Of a batch of predictions, what the functions here need; and the paths of random walks, which results keep."""
    own = any(not channel.family.built_in for channel in density.channels)
    varying = found.varying if own else {walk.name: found.varying[walk.name] for walk in density.walks}
    return found._replace(states={}, daily={}, varying=varying, negative={})


def given_at(channel: Channel, found: Prediction, mean: np.ndarray, points: np.ndarray, row: Batch) -> Given:
    """For a batch of predictions at some of their points. `row` alone has no axis of draws."""
    own = row.get(channel.settings.noise or "")
    noise = found.daily_noise[channel.column][:, points] if own is None else np.broadcast_to(own, mean.shape)
    varying = {} if channel.family.built_in else found.varying
    return Given(mean, noise, {name: np.asarray(series)[:, points] for name, series in varying.items()}, row)


def drawn(
    density: Density,
    channel: Channel,
    values: Batch,
    given: Given,
    rng: np.random.Generator,
    pieces: np.ndarray | float = 1,
) -> np.ndarray:
    """By draw and row, uncensored. Only a `Divisible` family can be cut into `pieces`."""
    family, mean = channel.family, np.asarray(given.mean)
    if isinstance(family, Divisible):
        with np.errstate(invalid="ignore", over="ignore"):
            found = family.draw(rng, mean, np.asarray(given.noise), pieces)
    elif family.distribution:
        seeds = rng.integers(2**32, size=(len(mean), 2), dtype=np.uint32)
        sample = partial(_sampled, (channel, density.model, density.digest), density.fixed, given.row)
        found = in_batches(lambda batch: sample(*batch), (values, given._replace(row={}), seeds), _BATCH)
    else:
        found = mean
    return found


def censored(channel: Channel, found: np.ndarray, row: Values) -> np.ndarray:
    """With what lies beyond a limit standing at it, as in the data."""
    return np.clip(found, *channel.limits_in(row)) if channel.censored else found


@partial(jax.jit, static_argnums=0)  # No digest covers how a user's distribution is sampled.
def _sampled(
    structure: tuple[Channel, Model, str], fixed: Arrays, row: Arrays, values: Arrays, given: Given, seeds: jax.Array
) -> jax.Array:
    channel, model, _ = structure

    def one(own: Arrays, given: Given, seed: jax.Array) -> jax.Array:
        constants = constants_of(model, {**fixed, **own})
        return likelihood.sampled(channel, constants, given._replace(row=row), jax.random.wrap_key_data(seed))

    return jax.vmap(one)(values, given, seeds)


def on_rows(density: Density, values: Batch, found: Prediction, rng: np.random.Generator) -> Batch:
    """Each column as it might have been, on all the rows of the data."""
    columns = {}
    for channel in density.channels:
        rows = density.rows[channel.column]
        given = given_at(channel, found, np.asarray(found.rows[channel.column]), rows.last, rows.others)
        columns[channel.column] = censored(channel, drawn(density, channel, values, given, rng), rows.others)
    return columns


def unreported(density: Density, found: Prediction, rng: np.random.Generator | None) -> Batch:
    """For each truncated column, what its rows that have a value will still gain; with no `rng`, the mean of that."""
    columns = {}
    for channel in (channel for channel in density.channels if channel.column in found.unreported):
        rows, (missing, dispersion) = density.rows[channel.column], found.unreported[channel.column]
        mean, missing = np.maximum(found.expected[channel.column], 0), np.maximum(missing, 0) * rows.known
        partly = Partly(rows.observed, mean, np.asarray(missing), np.asarray(dispersion))
        columns[channel.column] = partly.missing if rng is None else channel.family.unreported(rng, partly)
    return columns


def expected_series(density: Density, values: Batch, found: Prediction, others: Mapping[str, Batch]) -> Batch:
    """As `Density.expected_series`, for a batch."""
    if all(channel.family.built_in or not channel.family.distribution for channel in density.channels):
        return {name: np.asarray(series) for name, series in found.daily.items()}
    return in_batches(
        lambda batch: _expected_series(density, others, *batch), (values, found._replace(states={})), _BATCH
    )


@compiled
def _expected_series(density: Density, others: Mapping[str, Batch], values: Arrays, found: Prediction) -> Arrays:
    return jax.vmap(lambda own, one: density.expected_series(own, one, others))(values, found)
