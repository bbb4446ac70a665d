"""The model of Barbosa, Pires, Oliveira and Takahashi for Juiz de Fora: people take care as the hospitals fill."""

from epijax._types import Scalar
from epijax.dynamics.model import Model, Terms
from epijax.dynamics.names import Names
from epijax.dynamics.rates import staircase
from epijax.models.caching import once

_PUBLISHED = {
    "beds": 195.0,
    "edges": (0.2, 0.3, 0.85, 0.99),
    "levels": (0.1875, 0.0625, 0.0562, 0.0468, 0.0),
    "beta_M": 1 / 5,
    "beta_H": 1 / 10,
    "alpha": 1 / 5,
    "phi": 0.3,
    "nu": 1 / 3,
    "phi1": 0.8,
    "phi2": 0.15,
    "gamma1": 1 / 20,
    "gamma2": 1 / 21,
    "eta": 0.5,
    "seeded": 5e-5,
}


def _field(t: Scalar, y: Names, p: Names) -> Terms:
    beta = staircase(y.IH / p.beds, p.edges, p.levels, width=p.width)
    return {
        "S -> I": (beta * (y.Ia + y.Is + y.IL) + p.beta_M * y.IM + p.beta_H * y.IH) * y.S / p.N,
        "I -> Ia": p.alpha * p.phi * y.I,
        "I -> Is": p.alpha * (1 - p.phi) * y.I,
        "Is -> IL": p.nu * p.phi1 * y.Is,
        "Is -> IM": p.nu * p.phi2 * y.Is,
        "Is -> IH": p.nu * (1 - p.phi1 - p.phi2) * y.Is,
        "Ia -> R": p.gamma1 * y.Ia,
        "IL -> R": p.gamma1 * y.IL,
        "IM -> R": p.gamma2 * p.sigma * y.IM,
        "IM -> D": p.gamma2 * (1 - p.sigma) * y.IM,
        "IH -> R": p.gamma2 * p.eta * y.IH,
        "IH -> D": p.gamma2 * (1 - p.eta) * y.IH,
    }


def _initial(p: Names) -> Terms:
    empty = dict.fromkeys(["S", "I", "Ia", "Is", "IL", "IM", "IH", "R", "D"], 0.0)
    return {**empty, "S": p.N * (1 - p.seeded), "IH": p.N * p.seeded}


@once
def hospital_feedback() -> Model:
    """Nine compartments, in which transmission outside hospital is a staircase of the occupancy `IH / beds`.

    The infected are latent (I), then asymptomatic (Ia) or presymptomatic (Is), then mild (IL), moderate (IM) or
    severe (IH). The shares `sigma` of the moderate and `eta` of the severe recover, and the share `seeded` of the
    population starts in IH. The staircase takes the `levels` between the `edges`; it is exact unless it is given a
    `width`, which gradients need. All but `N` default to the study's values; it gives none for `sigma`, which is 1.
    """
    return Model(_field, _initial, defaults={**_PUBLISHED, "sigma": 1.0, "width": 0.0}, name="hospital feedback")
