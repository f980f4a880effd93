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
def test_no_common_factor_changes_an_error(factor, engine):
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
