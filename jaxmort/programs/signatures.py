"""What tells one kernel from another, in words that are the same in every process."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FunctionType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_ARGUMENTS: ContextVar[dict["Known", Any] | None] = ContextVar("arguments", default=None)


class Known:
    """Numbers that a function holds, such as a standard's rates. Kernels take them as arguments, so that other numbers
    of the same shape need no other kernel.
    """

    def __init__(self, values: Any) -> None:
        self.values = np.array(values, float)

    def get(self, dtype: Any = float) -> Array:
        return jnp.asarray((_ARGUMENTS.get() or {}).get(self, self.values), dtype)


@contextmanager
def standing_in(knowns: Sequence[Known], arguments: Sequence[Any]) -> Iterator[None]:
    """Let each of `knowns` give one of a kernel's arguments in place of its own values."""
    token = _ARGUMENTS.set((_ARGUMENTS.get() or {}) | dict(zip(knowns, arguments)))
    try:
        yield
    finally:
        _ARGUMENTS.reset(token)


def describe(thing: Any, knowns: list[Known]) -> str:
    """`thing` as text, without the values of the `Known` in it, which are added to `knowns`.

    It may be made of plain values, records, jaxmort's own functions and objects with a method `__kernel_key__`.
    """
    if isinstance(thing, Known):
        if thing not in knowns:
            knowns.append(thing)
        return f"known {knowns.index(thing)} {thing.values.shape}"
    if hasattr(thing, "__kernel_key__"):
        return describe(thing.__kernel_key__(), knowns)
    if dataclasses.is_dataclass(thing):
        fields = tuple(getattr(thing, field.name) for field in dataclasses.fields(thing) if field.compare)
        return type(thing).__qualname__ + describe(fields, knowns)
    if isinstance(thing, tuple):
        return f"({', '.join(describe(part, knowns) for part in thing)})"
    if isinstance(thing, FunctionType) and thing.__module__.startswith("jaxmort.") and "<" not in thing.__qualname__:
        return f"{thing.__module__}.{thing.__qualname__}"
    if thing is None or isinstance(thing, str | int | float | np.generic):
        return repr(thing)
    raise TypeError(f"{thing!r} has no signature, so a kernel made from it could not be told from another")
