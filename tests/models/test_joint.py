"""Covariates, individual records, relational models and likelihood-ratio tests."""

import numpy as np
import pandas as pd
import pytest
from peers import poisson_glm
from scipy import special, stats

import jaxmort as jm

OPTIONS = {"ages": (60, 89), "rate": "midpoint"}


@pytest.fixture(scope="module")
def trend(denmark):
    return jm.fit("gompertz", denmark, formulas={"a": "sex * year", "b": "sex"}, **OPTIONS)


def test_a_joint_gompertz_fit_is_a_poisson_glm(trend):
    t = trend.data.to_frame()
    male, x = (t["sex"] == "male").to_numpy(float), t["age"] + 0.5
    design = np.column_stack([x**0, male, t["year"], male * t["year"], x, male * x])
    beta, se = poisson_glm(design, t["deaths"].to_numpy(), t["exposure"].to_numpy())
    assert trend.coef.index.names[-2:] == ["parameter", "term"]
    np.testing.assert_allclose(trend.coef[["estimate", "se"]].T, [beta, se], rtol=1e-6)
    np.testing.assert_allclose(trend.coef["p_value"], 2 * stats.norm.sf(np.abs(beta / se)), rtol=1e-2)
    assert (len(trend.stats), len(trend.params), trend.stats["n"].item()) == (1, 78, 78 * 30)
    assert trend.params.loc[("male", 2000), "a"] == pytest.approx(np.exp(beta[:4] @ [1, 1, 2000, 2000]), rel=1e-6)
    assert np.sum(trend.residuals().to_numpy() ** 2) == pytest.approx(trend.stats["deviance"].item())

    with pytest.warns(jm.FitWarning, match="year=2030 lies far outside the 1974 to 2012"):
        new = trend.predict("hazard", [70], new=pd.DataFrame({"sex": ["male"], "year": [2030]}))
    assert new.iloc[0, 0] == pytest.approx(np.exp(beta @ [1, 1, 2030, 2030, 70, 70]), rel=1e-6)
    with pytest.raises(jm.InputError, match="cannot evaluate"):
        trend.predict(new={"sex": "other", "year": 2030})


def test_a_covariate_fits_as_well_on_any_scale(denmark, trend):
    centred = jm.fit("gompertz", denmark, formulas={"a": "sex * I((year - 1993) / 1e4)", "b": "sex"}, **OPTIONS)
    np.testing.assert_allclose(centred.params, trend.params, rtol=1e-7)
    assert centred.stats["iterations"].item() == trend.stats["iterations"].item()


def test_splines_for_each_sex_and_their_bootstrap(denmark):
    fit = jm.fit("gompertz", denmark, formulas={"a": "bs(year, df=4)"}, **OPTIONS)
    assert fit.stats.index.tolist() == ["female", "male"]
    again = fit.predict("params", new={"year": [1980, 2000]})
    np.testing.assert_allclose(again, fit.params.loc[again.index])
    boot = fit.bootstrap(300)
    np.testing.assert_allclose(boot.predict("coef").groupby("sex").std().to_numpy().ravel(), fit.coef["se"], rtol=0.15)
    assert len(boot.params) == 78 * 300


