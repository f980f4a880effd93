"""The kinds of figure, and the way from a user's request to one of them."""

from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from typing import Any

from jaxmort.checks import one_of
from jaxmort.data.container import Data
from jaxmort.data.keys import as_list
from jaxmort.data.vocabulary import spelling_of
from jaxmort.errors import InputError, unknown
from jaxmort.inference.quantities import KINDS as QUANTITIES
from jaxmort.inference.quantities import SYNONYMS
from jaxmort.laws.anatomy import component_names, frailties, has_components
from jaxmort.plots import canvas, curves, look, residuals, shrinkage, survival, trends
from jaxmort.plots.predictions import predicted
from jaxmort.plots.selection import Selection
from jaxmort.plots.sheet import Sheet
from jaxmort.problems.constraints import declared
from jaxmort.results.bootstrap_result import Bootstrap
from jaxmort.results.cohort_result import CohortFit
from jaxmort.results.fit_result import Fit

KINDS: dict[str, Callable[..., Any]] = {
    "rates": curves.rates,
    "survival": survival.survival,
    "components": curves.components,
    "residuals": residuals.by_age,
    "residual_surface": residuals.surface,
    "parameters": trends.parameters,
    "frailty": partial(predicted, "mean_frailty"),
    "aging_rate": partial(predicted, "aging_rate"),
    "pooling": shrinkage.funnel,
}
_SYNONYMS = SYNONYMS | {"params": "parameters", "deaths": "dx"}
_OF_THE_DATA = "residuals", "residual_surface", "pooling"
# A key of the data with one of these names is selected by `select=`. One with the name of any other option is a key.
_RESERVED = [
    "ax",
    "limit",
    "ages",
    "level",
    "method",
    "binned",
    "shares",
    "residuals",
    "along",
    "parameters",
    "quantity",
    "age",
]
_PANELS_AT_A_GLANCE = range(4, 21)
_CURVE_NAMES = "age", "component", "total", "alone", "pooled"


def is_experiment(fit: Fit) -> bool:
    """Whether the data look like those of animals: in a short unit, or a cohort followed from birth."""
    data = fit.data
    if isinstance(data, Data):
        return "at_risk" in data.values and fit.solved.problem.shared["year"] != 1
    return data.unit in ("hours", "days", "weeks") or not data.entry.any()


def _figure(kind: Any, parameters: list[str], options: dict[str, Any]) -> tuple[Callable[..., Any], list[str]]:
    """The function that draws a kind, and its own options."""
    if callable(kind):
        return _with_options(partial(predicted, kind))
    kind = one_of("kind of plot", kind, dict.fromkeys([*KINDS, *QUANTITIES, *parameters, "coef"]))
    ages = options.get("ages")
    if (
        kind in KINDS
        and not isinstance(ages, range)
        and len(as_list(ages)) == 2
        and options.get("along") in (None, "age")
    ):
        options["ages"] = ages = tuple(as_list(ages))  # these kinds take a range in either brackets
    at_ages = ages is not None and not isinstance(ages, range) and len(as_list(ages)) != 2
    if kind in KINDS and not (kind == "survival" and (at_ages or {"along", "since"} & options.keys())):
        return _with_options(KINDS[kind])
    if kind in QUANTITIES:
        return _with_options(partial(predicted, kind), *QUANTITIES[kind].options)
    return _with_options(trends.coefficients if kind == "coef" else partial(trends.one_parameter, kind))


def _with_options(figure: Callable[..., Any], *more: str) -> tuple[Callable[..., Any], list[str]]:
    return figure, [
        *(name for name, each in signature(figure).parameters.items() if each.kind == each.KEYWORD_ONLY),
        *more,
    ]


