"""The fits from whose optima a fit may start."""

import numpy as np

from jaxmort.engine.batches import Batch

_NEIGHBOURS, _STRANGERS = 5, 3
DONORS = _NEIGHBOURS + _STRANGERS
_MOST_COMPARED = 512  # fits whose distances are all found sooner than SciPy's tree is imported


def _nearest(points: np.ndarray, count: int) -> np.ndarray:
    """For each point, the positions of the nearest others."""
    if len(points) <= _MOST_COMPARED:
        distances = np.sum((points[:, None] - points) ** 2, axis=2) - np.eye(len(points))
        return np.argsort(distances, axis=1, kind="stable")[:, 1 : count + 1]
    from scipy.spatial import KDTree

    return KDTree(points).query(points, k=count + 1)[1][:, 1:]


def donors_of(sketch: Batch, count: int) -> np.ndarray:
    """For each row, the nearest others by log rates in broad age groups, and then some evenly spaced ones."""
    size, cells = sketch.rows["deaths"].shape
    groups = np.unique((np.linspace(0, 1, 14)[:-1] ** 1.6 * cells).astype(int))
    deaths, exposure = (np.add.reduceat(sketch.rows[name], groups, axis=1) for name in ("deaths", "exposure"))
    shape = np.log((deaths + 0.5) / (exposure + 1))
    near = _nearest(shape, _NEIGHBOURS if count == DONORS else count)
    strides = 1 + (np.arange(1, count - near.shape[1] + 1) * 0.618 % 1 * (size - 1)).astype(int)
    return np.column_stack([near, (np.arange(size)[:, None] + strides) % size])
