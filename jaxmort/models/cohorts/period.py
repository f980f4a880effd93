"""`jm.period_effect`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmort.checks import age_range
from jaxmort.data.container import Data
from jaxmort.data.keys import describe, index_rows, key_frame
from jaxmort.data.vocabulary import name_for
from jaxmort.engine.batches import Arrays
from jaxmort.engine.panel import Panel, proportional_start, solve
from jaxmort.engine.status import is_converged
from jaxmort.errors import DataWarning, FitWarning, InputError, warn
from jaxmort.losses import LOSSES
from jaxmort.problems.cells import observe, padded_size
from jaxmort.problems.diagnosis import failures
from jaxmort.readers.reading import read


def _rates(by_age: Array, by_year: Array, row: Arrays) -> Array:
    return jnp.exp(by_age + by_year)


def _problem(deaths: np.ndarray, exposure: np.ndarray, label: str) -> Arrays:
    """One population's arrays for the solver, from its deaths and exposures by year and age."""
    from scipy.sparse.csgraph import connected_components

    # An age or a year without deaths has the factor 0 and says nothing of the others.
    ages, years = deaths.sum(axis=0) > 0, deaths.sum(axis=1) > 0
    exposure = exposure * ages * years[:, None]
    if not years.any():
        raise InputError(f"{label} has no deaths at the ages asked, and so no period effect")
    seen = (exposure[years] > 0).astype(float)
    if connected_components(seen @ seen.T, return_labels=False) > 1:
        raise InputError(f"some years of {label} have no age in common with the others, so they cannot be compared")
    theta, free = np.concatenate(proportional_start(deaths, exposure)), np.concatenate([ages, years])
    free[deaths.sum(axis=0).argmax()] = False  # the two factors are known only up to a constant
    bounds = {"lower": np.where(free, -np.inf, theta), "upper": np.where(free, np.inf, theta)}
    return {"observed": deaths, "weight": exposure, "theta": theta, "roughness": np.zeros((1, len(ages))), **bounds}


def period_effect(data: Any, *, ages: tuple[float, float] | range | None = None) -> pd.DataFrame:
    """The level of mortality in each calendar year, ε(t), from a Poisson fit of m(x, t) = f(x)·ε(t).

    Args:
        data: Deaths and exposures with the key `year`, or anything that `jm.read` reads as such.
        ages: The first and the last age to use, both included.

    Returns:
        A row per population and a column per year. ε is 1 in a population's first year with deaths, 0 in a year
        without any, and NaN in a year without data.
    """
    data, span = read(data), None if ages is None else age_range(ages)
    if not isinstance(data, Data) or data.kind != "counts":
        raise InputError("a period effect needs deaths and exposures by year and age, not rates or records")
    data = data.between(*span) if span else data
    labels = key_frame(data.index)
    year = name_for("year", labels)
    if year is None or labels[year].dtype.kind not in "iu":
        raise InputError("a period effect needs period data, with a key 'year' of single calendar years")
    index, family = index_rows(labels.drop(columns=year), "the data")
    years, column = np.unique(labels[year].to_numpy(), return_inverse=True)

    cells, problems, exposed = observe(data, LOSSES["poisson"]), [], []
    if lost := int(np.sum((data.values["deaths"] > 0) & ~(data.values["exposure"] > 0))):
        warn(f"{lost:,} cells have deaths but no exposure, and are left out of the period effect.", DataWarning)
    for position in range(len(index)):
        mine, label = family == position, describe(index, position)
        if len(data.edges) > 1 and len(np.unique(np.nan_to_num(data.edges[mine], nan=-1), axis=0)) > 1:
            raise InputError(f"the age groups of {label} change over the years; keep those in common with ages=")
        deaths, exposure = np.zeros((2, padded_size(len(years)), cells.observed.shape[1]))
        deaths[column[mine]], exposure[column[mine]] = cells.observed[mine], cells.weight[mine]
        problems.append(_problem(deaths, exposure, label))
        exposed.append((exposure * deaths.any(axis=0)).any(axis=1))

    rows = {name: np.stack([problem[name] for problem in problems]) for name in problems[0]}
    end = solve(Panel(_rates, LOSSES["poisson"]), rows, rows.pop("theta"), 200)
    deadly, levels = rows["observed"].any(axis=2), end.trial[:, cells.observed.shape[1] :]
    levels = np.exp(levels - np.take_along_axis(levels, deadly.argmax(axis=1)[:, None], axis=1))
    effect = np.where(deadly, levels, np.where(exposed, 0, np.nan))[:, : len(years)]
    if (failed := ~is_converged(end.status)).any():
        effect[failed] = np.nan
        first = describe(index, int(failed.argmax()))
        warn(f"some period effects are NaN: {failures(end.status)}. The first is {first}.", FitWarning)
    return pd.DataFrame(effect, index, pd.Index(years, name=year))
