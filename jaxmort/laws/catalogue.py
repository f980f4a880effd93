"""The built-in laws by name, and the public ways to build further ones."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import inf
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmort.errors import InputError, unknown
from jaxmort.laws.builtin import adult, childhood, gm_formulas, greatest_age, lifespan, location_spread, subpopulations
from jaxmort.laws.forms import Piecewise, Written
from jaxmort.laws.frailty import with_frailty
from jaxmort.laws.hazards import Params, stepwise
from jaxmort.laws.law import Law, counted_from, derive
from jaxmort.laws.mixtures import is_discrete, mix, one_fewer
from jaxmort.laws.parameter import NONNEGATIVE, POSITIVE
from jaxmort.laws.sketch import Sketch

# Every law that one of these modules binds to its own name is built in, so a new law touches one file. A new
# module must be listed here.
LAWS = {
    name: law
    for module in (adult, location_spread, greatest_age, childhood, lifespan, subpopulations)
    for name, law in vars(module).items()
    if isinstance(law, Law) and law.name == name
} | {law.name: law for law in subpopulations.gompertz_mixtures}

# What biologists and actuaries call some of them. The logistic is that of WinModest and BaSTA.
SYNONYMS = {
    "exponential": "constant",
    "gompertz_makeham": "makeham",
    "logistic": "gamma_gompertz",
    "logistic_makeham": "gamma_gompertz_makeham",
}


def _by_name(name: str) -> Law | None:
    """Case and punctuation do not matter, so `GM(1,3)` is `gm_1_3`."""
    plain = "_".join(re.findall(r"[^\W_]+", name.lower()))
    if orders := re.fullmatch(r"gm_?([0-9]{1,3})_([0-9]{1,3})", plain):
        return gm_formulas.gm(int(orders[1]), int(orders[2]))
    return None if "+" in name else LAWS.get(SYNONYMS.get(plain, plain))


def names() -> list[str]:
    """The names of the built-in laws, but for the family `gm_R_S`."""
    return list(LAWS)


def get(name: str | Law) -> Law:
    """A built-in law by its name. A `Law` is returned as it is."""
    if isinstance(name, Law):
        return counted_from(name, 0)
    if not isinstance(name, str):
        raise InputError(f"a law is a name or a jm.Law, not a {type(name).__name__}; the law comes before the data")
    if name == "piecewise":
        raise InputError("piecewise needs its breaks: use jm.laws.piecewise([50, 60, 70])")
    if (law := LAWS.get(name) or _by_name(name)) is None:
        raise unknown("law", name, [*LAWS, *SYNONYMS, "gm_R_S"])
    return law


def is_built_in(law: Law) -> bool:
    """Whether the law holds no function of a user's."""
    if LAWS.get(law.name) == law or gm_formulas.is_gm(law):
        return True
    return not isinstance(law.form, Written) and all(is_built_in(part.law) for part in law.form.parts)


def frailty(law: str | Law, distribution: str = "gamma") -> Law:
    """The law of a population whose members have the hazard of `law` times a frailty.

    `gamma`, `inverse_gaussian` and `lognormal` frailty have mean 1 and variance `sigma2` at x = 0. `positive_stable`
    has the index `nu` and no mean.

    Example:
        jm.fit(jm.frailty("weibull", "inverse_gaussian"), data, ages=(60, 97))
    """
    return with_frailty(get(law), distribution)


def mixture(laws: str | Law | Sequence[str | Law], count: int | None = None) -> Law:
    """The law of a population made of groups: `count` that follow one law, or one for each in a list of laws.

    Parameters get their component's number. `rho1`, `rho2`, ... are the shares at x = 0; the last group has the rest.

    Example:
        jm.mixture("gompertz", 3)
        jm.mixture(["weibull", "gompertz"])
    """
    single = isinstance(laws, str | Law)
    if single != isinstance(count, Integral) or not (single or count is None):
        raise InputError("give one law and a whole number, mixture(law, 3), or a list of laws, mixture([a, b])")
    components = [get(laws)] * (count or 0) if isinstance(laws, str | Law) else [get(law) for law in laws]
    if len(components) < 2:
        raise InputError("a mixture needs at least two components")
    return mix(*components)


def smaller_mixture(law: Law) -> Law:
    """`one_fewer`, as the built-in law if there is one, so that it is searched from the same starts."""
    smaller = one_fewer(law)
    for known in subpopulations.gompertz_mixtures:
        if known.form.parts == smaller.form.parts and is_discrete(known) == is_discrete(smaller):
            return known
    return smaller


def piecewise(breaks: Iterable[float], *, proportional: bool = False) -> Law:
    """A hazard that is `c1` from x = 0 to the first break, `c2` from there to the second, and so on.

    The breaks are values of x, that is, ages less the origin. The last rate holds for ever. With `proportional`, the
    parameters are the first rate `a` and the others' ratios to it, `r2`, `r3`, ..., so a formula on `a` scales all.
    """
    try:
        ages = [float(age) for age in breaks]
    except (TypeError, ValueError):
        raise InputError(f"the breaks of piecewise must be a list of numbers, not {breaks!r}") from None
    starts = tuple(ages if ages[:1] == [0] else [0.0, *ages])
    if not (np.all(np.diff(starts) > 0) and np.isfinite(starts[-1])):
        raise InputError(f"the breaks of piecewise must be finite, positive and rising, not {ages}")
    return _piecewise(starts, bool(proportional))


@lru_cache(maxsize=64)
def _piecewise(starts: tuple[float, ...], proportional: bool) -> Law:
    steps = range(1, len(starts) + 1)
    names = ["a", *(f"r{i}" for i in steps[1:])] if proportional else [f"c{i}" for i in steps]

    def rates(p: Params) -> Any:
        values = jnp.stack([p[name] for name in names])
        return values * jnp.where(np.arange(len(names)) == 0, 1, p["a"]) if proportional else values

    def start(sketch: Sketch) -> dict[str, Any]:
        inside = (sketch.x >= np.array(starts)[:, None]) & (sketch.x < np.array([*starts[1:], inf])[:, None])
        deaths, exposure = (jnp.sum(inside * values, axis=1) for values in (sketch.deaths, sketch.exposure))
        seen = (deaths + 1e-3) / (exposure + 1e-3 / sketch.level())
        return dict(zip(names, (seen / seen[0]).at[0].set(seen[0]) if proportional else seen))

    return derive(
        adult.constant,
        name="piecewise",
        title="Piecewise constant hazard",
        descriptions={
            name: f"{'Hazard ratio' if name[0] == 'r' else 'Hazard'} from x = {first:g},"
            for name, first in zip(names, starts)
        },
        parameters=dict.fromkeys(names, POSITIVE if proportional else NONNEGATIVE),
        formula="μ = one rate per interval",
        ages="any",
        source="the piecewise exponential model",
        start=start,
        curves=stepwise(np.array(starts), inf, rates),
        form=Piecewise(list(starts), proportional),
    )
