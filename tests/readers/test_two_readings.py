"""Where a table can be read in two ways, the reader says which it took; and it keeps quiet where it cannot."""

import io
import re
import zipfile

import pytest
from made_files import at, grid, ods, read, xls, xlsx, zipped

RATES = grid("age,mx\n60,0.01\n61,0.02")


def records(*weights):
    return "exit,event,weight\n" + "".join(f"70,1,{weight}\n" for weight in weights)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age,qx\n55,0.009\n65,0.024\n75,0.06\n", "10 years apart"),
        ("age,qx,lx\n0,0.01,1000\n1,0.001,990\n5,0.001,986\n10,0.001,981\n15,0.002,976\n", "5 years apart"),
        ("age,mx\n0.5,0.01\n1.5,0.02\n2.5,0.03\n", "midpoints"),
        ("age,mx\n62.5,0.01\n67.5,0.02\n72.5,0.03\n", "midpoints"),
        ("age,mx\n62,0.01\n67,0.02\n72,0.03\n", "midpoints"),
        ("mid_age,mx\n55,0.01\n65,0.02\n", "midpoints"),
        (records(61.2, 88.4, 102.7), "body weight"),
        (records(24, 31, 28, 35), "body weight"),
    ],
)
def test_a_doubt_is_stated(text, words):
    assert words in read(text)[1]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,width,qx\n55,1,0.009\n65,1,0.024\n", {}),
        ("age,qx\n55-64,0.09\n65-74,0.24\n", {}),
        ("age,nqx\n55,0.09\n65,0.24\n", {}),
        ("age,qx,lx\n55,0.1,1000\n65,0.2,900\n75,0.5,720\n", {}),
        ("age,qx\n0,0.01\n1,0.002\n5,0.001\n10,0.001\n15,0.002\n", {}),
        ("age,mx\n55,0.01\n65,0.02\n75,0.05\n", {}),
        (records(1, 3, 2, 1), {}),
        (records(12, 340, 95, 1200), {}),
        (records(61.2, 88.4), {"columns": {"weight": "weight"}}),
        (records(61.2, 88.4), {"columns": {"weight": None}}),
    ],
)
def test_a_settled_reading_is_not(text, options):
    assert not read(text, **options)[1]


@pytest.mark.parametrize("save", [xlsx, ods])
def test_a_formula_with_no_stored_value(save):
    content = save({"a": [["age", "deaths", "exposure"], [60, 10, 1000], [61, "=5+6", 1000]]})
    if save is ods:
        with zipfile.ZipFile(io.BytesIO(content)) as book:
            parts = {name: book.read(name) for name in book.namelist()}
        cell = rb"<table:table-cell[^>]*><text:p>=5\+6</text:p></table:table-cell>"
        content = zipped(
            parts | {"content.xml": re.sub(cell, b'<table:table-cell table:formula="of:=5+6"/>', parts["content.xml"])}
        )
    data, said = read(content)
    assert at(data, 60) == {(): (10, 1000)}
    assert "a formula with no stored value" in said


def test_an_error_in_a_cell():
    assert "line 3: '#DIV/0!' in column 'mx' is taken as missing" in read(xlsx({"a": [*RATES[:2], [61, "#DIV/0!"]]}))[1]


@pytest.mark.parametrize("save", [xlsx, xls])
def test_a_hidden_sheet(save):
    content = save({"Final": RATES, "Draft": grid("age,mx\n60,0.5\n61,0.6")}, hidden=["Draft"])
    data, said = read(content)
    assert at(data, 60) == {"Final": 0.01, "Draft": 0.5}
    assert "read the hidden sheet 'Draft'; sheet='Final'" in said
    data, said = read(content, sheet="Draft")
    assert (at(data, 60), said) == ({(): 0.5}, "")


@pytest.mark.parametrize("name", ["Population ('000)", "Bevölkerung (in 1000)", "Population (milliers)"])
def test_exposure_whose_name_speaks_of_thousands(name):
    _, said = read(f"Age,Deaths,{name}\n60,10,120.5\n61,20,110.9\n", columns={"exposure": name})
    assert "speaks of thousands" in said


def test_a_quantity_that_the_columns_contradict():
    data, said = read("age,Rate male,Rate female\n60,0.02,0.01\n61,0.03,0.02\n", quantity="qx")
    assert data.kind == "mx"
    assert "in spite of quantity='qx'" in said


def test_deaths_beside_rates_are_not_dropped_in_silence():
    _, said = read("Age,Number of deaths,Death rate\n60,100,0.008\n61,150,0.012\n62,130,0.013\n")
    assert "left out the numbers in 'Number of deaths'" in said


def test_other_columns_beside_groups_are_no_empty_groups():
    data, said = read(
        "Age,Crude qx,Graduated qx,Upper 95% CI,Expected\n60,.011,.01,.013,9\n61,.01,.011,.012,7\n62,.013,.012,.015,8\n"
    )
    assert at(data, 60) == {"Crude": 0.011, "Graduated": 0.01}
    assert "left out the numbers in 'Expected'" in said
