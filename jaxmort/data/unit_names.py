"""The unit in which ages are counted. It changes labels and defaults, and never a number."""

import re

_WORDS = {
    "hours": "h hr hrs hour hours",
    "days": "d day days",
    "weeks": "wk wks week weeks",
    "months": "mo month months",
    "years": "y yr yrs year years",
}
UNITS = tuple(_WORDS)
_UNIT_OF = {word: unit for unit, words in _WORDS.items() for word in words.split()}


def split_unit(name: str) -> tuple[list[str], str | None]:
    """The other words of a column's name, and its unit: `Lifespan (days)` gives `["lifespan"]` and `"days"`."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]).casefold())
    # A single letter is a unit only at the end, after the name.
    units = [word for word in words if word in _UNIT_OF and (len(word) > 1 or word == words[-1] != words[0])]
    if not units:
        return words, None
    return [word for word in words if word not in (units[-1], "in")], _UNIT_OF[units[-1]]
