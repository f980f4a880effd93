"""Small made-up tables in the layouts of statistical offices and databases."""

import numpy as np
import pandas as pd
import pytest
from made_files import at, grid, read, xlsx

import jaxmort as jm

INF = np.inf
WHO = """,,"2019","2019","2015","2015"
"Indicator","Age Group"," Male"," Female"," Male"," Female"
"nMx - age-specific death rate between ages x and x+n","&lt;1 year","0.05","0.04","0.06","0.045"
"nMx - age-specific death rate between ages x and x+n","1-4 years","0.011","0.009","0.012","0.01"
"nMx - age-specific death rate between ages x and x+n","5+ years","0.021","0.019","0.022","0.02"
"ndx - number of people dying between ages x and x+n","&lt;1 year","4800","3900","5700","4300"
"nLx - person-years lived between ages x and x+n","&lt;1 year","96000","97000","95000","96500"
"ex - expectation of life at age x","&lt;1 year","50","54","48","52"
"""
WHO_LONG = "IndicatorCode,Indicator,Location,Period,Dim1 type,Dim1,Dim2 type,Dim2,FactValueNumeric,Value\n" + "".join(
    f"{code},{name},Utopia,2019,Sex,{sex},Age Group,{age},{value * more},{value * more:.2f}\n"
    for code, name, value in [
        ("LIFE_30", "nqx - probability of dying between ages x and x+n", 0.004),
        ("LIFE_35", "ex - expectation of life at age x", 30),
    ]
    for sex, more in [("Male", 2), ("Female", 1)]
    for age in ["<1 year", "1-4 years", "5+ years"]
)
CANADA = (
    '"REF_DATE","GEO","DGUID","Age group","Sex","Element","UOM","VECTOR","COORDINATE","VALUE","STATUS","DECIMALS"\n'
    + "".join(
        f'"2018/2020","Canada","2016A","{age}","{sex}","{name}","Number","v{i}{j}{k}","1.{i}.{j}.{k}","{value * j}","","5"\n'
        for i, age in enumerate(["0 years", "1 year", "2 years and over"])
        for j, sex in enumerate(["Females", "Males"], 1)
        for k, (name, value) in enumerate(
            [
                ("Number of survivors at age x (lx)", 50000),
                ("Number of deaths between age x and x+1 (dx)", 200),
                ("Death probability between age x and x+1 (qx)", 0.004),
                ("Margin of error of the death probability (m.e.(qx))", 0.0002),
                ("Number of life years lived between age x and x+1 (Lx)", 49000),
                ("Life expectancy (in years) at age x (ex)", 40),
            ]
        )
    )
)
GBD = (
    "measure_id,measure_name,location_name,sex_name,age_id,age_name,metric_id,metric_name,year,val,upper,lower\n"
    + "".join(
        f"{m},{measure},Utopia,Male,{a},{age},{u},{unit},2019,{value * (a + 1)},{value * (a + 2)},{value * a}\n"
        for m, measure in enumerate(["Deaths", "YLLs (Years of Life Lost)"], 1)
        for a, age in enumerate(["<1 year", "1-4 years", "5 plus", "<5 years", "All ages", "Age-standardized"])
        for u, (unit, value) in enumerate([("Number", 50 * m), ("Percent", 1), ("Rate", 400 * m)])
    )
)
EUROSTAT_TSV = """freq,indic_de,sex,age,geo\\TIME_PERIOD\t2021 \t2022\x20
A,DEATHRATE,T,Y1,XX\t0.0002 \t0.0003 ep
A,DEATHRATE,T,Y2,XX\t: \t0.0001 p
A,DEATHRATE,T,Y_GE2,XX\t0.012 b\t0.011\x20
A,DEATHRATE,T,Y_GE3,XX\t: c\t0.013 p
A,DEATHRATE,T,Y_LT1,XX\t0.003 \t0.0031 p
A,PROBSURV,T,Y_LT1,XX\t0.997 \t0.9969 p
A,PYLIVED,T,Y_LT1,XX\t99800 \t99790 p
"""
SDMX = "DATAFLOW,LAST UPDATE,freq,indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n" + "".join(
    f"ESTAT:DEMO_MLIFETABLE(1.0),01/01/25 23:00:00,A,{name},{sex},{age},XX,2021,{value * more},{'p' * (more - 1)}\n"
    for name, value in [("LIFEXP", 40), ("PROBDEATH", 0.004), ("SURVIVORS", 50000)]
    for sex, more in [("F", 1), ("M", 2)]
    for age in ["Y1", "Y_GE2", "Y_LT1"]
)
WONDER = """"Notes"\t"Five-Year Age Groups"\t"Five-Year Age Groups Code"\t"Sex"\t"Sex Code"\tDeaths\tPopulation\tCrude Rate
\t"< 1 year"\t"1"\t"Female"\t"F"\t30\t6000\t500.0
\t"< 1 year"\t"1"\t"Male"\t"M"\t40\t6200\t645.2
"Total"\t"< 1 year"\t"1"\t\t\t70\t12200\t573.8
\t"1-4 years"\t"1-4"\t"Female"\t"F"\t11\t24000\tUnreliable
\t"1-4 years"\t"1-4"\t"Male"\t"M"\t12\t25000\tUnreliable
"Total"\t"1-4 years"\t"1-4"\t\t\t23\t49000\t46.9
\t"Not Stated"\t"NS"\t"Male"\t"M"\t10\tNot Applicable\tNot Applicable
"Total"\t\t\t\t\t103\t61200\t168.3
"---"
"Dataset: made up, 1999-2020"
"Group By: Five-Year Age Groups; Sex"
"""
SPAIN = "Sexo;Edad;Funciones;Periodo;Total\n" + "".join(
    f"{sex};{age};{name};2022;{value}\n"
    for sex, rate in [("Ambos sexos", "2,5"), ("Hombres", "2,75"), ("Mujeres", "2,25")]
    for age in ["0 años", "1 año", "2 y más años"]
    for name, value in [("Tasa de mortalidad", rate), ("Supervivientes", "99.750,5"), ("Esperanza de vida", "83,1")]
)
PX = """CHARSET="ANSI";
TITLE="Dödsrisker efter kön, ålder och år";
CONTENTS="Dödsrisker";
UNITS="andel";
STUB="kön","ålder";
HEADING="år";
VALUES("kön")="män","kvinnor";
VALUES("ålder")="0 år",
"1+ år";
VALUES[en]("sex")="men","women";
VALUES("år")="2020","2021";
DATA=
0.003 0.0031
1 1
0.002 ".."
1 1;
"""
BY_SEX = {"female": 0.01, "male": 0.02}

