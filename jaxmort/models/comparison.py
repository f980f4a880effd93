"""Comparing fits to the same data: information criteria and likelihood-ratio tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import confidence_level, one_of
from jaxmort.data.container import Data
from jaxmort.data.keys import product_index
from jaxmort.errors import InputError, OverdispersionWarning, gathering, warn
from jaxmort.inference import contradictions, design_effects
from jaxmort.inference.covariance import dispersion, is_scaled
from jaxmort.inference.solved import Solved
from jaxmort.laws.catalogue import get
from jaxmort.laws.law import Law
from jaxmort.models.law_fitting import fit as fit_law
from jaxmort.problems.options import COVARIANCES
from jaxmort.problems.problem import Problem
from jaxmort.readers.reading import read
from jaxmort.remedies import joined, option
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
    truncation = np.array(np.inf) if spells.right_truncation is None else spells.right_truncation
    ages = spells.entry, spells.alive_until, spells.exit, truncation
    return [spells.died, spells.weight, *(x + origin for x in ages)]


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
        if (problem.n != model.n).any() or not all(
            a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=1e-12, equal_nan=True) for a, b in pairs
        ):
            raise InputError(f"{first} and {name} were fitted to different cells; use the same data and ages=")


def _columns(fits: Mapping[str, Fit], *names: str) -> dict[str, np.ndarray]:
    """Columns of `stats` as arrays of fits by models."""
    return {name: np.column_stack([fit.stats[name].to_numpy() for fit in fits.values()]) for name in names}


def _table(fits: Mapping[str, Fit], level: str, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    index = product_index(next(iter(fits.values())).stats.index, pd.Index(list(fits), name=level))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def _common_kind(fits: Sequence[Solved], asked: str | None) -> str:
    """The kind of covariance that was asked for, or else that among the fits' own which assumes least."""
    largest = max(fits, key=lambda each: (bool(each.problem.options.random), each.problem.size))
    kind = largest.kind(asked or max((each.own_kind for each in fits), key=COVARIANCES.index))
    is_scaled(largest.problem, kind)  # refuses a kind that the loss lacks
    if kind == "sandwich" and not largest.problem.has_curvature:
        raise InputError("the absolute loss has no sandwich covariance; use " + option("covariance", "model"))
    if not largest.problem.has_curvature:
        remedy = "another loss with " + option("covariance", "sandwich") + " for tests and comparisons"
        contradictions.of_equal_errors(largest.problem, largest.solution, remedy)
    if kind == "sandwich" and not all(each.counts_parameters for each in fits):
        raise InputError("penalised and cohort fits are compared under " + option("covariance", "model", "quasi"))
    return kind


