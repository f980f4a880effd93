"""The cohort model at its optimum. To all that draws on it, each cohort is a fit of two parameters."""

from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.engine.batches import Arrays, Batch, evaluate
from jaxmort.engine.bordered import Bordered
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.panel import Panel, solve
from jaxmort.engine.ridges import WIDEST
from jaxmort.engine.runner import Runner
from jaxmort.engine.status import Status
from jaxmort.engine.threads import Task
from jaxmort.errors import FitWarning, InputError, OverdispersionWarning, quietly, warn
from jaxmort.inference import contradictions, queries
from jaxmort.inference.cohort_covariance import eliminate
from jaxmort.inference.cohort_curves import COORDINATES, CohortCurve, cohort_law
from jaxmort.inference.draws import FittedCells
from jaxmort.inference.populations import Offsets, Populations, Slopes
from jaxmort.inference.quantities import KINDS, Coefficients, Curve, Parameters, gradients_of
from jaxmort.inference.refitting import Replicates
from jaxmort.inference.resampling import Sampler, rewound
from jaxmort.inference.solved import Solved
from jaxmort.problems.cohort_model import LOG_RANGE, MOST_SIGMA2, Study, rows_of
from jaxmort.problems.options import Options
from jaxmort.problems.overdispersion import dispersion, is_overdispersed
from jaxmort.problems.preparation import prepare
from jaxmort.problems.problem import Problem
from jaxmort.remedies import feature, option

PARAMETERS = pd.Index(["shape", "scale", "mean", "sigma2"], name="parameter")
_TASK_SLOPES, _MOST_IN_TASK = 2**21, 16  # derivatives and replicates that one task holds


class End(NamedTuple):
    """Where the solver stopped. Saved fits hold these under their names."""

    theta: np.ndarray
    status: np.ndarray
    iterations: np.ndarray


def _cells(panel: Panel, data: Arrays) -> tuple[Any, ...]:
    cells = panel.by_cell(data["theta"], data)
    return panel.fitted(data["theta"], data), cells.half_deviance, cells.loglik, cells.pearson, cells.roots


def _as_problem(study: Study) -> Problem:
    """The cohorts as the data of separate fits."""
    paths, settings = study.paths, study.settings
    options = Options(loss=settings.loss, fixed={"shape": 1, "scale": 1}, covariance=settings.covariance)
    with quietly():
        problem = prepare(cohort_law(paths.ages), study.data, options)
    space, shared = problem.space._replace(coordinates=COORDINATES), problem.shared | {"year": np.float64(1)}
    return replace(problem, space=space, shared=shared, n=paths.n, left_out=paths.left_out, blocked=paths.blocked)


