"""The differentiable fit and the log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmort as jm

AGES = np.arange(50, 90)


@pytest.fixture(scope="module")
def data(denmark):
    return denmark.select(year=[1980, 2012]).between(50, 89)


@pytest.fixture(scope="module")
def fit(data):
    return jm.fit("makeham", data)


def test_gradients_agree_with_finite_differences_of_refits(data, fit, quick_jit):
    assert set(fit.stats["status"]) == {"converged", "at_bound"}
    law, estimate = jm.laws.get("makeham"), jm.differentiable_fit("makeham", AGES)
    deaths, exposure = data.values["deaths"], data.values["exposure"]
    with jax.enable_x64(True):
        slopes = jax.grad(lambda d, e: law.life_expectancy(estimate(d, e), 65.0), argnums=(0, 1))
        by_deaths, by_exposure = map(np.asarray, quick_jit(jax.vmap(slopes))(deaths, exposure))

    def refit(column, age, step):
        table = data.to_frame()
        table.loc[table["age"] == age, column] += step
        return jm.fit(law, table).predict("life_expectancy", [65])[65].to_numpy()

    for column, slope, step in (("deaths", by_deaths, 1), ("exposure", by_exposure, 10)):
        for age in (50, 70, 89):
            difference = (refit(column, age, step) - refit(column, age, -step)) / (2 * step)
            np.testing.assert_allclose(slope[:, age - 50], difference, rtol=2e-3)


def test_float32_callers_get_the_float64_solution_and_nan_for_a_failure(data, fit, quick_jit):
    estimate = jm.differentiable_fit("makeham", AGES)
    deaths, exposure = data.values["deaths"].copy(), data.values["exposure"]
    deaths[0] = 0
    with jax.enable_x64(False):
        params, slopes = quick_jit(jax.vmap(jax.value_and_grad(lambda d, e: estimate(d, e)["b"])))(deaths, exposure)
    assert params.dtype == slopes.dtype == np.float32
    assert np.isnan(params[0])
    np.testing.assert_allclose(params[1:], fit.params["b"][1:], rtol=5e-6)  # half of jm.fit's tolerance
    # Scaling all deaths scales a and c, and leaves b alone.
    np.testing.assert_allclose(np.sum(slopes[1:] * deaths[1:], axis=1), 0, atol=1e-6)


def test_a_cell_without_deaths_has_a_gradient_too(quick_jit):
    estimate = jm.differentiable_fit("constant", [0, 1, 2])
    with jax.enable_x64(True):
        slopes = quick_jit(jax.grad(lambda d: estimate(d, jnp.array([10.0, 10, 0]))["c"]))(jnp.array([3.0, 0, np.nan]))
    np.testing.assert_allclose(slopes, [1 / 20, 1 / 20, 0])


def test_log_likelihood_matches_the_checked_value_and_peaks_at_the_fit(women_2012, quick_jit):
    cells = women_2012.between(60, 89).values
    loglik = jm.log_likelihood("gompertz", range(60, 90), rate="midpoint")

    def at(theta):
        return loglik({"a": jnp.exp(theta[0]), "b": theta[1]}, cells["deaths"][0], cells["exposure"][0])

    with jax.enable_x64(True):
        theta = jnp.array([-11.829966, 0.109091])
        value, hessian = quick_jit(lambda t: (at(t), jax.hessian(at)(t)))(theta)
        assert loglik({"a": -1.0, "b": 0.1}, cells["deaths"][0], cells["exposure"][0]) == -np.inf
    assert float(value) == pytest.approx(-149.5278, abs=1e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(-np.asarray(hessian)))), [0.074771, 0.000946], atol=2e-6)
