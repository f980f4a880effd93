"""The members of a joint fit one by one, each at coordinates of its own, summed by group."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays, Batch, apply, shape_for
from jaxmort.engine.joint import Joint, JointSchedules
from jaxmort.engine.objective import Misfit, Objective, Quadratic, quadratic_of
from jaxmort.engine.threads import on_every_core
from jaxmort.programs import choice
from jaxmort.programs.plain import Axes

_MOST_FORWARD = 4  # coordinates up to which forward mode is about as quick as reverse mode


@dataclass(frozen=True)
class _OneRecord(Objective):
    """A record has no expected information without a model of its censoring, so it gives its Hessian."""

    records: Joint

    def value(self, theta: Array, data: Arrays) -> Array:
        return self.records.of_member(list(theta), data)

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        def slopes(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            gradient, value = jax.jacfwd(lambda t: (self.value(t, data),) * 2, has_aux=True)(theta)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slopes, has_aux=True)(theta)
        return Quadratic(value, gradient, hessian)

    def misfit(self, theta: Array, data: Arrays) -> Misfit:
        value = self.value(theta, data)[None]
        return Misfit(value, -value, jnp.full(1, np.nan))


def one_member(objective: Joint) -> Objective:
    """The objective of one member, in the coordinates of its own parameters."""
    if isinstance(objective, JointSchedules):
        return objective.member
    return _OneRecord(replace(objective, parameter_of=(), modelled=(), varying=()))


class Curvature(NamedTuple):
    """The exact Hessian, and the gradient of half the trace of a given covariance times the information."""

    hessian: Any
    bending: Any


@dataclass(frozen=True)
class _Curvatures:
    member: Objective
    forward: bool

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        return self.member.axes(shapes)

    def of(self, data: Arrays) -> Curvature:
        def trace(theta: Array) -> Array:
            return jnp.sum(self.member.quadratic(theta, data).information * data["covariance"]) / 2

        derivative: Any = jax.jacfwd if self.forward else jax.grad
        return Curvature(
            jax.jacfwd(derivative(self.member.value))(data["theta"], data), derivative(trace)(data["theta"])
        )


def _totals(member: Objective, data: Arrays) -> Misfit:
    misfit = member.misfit(data["theta"], data)
    return Misfit(jnp.sum(misfit.half_deviance), jnp.sum(misfit.loglik), jnp.sum(misfit.pearson**2))


class Members(NamedTuple):
    """Members in the order of their groups, of which each has at least one.

    Attributes:
        design: By member, the matrix from the fit's coefficients to its coordinates.
        group: Each one's group, counted from 0.
    """

    objective: Objective
    batch: Batch
    design: np.ndarray
    group: np.ndarray

    @property
    def groups(self) -> int:
        return int(self.group[-1]) + 1

    def of_groups(self, groups: np.ndarray) -> tuple["Members", Any]:
        """The members of some groups, which are in rising order and get new numbers; and their positions."""
        if len(groups) == self.groups:
            return self, slice(None)
        rows = np.flatnonzero(np.isin(self.group, groups))
        group = np.searchsorted(groups, self.group[rows])
        return Members(self.objective, self.batch.take(rows), self.design[rows], group), rows

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Values by member, as sums by group."""
        if self.groups == len(self.group):
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.group, prepend=-1)))

    def quadratics(self, theta: np.ndarray) -> Quadratic:
        return _each(quadratic_of, self.objective, self.batch.plus(theta=theta))

    def totals(self, theta: np.ndarray) -> Misfit:
        """By member, the sums of half the deviance, the log-likelihood and the squared Pearson residuals."""
        return _each(_totals, self.objective, self.batch.plus(theta=theta))

    def curvatures(self, theta: np.ndarray, covariance: np.ndarray) -> Curvature:
        batch, forward = self.batch.plus(theta=theta, covariance=covariance), theta.shape[1] <= _MOST_FORWARD
        found = _each(_Curvatures.of, _Curvatures(self.objective, forward), batch)
        if not forward and not all(np.isfinite(part).all() for part in found):
            # In reverse mode, a cell that is masked out can poison the rest.
            return _each(_Curvatures.of, _Curvatures(self.objective, True), batch)
        return found


def _each(kernel: Callable[..., Any], model: Any, batch: Batch) -> Any:
    """The kernel's results with a row per member. Compiled code takes its share of them on every core."""
    weight = max(batch.rows["theta"].shape[1] // 3, 1)
    step = shape_for(batch.rows)[0]
    if not choice.chosen() or batch.size <= step:
        return apply(kernel, model, batch, weight)
    shares = [batch.take(slice(first, first + step)) for first in range(0, batch.size, step)]
    parts = on_every_core([partial(apply, kernel, model, share, weight) for share in shares])
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)
