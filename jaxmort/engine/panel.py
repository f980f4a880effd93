"""Many schedules fitted at once, with one coordinate per age in common and a few of each schedule's own."""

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
from jaxmort.engine.objective import Cells, Objective, Quadratic
from jaxmort.engine.scoring import floor
from jaxmort.losses import Loss
from jaxmort.numerics import failure, slope

_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Panel(Objective):
    """`rates(common, own, row)` against `y` and `w`, which have a row per schedule as the `extra` arrays do.

    θ holds the common coordinates and then each schedule's own. The common ones bear the penalty |roughness·θ|²/2.
    """

    rates: Callable[[Array, Array, Arrays], Array]
    loss: Loss
    extra: tuple[str, ...] = ()
    in_q: bool = False

    def _fitted(self, common: Array, own: Array, row: Arrays) -> Array:
        rates = self.rates(common, own, row)
        return self.loss.scale(jnp.where(row["w"] > 0, failure(rates) if self.in_q else rates, 0.5))

    def _split(self, theta: Array, data: Arrays) -> tuple[Array, Array, Arrays]:
        count, ages = data["y"].shape
        return theta[:ages], theta[ages:].reshape(count, -1), {name: data[name] for name in ("y", "w", *self.extra)}

    def _linearised(self, theta: Array, data: Arrays) -> tuple[Array, Array, Array]:
        """The fitted values, and their derivatives by the common coordinates and by their schedule's own."""
        arguments = self._split(theta, data)
        f, by_common, by_own = (
            jax.vmap(function, (None, 0, 0))(*arguments)
            for function in (self._fitted, jax.jacfwd(self._fitted, 0), jax.jacfwd(self._fitted, 1))
        )
        return f, by_common, by_own

    def value(self, theta: Array, data: Arrays) -> Array:
        common, own, rows = self._split(theta, data)
        f = jax.vmap(self._fitted, (None, 0, 0))(common, own, rows)
        return jnp.sum(self.loss.unit(f, data["y"], data["w"], 0.0)) + jnp.sum((data["roughness"] @ common) ** 2) / 2

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        """The information comes as `Blocks`, for `BlockScoring`."""
        f, by_common, by_own = self._linearised(theta, data)
        root = jnp.sqrt(self.loss.information(f, data["y"], data["w"], 0.0))[..., None]
        common, own = by_common * root, by_own * root
        flat = common.reshape(-1, common.shape[-1])
        corner = flat.T @ flat + data["roughness"].T @ data["roughness"]
        information: Any = Blocks(corner, own.mT @ common, own.mT @ own)
        value, gradient = jax.value_and_grad(self.value)(theta, data)
        return Quadratic(value, gradient, information)

    def cells(self, theta: Array, data: Arrays) -> Cells:
        """Arrays by schedule and age. The coordinates are the common ones and then that schedule's own."""
        f, by_common, by_own = self._linearised(theta, data)
        y, w, by_theta = data["y"], data["w"], jnp.concatenate([by_common, by_own], axis=-1)
        unit, score = slope(lambda f: self.loss.unit(f, y, w, 0.0), f)
        root = jnp.sqrt(self.loss.information(f, y, w, 0.0))
        loglik = jnp.where(w > 0, -unit - self.loss.constant(y, w), 0)
        pearson = -score / jnp.where(root > 0, root, 1)
        return Cells(unit, loglik, pearson, by_theta * score[..., None], by_theta * root[..., None])


def solve(panel: Panel, rows: Arrays, theta: np.ndarray, max_iterations: int) -> Arrays:
    """`theta`, `status` and `iterations` of panels with a row each. `rows` also hold `lower` and `upper`."""
    y, w = rows["y"], rows["w"]
    total = np.sum(y if panel.loss.counts else w * y**2, axis=(1, 2))
    scales = {"floor": floor(panel.loss.counts, total), "per_cell": 1 / np.maximum(np.count_nonzero(w, axis=(1, 2)), 1)}
    batch = Batch(rows | scales, {"reach": np.full(theta.shape[1], 3.0)})
    _, count, ages = y.shape
    end = minimise(
        BlockScoring((count, (theta.shape[1] - ages) // count, ages)), panel, batch, theta, _TOLERANCE, max_iterations
    )
    return {"theta": end.trial, "status": end.status, "iterations": end.iterations}


def proportional_start(deaths: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rough logarithms of a factor per age and a factor per schedule; 0 for those that have no deaths."""

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.ones_like(top), where=(top > 0) & (bottom > 0))

    own = np.ones(len(deaths))
    for _ in range(30):
        common = ratio(deaths.sum(axis=0), own @ exposure)
        own = ratio(deaths.sum(axis=1), exposure @ common)
    return np.log(common), np.log(own)
