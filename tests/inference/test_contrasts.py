"""Differences between fitted populations, against closed forms, SciPy and matrices written out in full."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxmort as jm

SEXES = {"sex": ("female", "male")}
Z = stats.norm.ppf(0.975)
pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.OverdispersionWarning")


def counts(deaths, exposure=1000.0, key="group"):
    """A population for each entry of a dict of deaths by age."""
    rows = [(name, age, each, exposure) for name, row in deaths.items() for age, each in enumerate(row)]
    return pd.DataFrame(rows, columns=[key, "age", "deaths", "exposure"])


TWO = {"x": [30, 41, 22, 35], "y": [12, 15, 9, 30]}
XY = {"group": ("x", "y")}


@pytest.fixture(scope="module")
def recent(denmark):
    return denmark.select(year=slice(2010, 2012))


@pytest.fixture(scope="module")
def separate(recent):
    return jm.fit("gompertz", recent, ages=(60, 89), origin=60)


@pytest.fixture(scope="module")
def replicates(separate):
    return separate.bootstrap(400)


def test_rate_ratio_and_difference_have_the_textbook_intervals():
    fit, x, y = jm.fit("constant", counts(TWO)), 128, 66
    ratio = fit.contrast("hazard", [1], between=XY, scale="ratio", test=True).iloc[0]
    se = np.sqrt(1 / x + 1 / y)
    assert_allclose(ratio[:4], x / y * np.array([1, np.exp(-Z * se), np.exp(Z * se), se]), rtol=1e-6)
    assert_allclose(ratio["p_value"], 2 * stats.norm.sf(np.log(x / y) / se), rtol=1e-4)
    gap = fit.contrast("hazard", [1], between=XY, level=0.9)
    assert list(gap.columns) == ["estimate", "lower", "upper"]
    assert_allclose(gap.iloc[0], (x - y + stats.norm.ppf([0.5, 0.05, 0.95]) * np.sqrt(x + y)) / 4000, rtol=1e-6)


def test_estimated_variances_give_welchs_test_apart_and_students_together():
    """The logarithm of a constant fitted to log rates is their mean."""
    logs = [np.log(np.array(deaths) / 1000) for deaths in TWO.values()]
    for together in (False, True):
        formulas = {"c": "group"} if together else None
        fit = jm.fit("constant", counts(TWO), loss="log_rate", formulas=formulas)
        found = fit.contrast("hazard", [1], between=XY, scale="ratio", test=True).iloc[0]
        right = stats.ttest_ind(*logs, equal_var=together)
        assert_allclose(
            found[["lower", "upper", "p_value"]], [*np.exp(right.confidence_interval()), right.pvalue], 1e-4
        )


def test_joint_fit_uses_the_covariance_of_a_poisson_regression(recent):
    fit = jm.fit("gompertz", recent, ages=(60, 89), rate="midpoint", formulas={"a": "sex + year", "b": "sex"})
    cells = recent.between(60, 89).to_frame()

    def design(male, year, x):
        return np.column_stack(np.broadcast_arrays(1.0, male, year - 2011, x - 75, male * (x - 75)))

    matrix, beta = design(cells["sex"] == "male", cells["year"], cells["age"] + 0.5), np.array([-3.0, 0, 0, 0.1, 0])
    for _ in range(20):
        mean = (cells["exposure"] * np.exp(matrix @ beta)).to_numpy()
        covariance = np.linalg.inv(matrix.T * mean @ matrix)
        beta += covariance @ matrix.T @ (cells["deaths"] - mean)
    change = (design(0, 2013, np.array([70])) - design(1, 2010, np.array([70])))[0]
    right = np.exp(change @ beta + np.array([0, -Z, Z]) * np.sqrt(change @ covariance @ change))
    between = {"sex": ("female", "male"), "year": (2013, 2010)}
    assert_allclose(fit.contrast("hazard", [70], between=between, scale="ratio", new={}).iloc[0], right, rtol=1e-6)
    with pytest.raises(jm.InputError, match="give them in new="):
        fit.contrast("hazard", [70], between=between)


def test_records_compare_covariates_and_a_shared_parameter_does_not_differ():
    rng = np.random.default_rng(0)
    dose = rng.uniform(0, 2, 300)
    lives = pd.DataFrame({"exit": 20 * rng.weibull(4, 300) * np.exp(-dose / 8), "event": 1, "dose": dose})
    fit = jm.fit("gompertz", lives, formulas={"a": "dose"})
    found = fit.contrast(between={"dose": (1, 0)}, scale="ratio", new={})
    assert_allclose(found.loc["a"], np.exp(fit.interval("coef").droplevel(0).loc[("a", "dose")]), rtol=1e-6)
    assert found.loc["b"].tolist() == [1, 1, 1]


def test_pooled_fit_matches_hendersons_equations():
    rng = np.random.default_rng(1)
    level = np.exp(rng.normal(0, 0.5, 40))
    table = pd.concat(
        counts({f"A{i:02}": rng.poisson(each * mean, 2) for i, each in enumerate(level)}, key="area").assign(sex=sex)
        for sex, mean in (("female", 3), ("male", 5))
    )
    fit = jm.fit("constant", table, random="area", formulas={"c": "sex"})
    keys, mean = fit.params.index.to_frame(), 2000 * fit.params["c"].to_numpy()
    matrix = np.column_stack([np.ones(80), keys["sex"] == "male", pd.get_dummies(keys["area"])]).astype(float)
    prior = np.diag([0, 0, *[fit.variation["sd"].iloc[0] ** -2] * 40])
    covariance, rows = np.linalg.inv(matrix.T * mean @ matrix + prior), pd.DataFrame(matrix, fit.params.index)

    def errors(key, pair):
        change = (rows.xs(pair[0], level=key) - rows.xs(pair[1], level=key)).to_numpy()
        found = fit.contrast("c", between={key: pair}, scale="ratio", test=True)
        return found["se"] / found["estimate"], np.sqrt(np.sum(change @ covariance * change, axis=1))

    assert_allclose(*errors("sex", ("female", "male")), rtol=1e-4)  # an area's effect cancels
    found, at_known_sd = errors("area", ("A03", "A07"))
    assert np.all((found > at_known_sd) & (found < 1.03 * at_known_sd))
    with pytest.raises(jm.InputError, match="neither of two values of area"):
        fit.contrast("c", between={"area": ("new", "newer")}, new={"sex": "male"})


def test_cohorts_share_their_baseline(denmark):
    cohorts = denmark.select(sex="female").cohorts().select(cohort=slice(1908, 1913))
    fit = jm.fit_cohort_frailty(cohorts, ages=(70, 95), baseline="gompertz", covariance="sandwich")
    between = {"cohort": (1912, 1909)}
    same = fit.contrast("baseline_hazard", [80], between=between, test=True).iloc[0]
    assert same["se"] < 1e-6 * fit.standard_errors("baseline_hazard", [80]).min(axis=None)
    delta, drawn = (each.contrast("hazard", [72, 90], between=between, test=True) for each in (fit, fit.bootstrap(150)))
    assert_allclose(delta["se"], drawn["se"], rtol=0.25)
    assert list(fit.interval(["sigma2", "mean"])["upper"][:2]) == list(fit.interval()["upper"].iloc[[3, 2]])
    with pytest.raises(jm.InputError, match="years that they lived through"):
        fit.decompose(between=between, until=90)


def test_noise_of_a_shared_standard_cancels_in_a_ratio(recent):
    small = recent.select(sex="male", year=2010).between(50, 79).to_frame()
    small = small.assign(deaths=np.round(small["deaths"] / 20), exposure=small["exposure"] / 20)
    law = jm.relational("topals", small, knots=[50, 79])
    fit = jm.fit(law, recent.select(year=2012), ages=(50, 79))
    found = fit.contrast("hazard", [60], between=SEXES, scale="ratio", test=True).iloc[0]
    assert (fit.standard_errors("hazard", [60]) / fit.predict("hazard", [60])).min(axis=None) > 0.2
    assert found["se"] / found["estimate"] < 0.03
    replicates = fit.bootstrap(300)
    for method in ("contrast", "decompose"):
        delta, drawn = (getattr(each, method)("hazard", [60], between=SEXES) for each in (fit, replicates))
        assert_allclose(delta["upper"] - delta["lower"], drawn["upper"] - drawn["lower"], rtol=0.2)


def test_replicates_give_the_percentiles_of_their_differences(separate, replicates, tmp_path):
    each = replicates.predict("hazard", [80])[80]
    right = (each["female"] - each["male"]).groupby("year").quantile([0.025, 0.975]).unstack()
    found = replicates.contrast("hazard", [80], between=SEXES, test=True)
    assert_allclose(found[["lower", "upper"]], right)
    assert_allclose(found["p_value"], 2 / 401)
    replicates.save(tmp_path / "boot.npz")
    loaded = jm.load(tmp_path / "boot.npz")
    for method in ("contrast", "decompose"):
        for old, new in ((replicates, loaded), (separate, loaded.fit)):
            tables = (getattr(each, method)("hazard", [80], between=SEXES) for each in (old, new))
            pd.testing.assert_frame_equal(*tables)


def test_years_against_one_year_keep_their_key(separate):
    found = separate.contrast("b", between={"year": (slice(None), 2010)})["estimate"].droplevel("parameter")
    slope = separate.params["b"].unstack()
    assert_allclose(found.unstack(), slope[[2011, 2012]].sub(slope[2010], axis=0))


def test_failed_fits_missing_partners_and_totals_are_reported():
    table = pd.concat([counts(TWO).assign(year=1), counts({"x": [3, 4, 5, 6], "y": [0] * 4}).assign(year=2)])
    table = pd.concat([table, counts({"x": [1, 2, 3, 4], "total": [5, 6, 7, 8]}).assign(year=3)])
    with pytest.warns(jm.FitWarning):
        fit = jm.fit("constant", table)
    with pytest.warns(jm.FitWarning, match="1 of 2 comparisons are NaN"), pytest.warns(jm.DataWarning, match="year=3"):
        found = fit.contrast("hazard", [0], between=XY)
    assert found.notna().sum(axis=1).tolist() == [3, 0]
    with pytest.warns(jm.DataWarning, match="a whole and its part"):
        fit.contrast(between={"group": ("x", "total"), "year": (3, 3)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": "sex"}, "say what to compare"),
        ({"between": {"sex": "female"}}, "a first and a second value"),
        ({"between": {"sex": ("female", ["male"])}}, "one value"),
        ({"between": {"sexe": ("female", "male")}}, "did you mean 'sex'"),
        ({"between": {"sex": ("female", "men")}}, "nothing has sex='men'"),
        ({"between": {"sex": ("male", "male")}}, "same populations twice"),
        ({"between": SEXES, "scale": "odds"}, "unknown scale"),
        ({"between": SEXES, "level": 95}, "between 0 and 1"),
    ],
)
def test_bad_requests(separate, options, message):
    with pytest.raises(jm.InputError, match=message):
        separate.contrast("hazard", [70], **options)


def test_fits_to_the_same_deaths_are_not_contrasted(women_2012):
    fit = jm.fit("gompertz", women_2012, ages=(60, 89), fixed={"b": [0.1, 0.11]})
    with pytest.raises(jm.InputError, match="same deaths"):
        fit.contrast("a", between={"b": (0.1, 0.11)})


def test_parts_of_a_product_are_kitagawas(separate, engine):
    (a1, b1), (a2, b2) = separate.params.xs(2012, level="year").to_numpy()
    found = separate.decompose(lambda p: p["a"] * p["b"], between=SEXES, path="linear")["estimate"][2012]
    assert_allclose(found, [(a1 - a2) * (b1 + b2) / 2, (b1 - b2) * (a1 + a2) / 2])


def test_parts_of_life_expectancy_are_horiuchis_small_steps(separate):
    first, second = separate.params.xs(2012, level="year").to_numpy()

    def expectancy(t_a, t_b):
        a, b = second[0] * (first[0] / second[0]) ** t_a, second[1] + t_b * (first[1] - second[1])
        return integrate.quad(lambda x: np.exp(-a / b * np.expm1(b * x)), 0, 80)[0]

    middles, half = (np.arange(50) + 0.5) / 50, 0.01
    of_a = sum(expectancy(t + half, t) - expectancy(t - half, t) for t in middles)
    of_b = sum(expectancy(t, t + half) - expectancy(t, t - half) for t in middles)
    found = separate.decompose("life_expectancy", [60], between=SEXES)["estimate"]
    assert_allclose(found[2012], [of_a, of_b], rtol=1e-4)
    whole = separate.contrast("life_expectancy", [60], between=SEXES)["estimate"]
    assert_allclose(found.groupby("year").sum(), whole, rtol=1e-8)


@pytest.mark.parametrize("quantity", ["modal_age_at_death", "median_age_at_death"])
def test_errors_of_parts_have_the_right_second_derivatives(separate, quantity):
    """These two are found by a search, and under Gompertz's law they have closed forms as well."""

    def closed_form(p):
        ratio = p["b"] / p["a"]
        return (jnp.log(ratio) if quantity.startswith("modal") else jnp.log1p(np.log(2) * ratio)) / p["b"]

    assert_allclose(*(separate.decompose(each, between=SEXES) for each in (quantity, closed_form)), rtol=1e-5)


