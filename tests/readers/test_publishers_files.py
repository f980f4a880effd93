"""Files as their publishers give them. Expected figures were read off the files."""

import numpy as np
import pytest

import jaxmort as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmort.DataWarning")


@pytest.fixture
def formats(shared):
    return shared / "formats"


def cell(data, age, **keys):
    one = data.select(age=age, **keys)
    assert len(one) == 1
    return {"width": one.edges[0, 1] - one.edges[0, 0]} | {name: array[0, 0] for name, array in one.values.items()}


@pytest.mark.parametrize(
    ("files", "keys", "age", "expected"),
    [
        ("AUS/*s_1x10.txt", {"year": "1921-1929", "sex": "male"}, 1, (1, 6566.11, 580183.13)),
        ("AUS/*s_5x1.txt", {"year": 1921, "sex": "female"}, 1, (4, 1405.49, 232636.15)),
        ("AUS/[DE]*s_5x5.txt", {"year": "2015-2016", "sex": "total"}, 110, (np.inf, 3.75, 2.03)),
        ("JMD", {"country": "Japan", "year": 2024, "sex": "male"}, 110, (np.inf, 7.0, 4.16)),
    ],
)
def test_hmd_counts(formats, files, keys, age, expected):
    data = jm.read(formats / files)
    assert data.keys == ["country", "sex", "year"]
    assert cell(data, age, **keys) == dict(zip(["width", "deaths", "exposure"], expected))


@pytest.mark.parametrize(
    ("file", "keys", "age", "expected"),
    [
        ("AUS/Mx_1x1.txt", {"year": 2016, "sex": "female"}, 110, {"width": np.inf, "mx": 1.901099}),
        ("AUS/Mx_1x1.txt", {"year": 2016, "sex": "male"}, 110, {"width": np.inf, "mx": np.nan}),
        ("AUS/fltper_5x1.txt", {"country": "Australia", "sex": "female", "year": 1921}, 1, {"width": 4, "mx": 0.00602}),
        ("other/USA.fltper_5x1.txt", {"country": "USA", "sex": "female", "year": 1933}, 0, {"width": 1, "mx": 0.05451}),
        (
            "other/WPP2024_life_table_abridged_extract.csv.gz",
            {"country": "World", "sex": "male", "year": 2019},
            1,
            {"width": 4, "mx": 0.00259143},
        ),
        (
            "other/WPP2024_life_table_complete_extract.csv.gz",
            {"ISO3_code": "JPN", "sex": "total", "year": 2023},
            100,
            {"width": np.inf, "mx": 0.42239998},
        ),
        ("other/PerLifeTables_F_Hist_TR2020.csv", {"sex": "female", "year": 2017}, 119, {"width": 1, "qx": 0.895041}),
        ("other/t17.csv", {}, 1, {"width": 1, "qx": 0.00042}),
        ("other/t17.xml", {}, 5, {"width": 1, "qx": 0.00030}),
    ],
)
def test_rates(formats, file, keys, age, expected):
    assert cell(jm.read(formats / file), age, **keys) == pytest.approx(expected, rel=1e-12, nan_ok=True)


def test_both_forms_of_an_soa_table_agree(formats):
    assert jm.read(formats / "other/t17.csv").to_frame().equals(jm.read(formats / "other/t17.xml").to_frame())


def test_ons_workbook(formats):
    path = formats / "other/nationallifetables3yearuk.xlsx"
    data = jm.read(path)
    assert (data.keys, len(data)) == (["sex", "year"], 76)
    assert cell(data, 0, sex="male", year="1980-1982") == {"width": 1, "mx": 0.012898}
    assert cell(data, 100, sex="female", year="2016-2018") == {"width": 1, "mx": 0.418193}
    one = jm.read(path, sheet="2016-2018", columns={"qx": "qx"})
    assert cell(one, 0, sex="female") == {"width": 1, "qx": 0.003547}


def test_a_life_table_gives_the_column_asked_for(formats):
    assert cell(jm.read(formats / "AUS/fltper_5x1.txt", columns={"lx": "lx"}), 1, year=1921)["lx"] == 94250
    ssa = jm.read(formats / "other/PerLifeTables_F_Hist_TR2020.csv", columns={"lx": "l(x)"})
    assert cell(ssa, 1, year=1900)["lx"] == 88031


