"""Compiled fits whose kernels hand their results straight to each other."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.laws.parameter import Parameter
from jaxmort.problems import search
from jaxmort.programs import compiled


@pytest.fixture(autouse=True)
def _goes_straight(monkeypatch, quick_kernels):
    monkeypatch.setenv("JAXMORT_ENGINE", "compiled")
    calls, solve = [], search.solve_from_first
    monkeypatch.setattr(search, "solve_from_first", lambda *given: calls.append(1) or solve(*given))
    yield
    assert calls


def test_each_of_many_populations_gets_its_own_answer(monkeypatch):
    """Blocks of two kernel calls, the last of them partly filled, with gaps and fits that cannot be solved."""
    monkeypatch.setattr(search, "cores", lambda: 2)
    rng, shape = np.random.default_rng(0), (4500, 5)
    exposure = rng.uniform(500, 1000, shape)
    deaths = rng.poisson(exposure * rng.uniform(0.02, 0.2, (shape[0], 1))).astype(float)
    deaths[::7, 2], deaths[3000] = np.nan, 0
    unit, age = np.indices(shape).reshape(2, -1)
    table = pd.DataFrame({"unit": unit, "age": age, "deaths": deaths.ravel(), "exposure": exposure.ravel()})
    with pytest.warns(jm.FitWarning, match="1 no_deaths"):
        fit = jm.fit("constant", jm.read(table, by="unit"))

    total = np.nansum(deaths, axis=1)
    rate = np.where(total > 0, total / np.sum(exposure, axis=1, where=~np.isnan(deaths)), np.nan)
    expected = rate[:, None] * exposure
    np.testing.assert_allclose(fit.params["c"], rate, rtol=1e-6)
    pearson = np.nansum((deaths - expected) ** 2 / expected, axis=1)
    np.testing.assert_allclose(fit.solved.solution.pearson[total > 0], pearson[total > 0], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxmort.FitWarning", "ignore::jaxmort.OverdispersionWarning")
def test_the_start_is_the_users_or_the_laws_or_drawn_and_lies_within_bounds(women_2012, monkeypatch):
    law = jm.Law(
        "four starts",
        {"a": "positive", "b": "real", "c": "positive", "d": Parameter(0, 1, guess=(0, 0.002))},
        cumulative_hazard=lambda p, x: p["a"] * jnp.expm1(p["b"] * x) + p["c"] * x + p["d"] * jnp.sqrt(x),
        start={"a": 1e-4, "b": 0.2, "c": 3e-4},
    )
    options = {"ages": (60, 89), "search": 1, "max_iterations": 1, "bounds": {"b": (0, 0.11)}}
    first = jm.fit(law, women_2012, start={"a": 2e-4}, **options).params.iloc[0]
    assert first.to_dict() == pytest.approx({"a": 2e-4, "b": 0.11, "c": 3e-4, "d": 0.55 * 0.002})

    monkeypatch.setattr(compiled, "_compile", lambda *given: pytest.fail("another start was compiled for"))
    assert jm.fit(law, women_2012, start={"c": 1e-3}, **options).params["c"].item() == pytest.approx(1e-3)


def test_further_starts_and_replicates_need_no_other_kernel(women_2012, monkeypatch):
    fit = jm.fit("gompertz", women_2012, ages=(60, 89), covariance="quasi")
    solvers, compile_ = [], compiled._compile

    def noted(function, arguments, key):
        solvers.append({"given", "tolerance"} & set(arguments[0][1]))
        return compile_(function, arguments, key)

    monkeypatch.setattr(compiled, "_compile", noted)
    searched = jm.fit("gompertz", women_2012, ages=(60, 89), covariance="quasi", search=16)
    assert solvers == []
    pd.testing.assert_frame_equal(searched.params, fit.params, rtol=1e-5)
    fit.bootstrap(5)
    assert not any(solvers)


def with_own_ages(denmark):
    table = denmark.select(year=2012).to_frame().query("60 <= age < 85 or (85 <= age < 90 and sex == 'female')")
    return jm.read(table, by="sex")


@pytest.mark.filterwarnings("ignore::jaxmort.OverdispersionWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "log_rate", "fixed": {"b": [0.09, 0.11]}},
        {"loss": "binomial", "origin": 60},
        {"fixed": {"a": 1e-5, "b": 0.11}},
    ],
    ids=["a sweep of squares", "binomial", "nothing free"],
)
def test_numpy_agrees(denmark, monkeypatch, options):
    by_xla = jm.fit("gompertz", with_own_ages(denmark), **options)
    monkeypatch.setenv("JAXMORT_ENGINE", "numpy")
    in_numpy = jm.fit("gompertz", with_own_ages(denmark), **options)
    pd.testing.assert_frame_equal(by_xla.params, in_numpy.params, rtol=1e-8)
    pd.testing.assert_frame_equal(by_xla.stats, in_numpy.stats, rtol=1e-8)
