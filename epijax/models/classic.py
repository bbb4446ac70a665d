"""The textbook models.

All take the population `N`, the transmission rate `beta`, the removal rate `gamma` and the number infectious on
day 0, `I0` (1 if left out). With `births=True`, everyone alive dies at the rate `mu`, and gives birth to
susceptibles at the rate `nu` (`mu` if left out, which keeps the population steady).
"""

from functools import cache

import jax

from epijax._types import Scalar
from epijax.dynamics.model import Field, Model, Terms
from epijax.dynamics.names import Names


def _sir(t: Scalar, y: Names, p: Names) -> Terms:
    return {"S -> I": p.beta * y.S * y.I / p.N, "I -> R": p.gamma * y.I}


def _sis(t: Scalar, y: Names, p: Names) -> Terms:
    return {"S -> I": p.beta * y.S * y.I / p.N, "I -> S": p.gamma * y.I}


def _sirs(t: Scalar, y: Names, p: Names) -> Terms:
    return {**_sir(t, y, p), "R -> S": p.omega * y.R}


def _seir(t: Scalar, y: Names, p: Names) -> Terms:
    return {"S -> E": p.beta * y.S * y.I / p.N, "E -> I": p.sigma * y.E, "I -> R": p.gamma * y.I}


def _seird(t: Scalar, y: Names, p: Names) -> Terms:
    removed = p.gamma * y.I
    return {**_seir(t, y, p), "I -> R": (1 - p.fatality) * removed, "I -> D": p.fatality * removed}


def sir(*, births: bool = False) -> Model:
    """Susceptible, infectious, recovered for life."""
    return _model("SIR", _sir, births)


def sis(*, births: bool = False) -> Model:
    """Recovery gives no immunity."""
    return _model("SIS", _sis, births)


def sirs(*, births: bool = False) -> Model:
    """Immunity is lost at the rate `omega`."""
    return _model("SIRS", _sirs, births)


def seir(*, births: bool = False) -> Model:
    """The exposed become infectious at the rate `sigma`."""
    return _model("SEIR", _seir, births)


def seird(*, births: bool = False) -> Model:
    """An SEIR in which the share `fatality` of the removed die."""
    return _model("SEIRD", _seird, births)


def _same_as_mu(t: Scalar, p: Names) -> jax.Array:
    return p.mu


@cache  # The same model every time, so that its compilations are reused.
def _model(name: str, field: Field, births: bool) -> Model:
    compartments = list(dict.fromkeys(name))
    alive = [letter for letter in compartments if letter != "D"]

    def initial(p: Names) -> Terms:
        return {**dict.fromkeys(compartments, 0.0), "S": p.N - p.I0, "I": p.I0}

    def with_births(t: Scalar, y: Names, p: Names) -> Terms:
        living = sum(y[letter] for letter in alive)
        flows = dict(field(t, y, p))
        infection = next(iter(flows))
        flows[infection] = p.beta * y.S * y.I / living
        return {**flows, "-> S": p.nu * living, **{f"{letter} ->": p.mu * y[letter] for letter in alive}}

    if births:
        return Model(with_births, initial, defaults={"I0": 1.0, "nu": _same_as_mu}, name=f"{name} with births")
    return Model(field, initial, defaults={"I0": 1.0}, name=name)
