"""Saved fits."""

import json
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmort as jm

SAVED = Path(__file__).with_name("saved")


@pytest.fixture(scope="module")
def fit(denmark):
    return jm.fit("gompertz", denmark.select(year=[2011, 2012]), ages=(60, 89), rate="midpoint", covariance="quasi")


def same(loaded, original):
    for result in (
        lambda f: f.params,
        lambda f: f.stats,
        lambda f: f.predict("hazard"),
        lambda f: f.bootstrap(4).params,
    ):
        pd.testing.assert_frame_equal(result(loaded), result(original), check_exact=True)


def test_a_loaded_fit_predicts_and_bootstraps_as_the_original(fit, tmp_path):
    boot = fit.bootstrap(20, seed=5, kind="residual")
    boot.save(tmp_path / "boot.jaxmort")
    loaded = jm.load(tmp_path / "boot.jaxmort")
    same(loaded.fit, fit)
    pd.testing.assert_frame_equal(loaded.fit.se, fit.se, check_exact=True)
    pd.testing.assert_frame_equal(loaded.interval(), boot.interval(), check_exact=True)
    assert (loaded.seed, loaded.kind) == (5, "residual")


def test_format_1_still_opens():
    boot = jm.load(SAVED / "format-1.jaxmort")
    # The checked Poisson GLM of Danish women in 2012, ages 60-89.
    np.testing.assert_allclose(
        boot.fit.coef.loc["female", 2012][["estimate", "se"]], [[-11.829966, 0.074771], [0.109091, 0.000946]], atol=6e-7
    )
    pd.testing.assert_frame_equal(boot.fit.bootstrap(boot.replicates, seed=boot.seed).params, boot.params, rtol=1e-5)
    joint = jm.load(SAVED / "format-1-joint.jaxmort")
    fresh = jm.fit(joint.law, joint.data, origin=60, formulas={"a": "sex"})
    pd.testing.assert_frame_equal(joint.params, fresh.params, rtol=1e-5)
    pd.testing.assert_frame_equal(
        joint.stats.drop(columns="iterations"), fresh.stats.drop(columns="iterations"), rtol=1e-5
    )


def test_built_laws_sweeps_and_records_survive(tmp_path):
    men = jm.datasets.swedish_men_1983()
    law = jm.relational("proportional_hazards", men.select(group="all")) + jm.laws.get("constant")
    swept = jm.fit(law, men, rate="midpoint", fixed={"c": [0, 1e-4]})
    lives = pd.DataFrame({"exit": np.arange(1.0, 41), "event": np.arange(40) % 3 > 0, "region": ["NA", "=1+1"] * 20})
    for fit in (swept, jm.fit("constant", jm.read(lives, by="region"))):
        fit.save(tmp_path / "fit")
        same(jm.load(tmp_path / "fit"), fit)


def edited(path, change):
    with np.load(path) as stored:
        arrays = dict(stored)
    meta = json.loads(arrays["jaxmort"].tobytes())
    change(meta)
    with open(path, "wb") as file:
        np.savez(file, **arrays | {"jaxmort": np.frombuffer(json.dumps(meta).encode(), np.uint8)})
    return path


def test_formulas_in_a_file_are_never_evaluated(denmark, tmp_path):
    fit = jm.fit("gompertz", denmark.select(year=2012), ages=(60, 89), rate="midpoint", formulas={"a": "sex"})
    fit.save(tmp_path / "fit")
    marker = tmp_path / "evaluated"
    loaded = jm.load(
        edited(tmp_path / "fit", lambda m: m["options"].update(formulas={"a": f"I(open({str(marker)!r}, 'w'))"}))
    )
    same(loaded, fit)
    with pytest.raises(jm.InputError, match="state them again"):
        loaded.predict(new={"sex": "male"})
    assert not marker.exists()
    stated = jm.load(tmp_path / "fit", formulas={"a": "sex"})
    pd.testing.assert_frame_equal(stated.predict(new={"sex": "male"}), fit.predict(new={"sex": "male"}))
    with pytest.raises(jm.InputError, match="do not give the saved fit's terms"):
        jm.load(tmp_path / "fit", formulas={"b": "sex"})


def test_a_users_law_must_be_passed_again_and_be_the_same(women_2012, tmp_path):
    def law(slope):
        return jm.Law(
            "mine", {"a": "positive"}, cumulative_hazard=lambda p, x: p["a"] * jnp.expm1(slope * x), start={"a": 1e-4}
        )

    fit = jm.fit(law(0.1), women_2012, ages=(60, 89))
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jm.load(tmp_path / "fit", law=law(0.1)).params, fit.params)
    for other, message in ((None, "your own law mine"), (law(0.11), "not the law that this fit was made with")):
        with pytest.raises(jm.InputError, match=message):
            jm.load(tmp_path / "fit", law=other)


def test_damaged_newer_and_missing_files(fit, tmp_path):
    path = tmp_path / "fit"
    fit.save(path)
    whole = path.read_bytes()
    at = whole.index(fit.data.values["exposure"][0].tobytes())
    for damaged in (b"", b"age,deaths\n", whole[: len(whole) // 2], whole[:at] + b"\xff" + whole[at + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(jm.InputError, match="damaged, or is not a saved fit"):
            jm.load(path)
    path.write_bytes(whole)
    with pytest.raises(jm.InputError, match=r"format 99.*upgrade"):
        jm.load(edited(path, lambda meta: meta.update(format=99)))
    with pytest.raises(jm.InputError, match="No such file"):
        jm.load(tmp_path / "absent")


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    path.write_text("old")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("fit", "old")]
