"""A long text gives the same the quick way as the careful way, to the last digit and the last word."""

import random

import pandas as pd
import pytest
from made_files import read

import jaxmort as jm
from jaxmort.readers import clean_text, text_tables

BLEMISHES = [
    "",
    "NA",
    "007",
    "Suppressed",
    "1,5",
    "1.234",
    '"a,b"',
    "TRUE",
    "Total",
    "1e3",
    " 5",
    "12345678901234567890",
]


def table(rng):
    """A clean table by age or of records, as rows of texts."""
    if rng.random() < 0.5:
        rows = [["region", "year", "age", "deaths", "exposure"]]
        cells = [(region, year, age) for region in ("NA", "12", "DK") for year in (2000, 2001) for age in range(20)]
        return rows + [[*map(str, cell), str(rng.randrange(300)), repr(rng.uniform(300, 900))] for cell in cells]
    rows = [["id", "sex", "dose", "exit", "event"]]
    return rows + [
        [f"p{i}", rng.choice("fm"), str(i % 7), repr(rng.uniform(0, 90)), rng.choice("01")] for i in range(120)
    ]


def outcome(text):
    try:
        data, said = read(text)
    except jm.InputError as error:
        return pd.DataFrame(), str(error)
    return data.to_frame(), said


@pytest.fixture
def quick_reads(monkeypatch):
    """Treats short texts as long ones, and lists whether each went the quick way."""
    went, parse = [], text_tables.parse_clean
    monkeypatch.setattr(clean_text, "_PIECE_BYTES", 1500)
    monkeypatch.setattr(text_tables, "parse_clean", lambda *given: went.append(parse(*given)) or went[-1])
    return went


@pytest.mark.parametrize("blemished", [False, True])
def test_both_ways_agree(monkeypatch, quick_reads, blemished):
    seeds = range(50 if blemished else 8)
    for seed in seeds:
        rng = random.Random(seed)
        rows, separator = table(rng), rng.choice([",", ",", ";", "\t", " "])
        if blemished:
            row = rng.choice(rows[60:])
            row[(at := rng.randrange(5)) : at + 1] = rng.choice([[], ["1", "2"], *([cell] for cell in BLEMISHES)])
        text = "A title\n" + "\n".join(separator.join(row) for row in rows) + rng.choice(["", "\n", "\n\n"])
        text = text.replace(".", ",") if separator == ";" else text
        print(seed)
        monkeypatch.setattr(text_tables, "_SAMPLE", len(text) + 1)
        careful = outcome(text)
        monkeypatch.setattr(text_tables, "_SAMPLE", 600)
        quick = outcome(text)
        pd.testing.assert_frame_equal(quick[0], careful[0], check_exact=True)
        assert quick[1] == careful[1]
    went_quickly = sum(found is not None for found in quick_reads)
    assert went_quickly > len(seeds) / 2 if blemished else went_quickly == len(seeds)
