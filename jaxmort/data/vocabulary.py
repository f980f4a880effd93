"""What the usual column names mean."""

import re
import unicodedata
from functools import lru_cache

QUANTITIES = ("deaths", "exposure", "mx", "qx", "lx")
RECORD_ROLES = ("entry", "exit", "event", "weight", "sampling_weight")
ROLES = ("age", "width", *QUANTITIES, "at_risk", *RECORD_ROLES)

# Plain forms of names, the most telling first. `ex`, `population` and `age_end` are not roles: see `roles`.
_ALIASES = {
    "age": "age ages ageyears ageinyears agex exactage agegroup agegroups agegrp ageband ageclass ageinterval agerange "
    "singleyearages fiveyearagegroups tenyearagegroups agestart startage agefrom agelower agegrpstart attainedage "
    "agelastbirthday ageyear alter altersgruppe edad eta alder leeftijd idade x",
    "age_end": "ageend endage ageto ageupper",
    "width": "width agewidth agespan agegrpspan intervalwidth",
    "deaths": "deaths death deathcount deathcounts numberofdeaths noofdeaths ndeaths numdeaths observeddeaths "
    "totaldeaths died dead events sterbefalle gestorbene todesfalle deces defunciones obitos dx ndx d",
    "exposure": "exposure exposures exposuretorisk exposedtorisk centralexposure centralexposedtorisk personyears "
    "personyear personyearsatrisk persontime yearsatrisk risktime personenjahre pyears pyrs pyr py expo expos etr ecx",
    "ex": "ex e",
    "population": "population midyearpopulation meanpopulation averagepopulation pop bevolkerung nx nnx",
    "at_risk": "atrisk numberatrisk natrisk nrisk initialexposure initialexposedtorisk",
    "mx": "mx nmx deathrate deathrates mortalityrate mortalityrates centraldeathrate centralrate "
    "centralmortalityrate agespecificdeathrate asdr asmr rate rates sterberate m",
    "qx": "qx nqx probabilityofdeath probabilityofdying deathprobability deathprobabilities mortalityprobability "
    "sterbewahrscheinlichkeit q",
    "lx": "lx survivors numberofsurvivors numbersurviving numberoflives survivorship uberlebende",
    "entry": "entry entryage ageentry ageatentry enter agein tstart start",
    "exit": "exit exitage ageexit ageatexit ageout tstop stop",
    "event": "event status",
    "weight": "weight weights",
    "sampling_weight": "samplingweight samplingweights sampleweight surveyweight pweight",
}
_MEANINGS = {name: (role, rank) for role, names in _ALIASES.items() for rank, name in enumerate(names.split())}
_EVENTS = ("event", "death", "died", "dead", "status")
_SEXES = {
    "female": "female females women woman f weiblich frauen femmes",
    "male": "male males men man m mannlich manner hommes",
    "total": "total both bothsexes persons insgesamt",
}
_SEX_OF = {word: sex for sex, words in _SEXES.items() for word in words.split()}
_REMARK = re.compile(r"[(\[](?:in )?(?:years?|yrs|y|count|number|no\.?|n|persons|person.years|note \d+|\d)[)\]]$")
_SCALE = re.compile(r"(?:per|pro|/|×|\*|\bx)[ _]?(1(?:[,. '_]?0){2,6}|thousand|mille|cent)(?!\d)|(%|‰|percent)")
_SCALE_WORDS = {"thousand": 1000, "mille": 1000, "‰": 1000, "cent": 100, "percent": 100, "%": 100}
_YEAR = re.compile(r"[xy]?((?:1[5-9]|2[0-2])\d\d)(?:\.0)?(?: ?[-–/] ?(\d\d|\d{4}))?", re.IGNORECASE)


def plain(name: object) -> str:
    """A name without case, accents, punctuation or a harmless remark: `Age (years)` gives `age`."""
    text = re.sub("[¹²³]", "", str(name)[:200]).strip().casefold()
    text = unicodedata.normalize("NFKD", _REMARK.sub("", text))
    return "".join(filter(str.isalnum, text))


def stated_scale(text: str) -> int | None:
    """The 1000 of `per 1,000`, where the text has such words."""
    found = _SCALE.search(text.casefold())
    if not found:
        return None
    return _SCALE_WORDS.get(found[1] or found[2]) or int(re.sub(r"\D", "", found[1]))


@lru_cache(maxsize=4096)
def meaning(name: str) -> tuple[str, int] | None:
    """What a column of this name usually holds, and the name's rank among those that say so."""
    if stated_scale(name):
        stem = plain(_SCALE.split(name.casefold())[0])
        found = _MEANINGS.get("deathrate" if stem == "deaths" else stem)
        return found if found and found[0] in ("mx", "qx") else None
    found = _MEANINGS.get(plain(name))
    # A name may be followed by its symbol, as in "Death rate (mx)"; the symbol is then the more exact.
    if not found and (parts := re.fullmatch(r"(.{3,80}?)[(\[](.{2,6})[)\]]\s*", name[:100])):
        word, symbol = (_MEANINGS.get(plain(part)) for part in parts.groups())
        if word and symbol:
            return word if symbol[0] in ("ex", "population") else symbol
    return found


def role_of(name: str) -> str | None:
    """What a column of this name usually holds."""
    found = meaning(name)
    return found[0] if found else None


def event_rank(name: str) -> int | None:
    """The name's rank among the usual names of an event indicator."""
    return _EVENTS.index(plain(name)) if plain(name) in _EVENTS else None


def as_sex(name: object) -> str | None:
    """`female`, `male` or `total`, if the name says so."""
    return _SEX_OF.get(plain(name))


def as_year(name: object) -> int | str | None:
    """A year as a number, or a run of years as text, if the name is one."""
    found = _YEAR.fullmatch(str(name).strip())
    if not found:
        return None
    return f"{found[1]}-{found[2]}" if found[2] else int(found[1])


def split_group(name: str) -> tuple[str, int | str, str] | None:
    """`deaths_female` or `2020 qx` as the key, its value and the rest of the name."""
    name = name.strip()
    if role_of(name) or len(name) > 80:
        return None
    for pattern in (r"(?P<rest>.+?)[\s_.,:(]+(?P<group>[^\s_.()]+)\)?", r"(?P<group>[^\s_.,:]+)[\s_.,:]+(?P<rest>.+)"):
        found = re.fullmatch(pattern, name)
        if found and role_of(found["rest"]) not in (None, *RECORD_ROLES):
            if sex := as_sex(found["group"]):
                return "sex", sex, found["rest"]
            if year := as_year(found["group"]):
                return "year", year, found["rest"]
    return None


def quantity_named(text: str) -> str | None:
    """The one quantity that a title or a file name speaks of, if there is just one."""
    words = re.sub(r"[\W_]+", " ", text.casefold())
    patterns = {
        "qx": r"\b(n?q ?x|(death|mortality) probabilit\w+|probabilit\w+ of (death|dying))\b",
        "mx": r"\b(n?m ?x|(central )?death rates?|deaths per)\b",
        "lx": r"\b(lx|survivors)\b",
        "deaths": r"\bdeaths\b(?! per)",
        "exposure": r"\b(exposures?|person years)\b",
    }
    found = [quantity for quantity, pattern in patterns.items() if re.search(pattern, words)]
    return found[0] if len(found) == 1 and not re.search(r"\b(log|ln|logit|thousands)\b", words) else None
