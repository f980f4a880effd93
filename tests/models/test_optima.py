"""More starts are never worse, a lone fit is as good as one in company, and a spike is no optimum."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar

import jaxmort as jm
from jaxmort.laws.catalogue import smaller_mixture

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.OverdispersionWarning")


def test_more_starts_are_never_worse(hmd):
    japan = hmd("JPN").select(sex="male", year=1966)
    fits = [jm.fit("hannerz_hump", japan, ages=(0, 98), search=n) for n in (1, None, 256)]
    deviances = [fit.stats["deviance"].item() for fit in fits]
    assert deviances == sorted(deviances, reverse=True)
    assert deviances[1] < 1486


def test_alone_as_good_as_in_company(denmark):
    data = denmark.select(year=range(1975, 2013, 2)).between(30, 98)
    together = jm.fit("martinelle", data).stats["deviance"].to_numpy()[::10]
    alone = [jm.fit("martinelle", data.take([row])).stats["deviance"].item() for row in range(0, len(data), 10)]
    assert (alone <= together + 0.05).all()


def test_a_flat_curved_valley_is_followed_to_its_end(hmd):
    spain = hmd("ESP").select(sex="female", year=1991).between(60, 98)
    deaths, exposure, x = spain.values["deaths"][0], spain.values["exposure"][0], np.arange(60.0, 100)

    def profile(pole):
        """Given its pole the law is a Poisson regression with the identity link."""
        terms, fitted = np.diff([x, x**2 / 2, x**3 / 3, -np.log(pole - x)]).T * exposure[:, None], deaths
        for _ in range(20):
            basis = np.linalg.qr(terms / np.sqrt(fitted)[:, None])[0]
            fitted = np.sqrt(fitted) * (basis @ basis.T @ (deaths / np.sqrt(fitted)))
        return 2 * np.sum(deaths * np.log(deaths / fitted) - deaths + fitted)

    fit, best = jm.fit("van_der_maen", spain), minimize_scalar(profile, bounds=(110, 200))
    assert fit.stats["converged"].item()
    assert fit.stats["deviance"].item() == pytest.approx(best.fun, abs=1e-3)


def test_a_lone_mixture_regroups_its_components(hmd):
    fit = jm.fit("gompertz_mixture_5", hmd("HKG").select(sex="female", year=2014), ages=(0, 98))
    assert fit.stats["deviance"].item() < 132.55  # 132.49 is the best known, and 134.21 the best without regrouping


@pytest.mark.parametrize("family", ["gompertz_mixture", "discrete_gompertz_mixture"])
def test_a_mixture_grows_from_the_built_in_smaller_one(family):
    assert smaller_mixture(jm.laws.get(f"{family}_6")) is jm.laws.get(f"{family}_5")


@pytest.fixture(scope="module")
def falling():
    return 0.33 * np.random.default_rng(1).weibull(0.85, (9, 137))


def test_a_spike_is_not_converged(falling):
    with pytest.warns(jm.FitWarning, match="unbounded"):
        fit = jm.fit("siler", pd.DataFrame({"exit": falling[1], "event": 1}))
    assert fit.stats[["status", "converged"]].iloc[0].tolist() == ["unbounded", False]


def test_an_optimum_is_preferred_to_a_spike(falling):
    def loss(theta):
        a, b, c = theta
        return np.sum(a / b * np.expm1(b * falling[6]) + c * falling[6] - np.log(a * np.exp(b * falling[6]) + c))

    fit = jm.fit("makeham", pd.DataFrame({"exit": falling[6], "event": 1}), search=32)
    assert fit.stats["loglik"].item() == pytest.approx(-minimize(loss, [6, -100, 2.5]).fun, abs=1e-4)
