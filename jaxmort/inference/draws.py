"""Random data for one fit. Each function gives `count` rows, with a column for each cell or record in use."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from jaxmort.engine.batches import Arrays
from jaxmort.inference.cellwise import LEAST_FREEDOM
from jaxmort.losses import Loss

_POISSON_BELOW = 1e-12  # a dispersion `phi` that the negative binomial's sampler cannot tell from 0
_NO_RESIDUAL = 0.01  # one less the leverage, below which a parameter fits a cell on its own and leaves no residual
_MOST_SKEW = 2  # beyond which the expansion of a residual's mean fails
_BISECTIONS = 32
_WILDEST = 3.0  # standard deviations at which the wild bootstrap's normal factors are cut
_FEW_DEATHS = 10
_NEIGHBOURS = 7
_PASSED_THROUGH = 1e-4  # a relative residual within the rounded corner of the absolute loss
_NO_WEIGHT = 1e-9  # next to none, but the cell stays in use
_GOLDEN = (1 + 5**0.5) / 2


class FittedCells(NamedTuple):
    """`Cells` beside the law's `fitted` values on the loss's scale, and the negative binomial's `phi` in each.

    Only the residual and wild bootstraps have the `deviance` and `pearson` residuals and the `leverage`.
    """

    observed: Any
    weight: Any
    fitted: Any
    phi: Any
    deviance: Any = None
    pearson: Any = None
    leverage: Any = None

    def used_by(self, fit: int) -> "FittedCells":
        """From arrays by fit and cell, the cells that one fit uses."""
        used = np.flatnonzero(self.weight[fit])
        return FittedCells(*(None if values is None else values[fit, used] for values in self))


def deaths(loss: Loss, cells: FittedCells, around_observed: bool, rng: Generator, count: int) -> np.ndarray:
    """Counts of deaths from the fitted model, or around those observed."""
    shape = count, len(cells.weight)
    if loss.family == "binomial":  # numbers at risk need not be whole, so draws from the nearest whole are rescaled
        at_risk, whole = cells.weight, np.maximum(np.round(cells.weight), 1)
        chance = cells.observed / at_risk if around_observed else -np.expm1(-cells.fitted)
        return np.minimum(rng.binomial(whole.astype(np.int64), chance, shape) * (at_risk / whole), at_risk)
    if around_observed:
        return rng.poisson(cells.observed, shape)
    mean, phi = cells.fitted * cells.weight, cells.phi[0]
    return (
        rng.negative_binomial(1 / phi, 1 / (1 + phi * mean), shape)
        if phi > _POISSON_BELOW
        else rng.poisson(mean, shape)
    )


def noisy_values(loss: Loss, cells: FittedCells, variance: float, rng: Generator, count: int) -> np.ndarray:
    """The fitted values plus the errors that least squares, or least absolute values, assume."""
    shape = count, len(cells.weight)
    if loss.family == "laplace":
        return cells.fitted + rng.laplace(0, np.mean(np.abs(cells.observed - cells.fitted)), shape)
    return cells.fitted + rng.standard_normal(shape) * np.sqrt(variance / cells.weight)


def _mean_residual(loss: Loss, cells: FittedCells, dispersion: float) -> Any:
    """A deviance residual has a mean of about minus a sixth of its count's skewness (McCullagh and Nelder 1989)."""
    if not loss.counts:
        return 0.0
    # The variance of a count is mean · (1 + curve · mean).
    if loss.family == "binomial":
        mean, curve = -np.expm1(-cells.fitted) * cells.weight, -1 / cells.weight
    else:
        mean, curve = cells.fitted * cells.weight, cells.phi
    skewness = (1 + 2 * curve * mean) / np.sqrt(mean * (1 + curve * mean) + 1e-300)
    return -np.sqrt(dispersion) * np.clip(np.sqrt(dispersion) * skewness, -_MOST_SKEW, _MOST_SKEW) / 6


def residuals(loss: Loss, cells: FittedCells, dispersion: float, rng: Generator, count: int) -> np.ndarray:
    """Residuals resampled among the cells, after undoing the shrinkage that fitting gave them.

    The mean of each belongs to its cell, and stays there.
    """
    residual, mean = cells.deviance if loss.counts else cells.pearson, _mean_residual(loss, cells, dispersion)
    freedom = np.ones(len(residual)) if loss.family == "laplace" or loss.pooled else 1 - cells.leverage
    pool = ((residual - mean) / np.sqrt(np.maximum(freedom, _NO_RESIDUAL)))[freedom > _NO_RESIDUAL]
    pool = pool - pool.mean() if len(pool) else np.array([np.nan])
    return pool[(rng.random((count, len(residual))) * len(pool)).astype(int)] + mean


