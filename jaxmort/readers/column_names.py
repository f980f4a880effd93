"""Taking the heading of a column apart: `Males` over `2020` over `qx`, or `deaths_female`, or `Employee mx`."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxmort.data.population_columns import USUAL_KEYS
from jaxmort.data.vocabulary import (
    QUANTITIES,
    RECORD_ROLES,
    YEAR,
    as_sex,
    as_year,
    is_aside,
    is_derived,
    is_symbol,
    is_term,
    plain,
    role_of,
    sexes_among,
    stated_scale,
    term,
)
from jaxmort.readers.instructions import Options

VALUES = (*QUANTITIES, "at_risk")
_WORD = re.compile(r"[^\W\d_]+")
_PUNCTUATION = " _.,:;-–/|"
_LONGEST_SEX = 4  # words, as in "totaal mannen en vrouwen"


@dataclass
class Heading:
    """What the cells above a column say.

    Attributes:
        name: The part that says what the column holds, or nothing.
        role: The role of that name.
        keys: The sex and year that it is for, and later its groups.
        words: For each row of the header, whatever else is written there.
        qualified: The name shares its cell with other words, which may change its meaning.
    """

    name: str = ""
    role: str | None = None
    keys: dict[str, Any] = field(default_factory=dict)
    words: tuple[str, ...] = ()
    qualified: bool = False


def key_name(name: str) -> str | None:
    """The usual name of a key that is called so in any language."""
    found = term(name)
    if found and found.role in ("sex", "year"):
        return found.role
    return plain(name) if plain(name) in USUAL_KEYS else None


def _role(text: str, options: Options) -> str | None:
    return options.role_named(text) or role_of(text)


def _without(text: str, start: int, end: int) -> str:
    rest = f"{text[:start].rstrip(_PUNCTUATION)} {text[end:].lstrip(_PUNCTUATION)}"
    return re.sub(r"[(\[]\s*[)\]]", "", rest).strip(_PUNCTUATION)


def _take_sex(text: str, options: Options) -> tuple[str | None, str]:
    """The one sex that the text names, and the rest of it. A letter counts only beside a known name."""
    words = list(_WORD.finditer(text))
    for size in range(_LONGEST_SEX, 0, -1):
        spans = [(first.start(), last.end()) for first, last in zip(words, words[size - 1 :])]
        found = [(start, end) for start, end in spans if end - start > 1 and as_sex(text[start:end])]
        found = [span for span in found if not text[: span[1]].lower().endswith("of man")]
        # In "Males, total" the total is of something else.
        found = [span for span in found if as_sex(text[slice(*span)]) != "total"] or found
        if len(found) == 1:
            return as_sex(text[slice(*found[0])]), _without(text, *found[0])
    for word in words[-1:] + words[:1]:
        rest = _without(text, *word.span())
        if as_sex(word[0]) and (not rest or (_role(rest, options) and not role_of(text))):
            return as_sex(word[0]), rest
    return None, text


def _take_quantity(text: str, options: Options) -> tuple[str, str]:
    """A quantity at either end of the text, and the other words."""
    gaps = [] if is_aside(text) or is_derived(text) else re.finditer(r"[\s_.,:]+", text)
    halves = [(text[: gap.start()], text[gap.end() :]) for gap in gaps]
    splits = [split for pair in halves for split in (pair, pair[::-1]) if len(split[0]) > 1]
    known = [(name, words.strip("()")) for name, words in splits if _role(name, options) in VALUES]
    return max(known, key=lambda split: len(split[0]), default=("", text))


def _as_plain_year(text: str) -> str:
    """A spreadsheet may format the years of a header as it does the figures below: `2,010` or `2.01E+03`."""
    numeral = unicodedata.normalize("NFKC", text)
    if re.fullmatch(r"[12]\.\d+[eE]\+?0*3", numeral):
        numeral = f"{float(numeral):g}"
    numeral = re.sub(r"^([12])[,. '](\d{3})$", r"\1\2", numeral)
    return numeral if as_year(numeral) else text


def read_cell(text: str, options: Options, sexes: Mapping[str, str] | None = None) -> Heading:
    """The heading in one cell. `sexes` has the cells that the rest of their row shows to be sexes."""
    text = _as_plain_year(text.strip()[:200])
    if sexes and text in sexes and not options.role_named(text):
        return Heading(keys={"sex": sexes[text]}, words=("",))
    # "Total deaths" is one name, unless there are deaths of each sex beside it.
    one_of_the_sexes = sexes and plain(text).startswith("total") and not options.role_named(text)
    whole = Heading(text, _role(text, options), words=("",))
    # A long name is known by its beginning, and may go on to a year or a sex.
    open_ended = one_of_the_sexes or (len(_WORD.findall(text)) > 1 and not options.role_named(text))
    if (whole.role and not open_ended) or key_name(text):
        return whole
    keys: dict[str, Any] = {}
    rest = "" if as_year(text) else re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", text)
    if not rest and text:
        keys["year"] = as_year(text)
    elif len(years := list(YEAR.finditer(rest))) == 1:
        keys["year"], rest = as_year(years[0][0]), _without(rest, *years[0].span())
    if not _role(rest, options) or open_ended or as_sex(rest):
        sex, rest = _take_sex(rest, options)
        keys |= {"sex": sex} if sex else {}
    if whole.role and (not keys or (not sexes and keys == {"sex": "total"}) or not _role(rest, options)):
        return whole
    if (role := _role(rest, options)) and role not in RECORD_ROLES:
        return Heading(rest, role, keys, ("",))
    name, words = _take_quantity(rest, options)
    return Heading(name, _role(name, options) if name else None, keys, (words,), qualified=bool(name))


def _sexes_in_row(cells: Collection[str], options: Options) -> dict[str, str]:
    """A lone `m` is a rate and `b` nothing; beside `f` they are sexes."""
    sexes = sexes_among(cells)
    shown = {sex for cell, sex in sexes.items() if plain(cell) != "m"}
    shown |= {read_cell(cell, options).keys.get("sex", "") for cell in cells if len(cell) > 1}
    return (sexes or {"": ""}) if shown & {"female", "male"} else {}


def _merged(cells: Sequence[Heading], texts: Sequence[str], options: Options) -> Heading:
    """One heading from those of its rows. The user's name counts first, then age, then a symbol, then the lowest."""

    def merit(level: int) -> tuple[int, ...]:
        cell = cells[level]
        # Under `Deaths`, "rate" is the quantity; under anything else it is only the unit.
        unit = is_term(cell.name, "rate") and all(other.role != "deaths" for other in cells)
        first = bool(options.role_named(cell.name)), cell.role == "age", bool(cell.role)
        return *first, not cell.qualified, is_symbol(cell.name), not unit, level

    named = [level for level, cell in enumerate(cells) if cell.name]
    best = cells[max(named, key=merit)] if named else Heading()
    keys = {key: value for cell in cells for key, value in cell.keys.items()}
    name, role = best.name, best.role
    scale = next(filter(None, map(stated_scale, texts)), None)
    # A bound or a share under `Deaths` is not deaths.
    if not options.role_named(name) and role != "age" and is_aside(texts[-1]) and best is not cells[-1]:
        name, role = "", None
    elif scale and role in ("deaths", "mx", "qx") and not stated_scale(name) and not options.role_named(name):
        name = f"{name} per {scale}"
        role = role_of(name)
    words = tuple("" if stated_scale(cell.words[0]) and role else cell.words[0] for cell in cells)
    return Heading(name, role, keys, words, best.qualified)


