"""The Kannisto curve that smooths old ages. Only this part of a life table needs JAX."""

import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.errors import quietly

FIRST_AGE, LAST_AGE = 80, 110


def estimate(edges: np.ndarray, deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """ln a and b, a row per population, by Poisson likelihood at mid-age. NaN where the fit fails."""
    # Fitting is built on life tables, and loads JAX.
    from jaxmort.models.law_fitting import fit

    index = pd.RangeIndex(len(deaths), name="population")
    shared = np.array_equal(edges, np.broadcast_to(edges[:1], edges.shape), equal_nan=True)
    data = Data(
        index, edges[:1] if shared else edges, {"deaths": deaths, "exposure": exposure}, pd.DataFrame(index=index)
    )
    # The caller reports failures by the populations' own keys, and no standard error is used.
    with quietly():
        result = fit(
            "kannisto",
            data,
            ages=(FIRST_AGE, LAST_AGE),
            rate="midpoint",
            origin=FIRST_AGE,
            bounds={"b": (0, None)},
            progress=False,
        )
    a, b = (result.params[name].to_numpy(dtype=float) for name in "ab")
    usable = result.stats["converged"].to_numpy(dtype=bool) & (a > 0)
    return np.column_stack([np.log(np.where(usable, a, np.nan)), b])


def hazard(parameters: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The hazard at a row of ages for each row of `estimate`."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-parameters[:, :1] - parameters[:, 1:] * (age - FIRST_AGE)))
