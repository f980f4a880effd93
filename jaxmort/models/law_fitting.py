"""`jm.fit`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from jaxmort.inference import contradictions, open_groups, shared_errors
from jaxmort.inference.pooled import Pooled
from jaxmort.inference.solved import Solved
from jaxmort.laws.catalogue import get
from jaxmort.laws.freezing import frozen
from jaxmort.laws.law import Law
from jaxmort.problems import diagnosis, pooled_search, random_effects
from jaxmort.problems.defaults import suited
from jaxmort.problems.gm_scale import with_scale
from jaxmort.problems.intentions import warn_if_unintended
from jaxmort.problems.options import Options
from jaxmort.problems.preparation import prepare
from jaxmort.problems.resuming import in_stored_frame, runner_for
from jaxmort.problems.search import Search
from jaxmort.readers.reading import read
from jaxmort.results.fit_result import Fit


def fit(
    law: str | Law,
    data: Any,
    *,
    ages: tuple[float, float] | range | None = None,
    loss: str | None = None,
    origin: float = 0,
    rate: str = "auto",
    fixed: Mapping[str, Any] | None = None,
    free: Sequence[str] = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    start: Mapping[str, float] | None = None,
    formulas: Mapping[str, str] | None = None,
    by: str | Sequence[str] | None = None,
    random: str | Mapping[str, Sequence[str]] | None = None,
    covariance: str | None = None,
    search: int | None = None,
    max_iterations: int | None = None,
    optimizer: Any = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a law to every population of the data.

    A fit that fails is a row of `fit.stats` with `converged` false and a `status` that says why.

    Args:
        law: A name from `jm.laws.names()`, or a `Law`.
        data: What `jm.read` returns, or anything that it reads.
        ages: The first and the last age to use, both included.
        loss: By default `"poisson"` for deaths with exposures, `"binomial"` with `at_risk`, and `"log_rate"` for rates.
        origin: The law's x is age less origin.
        rate: A cell's rate under the law: `"auto"` for its mean, or the hazard at its `"midpoint"` or `"start"`.
        fixed: Values at which parameters are held. A list of values gives a fit for each.
        free: Parameters to estimate although the law fixes them.
        bounds: Pairs (lower, upper) that replace the law's domains.
        start: Starting values that replace those taken from the data.
        formulas: Covariates on parameters, such as `{"a": "sex"}`. The keys that they name are fitted jointly.
        by: The keys that get separate fits; by default all that no formula names.
        random: A key over which the parameters vary as correlated normal effects, so that its populations borrow
            strength from each other. `{"area": ["a"]}` names those that vary; the rest are shared.
        covariance: The variance that errors, bootstraps, tests and comparisons assume: `"model"`, or `"quasi"` or
            `"sandwich"` for overdispersion. By default `"model"`, but for sampling weights and losses on l or d.
        search: The least number of starts for each fit, or 1 for the first alone; by default `law.search`.
        max_iterations: The limit for each start.
        optimizer: An optax optimizer in place of the built-in solver.
        executor: A Dask client or a `concurrent.futures` executor to do the work.
        checkpoint: A folder in which finished work is kept, and from which the same call resumes.
        progress: Whether to show a progress bar; by default on a terminal, once the work proves long.

    Returns:
        The `params`, `se` and `stats` of all populations, with methods to predict, compare and plot.

    Raises:
        InputError: If the data or an option cannot be used.

    Example:
        jm.fit("kannisto_makeham", jm.datasets.denmark(), ages=(65, 97), covariance="quasi")
    """
    given: dict[str, Any] = {"ages": ages, "loss": loss, "origin": origin, "rate": rate, "formulas": formulas, "by": by}
    given |= {"fixed": fixed, "free": free, "bounds": bounds, "start": start, "random": random}
    options = Options(**given, search=search, max_iterations=max_iterations)
    law, data = get(law), read(data)
    options = suited(with_scale(options, law, data), data, covariance)
    if options.random:
        return _fit_pooled(law, data, options, optimizer, executor, checkpoint, progress)
    problem = prepare(frozen(law), data, options)
    warn_if_unintended(problem)
    diagnosis.check_law(problem)
    runner = runner_for(problem, "fit", executor, checkpoint, progress, optimizer=optimizer)
    problem = in_stored_frame(problem, runner.checkpoint)
    solution = Search(problem, optimizer, runner).run()
    result = Fit(law, Solved(problem, solution))
    diagnosis.report(problem, result.solved.status)
    open_groups.warn_if_moved(result.solved)
    contradictions.of_counts(problem, solution, result.solved.own_kind)
    contradictions.of_weights(problem, solution)
    shared_errors.warn_if_shared(problem, solution)
    return result


def _fit_pooled(
    law: Law, data: Any, options: Options, optimizer: Any, executor: Any, checkpoint: Any, progress: bool | None
) -> Fit:
    law = random_effects.law_for_pooling(law, data, options)
    options = random_effects.with_effects(law, data, options)
    problem = random_effects.with_bounded_means(prepare(frozen(law), data, options))
    random_effects.check_poolable(grouping := random_effects.Grouping(problem), optimizer)
    warn_if_unintended(problem)
    diagnosis.check_law(problem)
    runner = runner_for(problem, "fit", executor, checkpoint, progress, (grouping.group_of,))
    problem = in_stored_frame(problem, runner.checkpoint)
    result = Fit(law, Pooled(problem, *pooled_search.solve_pools(random_effects.Grouping(problem), runner)))
    diagnosis.report(problem, result.solved.status)
    result.solved.warn_if_contradicted("model")
    return result
