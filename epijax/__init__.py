"""Differentiable epidemic models: one pure JAX function, then fits, posteriors, scenarios and a report."""

import importlib
from typing import Any

from epijax import _backend
from epijax._errors import EpijaxError, EpijaxWarning

_backend.configure()

__version__ = "0.1.0"

# Names load on first use, so that `epijax --help` and `epijax.read` do not wait for JAX.
_HOMES = {
    "data": ["read"],
    "dynamics.delays": ["delayed"],
    "dynamics.model": ["Jump", "Model"],
    "dynamics.rates": ["ramp", "random_walk", "series", "staircase", "steps", "threshold"],
    "dynamics.simulate": ["simulate"],
    "dynamics.trajectory": ["Trajectory"],
    "inference.default": ["default_problem"],
    "inference.fit": ["Fit", "fit"],
    "inference.observations": ["LogNormal", "NegativeBinomial", "Normal", "Poisson"],
    "inference.phases": ["fit_phases"],
    "inference.posterior": ["Posterior", "load"],
    "inference.priors": ["Pooled", "RandomWalk"],
    "inference.problem": ["Problem"],
    "inference.sample": ["sample"],
    "scenarios.changes": ["Change"],
    "scenarios.forecast": ["Forecast", "forecast"],
    "scenarios.sweep": ["sweep"],
    "analysis.backtest": ["Backtest", "backtest"],
    "analysis.comparison": ["compare"],
    "analysis.control": ["Intervention", "optimal_intervention"],
    "analysis.identifiability": ["Identifiability", "identifiability", "profile"],
    "analysis.scores": ["wis"],
    "analysis.sensitivity": ["elasticities", "sobol"],
    "analysis.reproduction": ["r0", "rt"],
    "analysis.equilibria": ["Equilibrium", "equilibria"],
}
_MODULES = {
    "datasets": "data.datasets",
    "designs": "scenarios.designs",
    "models": "models",
    "plots": "report.plots",
    "reducers": "scenarios.reducers",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = ["EpijaxError", "EpijaxWarning", *_HOME_OF, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"epijax.{_MODULES[name]}")
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"epijax.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module 'epijax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
