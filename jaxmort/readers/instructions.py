"""The options of `read`, checked once."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from numbers import Real
from typing import Any

from jaxmort.data.vocabulary import QUANTITIES, ROLES
from jaxmort.errors import InputError, unknown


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

    def __post_init__(self) -> None:
        if self.by is not None and len(set(self.by)) < len(self.by):
            raise InputError(f"by={self.by!r} names a column twice")
        if not isinstance(self.columns, Mapping):
            raise InputError("columns= maps roles to names, as in columns={'deaths': 'D', 'exposure': 'pyrs'}")
        for role, name in self.columns.items():
            if role not in ROLES:
                if isinstance(name, str) and name in ROLES:
                    raise InputError(f"columns= maps roles to names: write columns={{{name!r}: {role!r}}}")
                raise unknown("role", role, ROLES)
        if self.quantity is not None and self.quantity not in QUANTITIES:
            raise unknown("quantity", self.quantity, QUANTITIES)
        if self.per is not None and not (isinstance(self.per, Real) and 0 < float(self.per) < inf):
            raise InputError(f"per={self.per!r} must be a positive number, such as 1000 for rates per 1,000")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal={self.decimal!r} must be '.' or ','")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(f"unknown encoding {self.encoding!r}; try 'utf-8', 'cp1252' or 'shift_jis'") from None
