"""Estimates by textbook methods, independent of the code under test."""

import numpy as np


def poisson_glm(design, deaths, exposure):
    """Coefficients and standard errors by iteratively reweighted least squares."""
    mean = deaths + 0.5
    for _ in range(30):
        root = np.sqrt(mean)
        beta = np.linalg.lstsq(design * root[:, None], root * (np.log(mean / exposure) + deaths / mean - 1))[0]
        mean = exposure * np.exp(design @ beta)
    return beta, np.linalg.norm(np.linalg.pinv(design * np.sqrt(mean)[:, None]), axis=1)
