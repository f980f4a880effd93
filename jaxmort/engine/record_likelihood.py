"""The likelihood of individual records.

A record contributes S(last alive)/S(entry), times the hazard for an exact death or the chance of dying within the
interval for any other, over the chance of dying between its entry and its right truncation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.algebra import jacobian
from jaxmort.engine.batches import Arrays
from jaxmort.engine.coordinates import Coordinates
from jaxmort.engine.joint import Joint
from jaxmort.engine.objective import ByCell, Quadratic
from jaxmort.engine.observations import Spells
from jaxmort.laws.law import Law
from jaxmort.numerics import exprel, failure, log, once
from jaxmort.quadrature import FROM_ZERO

_CERTAIN = 50.0  # a cumulative hazard that no one survives, as far as the arithmetic can tell
_LEAST_SURVIVAL = 1e-12  # of an interval, where it is found by subtraction from 1


class _Hazards(NamedTuple):
    """What a law says of a record. A term that no record of the fit needs is None.

    Attributes:
        at_death: The hazard at an exact death, and otherwise 1.
        exposed: H from the entry to the last age alive.
        interval: H over the interval of a death, and otherwise 0.
        window: H from the entry to the right truncation, and otherwise `_CERTAIN`.
    """

    at_death: Array
    exposed: Array
    interval: Array | None
    window: Array | None


def _capped(hazard: Array) -> Array:
    """A law may end life within a span. Its infinite H there must not reach a derivative."""
    return jnp.where(hazard > _CERTAIN, _CERTAIN, hazard)


def _terms(hazards: _Hazards, spell: Spells) -> tuple[Array, Array]:
    """The logarithm of the factor for a death, and minus that of the rest of the likelihood."""
    death, rest = hazards.at_death, hazards.exposed
    if hazards.interval is not None:
        death = jnp.where(spell.last_alive < spell.exit, failure(hazards.interval), death)
    if hazards.window is not None:
        rest += log(failure(hazards.window))
    return log(death), rest


def _martingale(hazards: _Hazards, spell: Spells) -> Array:
    """Deaths less the hazard borne, as expected from what is known: the score of a factor on the record's hazard."""
    deaths = spell.died if hazards.interval is None else spell.died / exprel(hazards.interval)
    return deaths - hazards.exposed - (0 if hazards.window is None else 1 / exprel(hazards.window))


def _roots(log_death: Array, by_death: Array, by_rest: Array, block: Arrays) -> Array:
    """By coordinate and record, vectors whose outer products estimate the information from first derivatives.

    For an exact death that is the gradient of the log hazard, and for an interval the root of the curvature in its H.
    Truncation takes information away, and only a record's whole score shows how much.
    """
    spell, roots = Spells.of(block), by_death
    if spell.last_alive is not None:
        survival = jnp.where(spell.last_alive < spell.exit, jnp.maximum(1 - jnp.exp(log_death), _LEAST_SURVIVAL), 1)
        roots = roots / jnp.sqrt(survival)
    if spell.right_truncation is not None:
        roots = jnp.where(spell.right_truncation < np.inf, by_death - by_rest, roots)
    return jnp.sqrt(spell.weight) * roots


@dataclass(frozen=True)
class JointRecords(Joint):
    """A `Joint` whose members are the `Spells` of individual records."""

    law: Law
    coordinates: Coordinates

    @property
    def numbers_per_cell(self) -> int:
        # H may come from a table of steps, or from quadrature.
        return max(len(self.law.curves.breaks) + 1, len(FROM_ZERO[0]) if self.law.curves.increments else 1)

    def _hazards(self, theta: Sequence[Array], data: Arrays) -> _Hazards:
        p, spell, curves = self.coordinates.for_law(theta, data), Spells.of(data), self.law.curves
        exact, interval, window = spell.used & (spell.died > 0), None, None
        at_entry, while_alive = curves.cumulative(p, spell.entry), curves.cumulative(p, spell.alive_until)
        if spell.last_alive is not None:
            between = spell.last_alive < spell.exit
            interval = _capped(curves.cumulative(p, spell.exit) - while_alive)
            exact, interval = exact & ~between, jnp.where(between, jnp.where(spell.used, interval, 1), 0)
        if spell.right_truncation is not None:
            truncated = spell.used & (spell.right_truncation < np.inf)
            at_end = curves.cumulative(p, jnp.where(truncated, spell.right_truncation, spell.exit))
            window = jnp.where(truncated, _capped(at_end - at_entry), _CERTAIN)
        exposed = while_alive - at_entry
        exposed = jnp.where(spell.used, jnp.where(exposed < -1e-12, np.nan, exposed), 0)
        return _Hazards(jnp.where(exact, curves.hazard(p, spell.exit), 1), exposed, interval, window)

    def _parts(self, theta: Sequence[Array], data: Arrays) -> tuple[Array, Array]:
        """For an exact record, the log hazard at a death and the hazard accumulated while at risk. See `_terms`."""
        return _terms(self._hazards(theta, data), Spells.of(data))

    def of_member(self, theta: Sequence[Array], data: Arrays) -> Array:
        log_hazard, exposed = self._parts(theta, data)
        return data["weight"] * (exposed - log_hazard)

    def _with_slopes(self, theta: Array, block: Arrays) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """`_parts` by record, and their derivatives by coordinate and record."""
        return jacobian(partial(self._each, self._parts, theta, block), jnp.zeros(self._dimensions))

    def quadratic(self, theta: Array, data: Arrays) -> Quadratic:
        def of_block(theta: Array, block: Arrays) -> Quadratic:
            (log_hazard, exposed), (by_hazard, by_exposure) = self._with_slopes(theta, block)
            w, design = block["weight"], block["design"]
            roots = once(_roots(log_hazard, by_hazard, by_exposure, block))
            roots = jnp.concatenate([design[:0], *(design[self._span(p)] * root for p, root in enumerate(roots))])
            gradient = self._gradient(design, w * (by_exposure - by_hazard))
            return Quadratic(jnp.sum(w * (exposed - log_hazard)), gradient, roots @ roots.T)

        return self._summed(of_block, theta, data)

    def by_cell(self, theta: Array, data: Arrays) -> ByCell:
        def of_block(theta: Array, block: Arrays) -> ByCell:
            (log_hazard, exposed), (by_hazard, by_exposure) = self._with_slopes(theta, block)
            unit, root = block["weight"] * (exposed - log_hazard), jnp.sqrt(block["weight"])
            residual = self._each(lambda *at: _martingale(self._hazards(*at), Spells.of(at[1])), theta, block)
            roots = _roots(log_hazard, by_hazard, by_exposure, block)
            parts = unit, -unit, residual, (root * (by_exposure - by_hazard)).T, roots.T
            return self._by_coefficient(block["design"], ByCell(*(part[:, None] for part in parts)))

        return self._joined(of_block, theta, data)
