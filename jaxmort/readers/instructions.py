"""The options of `read`, checked once."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from numbers import Real
from typing import Any

from jaxmort.data.vocabulary import FURTHER_RECORD_ROLES, QUANTITIES, ROLES, plain, role_of
from jaxmort.errors import InputError, unknown
from jaxmort.remedies import option


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read`, which documents them."""

    by: list[str] | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    quantity: str | None = None
    per: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    dates: str | None = None
    period: Any = None
    died: list[Any] | None = None

    def __post_init__(self) -> None:
        if self.by is not None and len(set(self.by)) < len(self.by):
            raise InputError(option("by", self.by) + " names a column twice")
        if not isinstance(self.columns, Mapping):
            raise InputError(option("columns") + " maps roles to names, as in " + option("columns", {"deaths": "D"}))
        for role, name in self.columns.items():
            if role not in (*ROLES, *FURTHER_RECORD_ROLES):
                if isinstance(name, str) and name in ROLES:
                    raise InputError(
                        option("columns") + " maps roles to names: write " + option("columns", {name: role})
                    )
                raise unknown("role", role, (*ROLES, *FURTHER_RECORD_ROLES))
        if self.quantity is not None and self.quantity not in QUANTITIES:
            raise unknown("quantity", self.quantity, QUANTITIES)
        if self.per is not None and not (isinstance(self.per, Real) and 0 < float(self.per) < inf):
            raise InputError(option("per", self.per) + " must be a positive number, such as 1000 for rates per 1,000")
        if self.decimal not in (None, ".", ","):
            raise InputError(option("decimal", self.decimal) + " must be '.' or ','")
        if self.dates not in (None, "dmy", "mdy"):
            raise InputError(option("dates", self.dates) + " must be 'dmy' or 'mdy'")
        if self.died == []:
            raise InputError(option("died") + " needs at least one value that means a death")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(f"unknown encoding {self.encoding!r}; try 'utf-8', 'cp1252' or 'shift_jis'") from None

    def role_named(self, name: str) -> str | None:
        """The role for which the user has named this column, whatever its case and punctuation."""
        for role, given in self.columns.items():
            if given is None or not (str(given) == name or plain(given) == plain(name) != ""):
                continue
            # Only capitals tell survivors from years lived.
            if (role_of(name) == "years_lived") == (role_of(str(given)) == "years_lived"):
                return role
        return None
