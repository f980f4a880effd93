import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

import jaxmort as jm
from jaxmort.data.conversions import probabilities, rates

pytestmark = pytest.mark.filterwarnings("error::jaxmort.DataWarning", "error::RuntimeWarning")

COLUMNS = ["mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
SINGLE = list(range(111))
GROUPS = [0, 1, *range(5, 111, 5)]


def frame(ages, is_open=True, **columns):
    width = np.diff(ages).astype(float)
    return pd.DataFrame({"age": ages, "width": [*width, np.inf if is_open else width[-1]], **columns})


def gompertz(ages):
    return 3e-5 * np.exp(0.1 * (np.asarray(ages) + 0.5))


def gompertz_expectancy(age):
    return quad(lambda t: np.exp(-3e-4 * np.exp(0.1 * age) * np.expm1(0.1 * t)), 0, 150)[0]


def kannisto(ages, a=0.05, b=0.12):
    odds = a * np.exp(b * (np.asarray(ages) - 80))
    return odds / (1 + odds)


def kannisto_counts(exposure, ages=SINGLE, a=0.05, **keys):
    return frame(ages, deaths=exposure * kannisto(np.add(ages, 0.5), a), exposure=exposure, **keys)


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.DataWarning)
        return function(*args, **options)


def warned(data, match, **options):
    with pytest.warns(jm.DataWarning, match=match) as caught:
        table = jm.life_table(data, **options)
    assert len(caught) == 1
    return table


def published(path):
    return pd.read_csv(path, sep=r"\s+", skiprows=2)


def assert_sound(table, cells=None):
    """The identities that define a life table, for tables of equally many rows."""
    shape = (-1, cells or len(table))
    n, m, q, a, alive, d, lived, remaining, e = (table[c].to_numpy().reshape(shape) for c in ["width", *COLUMNS])
    assert np.isfinite(table[COLUMNS].to_numpy()).all()
    assert (table[COLUMNS].to_numpy() >= 0).all()
    assert (q <= 1).all()
    assert (a <= n).all()
    close = {"rtol": 1e-9, "atol": 1e-9}
    assert_allclose(d.sum(axis=1), alive[:, 0], **close)
    assert_allclose(d, alive * q, **close)
    assert_allclose(d, lived * m, **close)
    assert_allclose(alive[:, 1:], (alive - d)[:, :-1], **close)
    assert_allclose(lived[:, :-1], n[:, :-1] * alive[:, 1:] + (a * d)[:, :-1], **close)
    assert_allclose(remaining, np.cumsum(lived[:, ::-1], axis=1)[:, ::-1], **close)
    assert_allclose(remaining, e * alive, **close)


@pytest.fixture(scope="module")
def sweden(hmd):
    return quietly(hmd, "SWE").select(year=range(1751, 2012))


@pytest.fixture(scope="module")
def sweden_tables(sweden):
    return jm.life_table(sweden, method="hmd")


