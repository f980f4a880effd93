"""A rough view of one population's mortality, from which laws take their starting values."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmort.numerics import folded, log, total


class Sketch(NamedTuple):
    """Deaths and exposures at ages `x`. Unused cells have neither; rates come as one death per 1/rate of exposure.

    `year` is 1 for humans in years. In other data it is the time that plays a year's part, for starts that need one.
    """

    x: Array
    deaths: Array
    exposure: Array
    year: Any = 1.0

    @property
    def youngest(self) -> Array:
        """The lowest x of the cells in use."""
        return folded(jnp.minimum, jnp.where(self.exposure > 0, self.x, jnp.inf)).min()

    @property
    def oldest(self) -> Array:
        """The highest x of the cells in use."""
        return folded(jnp.maximum, jnp.where(self.exposure > 0, self.x, -jnp.inf)).max()

    def age_at(self, fraction: float) -> Array:
        """The age that lies a fraction of the way from the youngest to the oldest."""
        return self.youngest + fraction * (self.oldest - self.youngest)

    def between(self, low: Any, high: Any) -> "Sketch":
        """The cells in a range of ages. The others keep a trace of weight, which decides if the range is empty."""
        weight = jnp.where((self.x >= low) & (self.x <= high), 1, 1e-12)
        return self._replace(deaths=self.deaths * weight, exposure=self.exposure * weight)

    def part(self, low: float, high: float) -> "Sketch":
        """`between`, in fractions of the range of ages."""
        return self.between(self.age_at(low), self.age_at(high))

    def scaled(self, factor: Any) -> "Sketch":
        """The same ages with rates multiplied by `factor`."""
        return self._replace(exposure=self.exposure / factor)

    def level(self, shape: Any = 1.0) -> Array:
        """The factor on a hazard `shape` that gives the deaths observed."""
        return total(self.deaths) / total(self.exposure * shape)

    def line(self, z: Array | None = None) -> tuple[Array, Array]:
        """Intercept and slope of log rates on `z`, which is age by default, weighted by deaths."""
        z, unit = (self.x, self.year) if z is None else (z, 1.0)
        seen = self.deaths > 0
        y = log(jnp.where(seen, self.deaths / jnp.where(seen, self.exposure, 1), 1))
        weight = self.deaths / total(self.deaths)
        centre, mean = total(weight * z), total(weight * y)
        # The small constant gives a slope of zero where all deaths fall in one cell.
        slope = total(weight * (z - centre) * (y - mean)) / (total(weight * (z - centre) ** 2) + 1e-9 * unit**2)
        return mean - slope * centre, slope

    def regression(self, terms: list[Array]) -> list[Array]:
        """The coefficients of some terms for the rates, by least squares with Poisson weights and Gram-Schmidt."""
        root = 1 / jnp.sqrt(jnp.maximum(self.deaths, 1))
        columns = [term * self.exposure * root for term in terms] + [self.deaths * root]
        slopes = {}
        for i in range(len(terms)):
            for j in range(i + 1, len(columns)):
                slopes[i, j] = total(columns[i] * columns[j]) / total(columns[i] ** 2)
                columns[j] -= slopes[i, j] * columns[i]
        found: dict[int, Array] = {}
        for i in reversed(range(len(terms))):
            found[i] = slopes[i, len(terms)] - sum(slopes[i, j] * later for j, later in found.items())
        return [found[i] for i in range(len(terms))]

    def exponential(self) -> tuple[Array, Array]:
        """`a` and `b` of a hazard a·e^{bx} near the data."""
        b = self.line()[1]
        return self.level(jnp.exp(b * self.x)), b

    def senescence(self, old: float = 0.5) -> tuple[Array, Array]:
        """`a` and `b` of a rising hazard a·e^{bx} near the data of the older part of the ages."""
        older = self.part(old, 1)
        scale = jnp.maximum(self.oldest, 1e-3 * self.year)
        b = jnp.clip(older.line()[1], 0.5 / scale, 50 / scale)
        return older.level(jnp.exp(b * self.x)), b

    def floor(self) -> Array:
        """A rate near the lowest: that of the quietest tenth of the ages."""
        return jnp.min(jnp.stack([self.part(k / 10, (k + 1) / 10).level() for k in (0, 1, 2, 4, 9)]))
