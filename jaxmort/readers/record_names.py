"""What columns of lifespans, policies and census sheets are called.

These names mean something only in such a table: elsewhere `time` is a year and `birth` a cohort. So they are kept
apart from the vocabulary of all tables.
"""

from collections.abc import Sequence
from functools import lru_cache

from jaxmort.data.unit_names import split_unit
from jaxmort.data.vocabulary import plain, role_of
from jaxmort.readers.instructions import Options

_FILLERS = {"of", "at", "the", "de", "on", "is"}
_DATE_WORDS = {"date", "dt", "datum"}

# Without fillers and the unit, the most telling first.
_KINDS = {
    "entry": "entry, entry age, age entry, enter, age in, start, start age, age start, left truncation, ltrunc",
    "exit": "exit, exit age, age exit, age out, stop, end",
    "lifespan": "lifespan, lifespans, age death, ageatdeath, death age, longevity, lifetime, lifetimes, "
    "death time, time death, time to death, lived, life length, length life, Lebensdauer, Sterbealter",
    "time": "time, survival time, surv time, futime, follow up, follow up time, duration, survival, time to event, t",
    "event": "outcome, vital status, deceased, observed, event observed, death event, dead flag, death flag, "
    "exit reason, reason, reason for exit, exit type, mode exit, decrement, policy status, fustat, "
    "cause exit, exit cause, reason for leaving, leaving reason, member status",
    "deaths": "number dead, n dead, no dead, num dead, dead count, number died, n died, n event, found dead",
    "censored": "censored, right censored, n censor, n censored, number censored, no censored, "
    "num censored, lost, withdrawn, escaped, escapes, escapees, n escaped, no escaped, number escaped",
    "unclear_flag": "censor, cens, cnsr, censoring, censors",
    "last_alive": "last alive, last seen alive, age last alive, last alive age, last known alive",
    "right_truncation": "right truncation, right truncation age, rtrunc",
    "birth": "birth, dob, birthdate, born, birthday, hatched, hatch, eclosion, naissance, Geburtsdatum",
    "alive": "alive, n alive, number alive, remaining, surviving, survived",
    "count": "count, n, num, number, freq, frequency",
}
# Beside a word for a date.
_DATED = {
    "entry": "entry, start, commencement, issue, inception, joined, join, joining, enrolment, enrollment, "
    "policy start, effective, in, entree, commenced, pension start, pension commencement, pension commenced",
    "exit": "exit, end, termination, stop, policy end, last contact, last seen, last follow up, censor, censoring, "
    "censored, left, leaving, out, sortie",
    "death_date": "death, died, deces",
    "last_alive": _KINDS["last_alive"],
    "right_truncation": _KINDS["right_truncation"],
    "birth": _KINDS["birth"],
}
_WHOLE_NAMES = {"dod": "death_date", "doe": "entry", "dox": "exit", "sterbedatum": "death_date"}


def _by_plain_form(kinds: dict[str, str]) -> dict[str, tuple[str, int]]:
    return {plain(name): (kind, rank) for kind, names in kinds.items() for rank, name in enumerate(names.split(","))}


_PLAIN, _WITH_DATE = _by_plain_form(_KINDS), _by_plain_form(_DATED)
_RUN_TOGETHER = {
    plain(f"{a}{b}"): found for name, found in _WITH_DATE.items() for a, b in ((name, "date"), ("dateof", name))
}
_RUN_TOGETHER |= {name: (kind, 0) for name, kind in _WHOLE_NAMES.items()}


def says_date(name: str) -> bool:
    return plain(name) in _RUN_TOGETHER or bool(_DATE_WORDS & set(split_unit(name)[0]))


@lru_cache(maxsize=4096)
def record_kind(name: str) -> tuple[str, int] | None:
    """What a column of this name holds in a table of individuals, and the name's rank among those that say so.

    The kind `clock` is an age that is named by its unit, such as `day` or `Age (hours)`.
    """
    words, unit = split_unit(name)
    stem = plain(" ".join(word for word in words if word not in _FILLERS | _DATE_WORDS))
    if says_date(name):
        found = _RUN_TOGETHER.get(plain(name)) or _WITH_DATE.get(stem)
        return found and (found[0], found[1] + len(_PLAIN))  # an age is preferred to a date
    if unit and stem in ("", "age", "adultage", "adulthood", "census") and (unit != "years" or stem):
        return "clock", 0
    if unit and stem in ("death", "todeath", "survival", "survivaltime", "survived"):
        return "lifespan", 0
    return _PLAIN.get(stem)


def heads_records(names: Sequence[str], options: Options) -> bool:
    """Whether a header has what individual records or a census sheet need."""
    if any(options.role_named(name) == "exit" for name in names):
        return True
    kinds = {found[0] if (found := record_kind(name)) else role_of(name) for name in names}
    kinds |= {options.role_named(name) for name in names}
    if "birth" in kinds and kinds & {"exit", "death_date"}:
        return True
    if kinds & {"event", "censored", "unclear_flag"}:
        return bool(kinds & {"exit", "time", "clock", "age", "lifespan"})
    return bool(kinds & {"deaths", "alive"} and kinds & {"time", "clock", "lifespan"})


def names_lifespans(names: Sequence[str]) -> bool:
    """Whether a header has lifespans, which may be all that a table needs, or a mere heading among notes."""
    return any(found[0] == "lifespan" for name in names if (found := record_kind(name)))
