"""Whether an open age group moves a fit.

The law's rate for such a group is that of a stationary population. A real one has the ages that its history gave it,
and the difference matters once much of life is lived in the group.
"""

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
# Shares of those alive at the first age who die in the group. Below the first it is an ordinary high group. Below
# the second the other ages must contradict it; above, it is enough that they do not bear it out.
_MANY, _MOST = 0.15, 0.5
_WORTH_A_WARNING = 0.015  # that share times the relative change in the group's fitted rate
_BEYOND_CHANCE, _NOTICEABLE = 3, 2  # standard errors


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


def _pulls(solved: Solved, fits: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Three rows by population, on its last cell.

    They are the change that it makes in its fitted log rate, the same in standard errors, and its own residual in them.
    """
    problem, solution = solved.problem, solved.solution
    assert problem.loss is not None
    change, pull, residual = result = np.zeros((3, len(last)))
    spread = np.nan_to_num(dispersion(problem, solution), nan=1)
    spread = spread if problem.least_squares else np.maximum(spread, 1)
    for block, cells in contributions(problem, solution.theta, fits):
        members = problem.groups.members(block)[0] if problem.groups else block[:, None]
        bread = solution.variances[block, 1]
        if not problem.has_curvature:  # as if by least squares
            bread = np.linalg.pinv(np.einsum("fmck,fmcl->fkl", cells.roots, cells.roots), hermitian=True)
        is_last = (np.arange(cells.weight.shape[-1]) == last[members][..., None]) & (cells.weight > 0)
        # The last cells of a joint fit pull together, so they are left out together.
        others = np.where(is_last[..., None], 0, cells.roots)
        information = np.einsum("fmck,fmcl->fkl", cells.roots - others, cells.roots - others)
        kept = np.eye(problem.size) - (1 - LEAST_FREEDOM) * bread @ information
        score = np.einsum("fmck,fmc->fk", cells.roots - others, cells.pearson)
        step = np.linalg.solve(kept, bread @ score[..., None])[..., 0]
        fit, member, cell = np.nonzero(is_last)
        at, rows = (fit, member, cell), members[fit, member]
        with np.errstate(all="ignore"):
            pearson, gap = cells.pearson[at], cells.observed[at] / (cells.weight[at] if problem.loss.counts else 1)
            gap = (gap - cells.fitted[at]) / (1 if problem.loss.link == "log" else cells.fitted[at])
            moved = np.sum(cells.roots[at] * step[fit], axis=-1)
            change[rows] = np.nan_to_num(np.abs(moved * gap / pearson))
            pull[rows] = np.abs(moved) / np.sqrt(spread[block][fit])
            residual[rows] = np.sqrt(np.abs(pearson * (pearson + moved)) / spread[block][fit])
    return result


def warn_if_moved(solved: Solved) -> None:
    """Warn once of the populations in which leaving the group out would change the fitted life expectancy."""
    problem, data = solved.problem, solved.problem.data
    if not isinstance(data, Data) or problem.loss is None or problem.loss.target != "rate" or not problem.size:
        return
    if data.kind not in ("counts", "mx"):
        return
    last, share = _last_cells(data)
    low = (share > _MANY) & solved.converged[problem.fit_of]
    if not low.any():
        return
    change, pull, residual = _pulls(solved, np.unique(problem.fit_of[low]), last)
    sure = (residual > _BEYOND_CHANCE) | ((share > _MOST) & (pull > _NOTICEABLE))
    moved = low & sure & (share * change > _WORTH_A_WARNING)
    if moved.any():
        worst = int(np.argmax(moved * share * change))
        edges = data.edges[worst if len(data.edges) > 1 else 0]
        start, end = edges[last[worst]], edges[last[worst] + 1]
        group = (
            f"open group {start:g}+" if np.isinf(end) else f"last group, from {start:g} to {end:g} and all but open,"
        )
        taken = "a stationary population" if problem.options.rate == "auto" else "a single age"
        warn(
            f"the {group} moves the fit in {moved.sum():,} of {len(moved):,} populations: for "
            f"{describe(data.index, worst)} it changes the fitted rate at those ages by about {change[worst]:.0%}. "
            f"It is taken for {taken}, which a real one is not. Use finer ages, or leave it out with "
            + option("ages", (float(edges[0]), float(edges[last[worst] - 1])))
            + ".",
            DataWarning,
        )
