"""Keeping a wrong derivative from passing for a right one, at a switch that the grid has no node for.

When a parameter moves the time at which a rate jumps, the derivative has a part that automatic differentiation does not
see. So after a run, a few places where each such switch flipped are looked at closely. If the rates jump there, all
that the switch's inputs depend on gets a NaN derivative. A switch that never flips, or at which the rates are
continuous, as in `where(x > 0, x, 0)`, does no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from epijax._types import Arrays, PyTree, Values
from epijax.dynamics.survey import Kind, Survey, Switch

SWITCH_ADVICE = (
    "A rate that jumps when a compartment passes a level, by jnp.where or an exact threshold, has no derivative to "
    "follow: it needs a width, as in epijax.threshold(x, level, width=...). A switch in time keeps its derivative if "
    "it is written with epijax.steps or as t < p.day, outside any loop."
)

_PLACES = 4
_CELLS_IN_TIME = 16
"""A function of time is looked at this often in an interval. The state is known only at the ends."""
_BISECTIONS = 40
_JUMP = 1e-4
"""Of the rate nearby. After the bisections a corner leaves 1e-12 of it, and even a square root only 1e-6."""
_NEGLIGIBLE = 1e-11
"""Of the whole state, a day."""


class Path(NamedTuple):
    """A run as straight lines, one for each interval."""

    start: jax.Array
    length: jax.Array
    before: Arrays
    after: Arrays


def derivative_guard(survey: Survey, params: Values, path: Path, history: Arrays, margin: float) -> jax.Array:
    """Zero, with a NaN derivative wherever the run's own would be wrong."""
    last = (path.start[-1], dict(params), (jax.tree.map(lambda x: x[-1], path.after), history))
    frozen = jax.lax.stop_gradient((dict(params), path, history))
    guard = jnp.zeros((), path.start.dtype)
    for switch in survey.of_kind(Kind.ELUSIVE, Kind.ON_STATE):
        inputs = map(jnp.asarray, survey.program.run(switch.operation.inputs, last))
        moved = sum(value.sum() for value in inputs if jnp.issubdtype(value.dtype, jnp.floating))
        guard += _zero(jnp.asarray(moved, guard.dtype), _jumps(survey, switch, *frozen, margin).astype(guard.dtype))
    return guard


def _jumps(survey: Survey, switch: Switch, params: Values, path: Path, history: Arrays, margin: float) -> jax.Array:
    """Whether the rates jump where the switch flips."""
    on_state = switch.kind is Kind.ON_STATE
    cells = 1 if on_state else _CELLS_IN_TIME

    def run(wanted: PyTree, interval: jax.Array, share: jax.Array) -> PyTree:
        start, length, before, after = jax.tree.map(lambda x: x[interval], path)
        y = jax.tree.map(lambda a, b: a + share * (b - a), before, after)
        # A function of time is followed just into the next interval, since it may flip right on the node.
        t = start + margin + share * jnp.maximum(length - 2 * margin * on_state, 0)
        return survey.program.run(wanted, (t, params, (y, history)))

    def mode(interval: jax.Array, share: jax.Array) -> jax.Array:
        return switch.mode(*run((switch.operation.inputs, switch.operation.outputs), interval, share))

    def jumps_in(cell: jax.Array) -> jax.Array:
        interval, first = cell // cells, cell % cells / cells

        def halve(_: jax.Array, ends: jax.Array) -> jax.Array:
            points = jnp.stack([ends[0], ends.mean(), ends[1]])
            left, right = _changes(jax.vmap(mode, (None, 0))(interval, points))
            return jnp.where(left >= right, points[:2], points[1:])

        whole = jnp.stack([first, first + 1 / cells]).astype(path.start.dtype)
        close = jax.lax.fori_loop(0, _BISECTIONS, halve, whole)
        rates = jax.vmap(lambda share: ravel_pytree(run(survey.program.result, interval, share))[0])(
            jnp.concatenate([close, whole])
        )
        everyone = jnp.abs(ravel_pytree(jax.tree.map(lambda x: x[interval], path.before))[0]).sum()
        jump = jnp.abs(rates[1] - rates[0]) > _JUMP * jnp.nansum(jnp.abs(rates), axis=0) + _NEGLIGIBLE * everyone
        # A state that starts right on the level, as an empty compartment does on zero, leaves it at no moving time.
        return jump.any() & ((close[0] > 0) | (not on_state))

    shares = jnp.linspace(0, 1, cells + 1, dtype=path.start.dtype)
    along = jax.vmap(lambda interval: _changes(jax.vmap(mode, (None, 0))(interval, shares)))
    changes = jnp.ravel(along(jnp.arange(len(path.start))))
    # The mode of a loop is its result, which drifts: a flip is a change that stands out from the last.
    standing_out = jnp.where(changes > 0, jnp.abs(changes - jnp.roll(changes, 1)), -1)
    return jax.vmap(jumps_in)(jax.lax.top_k(standing_out, min(_PLACES, len(changes)))[1]).any()


def _changes(modes: jax.Array) -> jax.Array:
    return jnp.nansum(jnp.abs(jnp.diff(modes, axis=0)), axis=1)


@jax.custom_jvp
def _zero(moved: jax.Array, wrong: jax.Array) -> jax.Array:
    return jnp.zeros_like(moved)


@_zero.defjvp
def _zero_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _zero(*primals), tangents[0] * jnp.where(primals[1] > 0, jnp.nan, 0).astype(primals[0].dtype)