class TestPublishedTables:
    @staticmethod
    def errors(tables, shared, sex, letter):
        expected = published(shared / "oracles" / f"SWE.{letter}ltper_1x1.txt").query("Year <= 2011")
        ours = tables[tables.sex == sex]
        assert_array_equal(ours.year, expected.Year)
        return np.abs(ours.ex.to_numpy() - expected.ex.to_numpy()).reshape(261, 111)

    @pytest.mark.parametrize("sex", ["female", "male"])
    def test_sweden_by_sex(self, sweden_tables, shared, sex):
        assert np.mean(self.errors(sweden_tables, shared, sex, sex[0]).max(axis=1) <= 0.006) >= 0.95

    def test_sweden_both_sexes(self, sweden_tables, shared):
        errors = self.errors(sweden_tables, shared, "total", "b")
        assert errors[:, 0].max() <= 0.01
        assert np.mean(errors.max(axis=1) <= 0.006) >= 0.95

    def test_sweden_from_published_rates(self, shared):
        expected = published(shared / "oracles" / "SWE.mltper_1x1.txt")
        table = jm.life_table(
            expected.rename(columns={"Year": "year", "Age": "age"})[["year", "age", "mx"]], sex="male"
        )
        assert_allclose(table.qx, expected.qx, atol=1.1e-5)
        assert_allclose(table.ax, expected.ax, atol=0.0051)
        assert_allclose(table.ex, expected.ex, atol=0.008)

    def test_australia_read_off_single_ages(self, hmd, shared):
        expected = published(shared / "formats" / "AUS" / "fltper_5x1.txt").query("Year <= 2000")
        data = quietly(hmd, "AUS").select(sex=["female", "male"], year=range(1921, 2001))
        table = jm.life_table(data, method="hmd", ages=GROUPS).query("sex == 'female'")
        assert_sound(table, 24)
        assert_allclose(table.ex, expected.ex, atol=0.02)
        assert_allclose(table.ax, expected.ax, atol=0.02)

    # An error in a(x) changes L(x) directly where q(x) is given, and only through q(x) where m(x) is.
    @pytest.mark.parametrize(("kind", "years"), [("mx", 0.05), ("qx", 0.11)])
    def test_australia_from_abridged_input(self, shared, kind, years):
        expected = published(shared / "formats" / "AUS" / "fltper_5x1.txt")
        given = expected.rename(columns={"Year": "year", "Age": "age"})[["year", "age", kind]]
        table = quietly(jm.life_table, given, sex="female")
        assert_sound(table, 24)
        below = (table.age < 105).to_numpy()
        assert_allclose(table.ex[below], expected.ex[below], atol=years)
        assert np.mean(np.abs(table.ax - expected.ax)) < 0.07

    @pytest.mark.parametrize("method", ["observed", "hmd"])
    def test_small_and_missing_populations(self, hmd, method):
        table = warned(quietly(hmd, "ISL", "BEL"), "no age has a rate.*country=BEL.*year=1914", method=method)
        war = (table.country == "BEL") & table.year.between(1914, 1918)
        assert table.loc[war, COLUMNS].isna().all(axis=None)
        assert_sound(table[~war], 111)

    def test_cohorts(self, shared):
        given = published(shared / "oracles" / "SWE.cMx_1x1.txt").query("Year in (1700, 1850, 1980)")
        given = pd.DataFrame({"cohort": given.Year, "age": given.Age, "mx": pd.to_numeric(given.Male, errors="coerce")})
        table = warned(given, "end too early.*cohort=1980", sex="male").set_index(["cohort", "age"])
        assert_sound(table.loc[1850])
        assert table.ex[1700].isna().sum() == given.query("cohort == 1700").mx.notna().argmax()
        assert table.ex[1980].isna().all()
        assert 95_000 < table.lx[1980, 30] < 100_000


class TestClosedForms:
    def test_worked_example(self):
        table = jm.life_table(frame([60, 61, 62], deaths=[2, 2, 1], exposure=[9, 3, 2]), radix=1000)
        assert list(table) == ["age", "width", *COLUMNS]
        assert_allclose(table.qx, [0.2, 0.5, 1])
        assert_allclose(table.ax, [0.5, 0.5, 2])
        assert_allclose(table.lx, [1000, 800, 400])
        assert_allclose(table.Lx, [900, 600, 800])
        assert_allclose(table.ex, [2.3, 1.75, 2])

    @pytest.mark.parametrize("ages", [SINGLE, GROUPS, [0, 0.1, 0.5, 1, 15, 65]])
    def test_constant_rate(self, ages):
        assert_allclose(jm.life_table(frame(ages, mx=0.02)).ex, 50)

    @pytest.mark.parametrize(
        ("sex", "m", "expected"),
        [
            ("male", 0.01, 0.14929 - 1.99545 * 0.01),
            ("male", 0.05, 0.02832 + 3.26021 * 0.05),
            ("male", 0.1, 0.29915),
            ("female", 0.01, 0.14903 - 2.05527 * 0.01),
            ("female", 0.05, 0.04667 + 3.88089 * 0.05),
            ("female", 0.1, 0.31411),
            ("total", 0.1, (0.29915 + 0.31411) / 2),
        ],
    )
    def test_infants(self, sex, m, expected):
        for table in jm.life_table(frame([0, 1], mx=m), sex=sex), jm.life_table(frame([0, 1], mx=m, sex=sex.title())):
            assert table.ax[0] == pytest.approx(expected)
            assert table.qx[0] == pytest.approx(m / (1 + (1 - expected) * m))

    def test_abridged_gompertz(self):
        ages = np.arange(40, 106, 5)
        table = warned(frame(ages, lx=np.exp(-3e-4 * np.expm1(0.1 * ages))), "extrapolated")
        # The rule for a(x) assumes that ageing slows, which a Gompertz law's does not: the error grows with age.
        error = np.abs(table.ex[:11] - [gompertz_expectancy(age) for age in ages[:11]])
        assert error[0] < 0.005
        assert error.max() < 0.04


