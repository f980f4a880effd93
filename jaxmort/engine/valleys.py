"""Starts further along a flat, curved valley, in which the solver itself can only crawl.

A straight step soon leaves the floor of such a valley and is rejected. A start needs no acceptance: from far ahead on
the wall, a few steps lead back down to the floor.
"""

import numpy as np

from jaxmort.engine.stopping import Bounds

_LENGTHS = 3.0 ** -np.arange(8)  # as shares of the longest leap
LEAPS = np.concatenate([_LENGTHS, -_LENGTHS])


def leaps(theta: np.ndarray, covariance: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Starts by fit, leap and coordinate: both ways along the flattest direction, by up to a standard error."""
    covariance = np.where(np.isfinite(covariance), covariance, 0)
    errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    scale = np.where(errors > 0, errors, 1)
    sizes, directions = np.linalg.eigh(covariance / scale[:, :, None] / scale[:, None])
    longest = errors * directions[..., -1] * np.sqrt(np.abs(sizes[:, -1:]))
    longest /= np.maximum(np.max(np.abs(longest) / bounds.reach, axis=1, keepdims=True), 1)
    return np.clip(theta[:, None] + LEAPS[:, None] * longest[:, None], bounds.lower, bounds.upper)
