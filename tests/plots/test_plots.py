import io
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxmort as jm
from jaxmort.plots.kinds import KINDS, informative

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.OverdispersionWarning", "error::RuntimeWarning")

AGES = (70, 89)
STARTS = np.arange(70, 90)

PLAIN_KINDS = [kind for kind in KINDS if kind != "pooling"]  # that one is tested with random effects


@pytest.fixture(scope="module")
def fit(denmark):
    return jm.fit("gamma_gompertz_makeham", denmark, ages=AGES)


def towns(*names, key="group"):
    """Counts that rise with age, for populations of rising mortality."""
    deaths = [np.round(50 * (i + 1) * np.exp(0.1 * (STARTS - 70))) for i in range(len(names))]
    return pd.concat(pd.DataFrame({key: n, "age": STARTS, "deaths": d, "exposure": 1e4}) for n, d in zip(names, deaths))


def curves(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def points(ax):
    return [line for line in ax.lines if line.get_linestyle() == "None"]


def note(ax):
    return "; ".join(text.get_text() for text in [*ax.texts, *ax.figure.texts] if text.get_gid()).replace("\n", "; ")


def band(ax):
    """The lower and the upper edge of the first band."""
    corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return np.column_stack([corners.min(), corners.max()])


def render(ax):
    np.ravel(ax)[0].figure.savefig(io.BytesIO(), dpi=30)


def test_rates_are_those_of_the_population_selected(fit, denmark):
    ax = fit.plot(sex="male", year=1990, level=0.9)
    own = denmark.select(sex="male", year=1990).between(*AGES).values
    expected = fit.interval("mx", level=0.9).loc["male", 1990]
    observed, line = ax.lines
    assert_allclose(observed.get_xydata(), np.column_stack([STARTS + 0.5, own["deaths"][0] / own["exposure"][0]]))
    assert_allclose(line.get_ydata(), expected["estimate"])
    assert_allclose(band(ax), expected[["lower", "upper"]])
    assert ax.get_yscale() == "log"
    assert ax.get_title("left") == "Gamma-Gompertz-Makeham: male, 1990"
    assert note(ax) == "90% delta intervals"
    assert len(fit.predict("mx")) == 78


def test_bands_of_a_bootstrap_come_from_its_replicates(fit):
    boot = fit.bootstrap(20)
    ax = boot.plot(sex="male", year=1990, method="simultaneous")
    assert_allclose(band(ax), boot.interval("mx", method="simultaneous").loc["male", 1990][["lower", "upper"]])
    assert note(ax) == "95% simultaneous bootstrap intervals"


def test_a_few_populations_stand_for_many(fit):
    ax = fit.plot()
    assert list(curves(ax)) == [f"{sex}, {year}" for sex in ("female", "male") for year in (1974, 1993, 2012)]
    assert "6 of 78 populations drawn" in note(ax)
    crowd = fit.plot(limit=100)
    assert (len(points(crowd)), len(crowd.collections), note(crowd)) == (78, 0, "")


def test_ages_extend_the_curve_and_cut_the_points(fit):
    ax = fit.plot(sex="male", year=1990, ages=(80, 99), level=None)
    assert_allclose(ax.lines[0].get_xdata(), np.arange(80.5, 90))
    assert_allclose(ax.lines[1].get_xdata(), np.arange(80.5, 100))
    assert not ax.collections


def test_components_add_up(fit):
    lines = curves(fit.plot("components", year=2000, level=None))
    assert_allclose(
        lines["1 Gamma-Gompertz"].get_ydata() + lines["2 Constant hazard"].get_ydata(), lines["Total"].get_ydata()
    )
    ax = fit.plot("components", shares=True, level=None)
    assert_allclose(sum(line.get_ydata() for line in ax.lines), 1)
    assert note(ax) == "1 of 78 populations drawn"


@pytest.mark.parametrize(("kind", "quantity"), [("frailty", "mean_frailty"), ("aging_rate", "aging_rate")])
def test_curves_equal_predictions(fit, kind, quantity):
    x, y = curves(fit.plot(kind, year=1980, level=None))["male"].get_data()
    assert_allclose(y, fit.predict(quantity, x).loc["male", 1980])


def test_residuals_one_by_one_as_a_spread_and_as_a_surface(fit):
    residuals = fit.residuals("pearson")
    few = curves(fit.plot("residuals", year=2000, residuals="pearson"))
    assert_allclose(few["male"].get_ydata(), residuals.loc["male", 2000])
    assert_allclose(curves(fit.plot("residuals", residuals="pearson"))["median"].get_ydata(), residuals.median())
    ax = fit.plot("residual_surface", sex="male", year=[1980, 1981, 1982, 1990], residuals="pearson")
    mesh = ax.collections[0]
    assert_allclose(mesh.get_array()[:, ::2].T, residuals.loc["male"].loc[[1980, 1981, 1982, 1990]])
    assert mesh.get_coordinates()[0, -3:, 0].tolist() == [1982.5, 1989.5, 1990.5]
    assert "39 of 78" in note(fit.plot("residual_surface"))


def test_parameters_over_time_and_by_population(fit):
    panels = fit.plot("parameters")
    assert [ax.get_ylabel() for ax in panels] == [
        "Level of mortality a",
        "Rate of ageing b",
        "Variance of frailty σ²",
        "Background hazard c",
    ]
    assert_allclose(curves(panels[1])["male"].get_xydata(), fit.params.loc["male", "b"].reset_index())
    ax = fit.plot("parameters", parameters="b", year=2000)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["male", "female"]
    assert_allclose(ax.lines[0].get_xdata(), fit.params["b"].xs(2000, level="year"))


@pytest.mark.parametrize("kind", PLAIN_KINDS)
def test_draws_on_the_users_axes_and_leaves_the_settings(fit, kind):
    ax = pyplot.subplots()[1]
    before = dict(matplotlib.rcParams)
    options = {} if "residual" in kind else {"level": None} | ({"parameters": "a"} if kind == "parameters" else {})
    assert fit.plot(kind, ax=ax, **options) is ax
    render(ax)
    assert (len(pyplot.get_fignums()), dict(matplotlib.rcParams)) == (1, before)


def test_a_second_plot_keeps_the_first_in_view(fit):
    ax = fit.plot(sex="male", year=1974)
    top = ax.get_ylim()[1]
    fit.plot(sex="female", year=2012, ax=ax)
    assert ax.get_ylim()[0] < ax.lines[-1].get_ydata().min()
    assert ax.get_ylim()[1] == top
    assert (ax.get_title("left"), len(ax.texts)) == ("Gamma-Gompertz-Makeham: female, 2012", 1)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("rate", {}, "did you mean 'rates'"),
        ("rates", {"yeer": 2000}, "did you mean 'year'"),
        ("rates", {"year": 1800}, "nothing has year=1800"),
        ("rates", {"select": "male"}, "select must be a dict"),
        ("rates", {"limit": 0}, "limit must be a whole number"),
        ("rates", {"level": 95}, "level must lie between"),
        ("rates", {"ages": (90, 80)}, "first not above the last"),
        ("rates", {"ax": "left"}, "ax must be one matplotlib Axes"),
        ("residual_surface", {"year": 2000}, "several years or cohorts"),
        ("parameters", {"parameters": "z"}, "unknown parameter"),
        ("parameters", {"along": "age"}, "unknown key in along="),
        ("parameters", {"ax": []}, "4 parameters need 4 axes"),
    ],
)
def test_a_bad_request_is_refused_and_leaves_no_figure(fit, kind, options, message):
    with pytest.raises(jm.InputError, match=message):
        fit.plot(kind, **options)
    assert not pyplot.get_fignums()


