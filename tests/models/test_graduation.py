from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from made_lives import A, B, census, cumulative, deaths_after, register
from numpy.testing import assert_allclose
from scipy import stats

import jaxmort as jm
from jaxmort.inference.graduation_tests import runs_p

TRUTH = "gompertz", {"a": A, "b": B}


@pytest.fixture(scope="module")
def men(denmark):
    return denmark.select(sex="male", year=2012)


@pytest.mark.parametrize(("first", "terms", "centre"), [(50, 3, 70), (80, 9, 88)])
def test_a_gm_formula_is_a_poisson_regression_at_any_order(men, first, terms, centre):
    cells = men.between(first, 95).to_frame()
    fit = jm.fit(f"GM(0,{terms})", men, ages=(first, 95), rate="midpoint")
    t = (cells["age"] + 0.5 - centre) / (50 if centre == 70 else 8)
    design = np.polynomial.chebyshev.chebvander(t, terms - 1)
    beta = np.linalg.lstsq(design, np.log(cells["deaths"] / cells["exposure"]))[0]
    for _ in range(10):
        expected = cells["exposure"].to_numpy() * np.exp(design @ beta)
        beta += np.linalg.solve(design.T * expected @ design, design.T @ (cells["deaths"] - expected))
    assert (fit.stats["status"].item(), fit.params["centre"].item()) == ("converged", centre)
    assert_allclose(fit.params.iloc[0, :terms], beta, atol=1e-4)
    z, tests = (cells["deaths"] - expected) / np.sqrt(expected), fit.tests().iloc[0]
    assert_allclose(fit.expected()[["expected", "z"]].T, [expected, z], rtol=1e-5, atol=1e-4)
    assert tests["chi_square_p"] == pytest.approx(stats.chi2.sf(z @ z, len(z) - terms), rel=1e-4)
    assert tests["signs_p"] == pytest.approx(stats.binomtest(int((z > 0).sum()), len(z)).pvalue)
    assert tests["runs"] == 1 + np.count_nonzero(np.diff(np.sign(z)))


def test_the_names_that_users_type(men, tmp_path):
    typed = ["Gompertz-Makeham", "logistic", "logistic_makeham", "GM(1, 3)", "exponential"]
    own = ["makeham", "gamma_gompertz", "gamma_gompertz_makeham", "gm_1_3", "constant"]
    assert [jm.laws.get(name).name for name in typed] == own
    with pytest.raises(jm.InputError, match="two constant terms"):
        jm.laws.get("gm_2_1")
    fits = [jm.fit(law, men, ages=(85, 98)) for law in ("gm_0_2", "gompertz")]
    fits[0].save(tmp_path / "fit.npz")
    loaded = jm.load(tmp_path / "fit.npz")
    assert_allclose(loaded.predict("life_expectancy"), fits[1].predict("life_expectancy"), rtol=1e-5)


def test_runs_against_enumeration():
    orders = [np.isin(range(11), ups) for ups in combinations(range(11), 4)]
    runs = np.array([1 + np.count_nonzero(np.diff(order)) for order in orders])
    assert_allclose([runs_p(n, 4, 7) for n in range(2, 10)], [np.mean(runs <= n) for n in range(2, 10)])


def test_the_tests_have_their_size_after_fitting_and_notice_a_wrong_law():
    table = pd.MultiIndex.from_product([range(1500), range(50, 95)], names=["group", "age"]).to_frame(index=False)
    deaths = np.random.default_rng(0).poisson(30 * np.exp(0.05 * (table["age"] - 50)))
    data = jm.read(table.assign(deaths=deaths, exposure=1e4))
    rejected = (jm.fit("gompertz", data).tests().filter(regex="_p$") < 0.05).mean()
    assert rejected.drop(["signs_p", "runs_p"]).between(0.035, 0.065).all()
    assert (rejected[["signs_p", "runs_p"]] < 0.05).all()  # exact tests of counts, which fitting makes cautious
    assert (
        jm.fit("constant", data.take(0)).tests().filter(regex="_p$").drop(columns=["signs_p", "signs_adjusted_p"])
        < 1e-4
    ).all(axis=None)


