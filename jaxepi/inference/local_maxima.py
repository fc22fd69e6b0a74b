"""What a search for the maximum hands on."""

from typing import NamedTuple

import numpy as np

# The variance of the log-odds of a place that is spread evenly between its bounds.
WIDEST = np.pi**2 / 3


class LocalMaxima(NamedTuple):
    """Where each of several searches ended, and a first guess at the bulk of the likelihood."""

    points: np.ndarray
    logliks: np.ndarray
    centre: np.ndarray
    covariance: np.ndarray


def as_covariance(matrix: np.ndarray) -> np.ndarray:
    """The nearest matrix that is neither singular nor much wider than the bounds."""
    variances, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    variances = np.minimum(np.abs(variances), 2 * WIDEST)
    return axes * np.maximum(variances, 1e-12 * variances.max() + 1e-24) @ axes.T
