"""What can be computed from one population's parameters: each class's `values` is a vector for `data["theta"]`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.engine.batches import Arrays
from jaxmort.engine.coordinates import Coordinates
from jaxmort.engine.objective import Layout, Rule, cell_hazards, cell_rates
from jaxmort.laws import anatomy, annuities, lifetimes
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law
from jaxmort.numerics import failure, log, slope
from jaxmort.programs.plain import Axes, Axis
from jaxmort.programs.snapshot import Snapshot

Scale = Literal["identity", "log", "logit", "loglog"]


def _valid(values: Array) -> Array:
    """A law can turn negative outside the ages that it was fitted to."""
    return jnp.where(values < -1e-14, np.nan, jnp.abs(values))


def _cumulative(curve: "Curve", p: Params, d: Arrays) -> Array:
    """From the origin, or from the age `since`."""
    total = curve.law.curves.cumulative(p, d["x"])
    if "since" in d:
        total = total - curve.law.curves.cumulative(p, d["since"])
    return jnp.where(d["x"] < d.get("since", 0), np.nan, _valid(total))


def _survival(curve: "Curve", p: Params, d: Arrays) -> Array:
    return jnp.exp(-_cumulative(curve, p, d))


def _density(curve: "Curve", p: Params, d: Arrays) -> Array:
    survival = _survival(curve, p, d)
    return jnp.where(survival == 0, 0, _valid(curve.law.curves.hazard(p, d["x"]))) * survival


def _deaths(curve: "Curve", p: Params, d: Arrays) -> Array:
    survival = _survival(curve, p, d)
    return jnp.where(survival == 0, 0, _probability(curve, p, d)) * survival


def _log_odds(curve: "Curve", p: Params, d: Arrays) -> Array:
    """ln(F/S), of having died."""
    cumulative = _cumulative(curve, p, d)
    return cumulative + log(failure(cumulative))


def _hazard_ratio(law: Law, p: Params, x: Array) -> Array:
    return _valid(law.curves.hazard(p, x)) / anatomy.standard_curve(law, x)


def _aging_rate(law: Law, p: Params, x: Array) -> Array:
    if law.curves.breaks:  # from one year of age to the next, since a step has no slope
        low = jnp.maximum(x - 0.5, law.identity.jumps.get()[0])
        return log(law.curves.hazard(p, low + 1) / law.curves.hazard(p, low))
    return slope(lambda x: log(law.curves.hazard(p, x)), x)[1]


def _probability(curve: "Curve", p: Params, d: Arrays) -> Array:
    hazard = cell_hazards(curve.law, p, jnp.stack([d["x"], d["x"] + d["width"]]), curve.layout)[0]
    return jnp.where(d["is_open"], 1, failure(_valid(hazard)))


def _rate(curve: "Curve", p: Params, d: Arrays) -> Array:
    edges, open_at = jnp.stack([d["x"], d["x"] + d["width"]]), jnp.where(d["is_open"], 0, -1)
    return _valid(cell_rates(curve.law, p, edges, open_at, curve.layout, curve.rule)[0])


def _limit(d: Arrays) -> Array:
    """The term, cut where discounting has left nothing."""
    return jnp.minimum(d["term"], jnp.where(d["force"] > 0, 40 / d["force"], np.inf))


def _annuity(curve: "Curve", p: Params, d: Arrays) -> Array:
    terms = curve.law, p, d["x"], _limit(d), d["force"], d["deferment"]
    return annuities.in_arrears(*terms, curve.frequency) if curve.frequency else annuities.continuous(*terms)


def _annuity_due(curve: "Curve", p: Params, d: Arrays) -> Array:
    return annuities.in_advance(curve.law, p, d["x"], _limit(d), d["force"], d["deferment"], curve.frequency or 1)


def _expectancy(curve: "Curve", p: Params, d: Arrays) -> Array:
    return lifetimes.remaining(curve.law, p, d["x"], d["term"])


def _disparity(curve: "Curve", p: Params, d: Arrays) -> Array:
    return lifetimes.remaining(curve.law, p, d["x"], weight=lambda t, h: h)


def _median(curve: "Curve", p: Params, d: Arrays) -> Array:
    return lifetimes.median_age(curve.law, p, d["x"]) + d["origin"]


def _mode(curve: "Curve", p: Params, d: Arrays) -> Array:
    law = curve.law
    return (
        lifetimes.peak(law, p, d["x"], lambda p, x: log(law.curves.hazard(p, x)) - law.curves.cumulative(p, x))
        + d["origin"]
    )


def _lowest(curve: "Curve", p: Params, d: Arrays) -> Array:
    return lifetimes.peak(curve.law, p, d["x"], lambda p, x: -log(curve.law.curves.hazard(p, x))) + d["origin"]


def _of_age(function: Callable[[Law, Params, Array], Array]) -> Callable[["Curve", Params, Arrays], Array]:
    return lambda curve, p, d: function(curve.law, p, d["x"])


def _of_frailty(function: Callable[[Law, Params, Array, Array], Array]) -> Callable[["Curve", Params, Arrays], Array]:
    return lambda curve, p, d: function(curve.law, p, d["x"], d["frailty"])


def _component(function: Callable[[Law, Params, Array], Array]) -> Callable[["Curve", Params, Arrays], Array]:
    return lambda curve, p, d: function(curve.law, p, d["x"])[d["component"]]


class Kind(NamedTuple):
    """A named quantity at one age. A new one is an entry of `KINDS`.

    Attributes:
        title: What figures call it.
        function: Of the `Curve`, the parameters and arrays by name: `x`, the age less the `origin`; `width` and
            `is_open` of a cell from there; `term`, the time to `until`; `force`, of interest; and its other options.
        scale: Where its sampling distribution is closest to normal, and cannot leave its range.
        options: The keyword arguments that it takes.
        lifetime: Whether it sums up the rest of life, and so is asked at the first age by default.
        lowest: The least that it can be.
        unit: Whether it is an age, a span of time or a rate per unit of time.
    """

    title: str
    function: Callable[["Curve", Params, Arrays], Array]
    scale: Scale = "identity"
    options: tuple[str, ...] = ()
    lifetime: bool = False
    lowest: float = 0
    unit: Literal["age", "time", "rate"] | None = None


_OF_ANNUITIES = ("interest", "until", "frequency", "deferment")

KINDS = {
    "hazard": Kind("Hazard", lambda c, p, d: _valid(c.law.curves.hazard(p, d["x"])), "log", unit="rate"),
    "cumulative_hazard": Kind("Cumulative hazard", _cumulative, "log", ("since",)),
    "survival": Kind("Share alive", _survival, "loglog", ("since",)),
    "density": Kind("Density of deaths", _density, "log", ("since",), unit="rate"),
    "log_odds": Kind("Log odds of having died", _log_odds, "identity", ("since",), lowest=-np.inf),
    "qx": Kind("Probability of dying", _probability, "logit", ("width",)),
    "mx": Kind("Death rate", _rate, "log", ("width",), unit="rate"),
    "dx": Kind("Share of deaths d(x)", _deaths, "logit", ("width", "since")),
    "hazard_ratio": Kind("Hazard ratio to the standard", _of_age(_hazard_ratio), "log"),
    "aging_rate": Kind("Rate of ageing", _of_age(_aging_rate), lowest=-np.inf, unit="rate"),
    "mean_frailty": Kind("Mean frailty of survivors", _of_age(anatomy.mean_frailty), "log"),
    "baseline_hazard": Kind("Baseline hazard", _of_age(anatomy.baseline_hazard), "log", unit="rate"),
    "frailty_cdf": Kind("Cumulative share of survivors", _of_frailty(anatomy.frailty_cdf), "logit", ("frailty",)),
    "frailty_density": Kind("Density among survivors", _of_frailty(anatomy.frailty_density), "log", ("frailty",)),
    "component_hazard": Kind("Hazard", _component(anatomy.component_hazards), "log", ("component",), unit="rate"),
    "component_share": Kind("Share", _component(anatomy.component_shares), "logit", ("component",)),
    "life_expectancy": Kind("Life expectancy", _expectancy, "identity", ("until",), True, unit="time"),
    "lifespan_disparity": Kind("Lifespan disparity", _disparity, lifetime=True, unit="time"),
    "median_age_at_death": Kind("Median age at death", _median, lifetime=True, unit="age"),
    "modal_age_at_death": Kind("Modal age at death", _mode, lifetime=True, unit="age"),
    "lowest_mortality_age": Kind("Age of lowest mortality", _lowest, lifetime=True, unit="age"),
    "annuity": Kind("Value of an annuity", _annuity, "identity", _OF_ANNUITIES, True),
    "annuity_due": Kind("Value of an annuity-due", _annuity_due, "identity", _OF_ANNUITIES, True),
}
SYNONYMS = {"ageing_rate": "aging_rate", "modal_age": "modal_age_at_death", "median_age": "median_age_at_death"}

BY_AGE = ("x", "width", "is_open", "term", "deferment", "frailty")


@dataclass(frozen=True)
class Curve:
    """One of `KINDS` at each age. The arrays named in `BY_AGE` have an entry for each."""

    name: str
    law: Law
    coordinates: Coordinates
    layout: Layout = field(default_factory=Layout)
    rule: Rule = "auto"
    frequency: int | None = None  # of an annuity's payments

    def axes(self, shapes: Any) -> Axes:
        return {name: (Axis("ages"),) for name in BY_AGE if name in shapes}

    def values(self, data: Arrays) -> Array:
        p = self.coordinates.for_law(list(data["theta"]), data)
        return self.at_ages(KINDS[self.name].function, {name: p[name] for name in self.law.parameters}, data)

    def at_ages(self, at: Callable[["Curve", Params, Arrays], Array], p: Params, data: Arrays) -> Array:
        """The function of a `Kind` at each age."""
        cells = {name: data[name] for name in BY_AGE if name in data}
        closed = replace(self, layout=replace(self.layout, open=False))
        result = jax.vmap(lambda cell: at(closed, p, data | cell))(cells)
        if self.layout.open:  # only the last age can be open, and only it pays for the integral
            result = result.at[-1].set(at(self, p, data | {name: values[-1] for name, values in cells.items()}))
        return result


@dataclass(frozen=True)
class Parameters:
    """The parameters as they are reported."""

    names: tuple[str, ...]
    coordinates: Coordinates

    def values(self, data: Arrays) -> Array:
        params = self.coordinates.natural(list(data["theta"]), list(data["fixed"]))
        return jnp.array([params[name] for name in self.names], float)

    def marked(self, variances: np.ndarray, on_bound: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """Variances by row and name, with NaN and infinity where these masks by row and free parameter say so."""
        chosen = np.equal.outer(np.array(self.coordinates.free, object), np.array(self.names, object))
        return np.where(on_bound @ chosen, np.nan, np.where(unknown @ chosen, np.inf, variances))


@dataclass(frozen=True)
class Coefficients:
    """The coefficients on the scales of the links. `logged` marks those that the solver holds without their log."""

    logged: tuple[bool, ...]

    def values(self, data: Arrays) -> Array:
        raw = data["transform"] @ data["theta"]
        logged = np.array(self.logged, bool)
        return jnp.where(logged, jnp.log(jnp.where(logged, raw, 1)), raw)


@dataclass(frozen=True)
class Custom:
    """A user's function of the reported parameters, and of the ages if any were given."""

    snapshot: Snapshot
    coordinates: Coordinates

    @classmethod
    def of(cls, function: Callable[..., Any], coordinates: Coordinates, ages: np.ndarray | None) -> "Custom":
        """The function as it is now, with the values of the variables that it reads."""
        names = *coordinates.fixed, *coordinates.free

        def vector(values: list[Array], *ages: Array) -> Array:
            return jnp.ravel(jnp.asarray(function(dict(zip(names, values)), *ages), float))

        return cls(Snapshot(vector, [np.float64(1)] * len(names), *([] if ages is None else [ages])), coordinates)

    def values(self, data: Arrays) -> Array:
        params = self.coordinates.natural(list(data["theta"]), list(data["fixed"]))
        return self.snapshot(list(params.values()), *([data["ages"]] if "ages" in data else []))


Quantity = Curve | Parameters | Coefficients | Custom


def values_of(quantity: Quantity, data: Arrays) -> Array:
    return quantity.values(data)


def gradients_of(quantity: Quantity, data: Arrays) -> Array:
    """Values by coordinates."""
    return jax.jacfwd(lambda theta: quantity.values(data | {"theta": theta}))(data["theta"])


def to_scale(values: Any, scale: Any, xp: Any = np) -> Any:
    """Values on their scales, which run along the last axis. Every scale keeps their order."""
    scale = np.asarray(scale)
    safe = xp.where(scale == "identity", 0.5, values)
    ratio = xp.where(scale == "logit", safe / xp.where(scale == "logit", 1 - safe, 1), safe)
    logs = xp.log(xp.where(scale == "loglog", -xp.log(safe), ratio))
    return xp.where(scale == "identity", values, xp.where(scale == "loglog", -logs, logs))


def from_scale(values: np.ndarray, scale: Any) -> np.ndarray:
    """The inverse of `to_scale`."""
    inverses = [np.exp(values), 1 / (1 + np.exp(-values)), np.exp(-np.exp(-values))]
    return np.select([np.asarray(scale) == name for name in ("log", "logit", "loglog")], inverses, values)
