"""A Gompertz model with five covariates on individual records with late entry and censoring, beside lifelines.

Each time is that of a fresh process, from a DataFrame to coefficients with standard errors, compilation included.
Targets: 10 times as fast as lifelines, under 2 GB, and time linear in the records. Needs the benchmark extra.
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


def with_jaxmort(count):
    table, fit = lives(count), jm.fit

    def run():
        return fit("gompertz", table, formulas={"a": FORMULA}, progress=False).coef[["estimate", "se"]].to_numpy()

    return *harness.timed(run), harness.peak_megabytes(), harness.timed(run)[1]


def with_lifelines(count):
    from autograd import numpy as anp
    from lifelines.fitters import ParametricRegressionFitter

    class Gompertz(ParametricRegressionFitter):
        _fitted_parameter_names = ("a_", "b_")

        def _cumulative_hazard(self, params, t, xs):
            b = anp.dot(xs["b_"], params["b_"])
            return anp.exp(anp.dot(xs["a_"], params["a_"])) * anp.expm1(b * t) / b

        def _log_hazard(self, params, t, xs):
            return anp.dot(xs["a_"], params["a_"]) + anp.dot(xs["b_"], params["b_"]) * t

    def run():
        start = {"a_": np.r_[np.log(0.01), np.zeros(5)], "b_": np.array([0.08])}
        model = Gompertz().fit(
            table, "exit", "event", {"a_": FORMULA, "b_": "1"}, entry_col="entry", initial_point=start
        )
        return model.summary[["coef", "se(coef)"]].to_numpy()

    table = lives(count)
    return *harness.timed(run), harness.peak_megabytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1_000_000)
    count = parser.parse_args().records
    tenth = harness.in_fresh_process(with_jaxmort, count // 10)[3]
    ours, cold, peak, warm = harness.in_fresh_process(with_jaxmort, count)
    print(f"jaxmort: {cold:.2f} s cold, {warm:.2f} s warm ({tenth:.3f} s for a tenth), {peak:.0f} MB", flush=True)
    theirs, seconds, their_peak = harness.in_fresh_process(with_lifelines, count)
    print(f"lifelines: {seconds:.1f} s, {their_peak:.0f} MB")
    apart = np.max(np.abs(ours - theirs) / ours[:, 1:])
    checks = {
        f"{seconds / cold:.1f} times as fast as lifelines (10)": seconds >= 10 * cold,
        f"{peak:.0f} MB (2,000)": peak < 2000,
        f"{warm / tenth:.1f} times the time for 10 times the records (12)": warm < 12 * tenth,
        f"estimates and errors agree within {apart:.1g} standard errors (0.1)": apart < 0.1,
    }
    return harness.verdict(checks)


if __name__ == "__main__":
    sys.exit(main())
