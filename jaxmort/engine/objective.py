"""What the solver minimises, for one population."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.algebra import jacobian, normal_equations
from jaxmort.engine.batches import Arrays
from jaxmort.engine.coordinates import Coordinates
from jaxmort.laws.law import Law, Params, along, increments
from jaxmort.laws.lifetimes import remaining, years_in_cell
from jaxmort.losses import Loss, dispersion_information
from jaxmort.numerics import failure, once, slope, total
from jaxmort.programs.plain import Axes, Axis

Rule = Literal["auto", "midpoint", "start"]


class Quadratic(NamedTuple):
    """An objective's value, its gradient, and a positive semi-definite stand-in for its Hessian."""

    value: Array
    gradient: Array
    information: Array


class Misfit(NamedTuple):
    """By cell: half the deviance, the log-likelihood and the Pearson residual."""

    unit: Array
    loglik: Array
    pearson: Array


class Cells(NamedTuple):
    """`Misfit`, and then by cell and coordinate the gradient and the vector whose outer product is the information."""

    unit: Array
    loglik: Array
    pearson: Array
    scores: Array
    roots: Array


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
        return Misfit(*self.cells(theta, data)[:3])

    def appraisal(self, theta: Array, data: Arrays) -> tuple[Array, Misfit]:
        """`value` and `misfit`, which may share their work."""
        return self.value(theta, data), self.misfit(theta, data)

    def cells(self, theta: Array, data: Arrays) -> Cells:
        raise NotImplementedError


@dataclass(frozen=True)
class Layout:
    """What the cells of a batch look like, as far as it changes the code.

    Attributes:
        within_years: Whether every closed cell lies within one year of age.
        breaks: 0 if no closed cell is wider than a year, and otherwise how many years the widest may touch.
        open: Whether a population has an open cell, whose position is `data["open"]`.
    """

    within_years: bool = True
    breaks: int = 0
    open: bool = False

    def under(self, law: Law) -> "Layout":
        """Without what makes no difference to this law's code, so that more data share it."""
        return Layout(
            self.within_years or not law._increments, self.breaks if law._breaks else min(self.breaks, 1), self.open
        )


def cell_hazards(law: Law, p: Params, edges: Array, layout: Layout) -> Array:
    """H over each cell."""
    return increments(law, p, edges) if layout.within_years else jnp.diff(law._cumulative(p, edges))


def cell_rates(law: Law, p: Params, data: Arrays, layout: Layout, rule: Rule) -> Array:
    """The death rate of each cell. In `edges`, an open cell is as wide as the one before."""
    edges = data["edges"]
    starts, widths = edges[:-1], jnp.diff(edges)
    if rule != "auto":
        return law._hazard(p, starts + widths / 2 if rule == "midpoint" else starts)
    hazards = cell_hazards(law, p, edges, layout)
    rates = hazards * (1 / jnp.where(widths > 0, widths, 1))
    if layout.breaks:
        wide = widths > 1 + 1e-9
        years = jax.vmap(partial(years_in_cell, law, p, breaks=layout.breaks))(starts, widths)
        rates = jnp.where(wide, failure(hazards) / jnp.where(wide, years, 1), rates)
    if layout.open:
        last = jnp.arange(starts.size) == data["open"]
        rates = jnp.where(last, 1 / remaining(law, p, starts[data["open"]], panels=8), rates)
    return rates


