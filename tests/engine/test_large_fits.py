"""Joint fits with more members than one block holds."""

import tracemalloc

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from peers import poisson_glm

import jaxmort as jm
from jaxmort.engine import joint, large
from jaxmort.problems.options import Options
from jaxmort.problems.preparation import prepare

FORMULAS = {"a": "smoker + born", "b": "smoker"}


def is_large(fit):
    return large.is_large(fit.solved.problem.objective, fit.solved.problem.batch(np.array([0])))


def gompertz_lives(count, seed=0):
    """Weighted, with late entry and censoring, and sorted so that no block is like another."""
    rng = np.random.default_rng(seed)
    smoker, born = np.arange(count) > 0.6 * count, rng.integers(1900, 1930, count)
    level, b = 0.01 * np.exp(0.5 * smoker - 0.02 * (born - 1915)), 0.1 - 0.01 * smoker
    entry = 20 * rng.random(count)
    death, end = np.log(np.exp(b * entry) + b * rng.exponential(size=count) / level) / b, entry + 25 * rng.random(count)
    table = {"entry": entry, "exit": np.minimum(death, end), "event": death <= end, "weight": rng.integers(0, 3, count)}
    return pd.DataFrame(table | {"smoker": smoker, "born": born})


def by_newton(table):
    """The model of `FORMULAS` from derivatives in closed form."""
    t0, t1, y, w, smoker, born = table[["entry", "exit", "event", "weight", "smoker", "born"]].to_numpy(float).T
    x, z = np.column_stack([w**0, smoker, born - 1915]), np.column_stack([w**0, smoker])
    beta = np.array([-4.6, 0.5, -0.02, 0.1, -0.01])
    for _ in range(8):
        level, b = x @ beta[:3], z @ beta[3:]
        # The integrals of the hazard times 1, t and t² over the time at risk.
        e0, e1 = np.exp(level + b * t0), np.exp(level + b * t1)
        h0 = (e1 - e0) / b
        h1 = (t1 * e1 - t0 * e0 - h0) / b
        h2 = (t1**2 * e1 - t0**2 * e0 - 2 * h1) / b
        scores = np.column_stack([x * (y - h0)[:, None], z * (y * t1 - h1)[:, None]])
        bread = np.linalg.inv(np.block([[x.T * w * h0 @ x, x.T * w * h1 @ z], [z.T * w * h1 @ x, z.T * w * h2 @ z]]))
        beta = beta + bread @ (w @ scores)
    uncentre = np.eye(5)
    uncentre[0, 2] = -1915
    return {
        "estimate": uncentre @ beta,
        "model": uncentre @ bread @ uncentre.T,
        "sandwich": uncentre @ bread @ (scores.T * w @ scores) @ bread @ uncentre.T,
        "loglik": w @ (y * (level + b * t1) - h0),
        "martingale": np.where(w > 0, y - h0, np.nan),
    }


def assert_is_the_optimum(coef, expected):
    se = np.sqrt(np.diag(expected["model"]))
    np.testing.assert_allclose((coef["estimate"] - expected["estimate"]) / se, 0, atol=1e-3)
    np.testing.assert_allclose(coef["se"], se, rtol=1e-5)


@pytest.fixture(scope="module")
def lives():
    return gompertz_lives(66_000)  # five blocks: four whole ones, and one that is nearly all padding


@pytest.fixture(scope="module")
def fit(lives):
    return jm.fit("gompertz", lives, formulas=FORMULAS)


def test_records_in_blocks_match_the_closed_form(lives, fit):
    expected = by_newton(lives)
    assert is_large(fit)
    assert_is_the_optimum(fit.coef, expected)
    for kind in ("model", "sandwich"):
        scale = np.sqrt(np.outer(*[np.diag(expected[kind])] * 2))
        np.testing.assert_allclose(fit.covariance(kind) / scale, expected[kind] / scale, atol=1e-4)
    stats = fit.stats.iloc[0]
    np.testing.assert_allclose([stats.loglik, stats.deviance / -2], expected["loglik"], rtol=1e-11)
    assert (stats.status, stats.left_out) == ("converged", (lives["weight"] == 0).sum())
    np.testing.assert_allclose(fit.residuals("martingale")["martingale"], expected["martingale"], atol=1e-4)


def test_more_records_trace_and_compile_nothing(fit):
    compiled = []

    def listen(event, duration, **details):
        compiled.extend([event] * event.endswith(("backend_compile_duration", "jaxpr_trace_duration")))

    assert len(fit.coef) == 5
    more = gompertz_lives(140_000, seed=1)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        coef = jm.fit("gompertz", more, formulas=FORMULAS).coef
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
    assert_is_the_optimum(coef, by_newton(more))


def test_a_large_fit_is_the_same_beside_others(lives, fit):
    parts = {"first": gompertz_lives(70_000, seed=2), "second": lives, "small": gompertz_lives(500, seed=3)}
    table = pd.concat([part.assign(place=name) for name, part in parts.items()])
    coef = jm.fit("gompertz", table, formulas=FORMULAS, by="place").coef
    for name, part in parts.items():
        assert_is_the_optimum(coef.loc[name], by_newton(part))
    np.testing.assert_allclose(coef.loc["second"], fit.coef, rtol=1e-9)


