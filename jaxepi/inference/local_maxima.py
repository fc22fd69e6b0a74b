"""What a search for the maximum hands on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .unknowns import PerPoint, Point, Points

Matrix = Float[np.ndarray, "unknowns unknowns"]

# The variance of the log-odds of a place that is spread evenly between its bounds.
WIDEST = np.pi**2 / 3


class LocalMaxima(NamedTuple):
    """Where each of several searches ended, and a first guess at the bulk of the likelihood."""

    points: Points
    logliks: PerPoint
    centre: Point
    covariance: Matrix


def weighted_moments(points: Points, weights: PerPoint) -> tuple[Point, Matrix]:
    """The mean and the covariance of weighted points."""
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)


def as_covariance(matrix: Matrix) -> Matrix:
    """The nearest matrix that is neither singular nor much wider than the bounds."""
    variances, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    variances = np.minimum(np.abs(variances), 2 * WIDEST)
    return axes * np.maximum(variances, 1e-12 * variances.max() + 1e-24) @ axes.T
