import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmort as jm


def lives(count=300, seed=0):
    rng = np.random.default_rng(seed)
    time = rng.exponential(10, count)
    table = pd.DataFrame({"exit": np.minimum(time, 15), "event": time < 15, "z": np.arange(count) % 2})
    return table.assign(sampling_weight=rng.lognormal(7, 0.8, count))


def rate_and_error(table):
    """A weighted rate is a ratio of sums, whose variance by linearisation is in every book on surveys."""
    w = table["sampling_weight"]
    rate = w @ table["event"] / (w @ table["exit"])
    return rate, np.linalg.norm(w * (table["event"] - rate * table["exit"])) / (w @ table["exit"])


@pytest.mark.parametrize("factor", [1e-6, 1e3])
def test_no_common_factor_changes_an_error(factor):
    table = lives()
    fit = jm.fit("constant", table.assign(sampling_weight=table["sampling_weight"] * factor), by="z")
    right = np.array([rate_and_error(part) for _, part in table.groupby("z")])
    assert_allclose(np.column_stack([fit.params["c"], fit.se["c"]]), right, rtol=1e-6)


def test_sampling_weights_survive_selecting_and_saving(tmp_path):
    table = lives()
    fit = jm.fit("constant", jm.read(jm.read(table).select(z=1).to_frame()))
    fit.save(tmp_path / "fit")
    assert_allclose(jm.load(tmp_path / "fit").se["c"], rate_and_error(table[table["z"] == 1])[1], rtol=1e-6)


def test_counts_keep_the_rate_and_about_the_error():
    with pytest.warns(jm.DataWarning, match="effective number"):
        fit = jm.fit("constant", jm.read(lives()).to_counts())
    rate, error = rate_and_error(lives())
    assert_allclose(fit.params["c"], rate, rtol=1e-6)
    assert_allclose(fit.se["c"], error, rtol=0.2)


@pytest.mark.parametrize("role", ["sampling_weight", "weight"])
def test_the_sandwich_and_the_bootstrap_agree_on_weights_that_are_not_whole(role):
    table = lives()
    fit = jm.fit("constant", table.rename(columns={"sampling_weight": role}), covariance="sandwich")
    assert_allclose(fit.se["c"], rate_and_error(table)[1], rtol=1e-6)
    assert_allclose(fit.bootstrap(500).se["c"], rate_and_error(table)[1], rtol=0.1)


def test_people_with_sampling_weights_are_so_many_rows():
    table = lives().assign(weight=np.arange(300) % 3 + 1)
    rows = table.loc[table.index.repeat(table["weight"])].drop(columns="weight")
    fit = jm.fit("constant", table)
    assert_allclose(fit.se["c"], rate_and_error(rows)[1], rtol=1e-6)
    assert_allclose(fit.bootstrap(500).se["c"], rate_and_error(rows)[1], rtol=0.1)
    assert fit.stats["bic"].item() == pytest.approx(np.log(600) - 2 * fit.stats["loglik"].item())


def test_a_test_with_sampling_weights_has_its_size():
    data = jm.read(lives(120_000).assign(study=np.arange(120_000) // 300), by="study")
    test = jm.lr_test([jm.fit("constant", data), jm.fit("constant", data, formulas={"c": "z"})])
    assert 0.03 < np.mean(test["p_value"].dropna() < 0.05) < 0.08


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.assign(weight=0.5),
        lambda table: table.assign(weight=np.arange(300) * 37 + 900),
        lambda table: table.assign(weight=np.arange(300) * 37 + 900, exit=np.ceil(table["exit"]), id=range(300)),
    ],
)
def test_weights_that_do_not_look_like_people_are_warned_of(change):
    with pytest.warns(jm.DataWarning, match="count people.*sampling_weight"):
        jm.fit("constant", change(lives().drop(columns="sampling_weight")))


@pytest.mark.filterwarnings("error")
def test_a_table_of_frequencies_is_not():
    table = lives(50_000)
    tally = table.assign(exit=np.ceil(table["exit"] * 4)).groupby(["exit", "event", "z"]).size()
    assert jm.fit("constant", tally.rename("weight").reset_index()).stats["converged"].all()