def draw(result: Fit | Bootstrap, kind: Any = None, *, select: Mapping[str, Any] | None = None, **options: Any) -> Any:
    """Draw a figure and return its axes. See `Fit.plot`."""
    fit = result.fit if isinstance(result, Bootstrap) else result
    parameters = list(declared(fit.solved.problem.law, fit.solved.problem.loss))
    if kind is None:
        kind = "survival" if is_experiment(fit) else "rates"
    elif isinstance(kind, str) and kind not in parameters:
        kind = _SYNONYMS.get(kind, kind)
    figure, own = _figure(kind, parameters, options)
    if select is not None and not isinstance(select, Mapping):
        raise InputError(f"select must be a dict by key, such as {{'sex': 'female'}}, not {select!r}")
    everyone = Selection.of(result)
    general = {name: options.pop(name) for name in ("new", "unit") if name in options and name not in everyone.table}
    if general.get("new") is not None and kind in (*_OF_THE_DATA, "coef"):
        raise InputError(f"new= has no place in the {kind} plot, which shows the populations that were fitted")
    everyone = Selection.of(result, **general) if general else everyone

    ax, reserved = options.pop("ax", None), set(own) & set(_RESERVED)
    wanted = {
        name: options.pop(name)
        for name in list(options)
        if spelling_of(name, everyone.table) in everyone.table and name not in reserved
    }
    for name in options.keys() - {*own, *look.OPTIONS}:
        known = [*map(str, everyone.table), *own, "select", "new", "unit", "ax", *look.OPTIONS]
        raise unknown(f"key or option of the {getattr(kind, '__name__', kind)} plot", name, known)
    sheet = Sheet(look.Look.of({name: options.pop(name) for name in list(options) if name not in own}), ax)
    sheet.panel_keys = [spelling_of(key, everyone.table) for key in sheet.panel_keys]
    if sheet.look.labels or isinstance(sheet.look.colors, Mapping):
        values = [everyone.table[key].unique() for key in everyone.table]
        values += [component_names(fit.law)] if has_components(fit.law) else []
        words = [*everyone.table, *parameters, *QUANTITIES, *_CURVE_NAMES, getattr(kind, "__name__", kind)]
        sheet.look.check_names(values, [*words, *as_list(options.get("ages", ()))])
    selected = everyone.select(wanted).select(select or {})
    for key, values in {**wanted, **(select or {})}.items():
        if key in sheet.panel_keys and isinstance(values, list | tuple):
            selected = selected.in_order(key, values)
    with sheet.closed_on_error():
        return figure(selected, sheet, **options)


def prediction(result: Fit | Bootstrap, quantity: str, ages: list[float] | None, options: dict[str, Any]) -> Any:
    """A quantity at particular ages, also if it shares its name with one of `KINDS`, to which two ages are a range."""
    everyone = Selection.of(result)
    if "since" in QUANTITIES[quantity].options:  # as `predict` counts, so that the figure agrees with its table
        options = {"since": everyone.fit.solved.problem.options.origin} | options
    return predicted(quantity, everyone, Sheet(), ages=ages, **options)


def panel_key(fit: Fit) -> str | None:
    """A key such as the country, whose values would each get a panel in a first look at the fit."""
    everyone = Selection.of(fit)
    sizes = {key: everyone.table[key].nunique() for key in everyone.varying() if key not in everyone.ordered()}
    fitting = [key for key, size in sizes.items() if size in _PANELS_AT_A_GLANCE]
    return max(fitting, key=sizes.__getitem__) if fitting and len(everyone) > canvas.NAMED else None


def informative(fit: Fit) -> list[str]:
    """Those of `KINDS` that have something to show for this law and these data."""
    everyone = Selection.of(fit)
    conditions = {
        "survival": not isinstance(fit.data, Data) or is_experiment(fit),
        "pooling": bool(fit.solved.problem.options.random),
        "components": has_components(fit.law),
        "residual_surface": isinstance(fit.data, Data) and bool(everyone.ordered()),
        "parameters": len(everyone) > 1 and fit.solved.problem.size > 0,
        "frailty": len(frailties(fit.law)) == 1 or isinstance(fit, CohortFit),
    }
    return [kind for kind in KINDS if conditions.get(kind, True)]
