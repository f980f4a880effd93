"""One small table of counts and one of rates, saved in the ways that people save them."""

import gzip
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmort.DataWarning")

COUNTS = """sex,age,deaths,exposure
female,0,31,12034.5
female,1-4,6,48211.25
female,5+,1204,612877
male,0,38,12710
male,1-4,9,50102.5
male,5+,1876,630415.5
"""
DEATHS, EXPOSURE = [[31, 6, 1204], [38, 9, 1876]], [[12034.5, 48211.25, 612877], [12710, 50102.5, 630415.5]]
RATES = "year,age,mx\n2020,60,0.0121\n2020,61,0.0135\n2020,62,0.0149\n2021,60,0.0071\n2021,61,0.0079\n2021,62,0.0088\n"
MX = [[0.0121, 0.0135, 0.0149], [0.0071, 0.0079, 0.0088]]
BY_YEARS = "Age,2020,2021\n60,0.0121,0.0071\n61,0.0135,0.0079\n62,0.0149,0.0088\n"


def assert_counts(data):
    assert (data.keys, data.index.tolist()) == (["sex"], ["female", "male"])
    assert data.edges.tolist() == [[0, 1, 5, np.inf]]
    assert {name: array.tolist() for name, array in data.values.items()} == {"deaths": DEATHS, "exposure": EXPOSURE}


def assert_rates(data):
    assert (data.keys, data.index.tolist(), data.index.dtype.kind) == (["year"], [2020, 2021], "i")
    assert (data.kind, data.edges.tolist()) == ("mx", [[60, 61, 62, 63]])
    np.testing.assert_allclose(data.values["mx"], MX, rtol=1e-14)


def read(text, **options):
    return jm.read(io.BytesIO(text) if isinstance(text, bytes) else io.StringIO(text), **options)


def each_line(change):
    return lambda text: "".join(change(i, line) + "\n" for i, line in enumerate(text.splitlines()))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append([float(f) if f.replace(".", "").isdigit() else f or None for f in line.split(",")])
    book.save(path)
    return path


WAYS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows title": lambda text: ("Dødelighed\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "decimal comma": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal comma": each_line(lambda i, line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "bars": lambda text: text.replace(",", "|"),
    "spaces": lambda text: text.replace(",", " "),
    "aligned": each_line(lambda i, line: "".join(f"{field:>12}" for field in line.split(","))),
    "padded": lambda text: text.replace(",", " , "),
    "upper case": each_line(lambda i, line: line if i else line.upper()),
    "titles": lambda text: "Table 3. Deaths, exposure, age\nby sex, age, year\n2020\n\n" + text,
    "footnotes": lambda text: text + "\nSource: Statistics Office, 2020\n1) Provisional\n",
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n"),
    "trailing commas": lambda text: text.replace("\n", ",,\n"),
    "repeated header": lambda text: each_line(lambda i, line: f"{text.split()[0]}\n{line}" if i == 4 else line)(text),
    "reversed": lambda text: "\n".join([text.split()[0], *text.split()[:0:-1]]),
    "row number": each_line(lambda i, line: f"{i or ''},{line}"),
    "computed column": each_line(lambda i, line: f"{line},{i / 7 if i else 'ratio'}"),
    "flag": each_line(lambda i, line: f"{line},{'ab'[i % 2] if i else 'quality'}"),
    "merged cells": each_line(lambda i, line: line if i in (0, 1, 4) else line[line.index(",") :]),
}


@pytest.mark.parametrize("way", WAYS)
def test_ways_of_saving(way):
    assert_counts(read(WAYS[way](COUNTS)))
    assert_rates(read(WAYS[way](RATES)))


@pytest.mark.parametrize(("text", "check"), [(COUNTS, assert_counts), (RATES, assert_rates)])
def test_workbook_and_frame(tmp_path, text, check):
    check(jm.read(workbook(tmp_path / "a.xlsx", Notes="About these data", Data=f"Mortality\n\n{text}\nSource: us")))
    frame = pd.read_csv(io.StringIO(text))
    check(jm.read(frame))
    check(jm.read(frame.set_index(list(frame.columns[:2]))))
    check(jm.read(frame.convert_dtypes()))
    check(jm.read(frame.astype("category")))


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    pd.read_csv(io.StringIO(COUNTS)).to_parquet(tmp_path / "a.parquet")
    assert_counts(jm.read(tmp_path / "a.parquet"))


