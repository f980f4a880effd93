"""A model with five covariates on individual records with late entry and censoring, beside lifelines.

Each time is the median over fresh processes, from a DataFrame to coefficients with standard errors, with compilation
and without imports. Targets, for Gompertz's law: under 2 GB however many starts are tried, and time linear in the
records. Needs the benchmark extra.
"""

import argparse
import sys

import harness
import numpy as np
import pandas as pd

import jaxmort as jm

FORMULA = "x1 + x2 + x3 + x4 + x5"


def lives(count):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random((count, 2)) < 0.4, rng.standard_normal((count, 3))])
    entry, level = 20 * rng.random(count), 0.01 * np.exp(x @ [0.5, -0.3, 0.2, 0.1, 0.0])
    death = np.log(np.exp(0.1 * entry) + 0.1 * rng.exponential(size=count) / level) / 0.1
    end = entry + 1 + 25 * rng.random(count)
    table = pd.DataFrame(x, columns=FORMULA.split(" + "))
    return table.assign(entry=entry, exit=np.minimum(death, end), event=death <= end)


def with_jaxmort(law, count, search=None):
    import formulaic  # noqa: F401  (jaxmort imports these two on first use, and lifelines with itself)
    import scipy.special  # noqa: F401

    table, fit = lives(count), jm.fit
    formulas = {"gompertz": {"a": FORMULA}, "weibull": {"M": FORMULA, "sigma": FORMULA}}[law]

    def run():
        coef = fit(law, table, formulas=formulas, search=search, progress=False).coef
        return coef[["estimate", "se"]].to_numpy()

    return *harness.timed(run), harness.peak_megabytes(), harness.timed(run)[1]


def with_lifelines(law, count):
    from autograd import numpy as anp
    from lifelines import WeibullAFTFitter
    from lifelines.fitters import ParametricRegressionFitter

    class Gompertz(ParametricRegressionFitter):
        _fitted_parameter_names = ("a_", "b_")

        def _cumulative_hazard(self, params, t, xs):
            b = anp.dot(xs["b_"], params["b_"])
            return anp.exp(anp.dot(xs["a_"], params["a_"])) * anp.expm1(b * t) / b

        def _log_hazard(self, params, t, xs):
            return anp.dot(xs["a_"], params["a_"]) + anp.dot(xs["b_"], params["b_"]) * t

    def weibull():
        # With covariates on both parameters this is jaxmort's model, and lambda_ is its M.
        model = WeibullAFTFitter().fit(table, "exit", "event", ancillary=FORMULA, entry_col="entry", formula=FORMULA)
        return model.summary.loc["lambda_", ["coef", "se(coef)"]].to_numpy()

    def gompertz():
        # lifelines has no such law, and does not converge on this one without a start.
        start = {"a_": np.r_[np.log(0.01), np.zeros(5)], "b_": np.array([0.08])}
        model = Gompertz().fit(
            table, "exit", "event", {"a_": FORMULA, "b_": "1"}, entry_col="entry", initial_point=start
        )
        return model.summary[["coef", "se(coef)"]].to_numpy()

    table = lives(count)
    return *harness.timed({"gompertz": gompertz, "weibull": weibull}[law]), harness.peak_megabytes()


def side_by_side(law, count, rounds):
    """Print both libraries' figures, and return jaxmort's warm time and peak, and how far they differ."""
    runs = [
        [harness.in_fresh_process(job, law, count) for job in (with_jaxmort, with_lifelines)] for _ in range(rounds)
    ]
    (cold, peak, warm), (seconds, their_peak) = (np.median([run[1:] for run in side], axis=0) for side in zip(*runs))
    ours, theirs = (run[0] for run in runs[0])
    apart = np.max(np.abs(ours[: len(theirs)] - theirs) / theirs[:, 1:])
    print(
        f"{law}: jaxmort {cold:.2f} s cold, {warm:.2f} s warm, {peak:.0f} MB; lifelines {seconds:.1f} s, "
        f"{their_peak:.0f} MB; {seconds / cold:.1f} times as fast cold, {seconds / warm:.1f} warm",
        flush=True,
    )
    return warm, peak, apart


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    count, rounds = options.records, options.rounds
    warm, peak, apart = side_by_side("gompertz", count, rounds)
    apart = max(apart, side_by_side("weibull", count, rounds)[2])
    tenth = np.median([harness.in_fresh_process(with_jaxmort, "gompertz", count // 10)[3] for _ in range(rounds)])
    searching = harness.in_fresh_process(with_jaxmort, "gompertz", count, 24)[2]
    checks = {
        f"{peak:.0f} MB, and {searching:.0f} MB with 24 starts (2,000)": max(peak, searching) < 2000,
        f"{warm / tenth:.1f} times the time for 10 times the records (12)": warm < 12 * tenth,
        f"estimates and errors agree within {apart:.1g} standard errors (0.1)": apart < 0.1,
    }
    return harness.verdict(checks)


if __name__ == "__main__":
    sys.exit(main())
