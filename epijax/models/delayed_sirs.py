"""Moreira's model for Brazil (UFFS, 2021): immunity of fixed length, overloaded hospitals, and vaccination."""

import jax
import jax.numpy as jnp

from epijax._types import Scalar
from epijax.dynamics.delays import delayed
from epijax.dynamics.model import Jump, Model, Terms
from epijax.dynamics.names import Names
from epijax.models.caching import once

_PUBLISHED = {
    "k1": 0.99,
    "k2": 0.008715788,
    "k3": 0.024850418,
    "k4": 0.096794832,
    "k5": 0.086578529,
    "p1": 0.002525,
    "p2": 0.005136,
    "gamma": 1 / 12,
    "immune_days": 180.0,
    "capacity": 1.8e6,
    "I0": 1 / 0.3,
}


def _transmission(t: Scalar, p: Names) -> jax.Array:
    day = jnp.floor(t)
    return p.k1 * jnp.exp(-p.k4 * day) + p.k2 * (1 - jnp.cos(p.k3 * day)) + p.k5


def _fatality(t: Scalar, p: Names) -> jax.Array:
    return p.p1 * (1 - jnp.cos(p.k3 * jnp.floor(t))) + p.p2


def _field(t: Scalar, y: Names, p: Names) -> Terms:
    return {"S -> I": p.beta / p.N * y.S * y.I, "I -> R": p.gamma * y.I}


def _deaths(t: Scalar, y: Names, p: Names) -> Terms:
    infected, removed = delayed(y, "S", 1) - y.S, y.R - delayed(y, "R", 1)
    excess = y.I / p.capacity - 1
    overload = jnp.where(excess > 0, p.overload_base + excess**2, 1)
    deaths = p.mu * overload * infected
    return {"R -> D": deaths, "recoveries": (removed - deaths) / y.unprotected}


def _loss_of_immunity(t: Scalar, y: Names, p: Names) -> Terms:
    cohort = delayed(y, "recoveries", p.immune_days) - delayed(y, "recoveries", p.immune_days + 1)
    return {"R -> S": cohort * y.unprotected}


def _vaccination(t: Scalar, y: Names, p: Names) -> Terms:
    share = p.efficacy * p.doses / p.N
    return {"S -> V": share * y.S, "R -> V": share * y.R, "unprotected": -share * y.unprotected}


def _initial(p: Names) -> Terms:
    return {"S": p.N - p.I0, "I": p.I0, "R": 0.0, "D": 0.0, "V": 0.0, "unprotected": 1.0, "recoveries": 0.0}


@once
def delayed_sirs() -> Model:
    """An SIR whose recovered return to S exactly `immune_days` later, a whole number, unless vaccinated meanwhile.

    Each day ends with its deaths, `mu` times its infections; the return; and the `doses` that take effect that day,
    which protect the share `efficacy * doses / N` of S and R for good. While I is above `capacity`, deaths are
    multiplied by `overload_base + (I / capacity - 1)**2`; the base is 1, and 0 in the thesis as printed. `beta` and
    `mu` are the thesis's periodic rates, set by `k1` to `k5`, `p1` and `p2`, and can be replaced. All but `N` default
    to its values; `doses` to 0, and `efficacy`, for which it has none, to 0.7.

    Two entries of the state are not people: `unprotected` is the chance of having had no effective dose, and
    `recoveries` adds up each day's, over that chance. Together they thin every waiting cohort without storing it.
    """
    readings = {"beta": _transmission, "mu": _fatality, "overload_base": 1.0, "doses": 0.0, "efficacy": 0.7}
    jumps = [Jump(_deaths), Jump(_loss_of_immunity), Jump(_vaccination)]
    return Model(_field, _initial, jumps=jumps, defaults={**_PUBLISHED, **readings}, name="delayed SIRS")
