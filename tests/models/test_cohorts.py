"""The period effect and the cohort frailty model."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxmort as jm
from jaxmort.cli.app import main

AGES = np.arange(20)
BASELINE = 0.002635 * np.where(AGES == 0, 1, 0.3 * np.exp(0.2 * AGES))
TRUTH = pd.DataFrame(
    {"shape": [0.7, 1.5, 1.0, 3.0, 0.5], "scale": [90.0, 30, 20, 12, 50]},
    pd.Index([1900, 1903, 1906, 1909, 1912], name="cohort"),
)
EFFECT = pd.Series(2 * np.exp(0.3 * np.sin(np.arange(40))), np.arange(1900, 1940))
DISASTER = {1915: 0.05}


def load(cohort, x, effect=EFFECT):
    """The baseline times ε, summed along a cohort's path to age x."""
    steps = BASELINE * effect[cohort + AGES].to_numpy() / effect[cohort]
    return np.interp(x, np.arange(21), np.append(0, steps.cumsum()))


def survival(cohort, x, shape=None, scale=None):
    shape, scale = TRUTH.loc[cohort] if shape is None else (shape, scale)
    return (1 + scale * load(cohort, x)) ** -shape * np.exp(-0.05 * np.clip(cohort + x - 1915, 0, 1))


def exact_counts(size=1e6):
    parts = []
    for cohort in TRUTH.index:
        alive = survival(cohort, np.arange(21))
        rate, deaths = -np.diff(np.log(alive)), -size * np.diff(alive)
        parts.append(pd.DataFrame({"cohort": cohort, "age": AGES, "deaths": deaths, "exposure": deaths / rate}))
    return pd.concat(parts, ignore_index=True)


def fit_counts(frame, **options):
    return jm.fit_cohort_frailty(frame, **{"period_effect": EFFECT, "disaster": DISASTER} | options)


@pytest.fixture(scope="module")
def exact():
    return fit_counts(exact_counts())


def two_way(deaths, exposure):
    """The Poisson fit's year factors, by matching the margins in turn."""
    year = np.ones(len(deaths))
    for _ in range(500):
        year = deaths.sum(axis=1) / (exposure @ (deaths.sum(axis=0) / (year @ exposure)))
    return year / year[0]


def test_period_effect_is_the_poisson_fit_of_age_and_year(denmark):
    effect = jm.period_effect(denmark, ages=(60, 79))
    assert list(effect.columns) == list(range(1974, 2013))
    for sex in ("female", "male"):
        values = denmark.select(sex=sex).between(60, 79).values
        np.testing.assert_allclose(effect.loc[sex], two_way(values["deaths"], values["exposure"]), rtol=1e-6)


def test_period_effect_marks_years_without_data_or_deaths(denmark):
    frame = denmark.between(60, 79).to_frame()
    frame = frame[(frame["sex"] == "male") | (frame["year"] != 1980)].copy()
    frame.loc[frame["year"] == 1990, "deaths"] = 0
    effect = jm.period_effect(frame)
    assert effect[1980].isna().tolist() == [True, False]
    assert effect[1990].tolist() == [0, 0]


def test_period_effect_refuses_what_it_cannot_fit(denmark):
    frame = denmark.select(sex="male", year=[2000, 2001]).between(60, 63).to_frame()
    with pytest.raises(jm.InputError, match="no age in common"):
        jm.period_effect(frame.assign(deaths=frame["deaths"].where((frame["year"] == 2000) == (frame["age"] < 62))))
    with pytest.raises(jm.InputError, match="deaths and exposures"):
        jm.period_effect(frame[["year", "age"]].assign(mx=0.01))
    with pytest.raises(jm.InputError, match="key 'year'"):
        jm.period_effect(denmark.cohorts())


@pytest.mark.parametrize("loss", ["poisson", "log_rate"])
def test_exact_data_give_back_their_parameters(loss):
    fit = fit_counts(exact_counts(), loss=loss)
    np.testing.assert_allclose(fit.params[["shape", "scale"]], TRUTH, rtol=1e-4)
    np.testing.assert_allclose(fit.baseline, BASELINE, rtol=1e-4)
    assert (fit.stats["status"] == "converged").all()
    assert fit.stats["k"].sum() == pytest.approx(19 + 2 * 5, abs=1e-3)


