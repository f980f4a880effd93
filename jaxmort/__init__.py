"""Fit mortality laws, frailty models and mixtures to thousands of populations at once.

Names load on first use, so that reading data or asking the command line for help does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmort.errors import DataWarning, FitWarning, InputError, OverdispersionWarning

if TYPE_CHECKING:
    from jaxmort import datasets, laws
    from jaxmort.data.container import Data
    from jaxmort.data.reading import read
    from jaxmort.data.records import Records
    from jaxmort.lifetables.table import life_table

__version__ = "0.1.0"

_HOMES = {
    "Data": "data.container",
    "Records": "data.records",
    "life_table": "lifetables.table",
    "read": "data.reading",
}

__all__ = [
    "Data",
    "DataWarning",
    "FitWarning",
    "InputError",
    "OverdispersionWarning",
    "Records",
    "datasets",
    "laws",
    "life_table",
    "read",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxmort' has no attribute {name!r}")
    if name in _HOMES:
        return getattr(import_module(f"jaxmort.{_HOMES[name]}"), name)
    return import_module(f"jaxmort.{name}")


def __dir__() -> list[str]:
    return list(__all__)
