"""Covariances where many groups have a few coordinates each, and are tied only by some that they share.

Random effects and the cohort model both have this form. The whole matrix is never built: a group's error is an error
of its own, less what the error of the shared coordinates carries over to it.
"""

from typing import NamedTuple

import numpy as np

from jaxmort.engine.ridges import resolved


class Bordered(NamedTuple):
    """Arrays with a row per group, or one for all; then the pair of `ridges`, or one for both; then a matrix.

    Attributes:
        shared: The covariance of the shared coordinates.
        own: That of the group's own, were the shared ones known.
        carried: How far its own fall as the shared ones rise.
        cross: The covariance between those two errors, which is 0 unless the model's variances are wrong.
    """

    shared: np.ndarray
    own: np.ndarray
    carried: np.ndarray
    cross: np.ndarray | None = None

    def take(self, which: np.ndarray) -> "Bordered":
        own, carried = self.own[which], self.carried[which]
        return Bordered(self.shared, own, carried, None if self.cross is None else self.cross[which])

    def beside(self, other: "Bordered") -> "Bordered":
        """Two different groups in each row as one, whose own coordinates are those of this and then of the other."""
        apart = np.zeros_like(self.own)
        own = np.block([[self.own, apart], [apart, other.own]])
        cross = None if self.cross is None or other.cross is None else np.concatenate([self.cross, other.cross], -2)
        return Bordered(self.shared, own, np.concatenate([self.carried, other.carried], -2), cross)

    def variances(self, by_shared: np.ndarray, by_own: np.ndarray) -> np.ndarray:
        """Of quantities with these gradients, by group and quantity; infinite along a flat direction."""
        own = by_own[:, None]
        with np.errstate(all="ignore"):
            shared = by_shared[:, None] - own @ self.carried
            spread = shared @ self.shared + (0 if self.cross is None else 2 * own @ self.cross)
            pair = np.sum(spread * shared, axis=-1) + np.sum(own @ self.own * own, axis=-1)
        return resolved(pair[:, 0], pair[:, -1])
