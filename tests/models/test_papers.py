"""The analyses of the source papers, against values from an independent calculation on the same data."""

import numpy as np
import pandas as pd
import pytest
from law_cases import discrete_rate
from scipy.optimize import least_squares
from scipy.special import kl_div

import jaxmort as jm
from jaxmort.problems import search

# Mitra: level -> A, m, n, R² at alpha = 95 and 100, age of lowest mortality
MITRA = {
    1: (14.61, 0.212, 0.769, 0.9869, 0.9838, 19.0),
    5: (10.78, 0.214, 0.796, 0.9893, 0.9865, 18.6),
    9: (9.30, 0.208, 0.852, 0.9906, 0.9879, 17.7),
    13: (9.77, 0.192, 0.957, 0.9923, 0.9897, 16.2),
    17: (16.65, 0.145, 1.185, 0.9949, 0.9924, 13.3),
    21: (51.34, 0.067, 1.598, 0.9976, 0.9958, 8.6),
}


def test_mitra(shared):
    wide = pd.read_csv(shared / "oracles" / "cd_north_female_lx.csv", index_col="age")
    wide.columns = pd.Index(list(MITRA), name="level")
    data = jm.read(wide.stack().rename("lx").reset_index(), by="level")
    fit = jm.fit("mitra", data, ages=(0, 80), loss="cloglog_survival", fixed={"alpha": [95, 100]})
    expected = np.array(list(MITRA.values()))
    params = fit.params.xs(95, level="alpha")
    np.testing.assert_allclose(params["A"], expected[:, 0], atol=0.006)
    np.testing.assert_allclose(params[["m", "n"]], expected[:, 1:3], atol=6e-4)

    np.testing.assert_allclose(fit.r_squared()["r_squared"].unstack(), expected[:, 3:5], atol=6e-5)

    lowest = fit.predict("lowest_mortality_age").xs(95, level="alpha")[0]
    m, n = params["m"], params["n"]
    np.testing.assert_allclose(lowest, 95 * (-m + np.sqrt(m * n / (n - m + 1))) / (n - m), rtol=1e-5)
    np.testing.assert_allclose(lowest, expected[:, 5], atol=0.06)


@pytest.fixture(scope="module")
def sweden_2010(hmd):
    return hmd("SWE").select(sex="total", year=2010)


@pytest.mark.parametrize(
    ("form", "squares"),
    [("", [5.2075, 3.6436, 2.9261, 2.0233]), ("discrete_", [5.2093, 3.6464, 2.9267, 1.9943])],
)
def test_avraam(sweden_2010, form, squares, monkeypatch):
    # Each mixture's search begins with those of the smaller ones. The same descents need not be made again.
    solve, solved = search._solve_block, {}

    def once(plan, batch, starts, components):
        key = starts().tobytes()
        solved[key] = solved.get(key) or solve(plan, batch, starts, components)
        return solved[key]

    monkeypatch.setattr(search, "_solve_block", once)
    monkeypatch.setenv("JAXMORT_ENGINE", "numpy")  # with the descents shared, compiling does not pay
    monkeypatch.setattr(search, "_REGROUPINGS", 0)  # these optima are found without that slow last stage
    laws = [f"{form}gompertz_mixture_{count}" for count in (3, 4, 5, 6)]
    fits = [jm.fit(law, sweden_2010, ages=(0, 108), loss="log_rate", rate="start") for law in laws]
    table = jm.compare(fits)
    assert table["converged"].all()
    if form:
        # With five and six groups there are better optima than the reference's, so equation 6 itself is the judge.
        np.testing.assert_allclose(table["deviance"][:2], squares[:2], atol=2e-4)
        assert (table["deviance"] < np.array(squares) + 2e-4).all()
        observed = (sweden_2010.values["deaths"] / sweden_2010.values["exposure"])[0]
        for fit in fits:
            gaps = [np.log(float(discrete_rate(age, **fit.params.iloc[0])) / observed[age]) for age in range(109)]
            assert np.sum(np.square(gaps)) == pytest.approx(fit.stats["deviance"].item(), abs=1e-3)
    else:
        np.testing.assert_allclose(table["deviance"], squares, atol=2e-4)
        np.testing.assert_allclose(table["bic"], [-294.0, -318.8, -328.7, -354.8], atol=0.06)
        four = fits[1].params.iloc[0]
        np.testing.assert_allclose(four[["a1", "a2", "a3", "a4"]], [2.5, 0.30, 0.0011, 9e-6], rtol=0.06)
        assert four["b4"] == pytest.approx(0.108, abs=6e-4)
        assert fits[1].predict("component_share", [0]).iloc[3, 0] == pytest.approx(0.993, abs=6e-4)


