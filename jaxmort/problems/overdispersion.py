"""Whether counts vary more than their likelihood assumes."""

from typing import Any

import numpy as np

_WORTH_A_WARNING = 1.5  # a dispersion that widens an interval by a fifth
_ONCE_IN_A_THOUSAND = 3.1  # the normal quantile


def dispersion(pearson: Any, freedom: Any) -> np.ndarray:
    """Pearson's χ² per degree of freedom, which under least squares is the residual variance."""
    with np.errstate(all="ignore"):
        return np.where(freedom > 0.5, pearson / freedom, np.nan)


def dispersion_of_sparse(excess: np.ndarray, mean: np.ndarray, chance: Any) -> tuple[np.ndarray, np.ndarray]:
    """By fit, a dispersion that a lone death in a nearly empty cell does not move, and its degrees of freedom.

    Each squared `excess` of deaths loses the part that follows from the count's skewness (Farrington 1996), and a cell
    with little variance gets little weight. `chance` is that of dying for a binomial count, and 0 for Poisson's.
    """
    variance, axes = mean * (1 - chance), tuple(range(1, mean.ndim))
    freedom = np.sum(variance / (1 + variance), axis=axes)
    surplus = np.sum((excess**2 - (1 - 2 * chance) * excess - variance) / (1 + variance), axis=axes)
    return 1 + surplus / np.maximum(freedom, 1), freedom


def dispersion_by_chance(z: float, freedom: Any) -> np.ndarray:
    """The quantile of the dispersion that matches the normal's `z`, by Wilson and Hilferty's cube root of χ²."""
    return (1 + z * np.sqrt(2 / (9 * np.maximum(freedom, 1)))) ** 3


def is_overdispersed(dispersion: Any, freedom: Any) -> np.ndarray:
    """Beyond chance, and enough to matter."""
    return dispersion > np.maximum(_WORTH_A_WARNING, dispersion_by_chance(_ONCE_IN_A_THOUSAND, freedom))