def wild_factors(shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    return rng.standard_normal(shape).clip(-_WILDEST, _WILDEST)


def _local_errors(cells: FittedCells) -> np.ndarray:
    """The sizes of the errors under least absolute values, from the relative residuals of each cell's neighbours.

    Such a fit passes through as many cells as it has parameters, and mostly through those that matter most. Their own
    residuals say nothing.
    """
    gaps = np.abs(cells.observed - cells.fitted)
    free = np.flatnonzero((gaps > _PASSED_THROUGH * cells.fitted) & (cells.fitted > 0))
    if not len(free):
        return gaps
    count = min(_NEIGHBOURS, max(len(free) // 3, 1))
    nearest = free[np.argsort(np.abs(np.arange(len(gaps))[:, None] - free), axis=1, kind="stable")[:, :count]]
    return cells.fitted * np.sqrt(np.mean((gaps[nearest] / cells.fitted[nearest]) ** 2, axis=1))


def wild(loss: Loss, cells: FittedCells, dispersion: float, rng: Generator, count: int) -> Arrays:
    """`observed` and `weight` with noise in each cell of the size of its own residual, enlarged as in the sandwich.

    The noise is added to what was observed, so that replicates share the data's misfit and with it their Hessian. A
    count with no room for such noise gets a random weight instead, which gives its score the same mean and variance.
    """
    shape, weight, binomial = (count, len(cells.weight)), cells.weight, loss.family == "binomial"
    mean, weights = cells.fitted, np.broadcast_to(weight, shape)
    if loss.family == "laplace":
        return {"observed": mean + _local_errors(cells) * wild_factors(shape, rng), "weight": weights}
    if loss.counts:
        mean = weight * (-np.expm1(-cells.fitted) if binomial else cells.fitted)
    freedom = np.ones(len(weight)) if loss.pooled else 1 - cells.leverage
    # The sandwich's intervals use Student's t, whose variance this is.
    student = 1 + 2 / max(freedom.sum() - 2, 1)
    lone, stretch = freedom <= LEAST_FREEDOM, np.sqrt(student) / np.maximum(freedom, LEAST_FREEDOM)
    if loss.family == "negative_binomial":
        # Added noise would double phi. Mammen's (1993) factors keep it, and let it vary.
        factors = np.where(rng.random(shape) < _GOLDEN / 5**0.5, 1 - _GOLDEN, _GOLDEN)
        moved = np.maximum(mean + (cells.observed - mean) * stretch * factors, 0)
        drawn = deaths(loss, cells, False, rng, count)
        return {"observed": np.where(lone | (mean < _FEW_DEATHS), drawn, moved), "weight": weights}
    assumed = (mean * (1 - mean / weight) if binomial else mean) if loss.counts else 1 / weight
    size = np.where(lone, np.sqrt(student * dispersion * assumed), np.abs(cells.observed - mean) * stretch)
    observed = cells.observed + size * wild_factors(shape, rng)
    if not loss.counts:
        return {"observed": observed, "weight": weights}
    most = weight if binomial else np.inf
    tight = ~lone & (_WILDEST * size > np.minimum(cells.observed, most - cells.observed))
    factors, variance = np.ones(shape), stretch[tight] ** 2
    # Of all weights that are not negative, these two values are the least skewed, which suits percentile intervals.
    factors[:, tight] = np.where(rng.random((count, len(variance))) * (1 + variance) < 1, 1 + variance, _NO_WEIGHT)
    return {"observed": np.where(tight, cells.observed * factors, observed.clip(0, most)), "weight": weight * factors}


def deaths_with_residuals(loss: Loss, data: Arrays) -> Array:
    """A kernel: the deaths that have given deviance residuals, by bisection; 0 if no count has one so low."""
    fitted, weight, phi, residual = (data[name] for name in ("fitted", "weight", "phi", "residual"))
    if loss.family == "binomial":
        mean, most = -jnp.expm1(-fitted) * weight, weight
    else:
        mean = fitted * weight
        most = (mean + 1) * (2 + residual**2) * (1 + 2 * phi * (mean + 1))

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        near, far = bracket
        middle = (near + far) / 2
        beyond = 2 * loss.half_deviance(fitted, middle, weight, phi) > residual**2
        return jnp.where(beyond, near, middle), jnp.where(beyond, middle, far)

    bracket = mean, jnp.where(residual > 0, most, 0)
    return jnp.where(weight > 0, lax.fori_loop(0, _BISECTIONS, halve, bracket)[1], 0)


def record_weights(weight: np.ndarray, clusters: np.ndarray | None, rng: Generator, count: int) -> np.ndarray:
    """New weights of the records, as if they or their clusters were drawn with replacement.

    Whole weights count people, who are drawn one by one.
    """
    if clusters is None and np.all(weight == np.round(weight)) and weight.max() > 1:
        return rng.multinomial(int(weight.sum()), weight / weight.sum(), count)
    cluster = np.arange(len(weight)) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    size = cluster.max() + 1
    return np.array(
        [weight * np.bincount(rng.integers(size, size=size), minlength=size)[cluster] for _ in range(count)]
    )
