"""Whole jobs, from a file of counts to a folder of results."""
