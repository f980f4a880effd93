"""From data to the arrays that a loss compares."""

from typing import NamedTuple

import numpy as np

from jaxmort.data.container import Data
from jaxmort.data.conversions import probabilities, rates
from jaxmort.engine.batches import Arrays, rows_to_fill
from jaxmort.engine.objective import Layout
from jaxmort.engine.observations import Cells, named
from jaxmort.errors import InputError
from jaxmort.losses import Loss
from jaxmort.remedies import option


def padded_size(cells: int) -> int:
    """One of a few sizes, so that similar data share compiled code. They fit 70, 100 and 111 ages closely."""
    if cells <= 120:
        return max(24, -(-(cells - 8) // 16) * 16 + 8)
    step = 2 ** (cells.bit_length() - 3)
    return -(-cells // step) * step


class Grid(NamedTuple):
    """Cells as the kernels take them: finite `edges` of x, and the position of the `open` cell or −1, by row."""

    edges: np.ndarray
    open: np.ndarray
    layout: Layout


def grid(edges: np.ndarray, origin: float, used: np.ndarray, year: float = 1.0) -> Grid:
    """The grid for rows of `Data.edges`. Cells before the first and after the last that is `used` get no width."""
    with np.errstate(invalid="ignore"):
        widths = np.diff(edges)
    is_open = np.isinf(widths)
    previous = np.concatenate([np.ones((len(edges), 1)), widths[:, :-1]], axis=1)
    ends = np.where(is_open, edges[:, :-1] + previous, edges[:, 1:])
    x = np.concatenate([edges[:, :1], ends], axis=1) - origin
    low = np.min(np.where(used, x[:, :-1], np.inf), axis=1, keepdims=True)
    high = np.max(np.where(used, x[:, 1:], -np.inf), axis=1, keepdims=True)
    some = np.isfinite(low)
    x = np.where(some, np.clip(np.nan_to_num(x, nan=np.inf), low, high), 1.0)

    closed, is_open = used & ~is_open, used & is_open
    within_years = not np.any(closed & (x[:, 1:] > np.floor(x[:, :-1]) + 1 + 1e-9))
    widest = np.max(np.where(closed, widths, 0), initial=0)
    # Single ages have their mean hazard by convention, however short the lives.
    limit = (max(year, 1) if np.any(closed & (widths == 1)) else year) * (1 + 1e-9)
    breaks = 0 if widest <= limit else min(5 * int(np.ceil(widest / 5)), 100)
    narrow = np.max(np.where(closed & (widths <= limit), widths, 0)) if breaks and year != 1 else 1
    position = np.where(is_open.any(axis=1), is_open.argmax(axis=1), -1).astype(np.int32)
    return Grid(x, position, Layout(within_years, breaks, bool(is_open.any()), float(narrow)))


def in_probabilities(data: Data, loss: Loss) -> bool:
    """Whether a loss on rates compares q, because that is what the data give."""
    return loss.target == "rate" and data.kind in ("qx", "lx")


def _cumulative_hazards(data: Data, q: np.ndarray, first: np.ndarray) -> np.ndarray:
    """−ln l at the end of each cell, for l = 1 at the start of the `first`."""
    if data.kind == "lx":  # a missing l does not hide the later ones
        alive = data.values["lx"]
        later = np.concatenate([alive[:, 1:], np.full((len(alive), 1), np.nan)], axis=1)
        total = -np.log(later / np.take_along_axis(alive, first[:, None], axis=1))
    else:
        total = np.cumsum(np.where(np.arange(q.shape[1]) < first[:, None], 0, -np.log1p(-q)), axis=1)
    return np.where(np.arange(q.shape[1]) < first[:, None], np.nan, total)


def _counts(data: Data, loss: Loss) -> tuple[np.ndarray, np.ndarray]:
    if data.kind != "counts":
        raise InputError(
            f"the {loss.name} loss needs deaths and exposures, not {data.kind}; use " + option("loss", "log_rate")
        )
    deaths, exposure = data.values["deaths"], data.values["exposure"]
    if loss.family != "binomial":
        return deaths, exposure
    widths = np.diff(data.edges)
    at_risk = exposure / widths + deaths / 2
    if "at_risk" in data.values:
        at_risk = np.where(np.isnan(data.values["at_risk"]), at_risk, data.values["at_risk"])
    # Everyone dies in an open cell, which therefore says nothing.
    return deaths, np.where(np.isfinite(widths), at_risk, 0)


def _is_usable(observed: np.ndarray, weight: np.ndarray, loss: Loss) -> np.ndarray:
    if not loss.counts:
        return (weight > 0) & np.isfinite(observed) & np.isfinite(weight)
    return (weight > 0) & (observed <= weight if loss.family == "binomial" else observed >= 0)


def observe(data: Data, loss: Loss) -> Cells:
    """The cells of every population, without their edges."""
    first = None
    with np.errstate(all="ignore"):
        if loss.counts:
            observed, weight = _counts(data, loss)
        else:
            closed = np.isfinite(np.diff(data.edges))
            if loss.target == "rate":
                value = np.where(closed, probabilities(data), np.nan) if in_probabilities(data, loss) else rates(data)
            else:
                q = probabilities(data)
                first = np.argmax(np.isfinite(data.values.get("lx", q)), axis=1).astype(np.int32)
                total = _cumulative_hazards(data, q, first)
                before = np.concatenate([np.zeros((len(q), 1)), total[:, :-1]], axis=1)
                before[np.arange(len(q)), first] = 0
                value = np.exp(-before) * q if loss.target == "deaths" else np.where(closed, total, np.nan)
            observed, weight = loss.scale(value, np), np.where(np.isnan(value), 0, value**-loss.power)
    return _padded(Cells(observed, weight, first=first), loss)


def _padded(given: Cells, loss: Loss) -> Cells:
    """A copy of one of the `padded_size`s, with zeros in the cells that cannot be used."""
    count, size = given.weight.shape
    observed, weight = (rows_to_fill(count, padded_size(size)) for _ in range(2))
    for copy, values in ((observed, given.observed), (weight, given.weight)):
        copy[:, :size], copy[:, size:] = values, 0
    unusable = np.flatnonzero(~_is_usable(observed, weight, loss))
    observed.reshape(-1)[unusable] = weight.reshape(-1)[unusable] = 0
    return given._replace(observed=observed, weight=weight)


def countable_cells(data: Data) -> np.ndarray:
    """How many cells each population has to offer. The last l only closes the cell before it."""
    cells = np.sum(~np.isnan(data.edges[:, 1:]), axis=1) - (data.kind == "lx")
    return np.broadcast_to(cells, len(data))


def pseudo_counts(data: Data, weight: np.ndarray) -> Arrays:
    """Deaths and exposures for starting values under least squares, which give each usable cell the same weight."""
    deaths, exposure = np.zeros_like(weight), np.zeros_like(weight)
    with np.errstate(all="ignore"):
        m = rates(data)
        usable = (weight[:, : m.shape[1]] > 0) & (m > 0) & np.isfinite(m)
        deaths[:, : m.shape[1]] = usable
        exposure[:, : m.shape[1]] = np.where(usable, 1 / m, 0)
    return {"deaths": deaths, "exposure": exposure}


def pack(data: Data, loss: Loss, origin: float, year: float = 1.0) -> tuple[Arrays, Arrays, Layout]:
    """The arrays with a row per population, those that all share, and the layout of the cells."""
    rows = named(observe(data, loss))
    used = rows["weight"] > 0
    if "first" in rows:  # survivors count from the first cell, even if the loss has no use for it
        used |= np.arange(used.shape[1]) == rows["first"][:, None]
    edges = np.pad(data.edges, ((0, 0), (0, used.shape[1] + 1 - data.edges.shape[1])), constant_values=np.nan)
    cells = grid(edges, origin, used.any(axis=0, keepdims=True) if len(edges) == 1 else used, year)
    arrays = {"edges": cells.edges} | ({"open": cells.open} if cells.layout.open else {})
    if len(edges) == 1:
        return rows, {name: values[0] for name, values in arrays.items()}, cells.layout
    return rows | arrays, {}, cells.layout
