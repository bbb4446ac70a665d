"""The built-in models. Each function returns an ordinary `Model`."""

from epijax.models.classic import seir, seird, sir, sirs, sis
from epijax.models.ramped_sird import ramped_sird

__all__ = ["ramped_sird", "seir", "seird", "sir", "sirs", "sis"]
