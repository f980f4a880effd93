"""Messages that carry their remedies as data, so that Python and the command line each word them in their own terms.

raise InputError("these data are rates; use " + option("loss", "log_rate"))
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple


class Option(NamedTuple):
    """An argument that the user may give.

    Attributes:
        choices: The values that would help, of which the user picks one. Without any, it is only named.
        of: The function that takes it, where two take arguments of this name.
    """

    name: str
    choices: tuple[Any, ...] = ()
    of: str = ""

    def __str__(self) -> str:
        values = [repr(choice).replace("Ellipsis", "...") for choice in self.choices]
        return f"{self.name}={either(*values)}"


class Feature(NamedTuple):
    """A function or a table to turn to, as it is written in Python."""

    name: str

    def __str__(self) -> str:
        return self.name


Remedy = Option | Feature


class Message(str):
    """Text, worded for Python, that remembers the remedies in it. `+` and `joined` keep them; an f-string does not."""

    parts: tuple[str | Remedy, ...]

    def __new__(cls, *given: str | Remedy) -> "Message":
        message = super().__new__(cls, "".join(map(str, given)))
        message.parts = tuple(part for each in given for part in (each.parts if isinstance(each, Message) else [each]))
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.parts

    def worded(self, word: Callable[[Remedy], str]) -> str:
        """The text with each remedy in other words."""
        return "".join(part if isinstance(part, str) else word(part) for part in self.parts)


def option(name: str, *choices: Any, of: str = "") -> Message:
    """`ages=`, `loss='log_rate'` or `covariance='quasi' or 'sandwich'`."""
    return Message(Option(name, choices, of))


def feature(name: str) -> Message:
    """`fit.stats`, say."""
    return Message(Feature(name))


def joined(separator: str, texts: Iterable[str]) -> Message:
    """As `separator.join(texts)`."""
    return Message(*[part for text in texts for part in (separator, text)][1:])


def either(*texts: str) -> Message:
    """`a, b or c`."""
    return joined(" or ", [joined(", ", texts[:-1]), texts[-1]] if len(texts) > 1 else texts)


def message_of(problem: BaseException | str) -> Message:
    """The message of an error or a warning, with its remedies if it has any."""
    if isinstance(problem, BaseException) and len(problem.args) == 1 and isinstance(problem.args[0], Message):
        return problem.args[0]
    return Message(problem if isinstance(problem, str) else str(problem))
