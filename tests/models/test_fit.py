"""Fitting one law to counts or rates: values against closed forms and SciPy, statuses, and bad input."""

import subprocess
import sys
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from scipy.special import gammaln, kl_div

import jaxmort as jm

AGES = np.arange(60, 90)


def gompertz_h(a, b, x):
    return a * np.expm1(b * np.asarray(x, float)) / b


def table(ages=AGES, a=2e-5, b=0.1, exposure=1e5, **columns):
    rates = gompertz_h(a, b, ages + 1) - gompertz_h(a, b, ages)
    return pd.DataFrame({"age": ages, "deaths": rates * exposure, "exposure": exposure} | columns)


@pytest.fixture(scope="module")
def counts(women_2012):
    cells = women_2012.between(60, 89).values
    return cells["deaths"][0], cells["exposure"][0]


@pytest.mark.usefixtures("engine")
def test_gompertz_agrees_with_a_poisson_glm(women_2012):
    fit = jm.fit("gompertz", women_2012, ages=(60, 89), rate="midpoint")
    (a, b), (se_a, se_b), row = fit.params.iloc[0], fit.se.iloc[0], fit.stats.iloc[0]
    np.testing.assert_allclose([np.log(a), b, se_a / a, se_b], [-11.829966, 0.109091, 0.074771, 0.000946], atol=6e-7)
    np.testing.assert_allclose([row.deviance, row.loglik], [55.4717, -149.5278], atol=6e-5)
    np.testing.assert_allclose([row.aic, row.bic], [299.0556 + 4, 299.0556 + 2 * np.log(30)], atol=2e-4)
    assert (row.status, row.n, row.k) == ("converged", 30, 2)
    assert "gompertz by poisson, ages 60-89" in repr(fit)


def test_rate_rules_and_origin_move_only_the_level(women_2012):
    mean, middle, start, moved = (
        jm.fit("gompertz", women_2012, ages=(60, 89), **options).params.iloc[0]
        for options in ({}, {"rate": "midpoint"}, {"rate": "start"}, {"origin": 70})
    )
    b = mean["b"]
    np.testing.assert_allclose([middle["b"], start["b"], moved["b"]], b, rtol=1e-7)
    levels = [middle["a"] * np.exp(b / 2), start["a"], moved["a"] * np.exp(-70 * b) * np.expm1(b) / b]
    np.testing.assert_allclose(levels, mean["a"] * np.expm1(b) / b, rtol=1e-6)


@pytest.mark.usefixtures("engine")
def test_wide_and_open_cells_get_the_central_death_rate(quick_kernels):
    def survival(x):
        return np.exp(-gompertz_h(2e-5, 0.1, x))

    edges = [20, 21, 25, 50, 70, 85, 160]
    years = np.array([integrate.quad(survival, *cell, epsrel=1e-12)[0] for cell in pairwise(edges)])
    deaths = -np.diff(survival(edges))
    ages = ["20", "21-24", "25-49", "50-69", "70-84", "85+"]
    fit = jm.fit("gompertz", pd.DataFrame({"age": ages, "deaths": 1e6 * deaths, "exposure": 1e6 * years}))
    np.testing.assert_allclose(fit.params.iloc[0], [2e-5, 0.1], rtol=1e-6)
    np.testing.assert_allclose(fit.predict("mx").iloc[0], deaths / years, rtol=1e-5)


def _log_rates(m, v):
    return np.log(m / v) ** 2


