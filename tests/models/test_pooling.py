"""Random effects and TOPALS."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxmort as jm
from jaxmort.cli.app import main

AGES = np.arange(50, 90)
X = AGES + 0.5 - 70
GLM = {"origin": 70, "rate": "midpoint"}


def areas(count, seed=0, sd=(0.3, 0.01), size=150.0, effect=0.0):
    """A table of Gompertz areas, and their true ln a and b."""
    rng = np.random.default_rng(seed)
    poor = np.arange(count) % 2
    truth = [-4, 0.1] + rng.standard_normal((count, 2)) * sd + np.outer(poor, [effect, 0])
    deaths = rng.poisson(size * np.exp(truth[:, :1] + truth[:, 1:] * X))
    table = {"area": np.repeat(range(count), len(X)), "age": np.tile(AGES, count), "deaths": deaths.ravel()}
    return pd.DataFrame(table | {"exposure": size, "poor": np.repeat(poor, len(X))}), truth


@pytest.fixture(scope="module")
def table():
    return areas(30, effect=0.4)[0]


@pytest.fixture(scope="module")
def fit(table):
    return jm.fit("gompertz", jm.read(table, by="area"), random="area", formulas={"a": "poor"}, **GLM)


def test_it_gives_what_glmer_gives(shared):
    """lme4 1.1-31, with a correlated random level and slope."""
    fit = jm.fit("gompertz", jm.read(shared / "oracles" / "areas.csv", by="area"), random="area", **GLM)
    assert fit.stats["loglik"].item() == pytest.approx(-4478.23273, abs=1e-3)
    np.testing.assert_allclose(fit.coef["estimate"], [-3.993113, 0.1075013], rtol=1e-4)
    np.testing.assert_allclose(fit.variation["sd"], [0.349385, 0.0054939], rtol=5e-3)


def test_the_marginal_likelihood_is_near_its_integral(table, engine):
    fit = jm.fit("gompertz", jm.read(table, by="area"), random={"area": ["a"]}, **GLM)
    deaths, nodes = table["deaths"].to_numpy().reshape(30, 1, -1), np.linspace(-5, 5, 201)
    weights = np.exp(-(nodes**2) / 2)

    def integral(values):
        logs = np.log(150) + values[0] + values[1] * X + values[2] * nodes[:, None]
        each = np.sum(deaths * logs - np.exp(logs) - special.gammaln(deaths + 1), axis=2)
        return -special.logsumexp(each, b=weights / weights.sum(), axis=1).sum()

    ours = [*fit.coef["estimate"], fit.variation["sd"].item()]
    best = optimize.minimize(integral, ours, method="Nelder-Mead")
    assert fit.stats["loglik"].item() == pytest.approx(-best.fun, abs=0.05)
    np.testing.assert_allclose(ours, best.x, rtol=0.005)
    assert fit.stats["k"].item() == 3
    assert fit.params["b"].nunique() == 1


def test_the_gradient_follows_the_modes_under_a_curved_law(table):
    from jaxmort.problems.pooled_search import pool_of

    solved = jm.fit("makeham", jm.read(table, by="area"), random={"area": ["a", "c"]}, **GLM).solved
    beta, spread = solved.solution.theta[0], solved.pooling.spread
    pool, at = pool_of(solved.grouping, 0, beta), np.array([-4, 0.1, -7, 0.9, 0.3, 1.2])[:, None]

    def quadratic(theta):
        return pool._marginal(spread.typical[0], np.ones(30)).quadratic(theta, {})

    steps = 1e-5 * np.eye(6)[..., None]
    differences = [(quadratic(at + step).value - quadratic(at - step).value) / 2e-5 for step in steps]
    np.testing.assert_allclose(quadratic(at).gradient, differences, rtol=1e-3, atol=1e-3)


def test_intervals_cover_the_areas_truths():
    table, truth = areas(400, seed=1, size=40.0)
    fit = jm.fit("gompertz", jm.read(table, by="area"), random="area", **GLM)
    limits, hazard = fit.interval("hazard", [80]), np.exp(truth @ [1, 10])
    assert 0.92 < np.mean((limits["lower"] < hazard) & (hazard < limits["upper"])) < 0.98
    np.testing.assert_allclose(fit.variation["sd"], [0.3, 0.01], rtol=0.3)


def test_an_area_without_deaths_or_data_gets_an_estimate(table):
    table = table.assign(deaths=table["deaths"] * (table["area"] > 1))
    table.loc[table["area"] <= 1, "exposure"] = np.where(table["area"] == 0, 1.0, 0.0)[table["area"] <= 1]
    fit = jm.fit("gompertz", jm.read(table, by="area"), random="area", **GLM)
    mean = np.exp(fit.coef["estimate"].iloc[0])
    assert mean / 2 < fit.params["a"].iloc[0] < mean == pytest.approx(fit.params["a"].iloc[1])


def test_no_variation_and_perfect_correlation_are_statuses():
    same = areas(1)[0].drop(columns=["area", "poor"])
    copies = pd.concat([same.assign(area=n) for n in range(6)])
    fit = jm.fit("gompertz", copies, random="area", **GLM)
    assert fit.stats[["status", "at_bound"]].iloc[0].tolist() == ["at_bound", "sd(a), sd(b)"]
    assert fit.stats["loglik"].item() == pytest.approx(6 * jm.fit("gompertz", same, **GLM).stats["loglik"].item())
    tilted = copies.assign(
        deaths=1e4 * np.exp(-4 + 0.1 * np.tile(X, 6) + copies["area"] * (0.1 + 0.003 * np.tile(X, 6)))
    )
    fit = jm.fit("gompertz", tilted.assign(exposure=1e4), random="area", **GLM)
    assert fit.stats["at_bound"].item() == "correlation"
    assert fit.variation.loc["a", "b"] == pytest.approx(1)


def test_four_towns_and_five_parameters(denmark):
    cells, rng = (
        denmark.select(sex="male", year=[1974, 1986, 1998, 2012]).between(0, 98).to_frame(),
        np.random.default_rng(2),
    )
    towns = cells.assign(deaths=rng.poisson(cells["deaths"] / 250), exposure=cells["exposure"] / 250)
    fit, query = jm.fit("siler", towns, random="year"), {"quantity": "life_expectancy", "ages": [0]}
    limits, truth = fit.interval(**query), jm.fit("siler", cells).predict(**query).to_numpy().ravel()
    assert fit.stats["converged"].all()
    assert ((limits["lower"] < truth) & (truth < limits["upper"]) & (limits["upper"] - limits["lower"] < 15)).all()


def test_separate_fits_are_those_of_their_own_data(table):
    data = jm.read(table, by=["poor", "area"])
    both, one = (jm.fit("gompertz", each, random="area", **GLM) for each in (data, data.select(poor=1)))
    pd.testing.assert_frame_equal(both.se.loc[[1]], one.se, rtol=1e-5)
    assert both.variation.index.names == ["poor", "parameter"]


def test_families_of_records():
    rng = np.random.default_rng(3)
    family = np.arange(1200) // 10
    time = rng.exponential(size=1200) / (0.1 * np.exp(rng.normal(0, 0.5, 120))[family])
    lives = pd.DataFrame({"exit": np.minimum(time, 20), "event": time < 20, "family": family})
    sums = lives.groupby("family")[["event", "exit"]].sum()
    counts = pd.DataFrame({"family": sums.index, "age": 0, "deaths": sums["event"], "exposure": sums["exit"]})
    of_records, of_counts = (
        jm.fit("constant", each, random="family") for each in (lives, jm.read(counts, by="family"))
    )
    np.testing.assert_allclose(of_records.params, of_counts.params, rtol=1e-3)  # the likelihoods differ by a constant
    assert of_records.variation["sd"].item() == pytest.approx(0.5, abs=0.1)
    assert len(of_records.plot("pooling").lines[0].get_xdata()) == 120


def test_a_new_population_has_the_mean_and_the_whole_variation(fit):
    new, coef = {"poor": [1]}, fit.coef["estimate"].to_numpy()
    level = fit.predict("params", new=new)["a"].item()
    assert np.log(level) == pytest.approx(coef[0] + coef[1])
    variance = fit.variation.loc["a", "sd"] ** 2 + fit.covariance().to_numpy()[:2, :2].sum()
    assert fit.standard_errors(new=new)["a"].item() / level == pytest.approx(variance**0.5)
    np.testing.assert_allclose(fit.predict("params", new={"poor": [1], "area": [3]}), fit.params.loc[[3]])


def test_replicates_saving_and_pickling(fit, tmp_path):
    boot = fit.bootstrap(48, checkpoint=tmp_path / "job")
    assert 0.8 < np.median(boot.se / fit.se) < 1.2
    boot.save(tmp_path / "pooled")
    loaded = jm.load(tmp_path / "pooled", formulas={"a": "poor"})
    pd.testing.assert_frame_equal(
        loaded.interval("hazard", [70], new={"poor": 0}), boot.interval("hazard", [70], new={"poor": 0})
    )
    for copy in (loaded.fit, pickle.loads(pickle.dumps(fit))):
        for name in ("se", "stats", "variation"):
            pd.testing.assert_frame_equal(getattr(copy, name), getattr(fit, name))


def test_residuals_and_tests(fit, table):
    assert (fit.residuals() ** 2).sum().sum() == pytest.approx(fit.stats["deviance"].item())
    fixed = jm.fit("gompertz", jm.read(table, by="area"), formulas={"a": "poor"}, by=[], **GLM)
    test = jm.lr_test({"fixed": fixed, "random": fit}).iloc[0]
    assert (test["df"], "sd(a), sd(b)" in test["note"], test["p_value"] < 1e-6) == (3, True, True)
    assert jm.compare([fixed, fit])["aic_rank"].tolist() == [2, 1]
    np.testing.assert_allclose(fit.expected()["expected"], 150 * fit.predict("mx").to_numpy().ravel(), rtol=1e-3)
    with pytest.raises(jm.InputError, match="smoothed by random effects"):
        fit.tests()


def test_the_plot_sets_own_estimates_beside_pooled_ones(fit, table):
    own, pooled = (line.get_ydata() for line in fit.plot("pooling", quantity="b").lines)
    np.testing.assert_allclose(own, jm.fit("gompertz", jm.read(table, by="area"), **GLM).params["b"])
    np.testing.assert_allclose(pooled, fit.params["b"])


def test_command_line(table, tmp_path):
    table.to_csv(tmp_path / "areas.csv", index=False)
    flags = ["--random", "area=a", "--by", "area", "--origin", "70", "--out", str(tmp_path / "out")]
    assert main(["fit", "gompertz", str(tmp_path / "areas.csv"), *flags]) == 0
    expected = jm.fit("gompertz", jm.read(table, by="area"), origin=70, random={"area": ["a"]}).variation["sd"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "variation.csv")["sd"], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "town"}, "unknown key in random="),
        ({"random": {"area": ["z"]}}, "unknown estimated parameter"),
        ({"random": ["area", "poor"]}, "one key"),
        ({"random": "poor"}, "more than one poor"),
        ({"random": "area", "by": "area"}, "both get separate fits"),
        ({"random": "area", "loss": "log_rate"}, "needs a likelihood"),
        ({"random": "area", "covariance": "quasi"}, "negative_binomial"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit("gompertz", jm.read(table, by="area"), **options)


@pytest.fixture(scope="module")
def town(denmark):
    """A country's counts, and a town's with a fiftieth of its people."""
    country = denmark.select(sex="male", year=2012).between(0, 98).to_frame()[["age", "deaths", "exposure"]]
    deaths = np.random.default_rng(4).poisson(country["deaths"] / 50)
    return country.assign(deaths=country["deaths"] + 1), country.assign(
        deaths=deaths, exposure=country["exposure"] / 50
    )


def schmertmann(standard, cells, knots):
    """Log rates, their variances and the effective number of parameters, by Newton's method."""
    basis, base = np.column_stack([np.interp(cells["age"], knots, row) for row in np.eye(len(knots))]), np.log(standard)
    steps, alpha = np.diff(np.eye(len(knots)), axis=0), np.zeros(len(knots))
    for _ in range(20):
        mean = cells["exposure"].to_numpy() * np.exp(base + basis @ alpha)
        inverse = np.linalg.inv(basis.T * mean @ basis + 2 * steps.T @ steps)
        alpha += inverse @ (basis.T @ (cells["deaths"] - mean) - 2 * steps.T @ steps @ alpha)
    variances = np.sum(basis @ inverse * basis, axis=1)
    return base + basis @ alpha, variances, variances @ mean


