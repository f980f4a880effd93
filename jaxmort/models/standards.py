"""`jm.relational`: from a fit or a table to the law of a relational model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import number, one_of
from jaxmort.data.container import Data
from jaxmort.data.conversions import probabilities, rates
from jaxmort.data.keys import as_list, key_frame
from jaxmort.data.vocabulary import plain, sexes_among
from jaxmort.engine.batches import Arrays, Batch, apply
from jaxmort.errors import InputError
from jaxmort.laws.catalogue import get
from jaxmort.laws.freezing import frozen
from jaxmort.laws.law import Law
from jaxmort.laws.parameter import with_defaults
from jaxmort.laws.relational import MODELS, related, shifted, tabulated
from jaxmort.laws.topals import KNOTS_ALONE, default_knots, topals
from jaxmort.readers.column_names import key_name
from jaxmort.readers.reading import read
from jaxmort.remedies import Option, message_of, option
from jaxmort.results.fit_result import Fit

_LAST_AGE = 125  # to which a graduated standard is tabulated for TOPALS


def _graduated(standard: Any) -> tuple[Law, dict[str, float], float] | None:
    """The law, values and origin of a standard that is not a table."""
    if isinstance(standard, Fit):
        if len(standard.params) != 1:
            raise InputError(
                f"a standard is one population, and this fit has {len(standard.params)}; select one before fitting"
            )
        if not standard.stats["converged"].all():
            raise InputError(f"the standard's fit did not converge: {standard.stats['status'].iloc[0]}")
        law, given, origin = (
            standard.solved.problem.law,
            standard.params.iloc[0][list(standard.law.parameters)],
            standard.solved.problem.options.origin,
        )
    elif isinstance(standard, tuple) and len(standard) == 2 and hasattr(standard[1], "keys"):
        law, given, origin = get(standard[0]), standard[1], 0.0
    else:
        return None
    values = with_defaults(law.name, law.parameters, given)
    return law, {name: number(f"the standard's {name}", value) for name, value in values.items()}, origin


def read_standard(source: Any) -> Any:
    """A table that is given where the options of `read` are not, so that these are no remedy."""
    try:
        return read(source)
    except InputError as error:
        remedies = [part.name for part in message_of(error).parts if isinstance(part, Option)]
        if not remedies:
            raise
        cause = str(error).partition(";")[0]
        raise InputError(
            f"{cause}; give the standard plain headings, such as 'age', 'qx male' and 'qx female', or in Python read "
            f"it first, with jm.read(..., {remedies[0]}=...)"
        ) from None


def _meaning(name: Any) -> str:
    """The same word for `Sexo`, `Gender` and `sex`."""
    return "sex" if plain(name) == "gender" else key_name(str(name)) or plain(name)


def _labels(keys: pd.DataFrame) -> pd.MultiIndex:
    """The keys as text, with one spelling for each sex."""
    columns = []
    for name, column in keys.items():
        sexes = sexes_among(column.unique()) if _meaning(name) == "sex" else {}
        columns.append(column.map({label: sexes.get(label, str(label)) for label in column.unique()}))
    return pd.MultiIndex.from_arrays(columns)


def _column_for(key: str, members: pd.DataFrame) -> Any:
    """The data's column that is spelt like a key of the standard, or else means the same."""
    names = [name for form in (plain, _meaning) for name in members if form(name) == form(key)]
    if not names:
        raise InputError(
            f"the standard has a table for each {key}, which the data lack; select one, or give the data that column"
        )
    return names[0]


def matched(standard: Any, members: pd.DataFrame) -> list[tuple[Law, np.ndarray]]:
    """Each of a standard's populations as a law of proportional hazards, and which rows of `members` belong to it."""
    table = standard if isinstance(standard, Fit | tuple) else read_standard(standard)
    if not isinstance(table, Data) or len(table) == 1:
        return [(relational("proportional_hazards", table), np.ones(len(members), bool))]
    keys = key_frame(table.index)
    keys = keys.loc[:, keys.nunique() > 1]
    wanted = _labels(members[[_column_for(key, members) for key in keys]])
    belongs = _labels(keys).get_indexer(wanted)
    if (belongs < 0).any():
        asked = ", ".join(f"{key}={value}" for key, value in zip(keys, wanted[belongs.argmin()]))
        raise InputError(f"the standard has no table for {asked}; its first is for {table.describe(0)}")
    return [(relational("proportional_hazards", table.take(i)), belongs == i) for i in np.unique(belongs).tolist()]