class TestConversions:
    @pytest.mark.parametrize("ages", [[0, 1, 2, 3], [0, 1, 5, 10], [0, 5, 45, 90], [90, 95, 100, 105]])
    @pytest.mark.parametrize("sex", ["female", "male", "total"])
    def test_exact_inverses(self, ages, sex):
        breaks = np.array([0.023, 0.08307, 0.01724, 0.06891])[:, None] + np.linspace(-3e-5, 3e-5, 13)
        m = np.r_[0, np.geomspace(1e-9, 0.01, 20), breaks.ravel(), 0.3, 0.9][:, None] * np.ones(4)
        m = m / np.where(np.diff(ages, append=ages[-1] + 1) > 5, 50, 1)

        def data(**values):
            index = pd.MultiIndex.from_product([[sex], range(len(m))], names=["sex", "case"])
            return jm.Data(index, np.array([[*ages, np.inf]]), values, pd.DataFrame(index=index))

        q = probabilities(data(mx=m))
        assert (q[:, -1] == 1).all()
        assert_allclose(rates(data(qx=q))[:, :-1], m[:, :-1], rtol=1e-11)
        assert_allclose(probabilities(data(mx=rates(data(qx=q))))[:, :-1], q[:, :-1], rtol=1e-11)

    def test_missing_and_empty_cells(self):
        data = jm.read(frame([20, 21, 22, 23, 24], deaths=[0, 0, np.nan, 5, 1], exposure=[9, 0, 9, 1, 4]))
        assert_allclose(rates(data), [[0, np.nan, np.nan, 5, 0.25]])
        assert_allclose(probabilities(data), [[0, np.nan, np.nan, 1, 1]])
        survivors = jm.read(frame([20, 21, 22, 23], lx=[10, 8, 0, 0]))
        assert_allclose(probabilities(survivors), [[0.2, 1, np.nan, np.nan]])
        assert_allclose(rates(survivors), [[2 / 9, 2, np.nan, np.nan]])

    @pytest.mark.parametrize("kind", ["mx", "qx", "lx"])
    @pytest.mark.parametrize("ages", [None, GROUPS[:-3]])
    def test_every_kind_gives_the_same_table(self, denmark, kind, ages):
        keys = ["sex", "year", "age", "width"]
        table = jm.life_table(jm.life_table(denmark, ages=ages)[[*keys, "mx"]])
        again = quietly(jm.life_table, table[[*keys, kind]])
        closed = np.isfinite(table.width)
        assert_sound(again, len(table) // len(denmark))
        assert_allclose(again.loc[closed, COLUMNS[:6]], table.loc[closed, COLUMNS[:6]], rtol=1e-8)
        assert_allclose(again.ex[table.age == 0], table.ex[table.age == 0], atol=0.06)


class TestLayout:
    def test_keys_are_columns(self, denmark):
        table = jm.life_table(denmark)
        assert list(table) == ["sex", "year", "age", "width", *COLUMNS]
        counts = denmark.to_frame()
        assert_array_equal(table[["sex", "year", "age"]], counts[["sex", "year", "age"]])
        assert_allclose(table.mx, counts.deaths / counts.exposure)
        assert_sound(table, 100)

    @pytest.mark.parametrize("ages", [None, [50, 65, 80]])
    def test_populations_with_different_ages(self, ages):
        grids = {"a": (SINGLE, True), "b": (GROUPS[:-4], True), "c": (range(50, 90), False)}
        parts = [frame(x, is_open, mx=gompertz(x), region=name) for name, (x, is_open) in grids.items()]
        together = quietly(jm.life_table, pd.concat(parts), ages=ages)
        alone = pd.concat([quietly(jm.life_table, part, ages=ages) for part in parts])
        assert_allclose(together[["age", "width", *COLUMNS]], alone[["age", "width", *COLUMNS]])

    def test_groups_are_read_off_l_and_t(self, denmark):
        ages = [15, 20, 45, 85]
        single, table = jm.life_table(denmark), jm.life_table(denmark, ages=ages)
        assert_allclose(table[["lx", "Tx"]], single.loc[single.age.isin(ages), ["lx", "Tx"]])
        assert list(table.width[:4]) == [5, 25, 40, np.inf]
        assert_sound(table, 4)

    def test_groups_without_deaths_or_survivors(self):
        table = warned(
            frame(range(100, 107), mx=[0, 0, 3, 0.4, 0.4, 0.4, 0.4]), "everyone dies", ages=range(100, 107, 2)
        )
        assert_sound(table)
        assert_allclose(table.ax[:2], [1, 1 / 3])
        assert_allclose(table.mx, [0, 3, 0.4, 0.4])

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"method": "hdm"}, "unknown method"),
            ({"radix": 0}, "positive"),
            ({"radix": "1"}, "positive"),
            ({"ages": 5}, "rising order"),
            ({"ages": []}, "rising order"),
            ({"ages": [5, 0]}, "rising order"),
            ({"ages": [0, 100]}, "sex=female, year=1974 begins at age 100.*99"),
            ({"sex": "femal"}, "did you mean 'female'"),
            ({"sex": "female"}, "select"),
        ],
    )
    def test_bad_options(self, denmark, options, message):
        with pytest.raises(jm.InputError, match=message):
            jm.life_table(denmark, **options)

    def test_unrecognised_sex(self):
        assert warned(frame([0, 1], mx=0.1, sex=2), "not labelled").ax[0] == pytest.approx((0.29915 + 0.31411) / 2)


