"""`jaxmort lifetable`."""

import warnings
from typing import Any

import pandas as pd

from jaxmort.cli import console, inputs, notation
from jaxmort.cli.csv_output import preview, write_csv
from jaxmort.cli.figures import saved_figure
from jaxmort.cli.flags import Model, Output, Running, Source, given
from jaxmort.cli.folder import Folder
from jaxmort.data.difference_table import About
from jaxmort.data.records import Records
from jaxmort.errors import InputError, OverdispersionWarning
from jaxmort.lifetables.arriaga import decompose
from jaxmort.lifetables.table import life_table


def _from_data(source: Source, between: list[str] | None, radix: float, **options: Any) -> pd.DataFrame:
    ages, data = notation.age_range(source.ages), inputs.load(source)
    counts = data.to_counts() if isinstance(data, Records) else data
    counts = counts.between(*ages) if ages else counts
    if between:
        return decompose(counts, between=inputs.between(counts, between), **options)
    return life_table(counts, radix=radix, **options)


def _graduated(
    name: str, source: Source, model: Model, running: Running, covariance: str | None, **options: Any
) -> pd.DataFrame:
    from jaxmort.cli import modelling  # a table from the data alone does not wait for JAX
    from jaxmort.models.law_fitting import fit

    law, settings = modelling.built_law(name, model), modelling.fit_options(source, model, covariance)
    data = inputs.load(source)
    with modelling.workplace(running) as where, warnings.catch_warnings():
        if options["level"] is None:
            warnings.simplefilter("ignore", OverdispersionWarning)  # it concerns intervals, and the table has none
        return fit(law, data, **settings, **where).life_table(**options)


def _overview(name: str, table: pd.DataFrame) -> str:
    if name == "decomposition":
        return f"Life expectancy. {About.of(table).heading}\n{preview(table)}"
    shown = [*table.columns[: table.columns.get_loc("width")], *table.columns[table.columns.get_loc("ex") :]]
    return f"Life expectancy at the first age\n{preview(table.loc[table['age'] == table['age'].min(), shown])}"


def run(
    source: Source,
    output: Output,
    model: Model,
    running: Running,
    law: str | None,
    *,
    method: str | None,
    at: str | None,
    radix: float,
    sex: str | None,
    level: float | None,
    covariance: str | None,
    between: list[str] | None,
    plot: bool,
) -> int:
    if plot and not (between and output.out):
        raise InputError("--plot draws the parts of a difference to a file, so it needs --between and --out DIR")
    name = "decomposition" if between else "lifetable"
    folder = Folder.of(output, source, [name], [f"{name}.png"] * plot)
    ages = None if at is None else notation.numbers("--at", at)
    if law is None:
        idle = given(model) + [flag for flag in given(running) if flag in ("--checkpoint", "--scheduler")]
        if idle := idle + ["--covariance"] * (covariance is not None):
            raise InputError(f"{idle[0]} is for a fitted table, so it needs --law")
        method = "observed" if method is None else method
        table = _from_data(source, between, radix, method=method, ages=ages, sex=sex, level=level)
    elif method is not None or sex is not None:
        raise InputError("--method and --sex are for tables from the data, so they cannot go with --law")
    elif between:
        raise InputError("--between splits tables from the data by age; for a law, use `jaxmort fit` with --between")
    else:
        table = _graduated(law, source, model, running, covariance, ages=ages, radix=radix, level=level)
    if folder is None:
        write_csv(table, console.data_stream())
    else:
        with folder.writing({name: table}) as scratch:
            if plot:
                saved_figure(table.plot, scratch / f"{name}.png")
        console.show(f"{_overview(name, table)}\n\n{folder.receipt()}")
    return console.fail("no population has a table", 1) if table["estimate" if between else "qx"].isna().all() else 0
