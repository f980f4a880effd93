"""`jm.read` beside `pandas.read_csv` on tidy files, by age and of individual records.

Each read runs in a fresh process, after the imports. The targets: within 5 times pandas, and under 2 GB.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import in_fresh_process, peak_megabytes, timed, verdict

import jaxmort as jm

AGES, YEARS = 100, 50
MOST_TIMES_PANDAS, MOST_MEGABYTES = 5, 2000


def by_age(rows, rng):
    regions = [f"R{number:04}" for number in range(rows // (2 * YEARS * AGES))]
    levels = {"region": regions, "sex": ["female", "male"], "year": range(1970, 1970 + YEARS), "age": range(AGES)}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    exposure = rng.uniform(500, 50_000, len(table)).round(2)
    return table.assign(deaths=rng.poisson(exposure * 3e-5 * np.exp(0.095 * table["age"])), exposure=exposure)


def records(rows, rng):
    entry = rng.uniform(50, 80, rows)
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "sex": pd.Categorical.from_codes(rng.integers(0, 2, rows), ["female", "male"]),
            "entry": entry.round(3),
            "exit": (entry + rng.exponential(8, rows)).round(3),
            "event": rng.integers(0, 2, rows),
            "score": rng.normal(size=rows).round(2),
        }
    )


def write(kind, rows, path):
    KINDS[kind][0](rows, np.random.default_rng(0)).to_csv(path, index=False)


def with_pandas(kind, path):
    table, seconds = timed(lambda: pd.read_csv(path))
    return seconds, float(table[KINDS[kind][1]].sum())


def with_jaxmort(path):
    read = jm.read
    data, seconds = timed(lambda: read(path))
    deaths = data.event.sum() if isinstance(data, jm.Records) else data.values["deaths"].sum()
    return seconds, peak_megabytes(), float(deaths)


KINDS = {"by age": (by_age, "deaths"), "records": (records, "event")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3, help="the quickest of this many reads counts")
    parser.add_argument("--folder", help="where to keep the files between runs; by default they are not kept")
    asked, checks = parser.parse_args(), {}
    print("| Table | Rows | MB | pandas, s | jaxmort, s | Ratio | Peak, MB |\n|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for kind in KINDS:
            for rows in asked.rows:
                path = Path(asked.folder or folder) / f"{kind} {rows}.csv"
                if not path.exists():
                    in_fresh_process(write, kind, rows, path)
                theirs, deaths = min(in_fresh_process(with_pandas, kind, path) for _ in range(asked.repeats))
                ours, peak, read = min(in_fresh_process(with_jaxmort, path) for _ in range(asked.repeats))
                size, ratio = path.stat().st_size / 2**20, ours / theirs
                print(f"| {kind} | {rows:,} | {size:.0f} | {theirs:.2f} | {ours:.2f} | {ratio:.1f} | {peak:,.0f} |")
                met = read == deaths and ratio <= MOST_TIMES_PANDAS and peak < MOST_MEGABYTES
                checks[f"{rows:,} rows, {kind}: every death read, within 5 times pandas and under 2 GB"] = met
    return verdict(checks)


if __name__ == "__main__":
    sys.exit(main())
