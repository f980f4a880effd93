"""The labels of parameters and quantities, put together from the words that their records hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmort.inference.quantities import KINDS
from jaxmort.laws.anatomy import whose_shares
from jaxmort.laws.law import as_words
from jaxmort.plots.look import Look
from jaxmort.plots.selection import Selection

_LETTERS = {"sigma2": "σ²", "sigma": "σ", "alpha": "α", "beta": "β", "omega": "ω", "nu": "ν", "phi": "φ"}


def parameter_label(shown: Selection, look: Look, name: str) -> str:
    """Such as "Rate of ageing b"."""
    from matplotlib import rcParams

    law = shown.fit.law
    words = law.descriptions.get(name, "") if name in law.parameters else "Dispersion"
    # Among the components of a mixture, sigma2 is the second one's spread.
    plain = rcParams["text.usetex"] or (name == "sigma2" and "sigma1" in law.parameters)
    symbol = name if plain else _LETTERS.get(name, name)
    return look.word(name, words if words.endswith(f" {name}") else f"{words} {symbol}".strip())


def quantity_label(shown: Selection, look: Look, quantity: Any, age: float | None, options: Mapping[str, Any]) -> str:
    """Such as "Life expectancy at 65 (years)". `age` is given if the figure shows that one alone."""
    if callable(quantity):
        name = getattr(quantity, "__name__", "<lambda>")
        return look.word(name, ("Value" if name == "<lambda>" else as_words(name)) + _at(age))
    kind = KINDS[quantity]
    words = f"Share of the {whose_shares(shown.fit.law)}" if quantity == "component_share" else kind.title
    if kind.unit == "time" and age is not None and np.isfinite(until := np.min(options.get("until", np.inf))):
        words, options = f"{words} between ages {age:g} and {until:g}", {}
    elif kind.unit != "age":
        words += _at(age)
    elif age:
        words += f", from {age:g}"
    for name, text in _TERMS.items():
        if (value := options.get(name)) is not None and np.ndim(value) == 0 and (name, value) not in _USUAL:
            words += text.format(100 * value if name == "interest" else value)
    return look.word(quantity, shown.with_unit(words, kind.unit))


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
