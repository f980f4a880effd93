"""Fit mortality laws, frailty models and mixtures to thousands of populations at once.

Names load on first use, so that reading data or asking the command line for help does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxmort.collector import loading
from jaxmort.errors import DataWarning, FitWarning, InputError, OverdispersionWarning

if TYPE_CHECKING:
    from jaxmort import datasets, laws
    from jaxmort.data.container import Data
    from jaxmort.data.records import Records
    from jaxmort.laws.catalogue import frailty, mixture
    from jaxmort.laws.law import Law
    from jaxmort.lifetables.arriaga import decompose
    from jaxmort.lifetables.kaplan_meier import kaplan_meier, log_rank
    from jaxmort.lifetables.table import life_table
    from jaxmort.models.cohorts.hansen import fit_cohort_frailty
    from jaxmort.models.cohorts.period import period_effect
    from jaxmort.models.comparison import compare, lr_test
    from jaxmort.models.law_fitting import fit
    from jaxmort.models.pure import differentiable_fit, log_likelihood
    from jaxmort.models.simulation.histories import HealthHistories
    from jaxmort.models.simulation.illness import simulate_illness
    from jaxmort.models.simulation.lives import simulate
    from jaxmort.models.simulation.risks import competing_risks
    from jaxmort.models.standards import relational
    from jaxmort.readers.reading import read
    from jaxmort.results.bootstrap_result import Bootstrap
    from jaxmort.results.cohort_result import CohortFit
    from jaxmort.results.fit_result import Fit
    from jaxmort.results.saving import load

__version__ = "0.1.0"

_HOMES = {
    "Bootstrap": "results.bootstrap_result",
    "CohortFit": "results.cohort_result",
    "Data": "data.container",
    "Fit": "results.fit_result",
    "HealthHistories": "models.simulation.histories",
    "Law": "laws.law",
    "Records": "data.records",
    "compare": "models.comparison",
    "competing_risks": "models.simulation.risks",
    "decompose": "lifetables.arriaga",
    "differentiable_fit": "models.pure",
    "fit": "models.law_fitting",
    "fit_cohort_frailty": "models.cohorts.hansen",
    "frailty": "laws.catalogue",
    "kaplan_meier": "lifetables.kaplan_meier",
    "life_table": "lifetables.table",
    "load": "results.saving",
    "log_likelihood": "models.pure",
    "log_rank": "lifetables.kaplan_meier",
    "lr_test": "models.comparison",
    "mixture": "laws.catalogue",
    "period_effect": "models.cohorts.period",
    "read": "readers.reading",
    "relational": "models.standards",
    "simulate": "models.simulation.lives",
    "simulate_illness": "models.simulation.illness",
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
    "decompose",
    "differentiable_fit",
    "fit",
    "fit_cohort_frailty",
    "frailty",
    "kaplan_meier",
    "laws",
    "life_table",
    "load",
    "log_likelihood",
    "log_rank",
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
    with loading():
        module = import_module(f"jaxmort.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return list(__all__)
