"""`jaxmort survival`."""

import numpy as np
import pandas as pd

from jaxmort.cli import console, inputs, notation
from jaxmort.cli.csv_output import preview
from jaxmort.cli.flags import Output, Source
from jaxmort.cli.folder import Folder
from jaxmort.data.records import Records
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.lifetables.kaplan_meier import kaplan_meier, log_rank
from jaxmort.remedies import message_of


def _overview(curves: pd.DataFrame) -> pd.DataFrame:
    """For each population its deaths, and the first ages at which its curve and its limits are down to a half."""
    keys, ages = list(range(curves.index.nlevels - 1)), curves.index.get_level_values("age")
    halved = {
        name: np.where(curves[column] <= 0.5 + 1e-12, ages, np.nan)
        for name, column in (("median", "estimate"), ("lower", "lower"), ("upper", "upper"))
    }
    counts = curves[["deaths", "censored"]].groupby(level=keys).sum(min_count=1)
    return pd.concat([counts, pd.DataFrame(halved, curves.index).groupby(level=keys).min()], axis=1)


def run(
    source: Source,
    output: Output,
    *,
    between: list[str] | None,
    strata: list[str] | None,
    since: float | None,
    level: float,
    plot: bool,
) -> int:
    if plot and output.out is None:
        raise InputError("--plot writes files, so it needs --out DIR")
    if source.ages is not None:
        raise InputError("--ages is for fits and life tables; start the curves at a later age with --since")
    folder = Folder.of(output, source, ["medians", "kaplan_meier", "log_rank"], ["kaplan_meier.png"])
    records, compared = inputs.load(source), notation.names(between)
    if not isinstance(records, Records):
        raise InputError(
            "survival curves need individual records or a census sheet; for counts use `jaxmort lifetable`"
        )
    curves = kaplan_meier(records, [*records.keys, *compared], since=since, level=level)
    tables = {"medians": _overview(curves), "kaplan_meier": curves}
    summary = f"Median age at death, with {100 * level:g}% intervals\n{preview(tables['medians'])}"
    if compared or strata or len(records) > 1:
        try:
            tables["log_rank"] = log_rank(records, compared or None, strata=notation.names(strata))
            summary += f"\n\nLog-rank test, over all ages\n{preview(tables['log_rank'])}"
        except InputError as error:
            if compared or strata:
                raise
            warn(message_of(error), DataWarning)
    if folder is not None:
        with folder.writing(tables) as scratch:
            if plot:
                from jaxmort.cli.figures import saved_figure
                from jaxmort.plots import survival

                start = records.entry.min() if since is None else since
                saved_figure(
                    lambda: survival.kaplan_meier(curves, start, records.unit, level), scratch / "kaplan_meier.png"
                )
        summary += f"\n\n{folder.receipt()}"
    console.show(summary)
    return 0
