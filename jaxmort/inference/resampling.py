"""Drawing the data of bootstrap replicates, on the host.

Each fit and run of replicates has a random stream of its own, keyed by the seed and the fit's keys. So a replicate
does not depend on the other populations, on the size of a batch, or on where it is computed.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxmort.data.container import Data
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.joint import Joint, Populations
from jaxmort.engine.objective import Schedule
from jaxmort.losses import Loss
from jaxmort.problems.cells import observe

KINDS = ("parametric", "observed", "residual", "individuals")


def stream_keys(index: pd.Index, seed: int) -> list[str]:
    """A text for each fit that depends on the seed and its keys alone, whatever their order or types."""
    names = sorted(index.names, key=str)
    levels = [[f"{name}={value}" for value in index.get_level_values(name).tolist()] for name in names]
    return ["\n".join([str(seed), *keys]) for keys in zip(*levels)]


def rewound(rng: np.random.Generator, key: str, run: int) -> np.random.Generator:
    """A PCG64 generator, set to the start of a stream. Making a new one would cost as much as a replicate's draws."""
    digest = hashlib.blake2b(f"{run}\n{key}".encode(), digest_size=32).digest()
    state = {"state": int.from_bytes(digest[:16]), "inc": int.from_bytes(digest[16:]) | 1}
    rng.bit_generator.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
    return rng


def _means(objective: Schedule | Populations, data: Arrays) -> Arrays:
    fitted = objective.fitted(data["theta"], data)
    return {"f": fitted[0], "phi": jnp.broadcast_to(jnp.asarray(fitted[1], float)[..., None], fitted[0].shape)}


def _misfits(objective: Schedule | Joint, data: Arrays) -> Arrays:
    cells = objective.cells(data["theta"], data)
    leverage = jnp.sum(cells.roots @ data["bread"] * cells.roots, axis=1)
    residual = jnp.sign(cells.pearson) * jnp.sqrt(2 * jnp.maximum(cells.unit, 0))
    return {"residual": residual, "pearson": cells.pearson, "leverage": leverage}


def _counts_for(loss: Loss, data: Arrays) -> Array:
    """The deaths that have given deviance residuals, by bisection on their logarithm; 0 if none is that low."""
    f, w, phi, residual = (data[name] for name in ("f", "w", "phi", "residual"))
    binomial = loss.family == "binomial"
    mean = w * (-jnp.expm1(-f) if binomial else f)
    rising = residual > 0
    most = w if binomial else (mean + 1) * (2 + residual**2) * (1 + 2 * phi * (mean + 1))
    far = jnp.where(rising, most, 0)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        beyond = 2 * loss.unit(f, middle, w, phi) > residual**2
        return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

    return jnp.where(w > 0, lax.fori_loop(0, 32, halve, (mean, far))[1], 0)


class Sampler(NamedTuple):
    """Draws replicates for a block of fits.

    Attributes:
        counts: For `observed` under least squares, the data of the block's members, slot after slot.
        clusters: For `individuals`, each record's cluster, by fit and slot.
    """

    kind: str
    loss: Loss | None
    objective: Schedule | Joint
    batch: Batch
    solution: Arrays
    counts: Data | None = None
    clusters: np.ndarray | None = None

    def prepared(self) -> Callable[[int, np.random.Generator, int], Arrays]:
        """A function from a fit's position, a stream and a number of replicates to the arrays that they change."""
        rows, size = self.batch.rows, self.batch.size
        y, w = (rows[name].reshape(size, -1) for name in "yw")
        if self.kind == "individuals":
            return lambda i, rng, count: {
                "w": _individuals(w[i], None if self.clusters is None else self.clusters[i], rng, count)
            }
        if self.counts is not None:
            return self._transformed_counts
        loss = self.loss
        assert loss is not None
        at = self.batch.plus(theta=self.solution["theta"])
        model = {name: values.reshape(size, -1) for name, values in apply(_means, self.objective, at).items()}
        if loss.family == "poisson" and self.kind != "residual":
            means = y if self.kind == "observed" else model["f"] * w  # a mean of 0 takes nothing from the stream
            return lambda i, rng, count: {"y": rng.poisson(means[i], (count, w.shape[1]))}
        if self.kind == "residual":
            model |= apply(_misfits, self.objective, at.plus(bread=self.solution["bread"]))

        def draw(i: int, rng: np.random.Generator, count: int) -> Arrays:
            used = np.flatnonzero(w[i])
            cell = {name: values[i, used] for name, values in model.items()} | {"y": y[i, used], "w": w[i, used]}
            drawn = np.zeros((count, w.shape[1]))
            if self.kind == "residual":
                drawn[:, used] = _residuals(loss, cell, self.solution["dispersion"][i], rng, count)
                return {"residual": drawn} | {k: np.broadcast_to(model[k][i], drawn.shape) for k in ("f", "phi")}
            if loss.counts:
                drawn[:, used] = _deaths(loss, cell, self.kind == "observed", rng, count)
            else:
                drawn[:, used] = _noisy(loss, cell, self.solution["dispersion"][i], rng, count)
            return {"y": drawn}

        return draw

    def finished(self, drawn: Arrays, w: np.ndarray) -> Arrays:
        """Turn the residuals of many replicates into observed values, all in one batch."""
        if "residual" not in drawn:
            return drawn
        assert self.loss is not None
        w = w.reshape(len(w), -1)
        if self.loss.counts:
            return {"y": apply(_counts_for, self.loss, Batch(drawn | {"w": w}, {}))}
        return {"y": np.where(w > 0, drawn["f"] + drawn["residual"] / np.sqrt(np.where(w > 0, w, 1)), 0)}

    def _transformed_counts(self, i: int, rng: np.random.Generator, count: int) -> Arrays:
        assert self.counts is not None
        assert self.loss is not None
        slots = len(self.counts) // self.batch.size
        data = self.counts.take(np.tile(np.arange(i * slots, (i + 1) * slots), count))
        deaths = data.values["deaths"]
        values = {**data.values, "deaths": np.where(np.isnan(deaths), np.nan, rng.poisson(np.nan_to_num(deaths)))}
        seen = observe(Data(data.index, data.edges, values, data.covariates), self.loss)
        used = self.batch.rows["w"][i].ravel() > 0
        return {name: seen[name].reshape(count, -1) * used for name in "yw"}


