"""The intervals of life tables, and their differences split by age."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmort as jm

SEXES = {"sex": ("female", "male")}
Z = stats.norm.ppf(0.975)
GROUPS = [0, 1, *range(5, 90, 5)]


@pytest.fixture(scope="module")
def abridged(denmark):
    return denmark.select(year=2012).regroup([*GROUPS, np.inf])


def errors(table):
    return ((table["ex_upper"] - table["ex"]) / Z).to_numpy()


def test_variance_is_chiangs_with_silcocks_open_group(abridged):
    men = abridged.select(sex="male")
    table, deaths = jm.life_table(men, level=0.95), men.values["deaths"][0]
    m, q, a, lx, ex, width = (table[name].to_numpy() for name in ("mx", "qx", "ax", "lx", "ex", "width"))
    closed = lx[:-1] ** 2 * (width[:-1] - a[:-1] + ex[1:]) ** 2 * (q**2 * (1 - q) / deaths)[:-1]
    terms = np.append(closed, lx[-1] ** 2 / (deaths[-1] * m[-1] ** 2))
    assert_allclose(errors(table), np.sqrt(np.cumsum(terms[::-1])[::-1]) / lx)
    wider = jm.life_table(men, level=0.95, ages=[0, 65])
    assert_allclose(wider["ex_lower"], table.set_index("age")["ex_lower"][[0, 65]])
    assert list(table.columns[-3:]) == ["ex", "ex_lower", "ex_upper"]


@pytest.mark.filterwarnings("ignore::jaxmort.DataWarning")
def test_a_cohort_at_risk_has_the_error_of_its_mean_lifetime():
    deaths = np.array([20, 90, 250, 400, 200, 39, 1])
    cohort = pd.DataFrame({"age": np.arange(1, 8), "deaths": deaths, "at_risk": np.cumsum(deaths[::-1])[::-1]})
    table = jm.life_table(cohort, level=0.95)
    assert_allclose(errors(table)[0], stats.sem(np.repeat(cohort["age"], deaths), ddof=0), rtol=1e-3)


def test_an_open_group_without_deaths_is_not_taken_as_known(abridged):
    cells = abridged.select(sex="male").to_frame()
    cells = cells.assign(deaths=np.round(cells["deaths"] / 200), exposure=cells["exposure"] / 200)
    cells.loc[cells["age"] == 85, "deaths"] = 0
    with pytest.warns(jm.DataWarning, match="as precise as the last one observed"):
        table = jm.life_table(cells, level=0.95)
    assert_allclose(errors(table)[-1], table["ex"].iloc[-1] / np.sqrt(cells["deaths"].iloc[-2]))
    assert (errors(table) > 0).all()
    with pytest.warns(jm.DataWarning, match="fewer than 10 deaths"):
        jm.life_table(cells.assign(deaths=1 * (cells["age"] > 60)), level=0.95)


def test_tables_without_a_known_error_refuse_an_interval(abridged, denmark):
    rates = jm.life_table(abridged)[["sex", "age", "width", "mx"]]
    for call in (jm.life_table, lambda data, **options: jm.decompose(data, between=SEXES, **options)):
        with pytest.raises(jm.InputError, match="numbers of deaths"):
            call(rates, level=0.95)
        with pytest.raises(jm.InputError, match="method='observed'"):
            call(denmark, level=0.95, method="hmd")
        with pytest.raises(jm.InputError, match="between 0 and 1"):
            call(abridged, level=95)
    with pytest.raises(jm.InputError, match="single population"):
        jm.decompose(rates.query("sex == 'male'").drop(columns="sex"), between=SEXES)
    from_rates = jm.decompose(rates, between=SEXES)
    assert list(from_rates.columns) == ["estimate"]
    assert_allclose(from_rates["estimate"], jm.decompose(abridged, between=SEXES)["estimate"])


def arriaga(new, old):
    """The direct and the indirect effects, as in Preston, Heuveline and Guillot (2001), equations 3.11 and 3.12."""
    (l1, years1, _), (l2, years2, later2) = (table[["lx", "Lx", "Tx"]].to_numpy().T for table in (old, new))
    indirect = np.append(later2[1:] * (l1[:-1] / l2[:-1] - l1[1:] / l2[1:]), 0)
    return (l1 * (years2 / l2 - years1 / l1) + indirect) / l1[0]


@pytest.mark.parametrize("age", [0, 65])
def test_parts_are_arriagas_in_both_directions(abridged, age):
    women, men = (table.query(f"age >= {age}") for _, table in jm.life_table(abridged).groupby("sex"))
    found = jm.decompose(abridged, between=SEXES, age=age)["estimate"]
    assert_allclose(found, (arriaga(women, men) - arriaga(men, women)) / 2, atol=1e-12)
    assert found.index.names == ["year", "age"]


def test_one_group_is_the_whole_difference_with_its_error(abridged):
    at_65 = jm.life_table(abridged, level=0.95).query("age == 65")
    gap, reach = -np.diff(at_65["ex"])[0], Z * np.hypot(*errors(at_65))
    assert_allclose(jm.decompose(abridged, between=SEXES, ages=[65]).iloc[0], [gap, gap - reach, gap + reach])


def test_errors_of_parts_are_those_of_simulated_deaths(abridged):
    cells = abridged.to_frame().drop(columns="year")
    towns = pd.concat([cells.assign(town=n) for n in range(600)])
    towns["deaths"] = np.random.default_rng(0).poisson(towns["deaths"])
    drawn = jm.decompose(towns, between=SEXES, ages=[0, 1, 40, 65, 85])
    found = jm.decompose(cells, between=SEXES, ages=[0, 1, 40, 65, 85])
    assert_allclose((found["upper"] - found["estimate"]) / Z, drawn["estimate"].groupby("age").std(), rtol=0.1)


def test_tables_with_different_groups_meet_at_their_common_ages(abridged, women_2012):
    data = pd.concat([women_2012.to_frame(), abridged.select(sex="male").to_frame()])
    found = jm.decompose(data, between=SEXES)["estimate"][2012]
    assert found.index.tolist() == GROUPS
    assert_allclose(found.sum(), -np.diff(jm.life_table(data).query("age == 0")["ex"]))


def test_a_group_without_deaths_has_the_error_of_one():
    cells = pd.DataFrame({"age": [5, 6, 7, 8, 9], "width": [1, 1, 1, 1, np.inf], "deaths": [0, 0, 0, 0, 100]})
    twins = pd.concat(cells.assign(town=town, exposure=1000.0) for town in "xy")
    young = jm.decompose(twins, between={"town": ("x", "y")}, ages=[5, 9]).loc[5]
    years_lost = 10 + np.array([3.5, 2.5, 1.5, 0.5])
    assert_allclose(young["upper"], Z * np.sqrt(2 * np.mean(years_lost**2)) / 1000)
