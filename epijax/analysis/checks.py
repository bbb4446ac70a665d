"""What a modeller looks at to check a posterior: its residuals, and its correlations."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from epijax.inference.groups import on_all_rows
from epijax.inference.posterior import Posterior

_MOST_COMPARED = 300
_NOTABLE_CORRELATION = 0.3


def residuals(posterior: Posterior, column: str) -> xr.DataArray:
    """Where each value lies among its predictive draws, as a normal score. Ties, as among counts, are split at random.

    If the model is right these are about standard normal, whatever the likelihood (they are quantile residuals).
    """
    predictive, observed = on_all_rows(posterior.groups, column)
    draws, values = predictive.to_numpy().reshape(-1, *observed.shape), observed.to_numpy()
    below, tied = (draws < values).sum(axis=0), (draws == values).sum(axis=0)
    rank = below + 0.5 + tied * np.random.default_rng(0).uniform(size=values.shape)
    return observed.copy(data=np.where(np.isnan(values), np.nan, ndtri(rank / (len(draws) + 1))))


def run_together(scores: xr.DataArray, standard_errors: float) -> float | None:
    """The correlation of each residual with the next, if it is notable and so many standard errors above none."""
    values = scores.dropna(scores.dims[0], how="all").to_numpy()
    pairs = pd.DataFrame({"one": values[:-1].ravel(), "next": values[1:].ravel()}).dropna()
    if len(pairs) < 8 or (pairs.nunique() < 2).any():
        return None
    found = pairs["one"].corr(pairs["next"])
    return found if found > max(standard_errors / np.sqrt(len(pairs)), _NOTABLE_CORRELATION) else None


def correlated(draws: dict[str, np.ndarray], most: int) -> list[tuple[str, str, float]]:
    """The pairs of estimates with the strongest correlation of ranks, as far as it is notable."""
    names = sorted(draws, key=lambda name: "[" in name)[:_MOST_COMPARED]
    table = pd.DataFrame({name: draws[name] for name in names if np.ptp(draws[name])})
    if table.shape[1] < 2:
        return []
    matrix, (rows, columns) = np.corrcoef(table.rank().to_numpy().T), np.triu_indices(table.shape[1], 1)
    strongest = np.argsort(-np.abs(matrix[rows, columns]))[:most]
    pairs = [
        (table.columns[i], table.columns[j], matrix[i, j])
        for i, j in zip(rows[strongest], columns[strongest], strict=True)
    ]
    return [pair for pair in pairs if abs(pair[2]) >= _NOTABLE_CORRELATION]
