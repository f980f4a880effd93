"""Extracts of databases list wide age groups beside their parts, as `85+` beside `85` to `94` and `95+`."""

import numpy as np

from jaxmort.data.grids import patterns


def _needless(start: np.ndarray, width: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Of one population's rows, the empty ones that overlap another, and the groups that their parts make up."""
    # Parts of a year do not add up exactly.
    start, end = np.round(start, 9), np.round(start + np.where(np.isnan(width), 1, width), 9)
    overlaps = (start[:, None] < end) & (start < end[:, None]) & ((start[:, None] != start) | (end[:, None] != end))
    needless = (empty > 0) & (overlaps & (empty == 0)).any(axis=1)
    for row in np.argsort(start - end, kind="stable"):
        parts = overlaps[row] & ~needless & (start >= start[row]) & (end <= end[row])
        if parts.any():
            starts, reach = start[parts], np.maximum.accumulate(end[parts])
            whole = starts[0] == start[row] and reach[-1] == end[row] and (starts[1:] <= reach[:-1]).all()
            needless[row] |= whole or bool(empty[row])
    return needless


def needless_groups(bounds: np.ndarray, age: np.ndarray, width: np.ndarray, empty: np.ndarray, most: int) -> np.ndarray:
    """Which rows add nothing to the finer ones. They are sorted by age, and population i starts at `bounds[i]`."""
    empty = empty.astype(np.float64)
    pattern, examples = patterns(bounds, age, width, empty)
    masks = [
        _needless(age[rows], width[rows], empty[rows]) if len(age[rows]) <= most else np.zeros(len(age[rows]), bool)
        for rows in examples
    ]
    return np.concatenate([masks[each] for each in pattern])
