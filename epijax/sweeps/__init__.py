"""Batches of runs: designs, reducers, the compiled kernel, stores and clusters."""

from epijax.sweeps import designs, reducers

__all__ = ["designs", "reducers"]