@pytest.mark.parametrize(
    ("loss", "terms"),
    [
        ("log_rate", _log_rates),
        ("rate", lambda m, v: (m - v) ** 2),
        ("relative", lambda m, v: (1 - m / v) ** 2),
        ("chi_square", lambda m, v: (m - v) ** 2 / v),
        ("absolute", lambda m, v: np.abs(m - v)),
    ],
)
def test_losses_on_rates_reach_the_optimum_that_scipy_finds(counts, loss, terms):
    observed = counts[0] / counts[1]
    fit = jm.fit("gompertz", pd.DataFrame({"age": AGES, "mx": observed}), loss=loss, origin=75, rate="start")
    options = {"xatol": 1e-11, "fatol": 1e-15}
    peer = optimize.minimize(
        lambda t: terms(np.exp(t[0] + t[1] * (AGES - 75)), observed).sum(),
        [-3.6, 0.1],
        method="Nelder-Mead",
        options=options,
    )
    assert fit.stats["converged"].all()
    assert fit.stats["deviance"].item() == pytest.approx(peer.fun, rel=1e-4 if loss == "absolute" else 1e-8)
    if loss == "log_rate":
        line = stats.linregress(AGES - 75, np.log(observed))
        assert fit.se["b"].item() == pytest.approx(line.stderr)
        assert fit.stats["bic"].item() == pytest.approx(30 * np.log(peer.fun / 30) + 2 * np.log(30))


@pytest.mark.parametrize(
    ("column", "loss"), [("qx", None), ("lx", None), ("lx", "logit_survival"), ("qx", "survivors"), ("lx", "deaths")]
)
def test_abridged_probabilities_and_survivors_give_back_their_law(column, loss):
    ages = np.array([40, 41, 45, 50, 55, 60, 65, 70, 75, 80, 85])
    survival = np.exp(-gompertz_h(2e-5, 0.1, [*ages, 90]))
    values = {"lx": 1e5 * survival[:-1], "qx": 1 - survival[1:] / survival[:-1]}[column]
    fit = jm.fit("gompertz", pd.DataFrame({"age": ages, column: values}), loss=loss)
    np.testing.assert_allclose(fit.params.iloc[0], [2e-5, 0.1], rtol=1e-6)
    assert fit.stats[["converged", "left_out"]].iloc[0].tolist() == [True, 0]


def test_binomial_against_scipy(women_2012, counts):
    deaths, at_risk = counts[0], counts[1] + counts[0] / 2

    def minus_loglik(theta):
        hazard = np.diff(gompertz_h(np.exp(theta[0]), theta[1], np.arange(60, 91)))
        return -np.sum(deaths * np.log(-np.expm1(-hazard)) - (at_risk - deaths) * hazard)

    peer = optimize.minimize(minus_loglik, [-11.8, 0.11], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-10})
    fit = jm.fit("gompertz", women_2012, ages=(60, 89), loss="binomial")
    assert fit.stats["loglik"].item() == pytest.approx(-peer.fun, abs=1e-6)
    assert fit.params["b"].item() == pytest.approx(peer.x[1], rel=1e-6)


@pytest.mark.usefixtures("engine")
def test_negative_binomial_against_scipy_and_its_poisson_limit(counts):
    deaths, exposure = counts

    def minus_loglik(theta):
        mean, size = exposure * np.exp(theta[0] + theta[1] * (AGES - 75)), np.exp(-theta[2])
        return -stats.nbinom.logpmf(deaths, size, size / (size + mean)).sum()

    peer = optimize.minimize(
        minus_loglik, [-3.6, 0.11, -6], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}
    )
    smooth = table(group="smooth")
    data = pd.concat([table(deaths=deaths, exposure=exposure, group="real"), smooth])
    fit = jm.fit("gompertz", data, loss="negative_binomial", origin=75, rate="start")
    assert fit.stats.loc["real", "loglik"] == pytest.approx(-peer.fun, abs=1e-6)
    assert fit.params.loc["real", "phi"] == pytest.approx(np.exp(peer.x[2]), rel=1e-3)
    d = smooth["deaths"]
    assert (fit.params.loc["smooth", "phi"], fit.stats.loc["smooth", "status"]) == (0, "at_bound")
    assert fit.stats.loc["smooth", "loglik"] == pytest.approx(np.sum(d * np.log(d) - d - gammaln(d + 1)))
    assert fit.bootstrap(300).se.loc["real", "b"] == pytest.approx(fit.se.loc["real", "b"], rel=0.15)


