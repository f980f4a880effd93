"""Kernels compiled by XLA, for arrays of fixed shapes."""

import os
import platform
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmort.programs import store
from jaxmort.programs.signatures import Known, describe, standing_in
from jaxmort.programs.tracing import float64, on_cpu

_CPU_OPTIONS: dict[str, Any] = {
    # Each core has a thread with problems of its own, so one operation should not also be spread over them. The
    # barriers of `numerics.once` must outlive the fusion of loops, and short sums need no tree.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander,tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Higher levels compile for a quarter longer, and run no faster.
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,  # where the processor has such registers
}
# JAX's settings that change what a function is traced to, beside those that `float64` fixes.
_SETTINGS = "jax_threefry_partitionable", "jax_default_matmul_precision"

_executables = store.Memory(48)  # each takes a few MB


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the options that this version of XLA knows. They change the speed, and not the meaning."""

    def known(some: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.int32(0)).compile(some)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return options if known(options) else {k: v for k, v in options.items() if known({k: v})}


@cache
def _cpu_options() -> dict[str, Any]:
    return known_options(_CPU_OPTIONS)


@cache
def processor() -> str:
    """The host's processor, whose instructions compiled code uses. Machines of many kinds may share a home folder."""
    from numpy._core._multiarray_umath import __cpu_features__ as features

    found = [platform.system(), platform.machine(), *(name for name, present in features.items() if present)]
    with suppress(OSError):  # Linux also lists the instructions that NumPy has no use for
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        found += [line for line in first if line.startswith(("model name", "flags", "Features", "CPU part"))]
    return " ".join(found)


def _device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def _load(key: Any, device: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    if (found := store.fetch(key)) is None:
        return None
    (code, arguments, results), calls_libraries = found
    try:
        if calls_libraries:  # JAX links LAPACK only once it lowers a call to it
            jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
        return deserialize_and_load(code, arguments, results, backend=device.client, execution_devices=[device])
    except Exception:  # whatever XLA refuses is compiled again, and replaced
        return None


def _compile(function: Callable[..., Any], arguments: Any, key: Any) -> Any:
    from jax.experimental.serialize_executable import serialize

    lowered = jax.jit(function).lower(*arguments)
    executable = lowered.compile(_cpu_options() if on_cpu() else {})
    # What comes out of JAX's own cache cannot be written again, and is kept there already.
    if store.folder() and not jax.config.values["jax_compilation_cache_dir"]:
        text = lowered.as_text()
        if "callback" not in text:  # a call into Python holds an address of this process
            with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                store.keep(key, (serialize(executable), "custom_call" in text))
    return executable


class Compiled:
    """A function with its leading arguments fixed. It is compiled for the shapes of the others."""

    def __init__(self, function: Callable[..., Any], static: tuple[Hashable, ...]) -> None:
        self.function, self.static = function, static
        self.knowns: list[Known] = []
        self.signature = describe((function, static), self.knowns)

    def __call__(self, *arguments: Any) -> Any:
        """The results as NumPy arrays."""
        return jax.tree.map(np.asarray, self.launch([arguments])[0])

    def launch(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Send off sets of arguments of the same shapes. The results are JAX's arrays, which may not be ready yet."""
        arguments, values = calls[0], [known.values for known in self.knowns]
        leaves, structure = jax.tree.flatten(arguments)
        shapes, device = tuple((leaf.shape, leaf.dtype) for leaf in leaves), _device()
        settings = tuple(getattr(jax.config, name) for name in _SETTINGS)

        def kernel(arguments: Any, values: list[Any]) -> Any:
            with standing_in(self.knowns, values):
                return self.function(*self.static, *arguments)

        def make() -> Any:
            machine = processor(), device.client.platform_version, device.device_kind, device.id
            key = self.signature, str(structure), shapes, settings, machine, os.environ.get("XLA_FLAGS")
            return _load(key, device) or _compile(kernel, (arguments, values), key)

        with float64():
            executable = _executables.get((self.signature, structure, shapes, settings, device), make)
            return [executable(call, values) for call in calls]


@lru_cache(maxsize=256)
def compiled(function: Callable[..., Any], *static: Hashable) -> Compiled:
    return Compiled(function, static)
