"""Kernels as NumPy programs: traced once, for any number of problems, cells and ages."""

from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmort.programs import store
from jaxmort.programs.interpreter import Program, Sized
from jaxmort.programs.primitives import alike
from jaxmort.programs.signatures import Known, describe, standing_in
from jaxmort.programs.tracing import trace
from jaxmort.programs.translation import NoRuleError, translate

_AT_ONCE = 2**15  # numbers in a program's widest value: few enough for the processor's cache
_FEWEST_TOGETHER = 6  # NumPy's inner loop runs over the problems, and is slower over so few than over one's cells

_programs, _sized = store.Memory(256), store.Memory(256)
_SYMBOLS = jax.export.SymbolicScope()


class Axis(NamedTuple):
    """An axis of any length: `times` the size called `name`, and `more`."""

    name: str
    times: int = 1
    more: int = 0


# The leading axes of some arrays. None marks one whose length is part of the program, as all further ones are.
Axes = Mapping[str, tuple[Axis | None, ...]]
# The name, shape and type of each of one problem's arrays.
Form = tuple[tuple[str, tuple[Any, ...], str], ...]


class _Traced(NamedTuple):
    """A program with the structure of its result; without one if NumPy lacks a rule, or if it needs fixed lengths."""

    program: Program | None
    structure: Any = None
    needs_lengths: bool = False


class Plain(NamedTuple):
    """`function(model, arrays)`, ready to run on arrays of one form. `key` is the same if only the `Known` differ."""

    program: Sized
    structure: Any
    names: tuple[str, ...]
    knowns: tuple[np.ndarray, ...]
    key: Any

    @property
    def together(self) -> int:
        """How many problems one run takes."""
        count = _AT_ONCE // self.program.widest
        return count if count >= _FEWEST_TOGETHER else 1

    def __call__(self, arrays: Mapping[str, np.ndarray]) -> Any:
        """The results for arrays whose last axis runs over the problems, or has length 1 if they share the array."""
        arguments = [*(arrays[name] for name in self.names), *self.knowns]
        count, step = max(argument.shape[-1] for argument in arguments), self.together
        runs = []
        with np.errstate(all="ignore"):
            for first in range(0, count, step):
                some = [a[..., first : first + step] if a.shape[-1] > 1 else a for a in arguments]
                runs.append(alike([*some, *self.program(*some)])[len(some) :])
        results = runs[0] if len(runs) == 1 else [np.concatenate(parts, axis=-1) for parts in zip(*runs)]
        return jax.tree.unflatten(self.structure, results)


def _opened(form: Form, axes: Axes) -> tuple[Form, dict[str, int]]:
    """The form with `Axis` in place of the lengths that may vary, and the sizes that they have here."""
    opened, sizes = [], {}
    for name, shape, dtype in form:
        free = dict(enumerate(axes.get(name, ())))
        for length, axis in zip(shape, free.values()):
            if axis:
                sizes[axis.name] = (length - axis.more) // axis.times
        opened.append((name, tuple(free.get(place) or length for place, length in enumerate(shape)), dtype))
    return tuple(opened), sizes


@cache
def _size_called(name: str) -> Any:
    """All traces share their symbols, so that JAX reuses what it has traced of its own functions."""
    return jax.export.symbolic_shape(name, scope=_SYMBOLS)[0]


def _trace(function: Callable[..., Any], model: Any, knowns: list[Known], form: Form) -> _Traced:
    names = sorted({axis.name for _, shape, _ in form for axis in shape if isinstance(axis, Axis)})
    sizes = {name: _size_called(name) for name in names}

    def placeholder(shape: tuple[Any, ...], dtype: str) -> jax.ShapeDtypeStruct:
        lengths = [sizes[n.name] * n.times + n.more if isinstance(n, Axis) else n for n in shape]
        return jax.ShapeDtypeStruct(lengths, np.dtype(dtype))

    def kernel(arrays: list[Any], values: list[Any]) -> Any:
        with standing_in(knowns, values):
            return function(model, {name: array for (name, _, _), array in zip(form, arrays)})

    try:
        jaxpr, structure = trace(kernel, [placeholder(*each[1:]) for each in form], [known.values for known in knowns])
    except Exception:
        if not names:
            raise
        return _Traced(None, needs_lengths=True)  # a user's `len(x)`, say. Any other fault shows again without them.
    try:
        return _Traced(translate(jaxpr), structure)
    except NoRuleError:
        return _Traced(None)


@lru_cache(maxsize=512)
def plain(function: Callable[..., Any], model: Any, form: Form) -> Plain | None:
    """`function(model, arrays)` for NumPy, or None if only XLA can run it. The model may have a method `axes`."""
    knowns: list[Known] = []
    signature = describe((function, model), knowns)

    def traced(form: Form) -> _Traced:
        def make() -> _Traced:
            if (found := store.fetch(("plain", signature, form))) is None:
                store.keep(("plain", signature, form), found := _trace(function, model, knowns, form))
            return found

        return _programs.get((signature, form), make)

    axes = model.axes({name: shape for name, shape, _ in form}) if hasattr(model, "axes") else {}
    opened, sizes = _opened(form, axes)
    found = traced(opened) if all(sizes.values()) else _Traced(None, needs_lengths=True)
    program, structure, _ = traced(form) if found.needs_lengths else found
    if program is None:
        return None
    key = signature, form
    sized = _sized.get(key, lambda: Sized(program, sizes))
    return Plain(sized, structure, tuple(name for name, _, _ in form), tuple(k.values[..., None] for k in knowns), key)