def test_fixed_bounds_and_start(women_2012, counts):
    deaths, exposure = counts
    level = deaths.sum() / (exposure @ np.diff(gompertz_h(1, 0.1, np.arange(60, 91))))
    held = jm.fit("gompertz", women_2012, ages=(60, 89), fixed={"b": 0.1})
    bounded = jm.fit("gompertz", women_2012, ages=(60, 89), bounds={"b": (None, 0.1)}, start={"a": 0.5, "b": -0.2})
    for fit in (held, bounded):
        np.testing.assert_allclose(fit.params.iloc[0], [level, 0.1], rtol=1e-7)
        assert fit.se["a"].item() == pytest.approx(level / np.sqrt(deaths.sum()), rel=1e-6)
    assert (held.stats["k"].item(), held.se["b"].item()) == (1, 0)
    assert bounded.stats[["converged", "status", "at_bound"]].iloc[0].tolist() == [True, "at_bound", "b"]
    assert np.isnan(bounded.se["b"].item())


@pytest.mark.filterwarnings("ignore::jaxmort.DataWarning", "ignore:.*replicates failed")
@pytest.mark.usefixtures("engine")
def test_one_bad_population_spoils_no_other():
    data = pd.concat(
        [
            table(group="good"),
            table(group="missing", deaths=np.nan),
            table(group="nobody died", deaths=0.0),
            table(AGES[:1], group="one cell", width=1),
            table(group="holes", exposure=np.where(AGES % 4, 1e5, 0)),
            table(np.arange(65, 95) + 0.5, group="other ages"),
            table(group="one death", deaths=1.0 * (AGES == 89)),
        ]
    )
    with pytest.warns(jm.FitWarning, match="4 of 7 fits did not converge: 1 no_data") as caught:
        fit = jm.fit("gompertz", jm.read(data, by="group"))
    assert sum(issubclass(w.category, jm.FitWarning) for w in caught) == 1
    statuses = {
        "missing": "no_data",
        "nobody died": "no_deaths",
        "one cell": "too_few_cells",
        "one death": "unbounded",  # the steeper the better, without end
    }
    assert fit.stats["status"][list(statuses)].to_dict() == statuses
    np.testing.assert_allclose(fit.params.loc[["good", "holes", "other ages"]], [[2e-5, 0.1]] * 3, rtol=1e-7)
    assert fit.stats.loc["holes", "left_out"] == 8
    assert fit.params.loc["missing"].isna().all()
    assert fit.predict("hazard", [70]).loc["missing"].isna().all()
    assert np.isnan(fit.se.loc["one death", "a"])
    assert np.isnan(fit.residuals().loc["holes", 60])
    boot = fit.bootstrap(3)
    assert boot.stats.loc["missing", "failed"] == 3


def test_the_iteration_limit_is_reported():
    with pytest.warns(jm.FitWarning, match="max_iterations"):
        fit = jm.fit("gompertz", table(), start={"a": 0.1, "b": 0}, max_iterations=2, search=1)
    assert not fit.stats["converged"].item()
    assert fit.se.isna().all(axis=None)


def test_a_falling_hazard_and_rates_above_one():
    falling, steep = table(a=3.0, b=-0.08, group="falling"), table(a=5e-4, group="steep")
    assert (steep["deaths"] > steep["exposure"]).any()
    data = pd.concat([falling, steep])
    np.testing.assert_allclose(jm.fit("gompertz", data).params, [[3, -0.08], [5e-4, 0.1]], rtol=1e-7)
    rising_only = jm.fit("kannisto", data).stats
    assert rising_only.loc["falling", "at_bound"] == "b"
    assert jm.fit("gompertz", data, loss="binomial").stats.loc["steep", "left_out"] == (steep["deaths"] > 2e5).sum()


