"""No result depends on the unit in which ages are given."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm


def worms(unit):
    """Simulated lives in days, with early deaths, a constant risk and frailty, times `unit`."""
    rng = np.random.default_rng(3)
    draws = rng.exponential(size=(3, 2000))
    ageing = np.log1p(0.25 * draws[0] / (0.003 * rng.gamma(4, 1 / 4, 2000))) / 0.25
    early = np.where(rng.random(2000) < 0.1, draws[1], np.inf)
    return jm.read(pd.DataFrame({"exit": np.minimum.reduce([ageing, early, 200 * draws[2]]) * unit, "event": 1}))


@pytest.mark.parametrize("law", ["gompertz", "gamma_gompertz_makeham", "weibull", "siler"])
def test_records_in_any_unit(law):
    def summary(unit):
        fit = jm.fit(law, worms(unit))
        assert fit.stats["converged"].all()
        times = [fit.predict(name, ages=[0]).iloc[0, 0] / unit for name in ("life_expectancy", "median_age_at_death")]
        return [fit.stats["loglik"].iloc[0] + 2000 * math.log(unit), *times]

    for unit in (86400, 1 / 365.25):
        assert_allclose(summary(unit), summary(1), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxmort.DataWarning")
def test_cells_in_any_unit():
    people = jm.datasets.denmark().select(sex="male", year=2012).between(40, 99).to_frame()
    for table in (people, worms(1).to_counts(np.arange(0, 36.0, 2)).to_frame()):
        deviances = []
        for unit in (1, 24, 1 / 365.25):
            scaled = table.assign(**{name: table[name] * unit for name in ("age", "width", "exposure")})
            deviances.append(jm.fit("makeham", scaled, covariance="quasi").stats["deviance"].iloc[0])
        assert_allclose(deviances, deviances[0], rtol=1e-6)


def test_records_in_seconds_have_few_default_ages():
    fit = jm.fit("gompertz", worms(86400))
    ages = fit.predict("survival").columns
    assert 100 <= len(ages) == len(fit.life_table()) <= 1000
    assert ages[-1] > 25 * 86400


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
def test_long_tails_have_their_closed_forms(unit):
    def mean(law, **fixed):
        lives = pd.DataFrame({"exit": [unit], "event": 1})
        return jm.fit(law, lives, fixed=fixed).predict("life_expectancy", ages=[0]).iloc[0, 0]

    for shape in (0.2, 0.5, 1, 8):
        assert_allclose(mean("weibull", M=unit, sigma=unit / shape), unit * math.gamma(1 + 1 / shape), rtol=1e-6)
    for power in (1.1, 1.5, 4):
        assert_allclose(mean("pareto", a=power, c=unit), unit / (power - 1), rtol=1e-5)
    for power in (0.5, 1):
        with pytest.warns(jm.FitWarning):
            assert mean("pareto", a=power, c=unit) == np.inf
