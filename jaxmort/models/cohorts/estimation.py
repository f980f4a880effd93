"""Estimating the baseline and every cohort's frailty together.

The coordinates are the log baseline by age and, for each cohort, the log of its mean frailty and ln(1 + σ²), where
σ² = 1/shape. A cohort without heterogeneity is then a point on a bound, and not at infinity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays, evaluate
from jaxmort.engine.panel import Panel, proportional_start, solve
from jaxmort.engine.ridges import RIDGES, resolved
from jaxmort.engine.status import Status
from jaxmort.errors import InputError
from jaxmort.laws.frailty import gamma_transform
from jaxmort.losses import Loss
from jaxmort.models.cohorts.paths import Paths
from jaxmort.problems.cells import padded_size
from jaxmort.problems.overdispersion import dispersion

_MOST_SLOPES = 2**28  # cohorts × ages², the derivatives that are held at once: 2 GiB
_FIRST_SIGMA2 = 0.5
_MOST_SIGMA2 = 1e4
_LOG_RANGE = 100.0


class Estimate(NamedTuple):
    """The optimum. Arrays by cohort cover all cohorts, with NaN for those that were kept out of the fit.

    Attributes:
        baseline, baseline_variance: By age; the variance is that of the logarithm, and NaN where the baseline is 0.
        runaway: By age, whether the baseline ended on the limit of its range.
        mean, sigma2, at_bound: By cohort.
        covariance: By cohort, of the log mean and σ²; infinite along a direction that the data leave open.
        k: By cohort, the sum of its cells' leverages: its own two parameters and its share of the baseline.
        half_deviance, loglik, pearson: By cohort and age, as in `ByCell`.
    """

    status: int
    iterations: int
    baseline: np.ndarray
    baseline_variance: np.ndarray
    runaway: np.ndarray
    mean: np.ndarray
    sigma2: np.ndarray
    at_bound: np.ndarray
    covariance: np.ndarray
    k: np.ndarray
    half_deviance: np.ndarray
    loglik: np.ndarray
    pearson: np.ndarray
    freedom: float

    @property
    def dispersion(self) -> float:
        """Of all cohorts together."""
        return float(dispersion(np.nansum(self.pearson**2), self.freedom))


def _rates(log_baseline: Array, own: Array, row: Arrays) -> Array:
    """The mean hazard in each year of age, from the frailty of those who are alive at its start."""
    steps, sigma2 = jnp.exp(own[0]) * row["effect"] * jnp.exp(log_baseline), jnp.expm1(own[1])
    before = steps @ np.triu(np.ones((len(steps), len(steps))), 1)
    return gamma_transform(sigma2, steps / (1 + sigma2 * before)) + row["disaster"]


def _roughness(ages: np.ndarray, smoothing: float) -> np.ndarray:
    """Second differences, but for the one that holds age 0: the fall after infancy is no roughness."""
    return np.sqrt(smoothing) * np.diff(np.eye(len(ages)), 2, axis=0) * (ages[:-2, None] > 0)


def _start(paths: Paths, fitted: np.ndarray, loss: Loss) -> tuple[np.ndarray, np.ndarray]:
    """Under gamma frailty the survivors' mean frailty is S^σ², which leaves a product of age and cohort factors."""
    used = paths.weight[fitted] > 0
    rates = np.where(used, np.maximum(paths.rates - paths.disaster, paths.rates / 10)[fitted], 0)
    capped = np.minimum(rates, 1)
    selected = np.where(used, paths.effect[fitted], 0) * np.exp(-_FIRST_SIGMA2 * (capped.cumsum(axis=1) - capped / 2))
    weight = (
        paths.weight[fitted] if loss.counts else used / np.maximum(rates.sum(axis=0) / used.sum(axis=0).clip(1), 1e-9)
    )
    return proportional_start(rates * weight, selected * weight)


