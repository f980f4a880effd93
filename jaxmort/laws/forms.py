"""How a law was built from others. Saved fits hold these records in place of code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jaxmort.programs.signatures import Known

if TYPE_CHECKING:
    from jaxmort.laws.law import Law


class Part(NamedTuple):
    """A law inside another, with the outer name of each of its parameters."""

    law: "Law"
    names: Mapping[str, str]

    def of(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """This part's parameters among those of the whole."""
        return {inner: params[outer] for inner, outer in self.names.items()}

    def outward(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Anything held by this part's parameter names, under the names of the whole."""
        return {self.names[inner]: value for inner, value in values.items() if inner in self.names}


@dataclass(frozen=True, eq=False, kw_only=True)
class Form:
    """What all forms have. The further fields of each are the options of the function that builds it.

    Attributes:
        saved_as: Its name in a saved fit, which never changes.
        in_true_ages: Whether its x is the age itself, so that it can have no origin.
        known: Where the law's functions read all the numbers of its options, if they do: others need no other kernel.
    """

    saved_as: ClassVar[str]
    in_true_ages: ClassVar[bool] = False
    parts: tuple[Part, ...] = field(default=(), repr=False)
    known: Known | None = field(default=None, repr=False)

    @property
    def options(self) -> dict[str, Any]:
        """Plain values. One that has its default is left out."""
        values = ((each, getattr(self, each.name)) for each in fields(self) if each.repr)
        return {each.name: value for each, value in values if value is not each.default}


@dataclass(frozen=True, eq=False)
class Written(Form):
    """A law written as `functions`, which go by the names of the arguments of `Law`."""

    saved_as = "own"
    functions: Mapping[str, Callable[..., Any]] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Sum(Form):
    """Competing causes, whose hazards add up."""

    saved_as = "sum"


@dataclass(frozen=True, eq=False)
class Frailty(Form):
    """One part, times a frailty whose distribution has this parameter."""

    saved_as = "frailty"
    distribution: str
    parameter: str


@dataclass(frozen=True, eq=False)
class Mixture(Form):
    """Groups that each follow a part. In a `discrete` one they die in yearly steps."""

    saved_as = "mixture"
    discrete: bool = False


@dataclass(frozen=True, eq=False)
class Piecewise(Form):
    """A rate to estimate between each of the breaks and the next."""

    saved_as = "piecewise"
    breaks: list[float]
    proportional: bool


@dataclass(frozen=True, eq=False)
class Table(Form):
    """A standard's known rates."""

    saved_as = "table"
    edges: list[float]
    rates: list[float]


@dataclass(frozen=True, eq=False)
class Shifted(Form):
    """One part at known values, some of which may shift."""

    saved_as = "shifted"
    in_true_ages = True
    values: dict[str, float]
    origin: float
    since: float
    shifts: list[str]


@dataclass(frozen=True, eq=False)
class Relational(Form):
    """A model that ties a population to a standard, which is the one part."""

    saved_as = "relational"
    in_true_ages = True
    model: str


@dataclass(frozen=True, eq=False)
class Topals(Form):
    """A table's rates times the exponential of a linear spline.

    Attributes:
        deaths: Those behind the rates, if the table was given as counts.
        chosen: Whether the user chose the knots.
        penalised: Whether the spline's roughness is taken from the log-likelihood.
    """

    saved_as = "topals"
    in_true_ages = True
    edges: list[float]
    rates: list[float]
    knots: list[float]
    deaths: list[float] | None
    chosen: bool
    penalised: bool
