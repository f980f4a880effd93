"""The result of fitting the cohort model."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmort.checks import number, one_of
from jaxmort.data.container import Data
from jaxmort.data.records import Records
from jaxmort.engine.ridges import WIDEST
from jaxmort.engine.status import NAMES, Status
from jaxmort.errors import FitWarning, InputError, warn
from jaxmort.losses import Loss
from jaxmort.models.cohorts.closed_forms import Curves
from jaxmort.models.cohorts.estimation import Estimate
from jaxmort.models.cohorts.paths import Paths
from jaxmort.quadrature import expectancies, years_at_constant_hazard
from jaxmort.results.frames import stats_table
from jaxmort.results.pickling import Picklable

_PARAMETERS = pd.Index(["shape", "scale", "mean", "sigma2"], name="parameter")
_QUANTITIES = [
    "hazard",
    "cumulative_hazard",
    "survival",
    "density",
    "mx",
    "qx",
    "baseline_hazard",
    "mean_frailty",
    "frailty_cdf",
    "life_expectancy",
]


def _errors(found: Estimate, scale: float) -> np.ndarray:
    """Standard errors by cohort and parameter, infinite where the parameter is undetermined."""
    mean, sigma2, covariance = found.mean, found.sigma2, found.covariance
    with np.errstate(all="ignore"):
        covariance = np.where(np.isinf(covariance) | np.isinf(scale), np.inf, covariance * scale)
        log_mean, spread = np.sqrt(covariance[:, 0, 0]), np.sqrt(covariance[:, 1, 1])
        log_mean[log_mean > WIDEST] = np.inf
        # Within two errors of σ² = 0 the shape has no upper limit and the scale no lower one.
        unbounded = ~(sigma2 > 2 * spread) | found.at_bound
        of_scale = mean * np.sqrt((sigma2 * log_mean) ** 2 + 2 * sigma2 * covariance[:, 0, 1] + spread**2)
        errors = [
            np.where(unbounded, np.inf, spread / sigma2**2),
            np.where(unbounded | np.isinf(log_mean), np.inf, of_scale),
            mean * log_mean,
            spread,
        ]
    return np.where(np.isnan(mean)[:, None], np.nan, np.column_stack(errors))


def _ages(ages: Any) -> np.ndarray:
    try:
        x = np.atleast_1d(np.asarray(ages, float))
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.ndim != 1 or not len(x) or not np.isfinite(x).all():
        raise InputError(f"ages must be one or more finite numbers, not {ages!r}")
    return x


class CohortFit(Picklable):
    """Cohorts with gamma frailty and one baseline of ageing. `jm.fit_cohort_frailty` makes it.

    Attributes:
        data: The cohorts, cut to the ages that were asked.
        params: A row per cohort: the `shape`, `scale` and `mean` of its frailty at `stats["first_age"]`, and
            `sigma2` = 1/shape.
        se: Their standard errors; infinite if undetermined.
        stats: A row per cohort: how the fit ended, and how well it fits.
        baseline, baseline_se: The hazard of frailty 1 at ε = 1 by age, and its standard error.
    """

    def __init__(self, data: Data, loss: Loss, paths: Paths, found: Estimate, quasi: bool) -> None:
        self._loss, self._paths, self._found = loss, paths, found
        fitted = paths.blocked == Status.RUNNING
        scale = np.nan_to_num(found.dispersion, nan=np.inf) if quasi or not loss.counts else 1.0
        scale = scale if found.status == Status.CONVERGED else np.nan
        errors, ages = _errors(found, scale), pd.Index(paths.ages, name="age")
        if np.isnan(scale):
            errors[:] = np.nan
        with np.errstate(all="ignore"):
            values = [1 / found.sigma2, found.mean * found.sigma2, found.mean, found.sigma2]
            spread = np.sqrt(np.where(found.baseline_variance == 0, 0, found.baseline_variance * scale))
            spread = np.where(spread > WIDEST, np.inf, spread * found.baseline)
        solved = np.select([found.at_bound, np.isinf(errors).any(axis=1)], [Status.AT_BOUND, Status.UNDETERMINED], 1)
        self._status = np.where(fitted, solved if found.status == Status.CONVERGED else found.status, paths.blocked)
        self._curves = Curves(
            paths.ages,
            found.mean[:, None] * paths.effect * found.baseline,
            paths.disaster,
            found.sigma2[:, None],
            np.where(fitted, paths.ages[paths.first], np.nan)[:, None],
        )
        self.data: Data = data
        self.params: pd.DataFrame = pd.DataFrame(np.column_stack(values), data.index, _PARAMETERS)
        self.se: pd.DataFrame = pd.DataFrame(errors, data.index, _PARAMETERS)
        self.baseline: pd.Series = pd.Series(found.baseline, ages, name="baseline")
        self.baseline_se: pd.Series = pd.Series(spread, ages, name="se")
        self.stats: pd.DataFrame = self._stats(fitted)

    def _stats(self, fitted: np.ndarray) -> pd.DataFrame:
        paths, found = self._paths, self._found
        table = stats_table(
            self.data.index,
            self._loss,
            status=self._status,
            iterations=found.iterations * fitted,
            n=paths.n,
            k=found.k,
            freedom=paths.n - found.k,
            loglik=found.loglik.sum(axis=1),
            deviance=2 * found.half_deviance.sum(axis=1),
            pearson=np.sum(found.pearson**2, axis=1),
            left_out=paths.left_out,
            at_bound=pd.DataFrame({"sigma2": found.at_bound}),
            undetermined=np.isinf(self.se),
        )
        last = np.where(fitted, paths.ages[paths.end - 1], np.nan)
        return table.assign(first_age=self._curves.start[:, 0], last_age=last)

    def predict(
        self, quantity: str = "hazard", ages: Any = None, *, until: float | None = None, frailty: float | None = None
    ) -> pd.DataFrame:
        """A quantity with a row per cohort and a column per age.

        It is NaN before a cohort's first age, and beyond the baseline or the years of the period effect.

        Args:
            quantity: `hazard`, `cumulative_hazard`, `survival` or `density`, counted from the cohort's first age;
                `mx` or `qx` over one year; `baseline_hazard`, which is ε times the baseline; `mean_frailty` or
                `frailty_cdf` of the survivors; or `life_expectancy`.
            ages: By default those of the baseline, or the first of them for `life_expectancy`.
            until: For `life_expectancy`, the age at which counting stops. A cohort that is not extinct needs it.
            frailty: The value for `frailty_cdf`.
        """
        one_of("quantity", quantity, _QUANTITIES)
        if until is not None and quantity != "life_expectancy":
            raise InputError(f"until= belongs to life_expectancy, not to {quantity}")
        if (frailty is None) == (quantity == "frailty_cdf"):
            raise InputError("frailty= gives the value for frailty_cdf, which needs it; no other quantity takes it")
        own = self._paths.ages[: 1 if quantity == "life_expectancy" else None]
        x, curves = _ages(own if ages is None else ages), self._curves
        values = {
            "hazard": lambda: curves.hazard(x),
            "cumulative_hazard": lambda: curves.cumulative_hazard(x),
            "survival": lambda: np.exp(-curves.cumulative_hazard(x)),
            "density": lambda: curves.hazard(x) * np.exp(-curves.cumulative_hazard(x)),
            "mx": lambda: curves.yearly_rate(x),
            "qx": lambda: -np.expm1(-curves.yearly_rate(x)),
            "baseline_hazard": lambda: curves.step(curves.level, x) / self._found.mean[:, None],
            "mean_frailty": lambda: self._found.mean[:, None] * curves.selection(x),
            "frailty_cdf": lambda: self._frailty_cdf(x, number("frailty", frailty)),
            "life_expectancy": lambda: self._life_expectancy(x, until),
        }[quantity]()
        return pd.DataFrame(values, self.data.index, pd.Index(x if (x % 1).any() else x.astype(np.int64), name="age"))

    def _frailty_cdf(self, x: np.ndarray, frailty: float) -> np.ndarray:
        from scipy.special import gammainc

        sigma2 = self._curves.sigma2
        relative = max(frailty, 0) / (self._found.mean[:, None] * self._curves.selection(x))
        shape = 1 / np.where(sigma2 > 0, sigma2, 1)
        return np.where(sigma2 > 0, gammainc(shape, shape * relative), np.heaviside(relative - 1, 1))

    def _life_expectancy(self, x: np.ndarray, until: float | None) -> np.ndarray:
        curves = self._curves
        if until is not None:
            if number("until", until) < x.max():
                raise InputError(f"until={until!r} lies below age {x.max():g}")
            return curves.years_lived(x, np.full(len(self), float(until)))
        ends, column = np.unique(curves.end[:, 0], return_inverse=True)
        at_end = curves.cumulative_hazard(ends.astype(float))[np.arange(len(self)), column]
        alive = np.exp(curves.cumulative_hazard(x) - at_end[:, None]) > 1e-3
        if alive.any():
            warn(
                f"{alive.any(axis=1).sum():,} cohorts have no life expectancy, since more than 1 in 1,000 outlive the "
                "baseline or the period effect; give until= for the years lived before an age.",
                FitWarning,
            )
        return np.where(alive, np.nan, curves.years_lived(x, curves.end[:, 0]))

    def summary(self) -> pd.DataFrame:
        """Mean frailty, infant mortality and life expectancy by cohort, `observed` and `modelled`.

        Life expectancy counts the years lived from `first_age` to the end of `last_age`, with a constant hazard within
        each year for the observed one. The observed mean frailty is the first death rate, less δ, over the baseline.
        """
        paths, curves, rows = self._paths, self._curves, np.arange(len(self))
        start, cell = curves.start[:, 0], np.arange(len(paths.ages))
        inside = (cell >= paths.first[:, None]) & (cell < paths.end[:, None])
        rates = np.where(inside, paths.rates, 0)
        lived = expectancies(inside * years_at_constant_hazard(rates, 1.0)[0], np.exp(-rates))[:, 0]
        modelled = curves.years_lived(paths.ages.astype(float), paths.ages[0] + paths.end)[rows, paths.first]
        first_rate, infants = paths.rates[rows, paths.first], np.where(start == 0, 1, np.nan)
        with np.errstate(all="ignore"):
            frailty = (first_rate - paths.disaster[rows, paths.first]) / self._found.baseline[paths.first]
        columns = {
            ("ages", "first"): start,
            ("ages", "last"): self.stats["last_age"].to_numpy(),
            ("observed", "mean_frailty"): np.where(np.isnan(start), np.nan, frailty),
            ("observed", "infant_mortality"): first_rate * infants,
            ("observed", "life_expectancy"): np.where(np.isnan(start), np.nan, lived),
            ("modelled", "mean_frailty"): self._found.mean,
            ("modelled", "infant_mortality"): curves.yearly_rate(np.zeros(1))[:, 0],
            ("modelled", "life_expectancy"): modelled,
        }
        return pd.DataFrame(columns, self.data.index)

    def residuals(self, kind: str = "deviance") -> pd.DataFrame:
        """`deviance` or `pearson` residuals by cohort and age, NaN in cells left out."""
        values = self._found.pearson
        if one_of("kind of residual", kind, ["deviance", "pearson"]) == "deviance":
            values = np.sign(values) * np.sqrt(2 * np.maximum(self._found.half_deviance, 0))
        return pd.DataFrame(np.where(self._paths.weight > 0, values, np.nan), self.data.index, self.baseline.index)

    def simulate(self, lives: int, *, seed: int = 0, output: str = "records") -> Records | Data:
        """Draw `lives` from each fitted cohort, as `jm.simulate` does, from its first age to the end of its last.

        The records' `frailty` is on the scale of `params`.
        """
        from jaxmort.models.simulation.lives import collect
        from jaxmort.models.simulation.scenarios import of_cohorts

        if self._found.status != Status.CONVERGED:
            raise InputError(f"the fit did not converge ({NAMES[self._found.status]}), so it cannot be simulated")
        populations = of_cohorts(self.data.index, self._curves, self._found.mean, self.stats["last_age"].to_numpy() + 1)
        return collect(populations, lives, seed, output)

    def __len__(self) -> int:
        return len(self.stats)

    def __repr__(self) -> str:
        ages, counts = self._paths.ages, np.bincount(self._status)
        lines = [
            f"Cohort frailty fit by {self._loss.name}, ages {ages[0]}-{ages[-1]}, "
            f"{'deviance' if self._loss.counts else 'sum of squares'} {self.stats['deviance'].sum():,.6g}",
            f"{len(self):,} cohort{'s' * (len(self) > 1)}: "
            + ", ".join(f"{count:,} {name}" for name, count in zip(NAMES, counts) if count),
        ]
        if left_out := self._paths.left_out.sum():
            lines.append(f"left out: {left_out:,} cells that are missing, open, of no use to the loss or without ε")
        if late := (self.stats["first_age"] > 0).sum():
            lines.append(f"first seen above age 0: {late:,}, whose parameters describe those alive at 'first_age'")
        if flagged := (self.stats["undetermined"] != "").sum():
            lines.append(f"undetermined parameters in {flagged:,}; see stats['undetermined']")
        return "\n".join([*lines, self.params.to_string(max_rows=12, float_format="{:.5g}".format)])
