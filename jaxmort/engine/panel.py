"""Many schedules fitted at once, with some coordinates in common and a few of each schedule's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays, Batch
from jaxmort.engine.blocks import Blocks, BlockScoring
from jaxmort.engine.lanes import minimise
from jaxmort.engine.objective import ByCell, Objective, Quadratic
from jaxmort.engine.scoring import Progress
from jaxmort.engine.stopping import TOLERANCE, noise_floor
from jaxmort.losses import Loss
from jaxmort.numerics import failure, slope

_REACH = 3.0  # of a logarithm


@dataclass(frozen=True)
class Panel(Objective):
    """`rates(common, own, row)` against `Cells`, which have a row per schedule as the `extra` arrays do.

    θ holds the common coordinates and then each schedule's own. The common ones bear the penalty |roughness·θ|²/2.
    """

    rates: Callable[[Array, Array, Arrays], Array]
    loss: Loss
    extra: tuple[str, ...] = ()
    in_q: bool = False

    def _fitted(self, common: Array, own: Array, row: Arrays) -> Array:
        rates = self.rates(common, own, row)
        return self.loss.scale(jnp.where(row["weight"] > 0, failure(rates) if self.in_q else rates, 0.5))

    def _split(self, theta: Array, data: Arrays) -> tuple[Array, Array, Arrays]:
        count, common = len(data["observed"]), data["roughness"].shape[1]
        return (
            theta[:common],
            theta[common:].reshape(count, -1),
            {name: data[name] for name in ("observed", "weight", *self.extra)},
        )

    def _linearised(self, theta: Array, data: Arrays) -> tuple[Array, Array, Array]:
        """The fitted values, and their derivatives by the common coordinates and by their schedule's own."""
        arguments = self._split(theta, data)
        fitted, by_common, by_own = (
            jax.vmap(function, (None, 0, 0))(*arguments)
            for function in (self._fitted, jax.jacfwd(self._fitted, 0), jax.jacfwd(self._fitted, 1))
        )
        return fitted, by_common, by_own

    def fitted(self, theta: Array, data: Arrays) -> Array:
        """By schedule and age, on the loss's scale."""
        return jax.vmap(self._fitted, (None, 0, 0))(*self._split(theta, data))

    def value(self, theta: Array, data: Arrays) -> Array:
        common, fitted = self._split(theta, data)[0], self.fitted(theta, data)
        return (
            jnp.sum(self.loss.half_deviance(fitted, data["observed"], data["weight"], 0.0))
            + jnp.sum((data["roughness"] @ common) ** 2) / 2
        )

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        """The information comes as `Blocks`, for `BlockScoring`."""
        fitted, by_common, by_own = self._linearised(theta, data)
        root = jnp.sqrt(self.loss.information(fitted, data["observed"], data["weight"], 0.0))[..., None]
        common, own = by_common * root, by_own * root
        flat = common.reshape(-1, common.shape[-1])
        corner = flat.T @ flat + data["roughness"].T @ data["roughness"]
        information: Any = Blocks(corner, own.mT @ common, own.mT @ own)
        value, gradient = jax.value_and_grad(self.value)(theta, data)
        return Quadratic(value, gradient, information)

    def by_cell(self, theta: Array, data: Arrays) -> ByCell:
        """Arrays by schedule and age. The coordinates are the common ones and then that schedule's own."""
        fitted, by_common, by_own = self._linearised(theta, data)
        observed, weight, by_theta = data["observed"], data["weight"], jnp.concatenate([by_common, by_own], axis=-1)
        half, score = slope(lambda fitted: self.loss.half_deviance(fitted, observed, weight, 0.0), fitted)
        root = jnp.sqrt(self.loss.information(fitted, observed, weight, 0.0))
        loglik = jnp.where(weight > 0, -half - self.loss.constant(observed, weight), 0)
        pearson = -score / jnp.where(root > 0, root, 1)
        return ByCell(half, loglik, pearson, by_theta * score[..., None], by_theta * root[..., None])


def solve(panel: Panel, rows: Arrays, theta: np.ndarray, max_iterations: int, reach: Any = _REACH) -> Progress:
    """The ends of panels with a row each. `rows` also hold `lower` and `upper`."""
    observed, weight = rows["observed"], rows["weight"]
    total = np.sum(observed if panel.loss.counts else weight * observed**2, axis=(1, 2))
    scales = {
        "floor": noise_floor(panel.loss.counts, total),
        "per_cell": 1 / np.maximum(np.count_nonzero(weight, axis=(1, 2)), 1),
    }
    batch = Batch(rows | scales, {"reach": np.full(theta.shape[1], reach)})
    count, common = observed.shape[1], rows["roughness"].shape[2]
    return minimise(
        BlockScoring((count, (theta.shape[1] - common) // count, common)),
        panel,
        batch,
        theta,
        TOLERANCE,
        max_iterations,
    )


def proportional_start(deaths: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rough logarithms of a factor per age and a factor per schedule; 0 for those that have no deaths."""

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.ones_like(top), where=(top > 0) & (bottom > 0))

    own = np.ones(len(deaths))
    for _ in range(30):
        common = ratio(deaths.sum(axis=0), own @ exposure)
        own = ratio(deaths.sum(axis=1), exposure @ common)
    return np.log(common), np.log(own)
