"""Coordinates of a mixture of like components: putting them in order, adding one more, and moving one."""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from jaxmort.engine.coordinates import Coordinates
from jaxmort.engine.starts import low_discrepancy
from jaxmort.engine.stopping import Bounds
from jaxmort.laws.law import Law
from jaxmort.laws.mixtures import share_names

# How far a component that is split off may lie from its parent: in `Bounds.reach`, and below it in log share.
_SPLIT_DISTANCE, _SPLIT_SHARE = 0.5, 3.0


class Components(NamedTuple):
    """Where in θ each component's parameters are (components by parameters), and where the shares are."""

    own: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, law: Law, coordinates: Coordinates) -> "Components":
        parts, where = law.form.parts, coordinates.free.index
        own = [[where(name) for name in part.names.values() if name in coordinates.free] for part in parts]
        return cls(np.array(own, int), np.array([where(name) for name in share_names(len(parts))], int))

    def logits(self, theta: Any, xp: Any = np) -> Any:
        """Every component's log share, up to a constant. Traced code passes `jax.numpy` as `xp`."""
        return xp.concatenate([theta[:, self.shares], xp.zeros((len(theta), 1))], axis=1)

    def permuted(self, theta: Any, order: Any, xp: Any = np) -> Any:
        """The same mixtures with the components of each row in the given order."""
        rows, moved = np.arange(len(theta))[:, None], [*self.own.ravel(), *self.shares]
        others = np.setdiff1d(np.arange(theta.shape[1]), moved)
        logits = self.logits(theta, xp)[rows, order]
        parts = (
            theta[:, self.own][rows, order].reshape(len(theta), -1),
            logits[:, :-1] - logits[:, -1:],
            theta[:, others],
        )
        return xp.concatenate(parts, axis=1)[:, np.argsort([*moved, *others])]

    def order(self, theta: Any, xp: Any = np) -> Any:
        """The reported order: by the first parameter, largest first."""
        return xp.argsort(-theta[:, self.own[:, 0]], axis=1, stable=True)

    def grown(self, smaller: "Components", best: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """`starts`, with every other one replaced by the smaller mixture's optimum `best` plus a component.

        The first of these splits a component into equal halves. It fits exactly as well as `best`, which is why a
        larger mixture never ends up worse.
        """
        fresh, kept = len(self.own) - 2, np.delete(self.own, -2, axis=0)
        grown = starts[:, 1::2].copy()
        for position, source in zip(kept, smaller.own):
            grown[..., position] = best[:, None, source]
        grown[..., self.shares[:-1]] = best[:, None, smaller.shares]
        others = np.setdiff1d(np.arange(starts.shape[-1]), [*self.own.ravel(), *self.shares])
        grown[..., others] = best[:, None, best.shape[1] - len(others) :]

        grown[:, 0, self.own[fresh]] = best[:, smaller.own[-1]]
        grown[:, 0, self.shares[:-1]] += np.log(2)
        grown[:, 0, self.shares[-1]] = 0
        result = starts.copy()
        result[:, 1::2] = np.where(np.isfinite(grown), grown, starts[:, 1::2])
        return result

    def regrouped(self, best: np.ndarray, bounds: Bounds, numbers: range) -> np.ndarray:
        """Starts by fit and number, in each of which one component of `best` gives way to a near copy of another.

        Optima of a large mixture mostly differ in which group they tell apart from its neighbour. The solver cannot
        carry a component from one such place to another.
        """
        count, size = self.own.shape
        draws = low_discrepancy(numbers.stop, size + 1)
        pairs = list(permutations(range(count), 2))
        # Shuffled, since the points have periods that the cycle of the pairs would share.
        draws = draws[numbers.start :][np.argsort(np.sin(numbers))]
        reach = np.where(np.isfinite(bounds.reach), bounds.reach, np.abs(best) / 2)
        starts = []
        for number, draw in zip(numbers, draws):
            dropped, parent = pairs[number % len(pairs)]
            theta, logits, source = best.copy(), self.logits(best), self.own[parent]
            theta[:, self.own[dropped]] = best[:, source] + _SPLIT_DISTANCE * (2 * draw[1:] - 1) * reach[:, source]
            logits[:, dropped] = logits[:, parent] - _SPLIT_SHARE * draw[0]
            theta[:, self.shares] = logits[:, :-1] - logits[:, -1:]
            starts.append(theta)
        return np.clip(np.stack(starts, axis=1), bounds.lower, bounds.upper)
