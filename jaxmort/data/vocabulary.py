"""What the usual names of columns, sexes and years mean. The words themselves are in `languages.toml`."""

import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

RATES = ("mx", "qx", "lx")
QUANTITIES = ("deaths", "exposure", *RATES)
RECORD_ROLES = ("entry", "exit", "event", "weight", "sampling_weight")
FURTHER_RECORD_ROLES = ("censored", "last_alive", "right_truncation", "birth")  # `readers.record_names` has their names
SCHEDULE_ROLES = ("age", "width", *QUANTITIES, "at_risk")
ROLES = (*SCHEDULE_ROLES, *RECORD_ROLES)
# Meanings of a name that are no roles: `readers.roles` decides what becomes of such columns.
_OTHER_MEANINGS = ("age_end", "ex", "population", "years_lived")

_LANGUAGES = tomllib.loads(Path(__file__).with_name("languages.toml").read_text(encoding="utf-8"))
_REMARK = re.compile(
    r"[(\[](?:in )?(?:years?|yrs|y|count|number|no\.?|n|persons|person.years|note \d+|\d|display|labels?"
    r"|años|anos|ans|jahren?|anni|jaar|år|antal+|aantal|anzahl)[)\]]$"
)


class Meaning(NamedTuple):
    """What a name says that a column holds, and the name's rank among those that say so; the lowest is the best."""

    role: str
    rank: int


def phrases(entry: str) -> list[str]:
    """The phrases of one entry of the table of words, in all its languages."""
    listed = (phrase for language in _LANGUAGES.values() for phrase in language.get(entry, "").split(","))
    return [" ".join(phrase.split()) for phrase in listed if phrase.strip()]


def plain(name: object) -> str:
    """A name without case, accents, punctuation or a harmless remark: `Age (years)` gives `age`."""
    return _plain(str(name)[:200])


@lru_cache(maxsize=4096)
def _plain(name: str) -> str:
    text = re.sub("[¹²³]", "", name).strip().casefold()
    text = unicodedata.normalize("NFKD", _REMARK.sub("", text))
    return "".join(filter(str.isalnum, text))


def _by_plain_form(*entries: str) -> dict[str, Meaning]:
    found: dict[str, Meaning] = {}
    for entry in entries:
        for rank, phrase in enumerate(phrases(entry)):
            found.setdefault(plain(phrase), Meaning(entry, rank))
    return found


_MEANINGS = _by_plain_form(*ROLES, *_OTHER_MEANINGS)
_TERMS = _by_plain_form("sex", "year", "indicator", "unit", "value", "number", "rate")
_SEXES = _by_plain_form("female", "male", "both")
_DERIVED, _ASIDES, _BOUNDS, _TOTALS = (_by_plain_form(entry) for entry in ("derived", "aside", "bound", "total"))
_DERIVED_PHRASES = tuple(phrase for phrase in _DERIVED if len(phrase) > 10)
# Programs rely on the keys that their tables get, so this set must not grow with the table of words.
_KEY_SEXES = {
    *("female", "females", "women", "woman", "f", "weiblich", "frauen", "femmes"),
    *("male", "males", "men", "man", "m", "mannlich", "manner", "hommes"),
    *("total", "both", "bothsexes", "persons", "insgesamt"),
}
_EVENTS = ("event", "death", "died", "dead", "status")
_SCALE = re.compile(
    rf"(?:(?:{'|'.join(phrases('per'))})\.?|/|×|\*|\bx)[ _]?"
    rf"(1(?:[,. '_\xa0\u202f]?0){{2,6}}(?!\d)|(?:{'|'.join(phrases('thousand'))}|cent)\b)|(%|‰|percent|promille)"
)
_PERCENT = ("cent", "percent", "%")
_MULTIPLE = re.compile(r"(1(?:[,. ]?0){3,5}) ?[*×·]? ?(n?[mq]\W?x\W?)")  # as in "1000 qx"
_YEARS_LIVED = re.compile(r"\s*L\W*_?x\W*")
_SYMBOL = r"\d{0,2}n?[a-zA-Z] ?_?\(?[xX](?:, ?[nN])?\)?"
_SYMBOL_FIRST = re.compile(rf"({_SYMBOL})(?: [-–] |: | \()")
_SYMBOL_LAST = re.compile(rf"(.{{3,150}}?)(?:[(\[]({_SYMBOL}|[a-zA-Z])[)\]]|[\s,]({_SYMBOL}))")
_AT_AN_AGE = re.compile(
    r" (?:between|at|to|above|entre|zwischen|im|tra|tussen|ved|vid|mellom|mellan|[aà]) "
    r".*\b(?:x|[aâ]ges?|edad|idades?|alter|età)\b.*",
    re.IGNORECASE,
)
YEAR = re.compile(r"(?<!\d)((?:1[5-9]|2[0-2])\d\d)(?:\.0)?(?: ?[-–/] ?(\d{4}|\d\d))?(?!\d)")


