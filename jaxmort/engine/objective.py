"""What the solver minimises, for one population."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.algebra import jacobian, normal_equations
from jaxmort.engine.batches import Arrays
from jaxmort.engine.coordinates import Coordinates
from jaxmort.engine.observations import Cells
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law
from jaxmort.laws.lifetimes import remaining, years_in_cell
from jaxmort.losses import Loss, dispersion_information
from jaxmort.numerics import failure, once, slope, total
from jaxmort.programs.plain import Axes, Axis

Rule = Literal["auto", "midpoint", "start"]


class Quadratic(NamedTuple):
    """An objective's value, its gradient, and a positive semi-definite stand-in for its Hessian."""

    value: Any
    gradient: Any
    information: Any


_NO_PENALTY = Quadratic(0.0, 0.0, 0.0)


class Misfit(NamedTuple):
    """By cell: half the deviance, the log-likelihood and the Pearson residual."""

    half_deviance: Any
    loglik: Any
    pearson: Any


class ByCell(NamedTuple):
    """`Misfit`, and then by cell and coordinate the gradient and the vector whose outer product is the information."""

    half_deviance: Array
    loglik: Array
    pearson: Array
    scores: Array
    roots: Array

    def leverage(self, inverse: Array) -> Array:
        """How far each cell draws the fit to itself, from the `inverse` of the information."""
        return jnp.sum(self.roots @ inverse * self.roots, axis=1)


class Approximable(Protocol):
    """All that scoring needs of an objective."""

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic: ...


class Objective(ABC):
    """Minus a log-likelihood, or half a sum of squares. Instances are hashable and hold no data."""

    @abstractmethod
    def value(self, theta: Array, data: Arrays) -> Array: ...

    @abstractmethod
    def quadratic(self, theta: Array, data: Arrays) -> Quadratic: ...

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        """The axes of one problem's arrays that may have any length in a NumPy program."""
        return {}

    def hessian(self, theta: Array, data: Arrays) -> Array:
        """The exact second derivatives. Forward mode is safe from NaN in cells that are masked out."""
        return jax.jacfwd(jax.jacfwd(self.value))(theta, data)

    def misfit(self, theta: Array, data: Arrays) -> Misfit:
        return Misfit(*self.by_cell(theta, data)[:3])

    def appraisal(self, theta: Array, data: Arrays) -> tuple[Array, Misfit]:
        """`value` and `misfit`, which may share their work."""
        return self.value(theta, data), self.misfit(theta, data)

    def by_cell(self, theta: Array, data: Arrays) -> ByCell:
        raise NotImplementedError


@dataclass(frozen=True)
class Layout:
    """What the cells of a batch look like, as far as it changes the code.

    Attributes:
        within_years: Whether every closed cell lies within one year of age.
        breaks: 0 if every closed cell is `narrow`, and otherwise how many jumps of the hazard the widest may hold.
        open: Whether a population has an open cell.
        narrow: The width up to which a cell's rate is its mean hazard: a year, or its like on the data's scale of time.
    """

    within_years: bool = True
    breaks: int = 0
    open: bool = False
    narrow: float = 1.0

    def under(self, law: Law) -> "Layout":
        """Without what makes no difference to this law's code, so that more data share it."""
        return Layout(
            self.within_years or not law.curves.increments,
            self.breaks if law.curves.breaks else min(self.breaks, 1),
            self.open,
            self.narrow,
        )


def cell_hazards(law: Law, p: Params, edges: Array, layout: Layout) -> Array:
    """H over each cell."""
    return law.curves.over_cells(p, edges) if layout.within_years else jnp.diff(law.curves.cumulative(p, edges))


def cell_rates(law: Law, p: Params, edges: Array, open_at: Array, layout: Layout, rule: Rule) -> Array:
    """The death rate of each cell. `edges` and `open_at` are as in `Cells`."""
    starts, widths = edges[:-1], jnp.diff(edges)
    if rule != "auto":
        return law.curves.hazard(p, starts + widths / 2 if rule == "midpoint" else starts)
    hazards = cell_hazards(law, p, edges, layout)
    rates = hazards * (1 / jnp.where(widths > 0, widths, 1))
    if layout.breaks:
        wide = widths > layout.narrow * (1 + 1e-9)
        years = jax.vmap(partial(years_in_cell, law, p, breaks=layout.breaks))(starts, widths)
        rates = jnp.where(wide, failure(hazards) / jnp.where(wide, years, 1), rates)
    if layout.open:
        last = jnp.arange(starts.size) == open_at
        rates = jnp.where(last, 1 / remaining(law, p, starts[open_at], panels=8), rates)
    return rates


