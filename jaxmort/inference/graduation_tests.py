"""The tests of a graduation, on one fit's standardised deviations z = (deaths − expected)/√variance.

Fitting draws the deviations towards 0 along a few smooth directions. With those as the orthonormal columns of Q, the
covariance of z is I − QQᵀ, and the tests that rest on moments of z take them from it.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

FEWEST_EXPECTED = 5  # deaths in a cell, for its deviation to be about normal
_SIZES = np.array([NormalDist().inv_cdf(p) for p in (0.625, 0.75, 0.875)])  # the quartiles of |z|
_NEGLIGIBLE = 1e-6  # a share of a variance
_LEAST_FREE = 0.05  # the share of a sum's variance that fitting must leave, for the sum to be worth a test


class Deviations(NamedTuple):
    """One fit's cells, a population after another and each by rising age.

    Attributes:
        follows: Whether a cell is of the same population as the one before.
        slopes: Cells by estimated coefficients: the derivative of the expected deaths.
        absorbed: How far the estimates follow these deaths: 1, unless they were fitted with other weights.
        ungrouped: Whether the estimates were fitted to the very ages of these deaths, and not to the cells.
    """

    excess: np.ndarray
    variance: np.ndarray
    ages: np.ndarray
    follows: np.ndarray
    slopes: np.ndarray
    absorbed: float
    ungrouped: bool


def merged_cells(sizes: np.ndarray, least: float) -> np.ndarray:
    """Where runs of neighbouring cells start, so that each has at least this size. The rest joins the last run."""
    starts, total = [0], 0.0
    for position, size in enumerate(sizes.tolist(), 1):
        total += size
        if total >= least:
            starts.append(position)
            total = 0
    return np.array(starts[:-1] or [0])


def signs_p(positive: int, count: int) -> float:
    """Two-sided and exact, for signs that are each as likely."""
    from scipy.special import bdtr

    return min(1.0, 2 * float(bdtr(min(positive, count - positive), count, 0.5)))


def runs_p(runs: int, positive: int, negative: int) -> float:
    """The exact chance of so few runs, among all orders of these signs (Wald and Wolfowitz 1940)."""
    if not (positive and negative):
        return 1.0

    def ways(ups: int, downs: int) -> int:
        return math.comb(positive - 1, ups - 1) * math.comb(negative - 1, downs - 1)

    orders = sum(ways(n // 2, (n + 1) // 2) + ways((n + 1) // 2, n // 2) for n in range(2, runs + 1))
    return orders / math.comb(positive + negative, positive)


def _directions(cells: Deviations) -> np.ndarray:
    columns = cells.slopes / np.sqrt(cells.variance)[:, None]
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    return np.linalg.qr(columns)[0] * math.sqrt(cells.absorbed)


def _cumulative(cells: Deviations, q: np.ndarray) -> tuple[float, float]:
    """The standardised sum of the deviations, and the first age of the last cell in it.

    A fitted level makes the sum over all ages 0 whatever the data. The younger half of the cells then stands in.
    """
    z = cells.excess / np.sqrt(cells.variance)
    if cells.ungrouped:  # what a fit to the cells would have absorbed is small, but so is what is left of a sum
        z = z - q @ (z @ q)
    for last in (cells.ages.max(), np.sort(cells.ages)[(len(cells.ages) - 1) // 2]):
        weights = np.sqrt(cells.variance) * (cells.ages <= last)
        variance = weights @ weights - np.sum((weights @ q) ** 2)
        if variance > (_LEAST_FREE if last == cells.ages.max() else _NEGLIGIBLE) * (weights @ weights):
            return weights @ z / math.sqrt(variance), last
    return np.nan, np.nan


def _serial(z: np.ndarray, follows: np.ndarray, q: np.ndarray, df: float) -> tuple[float, float]:
    """The correlation of neighbours, zᵀAz/zᵀz, and its standard score from Durbin and Watson's (1950) moments."""
    half = follows[1:, None] / 2
    neighbours = np.zeros_like(q)  # AQ
    neighbours[1:] += half * q[:-1]
    neighbours[:-1] += half * q[1:]
    inner = q.T @ neighbours
    trace, squares = -np.trace(inner), follows.sum() / 2 - 2 * np.sum(neighbours**2) + np.sum(inner**2)
    variance = 2 * (df * squares - trace**2) / (df**2 * (df + 2))
    if not (variance > 1e-12 and z.any()):
        return np.nan, np.nan
    correlation = (z[1:] * z[:-1]) @ follows[1:] / (z @ z)
    return correlation, (correlation - trace / df) / math.sqrt(variance)