def _table(source: Any, since: float | None) -> tuple[list[float], list[float], list[float] | None]:
    """The edges and rates of a standard that is a table, and its deaths if it has counts."""
    data = read_standard(source)
    if not isinstance(data, Data) or len(data) != 1:
        raise InputError("a standard table is one population's counts, rates or survivors; use data.select(...)")
    edges = data.edges[0]
    with np.errstate(all="ignore"):
        hazards = (-np.log1p(-probabilities(data)) / np.diff(edges) if data.kind in ("qx", "lx") else rates(data))[0]
    known = np.flatnonzero(np.isfinite(hazards) & (edges[1:] > (-np.inf if since is None else since)))
    if not len(known) or (since is not None and since < edges[known[0]]):
        raise InputError("the standard has no rate at the age from which it is to count")
    if len(gaps := np.flatnonzero(np.diff(known) > 1)):
        raise InputError(
            f"the standard has no rate at age {edges[known[gaps[0]] + 1]:g}; graduate it with jm.fit first"
        )
    first = edges[known[0]] if since is None else since
    deaths = data.values["deaths"][0, known].tolist() if data.kind == "counts" else None
    return [float(first), *edges[known + 1].tolist()], hazards[known].tolist(), deaths


def _by_year(law: Law, values: dict[str, float], origin: float, since: float) -> tuple[list[float], list[float], None]:
    """A graduated standard as a table of single years, as far as it reaches."""
    edges = np.append(since, np.arange(np.floor(since) + 1, _LAST_AGE + 1))
    standard = frozen(shifted(law, values, origin, since, []))
    hazards = np.diff(apply(_cumulative, standard, Batch({"x": edges}, {}))) / np.diff(edges)
    count = int(np.argmin(np.append((hazards > 0) & (hazards < np.inf), False)))
    if not count:
        raise InputError(f"the standard has no positive rate at age {since:g}")
    return edges[: count + 1].tolist(), hazards[:count].tolist(), None


def _cumulative(standard: Law, data: Arrays) -> Any:
    return standard.curves.cumulative({}, data["x"])


def _topals(edges: list[float], hazards: list[float], deaths: list[float] | None, knots: Any) -> Law:
    if min(hazards) <= 0:
        raise InputError(
            f"the standard's rate is 0 at age {edges[int(np.argmin(hazards))]:g}, and TOPALS needs its logarithm; "
            "use a larger standard, add half a death to each age, or graduate it first"
        )
    ages = (
        default_knots(KNOTS_ALONE, edges[0], edges[-2])
        if knots is None
        else [number("a knot", k) for k in as_list(knots)]
    )
    if len(ages) < 2 or (np.diff(ages) <= 0).any():
        raise InputError(f"TOPALS needs at least two knots at rising ages, not {ages}; give " + option("knots"))
    return topals(edges, hazards, ages, deaths, chosen=knots is not None)


def relational(
    model: str,
    standard: Any,
    *,
    shifts: Sequence[str] | None = None,
    since: float | None = None,
    knots: Sequence[float] | None = None,
) -> Law:
    """The law of a population that is tied to a standard, for use in `jm.fit`.

    Args:
        model: `"proportional_hazards"` (parameter `g`), `"proportional_odds"` (`b`), `"brass"` (`alpha`, `beta`),
            `"topals"` (the ratios `r0`, `r1`, `r10`, ... to the standard at the knots of a spline), or
            `"hannerz"`, which adds `delta_NAME` to some parameters of a graduated standard.
        standard: A fit to one population, a pair (law, dict of its parameters), or a table of one population.
        shifts: For `"hannerz"`, the parameters that shift; by default those of a0, a1, a2, a3 and alpha that exist.
        since: The age on which survival is conditional; by default the standard's origin or first age.
        knots: For `"topals"`; by default ages 0, 1, 10, 20, 40, 70 and 99, and twice as many with random effects.
    """
    one_of("relational model", model, [*MODELS, "topals", "hannerz"])
    graduated, since = _graduated(standard), None if since is None else number("since", since)
    if shifts is not None and model != "hannerz":
        raise InputError(f"shifts= belongs to the hannerz model, not to {model}")
    if knots is not None and model != "topals":
        raise InputError(f"knots= belongs to the topals model, not to {model}")
    if graduated is None:
        if model == "hannerz":
            raise InputError(
                "the hannerz model shifts the parameters of a law; give a fit or (law, parameters) as its standard"
            )
        table = _table(standard, since)
        return _topals(*table, knots) if model == "topals" else related(model, tabulated(*table[:2]))
    law, values, origin = graduated
    since = max(origin, law.curves.span[0] + origin) if since is None else since
    if model == "topals":
        return _topals(*_by_year(law, values, origin, since), knots)
    if model != "hannerz":
        return related(model, shifted(law, values, origin, since, []))
    usual = [name for name in ("a0", "a1", "a2", "a3", "alpha") if name in law.parameters]
    chosen = usual if shifts is None else [shifts] if isinstance(shifts, str) else list(shifts)
    if shifts is None and "a0" not in usual:
        raise InputError(f"say which parameters of {law.name} are to shift, with shifts=")
    return shifted(law, values, origin, since, chosen)
