"""Surveillance files to frames. Nothing here imports JAX."""

from epijax.data.reader import read

__all__ = ["read"]
