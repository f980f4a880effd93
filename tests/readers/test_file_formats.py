"""Every kind of file, from small ones of our own making."""

import bz2
import gzip
import io
import lzma
import sys

import numpy as np
import pandas as pd
import pytest
from made_files import at, grid, ods, read, xls, xlsx, zipped

import jaxmort as jm
from jaxmort.data import limits
from jaxmort.readers import formats, recognition, text_tables

TEXT = "sex,age,deaths,exposure\nfemale,60,3,120.1\nfemale,61+,6,482\nmale,60,4,127\nmale,61+,9,501\n"
COUNTS = {"female": (3, 120.1), "male": (4, 127)}
FRAME = pd.read_csv(io.StringIO(TEXT))


def hmd(title, *lines, header="Year Age Female Male Total"):
    return (
        f"{title}\tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)\n\n  {header}\n" + "\n".join(lines) + "\n"
    )


def life_table(title):
    rows = [
        "2000 0 0.007 0.00696 0.14 100000 696 99401 7700000 77.0",
        "2000 1+ 0.013 1 76.5 99304 99304 7600599 7600599 76.5",
    ]
    return hmd(title, *rows, header="Year Age mx qx ax lx dx Lx Tx ex")


STATS = {
    "Births.txt": hmd("Utopia, Births (1-year)", "2000 50 52 102", header="Year Female Male Total"),
    "Deaths_1x1.txt": hmd("Utopia, Deaths (period 1x1)", "2000 0 1 2 3", "2000 1+ 4 5 9"),
    "Deaths_5x5.txt": hmd("Utopia, Deaths (period 5x5)", "2000-2004 0 5 9 14", "2000-2004 1+ 20 25 45"),
    "Deaths_lexis.txt": hmd("Utopia, Deaths (Lexis triangle)", "2000 0 2000 .75 1.5 2.25", "2000 0 1999 .25 .5 .75", "2000 1+ . 4 5 9", header="Year Age Cohort Female Male Total"),
    "E0per.txt": hmd("Utopia, Life expectancy at birth (period, 1x1)", "2000 80 75 77", header="Year Female Male Total"),
    "Exposures_1x1.txt": hmd("Utopia, Exposure to risk (period 1x1)", "2000 0 10 20 30", "2000 1+ 40 50 90"),
    "Exposures_5x5.txt": hmd("Utopia, Exposure to risk (period 5x5)", "2000-2004 0 50 99 149", "2000-2004 1+ 200 250 450"),
    "Population.txt": hmd("Utopia, Population size (abridged)", "2000 0 11 21 32", "2000 1+ 41 51 92"),
    "cExposures_1x1.txt": hmd("Utopia, Exposure to risk (cohort 1x1)", "1900 0 10 20 30", "1900 1+ 40 50 90"),
    "cMx_1x1.txt": hmd("Utopia, Death rates (cohort 1x1)", "1900 0 .5 .25 .2", "1900 1+ . . ."),
    "fltper_1x1.txt": life_table("Utopia, Life tables (period 1x1), Females"),
}  # fmt: skip
COUNTRY = {f"UTO/STATS/{name}": text for name, text in STATS.items()} | {
    "UTO/InputDB/UTOdeath.txt": "PopName,Area,Year,Sex,Age,AgeInterval,Lexis,Deaths\nUTO,1,2000,f,0,1,TL,1\nUTO,1,2000,f,0,1,TU,0\n",
    "UTO/readme.txt": "How to cite these data.",
}


def by_sex(year, *values):
    return {("Utopia", sex, year): value for sex, value in zip(["female", "male", "total"], values)}