@pytest.mark.parametrize("loss", ["deaths", "survivors"])
@pytest.mark.filterwarnings("ignore::jaxmort.DataWarning")
def test_avraam_on_deaths_and_survivors(sweden_2010, loss):
    fit = jm.fit("gompertz_mixture_2", sweden_2010, ages=(0, 108), loss=loss)
    assert fit.stats["converged"].all()
    deaths = jm.life_table(sweden_2010, radix=1)["dx"].to_numpy()[:109]
    survival = fit.predict("survival", range(110)).to_numpy()[0]
    gaps = -np.diff(survival) - deaths if loss == "deaths" else survival[1:] - (1 - np.cumsum(deaths))
    assert fit.stats["deviance"].item() == pytest.approx(np.sum(gaps**2), rel=1e-5)
    assert np.abs(gaps).max() < 0.02


FEMALE = "C(sex, contr.treatment('male'))"
KOHLER = {"ages": (40, 94), "origin": 40, "rate": "midpoint"}


@pytest.fixture(scope="module")
def bulgaria(hmd):
    return hmd("BGR").select(sex=["female", "male"], year=1993)


@pytest.mark.parametrize(
    ("law", "by_sex", "free", "coefficients", "deviance"),
    [
        ("gompertz", "a b", [], [-5.4815, -1.3495, 0.0828, 0.0266], None),
        ("gamma_modified_demoivre", "a", [], [-5.5509, -0.7191, 0.0757, -0.7450], 1324.15),
        ("gamma_modified_demoivre", "a sigma2", [], [-5.4768, -0.8370, 0.0749, -0.6033, -0.4869], 915.31),
        ("gamma_modified_demoivre", "a b", [], [-5.3381, -1.1273, 0.0684, 0.0111, -0.8789], 554.94),
        ("gamma_modified_demoivre", "a", ["omega"], [-5.4182, -0.9290, 0.0736, np.log(102.55), 0.0497], 783.74),
    ],
)
def test_kohler(bulgaria, law, by_sex, free, coefficients, deviance):
    fit = jm.fit(law, bulgaria, formulas=dict.fromkeys(by_sex.split(), FEMALE), free=free, **KOHLER)
    np.testing.assert_allclose(fit.coef["estimate"], coefficients, atol=1e-4)
    assert deviance is None or fit.stats["deviance"].item() == pytest.approx(deviance, abs=0.006)


def test_kohler_sweep_over_omega(bulgaria):
    sweep = jm.fit(
        "gamma_modified_demoivre", bulgaria, formulas={"a": FEMALE}, fixed={"omega": [102.55, 122.45, 150]}, **KOHLER
    )
    deviance = sweep.stats["deviance"].to_numpy()
    np.testing.assert_allclose(deviance[:2], [783.74, 1324.15], atol=0.01)
    assert deviance[2] > deviance[1]
    assert sweep.params.index.names == ["country", "sex", "year", "omega"]


def test_kohler_piecewise_baseline_with_frailty(bulgaria):
    law = jm.frailty(jm.laws.piecewise(range(2, 55, 2), proportional=True))
    fit = jm.fit(law, bulgaria, formulas={"a": FEMALE}, **KOHLER)
    deaths, exposure = (bulgaria.between(40, 94).values[name] for name in ("deaths", "exposure"))

    def residuals(theta):
        rates = np.exp(np.repeat(theta[2:], 2)[:55] + np.array([[theta[0]], [0]]))
        mean = exposure * rates / (1 + theta[1] * (np.cumsum(rates, axis=1) - rates / 2))
        return (np.sign(deaths - mean) * np.sqrt(2 * kl_div(deaths, mean))).ravel()

    peer = least_squares(residuals, np.r_[-1, 1, np.linspace(-5.5, 0, 28)])
    assert fit.stats["deviance"].item() == pytest.approx(2 * peer.cost, abs=1e-3)
    assert fit.params["sigma2"].iloc[0] == pytest.approx(peer.x[1], rel=1e-3)


def test_kohler_shares_by_frailty(women_2012):
    held = {"a": 0.003, "b": 0.0755, "sigma2": np.exp(-0.6186)}
    fit = jm.fit("gamma_modified_demoivre", women_2012, fixed=held, **KOHLER)
    assert fit.predict("frailty_cdf", [40], frailty=0.5).iloc[0, 0] == pytest.approx(0.278, abs=6e-4)
    assert 1 - fit.predict("frailty_cdf", [40], frailty=2).iloc[0, 0] == pytest.approx(0.097, abs=6e-4)


def test_kohler_model_2_for_every_country_and_year(shared):
    data = jm.read(shared / "hmd").select(sex=["female", "male"])
    with pytest.warns(jm.FitWarning, match="5 no_data"):
        fit = jm.fit("gamma_modified_demoivre", data, formulas={"a": FEMALE, "sigma2": FEMALE}, **KOHLER)
    assert len(fit) == 4861
    assert fit.stats["converged"].mean() > 0.99
    assert fit.stats.loc[("BGR", 1993), "deviance"] == pytest.approx(915.31, abs=0.006)