def test_topals_is_schmertmanns_and_allows_for_its_standard(town, tmp_path):
    (country, cells), knots = town, [0, 1, 10, 20, 40, 70, 98]
    rates = (country["deaths"] / country["exposure"]).to_numpy()
    logs, variances, freedom = schmertmann(rates, cells, knots)
    known = jm.fit(jm.relational("topals", pd.DataFrame({"age": country["age"], "mx": rates})), cells)
    np.testing.assert_allclose(np.log(known.predict("mx").iloc[0]), logs, atol=1e-4)
    np.testing.assert_allclose(known.standard_errors("mx").iloc[0] / np.exp(logs), variances**0.5, rtol=1e-3)
    assert known.stats["k"].item() == pytest.approx(freedom, rel=1e-2)

    moves = np.array([schmertmann(rates * np.exp(1e-5 * row), cells, knots)[0] - logs for row in np.eye(99)]) / 1e-5
    whole = np.sqrt(variances + (1 / country["deaths"].to_numpy()) @ moves**2)
    jm.fit(jm.relational("topals", country), cells).save(tmp_path / "topals")
    counted = jm.load(tmp_path / "topals")
    np.testing.assert_allclose(counted.standard_errors("mx").iloc[0] / np.exp(logs), whole, rtol=1e-2)
    assert np.log(counted.bootstrap(400).predict("mx", [30])).std().item() == pytest.approx(whole[30], rel=0.15)


