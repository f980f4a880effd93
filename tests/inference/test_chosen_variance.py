"""A fit's covariance holds for its bootstrap, profiles, tests and comparisons."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmort as jm

AGES = np.arange(50, 90)
RATES = 3e-5 * np.exp(0.095 * (AGES + 0.5))


def simulated(groups, exposure=1e5, noise=0.05, sexes=("female", "male")):
    """Gompertz deaths whose rates are off by a random share in each cell, with no effect of sex."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(groups), sexes, AGES], names=["group", "sex", "age"]).to_frame(
        index=False
    )
    mean = exposure * np.resize(RATES, len(table)) * (rng.gamma(noise**-2, noise**2, len(table)) if noise else 1)
    return jm.read(table.assign(deaths=rng.poisson(mean), exposure=exposure), by=["group", "sex"])


def nested(data, **options):
    null = jm.fit("gompertz", data, by="group", rate="midpoint", **options)
    return null, jm.fit("gompertz", data, formulas={"a": "sex"}, rate="midpoint", **options)


def glm(data, terms):
    """The deviance, the inverse information, the scores and the leverages of a Poisson regression."""
    table = data.to_frame()
    x = np.column_stack([np.ones(len(table)), table["age"] - 70, table["sex"] == "male"])[:, :terms]
    deaths, beta = table["deaths"].to_numpy(), np.array([-3.8, 0.1, 0])[:terms]
    for _ in range(20):
        mean = table["exposure"].to_numpy() * np.exp(x @ beta)
        bread = np.linalg.inv(x.T * mean @ x)
        beta += bread @ x.T @ (deaths - mean)
    leverage = mean * np.sum(x @ bread * x, axis=1)
    return 2 * special.kl_div(deaths, mean).sum(), bread, x * (deaths - mean)[:, None], leverage[:, None]


def test_the_sandwich_test_is_rao_and_scotts():
    # The tested direction is found from the two fits, which differ a little.
    data = simulated(1)
    (small, *_), (large, bread, scores, leverage) = glm(data, 2), glm(data, 3)
    scores = scores / (1 - leverage)
    statistic = (small - large) / ((bread @ scores.T @ scores @ bread)[2, 2] / bread[2, 2])
    test = jm.lr_test(nested(data, covariance="sandwich")).iloc[0]
    assert_allclose([test["statistic"], test["p_value"]], [statistic, stats.f.sf(statistic, 1, 77)], rtol=0.02)


@pytest.mark.parametrize("loss", ["poisson", "rate", "survivors"])
def test_a_sandwich_test_has_its_size(loss):
    p = jm.lr_test(nested(simulated(300), loss=loss, covariance="sandwich"))["p_value"].to_numpy()[::2]
    assert 0.02 < np.mean(p < 0.05) < 0.09
    assert 0.42 < np.mean(p < 0.5) < 0.58


def test_one_fits_choice_is_enough_and_a_contradicted_one_is_warned_of():
    data = simulated(1)
    plain, robust = nested(data), nested(data, covariance="sandwich")
    assert jm.lr_test([robust[0], plain[1]])["p_value"].iloc[0] == jm.lr_test(robust)["p_value"].iloc[0]
    for call in (
        lambda: jm.lr_test(robust, covariance="model"),
        lambda: jm.compare(robust, covariance="model"),
        lambda: robust[1].interval(covariance="model"),
        lambda: robust[1].bootstrap(8, kind="parametric"),
    ):
        with pytest.warns(jm.OverdispersionWarning):
            call()


def test_least_squares_are_tested_by_f():
    null, full = nested(simulated(1), loss="log_rate")
    small, large = null.stats["deviance"].item(), full.stats["deviance"].item()
    assert jm.lr_test([null, full])["p_value"].iloc[0] == pytest.approx(stats.f.sf((small / large - 1) * 77, 1, 77))


