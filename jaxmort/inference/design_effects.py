"""How much more than its likelihood assumes a fit varies, for tests and criteria under the sandwich covariance.

Twice the gain of a larger model over a true smaller one is then distributed as Σ λ·χ²(1), with a design effect λ for
each direction that the smaller model lacks (Rao and Scott 1984).
"""

import numpy as np

from jaxmort.inference.cellwise import per_fit, roots_of
from jaxmort.inference.covariance import dispersion, is_scaled, meats, standard_errors
from jaxmort.inference.queries import Query
from jaxmort.inference.solved import Solved

_FLAT = 1e-11  # an eigenvalue of a matrix of correlations that is no more than rounding


def _whitening(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """By fit, columns that are orthonormal under the information; zeros for directions that are flat or not `free`."""
    diagonal = np.einsum("fkk->fk", information)
    scale = np.where(free & (diagonal > 0), 1 / np.sqrt(diagonal + 1e-300), 0)
    values, vectors = np.linalg.eigh(information * scale[:, :, None] * scale[:, None])
    return scale[:, :, None] * vectors * np.where(values > _FLAT, 1 / np.sqrt(np.abs(values) + 1e-300), 0)[:, None]


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.nan_to_num(left.mT @ right, posinf=0, neginf=0)


def _lacking(null: Solved, full: Solved, fits: np.ndarray, count: int) -> np.ndarray:
    """By fit, up to `count` contrasts of the full model's coordinates that no change within the null model moves."""
    size = full.problem.size
    result = np.zeros((len(full.status), size, count))
    small, large = (
        per_fit(each.problem, roots_of, fits, by_cell=True, theta=each.solution.theta) for each in (null, full)
    )
    if not null.problem.size:
        small = ((block, None) for block in full.problem.blocks(fits))
    # Both models have the same cells in each fit, but need not take their fits in the same blocks.
    waiting: dict[int, np.ndarray | None] = {}
    for block, roots in large:
        while not waiting.keys() >= set(block.tolist()):
            some, found = next(small)
            waiting |= {fit: None if found is None else found[i] for i, fit in enumerate(some.tolist())}
        within = [waiting.pop(fit) for fit in block.tolist()]
        information = _products(roots, roots)
        basis = _whitening(information, ~full.problem.bounds.touched(full.solution.theta[block]))
        outside = _products(basis, information @ basis)
        if null.problem.size:
            own = np.stack([each for each in within if each is not None])
            own_basis = _whitening(_products(own, own), ~null.problem.bounds.touched(null.solution.theta[block]))
            cosines = basis.mT @ _products(roots, own) @ own_basis
            outside -= cosines @ cosines.mT
        squared_sines, directions = (part[..., -count:] for part in np.linalg.eigh(outside))
        result[block] = information @ basis @ (directions * (squared_sines > 0.5)[:, None])
    return result


def of_test(null: Solved, full: Solved) -> tuple[np.ndarray, np.ndarray]:
    """By fit, the mean design effect of the test, and its degrees of freedom by Satterthwaite's approximation."""
    count = full.problem.size - null.problem.size
    inverse, sandwich = full.inverse_hessians()[:, 1], full.covariances("sandwich")[:, 1]
    known = null.converged & np.isfinite(sandwich).all(axis=(1, 2))
    contrasts = _lacking(null, full, np.flatnonzero(known), count)
    assumed, actual = (_products(contrasts, np.nan_to_num(each) @ contrasts) for each in (inverse, sandwich))
    effects = np.linalg.pinv(assumed, hermitian=True) @ actual
    # A parameter that ended on its bound, or that leaves the rates alone, has no such direction.
    found = np.sum(contrasts.any(axis=1), axis=1)
    total, squares = np.einsum("fkk->f", effects), np.einsum("fkl,flk->f", effects, effects)
    with np.errstate(all="ignore"):
        mean = total / found if found.all() else np.where(found, total / found, of_fit(full) / free_coefficients(full))
        freedom = count * np.where(found > 0, total**2 / squares / found, 1)
    return np.where(known, mean, np.nan), freedom


def of_quantity(solved: Solved, query: Query, kind: str) -> np.ndarray:
    """By population and entry, the variance of this kind over that from the objective's curvature alone."""
    problem, solution, fit = solved.problem, solved.solution, query.populations.fit
    if kind != "sandwich":
        scale = dispersion(problem, solution)[fit, None] if is_scaled(problem, kind) else 1.0
        return np.broadcast_to(scale, (len(fit), len(query.labels)))
    plain = standard_errors(problem, query, solution.theta, solved.inverse_hessians(), solved.undetermined)
    with np.errstate(all="ignore"):
        ratio = (solved.errors(query, kind) / plain) ** 2
    # A parameter on a bound has no error of either kind, and takes the mean effect of the others.
    return np.where(np.isfinite(ratio) & (ratio > 0), ratio, (of_fit(solved) / free_coefficients(solved))[fit, None])


def free_coefficients(solved: Solved) -> np.ndarray:
    """By fit, how many are off their bounds; at least 1."""
    return np.maximum(np.sum(~solved.problem.bounds.touched(solved.solution.theta), axis=1), 1)


def of_fit(solved: Solved) -> np.ndarray:
    """By fit, the sum of the design effects of all its coefficients: Takeuchi's effective number of parameters."""
    problem, solution = solved.problem, solved.solution
    result, bread = np.where(solved.converged, 0.0, np.nan), solution.variances[:, 1]
    fits = np.flatnonzero(solved.converged & (problem.size > 0))
    for block, meat in meats(problem, solution, fits, power=0.5):
        result[block] = np.einsum("fkl,flk->f", bread[block], meat)
    return result