class CohortSolved(Solved):
    """A cohort's θ is its own two coordinates, offset by the common ones.

    Attributes:
        common: The coordinates that all cohorts share.
        fitted, half_deviance, pearson: By cohort and age. `fitted` is on the loss's scale.
        runaway: By common coordinate, whether it ended on the limit of its range.
    """

    def __init__(self, study: Study, end: End) -> None:
        self.study, self.end, self.problem = study, end, _as_problem(study)
        paths, fitted, rows, size = study.paths, study.fitted, study.rows, study.shared
        self.common, own = study.split(end.theta)
        self._padded = evaluate(_cells, study.panel, rows | {"theta": end.theta})
        half_deviance, loglik, pearson, roots = (part[: len(fitted), : len(paths.ages)] for part in self._padded[1:])
        self._padded = self._padded[:4]

        # σ² and δ stay among the unknowns when they are 0: holding them there would understate every error.
        free, of_baseline = rows["lower"] < rows["upper"], np.arange(len(end.theta)) < size - study.model.disasters
        touched = of_baseline & free & ((end.theta <= rows["lower"]) | (end.theta >= rows["upper"]))
        self.runaway = (of_baseline & (np.abs(end.theta - study.start) > LOG_RANGE - 1e-6) & (study.law is None))[:size]
        free &= ~touched | (study.law is None)
        roots = np.concatenate([roots[..., :-1], roots[..., -1:] / (1 + own[fitted, 1, None, None])], axis=-1)
        penalty, own_free = rows["roughness"].T @ rows["roughness"], free[size:].reshape(-1, 2)[: len(fitted)]
        self._eliminated = eliminate(roots, penalty, free[:size], own_free)

        self.half_deviance, self.pearson = self._by_cohort(half_deviance), self._by_cohort(pearson)
        self.fitted = self._by_cohort(self._padded[0][: len(fitted), : len(paths.ages)])
        self._k = self._by_cohort(self._eliminated.leverage.sum(axis=1))
        status = np.where(paths.blocked == Status.RUNNING, end.status, paths.blocked).astype(np.int8)
        self.solution = Solution.unknown(status, 2)._replace(
            theta=own,
            deviance=2 * self.half_deviance.sum(axis=1),
            loglik=self._by_cohort(loglik.sum(axis=1)),
            pearson=np.sum(self.pearson**2, axis=1),
            iterations=end.iterations * (paths.blocked == Status.RUNNING),
        )
        self._bordered: dict[str, Bordered] = {}
        self.at_bound = np.column_stack(
            [np.zeros(len(own), bool), (own[:, 1] <= 0) | (own[:, 1] >= MOST_SIGMA2 - 1e-6)]
        )
        self.undetermined = np.isinf(self._parameter_errors(self.own_kind, np.arange(len(own))))
        solved, reasons = status == Status.CONVERGED, [self.at_bound.any(axis=1), self.undetermined.any(axis=1)]
        self.status = np.where(solved, np.select(reasons, [Status.AT_BOUND, Status.UNDETERMINED], status), status)

    def _by_cohort(self, values: np.ndarray) -> np.ndarray:
        """Values of the cohorts that took part, among NaN for the others."""
        whole = np.full((len(self.study.data), *values.shape[1:]), np.nan)
        whole[self.study.fitted] = values
        return whole

    @property
    def parameters_used(self) -> Any:
        """Each cohort's two, and its share of the common ones: the sum of its cells' leverages."""
        return self._k

    @property
    def has_profiles(self) -> bool:
        return False

    @property
    def dispersion(self) -> float:
        """Of all cohorts together."""
        return float(dispersion(np.nansum(self.solution.pearson), np.nansum(self.residual_freedom)))

    def left_open(self) -> pd.DataFrame:
        return pd.DataFrame(self.undetermined, columns=PARAMETERS)

    def warn_if_contradicted(self, kind: str, remedy: str | None = None) -> None:
        if kind == "sandwich" or self.end.status != Status.CONVERGED:
            return
        if self.problem.least_squares:
            fitted = self.study.fitted
            assumed, sandwich = (self.covariances(each)[fitted, 1] for each in (kind, "sandwich"))
            contradictions.of_sandwich(self.problem, assumed, sandwich, self.residual_freedom[fitted], remedy)
        elif kind == "model" and is_overdispersed(self.dispersion, np.nansum(self.residual_freedom)):
            warn(
                f"the cohorts are overdispersed (dispersion {self.dispersion:.1f}), so the standard errors are too "
                "narrow and too few shapes are marked as undetermined. Use "
                + (remedy or option("covariance", "quasi", "sandwich"))
                + ".",
                OverdispersionWarning,
            )

    def bordered(self, kind: str) -> Bordered:
        """The covariance of the common coordinates and of each cohort's own."""
        if kind not in self._bordered:
            spread = self.dispersion if kind != "model" or self.problem.least_squares else 1.0
            found = self._eliminated.scaled(spread)
            if kind == "sandwich":
                found = self._eliminated.sandwich(self.pearson[self.study.fitted], spread)
            shared = found.shared if self.end.status == Status.CONVERGED else np.full_like(found.shared, np.nan)
            cross = None if found.cross is None else self._by_cohort(found.cross)
            self._bordered[kind] = Bordered(shared, self._by_cohort(found.own), self._by_cohort(found.carried), cross)
        return self._bordered[kind]

    def _lacks_residuals(self, kind: str) -> bool:
        return np.isnan(self.dispersion) and (kind != "model" or self.problem.least_squares)

    def variances(self, kind: str, cohorts: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Of quantities with these gradients in a cohort's θ; infinite where no residual is left to judge by."""
        found = self.bordered(kind).take(cohorts).variances(slopes[..., :-2], slopes[..., -2:])
        if self._lacks_residuals(kind):
            return np.where(np.isnan(slopes + self.solution.theta[cohorts, :1, None]).any(axis=-1), np.nan, np.inf)
        return found

    def _parameter_errors(self, kind: str, cohorts: np.ndarray) -> np.ndarray:
        (log_mean, sigma2), size = self.solution.theta[cohorts].T, self.study.shared
        slopes = np.zeros((len(cohorts), 3, size + 2))
        slopes[:, 0, size], slopes[:, 1, size + 1], slopes[:, 2, size], slopes[:, 2, size + 1] = 1, 1, sigma2, 1
        of_log_mean, spread, of_scale = np.sqrt(self.variances(kind, cohorts, slopes)).T
        of_log_mean[of_log_mean > WIDEST] = np.inf
        # Within two errors of σ² = 0 the shape has no upper limit and the scale no lower one.
        unbounded = (sigma2 <= 2 * spread) | (self.at_bound[cohorts, 1] & ~np.isnan(spread))
        with np.errstate(all="ignore"):
            shape = np.where(unbounded, np.inf, spread / sigma2**2)
        scale = np.where(unbounded | np.isinf(of_log_mean), np.inf, np.exp(log_mean) * of_scale)
        return np.column_stack([shape, scale, np.exp(log_mean) * of_log_mean, spread])

    def covariances(self, kind: str) -> np.ndarray:
        shared, own, carried, cross = self.bordered(kind)
        mixed = 0 * own if cross is None else cross @ carried.mT
        return own + carried @ shared @ carried.mT - mixed - mixed.mT

    def sampling_errors(self, query: queries.Query, kind: str) -> np.ndarray:
        cohorts = query.populations.fit
        if isinstance(query.quantity, Parameters):
            return self._parameter_errors(kind, cohorts)[:, PARAMETERS.get_indexer(query.labels)]
        if isinstance(query.quantity, Coefficients):
            _, _, of_mean, of_sigma2 = self._parameter_errors(kind, cohorts).T
            log_mean, sigma2 = self.solution.theta[cohorts].T
            return np.column_stack([of_mean / np.exp(log_mean), of_sigma2 / np.where(sigma2 > 0, sigma2, np.nan)])

        def task(which: slice) -> np.ndarray:
            slopes = query.compute(gradients_of, self.solution.theta[cohorts[which]], which)
            return np.sqrt(self.variances(kind, cohorts[which], slopes))

        return np.concatenate(list(query.chunked(task, gradients_of, wide=self.gradient_width)))

    def share_estimates(self, first: Populations, second: Populations) -> np.ndarray:
        return np.ones(len(first.fit), bool)

    def check_decomposable(self) -> None:
        raise InputError(
            "cohorts differ in the years that they lived through as well as in their parameters, so the parts would "
            "not add up; use " + feature("fit.contrast") + ", or " + feature("jm.decompose") + " by age"
        )

    def variances_of_sum(self, kind: str, *terms: Slopes) -> np.ndarray:
        covariance = reduce(Bordered.beside, (self.bordered(kind).take(term.populations.fit) for term in terms))
        by_common = np.zeros((*terms[0].by_theta.shape[:2], self.study.shared))
        if terms[0].populations.group is not None:  # coefficients are a cohort's own
            by_common = np.sum([term.by_theta[..., :-2] for term in terms], axis=0)
        found = covariance.variances(by_common, np.concatenate([term.by_theta[..., -2:] for term in terms], axis=-1))
        return np.full_like(found, np.inf) if self._lacks_residuals(kind) else found

    @property
    def gradient_width(self) -> int:
        return self.study.shared // 8 + 1

    def freedom(self, kind: str) -> np.ndarray:
        estimated = kind != "model" or self.problem.least_squares
        return np.full(len(self.status), max(np.nansum(self.residual_freedom), 1) if estimated else np.inf)

    @cached_property
    def populations(self) -> Populations:
        paths, count, size = self.study.paths, len(self.study.data), self.study.shared
        start = np.where(paths.blocked == Status.RUNNING, paths.ages[paths.first], np.nan)
        end = paths.ages[0] + np.sum(~np.isnan(paths.effect), axis=1, dtype=float)
        rows = rows_of(self.study) | {"start": start, "end": end, "fixed": np.ones((count, 2))}
        offset = np.broadcast_to(np.append(self.common, [0, 0]), (count, size + 2))
        own = np.arange(count), np.ones((count, 2)), np.array([size, size + 1])
        return Populations(self.study.data.index, *own, rows, np.zeros(count, int), offset)

    def query(self, quantity: Any, ages: Any = None, **options: Any) -> queries.Query:
        if ages is None and isinstance(quantity, str) and quantity in KINDS:
            ages = self.study.paths.ages[: 1 if KINDS[quantity].lifetime else None]
        query = super().query(quantity, ages, **options)
        if isinstance(query.quantity, Parameters):
            return query._replace(scales=np.where(query.labels == "sigma2", "identity", "log"), lower=0)
        if isinstance(curve := query.quantity, Curve):
            fields: dict[str, Any] = vars(curve) | {"layout": replace(curve.layout, open=False)}
            return query._replace(quantity=CohortCurve(**fields, model=self.study.model))
        return query

    def estimate(self, query: queries.Query) -> np.ndarray:
        """A cohort has no values outside its years, which needs no warning unless they cut its life short."""
        values, rows = query.values(self.solution.theta), query.populations.rows
        if isinstance(query.quantity, Curve) and KINDS[query.name].lifetime:
            x, endless = query.shared["x"], np.isinf(query.shared["term"])
            lacking = (np.isnan(values) & endless & (x >= rows["start"][:, None]) & (x <= rows["end"][:, None])).any(
                axis=1
            )
            if lacking.any():
                warn(
                    f"{lacking.sum():,} cohorts have no {query.name.replace('_', ' ')}, since more than 1 in 1,000 "
                    "outlive the baseline or the period effect; for the years lived before an age, give "
                    + option("until")
                    + ".",
                    FitWarning,
                )
        return values

    def replicated(self, populations: Populations, refits: Replicates) -> Populations:
        if populations.group is None or refits.effects is None:
            return populations
        placed = np.eye(self.study.shared + 2)[:, :-2]
        return populations._replace(offset=Offsets(refits.effects, populations.group, placed))

    def _sampler(self, kind: str) -> Sampler:
        """The whole panel is one fit to it."""
        study, rows, (fitted, half_deviance, _, pearson) = self.study, self.study.rows, self._padded
        if kind == "observed" and self.problem.least_squares:
            raise InputError(
                "under least squares, cohorts take " + option("kind", "parametric", "residual", "wild", of="bootstrap")
            )
        leverage, own = np.zeros_like(fitted), self._eliminated.leverage
        leverage[: own.shape[0], : own.shape[1]] = own
        deviance = np.sign(pearson) * np.sqrt(2 * np.maximum(half_deviance, 0))
        arrays = rows["observed"], rows["weight"], fitted, np.zeros_like(fitted), deviance, pearson, leverage
        batch = Batch({name: values[None] for name, values in rows.items()}, {})
        cells = FittedCells(*(values.reshape(1, -1) for values in arrays))
        return Sampler(
            kind, study.panel.loss, study.panel, batch, self.solution, np.array([self.dispersion]), known=cells
        )

    def refit(self, kind: str, replicates: int, seed: int, runner: Runner) -> Replicates:
        """Refit all cohorts together. The common coordinates of the replicates are their `effects`."""
        study, status = self.study, self.solution.status[:, None]
        if self.end.status != Status.CONVERGED:
            raise InputError("the fit did not converge, so it cannot be bootstrapped")
        step = int(np.clip(_TASK_SLOPES // (study.rows["weight"].size * study.shared or 1), 1, _MOST_IN_TASK))
        sizes, sampler = [min(step, replicates - first) for first in range(0, replicates, step)], self._sampler(kind)

        def prepare_run(run: int) -> Task:
            rng = rewound(np.random.default_rng(0), str(seed), run)
            return partial(
                _refitted, sampler, self.end.theta, study.reach, study.settings.max_iterations, rng, sizes[run]
            )

        ends = list(runner.map("bootstrap", prepare_run, sizes))
        theta, endings = (np.concatenate([end[name] for end in ends]) for name in ("theta", "status"))
        common, own = study.split(np.where((endings == Status.CONVERGED)[:, None], theta, np.nan))
        return Replicates(
            own.swapaxes(0, 1), np.where(status == Status.CONVERGED, endings, status).astype(np.int8), common[None]
        )


def _refitted(sampler: Sampler, start: np.ndarray, reach: np.ndarray, limit: int, rng: Any, count: int) -> Arrays:
    assert isinstance(sampler.objective, Panel)
    rows = sampler.batch.repeat(count).rows
    for name, values in sampler.finished([sampler.prepared()(0, rng, count)], rows["weight"]).items():
        rows[name][:] = values.reshape(rows[name].shape)
    end = solve(sampler.objective, rows, np.tile(start, (count, 1)), limit, reach)
    return {"theta": end.trial, "status": end.status}
