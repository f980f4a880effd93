"""`jaxmort compare`."""

import warnings

import pandas as pd

from jaxmort.cli import console, inputs, modelling, notation
from jaxmort.cli.csv_output import preview
from jaxmort.cli.flags import Model, Output, Running, Source
from jaxmort.cli.folder import Folder
from jaxmort.data.container import Data
from jaxmort.errors import InputError, OverdispersionWarning, warn
from jaxmort.models.comparison import compare


def _summary(table: pd.DataFrame, count: int) -> str:
    """One population's ranking, or else how often each of `count` laws is best."""
    if len(table) == count:
        columns = ["status", "k", "deviance", "aic", "aic_weight", "bic", "bic_weight"]
        return preview(table.sort_values("aic_rank")[columns], count)
    tallies = {
        "converged": table["converged"],
        "best_by_aic": table["aic_rank"] == 1,
        "best_by_bic": table["bic_rank"] == 1,
    }
    laws = table.index.nlevels - 1
    overall = pd.DataFrame(tallies).groupby(level=laws, sort=False).sum()
    overall["mean_aic_weight"] = table["aic_weight"].groupby(level=laws, sort=False).mean().round(3)
    ranked = overall.sort_values("best_by_aic", ascending=False, kind="stable")
    return f"{count} laws in {len(table) // count:,} fits each\n{preview(ranked, count)}"


def _warn_if_overdispersed(table: pd.DataFrame) -> None:
    best = table[(table["aic_rank"] == 1) & (table["n"] > table["k"])]
    if len(best) and (ratio := (best.deviance / (best.n - best.k)).median()) > 2:
        warn(
            f"even the best law's deviance is typically {ratio:.1f} times its degrees of freedom, so AIC and BIC "
            "favour larger laws and the weights are too sure. Use --covariance quasi or sandwich.",
            OverdispersionWarning,
        )


def run(names: str, source: Source, output: Output, model: Model, running: Running, covariance: str | None) -> int:
    folder = Folder.of(output, source, ["compare"])
    laws = {name: modelling.built_law(name, model) for name in notation.names([names])}
    if len(laws) < 2:
        raise InputError("name at least two different laws, with commas and no spaces between them: gompertz,makeham")
    options, data = modelling.fit_options(source, model, covariance), inputs.load(source)
    with modelling.workplace(running) as where, warnings.catch_warnings():
        # The poorer laws always look overdispersed; only the best one says something about the data.
        warnings.simplefilter("ignore", OverdispersionWarning)
        table = compare({law.name: law for law in laws.values()}, data, **options, **where)
    counts = isinstance(data, Data) and data.kind == "counts" and model.loss in (None, "poisson", "binomial")
    if counts and "scale" not in table:
        _warn_if_overdispersed(table)
    summary = _summary(table, len(table.index.unique(-1)))
    if folder is not None:
        folder.write({"compare": table})
        summary += f"\n\n{folder.receipt()}"
    console.show(summary)
    return 0 if table["converged"].any() else console.fail("no fit converged", 1)
