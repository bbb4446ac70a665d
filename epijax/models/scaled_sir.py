"""The modified SIR of Nascimento (UNIFAL-MG, 2020): fractions of a scale, with surges of new susceptibles."""

import jax.numpy as jnp

from epijax._types import Scalar
from epijax.dynamics.model import Jump, Model, Terms
from epijax.dynamics.names import Names
from epijax.models.caching import once


def _field(t: Scalar, y: Names, p: Names) -> Terms:
    fatal = p.D0 * p.k * jnp.exp(-p.k * (y.R + y.D))  # The slope of the death curve.
    return {"S -> I": p.a * y.S * y.I, "I -> R": (1 - fatal) * p.b * y.I, "I -> D": fatal * p.b * y.I}


def _surge(t: Scalar, y: Names, p: Names) -> Terms:
    return {"-> S": p.surge_level - y.S}


def _initial(p: Names) -> Terms:
    return {"S": 1.0, "I": p.I0 / p.f, "R": 0.0, "D": 0.0}


@once
def scaled_sir() -> Model:
    """An SIR in fractions of `f` people, with transmission `a` and removal `b`, from S = 1 and `I0` people (1).

    On the `surge_days` (none if left out) S is reset to `surge_level` (1). Of the removed, `Rm = R + D`, the dead
    are `D0 * (1 - exp(-k * Rm))`; there are none if `D0` and `k` are left out.
    """
    defaults = {"I0": 1.0, "D0": 0.0, "k": 0.0, "surge_days": (), "surge_level": 1.0}
    return Model(
        _field, _initial, jumps=[Jump(_surge, at=lambda p: p.surge_days)], defaults=defaults, name="scaled SIR"
    )
