"""The populations for which results are given: those of the data, or rows of new covariates."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.data.keys import key_names
from jaxmort.engine.batches import Arrays
from jaxmort.errors import FitWarning, InputError, warn
from jaxmort.problems import formula_terms
from jaxmort.problems.design import columns_of, distinct
from jaxmort.problems.problem import Problem, covariates

_FAR = 0.1  # of a covariate's range, beyond its end


class Offsets:
    """`Populations.offset` from `values` by group, made for a few populations at a time: by replicate it is large."""

    def __init__(self, values: np.ndarray, group: np.ndarray, placed: np.ndarray) -> None:
        self.values, self.group, self.placed = values, group, placed

    def __getitem__(self, which: Any) -> np.ndarray:
        return self.values[self.group[which]] @ self.placed.T


class Populations(NamedTuple):
    """The populations for which results are given.

    Attributes:
        fit: The fit that each belongs to.
        design: Each one's factor on every coordinate of its fit.
        parameter_of: By coordinate, the entry of a population's θ that it adds to.
        rows: Further arrays with a row each.
        group, offset: With random effects, each one's group, and what its effects add to θ.
    """

    index: pd.Index
    fit: np.ndarray
    design: np.ndarray
    parameter_of: np.ndarray
    rows: Arrays
    group: Any = None
    offset: Any = None

    @property
    def belongs(self) -> np.ndarray:
        return np.eye(self.parameter_of.max(initial=-1) + 1)[self.parameter_of]

    def take(self, which: Any) -> "Populations":
        rows = {name: values[which] for name, values in self.rows.items()}
        effects = () if self.group is None else (self.group[which], self.offset[which])
        return Populations(self.index[which], self.fit[which], self.design[which], self.parameter_of, rows, *effects)

    def theta(self, solutions: np.ndarray, which: Any = slice(None)) -> np.ndarray:
        """θ of some populations from their fits' coordinates, which may have an axis of replicates in the middle."""
        design = self.design[which]
        theta = (solutions * (design[:, None] if solutions.ndim == 3 else design)) @ self.belongs
        return theta if self.offset is None else theta + self.offset[which]


class Slopes(NamedTuple):
    """The derivatives of some values by each population's θ: by population, entry and θ."""

    populations: Populations
    by_theta: np.ndarray

    @property
    def by_coordinates(self) -> np.ndarray:
        """By the coordinates of the populations' fits."""
        return self.by_theta[..., self.populations.parameter_of] * self.populations.design[:, None]


def _placed(problem: Problem, index: pd.Index, fit: np.ndarray, matrix: np.ndarray, member: Any) -> Populations:
    if problem.terms.matrices:
        matrix = (
            np.einsum("sk,skl->sl", matrix, problem.design.transform[fit])
            if len(problem.index) > 1
            else matrix @ problem.design.transform[0]
        )
    fixed = (
        problem.members["fixed"][member] if problem.options.swept else np.tile(problem.shared["fixed"], (len(fit), 1))
    )
    return Populations(index, fit, matrix, problem.design.parameter_of, {"fixed": fixed})


def fitted_populations(problem: Problem) -> Populations:
    """The populations of the data. Records form one for each fit and combination of covariates."""
    member: Any = slice(None)
    index = problem.data.index
    if not isinstance(problem.data, Data):
        keys = key_names(problem.index)
        index, _, member = distinct(
            covariates(problem.data), list(dict.fromkeys([*keys, *problem.options.random, *problem.terms.variables]))
        )
    return _placed(problem, index, problem.fit_of[member], problem.design.matrix(member), member)


def _warn_if_far(problem: Problem, new: pd.DataFrame, fit: np.ndarray) -> None:
    """Warn of rows whose numbers lie well outside those of their `fit`. The next year of a series is not far."""
    fitted = covariates(problem.data)
    for name in problem.terms.variables:
        if fitted[name].dtype.kind not in "iuf":
            continue
        ends = fitted[name].groupby(problem.fit_of).agg(["min", "max", "nunique"]).reindex(fit)
        (low, high, count), values = ends.to_numpy(float).T, new[name].to_numpy(float)
        margin = (high - low) * np.maximum(_FAR, 1 / np.maximum(count - 1, 1))
        if (beyond := np.maximum(low - values, values - high) - margin * (1 + 1e-9)).max() > 0:
            row = beyond.argmax()
            warn(
                f"{name}={values[row]:g} lies far outside the {low[row]:g} to {high[row]:g} that were fitted. The "
                "result assumes that the formula holds there, and its interval allows for no change of trend: it is "
                "not a forecast.",
                FitWarning,
            )


def as_table(new: Any) -> pd.DataFrame:
    """The option `new`: a table, a dict of values or of lists of one length, or a list of these to be crossed."""
    if isinstance(new, pd.DataFrame):
        return new
    if isinstance(new, list) and new and all(isinstance(each, dict | pd.DataFrame) for each in new):
        tables = [as_table(each) for each in new]
        if len(names := [name for table in tables for name in table]) > len(set(names)):
            raise InputError("the parts of a list in new= are crossed, so each has covariates of its own")
        return reduce(lambda left, right: left.merge(right, how="cross"), tables)
    try:
        return pd.DataFrame(dict(zip(new, np.broadcast_arrays(*map(np.atleast_1d, new.values())))))
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"new= is a table, or a dict of values or of lists of one length, not {new!r}. For every combination, "
            "give a list of dicts, as in [{'sex': ['F', 'M']}, {'band': [1, 2, 3]}]"
        ) from None


def new_populations(problem: Problem, new: Any) -> Populations:
    """Rows of covariates under every fit, or under those whose keys they hold."""
    if not problem.terms.names:
        raise InputError("new= gives covariates for the formulas of a joint fit, and this fit has none")
    new = as_table(new)
    if not len(new) and not problem.terms.variables:  # any new population
        new = pd.DataFrame(index=[0])
    matrices = formula_terms.encode(problem.terms, covariates(problem.data), new)
    keys = key_names(problem.index)
    fits = problem.index.to_frame(index=False)[keys].assign(_fit=np.arange(len(problem.index)))
    common = [key for key in keys if key in new]
    rows = new[
        list(dict.fromkeys([*common, *(key for key in problem.options.random if key in new), *problem.terms.variables]))
    ].assign(_row=np.arange(len(new)))
    pairs = fits.merge(rows, on=common) if common else fits.merge(rows, how="cross")
    if len(lost := np.setdiff1d(rows["_row"], pairs["_row"])):
        raise InputError(f"no fit has the keys of row {lost[0] + 1} of new=")
    fit, names = pairs["_fit"].to_numpy(), [name for name in pairs if name not in ("_fit", "_row")]
    _warn_if_far(problem, pairs, fit)
    matrix = np.hstack(columns_of(problem.space.coordinates.free, matrices, len(new)))[pairs["_row"].to_numpy()]
    member = np.unique(problem.fit_of, return_index=True)[1][fit]
    return _placed(problem, pairs.set_index(names).index if names else problem.index[fit], fit, matrix, member)
