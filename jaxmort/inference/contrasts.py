"""The difference or ratio of a quantity between two populations, with its error by the delta method.

Anything computed from a pair of populations has a gradient in the θ of each. If their estimates are independent, the
two variances add. If they come from one joint, pooled or cohort fit, that fit's covariance takes both at once.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort import student
from jaxmort.data.between import Pairs, checked_between, paired
from jaxmort.data.container import Data
from jaxmort.data.keys import as_list
from jaxmort.errors import FitWarning, InputError, warn
from jaxmort.inference import standard_noise
from jaxmort.inference.populations import Populations, Slopes, as_table
from jaxmort.inference.quantities import KINDS, Coefficients, Parameters, gradients_of
from jaxmort.inference.queries import Query
from jaxmort.inference.refitting import Replicates
from jaxmort.inference.solved import Solved
from jaxmort.remedies import feature, option

SCALES = ("difference", "ratio")


class Compared(NamedTuple):
    """A quantity for pairs of populations.

    Attributes:
        first, second: The same query for each side, with a population for each pair.
        values: By side, pair and entry. NaN where either side's fit failed.
    """

    solved: Solved
    pairs: Pairs
    first: Query
    second: Query
    values: np.ndarray
    options: Mapping[str, Any]

    def sides(self, which: Any) -> tuple[Populations, Populations]:
        return self.first.populations.take(which), self.second.populations.take(which)

    @property
    def has_noisy_standard(self) -> bool:
        return standard_noise.is_noisy(self.solved.problem.law, self.first.quantity)


def _crossed(solved: Solved, new: Any, between: Mapping[str, tuple[Any, Any]]) -> pd.DataFrame:
    """The rows of `new`, for both values of each covariate in `between` that they lack."""
    table, problem = as_table(new), solved.problem
    for key, (first, second) in between.items():
        if key not in table and key in (*problem.terms.variables, *problem.options.random):
            if isinstance(first, slice):
                raise InputError(f"a slice picks among the values of {key} in new=, which has none; list them")
            values = pd.DataFrame({key: list(dict.fromkeys([*as_list(first), second]))})
            table = table.merge(values, how="cross") if len(table.columns) else values
    return table


def compared(solved: Solved, quantity: Any, ages: Any, between: Any, options: dict[str, Any]) -> Compared:
    """A user's request, checked."""
    problem, between = solved.problem, checked_between(between)
    for key in between.keys() & problem.options.swept.keys():
        raise InputError(
            f"the fits at each fixed {key} rest on the same deaths, so they are not two populations to compare; "
            "rank them by their stats, or estimate the parameter"
        )
    for key in sorted(options.keys() & set(problem.data.index.names) if isinstance(problem.data, Data) else ()):
        if not any(key in kind.options for kind in KINDS.values()):
            raise InputError(f"to compare within one {key}, add {key!r}: {options[key]!r} to " + option("between"))
    if options.get("new") is not None:
        options = options | {"new": _crossed(solved, options["new"], between)}
    query, advice = solved.query(quantity, ages, **options), ""
    if isinstance(query.quantity, Coefficients):
        advice = ". Coefficients are compared between separate fits"
    elif options.get("new") is None and between.keys() & set(problem.terms.variables):
        advice = ". To compare at other values of the covariates, give them in " + feature("new=")
    used, pairs = paired(query.populations.index, between, advice).among_themselves()
    query = query._replace(populations=query.populations.take(used))
    first, second = (query._replace(populations=query.populations.take(side)) for side in pairs[:2])
    solved.check_comparable(first.populations, second.populations)

    failed = ~(solved.converged[first.populations.fit] & solved.converged[second.populations.fit])
    if failed.any():
        warn(
            f"{failed.sum():,} of {len(failed):,} comparisons are NaN, since a fit did not converge; the first is "
            f"{pairs.describe(int(failed.argmax()))}. See " + feature("fit.stats") + ".",
            FitWarning,
        )
    values = solved.estimate(query)[[pairs.first, pairs.second]]
    return Compared(solved, pairs, first, second, np.where(failed[:, None], np.nan, values), options)


class Errors(NamedTuple):
    """Standard errors and their degrees of freedom, by pair and entry."""

    se: np.ndarray
    freedom: np.ndarray


