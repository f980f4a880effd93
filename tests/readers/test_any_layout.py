"""One known table laid out in many ways.

The rule: no column or row of numbers is dropped, merged or taken for another quantity without a word, whatever
options are given; and the advice in an error, if followed, gives the right result.
"""

import itertools
import random

import numpy as np
import pytest
from made_files import as_text, read, xlsx

import jaxmort as jm
from jaxmort.remedies import Option, message_of

AGES = [60, 61, 62, 63]
LEVELS = {"group": ["North", "South"], "sex": ["female", "male"], "year": [2019, 2020]}
POPULATIONS = list(itertools.product(*LEVELS.values()))
WORDS = [
    {"age": "Age", "female": "Females", "male": "Males", "deaths": "Deaths", "exposure": "Exposure"},
    {"age": "x", "female": "Women", "male": "Men", "deaths": "Dx", "exposure": "Person-years", "qx": "q(x)"},
    {"age": "Edad", "female": "Mujeres", "male": "Hombres", "deaths": "Defunciones", "exposure": "Exposición"},
    {"age": "Alter", "female": "weiblich", "male": "männlich", "qx": "Sterbewahrscheinlichkeit", "lx": "Überlebende"},
    {"age": "Ålder", "female": "kvinnor", "male": "män", "deaths": "Döda", "exposure": "Risktid", "mx": "Dödstal"},
]
TITLES = [[], [["Table 3. Mortality by age"]], [["Mortality", "by age"], []], [["Source: an office"], ["Base", 100]]]
HOLDINGS = [("deaths", "exposure"), ("mx",), ("qx",), ("mx", "qx", "lx"), ("lx", "qx")]
SEEDS = range(60)


def truth(population, age, quantity):
    """No two figures are alike, so each shows where it came from."""
    serial = 10 * POPULATIONS.index(population) + age - 60
    figures = {"deaths": 100 + serial, "exposure": 9000.5 + serial, "lx": 90_000 - 7 * serial}
    return (figures | {"mx": (100 + serial) / 10_000, "qx": (200 + serial) / 10_000})[quantity]


def header_rows(columns, rng):
    """A row for each level of the columns, with labels repeated or written once, as merged cells are."""
    merged = rng.random() < 0.7
    return [
        [
            None if merged and i and column[: level + 1] == columns[i - 1][: level + 1] else column[level]
            for i, column in enumerate(columns)
        ]
        for level in range(len(columns[0]))
    ]


def lay_out(rng, held, named=True):
    """Rows of cells. Each key, and the quantity, runs down the rows or across the header in any order."""
    words, levels = rng.choice(WORDS), LEVELS | ({"measure": list(held)} if named else {})
    order = rng.sample(list(levels), len(levels))
    across = order[: rng.randint(0 if named else 2, len(order))]
    if across == ["group"] or (across and "measure" not in across and "group" in across and len(across) < 2):
        across = []
    down = [name for name in order if name not in across]

    def figure(labels, age):
        return truth(tuple(labels[key] for key in LEVELS), age, labels.get("measure", held[0]))

    def say(labels):
        return [words.get(label, label) for label in labels]

    columns = list(itertools.product(*(levels[name] for name in across)))
    head = header_rows([say(column) for column in columns], rng) if across else [["Value"]]
    stub = rng.choice([0, len(head) - 1])
    names = [*down, words["age"]]
    head = [(names if i == stub else [None] * len(names)) + row for i, row in enumerate(head)]
    body = [
        [*say(labels), age, *(figure(dict(zip(down + across, labels + column)), age) for column in columns)]
        for labels in itertools.product(*(levels[name] for name in down))
        for age in AGES
    ]
    if rng.random() < 0.3:
        for level, row in enumerate(header_rows([row[: len(names)] for row in body], random.Random(1))):
            for cells, label in zip(body, row):
                cells[level] = label
    return [*rng.choice(TITLES), *head, *body]


def in_blocks(rng, held):
    """A block for each population under a caption, each perhaps continued in a second panel."""
    words, gap = rng.choice(WORDS), [None] * rng.randint(0, 1)
    panels = rng.choice([[AGES], [AGES[:2], AGES[2:]], [AGES[:3], AGES[3:]]])
    rows = [[] for _ in range(2 + len(panels[0]))]
    for population, ages in itertools.product(rng.sample(POPULATIONS, len(POPULATIONS)), panels):
        caption = [None] * (len(held) + 1)
        caption[0] = " ".join(str(words.get(label, label)) for label in population)
        block = [caption, [words.get(name, name) for name in ("age", *held)]]
        block += [[age, *(truth(population, age, quantity) for quantity in held)] for age in ages]
        for row, cells in itertools.zip_longest(rows, block, fillvalue=[None] * len(caption)):
            row += cells + gap
    return [*rng.choice(TITLES), *rows]


def saved(rows, rng):
    return xlsx({"Table": rows}) if rng.random() < 0.15 else as_text(rows, rng.choice(",,;\t"))


def assert_whole(data, quantities):
    """Every population is there, with the true figures of the right quantities at the right ages."""
    english = {word: name for words in WORDS for name, word in words.items()}
    assert (list(data.values), sorted(data.keys), len(data)) == (list(quantities), list(LEVELS), len(POPULATIONS))
    assert data.edges.tolist() == [[*AGES, 64]]
    for i, labels in enumerate(data.index.reorder_levels(list(LEVELS))):
        population = tuple(english.get(label, label) for label in labels)
        for quantity in quantities:
            np.testing.assert_allclose(data.values[quantity][i], [truth(population, age, quantity) for age in AGES])


def best_of(held):
    return held if "deaths" in held else [next(rate for rate in ("mx", "qx", "lx") if rate in held)]


