"""The labelled tables of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import number, one_of
from jaxmort.data.container import Data
from jaxmort.data.life_table_columns import assemble
from jaxmort.engine.batches import Arrays
from jaxmort.engine.objective import Objective
from jaxmort.engine.status import NAMES, is_converged
from jaxmort.errors import InputError, quietly
from jaxmort.inference.cellwise import per_fit
from jaxmort.inference.queries import MOST_SINGLE_AGES, ages_index, fitted_cells
from jaxmort.inference.solved import Solved
from jaxmort.losses import Loss
from jaxmort.problems.constraints import declared
from jaxmort.problems.overdispersion import dispersion
from jaxmort.problems.problem import Problem

_STATUSES = pd.Index(NAMES.tolist())


def _listed(marked: pd.DataFrame) -> pd.Index:
    """For each row, the names of the columns that are true."""
    texts, codes = [""], np.zeros(len(marked), int)
    for name, column in zip(marked.columns, marked.to_numpy().T):
        if not column.any():
            continue
        before, codes[column] = pd.factorize(codes[column])[::-1]
        codes[column] += len(texts)
        texts += [f"{texts[code]}, {name}" if code else name for code in before]
    return pd.Index(texts).take(codes)


def stats_table(
    index: pd.Index,
    loss: Loss | None,
    *,
    status: np.ndarray,
    iterations: np.ndarray,
    n: np.ndarray,
    k: Any,
    loglik: np.ndarray,
    deviance: np.ndarray,
    pearson: np.ndarray,
    freedom: np.ndarray,
    left_out: np.ndarray,
    at_bound: pd.DataFrame,
    undetermined: pd.DataFrame,
    people: np.ndarray | None = None,
) -> pd.DataFrame:
    """The `stats` of any model. `at_bound` and `undetermined` have a column for each parameter.

    For records, BIC counts the `people` that they stand for in place of `n`.
    """
    with np.errstate(all="ignore"):
        if loss and not loss.counts:  # of normal or Laplace errors at their best scale, less a constant
            loglik = -n * np.log(deviance / n) / (1 if loss.family == "laplace" else 2)
        bic = k * np.log(n if people is None else people) - 2 * loglik
    columns = {
        "converged": is_converged(status),
        "status": _STATUSES.take(status),
        "iterations": iterations,
        "n": n,
        "k": k,
        "loglik": loglik,
        "deviance": deviance,
        "aic": 2 * k - 2 * loglik,
        "bic": bic,
        "dispersion": dispersion(pearson, freedom * (loss is not None)),
        "left_out": left_out,
        "at_bound": _listed(at_bound),
        "undetermined": _listed(undetermined),
    }
    return pd.DataFrame(columns, index)


def stats(solved: Solved) -> pd.DataFrame:
    problem, solution = solved.problem, solved.solution
    return stats_table(
        problem.index,
        problem.loss,
        status=solved.status,
        iterations=solution.iterations,
        n=problem.n,
        k=solved.parameters_used,
        freedom=solved.residual_freedom,
        loglik=solution.loglik,
        deviance=solution.deviance,
        pearson=solution.pearson,
        left_out=problem.left_out,
        at_bound=solved.bounds_reached(),
        undetermined=solved.left_open(),
        people=problem.sample_size,
    )


def parameters(problem: Problem, theta: np.ndarray, fixed: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """The parameters for rows of θ and of fixed values."""
    space = problem.space
    with np.errstate(over="ignore", invalid="ignore"):
        values = space.coordinates.natural(list(theta.T), list(fixed.T), np)
    for name, p, column, low, high in zip(space.coordinates.free, space.parameters, theta.T, space.lower, space.upper):
        # A bound is reported as it was stated, not as the exponential of its logarithm.
        if name not in problem.terms.names and p.link == "log" and not p.zero:
            values[name][(column <= low) & (p.lower > 0)], values[name][(column >= high) & (p.upper < np.inf)] = (
                p.lower,
                p.upper,
            )
    frame = pd.DataFrame({name: values[name] for name in declared(problem.law, problem.loss)}, index)
    return frame.rename_axis(columns="parameter")


def _residuals(objective: Objective, data: Arrays) -> tuple[Any, Any]:
    misfit = objective.misfit(data["theta"], data)
    return misfit.half_deviance, misfit.pearson


def residuals(problem: Problem, theta: np.ndarray, kind: str) -> pd.DataFrame:
    data, w = problem.data, problem.members["weight"]
    one_of("kind of residual", kind, ["deviance", "pearson" if isinstance(data, Data) else "martingale"])
    unit, raw = np.full(w.shape, np.nan), np.full(w.shape, np.nan)
    solved = np.flatnonzero(~np.isnan(theta).any(axis=1) & (problem.n > 0))
    for block, found in per_fit(problem, _residuals, solved, by_cell=True, theta=theta):
        members, real = (
            problem.groups.members(block) if problem.groups else (block[:, None], np.ones((len(block), 1), bool))
        )
        for whole, part in zip((unit, raw), found):
            whole[members[real]] = part.reshape(*real.shape, *w.shape[1:])[real]
    with np.errstate(all="ignore"):
        if not isinstance(data, Data):
            unit = -raw - np.where(problem.spells.died > 0, np.log(1 - raw), 0)
        values = np.where(w > 0, np.sign(raw) * np.sqrt(2 * np.maximum(unit, 0)) if kind == "deviance" else raw, np.nan)
    if not isinstance(data, Data):
        return pd.DataFrame({kind: values}, data.covariates.index)
    ages = fitted_cells(problem)[0]
    edges = np.broadcast_to(data.edges, (len(data), data.edges.shape[1]))
    row, cell = np.nonzero(~np.isnan(edges[:, 1:]))
    table = np.full((len(data), len(ages)), np.nan)
    table[row, np.searchsorted(ages, edges[row, cell])] = values[row, cell]
    return pd.DataFrame(table, data.index, ages_index(ages))


def life_table(
    problem: Problem, predict: Callable[..., pd.DataFrame], ages: Any, radix: float, new: Any
) -> pd.DataFrame:
    """A life table whose every column is integrated from the law."""
    if number("radix", radix) <= 0:
        raise InputError(f"radix must be positive, not {radix!r}")
    own = fitted_cells(problem)[0]
    if ages is None:
        ages = own if own[-1] - own[0] > MOST_SINGLE_AGES else np.arange(own[0], max(110, own[-1]) + 1)
    expectancy = predict("life_expectancy", ages, new=new)
    ex, edges = expectancy.to_numpy(), np.append(expectancy.columns.to_numpy(float), np.inf)
    starts, widths = edges[:-1], np.diff(edges)
    if (widths <= 0).any():
        raise InputError("the ages of a life table must rise")
    with quietly(), np.errstate(all="ignore"):  # the life expectancies have already said where the law ends
        qx = predict("qx", starts, width=widths, new=new).to_numpy()
        years = predict("life_expectancy", starts, until=edges[1:], new=new).to_numpy()
        lx = radix * np.cumprod(np.column_stack([np.where(np.isnan(qx[:, 0]), np.nan, 1), 1 - qx[:, :-1]]), axis=1)
        lx = np.where(np.cumsum(lx == 0, axis=1) > 0, 0, lx)
    return completed_life_table(expectancy.index, edges, qx, lx, years, ex)


def with_limits(
    table: pd.DataFrame, interval: Callable[..., pd.DataFrame], level: float | None, **options: Any
) -> pd.DataFrame:
    """A life table with all its ages for every population, and if there is a `level`, the intervals of its `ex`."""
    if level is None:
        return table
    limits = interval("life_expectancy", table["age"].unique(), level=level, **options)
    return table.assign(ex_lower=limits["lower"].to_numpy(), ex_upper=limits["upper"].to_numpy())


def completed_life_table(
    index: pd.Index, edges: np.ndarray, qx: np.ndarray, lx: np.ndarray, years: np.ndarray, ex: np.ndarray
) -> pd.DataFrame:
    """All columns, from these by population and group of ages. `years` are those lived in a group by one who enters."""
    widths = np.diff(edges)
    with np.errstate(all="ignore"):
        ax = np.where(qx < 1e-9, widths / 2, (years - np.where(qx < 1, widths * (1 - qx), 0)) / qx)
        counts = {
            name: np.where(lx == 0, 0, lx * per_head) for name, per_head in (("dx", qx), ("Lx", years), ("Tx", ex))
        }
        return assemble(index, edges[None], {"mx": qx / years, "qx": qx, "ax": ax, "lx": lx, "ex": ex, **counts})
