"""How often each kind of 95% interval covers Makeham's parameters and e(65) in simulated populations, and how often
each kind of 5% test rejects a true null.

The truth is a = 2e-5, b = 0.1, c = 0.002 at ages 30-99, with the exposures of a stationary population. The deaths are
Poisson; or have five times their mean as variance; or have a mean that is off by a random 5% in each cell. A kind
whose assumption holds must cover 93.5-96.5%, and a kind that ignores overdispersion must fall short of that. A
test must likewise reject 3.5-6.5% of the time, or more than that. It compares two sexes that have the same law.
"""

import argparse
import sys
from functools import cache

import harness
import numpy as np
from scipy.integrate import quad

import jaxmort as jm

A, B, C = 2e-5, 0.1, 2e-3
PLAIN = ["delta", "profile", "parametric", "parametric, bias-corrected", "observed"]
AWARE = ["quasi", "quasi profile", "sandwich", "sandwich profile", "residual", "wild", "negative binomial"]
ROBUST = ["sandwich", "sandwich profile", "wild"]
TESTS = {"model": "delta", "quasi": "quasi", "sandwich": "sandwich"}  # each holds where this interval does
# name -> deaths in all, the size of the gamma mixing for a mean, the kinds whose assumptions hold
SCENARIOS = {
    "small": (2_000, None, PLAIN + AWARE),
    "large": (200_000, None, PLAIN + AWARE),
    "variance × 5": (200_000, lambda mean: mean / 4, ["quasi", "quasi profile", "residual", *ROBUST]),
    "5% noise": (200_000, lambda mean: 400, ["negative binomial", *ROBUST]),
}


def cumulative(x):
    return A * np.expm1(B * x) / B + C * x


def simulated(total, size, count, rng):
    edges = np.arange(30, 101.0)
    rates, exposure = np.diff(cumulative(edges)), np.exp(-cumulative(edges[1:] - 0.5))
    exposure = np.tile(exposure * total / (exposure @ rates), (count, 1))
    mean = exposure * rates
    mixed = mean if size is None else rng.gamma(size(mean), mean / size(mean))
    return harness.as_data(rng.poisson(mixed).astype(float), exposure, 30)


def kinds(data, replicates):
    """By name, a function that gives each kind's result, and its options for `interval`."""
    fit = jm.fit("makeham", data, progress=False)
    boot = cache(lambda kind: fit.bootstrap(replicates, kind=kind, progress=False))
    return {
        "delta": (lambda: fit, {}),
        "profile": (lambda: fit, {"method": "profile"}),
        "parametric": (lambda: boot("parametric"), {}),
        "parametric, bias-corrected": (lambda: boot("parametric"), {"method": "bias_corrected"}),
        "observed": (lambda: boot("observed"), {}),
        "quasi": (lambda: fit, {"covariance": "quasi"}),
        "quasi profile": (lambda: fit, {"covariance": "quasi", "method": "profile"}),
        "sandwich": (lambda: fit, {"covariance": "sandwich"}),
        "sandwich profile": (lambda: fit, {"covariance": "sandwich", "method": "profile"}),
        "residual": (lambda: boot("residual"), {}),
        "wild": (lambda: boot("wild"), {}),
        "negative binomial": (lambda: jm.fit("makeham", data, loss="negative_binomial", progress=False), {}),
    }


def coverage(result, options):
    truth = {"a": A, "b": B, "c": C, 65: quad(lambda x: np.exp(cumulative(65) - cumulative(x)), 65, 150)[0]}
    tables = result.interval(**options), result.interval("life_expectancy", [65], **options)
    limits = [(tables[name == 65].xs(name, level=-1), value) for name, value in truth.items()]
    return [100 * np.mean((table["lower"] <= value) & (value <= table["upper"])) for table, value in limits]


def sizes(data):
    """By covariance, the percentage of rejections of a sex effect on a, and on a, b and c together."""
    table = data.to_frame()
    number = table.groupby(data.keys).ngroup()
    pairs = jm.read(table.drop(columns=data.keys).assign(pair=number // 2, sex=number % 2), by=["pair", "sex"])
    null = jm.fit("makeham", pairs, by="pair", progress=False)
    larger = [jm.fit("makeham", pairs, formulas=dict.fromkeys(names, "sex"), progress=False) for names in ("a", "abc")]
    tests = {kind: [jm.lr_test({"null": null, "sex": full}, covariance=kind) for full in larger] for kind in TESTS}
    return {
        kind: [100 * np.mean(test["p_value"].xs("null", level=-1) < 0.05) for test in both]
        for kind, both in tests.items()
    }


def show(title, cells):
    print(f"| {title} | " + " | ".join(SCENARIOS) + " |\n" + "|---" * (len(SCENARIOS) + 1) + "|")
    for kind, row in cells.items():
        print(f"| {kind} | " + " | ".join(" ".join(f"{share:.1f}" for share in cell) for cell in row) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--intervals", nargs="*", choices=PLAIN + AWARE, default=PLAIN + AWARE)
    args = parser.parse_args()
    rng, rng_of_pairs = np.random.default_rng(0), np.random.default_rng(1)
    covered, rejected, missed = {kind: [] for kind in args.intervals}, {kind: [] for kind in TESTS}, []

    def judge(name, kind, shares, nominal, scenario):
        _, size, valid = SCENARIOS[scenario]
        within = [abs(share - nominal) <= 1.5 + 1e-9 for share in shares]
        if (kind in valid and not all(within)) or (size and kind in PLAIN and any(within)):
            missed.append(f"{name} ({scenario})")

    for scenario, (total, size, _) in SCENARIOS.items():
        offered = kinds(simulated(total, size, args.populations, rng), args.replicates)
        for kind, row in covered.items():
            result, options = offered[kind]
            row.append(coverage(result(), options))
            judge(kind, kind, row[-1], 95, scenario)
        for kind, shares in sizes(simulated(total, size, 2 * args.populations, rng_of_pairs)).items():
            rejected[kind].append(shares)
            judge(f"{kind} test", TESTS[kind], shares, 5, scenario)
    show("a, b, c, e(65)", covered)
    show("1 and 3 degrees of freedom", rejected)
    return harness.verdict({"calibration" + "".join(f"; not {name}" for name in missed): not missed})


if __name__ == "__main__":
    sys.exit(main())