class TestIncompleteData:
    def test_last_age_not_open(self):
        table = warned(frame(range(40, 85), False, mx=gompertz(range(40, 85))), "not marked open.*age 85")
        assert_sound(table)
        assert list(table.width[-2:]) == [1, np.inf]
        assert_allclose(table.mx[:-1], gompertz(range(40, 85)))
        assert_allclose(table.ex[[0, 45]], [gompertz_expectancy(40), gompertz_expectancy(85)], atol=0.02)

    def test_constant_rate_stays_constant(self):
        assert_allclose(warned(frame(range(60), False, mx=0.05), "extrapolated").ex, 20)

    def test_no_expectancy_from_young_ages(self):
        table = warned(frame(range(20, 50), False, mx=0.002), "end too early")
        assert len(table) == 30
        assert table[["Tx", "ex"]].isna().all(axis=None)
        assert_allclose(table.lx, 1e5 * (0.999 / 1.001) ** np.arange(30))

    @pytest.mark.parametrize("exposure", [0, 0.1, np.nan])
    def test_empty_old_ages(self, exposure):
        ages = np.arange(60, 111)
        exposures = np.where(ages < 95, 1000, exposure)
        table = warned(frame(ages, deaths=(ages < 95) * exposures * gompertz(ages), exposure=exposures), "age 95")
        assert_sound(table)
        assert_allclose(table.mx[35:42], gompertz(ages[35:42]), rtol=0.03)
        assert table.ex[0] == pytest.approx(gompertz_expectancy(60), abs=0.01)

    def test_no_deaths_at_all(self):
        table = warned(frame(SINGLE, deaths=0, exposure=10), "too few deaths")
        assert (table.lx == 100_000).all()
        assert table.ex.isna().all()

    def test_rate_above_two(self):
        table = warned(frame([100, 101, 102], mx=[0.5, 4, 0.5]), "everyone dies.*age 101")
        assert_sound(table)
        assert_allclose(table.lx, [100_000, 60_000, 0])
        assert_allclose(table.ex, [0.8 + 0.6 / 4, 0.25, 2])

    def test_implausible_open_rate(self):
        assert warned(frame([108, 109, 110], mx=[0.5, 0.5, 0.01]), "far below").ex[2] == pytest.approx(100)

    def test_short_gap(self):
        ages = np.arange(30, 101)
        table = warned(frame(ages, mx=np.where(abs(ages - 50) < 3, np.nan, gompertz(ages))), "interpolated.*age 48")
        assert_allclose(table.mx, gompertz(ages))

    def test_gap_in_survivors_keeps_the_given_ones(self):
        table = warned(frame(range(90, 95), lx=[900, np.nan, 400, 300, 100]), "lx are interpolated", radix=900)
        assert_allclose(table.lx, [900, 600, 400, 300, 100])

    def test_long_gap(self):
        ages = np.arange(30, 101)
        table = warned(frame(ages, mx=np.where(abs(ages - 50) < 4, np.nan, 0.02)), "in a row.*age 47")
        assert_allclose(table.ex, np.where(ages > 53, 50, np.nan))
        assert_array_equal(table.lx.isna(), ages > 47)

    def test_missing_young_ages(self):
        table = warned(frame([0, 1, 2, 3], mx=[np.nan, np.nan, 0.1, 0.1]), "youngest")
        assert_allclose(table.ex, [np.nan, np.nan, 10, 10])
        assert table.lx[2] == 100_000

    def test_table_that_ends_in_certain_death(self):
        table = jm.life_table(frame([117, 118, 119], False, qx=[0.95, 0.9, 1]))
        assert_sound(table)
        assert table.ex.tolist() == pytest.approx([0.555, 0.6, 0.5])
        assert_sound(warned(frame([75, 80, 85], False, qx=[0.2, 0.3, 1]), "over 1% reach"))

    def test_survivors_that_reach_zero(self):
        table = warned(frame([80, 85, 90, 95, 100], False, lx=[621, 117, 10, 0, 0]), "extrapolated", radix=621)
        assert_sound(table)
        assert_allclose(table.lx, [621, 117, 10, 0, 0])
        assert_sound(warned(frame([2, 3, 4], False, lx=[100, 90, 0]), "extrapolated"))

    def test_gap_in_level_survivors(self):
        assert_sound(warned(frame(range(90, 98), lx=[0.9, 0.7, *[np.nan] * 4, 0.7, 0.3]), "lx are interpolated"))


