import jax
import mpmath
import numpy as np
import pytest

from jaxmort import numerics

mpmath.mp.dps = 60
NEAR_ZERO = np.concatenate([-np.geomspace(1e-15, 0.9, 40), np.geomspace(1e-15, 50, 60)])

FUNCTIONS = {
    "log": (mpmath.log, np.concatenate([np.geomspace(1e-12, 1e12, 90), 1 + NEAR_ZERO])),
    "log1p": (mpmath.log1p, NEAR_ZERO),
    "exprel": (lambda x: mpmath.expm1(x) / x, NEAR_ZERO),
    "log1prel": (lambda x: mpmath.log1p(x) / x, NEAR_ZERO),
    "failure": (lambda x: -mpmath.expm1(-x), NEAR_ZERO),
    "softplus": (lambda x: mpmath.log1p(mpmath.exp(x)), np.linspace(-60, 60, 41)),
    "log_failure": (lambda x: mpmath.log(-mpmath.expm1(-mpmath.exp(x))), np.linspace(-50, 4, 55)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes_against_mpmath(name):
    exact, points = FUNCTIONS[name]
    with jax.enable_x64(True):
        values, slopes = jax.jit(lambda x: numerics.slope(getattr(numerics, name), x))(points)
    np.testing.assert_allclose(values, [float(exact(mpmath.mpf(x))) for x in points], rtol=2e-14)
    np.testing.assert_allclose(slopes, [float(mpmath.diff(exact, mpmath.mpf(x), h=1e-30)) for x in points], rtol=1e-11)


def test_log_at_the_ends_of_its_range():
    points = np.array([0, -1, np.inf, np.nan, 1, 2.3e-308, 1.7e308])
    with jax.enable_x64(True), np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(numerics.log)(points), np.log(points), rtol=1e-15)
        np.testing.assert_allclose(jax.jit(numerics.log1p)(points - 1), np.log1p(points - 1), rtol=1e-15)


def test_stirling_remainder():
    z = [mpmath.mpf(value) for value in (0.01, 1, 3.5, 9.99, 10.01, 1e3, 1e9)]
    exact = [mpmath.loggamma(v) - (v - 0.5) * mpmath.log(v) + v - mpmath.log(2 * mpmath.pi) / 2 for v in z]
    with jax.enable_x64(True):
        values = jax.jit(numerics.stirling_remainder)(1 / np.array(z, float))
    np.testing.assert_allclose(values, np.array(exact, float), rtol=1e-11)
