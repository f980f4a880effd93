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