# The text, options, the kind of data, its edges, the values at the first age, and the words of any warning.
TABLES = {
    "WHO": (WHO, {}, "mx", [0, 1, 5, INF], {("female", 2015): 0.045, ("female", 2019): 0.04, ("male", 2015): 0.06, ("male", 2019): 0.05}, "left out those of 'ndx"),
    "WHO, long": (WHO_LONG, {}, "qx", [0, 1, 5, INF], {(2019, "Female"): 0.004, (2019, "Male"): 0.008}, "left out those of 'ex"),
    "Canada": (CANADA, {}, "qx", [0, 1, 2, INF], {"Females": 0.004, "Males": 0.008}, "Margin of error"),
    "Canada, lx": (CANADA, {"quantity": "lx"}, "lx", [0, 1, 2, INF], {"Females": 5e4, "Males": 1e5}, "Death probability"),
    "GBD": (GBD, {"per": 100_000}, "mx", [0, 1, 5, INF], {2019: 0.004}, "left out the ages '0-4'"),
    "SDMX": (SDMX, {}, "qx", [0, 1, 2, INF], {"F": 0.004, "M": 0.008}, "flags (p)"),
    "SDMX with labels": (SDMX.replace(",F,", ",F:Females,").replace("Y_GE2", "Y_GE2:2 years or over").replace("PROBDEATH", "PROBDEATH:Probability"), {}, "qx", [0, 1, 2, INF], {"F": 0.004, "M": 0.008}, "LIFEXP"),
    "open class": ("freq,unit,sex,age,geo\\TIME_PERIOD\t2021\nA,NR,F,TOTAL,XX\t.6\nA,NR,F,Y1,XX\t.2\nA,NR,F,Y2,XX\t:\nA,NR,F,Y_LT1,XX\t.1\nA,NR,F,Y_OPEN,XX\t.3\n", {"quantity": "mx"}, "mx", [0, 1, 2, INF], {("XX", "female", 2021): 0.1}, "the total"),
    "WONDER": (WONDER, {}, "counts", [0, 1, 5], {"Female": (30, 6000), "Male": (40, 6200)}, "subtotals (2 in all)"),
    "Spain": (SPAIN, {"per": 1000}, "mx", [0, 1, 2, INF], {"Ambos sexos": 0.0025, "Hombres": 0.00275, "Mujeres": 0.00225}, "'Supervivientes'"),
    "PC-Axis": (PX.replace('".."', "0.0021"), {}, "qx", [0, 1, INF], {("kvinnor", 2020): 0.002, ("kvinnor", 2021): 0.0021, ("män", 2020): 0.003, ("män", 2021): 0.0031}, ""),
    "PxWeb, contents and years": ('"Livslängdstabell"\n\n"kön","ålder","Dödsrisker (promille) 2020","Dödsrisker (promille) 2021","Återstående medellivslängd 2020"\n"män","0 år",2.5,2.25,80\n"män","1 år",0.2,0.3,79\n', {}, "qx", [0, 1, 2], {2020: 0.0025, 2021: 0.00225}, ""),
    "PxWeb, total": ('"Death rates by age"\n\n"Age";"Sex";"Total 2020";"Total 2021"\n"On 1st year";"Males";0.003;0.004\n"1 year";"Males";0.0003;0.0002\n', {}, "mx", [0, 1, 2], {("Males", 2020): 0.003, ("Males", 2021): 0.004}, ""),
    "PxWeb, no names": ('"Dødshyppighed efter køn og alder"\n" "," ","2021","2022"\n"Mænd","0 år",0.003,0.004\n"","1 år",0.0003,0.0002\n"Kvinder","0 år",0.001,0.002\n"","1 år",0.0003,0.0002\n', {}, "qx", [0, 1, 2], {("Kvinder", 2021): 0.001, ("Kvinder", 2022): 0.002, ("Mænd", 2021): 0.003, ("Mænd", 2022): 0.004}, ""),
    "ages outside sexes": ("Age,Sex,mx\n60,female,0.01\n,male,0.02\n61,female,0.03\n,male,0.04\n", {}, "mx", [60, 61, 62], BY_SEX, ""),
    "wrapped header": ("Idades;Probabilidades de Morte;Óbitos;l ( X );L (X, N)\nExatas;entre Duas Idades Exatas;D (X, N);;\n(X);Q (X, N) (Por Mil);;;\n0;12,5;1250;100000;98900\n1 ou mais;1000;98750;98750;7000000\n", {}, "qx", [0, 1, INF], {(): 0.0125}, ""),
    "described columns": ("Age (years),Probability of dying between ages x and x + 1,Number surviving to age x,Person-years lived between ages x and x + 1\n0–1,0.006,100000,99500\n1–2,0.0004,99400,99380\n2 and over,1,99360,7000000\n", {}, "qx", [0, 1, 2, INF], {(): 0.006}, ""),
    "centred labels": (",,Males,,,Females,\nAge,mx,qx,lx,mx,qx,lx\n60,.02,.019,900,.01,.009,950\n61,.03,.029,880,.02,.019,940\n", {}, "mx", [60, 61, 62], BY_SEX, ""),
    "numbered columns": ("Age,Males,,Females,\n,qx,lx,qx,lx\n(1),(2),(3),(4),(5)\n60,.02,900,.01,950\n61,.03,880,.02,940\n", {}, "qx", [60, 61, 62], BY_SEX, ""),
    "rate as a unit": (",Males,,Females,\n,lx,qx,lx,qx\nAge,no.,rate,no.,rate\n60,900,.02,950,.01\n61,880,.03,940,.02\n", {}, "qx", [60, 61, 62], BY_SEX, ""),
    "footnote letters": ("Exact age,Male,,Female,\n,Death probability a,Number of lives b,Death probability a,Number of lives b\n60,.02,900,.01,950\n61,.03,880,.02,940\n", {}, "qx", [60, 61, 62], BY_SEX, ""),
    "years in long names": ("age,Survivors at age x 2021,Survivors at age x 2022\n0,100,200\n1,90,190\n", {}, "lx", [0, 1, 2], {2021: 100, 2022: 200}, ""),
    "groups like asides": ("Age,Low income,SE,Isle of Man\n60,.01,.02,.03\n61,.02,.03,.04\n", {"quantity": "mx"}, "mx", [60, 61, 62], {"Low income": 0.01, "SE": 0.02, "Isle of Man": 0.03}, ""),
    "keys in each block": ("Males,,,Females,,\nYear,Age,mx,Year,Age,mx\n2020,0,.02,2021,0,.01\n2020,1,.1,2021,1,.2\n", {}, "mx", [0, 1, 2], {(2020, "male"): 0.02, (2021, "female"): 0.01}, ""),
    "title of many words": ("Deaths and exposure by age\nage mx\n60 .01\n61 .02\n", {}, "mx", [60, 61, 62], {(): 0.01}, ""),
    "codes like years": ("Age,A1499,A1500\n60,.01,.02\n61,.02,.03\n", {"quantity": "mx"}, "mx", [60, 61, 62], {"A1499": 0.01, "A1500": 0.02}, ""),
    "formatted years": (',Males,\n\nAge,"2,010",2.02E+03\n60,.01,.02\n61,.02,.03\n', {"quantity": "mx"}, "mx", [60, 61, 62], {("male", 2010): 0.01, ("male", 2020): 0.02}, ""),
    "units below": ("Age,Death rate\nyears,per 1000\n60,0.5\n61,0.7\n", {}, "mx", [60, 61, 62], {(): 0.0005}, ""),
    "letters": ("Edad,H,M\n60,0.02,0.01\n61,0.03,0.02\n", {"quantity": "qx"}, "qx", [60, 61, 62], BY_SEX, ""),
    "total beside groups": ("age,North,Total\n60,0.02,0.01\n61,0.03,0.02\n", {"quantity": "qx"}, "qx", [60, 61, 62], {"North": 0.02, "Total": 0.01}, ""),
    "groups in names": ("age,deaths_north,exposure_north,deaths_south,exposure_south\n60,1,90,2,80\n61,3,70,4,60\n", {}, "counts", [60, 61, 62], {"north": (1, 90), "south": (2, 80)}, ""),
    "total deaths": ("age,Male deaths,Male exposure,Total deaths,Total exposure\n60,1,90,2,180\n61,3,70,4,160\n", {}, "counts", [60, 61, 62], {"male": (1, 90), "total": (2, 180)}, ""),
    "sexes over ages": ("Survivors\n,Males,,,Females,,\nYear,60,61,62,60,61,62\n2020,90,80,70,95,85,75\n", {}, "lx", [60, 61, 62, 63], {(2020, "female"): 95, (2020, "male"): 90}, ""),
    "title with age": ("Age, sex, deaths\nage,2020,2021\n60,0.012,0.011\n61,0.013,0.012\n", {"quantity": "mx"}, "mx", [60, 61, 62], {2020: 0.012, 2021: 0.011}, "speaks of deaths"),
    "rows with M and x": ("Sex,Age,2020,2021\nM,60,0.012,x\nM,61,0.013,0.012\n", {"quantity": "mx"}, "mx", [60, 61, 62], None, "taken as missing"),
    "rows with Deaths": ("Item,Age,2020\nDeaths,60,2\nDeaths,61,3\nPopulation,60,90\nPopulation,61,80\n", {}, "counts", [60, 61, 62], {2020: (2, 90)}, "taken as person-years"),
    "named indicators": ("kind,age,value\nClaims,60,2\nClaims,61,3\nLives,60,90\nLives,61,80\n", {"columns": {"deaths": "Claims", "exposure": "Lives"}}, "counts", [60, 61, 62], {(): (2, 90)}, ""),
    "unrelated block": ("Age,Males Active,Males Retired,,Age,Males\n50,.002,.004,,0,.007\n51,.003,.005,,1,.0004\n", {"quantity": "qx"}, "qx", [50, 51, 52], {"Males Active": 0.002, "Males Retired": 0.004}, "ages of their own"),
    "HMD's title": ('"Ohio, Life tables (period 1x1), Males"\nYear,Age,m(x),q(x)\n2000,0,0.007,0.0069\n2000,1+,0.01,1\n', {}, "mx", [0, 1, INF], {2000: 0.007}, ""),
}  # fmt: skip


