"""Recording what a `jax.numpy` function computes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from jaxmort.collector import collector_paused

_PLAIN = ContextVar("plain", default=False)


@contextmanager
def float64() -> Iterator[None]:
    """JAX's settings as the kernels need them, for this thread and this block only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def backend() -> str:
    """The platform that work runs on: that of `jax.default_device` if it is set."""
    chosen = jax.default_device.value
    return jax.default_backend() if chosen is None else chosen if isinstance(chosen, str) else chosen.platform


def on_cpu() -> bool:
    return backend() == "cpu"


def is_plain() -> bool:
    """Whether `trace` is at work. Code then leaves out the devices that only help XLA, and is far shorter."""
    return _PLAIN.get()


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """What `function` computes now in float64, and the structure of its result."""
    token = _PLAIN.set(True)
    try:
        with float64(), collector_paused():
            # JAX remembers traces by function, and with them the outside variables that it read. A lambda is new.
            jaxpr, result = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    finally:
        _PLAIN.reset(token)
    return jaxpr, jax.tree.structure(result)
