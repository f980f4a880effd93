"""Standard errors, intervals and bootstraps, against the formulas of a Poisson GLM and against SciPy."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxmort as jm

AGES = np.arange(60, 90)
X = np.column_stack([np.ones(30), AGES + 0.5])


@pytest.fixture(scope="module")
def fit(women_2012):
    return jm.fit("gompertz", women_2012, ages=(60, 89), rate="midpoint")


@pytest.fixture(scope="module")
def glm(fit):
    """The deaths, their fitted means, and the inverse information of the GLM's coefficients."""
    deaths, exposure = (fit.data.values[name][0] for name in ("deaths", "exposure"))
    mean = exposure * np.exp(X @ [np.log(fit.params["a"].item()), fit.params["b"].item()])
    return deaths, mean, np.linalg.inv(X.T * mean @ X)


def test_kinds_of_covariance(fit, glm):
    deaths, mean, bread = glm
    dispersion = np.sum((deaths - mean) ** 2 / mean) / 28
    scores = X * ((deaths - mean) / (1 - mean * np.sum(X @ bread * X, axis=1)))[:, None]
    assert fit.stats["dispersion"].item() == pytest.approx(dispersion)
    for kind, expected in (
        ("model", bread),
        ("quasi", dispersion * bread),
        ("sandwich", bread @ scores.T @ scores @ bread),
    ):
        np.testing.assert_allclose(fit.covariance(kind), expected, rtol=1e-6)
    quasi = fit.interval(covariance="quasi", level=0.9).iloc[1]
    assert quasi.upper - quasi.estimate == pytest.approx(stats.t.ppf(0.95, 28) * np.sqrt(dispersion * bread[1, 1]))


def test_residuals(fit, glm):
    deaths, mean, _ = glm
    np.testing.assert_allclose(fit.residuals("pearson").iloc[0], (deaths - mean) / np.sqrt(mean))
    np.testing.assert_allclose(
        fit.residuals().iloc[0], np.sign(deaths - mean) * np.sqrt(2 * special.kl_div(deaths, mean))
    )


def test_overdispersion_is_warned_of_once_and_only_where_it_is_ignored(denmark):
    options = {"ages": (60, 89), "rate": "midpoint"}
    with pytest.warns(jm.OverdispersionWarning, match="fits are overdispersed") as caught:
        jm.fit("gompertz", denmark, **options)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jm.fit("gompertz", denmark, covariance="quasi", **options)


def test_delta_interval_of_the_hazard(fit, glm):
    row = np.array([1, 80])
    half = 1.959964 * np.sqrt(row @ glm[2] @ row)
    interval = fit.interval("hazard", [80])
    assert interval.index.names == ["sex", "year", "age"]
    np.testing.assert_allclose(interval.iloc[0], interval["estimate"].item() * np.exp([0, -half, half]), rtol=1e-7)


@pytest.mark.parametrize(
    ("quantity", "exact"),
    [
        ("life_expectancy", lambda mu, b: np.exp(mu / b) * special.exp1(mu / b) / b),
        ("median_age_at_death", lambda mu, b: np.log1p(b * np.log(2) / mu) / b),
        ("modal_age_at_death", lambda mu, b: np.log(b / mu) / b),
    ],
)
def test_delta_errors_of_lifetime_quantities(fit, glm, quantity, exact):
    theta = np.array([np.log(fit.params["a"].item()), fit.params["b"].item()])
    gradient = optimize.approx_fprime(theta, lambda t: exact(np.exp(t[0] + 65 * t[1]), t[1]), 1e-8)
    assert fit.standard_errors(quantity, [65]).iloc[0, 0] == pytest.approx(
        np.sqrt(gradient @ glm[2] @ gradient), rel=1e-3
    )


@pytest.mark.usefixtures("engine")
def test_profile_intervals_near_a_bound(quick_kernels):
    exposure = np.full(30, 2000.0)
    deaths = np.random.default_rng(1).poisson(exposure * 2e-5 * np.exp(0.1 * (AGES + 0.5)))
    fit = jm.fit("makeham", pd.DataFrame({"age": AGES, "deaths": deaths, "exposure": exposure}), rate="midpoint")

    def excess(rates, start, bounds):
        """The least deviance under a constraint, beyond that of the fit."""
        options = {"xatol": 1e-9, "fatol": 1e-9}
        found = optimize.minimize(
            lambda t: 2 * special.kl_div(deaths, exposure * rates(*t)).sum(),
            start,
            method="Nelder-Mead",
            bounds=bounds,
            options=options,
        )
        return found.fun - fit.stats["deviance"].item()

    x, chi2 = AGES + 0.5 - 80, stats.chi2.ppf(0.95, 1)
    interval = fit.interval(method="profile").droplevel(0)
    assert interval.loc["c", "lower"] == 0
    assert excess(lambda a, b: np.exp(a + b * x) + interval.loc["c", "upper"], [-3, 0.1], None) == pytest.approx(
        chi2, abs=3e-3
    )
    for b in interval.loc["b", ["lower", "upper"]]:
        assert excess(lambda a, c, b=b: np.exp(a + b * x) + c, [-3, 1e-3], [(-9, 0), (0, 1)]) == pytest.approx(
            chi2, abs=3e-3
        )
    for mu in fit.interval("hazard", [80], method="profile").iloc[0, 1:]:
        rise = excess(lambda b, c, mu=mu: (mu - c) * np.exp(b * x) + c, [0.1, 1e-3], [(0, 1), (0, 0.02)])
        assert rise == pytest.approx(chi2, abs=3e-3)


