"""From `between={"sex": ("female", "male")}` to the pairs of populations that are compared."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data.keys import combine, describe, key_frame, matching, subset
from jaxmort.data.time_scale import is_time
from jaxmort.data.vocabulary import is_sum, spelling_of
from jaxmort.errors import DataWarning, InputError, unknown, warn
from jaxmort.remedies import option

_EXAMPLE = {"sex": ("female", "male")}


class Pairs(NamedTuple):
    """Populations that are compared, the first with the second.

    Attributes:
        first, second: By pair, their positions among the populations.
        keys: Those that tell the pairs apart, or None if there are none, and so a single pair.
        sides: The first and the second in words, such as `female` and `male`.
    """

    first: np.ndarray
    second: np.ndarray
    keys: pd.Index | None
    sides: tuple[str, str]

    def among_themselves(self) -> tuple[np.ndarray, "Pairs"]:
        """The populations that are in any pair, and the pairs with positions among these alone."""
        used, places = np.unique([self.first, self.second], return_inverse=True)
        first, second = places.reshape(2, -1)
        return used, self._replace(first=first, second=second)

    def describe(self, pair: int) -> str:
        """A pair's label, for messages."""
        return " and ".join(self.sides) + ("" if self.keys is None else f" in {describe(self.keys, pair)}")


def _is_several(value: Any) -> bool:
    return isinstance(value, slice) or pd.api.types.is_list_like(value)


def checked_between(between: Any) -> dict[str, tuple[Any, Any]]:
    """The first and the second value of each key. Beside a key that has two, a single value stands for both."""
    if not isinstance(between, Mapping) or not between:
        raise InputError("say what to compare, as in " + option("between", _EXAMPLE) + f", not {between!r}")
    if any(map(_is_several, between.values())):
        between = {key: pair if _is_several(pair) else (pair, pair) for key, pair in between.items()}
    for key, pair in between.items():
        if not isinstance(pair, tuple | list | np.ndarray | pd.Index) or len(pair) != 2:
            raise InputError(
                option("between") + f" takes a first and a second value of {key}, not {pair!r}; "
                "the second is subtracted from the first"
            )
        if _is_several(pair[1]):
            raise InputError(
                f"the second {key} is what the others are compared with, so it is one value, not {pair[1]!r}"
            )
    return {key: (first, second) for key, (first, second) in between.items()}


def _named(key: str, value: Any) -> str:
    """A value, with its key where it would say nothing alone."""
    return str(value) if isinstance(value, str) or is_time(key) else f"{key} {value}"


def _warn_if_nested(key: str, firsts: pd.Series, second: Any) -> None:
    for first in firsts.unique():
        if isinstance(first, str) and isinstance(second, str) and is_sum(first) != is_sum(second):
            warn(
                f"{key}={first} and {key}={second} seem to be a whole and its part, which have deaths in common. The "
                "intervals take them to have none, and are too wide; compare the part with the rest.",
                DataWarning,
            )
            return


def paired(index: pd.Index, between: Any, advice: str = "") -> Pairs:
    """Each population that has the first values of `between`, with the one that has the second and its other keys.

    A first value may be several, as in a selection. Its key then stays among those that tell the pairs apart, as
    does one whose two values are the same. `advice` ends the message where a key, a value or a partner cannot be found.
    """
    keys = key_frame(index)
    asked = {spelling_of(key, keys): pair for key, pair in checked_between(between).items()}
    if not len(keys.columns):
        raise InputError(
            "there is a single population, and nothing to compare it with"
            + (advice or "; name the column that tells the groups apart in " + option("by"))
        )
    try:
        for key in asked.keys() - set(keys):
            raise unknown("key in " + option("between"), key, map(str, keys))
        is_first, is_second = (matching(keys, {key: pair[side] for key, pair in asked.items()}) for side in (0, 1))
    except InputError as error:
        raise InputError(error.args[0] + advice) from None
    first, candidates = np.flatnonzero(is_first & ~is_second), np.flatnonzero(is_second)
    if not len(first):
        raise InputError(option("between") + " names the same populations twice; give two different values")
    several = [key for key, pair in asked.items() if _is_several(pair[0])]
    differing = {key: pair for key, pair in asked.items() if key in several or pair[0] != pair[1]}
    sides = (
        ", ".join(f"each {key}" if key in several else _named(key, pair[0]) for key, pair in differing.items()),
        ", ".join(_named(key, pair[1]) for key, pair in differing.items()),
    )

    others = [key for key in keys if key not in asked]
    stratum = np.zeros(len(keys), int)
    if others:
        stratum = combine([pd.factorize(keys[key], use_na_sentinel=False)[0] for key in others], len(keys))
    if index[np.append(first, candidates)].has_duplicates:
        raise InputError("some populations to compare have the same keys; give each once")
    partner = np.full(stratum.max() + 1, -1)
    partner[stratum[candidates]] = candidates
    second = partner[stratum[first]]
    if (second < 0).all():
        raise InputError(
            f"{sides[0]} and {sides[1]} never have the same {' and '.join(map(str, others))}, so there is nothing to "
            "compare; name every key in which they differ in " + option("between") + advice
        )
    alone = np.union1d(first[second < 0], np.setdiff1d(candidates, second))
    first, second = first[second >= 0], second[second >= 0]
    if len(alone):
        warn(
            f"{len(alone):,} population{'s have' if len(alone) > 1 else ' has'} no partner to be compared with, and "
            f"no row in the result; the first is {describe(index, int(alone[0]))}.",
            DataWarning,
        )
    for key, pair in asked.items():
        _warn_if_nested(key, keys[key].iloc[first], pair[1])
    gone = [key for key in differing if key not in several]
    left = None if len(gone) == keys.shape[1] else subset(index, first).droplevel(gone)
    return Pairs(first, second, left, sides)