def test_kinds_that_do_not_suit_the_law(fit):
    plain = jm.fit("gompertz", towns("a").drop(columns="group"))
    assert informative(fit) == [kind for kind in PLAIN_KINDS if kind != "survival"]
    assert informative(plain) == ["rates", "residuals", "aging_rate"]
    assert plain.plot().get_title("left") == "Gompertz"
    for kind, message in (("components", "no components"), ("frailty", "one frailty")):
        with pytest.raises(jm.InputError, match=message):
            plain.plot(kind)


def test_labels_stay_text():
    fit = jm.fit("gompertz", jm.read(towns(r"$\oops{$", "_hidden", key="level"), by="level"))
    ax = fit.plot()
    assert [text.get_text() for text in ax.legend().get_texts()] == [r"\$\oops{\$", " _hidden"]
    render(ax)  # as mathematics, the first would not parse
    render(fit.plot("parameters"))
    render(fit.plot("residual_surface", along="level"))
    render(fit.plot(select={"level": r"$\oops{$"}))


def test_failed_fits_show_their_data_and_no_curve():
    table = towns("a", "b")
    table.loc[(table["group"] == "b") & (table["age"] > 70), ["deaths", "exposure"]] = np.nan
    table.loc[(table["group"] == "a") & (table["age"] == 70), "deaths"] = 0
    with pytest.warns(jm.FitWarning):
        fit = jm.fit("gamma_gompertz_makeham", table)
    ax = fit.plot()
    assert np.isnan(curves(ax)["b (not converged)"].get_ydata()).all()
    assert [len(each.get_xdata()) for each in points(ax)] == [19, 1]
    assert note(ax) == "1 not converged; 95% delta intervals; 1 rate of zero not drawn"
    for kind in PLAIN_KINDS:
        options = {"along": "group"} if kind == "residual_surface" else {} if kind == "residuals" else {"level": None}
        ax = np.ravel(fit.plot(kind, group="b", **options))[0]
        render(ax)
        assert note(ax) == "no fit converged"