def _covariances(roots: np.ndarray, penalty: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The baseline's variances, and each cohort's covariance and leverage, by eliminating one cohort after another."""
    common, own = roots[..., :-2], roots[..., -2:]
    blocks = own.mT @ own
    inverse = np.linalg.inv(blocks * (1 + ridge * np.eye(2)) + 1e-150 * np.eye(2))
    carried = inverse @ (own.mT @ common)
    rest = (common - own @ carried).reshape(own.shape[0] * own.shape[1], -1)
    scale = (np.sum(common**2, axis=(0, 1)) + np.diag(penalty) + 1e-150) ** -0.5
    outer = np.outer(scale, scale)
    shared = np.linalg.inv((rest.T @ rest + penalty) * outer + ridge * np.eye(len(scale))) * outer
    leverage = np.sum(inverse * blocks, axis=(1, 2)) + np.sum((rest @ shared * rest).reshape(len(roots), -1), axis=1)
    return np.diag(shared), inverse + carried @ shared @ carried.mT, leverage


def _cells(panel: Panel, data: Arrays) -> tuple[Array, ...]:
    cells = panel.by_cell(data["theta"], data)
    return cells.half_deviance, cells.loglik, cells.pearson, cells.roots


def estimate(paths: Paths, loss: Loss, in_q: bool, smoothing: float, anchor: float, max_iterations: int) -> Estimate:
    """Fit the cohorts that are not blocked. The baseline is `anchor` at the youngest age with deaths."""
    fitted = np.flatnonzero(paths.blocked == Status.RUNNING)
    count, ages = len(fitted), len(paths.ages)
    if count > (most := _MOST_SLOPES // ages**2):
        raise InputError(f"a baseline of {ages:,} ages can be fitted to {most:,} cohorts, not {count:,}; select fewer")
    roughness = _roughness(paths.ages, smoothing)
    smoothed, deadly = roughness.any(axis=0), np.any((paths.weight > 0) & (paths.rates > 0), axis=0)
    if (gaps := ~paths.weight.any(axis=0) & ~smoothed).any():
        raise InputError(
            f"no cohort has a usable cell at age {paths.ages[gaps][0]}, so the baseline has a gap; "
            "bridge it with smoothing=, or keep to one side with ages="
        )
    held = int(deadly.argmax())
    free, empty = (deadly | smoothed) & (np.arange(ages) != held), ~deadly & ~smoothed
    log_baseline, log_mean = _start(paths, fitted, loss)
    shift = np.log(anchor) - log_baseline[held]
    log_baseline = np.interp(paths.ages, paths.ages[deadly], log_baseline[deadly]) + shift
    log_baseline[empty] = np.log(anchor) - _LOG_RANGE

    shape = padded_size(count), padded_size(ages)

    def padded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.pad(values, [(0, size - have) for size, have in zip(shape, values.shape)])

    def joined(common: np.ndarray, mean: np.ndarray, sigma2: float) -> np.ndarray:
        own = np.column_stack([mean, np.full(count, np.log1p(sigma2))])
        return np.concatenate([padded(common, shape[1:]), padded(own, (shape[0], 2)).ravel()])

    data = {
        name: padded(np.nan_to_num(getattr(paths, name)[fitted]), shape)
        for name in ("observed", "weight", "effect", "disaster")
    }
    data["roughness"] = padded(roughness, (shape[1], shape[1]))
    bounds = {
        name: joined(log_baseline + side * free, log_mean - shift + side, sigma2)
        for name, side, sigma2 in (("lower", -_LOG_RANGE, 0.0), ("upper", _LOG_RANGE, _MOST_SIGMA2))
    }
    panel = Panel(_rates, loss, ("effect", "disaster"), in_q)
    rows = {name: values[None] for name, values in (data | bounds).items()}
    end = solve(panel, rows, joined(log_baseline, log_mean - shift, _FIRST_SIGMA2)[None], max_iterations)

    theta = end.trial[0]
    cells = evaluate(_cells, panel, data | {"theta": theta})
    unit, loglik, pearson, roots = (part[:count, :ages] for part in cells)
    own = theta[shape[1] :].reshape(-1, 2)[:count]
    # A cohort on the bound σ² = 0 keeps σ² among its unknowns: holding it there would understate every error.
    roots = roots[..., [*np.flatnonzero(free), -2, -1]]
    roots[..., -1] *= np.exp(-own[:, 1:])
    penalty = (roughness.T @ roughness)[np.ix_(free, free)]
    (common, blocks, _), (other_common, other_blocks, k) = (_covariances(roots, penalty, ridge) for ridge in RIDGES)
    variance = np.where(empty, np.nan, 0)
    variance[free] = np.where(common <= 0, np.inf, resolved(common, other_common))
    runaway = np.abs(theta[:ages] - log_baseline) > _LOG_RANGE - 1e-6
    variance[runaway] = np.inf
    diagonal, other = (np.einsum("cii->ci", matrices) for matrices in (blocks, other_blocks))
    flat = np.isinf(resolved(diagonal, other)) | (diagonal <= 0)

    def by_cohort(values: np.ndarray) -> np.ndarray:
        whole = np.full((len(paths.n), *values.shape[1:]), np.nan)
        whole[fitted] = values
        return whole

    return Estimate(
        status=int(end.status[0]),
        iterations=int(end.iterations[0]),
        baseline=np.where(empty, 0, np.exp(theta[:ages])),
        baseline_variance=variance,
        runaway=runaway,
        mean=by_cohort(np.exp(own[:, 0])),
        sigma2=by_cohort(np.expm1(own[:, 1])),
        at_bound=by_cohort((own[:, 1] <= 0) | (own[:, 1] >= np.log1p(_MOST_SIGMA2))) == 1,
        covariance=by_cohort(np.where(flat[:, :, None] | flat[:, None], np.inf, blocks)),
        k=by_cohort(k),
        half_deviance=by_cohort(unit),
        loglik=by_cohort(loglik),
        pearson=by_cohort(pearson),
        freedom=paths.n[fitted].sum() - k.sum(),
    )
