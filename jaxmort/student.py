"""Student's distribution. With infinite degrees of freedom it is the normal, which needs no SciPy."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxmort.checks import confidence_level


def critical_values(level: float, freedom: Any = np.inf) -> np.ndarray:
    """How many standard errors an interval reaches to each side, for each of the degrees of `freedom`."""
    tail = (1 + confidence_level(level)) / 2
    if np.isinf(freedom).all():
        return np.full(np.shape(freedom), NormalDist().inv_cdf(tail))
    from scipy.special import stdtrit

    return stdtrit(freedom, tail)


def p_values(statistics: Any, freedom: Any = np.inf) -> np.ndarray:
    """Two-sided, for estimates over their standard errors."""
    if np.isinf(freedom).all():
        return np.vectorize(math.erfc, [float])(np.abs(statistics) / math.sqrt(2))
    from scipy.special import stdtr

    return 2 * stdtr(freedom, -np.abs(statistics))


def freedom_of_sum(variances: Sequence[Any], freedoms: Sequence[Any]) -> np.ndarray:
    """The degrees of freedom of a sum of independent estimates of variance (Satterthwaite 1946; Welch 1947)."""
    total = sum(variances)
    with np.errstate(all="ignore"):
        freedom = 1 / sum((variance / total) ** 2 / each for variance, each in zip(variances, freedoms))
    return np.where(np.isnan(freedom), np.inf, freedom)  # a sum of 0 or infinity gives the same interval under any