def test_heligman_pollard_on_abridged_ages_and_in_a_village(women_2012, monkeypatch):
    monkeypatch.setenv("JAXMORT_ENGINE", "numpy")  # compiling pays only from the second run
    single = women_2012.to_frame()
    group = pd.cut(single["age"], [0, 1, *range(5, 90, 5), np.inf], right=False)
    abridged = single.groupby(group, observed=True).agg(
        {"age": "min", "width": "sum", "deaths": "sum", "exposure": "sum"}
    )
    village = abridged.assign(exposure=abridged["exposure"] / 4000)
    village["deaths"] = np.random.default_rng(0).poisson(abridged["deaths"] / 4000)
    assert (village["deaths"] == 0).mean() > 0.5
    data = pd.concat([abridged.assign(group="nation"), village.assign(group="village")], ignore_index=True)
    fit = jm.fit("heligman_pollard", data)
    assert fit.stats["converged"].all()
    expected = fit.predict("mx").to_numpy() * fit.data.values["exposure"]
    np.testing.assert_allclose(
        2 * kl_div(fit.data.values["deaths"], expected).sum(axis=1), fit.stats["deviance"], rtol=1e-4
    )
    assert fit.predict("life_expectancy").loc["nation", 0] == pytest.approx(jm.life_table(women_2012)["ex"][0], abs=0.4)
    unknown = fit.stats.loc["village", "undetermined"].split(", ")
    assert unknown != [""]
    assert not np.isfinite(fit.se.loc["village", unknown]).any()


def test_a_larger_mixture_never_fits_worse_and_keeps_its_order(denmark):
    data = denmark.select(sex="male", year=[1974, 1990, 2012])
    fits = [jm.fit(f"gompertz_mixture_{count}", data.between(0, 98), search=2) for count in (2, 3)]
    assert (fits[1].stats["deviance"] <= fits[0].stats["deviance"] + 1e-6).all()
    assert (fits[1].params[["a1", "a2", "a3"]].diff(axis=1).iloc[:, 1:] <= 0).all(axis=None)
    np.testing.assert_allclose(fits[1].predict("component_share", [0, 50]).groupby("year").sum(), 1)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.1)], ids=["lbfgs", "adam"])
def test_optax_optimizers_reach_the_same_optima(denmark, optimizer, quick_kernels):
    data = denmark.select(year=[1980, 2012]).between(50, 89)
    own, other = jm.fit("makeham", data), jm.fit("makeham", data, optimizer=optimizer)
    assert set(own.stats["status"]) == {"converged", "at_bound"}
    assert other.stats["status"].equals(own.stats["status"])
    np.testing.assert_allclose(other.stats["deviance"], own.stats["deviance"], atol=1e-4)


