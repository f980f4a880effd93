"""Whether counts vary more than their likelihood assumes."""

from typing import Any

import numpy as np

_WORTH_A_WARNING = 1.5  # a dispersion that widens an interval by a fifth
_ONCE_IN_A_THOUSAND = 3.1  # the normal quantile


def dispersion(pearson: Any, freedom: Any) -> np.ndarray:
    """Pearson's χ² per degree of freedom, which under least squares is the residual variance."""
    with np.errstate(all="ignore"):
        return np.where(freedom > 0.5, pearson / freedom, np.nan)


def is_overdispersed(dispersion: Any, freedom: Any) -> np.ndarray:
    """Beyond chance, by Wilson and Hilferty's cube root of χ², and enough to matter."""
    by_chance = (1 + _ONCE_IN_A_THOUSAND * np.sqrt(2 / (9 * np.maximum(freedom, 1)))) ** 3
    return dispersion > np.maximum(_WORTH_A_WARNING, by_chance)
