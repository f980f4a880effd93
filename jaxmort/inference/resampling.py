"""Drawing the data of bootstrap replicates, on the host.

Each fit and run of replicates has a random stream of its own, keyed by the seed and the fit's keys. So a replicate
does not depend on the other populations, on the size of a batch, or on where it is computed.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.joint import Joint, JointSchedules
from jaxmort.engine.objective import Schedule
from jaxmort.inference import draws
from jaxmort.inference.cellwise import Steps, contributions_in
from jaxmort.losses import Loss
from jaxmort.problems.cells import observe
from jaxmort.problems.overdispersion import dispersion
from jaxmort.problems.problem import Problem

KINDS = ("parametric", "observed", "residual", "wild", "individuals")
# The kind of bootstrap that makes the same assumptions as each kind of covariance.
KIND_FOR = {"model": "parametric", "quasi": "residual", "sandwich": "wild"}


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


class Scheme(NamedTuple):
    """One of `KINDS`, and for records the number of each one's cluster, if they are resampled in clusters."""

    kind: str
    clusters: np.ndarray | None = None

    def needs_residuals(self, problem: Problem) -> bool:
        return self.kind in ("residual", "wild") or (problem.least_squares and self.kind == "parametric")

    def clusters_by_fit(self, problem: Problem) -> np.ndarray:
        """How many clusters have records in use."""
        assert self.clusters is not None
        used, count = problem.spells.used, int(self.clusters.max()) + 1
        pairs = np.unique(problem.fit_of[used].astype(np.int64) * count + self.clusters[used])
        return np.bincount(pairs // count, minlength=len(problem.index))


# From a fit's position, a stream and a number of replicates to the arrays that they change.
Draw = Callable[[int, np.random.Generator, int], Arrays]


def _fitted(objective: Schedule | JointSchedules, data: Arrays) -> Arrays:
    fitted, phi = objective.fitted(data["theta"], data)
    return {"fitted": fitted, "phi": jnp.broadcast_to(jnp.asarray(phi, float)[..., None], fitted.shape)}


def _residuals(objective: Schedule | Joint, data: Arrays) -> Arrays:
    cells = objective.by_cell(data["theta"], data)
    deviance = jnp.sign(cells.pearson) * jnp.sqrt(2 * jnp.maximum(cells.half_deviance, 0))
    return {"deviance": deviance, "pearson": cells.pearson, "leverage": cells.leverage(data["bread"])}


def _in_place(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Rows with a column for each entry that is `used`, spread out with zeros for the others."""
    whole = np.zeros((len(values), len(used)))
    whole[:, used] = values
    return whole


def _wild_steps(
    loss: Loss, observed: np.ndarray, steps: Steps, fit: int, rng: np.random.Generator, count: int
) -> Arrays:
    """The wild bootstrap under a loss on l or d, where the noise of each cell is passed on to the later ones."""
    size, used = steps.error[fit] / (1 - steps.leverage[fit]), steps.error[fit] != 0
    noise = _in_place(size[used] * draws.wild_factors((count, used.sum()), rng), used.ravel())
    change = steps.slope[fit] * np.cumsum(noise.reshape(count, *size.shape), axis=-1)
    moved = observed[fit] + (-np.diff(change, prepend=0) if loss.target == "deaths" else change)
    return {"observed": moved.reshape(count, -1)}


class Sampler(NamedTuple):
    """Draws replicates for a block of fits.

    Attributes:
        counts: For `observed` under least squares, the data of the block's members, padded as in the batch.
        clusters, people: For `individuals`, each record's cluster and its number of people, by fit.
        known: The fitted cells, of an objective that is neither one schedule nor a joint fit.
    """

    kind: str
    loss: Loss | None
    objective: Any
    batch: Batch
    solution: Solution
    dispersion: np.ndarray
    counts: Data | None = None
    clusters: np.ndarray | None = None
    people: np.ndarray | None = None
    known: draws.FittedCells | None = None

    @classmethod
    def of(cls, problem: Problem, solution: Solution, scheme: Scheme, fits: np.ndarray) -> "Sampler":
        data, own, counts, clusters = problem.data, solution.take(fits), None, None
        if scheme.kind == "observed" and problem.least_squares and isinstance(data, Data):
            counts = data.take(problem.gather({"row": np.arange(len(data))}, fits)["row"].ravel())
        if scheme.clusters is not None:
            clusters = problem.gather({"cluster": scheme.clusters}, fits)["cluster"]
        spread = dispersion(own.pearson, problem.n[fits] - problem.size)
        people = None if isinstance(data, Data) else problem.gather({"people": data.weight}, fits)["people"]
        batch = problem.batch(fits)
        return cls(scheme.kind, problem.loss, problem.objective, batch, own, spread, counts, clusters, people)

    def prepared(self) -> Draw:
        """The function that draws, with what all its calls share computed."""
        if self.loss is None:
            return self._records
        if self.counts is not None:
            return self._rates_of_counts
        if self.kind == "wild" and self.loss.inherits:
            found = contributions_in(self.objective, self.batch.plus(theta=self.solution.theta))
            steps = Steps.of(self.loss, found, self.solution.variances[:, 1])
            return partial(_wild_steps, self.loss, found.observed, steps)
        cells = self.known or self._fitted_cells()
        if self.loss.family == "poisson" and self.kind in ("parametric", "observed"):
            # The usual case needs no choice of cells: a mean of 0 takes nothing from the stream.
            means = cells.observed if self.kind == "observed" else cells.fitted * cells.weight
            return lambda fit, rng, count: {"observed": rng.poisson(means[fit], (count, means.shape[1]))}
        return partial(self._cells, self.loss, cells)

    def finished(self, parts: list[Arrays], weight: np.ndarray) -> Arrays:
        """Many draws as one. Their residuals are turned into observed values, all in one batch."""
        drawn = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if "residual" not in drawn or self.loss is None:
            return drawn
        weight = weight.reshape(len(weight), -1)
        if self.loss.counts:
            return {"observed": apply(draws.deaths_with_residuals, self.loss, Batch(drawn | {"weight": weight}, {}))}
        errors = drawn["residual"] / np.sqrt(np.where(weight > 0, weight, 1))
        return {"observed": np.where(weight > 0, drawn["fitted"] + errors, 0)}

    def lacks_deaths(self, replicates: Batch) -> np.ndarray:
        """Which replicates have no death at all, and so no optimum."""
        rows = replicates.rows
        if self.loss is not None and not self.loss.counts:
            return np.zeros(replicates.size, bool)
        deaths = rows["died"] * rows["weight"] if self.loss is None else rows["observed"]
        return ~deaths.reshape(replicates.size, -1).any(axis=1)

    def _fitted_cells(self) -> draws.FittedCells:
        at = self.batch.plus(theta=self.solution.theta)
        arrays = {name: at.rows[name] for name in ("observed", "weight")} | apply(_fitted, self.objective, at)
        if self.kind in ("residual", "wild"):
            arrays |= apply(_residuals, self.objective, at.plus(bread=self.solution.variances[:, 1]))
        return draws.FittedCells(**{name: values.reshape(at.size, -1) for name, values in arrays.items()})

    def _cells(self, loss: Loss, every: draws.FittedCells, fit: int, rng: np.random.Generator, count: int) -> Arrays:
        cells, used = every.used_by(fit), every.weight[fit] > 0
        if self.kind == "residual":
            residual = _in_place(draws.residuals(loss, cells, self.dispersion[fit], rng, count), used)
            fitted, phi = (np.broadcast_to(values[fit], residual.shape) for values in (every.fitted, every.phi))
            return {"residual": residual, "fitted": fitted, "phi": phi}
        if self.kind == "wild":
            drawn = draws.wild(loss, cells, self.dispersion[fit], rng, count)
            return {name: _in_place(values, used) for name, values in drawn.items()}
        if loss.counts:
            return {"observed": _in_place(draws.deaths(loss, cells, self.kind == "observed", rng, count), used)}
        return {"observed": _in_place(draws.noisy_values(loss, cells, self.dispersion[fit], rng, count), used)}

    def _records(self, fit: int, rng: np.random.Generator, count: int) -> Arrays:
        assert self.people is not None
        weight = self.batch.rows["weight"][fit]
        used = weight > 0
        people, clusters = self.people[fit, used], None if self.clusters is None else self.clusters[fit, used]
        drawn = draws.record_weights(people, clusters, rng, count)
        return {"weight": _in_place(drawn * (weight[used] / people), used)}

    def _rates_of_counts(self, fit: int, rng: np.random.Generator, count: int) -> Arrays:
        """Deaths drawn around those observed, as the loss sees them."""
        assert self.counts is not None
        assert self.loss is not None
        members = len(self.counts) // self.batch.size
        data = self.counts.take(np.tile(np.arange(fit * members, (fit + 1) * members), count))
        deaths = data.values["deaths"]
        values = {**data.values, "deaths": np.where(np.isnan(deaths), np.nan, rng.poisson(np.nan_to_num(deaths)))}
        seen = observe(replace(data, values=values), self.loss)
        used = self.batch.rows["weight"][fit].ravel() > 0
        return {"observed": seen.observed.reshape(count, -1) * used, "weight": seen.weight.reshape(count, -1) * used}