def test_criteria_allow_for_the_variance():
    data = simulated(1)
    fits, references = nested(data), [glm(data, 2), glm(data, 3)]
    gain = references[0][0] - references[1][0]
    quasi = jm.compare(fits, covariance="quasi")["aic"]
    assert quasi.diff().iloc[1] == pytest.approx(2 - gain / fits[1].stats["dispersion"].item(), rel=1e-5)
    small, large = (np.trace(bread @ (scores / (1 - h)).T @ scores) for _, bread, scores, h in references)
    sandwich = jm.compare(fits, covariance="sandwich")["aic"]
    assert sandwich.diff().iloc[1] == pytest.approx((2 * (large - small) - gain) / (large / 3), rel=1e-3)


@pytest.mark.parametrize(
    ("loss", "exposure"),
    [
        ("poisson", 1e5),
        ("poisson", 200),
        ("binomial", 1e5),
        ("negative_binomial", 1e5),
        ("rate", 1e5),
        ("survivors", 1e5),
    ],
)
def test_the_default_bootstrap_agrees_with_the_sandwich(loss, exposure):
    fit = jm.fit("gompertz", simulated(1, exposure, sexes=["male"]), loss=loss, covariance="sandwich")
    boot = fit.bootstrap(600)
    assert boot.kind == "wild"
    assert boot.se["b"].item() == pytest.approx(fit.se["b"].item(), rel=0.12)
    assert abs(boot.params["b"].median() - fit.params["b"].item()) < 0.2 * fit.se["b"].item()


def test_a_cell_with_a_parameter_of_its_own_still_has_an_error():
    data = simulated(1, sexes=["male"])
    fit = jm.fit(jm.laws.piecewise(range(51, 60)), data.between(50, 69), covariance="sandwich")
    right = np.sqrt(fit.stats["dispersion"].item() * data.values["deaths"][0, 0]) / 1e5
    assert fit.standard_errors("hazard", [50.5]).iloc[0, 0] == pytest.approx(right, rel=1e-3)


def test_a_profile_follows_the_sandwich():
    fit = jm.fit("gompertz", simulated(1), covariance="sandwich")
    profile, delta = (fit.interval(method=method).eval("upper - lower") for method in ("profile", "delta"))
    assert_allclose(profile, delta, rtol=0.01)


@pytest.mark.parametrize("loss", ["survivors", "cloglog_survival", "logit_survival"])
def test_errors_of_survivors_accumulate(loss):
    fit = jm.fit("gompertz", simulated(200, noise=0), loss=loss)
    assert np.sqrt(np.mean(fit.se["b"] ** 2)) == pytest.approx(fit.params["b"].std(), rel=0.15)
    with pytest.warns(jm.OverdispersionWarning, match="inherits"):
        fit.standard_errors(covariance="model")


def test_unequal_errors_under_least_squares_are_warned_of():
    with pytest.warns(jm.OverdispersionWarning, match="differ in size"):
        jm.fit("gompertz", simulated(10), loss="rate").standard_errors()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jm.fit("gompertz", simulated(10, exposure=1e8), loss="log_rate").standard_errors()


def test_sparse_counts_are_overdispersed_only_if_they_are():
    rng, ages = np.random.default_rng(0), np.tile(np.arange(90), 500)
    table = pd.DataFrame({"county": np.repeat(range(500), 90), "age": ages, "exposure": 40.0})
    mean = 40 * 2e-5 * np.exp(0.1 * (ages + 0.5))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = jm.fit("gompertz", jm.read(table.assign(deaths=rng.poisson(mean)), by="county"))
    assert (fit.stats["dispersion"] > 1.6).mean() > 0.03
    with pytest.warns(jm.FitWarning, match="many cells without a death"):
        fit.standard_errors(covariance="quasi")
    with pytest.warns(jm.OverdispersionWarning):  # each death is counted twice, and the deviance is still small
        jm.fit("gompertz", jm.read(table.assign(deaths=2 * rng.poisson(mean / 2)), by="county"))
