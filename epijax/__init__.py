"""Differentiable epidemic models."""

from epijax._errors import EpijaxError, EpijaxWarning

__all__ = ["EpijaxError", "EpijaxWarning"]
