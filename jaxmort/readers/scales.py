"""Rates per 1,000 and the like: dividing by a scale that is stated, and refusing to guess one that is not."""

import re

import numpy as np

from jaxmort.data.vocabulary import stated_scale
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.remedies import option

_USUAL_SCALES = (100, 1000, 100_000)
# A Makeham law halfway between the best and the worst human mortality. It only puts the advice in order.
_LEVEL, _SLOPE, _BACKGROUND = 5e-5, 0.09, 1e-3


def _likely_scales(rates: np.ndarray, age: np.ndarray, role: str) -> list[int]:
    """The usual scales that would leave these positive rates possible, the likeliest first."""
    typical = _BACKGROUND + _LEVEL * np.exp(_SLOPE * np.minimum(age, 110))
    excess = np.median(np.log(rates / typical))
    possible = [scale for scale in _USUAL_SCALES if rates.max() <= scale * (1 if role == "qx" else 10)]
    # Rates are seldom given in percent.
    likely = sorted(possible, key=lambda scale: abs(np.log(scale) - excess) + 2 * (scale == 100))
    return likely or [_USUAL_SCALES[-1]]


def scale_of(
    rates: np.ndarray, age: np.ndarray, role: str, name: str, notes: str, source: str, per: float | None
) -> float:
    """What to divide rates by: `per`, or what the column's name says. A mere suspicion is an error."""
    own = stated_scale(name)
    if per and own and per != own:
        warn(f"{source}: {name!r} speaks of figures per {own:,}, but is read with " + option("per", per), DataWarning)
    if scale := per or own:
        return scale
    plain_rates = ", or " + option("per", 1) + " if they are plain rates"
    # A title's percentages are more often of interest or confidence than of mortality.
    if stated := stated_scale(re.sub("%|per ?cent", "", notes.lower())):
        raise InputError(
            f"{source} speaks of figures per {stated:,}; pass "
            + option("per", stated)
            + f" if {name!r} is"
            + plain_rates
        )
    if not (rates > 1).any():
        return 1
    finite = np.isfinite(rates) & (rates > 0)
    young, adult = rates[finite & (age < 80)], rates[finite & (age < 100)]
    # Rates pass 1 at the oldest ages, and by chance in a tiny population, but not as a rule.
    high = (young > 2).sum() > 0.01 * len(young) or (adult > 1).sum() > 0.25 * len(adult)
    most = (rates[finite] > (10 if role == "mx" else 1)).sum() > (0.5 if role == "mx" else 0.1) * finite.sum()
    if most or (high and role == "mx"):
        bound = "; a probability lies between 0 and 1" if role == "qx" else ""
        raise InputError(
            f"{source}: {name!r} reaches {rates[finite].max():g}, which looks like scaled rates{bound}; pass "
            + option("per", *_likely_scales(rates[finite], age[finite], role))
            + " (the likeliest first; the source should say)"
            + (plain_rates if role == "mx" else "")
        )
    return 1
