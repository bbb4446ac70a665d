"""A model's field as the time loop runs it: on a grid, with its past, and in the two parts of `hoist.separate`.

Whatever reads the history also returns it, for the next reading to go on from: `tables.py` says why.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from epijax._types import Arrays, PyTree, Scalar
from epijax.dynamics import delays, hoist
from epijax.dynamics.grid import Grid
from epijax.dynamics.hoist import Timed
from epijax.dynamics.locate import staggered, survey_of
from epijax.dynamics.model import Field, net_change
from epijax.dynamics.stepping import Slope
from epijax.dynamics.survey import Kind, Survey
from epijax.dynamics.switches import watching
from epijax.dynamics.system import System

_SMALL_ARRAY = 8
"""A timed value is worth storing for every step if it is no larger than this, or than the state."""


class TracedField:
    def __init__(self, system: System, grid: Grid, first: Arrays, no_history: Arrays) -> None:
        self._system, self._grid, self._state = system, grid, (first, no_history)
        self.moving: Survey | None = None
        """Its survey, if it has switches that parameters move."""
        if survey_of(system.model, system.params).of_kind(Kind.MOVING):
            self.moving = self._survey(self._rates)
        widest = max(_SMALL_ARRAY, sum(math.prod(shape) for shape in system.layout.compartments.values()))
        self.timed_part, self._stateful_part, (is_read, _) = hoist.separate(
            self._whole, jnp.zeros((), grid.dtype), self._state, widest
        )
        self.driving = [name for name in system.initial if is_read[name] or name in no_history]
        """The compartments that it reads. One that only collects need not be computed unless it is asked for."""

    def slope(self, timed_at: Callable[[Scalar], Timed], reader: delays.Reader) -> Slope:
        def slope(share: Scalar, y: Arrays) -> Arrays:
            rates, history = self._stateful_part(timed_at(share), (y, reader.history))
            reader.go_on_from(history)
            return rates

        return slope

    def survey_of_rates(self) -> Survey:
        return self._survey(lambda t, params, state: self._rates(t, params, state)[0])

    def change(
        self,
        system: System,
        t: jax.Array,
        y: Arrays,
        reader: delays.Reader,
        effect: Field | None = None,
        p_time: Scalar | None = None,
    ) -> Arrays:
        """What the field, or a jump's `effect`, adds to each compartment and to each flow's total."""

        def past(key: str, days: Scalar) -> jax.Array:
            return reader.look_back(self._grid, key, system.initial.get(key), t, days)

        terms = system.terms(t, y, past, effect, p_time)
        flows = {key: terms.get(key, jnp.zeros_like(y[key])) for key in system.layout.flows}
        return {**net_change(system.initial, terms, system.model.strata), **flows}

    def _survey(self, field: Callable[[jax.Array, Arrays, PyTree], PyTree]) -> Survey:
        return Survey(field, jnp.zeros((), self._grid.dtype), self._system.params, self._state)

    def _whole(self, t: jax.Array, state: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        if self.moving:
            return staggered(self.moving, self.moving.program.result, t, self._system.params, state)
        return self._rates_of(self._system, t, *state)

    def _rates(self, t: jax.Array, params: Arrays, state: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
        return self._rates_of(System(self._system.model, params), t, *state)

    def _rates_of(self, system: System, t: jax.Array, y: Arrays, history: Arrays) -> tuple[Arrays, Arrays]:
        reader = delays.Reader(history)
        with watching(t):
            return self.change(system, t, y, reader), reader.history
