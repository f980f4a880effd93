"""The rule for a(x), the years lived in an age interval by those who die in it, which ties q(x) to m(x).

The rule looks at one interval at a time, so a missing or noisy neighbour cannot disturb it and it can be inverted:

- The first year of life follows Andreev and Kingkade, as in version 6 of the HMD Methods Protocol.
- Any other interval of up to a year has half its width.
- In a wider group the hazard has the shape of a standard schedule, scaled to the group's own level.
- Where m is so high that q would pass 1, and in an open interval, q = 1 and a = 1/m.

The arguments of each function broadcast together. `female` is the weight of the female rule for a(0).
"""

from collections.abc import Callable

import numpy as np

# Ages given as decimal fractions leave widths a rounding error away from one year.
_TOLERANCE = 1e-9
_STEPS = 24
# A scaled hazard never kills everyone. Holding a(x) from this q on lets q = 1 have a finite rate.
_HIGHEST_HAZARD = -np.log(1 - 0.999)


def infant_years(m: np.ndarray, female: np.ndarray | float) -> np.ndarray:
    """a(0) from m(0).

    The lines change where they cross. The published break points are these crossings up to rounding, which leaves
    steps of under 0.0001 in a(0) that would make two rates share one probability.
    """
    girls = np.minimum(np.maximum(0.14903 - 2.05527 * m, 0.04667 + 3.88089 * m), 0.31411)
    boys = np.minimum(np.maximum(0.14929 - 1.99545 * m, 0.02832 + 3.26021 * m), 0.29915)
    return female * girls + (1 - female) * boys


def years_from_rate(m: np.ndarray, age: np.ndarray, width: np.ndarray, female: np.ndarray) -> np.ndarray:
    """a(x) from m(x). NaN where m is."""
    m, age, width, female = np.broadcast_arrays(m, age, width, female)
    years = np.where(np.isnan(m), np.nan, width / 2)
    infant, wide = is_infant(age, width), _is_wide(width) & ~np.isnan(m)
    years[infant] = infant_years(m[infant], female[infant])
    years[wide] = _wide_years_from_rate(m[wide], age[wide], width[wide])
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum(years, 1 / m)


def probability(m: np.ndarray, years: np.ndarray, width: np.ndarray) -> np.ndarray:
    """q(x) from m(x) and a(x)."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(years >= 1 / m, 1.0, np.minimum(width * m / (1 + (width - years) * m), 1.0))


def rate(q: np.ndarray, age: np.ndarray, width: np.ndarray, female: np.ndarray) -> np.ndarray:
    """m(x) from q(x). NaN in an open interval, whose q is 1 whatever its rate."""
    q, age, width, female = np.broadcast_arrays(np.where(np.isfinite(width), q, np.nan), age, width, female)
    years = np.where(np.isnan(q), np.nan, width / 2)
    infant, wide = is_infant(age, width), _is_wide(width) & ~np.isnan(q)
    # a(0) depends so weakly on m(0) that each pass gains more than a digit.
    for _ in range(14):
        years[infant] = infant_years(q[infant] / (1 - (1 - years[infant]) * q[infant]), female[infant])
    with np.errstate(divide="ignore"):
        hazard = np.minimum(-np.log1p(-q[wide]), _HIGHEST_HAZARD)
    years[wide] = _wide_rule(age[wide], width[wide])(hazard)
    return q / (width * (1 - q) + years * q)


def is_infant(age: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Whether an interval is the first year of life."""
    return (age == 0) & (np.abs(width - 1) <= _TOLERANCE)


def _is_wide(width: np.ndarray) -> np.ndarray:
    return np.isfinite(width) & (width > 1 + _TOLERANCE)


def _standard(age: np.ndarray) -> np.ndarray:
    """The cumulative hazard of the standard schedule: infancy, childhood, a constant and logistic ageing."""
    infancy = 0.02 * age / (age + 0.05)
    childhood = -0.012 * np.expm1(-0.55 * age)
    ageing = np.logaddexp(0, 0.11 * (age - 104)) / 0.11
    return infancy + childhood + 0.0007 * age + ageing


def _wide_rule(age: np.ndarray, width: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """For the given groups, the function from a group's cumulative hazard to its a(x)."""
    # Steps are shortest at the start, where deaths crowd in infancy and under a high hazard.
    times = width[:, None] * np.linspace(0, 1, _STEPS + 1) ** 1.5
    standard = _standard(age[:, None] + times)
    shape = (standard - standard[:, :1]) / (standard[:, -1:] - standard[:, :1])
    middles = (times[:, 1:] + times[:, :-1]) / 2

    def years(hazard: np.ndarray) -> np.ndarray:
        # The floor gives a group without deaths the limit of a(x) in place of 0/0.
        dead = -np.expm1(-np.maximum(hazard, 1e-100)[:, None] * shape)
        return np.einsum("ij,ij->i", np.diff(dead), middles) / dead[:, -1]

    return years


def _wide_years_from_rate(m: np.ndarray, age: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Find the a(x) that the rule returns for the q(x) that it implies, by regula falsi (Illinois)."""
    rule = _wide_rule(age, width)

    def excess(hazard: np.ndarray) -> np.ndarray:
        q = -np.expm1(-hazard)
        return q / (width * (1 - q) + rule(hazard) * q) - m

    old, new = np.zeros_like(m), np.full_like(m, _HIGHEST_HAZARD)
    at_old, at_new = -m, excess(new)
    for _ in range(100):
        # Without a change of sign the rate is beyond the highest hazard, which is then the answer.
        active = (np.sign(at_old) != np.sign(at_new)) & (np.abs(at_new) > 1e-14 * m)
        if not active.any():
            break
        trial = np.divide(old * at_new - new * at_old, at_new - at_old, out=new.copy(), where=active)
        at_trial = excess(trial)
        crossed = np.sign(at_trial) != np.sign(at_new)
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        new, at_new = trial, at_trial
    return rule(new)
