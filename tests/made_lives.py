"""Simulated Gompertz lives, as each kind of study sees them."""

import numpy as np
import pandas as pd

A, B = 0.005, 0.25


def cumulative(x, a=A, b=B):
    return a / b * np.expm1(b * np.asarray(x, float))


def deaths_after(rng, entry, a=A, b=B):
    return entry + np.log1p(b * rng.exponential(size=len(entry)) / (a * np.exp(b * entry))) / b


def census(rng, count, step=3, offset=0, end=24):
    """Animals checked every `step` days until the `end`."""
    found = np.ceil((deaths_after(rng, np.zeros(count)) - offset) / step) * step + offset
    died = found <= end + offset
    leave = np.minimum(found, end + offset)
    return pd.DataFrame(
        {"last_alive": np.where(died, np.maximum(found - step, 0), leave), "exit": leave, "event": died}
    )


def register(rng, count):
    """Only the deaths that fell within each person's window."""
    entry = rng.uniform(0, 12, count)
    table = pd.DataFrame({"entry": entry, "exit": deaths_after(rng, entry), "event": True})
    table["right_truncation"] = entry + rng.uniform(5, 20, count)
    return table[table["exit"] <= table["right_truncation"]].reset_index(drop=True)
