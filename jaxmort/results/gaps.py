"""Contrasts and decompositions of a fit as tables."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmort import student
from jaxmort.checks import confidence_level, one_of
from jaxmort.data.difference_table import About, difference_table
from jaxmort.data.time_scale import unit_of
from jaxmort.inference.contrasts import SCALES, Contrast, compared
from jaxmort.inference.covariance import wald_limits
from jaxmort.inference.horiuchi import Decomposition
from jaxmort.inference.solved import Solved
from jaxmort.results.summaries import interval_words

Gap = Contrast | Decomposition


def contrast(solved: Solved, quantity: Any, ages: Any, between: Any, scale: str, options: dict[str, Any]) -> Contrast:
    is_ratio = one_of("scale", scale, SCALES) == "ratio"
    return Contrast(compared(solved, quantity, ages, between, options), is_ratio)


def decomposition(
    solved: Solved, quantity: Any, ages: Any, between: Any, path: str, options: dict[str, Any]
) -> Decomposition:
    return Decomposition(compared(solved, quantity, ages, between, options), path)


def table(gap: Gap, columns: dict[str, np.ndarray], intervals: str) -> pd.DataFrame:
    """The labelled table of arrays by pair and entry. `intervals` is their kind in words."""
    compared = gap.compared
    problem, law = compared.solved.problem, compared.solved.problem.law
    about = About(
        quantity=gap.query.name,
        shows="parameter" if isinstance(gap, Decomposition) else "ratio" if gap.is_ratio else "difference",
        sides=compared.pairs.sides,
        intervals=intervals,
        unit=unit_of(problem.data, problem.shared["year"]),
        options={name: float(value) for name, value in compared.options.items() if isinstance(value, Real)},
        parameters={name: law.descriptions.get(name, "") for name in law.parameters},
        law=law.title,
    )
    return difference_table(compared.pairs, gap.query.labels, columns, about)


def by_delta_method(gap: Gap, kind: str, level: float, test: bool = False) -> pd.DataFrame:
    """With Wald intervals, and if there is to be a `test`, with standard errors and p-values."""
    confidence_level(level)
    estimate, (se, freedom) = gap.estimate(), gap.errors(kind)
    lower, upper = wald_limits(gap.query, estimate, se * student.critical_values(level, freedom))
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    if test:
        with np.errstate(all="ignore"):
            is_ratio = isinstance(gap, Contrast) and gap.is_ratio
            columns["se"] = se * estimate if is_ratio else se
            columns["p_value"] = student.p_values((np.log(estimate) if is_ratio else estimate) / se, freedom)
    return table(gap, columns, interval_words(level, None, kind, from_replicates=False))
