"""Surveillance files to frames. Nothing here imports JAX."""

from epijax.data import datasets
from epijax.data.reader import read, read_places

__all__ = ["datasets", "read", "read_places"]
