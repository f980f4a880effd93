"""A fitted cohort as a law, so that it has every quantity that a law has.

A cohort's θ holds the common coordinates, and last its log mean frailty and σ².
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays
from jaxmort.engine.coordinates import Coordinates
from jaxmort.errors import InputError
from jaxmort.inference.quantities import KINDS, Curve
from jaxmort.laws.anatomy import gamma_cdf, gamma_density
from jaxmort.laws.builtin.adult import constant
from jaxmort.laws.forms import Piecewise
from jaxmort.laws.frailty import gamma_transform
from jaxmort.laws.hazards import Curves, Params, stepwise
from jaxmort.laws.law import Law, derive
from jaxmort.laws.parameter import NONNEGATIVE, POSITIVE
from jaxmort.problems.cohort_model import Hansen

MOST_OUTLIVING = 1e-3  # the share that may outlive the known years of a cohort whose whole life is summed up
_AFTER_THE_END = 1.0  # a hazard that soon ends the life of those few


@dataclass(frozen=True)
class CohortCoordinates(Coordinates):
    """The reported parameters, of which the shape and the scale follow from the other two."""

    def natural(self, theta: Sequence[Any], fixed: Sequence[Any], xp: Any = jnp) -> dict[str, Any]:
        mean, sigma2 = xp.exp(theta[-2]), theta[-1]
        with np.errstate(divide="ignore"):
            return {"shape": 1 / sigma2, "scale": mean * sigma2, "mean": mean, "sigma2": sigma2}


COORDINATES = CohortCoordinates(("mean", "sigma2"), ("log", "identity"), ("shape", "scale"))


def _steps(starts: np.ndarray, name: str) -> Curves:
    def rates(p: Params) -> Array:
        if name not in p:
            raise InputError("a cohort's law depends on its baseline and its years; use the cohort fit's own methods")
        return p[name]

    return stepwise(starts, np.inf, rates)


def cohort_law(ages: np.ndarray) -> Law:
    """Beside its parameters it takes the `level` of mean frailty and the `disaster` by year, and one year more."""
    starts = np.append(ages, ages[-1] + 1.0)
    level, disaster = _steps(starts, "level"), _steps(starts, "disaster")

    def hazard(p: Params, x: Array) -> Array:
        return level.hazard(p, x) / (1 + p["sigma2"] * level.cumulative(p, x)) + disaster.hazard(p, x)

    def cumulative(p: Params, x: Array) -> Array:
        return gamma_transform(p["sigma2"], level.cumulative(p, x)) + disaster.cumulative(p, x)

    return derive(
        constant,
        name="cohort_frailty",
        title="Cohort frailty model",
        descriptions={
            "shape": "Frailty's shape",
            "scale": "Frailty's scale",
            "mean": "Frailty's mean",
            "sigma2": "Relative variance of frailty",
        },
        parameters={"shape": POSITIVE, "scale": NONNEGATIVE, "mean": POSITIVE, "sigma2": NONNEGATIVE},
        formula="μ = z·ε(t)·baseline(x) + δ(t), with z gamma",
        ages="those of the cohorts",
        source="Hansen",
        curves=Curves(hazard, cumulative, None, level.breaks),
        form=Piecewise(starts.tolist(), False),
    )


def _level(curve: Curve, p: Params, x: Array) -> tuple[Array, Array]:
    """The hazard of the cohort's mean frailty at x, and its integral."""
    assert isinstance(curve.law.form, Piecewise)
    level = _steps(np.array(curve.law.form.breaks), "level")
    return level.hazard(p, x), level.cumulative(p, x)


def _of_frailty(function: Callable[..., Array], power: int) -> Callable[[Curve, Params, Arrays], Array]:
    return lambda c, p, d: function(p["sigma2"], _level(c, p, d["x"])[1], d["frailty"] / p["mean"]) / p["mean"] ** power


# These are in the fit's unit of frailty, where a law's frailty has the mean 1.
_OF_FRAILTY: dict[str, Callable[[Curve, Params, Arrays], Array]] = {
    "baseline_hazard": lambda c, p, d: _level(c, p, d["x"])[0] / p["mean"],
    "mean_frailty": lambda c, p, d: p["mean"] / (1 + p["sigma2"] * _level(c, p, d["x"])[1]),
    "frailty_cdf": _of_frailty(gamma_cdf, 0),
    "frailty_density": _of_frailty(gamma_density, 1),
}
# These need no hazard at x.
_AT_THE_END = "cumulative_hazard", "survival", "log_odds", "mean_frailty", "frailty_cdf", "frailty_density"


@dataclass(frozen=True, kw_only=True)
class CohortCurve(Curve):
    """A quantity of a cohort, which is NaN outside the years from its `start` to the `end` of what is known."""

    model: Hansen

    def values(self, data: Arrays) -> Array:
        theta, starts = data["theta"], self.law.form.options["breaks"]
        p, count = self.coordinates.natural([theta[-2], theta[-1]], ()), len(starts) - 1
        level = p["mean"] * data["effect"] * self.model.baseline(theta[:-2], data)
        known = np.array(starts) < data["end"]
        p["level"] = jnp.where(known, jnp.append(level[:count], 0), 0)
        p["disaster"] = jnp.where(known, jnp.append(self.model.disaster(theta[:-2], data)[:count], 0), _AFTER_THE_END)
        return self.at_ages(self._within, p, data)

    def _within(self, curve: Curve, p: Params, d: Arrays) -> Array:
        kind, x, left = KINDS[self.name], d["x"], d["end"] - d["x"]
        if kind.lifetime:
            hazards = self.law.curves.cumulative(p, jnp.stack([x, d["end"]]))
            dies_out = jnp.exp(hazards[0] - hazards[1]) <= MOST_OUTLIVING
            covered = jnp.where(d["term"] < np.inf, d["term"] <= left, dies_out & (left >= 0))
            d = d | {"term": jnp.clip(d["term"], 0, jnp.maximum(left, 0))}
        elif "width" in kind.options:
            covered = (d["width"] <= left) & ~d["is_open"]
        elif self.name == "aging_rate":  # it compares two years, which must both be known
            covered, d = left > 0, d | {"x": jnp.clip(x, d["start"] + 0.5, d["end"] - 1)}
        else:
            covered = left >= 0 if self.name in _AT_THE_END else left > 0
        value = _OF_FRAILTY.get(self.name, kind.function)(curve, p, d)
        return value * jnp.where(covered & (x >= d["start"]) & (d.get("since", x) >= d["start"]), 1, np.nan)
