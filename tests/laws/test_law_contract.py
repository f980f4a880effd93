"""One contract that every law meets."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from law_cases import CASES, DEMOIVRE, G, M

import jaxmort as jm
from jaxmort.engine.descent import descend
from jaxmort.engine.status import Status
from jaxmort.laws.freezing import frozen
from jaxmort.problems.options import Options
from jaxmort.problems.preparation import prepare
from jaxmort.problems.search import plan_for
from jaxmort.programs.interpreter import Sized
from jaxmort.programs.tracing import trace
from jaxmort.programs.translation import translate


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def test_every_law_has_a_case():
    assert set(jm.laws.names()) <= set(CASES)


def law_of(name):
    return CASES[name].law or jm.laws.get(name)


def edges_of_the_domain(law, params):
    """The parameters with one after another on each bound that it can reach."""
    for name, p in law.parameters.items():
        reachable = p.link == "identity" or p.zero or p.lower > 0
        yield from (params | {name: float(bound)} for bound in [p.lower] * reachable + [p.upper] if np.isfinite(bound))


@pytest.mark.parametrize("name", CASES)
def test_formulas(name, quick_jit):
    case, law = CASES[name], law_of(name)
    low, high = case.ages
    x = np.array([0, low + 0.4, (low + high) / 2 + 0.2, high + 0.7])

    @quick_jit
    def evaluate(p):
        slopes = jax.jvp(lambda x: law.cumulative_hazard(p, x), (x,), (np.ones(4),))[1]
        gradient = jax.grad(lambda p: jnp.sum(law.survival(p, x[:3])))(p)
        return law.hazard(p, x), law.cumulative_hazard(p, x), slopes, jnp.array(list(gradient.values()))

    hazard, cumulative, slopes, gradient = evaluate(case.params)
    assert abs(cumulative[0]) < 1e-15
    np.testing.assert_allclose(hazard[1:], [float(case.hazard(age)) for age in x[1:]], rtol=1e-8, atol=1e-15)
    np.testing.assert_allclose(cumulative[1:], [float(case.cumulative(age)) for age in x[1:]], rtol=1e-8, atol=1e-15)
    np.testing.assert_allclose(slopes[1:], hazard[1:], rtol=1e-8, atol=1e-15)
    assert hazard[0] >= 0
    assert np.isfinite(gradient).all()
    for params in edges_of_the_domain(law, case.params):
        if sum(value for key, value in params.items() if key.startswith("rho")) <= 1:
            assert np.isfinite(evaluate(params)[3]).all(), params


@cache
def simulated(name):
    """Deaths that follow the case's formula `exact`ly, and deaths `drawn` around those."""
    case, law = CASES[name], law_of(name)
    edges = np.arange(case.ages[0], case.ages[1] + 2.0)
    program = Sized(translate(trace(lambda: law.cumulative_hazard(case.params, edges))[0]), {})
    with np.errstate(all="ignore"):
        rates = np.diff(program()[0][:, 0])
    exposure = 1e7 * np.exp(-0.03 * edges[:-1])
    deaths = {"exact": rates * exposure, "drawn": np.random.default_rng(0).poisson(rates * exposure)}
    tables = [
        pd.DataFrame({"group": k, "age": edges[:-1], "deaths": d, "exposure": exposure}) for k, d in deaths.items()
    ]
    return jm.read(pd.concat(tables), by="group")