def _signs_after_fitting(z: np.ndarray, q: np.ndarray) -> tuple[float, float]:
    """The standard scores of the sum of the signs and of the number of runs, where fitting has balanced the signs.

    Signs of normal deviates with a correlation ρ have the correlation (2/π)·arcsin ρ.
    """
    count, signs = len(z), np.sign(z)
    scale = 1 / np.sqrt(np.maximum(1 - np.sum(q**2, axis=1), _NEGLIGIBLE))
    of_all_pairs = scale @ scale - np.sum((scale @ q) ** 2) - count  # the sum of the ρ, each of which is small
    of_neighbours = np.arcsin(np.clip(-np.sum(q[1:] * q[:-1], axis=1) * scale[1:] * scale[:-1], -1, 1))
    balance = signs.sum() / math.sqrt(count + 2 / np.pi * of_all_pairs)
    # Given the numbers of each sign, runs differ from those of a random order as neighbours do from other pairs.
    at_random = 2 * np.sum(signs > 0) * np.sum(signs < 0) / count
    if at_random <= 1:
        return balance, np.inf
    changes = np.count_nonzero(np.diff(signs)) - at_random + (of_neighbours.sum() - of_all_pairs / count) / np.pi
    return balance, changes / math.sqrt(at_random * (at_random - 1) / (count - 1))


def tested(cells: Deviations) -> dict[str, float]:
    """One row of `fit.tests()`. With no more cells than coefficients there is nothing to test."""
    from scipy.special import chdtrc, ndtr

    z, q, count = cells.excess / np.sqrt(cells.variance), _directions(cells), len(cells.excess)
    df = count - cells.absorbed * q.shape[1]
    if count <= q.shape[1]:
        return {"cells": count, "df": df}
    freedom = 1 - np.sum(q**2, axis=1)
    sizes = np.abs(z[freedom > _NEGLIGIBLE]) / np.sqrt(freedom[freedom > _NEGLIGIBLE])
    classes = np.bincount(np.searchsorted(_SIZES, sizes), minlength=4)
    signs = z[z != 0] > 0
    positive, runs = int(signs.sum()), 1 + int(np.sum(signs[1:] != signs[:-1]))
    (cumulative, last), (correlation, serial) = _cumulative(cells, q), _serial(z, cells.follows, q, df)
    balance, changes = _signs_after_fitting(z, q)
    return {
        "cells": count,
        "df": df,
        "chi_square": z @ z,
        "chi_square_p": chdtrc(df, z @ z),
        "largest_z": z[np.abs(z).argmax()],
        "deviations_p": chdtrc(3, np.sum((classes - classes.mean()) ** 2) / classes.mean()),
        "positive": positive,
        "signs_p": signs_p(positive, len(signs)),
        "signs_adjusted_p": 2 * ndtr(-abs(balance)),
        "runs": runs,
        "runs_p": runs_p(runs, positive, len(signs) - positive),
        "runs_adjusted_p": ndtr(changes),
        "cumulative_to": last,
        "cumulative_z": cumulative,
        "cumulative_p": 2 * ndtr(-abs(cumulative)),
        "serial": correlation,
        "serial_p": ndtr(-serial),
    }


COLUMNS = (
    *("cells", "df", "chi_square", "chi_square_p", "largest_z", "deviations_p"),
    *("positive", "signs_p", "signs_adjusted_p", "runs", "runs_p", "runs_adjusted_p"),
    *("cumulative_to", "cumulative_z", "cumulative_p", "serial", "serial_p"),
)