def test_starts_do_not_each_copy_the_records(lives, fit):
    def peak(search):
        tracemalloc.start()
        found = jm.fit("gompertz", lives, formulas=FORMULAS, search=search)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found.stats["loglik"].item(), size

    (few, least), (many, most) = peak(8), peak(32)
    assert few == pytest.approx(many, abs=1e-6) == fit.stats["loglik"].item()
    assert most < 1.2 * least


def test_replicates_of_a_large_fit_spread_as_its_errors_say(fit):
    spread = fit.bootstrap(60).predict("coef").std().to_numpy()
    np.testing.assert_allclose(spread, np.sqrt(np.diag(fit.covariance("sandwich"))), rtol=0.3)


def test_a_large_fit_reports_what_goes_wrong(lives, fit):
    with pytest.raises(jm.InputError, match="term age_in_2000 of a is collinear"):
        jm.fit("gompertz", lives.assign(age_in_2000=2000 - lives["born"]), formulas={"a": "born + age_in_2000"})
    with pytest.warns(jm.FitWarning, match="1 max_iterations"):
        jm.fit("gompertz", lives, formulas=FORMULAS, max_iterations=2)
    with pytest.raises(jm.InputError, match="no fit could start"):
        jm.fit("gompertz", lives, formulas=FORMULAS, start={"b": 1e3}, search=1)
    immortal = lives.assign(event=lives["event"] & ~lives["smoker"])
    assert jm.fit("gompertz", immortal, formulas=FORMULAS).stats["undetermined"].item().startswith("a")


@pytest.mark.usefixtures("engine")
def test_a_large_fit_stops_on_a_bound(lives):
    """With b held at its bound, a is the deaths over the integral of e^{bx}."""
    fit = jm.fit("gompertz", lives, bounds={"b": (0, 0.05)})
    integral = (np.exp(0.05 * lives["exit"]) - np.exp(0.05 * lives["entry"])) / 0.05
    deaths = lives["weight"] @ lives["event"]
    assert fit.stats[["status", "at_bound"]].iloc[0].tolist() == ["at_bound", "b"]
    np.testing.assert_allclose(fit.params.iloc[0], [deaths / (lives["weight"] @ integral), 0.05], rtol=1e-6)
    assert fit.se["a"].item() == pytest.approx(fit.params["a"].item() / np.sqrt(deaths))


def test_a_large_fit_with_nothing_free_has_a_likelihood(lives):
    fit = jm.fit("constant", lives, fixed={"c": 0.1})
    expected = lives["weight"] @ (lives["event"] * np.log(0.1) - 0.1 * (lives["exit"] - lives["entry"]))
    assert fit.stats["loglik"].item() == pytest.approx(expected)


@pytest.mark.parametrize("on_host", [True, False])
def test_schedules_in_blocks_are_a_poisson_glm(denmark, monkeypatch, on_host):
    monkeypatch.setattr(large, "_MOST_IN_LANES", 0 if on_host else 1000)
    monkeypatch.setattr(joint, "_BLOCK_CELLS", 1024)
    fit = jm.fit("gompertz", denmark, formulas={"a": "year", "b": "sex"}, ages=(60, 89), rate="midpoint")
    t = fit.data.to_frame()
    x, deaths, exposure = (t["age"] + 0.5).to_numpy(), t["deaths"].to_numpy(), t["exposure"].to_numpy()
    design = np.column_stack([x**0, t["year"], x, x * (t["sex"] == "male")])
    beta, se = poisson_glm(design, deaths, exposure)
    mean = exposure * np.exp(design @ beta)
    assert is_large(fit) == on_host
    np.testing.assert_allclose(fit.coef[["estimate", "se"]].T, [beta, se], rtol=1e-6)
    np.testing.assert_allclose(
        fit.stats[["deviance", "dispersion"]].iloc[0],
        [2 * np.sum(deaths * np.log(deaths / mean)), np.sum((deaths - mean) ** 2 / mean) / (len(t) - 4)],
        rtol=1e-6,
    )


def test_optax_and_profiles_see_all_blocks(lives, fit):
    slow = jm.fit("gompertz", lives, formulas=FORMULAS, optimizer=optax.lbfgs())
    assert slow.stats["loglik"].item() == pytest.approx(by_newton(lives)["loglik"], abs=1e-4)
    profile, delta = (fit.interval("coef", method=method) for method in ("profile", "delta"))
    np.testing.assert_allclose((profile - delta).div(fit.coef["se"], axis=0), 0, atol=0.05)


def test_the_solvers_columns_come_from_one_qr_of_the_whole_table():
    """A checkpoint without a frame relies on its signs. Here some pivots are zero, so factors by parts would differ."""
    row = np.arange(12_000)
    table = pd.DataFrame({"entry": 0, "exit": 1, "event": 1, "dose": row % 4, "weight": 1.0 * (row >= 8)})
    problem = prepare(jm.laws.get("constant"), jm.read(table), Options(formulas={"c": "C(dose, contr.poly)"}))
    weight = table[["weight"]].to_numpy() / np.sqrt(11_992)
    whole = np.column_stack([problem.terms.matrices["c"] * weight, weight])
    r = np.linalg.qr(np.pad(whole, ((0, problem.groups.padded_sizes[0] - len(row)), (0, 0))), mode="r")
    np.testing.assert_allclose(problem.design.transform[0] @ r[:4, :4], np.eye(4), atol=1e-12)
