"""The fit and the log-likelihood as pure functions of arrays, for use inside other JAX code."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.custom_batching import custom_vmap

from jaxmort.checks import one_of
from jaxmort.engine.algebra import solve
from jaxmort.engine.batches import Arrays
from jaxmort.engine.lanes import work_queue
from jaxmort.engine.objective import Schedule
from jaxmort.engine.scoring import Scoring
from jaxmort.engine.starts import Starter
from jaxmort.engine.status import Status
from jaxmort.engine.stopping import TOLERANCE, noise_floor
from jaxmort.errors import InputError
from jaxmort.laws.catalogue import get
from jaxmort.laws.freezing import frozen
from jaxmort.laws.law import Law
from jaxmort.laws.parameter import with_defaults
from jaxmort.losses import LOSSES
from jaxmort.numerics import floating
from jaxmort.problems.constraints import declared
from jaxmort.problems.options import Options
from jaxmort.problems.preparation import prepare
from jaxmort.problems.problem import Problem
from jaxmort.problems.search import components_of, usual_starts
from jaxmort.programs.tracing import float64
from jaxmort.readers.reading import read


def _template(law: Law, ages: Any, width: Any, loss: str, **options: Any) -> Problem:
    """The problem of one population with these cells."""
    one_of("loss for counts", loss, [name for name, known in LOSSES.items() if known.counts and not known.pooled])
    ages = np.asarray(ages)
    if ages.ndim != 1 or (ages.dtype.kind in "iuf" and not np.all(np.diff(ages) > 0)):
        raise InputError("ages must list the first age of each cell, in rising order")
    table = pd.DataFrame({"age": ages, "deaths": 1.0, "exposure": 1e6} | ({} if width is None else {"width": width}))
    problem = prepare(law, read(table), Options(loss=loss, **options))
    if problem.options.swept or (problem.left_out.any() and loss != "binomial") or problem.blocked.any():
        raise InputError("a pure function needs cells without gaps, no fewer than parameters, and single fixed values")
    return problem


def _cells(problem: Problem, deaths: Array, exposure: Array) -> Arrays:
    """The objective's data. Cells with no exposure or with NaN are left out."""
    offered = problem.members["weight"][0] > 0
    count = int(problem.n[0] + problem.left_out[0])
    if jnp.shape(deaths) != (count,) or jnp.shape(exposure) != (count,):
        raise InputError(
            f"deaths and exposure must each have one value for each of the {count} ages; use vmap for more"
        )
    shared = {
        name: jnp.asarray(v, deaths.dtype if np.asarray(v).dtype.kind == "f" else None)
        for name, v in problem.shared.items()
    }
    y, exposure = (jnp.pad(values, (0, len(offered) - count)) for values in (deaths, exposure))
    usable = offered & (exposure > 0) & ~jnp.isnan(y)
    y, exposure = jnp.where(usable, jnp.where(y < 0, np.nan, y), 0), jnp.where(usable, exposure, 0)
    w = exposure
    if problem.loss_name == "binomial":
        w = exposure / jnp.where(offered, jnp.diff(shared["edges"]), 1) + y / 2
        y, w = jnp.where(y > w, 0, y), jnp.where(y > w, 0, w)
    edges = shared["edges"]
    return shared | {"observed": y, "weight": w, "x": (edges[1:] + edges[:-1]) / 2, "deaths": y, "exposure": exposure}


def _optimum(problem: Problem, data: Arrays) -> Array:
    from_data = Starter.of(problem.law, problem.space.coordinates).values(data)
    starts = problem.space.starts(from_data[None], problem.options.search or usual_starts(problem), jnp)[0]
    scale = {"floor": noise_floor(True, jnp.sum(data["observed"])), "per_cell": 1 / jnp.sum(data["weight"] > 0)}
    limits = {"tolerance": 1e-3 * TOLERANCE, "max_iterations": 1000}
    found = work_queue(
        Scoring(), problem.objective, min(len(starts), 8), {"theta": starts}, data | scale | limits, len(starts)
    )
    values = jnp.where(found.status == Status.CONVERGED, found.value, np.inf)
    theta = found.trial[jnp.argmin(values)]
    if components := components_of(problem):
        theta = components.permuted(theta[None], components.order(theta[None], jnp), jnp)[0]
    sound = (
        jnp.isfinite(jnp.min(values)) & (jnp.sum(data["observed"]) > 0) & (jnp.sum(data["weight"] > 0) >= problem.size)
    )
    return jnp.where(sound, theta, np.nan)


def _reported(problem: Problem, theta: Array) -> Array:
    params = problem.space.coordinates.natural(list(theta), list(problem.shared["fixed"]))
    return jnp.array([params[name] for name in declared(problem.law, problem.loss)], float)


