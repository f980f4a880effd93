"""Summaries, and results as a notebook shows them."""

import pandas as pd
import pytest

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.OverdispersionWarning")


def test_a_summary_shows_few_fits_in_full_and_many_by_their_spread(denmark, women_2012):
    one = jm.fit("gompertz", women_2012, ages=(60, 89))
    text = str(one.summary(level=0.9))
    assert "90% intervals" in text
    assert all(f"{value:.5g}" in text for value in [*one.interval("b", level=0.9).iloc[0], one.stats["aic"].iloc[0]])
    cells = denmark.to_frame()
    cells.loc[(cells["year"] == 1990) & (cells["sex"] == "male"), "deaths"] = 0
    with pytest.warns(jm.FitWarning):
        many = jm.fit("gompertz", cells, ages=(60, 89))
    text = str(many.summary())
    assert len(text.splitlines()) < 32
    assert all(part in text for part in ("77 fits that converged", f"{many.params['b'].median():.5g}", "male 1990"))


def test_summaries_of_joint_and_pooled_fits_and_of_replicates(denmark):
    recent = denmark.select(year=slice(2005, None))
    joint = jm.fit("gompertz", recent, ages=(60, 89), formulas={"a": "sex"})
    assert f"{joint.coef['estimate'].xs('sex[T.male]', level='term').max():.5g}" in str(joint.summary())
    pooled = jm.fit("gompertz", recent.select(sex="male"), ages=(60, 89), random={"year": ["a"]})
    assert "variation over year" in str(pooled.summary())
    replicates = jm.fit("gompertz", recent.select(year=2012), ages=(60, 89)).bootstrap(20)
    assert f"{replicates.se['b'].iloc[0]:.5g}" in str(replicates.summary())


def test_tables_for_a_notebook_escape_their_labels(women_2012):
    label = "<b>R&D</b>"
    data = jm.read(women_2012.to_frame().assign(sex=label))
    fit = jm.fit("gompertz", data, ages=(60, 89))
    records = jm.read(pd.DataFrame({"exit": range(1, 30), "event": 1, "group": label}), by="group")
    law = jm.Law(label, {"a": "positive"}, hazard=lambda p, x: p["a"] + 0 * x)
    for shown in (data, records, law, fit, fit.summary(), fit.bootstrap(5)):
        html = shown._repr_html_()
        assert "<table" in html
        assert "&lt;b&gt;R&amp;D" in html
        assert label not in html
