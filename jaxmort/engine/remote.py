"""Work that is sent to an executor: whether its workers run the same code, and taking it back."""

import pickle
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from threading import Lock
from typing import Any

import jax
import numpy as np

import jaxmort
from jaxmort.errors import FitWarning, InputError, warn
from jaxmort.programs import store

_REMEDY = "install the same versions on every worker"


def _own_version() -> str:
    return f"jaxmort {jaxmort.__version__} (code {store.SOURCE[:8]})"


def _libraries() -> str:
    return f"JAX {jax.__version__} and NumPy {np.__version__}"


def _on_worker(version: str, libraries: str, message: bytes | Callable[[], Any]) -> tuple[Any, str]:
    """The bytes come from the user's own driver, as every task on an executor does.

    Each message is checked, since workers may join at any time.
    """
    if version != _own_version():
        raise InputError(f"a worker runs {_own_version()}, and this process {version}; {_REMEDY}")
    try:
        call = pickle.loads(message) if isinstance(message, bytes) else message
        return call(), _libraries()
    except Exception as error:
        if libraries == _libraries():
            raise
        raise InputError(
            f"a worker with {_libraries()} failed ({error!r}), and this process has {libraries}; {_REMEDY}"
        ) from error


class Shipment:
    """The calls of one stage that are with an executor."""

    def __init__(self, executor: Any) -> None:
        self.executor, self.lock = executor, Lock()
        self.under_way: set[Any] = set()
        self.libraries: set[str] = set()
        self.cancelled = False

    def result(self, call: Callable[[], Any], in_process: bool = False) -> Any:
        """Send a call, and wait for it."""
        import cloudpickle  # unlike pickle, it can send a law that is made of lambdas

        message = call if in_process else cloudpickle.dumps(call)
        options = {"pure": False} if hasattr(self.executor, "nthreads") else {}
        with self.lock:
            if self.cancelled:
                raise CancelledError
            future = self.executor.submit(_on_worker, _own_version(), _libraries(), message, **options)
            self.under_way.add(future)
        try:
            found, libraries = future.result()
        except ModuleNotFoundError as error:
            if not (error.name or "").startswith("jaxmort"):
                raise
            raise InputError(f"a worker has no jaxmort, or another than {_own_version()}; {_REMEDY}") from error
        finally:
            with self.lock:
                self.under_way.discard(future)
        self.libraries.add(libraries)
        return found

    def cancel(self) -> None:
        """Withdraw whatever has not come back, which also frees the threads that wait for it."""
        with self.lock:
            self.cancelled, futures = True, list(self.under_way)
        if futures and hasattr(self.executor, "nthreads"):
            with suppress(OSError, RuntimeError):  # the scheduler may be gone, and its work with it
                self.executor.cancel(futures)
        else:
            for future in futures:
                future.cancel()

    def report(self) -> None:
        if others := self.libraries - {_libraries()}:
            warn(
                f"some workers have {min(others)}, and this process {_libraries()}, so the last digits of the "
                f"results depend on who did the work; {_REMEDY}",
                FitWarning,
            )
