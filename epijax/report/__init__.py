"""Figures and HTML. Computes nothing of substance."""