@pytest.mark.parametrize("kind", ["mx", "qx", "lx"])
def test_rates_and_probabilities_are_drawn_as_rates(kind):
    m = 1e-4 * np.exp(0.08 * (STARTS + 0.5))
    q = m / (1 + m / 2)
    values = {"mx": m, "qx": q, "lx": np.cumprod([1, *(1 - q[:-1])])}[kind]
    observed, line = jm.fit("gompertz", pd.DataFrame({"age": STARTS, kind: values})).plot(level=None).lines
    assert_allclose(observed.get_ydata()[:19], m[:19])
    assert_allclose(line.get_ydata(), m, rtol=3e-3)


def test_populations_with_their_own_groups_and_an_open_cell():
    rows = [("a", "60-69", 40), ("a", "70-79", 100), ("a", "80+", 330)]
    rows += [("b", "55-64", 30), ("b", "65-74", 70), ("b", "75+", 250)]
    fit = jm.fit("gompertz", pd.DataFrame(rows, columns=["group", "age", "deaths"]).assign(exposure=3000))
    ax = fit.plot(level=None)
    assert [line.get_xdata().tolist() for line in ax.lines[:4]] == [[65, 75], [85], [65, 75], [80, 90]]
    assert ax.lines[1].get_markerfacecolor() == "none"
    assert curves(ax)["b"].get_xdata().tolist() == [60, 70]
    assert_allclose(ax.lines[3].get_ydata(), 330 / 3000, rtol=0.1)


def test_a_joint_fit_has_a_curve_for_each_population():
    periods = towns("1990-1994", "1995-1999", key="year")
    fit = jm.fit("gompertz", periods, formulas={"a": "year"})
    assert_allclose([line.get_ydata() for line in curves(fit.plot(level=None)).values()], fit.predict("mx"))
    assert fit.plot("parameters", parameters="a", level=None).lines[0].get_xdata().tolist() == [1992, 1997]


def test_records_are_tabulated():
    random = np.random.default_rng(0)
    death = 70 + np.log1p(random.exponential(size=2000) * 0.1 / 0.03) / 0.1
    people = pd.DataFrame({"entry": 70, "exit": death.clip(max=90), "event": death < 90, "group": ["a", "b"] * 1000})
    records = jm.read(people, by="group")
    fit, counts = jm.fit("gompertz", records), records.to_counts().values
    ax = fit.plot(level=None)
    assert_allclose([each.get_ydata() for each in points(ax)], counts["deaths"] / counts["exposure"])
    expected = (counts["exposure"] * fit.predict("mx").to_numpy()).sum(axis=0)
    pooled = fit.plot("residuals", limit=1, residuals="pearson")
    assert_allclose(pooled.lines[0].get_ydata(), (counts["deaths"].sum(axis=0) - expected) / np.sqrt(expected))
    assert note(pooled) == "pooled over 2 populations"


def test_matplotlib_is_not_imported_before_drawing():
    code = "import sys, jaxmort.plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
