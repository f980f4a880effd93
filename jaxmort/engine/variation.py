"""The covariance Σ of random effects, as a function of unbounded coordinates ψ.

Σ = ΛΛᵀ with Λ linear in ψ. A variance of zero or a correlation of one is then an ordinary point, which the solver can
reach and leave (as in lme4: Bates, Mächler, Bolker and Walker 2015).
"""

from typing import NamedTuple

import numpy as np

TYPICAL_SD = 0.3  # of log hazards between populations, from which the search for Σ starts
# Λ has a normal prior centred on 0, this many times as wide: a standard deviation of 2 in log hazards. It holds a
# variance that the data leave open, and moves one that they determine by far less than its standard error.
_PRIOR_WIDTH = 2 / TYPICAL_SD


class Variation(NamedTuple):
    """The covariances that the effects may have.

    Attributes:
        factors: Λ is the sum of these, each times its entry of ψ. They are scaled so that ψ near 1 is typical.
        patterns: Σ is a sum of multiples of these, one for each entry of ψ.
        start: The ψ of a typical Σ.
    """

    factors: np.ndarray
    patterns: np.ndarray
    start: np.ndarray

    @classmethod
    def free(cls, typical: np.ndarray) -> "Variation":
        """Any covariance: Λ is the Cholesky factor of a `typical` one, times the lower triangle ψ."""
        root, (rows, columns) = np.linalg.cholesky(typical), np.tril_indices(len(typical))
        factors = root.T[rows, :, None] * np.eye(len(root))[columns, None]
        halves = factors @ root.T
        return cls(factors, (halves + halves.mT) / 2, (rows == columns).astype(float))

    @classmethod
    def of_components(cls, components: np.ndarray) -> "Variation":
        """Sums of given covariances, each with a variance ψ² of its own."""
        count, size = components.shape[:2]
        factors = np.zeros((count, size, count, size))
        factors[range(count), :, range(count)] = [square_root(each) for each in components]
        return cls(factors.reshape(count, size, -1), components, np.full(count, count**-0.5))

    def factor(self, psi: np.ndarray) -> np.ndarray:
        return np.tensordot(psi, self.factors, 1)

    def covariance(self, psi: np.ndarray) -> np.ndarray:
        return self.factor(psi) @ self.factor(psi).T

    def changes(self, psi: np.ndarray) -> np.ndarray:
        """How Σ changes with each entry of ψ."""
        halves = self.factors @ self.factor(psi).T
        return halves + halves.mT

    def bends(self, slope: np.ndarray) -> np.ndarray:
        """The curvature in ψ of a function with this `slope` in Σ, from the part of it that favours a smaller Σ.

        At a singular Σ this is all the curvature that there is.
        """
        flat = self.factors.reshape(len(self.factors), -1)
        values, vectors = np.linalg.eigh(2 * flat @ (slope @ self.factors).reshape(flat.shape).T)
        return (vectors * np.maximum(values, 0)) @ vectors.T


def prior(psi: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus the logarithm of the prior of ψ, with its gradient and Hessian."""
    precision = _PRIOR_WIDTH**-2
    return precision * float(psi @ psi) / 2, precision * psi, precision * np.eye(len(psi))


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A square Λ with ΛΛᵀ = `covariance`, which may be singular, or a stack of them."""
    scale = np.sqrt(np.abs(np.einsum("...kk->...k", covariance))) + 1e-150
    values, vectors = np.linalg.eigh(covariance / scale[..., None] / scale[..., None, :])
    return scale[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def information_on(changes: np.ndarray, precisions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fisher's information on some `changes` of a covariance, from normal vectors with these `precisions`."""
    size, flat = precisions.shape[1], precisions.reshape(len(precisions), -1)
    pairs = ((flat.T * weights) @ flat).reshape([size] * 4).swapaxes(1, 2).reshape(size**2, -1)
    changes = changes.reshape(len(changes), -1)
    return changes @ pairs @ changes.T / 2
