"""The result of a fit."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmort import student
from jaxmort.checks import one_of
from jaxmort.collector import loading
from jaxmort.data.container import Data
from jaxmort.data.keys import key_names, product_index
from jaxmort.data.records import Records
from jaxmort.display import Report, Table
from jaxmort.errors import InputError
from jaxmort.inference import covariance as covariances
from jaxmort.inference import design_effects, explained
from jaxmort.inference.pooled import Pooled
from jaxmort.inference.profile import profile_limits
from jaxmort.inference.solved import Solved
from jaxmort.laws.anatomy import component_names
from jaxmort.laws.law import Law, counted_from
from jaxmort.remedies import feature, option
from jaxmort.results import frames, gaps, summaries
from jaxmort.results.pickling import Picklable

if TYPE_CHECKING:
    from jaxmort.results.bootstrap_result import Bootstrap

QuantityName = str | Sequence[str] | Callable[..., Any]


class Fit(Picklable):
    """A law fitted to one or more populations. `jm.fit` makes it.

    Attributes:
        law: The law.
        data: The data, cut to the ages that were fitted.
    """

    def __init__(self, law: Law, solved: Solved) -> None:
        self.solved = solved  # for jaxmort's own modules, and no part of the public interface
        self.law: Law = counted_from(law, solved.problem.options.origin)
        self.data: Data | Records = solved.problem.data

    @cached_property
    def stats(self) -> pd.DataFrame:
        """A row per fit: how it ended, and how well it fits."""
        return frames.stats(self.solved)

    @cached_property
    def params(self) -> pd.DataFrame:
        """The parameters, a row per population."""
        populations = self.solved.populations
        theta = populations.theta(self.solved.solution.theta[populations.fit])
        return frames.parameters(self.solved.problem, theta, populations.rows["fixed"], populations.index)

    @cached_property
    def se(self) -> pd.DataFrame:
        """The standard errors of `params`: NaN on a bound, infinite if undetermined, and 0 if fixed."""
        return self.standard_errors()

    @cached_property
    def coef(self) -> pd.DataFrame:
        """The coefficients on the scales of their links, with standard errors and Wald tests against zero."""
        query, kind = self.solved.query("coef"), self.solved.kind()
        estimate, se = query.values(self.solved.solution.theta), self.solved.errors(query, kind)
        with np.errstate(all="ignore"):
            z = estimate / se
        columns = {
            "estimate": estimate,
            "se": se,
            "z": z,
            "p_value": student.p_values(z, self.solved.freedom(kind)[:, None]),
        }
        index = product_index(self.solved.problem.index, query.labels)
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    @cached_property
    def variation(self) -> pd.DataFrame:
        """Of a fit with `random=`: each varying parameter's `sd` on the scale of its link, and its correlations."""
        if not isinstance(self.solved, Pooled):
            raise InputError("only random effects have a variation; fit with " + option("random"))
        return self.solved.variation()

    def predict(self, quantity: QuantityName = "hazard", ages: Any = None, **options: Any) -> pd.DataFrame:
        """A quantity with a row per population and a column per age.

        Args:
            quantity: `hazard`, `cumulative_hazard`, `survival`, `density`, `log_odds`, `qx`, `mx`, `dx`,
                `hazard_ratio`, `aging_rate`, `mean_frailty`, `baseline_hazard`, `frailty_cdf`, `frailty_density`,
                `component_hazard` or `component_share` at each age;
                `life_expectancy`, `lifespan_disparity`, `median_age_at_death`, `modal_age_at_death`,
                `lowest_mortality_age`, `annuity` or `annuity_due` of those alive at each age; `params`; or a
                `jax.numpy` function of a dict of parameters, and of the ages if they are given.
            ages: By default the ages of the data, or the first of them for quantities of the remaining life.
            **options: `width` for `qx`, `mx` and `dx`; `since`, the age from which survival and deaths count, by
                default the origin; `until`, a last age; `interest`, a yearly rate; `frequency`, the
                payments a year (in arrears for `annuity`, which is otherwise continuous); `deferment`, the years until
                they start; `frailty`, the value
                for its cdf or density; `component`, counted from 1; `new`, a table of covariates for a joint fit.
        """
        of_components = isinstance(quantity, str) and quantity in ("component_hazard", "component_share")
        if of_components and options.get("component") is None:
            numbers = range(1, len(component_names(self.law)) + 1)
            parts = [self.predict(quantity, ages, **options | {"component": number}) for number in numbers]
            index = product_index(parts[0].index, pd.Index(numbers, name="component"))
            return pd.DataFrame(np.stack(parts, axis=1).reshape(len(index), -1), index, parts[0].columns)
        query = self.solved.query(quantity, ages, **options)
        return query.table(self.solved.estimate(query))

    def standard_errors(
        self, quantity: QuantityName | None = None, ages: Any = None, *, covariance: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Standard errors of the parameters or of a quantity of `predict`, by the delta method.

        `covariance` is `"model"`, `"quasi"` or `"sandwich"`, and by default that of the fit.
        """
        query = self.solved.query(quantity, ages, **options)
        return query.table(self.solved.errors(query, self.solved.kind(covariance)))

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance matrices of `coef`, one under another. Rows and columns without a finite error are NaN."""
        query, kind = self.solved.query("coef"), self.solved.kind(kind)
        known = np.isfinite(self.solved.errors(query, kind))
        slopes = np.nan_to_num(query.gradients(self.solved.solution.theta, slice(None)), posinf=0, neginf=0)
        matrices = slopes @ self.solved.covariances(kind)[:, 0] @ slopes.swapaxes(1, 2)
        matrices = np.where(known[:, :, None] & known[:, None], matrices, np.nan)
        index = product_index(self.solved.problem.index, query.labels)
        return pd.DataFrame(matrices.reshape(len(index), len(query.labels)), index, query.labels)

    def interval(
        self,
        quantity: QuantityName | None = None,
        ages: Any = None,
        *,
        level: float = 0.95,
        method: str = "delta",
        covariance: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals of the parameters, of those named, of `"coef"` or of a quantity of `predict`.

        `method="profile"` inverts the likelihood-ratio test, which stays right near a bound. The columns are
        `estimate`, `lower` and `upper`, and the last index level is `parameter` or `age`.
        """
        problem, kind = self.solved.problem, self.solved.kind(covariance)
        profile = one_of("method", method, ["delta", "profile"]) == "profile"
        if profile and not problem.has_curvature:
            raise InputError("a profile needs a likelihood or least squares; use " + feature("fit.bootstrap()"))
        if profile and not self.solved.has_profiles:
            raise InputError(
                "this model has no profile intervals; use the delta method, or " + feature("fit.bootstrap()")
            )
        query = self.solved.query(quantity, ages, **options)
        critical = student.critical_values(level, self.solved.freedom_of(query.populations, kind))
        estimate = self.solved.estimate(query)
        widths = covariances.scaled_errors(query, estimate, self.solved.errors(query, kind)) * critical[:, None]
        if not profile or not problem.size:
            return query.intervals(estimate, *covariances.wald_limits(query, estimate, widths))
        rises = design_effects.of_quantity(self.solved, query, kind) * critical[:, None] ** 2 / 2
        return query.intervals(estimate, *profile_limits(problem, query, self.solved.solution, estimate, widths, rises))

    def contrast(
        self,
        quantity: QuantityName | None = None,
        ages: Any = None,
        *,
        between: Mapping[str, Sequence[Any]],
        scale: str = "difference",
        level: float = 0.95,
        covariance: str | None = None,
        test: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """How much a quantity differs between two populations, for each combination of the other keys.

        The interval is by the delta method. It allows for whatever the two have in common: the coefficients of a joint
        fit, the means of a pooled one, the baseline of cohorts, or a noisy standard.

        Args:
            quantity, ages, **options: As for `predict`, or a parameter's name or a list of them; by default all
                parameters. Rows of `new` are compared at both values of a covariate that they lack.
            between: A first and a second value for one key or more, such as `{"sex": ("female", "male")}`. The first
                may be a list or a slice, of which each is compared with the second. A further key with a single value
                selects, as in `{"sex": ("female", "male"), "year": 2012}`.
            scale: `"difference"`, the first less the second; or `"ratio"`, the first over the second, whose interval
                is symmetric in its logarithm.
            level: The confidence of the intervals.
            covariance: As for `standard_errors`.
            test: Whether to add `se`, and the two-sided `p_value` of no difference.

        Returns:
            `estimate`, `lower` and `upper`, by the other keys and `age` or `parameter`. The table's `plot()` draws it.

        Example:
            fit.contrast("life_expectancy", [65], between={"sex": ("female", "male")})
        """
        kind = self.solved.kind(covariance)
        gap = gaps.contrast(self.solved, quantity, ages, between, scale, options)
        return gaps.by_delta_method(gap, kind, level, test)

    def decompose(
        self,
        quantity: QuantityName = "life_expectancy",
        ages: Any = None,
        *,
        between: Mapping[str, Sequence[Any]],
        path: str = "proportional",
        level: float = 0.95,
        covariance: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The difference of `contrast`, split into a part for each estimated parameter. The parts add up to it.

        All parameters move together from the second population's values to the first's, and each is credited with the
        change that it causes on the way (Horiuchi, Wilmoth and Pletcher 2008). The parts of a level and a slope depend
        on the age at which the level is taken, which is the fit's `origin`.

        Args:
            quantity, ages, between, level, covariance, **options: As for `contrast`.
            path: `"proportional"` moves parameters that must be positive in equal ratios, and the others in equal
                steps. `"linear"` moves all in equal steps.

        Returns:
            `estimate`, `lower` and `upper`, by the other keys, `age` and `parameter`. The table's `plot()` draws it.
        """
        kind = self.solved.kind(covariance)
        gap = gaps.decomposition(self.solved, quantity, ages, between, path, options)
        return gaps.by_delta_method(gap, kind, level)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        seed: int = 0,
        kind: str | None = None,
        cluster: str | Sequence[str] | None = None,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> "Bootstrap":
        """Refit to resampled data. A population's replicates depend only on the seed, its keys and its own fit.

        Args:
            replicates: How many for each fit.
            seed: A whole number, 0 or more.
            kind: By default that of the fit's covariance. `"parametric"`, for `"model"`, draws from the fitted model;
                `"residual"`, for `"quasi"`, resamples deviance residuals; `"wild"`, for `"sandwich"`, gives each cell
                noise of the size of its own residual; `"observed"` draws around the observed deaths; `"individuals"`
                resamples records, and is the only kind for them.
                A fit with random effects has only `"populations"`, which weights them at random.
            cluster: For records, a column whose rows are resampled together, such as a person's spells; or
                several, such as the dose and the vial if vials are numbered anew for each dose.
            executor, checkpoint, progress: As for `jm.fit`.
        """
        from jaxmort.results.bootstrap_result import bootstrap

        return bootstrap(self, replicates, seed, kind, cluster, executor, checkpoint, progress)

    def residuals(self, kind: str = "deviance") -> pd.DataFrame:
        """`deviance` or `pearson` residuals by population and age, NaN in cells left out.

        Individual records get a row each, with `deviance` or `martingale` residuals.
        """
        return frames.residuals(self.solved.problem, self.solved.solution.theta, kind)

    def r_squared(self) -> pd.DataFrame:
        """R² = 1 − RSS/SST, a row per fit, with the sums `rss` and `sst`, the cells `n` in them and those `left_out`.

        Under least squares it is on the loss's own scale and with its weights, as in a regression. Under a likelihood
        for counts it is on log rates, unweighted, so cells without a death are left out. SST is taken about the mean
        of all cells of a fit, also of a joint one. Age alone explains so much that R² is near 1 even for a law that
        `tests` rejects.
        """
        return explained.r_squared(self.solved)

    def expected(
        self,
        standard: Any = None,
        *,
        bands: Any = None,
        by: Any = None,
        amounts: str | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Actual `deaths` and those `expected`, their `ratio` and the standardised deviation `z`, by group and age.

        Args:
            standard: What to expect in place of this fit: a table, with keys such as `sex` if the data have them too;
                a fit to one population; or a pair (law, dict of its parameters).
            bands: A width such as 5, or the edges of the bands of age. By default the data's cells.
            by: The keys or covariates that name the groups; by default those of the populations.
            amounts: A column of individual records, such as a pension, by which each life is weighted.
            level: Such as 0.95. Adds the ratio's limits `lower` and `upper`, and the table's `plot()` draws them.
        """
        from jaxmort.models.experience import expected

        return expected(self, standard, bands, by, amounts, level)

    def tests(
        self, standard: Any = None, *, bands: Any = None, amounts: str | None = None, dispersion: float = 1
    ) -> pd.DataFrame:
        """The tests of a graduation, a row per fit: χ², standardised deviations, signs, runs, cumulative deviations
        and serial correlation. Neighbouring ages are joined until each cell expects 5 deaths.

        Args:
            standard, bands, amounts: As for `expected`.
            dispersion: A known factor on the variance of the deaths, as where people hold several policies.
        """
        from jaxmort.models.experience import tests

        return tests(self, standard, bands, amounts, dispersion)

    def life_table(
        self,
        ages: Sequence[float] | None = None,
        *,
        radix: float = 100_000,
        new: Any = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """The graduated life table, as from `jm.life_table`, in groups that start at `ages`; the last is open.

        By default it has single years, from the first age of the data to 110 or their last. A `level` adds
        `ex_lower` and `ex_upper`, as `interval` gives them.
        """
        table = frames.life_table(self.solved.problem, self.predict, ages, radix, new)
        return frames.with_limits(table, self.interval, level, new=new)

    def summary(self, *, level: float = 0.95) -> Report:
        """A page to read: the estimates with their errors and intervals, the goodness of fit, and any fit in doubt.

        Beyond six fits it shows how each figure is spread over them. It prints as text, and shows as tables in a
        notebook. The figures themselves are in `interval()`, `coef` and `stats`.
        """
        return summaries.of_fit(self, level)

    def plot(self, kind: QuantityName | None = None, **options: Any) -> Any:
        """Draw a figure with matplotlib. It returns the axes, or an array of them for panels; both have a `figure`.

            fit.plot(year=[1974, 2012])
            fit.plot("life_expectancy", ages=[65], panels="country", labels={"DNK": "Denmark"})

        Args:
            kind: `rates`, `survival`, `components`, `residuals`, `residual_surface`, `parameters`, `coef` or
                `pooling`; a parameter's name; or any quantity or function of `predict`. By default `survival` for an
                experiment on animals, and otherwise `rates`.
            **options: A key or covariate selects populations, as in `sex="female"`. The others are these.

                - What is drawn: `ages`, a range such as `(60, 100)` or particular ages such as `[65]`; `along`, the
                  key on the horizontal axis, or `"age"`; `new`, covariates in place of the data's; `limit`, the most
                  populations or series in a panel; `level` and `method` of the bands; `observed=False` for no
                  points; `standard` for `hazard_ratio`; and the quantity's own options, such as `until`.
                - Where: `panels`, a key or two; `columns`, `sharex`, `sharey`, `figsize`; or your own `ax`.
                - Words: `title`, `xlabel`, `ylabel`; `labels`, a dict of names for keys, their values and
                  parameters; `unit`, that of the ages; `notes=False` for no small print.
                - Looks: `colors`, a list, a dict by a key's values or a colour map; `legend`, False, a location or a
                  dict; `xlim`, `ylim`, `xscale`, `yscale`, `grid`; and line properties such as `linewidth`.
        """
        with loading():
            from jaxmort.plots import draw

        return draw(self, kind, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, which `jm.load` reads."""
        from jaxmort.results.saving import save

        save(self, path)

    def __len__(self) -> int:
        return len(self.stats)

    def _report(self) -> Report:
        problem = self.solved.problem
        table = self.coef if problem.terms.names else self.params
        if problem.terms.names and not key_names(problem.index):
            table = table.droplevel(0)
        return Report(
            summaries.heading(self.solved, self.law.name), [Table("", table), *summaries.of_variation(self.solved)]
        )

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