@pytest.mark.parametrize("name", TABLES)
def test_tables(name):
    text, options, kind, edges, first, words = TABLES[name]
    data, said = read(text, **options)
    assert (data.kind, data.edges.tolist()) == (kind, [edges])
    if first is None:
        assert at(data, edges[1]) == {("M", 2020): 0.013, ("M", 2021): 0.012}
    else:
        assert at(data, edges[0]) == first
    assert words in said if words else not said


def test_eurostat_keeps_the_finest_ages_of_each_year():
    data, said = read(EUROSTAT_TSV)
    rows = data.to_frame().dropna()
    assert rows.query("year == 2021")[["age", "width", "mx"]].to_numpy().tolist() == [
        [0, 1, 0.003],
        [1, 1, 0.0002],
        [2, INF, 0.012],
    ]
    assert rows.query("year == 2022")["mx"].tolist() == [0.0031, 0.0003, 0.0001, 0.013]
    assert data.index.tolist() == [("XX", "total", 2021), ("XX", "total", 2022)]
    assert all(words in said for words in ["flags (b, ep, p)", "'PROBSURV', 'PYLIVED'", "left out the ages '2+'"])


@pytest.mark.parametrize(("text", "advice"), [(GBD, "per=100000"), (SPAIN, "per=1000")])
@pytest.mark.filterwarnings("ignore::jaxmort.DataWarning")
def test_the_likeliest_scale_is_advised_first(text, advice):
    with pytest.raises(jm.InputError, match=advice + r"\b"):
        read(text)