def _totals_as_groups(cells: list[Heading], texts: Sequence[str], of_sexes: Sequence[bool]) -> list[Heading]:
    """Above or below a row of sexes, `Total` is that of something else, such as town and country."""
    if not any(shown and "sex" in cell.keys for cell, shown in zip(cells, of_sexes)):
        return cells
    return [
        Heading(words=(text,)) if not shown and as_sex(text) == "total" else cell
        for cell, text, shown in zip(cells, texts, of_sexes)
    ]


def read_headings(stacks: Mapping[str, Sequence[str]], options: Options) -> dict[str, Heading]:
    """The heading of each column, from the cells above it."""
    depth = max(map(len, stacks.values()), default=0)
    padded = {name: [""] * (depth - len(stack)) + [cell.strip() for cell in stack] for name, stack in stacks.items()}
    rows, of_sexes = [], []
    for level in range(depth):
        texts = {stack[level] for stack in padded.values()} - {""}
        sexes = _sexes_in_row(texts, options)
        of_sexes.append(bool(sexes))
        rows.append({text: read_cell(text, options, sexes) for text in texts} | {"": Heading(words=("",))})
    headings = {}
    for name, stack in padded.items():
        if role := options.role_named(name):
            headings[name] = Heading(name.strip(), role, words=("",) * depth)
        else:
            cells = _totals_as_groups([row[text] for row, text in zip(rows, stack)], stack, of_sexes)
            headings[name] = _merged(cells, stack, options)
    return headings
