"""The figures of contrasts and decompositions show the figures of their tables."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxmort as jm

SEXES = {"sex": ("female", "male")}


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit(denmark):
    return jm.fit("gompertz", denmark.select(year=slice(2005, None)), ages=(60, 89), covariance="quasi")


def extent(collection):
    heights = np.concatenate([path.vertices[:, 1] for path in collection.get_paths()])
    return heights.min(), heights.max()


def test_a_contrast_runs_over_time_or_by_age(fit):
    gap = fit.contrast("hazard", [70], between=SEXES)
    ax = gap.plot(labels={"female": "women"})
    assert ax.get_title("left") == "Hazard at 70, women minus male"
    assert_allclose(ax.lines[0].get_xydata(), gap.reset_index()[["year", "estimate"]])
    assert_allclose(extent(ax.collections[0]), [gap["lower"].min(), gap["upper"].max()])
    ratio = fit.contrast("hazard", between=SEXES, scale="ratio")
    for ax in (ratio.plot(year=2012), ratio.loc[2012].plot()):
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age (years)", "Ratio")
        assert_allclose(ax.lines[0].get_ydata(), ratio["estimate"][2012])
    assert [ax.get_ylabel() for ax in fit.contrast(between=SEXES).plot()] == [
        "Level of mortality a",
        "Rate of ageing b",
    ]
    with pytest.raises(jm.InputError, match="did you mean 'year'"):
        gap.plot(yeer=2012)


def test_parts_by_parameter_are_lines_over_time_and_bars_for_one_pair(fit):
    parts = fit.decompose("hazard", [70], between=SEXES)
    lines = {line.get_label(): line.get_ydata() for line in parts.plot().lines}
    assert_allclose(lines["Rate of ageing b"], parts["estimate"].xs("b", level="parameter"))
    bars, intervals = parts.plot(year=2012).collections
    assert_allclose(extent(bars), np.sort(parts["estimate"][2012]))
    assert_allclose(np.array(intervals.get_segments())[..., 1], parts.loc[2012, ["lower", "upper"]])


def test_parts_by_age_are_stacked_over_time(denmark):
    parts = jm.decompose(denmark, between=SEXES, ages=[15, 40, 65])
    ax, total = parts.plot(), parts["estimate"].groupby("year").sum()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["15–39", "40–64", "65+", "Total"]
    assert_allclose(ax.lines[0].get_ydata(), total)
    assert_allclose(extent(ax.collections[-1])[1], total.max())
    assert jm.decompose(denmark, between={"year": (2012, 1974)}).plot().shape == (2,)


def test_the_table_is_a_dataframe_with_the_plots_of_pandas(fit):
    gap = fit.contrast("hazard", [70], between=SEXES)
    assert isinstance(gap, pd.DataFrame)
    assert len(gap.plot.bar(y="estimate").patches) == 8
    pyplot.close("all")
    assert len(gap.reset_index(drop=True).plot().lines) == 3


def test_one_parameter_is_named_in_the_title(fit):
    ax = fit.contrast("b", between=SEXES).plot()
    assert (ax.get_title("left"), ax.get_ylabel()) == ("Rate of ageing b, female minus male", "Difference")


def test_narrow_bars_have_symbols_for_names(fit):
    parts = fit.decompose("hazard", [70], between=SEXES | {"year": 2012})
    for width, first in ((7, "Level of\nmortality a"), (2, "a")):
        assert parts.plot(figsize=(width, 4)).get_xticklabels()[0].get_text() == first


def test_one_wild_interval_among_many_does_not_flatten_the_lines(fit):
    gap = fit.contrast("hazard", range(60, 90), between=SEXES, scale="ratio")
    gap.loc[(2012, 70), "upper"] = 100
    assert 1 < gap.plot(panels=False).get_ylim()[1] < 1.2
