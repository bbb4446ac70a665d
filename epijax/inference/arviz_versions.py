"""The one place that knows ArviZ 0.x (`InferenceData`) from ArviZ 1.x (`xarray.DataTree`)."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from epijax.inference.groups import Groups
from epijax.inference.store import as_tree

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces 1.0 on import.
    import arviz

_TREES = int(arviz.__version__.split(".")[0]) >= 1


def to_arviz(groups: Groups) -> Any:
    return as_tree(groups) if _TREES else arviz.InferenceData(**groups)  # type: ignore[arg-type]


def leave_one_out(posterior: xr.Dataset, log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """From a `(chain, draw, point)` array: each point's expected log density and Pareto k, and the parameter count."""
    points = xr.Dataset(
        {"all": (("chain", "draw", "point"), log_likelihood)}, {"chain": posterior.chain, "draw": posterior.draw}
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*shape parameter of Pareto")  # The caller reports it.
        found = arviz.loo(to_arviz({"posterior": posterior, "log_likelihood": points}), pointwise=True)
    pointwise, parameters = (found.elpd_i, found.p) if _TREES else (found.loo_i, found.p_loo)
    return np.asarray(pointwise), np.asarray(found.pareto_k), float(parameters)