@dataclass(frozen=True)
class Schedule(Objective):
    """A law against one population's `Cells`. A loss on rates compares probabilities of dying if `in_q`."""

    law: Law
    coordinates: Coordinates
    loss: Loss
    rule: Rule
    layout: Layout
    in_q: bool = False

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        return {"observed": (Axis("cells"),), "weight": (Axis("cells"),), "edges": (Axis("cells", more=1),)}

    def fitted(self, theta: Sequence[Array], data: Arrays) -> tuple[Array, Array]:
        """The law's value for each cell on the loss's scale, NaN if negative; and the dispersion `phi`."""
        p, cells = self.coordinates.for_law(theta, data), Cells.of(data)
        phi = p.pop("phi") if self.loss.saturated else 0.0
        target = jnp.where(cells.used, self._target(p, cells), 0.5)
        return self.loss.scale(jnp.where(target < -1e-14, np.nan, jnp.abs(target))), jnp.asarray(phi, target.dtype)

    def _target(self, p: Params, cells: Cells) -> Array:
        edges, kind, curves = cells.edges, self.loss.target, self.law.curves
        if kind == "rate" and not self.in_q:
            return cell_rates(self.law, p, edges, cells.open, self.layout, self.rule)
        if kind in ("rate", "hazard"):
            hazards = cell_hazards(self.law, p, edges, self.layout)
            return hazards if kind == "hazard" else failure(hazards)
        so_far = curves.at_edges(p, edges) if self.layout.within_years else curves.cumulative(p, edges)
        since = so_far - so_far[cells.first]
        if kind == "cumulative":
            return jnp.where(jnp.diff(since) < -1e-12, np.nan, since[1:])
        alive, is_open = jnp.exp(-since), jnp.arange(edges.size - 1) == (cells.open if self.layout.open else -1)
        return alive[:-1] - jnp.where(is_open, 0, alive[1:])

    def _terms(self, fitted: Array, phi: Array, cells: Cells) -> Array:
        # The product passes NaN on from a cell without deaths.
        terms = self.loss.half_deviance(fitted, cells.observed, cells.weight, phi) + 0 * fitted
        return terms + self.loss.saturated(cells.observed, phi) if self.loss.saturated else terms

    def _compared(self, fitted: Array, cells: Cells) -> tuple[Array, Cells]:
        """The values and the cells as they are, or as one if the loss compares only their totals."""
        if not self.loss.pooled:
            return fitted, cells
        pooled = Cells(jnp.sum(cells.observed, keepdims=True), jnp.sum(cells.weight, keepdims=True))
        return jnp.sum(fitted * cells.weight, keepdims=True) / (pooled.weight + 1e-300), pooled

    def _value(self, fitted: Array, phi: Array, cells: Cells) -> Array:
        fitted, cells = self._compared(fitted, cells)
        return jnp.sum(self._terms(fitted, phi, cells))

    def value(self, theta: Array | Sequence[Array], data: Arrays) -> Array:
        return self._value(*self.fitted(list(theta), data), Cells.of(data)) + self.penalty(theta, data).value

    def penalty(self, theta: Array | Sequence[Array], data: Arrays) -> Quadratic:
        """The law's squared roughness, which is 0 for most."""
        if (roughness := self.law.curves.roughness) is None:
            return _NO_PENALTY
        steps, slopes = jacobian(lambda t: roughness(self.coordinates.for_law(t, data)), jnp.array(theta, float))
        return Quadratic(steps @ steps, 2 * slopes @ steps, 2 * slopes @ slopes.T)

    def appraisal(self, theta: Array, data: Arrays) -> tuple[Array, Misfit]:
        (fitted, phi), cells = self.fitted(list(theta), data), Cells.of(data)
        fitted = once(fitted)
        misfit = self._misfit(fitted, phi, cells)[0]
        is_deviance = not (self.loss.pooled or self.loss.saturated or self.loss.family == "laplace")
        value = total(misfit.half_deviance) if is_deviance else self._value(fitted, phi, cells)
        return value + self.penalty(theta, data).value, misfit

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        def compared(theta: Sequence[Array]) -> tuple[Array, Array]:
            fitted, phi = self.fitted(theta, data)
            return self._compared(fitted, Cells.of(data))[0], phi

        (fitted, phi), (slopes, of_phi) = jacobian(compared, theta)
        fitted, cells = once(fitted), self._compared(fitted, Cells.of(data))[1]
        terms, score = slope(lambda fitted: self._terms(fitted, phi, cells), fitted)
        curvature = self.loss.information(fitted, cells.observed, cells.weight, phi)
        gradient, information = normal_equations(slopes, score, curvature)
        if self.loss.saturated:
            gradient += of_phi * jnp.sum(slope(lambda phi: self._terms(fitted, phi, cells), phi)[1])
            information += jnp.outer(of_phi, of_phi) * jnp.sum(dispersion_information(fitted, cells.weight, phi))
        at = Quadratic(total(terms), gradient, information)
        return jax.tree.map(jnp.add, at, self.penalty(theta, data)) if self.law.curves.roughness else at

    def _misfit(self, fitted: Array, phi: Array, cells: Cells) -> tuple[Misfit, Array, Array]:
        """Also each cell's score in the fitted value, and the root of its information."""
        loss, fitted, observed, weight = self.loss, once(fitted), cells.observed, cells.weight
        half, score = slope(lambda fitted: loss.half_deviance(fitted, observed, weight, phi), fitted)
        root = jnp.sqrt(loss.information(fitted, observed, weight, phi))
        if loss.family == "laplace":
            half, score, root = weight * jnp.abs(fitted - observed) / 2, weight * (fitted - observed), jnp.sqrt(weight)
        loglik = -half - loss.constant(observed, weight) - (loss.saturated(observed, phi) if loss.saturated else 0)
        pearson = -score / jnp.where(root > 0, root, 1)
        return Misfit(half + 0 * fitted, jnp.where(cells.used, loglik, 0), pearson), score, root

    def misfit(self, theta: Array, data: Arrays) -> Misfit:
        return self._misfit(*self.fitted(list(theta), data), Cells.of(data))[0]

    def by_cell(self, theta: Array, data: Arrays) -> ByCell:
        (fitted, phi), (slopes, of_phi) = jacobian(lambda t: self.fitted(t, data), theta)
        cells = Cells.of(data)
        misfit, score, root = self._misfit(fitted, phi, cells)
        scores = (slopes * score).T
        if self.loss.saturated:
            scores += jnp.outer(slope(lambda phi: self._terms(fitted, phi, cells), phi)[1], of_phi)
        return ByCell(*misfit, scores, (slopes * root).T)


def quadratic_of(objective: Objective, data: Arrays) -> Quadratic:
    return objective.quadratic(data["theta"], data)