@pytest.mark.parametrize(
    "header",
    ["Sex,x,Dx,Ex", "sex,Age group,No. of deaths,Person-years", "SEX,AGE,DX,EX", "sex,Age (years),D(x),Exposure (Ex)"],
)
def test_usual_names(header):
    assert_counts(read(COUNTS.replace("sex,age,deaths,exposure", header)))


def test_named_columns():
    text = COUNTS.replace("age,deaths,exposure", "ikä,kuolleet,Väki")
    assert_counts(read(text, columns={"age": "ikä", "deaths": "kuolleet", "exposure": "väki"}))


@pytest.mark.parametrize(
    "labels",
    [
        ("<1", "1–4", "5 and over"),
        ("Under 1 year", "1 to 4 years", "5 years or older"),
        ("0-1", "1-5", ">=5"),
        ("0-0", "01 - 04", "5 plus*"),
        ("Y_LT1", "Y1-4", "Y_GE5"),
        ('"[0,1)"', '"[1,5)"', '"[5,Inf)"'),
        ("0", "1", "5+"),
    ],
)
def test_age_labels(labels):
    text = COUNTS
    for old, new in zip([",0,", ",1-4,", ",5+,"], labels):
        text = text.replace(old, f",{new},")
    assert_counts(read(text))


@pytest.mark.parametrize(("separator", "thousands", "mark"), [(";", ".", ","), ("\t", ",", "."), (";", "\xa0", ",")])
def test_thousands_separators(separator, thousands, mark):
    def spell(field):
        return f"{float(field):,.10g}".translate({44: thousands, 46: mark}) if field[:2].isdigit() else field

    assert_counts(read(each_line(lambda i, line: separator.join(map(spell, line.split(","))))(COUNTS)))


def test_a_numeral_with_two_readings_needs_the_decimal_mark():
    text = "age;deaths;exposure\n60;12;1.234\n61;13;1.100\n"
    with pytest.raises(jm.InputError, match=r"line 2: '1\.234'.*decimal="):
        read(text)
    assert read(text, decimal=",").values["exposure"].tolist() == [[1234, 1100]]


@pytest.mark.parametrize("row", ["male,Total,1923,693228", "Total,,3164,1366350.75", "Total,6,3164,1366350.75"])
def test_a_total_row_is_left_out_aloud(row):
    with pytest.warns(jm.DataWarning, match="line 8: left out the total"):
        assert_counts(read(COUNTS + row))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (COUNTS + "Source: Yearbooks, 2020, 2021, 2022\n", "line 8: left out text"),
        ("Persons in thousands\n" + COUNTS, "thousands"),
        (COUNTS + "male,Unknown,3,\n", "unknown age"),
        (COUNTS.replace("female,1-4", "Female.,1-4"), "the same sex"),
        (COUNTS.replace("\nmale,0", "\nsee below,,,\nmale,0"), "line 5: left out text"),
        (COUNTS.replace("exposure", "Population"), "taken as person-years"),
    ],
)
def test_assumptions_are_stated(text, words):
    with pytest.warns(jm.DataWarning, match=words):
        assert_counts(read(text))


def test_a_guessed_encoding_is_stated():
    text = "region,age,mx\nМосква,60,0.01\nМосква,61,0.02\n".encode("cp1251")
    with pytest.warns(jm.DataWarning, match="encoding="):
        read(text)
    assert read(text, encoding="cp1251").index.tolist() == ["Москва"]


def test_codes_stay_text():
    data = read("country,district,age,mx\nNA,01,60,0.1\nNA,01,61,NA\nDK,02,60,0.2\nDK,02,61,0.3\n")
    assert (data.index.tolist(), data.covariates["district"].tolist()) == (["DK", "NA"], ["02", "01"])
    assert np.isnan(data.values["mx"]).tolist() == [[False, False], [False, True]]


def test_ages_by_years(tmp_path):
    with pytest.raises(jm.InputError, match="quantity="):
        read(BY_YEARS)
    assert_rates(read(BY_YEARS, quantity="mx"))
    assert_rates(read("Central death rates\n" + BY_YEARS.replace("Age", "")))
    assert_rates(read("Year,60,61,62\n2020,0.0121,0.0135,0.0149\n2021,0.0071,0.0079,0.0088\n", quantity="mx"))
    assert_rates(
        jm.read(pd.DataFrame(np.transpose(MX), pd.Index([60, 61, 62], name="age"), [2020, 2021]), quantity="mx")
    )
    (tmp_path / "norway_mx.csv").write_text(BY_YEARS)
    assert_rates(jm.read(tmp_path / "norway_mx.csv"))


