"""Which compartments are infected and which flows are new infections, read off the model's flows.

That is a matter of structure, so the model is tried at arbitrary parameters, with one compartment filled at a time.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax._compiling import compiled_roughly, kept
from epijax._errors import EpijaxError, unknown
from epijax._types import Array, Arrays, Scalar, Values
from epijax.dynamics.constants import with_constants
from epijax.dynamics.layout import Shapes, layout_of, shapes_of
from epijax.dynamics.model import Model
from epijax.dynamics.names import parse
from epijax.dynamics.system import PROBE_TIMES, System, arbitrary, arbitrary_params


class Infection(NamedTuple):
    infected: tuple[str, ...]
    flows: tuple[str, ...]


def present_terms(system: System, t: Scalar, y: Arrays) -> Arrays:
    """The model's terms from its present state alone: those that read the past are NaN."""
    return system.terms(t, y, lambda key, days: system.shaped(key, jnp.asarray(jnp.nan)))


def infection_of(
    system: System, infected: Sequence[str] | str | None, infections: Sequence[str] | str | None = None
) -> Infection:
    """The infection, of which the user may have named the compartments, the flows, or both."""
    return _infection(system.model, shapes_of(system.params), infected, infections)


def _infection(
    model: Model, shapes: Shapes, infected: Sequence[str] | str | None, infections: Sequence[str] | str | None
) -> Infection:
    layout, found = layout_of(model, shapes), _infected(model, shapes)
    names = found if infected is None else (infected,) if isinstance(infected, str) else tuple(infected)
    if not names:
        raise EpijaxError("No flow looks like an infection. Name the infected compartments with infected=[...].")
    for name in set(names) - layout.compartments.keys():
        raise unknown("compartment", name, layout.compartments)
    entering = [key for key in layout.flows if parse(key).target in names and parse(key).source not in names]
    if infections is None:
        flows = _new_infections(model, shapes, names, tuple(entering))
    else:
        flows = tuple(parse(key).key for key in ([infections] if isinstance(infections, str) else infections))
        for key in set(flows) - set(entering):
            raise unknown("flow into the infected called", key, entering)
    # A plain term may serve for what the infected only pass through, such as the water.
    entries = {parse(key).target for key in flows}
    passed_through = set(found) - entries if flows else set()
    for name in sorted((layout.plain & set(names)) - passed_through):
        raise EpijaxError(
            f"{name} is written as a plain term, in which new infections cannot be told from other changes. "
            f"Write its equation as flows, such as 'S -> {name}' and '{name} -> R'."
        )
    if not flows:
        raise EpijaxError(f"No flow leads into {', '.join(names)} from an uninfected compartment. Check infected=.")
    for source in (parse(key).source for key in entering):
        if source in found:
            raise EpijaxError(f"{source} holds infected people who go on to {', '.join(names)}. Add it to infected=.")
    for name in set(found) - set(names):
        if any(name in _drivers(model, shapes)[key] for key in flows):
            raise EpijaxError(f"{name} carries the infection too. Add it to infected=.")
    return Infection(names, flows)


@kept
def detect(model: Model, shapes: Shapes) -> Infection | None:
    """The infection, if the model has one that is beyond doubt."""
    try:
        return _infection(model, shapes, None, None)
    except EpijaxError:
        return None


@partial(compiled_roughly, static_argnums=0)
def _rates_of_pairs(model: Model, params: Values) -> Arrays:
    """Each term's total, by time, by the compartment that is filled, and by another that holds a little."""
    system = System(*with_constants(model, params))
    alone = np.eye(len(system.layout.compartments))
    pairs = alone[:, None, :] + 1e-3 * (1 - alone[:, None, :]) * alone[None, :, :]

    def rates(t: jax.Array, filled: Array) -> Arrays:
        y = {name: jnp.full(shape, filled[i]) for i, (name, shape) in enumerate(system.layout.compartments.items())}
        return {key: value.sum() for key, value in present_terms(system, t, y).items()}

    return jax.lax.map(lambda t: jax.vmap(jax.vmap(partial(rates, t)))(pairs), PROBE_TIMES)


