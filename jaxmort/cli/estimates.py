"""From the flags of `Uncertainty` to tables of intervals."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxmort.checks import confidence_level, one_of
from jaxmort.cli import notation
from jaxmort.cli.flags import Uncertainty, given
from jaxmort.errors import InputError, quietly
from jaxmort.inference import resampling
from jaxmort.inference.quantities import KINDS
from jaxmort.laws.anatomy import component_names
from jaxmort.laws.law import Law
from jaxmort.results.bootstrap_result import Bootstrap
from jaxmort.results.fit_result import Fit

_OF_FITS = ("delta", "profile")
_OF_REPLICATES = ("percentile", "bias_corrected", "simultaneous")
_TERMS = ("until", "interest", "frequency", "deferment")
_QUANTITIES = [name for name, kind in KINDS.items() if "frailty" not in kind.options]


class Estimates:
    """The intervals that were asked for. Making one checks the flags, so that a slip costs no long work."""

    def __init__(self, flags: Uncertainty, law: Law) -> None:
        self.level = confidence_level(flags.level)
        default = _OF_REPLICATES[0] if flags.bootstrap else _OF_FITS[0]
        self.method = one_of("interval", flags.interval or default, [*_OF_FITS, *_OF_REPLICATES])
        if not flags.bootstrap:
            idle = [flag for flag in given(flags) if flag in ("--bootstrap-kind", "--cluster")]
            if idle or self.method in _OF_REPLICATES:
                raise InputError(f"{idle[0] if idle else f'--interval {self.method}'} needs --bootstrap N")
        elif self.method in _OF_FITS:
            raise InputError(f"--interval {self.method} uses no replicates, so it cannot go with --bootstrap")
        if flags.bootstrap_kind is not None:
            one_of("kind of bootstrap", flags.bootstrap_kind, [*resampling.KINDS, "populations"])
        self.requests = [request for text in flags.predict or () for request in _requests(text, flags, law)]
        for name in _TERMS:
            if getattr(flags, name) is not None and not any(name in options for *_, options in self.requests):
                users = [quantity for quantity, kind in KINDS.items() if name in kind.options]
                raise InputError(f"--{name} needs --predict with {' or '.join(users)}")

    def rehearse(self, fit: Fit) -> None:
        """Raise now what the predictions would raise after the bootstrap."""
        with quietly():
            for quantity, ages, options in self.requests:
                fit.predict(quantity, ages, **options)

    def of(self, result: Fit | Bootstrap, quantity: str, ages: Any = None, **options: Any) -> pd.DataFrame:
        return result.interval(quantity, ages, level=self.level, method=self.method, **options)

    def predictions(self, result: Fit | Bootstrap) -> pd.DataFrame:
        """One quantity after another, with a row per population and age."""
        return self.stacked([self.of(result, quantity, ages, **options) for quantity, ages, options in self.requests])

    def stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """A table for each request as one, with `quantity` before `age` in its index."""
        named = []
        for table, (quantity, _, options) in zip(tables, self.requests):
            levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
            name = f"{quantity}_{options['component']}" if "component" in options else quantity
            levels.insert(list(table.index.names).index("age"), pd.Index([name], name="quantity").repeat(len(table)))
            named.append(table.set_axis(pd.MultiIndex.from_arrays(levels)))
        whole = pd.concat(named or tables)
        whole.attrs = tables[0].attrs
        return whole

    def curves(self) -> list[tuple[str, list[float] | None, dict[str, Any]]]:
        """The requests for a figure of each quantity, with all its ages and components."""
        found: dict[str, Any] = {}
        for quantity, ages, options in self.requests:
            earlier = found[quantity][1] if quantity in found else None
            terms = {name: value for name, value in options.items() if name != "component"}
            found[quantity] = quantity, sorted({*(earlier or ()), *(ages or ())}) or None, terms
        return list(found.values())

    def heading(self, what: str) -> str:
        return f"{what}, with {100 * self.level:g}% {self.method.replace('_', '-')} intervals"


def _requests(text: str, flags: Uncertainty, law: Law) -> Iterator[tuple[str, list[float] | None, dict[str, Any]]]:
    """The arguments of `interval` for one `--predict`: one set, or one for each component."""
    name, sign, listed = (part.strip() for part in text.partition("="))
    takes = KINDS[one_of("quantity in --predict", name, _QUANTITIES)].options
    ages = notation.numbers("--predict", listed) if sign else None
    asked = {term: getattr(flags, term) for term in _TERMS}
    options = {option: value for option, value in asked.items() if option in takes and value is not None}
    if "interest" in takes and flags.interest is None:
        raise InputError(f"{name} needs --interest, a yearly rate such as 0.03")
    if "component" in takes:
        yield from ((name, ages, {"component": i + 1}) for i in range(len(component_names(law))))
    else:
        yield name, ages, options
