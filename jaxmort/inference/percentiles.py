"""Intervals from replicates. Values are by row, replicate and entry, and NaN where a replicate failed."""

from typing import Any

import numpy as np

from jaxmort.inference.covariance import wald_limits
from jaxmort.inference.quantities import to_scale
from jaxmort.inference.queries import Query


def _quantiles(values: np.ndarray, *probabilities: Any) -> list[np.ndarray]:
    """Linearly interpolated quantiles along axis 1 without the NaN, at probabilities that may differ by entry."""
    ordered, last = np.sort(values, axis=1), np.maximum(np.sum(~np.isnan(values), axis=1) - 1, 0)
    results = []
    for probability in probabilities:
        place = np.nan_to_num(probability * last)
        low, high = (
            np.take_along_axis(ordered, f(place).astype(int)[:, None], axis=1)[:, 0] for f in (np.floor, np.ceil)
        )
        results.append(np.where(low == high, low, low + (high - low) * (place % 1)))
    return results


def deviation_of(values: np.ndarray) -> np.ndarray:
    """The standard deviation along axis 1 without the NaN."""
    count = np.sum(~np.isnan(values), axis=1)
    with np.errstate(all="ignore"):
        gaps = values - (np.nansum(values, axis=1) / count)[:, None]
        return np.where(count > 1, np.sqrt(np.nansum(gaps**2, axis=1) / (count - 1)), np.nan)


def _percentile(query: Query, values: np.ndarray, estimate: np.ndarray, level: float) -> list[np.ndarray]:
    return _quantiles(values, (1 - level) / 2, (1 + level) / 2)


def _bias_corrected(query: Query, values: np.ndarray, estimate: np.ndarray, level: float) -> list[np.ndarray]:
    from scipy.special import ndtr, ndtri

    count = np.sum(~np.isnan(values), axis=1)
    below = np.sum(values < estimate[:, None], axis=1) + np.sum(values == estimate[:, None], axis=1) / 2
    bias, z = ndtri(np.clip(below, 0.5, count - 0.5) / count), ndtri((1 + level) / 2)
    return _quantiles(values, ndtr(2 * bias - z), ndtr(2 * bias + z))


def _simultaneous(query: Query, values: np.ndarray, estimate: np.ndarray, level: float) -> list[np.ndarray]:
    """The band of equal precision: as many standard deviations as the largest deviation of a curve stays within."""
    gaps = np.where(
        values == estimate[:, None], 0, to_scale(values, query.scales) - to_scale(estimate, query.scales)[:, None]
    )
    deviation = deviation_of(gaps)
    largest = np.fmax.reduce(np.where(gaps == 0, 0, np.abs(gaps) / deviation[:, None]), axis=2, keepdims=True)
    return wald_limits(query, estimate, _quantiles(largest, level)[0] * deviation)


METHODS = {"percentile": _percentile, "bias_corrected": _bias_corrected, "simultaneous": _simultaneous}


def p_values(values: np.ndarray, null: float) -> np.ndarray:
    """Two-sided: twice the share of the replicates on the rarer side of `null`, with the data counted as one more."""
    count = np.sum(~np.isnan(values), axis=1)
    beyond = np.minimum(np.sum(values <= null, axis=1), np.sum(values >= null, axis=1))
    return np.where(deviation_of(values) > 0, np.minimum(2 * (beyond + 1) / (count + 1), 1), np.nan)
