"""Fit mortality laws, frailty models and mixtures to thousands of populations at once.

Names load on first use, so that reading data or asking the command line for help does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmort.errors import DataWarning, FitWarning, InputError, OverdispersionWarning

if TYPE_CHECKING:
    from jaxmort import datasets, laws
    from jaxmort.cohorts.fit import fit_cohort_frailty
    from jaxmort.cohorts.period import period_effect
    from jaxmort.cohorts.result import CohortFit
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
    from jaxmort.simulation.histories import HealthHistories
    from jaxmort.simulation.illness import simulate_illness
    from jaxmort.simulation.lives import simulate
    from jaxmort.simulation.risks import competing_risks

__version__ = "0.1.0"

_HOMES = {
    "Bootstrap": "fitting.bootstrap",
    "CohortFit": "cohorts.result",
    "Data": "data.container",
    "Fit": "fitting.result",
    "HealthHistories": "simulation.histories",
    "Law": "laws.law",
    "Records": "data.records",
    "compare": "fitting.comparison",
    "competing_risks": "simulation.risks",
    "differentiable_fit": "fitting.pure",
    "fit": "fitting.fit",
    "fit_cohort_frailty": "cohorts.fit",
    "frailty": "laws.catalogue",
    "life_table": "lifetables.table",
    "load": "fitting.saving",
    "log_likelihood": "fitting.pure",
    "lr_test": "fitting.comparison",
    "mixture": "laws.catalogue",
    "period_effect": "cohorts.period",
    "read": "data.reading",
    "relational": "fitting.standards",
    "simulate": "simulation.lives",
    "simulate_illness": "simulation.illness",
}

__all__ = [
    "Bootstrap",
    "CohortFit",
    "Data",
    "DataWarning",
    "Fit",
    "FitWarning",
    "HealthHistories",
    "InputError",
    "Law",
    "OverdispersionWarning",
    "Records",
    "compare",
    "competing_risks",
    "datasets",
    "differentiable_fit",
    "fit",
    "fit_cohort_frailty",
    "frailty",
    "laws",
    "life_table",
    "load",
    "log_likelihood",
    "lr_test",
    "mixture",
    "period_effect",
    "read",
    "relational",
    "simulate",
    "simulate_illness",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxmort' has no attribute {name!r}")
    if name in _HOMES:
        return getattr(import_module(f"jaxmort.{_HOMES[name]}"), name)
    return import_module(f"jaxmort.{name}")


def __dir__() -> list[str]:
    return list(__all__)