@dataclass(frozen=True)
class Schedule(Objective):
    """A law against one population's cells, which are `y` and `w` between `edges`. A cell with w = 0 is left out."""

    law: Law
    coordinates: Coordinates
    loss: Loss
    rule: Rule
    layout: Layout
    in_q: bool = False

    def axes(self, shapes: Mapping[str, tuple[int, ...]]) -> Axes:
        return {"y": (Axis("cells"),), "w": (Axis("cells"),), "edges": (Axis("cells", more=1),)}

    def fitted(self, theta: Sequence[Array], data: Arrays) -> tuple[Array, Array]:
        """The law's value for each cell on the loss's scale, NaN if negative; and the dispersion `phi`."""
        p = self.coordinates.for_law(theta, data)
        phi = p.pop("phi") if self.loss.saturated else 0.0
        target = jnp.where(data["w"] > 0, self._target(p, data), 0.5)
        return self.loss.scale(jnp.where(target < -1e-14, np.nan, jnp.abs(target))), jnp.asarray(phi, target.dtype)

    def _target(self, p: Params, data: Arrays) -> Array:
        edges, kind = data["edges"], self.loss.target
        if kind == "rate" and not self.in_q:
            return cell_rates(self.law, p, data, self.layout, self.rule)
        if kind in ("rate", "hazard"):
            hazards = cell_hazards(self.law, p, edges, self.layout)
            return hazards if kind == "hazard" else failure(hazards)
        so_far = along(self.law, p, edges) if self.layout.within_years else self.law._cumulative(p, edges)
        since = so_far - so_far[data["first"]]
        if kind == "cumulative":
            return jnp.where(jnp.diff(since) < -1e-12, np.nan, since[1:])
        alive = jnp.exp(-since)
        return alive[:-1] - jnp.where(jnp.arange(edges.size - 1) == data.get("open", -1), 0, alive[1:])

    def _terms(self, f: Array, y: Array, w: Array, phi: Array) -> Array:
        unit = self.loss.unit(f, y, w, phi) + 0 * f  # the product passes NaN on from a cell without deaths
        return unit + self.loss.saturated(y, phi) if self.loss.saturated else unit

    def _compared(self, f: Array, phi: Array, data: Arrays) -> tuple[Array, Array]:
        if self.loss.pooled:
            f = jnp.sum(f * data["w"], keepdims=True) / (jnp.sum(data["w"]) + 1e-300)
        return f, phi

    def _observed(self, data: Arrays) -> tuple[Array, ...]:
        return tuple(jnp.sum(data[name], keepdims=True) if self.loss.pooled else data[name] for name in "yw")

    def _value(self, f: Array, phi: Array, data: Arrays) -> Array:
        y, w = self._observed(data)
        return jnp.sum(self._terms(self._compared(f, phi, data)[0], y, w, phi))

    def value(self, theta: Array | Sequence[Array], data: Arrays) -> Array:
        return self._value(*self.fitted(list(theta), data), data)

    def appraisal(self, theta: Array, data: Arrays) -> tuple[Array, Misfit]:
        f, phi = self.fitted(list(theta), data)
        f = once(f)
        return self._value(f, phi, data), self._misfit(f, phi, data)[0]

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        (f, phi), (slopes, of_phi) = jacobian(lambda t: self._compared(*self.fitted(t, data), data), theta)
        f, (y, w) = once(f), self._observed(data)
        terms, score = slope(lambda f: self._terms(f, y, w, phi), f)
        gradient, information = normal_equations(slopes, score, self.loss.information(f, y, w, phi))
        if self.loss.saturated:
            gradient += of_phi * jnp.sum(slope(partial(self._terms, f, y, w), phi)[1])
            information += jnp.outer(of_phi, of_phi) * jnp.sum(dispersion_information(f, w, phi))
        return Quadratic(total(terms), gradient, information)

    def _misfit(self, f: Array, phi: Array, data: Arrays) -> tuple[Misfit, Array, Array]:
        """Also each cell's score in f, and the root of its information."""
        f, y, w = once(f), data["y"], data["w"]
        unit, score = slope(lambda f: self.loss.unit(f, y, w, phi), f)
        root = jnp.sqrt(self.loss.information(f, y, w, phi))
        if self.loss.family == "laplace":
            unit, score, root = w * jnp.abs(f - y) / 2, w * (f - y), jnp.sqrt(w)
        loglik = -unit - self.loss.constant(y, w) - (self.loss.saturated(y, phi) if self.loss.saturated else 0)
        return Misfit(unit + 0 * f, jnp.where(w > 0, loglik, 0), -score / jnp.where(root > 0, root, 1)), score, root

    def misfit(self, theta: Array, data: Arrays) -> Misfit:
        return self._misfit(*self.fitted(list(theta), data), data)[0]

    def cells(self, theta: Array, data: Arrays) -> Cells:
        (f, phi), (slopes, of_phi) = jacobian(lambda t: self.fitted(t, data), theta)
        misfit, score, root = self._misfit(f, phi, data)
        scores = (slopes * score).T
        if self.loss.saturated:
            scores += jnp.outer(slope(partial(self._terms, f, data["y"], data["w"]), phi)[1], of_phi)
        return Cells(*misfit, scores, (slopes * root).T)


def quadratic_of(objective: Objective, data: Arrays) -> Quadratic:
    return objective.quadratic(data["theta"], data)