def test_deaths_and_exposure_apart(tmp_path):
    deaths = "age,Females,Males\n0,31,38\n1-4,6,9\n5+,1204,1876\n"
    exposure = "age,Males,Females\n0,12710,12034.5\n1-4,50102.5,48211.25\n5+,630415.5,612877\n"
    (tmp_path / "deaths.csv").write_text(deaths)
    (tmp_path / "exposure.csv").write_text(exposure)
    assert_counts(jm.read(tmp_path))
    assert_counts(jm.read(workbook(tmp_path / "a.xlsx", Deaths=deaths, Exposure=exposure)))
    for regrouped in (exposure.replace("5+", "5-9"), "age,Males,Females\n0,100,100\n5+,100,100\n"):
        (tmp_path / "exposure.csv").write_text(regrouped)
        with pytest.raises(jm.InputError, match="age groups differ"):
            jm.read(tmp_path / "*.csv")


@pytest.mark.parametrize(
    "header",
    [
        "age,deaths_female,exposure_female,deaths_male,exposure_male",
        "Age,Female deaths,Female exposure,Male deaths,Male exposure",
        "Age,Women,,Men,\n,Deaths,Exposure,Deaths,Exposure",
    ],
)
def test_sexes_side_by_side(header):
    assert_counts(read(f"{header}\n0,31,12034.5,38,12710\n1-4,6,48211.25,9,50102.5\n5+,1204,612877,1876,630415.5\n"))


def test_a_row_per_measure():
    assert_counts(jm.read(pd.read_csv(io.StringIO(COUNTS)).melt(["sex", "age"])))


def test_a_sheet_per_year(tmp_path):
    sheets = {
        str(year): "age,mx\n" + "\n".join(f"{60 + i},{m}" for i, m in enumerate(mx))
        for year, mx in zip([2020, 2021], MX)
    }
    assert_rates(jm.read(workbook(tmp_path / "a.xlsx", **sheets)))


