"""The Fisher information that a problem's data hold about its parameters."""

import dataclasses
from typing import cast

import jax
import numpy as np

from epijax._types import Arrays, Batch, PyTree
from epijax.problem import likelihood
from epijax.problem.channels import Channel
from epijax.problem.density import Density, given_on_rows
from epijax.problem.families import Divisible
from epijax.problem.likelihood import Given

_DATA_SETS = 256


def information_roots(density: Density, free: Batch, values: Batch) -> np.ndarray:
    """A matrix `J` with a column for each element of `free`, such that `J.T @ J` is the information at `values`.

    Where a family's variance says all, a row of `J` is the slope of an expected value over its standard deviation.
    For any other likelihood it is the slope of a simulated value's log density, which keeps flat directions exact.
    """
    slopes, given = jax.tree.map(np.asarray, _slopes(density, free, values))
    blocks = []
    for channel in density.channels:
        name, known = channel.column, density.rows[channel.column].known
        block = np.hstack([slopes[name][own].reshape(-1, np.size(free[own])) for own in free])
        if channel.is_divisible:
            sd = np.sqrt(cast(Divisible, channel.family).variance(np.abs(given[name].mean) + 1e-9, given[name].noise))
            blocks.append((block / sd.reshape(-1, 1))[known.ravel()])
        else:
            blocks.append(block / np.sqrt(_DATA_SETS))
    return np.vstack(blocks)


@jax.jit
def _slopes(density: Density, free: Arrays, held: Arrays) -> tuple[PyTree, dict[str, Given]]:
    density = dataclasses.replace(density, method=dataclasses.replace(density.method, forward_mode=True))

    def columns(free: Arrays) -> tuple[PyTree, dict[str, Given]]:
        found = density.predict({**held, **free})
        constants = density.run_of({**held, **free}, found.states).constants
        given = {c.column: given_on_rows(c, density.rows[c.column], found) for c in density.channels}

        def simulated(channel: Channel, key: jax.Array) -> jax.Array:
            rows, own = density.rows[channel.column], given[channel.column]
            drawn = jax.lax.stop_gradient(likelihood.sampled(channel, _frozen(constants), _frozen(own), key))
            rows = rows._replace(observed=cast(np.ndarray, drawn.clip(*channel.limits_in(rows.others))))
            return likelihood.log_likelihood(channel, constants, own, rows)

        def of(channel: Channel) -> jax.Array:
            if channel.is_divisible:
                return found.rows[channel.column]
            return jax.vmap(lambda key: simulated(channel, key))(jax.random.split(jax.random.key(0), _DATA_SETS))

        return {channel.column: of(channel) for channel in density.channels}, given

    return jax.jacfwd(columns, has_aux=True)(free)


def _frozen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)
