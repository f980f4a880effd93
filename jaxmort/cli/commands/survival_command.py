"""`jaxmort survival`."""

import pandas as pd

from jaxmort.cli import console, inputs, notation
from jaxmort.cli.csv_output import preview
from jaxmort.cli.flags import Output, Source
from jaxmort.cli.folder import Folder
from jaxmort.data.records import Records
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.lifetables.kaplan_meier import kaplan_meier, log_rank
from jaxmort.remedies import message_of

_MOST_PANELS = 4


def _suits_panels(curves: pd.DataFrame) -> bool:
    """Whether the first of several keys, such as the sex, has few enough values for a panel each."""
    return curves.index.nlevels > 2 and 1 < len(curves.index.unique(0)) <= _MOST_PANELS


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
    records = inputs.load(source)
    if not isinstance(records, Records):
        raise InputError(
            "survival curves need individual records or a census sheet; for counts use `jaxmort lifetable`"
        )
    in_pairs = any("=" in text and text not in records.covariates for text in between or ())
    compared = inputs.between(records, between) if in_pairs else notation.names(between)
    curves = kaplan_meier(records, [*records.keys, *compared], since=since, level=level)
    tables = {"medians": curves.medians(), "kaplan_meier": curves}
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

                panels = curves.index.names[0] if _suits_panels(curves) else None
                saved_figure(lambda: curves.plot(panels=panels), scratch / "kaplan_meier.png")
        summary += f"\n\n{folder.receipt()}"
    console.show(summary)
    return 0