@pytest.mark.parametrize(
    "function",
    [
        {"hazard": lambda p, x: p["k"] / p["s"] * (x / p["s"]) ** (p["k"] - 1)},
        {"cumulative_hazard": lambda p, x: (x / p["s"]) ** p["k"]},
        {"qx": lambda p, x: -jnp.expm1((x / p["s"]) ** p["k"] - ((x + 1) / p["s"]) ** p["k"])},
    ],
    ids=["hazard", "cumulative_hazard", "qx"],
)
def test_a_users_law_needs_no_starting_values(function):
    ages = np.arange(0, 24)
    truth = {"infants": (0.4, 150.0), "flies": (6.0, 17.0)}
    data = pd.concat(
        pd.DataFrame({"group": name, "age": ages, "exposure": 1e5, "deaths": 1e5 * np.diff((np.arange(25) / s) ** k)})
        for name, (k, s) in truth.items()
    )
    fit = jm.fit(jm.Law("own", {"k": "positive", "s": "positive"}, **function), data)
    np.testing.assert_allclose(fit.params.loc[list(truth)], list(truth.values()), rtol=1e-5)
    if "hazard" in function:
        np.testing.assert_allclose(fit.bootstrap(400).se, fit.se, rtol=0.15)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"hazard": lambda p, x: p["a"] * (70 - x)}, r"hazard of mine is -.* at age 70.5 \(and at 19 more ages"),
        ({"hazard": lambda p, x: p["a"] * jnp.sqrt(80 - x)}, "is nan at age 80.5"),
        ({"hazard": lambda p, x: p["a"] * np.exp(x)}, "must be written with jax.numpy"),
        ({"hazard": lambda p, x: p["b"] * x}, "parameter 'b', which it does not declare"),
        ({"cumulative_hazard": lambda p, x: p["a"] * jnp.exp(0.1 * x)}, "must be 0 at x = 0"),
        (
            {"hazard": lambda p, x: p["a"] * x, "cumulative_hazard": lambda p, x: p["a"] * x**2},
            "slope of its cumulative",
        ),
    ],
)
def test_a_faulty_law_is_told_where(functions, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(jm.Law("mine", {"a": "positive"}, start={"a": 0.01}, **functions), table())


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        ("gomperts", {}, "unknown law 'gomperts'; did you mean 'gompertz'"),
        ("gompertz", {"fixed": {"c": 0}}, "unknown parameter of gompertz in fixed= 'c'"),
        ("gompertz", {"fixed": {"a": -1}}, "fixed a = -1 lies outside"),
        ("gompertz", {"start": {"a": 2}, "bounds": {"a": (0, 1)}}, "start a = 2 lies outside"),
        ("gompertz", {"start": {"a": np.nan}}, "finite number"),
        ("gompertz", {"bounds": {"b": (1, 0)}}, "must rise"),
        ("gompertz", {"bounds": {"b": 1}}, "must be a pair"),
        ("gompertz", {"ages": (10, 70)}, "outside the data"),
        ("gompertz", {"ages": "60-70"}, "must be a pair"),
        ("gompertz", {"loss": "gauss"}, "unknown loss"),
        ("gompertz", {"rate": "end"}, "unknown rate"),
        ("gompertz", {"search": 0}, "at least 1"),
        ("gompertz", {"optimizer": "adam"}, "optax optimizer"),
        ("modified_demoivre", {"start": {"omega": 110}}, r"add free=\['omega'\]"),
        ("modified_demoivre", {"fixed": {"omega": 80}}, "is inf at age 80.5"),
        ("heligman_pollard", {"origin": 70}, "covers ages 70 to 270"),
    ],
)
def test_bad_options_name_their_cause(law, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(law, table(), **options)


def test_a_count_loss_refuses_rates():
    with pytest.raises(jm.InputError, match="needs deaths and exposures"):
        jm.fit("gompertz", pd.DataFrame({"age": AGES, "mx": 0.01}), loss="poisson")


def test_compare_ranks_within_populations_and_refuses_unlike_fits(denmark):
    data = denmark.select(year=[1980, 2012]).between(50, 89)
    ranked = jm.compare(["gompertz", "makeham"], data)
    aic = ranked["aic"].unstack()
    np.testing.assert_allclose(
        ranked["aic_weight"].unstack()["makeham"], 1 / (1 + np.exp((aic.makeham - aic.gompertz) / 2))
    )
    assert ranked["aic_rank"].unstack().idxmin(axis=1).equals(aic.idxmin(axis=1))
    fit = jm.fit("gompertz", data)
    for options, message in (({"ages": (50, 88)}, "different cells"), ({"loss": "log_rate"}, "use one loss")):
        with pytest.raises(jm.InputError, match=message):
            jm.compare([fit, jm.fit("gompertz", data, **options)])


def test_results_do_not_depend_on_the_users_jax_settings(women_2012):
    results = []
    for x64 in (False, True):
        with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
            fit = jm.fit("gompertz", women_2012, ages=(60, 89))
            results.append(pd.concat([fit.params, fit.se, fit.bootstrap(3).params.droplevel("replicate")]))
            assert jax.config.jax_enable_x64 == x64
    pd.testing.assert_frame_equal(*results, check_exact=True)


def test_importing_and_fitting_leave_jax_as_it_was():
    script = """
import jax
before = dict(jax.config.values)
import jaxmort as jm
names = [getattr(jm, name) for name in jm.__all__]
assert not jax.live_arrays()
fit = jm.fit("constant", jm.datasets.denmark(), ages=(0, 9))
assert fit.params["c"].dtype == "float64" and jax.numpy.ones(1).dtype == "float32"
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
