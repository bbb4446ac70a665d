"""Telling an axis of strata from one that only holds several values of a parameter, such as a posterior's draws."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from epijax._errors import EpijaxError, warn
from epijax._types import Array, Arrays, Values
from epijax.dynamics.layout import Shapes, initial_values, layout_of, shapes_of
from epijax.dynamics.model import Model, net_change
from epijax.dynamics.system import PROBE_TIMES, arbitrary

_SAME_SIZE = 0.01
"""Real strata differ in size by more than this share. Copies differ only by how many were infected at the start."""


def unrelated_axis(model: Model, params: Values) -> list[str]:
    """The parameters that give the compartments an axis which has no labels, and along which nothing interacts."""
    return list(_unrelated_axis(model, shapes_of(params)))


def check_copies(model: Model, params: Values, harm: str, remedy: str) -> None:
    """Refuse to take copies of one population for strata; or warn, if only their size says that they are copies."""
    names = unrelated_axis(model, params)
    if not names:
        return
    message = (
        f"The {np.size(params[names[0]])} values of {', '.join(names)} each run a copy of the whole population, and "
        f"{harm}. If they are draws or scenarios, {remedy}. If they are strata, label them with Model(..., "
        f"strata={{...}})."
    )
    initial = initial_values(model, params)
    if not any(value.ndim for value in initial.values()):
        raise EpijaxError(message)
    sizes = sum(jnp.broadcast_arrays(*initial.values()))
    if not isinstance(sizes, jax.core.Tracer) and np.ptp(np.asarray(sizes)) <= _SAME_SIZE * np.abs(sizes).max():
        warn(message)


@lru_cache(maxsize=256)
def _unrelated_axis(model: Model, shapes: Shapes) -> tuple[str, ...]:
    layout = layout_of(model, shapes)
    arrays = {shape for shape in layout.compartments.values() if np.prod(shape) > 1}
    if model.strata or len(arrays) != 1:
        return ()
    (shape,) = arrays
    names = tuple(name for name, own in shapes if name in layout.reads and own and own == shape[-len(own) :])
    return names if names and not _interact(model, shapes, shape) else ()


def _interact(model: Model, shapes: Shapes, shape: tuple[int, ...]) -> bool:
    """Whether nudging some elements of the compartments changes the rates of any of the others."""
    system, rng = arbitrary(model, shapes), np.random.default_rng(0)
    index = np.arange(np.prod(shape)).reshape(shape)
    # Any two elements differ in some binary digit of their index.
    parts = np.stack([index >> digit & 1 == value for digit in range(index.size.bit_length()) for value in (0, 1)])
    y = {name: rng.uniform(1, 2, own) for name, own in system.layout.compartments.items()}

    def change(t: jax.Array, y: Arrays) -> list[Arrays]:
        fields = (model.field, *(jump.effect for jump in model.jumps))
        return [
            net_change(y, system.terms(t, y, lambda key, _: system.shaped(key, jnp.asarray(1.0)), field), model.strata)
            for field in fields
        ]

    def spreads(t: jax.Array, part: Array) -> jax.Array:
        nudge = {name: value * part if value.shape == shape else 0 * value for name, value in y.items()}
        answers = jax.tree.leaves(jax.jvp(partial(change, t), (y,), (nudge,))[1])
        return jnp.any(jnp.stack([((x != 0) & ~part if x.shape == shape else x != 0).any() for x in answers]))

    with jax.core.eval_context():
        by_time = jax.jit(lambda: jax.lax.map(lambda t: jax.vmap(spreads, (None, 0))(t, parts), PROBE_TIMES))
        return bool(by_time().any())
