"""The law record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, NamedTuple
from uuid import uuid4

import jax.numpy as jnp
from jax import Array, jvp

from jaxmort.errors import InputError, unknown
from jaxmort.laws.forms import Form, Written
from jaxmort.laws.hazards import Curve, Curves, Params, completed, from_qx
from jaxmort.laws.parameter import Domain, Parameter, as_parameter, with_defaults
from jaxmort.laws.sketch import Sketch
from jaxmort.numerics import floating
from jaxmort.programs.signatures import Known
from jaxmort.programs.snapshot import digest

Start = Callable[[Sketch], Params]

_TABLE_ROWS = 128  # a standard's table is padded to a multiple of this, so that others of like size share its kernels


class Identity(NamedTuple):
    """What tells a law from others, in any process.

    Attributes:
        code: The same for laws that compute alike from their `knowns`. A user's law has none until it is frozen.
        token: The same for equal laws.
        knowns: The numbers that kernels take as arguments.
        jumps: For traced code: the start of the span, then the breaks, then infinity.
    """

    code: str | None
    token: str
    knowns: tuple[Known, ...]
    jumps: Known


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Law:
    """A mortality law: named parameters and a hazard, in `jax.numpy`.

    Give `hazard`, `cumulative_hazard` or both, or else `qx`; autodiff or quadrature supplies the rest. Each is a
    function of a dict of scalar parameters and an array of x, elementwise in x.

        jm.Law("power", {"a": "positive", "k": (0, 20)}, hazard=lambda p, x: p["a"] * (x / 80) ** p["k"])

    Args:
        name: What tables call the law.
        parameters: Each name's domain: `"positive"`, `"nonnegative"`, `"real"`, a pair of bounds or a `Parameter`.
        hazard: μ(x).
        cumulative_hazard: The integral of μ from 0 to x.
        qx: The probability of dying within a year of whole age x. The hazard is then constant within each year.
        start: Rough values by name, or a function from a `Sketch` of the data to them. Without it a wide search runs.
            Arrays of one length offer several starts.
        search: The number of starts per population that a fit tries by default.
        formula, ages, source: For `jaxmort laws` and the reader: the formula, the ages that it suits, its citation.
        title: What figures call the law; by default its name.
        descriptions: What figures call its parameters, such as `{"b": "Rate of ageing"}`.
    """

    name: str
    parameters: Mapping[str, Parameter]
    search: int
    formula: str
    ages: str
    source: str
    title: str
    descriptions: Mapping[str, str]
    # For jaxmort's own modules, and no part of the public interface:
    start: Start | None
    curves: Curves
    form: Form
    identity: Identity
    origin: float  # see `counted_from`

    def __init__(
        self,
        name: str,
        parameters: Mapping[str, Domain],
        *,
        hazard: Curve | None = None,
        cumulative_hazard: Curve | None = None,
        qx: Curve | None = None,
        start: Params | Start | None = None,
        search: int = 16,
        formula: str = "",
        ages: str = "",
        source: str = "",
        title: str = "",
        descriptions: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(parameters, Mapping) or not all(isinstance(key, str) for key in parameters):
            raise InputError(f"the parameters of {name} must be a dict from names to domains, like {{'a': 'positive'}}")
        if (qx is None) == (hazard is None and cumulative_hazard is None):
            raise InputError(f"give {name} a hazard, a cumulative_hazard or both, or else qx")
        if isinstance(start, Mapping):
            for key in start.keys() - parameters.keys():
                raise unknown(f"parameter of {name} in start", key, parameters)
            start = partial(_given, dict(start))
        for key in dict(descriptions or {}).keys() - parameters.keys():
            raise unknown(f"parameter of {name} in descriptions", key, parameters)
        functions = {"hazard": hazard, "cumulative_hazard": cumulative_hazard, "qx": qx}
        vars(self).update(
            name=name,
            parameters=_Frozen({key: as_parameter(key, domain) for key, domain in parameters.items()}),
            search=search,
            formula=formula,
            ages=ages,
            source=source,
            title=title or as_words(name),
            descriptions=_Frozen(descriptions or {}),
            start=start,
            origin=0,
            curves=from_qx(qx) if qx else completed(hazard, cumulative_hazard),
            form=Written({role: function for role, function in functions.items() if function}),
        )
        _identify(self, None, uuid4().hex)

    def hazard(self, params: Params, x: Any) -> Array:
        """The force of mortality μ(x)."""
        return self._evaluate(self.curves.hazard, params, x)

    def cumulative_hazard(self, params: Params, x: Any) -> Array:
        """H(x), the integral of μ from 0."""
        return self._evaluate(self.curves.cumulative, params, x)

    def survival(self, params: Params, x: Any) -> Array:
        """S(x) = exp(−H(x))."""
        return jnp.exp(-self.cumulative_hazard(params, x))

    def density(self, params: Params, x: Any) -> Array:
        """The density of the age at death, μ(x)·S(x)."""
        survival = self.survival(params, x)
        return jnp.where(survival == 0, 0, self.hazard(params, x)) * survival

    def life_expectancy(self, params: Params, x: Any) -> Array:
        """The mean time left to those alive at x; infinite if survival never dies out."""
        from jaxmort.laws.lifetimes import remaining

        return self._evaluate(lambda p, x: jnp.vectorize(partial(remaining, self, p))(x), params, x)

    def __add__(self, other: "Law") -> "Law":
        from jaxmort.laws.sums import add

        return add(self, other) if isinstance(other, Law) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Law) and self.identity.token == other.identity.token

    def __hash__(self) -> int:
        return hash(self.identity.token)

    def __repr__(self) -> str:
        return f"<Law {self.name}({', '.join(self.parameters)}){self.formula and ': '}{self.formula}>"

    def _repr_html_(self) -> str:
        import pandas as pd  # only a notebook asks for a table

        from jaxmort.display import Report, Table

        rows = [(p.lower, p.upper, p.link, "" if p.fixed is None else f"{p.fixed:g}") for p in self.parameters.values()]
        table = pd.DataFrame(rows, list(self.parameters), ["lower", "upper", "link", "fixed"])
        about = [self.formula, self.ages and f"ages: {self.ages}", self.source and f"source: {self.source}"]
        return Report([f"Law {self.name}", *filter(None, about)], [Table("", table, max_rows=40)]).html()

    def __kernel_key__(self) -> tuple[Any, ...]:
        assert self.identity.code is not None, "a user's law must be frozen before a kernel is made from it"
        return self.identity.code, self.identity.knowns

    def _evaluate(self, curve: Curve, params: Params, x: Any) -> Array:
        given = with_defaults(self.name, self.parameters, params)
        if self.origin:
            given |= {name: jnp.asarray(given[name]) - self.origin for name, p in self.parameters.items() if p.age}
        x, *values = (floating(jnp.asarray(value)) for value in (x, *given.values()))
        if all(value.ndim == 0 for value in values):
            return curve(dict(zip(given, values)), x)
        return jnp.vectorize(lambda x, *values: curve(dict(zip(given, values)), x))(x, *values)


class _Frozen(dict):
    """A dict that refuses changes and, unlike a mapping proxy, can be sent to a worker."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("a law cannot be changed; pass bounds= or fixed= to the fit, or make a new jm.Law")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Frozen, (dict(self),)


