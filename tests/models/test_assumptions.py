"""Defaults that suit the data, and warnings where an assumption would bend the answer."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmort.DataWarning", "error::jaxmort.FitWarning")


@pytest.fixture(scope="module")
def worms():
    """The expected census, every third day, of 500 animals under Gompertz's law with a = 0.005 and b = 0.25."""
    alive = 500 * np.exp(-0.02 * np.expm1(0.25 * np.arange(0, 25, 3)))
    return pd.DataFrame({"age": range(0, 24, 3), "width": 3, "at_risk": alive[:-1], "deaths": -np.diff(alive)})


def test_a_census_is_fitted_and_drawn_as_binomial(worms):
    from matplotlib.figure import Figure

    fit = jm.fit("gamma_gompertz", jm.read(worms).to_frame())
    assert_allclose(fit.params.iloc[0], [0.005, 0.25, 0], rtol=1e-4, atol=1e-5)
    points, curve = (
        line.get_ydata() for line in fit.plot("rates", ax=Figure().subplots(), level=None, binned=False).lines[:2]
    )
    assert_allclose([points, curve], [0.02 * np.diff(np.exp(0.25 * np.arange(0, 25, 3))) / 3] * 2, rtol=1e-4)


def test_true_exposures_keep_poisson_and_guessed_ones_are_warned_of(worms):
    assert "by poisson" in repr(jm.fit("gompertz", worms.assign(exposure=2 * worms["at_risk"])))
    with pytest.warns(jm.DataWarning, match="invent a plateau"):
        jm.fit("gompertz", worms, loss="poisson")


def test_a_released_fit_to_a_census_keeps_its_loss():

    fit = jm.load(Path(__file__).parents[1] / "results/saved/format-1-census.jaxmort")
    deaths, exposure = (fit.data.values[name][0] for name in ("deaths", "exposure"))
    assert "by poisson" in repr(fit)
    assert fit.se["c"].item() == pytest.approx(np.sqrt(deaths.sum()) / exposure.sum())


@pytest.mark.parametrize("last", [[65, np.inf], [75, np.inf], [65, 99]])
def test_a_low_open_group_is_warned_of(denmark, last):
    men = denmark.select(sex="male", year=2012).between(30, min(last[1] - 1, 99))
    with pytest.warns(jm.DataWarning, match=rf"open.*ages=\(30, {last[0] - 1}\)"):
        jm.fit("makeham", men.regroup([*range(30, last[0]), *last]))


def test_high_open_groups_are_not(denmark):
    data = denmark.select(year=[1980, 2012])
    assert jm.fit("makeham", data.between(30, 99).regroup([*range(30, 86), np.inf])).stats["converged"].all()
    assert jm.fit("makeham", data, ages=(90, 99)).stats["converged"].all()


def test_weibull_regression():
    z, time = np.arange(400) % 2, np.random.default_rng(0).weibull(2, 200).repeat(2)
    lives = pd.DataFrame({"exit": 4.0**z * time, "event": 1, "z": z})
    fit, (shape, _, scale) = jm.fit("weibull_aft", lives, formulas={"scale": "z"}), stats.weibull_min.fit(time, floc=0)
    assert_allclose(fit.coef["estimate"], np.log([scale, 4, shape]), atol=1e-4)
    assert_allclose(jm.fit("weibull", lives, formulas={"M": "z", "sigma": "z"}).params["M"], fit.params["scale"], 1e-4)
    for law in ("weibull", jm.frailty("weibull")):
        with pytest.warns(jm.FitWarning, match="weibull_aft"):
            jm.fit(law, lives, formulas={"M": "z"})


def test_new_rows_get_the_fitted_design(denmark):
    women = denmark.select(sex="female").between(60, 89)
    for formula in ("center(year)", "I(year - year.min())", "bs(year, df=4)"):
        fit = jm.fit("gompertz", women, formulas={"a": formula})
        assert fit.predict("params", new={"year": 2012})["a"].item() == pytest.approx(fit.params["a"].iloc[-1])
    with pytest.raises(jm.InputError, match="depends on the other rows"):
        jm.fit("gompertz", women, formulas={"a": "I(year - year.mean())"}).predict(new={"year": 2012})


def test_only_far_covariates_are_warned_of(denmark):
    fit = jm.fit("gompertz", denmark.select(year=range(2008, 2013)).between(60, 89), formulas={"a": "year"})
    fit.predict(new={"year": 2013})
    with pytest.warns(jm.FitWarning, match="year=2000 lies far outside the 2008 to 2012"):
        fit.interval("life_expectancy", [65], new={"year": [2010, 2000]})


def test_codes_are_not_silently_a_slope(denmark):
    table = denmark.select(sex="male", year=range(2010, 2013)).between(60, 89).to_frame()
    data = jm.read(table.assign(province=table.pop("year") - 2009), by="province")
    with pytest.warns(jm.FitWarning, match=r"C\(province\)"):
        slope = jm.fit("gompertz", data, formulas={"a": "province"})
    assert_allclose(jm.fit("gompertz", data, formulas={"a": "I(province)"}).params, slope.params)


def test_a_percentage_as_interest(women_2012):
    with pytest.warns(jm.FitWarning, match="300% a year; for 3%, give 0.03"):
        jm.fit("gompertz", women_2012, ages=(60, 89)).predict("annuity", [65], interest=3)


def test_dropped_zeros_are_warned_of():
    rates = np.random.default_rng(0).poisson(np.exp(0.1 * np.arange(-20, 20))) / 100
    with pytest.warns(jm.DataWarning, match="rates are zero"):
        jm.fit("gompertz", pd.DataFrame({"age": range(40, 80), "mx": rates}))


def test_entry_as_a_covariate(tmp_path):
    rng = np.random.default_rng(0)
    entry = rng.uniform(60, 80, 200)
    lives = pd.DataFrame({"entry": entry, "exit": entry + rng.exponential(8, 200), "event": 1, "copy": entry})
    fit, same = (jm.fit("gompertz", lives, formulas={"a": name}) for name in ("entry", "copy"))
    fit.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit", formulas={"a": "entry"})
    assert_allclose(loaded.predict(new={"entry": 70}), same.predict(new={"copy": 70}))
