"""The options that every figure takes: its words, colours, size and limits."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from typing import Any

from jaxmort.checks import number, one_of, whole
from jaxmort.data.keys import as_list
from jaxmort.data.vocabulary import is_term
from jaxmort.errors import InputError, unknown
from jaxmort.laws.law import as_words
from jaxmort.plots.canvas import literal

LINE_PROPERTIES = (
    *("color", "linewidth", "linestyle", "alpha", "label", "zorder", "dashes", "drawstyle", "rasterized"),
    *("marker", "markersize", "markerfacecolor", "markeredgecolor", "markeredgewidth", "markevery"),
)
_SHORT_FORMS = {"c": "color", "lw": "linewidth", "ls": "linestyle", "ms": "markersize"}
_SCALES = ("linear", "log", "symlog", "asinh", "logit")
_LONGEST_NAME = 40
_NEAR_MISS = 0.88  # how alike two names are if one is a slip for the other, and not a code of the same family


@dataclass(frozen=True)
class Look:
    """What a user asked of a figure's appearance. `None` leaves the choice to the figure. See `Fit.plot`."""

    panels: Any = None
    columns: int | None = None
    sharex: bool = True
    sharey: bool = True
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    labels: Mapping[Any, str] = field(default_factory=dict)
    notes: bool = True
    colors: Any = None
    legend: Any = True
    figsize: Any = None
    grid: bool | None = None
    xlim: Any = None
    ylim: Any = None
    xscale: str | None = None
    yscale: str | None = None
    line: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Look":
        """From keyword arguments, all of which must be among `OPTIONS`."""
        given = {_SHORT_FORMS.get(name, name): value for name, value in options.items() if value is not None}
        for name in options.keys() - set(OPTIONS):
            raise unknown("option of a figure", name, OPTIONS)
        line = {name: given.pop(name) for name in LINE_PROPERTIES if name in given}
        return cls(**given, line=line)

    def __post_init__(self) -> None:
        if not isinstance(self.labels, Mapping):
            raise InputError(f"labels must be a dict, such as {{'female': 'Women'}}, not {self.labels!r}")
        if self.columns is not None:
            whole("columns", self.columns)
        for name in ("xscale", "yscale"):
            if (scale := getattr(self, name)) is not None:
                one_of(name, scale, _SCALES)
        for name in ("figsize", "xlim", "ylim"):
            if (pair := getattr(self, name)) is not None:
                ends = [number(name, end) for end in as_list(pair) if end is not None or name == "figsize"]
                if len(as_list(pair)) != 2 or (name == "figsize" and min(ends) <= 0):
                    raise InputError(f"{name} must be a pair of numbers, such as (7, 9), not {pair!r}")
        if len(self.panel_keys) > 2 or len(set(self.panel_keys)) < len(self.panel_keys):
            raise InputError(f"panels takes one key, or two for rows and columns, not {self.panels!r}")
        if self.line:
            from matplotlib.lines import Line2D

            for name, value in self.line.items():
                try:
                    Line2D([], []).set(**{name: value})
                except (TypeError, ValueError) as error:
                    raise InputError(f"matplotlib cannot use {name}={value!r}: {error}") from None

    @property
    def panel_keys(self) -> list[str]:
        return [] if self.panels is None or self.panels is False else [str(key) for key in as_list(self.panels)]

    def word(self, name: Any, default: str | None = None) -> str:
        """The label of a key, a parameter or a curve. The user's own may hold mathematics."""
        is_acronym = len(str(name)) <= 3 and name not in ("age", "sex", "day")
        usual = default or (str(name) if is_acronym else as_words(name))
        return str(self.labels[name]) if name in self.labels else literal(usual)

    def name(self, key: str, value: Any, bare: bool = False) -> str:
        """The label of a key's value, with the key's name where the value would say nothing alone."""
        if value in self.labels:
            return str(self.labels[value])
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        text = text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"
        if bare or is_term(key, "year") or (isinstance(value, str) and key != "cohort"):
            return literal(text)
        return f"{self.word(key, str(key))} {literal(text)}"

    def names(self, row: Mapping[str, Any], keys: Iterable[str]) -> str:
        return ", ".join(self.name(key, row[key]) for key in keys)

    def check_names(self, values: Iterable[Collection[Any]], words: Collection[Any] = ()) -> None:
        """Refuse a name in `labels` or `colors` that is a slip for one of the keys' `values` or other `words`.

        A dict may hold more than is drawn, such as the names of all countries, if it covers the keys that it touches.
        """
        groups = [set(group) for group in values]
        known = set(words).union(*groups)
        for option, given in (("labels", self.labels), ("colors", self.colors)):
            if not isinstance(given, Mapping) or not (strays := [name for name in given if name not in known]):
                continue
            touched = [group for group in groups if group & given.keys()]
            lacking = [str(name) for name in known - given.keys()]
            slips = [name for name in strays if get_close_matches(str(name), lacking, cutoff=_NEAR_MISS)]
            if slips or not touched or any(group - given.keys() for group in touched):
                stray = (slips or strays)[0]
                raise unknown(f"name in {option}=", stray, get_close_matches(str(stray), lacking, 8, cutoff=0))


OPTIONS = (*(each.name for each in fields(Look) if each.name != "line"), *LINE_PROPERTIES, *_SHORT_FORMS)
