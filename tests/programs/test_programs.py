"""NumPy programs against JAX, and what is prepared once."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax import lax
from jax.scipy import special

import jaxmort as jm
from jaxmort.engine.optimizers import Optax
from jaxmort.programs import compiled, plain
from jaxmort.programs.interpreter import Sized
from jaxmort.programs.snapshot import Snapshot, fingerprint
from jaxmort.programs.tracing import float64, trace
from jaxmort.programs.translation import NoRuleError, translate

WHICH = np.array([4, 0, 0, 9, -1])

# Each takes a 3 by 5 matrix of numbers between 0 and 1.
FUNCTIONS = {
    "arithmetic": lambda x: (-x / 3 + x**2.5 - x**-3 + x**7) % 0.3 + lax.rsqrt(x) + jnp.cbrt(x) + jnp.exp2(x),
    "whole numbers": lambda x: (lax.div(whole := (20 * x - 10).astype(int), 3), whole // 3, whole % 4),
    "trigonometry": lambda x: jnp.arctan2(jnp.sinh(x), jnp.arccos(x)) + jnp.tanh(x) * jnp.arcsinh(x),
    "special": lambda x: special.gammaln(x) + special.erfc(x) + special.digamma(x) + special.gammainc(2.0, x),
    "normal": lambda x: special.ndtr(x) + special.expit(x) + special.logsumexp(x) + special.erfinv(x),
    "rounding": lambda x: (jnp.round(jnp.floor(8 * x) / 2), lax.round(jnp.ceil(8 * x) / 2 - 2), jnp.sign(x - 0.5)),
    "logic": lambda x: jnp.select([(x > 0.7) ^ (x < 0.9), ~(x >= 0.2) | (x == 1)], [x, 2 * x], jnp.clip(x, 0.4, 0.5)),
    "shapes": lambda x: jnp.tile(jnp.concatenate([x.T[::-2], x[:, 1:4]]).reshape(2, 9), (2, 1)).squeeze(),
    "padding": lambda x: lax.pad(x, x[0, 0], [(1, -1, 1), (-2, 3, 0)]),
    "splitting": lambda x: (*jnp.split(x, [1, 3], axis=1), jnp.stack(list(x), axis=1)),
    "reductions": lambda x: (x.sum(0), x.prod(), x.max(1), x.min(), (x > 0.5).any(0), (x > 0.1).all(1), x.argmin(1)),
    "of constants": lambda x: (x[0, 0] + jnp.zeros((2, 4))).sum(1) + jnp.ones(7).cumsum()[-1],
    "accumulations": lambda x: (x.cumsum(1), x.cumprod(0), lax.cummax(x, 1, reverse=True), lax.cummin(x)),
    "sorting": lambda x: (jnp.sort(x), jnp.argsort(x, 0)),
    "products": lambda x: (x @ x.T, x[0] @ x[1], jnp.einsum("ij,ij->j", x, x), jnp.einsum("ij,kj->jik", x, x)),
    "gathering": lambda x: (x[:, WHICH], x.at[:, WHICH].get(mode="fill"), x[x.argmax(0), np.arange(5)]),
    "windows": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (1, x[0].argmax()), (2, 2)), (5, 1)),
    "scattering": lambda x: (x[0].at[WHICH].add(x[1]), x.at[x[:, 0].argmax(), 1:3].set(7)),
    "interpolation": lambda x: jnp.interp(x, np.linspace(0, 1, 5), x[0]),
    "scan": lambda x: lax.scan(lambda total, row: (total * x[0] + row, total), x[1], x, reverse=True),
    "while": lambda x: jax.vmap(lambda v: lax.while_loop(lambda v: v < 50, lambda v: 2 * v + x[0, 0], v))(x[0]),
    "cond": lambda x: lax.switch(x[0, :3].argmax(), [jnp.exp, jnp.log, jnp.sqrt], x),
    "derivatives": lambda x: jax.hessian(lambda v: jnp.sum(jnp.log1p(v[WHICH] * v) ** v.mean()))(x[0]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_numpy_gives_what_jax_gives(name, quick_jit):
    function, batch = FUNCTIONS[name], np.random.default_rng(1).random((4, 3, 5))
    program = Sized(translate(trace(function, batch[0])[0]), {})
    with float64():
        expected = jax.tree.leaves(quick_jit(jax.vmap(function))(batch))
    for ours, theirs in zip(program(np.moveaxis(batch, 0, -1)), expected, strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(np.broadcast_to(np.moveaxis(ours, -1, 0), theirs.shape), theirs, rtol=1e-11)


def test_a_law_that_numpy_cannot_run_is_compiled(women_2012):
    with pytest.raises(NoRuleError):
        translate(trace(special.i0e, 1.0)[0])
    bessel = jm.Law("bessel", {"c": "positive"}, cumulative_hazard=lambda p, x: special.i0e(p["c"]) * x, start={"c": 9})
    cells = women_2012.between(80, 89).values
    fit = jm.fit(bessel, women_2012, ages=(80, 89))
    assert fit.predict("hazard", [85]).iloc[0, 0] == pytest.approx(cells["deaths"].sum() / cells["exposure"].sum())


@pytest.fixture
def prepared(monkeypatch):
    """A list that grows with every kernel that is traced or compiled, with no cache on disk."""
    events = []
    monkeypatch.setenv("JAXMORT_NO_CACHE", "1")
    for module, name in ((plain, "_trace"), (compiled, "_compile")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, real=real, name=name: events.append(name) or real(*given))
    return events


def power_law(scale):
    return jm.Law(
        "power", {"a": "positive"}, cumulative_hazard=lambda p, x: p["a"] * (x / scale) ** 8, start={"a": 1.0}
    )


def test_other_ages_levels_and_equal_laws_prepare_nothing(denmark, prepared):
    def job(data, ages, asked, level):
        fit = jm.fit(power_law(81), data, ages=ages)
        fit.interval("life_expectancy", asked, level=level), fit.predict("mx"), fit.life_table(asked)
        return fit.se, fit.residuals(), fit.bootstrap(len(asked) + 5).interval("survival", asked)

    job(denmark.select(year=2012, sex="male"), (60, 89), [65, 70], 0.95)
    first = list(prepared)
    job(denmark.select(year=2000), (30, 95), [40, 50, 60, 75], 0.8)
    assert prepared == first
    assert set(first) == {"_trace"}


def test_compiled_kernels_serve_data_of_a_similar_size(denmark, prepared, monkeypatch):
    monkeypatch.setenv("JAXMORT_ENGINE", "compiled")
    jm.fit(power_law(82), denmark.select(year=2012, sex="male"), ages=(60, 89))
    first = prepared.count("_compile")
    jm.fit(power_law(82), denmark, ages=(55, 89))
    assert prepared.count("_compile") == first > 0


@pytest.mark.parametrize("graduated", [False, True])
def test_another_standard_prepares_nothing(denmark, prepared, graduated):
    def level(year, ages):
        standard = denmark.select(year=year, sex="male").between(*ages)
        law = jm.relational("proportional_hazards", jm.fit("gompertz", standard) if graduated else standard)
        fit = jm.fit(law, standard)
        return fit.params["g"].item(), fit.se

    level(1980, (50, 89))
    first = list(prepared)
    assert level(2010, (40, 95))[0] == pytest.approx(1)  # each population is its own standard
    assert prepared == first


def test_only_a_large_job_is_compiled(denmark, prepared):
    fit = jm.fit(power_law(83), denmark, ages=(30, 89))
    assert "_compile" not in prepared
    fit.bootstrap(10_000)
    assert "_compile" in prepared


def test_the_engine_must_be_known(women_2012, monkeypatch):
    monkeypatch.setenv("JAXMORT_ENGINE", "numba")
    with pytest.raises(jm.InputError, match="unknown JAXMORT_ENGINE 'numba'"):
        jm.fit("gompertz", women_2012)


def test_threads_prepare_a_kernel_once(women_2012, prepared):
    jm.fit(power_law(84), women_2012, ages=(60, 89))
    alone = len(prepared)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: jm.fit(power_law(85), women_2012, ages=(60, 89)), range(4)))
    assert len(prepared) == 2 * alone


def test_a_function_sees_the_variables_that_it_reads(women_2012, engine):
    fit, factors = jm.fit("constant", women_2012, ages=(60, 89)), np.ones(2)

    def scaled(p):
        return p["c"] * factors

    for factors[1] in (2, 3):
        np.testing.assert_allclose(fit.predict(scaled).iloc[0], fit.params["c"].item() * factors)


def test_a_law_sees_its_variables_and_a_fit_keeps_them(women_2012):
    scale, fits = [1.0], []
    law = jm.Law("flat", {"c": "positive"}, hazard=lambda p, x: p["c"] * scale[0], start={"c": 0.01})
    for scale[0] in (1.0, 4.0):
        fits.append(jm.fit(jm.frailty(law), women_2012, ages=(60, 89), fixed={"sigma2": 0}))
    cells = fits[0].data.values
    rate = cells["deaths"].sum() / cells["exposure"].sum()
    assert [fit.params["c"].item() for fit in fits] == pytest.approx([rate, rate / 4])
    assert [fit.predict("hazard", [70]).iloc[0, 0] for fit in fits] == pytest.approx([rate, rate])


def test_functions_are_told_apart_by_what_they_compute():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda at, tangents: (at[0], slope * tangents[0]))
        return function

    table = np.arange(2000.0)
    edited = np.where(table == 1000, 0, table)  # JAX's own text would show neither array
    different = [lambda x: x * table, lambda x: x * edited, lambda x: x * 1.0000000001, with_slope(1), with_slope(2)]
    assert len({fingerprint(function, 1.0) for function in different}) == len(different)
    assert fingerprint(lambda y: y * table.copy(), 1.0) == fingerprint(different[0], 1.0)


def test_a_function_that_changes_on_its_way_to_a_worker_is_refused():
    scale = [1.0]
    snapshot = Snapshot(lambda x: scale[0] * x, np.float64(1))
    assert pickle.loads(cloudpickle.dumps(snapshot)) == snapshot
    scale[0] = 2.0
    with pytest.raises(jm.InputError, match="no longer computes"):
        pickle.loads(cloudpickle.dumps(snapshot))


def test_an_optimizer_is_the_same_on_a_worker():
    method = Optax.of(optax.adam(0.1))
    assert pickle.loads(cloudpickle.dumps(method)) == method == Optax.of(optax.adam(0.1)) != Optax.of(optax.adam(0.2))


def test_a_checkpoint_knows_the_start(women_2012, tmp_path):
    def fit(start):
        law = jm.Law("flat", {"c": "positive"}, hazard=lambda p, x: p["c"], start=lambda sketch: {"c": start})
        return jm.fit(law, women_2012, ages=(60, 89), checkpoint=tmp_path)

    pd.testing.assert_frame_equal(fit(0.01).params, fit(0.01).params)
    with pytest.raises(jm.InputError, match="made from other data or options"):
        fit(0.02)


def test_both_ways_give_the_same_inference(denmark, monkeypatch):
    def tables(engine):
        monkeypatch.setenv("JAXMORT_ENGINE", engine)
        fit = jm.fit("makeham", denmark.select(year=2012), ages=(40, 95), covariance="sandwich")
        intervals = [fit.interval(quantity, [50, 80]) for quantity in ("life_expectancy", "qx")]
        return fit.se, fit.stats[["loglik", "dispersion"]], fit.residuals(), fit.bootstrap(20).params, *intervals

    for in_numpy, by_xla in zip(tables("numpy"), tables("compiled")):
        pd.testing.assert_frame_equal(in_numpy, by_xla, rtol=1e-6, atol=1e-9)
