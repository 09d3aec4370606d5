"""Bases and samplings that the tests of signals share."""

import numpy as np
from scipy import fft

from bids_fc.signals.sampling import Sampling

close = np.testing.assert_allclose


def dct(count):
    """The orthonormal cosines, as samples × orders."""
    return fft.dct(np.eye(count), norm="ortho")


def projector(columns):
    return columns @ np.linalg.pinv(columns)


def same_space(found, expected, atol=1e-8):
    close(found.T @ found, np.eye(found.shape[1]), atol=1e-8)
    close(found @ found.T, projector(expected), atol=atol)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def even(count, tr=2.0, **fields):
    return Sampling(np.arange(count) * tr, **fields)


def matern(times, reach):
    scaled = np.abs(np.subtract.outer(times, times)) / reach
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