@pytest.mark.parametrize(
    "lines",
    [
        "Grupo de edad;Defunciones;Años-persona|Menos de 1 año|De 1 a 4 años|5 y más años|Todas las edades",
        "Faixa etária;Óbitos;Exposição|Menor de 1 ano|1 a 4 anos|5 anos ou mais|Total",
        "Âge;Décès;Personnes-années|Moins d’un an|De 1 à 4 ans|5 ans et plus|Tous âges",
        "Altersgruppe;Gestorbene;Personenjahre|unter 1 Jahr|1 bis unter 5 Jahre|5 Jahre und älter|Insgesamt",
        "Età;Decessi;Esposizione|fino a 0 anni|da 1 a 4 anni|5 anni e oltre|Totale",
        "Leeftijd;Overledenen;Persoonsjaren|0 jaar|1 tot 5 jaar|5 jaar of ouder|Totaal",
        "Ålder;Döda;Risktid|0 år|1-4 år|5+ år|Totalt",
        "Alder;Døde;Personår|under 1 år|1-4 år|5 år og derover|I alt",
        "Alder;Antall døde;Personår|0 år|1-4 år|5 år eller eldre|Alle aldre",
        "Ikä;Kuolleet;pyrs|alle 1|1 - 4|5 -|Yhteensä",
        "Aldur;Dánir;pyrs|Á 1. ári|1-4 ára|5 ára og eldri|Alls",
    ],
)
def test_languages(lines):
    header, *ages = lines.split("|")
    data, said = read("\n".join([header, *(f"{age};{n};100" for n, age in enumerate(ages, 1))]))
    assert (data.edges.tolist(), data.values["deaths"].tolist()) == ([[0, 1, 5, INF]], [[1, 2, 3]])
    assert "line 5: left out the total" in said


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        ("Early Neonatal|Late Neonatal|Post Neonatal|1 to 4", [0, 7 / 365, 28 / 365, 1, 5]),
        ("<28 days|1-5 months|6-11 months|<1 year|12-23 months|2-4 years", [0, 28 / 365, 0.5, 1, 2, 5]),
    ],
)
def test_parts_of_the_first_years(labels, edges):
    data, _ = read("measure,age,val\n" + "".join(f"Death rate,{label},0.01\n" for label in labels.split("|")))
    np.testing.assert_allclose(data.edges, [edges])


