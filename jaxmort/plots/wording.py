"""The labels of parameters and quantities, put together from the words that their records hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmort.inference.quantities import KINDS
from jaxmort.laws.anatomy import whose_shares
from jaxmort.laws.law import as_words
from jaxmort.plots.look import Look
from jaxmort.plots.selection import Selection, with_unit

_LETTERS = {"sigma2": "σ²", "sigma": "σ", "alpha": "α", "beta": "β", "omega": "ω", "nu": "ν", "phi": "φ"}


def parameter_label(shown: Selection, look: Look, name: str) -> str:
    law = shown.fit.law
    return parameter_words(look, name, {each: law.descriptions.get(each, "") for each in law.parameters})


def parameter_words(look: Look, name: str, descriptions: Mapping[str, str]) -> str:
    """Such as "Rate of ageing b". `descriptions` has an entry for each of the law's parameters."""
    from matplotlib import rcParams

    words = descriptions.get(name, "Dispersion")
    # Among the components of a mixture, sigma2 is the second one's spread.
    plain = rcParams["text.usetex"] or (name == "sigma2" and "sigma1" in descriptions)
    symbol = name if plain else _LETTERS.get(name, name)
    return look.word(name, words if words.endswith(f" {name}") else f"{words} {symbol}".strip())


def quantity_label(shown: Selection, look: Look, quantity: Any, age: float | None, options: Mapping[str, Any]) -> str:
    if callable(quantity):
        return _function_words(look, getattr(quantity, "__name__", "<lambda>"), age)
    title = f"Share of the {whose_shares(shown.fit.law)}" if quantity == "component_share" else None
    return quantity_words(look, quantity, age, options, shown.unit, title)


def _function_words(look: Look, name: str, age: float | None) -> str:
    return look.word(name, ("Value" if name == "<lambda>" else as_words(name)) + _at(age))


def quantity_words(
    look: Look, quantity: str, age: float | None, options: Mapping[str, Any], unit: str | None, title: str | None = None
) -> str:
    """Such as "Life expectancy at 65 (years)". `age` is given if the figure shows that one alone."""
    if quantity not in KINDS:
        return _function_words(look, quantity, age)
    kind = KINDS[quantity]
    words = title or kind.title
    if kind.unit == "time" and age is not None and np.isfinite(until := np.min(options.get("until", np.inf))):
        words, options = f"{words} between ages {age:g} and {until:g}", {}
    elif kind.unit != "age":
        words += _at(age)
    elif age:
        words += f", from {age:g}"
    for name, text in _TERMS.items():
        if (value := options.get(name)) is not None and np.ndim(value) == 0 and (name, value) not in _USUAL:
            words += text.format(100 * value if name == "interest" else value)
    return look.word(quantity, with_unit(words, kind.unit, unit))


def age_group_words(first: float, end: float, in_whole_years: bool) -> str:
    """`0`, `1–14` or `15+`. In whole years a group is named by the last year that it holds."""
    if np.isinf(end):
        return f"{first:g}+"
    last = end - 1 if in_whole_years else end
    return f"{first:g}" if first == last else f"{first:g}–{last:g}"


def _at(age: float | None) -> str:
    return "" if age is None else f" at {age:g}" if age else " at age 0"


_TERMS = {
    "until": ", to {:g}",
    "since": ", from {:.4g}",
    "width": ", in intervals of {:g}",
    "frailty": ", at frailty {:g}",
    "deferment": ", deferred by {:g}",
    "interest": ", at {:g}% interest",
}
_USUAL = ("since", 0), ("width", 1), ("until", np.inf), ("deferment", 0)
