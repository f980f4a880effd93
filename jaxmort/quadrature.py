"""Integrals, above all of survival over age. The arithmetic serves NumPy's arrays and JAX's alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_SERIES_BELOW = 1e-3  # a cumulative hazard at which the closed forms begin to lose digits


class Rule(NamedTuple):
    """Nodes and weights on [0, 1]."""

    nodes: np.ndarray
    weights: np.ndarray


def gauss_legendre(count: int) -> Rule:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return Rule((nodes + 1) / 2, weights / 2)


def _rule_from_zero() -> Rule:
    """A rule that bears a singularity at 0: tanh-sinh on the first eighth, then Gauss-Legendre panels."""
    step = 1 / 7
    t = np.arange(-27, 22) * step
    u = np.pi * np.sinh(t)
    first = Rule(1 / (1 + np.exp(-u)), step * np.pi * np.cosh(t) / (2 + 2 * np.cosh(u)))
    rest = gauss_legendre(8)
    return Rule(
        np.concatenate([first.nodes, *(rest.nodes + k for k in range(1, 8))]) / 8,
        np.concatenate([first.weights, *([rest.weights] * 7)]) / 8,
    )


FROM_ZERO = _rule_from_zero()
SURVIVAL = gauss_legendre(8)  # for a panel of ages within which the hazard is smooth


def integrate(function: Callable[[Any], Any], start: Any, width: Any, rule: Rule) -> Any:
    """The integrals of an elementwise function from `start` to `start + width`."""
    nodes, weights = (part.astype(width.dtype).reshape(-1, *[1] * width.ndim) for part in rule)
    return width * (weights * function(start + width * nodes)).sum(axis=0)


def survival_nodes(knots: Any) -> tuple[Any, Any]:
    """The ages at which to evaluate survival, and their weights, with a row for each panel between rising knots."""
    widths = (knots[1:] - knots[:-1])[:, None]
    return knots[:-1, None] + widths * SURVIVAL.nodes, widths * SURVIVAL.weights


def years_at_constant_hazard(hazard: np.ndarray, width: Any) -> tuple[np.ndarray, np.ndarray]:
    """The years lived in a cell per person alive at its start; and the integral over the cell of those lived so far."""
    h = hazard * np.where(hazard == 0, 0, width)
    small = h < _SERIES_BELOW
    safe = np.where(small, 1, h)
    second = np.where(small, 1 / 2 - h / 6 + h**2 / 24 - h**3 / 120, (safe + np.expm1(-safe)) / safe**2)
    return np.where(small, width * (1 - h * second), -np.expm1(-safe) / np.where(small, 1, hazard)), width**2 * second


def if_reached(chance: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The product, in which a value that nobody reaches counts for nothing even if it is unknown."""
    return np.where(chance == 0, 0, chance * value)


def expectancies(lived: np.ndarray, surviving: np.ndarray) -> np.ndarray:
    """e(x) by population and cell, from the years `lived` in each cell and the chance of `surviving` it.

    Going backwards keeps e(x) defined, as the prospect of someone who does reach x, at ages where no one is left.
    """
    years = lived.copy()
    for cell in reversed(range(years.shape[1] - 1)):
        years[:, cell] += if_reached(surviving[:, cell], years[:, cell + 1])
    return years
