"""Built laws as plain values, so that a saved fit needs no code."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxmort.errors import InputError
from jaxmort.laws import catalogue, relational
from jaxmort.laws.forms import Frailty, Mixture, Piecewise, Relational, Shifted, Sum, Table, Topals, Written
from jaxmort.laws.law import Law
from jaxmort.laws.sums import add
from jaxmort.laws.topals import topals

_BUILDERS = {
    "named": catalogue.get,
    Sum.saved_as: add,
    Frailty.saved_as: lambda law, distribution, parameter: catalogue.frailty(law, distribution),
    Mixture.saved_as: lambda *laws: catalogue.mixture(laws),
    Piecewise.saved_as: catalogue.piecewise,
    Table.saved_as: relational.tabulated,
    Topals.saved_as: topals,
    Shifted.saved_as: relational.shifted,
    Relational.saved_as: lambda standard, model: relational.related(model, standard),
}


def describe(law: Law) -> dict[str, Any]:
    """How to build the law again."""
    if catalogue.LAWS.get(law.name) == law or isinstance(law.form, Written):
        return {
            "kind": "named" if catalogue.is_built_in(law) else Written.saved_as,
            "parts": [],
            "options": {"name": law.name},
        }
    form = law.form
    return {"kind": form.saved_as, "parts": [describe(part.law) for part in form.parts], "options": form.options}


def rebuild(recipe: dict[str, Any]) -> Law:
    """The law of `describe`."""
    if recipe["kind"] == Written.saved_as:
        raise InputError(f"the fit uses your own law {recipe['options']['name']}; pass the whole law again, as law=")
    return build(recipe["kind"], map(rebuild, recipe["parts"]), recipe["options"])


def build(kind: str, parts: Iterable[Law], options: Mapping[str, Any]) -> Law:
    """The law of a `Form` with these parts."""
    builder: Any = _BUILDERS[kind]
    return builder(*parts, **options)
