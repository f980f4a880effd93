"""Ends of a descent that are no optimum, because a spike of the hazard raises the likelihood without end.

A term of a sum, or a component of a mixture, can close in on a single death. The solver follows it until the arithmetic
gives out, or until two deaths close together hold it, and there its gradient looks like that of an optimum.
"""

from typing import NamedTuple

import numpy as np

from jaxmort.engine.coordinates import LOG_LIMIT
from jaxmort.engine.scoring import Progress
from jaxmort.engine.status import Status

# The information on the logarithm of a level is about the number of deaths that its term explains. A level of e^−100
# that explains any belongs to a term that rises by as much over the ages of the data.
_VANISHING, _SOME_DEATHS, _FEW_DEATHS = -100.0, 1e-6, 10.0
# Over `Noise.floor`, the information at which a change in a parameter's fifth digit multiplies the hazards of deaths.
_RAZOR_SHARP = 1e15


class Spikes(NamedTuple):
    """Where to look for spikes.

    Attributes:
        logs: The positions of the coordinates that are logarithms.
        exact_ages: Whether the ages at death are known exactly, so that a density at them has no limit.
    """

    logs: tuple[int, ...] = ()
    exact_ages: bool = False

    def marked(self, found: Progress, floor: np.ndarray) -> Progress:
        """The ends of some descents, a row each, with the status `UNBOUNDED` for those on a spike."""
        logs = list(self.logs)
        theta, information = found.theta[:, logs], found.information[:, logs, logs]
        spiked = (theta < _VANISHING) & (information > _SOME_DEATHS)
        spiked &= (information < _FEW_DEATHS) | (theta <= -LOG_LIMIT)
        if self.exact_ages:
            spiked |= information > _RAZOR_SHARP * floor[:, None]
        if not spiked.any():
            return found
        return found._replace(status=np.where(spiked.any(axis=1), Status.UNBOUNDED, found.status))
