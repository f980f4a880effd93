"""Telling the user what went wrong with a law or a fit, and where."""

import jax.numpy as jnp
import numpy as np

from jaxmort.data.records import Records
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.engine.starts import Starter
from jaxmort.engine.status import REASONS, Status, is_converged
from jaxmort.errors import DataWarning, FitWarning, InputError, warn
from jaxmort.laws.catalogue import is_built_in
from jaxmort.numerics import slope
from jaxmort.problems.problem import Problem
from jaxmort.programs.choice import compiling
from jaxmort.remedies import either, feature, option


def _curves(starter: Starter, data: Arrays) -> Arrays:
    law, x = starter.law, data["x"]
    p = starter.coordinates.for_law(list(data["theta"]), data)
    p = {name: p[name] for name in law.parameters}
    cumulative, derivative = slope(lambda x: law.curves.cumulative(p, x), x)
    at_zero = law.curves.cumulative(p, jnp.zeros(1))[0]
    return {"hazard": law.curves.hazard(p, x), "cumulative": cumulative, "derivative": derivative, "at_zero": at_zero}


def _probe(problem: Problem, fit: int) -> tuple[np.ndarray, Arrays, str]:
    """A fit's ages, the law's curves there at its first start, and those parameters in words."""
    starter, fits = Starter.of(problem.law, problem.space.coordinates), np.array([fit])
    sketch = problem.sketch(fits)
    with compiling(False):
        theta = apply(Starter.offers, starter, problem.space.posed(sketch)).first[0]
    x = np.unique(np.ravel((sketch.shared | sketch.rows)["x"])[sketch.rows["exposure"][0] > 0])
    fixed = (
        problem.members["fixed"][np.argmax(problem.fit_of == fit)] if problem.options.swept else problem.shared["fixed"]
    )
    shared = {"x": x, "fixed": fixed, "origin": problem.shared["origin"]}
    with compiling(False):
        curves = apply(_curves, starter, Batch({"theta": theta[None]}, shared))
    values = ", ".join(f"{k} = {v:.4g}" for k, v in starter.coordinates.natural(list(theta), fixed, np).items())
    return (
        x + problem.options.origin,
        {name: v[0] for name, v in curves.items()},
        values,
    )


def check_law(problem: Problem) -> None:
    """Refuse a user's law whose functions contradict each other, which would otherwise fit without complaint."""
    solvable = np.flatnonzero(problem.blocked == Status.RUNNING)
    if is_built_in(problem.law) or not len(solvable):
        return
    name = problem.law.name
    ages, curves, values = _probe(problem, solvable[0])
    if abs(curves["at_zero"]) > 1e-9 and np.isfinite(curves["at_zero"]):
        raise InputError(
            f"the cumulative hazard of {name} must be 0 at x = 0, but is {curves['at_zero']:.4g} for {values}"
        )
    with np.errstate(invalid="ignore"):
        apart = np.abs(curves["derivative"] - curves["hazard"]) > 1e-3 * np.abs(curves["hazard"]) + 1e-12
    if problem.law.curves.increments is None and apart.any():
        at = apart.argmax()
        raise InputError(
            f"the hazard of {name} is {curves['hazard'][at]:.4g} at age {ages[at]:g}, but the slope of its cumulative "
            f"hazard is {curves['derivative'][at]:.4g}, for {values}; correct one, or give only one"
        )


def _where_invalid(problem: Problem, fit: int) -> str:
    ages, curves, values = _probe(problem, fit)
    for name, words in (("hazard", "hazard"), ("cumulative", "cumulative hazard")):
        bad = ~np.isfinite(curves[name]) | ((curves[name] <= 0) & (name == "hazard"))
        if bad.any():
            at = bad.argmax()
            more = f" (and at {bad.sum() - 1} more ages, up to {ages[bad][-1]:g})" if bad.sum() > 1 else ""
            return f"the {words} of {problem.law.name} is {curves[name][at]:.4g} at age {ages[at]:g}{more} for {values}"
    span = f"around ages {ages[0]:g} to {ages[-1]:g}" if len(ages) else "of the data"
    return (
        f"{problem.law.name} or its derivative is not finite at the edge of a cell {span}, or its survival never "
        f"reaches zero in an open cell, for {values}"
    )


def failures(status: np.ndarray) -> str:
    """How many ended in each way of failing, in words."""
    counts = np.bincount(status[~is_converged(status)], minlength=len(Status))
    return "; ".join(
        f"{counts[code]:,} {code.name.lower()} ({reason})" for code, reason in REASONS.items() if counts[code]
    )


def report(problem: Problem, status: np.ndarray) -> None:
    """Warn once of failed fits, and once of records left out."""
    failed, invalid = ~is_converged(status), status == Status.NON_FINITE
    where = _where_invalid(problem, int(invalid.argmax())) if invalid.any() else ""
    if where and np.array_equal(invalid, problem.blocked == Status.RUNNING):
        raise InputError(
            f"no fit could start: {where}; check the law, or set "
            + either(*map(option, ["start", "bounds", "fixed", "origin", "ages"]))
        )
    if failed.any():
        first = problem.describe(int((invalid if where else failed).argmax()))
        example = f"For {first}, {where}" if where else f"The first is {first}"
        warn(
            f"{failed.sum():,} of {len(status):,} fits did not converge: {failures(status)}. {example}. See "
            + feature("fit.stats")
            + ".",
            FitWarning,
        )

    if isinstance(problem.source, Records) and (idle := int(np.sum(problem.source.exit == problem.source.entry))):
        warn(
            f"{idle:,} records have no time at risk and are left out; see left_out in " + feature("fit.stats") + ".",
            DataWarning,
        )
