import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmort.DataWarning")


def read(text, **options):
    return jm.read(io.StringIO(text.replace("|", "\n") + "\n"), **options)


@pytest.mark.parametrize(
    ("text", "event", "unit"),
    [
        ("Strain,AgeAtDeath|a,7|a,9|b,4", [1, 1, 1], None),
        ("lifespan|7|9|4", [1, 1, 1], None),
        ("Flies of batch 3||Fly,Lifespan (days),Censored|1,7,0|2,9,1|3,4,0", [1, 0, 1], "days"),
        ("id;survival_time_h;censored|1;7;|2;9;x|3;4;", [1, 0, 1], "hours"),
        ("time,status,age|7,2,70|9,1,65|4,2,55", [1, 0, 1], None),
        ("Worm,Day,Status|1,7,dead|2,9,censored|3,4,Dead", [1, 0, 1], "days"),
        ("day,dead,censored|7,1,0|9,0,1|4,1,0", [1, 0, 1], "days"),
        ("Age (weeks),alive|7,FALSE|9,TRUE|4,FALSE", [1, 0, 1], "weeks"),
        ("Strain,Survival (days)|a,7|a,9|b,4", [1, 1, 1], "days"),
        ("age,event|7,1|9,0|4,1", [1, 0, 1], None),
        ("last_alive,exit|7,7|9,|4,4", [1, 0, 1], None),
    ],
)
def test_lifespans_in_their_usual_forms(text, event, unit):
    records = read(text)
    assert (records.exit.tolist(), records.event.tolist(), records.unit) == ([7, 9, 4], event, unit)
    assert not records.has_intervals
    assert jm.read(records.to_frame(), columns={"entry": "entry"}).unit == unit


def test_a_flag_is_never_inverted_in_silence():
    with pytest.warns(jm.DataWarning, match="marks the censored"):
        assert read("exit,censored|7,0|9,1", columns={"event": "censored"}).event.tolist() == [1, 0]
    with pytest.raises(jm.InputError, match="censoring in some programs and a death in others"):
        read("lifespan,cens|7,0|9,1")
    assert read("lifespan,cens|7,0|9,1", columns={"censored": "cens"}).event.tolist() == [1, 0]
    assert read("lifespan,cens|7,0|9,1", columns={"event": "cens"}).event.tolist() == [0, 1]
    with pytest.warns(jm.DataWarning, match="if 'fate' says who did not"):
        read("lifespan,fate|7,a|9,b")


@pytest.mark.parametrize("name", ["age_joined", "AgeAtIssue", "x0"])
def test_a_column_like_an_entry_age_is_never_ignored(name):
    lives = pd.DataFrame({name: [60.5, 71, 66, 80], "exit": [65.5, 74, 71, 82.25], "event": [0, 1, 0, 1]})
    with pytest.warns(jm.DataWarning, match=f"if '{name}' is the age at entry"):
        jm.read(lives)
    assert not jm.read(lives, columns={"entry": None}).entry.any()


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d", "%F %T", None],
)
def test_dates(spelling, tmp_path):
    days = {"Date of birth": ["1950-01-01", "1940-07-20"], "StartDate": ["2015-01-01", "2014-07-20"]}
    table = pd.DataFrame(days | {"Exit date": ["2020-07-02", "2016-07-20"]}).apply(pd.to_datetime)
    if spelling is None:
        table.assign(Status=["lapsed", "death"]).to_excel(path := tmp_path / "policies.xlsx", index=False)
    else:
        table = table.apply(lambda column: column.dt.strftime(spelling))
        table.assign(Status=["lapsed", "death"]).to_csv(path := tmp_path / "policies.csv", index=False)
    records = jm.read(path)
    assert_allclose([records.entry, records.exit, records.event], [[65, 74], [70.5, 76], [0, 1]], rtol=1e-12)


def test_dates_that_could_be_read_in_two_ways():
    text = "dob,entry,exit,event|01/02/1950,01/02/2010,01/08/2010,1"
    with pytest.raises(jm.InputError, match="01/02/1950 is ambiguous; pass dates='dmy' or 'mdy'"):
        read(text)
    assert_allclose([read(text, dates=order).exit[0] for order in ("dmy", "mdy")], [60 + 181 / 365, 60 + 6 / 365])
    with pytest.warns(jm.DataWarning, match="two digits"):
        assert read("dob,entry,exit,event|13/02/20,13/02/10,13/02/12,1").exit.tolist() == [92]
    assert read("birth,entry,exit,event|1950.0,2010.0,2012.0,1").exit.tolist() == [62]
    assert read("dob,start,end,status|18264,40179,42005,1").exit.tolist() == [65]


def test_the_period_of_a_study_and_a_date_of_death():
    text = "dob,date of entry,date of exit,date of death|" + "|".join(
        f"1950-01-01,{row}"
        for row in ("2005-01-01,,", "2012-01-01,2013-01-01,", "2012-01-01,,2014-01-01", "2012-01-01,,2021-01-01")
    )
    table = read(text, period=("2010-01-01", "2020-01-01")).to_frame()
    assert table[["entry", "exit", "event"]].to_numpy().tolist() == [[60, 70, 0], [62, 63, 0], [62, 64, 1], [62, 70, 0]]
    with pytest.raises(jm.InputError, match=r"line 2: .* end of the study with period="):
        read(text)