class TestHmdMethod:
    @pytest.mark.parametrize(("sparse_from", "start"), [(70, 80), (88, 88), (100, 95)])
    def test_smoothing_starts_where_either_sex_has_few_deaths(self, sparse_from, start):
        women = kannisto_counts(1e6, sex="female")
        women["deaths"] *= 1 + 0.02 * (-1) ** women.age
        men = kannisto_counts(np.where(np.array(SINGLE) < sparse_from, 1e6, 100), sex="male")
        table = jm.life_table(pd.concat([women, men]), method="hmd")
        assert_array_equal(table.mx[:111] != women.deaths / women.exposure, women.age >= start)
        assert_allclose(table.mx[111:], kannisto(men.age + 0.5), rtol=1e-5)

    def test_both_sexes_are_weighted_by_exposure(self):
        share = 1 / (1 + np.exp(-0.03 * (np.array(SINGLE) - 70)))
        women = kannisto_counts(1e4 * share, sex="female")
        men = kannisto_counts(1e4 * (1 - share), a=0.09, sex="male")
        for part, deaths in (women, 200), (men, 1500):
            part.loc[0, "deaths"] = deaths
        both = women.assign(sex="total", deaths=women.deaths + men.deaths, exposure=1e4)
        table = jm.life_table(pd.concat([women, men, both]), method="hmd").set_index(["sex", "age"])
        assert_allclose(table.mx["total"], both.deaths / both.exposure, rtol=1e-5)
        assert table.ax["total", 0] == pytest.approx((200 * 0.31411 + 1500 * 0.29915) / 1700)

    def test_one_sex(self):
        table = warned(kannisto_counts(50.0, sex="male"), "both females and males", method="hmd")
        assert_allclose(table.mx, kannisto(table.age + 0.5), rtol=1e-5)

    def test_rates_alone(self):
        ages = np.array(SINGLE)
        table = warned(frame(ages, mx=np.where(ages < 92, kannisto(ages + 0.5), np.nan)), "rates alone", method="hmd")
        assert_allclose(table.mx, kannisto(ages + 0.5), rtol=1e-4)

    def test_early_open_age_gets_the_curves_expectancy(self):
        table = warned(kannisto_counts(50.0, list(range(91))), "both females and males", method="hmd")
        expected = quad(lambda t: ((1 - kannisto(90 + t)) / (1 - kannisto(90))) ** (1 / 0.12), 0, 80)[0]
        assert table.ex[90] == pytest.approx(expected, abs=0.005)

    def test_age_groups(self):
        expected = kannisto(np.add(GROUPS, 2.5))
        table = warned(frame(GROUPS, deaths=100 * expected, exposure=100), "need single ages", method="hmd")
        assert_allclose(table.mx, expected, rtol=1e-5)

    def test_too_few_deaths_leave_the_rates_alone(self):
        given = kannisto_counts(50.0).assign(deaths=lambda table: table.deaths.where(table.age < 81, 0))
        table = warned(given, "not smoothed", method="hmd")
        assert_allclose(table.mx[:81], kannisto(np.arange(81) + 0.5))
        assert_sound(table)

    def test_needs_old_ages(self):
        with pytest.raises(jm.InputError, match="ages 80 and over"):
            jm.life_table(frame(range(81), mx=0.1), method="hmd")
