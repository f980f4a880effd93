import numpy as np
import pandas as pd
import pytest
from made_lives import census, cumulative, deaths_after, register
from numpy.testing import assert_allclose
from scipy import stats

import jaxmort as jm


@pytest.fixture(scope="module")
def lives():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"exit": rng.integers(1, 30, 120), "event": rng.random(120) < 0.7, "arm": [0, 1] * 60})
    return table.assign(event=table["event"] & (table["exit"] > 1) & (table["exit"] < 29))


def censored(table):
    return stats.CensoredData.right_censored(table["exit"], ~table["event"])


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
@pytest.mark.parametrize("method", ["loglog", "linear"])
def test_agrees_with_scipy(lives, method):
    table = jm.kaplan_meier(lives, by="arm", level=0.9, method=method).loc[1].query("estimate < 1")
    right = stats.ecdf(censored(lives[lives["arm"] == 1])).sf
    limits = right.confidence_interval(0.9, method=method.replace("loglog", "log-log"))
    assert_allclose(table.iloc[:, :3].T, [each.evaluate(table.index) for each in (right, limits.low, limits.high)])


def by_definition(table, weight, age):
    deaths = np.unique(table["exit"][table["event"] & (table["exit"] <= age)])
    risk = [(table["entry"] < t) & (table["exit"] >= t) for t in deaths]
    return np.prod([1 - weight @ (table["event"] & (table["exit"] == t)) / (weight @ r) for t, r in zip(deaths, risk)])


def test_late_entry_and_sampling_weights_against_the_infinitesimal_jackknife(lives):
    table = lives[:40].assign(entry=lambda t: (t["exit"] - 12).clip(lower=0), sampling_weight=np.arange(40) % 7 + 0.5)
    weight, found = table["sampling_weight"].to_numpy(), jm.kaplan_meier(table).loc[0].loc[:18].iloc[-1]
    right = by_definition(table, weight, 18)
    influence = [(by_definition(table, weight * (1 + 1e-7 * unit), 18) - right) / 1e-7 for unit in np.eye(40)]
    assert_allclose(found[["estimate", "se"]], [right, np.linalg.norm(influence)], rtol=1e-5)


def test_weights_count_people_and_since_conditions(lives):
    assert_allclose(jm.kaplan_meier(lives.assign(weight=2)), jm.kaplan_meier(pd.concat([lives] * 2)))
    whole = jm.kaplan_meier(lives).loc[0, "estimate"]
    assert_allclose(jm.kaplan_meier(lives, since=10).loc[0, "estimate"], whole.loc[11:] / whole.loc[10])
    with pytest.warns(jm.DataWarning, match="reaches 0 at age 2, before others enter"):
        jm.kaplan_meier(pd.DataFrame({"entry": [0, 5], "exit": [2, 9], "event": 1}))


@pytest.mark.parametrize("study", ["staggered", "register"])
def test_turnbulls_estimate_finds_the_true_curve(study):
    rng = np.random.default_rng(0)
    staggered = pd.concat([census(rng, 1500, offset=offset) for offset in (0, 1, 2)], ignore_index=True)
    with pytest.warns(jm.DataWarning, match="Turnbull's estimate, which has no"):
        table = jm.kaplan_meier(jm.read(staggered if study == "staggered" else register(rng, 4000))).loc[0]
    assert_allclose(table["estimate"], np.exp(-cumulative(table.index)), atol=0.035)
    if study == "staggered":
        staggered["batch"], staggered["arm"] = staggered.index // 1500, staggered.index % 2
        with pytest.raises(jm.InputError, match="strata="):
            jm.log_rank(staggered, "arm")
        assert jm.log_rank(staggered, "arm", strata="batch")["df"].item() == 1


def test_log_rank_agrees_with_scipy(lives):
    right = stats.logrank(*(censored(part) for _, part in lives.groupby("arm")))
    assert_allclose(jm.log_rank(lives, "arm").iloc[0], [2, right.statistic**2, 1, right.pvalue])
    twice = pd.concat([lives.assign(batch=0), lives.assign(batch=1, exit=lives["exit"] * 3)])
    assert_allclose(jm.log_rank(twice, "arm", strata="batch")["statistic"], 2 * right.statistic**2)
    with pytest.raises(jm.InputError, match="two or more groups"):
        jm.log_rank(lives)


@pytest.mark.parametrize("weighted", [False, True])
def test_log_rank_of_three_groups_with_late_entry_has_its_size(weighted):
    rng, count = np.random.default_rng(0), 600 * 450
    entry = rng.uniform(0, 10, count)
    table = pd.DataFrame({"entry": entry, "exit": deaths_after(rng, entry), "event": 1})
    table = table.assign(test=table.index // 450, arm=table.index % 3)
    tests = jm.log_rank(table.assign(sampling_weight=rng.uniform(1, 9, count)) if weighted else table, "arm", by="test")
    assert (tests["df"] == 2).all()
    assert 0.03 < (tests["p_value"] < 0.05).mean() < 0.08


def test_log_rank_of_each_dose_against_the_control(lives):
    table = lives.assign(dose=[0, 10, 50] * 40)
    found = jm.log_rank(jm.read(table, by=["arm", "dose"]), between={"dose": ([10, 50], 0)})
    assert found.index.tolist() == [(0, 10), (0, 50), (1, 10), (1, 50)]
    for (arm, dose), p in found["p_value"].items():
        pair = (censored(table[(table["arm"] == arm) & (table["dose"] == each)]) for each in (dose, 0))
        assert_allclose(p, stats.logrank(*pair).pvalue)
    assert_allclose(jm.log_rank(table[table["arm"] == 1], {"dose": (50, 0)}), found.iloc[-1:])


def test_medians():
    curves = jm.kaplan_meier(
        pd.DataFrame({"exit": range(1, 11), "event": [1] * 6 + [0] * 4, "arm": [*"aaaaabbbbb"]}), "arm"
    )
    assert_allclose(curves.medians()[["deaths", "censored", "median"]], [[5, 0, 3], [1, 4, np.nan]])
    assert type(curves.query("age > 3")) is pd.DataFrame
