import numpy as np
import pandas as pd
import pytest
from made_lives import A, B, census, cumulative, register
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmort as jm


@pytest.fixture(scope="module")
def mixed():
    """Exact, censored and interval records, with and without truncation."""
    rng = np.random.default_rng(0)
    watched, linked = census(rng, 60).assign(entry=0.0, right_truncation=np.inf), register(rng, 150)
    linked["last_alive"] = np.where(linked.index % 3, linked["exit"], np.maximum(linked["exit"] - 2, linked["entry"]))
    linked.loc[1, "event"] = False
    table = pd.concat([watched, linked], ignore_index=True)
    return table.assign(weight=1 + table.index % 3, z=table.index % 2)


def loglik(table, survival, density):
    alive, end = survival(table["last_alive"]), survival(table["right_truncation"])
    death = np.where(table["last_alive"] < table["exit"], alive - survival(table["exit"]), density(table["exit"]))
    return table["weight"] @ np.log(np.where(table["event"], death, alive - end) / (survival(table["entry"]) - end))


def test_a_regression_reaches_the_optimum_of_the_likelihood_in_scipy(mixed, engine, quick_kernels):
    def minus(p):
        law = stats.gompertz(np.exp(p[0] + p[1] * mixed["z"]) / p[2], scale=1 / p[2])
        return -loglik(mixed, law.sf, law.pdf)

    best = optimize.minimize(minus, [np.log(A), 0, B], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9})
    fit = jm.fit("gompertz", mixed, formulas={"a": "z"})
    assert_allclose(fit.params["b"], best.x[2], atol=2e-5)
    assert_allclose(fit.stats["loglik"], -best.fun, rtol=1e-9)


def test_martingale_residuals_are_the_score_of_the_level(mixed):
    fit = jm.fit("gompertz", mixed)
    assert abs(fit.residuals("martingale")["martingale"] @ mixed["weight"]) < 0.01
    assert np.isfinite(fit.residuals()["deviance"]).all()


def test_frailty_and_a_law_that_ends_within_a_window(mixed):
    def frail(x):
        return (1 + 0.3 * cumulative(x)) ** (-1 / 0.3)

    fit = jm.fit("gamma_gompertz", mixed, fixed={"a": A, "b": B, "sigma2": 0.3})
    assert_allclose(fit.stats["loglik"], loglik(mixed, frail, lambda x: A * np.exp(B * x) * frail(x) ** 1.3))
    fit = jm.fit("demoivre", mixed)
    law = stats.uniform(0, fit.params["omega"].item())
    assert law.support()[1] < mixed["right_truncation"].replace(np.inf, 0).max()
    assert_allclose(fit.stats["loglik"], loglik(mixed, law.sf, law.pdf))


def test_the_oldest_japanese_and_french(shared):
    """Belzile's article on the R package longevity has -3599.037; the rest are from a likelihood in R."""
    japan, france = (jm.read(pd.read_csv(shared / "oracles" / f"{name}_108.csv")) for name in ("japan", "france"))
    fit = jm.fit("gompertz", japan, origin=108)
    assert_allclose(fit.stats["loglik"], -3599.03688, atol=1e-3)
    assert_allclose(fit.coef[["estimate", "se"]], [[-0.522076, 0.031024], [0.058788, 0.014723]], rtol=1e-3)
    assert_allclose(1 / jm.fit("constant", france, origin=108).params["c"], 1.409607, rtol=1e-5)


def test_bootstrap_and_saving(mixed, tmp_path):
    fit = jm.fit("gompertz", mixed)
    assert_allclose(fit.bootstrap(100).se["b"], fit.se["b"], rtol=0.3)
    fit.save(tmp_path / "fit.npz")
    loaded = jm.load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.data.to_frame(), fit.data.to_frame())
    pd.testing.assert_frame_equal(loaded.se, fit.se)
    with pytest.raises(jm.InputError, match="different cells"):
        jm.compare([fit, jm.fit("gompertz", mixed.drop(columns=["last_alive", "right_truncation"]))])


def test_a_range_of_ages_truncates_a_register_again_and_may_not_cut_an_interval():
    rng = np.random.default_rng(1)
    table = register(rng, 400)
    inside = table[table["exit"].between(5, 16)]
    cut = inside.assign(entry=inside["entry"].clip(lower=5), right_truncation=inside["right_truncation"].clip(upper=16))
    assert_allclose(jm.fit("gompertz", table, ages=(5, 15)).params, jm.fit("gompertz", cut).params, 1e-3)
    with pytest.raises(jm.InputError, match="limit at 13, within the interval from 12 to 15"):
        jm.fit("gompertz", jm.read(census(rng, 50)), ages=(13, 20))


def test_a_census_as_counts_has_the_same_likelihood(mixed):
    table = census(np.random.default_rng(2), 300)
    counts = jm.read(table).to_counts()
    assert counts.values["at_risk"][0].tolist() == [(table["exit"] > age).sum() for age in counts.edges[0, :-1]]
    assert_allclose(jm.fit("gompertz", counts).stats["loglik"], jm.fit("gompertz", table).stats["loglik"])
    with pytest.raises(jm.InputError, match="from one census to another"):
        jm.read(table).to_counts(range(25))
    with pytest.raises(jm.InputError, match="give no exposures"):
        jm.read(mixed).to_counts()
