"""`jaxmort cohorts`."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxmort.cli import inputs, modelling, notation
from jaxmort.cli.commands.fit_command import FILES, TABLES, bootstrapped, report
from jaxmort.cli.differences import Differences
from jaxmort.cli.estimates import Estimates
from jaxmort.cli.flags import Between, Cohorts, Output, Running, Source, Uncertainty
from jaxmort.cli.folder import Folder
from jaxmort.errors import InputError, OverdispersionWarning
from jaxmort.laws.builtin.adult import gamma_gompertz
from jaxmort.models.cohorts.hansen import fit_cohort_frailty
from jaxmort.models.cohorts.period import period_effect
from jaxmort.readers.reading import read
from jaxmort.results.cohort_result import CohortFit
from jaxmort.results.saving import load

_TABLES = (*TABLES, "baseline", "baseline_params", "disaster", "summary", "period_effect")


def _effect(source: Source, flags: Cohorts) -> pd.DataFrame | None:
    """ε from other files, or from the period data that the cohorts are cut from."""
    if flags.period_data is not None:
        return period_effect(read(flags.period_data))
    if not source.cohorts or flags.no_period_effect:
        return None
    others = [text for text in source.select or () if text.partition("=")[0].strip() != "cohort"]
    return period_effect(inputs.load(replace(source, cohorts=False, select=others)))


def _baseline(flags: Cohorts) -> Any:
    if flags.baseline_from is None:
        return None if flags.baseline is None else modelling.named_law(flags.baseline)
    if flags.baseline is not None:
        raise InputError("--baseline and --baseline-from cannot go together")
    if not isinstance(known := load(flags.baseline_from), CohortFit):
        raise InputError(f"{flags.baseline_from} is not the fit.npz of `jaxmort cohorts`")
    return known


def _tables(fit: CohortFit, effect: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
    summary = fit.summary()
    tables = {
        "baseline": pd.DataFrame({"estimate": fit.baseline, "se": fit.baseline_se}),
        "baseline_params": fit.baseline_params,
        "disaster": fit.disaster if len(fit.disaster) else None,
        "summary": summary.set_axis(summary.columns.map("_".join), axis=1),
        "period_effect": None if effect is None else effect.stack().to_frame("estimate"),
    }
    return {name: table for name, table in tables.items() if table is not None}


def run(
    source: Source, output: Output, model: Cohorts, flags: Uncertainty, between: Between, running: Running, plot: bool
) -> int:
    if plot and output.out is None:
        raise InputError("--plot writes files, so it needs --out DIR")
    if model.no_period_effect and model.period_data is not None:
        raise InputError("--period-data and --no-period-effect cannot go together")
    # A cohort has the quantities of a law with one gamma frailty.
    folder, estimates = Folder.of(output, source, _TABLES, FILES), Estimates(flags, gamma_gompertz)
    years = [] if model.disaster_years is None else notation.numbers("--disaster-years", model.disaster_years)
    baseline, data, effect = _baseline(model), inputs.load(source), _effect(source, model)
    compared = Differences(between, estimates, data)
    with modelling.workplace(running) as where, warnings.catch_warnings():
        if flags.bootstrap_kind in ("residual", "wild"):  # the intervals then allow for it
            warnings.simplefilter("ignore", OverdispersionWarning)
        fit = fit_cohort_frailty(
            data,
            period_effect=effect,
            disaster_years=[int(year) if year % 1 == 0 else year for year in years],  # type: ignore[misc]
            baseline=baseline,
            ages=notation.age_range(source.ages),
            loss=model.loss,
            smoothing=model.smoothing,
            covariance=flags.covariance or "model",
        )
        bootstrap = bootstrapped(fit, flags, estimates, compared, where)
    return report(fit, bootstrap, estimates, compared, _tables(fit, effect), folder, plot)
