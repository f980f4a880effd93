"""The scale of age for a GM formula: the customary one where it is well conditioned, and else that of the data."""

from dataclasses import replace

import numpy as np

from jaxmort.data.container import Data
from jaxmort.data.records import Records
from jaxmort.laws.builtin.gm_formulas import SCALE
from jaxmort.laws.law import Law
from jaxmort.problems.options import Options

# On a share h of its range, the last of n Chebyshev terms differs from a sum of the others by about h^(n − 1).
_LEAST_DISTINCTION = 1 / 300
_FARTHEST_CENTRE = 15  # years outside the data, across which a formula is integrated


def _ages(data: Data | Records, options: Options) -> tuple[float, float]:
    ends = np.array([data.entry.min(), data.exit.max()]) if isinstance(data, Records) else data.edges
    ends = ends[np.isfinite(ends)]
    first, last = options.ages or (-np.inf, np.inf)
    return max(ends.min(), first), min(ends.max(), last + 1)


def with_scale(options: Options, law: Law, data: Data | Records) -> Options:
    """The options with the scale among the fixed values, if it changes. Any value of the user's keeps it as it is."""
    if any(law.parameters.get(name) != p for name, p in SCALE.items()):
        return options
    young, old = _ages(data, options)
    if not old > young or law.parameters.keys() & {*options.fixed, *options.start, *options.bounds, *options.free}:
        return options
    centre, half_range = (p.fixed or 0 for p in SCALE.values())
    near = young - _FARTHEST_CENTRE <= centre <= old + _FARTHEST_CENTRE and old <= centre + 2 * half_range
    terms = len(law.parameters) - len(SCALE)
    if near and ((old - young) / 2 / half_range) ** (terms - 1) >= _LEAST_DISTINCTION:
        return options
    own = {"centre": (young + old) / 2, "half_range": (old - young) / 2}
    return replace(options, fixed=options.fixed | {name: float(f"{value:.3g}") for name, value in own.items()})