def test_an_open_last_age_in_the_standard_leaves_younger_errors_alone(denmark, town):
    country = denmark.select(sex="male").pool("year")
    errors = [
        jm.fit(jm.relational("topals", standard, knots=[0, 20, 60, 98]), town[1]).standard_errors("mx")
        for standard in (country, country.between(0, 98))
    ]
    assert np.isfinite(errors[0].to_numpy()).all()
    np.testing.assert_allclose(*errors, rtol=1e-4)


def test_pooled_topals_beats_topals_alone(denmark):
    smooth = denmark.select(sex="male").between(0, 98)
    exposure, deaths = smooth.values["exposure"] / 100, smooth.values["deaths"] / 100
    values = {"deaths": np.random.default_rng(5).poisson(deaths).astype(float), "exposure": exposure}
    towns, truth = jm.Data(smooth.index, smooth.edges, values, smooth.covariates), np.log((deaths / exposure)[:, 20:])
    law = jm.relational("topals", smooth.pool("year"))
    alone, pooled = (jm.fit(law, towns, **options) for options in ({}, {"random": "year"}))
    errors = [np.abs(np.log(each.predict("mx").to_numpy()[:, 20:]) - truth).mean() for each in (alone, pooled)]
    assert errors[1] < 0.85 * errors[0]
    assert (alone.params.shape[1], pooled.params.shape[1], pooled.stats["k"].item()) == (7, 14, 18)


def test_topals_refuses_what_its_penalty_is_not_made_for(town):
    country, cells = town
    with pytest.raises(jm.InputError, match="penalty of TOPALS"):
        jm.fit(jm.relational("topals", country), cells, loss="log_rate")
    with pytest.raises(jm.InputError, match="rate is 0 at age"):
        jm.relational("topals", cells)