@pytest.mark.usefixtures("engine")
def test_estimates_and_errors_agree_with_an_independent_likelihood():
    frame = exact_counts(1e5)
    frame["deaths"] = np.random.default_rng(0).poisson(frame["deaths"])
    fit = fit_counts(frame)
    effect = np.array([EFFECT[cohort + AGES] / EFFECT[cohort] for cohort in TRUTH.index])
    sudden, deaths = 0.05 * (frame["cohort"] + frame["age"] == 1915).to_numpy(), frame["deaths"].to_numpy()

    def expected(logs):
        shape, scale, baseline = np.exp(logs[:5, None]), np.exp(logs[5:10, None]), np.exp(logs[10:])
        total = shape * np.log1p(scale * np.cumsum(effect * np.append(0.002635, baseline), axis=1))
        return (np.diff(total, prepend=0).ravel() + sudden) * frame["exposure"].to_numpy()

    def residuals(logs):
        mean = expected(logs)
        return np.sign(deaths - mean) * np.sqrt(2 * (deaths * np.log(deaths / mean) - deaths + mean))

    start = np.log(np.concatenate([TRUTH["shape"], TRUTH["scale"], BASELINE[1:]]))
    best = optimize.least_squares(residuals, start, jac="3-point", xtol=1e-14, ftol=1e-14).x
    slopes = optimize.approx_fprime(best, expected, 1e-7)
    errors = np.exp(best) * np.sqrt(np.diag(np.linalg.inv(slopes.T / expected(best) @ slopes)))
    np.testing.assert_allclose([*fit.params["shape"], *fit.params["scale"], *fit.baseline[1:]], np.exp(best), rtol=1e-4)
    np.testing.assert_allclose([*fit.se["shape"], *fit.se["scale"], *fit.baseline_se[1:]], errors, rtol=1e-3)
    assert fit.stats["loglik"].sum() == pytest.approx(stats.poisson.logpmf(deaths, expected(best)).sum())
    np.testing.assert_allclose(fit.residuals().to_numpy().ravel(), residuals(best), atol=1e-3)


def test_predictions_follow_the_closed_forms(exact):
    x, (shape, scale) = np.array([0, 0.25, 7, 12.5, 19]), TRUTH.loc[1903]
    left = scale / (1 + scale * load(1903, x))
    level = BASELINE[x.astype(int)] * EFFECT[1903 + x.astype(int)].to_numpy() / EFFECT[1903]
    hazard = shape * left * level + 0.05 * (x == 12.5)
    for quantity, expected in {
        "survival": survival(1903, x),
        "qx": 1 - survival(1903, x + 1) / survival(1903, x),
        "hazard": hazard,
        "density": hazard * survival(1903, x),
        "baseline_hazard": level,
        "mean_frailty": shape * left,
    }.items():
        np.testing.assert_allclose(exact.predict(quantity, x).loc[1903], expected, rtol=2e-4)
    cdf = exact.predict("frailty_cdf", x, frailty=20).loc[1903]
    np.testing.assert_allclose(cdf, stats.gamma.cdf(20, shape, scale=left), rtol=2e-4)
    years = [integrate.quad(lambda t: survival(1903, t), age, 19.5, points=AGES, limit=200)[0] for age in x]
    np.testing.assert_allclose(
        exact.predict("life_expectancy", x, until=19.5).loc[1903], years / survival(1903, x), 1e-5
    )


def test_nothing_is_predicted_beyond_the_baseline(exact):
    assert exact.predict("hazard", [-1, 20, 25]).isna().all(axis=None)
    assert exact.predict("life_expectancy", 0, until=25).isna().all(axis=None)
    with pytest.warns(jm.FitWarning, match="give until="):
        assert exact.predict("life_expectancy").isna().all(axis=None)


