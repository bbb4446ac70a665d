"""Which compartments are infected and which flows are new infections, read off the model's flows."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax._errors import EpijaxError, unknown
from epijax._types import Arrays, Scalar
from epijax.dynamics.layout import Layout, Shapes, shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.names import parse
from epijax.dynamics.system import System


class Infection(NamedTuple):
    infected: tuple[str, ...]
    flows: tuple[str, ...]


def present_terms(system: System, t: Scalar, y: Arrays) -> Arrays:
    """The model's terms from its present state alone: those that read the past are NaN."""
    return system.terms(t, y, lambda key, days: system.shaped(key, jnp.asarray(jnp.nan)))


def infection_of(system: System, infected: Sequence[str] | str | None) -> Infection:
    layout = system.layout
    if infected is None:
        names = _detect(system.model, shapes_of(system.params))
        if not names:
            raise EpijaxError("No flow looks like an infection. Name the infected compartments with infected=[...].")
    else:
        names = (infected,) if isinstance(infected, str) else tuple(infected)
    for name in names:
        if name not in layout.compartments:
            raise unknown("compartment", name, layout.compartments)
        if name in layout.plain:
            raise EpijaxError(
                f"{name} is written as a plain term, in which new infections cannot be told from other changes. "
                f"Write its equation as flows, such as 'S -> {name}' and '{name} -> R'."
            )
    flows = tuple(key for key in layout.flows if parse(key).target in names and parse(key).source not in names)
    if not flows:
        raise EpijaxError(f"No flow leads into {', '.join(names)} from an uninfected compartment. Check infected=.")
    for source in (parse(key).source for key in flows):
        if source in _detect(system.model, shapes_of(system.params)):
            raise EpijaxError(f"{source} holds infected people who go on to {', '.join(names)}. Add it to infected=.")
    return Infection(names, flows)


def detect(system: System) -> Infection | None:
    names = _detect(system.model, shapes_of(system.params))
    return infection_of(system, names) if names and not system.layout.plain & set(names) else None


def _downstream(layout: Layout, first: str, avoiding: set[str]) -> set[str]:
    reached = {first}
    while more := {t for s, t, _ in map(parse, layout.flows) if s in reached and t} - reached - avoiding:
        reached |= more
    return reached


@lru_cache(maxsize=64)
def _detect(model: Model, shapes: Shapes) -> tuple[str, ...]:
    """An infection is a flow that a compartment further along its own chain makes larger.

    That is a matter of structure, so it is tested at arbitrary parameters, with one compartment filled at a time.
    """
    rng = np.random.default_rng(0)
    params = {name: rng.uniform(0.2, 0.4, shape) for name, shape in shapes}
    layout = System(model, params).layout
    names = list(layout.compartments)

    def rates(filled: jax.Array) -> Arrays:
        y = {name: jnp.full(shape, filled[i]) for i, (name, shape) in enumerate(layout.compartments.items())}
        return {key: value.sum() for key, value in present_terms(System(model, params), 0.5, y).items()}

    with jax.ensure_compile_time_eval():
        unit = np.eye(len(names))
        pairs = unit[:, None, :] + 1e-3 * unit[None, :, :]
        found = jax.tree.map(np.asarray, jax.jit(jax.vmap(jax.vmap(rates)))(pairs))
    contagion = [
        (source, target, other)
        for key, rate in found.items()
        for source, target, is_flow in [parse(key)]
        if is_flow and source and target
        for j, other in enumerate(names)
        if other != source and rate[names.index(source), names.index(source)] == 0 < rate[names.index(source), j]
    ]
    susceptible = {source for source, _, _ in contagion}
    infectious = {other for _, _, other in contagion}
    after = set().union(*(_downstream(layout, target, susceptible) for _, target, _ in contagion))
    chain = {name for name in after if _downstream(layout, name, susceptible) & infectious}
    return tuple(name for name in names if name in chain | infectious) if chain else ()