def on_disk(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return folder


def stata(**settings):
    content = io.BytesIO()
    FRAME.astype({"sex": "category", "exposure": "float32"}).to_stata(content, write_index=False, **settings)
    return content.getvalue()


SAVED = {
    "xlsx": lambda: xlsx({"Data": grid(TEXT)}),
    "xls": lambda: xls({"Notes": [["About"]], "Data": grid(TEXT)}),
    "ods": lambda: ods({"Data": grid("A title,,,\n" + TEXT)}),
    "bzip2": lambda: bz2.compress(TEXT.encode()),
    "xz": lambda: lzma.compress(TEXT.encode()),
    "zip": lambda: zipped({"export/table.csv": TEXT, "__MACOSX/._table.csv": "\0"}),
    "zip of a workbook": lambda: zipped({"table.xlsx": xlsx({"Data": grid(TEXT)})}),
    "zip of two halves": lambda: zipped({f"{half}.csv": FRAME[["sex", "age", half]].to_csv(index=False) for half in ("deaths", "exposure")}),
    "Stata 10": lambda: stata(version=114),
    "Stata 14": lambda: stata(version=118),
}  # fmt: skip


@pytest.mark.parametrize("kind", SAVED)
def test_one_table_in_every_kind_of_file(kind):
    content = SAVED[kind]()
    data, said = read(content)
    assert (at(data, 60), data.edges.tolist(), said) == (COUNTS, [[60, 61, np.inf]], "")
    with pytest.raises(jm.InputError):
        read(content[: len(content) // 3])


def test_r_files(tmp_path):
    rdata = pytest.importorskip("rdata")
    frame = FRAME.astype({"sex": object, "age": object}).astype({"sex": "category"})
    rdata.write_rds(tmp_path / "one.rds", frame, compression="xz")
    assert at(jm.read(tmp_path / "one.rds"), 60) == COUNTS
    rdata.write_rda(tmp_path / "many.RData", {"counts": frame, "seed": np.array([1.0])})
    data, said = read(tmp_path / "many.RData")
    assert at(data, 60) == COUNTS
    assert "left out objects that hold no mortality table: 'seed'" in said


def test_an_r_file_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(jm.InputError, match=r"jaxmort\[r\]"):
        read(gzip.compress(b"RDX3\nX\n"))


@pytest.mark.parametrize("packed", [False, True])
def test_the_folder_of_an_hmd_country(tmp_path, packed):
    data, said = read(zipped(COUNTRY) if packed else on_disk(tmp_path, COUNTRY) / "UTO")
    assert at(data, 0) == by_sex(2000, (1, 10), (2, 20), (3, 30))
    assert all(name in said for name in ["readme.txt", "'InputDB'", "E0per.txt"])


def test_an_archive_beside_its_own_files_is_not_read_twice(tmp_path):
    data, said = read(on_disk(tmp_path, {"table.csv": TEXT, "table.zip": zipped({"table.csv": TEXT})}))
    assert at(data, 60) == COUNTS
    assert "left out 'table.zip'" in said


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        (["Deaths_5x5.txt", "Exposures_5x5.txt"], {}, by_sex("2000-2004", (5, 50), (9, 99), (14, 149))),
        (["Deaths_lexis.txt", "Exposures_1x1.txt"], {}, by_sex(2000, (1, 10), (2, 20), (3, 30))),
        (["cMx_1x1.txt"], {}, by_sex(1900, 0.5, 0.25, 0.2)),
        (["cMx_1x1.txt", "cExposures_1x1.txt"], {}, by_sex(1900, (5, 10), (5, 20), (6, 30))),
        (["fltper_1x1.txt"], {}, by_sex(2000, 0.007)),
        (["fltper_1x1.txt"], {"columns": {"qx": "qx"}}, by_sex(2000, 0.00696)),
    ],
)
def test_kinds_of_hmd_file(names, options, expected):
    data, said = read([io.StringIO(STATS[name]) for name in names], **options)
    assert (at(data, 0), said) == (expected, "")


@pytest.mark.parametrize(
    ("title", "label"),
    [
        ("New South Wales, Life tables (period 1x1), Males", ("New South Wales", "male")),
        ("Yukon - Life table (period 1x1) - Female", ("Yukon", "female")),
        ("Ohio, Males, Life tables (period 1x1)", ("Ohio", "male")),
        ("Iowa, Life tables (period 1x1), Both sexes", ("Iowa", "total")),
        ("Isle of Man, Life tables (period 1x1), Total", ("Isle of Man", "total")),
    ],
)
def test_the_area_and_sex_in_a_title(title, label):
    assert read(life_table(title))[0].index.tolist() == [(*label, 2000)]


def soa_xml(axes, content="Insured Lives Mortality"):
    definitions = "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
    return (
        f"<?xml version='1.0'?><XTbML><ContentClassification><ContentType>{content}</ContentType></ContentClassification>"
        f"<Table><MetaData>{definitions}</MetaData><Values><Axis><Y t='0'>0.004</Y><Y t='1'>0.0004</Y></Axis></Values>"
        "</Table></XTbML>"
    )


WPP = """SortOrder,LocID,Notes,ISO3_code,Location,Variant,Time,SexID,Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx,qx,px,lx,Lx,ex,ax
1,999,,UTO,Utopia,Medium,2019,1,Male,0,0,1,0.03,0.029,0.971,100000,97500,70,0.2
1,999,,UTO,Utopia,Medium,2019,1,Male,1+,1,-1,0.014,1,0,97100,6900000,71,71
"""
SSA = """Life table functions at 2.3 percent interest
Females
,,,,o,,..
Year,x,q(x),l(x),e(x),L(x),D(x),M(x),N(x)
1900,0,0.12,100000,49,92000,100000,41000,2600000
1900,1,0.036,88000,54.5,86400,86000,29700,2500000
"""
ONS = grid("""National Life Tables,,,,,Back to contents
Age,Males,,,Females,
x,mx,qx,,mx,qx
0,0.0043,0.00429,,0.0035,0.00349
1,0.0002,0.0002,,0.0001,0.0001""")


@pytest.mark.parametrize(
    ("content", "kind", "expected"),
    [
        (WPP, "mx", {("Utopia", "male", 2019): 0.03}),
        (SSA, "qx", {("female", 1900): 0.12}),
        (soa_xml(["Age"]), "qx", {(): 0.004}),
        (
            "Table Name:,Made up\nTable Identity:,1\nAxisName:,Age\nRow\\Column,1\n0,0.004\n1,0.0004\n",
            "qx",
            {(): 0.004},
        ),
        (
            xlsx({"Contents": [["Tables"]], "2017-2019": ONS}),
            "mx",
            {("female", "2017-2019"): 0.0035, ("male", "2017-2019"): 0.0043},
        ),
    ],
    ids=["WPP", "SSA", "SOA XML", "SOA CSV", "ONS"],
)
def test_publishers(content, kind, expected):
    data, said = read(content)
    assert (data.kind, at(data, 0), said) == (kind, expected, "")


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        ([STATS["E0per.txt"]], "life expectancies alone"),
        ([STATS["Deaths_1x1.txt"], STATS["Population.txt"]], "population counts"),
        ([STATS["Deaths_lexis.txt"]], "deaths alone.*Exposures_1x1"),
        ([STATS["Deaths_1x1.txt"], STATS["Exposures_5x5.txt"]], "period 1x1 but .* period 5x5"),
        ([STATS["Deaths_1x1.txt"], STATS["cExposures_1x1.txt"]], "period 1x1 but .* cohort 1x1"),
        ([soa_xml(["Age", "Duration"])], "select table"),
        ([soa_xml(["Age"], "Termination Voluntary")], "not probabilities of death"),
        (["Tabelle: 12621-0001;;\n1991/93;;\nmännlich;0 Jahre;0,007\n"], "nested Destatis"),
        (
            ['"Notes"\t"Single-Year Ages"\t"ICD Chapter"\tDeaths\tPopulation\n\t"1 year"\t"Neoplasms"\t12\t900\n'],
            "by cause",
        ),
    ],
)
def test_refusals_of_publishers_files(texts, cause):
    with pytest.raises(jm.InputError, match=cause):
        jm.read([io.StringIO(text) for text in texts])


