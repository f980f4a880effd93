"""What the benchmarks share: their data, a clock, and fresh processes for cold starts and peak memory."""

import argparse
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import jaxmort as jm

warnings.simplefilter("ignore")


def parser(description):
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    result.add_argument("--hmd", help="a folder of HMD deaths and exposures; by default the bundled Danish data")
    return result


def schedules(hmd, first, last):
    """Deaths and exposures of every female and male schedule that has all of these single ages."""
    data = (jm.read(hmd) if hmd else jm.datasets.denmark()).select(sex=["female", "male"]).between(first, last)
    deaths, exposure = data.values["deaths"], data.values["exposure"]
    whole = np.isfinite(deaths + exposure).all(axis=1)
    return deaths[whole], exposure[whole]


def resized(deaths, exposure, count):
    """`count` schedules: an even sample, or repeats with Poisson noise so that no two fits are the same."""
    if count <= len(deaths):
        rows = np.linspace(0, len(deaths) - 1, count).astype(int)
        return deaths[rows], exposure[rows]
    rows = np.arange(count) % len(deaths)
    return np.random.default_rng(0).poisson(deaths[rows]).astype(float), exposure[rows]


def as_data(deaths, exposure, first):
    index = pd.Index(np.arange(len(deaths)), name="schedule")
    edges = first + np.arange(deaths.shape[1] + 1.0)
    return jm.Data(index, edges[None], {"deaths": deaths, "exposure": exposure}, pd.DataFrame(index=index))


def deviance_residuals(deaths, fitted):
    fitted = np.maximum(fitted, 1e-300)
    unit = fitted - deaths + deaths * np.log(np.maximum(deaths, 1e-300) / fitted)
    return np.sign(deaths - fitted) * np.sqrt(2 * np.maximum(unit, 0))


def timed(job):
    began = time.perf_counter()
    result = job()
    return result, time.perf_counter() - began


def peak_megabytes():
    """The most memory that this process has held."""
    try:  # Linux counts the parent's peak into ru_maxrss, even across exec
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def in_fresh_process(function, *args):
    os.environ["JAXMORT_NO_CACHE"] = "1"  # or a cold start would find what an earlier one prepared
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def verdict(checks):
    """Print whether each target is met, and return the exit code."""
    for text, met in checks.items():
        print(("met:    " if met else "MISSED: ") + text)
    return int(not all(checks.values()))
