"""Heligman-Pollard on every schedule, global search included, beside a SciPy loop given the same starts.

SciPy is timed on a sample. It gets each schedule's own starts only, while jaxmort's time also holds its compilation
and its rounds of starts from other populations. Target: 50 times as fast.
"""

import sys

import harness
import numpy as np
from scipy.optimize import least_squares

import jaxmort as jm
from jaxmort.engine.starts import Starter
from jaxmort.problems.search import own_starts

AGES = np.arange(99.0)


def rates(values):
    a, b, c, d, e, f, g, h = values
    hump = np.where(AGES > 0, d * np.exp(-e * np.log(np.maximum(AGES, 1) / f) ** 2), 0)
    return np.log1p(a ** ((AGES + b) ** c) + hump + g * h**AGES)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--sample", type=int, default=20)
    args = parser.parse_args()
    deaths, exposure = harness.schedules(args.hmd, 0, 98)
    data = harness.as_data(deaths, exposure, 0)
    fit, ours = harness.timed(lambda: jm.fit("heligman_pollard", data, progress=False))

    sample, space = np.linspace(0, len(data) - 1, args.sample).astype(int), fit.solved.problem.space
    logs = np.array(space.coordinates.scales) == "log"

    def solve(row, start):
        def residuals(theta):
            return harness.deviance_residuals(deaths[row], exposure[row] * rates(np.where(logs, np.exp(theta), theta)))

        return 2 * least_squares(residuals, start, bounds=(space.lower, space.upper), x_scale="jac").cost

    starts = own_starts(fit.solved.problem, Starter.of(fit.law, space.coordinates), sample, range(fit.law.search))()
    best, theirs = harness.timed(lambda: [min(solve(row, start) for start in own) for row, own in zip(sample, starts)])
    ratio = theirs / len(sample) * len(data) / ours
    gap = fit.stats["deviance"].to_numpy()[sample] - best
    print(f"jaxmort: {len(data):,} schedules in {ours:.1f} s, {fit.stats['converged'].mean():.2%} converged")
    print(f"SciPy: {theirs / len(sample):.2f} s a schedule from {starts.shape[1]} starts")
    print(
        f"on the sample of {len(sample)}, jaxmort's deviance is "
        f"lower in {np.sum(gap < -0.05)}, higher in {np.sum(gap > 0.05)}"
    )
    return harness.verdict({f"{ratio:.0f} times as fast as SciPy (50)": ratio >= 50})


if __name__ == "__main__":
    sys.exit(main())
