"""The marginal likelihood of a joint fit whose groups have normal random effects, by Laplace's approximation.

A member's coordinates are its design times the coefficients β, plus its group's effects u ~ N(0, Σ) on those that vary.
With f a group's objective, I its information on u, and û the mode of its effects, the group adds

    f(û) + ûᵀΣ⁻¹û / 2 + ln det(1 + ΣI) / 2

to minus the log-likelihood. For counts I is the expected information, as in lme4: it cannot turn negative where a
small population leaves a parameter open. Scoring finds the modes of all groups at once, and in an outer loop β and Σ.
The members' derivatives, up to the third, come from autodiff; the modes move by the implicit function theorem.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmort.engine.batches import Arrays, Batch
from jaxmort.engine.lanes import minimise_on_host
from jaxmort.engine.members import Members
from jaxmort.engine.objective import Quadratic
from jaxmort.engine.scoring import Progress, Scoring
from jaxmort.engine.status import Status
from jaxmort.engine.stopping import Bounds, stopping_rule
from jaxmort.engine.variation import Variation, information_on, prior, square_root

# The outer objective depends on the modes to the first order, so they are found far more exactly than it is.
_MODE_TOLERANCE, _OUTER_TOLERANCE = 1e-10, 1e-5
_MODE_ITERATIONS = 200
_MODE_REACH, _PSI_REACH = 10.0, 2.0


class Modes(NamedTuple):
    """The groups at the modes of their effects, for one β and Σ. Arrays have a row per group.

    Attributes:
        theta: By member, its coordinates.
        value: The group's part of minus the log-likelihood.
        penalty: What `value` holds beside the members' objectives.
        score, information: The gradient and the information of the members' objectives in the effects.
        covariance: That of the effects given the data, (Σ⁻¹ + I)⁻¹.
        border: The information between the effects and β.
        member_scores, corner: By member, its gradient, and its information times its design.
    """

    beta: np.ndarray
    sigma: np.ndarray
    theta: np.ndarray
    effects: np.ndarray
    value: np.ndarray
    penalty: np.ndarray
    member_scores: np.ndarray
    score: np.ndarray
    information: np.ndarray
    covariance: np.ndarray
    border: np.ndarray
    corner: np.ndarray

    @property
    def precision(self) -> np.ndarray:
        """Of each group's own estimate of its effects, (Σ + I⁻¹)⁻¹."""
        return self.information - self.information @ self.covariance @ self.information


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class _Conditional(NamedTuple):
    """Each group's objective plus |v|²/2, in standard normal v, from which `loading` gives the members' effects."""

    members: Members
    means: np.ndarray
    loading: np.ndarray

    def quadratic(self, theta: Any, data: Arrays) -> Quadratic:
        (members, rows), v = self.members.of_groups(data["group"]), theta.T
        each = members.quadratics(self.means[rows] + (v @ self.loading.T)[members.group])
        value, gradient, information = map(members.summed, each)
        information = self.loading.T @ information @ self.loading + np.eye(v.shape[1])
        by_group = value + np.sum(v**2, axis=1) / 2, gradient @ self.loading + v, information
        return Quadratic(*(np.ascontiguousarray(np.moveaxis(part, 0, -1)) for part in by_group))


