"""The law record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, NamedTuple
from uuid import uuid4

import jax.numpy as jnp
import numpy as np
from jax import Array, jvp, lax

from jaxmort.errors import InputError, unknown
from jaxmort.laws.parameter import Domain, Parameter, Range, as_parameter, with_defaults
from jaxmort.laws.sketch import Sketch
from jaxmort.numerics import FROM_ZERO, floating, gauss_legendre, integrate, log1p, once, slope
from jaxmort.programs.signatures import Known
from jaxmort.programs.snapshot import digest

Params = Mapping[str, Any]
Curve = Callable[[Params, Array], Array]
Start = Callable[[Sketch], Params]

_ALMOST_ZERO = 1e-30  # a power of zero itself has no derivative by its base

YEARS = 200  # a law stated by year of age is tabulated this far
_TABLE_ROWS = 128  # a standard's table is padded to a multiple of this, so that others of like size share its kernels


class Part(NamedTuple):
    """A law inside another, with the outer name of each of its parameters."""

    law: "Law"
    names: Mapping[str, str]

    def of(self, params: Params) -> dict[str, Any]:
        """This part's parameters among those of the whole."""
        return {inner: params[outer] for inner, outer in self.names.items()}

    def outward(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Anything held by this part's parameter names, under the names of the whole."""
        return {self.names[inner]: value for inner, value in values.items() if inner in self.names}


class Form(NamedTuple):
    """How a law was built: `kind` names the function that built it, from `parts` and the plain values `options`.

    If the law's functions read all the numbers in `options` from `known`, other numbers need no other kernel.
    """

    kind: str
    parts: tuple[Part, ...] = ()
    options: Mapping[str, Any] = {}
    known: Known | None = None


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
    """

    name: str
    parameters: Mapping[str, Parameter]
    search: int
    formula: str
    ages: str
    source: str
    _start: Start | None
    _hazard: Curve
    _cumulative: Curve
    _increments: Curve | None  # H over cells within one year of age each, where that is cheaper than H itself
    _breaks: tuple[float, ...]  # where the hazard jumps
    _span: Range  # the x for which the law is defined
    _form: Form
    _given: Mapping[str, Curve | None]  # the functions that it was made from, by the name of their argument
    _limits: Known  # for traced code: the start of `_span`, then `_breaks`, then infinity
    _knowns: tuple[Known, ...]  # the numbers that kernels take as arguments
    _key: str | None  # the same for laws that compute alike from their `_knowns`. A user's has none until it is frozen
    _token: str  # the same for equal laws, in any process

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
    ) -> None:
        if not isinstance(parameters, Mapping) or not all(isinstance(key, str) for key in parameters):
            raise InputError(f"the parameters of {name} must be a dict from names to domains, like {{'a': 'positive'}}")
        if (qx is None) == (hazard is None and cumulative_hazard is None):
            raise InputError(f"give {name} a hazard, a cumulative_hazard or both, or else qx")
        if isinstance(start, Mapping):
            for key in start.keys() - parameters.keys():
                raise unknown(f"parameter of {name} in start", key, parameters)
            start = partial(_given, dict(start))
        vars(self).update(
            name=name,
            parameters=_Frozen({key: as_parameter(key, domain) for key, domain in parameters.items()}),
            search=search,
            formula=formula,
            ages=ages,
            source=source,
            _start=start,
            _form=Form("own"),
            _given={"qx": qx} if qx else {"hazard": hazard, "cumulative_hazard": cumulative_hazard},
            **(yearly(partial(_hazard_of_qx, qx)) if qx else _completed(hazard, cumulative_hazard)),
        )
        _identify(self, None, uuid4().hex)

    def hazard(self, params: Params, x: Any) -> Array:
        """The force of mortality μ(x)."""
        return self._evaluate(self._hazard, params, x)

    def cumulative_hazard(self, params: Params, x: Any) -> Array:
        """H(x), the integral of μ from 0."""
        return self._evaluate(self._cumulative, params, x)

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
        return isinstance(other, Law) and self._token == other._token

    def __hash__(self) -> int:
        return hash(self._token)

    def __repr__(self) -> str:
        return f"<Law {self.name}({', '.join(self.parameters)}){self.formula and ': '}{self.formula}>"

    def _signature(self) -> tuple[Any, ...]:
        assert self._key is not None, "a user's law must be frozen before a kernel is made from it"
        return self._key, self._knowns

    def _evaluate(self, curve: Curve, params: Params, x: Any) -> Array:
        given = with_defaults(self.name, self.parameters, params)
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


def padded(values: Sequence[float], filler: float) -> list[float]:
    """A column of a standard's table, with at least one `filler` after it."""
    return [*values, *[filler] * (_TABLE_ROWS - len(values) % _TABLE_ROWS)]


def _identify(law: Law, key: str | None, token: str) -> Law:
    form = law._form
    knowns = [*([form.known] if form.known else []), *(known for part in form.parts for known in part.law._knowns)]
    limits = Known([law._span[0], *(padded(law._breaks, inf) if knowns and law._breaks else [*law._breaks, inf])])
    vars(law).update(_key=key, _token=token, _limits=limits, _knowns=(*knowns, limits) if knowns else ())
    return law


def settled(law: Law, functions: Any, origin: str = "") -> Law:
    """A new `law` whose functions will never change, and are told from all others by the plain value `functions`.

    It equals another of that kind only if they have the same `origin`, since their starts may differ.
    """
    key = digest([list(law.parameters), functions])
    return _identify(law, key, digest([key, origin]))


def built_in(name: str, parameters: Mapping[str, Domain], **arguments: Any) -> Law:
    """A `Law` of jaxmort's own. Its name stands for its functions, so no two may share one."""
    return settled(Law(name, parameters, **arguments), name)


def derive(law: Law, **fields: Any) -> Law:
    """A new law with some of the fields of `law` replaced. New functions must follow from its name and its form."""
    result = object.__new__(Law)
    vars(result).update(vars(law), **fields)
    vars(result).update(parameters=_Frozen(result.parameters))
    form, sources = result._form, [law, *(part.law for part in result._form.parts)]
    recipe = [result.name, result.parameters, sorted(fields), form.kind, [part.names for part in form.parts]]
    keys = [source._key for source in sources]
    key = None if None in keys else digest([*recipe, keys, form.known is None and form.options])
    return _identify(result, key, digest([*recipe, [source._token for source in sources], form.options, result.search]))


def increments(law: Law, params: Params, edges: Array) -> Array:
    """H over consecutive cells that each lie within one year of age."""
    return law._increments(params, edges) if law._increments else jnp.diff(once(law._cumulative(params, edges)))


def along(law: Law, params: Params, edges: Array) -> Array:
    """H at the edges of consecutive cells that each lie within one year of age."""
    if law._increments is None:
        return law._cumulative(params, edges)
    return jnp.cumsum(jnp.concatenate([law._cumulative(params, edges[:1]), law._increments(params, edges)]))


def transformed(name: str, parts: tuple[Part, ...], cumulative: Callable[..., Array], **fields: Any) -> Law:
    """The law whose H is `cumulative(params, *H of each part)`. Its hazard follows by the chain rule."""

    def each(curve: Callable[[Law, Params, Array], Array], p: Params, x: Array) -> tuple[Array, ...]:
        return tuple(curve(part.law, part.of(p), x) for part in parts)

    def inner(p: Params, x: Array) -> tuple[Array, ...]:
        return each(lambda law, q, x: law._cumulative(q, x), p, x)

    def hazard(p: Params, x: Array) -> Array:
        return jvp(partial(cumulative, p), inner(p, x), each(lambda law, q, x: law._hazard(q, x), p, x))[1]

    def steps(p: Params, edges: Array) -> Array:
        return jnp.diff(cumulative(p, *each(along, p, edges)))

    return derive(
        parts[0].law,
        **{
            "name": name,
            "formula": "",
            "ages": "",
            "source": "",
            "_hazard": hazard,
            "_cumulative": lambda p, x: cumulative(p, *inner(p, x)),
            "_increments": steps if any(part.law._increments for part in parts) else None,
            "_breaks": tuple(sorted({age for part in parts for age in part.law._breaks})),
            "_span": (max(part.law._span[0] for part in parts), min(part.law._span[1] for part in parts)),
            **fields,
        },
    )


def _step_of(starts: Array, x: Array) -> Array:
    """The position of the last of some rising `starts` that is not above x, or else 0: by bisection."""
    step = jnp.zeros(x.shape, np.int32)
    for power in reversed(range((len(starts) - 1).bit_length())):
        ahead = jnp.minimum(step + 2**power, len(starts) - 1)
        step = jnp.where(starts.at[ahead].get(mode="clip", wrap_negative_indices=False) <= x, ahead, step)
    return step


def stepwise(
    starts: np.ndarray, end: float, rates: Callable[[Params], Array], edges: Callable[[], Array] | None = None
) -> dict[str, Any]:
    """The fields of a law whose hazard is `rates(params)[i]` from `starts[i]` to the next start, or to `end`.

    The `edges` of a standard give the starts and the end again, from a `Known`, and may repeat the last start.
    """
    yearly = edges is None and np.array_equal(starts, np.arange(len(starts)))

    def locate(x: Array) -> tuple[Array, Array, Array]:
        """The starts, which of them x follows, and whether the law reaches that far."""
        known = (edges() if edges else jnp.asarray([*starts, end])).astype(x.dtype)
        step = jnp.floor(jnp.clip(x, 0, len(starts) - 1)).astype(np.int32) if yearly else _step_of(known[:-1], x)
        return known[:-1], step, x <= known[-1]

    def hazard(p: Params, x: Array) -> Array:
        begins, step, covered = locate(x)
        return jnp.where(covered & (x >= begins[0]), rates(p)[step], np.nan)

    def cumulative(p: Params, x: Array) -> Array:
        (begins, step, covered), rate = locate(x), rates(p)
        before = jnp.cumsum(jnp.concatenate([jnp.zeros(1, rate.dtype), rate[:-1] * jnp.diff(begins)]))
        return jnp.where(covered, before[step] + rate[step] * jnp.maximum(x - begins[step], 0), np.nan)

    fields = {"_hazard": hazard, "_cumulative": cumulative, "_increments": None}
    return {**fields, "_breaks": tuple(starts[starts > 0].tolist()), "_span": (float(starts[0]), end)}


def yearly(rate: Curve) -> dict[str, Any]:
    """The fields of a law whose hazard is `rate(params, age)` throughout each year of age."""

    def table(p: Params) -> Array:
        return rate(p, floating(jnp.arange(YEARS)))

    def hazard(p: Params, x: Array) -> Array:
        return rate(p, jnp.floor(x))

    return stepwise(np.arange(float(YEARS)), YEARS, table) | {
        "_hazard": hazard,
        "_increments": lambda p, edges: hazard(p, edges[:-1]) * jnp.diff(edges),
    }


def _given(values: Params, sketch: Sketch) -> Params:
    return values


def _hazard_of_qx(qx: Curve, p: Params, age: Array) -> Array:
    # Many formulas for q pass 1 at some old age. The cap ends life there and keeps H finite.
    q = qx(p, jnp.where(age == 0, _ALMOST_ZERO, age)) + jnp.zeros_like(age)
    cap = 1 - 1e3 * jnp.finfo(q.dtype).eps
    return -log1p(-jnp.where(q > cap, cap, q))


def _completed(hazard: Curve | None, cumulative: Curve | None) -> dict[str, Any]:
    """The fields of a law from its hazard, its cumulative hazard or both."""

    def mu(p: Params, x: Array) -> Array:
        if hazard:
            return hazard(p, x) + jnp.zeros_like(x)
        assert cumulative is not None
        return slope(lambda x: cumulative(p, x) + jnp.zeros_like(x), x)[1]

    def big_h(p: Params, x: Array) -> Array:
        if cumulative:
            # H(0) is 0 for all parameters, whatever autodiff makes of a power of zero.
            values = cumulative(p, x) + jnp.zeros_like(x)
            return jnp.where(x == 0, lax.stop_gradient(values), values)
        return jnp.where(x == 0, 0, integrate(partial(mu, p), 0, jnp.where(x == 0, 1, x), FROM_ZERO))

    def steps(p: Params, edges: Array) -> Array:
        # Hazards are often steep or singular in the first cell, so that gets the finer rule. Cells of no width pad
        # the ends, and must not touch a singularity.
        width = jnp.diff(edges)
        empty = width == 0
        safe = jnp.where(empty, jnp.maximum(edges[-1] - edges[0], 1) * 1e-6, width)
        rest = integrate(partial(mu, p), edges[:-1], safe, gauss_legendre(5))
        first = jnp.argmax(~empty)
        fine = integrate(partial(mu, p), edges[0], safe[first], FROM_ZERO)
        return jnp.where(empty, 0, jnp.where(jnp.arange(width.size) == first, fine, rest))

    fields = {"_hazard": mu, "_cumulative": big_h, "_increments": None if cumulative else steps}
    return {**fields, "_breaks": (), "_span": (-inf, inf)}
