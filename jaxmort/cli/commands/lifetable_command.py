"""`jaxmort lifetable`."""

import warnings
from typing import Any

import pandas as pd

from jaxmort.cli import console, inputs, notation
from jaxmort.cli.csv_output import preview, write_csv
from jaxmort.cli.flags import Model, Output, Running, Source, given
from jaxmort.cli.folder import Folder
from jaxmort.data.records import Records
from jaxmort.errors import InputError, OverdispersionWarning
from jaxmort.lifetables.table import life_table


def _from_data(source: Source, **options: Any) -> pd.DataFrame:
    ages, data = notation.age_range(source.ages), inputs.load(source)
    counts = data.to_counts() if isinstance(data, Records) else data
    return life_table(counts.between(*ages) if ages else counts, **options)


def _graduated(name: str, source: Source, model: Model, running: Running, **options: Any) -> pd.DataFrame:
    from jaxmort.cli import modelling  # a table from the data alone does not wait for JAX
    from jaxmort.models.law_fitting import fit

    law, settings = modelling.built_law(name, model), modelling.fit_options(source, model)
    data = inputs.load(source)
    with modelling.workplace(running) as where, warnings.catch_warnings():
        warnings.simplefilter("ignore", OverdispersionWarning)  # it concerns intervals, and a table has none
        return fit(law, data, **settings, **where).life_table(**options)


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
) -> int:
    folder = Folder.of(output, source, ["lifetable"])
    ages = None if at is None else notation.numbers("--at", at)
    if law is None:
        if idle := given(model) + [flag for flag in given(running) if flag in ("--checkpoint", "--scheduler")]:
            raise InputError(f"{idle[0]} is for a fitted table, so it needs --law")
        table = _from_data(source, method="observed" if method is None else method, ages=ages, radix=radix, sex=sex)
    elif method is not None or sex is not None:
        raise InputError("--method and --sex are for tables from the data, so they cannot go with --law")
    else:
        table = _graduated(law, source, model, running, ages=ages, radix=radix)
    if folder is None:
        write_csv(table, console.data_stream())
    else:
        folder.write({"lifetable": table})
        first = table.loc[table["age"] == table["age"].min(), [*table.columns[: table.columns.get_loc("width")], "ex"]]
        console.show(f"Life expectancy at the first age\n{preview(first)}\n\n{folder.receipt()}")
    return console.fail("no population has a table", 1) if table["qx"].isna().all() else 0
