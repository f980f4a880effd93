"""How often the 95% intervals of contrasts, decompositions and life tables hold the truth, on simulated deaths.

It prints the figures of docs/differences.md, docs/life-tables.md and, for few clusters, docs/uncertainty.md, in about
two minutes.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import integrate

import jaxmort as jm

AGES, PAIRS, TOWNS = np.arange(60, 90), 2000, 2000
SEXES = {"sex": ("female", "male")}
WOMEN, MEN = (0.006, 0.11), (0.011, 0.1)  # Gompertz's a at age 60, and b
rng = np.random.default_rng(0)


def rates(a, b):
    return (np.asarray(a)[..., None] * np.exp(np.asarray(b)[..., None] * (AGES + 0.5 - 60))).ravel()


@np.vectorize
def expectancy(a, b):
    return integrate.quad(lambda x: np.exp(-a / b * np.expm1(b * x)), 0, 80)[0]


def fitted(keys, exposure, deaths, **options):
    cells = pd.MultiIndex.from_product([*keys.values(), AGES], names=[*keys, "age"]).to_frame(index=False)
    return jm.fit("gompertz", cells.assign(exposure=exposure, deaths=deaths), origin=60, rate="midpoint", **options)


def covered(lower, upper, truth):
    return np.mean((np.asarray(lower) <= truth) & (truth <= np.asarray(upper)))


def share(table, truth):
    return covered(table["lower"], table["upper"], truth)


def pairs():
    keys, true_rates = {"pair": range(PAIRS), "sex": SEXES["sex"]}, rates(*zip(WOMEN, MEN))
    parts = fitted({"sex": SEXES["sex"]}, 1e6, 1e6 * true_rates).decompose(between=SEXES)["estimate"]
    means = {
        "model": (200, lambda mean: mean),
        "quasi": (5000, lambda mean: rng.gamma(mean / 2, 2)),
        "sandwich": (5000, lambda mean: mean * rng.gamma(100, 1 / 100, len(mean))),
    }
    for covariance, (exposure, varied) in means.items():
        fit = fitted(keys, exposure, rng.poisson(varied(exposure * np.tile(true_rates, PAIRS))), covariance=covariance)
        whole = share(fit.contrast("life_expectancy", between=SEXES), expectancy(*WOMEN) - expectancy(*MEN))
        of_parts = share(fit.decompose(between=SEXES), np.tile(parts, PAIRS))
        print(f"separate, {covariance}: {whole:.1%}; parts {of_parts:.1%}")
    levels, slope = np.array([WOMEN[0], MEN[0]]), MEN[1]
    fit = fitted(keys, 200, rng.poisson(200 * np.tile(rates(levels, slope), PAIRS)), formulas={"a": "sex"})
    print(f"joint: {share(fit.contrast('life_expectancy', between=SEXES), -np.diff(expectancy(levels, slope))):.1%}")


def areas(sets, count):
    a, b = 0.01 * np.exp(rng.normal(0, 0.2, (sets, count))), 0.1 + rng.normal(0, 0.006, (sets, count))
    fit = fitted({"set": range(sets), "area": range(count)}, 60, rng.poisson(60 * rates(a, b)), random="area")
    truth, shares = expectancy(a, b), []
    for area in range(10):
        gaps = fit.contrast("life_expectancy", between={"area": (slice(None), area)})
        shares.append(share(gaps, np.delete(truth - truth[:, [area]], area, axis=1).ravel()))
    print(f"random effects, {sets} sets of {count} areas: {np.mean(shares):.1%}")


def towns(name, data):
    cells, truth = data.to_frame(), jm.life_table(data).set_index("age")["ex"]
    every = pd.concat([cells.assign(town=town) for town in range(TOWNS)])
    for people in (1000, 5000, 20_000):
        part = people / cells["exposure"].sum()
        drawn = every.assign(exposure=every["exposure"] * part, deaths=rng.poisson(every["deaths"] * part))
        table = jm.life_table(drawn, level=0.95).set_index("age")
        shares = [covered(table.loc[age, "ex_lower"], table.loc[age, "ex_upper"], truth[age]) for age in (0, 65, 85)]
        print(f"{name}, {people:,} people: e(0), e(65), e(85)", *(f"{each:.1%}" for each in shares))


def flies(studies, vials):
    """Two arms with equal mortality, in vials of 25 whose levels differ by a factor with a log of spread 0.4."""
    vial = np.arange(studies * 2 * vials * 25) // 25
    level = 0.002 * np.exp(rng.normal(0, 0.4, vial[-1] + 1))[vial]
    days = np.log1p(0.09 * rng.exponential(size=len(vial)) / level) / 0.09
    keys = {"study": vial // (2 * vials), "arm": np.where(vial // vials % 2, "drug", "control"), "vial": vial}
    return pd.DataFrame(keys | {"exit": days, "event": 1})


def clusters(vials, studies=400):
    truth = jm.fit("gompertz", flies(1, 20_000)[["exit", "event"]]).predict("life_expectancy", [0]).iloc[0, 0]
    boot = jm.fit("gompertz", jm.read(flies(studies, vials), by=["study", "arm"])).bootstrap(200, cluster="vial")
    gap = boot.contrast("life_expectancy", [0], between={"arm": ("drug", "control")})
    plain = boot.predict("life_expectancy", [0])[0].groupby(["study", "arm"]).quantile([0.025, 0.975]).unstack()
    print(
        f"{vials} vials: mean lifespan {share(boot.interval('life_expectancy', [0]), truth):.1%}, "
        f"by plain percentiles {covered(plain[0.025], plain[0.975], truth):.1%}; difference {share(gap, 0):.1%}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pairs()
    areas(60, 40)
    areas(120, 10)
    men = jm.datasets.denmark().select(sex="male", year=2012)
    towns("groups to 85+", men.regroup([0, 1, *range(5, 90, 5), np.inf]))
    towns("single ages to 99+", men)
    for vials in (2, 3, 5, 10):
        clusters(vials)
