"""Populations, cells and checks, and what `Data` does with them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmort.DataWarning")
NAN, INF = np.nan, np.inf


def read(by=None, **columns):
    return jm.read(pd.DataFrame(columns), by=by)


@pytest.fixture
def ragged():
    return read(
        group=list("aaabb"),
        age=["0", "1", "2+", "0-1", "2+"],
        deaths=[1, 2, 3, 4, 5],
        exposure=100,
        dose=[7] * 3 + [9] * 2,
    )


def test_bundled_data(denmark):
    assert (len(denmark), denmark.edges[0, -2:].tolist()) == (78, [99, INF])
    assert denmark.describe(0) == "sex=female, year=1974"
    assert (denmark.values["deaths"][0, 0], denmark.values["exposure"][0, 0]) == (303, 34382.83)
    assert jm.datasets.swedish_men_1983().select(group="psychosis").values["deaths"][0, :2].tolist() == [13, 11]
    insured = jm.datasets.swedish_insured_1982().select(sex="male", insured="11+ years")
    assert (insured.edges[0, [0, -1]].tolist(), insured.values["exposure"][0, 0]) == ([15, 95], 80.33)
    assert "78 populations, ages 0 to 99+" in repr(denmark)
    assert jm.read(denmark) is denmark


def test_reading_does_not_import_jax():
    code = "import sys, jaxmort; jaxmort.datasets.denmark(); print('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize(
    ("columns", "edges"),
    [
        ({"age": [0, 1, 5, 10]}, [0, 1, 5, 10, 15]),
        ({"age": [60]}, [60, 61]),
        ({"age": [0, 0.5, 1]}, [0, 0.5, 1, 1.5]),
        ({"age": [60, 70], "width": [5, INF]}, [60, 65, 70, INF]),
        ({"age": ["60-64", "70-74"]}, [60, 65, 70, 75]),
        ({"age_start": [0, 5], "age_end": [4, 14]}, [0, 5, 15]),
        ({"age": [0, 5], "age_group": ["0-4", "5+"]}, [0, 5, INF]),
        ({"age": [0, 1], "OpenInterval": [False, True]}, [0, 1, INF]),
        ({"age": pd.IntervalIndex.from_breaks([0, 1, 5], closed="left")}, [0, 1, 5]),
    ],
)
def test_edges(columns, edges):
    assert read(mx=0.1, **columns).edges.tolist() == [edges]


def test_an_absent_row_is_a_gap_and_not_a_wider_group():
    with pytest.warns(jm.DataWarning, match="age 31: the next age is 34"):
        data = read(age=[30, 31, 34, 35], mx=[0.1, 0.2, 0.3, 0.4])
    assert data.edges.tolist() == [[30, 31, 32, 34, 35, 36]]
    assert_array_equal(data.values["mx"], [[0.1, 0.2, NAN, 0.3, 0.4]])


def test_populations_share_one_grid_where_they_can(ragged):
    data = read(sex=list("ffmm"), age=[0, 1, 1, 2], mx=[0.1, 0.2, 0.3, 0.4])
    assert data.edges.tolist() == [[0, 1, 2, 3]]
    assert_array_equal(data.values["mx"], [[0.1, 0.2, NAN], [NAN, 0.3, 0.4]])
    assert_array_equal(ragged.edges, [[0, 1, 2, INF], [0, 2, INF, NAN]])
    assert_array_equal(ragged.values["deaths"], [[1, 2, 3], [4, 5, NAN]])


def test_only_needed_columns_are_keys():
    data = read(
        row=range(9),
        continent=["a"] * 6 + ["b"] * 3,
        city=np.repeat(["x", "y", "z"], 3),
        stage=["young", "young", "old"] * 3,
        age=[0, 1, 2] * 3,
        deaths=range(9),
        exposure=100,
        size=np.repeat([1.5, 2.5, 3.5], 3),
    )
    assert data.keys == ["city"]
    assert data.covariates.to_dict("list") == {"continent": ["a", "a", "b"], "size": [1.5, 2.5, 3.5]}


def test_a_year_that_follows_the_cohort_is_no_key():
    cohort, age = np.repeat([1900, 1901], 4), np.tile(range(4), 2)
    assert read(year=cohort + age, cohort=cohort, age=age, mx=0.1).keys == ["cohort"]


def test_sexes_are_never_joined_into_one_schedule():
    assert read(sex=["f", "m"], age=[60, 61], mx=0.1).keys == ["sex"]


def test_a_row_on_its_own_is_pointed_out():
    with pytest.warns(jm.DataWarning, match="sex=mael.*misspelt"):
        read(sex=["female"] * 4 + ["male"] * 3 + ["mael"], age=[0, 1, 2, 3] * 2, mx=0.1)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"deaths": [1, -2, 1], "exposure": 9}, "sex=male, age 1: deaths is -2"),
        ({"deaths": 1, "exposure": [9, 0, 9]}, "DataFrame, sex=male, age 1: 1 deaths without exposure; correct"),
        ({"deaths": 1, "exposure": [9, INF, 9]}, "finite"),
        ({"deaths": 10, "at_risk": 9}, "more than at_risk"),
        ({"qx": [0.1, 0.2, 1.2]}, "between 0 and 1"),
        ({"lx": [9, NAN, 10]}, "age 2.*cannot rise"),
        ({"mx": 0.1, "age": [0, 1, 1], "row": [1, 2, 3]}, "age 1: duplicate age"),
        ({"mx": 0.1, "age": [0, 1, 1], "note": ["", "", "revised"]}, "age 1: duplicate age"),
        ({"mx": 0.1, "age": ["0-4", "1-4", "5-9"]}, "overlaps"),
        ({"mx": 0.1, "age": ["0", "1+", "2"]}, "overlaps"),
        ({"mx": 0.1, "age": [0, -1, 2]}, "row 1: the age -1 is negative"),
        ({"mx": 0.1, "width": [1, 0, 1]}, "above zero"),
    ],
)
def test_impossible_values(columns, cause):
    with pytest.raises(jm.InputError, match=cause):
        read(**{"sex": "male", "age": [0, 1, 2]} | columns)


def test_exposure_from_other_columns():
    data = read(age=["60-64", "65-69"], deaths=[10, 20], at_risk=[100, 90])
    assert (data.values["exposure"].tolist(), data.values["at_risk"].tolist()) == ([[475, 400]], [[100, 90]])
    assert read(age=[0, 1], mx=[0.5, NAN], exposure=[10, 0]).values["deaths"].tolist() == [[5, 0]]
    with pytest.warns(jm.DataWarning, match="open age group"):
        assert_array_equal(read(age=["0", "1+"], deaths=2, at_risk=[4, 2]).values["exposure"], [[3, NAN]])


def test_the_data_do_not_share_memory_with_the_frame():
    frame = pd.DataFrame({"age": [0, 1], "mx": [0.1, 0.2]})
    assert not np.shares_memory(jm.read(frame).values["mx"], frame["mx"].to_numpy())


def test_select(denmark, ragged):
    part = denmark.select(sex="male", year=range(2011, 2030), age=[0, 1, 5])
    assert (part.index.tolist(), part.edges.tolist()) == ([("male", 2011), ("male", 2012)], [[0, 1, 2, 5, 6]])
    assert_array_equal(part.values["deaths"][:, [0, 1, 3]], denmark.values["deaths"][-2:, [0, 1, 5]])
    assert np.isnan(part.values["deaths"][:, 2]).all()
    assert ragged.select(dose=9).edges.tolist() == [[0, 2, INF]]
    assert denmark.take([77, 0]).index.tolist() == [("male", 2012), ("female", 1974)]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"yaer": 2000}, "did you mean 'year'"),
        ({"year": 1900}, "1974, 1975, ..., 2012"),
        ({"sex": ["male", "femal"]}, "'femal'"),
        ({"age": 120}, "0 to 99"),
        ({"age": (30, 60)}, "between"),
    ],
)
def test_bad_selections(denmark, keys, cause):
    with pytest.raises(jm.InputError, match=cause):
        denmark.select(**keys)


def test_between(denmark, ragged):
    adults = denmark.between(30, 110)
    assert adults.edges[0, [0, -2, -1]].tolist() == [30, 99, INF]
    assert np.shares_memory(adults.values["deaths"], denmark.values["deaths"])
    assert denmark.between(30, 98).edges[0, -1] == 99
    assert_array_equal(ragged.between(1, 2).values["deaths"], [[2, 3], [NAN, 5]])
    men = jm.datasets.swedish_men_1983()
    assert men.between(35, 89).edges[0, -1] == 90
    for ages in [(30, 89), (35, 90), (36, 39)]:
        with pytest.raises(jm.InputError, match="35 to 85-89"):
            men.between(*ages)


def test_a_frame_reads_back(denmark, ragged):
    insured = jm.datasets.swedish_insured_1982().select(sex="male", insured="1-5 years")
    for data in [denmark, denmark.cohorts(), denmark.select(age=[3, 9]), ragged, insured, denmark.pool("sex", "year")]:
        again = jm.read(data.to_frame())
        assert (again.keys, again.index.tolist()) == (data.keys, data.index.tolist())
        assert again.covariates.to_dict("list") == data.covariates.to_dict("list")
        assert_array_equal(again.edges, data.edges)
        assert_array_equal(again.values["deaths"], data.values["deaths"])


def test_pool(denmark):
    expected = denmark.to_frame().groupby(["year", "age"])["deaths"].sum().unstack()
    assert denmark.pool("sex").keys == ["year"]
    assert_array_equal(denmark.pool("sex").values["deaths"], expected)


def test_pool_never_adds_a_total_to_its_parts():
    data = read(
        sex=["female", "male", "total", "female", "male"],
        year=[1, 1, 1, 2, 2],
        age=0,
        deaths=[1, 2, 3, 4, 5],
        exposure=10,
    )
    assert data.pool("sex").values["deaths"].tolist() == [[3], [9]]
    assert data.pool("year", "sex").values["deaths"].tolist() == [[12]]


def test_pool_keeps_the_rate_where_cells_are_missing():
    data = read(year=[1, 1, 1, 2, 2, 2], age=[0, 1, 2] * 2, deaths=[1, NAN, NAN, 2, 3, NAN], exposure=10)
    with pytest.warns(jm.DataWarning, match="1 pooled cells"):
        pooled = data.pool("year")
    assert_array_equal(pooled.values["deaths"], [[3, 3, NAN]])
    assert_array_equal(pooled.values["exposure"], [[20, 10, NAN]])


def test_pool_with_different_age_groups(ragged):
    frame = ragged.to_frame()
    twice = jm.read(pd.concat([frame.assign(year=1), frame.assign(year=2)]))
    assert_array_equal(twice.pool("year").values["deaths"], [[2, 4, 6], [8, 10, NAN]])
    with pytest.raises(jm.InputError, match="different age groups"):
        twice.pool("group")
    with pytest.raises(jm.InputError, match="only deaths and exposures"):
        read(sex="f", age=[0, 1], mx=0.1).pool("sex")


def test_cohorts(denmark):
    data = read(
        year=np.repeat([2000, 2001], 3), age=["0", "1", "2+"] * 2, deaths=[1, 2, 3, 4, 5, 6], exposure=10
    ).cohorts()
    assert (data.keys, data.index.tolist()) == (["cohort"], [1998, 1999, 2000, 2001])
    assert_array_equal(data.values["deaths"], [[NAN, NAN, 3], [NAN, 2, 6], [1, 5, NAN], [4, NAN, NAN]])
    born = denmark.cohorts().select(sex="male", cohort=1930, age=60)
    assert born.values["deaths"] == denmark.select(sex="male", year=1990, age=60).values["deaths"]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [({"year": "2000-2004"}, "single calendar years"), ({"year": 2000, "age": [0, 5]}, "single years of age")],
)
def test_cohorts_need_single_years(columns, cause):
    with pytest.raises(jm.InputError, match=cause):
        read(**{"age": [0, 1], "mx": 0.1} | columns).cohorts()


def test_a_slice_selects_both_its_ends(denmark):
    def years(asked):
        return denmark.select(year=asked).index.unique("year").tolist()

    assert years(slice(2010, 2020)) == years(slice(2010, None)) == [2010, 2011, 2012]
    assert years(slice(1950, 2000, 10)) == [1980, 1990, 2000]
    assert denmark.select(age=slice(97, None)).edges.tolist() == [[97, 98, 99, np.inf]]
    with pytest.raises(jm.InputError, match="needs ends like the values of year"):
        years(slice("a", "b"))
    with pytest.raises(jm.InputError, match="nothing has year"):
        years(slice(2000, 1990))


def test_a_pair_that_looks_like_a_range_gets_a_warning(denmark, recwarn):
    assert len(denmark.select(year=[1980, 2000])) == len(denmark.select(year=(2011, 2012))) == 4
    assert not recwarn
    with pytest.warns(jm.DataWarning, match=r"year=slice\(1980, 2000\)"):
        assert len(denmark.select(year=(1980, 2000))) == 4


def test_the_examples_overwrite_nothing(tmp_path):
    jm.datasets.write_examples(tmp_path / "new")
    jm.datasets.write_examples(tmp_path / "new")
    assert len(pd.read_csv(tmp_path / "new" / "pensioners.csv")) == 4000
    (tmp_path / "worms.csv").write_text("my own")
    with pytest.raises(jm.InputError, match="exists and is not the example"):
        jm.datasets.write_examples(tmp_path)
    assert [path.read_text() for path in tmp_path.glob("*.csv")] == ["my own"]