@pytest.mark.parametrize("labels", [("f", "m", "b"), ("Mujeres", "Hombres", "Ambos sexos")])
def test_both_sexes_are_known_by_any_name(labels):
    def table(sexes):
        return pd.DataFrame(
            {"sex": np.repeat(sexes, 2), "age": ["0", "1+"] * 3, "deaths": [1, 2, 3, 4, 4, 6], "exposure": 50}
        )

    assert jm.read(table(labels)).pool("sex").values["deaths"].tolist() == [[4, 6]]
    with np.testing.assert_no_warnings():
        found, english = (jm.life_table(table(sexes)) for sexes in (labels, ("female", "male", "total")))
    assert sorted(found["ax"]) == sorted(english["ax"])


def test_a_frame_with_levels_of_columns():
    columns = pd.MultiIndex.from_product([[2020, 2021], ["Males", "Females"], ["deaths", "exposure"]])
    frame = pd.DataFrame([[1, 10, 2, 20, 3, 30, 4, 40]] * 2, pd.Index([60, 61], name="age"), columns)
    expected = {("male", 2020): (1, 10), ("female", 2020): (2, 20), ("male", 2021): (3, 30), ("female", 2021): (4, 40)}
    assert at(jm.read(frame), 60) == expected


def sheets(*names):
    return xlsx({name: grid(f"Alter,2020\n60,{n / 100}\n61,{n / 100}") for n, name in enumerate(names, 1)})


