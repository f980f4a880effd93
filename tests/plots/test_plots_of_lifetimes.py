import numpy as np
import pandas as pd
import pytest
from made_lives import A, B, census, cumulative, deaths_after, register
from numpy.testing import assert_allclose
from scipy import stats

import jaxmort as jm


def test_animals_get_survival_over_kaplan_meier_in_their_own_unit():
    lifespans = deaths_after(np.random.default_rng(0), np.zeros(60))
    fit = jm.fit("gompertz", pd.DataFrame({"Lifespan (days)": lifespans}))
    ax = fit.plot(level=None)
    steps, curve = ax.lines
    assert_allclose(steps.get_ydata(), stats.ecdf(lifespans).sf.evaluate(steps.get_xdata()), atol=1e-12)
    assert_allclose(curve.get_ydata(), np.exp(-cumulative(curve.get_xdata(), *fit.params.iloc[0])))
    assert (ax.get_xlabel(), fit.plot("aging_rate", level=None).get_ylabel()) == (
        "Age (days)",
        "Rate of ageing (per day)",
    )


def test_the_points_of_small_samples_lie_around_the_true_hazard():
    table = pd.DataFrame(
        {"lifespan": deaths_after(np.random.default_rng(0), np.zeros(1800)), "group": [*range(60)] * 30}
    )
    fit = jm.fit("gompertz", jm.read(table, by="group"), fixed={"a": A, "b": B})

    def bias(**options):
        x, y = np.concatenate([line.get_xydata() for line in fit.plot("rates", limit=60, **options).lines[::2]]).T
        return np.mean(np.log(y / (A * np.exp(B * x))))

    assert abs(bias()) < 0.1
    assert bias(binned=False) > 0.25


@pytest.mark.parametrize("study", [census, register])
def test_a_right_fit_looks_right_whatever_was_not_seen(study):
    fit = jm.fit("gompertz", study(np.random.default_rng(0), 8000))
    for kind, tolerance in (("rates", {"rtol": 0.4}), ("survival", {"atol": 0.04})):
        seen, curve = fit.plot(kind, level=None, ages=(6, 23)).lines
        assert_allclose(seen.get_ydata(), np.interp(seen.get_xdata(), *curve.get_data()), **tolerance)
    assert np.abs(fit.plot("residuals").lines[0].get_ydata()).max() < 3.5


def test_gompertz_is_straight_over_uneven_censuses_and_ends_with_its_own_group():
    days, rng = np.cumsum([0, *[2, 2, 3] * 6]), np.random.default_rng(0)
    deaths = {
        group: np.histogram(deaths_after(rng, np.zeros(200), b=b), days)[0] for group, b in (("x", B), ("y", 0.15))
    }
    sheet = pd.DataFrame(deaths | {"day": days[1:]}).melt("day", var_name="group", value_name="dead")
    fit = jm.fit("gompertz", jm.read(sheet, by="group"))
    for curve, (group, (a, b)) in zip(fit.plot("rates", level=None).lines[1::2], fit.params.iterrows(), strict=True):
        x, y = curve.get_data()
        assert_allclose(y, a * np.exp(b * x))
        last = np.flatnonzero(deaths[group])[-1]
        assert x[-1] == days[last : last + 2].mean()


def test_kaplan_meier_curves_draw_themselves():
    lifespans = deaths_after(np.random.default_rng(0), np.zeros(40))
    table = pd.DataFrame({"Lifespan (days)": lifespans, "sex": ["f", "m"] * 20, "dose": [0, 0, 5, 5] * 10})
    curves = jm.kaplan_meier(table, ["sex", "dose"])
    _, males = curves.plot(panels="sex", colors={0: "black", 5: "red"}, labels={"m": "Males"}, level=None)
    x, y = males.lines[1].get_data()
    assert_allclose(y, stats.ecdf(lifespans[3::4]).sf.evaluate(x), atol=1e-12)
    assert (males.get_title("left"), males.lines[1].get_color(), len(males.collections)) == ("Males", "red", 0)
    assert len(curves.plot(sex="f").collections) == 2
    assert jm.kaplan_meier(table).plot().get_xlabel() == "Age (days)"