def test_summary_sets_observed_beside_modelled(exact):
    row, rates = exact.summary().loc[1900], -np.diff(np.log(survival(1900, np.arange(21))))
    assert row["observed", "mean_frailty"] == pytest.approx(rates[0] / 0.002635)
    assert row["modelled", "mean_frailty"] == pytest.approx(0.7 * 90, rel=1e-4)
    assert row["modelled", "infant_mortality"] == pytest.approx(rates[0], rel=1e-5)
    assert row["observed", "life_expectancy"] == pytest.approx(np.sum(-np.diff(survival(1900, np.arange(21))) / rates))
    years = integrate.quad(lambda t: survival(1900, t), 0, 20, points=AGES, limit=200)[0]
    assert row["modelled", "life_expectancy"] == pytest.approx(years, rel=1e-5)


def test_a_cohort_first_seen_later_gets_the_frailty_of_its_survivors():
    frame = exact_counts()
    fit = fit_counts(frame[(frame["cohort"] != 1903) | (frame["age"] >= 6)])
    scale = 30 / (1 + 30 * load(1903, 6)) * EFFECT[1909] / EFFECT[1903]
    np.testing.assert_allclose(fit.params.loc[1903, ["shape", "scale"]], [1.5, scale], rtol=1e-4)
    assert fit.stats.loc[1903, "first_age"] == 6
    np.testing.assert_allclose(fit.predict("survival", [5, 6]).loc[1903], [np.nan, 1])
    assert "first seen above age 0: 1" in repr(fit)


def test_years_without_a_period_effect_are_left_out_aloud():
    with pytest.warns(jm.DataWarning, match="cohort=1909 at age 18, in 1927"):
        fit = fit_counts(exact_counts(), period_effect=EFFECT.drop(1927))
    assert fit.stats["left_out"].tolist() == [0, 0, 0, 2, 5]
    np.testing.assert_allclose(fit.params[["shape", "scale"]], TRUTH, rtol=1e-4)
    assert fit.predict("hazard", [14, 15, 16]).loc[1912].isna().tolist() == [False, True, True]


def test_one_cohort_cannot_tell_frailty_from_the_baseline():
    fit = fit_counts(exact_counts().query("cohort == 1900"))
    assert np.isinf(fit.se.loc[1900, ["shape", "scale", "sigma2"]]).all()
    assert "shape" in fit.stats.loc[1900, "undetermined"]


def test_cohorts_that_cannot_be_fitted_get_a_status():
    frame = exact_counts().assign(
        deaths=lambda cells: cells["deaths"].where((cells["cohort"] < 1912) | (cells["age"] < 1))
    )
    frame.loc[frame["cohort"] == 1909, "deaths"] = 0
    with pytest.warns(jm.FitWarning, match="2 of 5 cohorts"):
        fit = fit_counts(frame)
    assert fit.stats["status"].tolist()[3:] == ["no_deaths", "too_few_cells"]
    for table in (fit.params, fit.se, fit.predict(), fit.summary()):
        assert table.iloc[3:].isna().all(axis=None)
    np.testing.assert_allclose(fit.params["shape"].iloc[:3], TRUTH["shape"].iloc[:3], rtol=1e-3)
    with pytest.warns(jm.FitWarning, match="max_iterations"):
        assert fit_counts(exact_counts(), max_iterations=2).se.isna().all(axis=None)


def test_smoothing_bridges_a_gap_in_the_ages():
    frame = exact_counts()
    frame.loc[frame["age"] == 8, "deaths"] = np.nan
    with pytest.raises(jm.InputError, match="age 8"):
        fit_counts(frame)
    fit = fit_counts(frame, smoothing=1e7)
    np.testing.assert_allclose(fit.baseline, BASELINE, rtol=1e-4)  # its logarithm is straight from age 1
    assert 12 < fit.stats["k"].sum() < 16


def test_overdispersion_is_reported_and_widens_the_errors():
    frame = exact_counts()
    frame["deaths"] *= np.random.default_rng(1).lognormal(0, 0.02, len(frame))
    with pytest.warns(jm.OverdispersionWarning):
        plain = fit_counts(frame)
    dispersion = np.sum(plain.residuals("pearson").to_numpy() ** 2) / (100 - 29)
    np.testing.assert_allclose(fit_counts(frame, covariance="quasi").se, plain.se * np.sqrt(dispersion), rtol=1e-4)