SHEET = "strain,plate,observer,day,dead,censored|wt,1,A,2,0,|,,B,4,3,1|,,A,7,2,0|mut,2,B,3,1,0|,,B,5,0,0|,,A,8,4,2"


def test_a_census_sheet():
    table = read(SHEET, by="strain").to_frame()[["strain", "last_alive", "exit", "event", "weight"]]
    rows = [["wt", 2, 4, 1, 3], ["wt", 4, 4, 0, 1], ["wt", 4, 7, 1, 2], ["mut", 0, 3, 1, 1], ["mut", 5, 8, 1, 4]]
    assert table.to_numpy().tolist() == [*rows, ["mut", 8, 8, 0, 2]]
    assert read(SHEET).last_alive.tolist() == table["last_alive"].tolist()
    assert not read(SHEET, columns={"last_alive": None}).has_intervals


@pytest.mark.parametrize("column", ["alive|2,0,9|4,3,6|6,2,4", "alive|2,0,9|4,3,9|6,2,6", "at risk|2,0,9|4,3,9|6,2,6"])
def test_those_alive_after_the_last_census_are_censored(column):
    records = read("day,dead," + column)
    assert (records.weight.tolist(), records.event.tolist()) == ([3, 2, 4], [1, 1, 0])


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Days,Number dead,Number censored", {}),
        ("time,n.event,n.censor", {}),
        ("T,D,lost", {"age": "T", "deaths": "D"}),
    ],
)
def test_other_names_of_a_census(header, columns):
    records = read(header + "|2,0,0|4,3,1", columns=columns)
    assert (records.weight.tolist(), records.last_alive.tolist()) == ([3, 1], [2, 4])


def test_tables_by_age_stay_what_they_were():
    assert isinstance(read("time,age,dead,at_risk|1,60,1,10|1,61,0,9"), jm.Data)
    assert isinstance(read("week,age,mx,status|1,60,0.1,1|1,61,0.2,0"), jm.Data)
    with pytest.raises(jm.InputError, match="has deaths but no exposure"):
        read("time,age,deaths|2001,60,5|2001,61,7")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("entry,last_alive,exit,event|5,4,7,1", "not between entry and exit"),
        ("exit,event,right_truncation|7,1,6", "only if death came by"),
        ("entry age (years),exit age (days),event|1,700,1", "some ages are in days and some in years"),
        ("entry,exit,event|2010-01-01,2012-01-01,1", "need a date of birth"),
        ("dob,exit,event|1950-02-30,2012-01-01,1", "line 2: '1950-02-30' in column 'dob' is not a date"),
        ("dob,exit,event|13/01/1950,01/13/2012,1", "has the day first and"),
        ("dob,exit,event|2013-01-01,2012-01-01,1", "before the birth"),
        ("age at entry,time,status|60,3,1", "an age and no duration"),
        ("day,flies dead,censored|2,0,0|4,3,1", "if 'flies dead' counts the deaths of a census"),
        ("id,sex,lifespan|1,f,5|2,m,", "line 3: 'lifespan' is missing"),
        ("day,dead,censored|2,-1,0|4,3,0", "'dead' is negative"),
        ("day,dead,alive|2,0,9|4,3,5|6,2,4", "line 3: the number alive"),
    ],
)
def test_bad_tables(text, cause):
    with pytest.raises(jm.InputError, match=cause):
        read(text)


def test_tables_with_and_without_intervals_are_joined():
    plain = pd.DataFrame({"exit": [3.0], "event": [1]})
    records = jm.read([plain, plain.assign(last_alive=1, right_truncation=9)])
    assert (records.last_alive.tolist(), records.right_truncation.tolist()) == ([3, 1], [np.inf, 9])


@pytest.mark.parametrize("zero", ["0", ""])
def test_animals_that_left_a_census_alive_are_never_dropped_in_silence(zero):
    rows = "|1,2,0,_|_,4,3,1|_,6,5,_|2,2,1,_|_,4,4,_|_,6,2,2".replace("|_", "|").replace("_", zero)
    assert read("Vial,Day,Dead,Escaped" + rows).weight.sum() == 18
    with pytest.warns(jm.DataWarning, match="pass columns={'censored': 'Stuck'}"):
        read("Vial,Day,Dead,Stuck" + rows)
    assert read("Vial,Day,Dead,Stuck" + rows, columns={"censored": "Stuck"}).weight.sum() == 18
    assert read("Vial,Day,Dead,Stuck" + rows, columns={"censored": None}).weight.sum() == 15
    with pytest.warns(jm.DataWarning, match="'Bagged' .* add it to 'Lost'"):
        read("Day,Dead,Lost,Bagged|2,0,1,0|4,3,0,1|6,5,0,0")
