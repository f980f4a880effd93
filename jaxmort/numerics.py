"""Elementary functions that stay accurate, with their derivatives, where the plain formulas do not.

`log` and `log1p` also replace `jax.numpy`'s on a CPU, where XLA calls the C library for one float64 at a time and
so keeps the whole surrounding loop from being vectorised.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmort.programs.tracing import is_plain, on_cpu

Unary = Callable[[Any], Array]

VECTOR_WIDTH = 8  # numbers that the widest registers hold
LONGEST_FOLDED = 128


def floating(x: Any) -> Array:
    """`x` as an array of its own floating type, or of the default one."""
    return jnp.asarray(x, dtype=jnp.result_type(x, float))


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Σ coefficients[i]·x^i, by Estrin's scheme: Horner's long chain would leave the processor waiting."""
    pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2])]
    pairs += coefficients[2 * len(pairs) :]
    return pairs[0] if len(pairs) == 1 else polynomial(pairs, x * x)


def slope(function: Unary, x: Array) -> tuple[Array, Array]:
    """The values and the derivatives of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def namespace(x: Any) -> Any:
    """NumPy for its own arrays, and otherwise `jax.numpy`: for code that also runs on the host, uncompiled."""
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def _needs_care(x: Array) -> bool:
    return x.dtype == np.float64 and not is_plain() and on_cpu()


def once(x: Array) -> Array:
    """`x`, and its derivatives, computed once. XLA's CPU compiler would repeat their arithmetic for every use."""
    return lax.optimization_barrier(x) if namespace(x) is jnp and _needs_care(x) else x


def folded(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """A short vector as `VECTOR_WIDTH` partial results. XLA would reduce it one number after another."""
    if not (_needs_care(x) and x.ndim == 1 and len(x) % VECTOR_WIDTH == 0 and 0 < len(x) <= LONGEST_FOLDED):
        return x
    return once(reduce(combine, list(once(x).reshape(-1, VECTOR_WIDTH))))


def total(x: Array) -> Array:
    """The sum of a vector."""
    return jnp.sum(folded(jnp.add, x))


def _differentiated_as(reference: Unary, function: Unary) -> Unary:
    """`function` with the derivative of `reference`, taken once however many tangents pass through it."""
    result = jax.custom_jvp(jax.jit(lambda x: once(function(x))))
    derivative = jax.jit(lambda x: once(slope(reference, x)[1]))
    result.defjvp(lambda primals, tangents: (result(*primals), derivative(*primals) * tangents[0]))
    return wraps(function)(lambda x: (reference if is_plain() else result)(floating(x)))


def _elementwise(function: Unary) -> Unary:
    return _differentiated_as(function, function)


_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH_SERIES = [2 / n for n in range(1, 21, 2)]


def _log(x: Array) -> Array:
    if not _needs_care(x):
        return jnp.log(x)
    # x = 2^k·m with m in [√½, √2), and ln m = 2 atanh((m − 1)/(m + 1)). AVX2 has no 64-bit arithmetic shift or
    # conversion, so k is biased to be positive and read off as the low bits of a float.
    bits = lax.bitcast_convert_type(x, np.uint64)
    biased = (bits + np.uint64((1023 << 52) - _SQRT_HALF_BITS)) >> np.uint64(52)
    m = lax.bitcast_convert_type(bits - ((biased - np.uint64(1023)) << np.uint64(52)), np.float64)
    k = lax.bitcast_convert_type(biased | np.uint64(1075 << 52), np.float64)
    k = jnp.maximum(k - 2.0**52, 0) - 1023  # the maximum keeps XLA from merging the two constants
    s = (m - 1) / (m + 1)
    value = k * math.log(2) + s * polynomial(_ATANH_SERIES, s * s)
    return jnp.where(x > 0, jnp.where(x < np.inf, value, np.inf), jnp.where(x == 0, -np.inf, np.nan))


def _log1p(x: Array) -> Array:
    if not _needs_care(x):
        return jnp.log1p(x)
    rounded = jnp.maximum(1 + x, -1)  # the maximum keeps XLA from simplifying (1 + x) − 1
    # Adding back what rounding took matters only for small x, where 2 − rounded stands in for 1/rounded.
    return _log(rounded) + jnp.where(jnp.abs(x) < 0.25, (x - (rounded - 1)) * (2 - rounded), 0)


log = _differentiated_as(jnp.log, _log)
log1p = _differentiated_as(jnp.log1p, _log1p)


@_elementwise
def exprel(x: Array) -> Array:
    """(e^x − 1)/x."""
    small = jnp.abs(x) < 0.02
    series = polynomial([1 / math.factorial(n) for n in range(1, 9)], jnp.where(small, x, 0))
    return jnp.where(small, series, (jnp.exp(x) - 1) * (1 / jnp.where(small, 1, x)))


@_elementwise
def log1prel(x: Array) -> Array:
    """ln(1 + x)/x."""
    small = jnp.abs(x) < 0.01
    series = polynomial([(-1) ** n / (n + 1) for n in range(8)], jnp.where(small, x, 0))
    return jnp.where(small, series, log1p(x) * (1 / jnp.where(small, 1, x)))


def failure(cumulative_hazard: Array) -> Array:
    """1 − exp(−H), the probability of dying under a cumulative hazard H."""
    capped = jnp.minimum(cumulative_hazard, 700)
    return jnp.where(capped < 1, capped * exprel(-capped), 1 - jnp.exp(-capped))


@_elementwise
def softplus(x: Array) -> Array:
    """ln(1 + e^x)."""
    positive = x > 0
    return jnp.where(positive, x, 0) + log1p(jnp.exp(jnp.where(positive, -x, x)))


@_elementwise
def log_failure(log_hazard: Array) -> Array:
    """ln(1 − exp(−z)) from ln z."""
    z = jnp.exp(jnp.minimum(log_hazard, 6.5))
    small = z < 1
    return jnp.where(small, log_hazard + log(exprel(-z)), log1p(-jnp.exp(-jnp.where(small, 1, z))))


def power(x: Array, exponent: Any) -> Array:
    """x^exponent for x ≥ 0, with its limit and a zero derivative at x = 0."""
    zero = x == 0
    limit = jnp.where(exponent > 0, 0, jnp.where(exponent == 0, 1, np.inf))
    return jnp.where(zero, limit, jnp.exp(exponent * log(jnp.where(zero, 1, x))))


def _stirling_series(inverse: Array) -> Array:
    return inverse * polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360], inverse * inverse)


def log_gamma(z: Array) -> Array:
    """lgamma(z) for 0 < z < 1e30. Γ(z + 10) = z (z + 1) ... (z + 9) Γ(z) leads up to where Stirling's series holds."""
    product, far = math.prod((z + k for k in range(1, 10)), start=z), z + 10
    return (far - 0.5) * log(far) - far + math.log(2 * math.pi) / 2 + _stirling_series(1 / far) - log(once(product))


@_elementwise
def stirling_remainder(inverse: Array) -> Array:
    """lgamma(z) less Stirling's approximation, as a function of 1/z that is smooth at 0."""
    small = inverse < 0.1
    z = 1 / jnp.where(small, 0.1, inverse)
    exact = log_gamma(z) - (z - 0.5) * log(z) + z - math.log(2 * math.pi) / 2
    return jnp.where(small, _stirling_series(jnp.where(small, inverse, 0)), exact)
