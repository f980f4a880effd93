"""Solving one fit with random effects, and what is kept of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmort.engine.batches import Arrays, picked
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.laplace import Marginal, Modes
from jaxmort.engine.members import Members
from jaxmort.engine.ridges import inverse_pair
from jaxmort.engine.status import Status
from jaxmort.engine.stopping import Bounds, noise_floor
from jaxmort.engine.variation import TYPICAL_SD, Variation, information_on, square_root

_NEGLIGIBLE = 0.01  # a variance of so many of its own standard errors is 0
_PRIOR_RANGE = 3  # times the larger of Σ and a typical one: how uncertain Σ is taken to be where the data say nothing
_NUDGE = 0.1  # of a typical ψ. A refit starts this far from the optimum, where a variance of 0 has no slope


class Effects(NamedTuple):
    """Arrays with a row per group. Saved fits hold them under these names.

    Attributes:
        mode: The conditional mode of the effects.
        conditional: Their covariance given the data, β and Σ.
        extra: What the uncertainty of Σ adds to that.
        border: The information between the effects and β.
    """

    mode: np.ndarray
    conditional: np.ndarray
    extra: np.ndarray
    border: np.ndarray


class Spread(NamedTuple):
    """Arrays with a row per fit. Saved fits hold them under these names.

    Attributes:
        sigma: The covariance of the effects, with variances that are negligible set to 0.
        singular: Whether some combination of the effects that do vary has no variance: a correlation of one, for two.
        psi, typical: What Σ was searched by; see `Variation`.
        used: The degrees of freedom that the effects take from the residuals.
    """

    sigma: np.ndarray
    singular: np.ndarray
    psi: np.ndarray
    typical: np.ndarray
    used: np.ndarray


@dataclass(frozen=True)
class Pool:
    """One fit with random effects, with all that a worker needs for it.

    Attributes:
        deaths: By member.
        components: The covariances of which Σ is a sum, or None if it may be any.
        widest: By varying coordinate, the most that it typically differs between groups.
    """

    members: Members
    varying: np.ndarray
    deaths: np.ndarray
    components: np.ndarray | None
    widest: np.ndarray
    bounds: Bounds
    max_iterations: int

    def _typical(self, beta: np.ndarray) -> np.ndarray:
        """A Σ under which log hazards differ by about `TYPICAL_SD` where the deaths are, along each of its axes."""
        information = self.members.quadratics(self.members.design @ beta).information.sum(axis=0)
        per_death = np.nan_to_num(information[np.ix_(self.varying, self.varying)]) / self.deaths.sum()
        root = square_root(per_death * np.outer(self.widest, self.widest))  # a Hessian need not be positive
        return np.linalg.inv(root @ root.T / TYPICAL_SD**2 + np.eye(len(root))) * np.outer(self.widest, self.widest)

    def _marginal(self, typical: np.ndarray, weights: np.ndarray) -> Marginal:
        components = self.components
        variation = (
            Variation.free(typical) if components is None else Variation.of_components(TYPICAL_SD**2 * components)
        )
        return Marginal(
            self.members, self.varying, variation, noise_floor(True, self.members.summed(self.deaths)), weights
        )

    def solve(self, beta: np.ndarray) -> Arrays:
        """The fields of a `Solution`, `Effects` and `Spread`, or only `status` if the start is no good."""
        with np.errstate(all="ignore"):
            typical = self._typical(beta)
            marginal = self._marginal(typical, np.ones(self.members.groups))
            end = marginal.minimise(beta, marginal.variation.start, self.bounds, self.max_iterations)
            beta, psi = np.split(end.trial, [len(beta)])
            if end.status == Status.NON_FINITE or (at := marginal.modes(beta, psi)) is None:
                return {"status": np.int8(Status.NON_FINITE)}
            totals, free = self.members.totals(at.theta), ~self.bounds.touched(beta)
            solution = Solution(
                theta=beta,
                value=np.sum(at.value - at.penalty),
                deviance=2 * totals.half_deviance.sum(),
                loglik=totals.loglik.sum() - at.penalty.sum(),
                pearson=totals.pearson.sum(),
                variances=inverse_pair(marginal.information_on_beta(at), free),
                status=end.status,
                iterations=end.iterations,
            )
        sigma, singular = _without_negligible(at, typical)
        spread = Spread(
            sigma, singular & (self.components is None), psi, typical, np.sum(at.covariance * at.information)
        )
        effects = Effects(at.effects, at.covariance, _from_sigma(at, marginal.variation), at.border)
        return solution._asdict() | spread._asdict() | effects._asdict()

    def resolve(self, beta: np.ndarray, spread: Spread, rngs: list[np.random.Generator]) -> Arrays:
        """For each stream, β and the effects of one replicate, with those of a new group last.

        β and Σ are estimated again with random weights on the groups (Rubin's Bayesian bootstrap), and each group's
        effects are drawn given these and its own data (after Laird and Louis 1987).
        """
        count, groups, size = len(rngs), self.members.groups, len(self.varying)
        theta, effects = np.full((count, len(beta)), np.nan), np.full((groups + 1, count, size), np.nan)
        status = np.full(count, Status.NON_FINITE, np.int8)
        with np.errstate(all="ignore"):
            original = self._marginal(spread.typical, np.ones(groups)).modes(beta, spread.psi)
            for number, rng in enumerate(rngs):
                weights = rng.exponential(size=groups)
                marginal = self._marginal(spread.typical, weights / weights.mean())
                marginal.best = original
                start = spread.psi + np.copysign(_NUDGE * marginal.variation.start, spread.psi)
                end = marginal.minimise(beta, start, self.bounds, self.max_iterations)
                status[number], at = end.status, marginal.best
                if end.status == Status.CONVERGED and at is not None:
                    roots = square_root(np.concatenate([at.covariance, at.sigma[None]]))
                    noise = (roots @ rng.standard_normal((groups + 1, size, 1)))[..., 0]
                    theta[number], effects[:, number] = at.beta, np.pad(at.effects, ((0, 1), (0, 0))) + noise
        return {"theta": theta, "status": status, "effects": effects}


def unpacked(arrays: Arrays) -> tuple[Solution, Spread, Effects]:
    """The result of `Pool.solve`."""
    return picked(Solution, arrays), picked(Spread, arrays), picked(Effects, arrays)


def _without_negligible(at: Modes, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Spread.sigma` and `Spread.singular`."""

    def negligible(variances: np.ndarray, directions: np.ndarray) -> np.ndarray:
        along = np.sum(at.precision @ directions * directions, axis=1)
        return variances * np.sqrt(np.sum(along**2, axis=0) / 2) < _NEGLIGIBLE

    varies = ~negligible(np.diag(at.sigma), np.eye(len(typical)))
    root = np.linalg.cholesky(typical)
    variances, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, at.sigma).T))
    kept = ~negligible(variances, root @ axes)
    factor = (root @ axes * np.sqrt(np.abs(variances)))[:, kept] * varies[:, None]
    return factor @ factor.T, np.asarray(kept.sum() < varies.sum())


def _from_sigma(at: Modes, variation: Variation) -> np.ndarray:
    """What the uncertainty of Σ adds to the mean squared error of each group's modes.

    It is twice their variance by the delta method: the conditional covariance at an estimated Σ is too small by as much
    again (Prasad and Rao 1990). Σ is taken on its own scale, on which a variance of 0 still has an error.
    """
    patterns, groups, size = variation.patterns, *at.score.shape
    typical = variation.covariance(variation.start)
    largest = max(np.linalg.eigvals(np.linalg.solve(typical, at.sigma)).real.max(), 1)
    information = information_on(patterns, at.precision, np.ones(groups))
    covariance = np.linalg.inv(information + np.eye(len(patterns)) / (_PRIOR_RANGE * largest) ** 2)
    changes = np.tensordot(square_root(covariance), patterns, (0, 0))
    moves = (np.eye(size) - at.covariance @ at.information) @ np.tensordot(at.score, changes, (1, 2)).mT
    return 2 * moves @ moves.mT
