"""A user's function, identified by what it computes and held as it was when a job began.

Its name, its code and its `id` all stay the same when a variable that it reads changes.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from typing import Any
from uuid import uuid4

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from jaxmort.errors import InputError
from jaxmort.programs.tracing import trace

# Options of a primitive that say where it runs or what it is called, and its own rules of differentiation. Those of
# forward mode are seen by differentiating.
_WITHOUT_EFFECT = {"name", "ctx_mesh", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def digest(parts: Iterable[Any]) -> str:
    """A fingerprint of arrays and of anything else with a stable `repr`."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(np.ascontiguousarray(part).tobytes())
            part = part.shape, part.dtype.str
        state.update(repr(part).encode())
    return state.hexdigest()


def _option(value: Any) -> Iterator[Any]:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from _contents(value)
    elif isinstance(value, tuple | list):
        yield len(value)
        for each in value:
            yield from _option(each)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield np.asarray(jax.random.key_data(value))
    elif isinstance(value, Enum | type | np.dtype):
        yield value
    elif hasattr(value, "__array__"):
        yield np.asarray(value)
    elif callable(value) or (dataclasses.is_dataclass(value) and " at 0x" in repr(value)):
        yield uuid4()  # a callback into Python may do anything, so it equals nothing else
    else:
        yield value


def _contents(closed: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    """All that decides a program's results. JAX's own text leaves out the values of arrays."""
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    numbers = {variable: number for number, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def named(atoms: Iterable[Any]) -> Iterator[Any]:
        for atom in atoms:
            dtype = atom.aval.dtype
            yield np.asarray(atom.val, dtype) if isinstance(atom, Literal) else numbers[atom]

    yield [(variable.aval.shape, str(variable.aval.dtype)) for variable in numbers]
    yield from _option(list(getattr(closed, "consts", [])))
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from named(equation.invars)
        for name in sorted(equation.params.keys() - _WITHOUT_EFFECT):
            yield name
            yield from _option(equation.params[name])
        numbers.update({variable: len(numbers) + place for place, variable in enumerate(equation.outvars)})
    yield from named(jaxpr.outvars)


def _fingerprint(jaxpr: ClosedJaxpr, structure: Any) -> str:
    parts = [str(structure), *_contents(jaxpr)]
    if any(isinstance(part, str) and part == "custom_jvp_call" for part in parts):
        # A function's own rule for its derivative is traced on first use, and remembered: this is that use.
        values, shapes = jaxpr_as_fun(jaxpr), [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in jaxpr.in_avals]
        parts += _contents(trace(lambda *at: jax.jvp(values, at, at), *shapes)[0])
    return digest(parts)


def fingerprint(function: Callable[..., Any], *examples: Any) -> str:
    """A text that is the same, in any process, for functions that compute the same from arguments like `examples`."""
    return _fingerprint(*trace(function, *examples))


class Snapshot:
    """A function of float64 arguments shaped like `examples`, with the outside variables that it reads held fast."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        jaxpr, self._structure = trace(function, *examples)
        self._function, self._examples = function, examples
        copies = [np.array(value) if isinstance(value, np.ndarray) else value for value in jaxpr.consts]
        self._jaxpr = jaxpr.replace(consts=copies)
        self.fingerprint = _fingerprint(self._jaxpr, (jax.tree.structure(examples), self._structure))

    def __call__(self, *arguments: Any) -> Any:
        leaves = [jax.numpy.asarray(leaf, np.float64) for leaf in jax.tree.leaves(arguments)]
        return jax.tree.unflatten(self._structure, jaxpr_as_fun(self._jaxpr)(*leaves))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each array of the result."""
        return [result.shape for result in self._jaxpr.out_avals]

    def __kernel_key__(self) -> str:
        return self.fingerprint

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        # A trace cannot be pickled, so the function travels, and is traced again where it arrives.
        return _taken_again, (self._function, self._examples, self.fingerprint)


def _taken_again(function: Callable[..., Any], examples: tuple[Any, ...], expected: str) -> Snapshot:
    snapshot = Snapshot(function, *examples)
    if snapshot.fingerprint != expected:
        raise InputError(
            "your law no longer computes what it did when it was fitted: a variable that it reads has changed, or "
            "another version of JAX runs it. Fit it again, or do without a cluster or pool"
        )
    return snapshot