def _sensitivity(problem: Problem, theta: Array, counts: Array) -> Array:
    """The derivatives of the optimum by deaths and exposures, by the implicit function theorem.

    The gradient stays zero in the coordinates that are off their bounds, and the others do not move.
    """
    data, objective = _cells(problem, *counts), problem.objective
    free = (theta > data["lower"]) & (theta < data["upper"])
    hessian = objective.hessian(theta, data)
    free &= jnp.diag(hessian) != 0  # a parameter without any effect stays where it is
    # A floor on the deaths keeps a cell without any on the branch that depends on them.
    counts = counts.at[0].max(1e-100)
    mixed = jax.jacfwd(lambda c: jax.jacfwd(objective.value)(theta, _cells(problem, *c)))(counts)
    right = jnp.where(free[:, None], mixed.reshape(len(theta), -1), 0)
    return -solve(jnp.where(free[:, None] & free, hessian, np.eye(len(theta))), right)


def _sealed(function: Callable[[Array], tuple[Array, ...]]) -> Callable[[Array], tuple[Array, ...]]:
    """`function`, lowered in float64 to a program that the caller's transformations cannot look into.

    They would trace its parts again under the caller's settings, and so in float32.
    """

    @custom_vmap
    def call(x: Array) -> tuple[Array, ...]:
        with float64():
            program = jax.export.export(jax.jit(function))(jax.ShapeDtypeStruct(x.shape, x.dtype))
        return program.call(x)

    @call.def_vmap
    def _(size: int, batched: Any, x: Array) -> tuple[Any, Any]:
        results = _sealed(jax.vmap(function))(x)
        return results, (True,) * len(results)

    return call


def differentiable_fit(
    law: str | Law,
    ages: Sequence[Any],
    *,
    width: Any = None,
    loss: str = "poisson",
    origin: float = 0,
    rate: str = "auto",
    fixed: Mapping[str, float] | None = None,
    free: Sequence[str] = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    start: Mapping[str, float] | None = None,
    search: int | None = None,
) -> Callable[[Any, Any], dict[str, Array]]:
    """A pure function from one population's `deaths` and `exposure` to its parameters, for `jit`, `vmap` and `grad`.

    `ages` and `width` describe the cells as the columns of a table do; the other options are those of `jm.fit`. The
    parameters are NaN if the fit fails. First derivatives come from the implicit function theorem.
    """
    given: dict[str, Any] = {"fixed": fixed, "free": free, "bounds": bounds, "start": start, "search": search}
    problem = _template(frozen(get(law)), ages, width, loss, origin=origin, rate=rate, **given)

    def solved(slopes: bool, counts: Array) -> tuple[Array, ...]:
        wide = counts.astype(np.float64)
        theta = _optimum(problem, _cells(problem, *wide))
        results = [_reported(problem, theta)]
        if slopes:
            results.append(jax.jacfwd(partial(_reported, problem))(theta) @ _sensitivity(problem, theta, wide))
        return tuple(result.astype(counts.dtype) for result in results)

    alone, with_slopes = (jax.jit(_sealed(partial(solved, slopes))) for slopes in (False, True))
    estimate = jax.custom_jvp(lambda counts: alone(counts)[0])

    @estimate.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        values, jacobian = with_slopes(*primals)
        return values, jacobian @ tangents[0].ravel()

    def fit(deaths: Any, exposure: Any) -> dict[str, Array]:
        counts = jnp.stack([floating(jnp.asarray(deaths)), floating(jnp.asarray(exposure))])
        return dict(zip(declared(problem.law, problem.loss), estimate(counts)))

    return fit


def log_likelihood(
    law: str | Law,
    ages: Sequence[Any],
    *,
    width: Any = None,
    loss: str = "poisson",
    origin: float = 0,
    rate: str = "auto",
) -> Callable[[Mapping[str, Any], Any, Any], Array]:
    """A pure function from `params`, `deaths` and `exposure` to the log-likelihood, as `fit.stats` reports it.

    It computes in the caller's precision, and national counts need float64. It is −∞ where a rate is negative.
    """
    law = get(law)
    names = declared(law, LOSSES.get(loss))
    inside = {name: min(max(1.0, p.lower), p.upper) * (p.link != "logit") for name, p in names.items()}
    problem = _template(law, ages, width, loss, origin=origin, rate=rate, fixed=inside)
    objective = problem.objective
    assert isinstance(objective, Schedule)

    def loglik(params: Mapping[str, Any], deaths: Any, exposure: Any) -> Array:
        given = with_defaults(law.name, names, params)
        data = _cells(problem, floating(jnp.asarray(deaths)), floating(jnp.asarray(exposure)))
        data["fixed"] = jnp.array([given[name] for name in names], float)
        total = (
            objective.penalty(jnp.zeros(0), data).value
            - objective.value(jnp.zeros(0), data)
            - jnp.sum(jnp.where(data["weight"] > 0, objective.loss.constant(data["observed"], data["weight"]), 0))
        )
        return jnp.where(jnp.isnan(total), -np.inf, total)

    return loglik
