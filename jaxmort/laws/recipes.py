"""Built laws as plain values, so that a saved fit needs no code."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxmort.errors import InputError
from jaxmort.laws import catalogue, relational
from jaxmort.laws.law import Law
from jaxmort.laws.sums import add

_BUILDERS = {
    "named": lambda name: catalogue.get(name),
    "sum": add,
    "frailty": lambda law, distribution, parameter: catalogue.frailty(law, distribution),
    "mixture": lambda *laws: catalogue.mixture(laws),
    "piecewise": catalogue.piecewise,
    "table": relational.tabulated,
    "shifted": relational.shifted,
    "relational": lambda standard, model: relational.related(model, standard),
}


def describe(law: Law) -> dict[str, Any]:
    """How to build the law again."""
    if catalogue.LAWS.get(law.name) == law or law._form.kind == "own":
        return {"kind": "named" if catalogue.is_built_in(law) else "own", "parts": [], "options": {"name": law.name}}
    form = law._form
    return {"kind": form.kind, "parts": [describe(part.law) for part in form.parts], "options": dict(form.options)}


def rebuild(recipe: dict[str, Any]) -> Law:
    """The law of `describe`."""
    if recipe["kind"] == "own":
        raise InputError(f"the fit uses your own law {recipe['options']['name']}; pass the whole law again, as law=")
    return build(recipe["kind"], map(rebuild, recipe["parts"]), recipe["options"])


def build(kind: str, parts: Iterable[Law], options: Mapping[str, Any]) -> Law:
    """The law of a `Form` with these parts."""
    builder: Any = _BUILDERS[kind]
    return builder(*parts, **options)