def as_words(name: object) -> str:
    """A name from code or from a file, as the start of a label."""
    words = str(name).replace("_", " ").strip()
    return words[:1].upper() + words[1:]


def padded(values: Sequence[float], filler: float) -> list[float]:
    """A column of a standard's table, with at least one `filler` after it."""
    return [*values, *[filler] * (_TABLE_ROWS - len(values) % _TABLE_ROWS)]


def _identify(law: Law, code: str | None, token: str) -> Law:
    form, breaks = law.form, law.curves.breaks
    knowns = [form.known] if form.known else []
    knowns += [known for part in form.parts for known in part.law.identity.knowns]
    jumps = Known([law.curves.span[0], *(padded(breaks, inf) if knowns and breaks else [*breaks, inf])])
    vars(law)["identity"] = Identity(code, token, (*knowns, jumps) if knowns else (), jumps)
    return law


def settled(law: Law, functions: Any, origin: str = "") -> Law:
    """A new `law` whose functions will never change, and are told from all others by the plain value `functions`.

    It equals another of that kind only if they have the same `origin`, since their starts may differ.
    """
    code = digest([list(law.parameters), functions])
    return _identify(law, code, digest([code, origin]))


def counted_from(law: Law, origin: float) -> Law:
    """The same law, whose public methods take x as age less `origin` while parameters that are ages stay true ages.

    A fit's law is such a one, so that it gives the fitted values for the parameters as they are reported.
    """
    if origin == law.origin or not any(p.age for p in law.parameters.values()):
        return law
    result = object.__new__(Law)
    vars(result).update(vars(law), origin=origin)
    return result


