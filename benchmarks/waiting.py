"""How long a user waits for everyday jobs, beside a SciPy script that does the first of them.

Each time is that of a whole process, imports included: `first` with an empty cache, and `again` with the cache that
the first run left. Targets: at most 3 and 1.5 times the script's time for every job.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from importlib.resources import files
from statistics import median

import harness

SCRIPT = f"""
import numpy as np, pandas as pd
from matplotlib import pyplot
from scipy.optimize import least_squares

table = pd.read_csv({str(files("jaxmort.data") / "bundle" / "denmark.csv")!r})
table = table[table["age"] != "99+"].astype({{"age": int}}).query("age >= 30")
edges, later = np.arange(30.0, 100), np.arange(65.05, 125, 0.1)

def cumulative(p, x):
    return p[2] * x + np.log1p(p[3] * np.exp(p[0]) / p[1] * np.expm1(p[1] * x)) / p[3]

def expectancy(p):
    return 0.1 * np.exp(cumulative(p, 65.0) - cumulative(p, later)).sum()

def residuals(p, deaths, exposure):
    mean = np.diff(cumulative(p, edges)) * exposure
    return np.sign(deaths - mean) * np.sqrt(2 * np.abs(deaths * np.log(deaths / mean) - deaths + mean))

for (sex, year), cells in table.groupby(["sex", "year"]):
    counts = cells["deaths"].to_numpy(float), cells["exposure"].to_numpy(float)
    end = least_squares(residuals, [-11, 0.1, 3e-4, 0.05], args=counts, bounds=([-25, 0.01, 0, 1e-6], 1), x_scale="jac")
    variance = 2 * end.cost / (len(cells) - 4) * np.linalg.inv(end.jac.T @ end.jac)
    slopes = np.array([expectancy(end.x + step) - expectancy(end.x) for step in 1e-7 * np.eye(4)]) / 1e-7
    print(end.x, np.diag(variance) ** 0.5, expectancy(end.x), (slopes @ variance @ slopes) ** 0.5)
    if year in (1974, 2012):
        pyplot.semilogy(edges[:-1], counts[0] / counts[1], ".", edges[:-1], np.diff(cumulative(end.x, edges)))
pyplot.savefig("rates.png")
"""

PREAMBLE = "import jaxmort as jm\ndata = jm.datasets.denmark()\nrecent = data.select(year=2012)\n"
JOBS = {
    "78 fits, errors, e(65) and a plot": """
fit = jm.fit("gamma_gompertz_makeham", data, ages=(30, 99), covariance="quasi")
print(fit.params, fit.se, fit.interval("life_expectancy", [65]))
fit.plot(year=[1974, 2012]).figure.savefig("rates.png")
""",
    "Five laws compared": """
print(jm.compare(["gompertz", "makeham", "kannisto", "beard", "perks"], recent, ages=(60, 98)))
""",
    "1,000 replicates of two fits": 'print(jm.fit("makeham", recent, ages=(40, 95)).bootstrap(1000).interval())',
    "Heligman-Pollard's life table": 'print(jm.fit("heligman_pollard", recent, ages=(0, 98)).life_table())',
    "A mixture of three": 'print(jm.fit("gompertz_mixture_3", recent, ages=(0, 98)).params)',
    "Profile intervals": 'print(jm.fit("makeham", recent, ages=(40, 95)).interval(method="profile"))',
    "A joint fit": 'print(jm.fit("gompertz", data, ages=(60, 89), formulas={"a": "sex + year", "b": "sex"}).coef)',
    "2,000 individual records": """
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
lives = pd.DataFrame({"exit": 80 * rng.weibull(8, 2000), "event": 1, "treated": rng.integers(2, size=2000)})
print(jm.fit("gompertz", lives, formulas={"a": "treated"}).coef)
""",
    "A relational model": """
men = jm.datasets.swedish_men_1983()
print(jm.fit(jm.relational("brass", men.select(group="all")), men).se)
""",
    "Six cohorts with frailty": """
cohorts = data.cohorts().select(cohort=[1915, 1920, 1925])
print(jm.fit_cohort_frailty(cohorts, period_effect=jm.period_effect(data), ages=(60, 85)))
""",
}


def wait(code, folder, fonts):
    settings = {"XDG_CACHE_HOME": folder, "MPLCONFIGDIR": fonts, "MPLBACKEND": "agg"}
    command = [sys.executable, "-W", "ignore", "-c", code]
    options = {"cwd": folder, "env": os.environ | settings, "check": True, "stdout": subprocess.DEVNULL}
    return harness.timed(lambda: subprocess.run(command, **options))[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds, worst = parser.parse_args().rounds, (0, 0)
    with tempfile.TemporaryDirectory() as fonts:
        wait(SCRIPT, fonts, fonts)  # matplotlib lists the fonts once for each user
        for name, code in JOBS.items():
            times = []
            for _ in range(rounds):
                with tempfile.TemporaryDirectory() as folder:
                    times.append([wait(each, folder, fonts) for each in (SCRIPT, PREAMBLE + code, PREAMBLE + code)])
            script, first, again = map(median, zip(*times))
            worst = max(worst[0], first / script), max(worst[1], again / script)
            print(
                f"{name:35} first {first:4.1f} s = {first / script:.1f}, again {again:4.1f} s = {again / script:.1f} "
                f"times the script's {script:.1f} s",
                flush=True,
            )
    checks = {f"first {worst[0]:.1f} (3)": worst[0] <= 3, f"again {worst[1]:.1f} (1.5)": worst[1] <= 1.5}
    return harness.verdict(checks)


if __name__ == "__main__":
    sys.exit(main())
