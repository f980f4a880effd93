"""Starting values: one set from the data, and an even, deterministic spread of others around it."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays, Batch
from jaxmort.engine.coordinates import Coordinates
from jaxmort.laws.freezing import start_fingerprint
from jaxmort.laws.law import Law
from jaxmort.laws.parameter import Parameter
from jaxmort.laws.sketch import Sketch
from jaxmort.programs.plain import Axes, Axis

_FIRST_DRAW = 0.55  # beside the middle, where a parameter of either sign would be 0


class Offers(NamedTuple):
    """`Starter.values`, and the first of the `Space.starts` that follow from them."""

    values: Any
    first: Any


@dataclass(frozen=True)
class Starter:
    """A law's starting values from a sketch of the data: a row for each that it offers, NaN where it says nothing."""

    law: Law
    coordinates: Coordinates
    fingerprint: str

    @classmethod
    def of(cls, law: Law, coordinates: Coordinates) -> "Starter":
        return cls(law, coordinates, start_fingerprint(law))

    def axes(self, shapes: Any) -> Axes:
        return dict.fromkeys(("x", "deaths", "exposure"), (Axis("cells"),))

    def values(self, data: Arrays) -> Array:
        sketch = Sketch(*(data[name] for name in Sketch._fields))
        given = dict(self.law.start(sketch)) if self.law.start else {}
        given |= {name: given[name] + data["origin"] for name in self.coordinates.ages if name in given}
        columns = [jnp.atleast_1d(jnp.asarray(given.get(name, np.nan), float)) for name in self.coordinates.free]
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=1) if columns else jnp.zeros((1, 0))

    def offers(self, data: Arrays) -> Offers:
        """The kernel of the starts, for a sketch that has been through `Space.posed`."""
        values = self.values(data)
        first = jnp.where(jnp.isnan(data["given"]), values[0], data["given"])
        first = jnp.where(jnp.isfinite(first), first, data["drawn"])
        theta = _coordinates_of(first, self.coordinates, data["whole"], jnp)
        return Offers(values, jnp.clip(theta, data["lower"], data["upper"]))


def _coordinates_of(values: Any, coordinates: Coordinates, whole: Any, xp: Any) -> Any:
    """Starting values as coordinates. Shares that would leave nothing over are scaled down."""
    shares = np.array([scale == "logit" for scale in coordinates.scales], bool)
    if shares.any():
        total = xp.sum(xp.where(shares, values, 0), axis=-1, keepdims=True)
        values = xp.where(shares & (total >= whole), 0.9 * whole * values / (total + 1e-300), values)
    return coordinates.theta(values, whole, xp)


@cache
def low_discrepancy(count: int, dimensions: int) -> np.ndarray:
    """Points spread evenly over the unit cube, by the Halton sequence with each base's digits in a fixed shuffle."""
    primes = [n for n in range(2, 20 + 10 * dimensions) if all(n % d for d in range(2, int(n**0.5) + 1))]
    points = np.zeros((count, dimensions))
    for column, base in enumerate(primes[:dimensions]):
        index, stride = np.arange(1, count + 1), round(base * 0.618)
        for place in range(1, 12):
            points[:, column] += (index * stride + place * column) % base / float(base) ** place
            index //= base
    return points


def _between(low: float, high: float, u: np.ndarray, link: str) -> np.ndarray:
    """Values spread evenly from `low` to `high` on the scale of the link."""
    if link == "logit":
        odds = _between(low / (1 - low), high / (1 - high), u, "log")
        return odds / (1 + odds)
    return low * (high / low) ** u if link == "log" and low > 0 else low + (high - low) * u


def _anywhere(p: Parameter, u: np.ndarray) -> np.ndarray:
    """Values for a parameter of which nothing is known but its domain."""
    if p.link == "logit":
        return _between(1e-3, 0.5, u, "logit")
    if np.isfinite(p.lower) and np.isfinite(p.upper):
        return _between(max(p.lower, 1e-6 * p.upper) if p.link == "log" else p.lower, p.upper, u, p.link)
    if np.isfinite(p.lower) or np.isfinite(p.upper):
        size = _between(1e-7, 2e2, u, "log")
        return p.lower + size if np.isfinite(p.lower) else p.upper - size
    return np.sign(u - 0.5) * _between(1e-4, 30, np.abs(2 * u - 1), "log")


def _drawn(p: Parameter, u: np.ndarray) -> np.ndarray:
    """Values that owe nothing to the data, for `u` between 0 and 1."""
    return _between(*p.guess, u, p.link) if p.guess else _anywhere(p, u)


class Space(NamedTuple):
    """The free parameters as a fit sees them, after the user's bounds and starts.

    Attributes:
        given: The user's starting values, NaN where there is none.
        whole: What fixed shares leave to the free ones.
    """

    coordinates: Coordinates
    parameters: tuple[Parameter, ...]
    given: np.ndarray
    whole: float = 1.0

    @property
    def lower(self) -> np.ndarray:
        return self.coordinates.each(np.array([p.lower for p in self.parameters], float))

    @property
    def upper(self) -> np.ndarray:
        return self.coordinates.each(np.array([p.upper for p in self.parameters], float))

    @property
    def reach(self) -> np.ndarray:
        """How far a coordinate may sensibly move in one step."""

        def reach(p: Parameter, scale: str) -> float:
            low, high = p.guess or (p.lower, p.upper)
            return (high - low) / 3 if scale == "identity" else 2.0

        return np.array([reach(*pair) for pair in zip(self.parameters, self.coordinates.scales)], float)

    def starts(self, from_data: Any, count: int, xp: Any = np) -> Any:
        """Coordinates by problem, start and parameter. The first start is the user's, or else that of the data.

        Traced code passes `jax.numpy` as `xp`.
        """
        turn, offered = np.arange(count), from_data.shape[1]
        base = xp.where(np.isnan(self.given), from_data, self.given)[:, turn // 4 % offered]
        untouched = (turn % 4 == 0) & (turn < 4 * offered)
        points = low_discrepancy(count, len(self.parameters)).copy()
        points[0] = _FIRST_DRAW
        # The spread grows over each run of four starts, from none at all where no range is declared.
        spread = (2 * points - 1) * (turn % 4 / 3)[:, None]
        columns = []
        for k, (p, scale) in enumerate(zip(self.parameters, self.coordinates.scales)):
            value, drawn = base[..., k], _drawn(p, points[:, k])
            if count == 1:
                near = value
            elif scale == "log":
                near = xp.clip(value, 1e-100, 1e100) ** (1 + 0.2 * spread[:, k])
            else:
                near = value * (np.exp(2 * spread[:, k]) if p.zero else 1 + 0.2 * spread[:, k])
            columns.append(xp.where(xp.isfinite(value) & (untouched | (p.guess is None)), near, drawn))
        # Stored by parameter, so that NumPy's inner loops run over the many problems.
        values = xp.moveaxis(xp.stack(columns), 0, -1) if columns else base
        return xp.clip(_coordinates_of(values, self.coordinates, self.whole, xp), self.lower, self.upper)

    def posed(self, sketch: Batch) -> Batch:
        """A sketch with what `Starter.offers` needs of the space. As data, another `start` compiles nothing."""
        drawn = np.array([_drawn(p, np.array(_FIRST_DRAW)) for p in self.parameters], float)
        first = {"given": self.given, "drawn": drawn, "whole": np.float64(self.whole)}
        return Batch(sketch.rows, sketch.shared | first | {"lower": self.lower, "upper": self.upper})
