import io
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmort.DataWarning")

TEXT = """enter,exit,event,sex,born
60.5,62.25,TRUE,f,1900
60,63,TRUE,m,1901
61,61,FALSE,f,1902
61.25,61.5,FALSE,m,1903
"""


@pytest.fixture
def records():
    return jm.read(io.StringIO(TEXT), by="sex")


def test_reading(records):
    assert (records.keys, records.describe(1), records.population.tolist()) == (["sex"], "sex=m", [0, 1, 0, 1])
    assert (records.event.tolist(), records.weight.tolist()) == ([1, 1, 0, 0], [1] * 4)
    assert records.covariates.to_dict("list") == {"sex": list("fmfm"), "born": [1900, 1901, 1902, 1903]}
    assert "4 records of 2 populations, 2 deaths, ages 60 to 63" in repr(records)
    assert jm.read(records.to_frame(), by="sex").to_frame().equals(records.to_frame())


def test_named_columns_and_defaults():
    frame = pd.DataFrame({"t": [3.0, 4.0], "gone": [True, False], "weight": [70, 80]})
    records = jm.read(frame, columns={"exit": "t", "event": "gone", "weight": None})
    assert (records.keys, records.entry.tolist(), records.weight.tolist()) == ([], [0, 0], [1, 1])
    assert records.covariates["weight"].tolist() == [70, 80]
    with pytest.warns(jm.DataWarning, match="'start_of_cover' is the age at entry"):
        jm.read(pd.DataFrame({"start_of_cover": [1], "exit": [2], "event": [1]}))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("60,63", "64,63", "line 3: the exit 'exit' is before the entry"),
        ("60,63", ",63", "line 3: 'enter' is missing"),
        ("60,63", "60,", "line 3: 'exit' is missing"),
        ("60,63", "-1,63", "negative"),
        ("63,TRUE", "63,2", "line 3: 'event' is '2'"),
        ("exit", "until", "need an exit column"),
    ],
)
def test_bad_records(old, new, cause):
    with pytest.raises(jm.InputError, match=cause):
        jm.read(io.StringIO(TEXT.replace(old, new)))


def test_select_and_take(records):
    late = records.select(born=[1901, 1903])
    assert (late.index.tolist(), late.population.tolist(), late.exit.tolist()) == (["m"], [0, 0], [63, 61.5])
    swapped = records.take([1, 0])
    assert (swapped.index.tolist(), swapped.population.tolist()) == (["m", "f"], [1, 0, 1, 0])


def test_counts_by_hand(records):
    data = records.to_counts()
    assert (data.keys, data.edges.tolist()) == (["sex"], [[60, 61, 62, 63]])
    assert data.values["deaths"].tolist() == [[0, 0, 1], [0, 0, 1]]
    assert data.values["exposure"].tolist() == [[0.5, 1, 0.25], [1, 1.25, 1]]
    with pytest.warns(jm.DataWarning, match="2 deaths and 2.75 of exposure lie outside ages 61 to 62"):
        assert records.to_counts([61, 62], by=[]).values["exposure"].tolist() == [[2.25]]
    with pytest.raises(jm.InputError, match="edges"):
        records.to_counts([62, 61])


def test_counts_agree_with_a_cell_by_cell_sum():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 20, 500).round(1)
    frame = pd.DataFrame({"entry": entry, "exit": entry + rng.exponential(8, 500).round(1) + 0.1})
    frame = frame.assign(event=rng.integers(0, 2, 500), weight=rng.uniform(0, 2, 500), arm=rng.integers(0, 3, 500))
    edges = [0, 1, 5, 10, 11, 30, 200, 300, np.inf]
    data = jm.read(frame).to_counts(edges, by="arm")
    for arm, part in frame.groupby("arm"):
        for i, (low, high) in enumerate(pairwise(edges)):
            lived = (part["exit"].clip(low, high) - part["entry"].clip(low, high)) @ part["weight"]
            died = (part["event"] * part["exit"].between(low, high, inclusive="right")) @ part["weight"]
            assert data.values["exposure"][arm, i] == pytest.approx(lived, rel=1e-12, abs=0)
            assert data.values["deaths"][arm, i] == pytest.approx(died, rel=1e-12, abs=0)


def test_records_and_the_table_that_they_came_from_do_not_change_each_other():
    table = pd.DataFrame({"entry": [1.0, 2], "exit": [3.0, 4], "event": [1, 0], "Dose": [0.5, 0.7]}, index=[7, 7])
    before = table.copy()
    records = jm.read(table, by="dose")
    pd.testing.assert_frame_equal(table, before)
    table.iloc[0] = 0
    assert records.to_frame().iloc[0].to_dict() == {"entry": 1, "exit": 3, "event": 1, "weight": 1, "dose": 0.5}


def test_covariates_keep_a_copy_of_the_tables_attrs():
    table = pd.DataFrame({"entry": [1.0, 2], "exit": [3.0, 4], "event": [1, 0], "dose": [0.5, 0.7]})
    table.attrs["source"] = ["register"]
    records = jm.read(table)
    table.attrs["source"].clear()
    assert records.covariates.attrs == {"source": ["register"]}
