"""Runs the examples of the manual's pages. As a script, it rewrites the outputs and figures that the pages show.

A block fenced as `python` may be followed by one fenced as `output`, which holds what it prints and warns of, and then
by an image in `figures/`, which is the figure that it draws.

Usage: page_examples.py [PAGE...]
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```output\n(?P<output>(?:(?!```).*\n)*)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<figure>[^)]*figures/[^)]+)\))?",
    re.MULTILINE,
)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
TERMINAL = ("display.width", 110, "display.max_columns", 20)
DOTS_PER_INCH = 130


class Example(NamedTuple):
    """A block that was run: its `match` in the page, what it `printed`, and the last `figure` that it opened."""

    match: re.Match
    printed: str
    figure: pyplot.Figure | None


def _print_warning(message, category, *_):
    if category.__module__.startswith("jaxmort"):
        print(f"{category.__name__}: {message}")


@contextlib.contextmanager
def workplace():
    """Work in an empty folder, as a reader would."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        yield


def run(page):
    """Run a page's blocks in turn. Gives the examples and their variables."""
    examples, variables = [], {}
    with pd.option_context(*TERMINAL), warnings.catch_warnings(action="always"):
        warnings.showwarning = _print_warning
        for match in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(match["code"], page.name, "exec"), variables)
            lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
            examples.append(Example(match, lines, pyplot.gcf() if pyplot.get_fignums() else None))
            pyplot.close("all")
    return examples, variables


def agree(shown, printed):
    """Whether two outputs are alike but for spaces, and for one unit in a last decimal, as processors differ."""
    ours, theirs = (NUMBER.split(text) for text in (shown, printed))
    if [words.split() for words in ours[::2]] != [words.split() for words in theirs[::2]]:
        return False
    for one, other in zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2])):
        place = min(one.as_tuple().exponent, other.as_tuple().exponent)
        if abs(one - other) > (Decimal(10) ** place if place < 0 else 0):
            return False
    return True


def rewrite(page):
    text = page.read_text(encoding="utf-8")
    if not any(match["output"] is not None or match["figure"] for match in EXAMPLE.finditer(text)):
        return
    with workplace():
        examples, _ = run(page)
    for match, printed, figure in reversed(examples):
        if match["figure"]:
            figure.savefig(page.parent / match["figure"], dpi=DOTS_PER_INCH)
        if match["output"] is not None:
            text = text[: match.start("output")] + printed + text[match.end("output") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        rewrite(page)