def test_the_names_of_sheets():
    data, _ = read(sheets("M", "F", "U"), quantity="qx")
    assert at(data, 60) == {("male", 2020): 0.01, ("female", 2020): 0.02, ("U", 2020): 0.03}
    assert read(sheets("2020", "Projected"), quantity="qx")[0].keys == ["year", "sheet"]
    data, said = read(sheets("ex", "lx", "qx"))
    assert (data.kind, at(data, 60)) == ("qx", {2020: 0.03})
    assert "left out 'ex', 'lx'" in said
    assert at(read(sheets("ex", "lx", "qx"), quantity="lx")[0], 60) == {2020: 0.02}
    data, _ = read(sheets("Deaths male", "Deaths female", "Exposure female", "Exposure male"))
    assert at(data, 60) == {("male", 2020): (0.01, 0.04), ("female", 2020): (0.02, 0.03)}


@pytest.mark.parametrize(
    "header",
    [
        "Age,Total,,Urban,\n,Males,Females,Males,Females\n60,.1,.2,.3,.4\n61,.5,.5,.5,.5\n",
        "Age,Males,,Females,\n,Total,Urban,Total,Urban\n60,.1,.3,.2,.4\n61,.5,.5,.5,.5\n",
    ],
)
def test_a_total_beside_a_row_of_sexes_is_a_group(header):
    expected = {("Total", "male"): 0.1, ("Total", "female"): 0.2, ("Urban", "male"): 0.3, ("Urban", "female"): 0.4}
    assert at(read(header, quantity="qx")[0], 60) == expected


def test_a_scale_within_the_names_of_groups():
    data, _ = read("Age,Male smoker 1000qx,Female smoker 1000qx\n30,0.9,0.5\n31,0.95,0.6\n", quantity="qx")
    assert sorted(at(data, 30).values()) == [0.0005, 0.0009]
