"""Reducers that need no record of the days, as one `Tally` for the time loop."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from epijax._types import Arrays, PyTree
from epijax.dynamics.lanes import Tally
from epijax.dynamics.layout import Layout
from epijax.dynamics.names import parse
from epijax.dynamics.timeline import Timeline
from epijax.sweeps.reducers import Reducer, Running


def running_among(reducers: Sequence[Reducer], layout: Layout, timeline: Timeline) -> list[Running]:
    """An observed column is made from the whole run, and between whole days a flow has to be added up first."""
    found = (reducer for reducer in reducers if isinstance(reducer, Running) and not timeline.between)
    return [reducer for reducer in dict.fromkeys(found) if parse(reducer.name).key in layout.series]


def tally_of(reducers: Sequence[Running], layout: Layout, since: float) -> Tally:
    """Its numbers are a list, with what each reducer has kept. They count from the day `since`."""

    def value_for(reducer: Running, y: Arrays) -> jax.Array:
        return y[parse(reducer.name).key].sum()

    def first(y: Arrays) -> list[Arrays]:
        values = [value_for(reducer, y) * (parse(reducer.name).key not in layout.flows) for reducer in reducers]
        return [reducer.first(value) for reducer, value in zip(reducers, values, strict=True)]

    def update(kept: list[Arrays], t: jax.Array, y: Arrays) -> PyTree:
        later = [one.update(own, t - since, value_for(one, y)) for one, own in zip(reducers, kept, strict=True)]
        return jax.tree.map(lambda a, b: jnp.where(t > since, a, b), later, first(y)) if since else later

    return Tally(first, update)