def test_intervals_of_parts_agree_with_the_replicates(separate, replicates):
    delta, drawn = (each.decompose("life_expectancy", between=SEXES) for each in (separate, replicates))
    assert_allclose(delta["upper"] - delta["lower"], drawn["upper"] - drawn["lower"], rtol=0.15)


def test_parts_that_do_not_add_up_are_not_given(separate):
    middle = separate.params["a"].mean()
    with pytest.warns(jm.FitWarning, match="3 of 3 differences are not split"):
        found = separate.decompose(lambda p: jnp.where(p["a"] > middle, 1.0, p["b"]), between=SEXES)
    assert found.isna().all(axis=None)
    with pytest.raises(jm.InputError, match="parameters themselves"):
        separate.decompose("b", between=SEXES)


def test_intervals_of_parameters_by_name(separate, replicates):
    for result, options in ((separate, {}), (separate, {"method": "profile"}), (replicates, {})):
        every = result.interval(**options)
        assert_allclose(result.interval("b", **options), every.xs("b", level="parameter"), rtol=1e-6)
    assert list(separate.predict(["b", "a"]).columns) == ["b", "a"]
    with pytest.raises(jm.InputError, match="unknown parameter 'c'"):
        separate.interval(["b", "c"])


def test_compare_warns_once_of_overdispersion(recent):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jm.compare(["constant", "gompertz"], recent, ages=(40, 95))
    (warning,) = caught
    assert warning.category is jm.OverdispersionWarning
    assert "every law. Under gompertz" in str(warning.message)


def test_a_single_value_in_between_selects(separate):
    one = separate.contrast("hazard", [70], between=SEXES | {"year": 2011})
    hazards = separate.predict("hazard", [70])[70]
    assert one.index.tolist() == [(2011, 70)]
    assert_allclose(one["estimate"], hazards["female", 2011] - hazards["male", 2011])
    with pytest.raises(jm.InputError, match="add 'year': 2011 to between"):
        separate.contrast("hazard", [70], between=SEXES, year=2011)


@pytest.mark.parametrize("covariance", ["quasi", "sandwich"])
def test_smoothed_counts_are_not_taken_for_precise_ones(covariance):
    noise = np.random.default_rng(0).poisson(100, 40) - 100
    with pytest.warns(jm.FitWarning, match="1 of 2 fits have counts that vary far less than chance"):
        jm.fit("constant", counts({"x": 100 + noise, "y": 100 + noise / 3}), covariance=covariance)
    with warnings.catch_warnings(action="error"):
        jm.fit("constant", counts({"x": 100 + noise}), covariance=covariance)
