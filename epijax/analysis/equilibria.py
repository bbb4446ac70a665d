"""Equilibria, their eigenvalues and their stability."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epijax._errors import EpijaxError
from epijax._types import Params
from epijax.analysis.infection import detect, infection_of
from epijax.analysis.reproduction import settled, without_infection
from epijax.dynamics.layout import shapes_of
from epijax.dynamics.model import Model, net_change
from epijax.dynamics.parameters import bind
from epijax.dynamics.system import System, check_initial

_STARTS = 24


@dataclass(frozen=True)
class Equilibrium:
    """A state at rest.

    Attributes:
        kind: "disease-free" or "endemic"; "other" in a model with no infection.
        state: the compartments, without those that only collect (such as the dead).
        eigenvalues: of the Jacobian, largest real part first. A conserved total adds none.
        stable: whether no small disturbance grows.
        period: of the slowest-fading oscillation around it, in days; None if there is none.
    """

    kind: str
    state: dict[str, float | np.ndarray]
    eigenvalues: np.ndarray
    stable: bool
    period: float | None


def equilibria(
    model: Model, params: Params, infected: Sequence[str] | None = None, *, t: float = 0.0
) -> list[Equilibrium]:
    """The disease-free equilibrium, then the endemic ones that Newton's method finds from 24 starts.

    Rates are held as on day `t`, and conserved totals as in the initial state. `infected` is as in `r0`.
    """
    system = System(*bind(model, params))
    check_initial(system.model, system.params)
    if model.jumps:
        raise EpijaxError("A model with jumps has no state at rest. Leave the jumps out to study it between them.")
    infection = detect(system.model, shapes_of(system.params)) if infected is None else infection_of(system, infected)
    flat, unravel = ravel_pytree(system.initial)

    def change(x: jax.Array) -> jax.Array:
        return ravel_pytree(net_change(unravel(x), system.terms(t, unravel(x)), model.strata))[0]

    slope, jacobian = jax.jit(change), jax.jit(jax.jacfwd(change))
    first, rng = np.asarray(flat), np.random.default_rng(0)
    scale = np.abs(first).sum() or 1.0
    probes = (
        scale
        * rng.dirichlet(np.ones(len(first)), 2 * len(first) + _STARTS)
        * rng.uniform(0.5, 2, (2 * len(first) + _STARTS, 1))
    )
    owner = np.concatenate([np.full(system.initial[name].size, name) for name in sorted(system.initial)])
    # What nothing depends on only collects, and may go on growing beside an equilibrium.
    live = np.any([np.asarray(jacobian(x)) != 0 for x in probes[:3]], axis=(0, 1))
    live = np.isin(owner, owner[live])
    if not live.any():
        return []
    moves = np.array([np.asarray(slope(x))[live] for x in probes])
    _, sizes, axes = np.linalg.svd(moves / (np.linalg.norm(moves, axis=1, keepdims=True) + 1e-300))
    free, conserved = np.split(axes, [int((sizes > 1e-11 * sizes[0]).sum())])
    sick = np.isin(owner, infection.infected if infection else [])[live]

    def whole(x: np.ndarray) -> np.ndarray:
        filled = first.copy()
        filled[live] = x
        return filled

    def linear(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(slope(whole(x)))[live], np.asarray(jacobian(whole(x)))[np.ix_(live, live)]

    def at_rest(x: np.ndarray) -> bool:
        f, j = linear(x)
        # The infected are judged against their own number, which may be tiny.
        return bool((np.abs(f) <= 1e-9 * np.abs(j).max() * np.where(sick, x[sick].sum(), scale)).all())

    def describe(kind: str, x: np.ndarray) -> Equilibrium:
        # Right on zero, a guard such as `maximum(I, 0)` has half its slope.
        values = np.linalg.eigvals(free @ linear(np.where(sick & (x == 0), 1e-100, x))[1] @ free.T).astype(complex)
        values, tiny = values[np.argsort(-values.real, kind="stable")], 1e-9 * np.abs(values).max()
        waves = np.abs(values.imag[np.abs(values.imag) > 1e3 * tiny])
        state = {
            name: np.asarray(value) if value.ndim else float(value)
            for name, value in unravel(jnp.asarray(whole(x))).items()
        }
        state = {name: state[name] for name in system.initial if name in owner[live]}
        return Equilibrium(
            kind, state, values, bool(values[0].real <= tiny), float(2 * np.pi / waves[0]) if len(waves) else None
        )

    found = []
    if infection:
        healthy = np.asarray(ravel_pytree(settled(system, infection, t, without_infection(system, infection)))[0])[live]
        found = [describe("disease-free", healthy)] if at_rest(healthy) else []
    roots: list[np.ndarray] = []
    for start in [first, *probes[:_STARTS]]:
        x = _newton(linear, start[live], sick, conserved, conserved @ first[live])
        endemic = not infection or (x[sick].sum() > 1e-12 * scale and x.min() > -1e-9 * scale)
        if (
            np.isfinite(x).all()
            and endemic
            and at_rest(x)
            and not any(np.allclose(x, r, 1e-5, 1e-9 * scale) for r in roots)
        ):
            roots.append(x)
    return found + [
        describe("endemic" if infection else "other", x) for x in sorted(roots, key=lambda x: x[sick].sum())
    ]


def _newton(
    linear: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    x: np.ndarray,
    sick: np.ndarray,
    conserved: np.ndarray,
    totals: np.ndarray,
) -> np.ndarray:
    """Newton's method, with the infected's equations taken per infected person to hide the disease-free root."""
    for _ in range(80):
        f, j = linear(x)
        if sick.any():
            j = j - np.outer(f * sick, sick) / max(x[sick].sum(), 1e-300)
        if not np.isfinite(j).all() or not np.isfinite(f).all():
            return x * np.nan
        rows, wanted = np.vstack([j, conserved]), np.concatenate([-f, totals - conserved @ x])
        norms = np.abs(rows).max(axis=1) + 1e-300
        step = np.linalg.lstsq(rows / norms[:, None], wanted / norms)[0]
        x = np.maximum(x + step, x / 10) if sick.any() else x + step
        if (np.abs(step) <= 1e-13 * np.abs(x).max()).all():
            break
    return x
