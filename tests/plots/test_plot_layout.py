"""Panels, the user's options, and what tells lines apart."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import jaxmort as jm

QUICK = {"level": None}


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def covers(box, ax):
    """Whether a box on the page holds any point on or between the drawn vertices, within the axes."""
    for path, transform in [(line.get_path(), line.get_transform()) for line in ax.lines] + [
        (path, each.get_transform()) for each in ax.collections for path in each.get_paths()
    ]:
        points = transform.transform(path.vertices)
        points = np.linspace(points[:-1], points[1:], 10).reshape(-1, 2)
        if any(ax.bbox.contains(*point) for point in points[(points > box.min).all(1) & (points < box.max).all(1)]):
            return True
    return False


def test_ten_countries_by_two_sexes_in_one_call(exact):
    fit, truth = exact
    axes = fit.plot("a", labels={"female": "Women"})
    figure = axes.figure
    assert [ax.get_title("left") for ax in axes] == list("ABCDEFGHIJ")
    assert_allclose([ax.lines[1].get_ydata() for ax in axes], truth["a"].xs("male", level="sex").unstack(), rtol=1e-5)
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) == 1
    assert ([texts(each) for each in figure.legends], {ax.get_legend() for ax in axes}) == ([["Women", "male"]], {None})
    assert (figure.get_supxlabel(), figure.get_supylabel()) == ("Year", "Level of mortality a")
    figure.draw_without_rendering()
    boxes = [each.get_tightbbox() for each in (*axes, *figure.legends, *figure.texts)]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)


@pytest.mark.parametrize("kind", ["rates", "survival", "residuals", "residual_surface", "dx"])
def test_two_keys_give_rows_and_columns_in_the_order_asked(exact, kind):
    options = {} if "residual" in kind else QUICK | {"limit": 2}
    axes = exact[0].plot(kind, panels=("sex", "country"), country=["C", "A"], **options)
    assert [[ax.get_title("left") for ax in row] for row in axes] == [
        ["female, C", "female, A"],
        ["male, C", "male, A"],
    ]
    if kind == "rates":
        assert [line.get_label() for line in axes[1, 0].lines[1::2]] == ["2000", "2011"]
        x, y = axes[1, 0].lines[2].get_data()
        assert_allclose(y, exact[1].loc["C", "male", 2011]["a"] * np.exp(0.1 * x))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("rates", {"country": "A"}),
        ("survival", {"country": "A"}),
        ("a", {"sex": "male"}),
        ("a", {"country": "A"}),
        ("a", {"year": 2000}),
        ("residuals", {}),
    ],
)
def test_no_legend_lies_over_the_data(exact, kind, options):
    ax = exact[0].plot(kind, **options)
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert not covers(box, ax)
    assert ax.figure.bbox.contains(*box.max)


def test_that_check_sees_a_legend_that_the_user_put_on_the_data(exact):
    ax = exact[0].plot("a", sex="male", legend="center", **QUICK)
    ax.figure.draw_without_rendering()
    assert covers(ax.get_legend().get_window_extent(), ax)


def test_many_years_get_a_colour_bar(exact):
    ax = exact[0].plot("hazard", country="A", sex="male", limit=12)
    bar = ax.figure.axes[1]
    assert (bar.get_ylabel(), bar.get_ylim(), len({line.get_color() for line in ax.lines})) == (
        "Year",
        (2000, 2011),
        12,
    )


def test_twenty_lines_in_one_panel_differ_and_are_named(exact):
    ax = exact[0].plot("a", panels=False, limit=20)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 20
    assert texts(ax.get_legend()) == [*"ABCDEFGHIJ", "female", "male"]


def test_lines_without_a_pattern_are_labelled_at_their_ends(exact):
    table = exact[0].data.select(year=2000).to_frame()
    table["place"] = table.pop("country").astype(str) + table.pop("sex").astype(str)
    ax = jm.fit("gompertz", table).plot("hazard", limit=20)
    ax.figure.draw_without_rendering()
    labels = sorted(ax.texts, key=lambda text: text.get_position()[1])
    ends = {line.get_label(): line.get_ydata()[-1] for line in ax.lines}
    assert [text.get_text() for text in labels] == sorted(ends, key=ends.get)
    heights = [text.get_position()[1] * ax.bbox.height * 72 / ax.figure.dpi for text in labels]
    assert np.diff(heights).min() >= labels[0].get_size()


def test_the_users_options_arrive(exact):
    words = {"title": "T", "xlabel": "X", "ylabel": "$y$", "labels": {"male": "Men"}, "notes": False}
    looks = {"colors": {"female": "red", "male": "blue"}, "lw": 3, "linestyle": ":", "figsize": (4, 3), "legend": False}
    ax = exact[0].plot("a", country="A", xlim=(1990, 2020), ylim=(1e-6, 1), yscale="log", **words, **looks)
    assert (ax.get_title("left"), ax.get_xlabel(), ax.get_ylabel(), list(ax.texts)) == ("T", "X", "$y$", [])
    seen = [(line.get_label(), line.get_color(), line.get_linewidth(), line.get_linestyle()) for line in ax.lines]
    assert seen == [("female", "red", 3, ":"), ("Men", "blue", 3, ":")]
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_yscale()) == ((1990, 2020), (1e-6, 1), "log")
    assert (ax.figure.get_size_inches().tolist(), ax.get_legend()) == ([4, 3], None)
    black = exact[0].plot("a", country="A", color="k", **QUICK)
    assert [(line.get_color(), line.get_linestyle()) for line in black.lines] == [("k", "-"), ("k", "--")]


def test_the_users_style_is_kept(exact):
    with pyplot.style.context(["ggplot", {"figure.figsize": (3, 2), "lines.linewidth": 4}]):
        ax = exact[0].plot("a", country="A", **QUICK)
        assert (to_hex(ax.lines[0].get_color()), ax.lines[0].get_linewidth()) == ("#e24a33", 4)
    assert (ax.figure.get_size_inches().tolist(), ax.spines["top"].get_visible()) == ([3, 2], True)


def test_a_key_named_as_a_later_option_still_selects(exact):
    table = exact[0].data.select(country="A", year=2000).to_frame().rename(columns={"sex": "color"})
    assert jm.fit("gompertz", table).plot(color="male", **QUICK).get_title("left") == "Gompertz: A, male, 2000"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"linewidht": 2}, "did you mean 'linewidth'"),
        ({"panels": "contry"}, "did you mean 'country'"),
        ({"panels": ["country", "sex", "year"]}, "one key, or two"),
        ({"panels": ["country", "year"]}, "120 panels"),
        ({"panels": "sex", "ax": []}, "2 panels need 2 axes"),
        ({"labels": {"mael": "Men"}}, "did you mean 'male'"),
        ({"colors": {"female": "red", "mail": "blue"}}, "did you mean 'male'"),
        ({"colors": ["red"], "year": 2000, "country": "A"}, "needs 2 colours"),
        ({"colors": "reddish"}, "colors must be"),
        ({"linestyle": "wavy"}, "cannot use linestyle"),
        ({"legend": "nowhere"}, "legend is False"),
        ({"figsize": 7}, "figsize must be a pair"),
        ({"yscale": "logarithmic"}, "unknown yscale"),
    ],
)
def test_a_slip_is_named_and_leaves_no_figure(exact, options, message):
    with pytest.raises(jm.InputError, match=message):
        exact[0].plot(**QUICK, **options)
    assert not pyplot.get_fignums()
