"""A difference between two populations, split by parameter (Horiuchi, Wilmoth and Pletcher 2008).

All parameters move together from the second population's values to the first's. A parameter's part is the integral,
along that path, of the change in the quantity that its own movement causes. The parts add up to the difference.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmort.checks import one_of
from jaxmort.data.keys import product_index
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.coordinates import Coordinates
from jaxmort.errors import FitWarning, InputError, warn
from jaxmort.inference import standard_noise
from jaxmort.inference.contrasts import Compared, Errors, errors_of_pairs
from jaxmort.inference.populations import Slopes
from jaxmort.inference.quantities import Curve, Custom, gradients_of, values_of
from jaxmort.inference.queries import Query
from jaxmort.inference.refitting import Replicates
from jaxmort.laws.law import Law
from jaxmort.laws.parameter import Link
from jaxmort.programs.plain import Axes
from jaxmort.quadrature import gauss_legendre
from jaxmort.remedies import feature

PATHS = ("proportional", "linear")
_NODES = 8, 24, 96, 384  # tried in turn, until the parts add up
_EXACT = 1e-7  # of the difference: how closely they should, if the quantity's own integrals allow it
_ROUGH = 1e-4  # of the parts' total size: how closely they must
_ROUNDING = 1e-11  # of the quantity itself


@dataclass(frozen=True)
class Movement:
    """A kernel's model: how fast each parameter changes a quantity at `data["along"]`, a point of the path in [0, 1].

    `data["theta"]` holds the first population's θ and then the second's.

    Attributes:
        proportional: By free parameter, whether it moves in equal ratios, and not in equal steps.
    """

    quantity: Curve | Custom
    proportional: tuple[bool, ...]

    @property
    def law(self) -> Law:
        assert isinstance(self.quantity, Curve)
        return self.quantity.law

    def values(self, data: Arrays) -> Array:
        """By entry and parameter."""
        coordinates: Coordinates = self.quantity.coordinates
        count = len(coordinates.free)
        first, second = (
            coordinates.natural(list(theta), list(data["fixed"]))
            for theta in (data["theta"][:count], data["theta"][count:])
        )
        as_reported: Link = "identity"
        plain = replace(self.quantity, coordinates=replace(coordinates, scales=(as_reported,) * count))

        def at(along: Array) -> Array:
            point = [
                second[name] * jnp.exp(t * jnp.log(first[name] / second[name]))
                if in_ratios
                else second[name] + t * (first[name] - second[name])
                for name, t, in_ratios in zip(coordinates.free, along, self.proportional)
            ]
            return plain.values(data | {"theta": jnp.stack(point)})

        return jax.jacfwd(at)(jnp.full(count, data["along"]))

    def axes(self, shapes: Any) -> Axes:
        return self.quantity.axes(shapes) if isinstance(self.quantity, Curve) else {}


class Decomposition:
    """The parts of a difference. Arrays have a row per pair, and a column for each entry and parameter."""

    def __init__(self, compared: Compared, path: str) -> None:
        solved, first = compared.solved, compared.first
        problem, quantity = solved.problem, first.quantity
        solved.check_decomposable()
        if not isinstance(quantity, Curve | Custom):
            raise InputError(
                "only a quantity such as 'life_expectancy' can be split by parameter; to compare the parameters "
                "themselves, use " + feature("fit.contrast")
            )
        if not problem.size:
            raise InputError("every parameter is fixed, so the populations do not differ")
        free = quantity.coordinates.free
        declared = [problem.law.parameters.get(name) for name in free]
        # A term that may vanish, such as Makeham's, adds to the hazard, and has no ratio to 0.
        in_ratios = one_of("path", path, PATHS) == "proportional"
        proportional = tuple(
            in_ratios and own is not None and not own.zero and scale == "log"
            for own, scale in zip(declared, quantity.coordinates.scales)
        )
        self.compared, self.movement = compared, Movement(quantity, proportional)
        self.shown = [i for i, own in enumerate(declared) if own is not None or isinstance(quantity, Custom)]
        labels = product_index(first.labels, pd.Index([free[i] for i in self.shown], name="parameter"))
        self.query: Query = first._replace(
            labels=labels, scales=np.full(len(labels), "identity"), lower=-np.inf, upper=np.inf
        )
        self._theta = np.hstack([side.theta(solved.solution.theta[side.fit]) for side in compared.sides(slice(None))])
        self._nodes = np.zeros(len(self._theta), int)
        self._parts = self._refined()
        self.cost = int(self._nodes.mean())  # how often the quantity is computed for one value

    def _integrated(self, kernel: Callable[..., Any], theta: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """A kernel's integral along the path, for rows of both θ that belong to these pairs."""
        first, result = self.compared.first, None
        for count in np.unique(self._nodes[pairs]):
            rows, rule = np.flatnonzero(self._nodes[pairs] == count), gauss_legendre(count)
            arrays = {"theta": theta[rows], "fixed": first.populations.rows["fixed"][pairs[rows]]}
            batch = Batch(arrays, first.shared).repeat(count).plus(along=np.tile(rule.nodes, len(rows)))
            found = apply(kernel, self.movement, batch, first.weight * len(self.shown))[:, :, self.shown]
            found = found.reshape(len(rows), count, len(self.query.labels), *found.shape[3:])
            if result is None:
                result = np.empty((len(theta), *found.shape[2:]))
            with np.errstate(invalid="ignore"):
                result[rows] = np.tensordot(rule.weights, found, (0, 1))
        assert result is not None
        result[np.isnan(theta).any(axis=1)] = np.nan
        return result

    def _refined(self) -> np.ndarray:
        """The parts, each pair's with as many nodes as it takes for them to add up."""
        values, pairs = self.compared.values, np.arange(len(self._theta))
        parts = np.full((*values.shape[1:], len(self.shown)), np.nan)
        known = np.isfinite(values).all(axis=0)
        with np.errstate(invalid="ignore"):
            whole, rounding = values[0] - values[1], _ROUNDING * np.abs(values).sum(axis=0)
            for count in _NODES:
                self._nodes[pairs], before = count, parts.copy()
                parts[pairs] = self._integrated(values_of, self._theta[pairs], pairs).reshape(-1, *parts.shape[1:])
                missed, allowed = np.abs(parts.sum(axis=2) - whole), _EXACT * np.abs(whole) + rounding
                failed = known & ~(missed <= _ROUGH * np.abs(parts).sum(axis=2) + rounding)
                settled = ~failed & (np.abs(parts - before).sum(axis=2) <= allowed)
                if not len(pairs := np.flatnonzero(((missed > allowed) & ~settled).any(axis=1))):
                    break
        if failed.any():
            pair, entry = np.argwhere(failed)[0]
            labels = self.compared.first.labels
            warn(
                f"{failed.sum():,} of {failed.size:,} differences are not split, and their parts are NaN: on the way "
                f"from one population's parameters to the other's, {self.query.name} jumps or is undefined, so the "
                f"parts do not add up. The first is {self.compared.pairs.describe(pair)} at {labels.name} "
                f"{labels[entry]}. Try another " + feature("path=") + ", or a simpler law.",
                FitWarning,
            )
        return np.where((known & ~failed)[..., None], parts, np.nan).reshape(len(parts), -1)

    def estimate(self) -> np.ndarray:
        return self._parts

    def _slopes(self, which: slice) -> tuple[Slopes, Slopes]:
        pairs = np.arange(len(self._theta))[which]
        try:
            of_first, of_second = np.split(self._integrated(gradients_of, self._theta[which], pairs), 2, axis=-1)
        except NotImplementedError:
            raise InputError(
                f"the errors of the parts need second derivatives of {self.query.name}, which JAX lacks; "
                "decompose the result of " + feature("fit.bootstrap()")
            ) from None
        first, second = self.compared.sides(which)
        return Slopes(first, of_first), Slopes(second, of_second)

    def _by_standard(self, which: slice, sides: tuple[Slopes, Slopes]) -> np.ndarray:
        """The change for one standard error in each cell of a noisy standard."""
        solved, pairs = self.compared.solved, np.arange(len(self._theta))[which]
        direct = self._integrated(standard_noise.by_standard, self._theta[which], pairs)
        refitted = sum(side.by_theta @ solved.response_to_standard(side.populations) for side in sides)
        return standard_noise.per_error(solved.problem.law, direct) + refitted

    def errors(self, kind: str) -> Errors:
        solved = self.compared.solved
        solved.covariances(kind)  # once, and not in every task

        def task(which: slice) -> Errors:
            sides = self._slopes(which)
            by_standard = self._by_standard(which, sides) if self.compared.has_noisy_standard else None
            return errors_of_pairs(solved, kind, *sides, by_standard)

        copies = self.cost * 2 * len(self.shown)
        se, freedom = map(np.concatenate, zip(*self.query.chunked(task, gradients_of, copies)))
        return Errors(np.where(np.isnan(self._parts), np.nan, se), freedom)

    def replicates(self, refits: Replicates, seed: int) -> Callable[[slice], np.ndarray]:
        """The function from some pairs to their parts by replicate."""
        solved, count = self.compared.solved, refits.status.shape[1]
        varied = [solved.replicated(side, refits) for side in self.compared.sides(slice(None))]

        def values(which: slice) -> np.ndarray:
            theta = np.concatenate([side.theta(refits.theta[side.fit[which]], which) for side in varied], axis=-1)
            pairs = np.repeat(np.arange(len(self._theta))[which], count)
            found = self._integrated(values_of, theta.reshape(len(pairs), -1), pairs).reshape(len(theta), count, -1)
            if self.compared.has_noisy_standard:
                found += standard_noise.drawn(self._by_standard(which, self._slopes(which)), count, seed)
            return found

        return values