@pytest.mark.parametrize(
    ("model", "factors", "deviances"),
    [
        (
            "proportional_hazards",
            [2.0571, 3.3506, 2.0821, 0.6441, 1.2750, 0.8783, 1.4537],
            [56.4, 344.1, 478.1, 44.6, 189.4, 195.1, 103.6],
        ),
        (
            "proportional_odds",
            [3.8337, 6.2003, 7.7406, 0.5510, 1.5562, 0.8094, 1.7664],
            [18.6, 40.2, 31.9, 43.3, 29.2, 96.9, 9.9],
        ),
    ],
)
def test_hannerz_section_2(model, factors, deviances):
    men = jm.datasets.swedish_men_1983()
    fit = jm.fit(jm.relational(model, men.select(group="all")), men, loss="total_deaths", rate="midpoint")
    groups = ["psychosis", "drug_abuse", "infarction", "insured", "single", "married", "divorced"]
    np.testing.assert_allclose(fit.params.loc[groups].iloc[:, 0], factors, atol=6e-5)
    np.testing.assert_allclose(fit.stats.loc[groups, "deviance"], deviances, atol=0.06)


STANDARDS = {
    "female": ("hannerz", {"a0": -4.809134, "a1": 0.1914091, "a2": 1.2746831e-3, "a3": 9.632933e-6, "c": 0.1039885}),
    "male": (
        "hannerz_hump",
        {"a0": -4.634326, "a1": 0.2086098, "a2": 1.5440624e-3, "a3": 4.372352e-7, "c": 0.1387596}
        | {"a4": 5.474504, "a5": 144.18558, "alpha": 0.9941529},
    ),
}
# model -> shifts per group, shifts in common, −2 ln L
HANNERZ = {
    "female": {
        "W1": ("a0 a2 a3", "", 9342.598),
        "W2": ("a0", "a2 a3", 9348.609),
        "W3": ("", "a0 a2 a3", 9380.063),
        "W4": ("a0", "", 9356.706),
        "W5": ("", "", 9452.975),
    },
    "male": {
        "M1": ("a0 a2 a3 alpha", "", 33557.112),
        "M2": ("a0", "a2 a3 alpha", 33567.326),
        "M3": ("", "a0 a2 a3 alpha", 33605.477),
        "M4": ("a0", "", 33584.039),
        "M5": ("a0", "a2 a3", 33567.355),
        "M6": ("a0", "a3", 33570.173),
        "M7": ("", "", 34446.728),
    },
}


@pytest.mark.parametrize(("sex", "chosen"), [("female", "W2"), ("male", "M6")])
def test_hannerz_section_3(sex, chosen):
    table = jm.datasets.swedish_insured_1982().select(sex=sex).to_frame()
    data = jm.read(table.assign(age=table["age"] + 2, width=1))
    fits = {}
    for name, (per_group, common, _) in HANNERZ[sex].items():
        law = jm.relational("hannerz", STANDARDS[sex], shifts=[*per_group.split(), *common.split()])
        formulas = {f"delta_{shift}": "insured" for shift in per_group.split()}
        fits[name] = jm.fit(law, data, loss="binomial", formulas=formulas, by="sex")
    tests = jm.lr_test(fits).loc[sex]
    np.testing.assert_allclose(-2 * tests["loglik"], [model[2] for model in HANNERZ[sex].values()], atol=3e-3)
    assert tests.index[tests["selected"]].tolist() == [chosen]
    assert sex == "male" or tests.loc["W4", "p_value"] == pytest.approx(0.028, abs=6e-4)


def test_oldmort(shared):
    records = jm.read(shared / "oracles" / "oldmort.csv", columns={"entry": "enter"})
    fit = jm.fit("gompertz", records, origin=60, formulas={"a": "sex"})
    np.testing.assert_allclose(fit.coef["estimate"], [-4.06424, 0.19531, 0.095933], atol=6e-6)
    np.testing.assert_allclose(fit.coef["se"], [0.04962, 0.04558, 0.002853], atol=6e-6)
    assert fit.stats["loglik"].item() == pytest.approx(-7287.3675, abs=1e-4)


def test_channing_reports_rows_with_no_time_at_risk(shared):
    records = jm.read(
        shared / "oracles" / "channing.csv", columns={"entry": "ageentry", "exit": "age", "event": "death"}
    )
    with pytest.warns(jm.DataWarning, match="4 records have no time at risk"):
        fit = jm.fit("gompertz", records, formulas={"a": "C(gender)"})
    assert fit.stats[["converged", "n", "left_out"]].iloc[0].tolist() == [True, 458, 4]
    assert "left out: 4 records" in repr(fit)
    assert 0.05 < 12 * fit.params["b"].iloc[0] < 0.15  # the ages are in months
