"""Posing a fit with random effects: which parameters vary, over which groups, and from where the search starts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.data.keys import key_names
from jaxmort.data.records import Records
from jaxmort.engine.batches import Batch
from jaxmort.engine.joint import Joint
from jaxmort.engine.members import Members, one_member
from jaxmort.engine.runner import Runner
from jaxmort.engine.starts import Starter
from jaxmort.errors import InputError, quietly, unknown
from jaxmort.laws import topals
from jaxmort.laws.forms import Topals
from jaxmort.laws.law import Law
from jaxmort.problems.constraints import resolve
from jaxmort.problems.design import distinct
from jaxmort.problems.options import Options
from jaxmort.problems.plain_terms import CONSTANT, INTERCEPT
from jaxmort.problems.preparation import prepare
from jaxmort.problems.problem import Problem, covariates
from jaxmort.problems.search import Search, own_starts
from jaxmort.remedies import option

_FADED = 1e-6  # where a positive parameter starts if neither the pooled data nor the law give it a value
_SHARE_OF_START = 0.1  # of the law's starting value, for one that the pooled data put at 0


def law_for_pooling(law: Law, data: Data | Records, options: Options) -> Law:
    """The data set the smoothing of TOPALS, so it has no penalty, and more knots over the ages that are fitted."""
    if isinstance(law.form, Topals):
        ages = data.edges[:, :-1] if isinstance(data, Data) else np.floor([data.entry.min(), data.exit.max()])
        first, last = options.ages or (-np.inf, np.inf)
        return topals.for_pooling(law.form, max(first, np.nanmin(ages)), min(last, np.nanmax(ages)))
    if law.curves.roughness:
        raise InputError("TOPALS can have random effects by itself, but not as a part of another law")
    return law


def with_effects(law: Law, data: Data | Records, options: Options) -> Options:
    """The options with every varying parameter named, and given a formula for its mean: links keep it in its domain."""
    ((key, asked),) = options.random.items()
    frame = covariates(data)
    if key not in frame:
        raise unknown("key in " + option("random"), key, map(str, frame.columns))
    if frame[key].isna().any():
        raise InputError(f"{key} is missing in {frame[key].isna().sum():,} rows, so it cannot name their populations")
    if options.swept:
        raise InputError("with random effects, " + option("fixed") + " takes one value for each parameter")
    if key in (options.by or ()):
        raise InputError(f"{key} cannot both get separate fits and vary within them; leave it out of " + _by())
    estimated = [name for name, p in law.parameters.items() if p.fixed is None or name in options.free]
    estimated = [name for name in estimated if name not in options.fixed]
    for name in asked or ():
        if name not in estimated:
            raise unknown(f"estimated parameter of {law.name} in " + option("random"), name, estimated)
    varying = [name for name in estimated if asked is None or name in asked]
    if not varying:
        raise InputError(option("random") + " needs at least one parameter that is estimated")
    if bounded := options.bounds.keys() & set(varying):
        raise InputError(f"{min(bounded)} has normal random effects, so it cannot have bounds")
    return replace(options, random={key: varying}, formulas=dict.fromkeys(varying, CONSTANT) | options.formulas)


def with_bounded_means(problem: Problem) -> Problem:
    """The problem with the law's bounds on each mean that is the same for all, where a formula would have none."""
    lower, upper = problem.bounds.lower.copy(), problem.bounds.upper.copy()
    plain = resolve(problem.law, problem.loss, replace(problem.options, formulas={}), problem.shared["year"])[0]
    domains = plain._replace(coordinates=problem.space.coordinates)
    for place, ((name, _), own) in enumerate(zip(problem.design.labels, problem.design.parameter_of)):
        if problem.terms.names.get(name) == [INTERCEPT]:
            lower[place], upper[place] = domains.lower[own], domains.upper[own]
    return replace(problem, shared=problem.shared | {"lower": lower, "upper": upper})


