"""Warnings for a kind of covariance whose assumption the data contradict."""

import numpy as np

from jaxmort.data.container import Data
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.status import is_converged
from jaxmort.errors import FitWarning, OverdispersionWarning, warn
from jaxmort.inference import rate_noise
from jaxmort.inference.cellwise import contributions
from jaxmort.inference.covariance import dispersion
from jaxmort.problems.overdispersion import dispersion_by_chance, dispersion_of_sparse, is_overdispersed
from jaxmort.problems.problem import Problem
from jaxmort.remedies import either, feature, option

_BY_CHANCE = 0.005  # the share of many fits that may be flagged although nothing is wrong
_COMMON = 0.1  # the share of fits from which a milder fault is worth a warning
_SPARSE = 1 / 3  # the share of cells without a death
_NARROWER = 0.8  # a dispersion that shortens an interval by a tenth
_SMOOTHER = 0.5  # a dispersion that shortens an interval by three tenths
_EXACT = 1e-4  # a dispersion below this is that of a curve through its own values, as of a standard against itself
_ONCE_IN_TEN_THOUSAND = 3.7  # the normal quantile
_CELLS_PER_FREEDOM = 3  # a sandwich rests on the cells at the ends, and is as noisy as a variance from this many fewer
_WIDER = 1.5  # a variance that lengthens an interval by a fifth
_BIASED = 1.0  # standard errors, at which a 95% interval covers 83%
_SANDWICH = option("covariance", "sandwich")
_TOO_SURE = "so intervals are too narrow, and tests and comparisons too sure. Use "


def _overdispersed(problem: Problem, solution: Solution) -> np.ndarray:
    """By fit. One death where next to none are expected makes Pearson's χ² large, so it needs a second witness."""
    freedom, converged = problem.n - problem.size, is_converged(solution.status)
    suspect = converged & is_overdispersed(dispersion(problem, solution), freedom)
    over = suspect & is_overdispersed(solution.deviance / np.maximum(freedom, 1), freedom)
    if over.mean() > _BY_CHANCE or suspect.mean() <= _BY_CHANCE:
        return over
    assert problem.loss is not None
    for block, cells in contributions(problem, solution.theta, np.flatnonzero(suspect & ~over)):
        chance = -np.expm1(-cells.fitted) if problem.loss.family == "binomial" else 0
        mean = cells.weight * (chance if problem.loss.family == "binomial" else cells.fitted)
        over[block] = is_overdispersed(*dispersion_of_sparse(cells.observed - mean, mean, chance))
    return over


def _is_sparse(problem: Problem) -> np.ndarray:
    empty = np.sum((problem.cells.observed == 0) & problem.cells.used, axis=1)
    return (problem.groups.totals(empty) if problem.groups else empty) > _SPARSE * problem.n


def _too_smooth(problem: Problem, solution: Solution, spread: np.ndarray) -> np.ndarray:
    """By fit, a dispersion low beyond chance, and enough to matter."""
    limit = np.minimum(_SMOOTHER, dispersion_by_chance(-_ONCE_IN_TEN_THOUSAND, problem.n - problem.size))
    low = is_converged(solution.status) & (spread > _EXACT) & (spread < limit)
    return low & ~_is_sparse(problem) if low.any() else low


