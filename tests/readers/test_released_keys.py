"""Tables keep the keys that the first release gave them, and their sexes and years are still understood."""

# ruff: noqa: E501

import io

import numpy as np
import pandas as pd
import pytest
from made_files import at, grid, read, xlsx

import jaxmort as jm

RATES = "age,mx\n60,0.01\n61,0.02\n"
LOWER = "age,mx\n60,0.005\n61,0.01\n"
QX = {"quantity": "qx"}
COUNTS = "Jahr,Sexo,age,deaths,exposure\n" + "".join(
    f"{year},{sex},{age},{deaths},1000\n"
    for year in (2000, 2001)
    for sex, deaths in [("Hombres", 20), ("Mujeres", 10)]
    for age in ("0", "1", "2+")
)


def across(names):
    return f"age,{names}\n60,0.01,0.02\n61,0.03,0.04\n"


# The keys and index are those that the release gives.
RELEASED = {
    "foreign keys": (COUNTS, {}, ["Jahr", "Sexo"], [(y, s) for y in (2000, 2001) for s in ("Hombres", "Mujeres")]),
    "constant foreign keys": ("Jahr,Sexo,age,mx\n2000,H,60,0.01\n2000,H,61,0.02\n", {}, [], [0]),
    "sexes among words": (across("Males Employee,Females Employee"), QX, ["group"], ["Females Employee", "Males Employee"]),
    "by group": (across("Males A,Males B"), QX | {"by": "group"}, ["group"], ["Males A", "Males B"]),
    "years among words": (across("CSO 1980,CSO 2001"), QX, ["group"], ["CSO 1980", "CSO 2001"]),
    "quantity among words": (across("Rate A,Rate B"), QX, ["group"], ["Rate A", "Rate B"]),
    "foreign sexes": (across("Hombres,Mujeres"), QX, ["group"], ["Hombres", "Mujeres"]),
    "plain sexes": (across("qx_male,qx_female"), QX, ["sex"], ["female", "male"]),
    "sex within a title": ('"Life table, males, 2020"\n' + RATES, {}, [], [0]),
    "sex as a title": ("Males\n" + RATES, {}, ["sex"], ["male"]),
    "HMD's title": ('"Sweden, Life tables (period 1x1), Females"\n' + RATES, {}, [], [0]),
    "SDMX": ("geo,sex,TIME_PERIOD,age,OBS_VALUE\nSE,F,2000,Y60,0.01\nSE,F,2000,Y61,0.02\nSE,F,2001,Y60,0.01\nSE,F,2001,Y61,0.02\n", QX, ["sex", "TIME_PERIOD"], [("F", 2000), ("F", 2001)]),
}  # fmt: skip


@pytest.mark.parametrize("name", RELEASED)
def test_keys_of_text(name):
    text, options, keys, index = RELEASED[name]
    data, _ = read(text, **options)
    assert (data.keys, list(data.index)) == (keys, index)
    assert data.kind == options.get("quantity", data.kind)


@pytest.mark.parametrize(
    ("names", "titles"), [(["Hombres", "Mujeres"], ["", ""]), (["T1", "T2"], ["Table,males\n", "Table,females\n"])]
)
def test_sheets_stay_the_key_and_imply_the_sex(names, titles):
    data, _ = read(xlsx({name: grid(title + text) for name, title, text in zip(names, titles, [RATES, LOWER])}))
    assert data.keys == ["sheet"]
    assert at(data.select(sex="female"), 60) == {names[1]: 0.005}


def test_an_implied_sex_is_a_key_where_it_is_needed():
    files = [io.StringIO(f'"Table, {sex}"\n{text}') for sex, text in [("males", RATES), ("females", LOWER)]]
    assert at(jm.read(files), 60) == {"male": 0.01, "female": 0.005}
    disjoint = "Sexo,age,mx\nH,60,0.01\nH,61,0.02\nM,62,0.01\nM,63,0.02\n"
    assert read(disjoint)[0].keys == ["Sexo"]


def test_deaths_of_one_sex_do_not_meet_the_exposure_of_the_other():
    files = ['"Table, males"\nage,deaths\n60,1\n61,2\n', '"Table, females"\nage,exposure\n60,90\n61,80\n']
    with pytest.raises(jm.InputError, match="no cell in common"):
        jm.read([io.StringIO(text) for text in files])


def test_foreign_keys_serve_as_sex_and_year():
    foreign, _ = read(COUNTS)
    english, _ = read(COUNTS.replace("Jahr,Sexo", "year,sex"))
    assert foreign.select(Jahr=2000).index.equals(foreign.select(year=2000).index)
    assert at(foreign.pool("sex"), 0) == {2000: (30, 2000), 2001: (30, 2000)}
    assert foreign.cohorts().keys == ["cohort", "Sexo"]
    assert read(COUNTS, by=["sex", "year"])[0].keys == ["sex", "year"]
    np.testing.assert_array_equal(jm.life_table(foreign).to_numpy(), jm.life_table(english).to_numpy())
    np.testing.assert_allclose(jm.period_effect(foreign), 1)


def test_tables_in_two_languages_are_paired():
    deaths = pd.DataFrame({"Jahr": [2000, 2000, 2001, 2001], "age": [60, 61] * 2, "deaths": [1, 2, 3, 4]})
    exposure = pd.DataFrame({"year": [2001, 2001, 2000, 2000], "age": [60, 61] * 2, "exposure": [10, 20, 30, 40]})
    assert at(jm.read([deaths, exposure]), 60) == {2000: (1, 30), 2001: (3, 10)}
