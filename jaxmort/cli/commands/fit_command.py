"""`jaxmort fit`."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmort.cli import console, differences, inputs, modelling, notation
from jaxmort.cli.csv_output import preview
from jaxmort.cli.differences import Differences
from jaxmort.cli.estimates import Estimates
from jaxmort.cli.figures import saved_figure
from jaxmort.cli.flags import Between, Experience, Model, Output, Running, Source, Uncertainty, given
from jaxmort.cli.folder import Folder
from jaxmort.cli.wording import in_flags
from jaxmort.data.difference_table import About
from jaxmort.errors import InputError, OverdispersionWarning, quietly
from jaxmort.inference.quantities import KINDS as QUANTITIES
from jaxmort.models.law_fitting import fit as fit_law
from jaxmort.models.standards import read_standard
from jaxmort.plots import kinds
from jaxmort.results.bootstrap_result import Bootstrap
from jaxmort.results.fit_result import Fit

TABLES = (
    *("params", "se", "stats", "intervals", "coef", "coef_intervals", "predictions", "bootstrap_se"),
    *("variation", "expected", "tests", "standard_expected", "standard_tests"),
    *differences.TABLES,
)
FIGURES = *kinds.KINDS, *differences.TABLES, *(f"predicted_{name}" for name in QUANTITIES)
FILES = ["fit.npz", "bootstrap.npz", *(f"{name}.png" for name in FIGURES)]
_IN_PANELS = ("rates", "survival", "residuals", "frailty", "aging_rate")
_WITHOUT_BANDS = ("residuals", "residual_surface")
_FEW = 12  # rows that a summary shows in full


def _tables(fit: Fit, bootstrap: Bootstrap | None, estimates: Estimates, joint: bool) -> dict[str, pd.DataFrame]:
    result = bootstrap or fit
    tables = {"params": fit.params, "se": fit.se, "stats": fit.stats, "intervals": estimates.of(result, "params")}
    if joint:
        tables |= {"coef": fit.coef, "coef_intervals": estimates.of(result, "coef")}
    if fit.solved.problem.options.random:
        tables["variation"] = fit.variation
    if estimates.requests:
        tables["predictions"] = estimates.predictions(result)
    if bootstrap is not None:
        tables["stats"] = pd.concat([fit.stats, bootstrap.stats.add_prefix("replicates_")], axis=1)
        tables["bootstrap_se"] = bootstrap.se
    return tables


def _experience(fit: Fit, flags: Experience, standard: Any) -> dict[str, pd.DataFrame]:
    bands = None if flags.bands is None else notation.numbers("--bands", flags.bands)
    options: dict[str, Any] = {"bands": bands[0] if bands and len(bands) == 1 else bands, "amounts": flags.amounts}
    by, tables = notation.names(flags.expected_by) if flags.expected_by else None, {}
    for prefix, basis in [("", None)] * flags.tests + [("standard_", standard)] * (standard is not None):
        tables[f"{prefix}expected"] = fit.expected(basis, by=by, **options)
        tables[f"{prefix}tests"] = fit.tests(basis, dispersion=flags.dispersion, **options)
    return tables


def _draw(fit: Fit, result: Fit | Bootstrap, estimates: Estimates, folder: Path) -> None:
    # A profile costs a search for every point of every curve.
    bands = {"level": estimates.level, "method": "delta" if estimates.method == "profile" else estimates.method}
    key = kinds.panel_key(fit)
    for kind in kinds.informative(fit):
        options = ({} if kind in _WITHOUT_BANDS else bands) | ({"panels": key} if key and kind in _IN_PANELS else {})
        saved_figure(partial(result.plot, kind, **options), folder / f"{kind}.png")
    with quietly():  # the table of predictions has warned already
        for quantity, ages, terms in estimates.curves():
            saved_figure(
                partial(kinds.prediction, result, quantity, ages, bands | terms), folder / f"predicted_{quantity}.png"
            )


def _summary(fit: Fit, bootstrap: Bootstrap | None, estimates: Estimates, tables: dict[str, pd.DataFrame]) -> str:
    parts = [in_flags(fit.__repr__()), *([] if bootstrap is None else [repr(bootstrap)])]
    name, words = ("coef_intervals", "Coefficients") if "coef" in tables else ("intervals", "Parameters")
    if 0 < len(tables[name]) <= _FEW:
        parts.append(f"{estimates.heading(words)}\n{preview(tables[name])}")
    if "predictions" in tables:
        parts.append(f"{estimates.heading('Predictions')}\n{preview(tables['predictions'])}")
    for name in differences.TABLES:
        if name in tables:
            parts.append(f"{estimates.heading(About.of(tables[name]).heading)}\n{preview(tables[name])}")
    for name, words in (("tests", "the fit"), ("standard_tests", "the standard")):
        if name in tables:
            counting = ["signs_adjusted_p", "runs_adjusted_p"] if name == "tests" else ["signs_p", "runs_p"]
            shown = tables[name][["cells", "chi_square_p", "deviations_p", *counting, "cumulative_p", "serial_p"]]
            parts.append(f"Tests of {words}, as p-values\n{preview(shown)}")
    return "\n\n".join(parts)


def run(
    name: str,
    source: Source,
    output: Output,
    model: Model,
    flags: Uncertainty,
    between: Between,
    experience: Experience,
    running: Running,
    plot: bool,
) -> int:
    if plot and output.out is None:
        raise InputError("--plot writes files, so it needs --out DIR")
    if not (experience.tests or experience.standard) and (idle := given(experience)):
        raise InputError(f"{idle[0]} needs --tests or --standard")
    folder, law = Folder.of(output, source, TABLES, FILES), modelling.built_law(name, model)
    options, estimates = modelling.fit_options(source, model, flags.covariance), Estimates(flags, law)
    data = inputs.load(source)
    compared = Differences(between, estimates, data)
    standard = None if experience.standard is None else read_standard(experience.standard)
    with modelling.workplace(running) as where, warnings.catch_warnings():
        if flags.bootstrap_kind in ("residual", "wild"):  # the intervals then allow for it
            warnings.simplefilter("ignore", OverdispersionWarning)
        fit = fit_law(law, data, **options, **where)
        study = _experience(fit, experience, standard)
        bootstrap = bootstrapped(fit, flags, estimates, compared, where)
    return report(fit, bootstrap, estimates, compared, study, folder, plot)


def bootstrapped(
    fit: Fit, flags: Uncertainty, estimates: Estimates, compared: Differences, where: dict[str, Any]
) -> Bootstrap | None:
    """The replicates that were asked for, unless no fit converged."""
    if not (flags.bootstrap and fit.stats["converged"].any()):
        return None
    estimates.rehearse(fit)
    compared.rehearse(fit)
    return fit.bootstrap(flags.bootstrap, seed=flags.seed, kind=flags.bootstrap_kind, cluster=flags.cluster, **where)


def report(
    fit: Fit,
    bootstrap: Bootstrap | None,
    estimates: Estimates,
    compared: Differences,
    more: dict[str, pd.DataFrame],
    folder: Folder | None,
    plot: bool,
) -> int:
    """Show and write a fit's results with some `more` tables, and give the exit status."""
    if not (some := fit.stats["converged"].any()):  # there are no replicates either
        estimates.method = "delta"
    tables = _tables(fit, bootstrap, estimates, joint=bool(fit.solved.problem.terms.names)) | more
    gaps = compared.of(bootstrap or fit)
    tables |= {name: estimates.stacked(parts) for name, parts in gaps.items()}
    summary = _summary(fit, bootstrap, estimates, tables)
    if folder is not None:
        with folder.writing(tables) as scratch:
            fit.save(scratch / "fit.npz")
            if bootstrap is not None:
                bootstrap.save(scratch / "bootstrap.npz")
            if plot:
                _draw(fit, bootstrap or fit, estimates, scratch)
                for name, (first, *_) in gaps.items():
                    saved_figure(first.plot, scratch / f"{name}.png")
        summary += f"\n\n{folder.receipt()}"
    console.show(summary)
    return 0 if some else console.fail("no fit converged", 1)