def _criteria(fits: Sequence[Solved], kind: str, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """AIC and BIC for data that vary `scale` times as much as the likelihood assumes; see docs/fitting.md."""
    loglik, problem = columns["loglik"], fits[0].problem
    best = np.argmax(np.where(columns["converged"], loglik, -np.inf), axis=1)[:, None]
    with np.errstate(all="ignore"):
        if kind == "quasi":
            spread = np.column_stack([dispersion(each.problem, each.solution) for each in fits])
            scale = np.maximum(np.take_along_axis(spread, best, axis=1), 1)
            penalty = columns["k"] * scale
        else:
            total = np.column_stack([design_effects.of_fit(each) for each in fits])
            if problem.least_squares:  # the log-likelihood is at the best variance, and the objective at 1
                total /= columns["deviance"] / columns["n"]
            free = np.column_stack([design_effects.free_coefficients(each) for each in fits])
            scale = np.take_along_axis(np.where(total > 0, total / free, 1), best, axis=1)
            penalty = np.where(total > 0, total / free, scale) * columns["k"]
        return {
            "aic": (2 * penalty - 2 * loglik) / scale,
            "bic": (np.log(problem.sample_size)[:, None] * penalty - 2 * loglik) / scale,
            "scale": np.broadcast_to(scale, loglik.shape),
        }


def _fitted(laws: Mapping[str, Any], data: Any, options: dict[str, Any]) -> dict[str, Fit]:
    """A fit of each law. One warning speaks for all that are overdispersed, with the figures of the least so."""
    folder, fits, said = options.pop("checkpoint", None), {}, {}
    for i, (name, law) in enumerate(laws.items()):
        with gathering(OverdispersionWarning) as messages:
            fits[name] = fit_law(law, data, checkpoint=folder and f"{folder}/{i + 1}", **options)
        if messages:
            said[name] = joined(" Also, ", messages)
    if said:
        best, spared = min(said, key=lambda name: fits[name].stats["dispersion"].median()), laws.keys() - said.keys()
        which = f"{len(said)} of the {len(laws)} laws" if spared else "every law"
        opening = f"the data vary too much for {which}. Under {best}, the closest of these, "
        warn((opening if len(said) > 1 else f"under {best} alone, ") + said[best], OverdispersionWarning)
    return fits


def compare(laws: Sequence[Any] | Mapping[str, Any], data: Any = None, **options: Any) -> pd.DataFrame:
    """Rank laws within each population by AIC and BIC.

    Args:
        laws: A list, or a dict by label, of laws to fit or of fits already made on the same cells with the same loss.
        data, **options: For laws, the arguments of `jm.fit`. Finished fits take only `covariance`.

    Returns:
        A row per population and law, with each criterion's rank from 1 and its weight. A fit that has not converged
        has neither. Under the covariance `"quasi"` or `"sandwich"` the criteria allow for it, with a column `scale`.
    """
    fits = _named(laws, "laws or fits")
    covariance = options.pop("covariance", None) if data is None else None
    if data is not None:
        fits = _fitted(fits, read(data), options)
    elif options:
        raise InputError(f"{', '.join(options)} can be given only together with laws and data")
    _check_comparable(fits)
    columns = _columns(fits, "converged", "status", "n", "k", "loglik", "deviance", "aic", "bic")
    solved = [fit.solved for fit in fits.values()]
    kind = _common_kind(solved, covariance)
    if kind == "sandwich" or (kind == "quasi" and not solved[0].problem.least_squares):
        columns |= _criteria(solved, kind, columns)
    for name in ("aic", "bic"):
        values = pd.DataFrame(np.where(columns["converged"], columns[name], np.nan))
        weights = np.exp(-values.sub(values.min(axis=1), axis=0) / 2)
        columns[f"{name}_rank"] = values.rank(axis=1, method="min").to_numpy()
        columns[f"{name}_weight"] = weights.div(weights.sum(axis=1), axis=0).to_numpy()
    return _table(fits, "law", columns)


def _on_bound(null: Problem, full: Problem) -> list[str]:
    """The parameters of the full model that the null holds on the edge of their domain, or lacks with that effect."""
    free, held = null.space.coordinates.free, null.options.fixed
    had = [name for names in null.options.random.values() for name in names or ()]
    names = [f"sd({name})" for each in full.options.random.values() for name in each or () if name not in had]
    for name, p in zip(full.space.coordinates.free, full.space.parameters):
        declared = full.law.parameters.get(name, p)
        if name in held:
            names += [name] * (held[name] in (p.lower, p.upper))
        elif name not in free and name not in null.space.coordinates.fixed:
            names += [name] * (declared.zero or p.link == "logit" or name == "nu" or p.age)
    return names


def _test(null: Solved, full: Solved, kind: str, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By fit, the statistic and its p-value, from twice the `gain` in log-likelihood."""
    from scipy.special import chdtrc, fdtrc

    problem, df = full.problem, full.parameters_used - null.parameters_used
    squares = problem.least_squares and problem.has_curvature
    if (kind == "model" and not squares) or not problem.has_curvature:
        return gain, chdtrc(df, gain)
    freedom: Any = df
    if kind == "sandwich":
        scale, freedom = design_effects.of_test(null, full)
    else:
        scale = dispersion(problem, full.solution)
    with np.errstate(all="ignore"):
        statistic = (np.maximum(null.solution.deviance - full.solution.deviance, 0) if squares else gain) / scale
    if problem.loss is None:
        return statistic, chdtrc(freedom, statistic * freedom / df)
    p_value = fdtrc(freedom, problem.n - problem.size, statistic / df)
    return gain if squares and kind != "sandwich" else statistic, p_value


def lr_test(
    fits: Sequence[Fit] | Mapping[str, Fit],
    *,
    against: str = "largest",
    level: float = 0.95,
    covariance: str | None = None,
) -> pd.DataFrame:
    """Likelihood-ratio tests of nested fits. That they are nested is for the caller to know.

    Args:
        fits: A list, or a dict by label, of fits on the same cells with the same loss.
        against: Test each model against the `"largest"`, or against the `"next"` one in the order given.
        level: The model marked `selected` has the fewest parameters among those not rejected at this level.
        covariance: By default that among the fits' own which assumes least.

    Returns:
        A row per fit and model, with `statistic`, `df`, `p_value` and a `note` where the test needs care. The
        statistic is divided by the larger model's dispersion under `"quasi"`, and by the mean design effect of the
        tested terms under `"sandwich"`.
    """
    named = _named(fits, "fits")
    _check_comparable(named)
    names, problems = list(named), [fit.solved.problem for fit in named.values()]
    columns = _columns(named, "converged", "n", "k", "loglik", "deviance")
    if any(not fit.solved.counts_parameters for fit in named.values()):
        raise InputError("a penalised or cohort fit has no whole number of parameters to test; use jm.compare")
    sizes = [fit.solved.parameters_used for fit in named.values()]
    converged, count = columns.pop("converged"), len(names)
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

    solved = [fit.solved for fit in named.values()]
    kind, sound = _common_kind(solved, covariance), converged & converged[:, full]
    gain = 2 * (columns["loglik"][:, full] - columns["loglik"])
    worse = gain < -1e-3
    gain = np.where(sound & ~worse, np.maximum(gain, 0), np.nan)
    statistic, p_value = np.full((2, *sound.shape), np.nan)
    for m in np.flatnonzero(tested):
        found = _test(solved[m], solved[full[m]], kind, gain[:, m])
        statistic[:, m], p_value[:, m] = np.where(np.isnan(gain[:, m]), np.nan, found)

    bounds = [", ".join(_on_bound(problems[m], problems[full[m]])) for m in range(count)]
    notes = np.array(
        [f"the null lies on a bound ({b}), so χ² is only a guide to p" if b else "" for b in bounds], object
    )
    notes = np.where(
        sound,
        np.where(worse, "the larger model fits worse: not nested, or a local optimum", notes),
        "a fit did not converge",
    )
    notes = np.where(sound & tested & ~worse & np.isnan(p_value), "the larger model has no standard errors", notes)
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
