"""The likelihood of individual records with late entry and right censoring."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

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
from jaxmort.numerics import log, once
from jaxmort.quadrature import FROM_ZERO


@dataclass(frozen=True)
class JointRecords(Joint):
    """A `Joint` whose members are the `Spells` of individual records."""

    law: Law
    coordinates: Coordinates

    @property
    def numbers_per_cell(self) -> int:
        # H may come from a table of steps, or from quadrature.
        return max(len(self.law.curves.breaks) + 1, len(FROM_ZERO[0]) if self.law.curves.increments else 1)

    def _parts(self, theta: Sequence[Array], data: Arrays) -> tuple[Array, Array]:
        """The log hazard at a death, and the hazard accumulated while at risk."""
        p, spell, curves = self.coordinates.for_law(theta, data), Spells.of(data), self.law.curves
        hazard = jnp.where(spell.used & (spell.died > 0), curves.hazard(p, spell.exit), 1)
        exposed = curves.cumulative(p, spell.exit) - curves.cumulative(p, spell.entry)
        return log(hazard), jnp.where(spell.used, jnp.where(exposed < -1e-12, np.nan, exposed), 0)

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
            # Outer products of the log hazard's gradient at the deaths estimate the information from first derivatives.
            roots = once(jnp.sqrt(w) * by_hazard)
            roots = jnp.concatenate([design[:0], *(design[self._span(p)] * root for p, root in enumerate(roots))])
            gradient = self._gradient(design, w * (by_exposure - by_hazard))
            return Quadratic(jnp.sum(w * (exposed - log_hazard)), gradient, roots @ roots.T)

        return self._summed(of_block, theta, data)

    def by_cell(self, theta: Array, data: Arrays) -> ByCell:
        def of_block(theta: Array, block: Arrays) -> ByCell:
            (log_hazard, exposed), (by_hazard, by_exposure) = self._with_slopes(theta, block)
            unit, root = block["weight"] * (exposed - log_hazard), jnp.sqrt(block["weight"])
            parts = unit, -unit, block["died"] - exposed, (root * (by_exposure - by_hazard)).T, (root * by_hazard).T
            return self._by_coefficient(block["design"], ByCell(*(part[:, None] for part in parts)))

        return self._joined(of_block, theta, data)
