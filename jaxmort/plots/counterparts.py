"""What the data themselves say of a predicted quantity, to be drawn as points beside its curve."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmort.data.container import Data
from jaxmort.data.conversions import probabilities
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.laws.anatomy import standard_curve
from jaxmort.laws.freezing import frozen
from jaxmort.laws.law import Law
from jaxmort.plots.observed import Schedule, is_binomial, joined_points, middles, schedules
from jaxmort.plots.selection import Selection

_OF_RATES = "hazard", "mx", "qx", "hazard_ratio"
_OF_SURVIVORS = "survival", "cumulative_hazard", "log_odds", "density", "dx"
_JOINED_CELLS = 1, 2, 5
_QUIET = 0.2  # the scatter of observed rates of ageing, relative to their size, below which their pattern shows


class Points(NamedTuple):
    ages: np.ndarray
    values: np.ndarray


def _hazard_of_standard(law: Law, data: Arrays) -> Any:
    return standard_curve(law, data["x"])


def _integral_of_standard(law: Law, data: Arrays) -> Any:
    return standard_curve(law, data["x"], cumulative=True)


def standard_hazards(law: Law, ages: np.ndarray) -> np.ndarray:
    """Those of a relational law's standard."""
    return apply(_hazard_of_standard, frozen(law), Batch({"x": ages.astype(float)}, {}))


def _standard_rates(law: Law, edges: np.ndarray) -> np.ndarray:
    """The standard's mean hazard in each cell, and NaN in an open one."""
    finite = np.where(np.isfinite(edges), edges, np.nan)
    return np.diff(apply(_integral_of_standard, frozen(law), Batch({"x": finite}, {}))) / np.diff(finite)


def _chances(shown: Selection, own: list[Schedule]) -> list[np.ndarray]:
    """The probability of dying in each cell."""
    if not isinstance(data := shown.fit.data, Data) or is_binomial(shown):
        return [-np.expm1(-each.rates * np.diff(each.edges)) for each in own]
    return [q[: len(each.rates)] for q, each in zip(probabilities(data.take(shown.rows)), own)]


def _of_rates(quantity: str, own: Schedule, q: np.ndarray, bins: Any, width: float, standard: Law | None) -> Points:
    x, rates = bins or (middles(own.edges), own.rates)
    closed = x < own.edges[np.isfinite(own.edges)].max()
    if standard is not None:
        rates = rates / (standard_hazards(standard, x) if bins else _standard_rates(standard, own.edges))
    if quantity == "qx":
        as_given = -np.expm1(-rates * width)
        rates = as_given if bins else np.where(np.diff(own.edges) == width, q, as_given)
    return Points(x[closed] - (width / 2 if quantity in ("mx", "qx") else 0), rates[closed])


def _of_survivors(quantity: str, own: Schedule, q: np.ndarray, since: float, width: float) -> Points:
    cells = (own.edges[:-1] >= since) & ~own.is_open & (since in own.edges)
    alive, ends, widths = np.cumprod(1 - q[cells]), own.edges[1:][cells], np.diff(own.edges)[cells]
    if quantity in ("density", "dx"):
        deaths = -np.diff(alive, prepend=1) / widths
        return (
            Points(ends - widths / 2, deaths)
            if quantity == "density"
            else Points(ends - (widths + width) / 2, deaths * width)
        )
    return Points(
        ends, {"survival": alive, "cumulative_hazard": -np.log(alive), "log_odds": np.log(1 / alive - 1)}[quantity]
    )


def ageing_rates(own: Schedule, joined: int) -> Points:
    """Horiuchi and Coale's life-table ageing rate: the slope of ln m from one group of cells to the next.

    A group's rate is the mean over its ages, which does not depend on how its exposure is spread.
    """
    count = int(np.sum(~own.is_open)) // joined * joined
    edges = own.edges[: count + 1]
    hazards = (own.rates[:count] * np.diff(edges)).reshape(-1, joined).sum(axis=1) / np.diff(edges[::joined])
    x = (edges[::joined][1:] + edges[::joined][:-1]) / 2
    return Points((x[1:] + x[:-1]) / 2, np.diff(np.log(hazards)) / np.diff(x))


def _cells_to_join(own: list[Schedule]) -> int:
    """The fewest with which the rates of ageing stand out from their noise, as far as that leaves some points."""
    cells = max(len(each.rates) for each in own)
    possible = [joined for joined in _JOINED_CELLS if joined == 1 or cells >= 5 * joined]
    for joined in possible:
        rates = [ageing_rates(each, joined).values for each in own]
        steps, sizes = (np.abs(np.concatenate(parts)) for parts in ([np.diff(each) for each in rates], rates))
        steps, sizes = steps[~np.isnan(steps)], sizes[np.isfinite(sizes)]
        if not len(steps) or not len(sizes) or np.quantile(steps, 0.75, method="lower") < _QUIET * np.median(sizes):
            return joined
    return possible[-1]


def observed_points(
    shown: Selection, quantity: Any, options: Mapping[str, Any], binned: bool | None, standards: Sequence[Law | None]
) -> tuple[list[Points], list[str]]:
    """Each population's points, or an empty list for a quantity that has none; and what to say of them."""
    width = options.get("width", 1.0)
    if shown.is_new or quantity not in (*_OF_RATES, *_OF_SURVIVORS, "aging_rate") or np.ndim(width):
        return [], []
    own = [each if len(each.edges) > 1 else Schedule(np.arange(2.0), np.full(1, np.nan)) for each in schedules(shown)]
    with np.errstate(all="ignore"):
        if quantity == "aging_rate":
            joined = 1 if binned is False else _cells_to_join(own)
            points = [ageing_rates(each, joined) for each in own]
            note = "observed: life-table ageing rate" + f", in groups of {joined} ages" * (joined > 1)
            return points, [note] * any(np.isfinite(each.values).any() for each in points)
        chances = _chances(shown, own)
        if "width" in options:  # a cell says too little of a wider interval
            narrow = [np.diff(each.edges) < width * (1 - 1e-9) for each in own]
            own = [each._replace(rates=np.where(gone, np.nan, each.rates)) for each, gone in zip(own, narrow)]
            chances = [np.where(gone, np.nan, q) for q, gone in zip(chances, narrow)] if quantity == "qx" else chances
            binned = False
        if quantity in _OF_SURVIVORS:
            since = options.get("since", shown.fit.solved.problem.options.origin)
            return [_of_survivors(quantity, each, q, since, width) for each, q in zip(own, chances)], []
        bins = joined_points(shown, own, True if binned is None and quantity == "hazard_ratio" else binned)
        points = [
            _of_rates(quantity, each, q, cells, width, law)
            for each, q, cells, law in zip(own, chances, bins, standards)
        ]
    return points, ["ages with few deaths joined"] * any(bins)