def test_a_standard_table_for_each_sex_in_bands(denmark):
    data, standard = denmark.select(year=2012).between(60, 89), denmark.select(year=2000)
    fit, old = jm.fit("gompertz", data), standard.between(60, 89).values
    expected = data.values["exposure"] * old["deaths"] / old["exposure"]
    table = fit.expected(standard, bands=10)
    assert table.index.tolist() == [(sex, 2012, age) for sex in ("female", "male") for age in (60, 70, 80)]
    assert_allclose(table["expected"], expected.reshape(6, 10).sum(axis=1))
    assert_allclose(
        fit.expected(standard, bands=[60, 90], by=[])["ratio"], data.values["deaths"].sum() / expected.sum()
    )
    tests, excess = fit.tests(standard, dispersion=2), data.values["deaths"] - expected
    assert tests["df"].tolist() == [30, 30]
    assert_allclose(tests["cumulative_z"], excess.sum(axis=1) / np.sqrt(2 * expected.sum(axis=1)))
    with pytest.raises(jm.InputError, match="no table for sex=female"):
        fit.expected(standard.to_frame().replace({"sex": {"female": "other"}}))
    with pytest.raises(jm.InputError, match="the standard covers ages 70 to"):
        fit.expected(standard.between(70, 89))
    with pytest.raises(jm.InputError, match=r"edge at 62\.5"):
        fit.expected(bands=2.5)


def test_records_by_lives_and_by_amounts():
    rng = np.random.default_rng(0)
    entry, pension = rng.uniform(0, 15, 500), rng.lognormal(8, 0.7, 500)
    death = deaths_after(rng, entry)
    table = pd.DataFrame({"entry": entry, "exit": np.minimum(death, entry + 5), "event": death < entry + 5})
    fit = jm.fit("gompertz", table.assign(pension=pension))
    assert fit.expected()["expected"].sum() == pytest.approx(table["event"].sum(), rel=1e-5)
    borne = cumulative(table["exit"].clip(10, 15)) - cumulative(table["entry"].clip(10, 15))
    died = pension @ (table["event"] & table["exit"].between(10, 15))
    right = [died, pension @ borne, died / (pension @ borne), (died - pension @ borne) / np.sqrt(pension**2 @ borne)]
    assert_allclose(fit.expected(TRUTH, bands=5, amounts="pension").loc[(0, 10)], right)
    assert_allclose(
        jm.fit("gompertz", table.assign(sampling_weight=pension)).expected(TRUTH, bands=5).loc[(0, 10)], right
    )


@pytest.mark.parametrize("study", [census, register])
def test_deviations_of_censuses_and_registers_are_standard(study):
    table = study(np.random.default_rng(0), 60_000)
    fit = jm.fit("gompertz", jm.read(table.assign(group=table.index % 150), by="group"), fixed=TRUTH[1])
    z = fit.expected(bands=3)["z"].unstack().loc[:, 9:18]
    assert_allclose(z.mean(), 0, atol=0.25)
    assert_allclose(z.std(), 1, atol=0.2)
    if study is census:
        with pytest.raises(jm.InputError, match="within the interval of a death"):
            fit.tests(bands=5)


def test_annuities_with_a_frequency_and_a_deferment(men):
    fit, v = jm.fit("constant", men, ages=(60, 90), fixed={"c": 0.05}), np.exp(-0.05) / 1.03

    def value(name, **options):
        return fit.predict(name, [60], interest=0.03, **options).iloc[0, 0]

    assert value("annuity_due", frequency=12, deferment=5) == pytest.approx(v**5 / 12 / (1 - v ** (1 / 12)))
    assert value("annuity", frequency=4, until=70) == pytest.approx(sum(v ** (k / 4) for k in range(1, 41)) / 4)
    assert value("annuity", deferment=2.5, until=70) == pytest.approx((v**10 - v**2.5) / np.log(v))
    assert value("annuity_due", deferment=10, until=70) == 0
    with pytest.raises(jm.InputError, match="not negative"):
        value("annuity", deferment=-1)