@pytest.mark.parametrize("name", CASES)
def test_numpy_and_compiled_code_agree(name, monkeypatch, quick_kernels):
    """Both take the same steps from the same start. The optimiser of XLA would only slow the test down."""
    free = [key for key, domain in law_of(name).parameters.items() if domain.fixed is None]
    start = {key: CASES[name].params[key] * (0.999 if key == "alpha" else 1.02) for key in free}
    problem = prepare(frozen(law_of(name)), simulated(name), Options(start=start))
    starts = problem.space.starts(np.full((2, 1, problem.size), np.nan), 1)
    ends = []
    for engine in ("numpy", "compiled"):
        monkeypatch.setenv("JAXMORT_ENGINE", engine)
        ends.append(descend(plan_for(problem, None), problem.batch(np.arange(2)), starts))
    assert [end.status.tolist() for end in ends] == [[Status.CONVERGED] * 2] * 2
    gap = ends[0].trial - ends[1].trial
    assert np.einsum("fk,fkl,fl->f", gap, ends[0].information, gap).max() < 1e-3  # in squared standard errors
    np.testing.assert_allclose(ends[0].value, ends[1].value, rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_recovery_alone_and_in_a_batch(name):
    case, law, data = CASES[name], law_of(name), simulated(name)
    # A search would fit every smaller mixture too. The tests of Avraam's analysis cover it for the large ones.
    large = len(case.params) >= 11
    options = {"search": 1, "start": {k: 1.05 * value for k, value in case.params.items()}} if large else {}
    fit = jm.fit(law, data, **options)
    assert fit.stats["converged"].all()
    assert fit.stats.loc["exact", "deviance"] < 1e-2
    assert fit.stats.loc["drawn", "deviance"] < 2 * fit.stats.loc["drawn", "n"]
    # So many parameters in a mixture can trade off against each other without changing the curve.
    if not large:
        open_ = fit.stats.loc["exact", "undetermined"].split(", ")
        for parameter in case.params.keys() - open_:
            assert fit.params.loc["exact", parameter] == pytest.approx(case.params[parameter], rel=2e-3), parameter

    alone = jm.fit(law, data.select(group="drawn"), **options)
    assert alone.stats["deviance"].item() == pytest.approx(fit.stats.loc["drawn", "deviance"], abs=1e-2)
    if law.search == 1 or large:
        np.testing.assert_allclose(alone.params.iloc[0], fit.params.loc["drawn"], rtol=1e-8)


LIMITS = {
    "no gamma frailty": ("gamma_gompertz", G | {"sigma2": 0.0}, "gompertz", G),
    "little gamma frailty": ("gamma_gompertz_makeham", M | {"sigma2": 1e-12}, "makeham", M),
    "no inverse Gaussian frailty": (law_of("inverse_gaussian frailty"), G | {"sigma2": 0.0}, "gompertz", G),
    "no lognormal frailty": (law_of("lognormal frailty"), G | {"sigma2": 0.0}, "gompertz", G),
    "no stable frailty": (law_of("positive_stable frailty"), G | {"nu": 1.0}, "gompertz", G),
    "flat Gompertz": ("gompertz", {"a": 0.02, "b": 0.0}, "constant", {"c": 0.02}),
    "flat Kannisto": ("kannisto", {"a": 0.25, "b": 1e-13}, "constant", {"c": 0.2}),
    "endless DeMoivre": ("modified_demoivre", G | {"omega": 1e13}, "gompertz", G),
    "plain DeMoivre": ("modified_demoivre", {"a": 1 / 110, "b": 1 / 110, "omega": 110}, "demoivre", {"omega": 110}),
    "DeMoivre without frailty": ("gamma_modified_demoivre", DEMOIVRE | {"sigma2": 0}, "modified_demoivre", DEMOIVRE),
    "Beard without a ceiling": ("beard", G | {"k": 0.0}, "gompertz", G),
    "a power of one": ("shifted_power", {"a": 0.01, "b": 1.0, "c": 0.2}, "pareto", {"a": 0.01, "c": 0.2}),
}


@pytest.mark.parametrize("name", LIMITS)
def test_limiting_cases(name, quick_jit):
    law, params, limit, limit_params = LIMITS[name]
    x = np.array([0, 0.5, 40, 100])

    def curves(law, p):
        return quick_jit(lambda p: jnp.stack([law.hazard(p, x), law.cumulative_hazard(p, x), law.density(p, x)]))(p)

    np.testing.assert_allclose(curves(jm.laws.get(law), params), curves(jm.laws.get(limit), limit_params), rtol=1e-8)


@pytest.mark.parametrize("distribution", ["gamma", "inverse_gaussian", "lognormal"])
def test_slope_in_the_variance_at_zero_is_that_of_the_second_cumulant(distribution):
    law, h = jm.frailty("constant", distribution), 2.0
    slope = jax.jit(jax.grad(lambda s: law.cumulative_hazard({"c": 0.1, "sigma2": s}, 20.0)))(0.0)
    assert slope == pytest.approx(-(h**2) / 2)


def test_laws_can_be_jitted_vmapped_and_differentiated_in_float32():
    law, x = jm.laws.get("makeham"), np.array([0.0, 50.0])
    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(lambda b: jax.jacrev(lambda b: law.hazard(M | {"b": b}, x))(b)))(
            jnp.array([0.0, 0.1])
        )
        broadcast = law.hazard(M | {"b": np.array([[0.0], [0.1]])}, x)
    assert slopes.dtype == np.float32
    np.testing.assert_allclose(slopes, [[0, 3e-5 * 50], [0, 3e-5 * 50 * np.exp(5)]], rtol=1e-5)
    np.testing.assert_allclose(broadcast, [[5.3e-4, 5.3e-4], [5.3e-4, 5e-4 + 3e-5 * np.exp(5)]], rtol=1e-5)


