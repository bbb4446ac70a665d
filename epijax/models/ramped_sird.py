"""The SIRD of Nota Técnica 03 (PGMC/UFJF, July 2020): contact falls along a ramp, and cases are under-reported."""

from epijax._types import Scalar
from epijax.dynamics.model import Model, Terms
from epijax.dynamics.names import Names
from epijax.dynamics.rates import ramp
from epijax.models.caching import once


def _field(t: Scalar, y: Names, p: Names) -> Terms:
    contact = ramp(t, p.ti, p.delta, to=p.r)
    return {
        "S -> I": contact * p.b / p.N * y.S * y.I,
        "I -> R": (1 - p.m) / (p.tau1 + p.tau3) * y.I,
        "I -> D": p.m / (p.tau1 + p.tau2) * y.I,
    }


def _initial(p: Names) -> Terms:
    infectious, recovered = (p.C0 - p.D0 - p.recovered0) / p.theta, p.recovered0 / p.theta
    return {"S": p.N - infectious - recovered - p.D0, "I": infectious, "R": recovered, "D": p.D0}


@once
def ramped_sird() -> Model:
    """An SIRD in which transmission goes from `b` to `b * r` over the `delta` days after day `ti`.

    The share `m` die, `tau1 + tau2` days after infection; the rest recover after `tau1 + tau3`. The share `theta` of
    the living is reported, so confirmed cases are `theta * (I + R) + D`. Day 0 is given as it was reported: `C0`
    confirmed cases (1 if left out), of whom `D0` had died and `recovered0` had recovered (both 0).
    The population is `N`.
    """
    return Model(_field, _initial, defaults={"C0": 1.0, "D0": 0.0, "recovered0": 0.0}, name="ramped SIRD")
