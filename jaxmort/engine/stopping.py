"""Where the solver may go, and when it has gone far enough."""

from typing import Any, NamedTuple

import numpy as np

from jaxmort.engine.batches import Arrays, picked
from jaxmort.engine.coordinates import LOG_LIMIT

TOLERANCE = 1e-7  # the squared distance from the optimum, in standard errors, that counts as arrived

# Rounding error in the objective, relative to the total of the deaths or of the observed squares, over `TOLERANCE`.
_ROUNDING_OF_COUNTS, _ROUNDING_OF_SQUARES = 1e-7, 1e-11


class Bounds(NamedTuple):
    """For each coordinate, its domain, and how far it may sensibly move in one step."""

    lower: Any
    upper: Any
    reach: Any = None

    @classmethod
    def of(cls, data: Arrays) -> "Bounds":
        return picked(cls, data)

    def touched(self, theta: Any) -> Any:
        """Which coordinates lie on a bound of their domain. The limit of the arithmetic is none."""
        return ((theta <= self.lower) | (theta >= self.upper)) & (abs(theta) != LOG_LIMIT)


class Noise(NamedTuple):
    """The scale on which an objective's differences matter.

    Attributes:
        floor: The least of `variance`: that of a likelihood, or what rounding leaves of a perfect fit.
        per_cell: One over the number of cells.
    """

    floor: Any
    per_cell: Any

    @classmethod
    def of(cls, data: Arrays) -> "Noise":
        return picked(cls, data)

    def variance(self, value: Any) -> Any:
        """About what the objective rises by within a standard error of the optimum."""
        return self.floor + 2 * abs(value) * self.per_cell


def noise_floor(counts: bool, total: Any) -> Any:
    """`Noise.floor` from the `total` of the deaths or, under least squares, of the observed squares."""
    return 1 + _ROUNDING_OF_COUNTS * total if counts else _ROUNDING_OF_SQUARES * total


def stopping_rule(tolerance: float, max_iterations: int) -> Arrays:
    """The arrays that `Limits` takes beside those of a batch."""
    return {"tolerance": np.float64(tolerance), "max_iterations": np.int32(max_iterations)}


class Limits(NamedTuple):
    """All that a solver's step needs beside the objective."""

    bounds: Bounds
    noise: Noise
    tolerance: Any
    max_iterations: Any

    @classmethod
    def of(cls, data: Arrays) -> "Limits":
        return cls(Bounds.of(data), Noise.of(data), data["tolerance"], data["max_iterations"])

    def enough(self, value: Any) -> Any:
        """The Newton decrement below which the optimum counts as reached."""
        return self.tolerance * self.noise.variance(value)
