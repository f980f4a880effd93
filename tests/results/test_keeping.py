"""What saving and pickling must keep: labels, permissions, links and methods."""

import pickle
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.OverdispersionWarning")
DAYS = pd.to_datetime(["2011-01-01", "2012-07-01"])


@pytest.fixture(scope="module")
def cells(denmark):
    return denmark.select(sex="female", year=[2011, 2012]).between(80, 89).to_frame().drop(columns="sex")


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.tz_localize("Europe/Copenhagen"),
        DAYS.to_period("Q"),
        DAYS - DAYS[0],
        pd.Index(DAYS.date),
        pd.interval_range(2010, 2014, 2, closed="left"),
        pd.CategoricalIndex(pd.cut([1, 7], [0, 2.5, 5, 10])),
        pd.Index([Decimal("0.1"), Decimal("0.2")]),
    ],
)
def test_labels_keep_their_type(cells, labels, tmp_path):
    table = cells.assign(wave=labels.take(cells["year"] - 2011)).drop(columns="year")
    fit = jm.fit("gompertz", jm.read(table, by="wave"))
    fit.save(tmp_path / "fit")
    loaded = jm.load(tmp_path / "fit")
    assert loaded.params.index.tolist() == labels.tolist()
    pd.testing.assert_frame_equal(loaded.params, fit.params)


def test_format_2_opens():
    fit = jm.load(Path(__file__).parent / "saved" / "format-2.jaxmort")
    assert fit.params.index.tolist() == [pd.Period("2011Q1"), pd.Period("2012Q3")]
    assert fit.data.values["deaths"].shape == (2, 10)


def test_saving_again_keeps_a_link_and_privacy(cells, tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    jm.fit("gompertz", cells).save(link)
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o600
    assert len(jm.load(real).params) == 2


def test_results_can_be_pickled(cells):
    own = jm.Law("own", {"a": "positive"}, cumulative_hazard=lambda p, x: p["a"] * (x / 80) ** 9, start={"a": 1})
    standard = jm.relational("proportional_hazards", jm.read(cells).select(year=2011))
    for law, formulas in (("makeham", {"a": "C(year)"}), (own, None), (standard, None)):
        boot = jm.fit(law, cells, formulas=formulas).bootstrap(20)
        again = pickle.loads(pickle.dumps(boot))
        assert again.fit.law == boot.fit.law
        pd.testing.assert_frame_equal(again.fit.interval("hazard", [85]), boot.fit.interval("hazard", [85]))
        pd.testing.assert_frame_equal(again.params, boot.params)
