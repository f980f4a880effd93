"""The noise that counting deaths leaves in rates, and what it does to a loss that knows nothing of it."""

import numpy as np

from jaxmort.data.container import Data
from jaxmort.data.conversions import probabilities, rates
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.status import is_converged
from jaxmort.inference.cellwise import Contributions, contributions
from jaxmort.problems.cells import in_probabilities
from jaxmort.problems.problem import Problem

_EVIDENCE = 1.0  # the gain in log-likelihood from which residuals are taken to follow the noise of counts
_MEDIAN_OF_A_SQUARE = 0.455  # of a standard normal value
_ENOUGH_FITS = 256  # to tell the share of all fits that have a fault


def _some_fits(solution: Solution) -> np.ndarray:
    fits = np.flatnonzero(is_converged(solution.status))
    return fits[np.unique(np.linspace(0, len(fits) - 1, min(len(fits), _ENOUGH_FITS)).astype(int))]


def _exposures(problem: Problem) -> np.ndarray:
    """By population and cell, up to a factor. Rates without counts are taken for those of their own life table."""
    data = problem.data
    assert isinstance(data, Data)
    assert problem.loss is not None
    if data.kind == "counts":
        return np.nan_to_num(data.values["exposure"])
    q = np.nan_to_num(probabilities(data))
    alive = np.cumprod(np.pad(1 - q[:, :-1], ((0, 0), (1, 0)), constant_values=1), axis=1)
    if in_probabilities(data, problem.loss):
        return alive
    m = rates(data)
    return alive * np.where(m > 0, q / m, np.diff(data.edges))


def _whitened(cells: Contributions) -> np.ndarray:
    """The `roots`, on coordinates in which their information is the identity."""
    lengths = np.sqrt(np.sum(cells.roots**2, axis=(1, 2), keepdims=True))
    roots = np.nan_to_num(cells.roots / lengths)
    values, vectors = np.linalg.eigh(np.einsum("fmck,fmcl->fkl", roots, roots))
    return roots @ (vectors * np.where(values > 1e-11, np.abs(values) ** -0.5, 0)[:, None])[:, None]


def understatement(problem: Problem, solution: Solution) -> np.ndarray:
    """For some of the fits, the most by which errors of equal size understate a fitted rate's variance.

    It is 1 unless the residuals are likelier under the variances that counts would have. A test between these two
    patterns has power in a dozen cells, where a sandwich has next to none.
    """
    loss, found = problem.loss, [np.ones(0)]
    if loss is None or loss.target != "rate" or not problem.size:
        return found[0]
    with np.errstate(all="ignore"):
        exposures = _exposures(problem)
        for block, cells in contributions(problem, solution.theta, _some_fits(solution)):
            members = problem.groups.members(block)[0] if problem.groups else block[:, None]
            exposure = np.pad(exposures[members], ((0, 0), (0, 0), (0, cells.weight.shape[-1] - exposures.shape[1])))
            variance = (np.exp(-cells.fitted) if loss.link == "log" else cells.fitted * cells.weight) / exposure
            used = (cells.weight > 0) & np.isfinite(variance) & (variance > 0)
            variance, count, roots = np.where(used, variance, 0), used.sum(axis=(1, 2)), _whitened(cells)
            leverage = np.sum(roots**2, axis=-1)
            passed_on = cells.through_fit(roots, roots, np.einsum("fmck,fmc,fmcl->fkl", roots, variance, roots))
            # The variances of the residuals, under errors of equal size and under those of counts.
            patterns = np.stack([1 - leverage, variance * (1 - 2 * leverage) + passed_on])
            told = used & (patterns > 1e-3 * np.stack([np.ones_like(variance), variance])).all(axis=0)
            patterns, number = np.where(told, patterns, 1), told.sum(axis=(1, 2))
            squares = np.sum(told * cells.pearson**2 / patterns, axis=(2, 3))
            equal, counted = -(number * np.log(squares) + np.log(patterns).sum(axis=(2, 3))) / 2
            assumed = np.sum(variance * (1 - leverage), axis=(1, 2)) / (count - problem.size)
            ratio = np.max(np.where(used & (leverage > 0), passed_on / leverage, 0), axis=(1, 2)) / assumed
            found.append(np.where(counted - equal > _EVIDENCE, ratio, 1))
    return np.concatenate(found)


def bias(problem: Problem, solution: Solution) -> np.ndarray:
    """For some of the fits, by how many standard errors weights from the observed rates lower the fitted ones.

    A rate that is low by chance gets a high weight, which shifts its cell by `power` times its variance over its mean.
    The variance is taken from second differences of the residuals, which a law's smooth misfit does not enter.
    """
    assert problem.loss is not None
    found = [np.zeros(0)]
    with np.errstate(all="ignore"):
        for _, cells in contributions(problem, solution.theta, _some_fits(solution)):
            gaps = np.where(cells.weight > 0, np.log(cells.observed / cells.fitted), np.nan)
            noise = np.nan_to_num(np.diff(gaps, 2) ** 2 / 6, posinf=0)
            # One sharp bend of the true curve, such as that after infancy, is no noise.
            nearby = np.lib.stride_tricks.sliding_window_view(np.pad(noise, ((0, 0), (0, 0), (4, 4))), 7, axis=-1)
            noise = np.median(nearby, axis=-1) / _MEDIAN_OF_A_SQUARE
            roots, size = _whitened(cells), cells.fitted * np.sqrt(cells.weight)
            pull = np.einsum("fmck,fmc->fk", roots, problem.loss.power * noise * size)
            meat = np.einsum("fmck,fmc,fmcl->fkl", roots, np.maximum(noise * size**2, cells.pearson**2), roots)
            inverse = np.linalg.pinv(np.nan_to_num(meat), hermitian=True)
            found.append(np.sqrt(np.einsum("fk,fkl,fl->f", pull, inverse, pull)))
    return np.concatenate(found)
