"""NUTS's metric, held as a scale: a square root of the posterior's covariance, which turns whitened `u` into `z`.

A `Dense` scale undoes every correlation, at a cost that grows with the square of the number of parameters. A `LowRank`
one has a width for each parameter and stretches a few directions, at a cost that grows in proportion. That suits a
hierarchy, whose strata are tied together only through a few shared parameters.

Both are pytrees, and take a vector or a row for each of many.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from epijax._types import Array

ALWAYS_DENSE = 500
"""Parameters. About here, multiplying by a dense scale begins to cost more than a small model's gradient."""
MOST_DENSE = 1000
"""Up to here that cost is still worth paying, if there are more correlations than a `LowRank` scale has room for."""
_RANK = 32
"""Each shared parameter needs two directions. Their number is fixed, so that warm-up needs no recompilation."""
_LEAST_STRETCH = 1.25
"""A direction that differs from the others by a smaller factor gains little, and may be noise."""
_PROBES, _KRYLOV_STEPS = 16, 8
"""Directions whose curvature is measured at once, and how many times. Together they are four times the rank."""
_POWER_STEPS = 3


class Dense(NamedTuple):
    matrix: np.ndarray

    def apply(self, u: Array) -> Array:
        return self.matrix @ u if u.ndim == 1 else u @ self.matrix.T

    def solve(self, offset: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.matrix, offset)

    def improved(self, u: np.ndarray, gradients: np.ndarray, at: list[Array]) -> tuple["Dense", list[np.ndarray]]:
        """A scale that suits these draws, which are by chain; and the points `at` in its coordinates."""
        factor = _fisher_scale(_centred(u), _centred(gradients))
        return Dense(self.matrix @ factor), [np.linalg.solve(factor, point) for point in at]


class LowRank(NamedTuple):
    """Multiplies by `stretches` along the orthonormal rows of `directions`, and then by `widths`."""

    widths: np.ndarray
    directions: np.ndarray
    stretches: np.ndarray

    @classmethod
    def of(cls, widths: np.ndarray, directions: np.ndarray, stretches: np.ndarray) -> "LowRank":
        """With the `_RANK` directions that matter most."""
        kept = np.argsort(-np.abs(np.log(stretches)))[:_RANK]
        matters = np.abs(np.log(stretches[kept])) > np.log(_LEAST_STRETCH)
        return cls(widths, directions[kept], np.where(matters, stretches[kept], 1))

    @classmethod
    def of_hessian(
        cls, times: Callable[[np.ndarray], np.ndarray], widths: np.ndarray, widest: np.ndarray, rng: np.random.Generator
    ) -> "LowRank":
        """From a function that multiplies rows by the Hessian, and is never wider than the widths `widest`.

        In units of `widths` most curvatures are near 1. Repeated products bring out those that are not (block Lanczos).
        """
        block = _orthonormal(rng.standard_normal((_PROBES, len(widths))))
        basis = products = np.empty((0, len(widths)))
        for _ in range(0, min(_KRYLOV_STEPS * _PROBES, len(widths)), _PROBES):
            product = times(block * widths) * widths
            basis, products = np.concatenate([basis, block]), np.concatenate([products, product])
            block = _orthonormal(np.concatenate([basis, product]))[len(basis) :]
        hessian = basis @ products.T
        curvatures, mixes = np.linalg.eigh((hessian + hessian.T) / 2)
        directions = mixes.T @ basis
        least = ((directions * widths / widest) ** 2).sum(axis=1)
        return cls.of(widths, directions, np.maximum(np.abs(curvatures), least) ** -0.5)

    @property
    def is_full(self) -> bool:
        """Whether every direction is in use, so that more would probably help."""
        return bool((self.stretches != 1).all())

    def _stretched(self, u: Array, by: np.ndarray) -> Array:
        along = u @ self.directions.T
        return u + (along * (by - 1).reshape((1,) * (u.ndim - 1) + (-1,))) @ self.directions

    def apply(self, u: Array) -> Array:
        return self.widths * self._stretched(u, self.stretches)

    def solve(self, offset: np.ndarray) -> np.ndarray:
        return np.asarray(self._stretched(offset / self.widths, 1 / self.stretches))

    def improved(self, u: np.ndarray, gradients: np.ndarray, at: list[Array]) -> tuple["LowRank", list[np.ndarray]]:
        """As for `Dense`: first each width alone, and then all correlations within a small subspace."""
        u, gradients = _centred(u), _centred(gradients)
        # With the stretches undone, a long ridge does not pass for width in every parameter that it moves.
        factors = (((u**2).sum(axis=0) + 2) / ((gradients**2).sum(axis=0) + 2)) ** 0.25
        x = np.asarray(self._stretched(u, self.stretches)) / factors
        slopes = np.asarray(self._stretched(gradients, 1 / self.stretches)) * factors
        # Under a standard normal each gradient equals its draw. Where they differ most, the widths are not enough.
        known = self.directions / factors
        basis = _orthonormal(np.concatenate([known, _principal_directions(x - slopes)]))
        overlap = basis @ _orthonormal(known).T
        present = np.eye(len(basis)) + (overlap * (self.stretches - 1)) @ overlap.T
        within = present @ _fisher_scale(x @ basis.T @ np.linalg.inv(present), slopes @ basis.T @ present)
        mixes, stretches, _ = np.linalg.svd(within)
        better = LowRank.of(self.widths * factors, mixes.T @ basis, stretches)
        return better, [better.solve(np.asarray(self.apply(point))) for point in at]


Scale: TypeAlias = Dense | LowRank


def _centred(x: np.ndarray) -> np.ndarray:
    """All chains' rows, each less its own chain's mean."""
    return (x - x.mean(axis=1, keepdims=True)).reshape(-1, x.shape[-1])


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    return np.linalg.qr(rows.T)[0].T


def _principal_directions(x: np.ndarray) -> np.ndarray:
    """Roughly the `_RANK` directions in which the rows vary most, with no matrix larger than `x`."""
    directions = x[:: max(len(x) // _RANK, 1)][:_RANK]
    for _ in range(_POWER_STEPS):
        directions = _orthonormal(directions @ x.T @ x)
    return directions


def _fisher_scale(u: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The square root of the geometric mean of the draws' covariance and the gradients' inverse covariance.

    For a normal posterior this is exact from few draws (Seyboldt, Carlson and Carpenter's Fisher adaptation).
    Both estimates lean toward the present scale, which therefore stands in directions not yet explored.
    """

    def covariance(x: np.ndarray) -> np.ndarray:
        weight = 2 + x.shape[1] / 4
        return (x.T @ x + weight * np.eye(x.shape[1])) / (len(x) + weight)

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T

    precision = covariance(gradients)
    root, inverse_root = power(precision, 0.5), power(precision, -0.5)
    return power(inverse_root @ power(root @ covariance(u) @ root, 0.5) @ inverse_root, 0.5)