@pytest.mark.parametrize("layout", [lay_out, in_blocks])
def test_every_layout_gives_the_whole_table(layout):
    for seed in SEEDS if layout is lay_out else SEEDS[:12]:
        rng = random.Random(seed)
        rows = layout(rng, held := rng.choice(HOLDINGS))
        print(seed, as_text(rows[:8]))
        data, said = read(saved(rows, rng))
        assert_whole(data, best_of(held))
        assert not said or (len(held) > len(data.values) and "left out those of" in said)


def test_no_option_loses_or_mistakes_a_figure_without_a_word():
    read_silently = 0
    for seed in SEEDS:
        rng = random.Random(seed)
        rows = rng.choice([lay_out] * 4 + [in_blocks])(rng, held := rng.choice(HOLDINGS))
        role, name = rng.choice(held), rng.choice([cell for row in rows[:6] for cell in row if isinstance(cell, str)])
        options = rng.choice(
            [
                {"quantity": rng.choice(["mx", "qx", "lx", "deaths"])},
                {"columns": {role: role}},
                {"columns": {"age": name}},
                {"by": rng.sample(list(LEVELS), rng.randint(1, 3))},
            ]
        )
        print(seed, options, as_text(rows[:8]))
        try:
            data, said = read(saved(rows, rng), **options)
        except jm.InputError:
            continue
        if not said:
            read_silently += 1
            assert_whole(data, list(data.values))
    assert read_silently > len(SEEDS) / 5


def test_the_advice_of_an_error_leads_to_the_table():
    """The user knows what the figures are and their scale, and picks those among the choices that are offered."""
    for seed in SEEDS[:30]:
        rng = random.Random(seed)
        quantity = rng.choice(["mx", "qx", "lx"])
        per = 1 if quantity == "lx" else rng.choice([1, 1000, 100_000])
        rows = lay_out(rng, [quantity], named=False)
        rows = [[round(cell * per, 9) if isinstance(cell, float) else cell for cell in row] for row in rows]
        print(seed, as_text(rows[:8]))
        content, options, known = saved(rows, rng), {}, {"quantity": quantity, "per": per, "decimal": "."}
        while True:
            try:
                data, said = read(content, **options)
                break
            except jm.InputError as error:
                offered = [part for part in message_of(error).parts if isinstance(part, Option)]
                helpful = [part.name for part in offered if known.get(part.name) in part.choices]
                assert helpful, error  # noqa: PT017
                options[helpful[0]] = known.pop(helpful[0])
        assert_whole(data, [quantity])
        assert "quantity" in options
        assert not said


@pytest.mark.parametrize(
    ("text", "options", "lost"),
    [
        ("age,Male,Female\n60,0.02,0.01\n61,0.03,0.015\n", {"columns": {"qx": "Male"}}, "'Female'"),
        ("age,mx,mx_smokers\n60,0.02,0.04\n61,0.03,0.06\n", {}, "'mx_smokers'"),
        ("age,mx,Death rate\n60,0.02,0.04\n61,0.03,0.06\n", {}, "'Death rate'"),
        ("age,deaths,exposure,Lapses\n60,2,90,7\n61,3,80,4\n", {}, "'Lapses'"),
        ("age,Male,Female,Insured\n60,0.02,0.01,0.005\n61,0.03,0.015,0.006\n", {"quantity": "qx"}, "'Insured'"),
        ("age,2020,2021,ex\n60,0.02,0.01,21\n61,0.03,0.015,20\n", {"quantity": "qx"}, "'ex'"),
        ("Survivors\nage,2020,2021\n60,0.9,0.8\n61,0.8,0.7\n", {"quantity": "qx"}, "speaks of lx"),
        (
            "Age,Males,Females,,Duration,Up,Down\n50,.2,.1,,1,.7,.6\n51,.3,.2,,2,.4,.3\n52,.4,.3,,3,.2,.1\n",
            {"quantity": "qx"},
            "'Up'",
        ),
        ("Age,Rich,Poor,,Age,Boys\n50,.2,.1,,0,.7\n51,.3,.2,,1,.4\n", {"quantity": "qx"}, "'Boys'"),
        ("age,Expected deaths 2020,Exposure 2020\n60,1,90\n61,2,80\n", {}, "are taken as deaths"),
        ("a,b,c\n1,2.5,3\n2,2.5,4\n3,1.5,4\n\nage,mx\n60,0.1\n61,0.2\n", {}, "figures above the header"),
    ],
)
def test_what_is_left_out_is_named(text, options, lost):
    assert lost in read(text, **options)[1]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("age,mx,,age,mx\n60,0.02,,60,0.01\n61,0.03,,61,0.015\n", {}, "names each, such as Males"),
        ("age,mx,mx\n60,0.02,0.01\n61,0.03,0.015\n", {"columns": {"mx": "mx"}}, "says whose each is"),
        ("age,mx\n60,0.02\n61,0.03\nage,qx\n62,0.04\n", {}, "line 4: another header"),
        ("age,mx\n2020,\n0,0.1\n1,0.2\n", {}, "line 2: a year stands among the ages"),
        ("Age,2020,2020\n60,0.02,0.01\n61,0.03,0.015\n", {"quantity": "mx"}, "two columns for 2020"),
        ("indicator,age,value\nex,60,21\nex,61,20\nqx,60,.1\nqx,61,.2\n", {"quantity": "mx"}, "none is known to be mx"),
        ("indicator,age,value\nA,60,.3\nA,61,.4\nB,60,.1\nB,61,.2\n", {"quantity": "mx"}, "columns={'mx': ...}"),
    ],
)
def test_what_cannot_be_told_apart_is_refused(text, options, cause):
    with pytest.raises(jm.InputError, match=cause):
        read(text, **options)
