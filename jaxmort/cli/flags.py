"""The options that commands share, in groups."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

Text = str | None
Texts = list[str] | None


def option(flag: str, metavar: str | None, description: str, **settings: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=description, show_default=False, **settings)


Covariance = Annotated[
    Text, option("--covariance", "KIND", "The variance assumed: model, or quasi or sandwich for overdispersion.")
]


@dataclass(frozen=True)
class Source:
    """What to read."""

    files: Annotated[Texts, typer.Argument(help="Files, folders, zip archives or globs.")] = None
    example: Annotated[
        Text, option("--example", "NAME", "In place of files: denmark, swedish_men_1983 or swedish_insured_1982.")
    ] = None
    ages: Annotated[Text, option("--ages", "FIRST-LAST", "The ages to use, both ends included: 30-99, or 80+.")] = None
    select: Annotated[
        Texts, option("--select", "KEY=VALUES", "Keep some populations: sex=female, year=1990-2010. Repeatable.")
    ] = None
    pool: Annotated[Texts, option("--pool", "KEYS", "Sum deaths and exposures over these keys.")] = None
    cohorts: Annotated[bool, option("--cohorts", None, "Cut birth cohorts from data by single year and age.")] = False
    by: Annotated[Texts, option("--by", "COLUMNS", "The columns that name the populations: region,sex.")] = None
    column: Annotated[Texts, option("--column", "ROLE=NAME", "The column for a role: deaths=Claims. Repeatable.")] = (
        None
    )
    quantity: Annotated[
        Text, option("--quantity", "NAME", "What a table holds, or which to read: mx, qx, lx, deaths or exposure.")
    ] = None
    per: Annotated[float | None, option("--per", "NUMBER", "1000 if mx or qx is per 1,000.")] = None
    decimal: Annotated[Text, option("--decimal", "MARK", "The decimal mark, if the file does not show it.")] = None
    encoding: Annotated[Text, option("--encoding", "NAME", "For text that is neither Unicode nor Windows-1252.")] = None
    sheet: Annotated[Text, option("--sheet", "NAME", "The one sheet of a workbook to read.")] = None
    dates: Annotated[Text, option("--dates", "ORDER", "dmy or mdy, if the dates do not show which.")] = None
    period: Annotated[
        Text, option("--period", "FIRST,LAST", "Cut records with dates to a study's: 2019-01-01,2023-12-31.")
    ] = None
    died: Annotated[Text, option("--died", "VALUES", "The causes of exit that are deaths; others are censoring.")] = (
        None
    )


@dataclass(frozen=True)
class Output:
    """Where to write."""

    out: Annotated[Path | None, option("--out", "DIR", "The folder for the results.")] = None
    force: Annotated[bool, option("--force", None, "Replace results that are already there.")] = False
    format: Annotated[str, option("--format", "KIND", "csv (default), or xlsx for all tables in one workbook.")] = "csv"


@dataclass(frozen=True)
class Model:
    """How to fit. Each field is named as its flag."""

    frailty: Annotated[
        Text, option("--frailty", "NAME", "Add gamma, inverse_gaussian, lognormal or positive_stable frailty.")
    ] = None
    mixture: Annotated[int | None, option("--mixture", "K", "Fit a mixture of K groups that follow the law.")] = None
    loss: Annotated[
        Text, option("--loss", "NAME", "poisson (default for counts), log_rate (for rates), negative_binomial, ...")
    ] = None
    origin: Annotated[float | None, option("--origin", "AGE", "The law's x is age less this; by default 0.")] = None
    rate: Annotated[
        Text, option("--rate", "RULE", "A cell's rate: auto (its mean), or the hazard at its midpoint or start.")
    ] = None
    formula: Annotated[
        Texts, option("--formula", "NAME=TERMS", "Covariates on a parameter, fitted jointly: a=sex. Repeatable.")
    ] = None
    fit_by: Annotated[
        Texts, option("--fit-by", "KEYS", "The keys that get separate fits; by default all that no formula names.")
    ] = None
    random: Annotated[
        Text, option("--random", "KEY[=NAMES]", "Let parameters vary over a key as random effects: area, or area=a,b.")
    ] = None
    fixed: Annotated[
        Texts, option("--fixed", "NAME=VALUES", "Hold a parameter: b=0.1. Several values get a fit each. Repeatable.")
    ] = None
    free: Annotated[Texts, option("--free", "NAMES", "Estimate parameters that the law fixes.")] = None
    bounds: Annotated[
        Texts, option("--bounds", "NAME=LOW:HIGH", "Bound a parameter: b=0.05:0.2, or b=0.05: alone. Repeatable.")
    ] = None
    start: Annotated[Texts, option("--start", "NAME=VALUE", "A starting value. Repeatable.")] = None
    search: Annotated[int | None, option("--search", "N", "The least number of starts for each fit.")] = None
    max_iterations: Annotated[int | None, option("--max-iterations", "N", "The limit for each start.")] = None


@dataclass(frozen=True)
class Cohorts:
    """How to fit the cohort model."""

    baseline: Annotated[
        Text, option("--baseline", "LAW", "A law for the baseline; by default a value for each age.")
    ] = None
    baseline_from: Annotated[
        Path | None, option("--baseline-from", "FILE", "Take the baseline as known, from an earlier fit.npz.")
    ] = None
    period_data: Annotated[
        Text,
        option("--period-data", "FILES", "Period data for the period effect; with --cohorts, by default those read."),
    ] = None
    no_period_effect: Annotated[bool, option("--no-period-effect", None, "Take the period effect as constant.")] = False
    disaster_years: Annotated[
        Text, option("--disaster-years", "YEARS", "Estimate a disaster term in these years: 1918,1919.")
    ] = None
    loss: Annotated[Text, option("--loss", "NAME", "poisson (default for counts), log_rate (for rates), rate, ...")] = (
        None
    )
    smoothing: Annotated[float, option("--smoothing", "WEIGHT", "The penalty on a free baseline's roughness.")] = 0


@dataclass(frozen=True)
class Uncertainty:
    """What to estimate, and with what intervals."""

    predict: Annotated[
        Texts,
        option("--predict", "NAME[=AGES]", "A quantity with intervals: life_expectancy=65,80, qx=30-110. Repeatable."),
    ] = None
    until: Annotated[float | None, option("--until", "AGE", "The end of a life expectancy or an annuity.")] = None
    interest: Annotated[float | None, option("--interest", "RATE", "An annuity's yearly rate, such as 0.03.")] = None
    frequency: Annotated[int | None, option("--frequency", "N", "An annuity's payments a year, such as 12.")] = None
    deferment: Annotated[float | None, option("--deferment", "YEARS", "The time until an annuity starts.")] = None
    covariance: Covariance = None
    bootstrap: Annotated[
        int, option("--bootstrap", "N", "Take the intervals from N replicates of each fit.", min=0)
    ] = 0
    bootstrap_kind: Annotated[
        Text,
        option(
            "--bootstrap-kind",
            "KIND",
            "parametric, residual or wild, by default as --covariance; observed; individuals.",
        ),
    ] = None
    cluster: Annotated[Text, option("--cluster", "COLUMN", "Resample records with the same value together.")] = None
    seed: Annotated[int, option("--seed", "N", "The seed of the bootstrap; by default 0.", min=0)] = 0
    level: Annotated[float, option("--level", "LEVEL", "The confidence of the intervals; by default 0.95.")] = 0.95
    interval: Annotated[
        Text,
        option(
            "--interval",
            "METHOD",
            "delta (default) or profile; with --bootstrap, percentile (default), bias_corrected or simultaneous.",
        ),
    ] = None


@dataclass(frozen=True)
class Between:
    """Which populations to compare."""

    between: Annotated[
        Texts,
        option("--between", "KEY=FIRST,SECOND", "Compare what is predicted, or else the parameters: sex=female,male."),
    ] = None
    scale: Annotated[str, option("--scale", "SCALE", "Compare by difference (default) or ratio.")] = "difference"
    decompose: Annotated[bool, option("--decompose", None, "Also split each difference by parameter.")] = False


@dataclass(frozen=True)
class Experience:
    """Actual deaths against those expected."""

    tests: Annotated[
        bool, option("--tests", None, "Compare actual with expected deaths, and run the tests of a graduation.")
    ] = False
    standard: Annotated[Text, option("--standard", "FILE", "Do the same against this standard table.")] = None
    bands: Annotated[Text, option("--bands", "AGES", "Bands of age for both: a width, 5, or edges, 60,70,80,inf.")] = (
        None
    )
    amounts: Annotated[Text, option("--amounts", "COLUMN", "Weight each life in both by this, such as a pension.")] = (
        None
    )
    expected_by: Annotated[
        Texts, option("--expected-by", "COLUMNS", "The groups of the expected deaths; by default the populations.")
    ] = None
    dispersion: Annotated[
        float, option("--dispersion", "RATIO", "A known factor on the variance of deaths, for the tests.")
    ] = 1.0


@dataclass(frozen=True)
class Running:
    """Where and how visibly the work is done."""

    checkpoint: Annotated[
        Path | None, option("--checkpoint", "DIR", "Keep finished work here; the same command resumes from it.")
    ] = None
    scheduler: Annotated[Text, option("--scheduler", "ADDRESS", "Do the work on this Dask cluster.")] = None
    progress: Annotated[
        bool | None, option("--progress/--no-progress", None, "Progress bars; by default on a terminal.")
    ] = None
    no_cache: Annotated[
        bool, option("--no-cache", None, "Neither keep nor reuse prepared code.", envvar="JAXMORT_NO_CACHE")
    ] = False


def grouped(command: Callable[..., Any]) -> Callable[..., Any]:
    """Show typer the fields of a command's dataclass parameters as if they were its own."""
    declared = signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in declared.items() if is_dataclass(p.annotation)}
    flat = [
        each.replace(kind=Parameter.KEYWORD_ONLY)
        for name, parameter in declared.items()
        for each in (signature(groups[name]).parameters.values() if name in groups else [parameter])
    ]

    @wraps(command)
    def gathered(**values: Any) -> Any:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        return command(**values)

    vars(gathered)["__signature__"] = Signature(flat)
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathered


def given(group: Any) -> list[str]:
    """The flags of a group that differ from their defaults."""
    changed = [f.name for f in fields(group) if getattr(group, f.name) not in (f.default, [], ())]
    return [f"--{name.replace('_', '-')}" for name in changed]
