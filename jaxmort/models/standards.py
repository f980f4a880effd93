"""`jm.relational`: from a fit or a table to the law of a relational model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmort.checks import number, one_of
from jaxmort.data.container import Data
from jaxmort.data.conversions import probabilities, rates
from jaxmort.errors import InputError
from jaxmort.laws.catalogue import get
from jaxmort.laws.law import Law
from jaxmort.laws.parameter import with_defaults
from jaxmort.laws.relational import MODELS, related, shifted, tabulated
from jaxmort.readers.reading import read
from jaxmort.results.fit_result import Fit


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


def _table(source: Any, since: float | None) -> Law:
    data = read(source)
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
    return tabulated([float(first), *edges[known + 1].tolist()], hazards[known].tolist())


def relational(model: str, standard: Any, *, shifts: Sequence[str] | None = None, since: float | None = None) -> Law:
    """The law of a population that is tied to a standard, for use in `jm.fit`.

    Args:
        model: `"proportional_hazards"` (parameter `g`), `"proportional_odds"` (`b`), `"brass"` (`alpha`, `beta`), or
            `"hannerz"`, which adds `delta_NAME` to some parameters of a graduated standard.
        standard: A fit to one population, a pair (law, dict of its parameters), or a table of one population.
        shifts: For `"hannerz"`, the parameters that shift; by default those of a0, a1, a2, a3 and alpha that exist.
        since: The age on which survival is conditional; by default the standard's origin or first age.
    """
    one_of("relational model", model, [*MODELS, "hannerz"])
    graduated, since = _graduated(standard), None if since is None else number("since", since)
    if shifts is not None and model != "hannerz":
        raise InputError(f"shifts= belongs to the hannerz model, not to {model}")
    if graduated is None:
        if model == "hannerz":
            raise InputError(
                "the hannerz model shifts the parameters of a law; give a fit or (law, parameters) as its standard"
            )
        return related(model, _table(standard, since))
    law, values, origin = graduated
    since = max(origin, law.curves.span[0] + origin) if since is None else since
    if model != "hannerz":
        return related(model, shifted(law, values, origin, since, []))
    usual = [name for name in ("a0", "a1", "a2", "a3", "alpha") if name in law.parameters]
    chosen = usual if shifts is None else [shifts] if isinstance(shifts, str) else list(shifts)
    if shifts is None and "a0" not in usual:
        raise InputError(f"say which parameters of {law.name} are to shift, with shifts=")
    return shifted(law, values, origin, since, chosen)
