"""The built-in models. Each function returns an ordinary `Model`."""

from epijax.models.classic import seir, seird, sir, sirs, sis
from epijax.models.delayed_sirs import delayed_sirs
from epijax.models.hospital_feedback import hospital_feedback
from epijax.models.ramped_sird import ramped_sird
from epijax.models.scaled_sir import scaled_sir
from epijax.models.surveillance import surveillance

__all__ = [
    "delayed_sirs",
    "hospital_feedback",
    "ramped_sird",
    "scaled_sir",
    "seir",
    "seird",
    "sir",
    "sirs",
    "sis",
    "surveillance",
]