def test_cohort_rates_with_exposures_give_counts(formats):
    rates, counts = jm.read(formats / "AUS/cMx_5x5.txt"), jm.read(formats / "AUS/c*_5x5.txt")
    assert (rates.kind, counts.kind, counts.keys) == ("mx", "counts", ["country", "sex", "cohort"])
    fields = {}
    for name in ("cMx", "cExposures"):
        lines = (formats / f"AUS/{name}_5x5.txt").read_text().splitlines()
        fields[name] = float(next(line for line in lines if line.split()[:2] == ["1925-1929", "60-64"]).split()[3])
    expected = {"width": 5, "deaths": fields["cMx"] * fields["cExposures"], "exposure": fields["cExposures"]}
    assert cell(counts, 60, cohort="1925-1929", sex="male") == pytest.approx(expected)
    assert np.isnan(cell(counts, 0, cohort="1845-1849", sex="male")["deaths"])


def test_lexis_triangles_are_summed(formats, shared):
    with pytest.warns(jm.DataWarning, match="in only one"):
        data = jm.read([formats / "AUS/Deaths_lexis.txt", shared / "hmd/AUS.Exposures_1x1.txt"])
    assert cell(data, 0, year=1921, sex="female")["deaths"] == pytest.approx(2835.35 + 1006.96)
    assert cell(data, 110, year=2016, sex="female")["deaths"] == 1.73


def test_a_file_without_a_title(formats, shared):
    # The exposures are of an earlier release, with fewer years and other estimates at the oldest ages.
    with pytest.warns(jm.DataWarning, match="in only one|without exposure"):
        data = jm.read([formats / "other/ISL.Deaths_1x1.no_title.txt", shared / "hmd/ISL.Exposures_1x1.txt"])
    assert cell(data, 1, country="ISL", year=1838, sex="male")["deaths"] == 31.78


def test_a_folder_of_many_kinds_gives_the_finest_counts(formats):
    with pytest.warns(jm.DataWarning, match=r"read .*Deaths_5x1.* left out .*E0per"):
        data = jm.read(formats / "AUS")
    assert cell(data, 0, year=1921, sex="male") == {"width": 1, "deaths": 5124.54, "exposure": 66958.13}


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (["AUS/E0per.txt"], "life expectancies alone"),
        (["AUS/Population5.txt"], "population counts"),
        (["AUS/Deaths_5x1.txt", "AUS/Population5.txt"], "population counts"),
        (["AUS/Deaths_lexis.txt"], "deaths alone.*Exposures_1x1"),
        (["AUS/cExposures_5x5.txt"], "exposure alone.*cMx_5x5"),
        (["AUS/Deaths_5x1.txt", "AUS/Exposures_5x5.txt"], "period 5x1 but .* period 5x5"),
        (["AUS/Deaths_5x5.txt", "AUS/cExposures_5x5.txt"], "period 5x5 but .* cohort 5x5"),
        (["AUS/Deaths_lexis.txt", "JMD/Exposures_1x1.txt"], "deaths alone"),
        (["other/ISL.Deaths_1x1.no_title.txt"], "deaths alone"),
        (["other/t1152.xml"], "select table"),
        (["other/12621-0001_de.csv"], "nested Destatis"),
        (["other/ucd_2018-2021_single_age_by_icd_chapter.txt"], "by cause.*suppressed"),
    ],
)
def test_refusals(formats, files, cause):
    with pytest.raises(jm.InputError, match=cause):
        jm.read([formats / file for file in files])


def test_the_whole_database(shared):
    data = jm.read(shared / "hmd")
    assert (len(data.index.unique("country")), data.edges.shape) == (50, (1, 112))
    sexes = data.select(sex=["female", "male"])
    assert (~np.isnan(sexes.values["deaths"]).all(axis=1)).sum() == 9712
    assert np.isnan(data.select(country="BEL", year=range(1914, 1919)).values["deaths"]).all()
    assert cell(data, 1, country="BEL", year=1841, sex="male") == {"width": 1, "deaths": 4156, "exposure": 56064.21}


def test_life_tables_of_each_sex_are_stacked(shared):
    data = jm.read(shared / "oracles/SWE.?ltper_1x1.txt").select(year=1751, age=0)
    assert data.values["mx"].ravel().tolist() == [0.21223, 0.24110, 0.22677]


def test_a_column_per_model_level(shared):
    data = jm.read(shared / "oracles/cd_north_female_lx.csv", quantity="lx")
    assert cell(data, 1, group="level_9") == {"width": 4, "lx": 84308}


def test_individual_records(shared):
    old = jm.read(shared / "oracles/oldmort.csv", by="sex")
    assert (len(old.exit), old.event.sum(), old.entry[0], old.exit[0]) == (6495, 1971, 94.51, 95.813)
    assert old.covariates["m.id"].dtype == float
    channing = jm.read(shared / "oracles/channing.csv")
    assert (len(channing.exit), channing.entry[0], channing.exit[0]) == (462, 1042, 1172)
    assert "no time at risk: 4" in repr(channing)
