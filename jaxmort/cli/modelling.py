"""From the flags of `Model` and `Running` to the arguments of `jm.fit`."""

import operator
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import reduce
from typing import Any

from jaxmort.cli import notation
from jaxmort.cli.flags import Model, Running, Source
from jaxmort.errors import InputError
from jaxmort.laws.catalogue import frailty, get, mixture
from jaxmort.laws.law import Law
from jaxmort.problems.options import Options

_CONNECT_SECONDS = 10


def named_law(text: str) -> Law:
    """A law by its name, or a sum of laws."""
    return reduce(operator.add, (get(name.strip()) for name in text.split("+")))


def built_law(text: str, model: Model) -> Law:
    law = named_law(text)
    law = law if model.frailty is None else frailty(law, model.frailty)
    return law if model.mixture is None else mixture(law, model.mixture)


def _random(text: str | None) -> dict[str, list[str] | None]:
    key, sign, names = (text or "").partition("=")
    return {} if text is None else {key.strip(): notation.names([names]) if sign else None}


def fit_options(source: Source, model: Model, covariance: str | None = None) -> dict[str, Any]:
    """The options that define a fit, checked as far as they can be before the data are read."""
    fixed = notation.assignments("--fixed", model.fixed, "b=0.1")
    values = {name: notation.numbers("--fixed", text) for name, text in fixed.items()}
    bounds = notation.assignments("--bounds", model.bounds, "b=0.05:0.2")
    start = notation.assignments("--start", model.start, "b=0.1")
    options: dict[str, Any] = {
        "ages": notation.age_range(source.ages),
        "loss": model.loss,
        "origin": model.origin or 0,
        "rate": "auto" if model.rate is None else model.rate,
        "fixed": {name: each if len(each) > 1 else each[0] for name, each in values.items()},
        "free": notation.names(model.free),
        "bounds": {name: notation.bounds(text) for name, text in bounds.items()},
        "start": {name: notation.number("--start", text) for name, text in start.items()},
        "formulas": notation.assignments("--formula", model.formula, "a=sex"),
        "by": notation.names(model.fit_by) if model.fit_by else None,
        "random": _random(model.random),
        "search": model.search,
        "max_iterations": model.max_iterations,
    } | ({} if covariance is None else {"covariance": covariance})
    Options(**options)
    return options


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import resolve_address
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'jaxmort[dask]'") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://host:8786")
    try:
        resolve_address(address)  # a client that trips over its address hangs when it is collected
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    try:
        yield client
    except (KilledWorker, CancelledError) as error:
        raise ConnectionError(f"the cluster at {address} lost the work: {error}") from error
    finally:
        client.close()


@contextmanager
def workplace(running: Running) -> Iterator[dict[str, Any]]:
    """The arguments that say where a fit or a bootstrap runs."""
    arguments = {"checkpoint": running.checkpoint, "progress": running.progress}
    with ExitStack() as stack:
        if running.scheduler is not None:
            arguments["executor"] = stack.enter_context(_cluster(running.scheduler))
        yield arguments
