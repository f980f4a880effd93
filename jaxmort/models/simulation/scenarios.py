"""Populations to simulate, each with its cumulative hazards tabulated along its own calendar years."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxmort.checks import number
from jaxmort.data import environment
from jaxmort.data.keys import UNKEYED, describe, index_rows, key_frame
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.errors import InputError
from jaxmort.laws.catalogue import get
from jaxmort.laws.freezing import frozen
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law
from jaxmort.laws.parameter import with_defaults
from jaxmort.models.simulation.terms import Kind, terms, thresholds

SPAN = 150  # the years for which lives are followed by default
_LONGEST = 2000
_STEPS = 256  # in a year; a lifetime's distribution is exact at the end of each
_CERTAIN = 1e150  # a step of the cumulative hazard that stands for infinity


class Population(NamedTuple):
    """Hazards that are constant between `knots`.

    Attributes:
        steps: Terms by intervals: what each adds to the cumulative hazard at weight 1. The last term is δ.
        values: The parameter of each term's frailty.
        thresholds: The running sums of a mixture's shares.
        unit: The frailty that is reported for a weight of 1.
        fault: Why the last knot cannot be passed, if it is an error for a life to reach it.
        cut: Why the last knot comes early, if a life that reaches it deserves a warning.
    """

    knots: np.ndarray
    steps: np.ndarray
    values: np.ndarray
    thresholds: np.ndarray
    unit: float = 1.0
    fault: str = ""
    cut: str = ""


class Scenario(NamedTuple):
    """Populations of one structure. `build(position)` tabulates one, so that only one is in memory at a time."""

    index: pd.Index
    kinds: tuple[Kind, ...]
    edges: np.ndarray
    has_disaster: bool
    build: Callable[[int], Population]


def _parameters(law: Law, params: Any, cohort: Any) -> pd.DataFrame:
    """A row of values for each population, sorted by its keys."""
    if isinstance(params, Mapping | pd.Series):
        params = pd.DataFrame([dict(params.items())], pd.Index([0], name=UNKEYED))
    if not isinstance(params, pd.DataFrame) or not len(params):
        raise InputError(
            "params must be a dict by parameter name, or a table with a row per population like fit.params"
        )
    params = params.rename_axis([UNKEYED]) if list(params.index.names) == [None] else params
    if None in params.index.names:
        raise InputError("every level of the index of params needs a name, which becomes a key")
    values = with_defaults(law.name, law.parameters, params)
    keys, params = key_frame(params.index), params.assign(**{k: v for k, v in values.items() if k not in params})
    if cohort is not None:
        born = np.atleast_1d(cohort)
        if "cohort" in keys or born.dtype.kind not in "iu" or born.ndim != 1 or not len(born):
            raise InputError("cohort= takes one or more whole years of birth, for params without the key 'cohort'")
        rows = np.repeat(np.arange(len(params)), len(born))
        keys, params = keys.iloc[rows].assign(cohort=np.resize(born, len(rows))), params.iloc[rows]
    index, position = index_rows(keys, "params")
    if len(index) < len(params):
        raise InputError("several rows of params have the same keys; give each population its own")
    return params.iloc[np.argsort(position)].set_axis(index)


def _knots(start: float, end: float, origin: float, law: Law) -> np.ndarray:
    """Even steps that meet every birthday and jump, and ever shorter ones near the start, where poles lie."""
    even = np.arange(np.floor(start) * _STEPS, end * _STEPS) / _STEPS
    early = start + 2.0 ** np.arange(-80, 0, 1 / 32)
    return np.unique(
        np.clip(np.concatenate([[start, end], even, early, origin + np.array(law.curves.breaks)]), start, end)
    )


def _cumulative(law: Law, data: Arrays) -> Array:
    return law.curves.cumulative(dict(zip(law.parameters, data["values"])), data["x"])


def _steps(law: Law, params: Params, x: np.ndarray) -> np.ndarray:
    """The cumulative hazard of each interval; NaN where the law is negative or undefined."""
    values = np.array([params[name] for name in law.parameters], float)
    total = np.minimum(apply(_cumulative, law, Batch({"x": x}, {"values": values})), _CERTAIN)
    ended = np.maximum.accumulate(total == _CERTAIN)[1:]
    steps = np.where(ended, _CERTAIN, np.diff(total))
    # Rounding may lower a cumulative hazard a little, which is no sign of a negative hazard.
    return np.where(steps < -1e-12 * (1 + np.abs(total[1:])), np.nan, np.maximum(steps, 0))


def of_law(
    law: str | Law, params: Any, origin: float, until: float | None, cohort: Any, period_effect: Any, disaster: Any
) -> Scenario:
    """See `jm.simulate`."""
    model, origin = frozen(get(law)), number("origin", origin)
    if origin < 0 or (origin and model.form.in_true_ages):
        raise InputError("origin must be 0 or more, and 0 for a relational model, which has the ages of its standard")
    table = _parameters(model, params, cohort)
    index, keys = table.index, key_frame(table.index)
    start, last = origin + max(model.curves.span[0], 0), origin + model.curves.span[1]
    end = min(start + SPAN, last) if until is None else number("until", until)
    if not start < end <= min(start + _LONGEST, last):
        raise InputError(f"until must lie above age {start:g} and not above {min(start + _LONGEST, last):g}")

    ages = np.arange(int(start), int(np.ceil(end)))
    born = np.zeros(len(index), np.int64)
    if period_effect is not None or disaster is not None:
        if "cohort" not in keys or keys["cohort"].dtype.kind not in "iu":
            raise InputError("period_effect and disaster go by calendar year, so give the year of birth as cohort=")
        born = keys["cohort"].to_numpy(np.int64)
    years = born[:, None] + ages
    effects, sudden = environment.effects(period_effect, index, years), environment.disasters(disaster, index, years)
    if not (begins := effects[:, 0] > 0).all():
        first = int(begins.argmin())
        raise InputError(f"period_effect must be positive in {years[first, 0]}, when {describe(index, first)} starts")
    grid = _knots(start, end, origin, model)
    year = (grid[:-1] - ages[0]).astype(int)

    def values(position: int) -> dict[str, float]:
        given = table.iloc[position]
        return {
            name: number(f"{name} of {describe(index, position)}", given[name]) - origin * p.age
            for name, p in model.parameters.items()
        }

    def build(position: int) -> Population:
        own = values(position)
        parts = terms(model, own)
        steps = np.stack([_steps(term.law, term.params, grid - origin) for term in parts])
        effect = effects[position, year] / effects[position, 0]
        defined, known = (int(np.argmax(np.append(np.isnan(a), True))) for a in (steps.sum(axis=0), effect))
        count = min(defined, known)
        fault = f"the hazard of {model.name} is negative or undefined from age {round(grid[count], 2):g}" * (
            defined < known
        )
        cut = f"period_effect has no value for {born[position] + int(grid[count])}" if count < len(year) else ""
        return Population(
            grid[: count + 1],
            np.vstack([steps * effect, sudden[position, year] * np.diff(grid)])[:, :count],
            np.array([term.value for term in parts], float),
            np.array(thresholds(model, own), float),
            fault=fault,
            cut=cut or "no until= was given" * (until is None),
        )

    kinds = tuple(term.kind for term in terms(model, values(0)))
    return Scenario(index, kinds, np.clip(np.append(ages, end), start, end), disaster is not None, build)
