"""The covariance of a cohort fit, from the expected information, by eliminating one cohort after another."""

from typing import NamedTuple

import numpy as np

from jaxmort.engine.bordered import Bordered
from jaxmort.engine.ridges import RIDGES

_TINY = 1e-150
_LEAST_FREEDOM = 0.01  # one less the leverage of a cell that a parameter fits on its own


class Eliminated(NamedTuple):
    """The covariance that the loss assumes, and by cohort and age what it is made of.

    Attributes:
        own, rest: The roots of the information on the cohort's own coordinates, and on what they leave of the others.
    """

    covariance: Bordered
    own: np.ndarray
    rest: np.ndarray
    leverage: np.ndarray

    def scaled(self, dispersion: float) -> Bordered:
        model = self.covariance
        with np.errstate(invalid="ignore"):
            shared, own = (np.where(part == 0, 0, part * dispersion) for part in (model.shared, model.own))
        return model._replace(shared=shared, own=own)

    def sandwich(self, pearson: np.ndarray, dispersion: float) -> Bordered:
        """With each cell's variance taken from its own residual, enlarged for its leverage (HC3)."""
        model, size = self.covariance, (pearson / np.maximum(1 - self.leverage, _LEAST_FREEDOM))[..., None]
        own, shared = size * self.own @ model.own[:, 1], size * self.rest @ model.shared[0, 1]
        flat = shared.reshape(-1, shared.shape[-1])

        def pair(filled: np.ndarray, assumed: np.ndarray) -> np.ndarray:
            """No score points along a flat direction, so the difference within the pair is carried over."""
            return filled[:, None] + (assumed - assumed[:, 1:]) * dispersion

        cross = (own.mT @ shared)[:, None]
        return Bordered(pair((flat.T @ flat)[None], model.shared), pair(own.mT @ own, model.own), model.carried, cross)


def _inverse(information: np.ndarray, diagonal: np.ndarray, ridge: float, free: np.ndarray) -> np.ndarray:
    """Over the coordinates that are `free`, with a ridge relative to `diagonal`; 0 for the others."""
    scale = free * (diagonal + _TINY) ** -0.5
    outer, unit = scale[..., None] * scale[..., None, :], np.eye(free.shape[-1])
    return np.linalg.inv(information * outer + np.where(free, ridge, 1)[..., None] * unit) * outer


def eliminate(roots: np.ndarray, penalty: np.ndarray, free: np.ndarray, own_free: np.ndarray) -> Eliminated:
    """From `roots` by cohort, age and coordinate, whose last two are the cohort's own."""
    common, own = roots[..., :-2], roots[..., -2:]
    blocks, diagonal, parts = own.mT @ own, np.sum(common**2, axis=(0, 1)) + np.diag(penalty), []
    for ridge in RIDGES:
        inverse = _inverse(blocks, np.einsum("ckk->ck", blocks), ridge, own_free)
        carried = inverse @ (own.mT @ common)
        rest = common - own @ carried
        flat = rest.reshape(-1, len(free))
        parts.append((_inverse(flat.T @ flat + penalty, diagonal, ridge, free)[None], inverse, carried))
    shared = parts[-1][0][0]
    leverage = np.sum(own @ inverse * own, axis=-1) + np.sum(rest @ shared * rest, axis=-1)
    return Eliminated(Bordered(*(np.stack(pair, axis=1) for pair in zip(*parts))), own, rest, leverage)
