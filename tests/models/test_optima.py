"""More starts are never worse, a lone fit is as good as one in company, and a spike is no optimum."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxmort as jm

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
