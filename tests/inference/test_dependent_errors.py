"""Errors that are unequal, inherited or shared, which a loss or a bootstrap could overlook in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmort.FitWarning", "error::jaxmort.OverdispersionWarning")


def survival(ages):
    return np.exp(-3e-5 / 0.095 * (np.exp(0.095 * ages) - np.exp(0.095 * 40)))


def by_group(ages, **columns):
    count = len(next(iter(columns.values())))
    table = {"group": np.repeat(range(count), len(ages)), "age": np.tile(ages, count)}
    return jm.read(pd.DataFrame(table | {name: values.ravel() for name, values in columns.items()}), by="group")


def cohorts(count, size=20_000, width=1):
    ages = np.arange(40, 96, width)
    deaths = np.random.default_rng(0).multinomial(size, -np.diff(survival(ages), append=0), count)
    return by_group(ages, lx=np.cumsum(deaths[:, ::-1], axis=1)[:, ::-1])


def test_deaths_of_a_life_table_inherit_errors():
    data, ages = cohorts(1, 1_000_000), np.arange(40, 96)
    fit = jm.fit("gompertz", data, loss="deaths")
    (a, b), alive = fit.params.iloc[0], data.values["lx"][0]

    def hazards(a, b):
        return np.diff(a / b * np.exp(b * ages))

    def deaths(hazards):
        return -np.diff(np.exp(-np.cumsum(hazards)), prepend=1)

    fitted, tiny = hazards(a, b), 1e-20  # derivatives by complex steps
    by_parameter = np.column_stack([hazards(a + tiny * 1j, b).imag, hazards(a, b + tiny * 1j).imag]) / tiny
    by_hazard = np.column_stack([deaths(fitted + step).imag for step in np.eye(55) * tiny * 1j]) / tiny
    influence = np.linalg.pinv(by_hazard @ by_parameter * [a, b]) @ by_hazard * [[a], [b]]
    errors = (-np.diff(np.log(alive)) - fitted) / (1 - np.diag(by_parameter @ influence).clip(0))
    assert_allclose(fit.se.iloc[0], np.linalg.norm(influence * errors, axis=1), rtol=0.01)
    assert_allclose(fit.bootstrap(400).se, fit.se, rtol=0.12)


def test_least_absolute_values_have_honest_replicates_and_tests():
    data = cohorts(100)
    spread = jm.fit("gompertz", data, loss="absolute").params["b"].std()
    few = data.take(range(4))
    fit = jm.fit("gompertz", few, loss="absolute")
    assert fit.bootstrap(30).se["b"].mean() == pytest.approx(spread, rel=0.3)
    null = jm.fit("gompertz", few, loss="absolute", fixed={"b": 0.095})
    for call in (lambda: fit.bootstrap(2, kind="parametric"), lambda: jm.lr_test([null, fit])):
        with pytest.warns(jm.OverdispersionWarning, match="differ in size"):
            call()


def test_the_noise_of_counts_is_seen_in_a_dozen_cells():
    def check(data):
        return jm.fit("gompertz", data).se

    with pytest.warns(jm.OverdispersionWarning, match="differ in size"):
        check(cohorts(100, width=5))
    ages = np.arange(40, 96, 5)
    check(by_group(ages, mx=3e-5 * np.exp(0.095 * ages + np.random.default_rng(0).normal(0, 0.05, (100, 12)))))


@pytest.mark.parametrize("loss", ["relative", "chi_square"])
def test_weights_from_noisy_rates_are_warned_of_where_they_bias(loss):
    with pytest.warns(jm.FitWarning, match="low by chance"):
        errors = np.log(jm.fit("gompertz", cohorts(50, 1000), loss=loss).predict("hazard", [65]).iloc[:, 0])
    assert errors.mean() - np.log(3e-5 * np.exp(0.095 * 65)) < -errors.std()
    jm.fit("gompertz", cohorts(50, 1_000_000), loss=loss)


def test_numbers_at_risk_are_not_guessed_in_silence_where_most_die():
    women = jm.datasets.denmark().select(sex="female", year=2012).between(60, 94)
    with pytest.warns(jm.DataWarning, match="guesses the numbers at risk"):
        jm.fit("gompertz", women.regroup(range(60, 96, 5)), loss="binomial", covariance="sandwich")


def test_a_shock_to_all_ages_of_a_year_is_warned_of():
    men = jm.datasets.denmark().select(sex="male").between(60, 89)
    with pytest.warns(jm.OverdispersionWarning, match="whole populations") as caught:
        fit = jm.fit("gompertz", men, formulas={"a": "year"}, covariance="sandwich")
    levels = jm.fit("gompertz", men, fixed={"b": fit.params["b"].iloc[0]}, covariance="sandwich").params["a"]
    factor = stats.linregress(range(len(levels)), np.log(levels)).stderr / fit.coef["se"].iloc[1]
    assert float(str(caught[0].message).split("about ")[1].split()[0]) == pytest.approx(factor, rel=0.15)


def test_noise_in_single_cells_is_no_such_shock():
    rng, ages = np.random.default_rng(0), np.arange(50, 90)
    deaths = rng.poisson(0.6 * np.exp(0.095 * ages + rng.normal(0, 0.1, (30, 40))))
    data = by_group(ages, deaths=deaths, exposure=np.full(deaths.shape, 2e4))
    assert jm.fit("gompertz", data, by=[], covariance="sandwich").stats["dispersion"].item() > 2


def test_a_few_clusters_are_too_few():
    lives = pd.DataFrame({"exit": np.random.default_rng(0).exponential(10, 60), "event": 1, "plate": np.arange(60) % 3})
    with pytest.warns(jm.FitWarning, match="fewer than 5 values of plate"):
        jm.fit("constant", lives).bootstrap(4, cluster="plate")
    with pytest.raises(jm.InputError, match="single plate"):
        jm.fit("constant", jm.read(lives, by="plate")).bootstrap(4, cluster="plate")


def test_few_clusters_get_students_intervals(tmp_path):
    """With equal exposures a constant hazard is the mean of the vials' rates, so their t test is the judge."""
    deaths = np.array([[40, 52, 45, 58, 49, 55], [54, 66, 50, 61, 69, 57]])
    vials = pd.DataFrame({"arm": np.repeat(["c", "t"], 6), "vial": range(12), "weight": deaths.ravel()})
    lives = jm.read(vials.assign(exit=100 / vials["weight"], event=1), by="arm", columns={"weight": "weight"})
    jm.fit("constant", lives).bootstrap(2000, cluster="vial").save(tmp_path / "boot.npz")
    boot, (control, treated) = jm.load(tmp_path / "boot.npz"), deaths / 100
    own = stats.ttest_1samp(control, 0).confidence_interval()
    assert_allclose(boot.interval("c").iloc[0, 1:] - control.mean(), np.array(own) - control.mean(), rtol=0.08)
    peer = stats.ttest_ind(treated, control)
    gap = boot.contrast("c", between={"arm": ("t", "c")}, test=True).iloc[0]
    assert gap["upper"] - gap["lower"] == pytest.approx(np.ptp(peer.confidence_interval()), rel=0.05)
    assert gap["p_value"] == pytest.approx(peer.pvalue, rel=0.2)


def test_several_columns_name_a_cluster_together():
    vial = np.arange(60) // 5
    lives = pd.DataFrame({"exit": np.random.default_rng(0).exponential(10, 60), "event": 1, "label": vial})
    fit = jm.fit("constant", lives.assign(dose=vial // 4, vial=vial % 4))
    assert fit.bootstrap(4, cluster=["dose", "vial"]).params.equals(fit.bootstrap(4, cluster="label").params)
