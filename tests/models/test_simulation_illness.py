"""Health histories and competing risks against Markov chains and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import jaxmort as jm

N = 60_000
FRAIL = {"a": 1e-4, "b": 0.1, "sigma2": 0.5}
DIAGNOSES = {"cancer": 0.25, "heart": 0.75}
CAUSES = {"healthy": {"other": 1}, "cancer": {"tumour": 0.8, "other": 0.2}, "heart": {"other": 0.4, "infarct": 0.6}}


def generator(onset):
    """Of the states healthy, cancer and heart."""
    return np.array([[-onset, 0.25 * onset, 0.75 * onset], [0.05, -0.05, 0], [0.3, 0, -0.3]])


def states(age):
    return (linalg.expm(generator(0.02) * min(age, 20)) @ linalg.expm(generator(0.1) * max(age - 20, 0)))[0]


@pytest.fixture(scope="module")
def markov():
    rates = {"onset": {0: 0.02, 20: 0.1}, "recovery": {"cancer": 0.05, "heart": 0.3}}
    return jm.simulate_illness("constant", {"c": 0.02}, N, diagnoses=DIAGNOSES, causes=CAUSES, until=50, **rates)


def test_prevalence_is_that_of_the_markov_chain(markov):
    ages = [0, 10, 22.5, 50]
    np.testing.assert_allclose(markov.prevalence(ages), np.transpose([states(age) for age in ages]), atol=0.01)


def test_years_and_deaths_are_those_of_the_markov_chain(markov):
    years = integrate.quad_vec(lambda age: states(age) * np.exp(-0.02 * age), 0, 50, points=[20])[0]
    np.testing.assert_allclose(markov.years().loc[0], years, atol=0.2)
    deaths = markov.deaths().loc[0].sum(axis=1)
    expected = N * 0.02 * years @ pd.DataFrame(CAUSES).fillna(0).T[deaths.index].to_numpy()
    assert np.all(np.abs(deaths - expected) < 4 * np.sqrt(expected))


def test_spells_fill_the_lives_that_simulate_gives(markov):
    np.testing.assert_array_equal(markov.records.exit, jm.simulate("constant", {"c": 0.02}, N, until=50).exit)
    person = markov.spells.groupby("person")
    np.testing.assert_array_equal(markov.spells["start"], person["end"].shift(fill_value=0))
    np.testing.assert_array_equal(person["end"].last(), markov.records.exit)
    np.testing.assert_array_equal(markov.records.covariates["cause"].isna(), markov.records.event == 0)


def test_recovery_depends_on_age_and_on_time_in_the_state():
    recovery = pd.DataFrame({0: [0.0, 0.0], 1: [1.0, 3.0], 2: [0.2, 0.2]}, index=[0, 100])
    spells = jm.simulate_illness("constant", {"c": 0}, 5000, onset=0.05, recovery=recovery, until=250).spells
    for starts, rate in (((0, 97), 1), ((100, 170), 3)):
        ill = spells[(spells["state"] == "ill") & spells["start"].between(*starts)]

        def cdf(t, rate=rate):
            return -np.expm1(-rate * np.clip(t - 1, 0, 1) - 0.2 * np.maximum(t - 2, 0))

        assert stats.kstest(ill["end"] - ill["start"], cdf).pvalue > 1e-3


@pytest.mark.parametrize("strength", [0, 1])
def test_the_ill_are_frailer_than_the_healthy(strength):
    histories = jm.simulate_illness("gamma_gompertz", FRAIL, N, onset=0.02, recovery=0.1, strength=strength, until=50)
    alive = histories.records.to_frame().query("event == 0")
    factor = np.exp(strength * (alive["frailty"] - 1))
    onset, total = 0.02 * factor, 0.02 * factor + 0.1 / factor
    chance, ill = onset / total * -np.expm1(-50 * total), alive["state"] == "ill"
    assert abs(ill.sum() - chance.sum()) < 4 * np.sqrt(np.sum(chance * (1 - chance)))
    gap = alive["frailty"][ill].mean() - alive["frailty"][~ill].mean()
    assert gap > 0.5 if strength else abs(gap) < 0.03


def test_deaths_from_a_disaster_have_their_own_cause():
    histories = jm.simulate_illness(
        "constant", {"c": 0.02}, 10_000, onset=0.1, cohort=[1900, 1905], disaster={1910: 0.5}, until=20
    )
    deaths = histories.deaths().xs("disaster", level="cause")
    assert deaths.idxmax(axis=1).tolist() == [10, 5]
    expected = 10_000 * np.exp(-0.02 * np.array([10, 5])) * -np.expm1(-0.52) * 0.5 / 0.52
    np.testing.assert_allclose(deaths.sum(axis=1), expected, rtol=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diagnoses": {"a": 0.5, "b": 0.4}}, "sum to 0.9"),
        ({"diagnoses": {"a": 1.5, "b": -0.5}}, "between 0 and 1"),
        ({"causes": {"healthy": {"a": 1}, "ill": {"a": 0.7}}}, "causes when ill must sum to 1"),
        ({"causes": {"ill": {"a": 1}}}, "each of healthy, ill"),
        ({"onset": -0.1}, "onset must be finite and not negative"),
        ({"recovery": {0: 0.1, 60: -1}}, "is -1 at age 60"),
        ({"onset": {40: 0.1}}, "must start at age 0"),
        ({"law": jm.frailty("constant", "positive_stable"), "params": {"c": 0.1, "nu": 0.5}}, "strength=0"),
    ],
)
def test_bad_rates_and_probabilities_are_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.simulate_illness(**{"law": "constant", "params": {"c": 0.1}, "lives": 10, "onset": 0.1} | options)


def test_competing_risks_solve_the_forward_equations():
    rates = pd.DataFrame({"cancer": [1e-9, 0.0, 0.01, 0.1], "heart": [1e-5, 0.0, 0.03, 0.05]}, index=[30, 40, 45, 70])
    table = jm.competing_risks(rates, [30, 42, 57.5, 110])
    for age in (30, 42, 57.5, 110):
        state = np.eye(6)[0]  # three probabilities and their integrals
        for (cancer, heart), width in zip(rates.to_numpy(), np.diff(np.minimum([30, 40, 45, 70, 999], age))):
            system = np.eye(6, k=3)
            system[0, :3] = -cancer - heart, cancer, heart
            state = state @ linalg.expm(system * width)
        np.testing.assert_allclose(table.loc[age].to_numpy().T.ravel(), state, rtol=1e-10)


def test_competing_risks_take_constant_rates_and_refuse_bad_ones():
    table = jm.competing_risks({"a": 0.01, "b": 0.03}, 2000).loc[2000]
    np.testing.assert_allclose(table["probability"], [0, 0.25, 0.75], atol=1e-12)
    np.testing.assert_allclose(table["years"], [25, 0.25 * 1975, 0.75 * 1975])
    with pytest.raises(jm.InputError, match="in the column b"):
        jm.competing_risks({"a": 0.01, "b": -0.03}, 10)
    with pytest.raises(jm.InputError, match="start at age 30"):
        jm.competing_risks(pd.DataFrame({"a": [0.1]}, index=[30]), 10)
