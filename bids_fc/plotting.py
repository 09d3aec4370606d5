"""Figures of a result or of an array."""

from bids_fc.api.plotting import connectome, matrix, networks

__all__ = ["connectome", "matrix", "networks"]
