"""Relational models: laws that tie a population to a standard. Their x is the true age."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.errors import unknown
from jaxmort.laws.builtin.adult import constant
from jaxmort.laws.forms import Part, Relational, Shifted, Table
from jaxmort.laws.hazards import Curve, Curves, Params, stepwise
from jaxmort.laws.law import Law, as_words, derive, padded, transformed
from jaxmort.laws.parameter import POSITIVE, REAL
from jaxmort.laws.sketch import Sketch
from jaxmort.numerics import failure, log, log1p, softplus
from jaxmort.programs.signatures import Known


def _brass(p: Params, h: Array) -> Array:
    safe = jnp.where(h > 0, h, 1)
    return jnp.where(h == 0, 0, softplus(p["alpha"] + p["beta"] * (safe + log(failure(safe)))) + 0 * h)


# For each model, its parameters, its cumulative hazard from the standard's, and its formula.
MODELS: dict[str, tuple[dict[str, Any], Curve, str]] = {
    "proportional_hazards": ({"g": POSITIVE}, lambda p, h: p["g"] * h, "μ = g·μs"),
    "proportional_odds": ({"b": POSITIVE}, lambda p, h: h + log1p((p["b"] - 1) * failure(h)), "F/S = b·Fs/Ss"),
    "brass": ({"alpha": REAL, "beta": POSITIVE}, _brass, "logit F = alpha + beta·logit Fs"),
}
_DESCRIPTIONS = {
    "g": "Hazard ratio",
    "b": "Odds ratio",
    "alpha": "Level of the log odds",
    "beta": "Slope of the log odds",
}


def tabulated(edges: Sequence[float], rates: Sequence[float]) -> Law:
    """A standard with a constant hazard in each cell. Survival is conditional on the first age."""
    starts, known = padded(edges[:-1], edges[-2]), padded(rates, rates[-1])
    table = Known([[*starts, edges[-1]], [*known, 0]])
    form = Table(list(edges), list(rates), known=table)
    steps = stepwise(np.array(edges[:-1], float), edges[-1], lambda p: table.get()[1, :-1], lambda: table.get()[0])
    return derive(
        constant, name="table", title="Table", parameters={}, start=lambda sketch: {}, curves=steps, form=form
    )


def shifted(law: Law, values: Mapping[str, float], origin: float, since: float, shifts: Sequence[str]) -> Law:
    """A law at known values plus `delta_NAME` for each of `shifts`, in true ages and conditional on age `since`."""
    for name in shifts:
        if name not in law.parameters:
            raise unknown(f"parameter of {law.name} in shifts=", name, law.parameters)

    known = Known([origin, since, *(values[name] - origin * each.age for name, each in law.parameters.items())])

    def own(p: Params, x: Array) -> tuple[Params, Array, Array]:
        """The standard's parameters with their shifts, its origin, and the age since which it counts."""
        origin, since, *held = known.get(x.dtype)
        moved = (jnp.asarray(value + p.get(f"delta_{name}", 0), x.dtype) for name, value in zip(law.parameters, held))
        return dict(zip(law.parameters, moved)), origin, since

    def hazard(p: Params, x: Array) -> Array:
        moved, origin, since = own(p, x)
        return jnp.where(x < since, np.nan, law.curves.hazard(moved, x - origin))

    def cumulative(p: Params, x: Array) -> Array:
        moved, origin, since = own(p, x)
        return law.curves.cumulative(moved, jnp.where(x < since, since, x) - origin) - law.curves.cumulative(
            moved, since - origin
        )

    breaks = tuple(age + origin for age in law.curves.breaks)
    return derive(
        law,
        name=f"shifted({law.name})",
        parameters={f"delta_{name}": REAL for name in shifts},
        title=f"{law.title} standard with shifts",
        descriptions={f"delta_{name}": f"Shift in {name}," for name in shifts},
        search=1,
        formula=f"{law.name} at the standard's parameters, plus shifts",
        start=lambda sketch: {f"delta_{name}": 0.0 for name in shifts},
        curves=Curves(hazard, cumulative, None, breaks, (since, law.curves.span[1] + origin)),
        form=Shifted(dict(values), origin, since, list(shifts), parts=(Part(law, {}),), known=known),
    )


def related(model: str, standard: Law) -> Law:
    """One of `MODELS` on a standard that has no parameters."""
    parameters, cumulative, formula = MODELS[model]

    def start(sketch: Sketch) -> Params:
        ratio = sketch.level(jnp.where(sketch.exposure > 0, standard.curves.hazard({}, sketch.x), 0))
        return {"g": ratio, "b": ratio, "alpha": log(ratio), "beta": 1.0}

    form = Relational(model, parts=(Part(standard, {}),))
    words: dict[str, Any] = {"formula": formula, "title": f"{as_words(model)} model"}
    words["descriptions"] = {name: _DESCRIPTIONS[name] for name in parameters}
    return transformed(model, form, cumulative, parameters=parameters, search=1, start=start, **words)