def built_in(name: str, parameters: Mapping[str, Domain], **arguments: Any) -> Law:
    """A `Law` of jaxmort's own. Its name stands for its functions, so no two may share one."""
    return settled(Law(name, parameters, **arguments), name)


def derive(
    law: Law,
    *,
    name: str | None = None,
    parameters: Mapping[str, Parameter] | None = None,
    search: int | None = None,
    formula: str | None = None,
    ages: str | None = None,
    source: str | None = None,
    start: Start | None = None,
    curves: Curves | None = None,
    form: Form | None = None,
    title: str | None = None,
    descriptions: Mapping[str, str] | None = None,
) -> Law:
    """A new law with some of the fields of `law` replaced. New functions must follow from its name and its form.

    The title and the descriptions are for figures alone, and no part of its identity.
    """
    given: dict[str, Any] = {"name": name, "search": search, "formula": formula, "ages": ages, "source": source}
    given |= {"start": start, "curves": curves, "form": form, "origin": 0}
    changes = {field: value for field, value in given.items() if value is not None}
    result = object.__new__(Law)
    vars(result).update(vars(law), **changes, parameters=_Frozen(law.parameters if parameters is None else parameters))
    vars(result).update(
        title=title or law.title, descriptions=_Frozen(law.descriptions if descriptions is None else descriptions)
    )

    form = result.form
    recipe: list[Any] = [
        result.name,
        result.parameters,
        list(changes),
        form.saved_as,
        [part.names for part in form.parts],
    ]
    recipe += [result.curves.increments is None, result.curves.roughness is None]
    sources = [law.identity, *(part.law.identity for part in form.parts)]
    codes, tokens = [each.code for each in sources], [each.token for each in sources]
    code = None if None in codes else digest([*recipe, codes, None if form.known else form.options])
    return _identify(result, code, digest([*recipe, tokens, form.options, result.search]))


def transformed(
    name: str,
    form: Form,
    cumulative: Callable[..., Array],
    *,
    parameters: Mapping[str, Parameter],
    start: Start,
    search: int,
    title: str,
    descriptions: Mapping[str, str] | None = None,
    formula: str = "",
) -> Law:
    """The law whose H is `cumulative(params, *H of each part of the form)`. Its hazard follows by the chain rule.

    The parts' parameters keep their descriptions.
    """
    inner = [part.law.curves for part in form.parts]

    def each(functions: Sequence[Curve], p: Params, x: Array) -> tuple[Array, ...]:
        return tuple(function(part.of(p), x) for function, part in zip(functions, form.parts))

    cumulatives = partial(each, [part.cumulative for part in inner])

    def hazard(p: Params, x: Array) -> Array:
        return jvp(partial(cumulative, p), cumulatives(p, x), each([part.hazard for part in inner], p, x))[1]

    def increments(p: Params, edges: Array) -> Array:
        return jnp.diff(cumulative(p, *each([part.at_edges for part in inner], p, edges)))

    def roughness(p: Params) -> Array:
        return jnp.concatenate([own.roughness(part.of(p)) for own, part in zip(inner, form.parts) if own.roughness])

    curves = Curves(
        hazard,
        lambda p, x: cumulative(p, *cumulatives(p, x)),
        increments if any(part.increments for part in inner) else None,
        tuple(sorted({age for part in inner for age in part.breaks})),
        (max(part.span[0] for part in inner), min(part.span[1] for part in inner)),
        roughness if any(part.roughness for part in inner) else None,
    )
    texts: dict[str, Any] = {"name": name, "formula": formula, "ages": "", "source": "", "title": title}
    inherited = {key: words for part in form.parts for key, words in part.outward(part.law.descriptions).items()}
    texts["descriptions"] = inherited | dict(descriptions or {})
    return derive(
        form.parts[0].law, parameters=parameters, search=search, start=start, curves=curves, form=form, **texts
    )


def _given(values: Params, sketch: Sketch) -> Params:
    return values
