"""Predictions and life tables from a fit, against closed forms and SciPy's integrals."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import jaxmort as jm

A, B, ORIGIN = 2e-4, 0.1, 20


def known(law, params, first=20, **options):
    """A fit with every parameter held at a given value."""
    data = pd.DataFrame({"age": np.arange(first, first + 20), "deaths": 1.0, "exposure": 100.0})
    return jm.fit(law, data, fixed=params, **options)


@pytest.fixture(scope="module")
def fit():
    return known("gompertz", {"a": A, "b": B}, origin=ORIGIN)


def hazard(age):
    return A * np.exp(B * (np.asarray(age) - ORIGIN))


def survival(age):
    return np.exp(-(hazard(age) - A) / B)


def expectancy(age):
    return np.exp(hazard(age) / B) * special.exp1(hazard(age) / B) / B


def integral(function, age, until=200):
    return integrate.quad(function, age, until, epsrel=1e-12, limit=200)[0] / survival(age)


EXPECTED = [
    ("hazard", {}, hazard),
    ("cumulative_hazard", {}, lambda x: -np.log(survival(x))),
    ("survival", {}, survival),
    ("density", {}, lambda x: hazard(x) * survival(x)),
    ("qx", {"width": 5}, lambda x: 1 - survival(x + 5) / survival(x)),
    ("mx", {}, lambda x: np.log(survival(x) / survival(x + 1))),
    ("aging_rate", {}, lambda x: B),
    ("life_expectancy", {}, expectancy),
    ("life_expectancy", {"until": 101}, lambda x: integral(survival, x, 101)),
    ("lifespan_disparity", {}, lambda x: integral(lambda t: hazard(t) * survival(t) * expectancy(t), x, 120)),
    ("median_age_at_death", {}, lambda x: x + np.log1p(B * np.log(2) / hazard(x)) / B),
    ("modal_age_at_death", {}, lambda x: max(x, ORIGIN + np.log(B / A) / B)),
    ("annuity", {"interest": 0.03}, lambda x: integral(lambda t: 1.03 ** (x - t) * survival(t), x)),
    ("annuity_due", {"interest": 0.03}, lambda x: sum(1.03**-k * survival(x + k) for k in range(120)) / survival(x)),
    (
        "annuity_due",
        {"interest": 0, "until": 101},
        lambda x: sum(survival(x + k) for k in range(int(np.ceil(101 - x)))) / survival(x),
    ),
]


@pytest.mark.parametrize(("quantity", "options", "exact"), EXPECTED, ids=[case[0] for case in EXPECTED])
def test_gompertz(fit, quantity, options, exact):
    ages = [20, 65.5, 90]
    np.testing.assert_allclose(fit.predict(quantity, ages, **options).iloc[0], [exact(x) for x in ages], rtol=1e-7)


def test_a_users_function(fit):
    assert fit.predict(lambda p: jnp.log(2) / p["b"]).iloc[0, 0] == pytest.approx(np.log(2) / B)
    np.testing.assert_allclose(fit.predict(lambda p, ages: p["b"] * ages, [30, 40]).iloc[0], [3, 4])


def test_life_table_is_that_of_the_law(fit):
    table = fit.life_table()
    assert table["age"].tolist() == list(range(20, 111))
    np.testing.assert_allclose(table["lx"], 1e5 * survival(table["age"]), rtol=1e-9)
    np.testing.assert_allclose(table["ex"], expectancy(table["age"]), rtol=1e-8)
    np.testing.assert_allclose(table["Tx"], table["Lx"][::-1].cumsum()[::-1], rtol=1e-8)
    np.testing.assert_allclose(table["mx"], table["dx"] / table["Lx"])
    assert table["ax"][:-1].between(0.3, 0.51).all()
    assert (table["qx"].iloc[-1], table["width"].iloc[-1]) == (1, np.inf)


def test_life_ends_at_omega():
    fit = known("demoivre", {"omega": 100.5}, origin=ORIGIN)
    np.testing.assert_allclose(fit.predict("life_expectancy", [20, 100]).iloc[0], [40.25, 0.25], rtol=1e-6)
    with pytest.warns(jm.FitWarning, match="undefined.*at age 101"):
        table = fit.life_table().set_index("age")
    assert (table.loc[101:, ["lx", "dx", "Lx", "Tx"]] == 0).all(axis=None)


def test_a_stepwise_hazard_is_integrated_exactly():
    fit = known(jm.laws.piecewise([33.3]), {"c1": 0.01, "c2": 0.2})
    reach = np.exp(-0.01 * 13.3)
    assert fit.predict("life_expectancy").iloc[0, 0] == pytest.approx((1 - reach) / 0.01 + reach / 0.2, rel=1e-9)


def test_it_is_said_where_a_law_gives_no_answer(fit):
    with pytest.warns(jm.FitWarning, match="infinite.*never reaches zero"):
        endless = known("gompertz", {"a": 0.01, "b": -0.05}, origin=ORIGIN).predict("life_expectancy", [20, 30, 40])
    assert np.isinf(endless).all(axis=None)
    with pytest.warns(jm.FitWarning, match="undefined.*at age 10"):
        assert np.isnan(fit.predict("survival", [10, 30, 40]).iloc[0, 0])
    with pytest.warns(jm.FitWarning, match="does not cover: it begins at 20"):
        fit.predict("life_expectancy", [0, 30, 40])
    with pytest.warns(jm.FitWarning, match="turns negative"):
        assert np.isnan(known("quadratic", {"A": 0.01, "B": 0, "C": -1e-6}).predict("life_expectancy").iloc[0, 0])


def test_frailty_of_the_survivors():
    fit = known("gamma_gompertz_makeham", {"a": A, "b": B, "sigma2": 0.3, "c": 1e-3}, origin=ORIGIN)
    ages = np.array([20, 90])
    mean = 1 / (1 - 0.3 * np.log(survival(ages)))
    np.testing.assert_allclose(fit.predict("mean_frailty", ages).iloc[0], mean)
    np.testing.assert_allclose(fit.predict("baseline_hazard", ages).iloc[0], hazard(ages) + 1e-3)
    np.testing.assert_allclose(fit.predict("component_hazard", ages), [mean * hazard(ages), [1e-3, 1e-3]])


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        ("hazzard", {}, "did you mean 'hazard'"),
        ("hazard", {"interest": 0.03}, "unknown option of hazard"),
        ("hazard", {"ages": [np.nan]}, "list of numbers"),
        ("annuity", {}, "needs interest="),
        ("life_expectancy", {"ages": [50], "until": 40}, "until must not be below"),
        ("mean_frailty", {}, "one frailty"),
        ("component_share", {}, "no components"),
        ("hazard", {"new": {"sex": "male"}}, "this fit has none"),
    ],
)
def test_bad_requests(fit, quantity, options, message):
    with pytest.raises(jm.InputError, match=message):
        fit.predict(quantity, **options)