def words_of(name: str) -> list[str]:
    """The words of a name, each in plain form."""
    return [plain(word) for word in re.findall(r"[^\W_]+", name[:300])]


def stated_scale(text: str) -> int | None:
    """The 1000 of `per 1,000`, where the text has such words."""
    found = _SCALE.search(text.casefold()) or _MULTIPLE.fullmatch(text.casefold())
    if not found:
        return None
    scale = found[1] or found[2]
    return int(re.sub(r"\D", "", scale)) if scale[0] == "1" else 100 if scale in _PERCENT else 1000


def _listed(name: str) -> Meaning | None:
    # Capitals matter in a life table: lx is survivors, and Lx years lived.
    return Meaning("years_lived", 0) if _YEARS_LIVED.fullmatch(name) else _MEANINGS.get(plain(name))


def _described(name: str) -> Meaning | None:
    """The meaning of a name with its symbol, as in `Death rate (mx)`, or of `Number surviving to age x`."""
    if any(word in _ASIDES or word in _BOUNDS for word in words_of(name) if word != "expectancy"):
        return None
    if first := _SYMBOL_FIRST.match(name):
        return _listed(first[1])
    if last := _SYMBOL_LAST.fullmatch(name):
        word, symbol = _listed(last[1]), _listed(last[2] or last[3])
        if word and symbol and (word.role == "age") == (symbol.role == "age"):
            return word if symbol.role in ("ex", "population") or word.role == "years_lived" else symbol
        if symbol and last[2] and len(last[2]) > 1 and symbol.role in (*RATES, "years_lived", "ex"):
            return symbol
    if name.endswith(" x") and (found := _listed(name[:-2])) and found.role == "age":
        return found
    found = _listed(_AT_AN_AGE.sub("", name))
    return found if found and found.role in (*QUANTITIES, "years_lived") else None


@lru_cache(maxsize=4096)
def meaning(name: str) -> Meaning | None:
    """What a column of this name usually holds."""
    name = name[:200].strip()
    if not (scale := stated_scale(name)):
        return _listed(name) or _described(name)
    multiple = _MULTIPLE.fullmatch(name.casefold())
    stem = multiple[2] if multiple else _SCALE.split(name.casefold())[0].rstrip(" ([,")
    found = _listed(stem) or _described(stem)
    if not found or any(word in _ASIDES or word in _BOUNDS for word in words_of(name)):
        return None
    # Deaths per 1,000 are a rate, but deaths in percent may be a share of all deaths.
    if found.role == "deaths" and scale > 100:
        return _MEANINGS["deathrate"]
    return found if found.role in ("mx", "qx") else None


def is_symbol(name: str) -> bool:
    """Whether a name is a life table's symbol, such as `qx` or `nLx`."""
    return bool(re.fullmatch(_SYMBOL, name.strip()))


def role_of(name: str) -> str | None:
    """The role in the name's `meaning`."""
    found = meaning(name)
    return found.role if found else None


def term(name: object) -> Meaning | None:
    """Which of `sex`, `year`, `indicator`, `unit`, `value`, `number` and `rate` a name stands for."""
    return _TERMS.get(plain(name))


def is_term(name: object, *entries: str) -> bool:
    """Whether the name's `term` is one of these."""
    found = term(name)
    return found is not None and found.role in entries


def name_for(key: str, names: Iterable[Any]) -> Any:
    """Which of the names stands for `sex` or `year`: that word itself, or else the first that means it, or None."""
    meant = [name for name in names if is_term(name, key)]
    return key if key in meant else next(iter(meant), None)


def spelling_of(key: str, names: Collection[Any]) -> Any:
    """A key as the data spell it: `sex` and `year` also find `Sexo` and `Jahr`."""
    return (name_for(key, names) or key) if key in ("sex", "year") else key


