"""Figures of predicted quantities hold the values of closed forms, on the right axis."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import exp1

import jaxmort as jm
from jaxmort.inference.quantities import KINDS

ONE = {"country": "A", "sex": "female", "year": 2000}
A, B = 2e-5, 0.1  # of that one


def expectancy(a, b, age):
    z = a / b * np.exp(b * age)
    return np.exp(z) * exp1(z) / b


def alive(age, since=60):
    return np.exp(-A / B * (np.exp(B * age) - np.exp(B * since)))


def named(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def towns(key, values):
    levels = np.random.default_rng(0).uniform(1, 2, len(values))
    ages = np.arange(60, 80)
    rows = (
        pd.DataFrame({key: v, "age": ages, "deaths": 200 * k * np.exp(B * (ages - 60))}) for v, k in zip(values, levels)
    )
    return jm.read(pd.concat(rows).assign(exposure=1e5), by=key), levels


def test_life_expectancy_runs_over_the_years_with_a_band_for_each_series(exact):
    fit, truth = exact
    ax = fit.plot("life_expectancy", ages=[65], country="C")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Year", "Life expectancy at 65 (years)")
    assert (ax.get_title("left"), list(named(ax)), len(ax.collections)) == ("Gompertz: C", ["female", "male"], 2)
    x, y = named(ax)["male"].get_data()
    assert_allclose([x, y], [range(2000, 2012), expectancy(truth.loc["C", "male"]["a"], B, 65)], rtol=1e-5)
    limits = fit.interval("life_expectancy", [65]).loc["C", "male"]
    assert_allclose(
        np.ptp(ax.collections[1].get_paths()[0].vertices[:, 1]), limits["upper"].max() - limits["lower"].min()
    )


def test_a_range_of_ages_gives_a_curve_by_age(exact):
    x, y = exact[0].plot("life_expectancy", ages=(60, 90), level=None, **ONE).lines[0].get_data()
    assert_allclose([x, y], [range(60, 91), expectancy(A, B, x)], rtol=1e-5)


@pytest.mark.parametrize(
    ("quantity", "right"),
    [
        ("hazard", lambda x: A * np.exp(B * x)),
        ("qx", lambda x: 1 - alive(x + 1, x)),
        ("dx", lambda x: alive(x) - alive(x + 1)),
        ("log_odds", lambda x: np.log(1 / alive(x) - 1)),
        ("density", lambda x: A * np.exp(B * x) * alive(x)),
        ("aging_rate", lambda x: B + 0 * x),
    ],
)
def test_points_and_curve_both_follow_the_true_law(exact, quantity, right):
    points, curve = exact[0].plot(quantity, level=None, **ONE).lines
    assert len(points.get_xdata()) >= 19
    assert_allclose(points.get_ydata(), right(points.get_xdata()), rtol=2e-3, atol=1e-3 * (quantity == "log_odds"))
    assert_allclose(curve.get_ydata()[1:], right(curve.get_xdata()[1:]), rtol=1e-4)


def test_the_observed_rate_of_ageing_is_the_datas_own_and_noise_joins_ages(women_2012):
    fit = jm.fit("gompertz", women_2012, ages=(40, 89), covariance="quasi")
    cells = women_2012.between(40, 89).values
    rates = (cells["deaths"] / cells["exposure"])[0]
    raw, joined = (fit.plot("aging_rate", level=None, binned=binned).lines[0] for binned in (False, None))
    assert_allclose(raw.get_data(), [range(41, 90), np.diff(np.log(rates))])
    assert_allclose(joined.get_data(), [range(45, 90, 5), np.diff(np.log(rates.reshape(10, 5).sum(axis=1))) / 5])


def test_ratios_to_the_laws_own_standard_and_to_another(exact):
    fit, standard = exact[0], ("gompertz", {"a": A, "b": B})
    men = fit.data.select(country="A", sex="male", year=2000)
    related = jm.fit(jm.relational("proportional_hazards", standard), men)
    assert_allclose(related.predict("hazard_ratio", [60, 70]), np.exp(0.4), rtol=2e-3)
    other = fit.plot("hazard_ratio", standard=standard, level=None, **ONE | {"sex": "male"})
    for ax in (related.plot("hazard_ratio", level=None), other):
        assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines[:2]]), np.exp(0.4), rtol=2e-3)


def test_parameters_functions_and_short_names(exact):
    fit, truth = exact
    where = {"country": "B", "sex": "male", "level": None}
    a = truth.loc["B", "male"]["a"]

    def doubling_time(p):
        return jnp.log(2) / p["b"]

    for kind, label, right in [
        ("a", "Level of mortality a", a),
        ("modal_age", "Modal age at death (years)", np.log(B / a) / B),
        (doubling_time, "Doubling time", np.log(2) / B + 0 * a),
    ]:
        ax = fit.plot(kind, **where)
        assert ax.get_ylabel() == label
        assert_allclose(ax.lines[0].get_ydata(), right, rtol=1e-4)
    x, y = fit.plot(lambda p, x: p["b"] * x, level=None, **ONE).lines[0].get_data()
    assert_allclose(y, B * x, rtol=1e-6)


def test_codes_are_no_axis():
    data, levels = towns("county", range(1001, 1017, 2))
    fit = jm.fit("gompertz", data)
    for ax in (fit.plot("life_expectancy", level=None), fit.plot("parameters", parameters="a", level=None)):
        assert {line.get_linestyle() for line in ax.lines} == {"None"}
        x, y = ax.lines[0].get_data()
        assert (np.diff(x[np.argsort(y)]) > 0).all()
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [f"county {1001 + 2 * i}" for i in np.argsort(levels)]
    assert fit.plot("a", along="county", level=None).lines[0].get_xdata().tolist() == list(range(1001, 1017, 2))


def test_new_covariates_get_curves_and_no_points():
    fit = jm.fit("gompertz", towns("dose", [0, 10, 20, 40])[0], formulas={"a": "dose"}, covariance="quasi")
    new = {"dose": [5, 15, 25, 35]}
    a, b = fit.predict("params", new=new).to_numpy().T
    ax = fit.plot("life_expectancy", new=new, level=None)
    assert_allclose(ax.lines[0].get_data(), [new["dose"], expectancy(a, b, 60)])
    for kind in ("rates", "survival", "hazard"):
        lines = fit.plot(kind, new=new, level=None).lines
        assert [line.get_label() for line in lines] == [f"dose {dose}" for dose in new["dose"]]
    assert_allclose(lines[1].get_ydata(), a[1] * np.exp(b[1] * lines[1].get_xdata()))
    assert_allclose(fit.plot("coef").lines[0].get_xdata(), fit.coef["estimate"].xs("dose", level="term"))
    with pytest.raises(jm.InputError, match="new= has no place"):
        fit.plot("residuals", new=new)


def test_frailty_densities_run_along_frailty(women_2012):
    from scipy.stats import gamma

    fit = jm.fit("gamma_gompertz", women_2012, ages=(70, 89), fixed={"sigma2": 0.2}, covariance="quasi")
    a, b, _ = fit.params.iloc[0]
    z, density = named(fit.plot("frailty_density", ages=[70, 85], level=None))["age 85"].get_data()
    assert_allclose(density, gamma.pdf(z, 5, scale=1 / (5 + a / b * np.expm1(b * 85))))


def test_new_quantities_count_from_the_origin_or_since(exact):
    fit = exact[0]
    assert_allclose(fit.predict("dx", [70], width=5).iloc[0], alive(70, 0) - alive(75, 0), rtol=1e-5)
    assert_allclose(fit.predict("log_odds", [70], since=65).iloc[0], np.log(1 / alive(70, 65) - 1), rtol=1e-5)


def test_every_law_parameter_and_quantity_has_words():
    for law in map(jm.laws.get, jm.laws.names()):
        assert "_" not in law.title
        assert set(law.descriptions) == set(law.parameters), law.name
    assert not any("_" in kind.title for kind in KINDS.values())
    own = jm.Law("my_power", {"k": "positive"}, hazard=lambda p, x: p["k"] * x, descriptions={"k": "Steepness"})
    built = jm.frailty(own + jm.laws.get("constant"), "lognormal")
    assert (built.title, built.descriptions["k"]) == (
        "(My power + Constant hazard) with lognormal frailty",
        "Steepness",
    )
    assert jm.mixture(["weibull", "gompertz"]).descriptions["b2"] == "Rate of ageing"


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("life_expectency", {}, "did you mean 'life_expectancy'"),
        ("hazard", {"along": "year"}, "needs the ages"),
        ("hazard", {"along": "year", "ages": (60, 70)}, "is a range"),
        ("hazard", {"ages": ["old"]}, "ages must be a list"),
        ("hazard", {"until": 90}, "unknown key or option"),
        ("hazard_ratio", {}, "give standard="),
        ("annuity", {}, "needs interest"),
        ("dx", {"since": 200}, "since must lie"),
        ("coef", {}, "no formulas"),
    ],
)
def test_bad_requests(exact, kind, options, message):
    with pytest.raises(jm.InputError, match=message):
        exact[0].plot(kind, **options)
