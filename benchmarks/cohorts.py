"""Time and peak memory of the cohort model and of the micro-simulation.

    python benchmarks/cohorts.py HMD_FOLDER

The folder holds SWE and DNK Deaths_1x1 and Exposures_1x1. Each case runs in a new process, so its time includes
compilation and its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jaxmort as jm

PARAMS = {"a": 2e-5, "b": 0.11, "sigma2": 0.1, "c": 5e-4}


def period_files(folder: Path) -> list[Path]:
    return [folder / f"{country}.{kind}_1x1.txt" for country in ("SWE", "DNK") for kind in ("Deaths", "Exposures")]


def cohorts(folder: Path, from_birth: bool) -> str:
    period = jm.read(period_files(folder)).select(sex=["female", "male"])
    data = period.cohorts()
    if from_birth:
        data = data.take(data.values["exposure"][:, 0] > 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)  # the cohorts in the corners of the data have too few cells
        effect = jm.period_effect(period, ages=(0, 99))
        stats = jm.fit_cohort_frailty(data, period_effect=effect, ages=(0, 99), covariance="quasi").stats
    return f"{stats['converged'].sum():,} of {len(stats):,} fitted in {stats['iterations'].max()} iterations"


def lifetimes(lives: int, output: str) -> str:
    drawn = jm.simulate("gamma_gompertz_makeham", PARAMS, lives, output=output)
    years = drawn.exit.sum() if isinstance(drawn, jm.Records) else drawn.values["exposure"].sum()
    return f"mean lifetime {years / lives:.2f}"


def histories(lives: int) -> str:
    drawn = jm.simulate_illness("gamma_gompertz_makeham", PARAMS, lives, onset=0.02, recovery=0.1)
    return f"{len(drawn.spells):,} spells"


def measure(case: Callable[[], str]) -> str:
    start = time.perf_counter()
    outcome = case()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return f"{time.perf_counter() - start:.1f} | {peak:,.0f} | {outcome}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if missing := [path.name for path in period_files(folder) if not path.is_file()]:
        parser.error(f"{folder} lacks {', '.join(missing)}")
    cases = {
        "Swedish and Danish cohorts by sex, seen from birth": partial(cohorts, folder, True),
        "The same with those first seen later": partial(cohorts, folder, False),
        "1 million lives as records": partial(lifetimes, 10**6, "records"),
        "1 million lives as counts": partial(lifetimes, 10**6, "counts"),
        "10 million lives as counts": partial(lifetimes, 10**7, "counts"),
        "1 million health histories": partial(histories, 10**6),
    }
    print("| Case | Seconds | Peak MiB | Outcome |\n|---|---|---|---|")
    for name, case in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(f"| {name} | {pool.submit(measure, case).result()} |", flush=True)


if __name__ == "__main__":
    main()
