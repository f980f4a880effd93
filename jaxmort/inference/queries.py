"""From a user's request for a quantity to the arrays that compute it for each population."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checks import number, one_of, whole
from jaxmort.data.container import Data
from jaxmort.data.keys import describe, product_index
from jaxmort.engine.batches import Arrays, Batch, apply, worth_compiling
from jaxmort.engine.objective import Layout
from jaxmort.engine.runner import Runner
from jaxmort.errors import FitWarning, InputError, unknown, warn
from jaxmort.inference.populations import Populations
from jaxmort.inference.quantities import (
    KINDS,
    SYNONYMS,
    Coefficients,
    Curve,
    Custom,
    Parameters,
    Quantity,
    gradients_of,
    values_of,
)
from jaxmort.laws.anatomy import component_names
from jaxmort.problems import cells
from jaxmort.problems.constraints import declared
from jaxmort.problems.problem import Problem
from jaxmort.remedies import option

_CHUNK = 2**18  # numbers that one task computes
_USURY = 0.25  # a yearly rate of interest that is more likely to be a percentage
_MOST_PAYMENTS = 53  # a year
MOST_SINGLE_AGES = 100_000  # records that span more units, such as seconds, get a few hundred round steps


def _rows(populations: Populations, solutions: np.ndarray, which: slice) -> tuple[Arrays, tuple[int, ...]]:
    """The arrays of some populations, with a row for each replicate if there are any; and how many of both."""
    theta = populations.theta(solutions, which)
    lead = theta.shape[:-1]
    rows = {
        name: np.repeat(values[which], np.prod(lead[1:], dtype=int), axis=0)
        for name, values in populations.rows.items()
    }
    return rows | {"theta": theta.reshape(np.prod(lead), theta.shape[-1])}, lead


class Query(NamedTuple):
    """A quantity for some populations: a vector for each, with an entry for each of `labels`.

    Attributes:
        scales, lower, upper: For each entry, the scale of its intervals and the limits of its range.
        weight: The cost of one vector, relative to one of parameters.
    """

    name: str
    quantity: Quantity
    populations: Populations
    shared: Arrays
    labels: pd.Index
    scales: np.ndarray
    lower: Any = -np.inf
    upper: Any = np.inf
    weight: int = 1

    def compute(self, function: Callable[..., Any], solutions: np.ndarray, which: slice) -> np.ndarray:
        """`function` for some populations, from their fits' coordinates, perhaps by replicate."""
        rows, lead = _rows(self.populations, solutions, which)
        linear = isinstance(self.quantity, Coefficients) and not any(self.quantity.logged)  # not worth compiling
        if linear and function is values_of:
            result = np.sum(rows["transform"] * rows["theta"][:, None], axis=-1)
        elif linear and function is gradients_of:
            result = rows["transform"]
        else:
            result = apply(function, self.quantity, Batch(rows, self.shared), self.weight)
        result[np.isnan(rows["theta"]).any(axis=1)] = np.nan
        return result.reshape(*lead, *result.shape[1:])

    def _worth_compiling(self, function: Callable[..., Any], rows: int) -> bool:
        if isinstance(self.quantity, Parameters | Coefficients):  # a few steps, which XLA would not speed up
            return False
        like = _rows(
            self.populations._replace(offset=None), np.zeros((1, len(self.populations.parameter_of))), slice(1)
        )[0]
        return worth_compiling(function, self.quantity, Batch(like, self.shared), rows)

    def chunked(
        self,
        task: Callable[[slice], Any],
        function: Callable[..., Any],
        copies: int = 1,
        progress: bool | None = None,
        wide: int = 1,
    ) -> Iterator[Any]:
        """`task(populations)` on every core, in small chunks. It computes `function` for `copies` rows of each.

        `wide` is how many numbers the task holds for each entry of a row.
        """
        count = len(self.populations.fit)
        numbers = copies * (max(len(self.populations.parameter_of) ** 2 // 64, 1) if function is gradients_of else 1)
        step = max(1, min(_CHUNK // (numbers * wide * max(len(self.labels), 1)), 8192 // numbers, max(count // 4, 256)))
        chunks = [slice(first, min(first + step, count)) for first in range(0, count, step)]
        sizes = [(chunk.stop - chunk.start) * copies for chunk in chunks]
        runner = Runner(progress=progress, compiled=self._worth_compiling(function, count * copies))
        return runner.map(self.name, lambda i: partial(task, chunks[i]), sizes)

    def values(self, solutions: np.ndarray) -> np.ndarray:
        """Populations by entries."""
        fit = self.populations.fit
        parts = self.chunked(lambda which: self.compute(values_of, solutions[fit[which]], which), values_of)
        return np.concatenate(list(parts))

    def gradients(self, solutions: np.ndarray, which: slice) -> np.ndarray:
        """Some populations by entries by the coordinates of their fits."""
        populations = self.populations
        by_theta = self.compute(gradients_of, solutions[populations.fit[which]], which)
        return by_theta[..., populations.parameter_of] * populations.design[which, None]

    def table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.populations.index, self.labels)

    def intervals(self, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> pd.DataFrame:
        limits = {name: np.clip(v, self.lower, self.upper).ravel() for name, v in (("lower", lower), ("upper", upper))}
        return pd.DataFrame(
            {"estimate": estimate.ravel(), **limits}, product_index(self.populations.index, self.labels)
        )


def ages_index(ages: np.ndarray) -> pd.Index:
    return pd.Index(ages.astype(np.int64) if np.all(ages == np.round(ages)) else ages, name="age")


def fitted_cells(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The first ages and the widths of the data's cells; single years where populations or records share none."""
    data = problem.data
    if isinstance(data, Data) and len(data.edges) == 1:
        edges = data.edges[0][~np.isnan(data.edges[0])]
        return edges[:-1], np.diff(edges)
    if isinstance(data, Data):
        ages = np.unique(data.edges[:, :-1][~np.isnan(data.edges[:, 1:])])
        return ages, np.ones_like(ages)
    first, last = (problem.options.origin + x for x in (problem.members["entry"].min(), problem.members["exit"].max()))
    step = 1.0 if last - first <= MOST_SINGLE_AGES else 10 ** np.floor(np.log10((last - first) / 100))
    ages = np.arange(np.floor(first), last, step)
    return ages, np.full_like(ages, step)


def _numbers(name: str, values: Any, count: int | None = None) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(values, float))
        array = array if count is None else np.broadcast_to(array, count)
    except (TypeError, ValueError):
        each = "" if count is None else ", one for each age"
        raise InputError(f"{name} must be a number or a list of numbers{each}, not {values!r}") from None
    if array.ndim != 1 or not len(array) or np.isnan(array).any() or (count is None and np.isinf(array).any()):
        raise InputError(f"{name} must be a flat list of numbers that is not empty, not {values!r}")
    return array


def _curve(problem: Problem, populations: Populations, name: str, ages: Any, options: dict[str, Any]) -> Query:
    kind, origin = KINDS[name], problem.options.origin
    for extra in options.keys() - set(kind.options):
        raise unknown(f"option of {name}", extra, kind.options)
    for missing in {"interest", "frailty", "component"} & set(kind.options) - options.keys():
        raise InputError(f"{name} needs " + option(missing))
    own, widths = fitted_cells(problem)
    own = own[own >= min(number("since", options["since"]), own[-1])] if "since" in options else own
    widths = widths[-len(own) :]
    asked = (own[:1] if kind.lifetime else own) if ages is None else _numbers("ages", ages)
    if kind.lifetime and asked.min() < own[0]:
        warn(
            f"{name} at age {asked.min():g} rests on ages that the fit does not cover: it begins at {own[0]:g}.",
            FitWarning,
        )
    widths = _numbers("width", options.get("width", widths if ages is None and not kind.lifetime else 1), len(asked))
    term = _numbers("until", options.get("until", np.inf), len(asked)) - asked
    if (widths <= 0).any() or np.isinf(widths[:-1]).any() or (term < 0).any():
        raise InputError("width must be positive, and infinite at the last age only; until must not be below an age")
    is_open = np.isinf(widths)
    spans, year = np.column_stack([asked, asked + widths]), float(problem.shared["year"])
    layout = cells.grid(spans, origin, np.ones((len(asked), 1), bool), year).layout
    widths = np.where(is_open, widths[-2] if len(asked) > 1 else 1, widths)
    shared = {"x": asked - origin, "width": widths, "is_open": is_open, "term": term, "origin": np.float64(origin)}
    if "interest" in options:
        if (interest := number("interest", options["interest"])) <= -1:
            raise InputError(f"interest is a yearly rate such as 0.03, not {interest:g}")
        if abs(interest) >= _USURY:
            warn(
                option("interest", interest)
                + f" is {interest:.0%} a year; for {interest:g}%, give {interest / 100:g}.",
                FitWarning,
            )
        shared["force"] = np.log1p(interest)
        shared["deferment"] = _numbers("deferment", options.get("deferment", 0), len(asked))
        if not np.all((shared["deferment"] >= 0) & (shared["deferment"] < np.inf)):
            raise InputError("deferment is the time until an annuity starts, so it must be finite and not negative")
    frequency = whole("frequency", options["frequency"]) if "frequency" in options else None
    if frequency and frequency > _MOST_PAYMENTS:
        raise InputError(f"frequency is at most {_MOST_PAYMENTS} payments a year; without it, annuity is continuous")
    if "frailty" in options:
        shared["frailty"] = np.maximum(_numbers("frailty", options["frailty"], len(asked)), 0)
        if np.isinf(shared["frailty"]).any():
            raise InputError("frailty must be a finite number")
    if "since" in options:
        shared["since"] = np.float64(number("since", options["since"]) - origin)
        if not 0 <= shared["since"] <= shared["x"].max():
            raise InputError(f"since must lie between the origin, {origin:g}, and the last age, {asked.max():g}")
    if "component" in options:
        count = len(component_names(problem.law))
        if whole("component", options["component"]) > count:
            raise InputError(f"{problem.law.name} has components 1 to {count}, not {options['component']}")
        shared["component"] = np.int32(options["component"] - 1)
    layout = layout.under(problem.law)
    layout = layout if name == "mx" else Layout(layout.within_years) if "width" in kind.options else Layout()
    rule: Any = problem.options.rate if name == "mx" else "auto"
    curve = Curve(name, problem.law, problem.space.coordinates, layout, rule, frequency)
    weight = max(1, min(len(asked) * (frequency or 1) // (1 if kind.lifetime else 128), 32))
    return Query(
        name, curve, populations, shared, ages_index(asked), np.full(len(asked), kind.scale), kind.lowest, weight=weight
    )


def _parameter_names(problem: Problem, quantity: Any) -> tuple[str, ...] | None:
    """The parameters that are asked for, or None for another quantity, whose name comes first if a parameter has it."""
    known = tuple(declared(problem.law, problem.loss))
    if callable(quantity):
        return None
    if pd.api.types.is_list_like(quantity):
        if not (names := tuple(dict.fromkeys(one_of("parameter", name, known) for name in quantity))):
            raise InputError(f"the list of parameters is empty; choose from {', '.join(known)}")
        return names
    name = one_of("quantity", "params" if quantity is None else quantity, [*KINDS, "params", "coef", *known])
    return None if name in (*KINDS, "coef") else known if name == "params" else (name,)


def _parameters(problem: Problem, populations: Populations, names: tuple[str, ...]) -> Query:
    space = problem.space
    free = dict(zip(space.coordinates.free, zip(space.coordinates.scales, space.parameters)))
    scales = np.array([free[name][0] if name in free else "identity" for name in names], str)
    lower, upper = (
        [getattr(free[n][1], end) if n in free else far for n in names]
        for end, far in (("lower", -np.inf), ("upper", np.inf))
    )
    labels = pd.Index(names, name="parameter")
    return Query("parameters", Parameters(names, space.coordinates), populations, {}, labels, scales, lower, upper)


def _coefficients(problem: Problem) -> Query:
    design, space, count = problem.design, problem.space, len(problem.index)
    logged = tuple(
        space.parameters[p].link == "log" and space.coordinates.scales[p] == "identity" for p in design.parameter_of
    )
    rows = {"transform": design.transform}
    populations = Populations(
        problem.index, np.arange(count), np.ones((count, problem.size)), np.arange(problem.size), rows
    )
    labels = pd.MultiIndex.from_tuples(design.labels, names=["parameter", "term"])
    return Query("coefficients", Coefficients(logged), populations, {}, labels, np.full(problem.size, "identity"))


def _custom(problem: Problem, populations: Populations, function: Callable[..., Any], ages: Any) -> Query:
    shared = {} if ages is None else {"ages": _numbers("ages", ages)}
    quantity = Custom.of(function, problem.space.coordinates, shared.get("ages"))
    ((size,),) = quantity.snapshot.shapes
    if shared and size != len(shared["ages"]):
        raise InputError(f"the function must return a value for each of the {len(shared['ages'])} ages, not {size}")
    labels = ages_index(shared["ages"]) if shared else pd.RangeIndex(size, name="value")
    return Query(
        getattr(function, "__name__", "function"), quantity, populations, shared, labels, np.full(size, "identity")
    )


def query(
    problem: Problem, populations: Callable[[Any], Populations], quantity: Any, ages: Any, options: dict[str, Any]
) -> Query:
    """The query for a quantity by name or as a function, or for parameters: by name, or all if it is None.

    `populations(new)` gives those of the option `new`, or of the data if that is None.
    """
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(quantity, str) and quantity not in problem.law.parameters:
        quantity = SYNONYMS.get(quantity, quantity)
    if names := _parameter_names(problem, quantity):
        quantity = "params"
    new = options.pop("new", None) if quantity != "coef" else None
    if quantity in KINDS:
        return _curve(problem, populations(new), quantity, ages, options)
    if options or (ages is not None and not callable(quantity)):
        raise InputError(f"{', '.join(options) or 'ages'} does not apply to this quantity")
    if quantity == "coef":
        return _coefficients(problem)
    if names:
        return _parameters(problem, populations(new), names)
    return _custom(problem, populations(new), quantity, ages)


def warn_if_undefined(query: Query, values: np.ndarray, converged: np.ndarray) -> None:
    """Say where a converged fit has no value. A pole of a hazard is a value; an endless life expectancy is not."""
    if not isinstance(query.quantity, Curve | Custom):
        return
    lifetime = isinstance(query.quantity, Curve) and KINDS[query.name].lifetime
    causes = (
        (np.isnan(values), "undefined", "the law does not cover that age or the ages after it, or turns negative"),
        (np.isinf(values) & lifetime, "infinite", "the law's survival never reaches zero, or too slowly"),
    )
    for bad, word, cause in causes:
        bad = bad & converged[query.populations.fit, None]
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            where = f"{describe(query.populations.index, int(row))} at {query.labels.name} {query.labels[column]}"
            warn(
                f"{query.name} is {word} for {bad.any(axis=1).sum():,} of {len(bad):,} populations, "
                f"first for {where}: {cause}.",
                FitWarning,
            )