@lru_cache(maxsize=64)
def _drivers(model: Model, shapes: Shapes) -> dict[str, set[str]]:
    """For each term, the compartments that set it going: beside its source alone, or with no source, by themselves.

    A term that runs without them, as a recovery or a birth does, has none. Only if that leaves no infection at all, as
    where imported cases keep it going, do the compartments that raise a flow count as well.
    """
    names = list(layout_of(model, shapes).compartments)
    with jax.core.eval_context():
        by_time = _rates_of_pairs(model, arbitrary_params(shapes))

    def found(from_nothing: bool) -> dict[str, set[str]]:
        drivers = {}
        for key, rate in jax.tree.map(np.asarray, by_time).items():
            without = np.diagonal(rate, axis1=1, axis2=2)[..., None]
            source = parse(key).source
            raised = (rate > (1 + 1e-9) * without) & ((without == 0) | (bool(source) and not from_nothing))
            # With no source, beside each other compartment in turn, for a share of nobody is NaN.
            running = raised[:, names.index(source)].any(axis=0) if source else raised.any(axis=(0, 1))
            drivers[key] = {name for name, runs in zip(names, running, strict=True) if runs}
        return drivers

    drivers = found(from_nothing=True)
    return drivers if _contagion(drivers) else found(from_nothing=False)


def _contagion(drivers: dict[str, set[str]]) -> list[str]:
    return [key for key in drivers if drivers[key] and all(parse(key)[:2]) and not parse(key).is_move]


def _infected(model: Model, shapes: Shapes) -> tuple[str, ...]:
    """An infection is a flow that a compartment further along its own chain makes larger.

    A chain goes on by flows, and by what a compartment feeds without leaving, as the infectious shed into water.
    """
    drivers = _drivers(model, shapes)
    terms = {key: parse(key) for key in drivers}
    contagion = _contagion(drivers)
    susceptible = {str(terms[key].source) for key in contagion}
    infectious = set().union(*(drivers[key] for key in contagion))
    links = {(term.source, term.target) for term in terms.values() if term.source}
    for key, term in terms.items():
        if not term.source and drivers[key].isdisjoint(susceptible):
            links |= {(driver, term.target) for driver in drivers[key]}

    def downstream(first: str) -> set[str]:
        reached = {first}
        while more := {target for source, target in links if source in reached and target} - reached - susceptible:
            reached |= more
        return reached

    after = set().union(*(downstream(str(terms[key].target)) for key in contagion))
    chain = {name for name in after if downstream(name) & infectious}
    return tuple(name for name in layout_of(model, shapes).compartments if name in chain | infectious and chain)


@lru_cache(maxsize=64)
def _new_infections(
    model: Model, shapes: Shapes, infected: tuple[str, ...], entering: tuple[str, ...]
) -> tuple[str, ...]:
    """Of the flows into the infected, all that come from a compartment, and those from outside that are no move."""
    entries = {parse(key).target for key in entering if parse(key).source}
    from_outside = [key for key in entering if not parse(key).source]
    if not entries or not from_outside:
        return entering
    system = arbitrary(model, shapes)
    with jax.core.eval_context():
        y = {
            name: jnp.full(shape, 1e-9 if name in infected else 1.0)
            for name, shape in system.layout.compartments.items()
        }
        slopes = jax.tree.map(np.asarray, jax.jit(jax.jacfwd(lambda y: present_terms(system, 0.5, y)))(y))

    def slope(key: str, name: str) -> np.ndarray:
        """Of each element of a flow, for each element of a compartment."""
        return slopes[key][name].reshape(-1, y[name].size) if key in slopes else np.zeros((1, y[name].size))

    def is_move(key: str, name: str) -> bool | None:
        """Whether what `key` brings from the other elements of `name` is what they lose. None if it brings nothing."""
        brought = slope(key, name)
        if parse(key).target == name:
            brought = brought - np.diag(np.diag(brought))
        feeding = brought.any(axis=0)
        if not feeding.any():
            return None
        gained = sum(slope(inflow, name).sum(axis=0) for inflow in from_outside) - slope(f"{name} ->", name).sum(axis=0)
        return bool((np.abs(gained) <= 1e-6 * np.abs(brought).sum(axis=0))[feeding].all())

    def is_new(key: str) -> bool:
        target = str(parse(key).target)
        moves = {name: found for name in infected if (found := is_move(key, name)) is not None}
        if moves and all(moves.values()):
            return False
        own = slope(key, target)
        if target in moves and (slope(f"{target} ->", target).any() or (np.diag(own) < 0).any()):
            raise EpijaxError(
                f"'-> {target}' may be new infections, or people who left another stratum of {target}. Write travel, "
                f"ageing or stages as the move '{target} -> {target}', or name the flows that are infections with "
                "infections=[...]."
            )
        # What no one enters from a compartment is the environment. Elsewhere, what feeds itself is infected births.
        is_environment = not any(term.source and term.target == target for term in map(parse, system.layout.flows))
        return target in entries or (not is_environment and bool(own.any()))

    return tuple(key for key in entering if key not in from_outside or is_new(key))