@pytest.mark.usefixtures("engine")
def test_by_pools_populations_and_a_fit_that_lacks_a_level_says_so(denmark):
    two = denmark.select(year=[2011, 2012])
    np.testing.assert_allclose(
        jm.fit("gompertz", two, by="sex", **OPTIONS).params.xs(2011, level="year"),
        jm.fit("gompertz", two.pool("year"), **OPTIONS).params,
        rtol=1e-7,
    )
    with pytest.warns(jm.FitWarning, match="1 collinear"):
        fit = jm.fit("gompertz", two.take([0, 1, 2]), formulas={"a": "sex"}, **OPTIONS)
    assert fit.stats["status"].tolist() == ["converged", "collinear"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulas": {"a": "year + I(2 * year)"}}, r"term I\(2 \* year\) of a is collinear"),
        ({"formulas": {"a": "sex"}, "by": ["sex"]}, "collinear"),
        ({"formulas": {"a": "sexx"}}, "unknown column in a formula 'sexx'; did you mean 'sex'"),
        ({"formulas": {"a": "log(yr)"}}, "unknown column in a formula 'yr'"),
        ({"formulas": {"a": "income"}}, "'income' is missing in 2 of 78 rows"),
        ({"formulas": {"a": "log(year - 1974)"}}, "missing or infinite"),
        ({"formulas": {"a": "sex +* year"}}, "cannot read the formula"),
        ({"formulas": {"a": "deaths ~ sex"}}, "terms only"),
        ({"formulas": {"z": "sex"}}, "unknown parameter"),
        ({"formulas": {"a": "sex"}, "bounds": {"a": (0, 1)}}, "cannot have bounds"),
        ({"by": ["region"]}, "unknown key in by="),
    ],
)
def test_bad_formulas(denmark, options, message):
    table = denmark.to_frame()
    data = jm.read(table.assign(income=table["year"].where(table["year"] > 1974)), by=["sex", "year"])
    with pytest.raises(jm.InputError, match=message):
        jm.fit("gompertz", data, **options)


def test_lr_test_notes_a_null_on_a_bound(women_2012):
    fits = [jm.fit(law, women_2012, ages=(50, 89)) for law in ("gompertz", "makeham")]
    null = jm.lr_test(fits).iloc[0]
    statistic = fits[0].stats["deviance"].item() - fits[1].stats["deviance"].item()
    np.testing.assert_allclose([null.statistic, null.df, null.p_value], [statistic, 1, stats.chi2.sf(statistic, 1)])
    assert "bound (c)" in null.note
    assert jm.lr_test([jm.fit("gompertz", women_2012, ages=(50, 89), fixed={"b": 0.1}), fits[0]])["note"].iloc[0] == ""
    with pytest.raises(jm.InputError, match="not nested"):
        jm.lr_test([fits[0], fits[0]])


@pytest.fixture(scope="module")
def lives():
    """Gamma-Gompertz lifetimes with late entry and censoring, drawn by inverting the survival function."""
    rng, count = np.random.default_rng(0), 12_000
    smoker = rng.random(count) < 0.4
    level = 0.01 * np.exp(0.5 * smoker) * rng.gamma(1 / 0.3, 0.3, count)
    death = 60 + np.log1p(0.11 * rng.exponential(size=count) / level) / 0.11
    entry, end = 60 + 10 * rng.random(count), 75 + 40 * rng.random(count)
    table = pd.DataFrame({"entry": entry, "exit": np.minimum(death, end), "event": death <= end, "smoker": smoker})
    return table[death > entry].reset_index(drop=True)


def test_records_recover_a_frailty_model(lives):
    fit = jm.fit("gamma_gompertz", lives, origin=60, formulas={"a": "smoker"})
    assert (np.abs(fit.coef["estimate"] - np.array([np.log(0.01), 0.5, 0.11, np.log(0.3)])) < 3 * fit.coef["se"]).all()
    assert fit.params.index.tolist() == [False, True]
    np.testing.assert_allclose(fit.standard_errors(covariance="sandwich"), fit.se, rtol=0.1)
    assert fit.residuals("martingale").shape == (len(lives), 1)


