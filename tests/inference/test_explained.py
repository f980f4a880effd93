"""R², against regressions by SciPy and NumPy and against sums written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import linregress

import jaxmort as jm

AGES = np.arange(60, 80)


def rates_of(data):
    return data.values["deaths"] / data.values["exposure"]


def share(observed, fitted, weight=1):
    weight = np.broadcast_to(weight, observed.shape)
    about_mean = observed - np.average(observed, weights=weight)
    return 1 - np.sum(weight * (observed - fitted) ** 2) / np.sum(weight * about_mean**2)


def gompertz(fit, x):
    return fit.params[["a"]].to_numpy() * np.exp(fit.params[["b"]].to_numpy() * x)


@pytest.fixture(scope="module")
def both(denmark):
    return denmark.select(year=2012).between(60, 79)


def test_least_squares_on_log_rates_gives_the_squared_correlation(both, engine):
    table = jm.fit("gompertz", both, loss="log_rate", rate="start").r_squared()
    expected = [linregress(AGES, np.log(rates)).rvalue ** 2 for rates in rates_of(both)]
    np.testing.assert_allclose(table["r_squared"], expected, rtol=1e-8)
    np.testing.assert_allclose(table["sst"], 20 * np.log(rates_of(both)).var(axis=1))
    assert table.index.equals(both.index)


def test_weighted_squares_keep_their_weights(both):
    fit = jm.fit("gompertz", both, loss="chi_square", rate="start")
    expected = [share(v, m, 1 / v) for v, m in zip(rates_of(both), gompertz(fit, AGES))]
    np.testing.assert_allclose(fit.r_squared()["r_squared"], expected)
    np.testing.assert_allclose(fit.r_squared()["rss"], fit.stats["deviance"])


def test_a_joint_likelihood_has_one_mean_of_log_rates(both):
    fit = jm.fit("gompertz", both, formulas={"a": "sex"}, rate="midpoint")
    expected = share(np.log(rates_of(both)), np.log(gompertz(fit, AGES + 0.5)))
    assert fit.r_squared()[["r_squared", "n"]].to_numpy().tolist() == [[pytest.approx(expected), 40]]


def test_binomial_counts_are_compared_as_mean_hazards():
    widths, deaths = np.array([1, 4, 5, 10]), np.array([3, 30, 90, 400])
    table = pd.DataFrame({"age": [60, 61, 65, 70], "width": widths, "deaths": deaths, "at_risk": 1000})
    fit = jm.fit("gompertz", table)
    hazards = np.diff(gompertz(fit, np.array([60, 61, 65, 70, 80]))[0]) / fit.params["b"].item()
    expected = share(np.log(-np.log(1 - deaths / 1000) / widths), np.log(hazards / widths))
    assert fit.r_squared()["r_squared"].item() == pytest.approx(expected)


def test_cells_without_deaths_are_counted_and_failed_fits_have_none():
    deaths = {"some": [0, 2, 3, 9, np.nan], "none": [0] * 5, "level": [4] * 5}
    table = pd.concat(
        pd.DataFrame({"group": name, "age": range(60, 65), "deaths": counts, "exposure": 100})
        for name, counts in deaths.items()
    )
    with pytest.warns(jm.FitWarning, match="no_deaths"):
        fit = jm.fit("gompertz", table, rate="midpoint")
    found = fit.r_squared()
    expected = share(np.log([0.02, 0.03, 0.09]), np.log(gompertz(fit, np.array([61.5, 62.5, 63.5]))[2]))
    assert found.loc["some", ["r_squared", "n", "left_out"]].tolist() == [pytest.approx(expected), 3, 2]
    assert found.loc[["none", "level"], "r_squared"].isna().all()


def test_random_effects_count_as_fitted(denmark):
    data = denmark.select(sex="male", year=range(1980, 2011, 10)).between(60, 79)
    fit = jm.fit("gompertz", data, random={"year": ["a"]}, rate="midpoint")
    expected = share(np.log(rates_of(data)), np.log(gompertz(fit, AGES + 0.5)))
    assert fit.r_squared()["r_squared"].item() == pytest.approx(expected)


def test_each_cohort_has_its_own(denmark):
    cohorts = denmark.cohorts().select(sex="male", cohort=[1915, 1920, 1925]).between(60, 79)
    fit = jm.fit_cohort_frailty(cohorts, baseline="gompertz")
    expected = [share(*pair) for pair in zip(np.log(rates_of(cohorts)), np.log(fit.predict("mx").to_numpy()))]
    np.testing.assert_allclose(fit.r_squared()["r_squared"], expected)


def test_records_are_refused():
    fit = jm.fit("constant", pd.DataFrame({"entry": 0, "exit": [1.0, 2, 3], "event": 1}))
    with pytest.raises(jm.InputError, match="individual records have none"):
        fit.r_squared()