@pytest.mark.parametrize(
    ("kind", "covariance"), [("parametric", "model"), ("observed", "model"), ("residual", "quasi")]
)
def test_bootstrap_errors_agree_with_their_formulas(fit, kind, covariance):
    boot = fit.bootstrap(2000, kind=kind)
    np.testing.assert_allclose(boot.se, fit.standard_errors(covariance=covariance), rtol=0.06)
    assert abs(boot.params["b"].mean() - fit.params["b"].item()) < 0.1 * boot.se["b"].item()
    assert boot.stats["failed"].item() == 0


@pytest.mark.parametrize("loss", ["binomial", "log_rate"])
def test_bootstraps_under_other_losses(women_2012, glm, loss):
    fit = jm.fit("gompertz", women_2012, ages=(60, 89), loss=loss)
    expected = {"parametric": fit.se["b"].item(), "residual": fit.standard_errors(covariance="quasi")["b"].item()}
    weights = np.linalg.pinv(X)[1]  # a log rate has a variance of about one over its deaths
    expected["observed"] = np.sqrt(weights**2 @ (1 / glm[0])) if loss == "log_rate" else expected["parametric"]
    for kind, error in expected.items():
        assert fit.bootstrap(1000, kind=kind).se["b"].item() == pytest.approx(error, rel=0.08), kind


def test_bootstrap_intervals_are_the_quantiles_of_the_replicates(fit):
    boot = fit.bootstrap(1000, seed=3)
    b, estimate = boot.params["b"].to_numpy(), fit.params["b"].item()
    np.testing.assert_allclose(boot.interval(level=0.9).iloc[1], [estimate, *np.quantile(b, [0.05, 0.95])])
    shifted = stats.norm.cdf(2 * stats.norm.ppf(np.mean(b < estimate)) + stats.norm.ppf([0.025, 0.975]))
    np.testing.assert_allclose(boot.interval(method="bias_corrected").iloc[1, 1:], np.quantile(b, shifted))

    curves = np.exp(np.log(boot.params[["a"]].to_numpy()) + np.outer(b, AGES))
    np.testing.assert_allclose(boot.predict("hazard"), curves)
    band, pointwise = (boot.interval("hazard", method=method) for method in ("simultaneous", "percentile"))
    held = [
        ((curves >= t["lower"].to_numpy()) & (curves <= t["upper"].to_numpy())).all(axis=1).mean()
        for t in (band, pointwise)
    ]
    assert held[0] == pytest.approx(0.95, abs=0.002)
    assert held[1] < 0.9


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_replicates_depend_on_the_seed_and_the_population_alone(denmark, fit, kind):
    among_others = jm.fit("gompertz", denmark, ages=(60, 89), rate="midpoint").bootstrap(150, seed=7, kind=kind).params
    alone = fit.bootstrap(5000, seed=7, kind=kind).params
    np.testing.assert_allclose(among_others.loc["female", 2012], alone[:150], rtol=1e-12)
    assert alone["b"].nunique() > 4950  # a few share their sufficient statistics by chance
    assert not np.any(fit.bootstrap(150, seed=8, kind=kind).params.to_numpy() == alone[:150].to_numpy())


def test_failed_replicates_are_counted_and_shown():
    few = pd.DataFrame({"age": AGES, "deaths": 1.0 * (AGES == 75), "exposure": 10.0})
    with pytest.warns(jm.FitWarning, match="replicates failed.*no_deaths"):
        boot = jm.fit("constant", few).bootstrap(1000)
    failed = boot.stats["failed"].item()
    assert failed == pytest.approx(1000 * np.exp(-1), abs=50)
    assert boot.params["c"].isna().sum() == (boot.status == "no_deaths").sum() == failed
    assert f"{failed} failed" in repr(boot)


def test_mixture_components_keep_their_identity():
    # The two groups start at nearly the same level, so the order by `a` changes between replicates.
    law, ages = jm.laws.get("gompertz_mixture_2"), np.arange(0, 100)
    truth = {"a1": 1.01e-4, "b1": 0.2, "a2": 1e-4, "b2": 0.08, "rho1": 0.3}
    rates = np.diff(law.cumulative_hazard(truth, np.arange(101.0)))
    boot = jm.fit(law, pd.DataFrame({"age": ages, "deaths": 1e4 * rates, "exposure": 1e4})).bootstrap(200)
    assert 0.1 < (boot.params["a1"] < boot.params["a2"]).mean() < 0.9
    assert (boot.params["b1"] > boot.params["b2"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "at least 1"),
        ({"seed": -1}, "at least 0"),
        ({"kind": "individuals"}, "only individual records"),
    ],
)
def test_bad_bootstrap_options(fit, options, message):
    with pytest.raises(jm.InputError, match=message):
        fit.bootstrap(**options)
