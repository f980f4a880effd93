"""The result of a bootstrap."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import confidence_level, one_of, whole
from jaxmort.data.keys import as_list, combine, product_index
from jaxmort.data.records import Records
from jaxmort.display import Report, Table
from jaxmort.engine.status import NAMES, is_converged
from jaxmort.errors import FitWarning, InputError, unknown, warn
from jaxmort.inference import contradictions, percentiles
from jaxmort.inference.cohort_solved import CohortSolved
from jaxmort.inference.few_clusters import Clusters
from jaxmort.inference.pooled import Pooled
from jaxmort.inference.quantities import values_of
from jaxmort.inference.queries import Query
from jaxmort.inference.refitting import Replicates, refit
from jaxmort.inference.resampling import KIND_FOR, KINDS, Scheme
from jaxmort.problems.diagnosis import failures
from jaxmort.problems.resuming import runner_for
from jaxmort.remedies import feature, option
from jaxmort.results import frames, gaps, summaries
from jaxmort.results.fit_result import Fit, QuantityName
from jaxmort.results.pickling import Picklable

_FEW_CLUSTERS = 5  # below which the replicates take so few values that their quantiles are rough


class Bootstrap(Picklable):
    """Refits of a `Fit` to resampled data. `fit.bootstrap` makes it.

    Attributes:
        fit: The original fit.
        replicates, seed, kind: As they were asked for.
        stats: A row per fit: how many replicates `converged`, and how many `failed`.
    """

    clusters: np.ndarray | None = None  # by fit, how many were resampled; like `refits`, it is not public

    def __init__(self, fit: Fit, refits: Replicates, seed: int, kind: str, clusters: np.ndarray | None = None) -> None:
        self.fit, self.replicates, self.seed, self.kind = fit, refits.status.shape[1], seed, kind
        self.refits = refits  # for jaxmort's own modules, and no part of the public interface
        self.clusters = clusters
        converged = is_converged(refits.status).sum(axis=1)
        self.stats: pd.DataFrame = pd.DataFrame(
            {"converged": converged, "failed": self.replicates - converged}, fit.stats.index
        )

    @cached_property
    def params(self) -> pd.DataFrame:
        """The parameters, a row per population and replicate; NaN for a replicate that failed."""
        problem, solved = self.fit.solved.problem, self.fit.solved
        populations = solved.replicated(solved.populations, self.refits)
        theta = self.refits.theta if problem.groups is None else populations.theta(self.refits.theta[populations.fit])
        index, fixed = self._index(populations.index), np.repeat(populations.rows["fixed"], self.replicates, axis=0)
        return frames.parameters(problem, theta.reshape(len(index), theta.shape[-1]), fixed, index)

    @cached_property
    def status(self) -> pd.Series:
        """How each replicate of each fit ended."""
        return pd.Series(
            pd.Categorical.from_codes(self.refits.status.ravel(), NAMES), self._index(self.stats.index), name="status"
        )

    @cached_property
    def se(self) -> pd.DataFrame:
        """The standard deviations of the parameters over the replicates."""
        query = self.fit.solved.query(None)
        return query.table(self._deviations(query))

    def predict(self, quantity: QuantityName = "hazard", ages: Any = None, **options: Any) -> pd.DataFrame:
        """A quantity of `fit.predict`, or `"coef"`, with a row per population and replicate. It can be large."""
        query = self.fit.solved.query(quantity, ages, **options)
        values = np.concatenate(self._reduced(query, lambda values, which: values, None))
        return pd.DataFrame(values.reshape(-1, len(query.labels)), self._index(query.populations.index), query.labels)

    def interval(
        self,
        quantity: QuantityName | None = None,
        ages: Any = None,
        *,
        level: float = 0.95,
        method: str = "percentile",
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Intervals as from `fit.interval`, from the replicates that converged.

        `method` is `"percentile"`, `"bias_corrected"`, or `"simultaneous"` for a band that holds a population's whole
        curve with the given confidence. After `cluster=`, the intervals are widened for the number of clusters.
        """
        limits, level = percentiles.METHODS[one_of("method", method, percentiles.METHODS)], confidence_level(level)
        query = self.fit.solved.query(quantity, ages, **options)
        estimate = self.fit.solved.estimate(query)

        def reduce(values: np.ndarray, which: slice) -> tuple[Any, ...]:
            solved = is_converged(self.refits.status[query.populations.fit[which]])[..., None]
            lost = np.isnan(values) & solved & ~np.isnan(estimate[which, None])
            with np.errstate(all="ignore"):
                return *limits(query, values, estimate[which], level), lost.any(axis=2).sum(axis=1)

        lower, upper, lost = (np.concatenate(part) for part in zip(*self._reduced(query, reduce, progress)))
        _warn_if_lost(query, lost)
        if self.clusters is not None:
            clusters = Clusters.of(self.fit.solved.problem, self.clusters).take(query.populations.fit)
            lower, upper = clusters.widened(query, estimate, [lower, upper], level)
        return query.intervals(estimate, lower, upper)

    def contrast(
        self,
        quantity: QuantityName | None = None,
        ages: Any = None,
        *,
        between: Mapping[str, Sequence[Any]],
        scale: str = "difference",
        level: float = 0.95,
        method: str = "percentile",
        test: bool = False,
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """As `fit.contrast`, from the replicates in which both populations converged. `method` is as for `interval`.

        Under `test`, the p-value is that of the percentile interval, and no less than 2 / (replicates + 1).
        After `cluster=` it is Student's.
        """
        gap = gaps.contrast(self.fit.solved, quantity, ages, between, scale, options)
        return self._of_gap(gap, level, method, progress, float(gap.is_ratio) if test else None)

    def decompose(
        self,
        quantity: QuantityName = "life_expectancy",
        ages: Any = None,
        *,
        between: Mapping[str, Sequence[Any]],
        path: str = "proportional",
        level: float = 0.95,
        method: str = "percentile",
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """As `fit.decompose`, with intervals from splitting each replicate's difference."""
        gap = gaps.decomposition(self.fit.solved, quantity, ages, between, path, options)
        return self._of_gap(gap, level, method, progress)

    def _of_gap(
        self, gap: gaps.Gap, level: float, method: str, progress: bool | None, null: float | None = None
    ) -> pd.DataFrame:
        """The table of a contrast or a decomposition, with tests against a `null` value if there is one."""
        limits, level = percentiles.METHODS[one_of("method", method, percentiles.METHODS)], confidence_level(level)
        query, estimate, replicates = gap.query, gap.estimate(), gap.replicates(self.refits, self.seed)

        def task(which: slice) -> dict[str, np.ndarray]:
            values, known = replicates(which), ~np.isnan(estimate[which, None])
            first, second = (is_converged(self.refits.status[side.fit]) for side in gap.compared.sides(which))
            lost = np.isnan(values) & (first & second)[..., None] & known
            values = np.where(known, values, np.nan)
            with np.errstate(all="ignore"):
                found = dict(zip(("lower", "upper"), limits(query, values, estimate[which], level)))
            if null is not None:
                found |= {"se": percentiles.deviation_of(values), "p_value": percentiles.p_values(values, null)}
            return found | {"lost": lost.any(axis=2).sum(axis=1)}

        parts = list(query.chunked(task, values_of, gap.cost * self.replicates, progress))
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        _warn_if_lost(query, columns.pop("lost"))
        if self.clusters is not None:
            fits = (side.fit for side in gap.compared.sides(slice(None)))
            clusters = Clusters.of(self.fit.solved.problem, self.clusters).of_pairs(*fits)
            plain = [columns["lower"], columns["upper"]]
            columns["lower"], columns["upper"] = clusters.widened(query, estimate, plain, level)
            if null is not None:
                columns["p_value"] = clusters.p_values(estimate, columns["se"], is_ratio=null == 1)
        words = summaries.interval_words(level, method, self.kind, from_replicates=True)
        return gaps.table(gap, {"estimate": estimate, **columns}, words)

    def summary(self, *, level: float = 0.95) -> Report:
        """As `fit.summary`: the estimates, with the standard deviations and percentile intervals of the replicates."""
        solved = self.fit.solved
        quantity, what = ("coef", "Coefficients") if solved.problem.terms.names else ("params", "Parameters")
        estimates, how = self.interval(quantity, level=level), f"with {100 * level:g}% percentile intervals"
        estimates.insert(1, "se", self._deviations(solved.query(quantity)).ravel())
        return Report([repr(self)], [summaries.of_estimates(solved, estimates, what, how)], spaced=True)

    def plot(self, kind: QuantityName | None = None, **options: Any) -> Any:
        """As `fit.plot`, with bands from the replicates."""
        from jaxmort.plots import draw

        return draw(self, kind, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the replicates, the fit and its data to one file, which `jm.load` reads."""
        from jaxmort.results.saving import save

        save(self, path)

    def __repr__(self) -> str:
        fitted = self.fit.solved.converged
        fits, tried = int(fitted.sum()), self.refits.status[fitted]
        failed = np.sum(~is_converged(tried))
        return (
            f"Bootstrap ({self.kind}, seed {self.seed}) of {self.fit.law.name}: {self.replicates:,} replicates of "
            f"{fits:,} converged fit{'s' * (fits != 1)}, "
            + (f"{failed:,} failed: {failures(tried)}" if failed else "none failed")
        )

    def _repr_html_(self) -> str:
        return Report([repr(self)], [Table("Standard errors", self.se)]).html()

    def _index(self, index: pd.Index) -> pd.MultiIndex:
        return product_index(index, pd.RangeIndex(self.replicates, name="replicate"))

    def _deviations(self, query: Query) -> np.ndarray:
        return np.concatenate(self._reduced(query, lambda values, which: percentiles.deviation_of(values), None))

    def _reduced(self, query: Query, reduce: Any, progress: bool | None) -> list[Any]:
        """`reduce(values by population, replicate and entry, populations)` for one chunk after another."""
        values = self.fit.solved.replicates(query, self.refits, self.seed)
        return list(query.chunked(lambda which: reduce(values(which), which), values_of, self.replicates, progress))


def _warn_if_lost(query: Query, lost: np.ndarray) -> None:
    if lost.any():
        warn(f"{query.name} is undefined in {lost.sum():,} replicates, which its intervals leave out.", FitWarning)


def _kind(name: str) -> str:
    return option("kind", name, of="bootstrap")


def _check_clusters(name: str, counts: np.ndarray) -> None:
    if (counts < 2).any():
        raise InputError(
            f"{np.sum(counts < 2):,} of {len(counts):,} fits have a single {name}, so every replicate would be the "
            "same; " + option("cluster") + " needs a column that varies within each fit"
        )
    if (few := counts < _FEW_CLUSTERS).any():
        warn(
            f"{few.sum():,} of {len(few):,} fits have fewer than {_FEW_CLUSTERS} values of {name} to resample, so "
            f"their intervals are only rough. Fit each {name} on its own, and compare the estimates by Student's t.",
            FitWarning,
        )


def bootstrap(
    fit: Fit,
    replicates: int,
    seed: int,
    kind: str | None,
    cluster: str | Sequence[str] | None,
    executor: Any,
    checkpoint: Any,
    progress: bool | None,
) -> Bootstrap:
    """See `Fit.bootstrap`."""
    problem, data, names = fit.solved.problem, fit.data, [] if cluster is None else as_list(cluster)
    replicates, seed = whole("replicates", replicates), whole("seed", seed, 0)
    if isinstance(fit.solved, Pooled):
        if kind not in (None, "populations") or cluster is not None:
            raise InputError("random effects are bootstrapped by their populations; use " + _kind("populations"))
        settings: tuple[Any, ...] = replicates, seed, fit.solved.grouping.group_of, fit.solved.solution.theta
        runner = runner_for(problem, "bootstrap", executor, checkpoint, progress, settings)
        return _reported(Bootstrap(fit, fit.solved.refit(replicates, seed, runner), seed, "populations"))
    default = KIND_FOR[fit.solved.own_kind] if problem.has_curvature else "wild"
    default = "individuals" if isinstance(data, Records) else default
    kind = one_of("kind of bootstrap", default if kind is None else kind, KINDS)
    if isinstance(data, Records):
        if kind != "individuals":
            raise InputError(f"a {kind} bootstrap needs counts; for records use " + _kind("individuals"))
        for name in names:
            if name not in data.covariates:
                raise unknown("column in " + option("cluster"), name, map(str, data.covariates.columns))
            if data.covariates[name].isna().any():
                raise InputError(f"the cluster {name!r} is missing in some records")
    elif kind == "individuals" or cluster is not None:
        raise InputError("only individual records can be resampled one by one; for counts use " + _kind("observed"))
    elif kind == "observed" and data.kind != "counts":
        raise InputError(_kind("observed") + f" needs deaths and exposures, not {data.kind}; use " + _kind("residual"))
    if not problem.size:
        raise InputError("every parameter is fixed, so there is nothing to bootstrap")
    if problem.loss is not None and (kind != "observed" or problem.loss.counts):
        assumed = next((covariance for covariance, own in KIND_FOR.items() if own == kind), "model")
        if problem.least_squares or assumed != fit.solved.own_kind:
            fit.solved.warn_if_contradicted(assumed, _kind("wild"))
        if not problem.has_curvature and kind != "wild":
            contradictions.of_equal_errors(problem, fit.solved.solution, _kind("wild"))

    clusters = (
        combine((pd.factorize(data.covariates[name])[0] for name in names), len(data.covariates)) if names else None
    )
    scheme = Scheme(kind, clusters)
    counts = scheme.clusters_by_fit(problem) if names else None
    if counts is not None:
        _check_clusters(" and ".join(map(str, names)), counts[fit.solved.converged])
    settings = replicates, seed, kind, clusters, fit.solved.solution.theta
    runner = runner_for(problem, "bootstrap", executor, checkpoint, progress, settings)
    if isinstance(fit.solved, CohortSolved):
        return _reported(Bootstrap(fit, fit.solved.refit(kind, replicates, seed, runner), seed, kind))
    refits = refit(fit.solved, scheme, replicates, seed, runner)
    return _reported(Bootstrap(fit, refits, seed, kind, counts))


def _reported(result: Bootstrap) -> Bootstrap:
    tried = result.refits.status[result.fit.solved.converged]
    if failed := int(np.sum(~is_converged(tried))):
        warn(
            f"{failed:,} of {tried.size:,} replicates failed, and intervals leave them out: "
            f"{failures(tried)}. See " + feature("boot.stats") + ".",
            FitWarning,
        )
    return result
