"""JAX's primitives in NumPy.

Every array has one axis more than in the traced program: the last, which runs over the problems of a batch, and has
length 1 where they all agree. So a primitive's axes keep their numbers. A rule's keyword arguments are the
primitive's own options, and `shape`, that of its result.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

Shape = tuple[int, ...]
Rule = Callable[..., Any]


def _special(name: str, *arguments: np.ndarray) -> np.ndarray:
    import scipy.special

    return getattr(scipy.special, name)(*arguments)


def _divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y


def _integer_power(x: np.ndarray, *, y: int) -> np.ndarray:
    # NumPy's general power is twenty times slower than a product.
    result = math.prod([x] * (abs(y) - 1), start=x) if 0 < abs(y) <= 4 else x ** abs(y)
    return result if y >= 0 else 1 / result


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    """By Horner's rule. The constant term comes first."""
    result = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases, mode="clip")


def _round(x: np.ndarray, *, rounding_method: int) -> np.ndarray:
    to_even = rounding_method == 1
    return np.where(to_even | (np.abs(x - np.trunc(x)) != 0.5), np.rint(x), np.trunc(x) + np.sign(x))


_SAME_NAME = "abs add cbrt ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh nextafter"

# These broadcast, so their operands need not be filled out to their full shapes.
ELEMENTWISE: dict[str, Rule] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    **{name: partial(_special, name) for name in ("erf", "erfc", "digamma")},
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "integer_pow": _integer_power,
    "polynomial": _polynomial,
    "fmuladd": lambda x, y, z: x * y + z,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lgamma": partial(_special, "gammaln"),
    "igamma": partial(_special, "gammainc"),
    "igammac": partial(_special, "gammaincc"),
    "erf_inv": partial(_special, "erfinv"),
    "round": _round,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "lt_to": lambda x, y: (x < y) | (np.isnan(y) & ~np.isnan(x)),  # the order of sorting, with NaN last
    "le_to": lambda x, y: (x <= y) | np.isnan(y),
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "select_n": _select,
    "convert_element_type": lambda x, *, new_dtype: x.astype(new_dtype),
    "bitcast_convert_type": lambda x, *, new_dtype: x.view(new_dtype),
}


