"""How often each kind of 95% interval covers Makeham's parameters and e(65) in simulated populations.

The truth is a = 2e-5, b = 0.1, c = 0.002 at ages 30-99, with the exposures of a stationary population. The deaths are
Poisson; or have five times their mean as variance; or have a mean that is off by a random 5% in each cell. A kind
whose assumption holds must cover 93.5-96.5%, and a kind that ignores overdispersion must fall short of that.
"""

import argparse
import sys

import harness
import numpy as np
from scipy.integrate import quad

import jaxmort as jm

A, B, C = 2e-5, 0.1, 2e-3
PLAIN = ["delta", "profile", "parametric", "parametric, bias-corrected", "observed"]
AWARE = ["quasi", "quasi profile", "sandwich", "residual", "negative binomial"]
# name -> deaths in all, the size of the gamma mixing for a mean, the kinds whose assumptions hold
SCENARIOS = {
    "small": (2_000, None, PLAIN + AWARE),
    "large": (200_000, None, PLAIN + AWARE),
    "variance × 5": (200_000, lambda mean: mean / 4, ["quasi", "quasi profile", "sandwich", "residual"]),
    "5% noise": (200_000, lambda mean: 400, ["sandwich", "negative binomial"]),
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
    """Each kind's name, result and options for `interval`."""
    fit = jm.fit("makeham", data, progress=False)
    yield "delta", fit, {}
    yield "profile", fit, {"method": "profile"}
    boot = fit.bootstrap(replicates, progress=False)
    yield "parametric", boot, {}
    yield "parametric, bias-corrected", boot, {"method": "bias_corrected"}
    yield "observed", fit.bootstrap(replicates, kind="observed", progress=False), {}
    yield "quasi", fit, {"covariance": "quasi"}
    yield "quasi profile", fit, {"covariance": "quasi", "method": "profile"}
    yield "sandwich", fit, {"covariance": "sandwich"}
    yield "residual", fit.bootstrap(replicates, kind="residual", progress=False), {}
    yield "negative binomial", jm.fit("makeham", data, loss="negative_binomial", progress=False), {}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=1000)
    args = parser.parse_args()
    truth = {"a": A, "b": B, "c": C, 65: quad(lambda x: np.exp(cumulative(65) - cumulative(x)), 65, 150)[0]}
    rng, cells, missed = np.random.default_rng(0), {kind: [] for kind in PLAIN + AWARE}, []
    for scenario, (total, size, valid) in SCENARIOS.items():
        for kind, result, options in kinds(simulated(total, size, args.populations, rng), args.replicates):
            tables = result.interval(**options), result.interval("life_expectancy", [65], **options)
            coverage = []
            for name, value in truth.items():
                limits = tables[name == 65].xs(name, level=-1)
                coverage.append(100 * np.mean((limits["lower"] <= value) & (value <= limits["upper"])))
            cells[kind].append(" ".join(f"{share:.1f}" for share in coverage))
            within = [93.5 - 1e-9 <= share <= 96.5 + 1e-9 for share in coverage]
            if (kind in valid and not all(within)) or (size and kind in PLAIN and any(within)):
                missed.append(f"{kind} ({scenario})")
    print("| a, b, c, e(65) | " + " | ".join(SCENARIOS) + " |\n" + "|---" * (len(SCENARIOS) + 1) + "|")
    for kind, row in cells.items():
        print(f"| {kind} | " + " | ".join(row) + " |")
    return harness.verdict({"coverage" + "".join(f"; not {name}" for name in missed): not missed})


if __name__ == "__main__":
    sys.exit(main())
