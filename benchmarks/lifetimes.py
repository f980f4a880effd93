"""Lifespans and graduation: the coverage of intervals, the size of the tests, the medflies, and the cost of censoring.

Targets: 95% intervals from worms checked every third day cover a and b 93.5-96.5% of the time; no test at 5% rejects a
true law over 6.5% of the time, and those of continuous statistics at least 3.5%; a million records that are censored
to intervals and truncated take at most three times as long as exact ones.
"""

import argparse
import sys

import harness
import numpy as np
import pandas as pd

import jaxmort as jm

A, B = 0.005, 0.25


def death(rng, entry, a=A, b=B):
    return entry + np.log1p(b * rng.exponential(size=np.shape(entry)) / (a * np.exp(b * entry))) / b


def worms(rng, experiments=4000):
    checks = {}
    for size in (100, 500):
        found = np.ceil(death(rng, np.zeros((experiments, size))) / 3).astype(int)
        dead = np.array([np.bincount(row, minlength=14)[1:] for row in found])
        sheet = pd.MultiIndex.from_product([range(experiments), range(3, 40, 3)], names=["plate", "day"])
        fit = jm.fit("gompertz", jm.read(pd.DataFrame({"dead": dead.ravel()}, sheet), by="plate"), progress=False)
        for name, truth in (("a", A), ("b", B)):
            limits = fit.interval().xs(name, level="parameter")
            share = np.mean((limits["lower"] <= truth) & (truth <= limits["upper"]))
            checks[f"{size} worms: {name} covered {share:.1%}"] = 0.935 <= share <= 0.965
    return checks


def sizes(rng, studies=2000, lives=2000):
    table = pd.MultiIndex.from_product([range(2 * studies), range(50, 95)], names=["study", "age"]).to_frame(
        index=False
    )
    rates = 2e-5 * np.exp(0.1 * table["age"]) * np.expm1(0.1) / 0.1
    exposure = 1e4 * np.exp(-0.05 * (table["age"] - 50))
    counts = jm.fit(
        "gompertz", jm.read(table.assign(deaths=rng.poisson(rates * exposure), exposure=exposure), by="study")
    )
    entry = rng.uniform(60, 90, studies * lives)
    dies = death(rng, entry, 2e-5, 0.1)
    people = pd.DataFrame({"entry": entry, "exit": np.minimum(dies, entry + 10), "event": dies < entry + 10})
    people = people.assign(study=people.index // lives, sampling_weight=rng.lognormal(9, 0.5, len(entry)))
    tests = {
        "counts, a standard": counts.tests(("gompertz", {"a": 2e-5, "b": 0.1})),
        "counts, fitted": counts.tests(),
        "lives, fitted": jm.fit("gompertz", jm.read(people.drop(columns="sampling_weight"), by="study")).tests(),
        "amounts, fitted": jm.fit("gompertz", jm.read(people, by="study")).tests(),
    }
    rejected = pd.DataFrame({name: (each.filter(regex="_p$") < 0.05).mean() for name, each in tests.items()}).T
    print((100 * rejected).round(1).to_string())
    smooth = rejected.drop(columns=["signs_p", "runs_p"])
    return {"the tests have their size": rejected.max(axis=None) <= 0.065 and smooth.min(axis=None) >= 0.035}


def medflies(path):
    """The file has the deaths `num` on the day whose middle is `age`."""
    table = pd.read_csv(path)
    table = table.assign(last_alive=table["age"] - 0.5, exit=table["age"] + 0.5).drop(columns="age")
    flies = jm.read(table, by=["cage", "female"], columns={"weight": "num"})
    laws = ["gompertz", "gompertz_makeham", "logistic", "logistic_makeham"]
    ranks, seconds = harness.timed(lambda: jm.compare(laws, flies, progress=False))
    aic, best = ranks["aic"].unstack(), (ranks["aic_rank"] == 1).groupby("law").sum()
    gain = aic[["gompertz", "makeham"]].min(axis=1) - aic[["gamma_gompertz", "gamma_gompertz_makeham"]].min(axis=1)
    print(f"{flies.weight.sum():,.0f} flies, {len(ranks):,} fits in {seconds:.1f} s; best by AIC: {best.to_dict()}")
    return {
        f"{ranks['converged'].sum():,} of {len(ranks):,} fits converge": ranks["converged"].all(),
        f"a logistic law wins in {np.sum(gain > 0)} of {len(gain)}, by a median AIC of {gain.median():.0f}": np.mean(
            gain > 0
        )
        > 0.9,
    }


def speed(rng, count=1_000_000):
    entry = 20 * rng.random(2 * count)
    table = pd.DataFrame({"entry": entry, "exit": death(rng, entry, 0.01, 0.1), "event": 1, "z": entry * 1e3 % 1})
    limit = entry + 10 + 25 * rng.random(len(entry))
    seen = table.assign(last_alive=np.maximum(np.floor(table["exit"]), entry), right_truncation=np.ceil(limit))
    seen = seen.assign(exit=np.ceil(table["exit"])).query("exit <= right_truncation")

    def seconds(records):
        def job():
            return jm.fit("gompertz", records, formulas={"a": "z"}, progress=False).coef

        return min(harness.timed(job)[1] for _ in range(4))

    exact, other = (seconds(jm.read(each[:count])) for each in (table, seen))
    return {
        f"exact {exact:.2f} s; censored and truncated {other:.2f} s, {other / exact:.1f} times (3)": other < 3 * exact
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["worms", "sizes", "speed", "medflies"])
    parser.add_argument("--medflies", help="a CSV file of `flies` from the R package REBayes")
    args, checks = parser.parse_args(), {}
    for job in (worms, sizes, speed):
        checks |= job(np.random.default_rng(0)) if args.only in (None, job.__name__) else {}
    return harness.verdict(checks | (medflies(args.medflies) if args.medflies else {}))


if __name__ == "__main__":
    sys.exit(main())
