"""Keeping a mixture's components apart over replicates, in which they may swap places."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.components import Components
from jaxmort.engine.coordinates import Coordinates
from jaxmort.inference.queries import fitted_cells
from jaxmort.laws.law import Law
from jaxmort.problems.problem import Problem
from jaxmort.problems.search import components_of

_AGES = np.linspace(0.05, 1.05, 21) ** 2  # as shares of the last age: densest in childhood, where small groups die


class _Mixture(NamedTuple):
    law: Law
    coordinates: Coordinates

    def survival(self, data: Arrays) -> Array:
        p = self.coordinates.for_law(list(data["theta"]), data)
        return jnp.stack([jnp.exp(-part.law.curves.cumulative(part.of(p), data["x"])) for part in self.law.form.parts])


class Relabeller(NamedTuple):
    """Gives each component the label of the original whose survival curve and share it is nearest."""

    mixture: _Mixture
    components: Components
    shared: Arrays

    @classmethod
    def of(cls, problem: Problem) -> "Relabeller | None":
        """None unless the law has components that nothing tells apart but their values."""
        if (components := components_of(problem)) is None:
            return None
        last = fitted_cells(problem)[0][-1] + 1 - problem.options.origin
        shared = {"x": last * _AGES, "fixed": problem.shared["fixed"], "origin": problem.shared["origin"]}
        return cls(_Mixture(problem.law, problem.space.coordinates), components, shared)

    def _features(self, theta: np.ndarray) -> np.ndarray:
        shares = np.exp(self.components.logits(theta))
        roots = np.sqrt(shares / shares.sum(axis=1, keepdims=True))
        curves = apply(_Mixture.survival, self.mixture, Batch({"theta": theta}, self.shared))
        return np.nan_to_num(np.concatenate([curves, roots[..., None]], axis=-1))

    def matched(self, theta: np.ndarray, originals: np.ndarray) -> np.ndarray:
        """Rows of coordinates with their components in the order of the `originals`."""
        distances = np.sum((self._features(originals)[:, :, None] - self._features(theta)[:, None]) ** 2, axis=-1)
        order = distances.argmin(axis=2)
        contested = (np.sort(order, axis=1) != np.arange(order.shape[1])).any(axis=1)
        for row in np.flatnonzero(contested):
            from scipy.optimize import linear_sum_assignment

            order[row] = linear_sum_assignment(distances[row])[1]
        return self.components.permuted(theta, order)
