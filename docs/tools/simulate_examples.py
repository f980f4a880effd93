"""Writes the simulated files of the worked examples, as a laboratory and a pension office might keep them."""

from pathlib import Path

import numpy as np
import pandas as pd

BUNDLE = Path(__file__).parents[2] / "jaxmort" / "data" / "bundle"
PENSIONERS = {"F": 1.2e-5, "M": 2e-5}  # Gompertz's a in the standard table; b is 0.1


def death(rng, age, a, b):
    return age + np.log1p(b * rng.exponential(size=np.shape(age)) / (a * np.exp(b * age))) / b


def worms(rng):
    """The drug leaves a = 0.004 as it is, and lowers b from 0.24 to 0.18 a day. Plates are scored thrice a week."""
    days = [day for day in range(1, 46) if day % 7 in (0, 2, 4)]
    lines = ["Lifespan assay at 20 °C (simulated);;;;;", ";;;;;", "Treatment;Plate;Day;Dead;Censored;Notes"]
    for plate, (treatment, b) in enumerate([("control", 0.24)] * 4 + [("drug", 0.18)] * 4, 1):
        dies, label = death(rng, np.zeros(60), 0.004, b), f"{treatment};{plate}"
        for day in days:
            dead, dies = int(np.sum(dies <= day)), dies[dies > day]
            lost = int(rng.binomial(len(dies), 0.012))
            dies = dies[lost:]
            lines.append(f"{label};{day};{dead};{lost or ''};{'damaged in transfer' if lost else ''}")
            label = ";"
            if not len(dies):
                break
    (BUNDLE / "worms.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")


def pensioners(rng, count=4000):
    """Mortality is 90% of the standard's at the median pension, and falls by a fifth as the pension doubles."""
    sex, pension = rng.choice(["F", "M"], count), np.round(rng.lognormal(9, 0.7, count), -1)
    first, last = pd.Timestamp("2019-01-01"), pd.Timestamp("2023-12-31")

    def days(years):
        return pd.to_timedelta(np.round(years * 365.25), "D")

    age, retired = rng.triangular(58, 72, 97, count), rng.uniform(60, 63, count)
    birth, level = first - days(age), 0.9 * (pension / np.exp(9)) ** np.log2(0.8) * pd.Series(sex).map(PENSIONERS)
    died = birth + days(death(rng, np.maximum(age, retired), level.to_numpy(), 0.1))
    table = pd.DataFrame({"Sex": sex, "DOB": birth, "Start date": birth + days(retired)})
    table = table.assign(**{"End date": died.where(died <= last), "Status": np.where(died <= last, "Died", "In force")})
    table.assign(Pension=pension.astype(int)).to_csv(BUNDLE / "pensioners.csv", index=False, date_format="%d/%m/%Y")
    ages = np.arange(55, 111)
    qx = {
        f"qx {name}": -np.expm1(-PENSIONERS[name[0].upper()] * np.exp(0.1 * ages) * np.expm1(0.1) / 0.1)
        for name in ("female", "male")
    }
    pd.DataFrame({"Age": ages} | qx).to_csv(BUNDLE / "standard.csv", index=False, float_format="%.6f")


if __name__ == "__main__":
    worms(np.random.default_rng(1))
    pensioners(np.random.default_rng(1))