def _by() -> str:
    return option("by", of="fit")


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of a problem's members, each with effects of its own. They are numbered through all fits."""

    problem: Problem

    @property
    def key(self) -> str:
        return next(iter(self.problem.options.random))

    @property
    def names(self) -> list[str]:
        """The parameters that vary."""
        return self.problem.options.random[self.key] or []

    @property
    def varying(self) -> np.ndarray:
        """Their positions among the free ones."""
        return np.array([self.problem.space.coordinates.free.index(name) for name in self.names])

    @cached_property
    def _distinct(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        return distinct(covariates(self.problem.data), [*key_names(self.problem.index), self.key])

    @property
    def index(self) -> pd.Index:
        return self._distinct[0]

    @property
    def group_of(self) -> np.ndarray:
        """By member."""
        return self._distinct[1]

    @cached_property
    def fit_of(self) -> np.ndarray:
        """By group."""
        return self.problem.fit_of[self._distinct[2]]

    @cached_property
    def sizes(self) -> np.ndarray:
        """By fit, the groups that have data."""
        weight = self.problem.members["weight"]
        informative = np.bincount(self.group_of, weight.reshape(len(weight), -1).any(axis=1)) > 0
        return np.bincount(self.fit_of, informative, len(self.problem.index)).astype(int)

    def deaths(self, rows: np.ndarray) -> np.ndarray:
        """Of some members."""
        problem = self.problem
        if problem.loss is None:
            return problem.spells.died[rows] * problem.spells.weight[rows]
        return problem.cells.observed[rows].sum(axis=1)

    def members(self, fit: int) -> tuple[Members, np.ndarray]:
        """One fit's members in the order of their groups, and their positions in the problem."""
        problem, design = self.problem, self.problem.design
        assert isinstance(problem.objective, Joint)
        rows = np.flatnonzero(problem.fit_of == fit)
        rows = rows[np.argsort(self.group_of[rows], kind="stable")]
        belongs = np.equal.outer(range(len(problem.space.parameters)), design.parameter_of)
        matrices = (design.matrix(rows) @ design.transform[fit])[:, None] * belongs
        arrays = {name: values[rows] for name, values in problem.members.items() if name != "offset"}
        shared = {name: values for name, values in problem.shared.items() if name not in problem.bounds._fields}
        group = self.group_of[rows] - self.group_of[rows[0]]
        return Members(one_member(problem.objective), Batch(arrays, shared), matrices, group), rows


def check_poolable(grouping: Grouping, optimizer: object) -> None:
    problem, random = grouping.problem, option("random")
    if problem.least_squares or (problem.loss and problem.loss.pooled):
        raise InputError(random + f" needs a likelihood for deaths by age or for records, not {problem.loss_name}")
    if problem.options.covariance != "model" or "sampling_weight" in problem.members:
        raise InputError(only_model_covariance())
    if optimizer is not None:
        raise InputError(random + " works with the built-in solver only; leave out optimizer=")
    if grouping.sizes.max() < 2:
        raise InputError(f"no fit has data for more than one {grouping.key}; put more into each with " + _by())


def only_model_covariance() -> str:
    return (
        "with random effects the likelihood itself must give the variance, since it decides how far populations are "
        "pooled; for overdispersed counts use " + option("loss", "negative_binomial") + ", and no sampling weights"
    )


def _as_one(problem: Problem) -> tuple[Data | Records, list[str] | None]:
    """Data in which each fit's members are one population, summed if they can be; and the `by` for them."""
    data = problem.data
    if not isinstance(data, Data) or len(data.edges) > 1 or problem.groups is None:
        return data, key_names(problem.index)
    used, sums = problem.cells.used[:, : data.edges.shape[1] - 1], {}
    for name, values in data.values.items():
        sums[name] = np.zeros((len(problem.index), values.shape[1]))
        np.add.at(sums[name], problem.fit_of, np.where(used, values, 0))
    return Data(problem.index, data.edges, sums, pd.DataFrame(index=problem.index)), None


def first_coefficients(problem: Problem) -> np.ndarray:
    """By fit, β for the optimum of all its members taken as one population; NaN if there is none."""
    data, by = _as_one(problem)
    options = replace(problem.options, random={}, formulas={}, by=by, loss=problem.loss.name if problem.loss else None)
    with quietly():
        plain = prepare(problem.law, data, replace(options, ages=None) if isinstance(data, Data) else options)
        theta = Search(plain, None, Runner()).run().theta
    # A parameter that may be 0 alone is moved on the scale of its logarithm here.
    logged = np.not_equal(plain.space.coordinates.scales, problem.space.coordinates.scales)
    for fit in np.flatnonzero((theta[:, logged] <= 0).any(axis=1)):
        start = own_starts(plain, Starter.of(plain.law, plain.space.coordinates), np.array([fit]), range(1))()[0, 0]
        theta[fit] = np.where(
            logged & (theta[fit] <= 0), np.where(start > 0, _SHARE_OF_START * start, _FADED), theta[fit]
        )
    theta[:, logged] = np.log(theta[:, logged])
    return theta[:, problem.design.parameter_of] * problem.design.intercept
