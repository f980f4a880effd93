"""Counts summed into wider ages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm


def test_sums_equal_those_of_pandas():
    data, edges = jm.datasets.denmark().select(year=[2011, 2012]), [1, 5, 40, 85, np.inf]
    cells = data.to_frame()
    groups = [cells["sex"], cells["year"], pd.cut(cells["age"], edges, right=False)]
    right = cells.groupby(groups, observed=True)[["deaths", "exposure"]].sum()
    found = data.regroup(edges).to_frame()
    assert_allclose(found[["deaths", "exposure"]], right)
    assert found["width"].tolist() == [4, 35, 45, np.inf] * 4


def test_populations_with_cells_of_their_own():
    table = pd.DataFrame({"region": list("aaabb"), "age": [0, 1, 4, 0, 4], "width": [1, 3, 2, 4, 2]})
    table = table.assign(deaths=[1, 2, 4, 8, 16], exposure=100.0, at_risk=[50, 49, 47, 60, 52])
    values = jm.read(table).regroup([0, 4, 6]).values
    assert_allclose(values["deaths"], [[3, 4], [8, 16]])
    assert_allclose(values["at_risk"], [[50, 47], [60, 52]])
    with pytest.raises(jm.InputError, match="edge 1 would split one of the cells of region=b"):
        jm.read(table).regroup([0, 1, 6])


def test_a_cell_with_a_gap_is_missing():
    data = jm.datasets.denmark().select(sex="male", year=2012, age=[60, 61, 62, 64, 65])
    with pytest.warns(jm.DataWarning, match="first at age 62"):
        assert np.isnan(data.regroup([60, 62, 66]).values["deaths"]).tolist() == [[False, True]]


@pytest.mark.parametrize(("edges", "words"), [(5, "rising"), ([5, 1], "rising"), ([0, np.inf], "outside")])
def test_bad_edges(edges, words):
    with pytest.raises(jm.InputError, match=words):
        jm.datasets.denmark().between(0, 50).regroup(edges)