def of_counts(problem: Problem, solution: Solution, kind: str, remedy: str | None = None) -> None:
    """Overdispersion under `"model"`, and under the other kinds residuals that understate the noise."""
    if problem.loss is None or problem.loss.family not in ("poisson", "binomial"):
        return
    spread = dispersion(problem, solution)
    if kind == "model" and (over := _overdispersed(problem, solution)).mean() > _BY_CHANCE:
        remedies = [option("covariance", "quasi", *["sandwich"] * (not problem.loss.pooled))]
        remedies += [option("loss", "negative_binomial")] * (problem.loss_name == "poisson")
        warn(
            f"{over.sum():,} of {len(over):,} fits are overdispersed (median dispersion "
            f"{np.median(spread[over]):.1f}), {_TOO_SURE}" + (remedy or either(*remedies)) + ".",
            OverdispersionWarning,
        )
    if kind == "quasi" and (low := spread < _NARROWER).mean() > _COMMON:
        low &= _is_sparse(problem)
        if low.mean() > _COMMON:
            warn(
                f"{low.sum():,} of {len(low):,} fits have many cells without a death and a dispersion well below 1, "
                "which such data give by chance, so quasi-likelihood makes their intervals too narrow. Use "
                + (remedy or option("covariance", "model", "sandwich"))
                + ".",
                FitWarning,
            )
    if kind != "model" and (smooth := _too_smooth(problem, solution, spread)).mean() > _BY_CHANCE:
        warn(
            f"{smooth.sum():,} of {len(smooth):,} fits have counts that vary far less than chance would make them "
            f"(median dispersion {np.median(spread[smooth]):.2f}), as when deaths were smoothed or split from wider "
            "age groups. Their intervals are too narrow; find them by their dispersion in "
            + feature("fit.stats")
            + ", and for them use "
            + option("covariance", "model")
            + ".",
            FitWarning,
        )


def of_survivors(problem: Problem, remedy: str | None) -> None:
    """For any covariance but the sandwich."""
    warn(
        f"under the {problem.loss_name} loss each age inherits the errors of those before it, {_TOO_SURE}"
        + (remedy or _SANDWICH)
        + ".",
        OverdispersionWarning,
    )


def _unequal(problem: Problem, ratios: np.ndarray, unequal: np.ndarray, remedy: str) -> None:
    where = "" if unequal.all() else f"in {unequal.mean():.0%} of the fits "
    warn(
        f"{where}the residuals differ in size by age, as the {problem.loss_name} loss assumes that they do not, "
        f"and a standard error should be about {np.sqrt(np.median(ratios[unequal])):.1f} times as large. Use {remedy}.",
        OverdispersionWarning,
    )


def of_equal_errors(problem: Problem, solution: Solution, remedy: str) -> None:
    """Residuals of rates that follow the noise of counts, under a loss that takes them to be of one size."""
    ratio = rate_noise.understatement(problem, solution)
    if np.sum(ratio > _WIDER) > _COMMON * len(ratio):
        _unequal(problem, ratio, ratio > _WIDER, remedy)


def of_sandwich(
    problem: Problem, assumed: np.ndarray, sandwich: np.ndarray, freedom: np.ndarray, remedy: str | None
) -> bool:
    """Errors of unequal size under least squares, judged by two covariances of each fit's coordinates. True if so."""
    with np.errstate(all="ignore"):
        ratios = np.einsum("fkk->fk", sandwich) / np.einsum("fkk->fk", assumed)
    ratio = np.max(np.where(np.isfinite(ratios), ratios, 0), axis=1, initial=0)
    unequal = is_overdispersed(ratio, freedom / _CELLS_PER_FREEDOM)
    if common := bool(unequal.mean() > _COMMON):
        _unequal(problem, ratio, unequal, remedy or _SANDWICH)
    return common


def of_squares(
    problem: Problem, solution: Solution, assumed: np.ndarray, sandwich: np.ndarray, remedy: str | None
) -> None:
    """Both checks of equal errors, with one warning at most."""
    if not of_sandwich(problem, assumed, sandwich, problem.n - problem.size, remedy):
        of_equal_errors(problem, solution, remedy or _SANDWICH)


def of_weights(problem: Problem, solution: Solution) -> None:
    """Weights from noisy rates, whose bias no covariance allows for."""
    if problem.loss is None or not problem.loss.power or not problem.size:
        return
    bias = rate_noise.bias(problem, solution)
    if np.sum(bias > _BIASED) > _COMMON * len(bias):
        counts = isinstance(problem.data, Data) and problem.data.kind == "counts"
        better = option("loss", "poisson") if counts else option("loss", "log_rate", "rate")
        warn(
            f"the {problem.loss_name} loss gives most weight to rates that are low by chance, which draws the curve "
            f"down by about {np.median(bias[bias > _BIASED]):.1f} standard errors. No interval allows for that. Use "
            f"{better}.",
            FitWarning,
        )
