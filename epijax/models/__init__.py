"""The built-in models. Each function returns an ordinary `Model`."""

from epijax.models.classic import seir, seird, sir, sirs, sis

__all__ = ["seir", "seird", "sir", "sirs", "sis"]
