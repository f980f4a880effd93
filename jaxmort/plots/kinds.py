"""The kinds of figure, and the way from a user's request to one of them."""

from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any

from jaxmort.checks import one_of
from jaxmort.data.container import Data
from jaxmort.errors import InputError, unknown
from jaxmort.laws.anatomy import frailties, has_components
from jaxmort.plots import curves, residuals, shrinkage, survival, trends
from jaxmort.plots.selection import Selection
from jaxmort.results.bootstrap_result import Bootstrap
from jaxmort.results.cohort_result import CohortFit
from jaxmort.results.fit_result import Fit

KINDS: dict[str, Callable[..., Any]] = {
    "rates": curves.rates,
    "survival": survival.survival,
    "components": curves.components,
    "residuals": residuals.by_age,
    "residual_surface": residuals.surface,
    "parameters": trends.panels,
    "frailty": curves.frailty,
    "aging_rate": curves.aging_rate,
    "pooling": shrinkage.funnel,
}


def is_experiment(fit: Fit) -> bool:
    """Whether the data look like those of animals: in a short unit, or a cohort followed from birth."""
    data = fit.data
    if isinstance(data, Data):
        return "at_risk" in data.values and fit.solved.problem.shared["year"] != 1
    return data.unit in ("hours", "days", "weeks") or not data.entry.any()


def draw(
    result: Fit | Bootstrap, kind: str | None = None, *, select: Mapping[str, Any] | None = None, **options: Any
) -> Any:
    """Draw one of `KINDS` and return its axes. The default is `survival` for an experiment, and otherwise `rates`.

    An option that names a key or a covariate selects populations. `select` does the same for any name, also one that
    is an option's.
    """
    if kind is None:
        kind = "survival" if is_experiment(result.fit if isinstance(result, Bootstrap) else result) else "rates"
    figure = KINDS[one_of("kind of plot", kind, KINDS)]
    if select is not None and not isinstance(select, Mapping):
        raise InputError(f"select must be a dict by key, such as {{'sex': 'female'}}, not {select!r}")
    everyone, own = Selection.of(result), list(signature(figure).parameters)[1:]
    wanted = {name: options.pop(name) for name in list(options) if name not in own}
    for name in wanted:
        if name not in everyone.table:
            raise unknown(f"key or option of the {kind} plot", name, [*map(str, everyone.table), *own, "select"])
    return figure(everyone.select(wanted).select(select or {}), **options)


def informative(fit: Fit) -> list[str]:
    """The kinds that have something to show for this law and these data."""
    everyone = Selection.of(fit)
    conditions = {
        "survival": not isinstance(fit.data, Data) or is_experiment(fit),
        "pooling": bool(fit.solved.problem.options.random),
        "components": has_components(fit.law),
        "residual_surface": isinstance(fit.data, Data) and everyone.axis_key() is not None,
        "parameters": len(everyone) > 1 and fit.solved.problem.size > 0,
        "frailty": len(frailties(fit.law)) == 1 or isinstance(fit, CohortFit),
    }
    return [kind for kind in KINDS if conditions.get(kind, True)]
