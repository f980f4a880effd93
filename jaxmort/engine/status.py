"""How a fit ended."""

from enum import IntEnum

import numpy as np


class Status(IntEnum):
    """The codes are stored in saved fits, so they never change."""

    RUNNING = 0
    CONVERGED = 1
    AT_BOUND = 2
    UNDETERMINED = 3
    MAX_ITERATIONS = 4
    STALLED = 5
    NON_FINITE = 6
    NO_DATA = 7
    NO_DEATHS = 8
    TOO_FEW_CELLS = 9
    COLLINEAR = 10
    UNBOUNDED = 11


NAMES = np.array([status.name.lower() for status in Status], dtype=object)

REASONS = {
    Status.MAX_ITERATIONS: "still moving at the iteration limit",
    Status.STALLED: "no step improves the fit, though its gradient is not zero",
    Status.NON_FINITE: "the law is negative or not finite at every start",
    Status.NO_DATA: "no usable cell",
    Status.NO_DEATHS: "no death at any age",
    Status.TOO_FEW_CELLS: "fewer cells than parameters",
    Status.COLLINEAR: "its covariates are collinear",
    Status.UNBOUNDED: "no optimum was found, only a spike of the hazard that fits ever better as it narrows",
}


def is_converged(codes: np.ndarray) -> np.ndarray:
    return (codes >= Status.CONVERGED) & (codes <= Status.UNDETERMINED)