class Marginal:
    """Minus the log-likelihood in β and ψ, for the solver's steps on the host.

    Attributes:
        varying: The coordinates of a member that have effects.
        floor: By group, `Noise.floor`.
        weights: How much each group counts; a bootstrap varies them.
        best: The modes at the lowest value so far, from which the next are predicted.
    """

    def __init__(
        self, members: Members, varying: np.ndarray, variation: Variation, floor: np.ndarray, weights: np.ndarray
    ) -> None:
        self.members, self.varying, self.variation = members, varying, variation
        self.floor, self.weights = floor, weights
        self.placed = np.eye(members.design.shape[1])[:, varying]
        self.best: Modes | None = None
        self._lowest = np.inf

    def _predicted(self, beta: np.ndarray, root: np.ndarray) -> np.ndarray:
        """The modes in v, if the groups' objectives were quadratic about the best so far."""
        if (old := self.best) is None:
            return np.zeros((self.members.groups, len(root)))
        pull = _times(old.information, old.effects) - old.score - old.border @ (beta - old.beta)
        curvature = root.T @ old.information @ root + np.eye(len(root))
        return np.linalg.solve(curvature, (pull @ root)[..., None])[..., 0]

    def _descend(self, conditional: _Conditional, groups: np.ndarray, start: np.ndarray) -> Progress:
        far = np.full(start.shape[1], np.inf)
        rows = {"theta": start, "group": groups, "floor": self.floor[groups], "per_cell": np.zeros(len(groups))}
        limits = stopping_rule(_MODE_TOLERANCE, _MODE_ITERATIONS)
        bounds = Bounds(-far, far, np.full(len(far), _MODE_REACH))
        return minimise_on_host(Scoring(), conditional, Batch(rows, bounds._asdict() | limits))

    def modes(self, beta: np.ndarray, psi: np.ndarray) -> Modes | None:
        """None if some group has no mode."""
        members, sigma = self.members, self.variation.covariance(psi)
        root = square_root(sigma)
        conditional = _Conditional(members, members.design @ beta, self.placed @ root)
        found = self._descend(conditional, np.arange(members.groups), self._predicted(beta, root))
        v, failed = found.trial, np.flatnonzero(found.status != Status.CONVERGED)
        if len(failed):
            again = self._descend(conditional, failed, np.zeros_like(v[failed]))
            if (again.status == Status.NON_FINITE).any():
                return None
            v[failed] = np.where((again.value <= found.value[failed])[:, None], again.trial, v[failed])

        theta = conditional.means + (v @ conditional.loading.T)[members.group]
        each, own = members.quadratics(theta), self.varying
        information = members.summed(each.information[:, own[:, None], own])
        curvature = root.T @ information @ root + np.eye(len(root))
        try:
            log_determinant = 2 * np.log(np.einsum("gkk->gk", np.linalg.cholesky(curvature))).sum(axis=1)
        except np.linalg.LinAlgError:
            return None
        penalty, corner = (np.sum(v**2, axis=1) + log_determinant) / 2, each.information @ members.design
        return Modes(
            beta=beta,
            sigma=sigma,
            theta=theta,
            effects=v @ root.T,
            value=members.summed(each.value) + penalty,
            penalty=penalty,
            member_scores=each.gradient,
            score=members.summed(each.gradient[:, own]),
            information=information,
            covariance=root @ np.linalg.inv(curvature) @ root.T,
            border=members.summed(corner[:, own]),
            corner=corner,
        )

    def information_on_beta(self, at: Modes) -> np.ndarray:
        """With the effects eliminated group by group."""

        def summed(left: np.ndarray, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.tensordot(left * weights[:, None, None], right, ([0, 1], [0, 1]))

        whole = summed(self.members.design, at.corner, self.weights[self.members.group])
        return whole - summed(at.border, at.covariance @ at.border, self.weights)

    def _slopes(self, at: Modes) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in β, and that in Σ."""
        members, own, weights = self.members, self.varying, self.weights
        curvature = members.curvatures(at.theta, (self.placed @ at.covariance @ self.placed.T)[members.group])
        # The determinant moves with the modes, and those with β and Σ by the inverse of the exact Hessian.
        hessian, bending = (
            members.summed(curvature.hessian[:, own[:, None], own]),
            members.summed(curvature.bending[:, own]),
        )
        shift = np.linalg.solve(at.sigma @ hessian + np.eye(len(own)), (bending @ at.sigma)[..., None])[..., 0]
        by_member = at.member_scores + curvature.bending - _times(curvature.hessian[..., own], shift[members.group])
        by_beta = np.tensordot(by_member * weights[members.group, None], members.design, 2)
        products = (at.score.T * weights) @ (at.score / 2 + bending - _times(hessian, shift))
        return by_beta, (np.tensordot(weights, at.precision, 1) - products - products.T) / 2

    def quadratic(self, theta: Any, data: Arrays) -> Quadratic:
        size = self.members.design.shape[2]
        beta, psi = theta[:size, 0], theta[size:, 0]
        value, gradient, information = np.inf, np.zeros(len(theta)), np.eye(len(theta))
        at = self.modes(beta, psi) if np.isfinite(theta).all() else None
        if at is not None:
            belief, belief_gradient, belief_curvature = prior(psi)
            value = self.weights @ at.value + belief
            if value < self._lowest + 1:  # a point that is clearly worse will be rejected, whatever its slopes
                changes, (by_beta, by_sigma) = self.variation.changes(psi), self._slopes(at)
                gradient = np.concatenate([by_beta, np.tensordot(changes, by_sigma, 2) + belief_gradient])
                information[:size, :size] = self.information_on_beta(at)
                on_psi = information_on(changes, at.precision, self.weights)
                information[size:, size:] = on_psi + self.variation.bends(by_sigma) + belief_curvature
            if value < self._lowest:
                self.best, self._lowest = at, value
        return Quadratic(*(np.asarray(part)[..., None] for part in (value, gradient, information)))

    def minimise(self, beta: np.ndarray, psi: np.ndarray, bounds: Bounds, max_iterations: int) -> Progress:
        """The end of a descent from β and ψ, whose coordinates follow each other. `bounds` are those of β."""
        others = -np.inf, np.inf, _PSI_REACH
        limits = Bounds(*(np.append(given, np.full(len(psi), other)) for given, other in zip(bounds, others)))._asdict()
        limits |= stopping_rule(_OUTER_TOLERANCE, max_iterations)
        rows = {"theta": np.append(beta, psi)[None], "floor": self.floor.max(keepdims=True), "per_cell": np.zeros(1)}
        return Progress(*(part[0] for part in minimise_on_host(Scoring(), self, Batch(rows, limits))))