def test_a_law_serves_both_precisions_in_one_process(quick_jit):
    law = jm.laws.get("constant")
    for x64 in (True, False):
        with jax.enable_x64(x64):
            assert quick_jit(law.life_expectancy)({"c": 0.1}, 5.0) == pytest.approx(10, rel=1e-5)
    with jax.enable_x64(False):
        assert law.life_expectancy({"c": 0.1}, 5.0) == pytest.approx(10, rel=1e-5)


def test_a_law_cannot_be_changed():
    law = jm.laws.get("gompertz")
    with pytest.raises(AttributeError):
        law.name = "other"
    with pytest.raises(TypeError):
        law.parameters["a"] = None


def test_sums_number_the_names_that_clash():
    gompertz, constant = jm.laws.get("gompertz"), jm.laws.get("constant")
    assert list((gompertz + constant).parameters) == ["a", "b", "c"]
    assert list((gompertz + gompertz + constant).parameters) == ["a1", "b1", "a2", "b2", "c"]
    assert list(jm.mixture(["weibull", "constant"]).parameters) == ["M1", "sigma1", "c2", "rho1"]


def test_a_fits_law_takes_the_reported_parameters(women_2012):
    fit = jm.fit("modified_demoivre", women_2012, ages=(40, 94), origin=40, covariance="quasi")
    p = fit.params.iloc[0].to_dict()
    w = p["omega"] - 40
    assert fit.law.hazard(p, 50.0) == pytest.approx(p["a"] * (1 - 50 / w) ** (-p["b"] * w), rel=1e-4)
    assert jm.laws.get(fit.law).hazard(p | {"omega": w}, 50.0) == pytest.approx(
        float(fit.law.hazard(p, 50.0)), rel=1e-4
    )


def test_slopes_are_whole_on_an_edge():
    mixture, rates = jm.mixture("constant", 2), {"c1": 0.01, "c2": 0.03}
    slope = jax.jit(jax.grad(lambda rho: mixture.survival(rates | {"rho1": rho}, 50.0)))(1.0)
    assert slope == pytest.approx(np.exp(-0.5) - np.exp(-1.5), rel=1e-5)
    steps = jm.laws.piecewise([10])
    rates = dict(zip(steps.parameters, (0.1, 0.4)))
    assert jax.jit(jax.grad(lambda x: steps.cumulative_hazard(rates, x)))(10.0) == pytest.approx(0.4)
