"""Figures and HTML. Computes nothing of substance."""

from epijax.report import plots

__all__ = ["plots"]
