"""Lives from the cohorts of a cohort fit, under their own history or another."""

from typing import Any

import numpy as np

from jaxmort.data import environment
from jaxmort.data.container import Data
from jaxmort.data.keys import describe, subset
from jaxmort.data.records import Records
from jaxmort.engine.status import NAMES, Status
from jaxmort.errors import InputError
from jaxmort.models.simulation.histories import HealthHistories
from jaxmort.models.simulation.illness import histories_of
from jaxmort.models.simulation.lives import collect
from jaxmort.models.simulation.scenarios import Population, Scenario
from jaxmort.models.simulation.terms import Kind
from jaxmort.results.cohort_result import CohortFit


def _scenario(fit: CohortFit, period_effect: Any, disaster: Any, relative: bool) -> Scenario:
    """Each cohort up to the end of its last age. Frailty is reported in the fit's unit, or `relative` to its mean."""
    study, paths = fit.solved.study, fit.solved.study.paths
    if fit.solved.end.status != Status.CONVERGED:
        raise InputError(f"the fit did not converge ({NAMES[fit.solved.end.status]}), so it cannot be simulated")
    fitted, index = study.fitted, subset(study.data.index, study.fitted)
    years = index.get_level_values("cohort").to_numpy()[:, None] + paths.ages
    effect = paths.effect[fitted] if period_effect is None else environment.effects(period_effect, index, years)
    if disaster is None:
        sudden = (
            paths.disaster[fitted]
            + (years[..., None] == fit.disaster.index.to_numpy()) @ fit.disaster["estimate"].to_numpy()
        )
    else:
        sudden = environment.disasters(disaster, index, years)
    mean, sigma2 = (fit.params[name].to_numpy()[fitted] for name in ("mean", "sigma2"))

    def build(row: int) -> Population:
        first, end = paths.first[fitted[row]], paths.end[fitted[row]]
        if not effect[row, first] > 0:
            raise InputError(
                f"period_effect must be positive in {years[row, first]}, when {describe(index, row)} starts"
            )
        known = first + int(np.argmax(np.append(np.isnan(effect[row, first:end]), True)))
        level = mean[row] * effect[row] / effect[row, first] * fit.baseline.to_numpy()
        return Population(
            paths.ages[0] + np.arange(first, known + 1.0),
            np.stack([level, sudden[row]])[:, first:known],
            sigma2[row, None],
            np.empty(0),
            unit=1.0 if relative else mean[row],
            cut=f"period_effect has no value for {years[row, known]}" if known < end else "",
        )

    edges = np.append(paths.ages, paths.ages[-1] + 1.0)
    return Scenario(index, (Kind(0, "gamma"),), edges, bool(sudden.any()), build)


def simulate(fit: CohortFit, lives: int, seed: int, output: str, period_effect: Any, disaster: Any) -> Records | Data:
    return collect(_scenario(fit, period_effect, disaster, relative=False), lives, seed, output)


def simulate_illness(fit: CohortFit, lives: int, period_effect: Any, disaster: Any, **options: Any) -> HealthHistories:
    return histories_of(_scenario(fit, period_effect, disaster, relative=True), lives, **options)
