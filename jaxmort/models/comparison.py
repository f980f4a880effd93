"""Comparing fits to the same data: information criteria and likelihood-ratio tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import confidence_level, one_of
from jaxmort.data.container import Data
from jaxmort.data.keys import product_index
from jaxmort.errors import InputError
from jaxmort.laws.catalogue import get
from jaxmort.laws.law import Law
from jaxmort.models.law_fitting import fit as fit_law
from jaxmort.problems.problem import Problem
from jaxmort.readers.reading import read
from jaxmort.results.fit_result import Fit


def _named(items: Any, what: str) -> dict[str, Any]:
    if isinstance(items, str | Law | Fit) or len(items) < 2:
        raise InputError(f"give a list or a dict of at least two {what}")
    if isinstance(items, Mapping):
        return dict(items)
    names = [(item.law if isinstance(item, Fit) else get(item)).name for item in items]
    return {
        f"{name} ({i + 1})" if names.count(name) > 1 else name: item for i, (name, item) in enumerate(zip(names, items))
    }


def _observations(problem: Problem) -> list[np.ndarray]:
    if isinstance(problem.data, Data):
        return [problem.cells.observed, problem.cells.weight, problem.data.edges]
    spells, origin = problem.spells, problem.options.origin
    return [spells.died, spells.weight, spells.entry + origin, spells.exit + origin]


def _check_comparable(fits: Mapping[str, Any]) -> None:
    if not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("give either fits, or laws together with the data to fit them to")
    (first, model), *others = ((name, fit.solved.problem) for name, fit in fits.items())
    for name, problem in others:
        if problem.loss != model.loss:
            raise InputError(
                f"cannot compare {first} by {model.loss_name} with {name} by {problem.loss_name}; use one loss"
            )
        if not problem.index.equals(model.index):
            raise InputError(
                f"{first} and {name} do not have the same populations in each fit; use the same data and by="
            )
        pairs = zip(_observations(model), _observations(problem))
        if not all(a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=1e-12, equal_nan=True) for a, b in pairs):
            raise InputError(f"{first} and {name} were fitted to different cells; use the same data and ages=")


def _columns(fits: Mapping[str, Fit], *names: str) -> dict[str, np.ndarray]:
    """Columns of `stats` as arrays of fits by models."""
    return {name: np.column_stack([fit.stats[name].to_numpy() for fit in fits.values()]) for name in names}


def _table(fits: Mapping[str, Fit], level: str, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    index = product_index(next(iter(fits.values())).stats.index, pd.Index(list(fits), name=level))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def compare(laws: Sequence[Any] | Mapping[str, Any], data: Any = None, **options: Any) -> pd.DataFrame:
    """Rank laws within each population by AIC and BIC.

    Args:
        laws: A list, or a dict by label, of laws to fit or of fits already made on the same cells with the same loss.
        data, **options: For laws, the arguments of `jm.fit`.

    Returns:
        A row per population and law, with each criterion's rank from 1 and its weight. A fit that has not converged
        has neither.
    """
    fits = _named(laws, "laws or fits")
    if data is not None:
        data = read(data)
        folder = options.pop("checkpoint", None)
        fits = {
            name: fit_law(law, data, checkpoint=folder and f"{folder}/{i + 1}", **options)
            for i, (name, law) in enumerate(fits.items())
        }
    elif options:
        raise InputError(f"{', '.join(options)} can be given only together with laws and data")
    _check_comparable(fits)
    columns = _columns(fits, "converged", "status", "n", "k", "loglik", "deviance", "aic", "bic")
    for name in ("aic", "bic"):
        values = pd.DataFrame(np.where(columns["converged"], columns[name], np.nan))
        weights = np.exp(-values.sub(values.min(axis=1), axis=0) / 2)
        columns[f"{name}_rank"] = values.rank(axis=1, method="min").to_numpy()
        columns[f"{name}_weight"] = weights.div(weights.sum(axis=1), axis=0).to_numpy()
    return _table(fits, "law", columns)


def _on_bound(null: Problem, full: Problem) -> list[str]:
    """The parameters of the full model that the null holds on the edge of their domain, or lacks with that effect."""
    free, held = null.space.coordinates.free, null.options.fixed
    names = []
    for name, p in zip(full.space.coordinates.free, full.space.parameters):
        declared = full.law.parameters.get(name, p)
        if name in held:
            names += [name] * (held[name] in (p.lower, p.upper))
        elif name not in free and name not in null.space.coordinates.fixed:
            names += [name] * (declared.zero or p.link == "logit" or name == "nu" or p.age)
    return names


def lr_test(fits: Sequence[Fit] | Mapping[str, Fit], *, against: str = "largest", level: float = 0.95) -> pd.DataFrame:
    """Likelihood-ratio tests of nested fits. That they are nested is for the caller to know.

    Args:
        fits: A list, or a dict by label, of fits on the same cells with the same loss.
        against: Test each model against the `"largest"`, or against the `"next"` one in the order given.
        level: The model marked `selected` has the fewest parameters among those not rejected at this level.

    Returns:
        A row per fit and model, with `statistic`, `df`, `p_value` and a `note` where the test needs care. If the
        larger model has `covariance="quasi"`, the statistic is divided by its dispersion and referred to F.
    """
    from scipy.special import chdtrc, fdtrc

    named = _named(fits, "fits")
    _check_comparable(named)
    names, problems = list(named), [fit.solved.problem for fit in named.values()]
    columns = _columns(named, "converged", "n", "k", "loglik", "deviance", "dispersion")
    converged, sizes, count = columns.pop("converged"), [problem.size for problem in problems], len(names)
    largest = one_of("choice of against=", against, ["largest", "next"]) == "largest"
    full = np.full(count, np.argmax(sizes)) if largest else np.minimum(np.arange(count) + 1, count - 1)
    tested = full != np.arange(count)
    df = np.array(sizes)[full] - sizes
    if (df[tested] <= 0).any():
        model = np.flatnonzero(tested & (df <= 0))[0]
        raise InputError(
            f"{names[model]} has no fewer parameters than {names[full[model]]}, "
            "so it is not nested in it; use jm.compare"
        )

    quasi = np.array([problems[m].options.covariance == "quasi" and not problems[m].least_squares for m in full])
    sound = converged & converged[:, full]
    statistic = (
        2 * (columns["loglik"][:, full] - columns["loglik"]) / np.where(quasi, columns.pop("dispersion")[:, full], 1)
    )
    worse = statistic < -1e-3
    statistic = np.where(sound & tested & ~worse, np.maximum(statistic, 0), np.nan)
    residual_df = (columns["n"] - columns["k"])[:, full]
    p_value = np.where(quasi, fdtrc(df, residual_df, statistic / np.maximum(df, 1)), chdtrc(df, statistic))

    bounds = [", ".join(_on_bound(problems[m], problems[full[m]])) for m in range(count)]
    notes = np.array(
        [f"the null lies on a bound ({b}), so χ² is only a guide to p" if b else "" for b in bounds], object
    )
    notes = np.where(
        sound,
        np.where(worse, "the larger model fits worse: not nested, or a local optimum", notes),
        "a fit did not converge",
    )
    allowed = np.where(tested, p_value >= 1 - confidence_level(level), converged)
    if not largest:  # stepping down stops at the first rejection
        allowed = np.logical_and.accumulate(allowed[:, ::-1], axis=1)[:, ::-1]
    best = np.lexsort((-columns["loglik"], columns["k"], ~allowed), axis=1)[:, :1]
    columns |= {
        "against": np.broadcast_to(np.where(tested, np.array(names, object)[full], ""), sound.shape),
        "statistic": statistic,
        "df": np.broadcast_to(df, sound.shape),
        "p_value": p_value,
        "selected": allowed & (best == np.arange(count)),
        "note": notes,
    }
    return _table(named, "model", columns)