def test_a_new_format_is_one_file(tmp_path, monkeypatch):
    (tmp_path / "pairs.py").write_text(
        "import pandas as pd\n"
        "from jaxmort.readers.raw_table import from_frame\n"
        "from jaxmort.readers.recognition import Format\n"
        "def read(content):\n"
        "    if content.head.startswith('PAIRS'):\n"
        "        rows = [pair.split('=') for pair in content.head.split()[1:]]\n"
        "        return [from_frame(pd.DataFrame(rows, columns=['age', 'mx']), content.source)]\n"
        "FORMAT = Format(read=read, suffixes=('.pairs',))\n"
    )
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(tmp_path)])
    recognition.known_formats.cache_clear()
    try:
        assert at(jm.read(on_disk(tmp_path / "data", {"a.pairs": "PAIRS 60=0.01 61=0.02"})), 61) == {(): 0.02}
    finally:
        recognition.known_formats.cache_clear()


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("CELLS", "age mx\n" + "1 1\n" * 600),
        ("CELLS", "age   mx\n" + "1   1\n" * 600),
        ("WORKBOOK_CELLS", xlsx({"a": [["age", "mx"], *[[1, 1]] * 600]})),
        ("WORKBOOK_CELLS", ods({"a": [["age", "mx"], *[[1, 1]] * 600]})),
        ("ARCHIVE_BYTES", zipped({"a.csv": TEXT * 20})),
    ],
    ids=["spaces", "aligned", "xlsx", "ods", "zip"],
)
def test_a_file_over_a_limit_is_refused_before_it_is_parsed(monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 1000)
    monkeypatch.setattr(text_tables, "_cells", None)
    monkeypatch.setattr("python_calamine.CalamineWorkbook", None)
    with pytest.raises(jm.InputError, match="limit of 1,000"):
        read(content)
