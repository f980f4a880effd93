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
    from jaxmort.fitting.bootstrap import Bootstrap
    from jaxmort.fitting.comparison import compare, lr_test
    from jaxmort.fitting.fit import fit
    from jaxmort.fitting.pure import differentiable_fit, log_likelihood
    from jaxmort.fitting.result import Fit
    from jaxmort.fitting.saving import load
    from jaxmort.fitting.standards import relational
    from jaxmort.laws.catalogue import frailty, mixture
    from jaxmort.laws.law import Law
    from jaxmort.lifetables.table import life_table

__version__ = "0.1.0"

_HOMES = {
    "Bootstrap": "fitting.bootstrap",
    "Data": "data.container",
    "Fit": "fitting.result",
    "Law": "laws.law",
    "Records": "data.records",
    "compare": "fitting.comparison",
    "differentiable_fit": "fitting.pure",
    "fit": "fitting.fit",
    "frailty": "laws.catalogue",
    "life_table": "lifetables.table",
    "load": "fitting.saving",
    "log_likelihood": "fitting.pure",
    "lr_test": "fitting.comparison",
    "mixture": "laws.catalogue",
    "read": "data.reading",
    "relational": "fitting.standards",
}

__all__ = [
    "Bootstrap",
    "Data",
    "DataWarning",
    "Fit",
    "FitWarning",
    "InputError",
    "Law",
    "OverdispersionWarning",
    "Records",
    "compare",
    "datasets",
    "differentiable_fit",
    "fit",
    "frailty",
    "laws",
    "life_table",
    "load",
    "log_likelihood",
    "lr_test",
    "mixture",
    "read",
    "relational",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxmort' has no attribute {name!r}")
    if name in _HOMES:
        return getattr(import_module(f"jaxmort.{_HOMES[name]}"), name)
    return import_module(f"jaxmort.{name}")


def __dir__() -> list[str]:
    return list(__all__)
