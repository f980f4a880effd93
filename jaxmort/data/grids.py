"""Laying the age cells of many populations out in dense arrays."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxmort.data import limits
from jaxmort.errors import InputError


def cell_label(start: float, end: float) -> str:
    """A cell as demographers write it: `30`, `30-34` or `85+`."""
    if np.isinf(end):
        return f"{start:g}+"
    if end - start == 1 or np.isnan(end):
        return f"{start:g}"
    return f"{start:g}-{end - 1:g}" if start % 1 == 0 and end % 1 == 0 else f"{start:g} to {end:g}"


def _grid(starts: Sequence[np.ndarray], ends: Sequence[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate([*starts, *ends]))


def _fits(grid: np.ndarray, start: np.ndarray, end: np.ndarray) -> bool:
    return bool((grid[np.searchsorted(grid, start) + 1] == end).all())


def patterns(bounds: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, list[slice]]:
    """Number the populations by their ages, and give the rows of one population of each pattern.

    Population i has the rows from `bounds[i]` to `bounds[i + 1]`.
    """
    count, size = len(bounds) - 1, int(bounds[1])
    if (np.diff(bounds) == size).all():
        blocks = [column.reshape(count, size) for column in columns]
        if all(((block == block[0]) | (np.isnan(block) & np.isnan(block[0]))).all() for block in blocks):
            return np.zeros(count, dtype=np.int64), [slice(0, size)]
    seen: dict[bytes, int] = {}
    examples: list[slice] = []
    pattern = np.empty(count, dtype=np.int64)
    for i in range(count):
        rows = slice(bounds[i], bounds[i + 1])
        pattern[i] = seen.setdefault(b"".join(column[rows].tobytes() for column in columns), len(seen))
        if len(seen) > len(examples):
            examples.append(rows)
    return pattern, examples


def lay_out(
    pattern: np.ndarray, starts: Sequence[np.ndarray], ends: Sequence[np.ndarray], values: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Edges and dense values from rows sorted by population and age.

    Population i has the cells from `starts[pattern[i]]` to `ends[pattern[i]]`, which do not overlap.
    """
    common = _grid(starts, ends)
    if len(common) <= limits.AGES + 1 and all(_fits(common, *cells) for cells in zip(starts, ends)):
        grids, edges = [common] * len(starts), common[None]
    else:
        grids = [_grid([start], [end]) for start, end in zip(starts, ends)]
        edges = np.full((len(grids), max(map(len, grids))), np.nan)
        for row, grid in zip(edges, grids):
            row[: len(grid)] = grid
    shape = (len(pattern), edges.shape[1] - 1)
    if shape[0] * shape[1] > limits.CELLS:
        raise InputError(
            f"{shape[0]:,} populations by {shape[1]:,} ages exceed the limit of {limits.CELLS:,} cells; "
            "read the data in parts"
        )
    if len(edges) > 1:
        edges = edges[pattern]
    if all(len(start) == shape[1] for start in starts):
        return edges, {name: column.reshape(shape) for name, column in values.items()}
    places = [np.searchsorted(grid, start) for grid, start in zip(grids, starts)]
    flat = np.concatenate([places[p] + i * shape[1] for i, p in enumerate(pattern)])
    dense = {name: np.full(shape, np.nan) for name in values}
    for name, column in values.items():
        dense[name].ravel()[flat] = column
    return edges, dense


def keep_cells(
    edges: np.ndarray, values: Mapping[str, np.ndarray], keep: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Lay out anew the cells marked in `keep` (populations by cells), of which there is at least one."""
    start, end = (np.broadcast_to(side, keep.shape)[keep] for side in (edges[:, :-1], edges[:, 1:]))
    pattern, examples = patterns(np.r_[0, np.cumsum(keep.sum(axis=1))], start, end)
    kept = {name: array[keep] for name, array in values.items()}
    starts, ends = [start[rows] for rows in examples], [end[rows] for rows in examples]
    # A population that is left with no cell still needs a row of edges; it gets one missing cell.
    new_edges, dense = lay_out(pattern, starts, ends, kept)
    empty = np.isnan(new_edges[:, 0])
    new_edges[empty, :2] = start[0], end[0]
    return new_edges, dense
