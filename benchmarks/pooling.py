"""Small areas under random effects: time and memory beside separate fits, the coverage of e(0), and lme4.

The areas have 10,000 people each, and are drawn from pooled TOPALS around Danish men's rates. Times are of a second
call, each size in a fresh process. Targets: 3,000 areas in under 2 GB and at most 100 times the time of separate fits;
30,000 in about 10 times that; intervals that cover 93-97%. The comparison with glmer needs Rscript and lme4.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import jaxmort as jm
from jaxmort.laws import topals

AGES = np.arange(100)
SPREAD = np.array([0.08, 0.25, 0.1, 0.05])  # of the level, the fading level, the waves and the noise

GLMER = """
suppressMessages(library(lme4)); d <- read.csv(commandArgs(TRUE)[1]); d$x <- (d$age + 0.5 - 70) / 10
time <- system.time(m <- glmer(deaths ~ x + (x | area) + offset(log(exposure)), d, poisson))
cat(time[["elapsed"]], logLik(m))
"""


def simulated(count, people=10_000):
    """The standard, the areas' data, and their true rates."""
    men = jm.datasets.denmark().select(sex="male").pool("year").to_frame()
    standard, rng = pd.DataFrame({"age": AGES, "mx": men["deaths"] / men["exposure"]}), np.random.default_rng(0)
    knots = topals.KNOTS_POOLED
    covariance = np.tensordot(SPREAD**2, topals.components(knots), 1)
    basis = np.array([np.interp(AGES, knots, row) for row in np.eye(len(knots))])
    rates = standard["mx"].to_numpy() * np.exp(rng.multivariate_normal(np.zeros(len(knots)), covariance, count) @ basis)
    exposure = np.tile(people * men["exposure"].to_numpy() / men["exposure"].sum(), (count, 1))
    return standard, harness.as_data(rng.poisson(rates * exposure).astype(float), exposure, 0), rates


def measure(count):
    standard, data, rates = simulated(count)
    law, times = jm.relational("topals", standard), {}
    for name, options, rounds in (("separate", {}, 5), ("pooled", {"random": "schedule"}, 2)):
        runs = [
            harness.timed(lambda options=options: jm.fit(law, data, progress=False, **options)) for _ in range(rounds)
        ]
        times[name], fit = min(seconds for _, seconds in runs), runs[-1][0]
    limits = fit.interval("life_expectancy", [0], until=100)
    truth = np.sum(np.exp(rates - rates.cumsum(axis=1)) * -np.expm1(-rates) / rates, axis=1)
    covered = np.mean((limits["lower"] < truth) & (truth < limits["upper"]))
    peak = harness.peak_megabytes()
    print(
        f"{count:,} areas: separate {times['separate']:.2f} s, pooled {times['pooled']:.1f} s "
        f"({fit.stats['status'].item()}), {peak:.0f} MB; intervals cover {covered:.1%}",
        flush=True,
    )
    return times["separate"], times["pooled"], peak, covered


def beside_glmer(count=1000):
    data = simulated(count)[1].between(50, 89)
    options = {"origin": 70, "rate": "midpoint", "random": "schedule"}
    (fit, first), (_, again) = (harness.timed(lambda: jm.fit("gompertz", data, **options)) for _ in range(2))
    with tempfile.TemporaryDirectory() as folder:
        data.to_frame().rename(columns={"schedule": "area"}).to_csv(table := Path(folder) / "areas.csv")
        run = subprocess.run(["Rscript", "-e", GLMER, table], capture_output=True, text=True)
    if run.returncode:
        return print("lme4 is not installed")
    seconds, loglik = map(float, run.stdout.split())
    return print(
        f"Gompertz, {count:,} areas: glmer {seconds:.1f} s, jaxmort {first:.1f} s and then {again:.2f} s: "
        f"{seconds / again:.0f} times as fast; log-likelihoods {loglik:.2f} and {fit.stats['loglik'].item():.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--areas", type=int, default=3000)
    count = parser.parse_args().areas
    (separate, pooled, peak, covered), larger = (harness.in_fresh_process(measure, n) for n in (count, 10 * count))
    if shutil.which("Rscript"):
        beside_glmer()
    checks = {
        f"{pooled / separate:.0f} times the time of separate fits (100)": pooled <= 100 * separate,
        f"{peak:.0f} MB (2,000)": peak < 2000,
        f"{larger[1] / pooled:.1f} times the time for 10 times the areas (12)": larger[1] <= 12 * pooled,
        f"intervals cover {covered:.1%} and {larger[3]:.1%} (93-97%)": all(
            0.93 <= c <= 0.97 for c in (covered, larger[3])
        ),
    }
    return harness.verdict(checks)


if __name__ == "__main__":
    sys.exit(main())