@lru_cache(maxsize=4096)
def is_aside(name: str) -> bool:
    """Whether a name marks an error, a bound, a code or another figure that only accompanies the data."""
    words = words_of(name)
    others = "".join(word for word in words if word not in _BOUNDS and not word.isdigit())
    bounded = any(word in _BOUNDS for word in words) and (not others or others in _MEANINGS)
    return bounded or any(word in _ASIDES for word in words)


@lru_cache(maxsize=4096)
def is_derived(name: str) -> bool:
    """Whether a name is that of a life table's function that cannot be fitted, such as `Tx` or life expectancy."""
    symbol = _SYMBOL_FIRST.match(name) or re.search(rf"[(\[]({_SYMBOL})[)\]]\s*$", name[:200])
    forms = [name, _AT_AN_AGE.sub("", name[:200]), re.split(r"[(\[,]", name)[0], symbol[1] if symbol else ""]
    return any(plain(form) in _DERIVED for form in forms) or plain(name).startswith(_DERIVED_PHRASES)


def is_sum(label: object) -> bool:
    """Whether a label marks all the groups of a key together."""
    return plain(label) in _TOTALS or as_sex(label) == "total"


def event_rank(name: str) -> int | None:
    """The name's rank among the usual names of an event indicator."""
    return _EVENTS.index(plain(name)) if plain(name) in _EVENTS else None


def as_sex(name: object) -> str | None:
    """`female`, `male` or `total`, if the name says so by itself."""
    word = plain(name)
    if found := _SEXES.get(word):
        return "total" if found.role == "both" else found.role
    return {"f": "female", "m": "male"}.get(word)


def makes_sex_a_key(name: object) -> bool:
    """Whether a title, sheet or column that is called just this gives the key `sex`. Other words only imply a sex."""
    return plain(name) in _KEY_SEXES


def sexes_among(labels: Iterable[Any]) -> dict[Any, str]:
    """The sex of each label that has one, given that they are labels of sexes. Letters are read by their company."""
    words = {label: plain(label) for label in labels}
    letters = {"b": "total", "t": "total"}
    if {"h", "m"} <= set(words.values()):  # hombres and mujeres
        letters |= {"h": "male", "m": "female"}
    elif {"h", "f"} <= set(words.values()):  # hommes and femmes
        letters |= {"h": "male"}
    elif "m" in words.values():  # weiblich, kvinnor, vrouwen
        letters |= dict.fromkeys("wkv", "female")
    sexes = {label: letters.get(word) or as_sex(word) or is_sum(word) * "total" for label, word in words.items()}
    return {label: sex for label, sex in sexes.items() if sex}


def as_year(name: object) -> int | str | None:
    """A year as a number, or a run of years as text, if the name is one."""
    found = YEAR.fullmatch(re.sub(r"^[xXyY]|\*+$", "", str(name).strip()))
    if not found:
        return None
    return f"{found[1]}-{found[2]}" if found[2] else int(found[1])


_ENGLISH_TITLES = {
    "qx": r"\b(n?q ?x|(death|mortality) probabilit\w+|probabilit\w+ of (death|dying))\b",
    "mx": r"\b(n?m ?x|(central )?death rates?|deaths per)\b",
    "lx": r"\b(lx|survivors)\b",
    "deaths": r"\bdeaths\b(?! per)",
    "exposure": r"\b(exposures?|person years)\b",
}
# In English, titles are too free for the names of columns to serve: an actuary's "mortality rates" are qx.
_FOREIGN_TITLES = {
    quantity: [
        f" {' '.join(words_of(phrase))} "
        for name, language in _LANGUAGES.items()
        if name not in ("english", "symbols")
        for phrase in language.get(quantity, "").split(",")
        if phrase
    ]
    for quantity in (*RATES, "deaths", "exposure")
}


def quantity_named(text: str) -> str | None:
    """The one quantity that a title or a file name speaks of, if there is just one."""
    words = f" {' '.join(word for line in text.splitlines() for word in words_of(line))} "
    if re.search(r"\b(log|ln|logit|thousands)\b", words):
        return None
    found = {quantity for quantity, pattern in _ENGLISH_TITLES.items() if re.search(pattern, words)}
    for quantity, names in _FOREIGN_TITLES.items():
        for name in names:
            if name in words:
                # The "décès" of "probabilité de décès" must not count again.
                words = words.replace(name, " ")
                found.add("mx" if quantity == "deaths" and stated_scale(text) else quantity)
    return found.pop() if len(found) == 1 else None
