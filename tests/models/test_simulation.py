"""Simulated lifetimes against closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmort as jm
from jaxmort.models.simulation import lives as lives_module

N = 100_000
GOMPERTZ = {"a": 1e-4, "b": 0.1}
FRAIL = GOMPERTZ | {"sigma2": 0.5}


def gompertz(x, a=1e-4, b=0.1):
    return a / b * np.expm1(b * x)


def lognormal_survival(x):
    z = stats.lognorm(np.sqrt(np.log(1.5)), scale=1.5**-0.5).ppf((np.arange(2000) + 0.5) / 2000)
    grid = np.linspace(0, 150, 1501)
    return np.interp(x, grid, np.exp(-np.outer(gompertz(grid), z)).mean(axis=1))


CASES = {
    "gompertz": ("gompertz", GOMPERTZ, lambda x: np.exp(-gompertz(x))),
    "pole at birth": ("weibull", {"M": 0.01, "sigma": 0.02}, lambda x: np.exp(-np.sqrt(x / 0.01))),
    "last age": ("demoivre", {"omega": 90.3}, lambda x: 1 - x / 90.3),
    "gamma and a constant": (
        "gamma_gompertz_makeham",
        FRAIL | {"c": 0.005},
        lambda x: (1 + 0.5 * gompertz(x)) ** -2 * np.exp(-0.005 * x),
    ),
    "no variance": ("gamma_gompertz", GOMPERTZ | {"sigma2": 0}, lambda x: np.exp(-gompertz(x))),
    "inverse gaussian": (
        jm.frailty("gompertz", "inverse_gaussian"),
        FRAIL,
        lambda x: np.exp(2 * (1 - np.sqrt(1 + gompertz(x)))),
    ),
    "lognormal": (jm.frailty("gompertz", "lognormal"), FRAIL, lognormal_survival),
    "positive stable": (
        jm.frailty("gompertz", "positive_stable"),
        GOMPERTZ | {"nu": 0.6},
        lambda x: np.exp(-(gompertz(x) ** 0.6)),
    ),
    "mixture": (
        jm.mixture(["constant", "gamma_gompertz"]),
        {"c1": 0.5, "a2": 1e-4, "b2": 0.1, "sigma2_2": 0.5, "rho1": 0.2},
        lambda x: 0.2 * np.exp(-0.5 * x) + 0.8 * (1 + 0.5 * gompertz(x)) ** -2,
    ),
}


@pytest.mark.parametrize(("law", "params", "survival"), CASES.values(), ids=CASES)
def test_lifetimes_follow_the_closed_form(law, params, survival):
    lives = jm.simulate(law, params, N, until=150)
    assert stats.kstest(lives.exit, lambda x: 1 - survival(x)).pvalue > 1e-3


def test_a_law_in_qx_has_its_probabilities():
    law = jm.Law("steps", {"q": (0, 1)}, qx=lambda p, x: p["q"] * (1 + x))
    deaths = jm.simulate(law, {"q": 0.25}, N, output="counts").values["deaths"][0]
    assert stats.chisquare(deaths, N * np.array([1 / 4, 3 / 8, 9 / 32, 3 / 32])).pvalue > 1e-3


def test_survivors_frailty_is_gamma_with_a_smaller_scale():
    lives = jm.simulate("gamma_gompertz", FRAIL, N, until=75)
    frailty = lives.covariates["frailty"][lives.event == 0]
    assert stats.kstest(frailty, stats.gamma(2, scale=0.5 / (1 + 0.5 * gompertz(75))).cdf).pvalue > 1e-3
    assert lives.exit.max() == 75


def test_records_name_each_lifes_component():
    law, params, _ = CASES["mixture"]
    frame = jm.simulate(law, params, N).to_frame()
    first = frame["component"] == 1
    assert stats.binomtest(first.sum(), N, 0.2).pvalue > 1e-3
    assert stats.kstest(frame["exit"][first], stats.expon(scale=2).cdf).pvalue > 1e-3
    assert frame["frailty"].isna().equals(first)


def test_lives_depend_only_on_seed_keys_and_position(monkeypatch):
    both = jm.simulate("gompertz", GOMPERTZ, 3000, cohort=[1901, 1900], seed=5)
    monkeypatch.setattr(lives_module, "CHUNK", 700)
    alone = jm.simulate("gompertz", GOMPERTZ, 2000, cohort=1901, seed=5)
    np.testing.assert_allclose(both.select(cohort=1901).exit[:2000], alone.exit, rtol=1e-13)
    for other in (both.select(cohort=1900), jm.simulate("gompertz", GOMPERTZ, 2000, cohort=1901, seed=6)):
        assert abs(np.corrcoef(other.exit[:2000], alone.exit)[0, 1]) < 0.1
    assert not jax.config.jax_enable_x64


def test_counts_are_those_of_the_records():
    exit_ = jm.simulate("gompertz", GOMPERTZ, 20_000, origin=30.5, until=90).exit
    counts = jm.simulate("gompertz", GOMPERTZ, 20_000, origin=30.5, until=90, output="counts")
    edges = np.append(30.5, np.arange(31, 91))
    np.testing.assert_array_equal(counts.edges[0], edges)
    np.testing.assert_array_equal(counts.values["deaths"][0], np.histogram(exit_[exit_ < 90], edges)[0])
    np.testing.assert_allclose(
        counts.values["exposure"][0], np.clip(exit_[:, None] - edges[:-1], 0, np.diff(edges)).sum(0)
    )


def test_fitting_simulated_records_recovers_the_parameters():
    fit = jm.fit("gompertz", jm.simulate("gompertz", GOMPERTZ, 5000, until=70))
    assert np.all(np.abs(fit.params - pd.Series(GOMPERTZ)) < 4 * fit.se)
    assert fit.se["b"].item() < 0.003


def test_fitting_simulated_counts_recovers_the_parameters():
    truth = pd.DataFrame(
        {"a": [0.004, 0.002], "b": [0.09, 0.11], "sigma2": [0.1, 0.3]}, pd.Index(["male", "female"], name="sex")
    )
    fit = jm.fit("gamma_gompertz", jm.simulate("gamma_gompertz", truth, 30_000, origin=50, output="counts"), origin=50)
    assert np.all(np.abs(fit.params - truth.sort_index()) < 4 * fit.se)
    assert np.all(fit.se < 0.15 * truth.sort_index())


def later_rate(**environment):
    """The death rate at ages 61-64, with its standard error, after whatever happened at 60."""
    counts = jm.simulate("gamma_gompertz", FRAIL, N, cohort=1900, until=65, output="counts", **environment)
    deaths, exposure = (counts.values[name][0, 61:].sum() for name in ("deaths", "exposure"))
    return deaths / exposure, np.sqrt(deaths) / exposure


def test_a_shock_in_epsilon_selects_and_one_in_delta_does_not():
    calm, error = later_rate()
    selected, _ = later_rate(period_effect=dict.fromkeys(range(1900, 1965), 1) | {1960: 20})
    struck, struck_error = later_rate(disaster={1960: 0.5})
    assert selected < calm - 10 * error
    assert abs(struck - calm) < 3 * struck_error


def test_the_environment_follows_the_closed_form():
    effect = pd.Series(3 * np.exp(-0.01 * np.arange(80)), np.arange(1900, 1980))
    with pytest.warns(jm.DataWarning, match="no value for 1980"):
        lives = jm.simulate("gamma_gompertz", FRAIL, N, cohort=1900, period_effect=effect, disaster={1905: 0.1})
    load = np.cumsum(effect.to_numpy() / 3 * np.diff(gompertz(np.arange(81))))
    alive = np.append(1, (1 + 0.5 * load) ** -2 * np.exp(-0.1 * (np.arange(80) >= 5)))
    seen = np.bincount(lives.exit.astype(int))
    assert stats.chisquare(seen, -N * np.diff(alive, append=0)).pvalue > 1e-3
    struck = lives.exit[lives.covariates["disaster"]]
    assert np.all((struck >= 5) & (struck < 6))
    assert len(struck) == pytest.approx(seen[5], rel=0.005)


def test_mortality_decelerates_at_the_oldest_ages():
    values = jm.simulate("gamma_gompertz", FRAIL, 4 * N, until=110, output="counts").values
    decades = np.log(values["deaths"].reshape(-1, 10).sum(axis=1) / values["exposure"].reshape(-1, 10).sum(axis=1))
    slopes = np.diff(decades) / 10
    assert slopes[2] == pytest.approx(0.1, abs=0.005)
    assert slopes[-1] < 0.02  # while every individual's hazard still rises by 0.1 a year


def test_survivors_of_the_default_span_are_reported():
    with pytest.warns(jm.DataWarning, match="censored, the first at age 150"):
        lives = jm.simulate("constant", {"c": 0.01}, 1000)
    assert stats.binomtest(int(lives.event.sum()), 1000, 1 - np.exp(-1.5)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("law", "params", "options", "message"),
    [
        ("gompertz", {"a": 1e-4}, {}, "needs a value for b"),
        ("gompertz", FRAIL, {}, "unknown parameter"),
        ("gompertz", {"a": np.nan, "b": 0.1}, {}, "finite number"),
        ("gompertz", {"a": -1e-4, "b": 0.1}, {}, "negative or undefined from age 0"),
        ("quadratic", {"A": 0.01, "B": -0.001, "C": 0}, {}, "negative or undefined from age 10"),
        ("gamma_gompertz", GOMPERTZ | {"sigma2": -1}, {}, "cannot have sigma2"),
        (CASES["mixture"][0], CASES["mixture"][1] | {"rho1": 1.2}, {}, "sum to at most 1"),
        ("gompertz", GOMPERTZ, {"lives": 0}, "lives must be"),
        ("gompertz", GOMPERTZ, {"lives": 10**9}, "exceed the limit"),
        ("gompertz", GOMPERTZ, {"seed": -1}, "seed must be"),
        ("gompertz", GOMPERTZ, {"until": 40, "origin": 50}, "until must lie above age 50"),
        ("gompertz", GOMPERTZ, {"disaster": {1918: 0.1}}, "cohort="),
        ("gompertz", GOMPERTZ, {"period_effect": {1918: 2}, "cohort": 1900}, "positive in 1900"),
    ],
)
def test_bad_input_is_refused(law, params, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.simulate(law, params, **{"lives": 100} | options)
