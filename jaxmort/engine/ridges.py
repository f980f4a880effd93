"""Telling a variance that the data determine from one that they leave open.

A matrix of information is inverted twice, with a smaller and a larger ridge on its diagonal. The pair agree on whatever
the data determine. A variance on which they disagree comes from a flat direction, and is reported as infinite.
"""

from typing import Any

import jax
import numpy as np

from jaxmort.engine.algebra import Dense, identity, solve
from jaxmort.numerics import namespace

RIDGES = 1e-13, 1e-10  # relative to the diagonal
WIDEST = 10.0  # a standard error of a logarithm beyond which even its order of magnitude is unknown
_DISAGREEMENT = 2


def inverse_pair(information: Any, free: Any) -> Any:
    """The two inverses over the `free` coordinates, along a new first axis; 0 for the others."""
    unit, xp, both = identity(information), namespace(information), free[:, None] & free
    scale = 1 / xp.sqrt(Dense(information).diagonal() + 1e-200)
    correlation = xp.where(both, information * scale[:, None] * scale, unit)

    def inverse(ridge: Any) -> Any:
        return solve(correlation + ridge * unit, xp.broadcast_to(unit, correlation.shape))

    inverses = np.stack([inverse(ridge) for ridge in RIDGES]) if xp is np else jax.vmap(inverse)(np.array(RIDGES))
    return xp.where(both, inverses * scale[:, None] * scale, 0)


def resolved(with_smaller: np.ndarray, with_larger: np.ndarray) -> np.ndarray:
    """Variances from those under the two ridges."""
    return np.where(with_smaller > _DISAGREEMENT * with_larger, np.inf, np.abs(with_smaller))
