"""Whether an open age group moves a fit.

The law's rate for such a group is that of a stationary population. A real one has the ages that its history gave it,
and the difference matters once much of life is lived in the group.
"""

from typing import NamedTuple

import numpy as np

from jaxmort.data.container import Data
from jaxmort.data.conversions import rates
from jaxmort.data.keys import describe
from jaxmort.errors import DataWarning, warn
from jaxmort.inference.cellwise import LEAST_FREEDOM, contributions
from jaxmort.inference.covariance import dispersion
from jaxmort.inference.solved import Solved
from jaxmort.remedies import option

_AS_GOOD_AS_OPEN = 3  # times the width of the cell before
_MANY = 0.15  # the share of those alive at the first age who die in the group; below it, it is an ordinary high one
_MOVED = 0.015  # that share times the relative change that the group makes in its fitted rate
_BEYOND_CHANCE = 3  # standard errors
# That share times the group's leverage, from which the fit rests on an assumption that no other age can check.
_RESTS_ON_IT, _RESTS_ON_ONE_AGE = 0.35, 0.15
_NOISY = 0.1  # a relative error of the group's rate that hides any bias
_EXACT = 1e-4  # a relative change so small that the data must be a stationary population's


class _Pull(NamedTuple):
    """By population, of its last cell.

    Attributes:
        change: The relative change that the cell makes in its own fitted rate, to first order.
        leverage: The part of an error in its rate that the fitted rate takes over.
        noise, residual: The relative sampling error of its rate if that is a count's, and its standardised residual.
    """

    change: np.ndarray
    leverage: np.ndarray
    noise: np.ndarray
    residual: np.ndarray


def _last_cells(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """By population, the position of its last cell, and the share who die in it if it is open or nearly so."""
    widths = np.diff(data.edges)
    last = np.sum(~np.isnan(widths), axis=1) - 1
    own, before = (np.take_along_axis(widths, np.maximum(last - i, 0)[:, None], axis=1)[:, 0] for i in (0, 1))
    wide = (own >= _AS_GOOD_AS_OPEN * before) & (last > 0)
    last = np.broadcast_to(last, len(data))
    if not wide.any():
        return last, np.zeros(len(data))
    with np.errstate(all="ignore"):
        hazards = rates(data) * widths
        hazards[np.isnan(hazards)] = 0
        within = hazards[np.arange(len(data)), last]
        hazards[np.arange(len(data)), last] = 0
    return last, np.exp(-hazards.sum(axis=1)) * -np.expm1(-within) * wide


def _pulls(solved: Solved, fits: np.ndarray, last: np.ndarray) -> _Pull:
    """The last cells of a joint fit share their bias, so they are left out, or shifted, together."""
    problem, solution, loss = solved.problem, solved.solution, solved.problem.loss
    assert loss is not None
    result = np.zeros((len(_Pull._fields), len(last)))
    spread = np.nan_to_num(dispersion(problem, solution), nan=1)
    spread = np.sqrt(np.maximum(spread, 1) if loss.counts else spread)
    for block, cells in contributions(problem, solution.theta, fits):
        members = problem.groups.members(block)[0] if problem.groups else block[:, None]
        bread = solution.variances[block, 1]
        if not problem.has_curvature:  # as if by least squares
            bread = np.linalg.pinv(np.einsum("fmck,fmcl->fkl", cells.roots, cells.roots), hermitian=True)
        is_last = (np.arange(cells.weight.shape[-1]) == last[members][..., None]) & (cells.weight > 0)
        with np.errstate(all="ignore"):
            gap = cells.observed / (cells.weight if loss.counts else 1) - cells.fitted
            unit = np.nan_to_num(cells.pearson / gap * (1 if loss.link == "log" else cells.fitted))  # a gap of 100%
            roots = np.where(is_last[..., None], cells.roots, 0)
            kept = np.eye(problem.size) - (1 - LEAST_FREEDOM) * bread @ np.einsum("fmck,fmcl->fkl", roots, roots)
            without = np.linalg.pinv(np.nan_to_num(kept)) @ bread
            moved = np.einsum("fmck,fkl,fl->fmc", roots, without, np.einsum("fmck,fmc->fk", roots, cells.pearson))
            taken = np.einsum("fmck,fkl,fl->fmc", roots, bread, np.einsum("fmck,fmc->fk", roots, unit))
            sd = spread[block, None, None]
            residual = np.sqrt(np.abs(cells.pearson * (cells.pearson + moved))) / sd
            found = np.stack([np.abs(moved / unit), taken / unit, loss.counts / unit, residual])
        result[:, members[is_last.any(axis=-1)]] = found[:, is_last]
    return _Pull(*result)


def warn_if_moved(solved: Solved) -> None:
    """Warn once of the populations whose fit rests on the group, or is drawn by it away from the other ages."""
    problem, data = solved.problem, solved.problem.data
    if not isinstance(data, Data) or problem.loss is None or problem.loss.target != "rate" or not problem.size:
        return
    if data.kind not in ("counts", "mx"):
        return
    last, share = _last_cells(data)
    low = (share > _MANY) & solved.converged[problem.fit_of]
    if not low.any():
        return
    pull = _pulls(solved, np.unique(problem.fit_of[low]), last)
    stationary = problem.options.rate == "auto"
    rests = share * pull.leverage > (_RESTS_ON_IT if stationary else _RESTS_ON_ONE_AGE)
    contradicted = (share * pull.change > _MOVED) & (pull.residual > _BEYOND_CHANCE)
    moved = low & (contradicted | (rests & (pull.noise < _NOISY) & (pull.change > _EXACT)))
    if moved.any():
        worst = int(np.argmax(moved * share))
        edges = data.edges[worst if len(data.edges) > 1 else 0]
        start, end = edges[last[worst]], edges[last[worst] + 1]
        group = (
            f"open group {start:g}+" if np.isinf(end) else f"last group, from {start:g} to {end:g} and all but open,"
        )
        taken = "a stationary population" if stationary else "a single age"
        warn(
            f"the {group} moves the fit in {moved.sum():,} of {len(moved):,} populations; in "
            f"{describe(data.index, worst)}, {share[worst]:.0%} of lives end in it. It is taken for {taken}, which a "
            "real one is not, and that can put life expectancy out by years. Use finer ages, or leave it out with "
            + option("ages", tuple(int(age) if age % 1 == 0 else float(age) for age in edges[[0, last[worst] - 1]]))
            + ".",
            DataWarning,
        )