def alike(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The arrays with last axes of one length."""
    count = max(array.shape[-1] for array in arrays)
    return [a if a.shape[-1] == count else np.broadcast_to(a, (*a.shape[:-1], count)) for a in arrays]


def _along(axis: int, length: int, rank: int) -> np.ndarray:
    """0, 1, 2, ... along one axis of an array of some rank."""
    return np.arange(length).reshape(length, *[1] * (rank - axis))


def _reshape(x: np.ndarray, *, shape: Shape) -> np.ndarray:
    return x.reshape(*shape, x.shape[-1])


def _broadcast(x: np.ndarray, *, shape: Shape, broadcast_dimensions: Shape) -> np.ndarray:
    lengths = dict(zip(broadcast_dimensions, x.shape))
    return x.reshape(*[lengths.get(axis, 1) for axis in range(len(shape))], x.shape[-1])


def _slice(x: np.ndarray, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _split(x: np.ndarray, *, sizes: Shape, axis: int) -> list[np.ndarray]:
    return np.split(x, np.cumsum(sizes[:-1], dtype=int), axis)


def _pad(x: np.ndarray, value: np.ndarray, *, shape: Shape, padding_config: Sequence[Shape]) -> np.ndarray:
    x, value = alike([x, value])
    spread = [n + max(n - 1, 0) * between for n, (_, _, between) in zip(x.shape, padding_config)]
    lengths = [max(low, 0) + n + max(high, 0) for n, (low, high, _) in zip(spread, padding_config)]
    result = np.broadcast_to(value, (*lengths, x.shape[-1])).copy()
    result[tuple(slice(max(c[0], 0), max(c[0], 0) + n, c[2] + 1) for n, c in zip(spread, padding_config))] = x
    return result[tuple(slice(max(-c[0], 0), max(-c[0], 0) + n) for n, c in zip(shape, padding_config))]


def _reduction(function: np.ufunc) -> Rule:
    return lambda x, *, axes: function.reduce(x, axis=axes, dtype=x.dtype)


def _accumulation(function: np.ufunc) -> Rule:
    def rule(x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
        result = function.accumulate(np.flip(x, axis) if reverse else x, axis, x.dtype)
        return np.flip(result, axis) if reverse else result

    return rule


def _sort(*operands: np.ndarray, dimension: int, num_keys: int) -> list[np.ndarray]:
    arrays = alike(operands)
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(array, order, dimension) for array in arrays]


def _dot(x: np.ndarray, y: np.ndarray, *, shape: Shape, dimension_numbers: Any) -> np.ndarray:
    def matrices(array: np.ndarray, summed: Shape, paired: Shape) -> np.ndarray:
        rest = [axis for axis in range(array.ndim - 1) if axis not in (*summed, *paired)]
        lengths = [math.prod(array.shape[axis] for axis in axes) for axes in (paired, rest, summed)]
        return array.transpose(-1, *paired, *rest, *summed).reshape(array.shape[-1], *lengths)

    left, right = (matrices(array, *axes) for array, axes in zip((x, y), zip(*dimension_numbers)))
    product = left @ right.swapaxes(-1, -2)
    return np.moveaxis(product.reshape(len(product), *shape), 0, -1)


def _window(x: np.ndarray, starts: Sequence[np.ndarray], lengths: Shape) -> tuple[np.ndarray, ...]:
    """The index of a window into each problem's `x`, moved as little as it takes to lie inside."""
    places = (
        np.clip(start, 0, whole - length) + _along(axis, length, len(lengths))
        for axis, (start, whole, length) in enumerate(zip(starts, x.shape, lengths))
    )
    return *places, np.arange(x.shape[-1])


def _dynamic_update(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = alike([x, update, *starts])[0].copy()
    result[_window(result, starts, update.shape[:-1])] = update
    return result


def _indexed(
    x: np.ndarray, indices: np.ndarray, numbers: Any, lengths: Shape, rank: int
) -> tuple[tuple[np.ndarray, ...], Any]:
    """The index into `x` of each entry that XLA's gather or scatter moves, and whether its window lies inside `x`."""
    window_axes, collapsed, indexed, paired, paired_with = numbers
    other_axes = [axis for axis in range(rank) if axis not in window_axes]
    spanned = [axis for axis in range(x.ndim - 1) if axis not in (*collapsed, *paired)]
    places: list[Any] = [0] * (x.ndim - 1)
    inside: Any = True
    for column, axis in enumerate(indexed):
        start = np.expand_dims(indices[..., column, :], window_axes)
        places[axis] = np.clip(start, 0, x.shape[axis] - lengths[axis])
        inside = inside & (places[axis] == start)
    for axis, partner in zip(paired, paired_with):
        places[axis] = _along(other_axes[partner], x.shape[axis], rank)
    for axis, target in zip(spanned, window_axes):
        places[axis] = places[axis] + _along(target, lengths[axis], rank)
    return (*places, np.arange(x.shape[-1])), inside


def _gather(
    x: np.ndarray,
    indices: np.ndarray,
    *,
    shape: Shape,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: str,
    fill_value: Any,
) -> np.ndarray:
    index, inside = _indexed(x, indices, dimension_numbers, slice_sizes, len(shape))
    return np.where(inside, x[index], x.dtype.type(fill_value)) if mode == "FILL_OR_DROP" else x[index]


def _scatter(combine: np.ufunc | None) -> Rule:
    def rule(x: np.ndarray, indices: np.ndarray, updates: np.ndarray, *, dimension_numbers: Any, mode: str) -> Any:
        result, (window_axes, collapsed, _, paired, _) = alike([x, indices, updates])[0].copy(), dimension_numbers
        window = iter(updates.shape[axis] for axis in window_axes)
        lengths = tuple(1 if axis in (*collapsed, *paired) else next(window) for axis in range(x.ndim - 1))
        index, inside = _indexed(result, indices, dimension_numbers, lengths, updates.ndim - 1)
        *places, updates, kept = np.broadcast_arrays(*index, updates, inside | (mode == "CLIP"))
        index = tuple(place[kept] for place in places)
        if combine is None:
            result[index] = updates[kept]
        else:
            combine.at(result, index, updates[kept])
        return result

    return rule


# These get their operands in full. One with several results returns a list.
STRUCTURAL: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(*permutation, -1),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": _split,
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "concatenate": lambda *parts, dimension: np.concatenate(alike(parts), dimension),
    "stack": lambda *parts, axis: np.stack(alike(parts), axis),
    "tile": lambda x, *, reps: np.tile(x, (*reps, 1)),
    "pad": _pad,
    "iota": lambda *, shape, dtype, dimension: _along(dimension, shape[dimension], len(shape)).astype(dtype),
    "dim_as_value": lambda *, dim: np.array([dim]),
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "argmax": lambda x, *, axes, index_dtype: x.argmax(*axes).astype(index_dtype),
    "argmin": lambda x, *, axes, index_dtype: x.argmin(*axes).astype(index_dtype),
    "cumsum": _accumulation(np.add),
    "cumprod": _accumulation(np.multiply),
    "cummax": _accumulation(np.maximum),
    "cummin": _accumulation(np.minimum),
    "sort": _sort,
    "dot_general": _dot,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x, starts, slice_sizes)],
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
}