def test_a_file_per_population(tmp_path):
    for name in ("north", "south"):
        (tmp_path / f"{name}.csv").write_text(COUNTS)
    (tmp_path / "README.txt").write_text("Two regions.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(jm.InputError, match=r"duplicate age \(also in .*north.*'file'"):
            jm.read(tmp_path)
    with pytest.warns(jm.DataWarning, match="README.txt"):
        assert jm.read(tmp_path, by=["file", "sex"]).index[-1] == ("south", "male")


def test_rates_per_thousand():
    text = "year,age,mx\n2020,60,12.1\n2020,61,13.5\n2020,62,14.9\n2021,60,7.1\n2021,61,7.9\n2021,62,8.8\n"
    for doubtful in (text, "Rates per 1,000\n" + RATES, text.replace("mx", "qx")):
        with pytest.raises(jm.InputError, match="per=1000"):
            read(doubtful)
    assert_rates(read(text, per=1000))
    assert_rates(read(text.replace("mx", '"Death rate (per 1,000)"')))


@pytest.mark.parametrize(
    ("header", "options", "kind", "first"),
    [
        ("age,mx,qx,lx,dx,Lx,ex", {}, "mx", 0.02),
        ("Age,Other,Qx,Lx,Dx,Years,Ex", {}, "qx", 0.0198),
        ("age,a,b,lx,dx,Lx,ex", {}, "lx", 1000),
        ("age,mx,q(x),lx,dx,Lx,ex", {"columns": {"qx": "qx"}}, "qx", 0.0198),
        ("age,mx,qx,lx,deaths,exposure,ex", {}, "counts", 20),
    ],
)
def test_the_choice_among_the_columns_of_a_life_table(header, options, kind, first):
    data = read(f"{header}\n60,0.02,0.0198,1000,20,990,21.5\n61,0.03,0.0296,980,29,965,20.9\n", **options)
    assert (data.kind, next(iter(data.values.values()))[0, 0], data.keys) == (kind, first, [])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("age,ex\n60,21.5\n61,20.7\n", "exposure or life expectancy"),
        ("age,dx,ex\n60,900,21.5\n61,950,20.7\n", "exposure or life expectancy"),
        ('age,dx,ex\n60,900,"21,5"\n61,950,"20,7"\n', "exposure or life expectancy"),
        ("age,mx,\n60,0,012\n61,0,013\n", "decimal comma"),
        ("Males\nage,mx\n60,0.1\nFemales\n61,0.1\n", "line 4: a heading"),
        ("age,Lx\n60,990\n61,965\n", "years lived"),
        ("age,population\n60,990\n61,965\n", "population counts"),
        ("age,deaths\n60,9\n61,8\n", "no exposure"),
        ("60,9,100\n61,8,90\n", "no header"),
        ("age,mx\n", "no rows"),
        ("\n", "empty"),
        ("age,mx,mx\n60,0.1,0.2\n", "both 'mx' and 'mx'"),
        ("age,mx\n60,0,01\n61,0,02\n", "line 2: the number of fields"),
        ("age deaths exposure note\n60 1 100 a\n61 100 b\n", "line 3: the number of fields"),
        (COUNTS[:-10], "line 7: the number of fields"),
        (COUNTS.replace("1-4", "04-Jan"), "line 3.*looks like a date"),
        (COUNTS.replace("male,5+,1876", "male,old,1876"), "line 7: 'old' is not an age"),
        (COUNTS.replace("male,5+,1876", "male,,1876"), "line 7: the age is missing"),
        (COUNTS.replace(",6,", ",-,"), "zero or missing"),
        (COUNTS.replace(",6,", ",<10,"), "line 3: '<10' in column 'deaths' is not a number"),
        (COUNTS.replace("female,1-4", '"female,1-4'), "line 3: a quotation mark"),
        (COUNTS.replace("female,1-4", ",1-4"), "'sex' is empty"),
        ("age;mx\n60;0,01\n61;0.02\n", "decimal mark"),
        ("<!DOCTYPE html><html>Log in</html>", "web page"),
        (b"\xd0\xcf\x11\xe0\0\0", "xls"),
        (gzip.compress(COUNTS.encode())[:-9], "damaged gzip"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(jm.InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "sx"}, "did you mean 'sex'"),
        ({"by": []}, "duplicate age"),
        ({"columns": {"deaths": "D"}}, "unknown column 'D'"),
        ({"columns": {"D": "deaths"}}, "maps roles to names"),
        ({"columns": {"death": "D"}}, "did you mean 'deaths'"),
        ({"per": 0}, "positive"),
        ({"per": 1000}, "scales mx or qx"),
        ({"encoding": "klingon"}, "unknown encoding"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(jm.InputError, match=cause):
        read(COUNTS, **options)


@pytest.mark.parametrize(("source", "cause"), [("absent.csv", "no such file"), ([], "empty"), (3, "cannot read")])
def test_bad_sources(source, cause):
    with pytest.raises(jm.InputError, match=cause):
        jm.read(source)


def hmd_file(path, title, *lines):
    path.write_text(f"Nowhere, {title} (period 1x1)\n\n  Year  Age  Female  Male  Total\n" + "\n".join(lines))


def test_published_deaths_without_exposure_are_kept(tmp_path):
    hmd_file(tmp_path / "XYZ.Deaths_1x1.txt", "Deaths", "2000 0 1 2 3", "2000 1+ 1 . 1")
    hmd_file(tmp_path / "XYZ.Exposures_1x1.txt", "Exposure to risk", "2000 0 10 20 30", "2000 1+ 0 . 0")
    with pytest.warns(jm.DataWarning, match=r"country=XYZ, sex=female, year=2000, age 1\+.*2 cells") as caught:
        data = jm.read(tmp_path)
    assert len(caught) == 1
    np.testing.assert_array_equal(data.values["deaths"], [[1, 1], [2, np.nan], [3, 1]])


@pytest.mark.parametrize("line", ["2000 1+ 0.1", "2000 1+ 0.1 0.1 0.1 0.1", "20x0 1+ 0.1 0.1 0.1", "2000 1+ a 0.1 0.1"])
def test_a_damaged_hmd_line(tmp_path, line):
    hmd_file(tmp_path / "Mx_1x1.txt", "Death rates", "2000 0 0.1 0.1 0.1", line)
    with pytest.raises(jm.InputError, match="line 5"):
        jm.read(tmp_path)
