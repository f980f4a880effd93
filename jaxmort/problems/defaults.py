"""The loss and the covariance that suit the data, for a fit that names none.

They become part of the options, so a saved fit keeps them whatever the defaults are when it is loaded.
"""

from dataclasses import replace

import numpy as np

from jaxmort.data.container import Data
from jaxmort.data.records import Records
from jaxmort.losses import LOSSES
from jaxmort.problems.options import Options


def is_census(data: Data | Records) -> bool:
    """Whether deaths were counted out of `at_risk`, so that the exposures are only the reader's guess from those."""
    if not isinstance(data, Data) or "at_risk" not in data.values:
        return False
    deaths, exposure, at_risk = (data.values[name] for name in ("deaths", "exposure", "at_risk"))
    with np.errstate(invalid="ignore"):
        guess = np.diff(data.edges) * (at_risk - deaths / 2)
    known = np.isfinite(guess) & np.isfinite(exposure)
    return bool(known.any() and np.allclose(exposure[known], guess[known], rtol=1e-9))


def suited(options: Options, data: Data | Records, covariance: str | None) -> Options:
    """The options with the `covariance` that was asked for, or else one that holds under their loss."""
    loss = "binomial" if options.loss is None and is_census(data) else options.loss
    if covariance is None:
        covariance = "sandwich" if loss and LOSSES[loss].inherits else "model"
    return replace(options, loss=loss, covariance=covariance)