def _deaths(loss: Loss, cell: Arrays, observed: bool, rng: np.random.Generator, count: int) -> np.ndarray:
    f, y, w, phi = cell["f"], cell["y"], cell["w"], cell["phi"][0]
    shape = (count, len(w))
    if loss.family == "binomial":  # numbers at risk need not be whole, so draws from the nearest whole are rescaled
        whole = np.maximum(np.round(w), 1)
        return np.minimum(
            rng.binomial(whole.astype(np.int64), y / w if observed else -np.expm1(-f), shape) * (w / whole), w
        )
    if observed:
        return rng.poisson(y, shape)
    if phi > 1e-12:
        return rng.negative_binomial(1 / phi, 1 / (1 + phi * f * w), shape)
    return rng.poisson(f * w, shape)


def _noisy(loss: Loss, cell: Arrays, variance: float, rng: np.random.Generator, count: int) -> np.ndarray:
    shape = (count, len(cell["w"]))
    if loss.family == "laplace":
        return cell["f"] + rng.laplace(0, np.mean(np.abs(cell["y"] - cell["f"])), shape)
    return cell["f"] + rng.standard_normal(shape) * np.sqrt(variance / cell["w"])


def _residuals(loss: Loss, cell: Arrays, dispersion: float, rng: np.random.Generator, count: int) -> np.ndarray:
    """Residuals resampled among a fit's cells, after undoing the shrinkage that fitting gave them."""
    residual, drift = cell["residual" if loss.counts else "pearson"], 0.0
    if loss.counts:
        # A deviance residual has a mean of about minus a sixth of its count's skewness. That belongs to the cell.
        f, w, phi = cell["f"], cell["w"], cell["phi"]
        q = -np.expm1(-f)
        mean, curve = (w * q, -1 / w) if loss.family == "binomial" else (w * f, phi)
        skew = (1 + 2 * curve * mean) / np.sqrt(mean * (1 + curve * mean) + 1e-300)
        drift = -np.sqrt(dispersion) * np.clip(np.sqrt(dispersion) * skew, -2, 2) / 6
    # A cell that a parameter fits on its own has no residual to give.
    free = (1 - cell["leverage"]) * (loss.family != "laplace" and not loss.pooled) + (
        loss.family == "laplace" or loss.pooled
    )
    pool = ((residual - drift) / np.sqrt(np.maximum(free, 0.01)))[free > 0.01]
    pool = pool - pool.mean() if len(pool) else np.array([np.nan])
    return pool[(rng.random((count, len(residual))) * len(pool)).astype(int)] + drift


def _individuals(w: np.ndarray, clusters: np.ndarray | None, rng: np.random.Generator, count: int) -> np.ndarray:
    """New weights of the records. Whole weights count people, who are drawn one by one."""
    used, weights = np.flatnonzero(w), np.zeros((count, len(w)))
    if clusters is None and np.all(w == np.round(w)) and w.max() > 1:
        weights[:, used] = rng.multinomial(int(w.sum()), w[used] / w.sum(), count)
        return weights
    unit = np.arange(len(used)) if clusters is None else np.unique(clusters[used], return_inverse=True)[1]
    size = unit.max() + 1
    for row in weights:
        row[used] = w[used] * np.bincount(rng.integers(size, size=size), minlength=size)[unit]
    return weights
