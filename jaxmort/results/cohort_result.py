"""The result of fitting the cohort model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxmort.checks import number, one_of
from jaxmort.data.container import Data
from jaxmort.data.records import Records
from jaxmort.display import Report, Table
from jaxmort.engine.batches import Arrays, evaluate
from jaxmort.engine.ridges import WIDEST
from jaxmort.engine.status import NAMES
from jaxmort.errors import InputError, quietly
from jaxmort.inference.cohort_solved import CohortSolved
from jaxmort.inference.quantities import Parameters, gradients_of, values_of
from jaxmort.laws.law import Law
from jaxmort.problems.cohort_model import LOG_RANGE, Hansen
from jaxmort.quadrature import expectancies, years_at_constant_hazard
from jaxmort.remedies import feature
from jaxmort.results.fit_result import Fit
from jaxmort.results.frames import completed_life_table, with_limits

if TYPE_CHECKING:
    from jaxmort.models.simulation.histories import HealthHistories


def _baseline(model: Hansen, data: Arrays) -> tuple[Any, Any]:
    """The baseline by age, and its derivatives by the common coordinates."""
    return jax.jacfwd(lambda common: (model.baseline(common, data),) * 2, has_aux=True)(data["common"])[::-1]


class CohortFit(Fit):
    """Cohorts with gamma frailty and one baseline of ageing. `jm.fit_cohort_frailty` makes it.

    It has the methods of a `Fit`, with a row per cohort. A prediction is NaN before a cohort's first age, and beyond
    the baseline or the years of the period effect. A quantity of the remaining life needs `until=` unless the cohort
    dies out before that.

    Attributes:
        data: The cohorts, cut to the ages that were asked.
        params: The `shape`, `scale` and `mean` of each one's frailty at `stats["first_age"]`, and `sigma2` = 1/shape.
        stats: How the fit ended, and how well it fits each cohort.
        baseline, baseline_se: The hazard of frailty 1 at ε = 1 by year of age, and its standard error.
        baseline_law, baseline_params: If the baseline is a law, that law and its parameters' `estimate` and `se`.
        disaster: By year of `disaster_years`, the `estimate` and `se` of δ, beyond any that was given.
    """

    solved: CohortSolved

    def __init__(self, baseline_law: Law | None, solved: CohortSolved) -> None:
        super().__init__(solved.problem.law, solved)
        study, paths, rows = solved.study, solved.study.paths, solved.populations.rows
        last = np.where(np.isnan(rows["start"]), np.nan, paths.ages[paths.end - 1])
        self.stats = self.stats.assign(first_age=rows["start"], last_age=last)

        first = {name: values[study.fitted[0]] for name, values in rows.items()} | {"common": solved.common}
        values, slopes = (part[: len(paths.ages)] for part in evaluate(_baseline, study.model, first))
        empty, errors = values < np.exp(1 - LOG_RANGE) * study.settings.anchor, self._common_errors(slopes)
        empty &= ~slopes[:, solved.runaway].any(axis=1)
        errors = np.where((errors > WIDEST * values) | slopes[:, solved.runaway].any(axis=1), np.inf, errors)
        ages = pd.Index(paths.ages, name="age")
        self.baseline: pd.Series = pd.Series(np.where(empty, 0, values), ages, name="baseline")
        self.baseline_se: pd.Series = pd.Series(np.where(empty, np.nan, errors), ages, name="se")
        self.baseline_law: Law | None = baseline_law
        self.baseline_params: pd.DataFrame | None = self._baseline_params()

        years, own = pd.Index(study.settings.disaster_years, int, name="year"), study.shared - study.model.disasters
        columns = {"estimate": solved.common[own:], "se": self._common_errors(np.eye(study.shared)[own:])}
        self.disaster: pd.DataFrame = pd.DataFrame(columns, years)

    def _common_errors(self, slopes: np.ndarray) -> np.ndarray:
        """Of quantities with these gradients in the common coordinates."""
        solved, slopes = self.solved, np.pad(slopes, ((0, 0), (0, 2)))
        return np.sqrt(solved.variances(solved.own_kind, solved.study.fitted[:1], slopes[None])[0])

    def _baseline_params(self) -> pd.DataFrame | None:
        study, common = self.solved.study, self.solved.common
        if study.law is None or study.model.coordinates is None:
            return None
        coordinates, names = study.model.coordinates, tuple(study.law.parameters)
        at = {"theta": common[: len(coordinates.free)], "fixed": study.rows["held"][0]}
        values, slopes = (evaluate(kernel, Parameters(names, coordinates), at) for kernel in (values_of, gradients_of))
        errors = self._common_errors(np.pad(slopes, ((0, 0), (0, study.model.disasters))))
        on_bound = (errors == 0) & np.isin(names, coordinates.free)
        return pd.DataFrame(
            {"estimate": values, "se": np.where(on_bound, np.nan, errors)}, pd.Index(names, name="parameter")
        )

    def predict(
        self,
        quantity: Any = "hazard",
        ages: Any = None,
        *,
        until: Any = None,
        frailty: float | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """As `Fit.predict`. `baseline_hazard` is ε times the baseline, and frailty is in the unit of `params`."""
        return super().predict(quantity, ages, until=until, frailty=frailty, **options)

    def life_table(
        self,
        ages: Sequence[float] | None = None,
        *,
        radix: float = 100_000,
        new: Any = None,
        level: float | None = None,
        until: float | None = None,
    ) -> pd.DataFrame:
        """Each cohort's life table, in groups that start at `ages`, as far as its years are known.

        `lx` is `radix` at the cohort's first row. `Tx` and `ex` count the years before `until`, if that is given.
        """
        if number("radix", radix) <= 0:
            raise InputError(f"radix must be positive, not {radix!r}")
        own = self.solved.study.paths.ages
        end = own[-1] + 1.0 if until is None else min(number("until", until), own[-1] + 1.0)
        expectancy = self.predict("life_expectancy", own[own < end] if ages is None else ages, until=until, new=new)
        edges = np.append(expectancy.columns.to_numpy(float), end)
        starts, widths, ex = edges[:-1], np.diff(edges), expectancy.to_numpy()
        if (widths <= 0).any():
            raise InputError(f"the ages of a life table must rise, and lie below {end:g}")
        with quietly(), np.errstate(all="ignore"):
            qx = self.predict("qx", starts, width=widths).to_numpy()
            years = self.predict("life_expectancy", starts, until=edges[1:]).to_numpy()
            reaching = np.nancumprod(np.column_stack([np.ones(len(qx)), 1 - qx[:, :-1]]), axis=1)
            lx = np.where(np.isnan(qx), np.nan, radix * reaching)
        table = completed_life_table(expectancy.index, edges, qx, lx, years, ex)
        table = with_limits(table, self.interval, level, until=until)
        return table.dropna(subset="qx").reset_index(drop=True)

    def summary(self) -> pd.DataFrame:  # type: ignore[override]
        """Mean frailty, infant mortality and life expectancy by cohort, `observed` and `modelled`.

        Life expectancy counts the years lived from `first_age` to the end of `last_age`, with a constant hazard within
        each year for the observed one. The observed mean frailty is the first death rate, less δ, over the baseline.
        """
        paths, rows, cell = self.solved.study.paths, np.arange(len(self)), np.arange(len(self.baseline))
        start, inside = self.stats["first_age"].to_numpy(), (cell >= paths.first[:, None]) & (cell < paths.end[:, None])
        rates, by_model = np.where(inside, paths.rates, 0), self.predict("mx").to_numpy()
        lived = expectancies(inside * years_at_constant_hazard(rates, 1.0)[0], np.exp(-rates))[:, 0]
        each_year = self.predict("life_expectancy", paths.ages, until=paths.ages + 1).to_numpy()
        modelled = expectancies(np.where(inside, each_year, 0), np.where(inside, np.exp(-by_model), 1))[:, 0]
        first_rate, infants = paths.rates[rows, paths.first], np.where(start == 0, 1, np.nan)
        with np.errstate(all="ignore"):
            frailty = (first_rate - paths.disaster[rows, paths.first]) / self.baseline.to_numpy()[paths.first]
        columns = {
            ("ages", "first"): start,
            ("ages", "last"): self.stats["last_age"].to_numpy(),
            ("observed", "mean_frailty"): np.where(np.isnan(start), np.nan, frailty),
            ("observed", "infant_mortality"): first_rate * infants,
            ("observed", "life_expectancy"): np.where(np.isnan(start), np.nan, lived),
            ("modelled", "mean_frailty"): self.params["mean"].to_numpy(),
            ("modelled", "infant_mortality"): by_model[:, 0] * infants,
            ("modelled", "life_expectancy"): np.where(np.isnan(start), np.nan, modelled),
        }
        return pd.DataFrame(columns, self.data.index)

    def residuals(self, kind: str = "deviance") -> pd.DataFrame:
        """`deviance` or `pearson` residuals by cohort and age, NaN in cells left out."""
        values, used = self.solved.pearson, self.solved.study.paths.weight > 0
        if one_of("kind of residual", kind, ["deviance", "pearson"]) == "deviance":
            values = np.sign(values) * np.sqrt(2 * np.maximum(self.solved.half_deviance, 0))
        return pd.DataFrame(np.where(used, values, np.nan), self.data.index, self.baseline.index)

    def simulate(
        self, lives: int, *, seed: int = 0, output: str = "records", period_effect: Any = None, disaster: Any = None
    ) -> Records | Data:
        """Draw `lives` from each fitted cohort, as `jm.simulate` does, from its first age to the end of its last.

        The records' `frailty` is on the scale of `params`. `period_effect` and `disaster` give the cohorts another
        history than the fitted one.
        """
        from jaxmort.models.simulation.of_cohorts import simulate

        return simulate(self, lives, seed, output, period_effect, disaster)

    def simulate_illness(
        self, lives: int, *, onset: Any, period_effect: Any = None, disaster: Any = None, **options: Any
    ) -> "HealthHistories":
        """Health histories for the lives of `simulate`, whose `frailty` is here relative to the cohort's mean.

        `onset`, `recovery`, `diagnoses`, `causes`, `strength` and `seed` are those of `jm.simulate_illness`.
        """
        from jaxmort.models.simulation.of_cohorts import simulate_illness

        return simulate_illness(self, lives, period_effect, disaster, onset=onset, **options)

    def _report(self) -> Report:
        paths, loss, counts = self.solved.study.paths, self.solved.study.panel.loss, np.bincount(self.solved.status)
        lines = [
            f"Cohort frailty fit by {loss.name}, ages {paths.ages[0]}-{paths.ages[-1]}, "
            f"{'deviance' if loss.counts else 'sum of squares'} {self.stats['deviance'].sum():,.6g}",
            f"{len(self):,} cohort{'s' * (len(self) > 1)}: "
            + ", ".join(f"{count:,} {name}" for name, count in zip(NAMES, counts) if count),
        ]
        if left_out := paths.left_out.sum():
            lines.append(f"left out: {left_out:,} cells that are missing, open, of no use to the loss or without ε")
        if late := (self.stats["first_age"] > 0).sum():
            lines.append(f"first seen above age 0: {late:,}, whose parameters describe those alive at 'first_age'")
        if flagged := (self.stats["undetermined"] != "").sum():
            lines.append(f"undetermined parameters in {flagged:,}; see that column of " + feature("fit.stats"))
        tables = [self.params, self.baseline_params, self.disaster if len(self.disaster) else None]
        return Report(lines, [Table("", table) for table in tables if table is not None])
