"""The sampling error of a TOPALS standard that was given as counts.

The standard's log rate in each cell has an independent error, of variance one over its deaths. That error enters a
prediction directly, less the part that the fitted spline takes up. Both follow by the delta method.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.objective import Objective
from jaxmort.inference.quantities import Curve, Quantity
from jaxmort.laws import topals
from jaxmort.laws.forms import Topals
from jaxmort.laws.law import Law
from jaxmort.programs.plain import Axes
from jaxmort.programs.signatures import standing_in


def is_noisy(law: Law, quantity: Quantity) -> bool:
    """Whether the standard's error matters. The parameters are ratios to the standard as given, and have none."""
    return isinstance(law.form, Topals) and law.form.deaths is not None and isinstance(quantity, Curve)


@contextmanager
def _moved(law: Law, errors: Array) -> Iterator[None]:
    known = law.form.known
    assert known is not None
    with standing_in([known], [topals.with_errors(known.get(), errors)]):
        yield


def _no_errors(law: Law) -> Array:
    assert law.form.known is not None
    return jnp.zeros(law.form.known.values.shape[1])


def by_standard(curve: Any, data: Arrays) -> Array:
    """A kernel: a curve's values by the logarithm of the standard's rate in each step."""

    def values(errors: Array) -> Array:
        with _moved(curve.law, errors):
            return curve.values(data)

    return jax.jacfwd(values)(_no_errors(curve.law))


@dataclass(frozen=True)
class _Mixed:
    law: Law
    member: Objective

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        return self.member.axes(shapes)

    def derivatives(self, data: Arrays) -> Array:
        def value(errors: Array, theta: Array) -> Array:
            with _moved(self.law, errors):
                return self.member.value(theta, data)

        return jax.jacfwd(jax.grad(value), argnums=1)(_no_errors(self.law), data["theta"]).T


def per_error(law: Law, by_step: np.ndarray) -> np.ndarray:
    """From derivatives by each step to the changes for one standard error in each of the standard's cells."""
    assert isinstance(law.form, Topals)
    return by_step @ topals.errors_of_standard(law.form).T


def drawn(changes: np.ndarray, replicates: int, seed: int) -> np.ndarray:
    """From `per_error` by row and entry to shifts by row, replicate and entry. A replicate has one standard."""
    return np.random.default_rng(seed).standard_normal((replicates, changes.shape[-1])) @ changes.mT


def pulls(law: Law, member: Objective, batch: Batch) -> np.ndarray:
    """By row, how the gradient of its objective changes with each error of the standard."""
    return per_error(law, apply(_Mixed.derivatives, _Mixed(law, member), batch, weight=8))


# From populations to how their coordinates change with each error of the standard.
Response = Callable[[Any], np.ndarray]