@pytest.mark.usefixtures("engine")
def test_a_constant_hazard_is_deaths_over_exposure_with_weights_and_age_limits(lives):
    few = lives[:200].assign(weight=np.arange(200) % 3, family=np.arange(200) // 2)
    time = (few["exit"].clip(65, 85) - few["entry"].clip(65, 85)) @ few["weight"]
    deaths = (few["event"] & few["exit"].between(65, 85)) @ few["weight"]
    fit = jm.fit("constant", few, ages=(65, 84))
    np.testing.assert_allclose(
        [fit.params["c"].item(), fit.se["c"].item()], [deaths / time, np.sqrt(deaths) / time], rtol=1e-5
    )
    assert fit.stats["loglik"].item() == pytest.approx(deaths * np.log(deaths / time) - deaths)

    robust = fit.standard_errors(covariance="sandwich")["c"].item()
    assert fit.bootstrap(500).se["c"].item() == pytest.approx(robust, rel=0.12)
    twins = jm.fit("constant", pd.concat([lives[:100].assign(pair=range(100))] * 2))
    ratio = twins.bootstrap(500, cluster="pair").se["c"].item() / twins.bootstrap(500).se["c"].item()
    assert ratio == pytest.approx(np.sqrt(2), rel=0.15)


def test_records_and_their_counts_agree_under_a_stepwise_hazard(lives):
    law, records = jm.laws.piecewise([70, 80]), jm.read(lives, by="smoker")
    np.testing.assert_allclose(jm.fit(law, records).params, jm.fit(law, records.to_counts()).params, rtol=1e-5)


def test_brass_recovers_its_line_against_a_fitted_standard(women_2012):
    standard = jm.fit("gompertz", women_2012, ages=(60, 89), origin=60)
    ages = np.arange(60, 90)
    dead = 1 - standard.predict("survival", np.arange(60, 91)).to_numpy()[0]
    with np.errstate(divide="ignore"):
        survival = special.expit(-(0.4 + 1.2 * special.logit(dead)))
    fit = jm.fit(jm.relational("brass", standard), pd.DataFrame({"age": ages, "qx": 1 - survival[1:] / survival[:-1]}))
    np.testing.assert_allclose(fit.params.iloc[0], [0.4, 1.2], rtol=1e-6)


def test_a_standard_must_cover_the_ages(denmark):
    men = jm.datasets.swedish_men_1983()
    law = jm.relational("proportional_hazards", men.select(group="all"))
    with pytest.raises(jm.InputError, match="covers ages 35 to 90, but the data run from 30 to 90"):
        jm.fit(law, denmark, ages=(30, 89))
    with pytest.raises(jm.InputError, match="one population"):
        jm.relational("brass", men)
    with pytest.warns(jm.FitWarning, match="life_expectancy is undefined"):
        jm.fit(law, men, rate="midpoint").predict("life_expectancy")


@pytest.mark.parametrize("formula", ["sex", "year + sex", "town + size + rich + town", "grade+code"])
def test_plain_sums_give_what_formulaic_gives(formula):
    from formulaic import model_matrix

    from jaxmort.problems import formula_terms

    table = pd.DataFrame({"sex": list("mfmfm"), "year": range(5), "town": list("cbacb"), "size": np.linspace(0, 1, 5)})
    table["rich"], table["code"] = table["year"] > 2, pd.Categorical([3, 1, 2, 3, 1])
    table["grade"] = pd.Categorical(["low", "high"] * 2 + ["low"], ["low", "high"], ordered=True)
    terms, expected = formula_terms.build({"a": formula}, table), model_matrix(formula, table)
    assert terms.names["a"] == list(expected.columns)
    np.testing.assert_array_equal(terms.matrices["a"], expected.to_numpy(float))
    np.testing.assert_array_equal(formula_terms.encode(terms, table, table[3:])["a"], expected.to_numpy(float)[3:])


def test_a_column_with_spaces_needs_backticks():
    lives = jm.read(pd.DataFrame({"exit": [1.0, 3, 2, 6], "event": 1, "Rapa (uM)": [0, 0, 1, 1]}))
    with pytest.raises(jm.InputError, match=r"backticks: `Rapa \(uM\)`"):
        jm.fit("constant", lives, formulas={"c": "Rapa (uM)"})
    fit = jm.fit("constant", lives, formulas={"c": "`Rapa (uM)`"})
    assert fit.coef["estimate"].iloc[1] == pytest.approx(np.log(0.5), abs=1e-4)
    assert fit.predict("median_age", [0]).equals(fit.predict("median_age_at_death", [0]))
