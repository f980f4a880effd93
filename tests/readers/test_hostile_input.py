"""Whatever the input, the reader gives data or an InputError, in bounded time and memory."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.data import limits

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.DataWarning", "error::RuntimeWarning")
MANY = settings(max_examples=200)


def workbook(part=None, change=None):
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in [("age", "mx"), (60, 0.01), (61, 0.02)]:
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            # A fixed date and no properties keep the bytes the same from run to run.
            if name != "docProps/core.xml":
                content = change(old.read(name)) if part and part in name else old.read(name)
                new.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return changed.getvalue()


SOA = (
    b'<XTbML><Table><MetaData><AxisDef id="Age"/></MetaData>'
    b'<Values><Axis><Y t="0">0.1</Y><Y t="1">0.2</Y></Axis></Values></Table></XTbML>'
)
SAMPLES = [
    b"sex,age,deaths,exposure\nf,0,3,120.5\nf,1-4,6,482\nf,5+,12,61\nm,0,3,127\nm,1-4,9,501\nm,5+,18,63\n",
    b"Death rates\nAge;2020;2021\n60;0,012;0,007\n61;0,013;0,008\n",
    b"Age\tMales\t\tFemales\nx\tqx\tlx\tqx\tlx\n0\t0.1\t100\t0.1\t100\n1\t0.2\t90\t0.2\t90\n",
    b"entry,exit,event,sex\n1,2.5,TRUE,f\n0,4,FALSE,m\n",
    b"X, Death rates (period 1x1)\n\n Year Age Female Male Total\n 2000 0 0.1 0.2 0.1\n 2000 1+ . 0.3 0.3\n",
    b"Table Name:,T\nTable Identity:,1\nAxisName:,Age\nRow\\Column,1\n0,0.1\n1,0.2\n",
    SOA,
    workbook(),
]
NAMES = "age age Age width deaths exposure mx qx lx ex at_risk sex year group entry exit event 2020 2021 male value x"
WORDS = (
    "0 1 2 5 1-4 5+ <1 0.5 0,5 1.234 -1 1e400 1e308 nan inf NA - Total unknown f m TRUE deaths 5% 99999999999999999999"
)
names = st.lists(st.sampled_from([*NAMES.split(), "", "deaths_male", "age_end"]), min_size=1, max_size=5)
words = st.sampled_from([*WORDS.split(), ""])


def check(source, **options):
    try:
        data = jm.read(io.BytesIO(source) if isinstance(source, bytes) else source, **options)
    except jm.InputError as error:
        message = str(error)
    else:
        message = repr(data).split("\n")[0]
        assert data.index.is_unique
        if isinstance(data, jm.Data):
            assert not (data.edges[:, 1:] <= data.edges[:, :-1]).any()
            for array in data.values.values():
                assert array.shape == (len(data), data.edges.shape[1] - 1)
                assert not ((array < 0) | np.isinf(array)).any()
        else:
            assert (data.entry <= data.exit).all()
    assert message


@pytest.mark.parametrize("sample", SAMPLES, ids=range(len(SAMPLES)))
def test_the_undamaged_samples_are_read(sample):
    assert len(jm.read(io.BytesIO(sample)).to_frame()) >= 2


@MANY
@given(st.sampled_from(SAMPLES), st.data())
def test_damaged_files(sample, data):
    pieces = st.binary(max_size=3) | words.map(str.encode) | st.sampled_from([b"\n", b",", b'"', b" ", b"\t", b";"])
    for _ in range(data.draw(st.integers(1, 3))):
        at, cut = data.draw(st.integers(0, len(sample))), data.draw(st.integers(0, 6))
        sample = sample[:at] + data.draw(pieces) + sample[at + cut :]
    check(sample)


@MANY
@given(
    names,
    st.lists(st.lists(words, max_size=6), max_size=5),
    st.sampled_from(",;\t "),
    st.sampled_from([{}, {}, {"quantity": "mx"}, {"by": "sex"}, {"columns": {"age": "x"}}]),
)
def test_arbitrary_tables(header, rows, separator, options):
    check("\n".join(separator.join(row) for row in [header, *rows]).encode(), **options)


@MANY
@given(names, st.integers(0, 4), st.data())
def test_arbitrary_frames(header, size, data):
    odd = st.sampled_from([None, pd.NA, pd.NaT, True, b"1", (1, 2), [1], 10**30, pd.Timestamp(2020, 1, 4)])
    kinds = st.sampled_from([st.integers(0, 5), st.integers(0, 5), st.floats(), words, words | st.integers() | odd])
    columns = [data.draw(st.lists(data.draw(kinds), min_size=size, max_size=size)) for _ in header]
    series = [pd.Series(cells, dtype=object).infer_objects() for cells in columns]
    check(pd.concat(series, axis=1).set_axis(header, axis=1))


@given(st.binary() | st.text().map(str.encode))
def test_arbitrary_bytes(content):
    check(content)


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("FILE_BYTES", b"age,mx\n" + b"1,1\n" * 50_000),
        ("FILE_BYTES", gzip.compress(b"0" * 1_000_000)),
        ("WORKBOOK_BYTES", workbook("sheet1", lambda xml: xml + b" " * 1_000_000)),
        ("WORKBOOK_CELLS", workbook("sheet1", lambda xml: xml.replace(b'<row r="3"', b'<row r="90000"'))),
        ("XML_BYTES", SOA + b" " * 200_000),
        ("LINES", b"age,mx\n" + b"\n" * 200_000),
        ("CELLS", b"age,mx\n" + b"1,1\n" * 60_000),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_size_limits(monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 100_000)
    with pytest.raises(jm.InputError, match="limit of 100,000"):
        jm.read(io.BytesIO(content))


def test_too_many_ages_or_columns():
    with pytest.raises(jm.InputError, match="limit of 5,000"):
        jm.read(pd.DataFrame({"age": range(5001), "mx": 0.1}))
    with pytest.raises(jm.InputError, match="limit of 5,000 columns"):
        jm.read(io.StringIO("age,mx" + "," * 6000 + "\n1,0.1\n"))


@pytest.mark.parametrize("in_workbook", [False, True])
def test_xml_entities_are_refused(in_workbook):
    doctype = b'<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]>'
    content = workbook("sheet1", lambda xml: doctype + xml) if in_workbook else doctype + SOA
    with pytest.raises(jm.InputError, match="XML entities"):
        jm.read(io.BytesIO(content))