def test_fitting_simulated_cohorts_recovers_the_parameters(exact):
    fit = fit_counts(exact.simulate(200_000, seed=1, output="counts"))
    assert np.all(np.abs(fit.params[["shape", "scale"]] - TRUTH) < 4 * fit.se[["shape", "scale"]])
    assert np.all(fit.se["shape"] < 0.1 * TRUTH["shape"])
    lives = exact.simulate(50_000).select(cohort=1900)
    assert stats.kstest(lives.covariates["frailty"], stats.gamma(0.7, scale=90).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period_effect": {1700: 1}}, "covers none"),
        ({"period_effect": -EFFECT}, "not negative"),
        ({"period_effect": [1, 2]}, "dict or Series by year"),
        ({"period_effect": pd.DataFrame([EFFECT] * 2, pd.Index(["f", "m"], name="sex"))}, "one row for each"),
        ({"period_effect": pd.DataFrame([EFFECT], pd.Index([1900], name="cohort"))}, "no row for cohort=1903"),
        ({"disaster": {1915.5: 0.1}}, "whole numbers"),
        ({"loss": "survivors"}, "loss for cohorts"),
        ({"smoothing": -1}, "smoothing"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        fit_counts(exact_counts(), **options)


def test_other_kinds_of_data_are_refused(denmark):
    with pytest.raises(jm.InputError, match=r"data\.cohorts\(\)"):
        jm.fit_cohort_frailty(denmark)
    with pytest.raises(jm.InputError, match="single years of age"):
        fit_counts(exact_counts().assign(age=lambda frame: 5 * frame["age"]))


def test_the_papers_cohorts_fit_better_than_in_the_paper(shared, hmd):
    keys, paper = ["country", "sex", "cohort"], pd.read_csv(shared / "reference" / "hansen_table_a2.csv")
    rates = jm.read(sorted((shared / "oracles").glob("*.cMx_1x1.txt"))).to_frame().merge(paper, on=keys)
    effect = jm.period_effect(hmd("SWE", "DNK").select(sex=["female", "male"]), ages=(0, 99))
    fit = jm.fit_cohort_frailty(
        rates.query("age < ages_below")[[*keys, "age", "mx"]], period_effect=effect, loss="rate"
    )
    table = paper.set_index(keys).join(fit.stats).join(fit.params.add_suffix("_ours"))
    assert len(table) == 20
    assert table["converged"].all()
    assert table["deviance"].sum() <= 0.0400
    assert (table["deviance"] <= table["ssd"]).all()
    early = table["ages_below"] == 90
    assert table.loc[early, "shape_ours"].between(0.535, 1.315).all()
    assert (table["undetermined"].str.contains("shape") == ~early).all()


def test_japanese_cohorts_fit_from_period_data(hmd):
    period = hmd("JPN").select(sex=["female", "male"])
    cohorts = period.cohorts().select(cohort=range(1950, 1991, 10))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = jm.fit_cohort_frailty(
            cohorts,
            period_effect=jm.period_effect(period, ages=(0, 99)),
            ages=(0, 49),
            loss="rate",
            covariance="sandwich",
        )
    assert fit.stats["converged"].all()
    # Hansen's Table A2, females and then males, over fewer ages than here for all but the first cohort.
    paper = np.array([77, 64, 27, 17, 7, 83, 99, 40, 29, 20]) * 1e-6
    assert (fit.stats["deviance"] <= paper).all()


@pytest.fixture(scope="module")
def drawn():
    frame = exact_counts(2e5)
    return frame.assign(deaths=np.random.default_rng(1).poisson(frame["deaths"]))


def by_dense_algebra(fit, frame):
    """The model's and the sandwich's errors of survival to age 12, from the whole Jacobian by finite differences."""
    relative = np.array([EFFECT[cohort + AGES].to_numpy() / EFFECT[cohort] for cohort in TRUTH.index])
    sudden = 0.05 * (TRUTH.index.to_numpy()[:, None] + AGES == 1915)

    def hazards(theta):
        baseline, (mean, sigma2) = np.exp(np.append(np.log(0.002635), theta[:19])), theta[19:].reshape(2, 5, 1)
        frail = np.log1p(sigma2 * np.exp(mean) * np.cumsum(relative * baseline, axis=1)) / sigma2
        return np.diff(frail, prepend=0) + sudden

    theta = np.concatenate([np.log(fit.baseline)[1:], np.log(fit.params["mean"]), fit.params["sigma2"]])
    slopes = np.stack([(hazards(theta + h) - hazards(theta - h)) / 2e-6 for h in 1e-6 * np.eye(29)], axis=-1)
    mean = hazards(theta).ravel() * frame["exposure"].to_numpy()
    roots = slopes.reshape(-1, 29) * (frame["exposure"].to_numpy() / np.sqrt(mean))[:, None]
    inverse = np.linalg.inv(roots.T @ roots)
    sizes = (
        (frame["deaths"].to_numpy() - mean) / np.sqrt(mean) / np.maximum(1 - np.sum(roots @ inverse * roots, 1), 0.01)
    )
    gradient = np.exp(-hazards(theta)[:, :12].sum(axis=1))[:, None] * slopes[:, :12].sum(axis=1)
    return {
        "model": np.linalg.norm(gradient @ inverse @ roots.T, axis=1),
        "sandwich": np.linalg.norm(gradient @ inverse @ roots.T * sizes, axis=1),
    }


def test_errors_of_predictions_are_those_of_the_whole_matrix(drawn):
    fit = fit_counts(drawn)
    for kind, expected in by_dense_algebra(fit, drawn).items():
        np.testing.assert_allclose(fit.standard_errors("survival", [12], covariance=kind)[12], expected, rtol=1e-3)


@pytest.mark.parametrize("covariance", ["model", "quasi", "sandwich"])
def test_replicates_spread_as_the_errors_say(drawn, covariance, tmp_path):
    fit = fit_counts(drawn, covariance=covariance)
    fit.bootstrap(64).save(tmp_path / "cohorts")
    boot = jm.load(tmp_path / "cohorts")
    spread = boot.predict("hazard", [5, 15]).groupby("cohort").std() / fit.standard_errors("hazard", [5, 15])
    assert 0.8 < np.median(spread) < 1.25
    assert 0.7 < np.median(boot.se / fit.se) < 1.4
    for copy in (boot.fit, pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.se, fit.se)


def test_life_table_aging_rate_and_frailty_density(exact):
    table = exact.life_table([0, 5, 10], until=20).query("cohort == 1903")
    np.testing.assert_allclose(table["lx"], 1e5 * survival(1903, np.array([0, 5, 10])), rtol=1e-5)
    years = integrate.quad(lambda t: survival(1903, t), 0, 20, points=AGES, limit=200)[0]
    assert table["ex"].iloc[0] == pytest.approx(years, rel=1e-5) == table["Lx"].sum() / 1e5
    hazards = exact.predict("hazard", [6.5, 7.5]).loc[1903]
    assert exact.predict("aging_rate", [7]).loc[1903, 7] == pytest.approx(np.log(hazards[7.5] / hazards[6.5]))
    last = exact.stats.loc[1903, "last_age"]
    before, after = exact.predict("hazard", [last - 0.5, last + 0.5]).loc[1903]
    assert exact.predict("aging_rate", [last + 0.5]).loc[1903].item() == pytest.approx(np.log(after / before))
    density = stats.gamma.pdf(20, 1.5, scale=30 / (1 + 30 * load(1903, 10)))
    assert exact.predict("frailty_density", [10], frailty=20).loc[1903, 10] == pytest.approx(density, rel=1e-3)


def test_least_squares_warn_where_the_residuals_differ_in_size(denmark):
    counts, rng = exact_counts(), np.random.default_rng(0)
    rates, noise = counts[["cohort", "age"]], rng.normal(0, 0.002, len(counts))
    with warnings.catch_warnings():
        warnings.simplefilter("error", jm.OverdispersionWarning)
        fit_counts(rates.assign(mx=counts["deaths"] / counts["exposure"] * np.exp(noise)))
    men = denmark.select(sex="male").cohorts().select(cohort=range(1890, 1935, 5))
    with pytest.warns(jm.OverdispersionWarning, match="differ in size"):
        jm.fit_cohort_frailty(men, ages=(60, 98), loss="rate")


def test_a_new_cohort_under_a_known_baseline(exact):
    for baseline in (exact, dict(zip(AGES, BASELINE))):
        fit = fit_counts(exact_counts().query("cohort == 1906 and age < 12"), baseline=baseline)
        np.testing.assert_allclose(fit.params[["shape", "scale"]], TRUTH.loc[[1906]], rtol=1e-3)
        assert fit.stats[["status", "k"]].iloc[0].tolist() == ["converged", pytest.approx(2)]
    with pytest.raises(jm.InputError, match="no hazard at age 12"):
        fit_counts(exact_counts(), baseline=fit)


def test_a_disaster_is_estimated():
    fit = fit_counts(exact_counts(), disaster=None, disaster_years=[1915, 1920])
    np.testing.assert_allclose(fit.disaster["estimate"], [0.05, 0], atol=1e-6)
    np.testing.assert_allclose(fit.params[["shape", "scale"]], TRUTH, rtol=1e-3)
    with pytest.raises(jm.InputError, match="no cohort is observed in 1850"):
        fit_counts(exact_counts(), disaster_years=[1850])


def test_a_law_as_the_baseline(drawn, tmp_path):
    exact, free = (
        fit_counts(frame, ages=(1, 19), baseline=law) for frame, law in ((exact_counts(), "gompertz"), (drawn, None))
    )
    assert exact.baseline_params.loc["b", "estimate"] == pytest.approx(0.2, rel=1e-4)
    np.testing.assert_allclose(exact.params["shape"], TRUTH["shape"], rtol=1e-3)
    fit_counts(drawn, ages=(1, 19), baseline="gompertz").save(tmp_path / "cohorts")
    table = jm.compare({"free": free, "law": jm.load(tmp_path / "cohorts")}).groupby("law")[["k", "aic"]].sum()
    np.testing.assert_allclose(table["k"], [18 + 10, 2 + 9])
    assert table["aic"].idxmin() == "law"


def test_cohorts_live_another_history(exact):
    lives = exact.simulate(16_000, period_effect=dict.fromkeys(range(1900, 1940), 1), disaster={}).select(cohort=1903)
    alive = (1 + 30 * BASELINE[:15].sum()) ** -1.5
    assert np.mean(lives.exit > 15) == pytest.approx(alive, abs=0.012)
    histories = exact.simulate_illness(300, onset=0.1, recovery=0.5)
    np.testing.assert_array_equal(histories.records.exit, exact.simulate(300).exit)
    assert histories.records.covariates["frailty"].mean() == pytest.approx(1, abs=0.1)


def test_the_command_line_fits_and_draws_cohorts(denmark, tmp_path):
    flags = [
        "--cohorts",
        "--select",
        "sex=male",
        "--select",
        "cohort=1905,1910,1915",
        "--ages",
        "70-90",
        "--baseline",
        "gompertz",
    ]
    more = ["--covariance", "quasi", "--predict", "mean_frailty=80", "--plot", "--out", str(tmp_path)]
    assert main(["cohorts", "--example", "denmark", *flags, *more]) == 0
    men = denmark.select(sex="male")
    cohorts, options = men.cohorts().select(cohort=[1905, 1910, 1915]), {"ages": (70, 90), "baseline": "gompertz"}
    fit = jm.fit_cohort_frailty(cohorts, period_effect=jm.period_effect(men), **options)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "params.csv")["mean"], fit.params["mean"])
    assert {"rates.png", "frailty.png", "aging_rate.png", "parameters.png"} < {path.name for path in tmp_path.iterdir()}