def errors_of_pairs(solved: Solved, kind: str, first: Slopes, second: Slopes, by_standard: np.ndarray | None) -> Errors:
    """Of values with these gradients in each side's θ, and these changes with each error of a noisy standard."""
    together = solved.share_estimates(first.populations, second.populations)[:, None]
    variances: list[Any] = [0, 0]
    if not together.all():
        variances = [solved.variances_of_sum(kind, side) for side in (first, second)]
    if together.any():
        joint = solved.variances_of_sum(kind, first, second)
        variances = [np.where(together, joint, variances[0]), np.where(together, 0, variances[1])]
    one, other = (solved.freedom_of(side.populations, kind)[:, None] for side in (first, second))
    freedoms: list[Any] = [np.where(together, np.minimum(one, other), one), other]
    if by_standard is not None:
        variances, freedoms = [*variances, np.sum(by_standard**2, axis=-1)], [*freedoms, np.inf]
    return Errors(np.sqrt(sum(variances)), student.freedom_of_sum(variances, freedoms))


class Contrast(NamedTuple):
    """The first less the second, or the first over the second."""

    compared: Compared
    is_ratio: bool

    @property
    def query(self) -> Query:
        """What splits the work, and gives the labels and the scale of intervals."""
        first = self.compared.first
        scales = np.full(len(first.labels), "log" if self.is_ratio else "identity")
        return first._replace(scales=scales, lower=-np.inf, upper=np.inf)

    @property
    def cost(self) -> int:
        """How often the quantity is computed for one value."""
        return 2

    def _of(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return first / second if self.is_ratio else first - second

    def estimate(self) -> np.ndarray:
        """By pair and entry."""
        found = self._of(*self.compared.values)
        lost = ~((found > 0) & (found < np.inf)) & np.isfinite(self.compared.values).all(axis=0)
        if self.is_ratio and lost.any():
            pair, entry = np.argwhere(lost)[0]
            warn(
                f"{lost.sum():,} of {lost.size:,} ratios have no logarithm to take an error from, since a value is 0 "
                f"or the two differ in sign; the first is {self.compared.pairs.describe(pair)} at "
                f"{self.query.labels[entry]}. Use " + option("scale", "difference") + ".",
                FitWarning,
            )
        return found

    def errors(self, kind: str) -> Errors:
        """Those of a ratio are of its logarithm."""
        solved, _, first, second, values, _ = self.compared
        solved.covariances(kind)  # once, and not in every task
        response = solved.response_to_standard if self.compared.has_noisy_standard else None

        def task(which: slice) -> Errors:
            sides, by_standard = [], []
            for query, sign, value in zip((first, second), (1, -1), values[:, which, :, None]):
                some = query.populations.take(which)
                slopes = query.compute(gradients_of, solved.solution.theta[some.fit], which)
                with np.errstate(all="ignore"):
                    factor = sign / value if self.is_ratio else sign
                    sides.append(Slopes(some, factor * slopes))
                    if response is not None:
                        by_standard.append(factor * solved.by_standard(query, response, which))
            with np.errstate(all="ignore"):
                return errors_of_pairs(solved, kind, sides[0], sides[1], np.add(*by_standard) if by_standard else None)

        se, freedom = map(
            np.concatenate, zip(*first.chunked(task, gradients_of, self.cost, wide=solved.gradient_width))
        )
        if isinstance(first.quantity, Parameters | Coefficients):
            # A parameter on a bound or undetermined has no ordinary error; but one that both share differs by nothing.
            own = solved.errors(first, kind) + solved.errors(second, kind)
            shared = solved.share_estimates(first.populations, second.populations)[:, None] & (values[0] == values[1])
            se = np.where(np.isfinite(own) | (shared & (se == 0)), se, own)
        with np.errstate(invalid="ignore"):
            known = np.isfinite(found := self._of(*values)) & ((found > 0) | (not self.is_ratio))
        return Errors(np.where(known, se, np.nan), freedom)

    def replicates(self, refits: Replicates, seed: int) -> Callable[[slice], np.ndarray]:
        """The function from some pairs to their values by replicate and entry."""
        solved, sides = self.compared.solved, (self.compared.first, self.compared.second)
        first, second = (solved.replicates(query, refits, seed) for query in sides)
        return lambda which: self._of(first(which), second(which))
