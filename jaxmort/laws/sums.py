"""Sums of laws: competing causes of death."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from jax import Array

from jaxmort.errors import InputError
from jaxmort.laws.forms import Part, Sum
from jaxmort.laws.hazards import Params
from jaxmort.laws.law import Law, Start, derive, transformed
from jaxmort.laws.parameter import Parameter
from jaxmort.laws.sketch import Sketch


def numbered(laws: Sequence[Law], always: bool = False) -> tuple[Part, ...]:
    """The laws as parts of one. A law that shares a name with another gets its position after all its names."""
    uses = Counter(name for law in laws for name in law.parameters)

    def outer(name: str, position: int) -> str:
        label = f"{name}{position}"
        return f"{name}_{position}" if name[-1].isdigit() or label in uses else label

    parts = []
    for position, law in enumerate(laws, 1):
        clash = always or any(uses[name] > 1 for name in law.parameters)
        parts.append(Part(law, {name: outer(name, position) if clash else name for name in law.parameters}))
    if len({name for part in parts for name in part.names.values()}) < uses.total():
        raise InputError(f"cannot give the parameters of {', '.join(law.name for law in laws)} distinct names")
    return tuple(parts)


def gathered(parts: Sequence[Part]) -> dict[str, Any]:
    """The parameters of all parts, under their outer names."""
    return {name: p for part in parts for name, p in part.outward(part.law.parameters).items()}


def starts_of(part: Part, sketch: Sketch) -> dict[str, Any]:
    """A part's starting values, under their outer names."""
    return part.outward(part.law.start(sketch)) if part.law.start else {}


@lru_cache(maxsize=256)
def add(*laws: Law) -> Law:
    """The law whose hazard is the sum of those of `laws`."""
    if sum(any(p.link == "logit" for p in law.parameters.values()) for law in laws) > 1:
        raise InputError("a sum can hold only one mixture; mix the sums instead")
    return summed(numbered(laws))


def summed(parts: tuple[Part, ...]) -> Law:
    """The sum of parts whose parameters already have their outer names."""

    def start(sketch: Sketch) -> Params:
        return {name: v for part in parts for name, v in starts_of(part, sketch.scaled(1 / len(parts))).items()}

    def increments(p: Params, edges: Array) -> Any:
        return sum(part.law.curves.over_cells(part.of(p), edges) for part in parts)

    law = transformed(
        " + ".join(part.law.name for part in parts),
        Sum(parts=parts),
        lambda p, *terms: sum(terms[1:], terms[0]),
        parameters=gathered(parts),
        search=max(16, *(part.law.search for part in parts)),
        start=start,
        title=" + ".join(part.law.title for part in parts),
    )
    return derive(law, curves=law.curves._replace(increments=increments)) if law.curves.increments else law


def term(law: Law, **names: str) -> Part:
    """`law` as a part of a sum, with some parameters renamed."""
    return Part(law, {name: names.get(name, name) for name in law.parameters})


def named(
    law: Law,
    name: str,
    domains: Mapping[str, Parameter] | None = None,
    start: Start | None = None,
    *,
    search: int | None = None,
    formula: str | None = None,
    ages: str | None = None,
    source: str | None = None,
    title: str | None = None,
    descriptions: Mapping[str, str] | None = None,
) -> Law:
    """A built law under a name of its own, with other domains, starting values or descriptions."""
    parameters = {**law.parameters, **(domains or {})}
    texts: dict[str, Any] = {"formula": formula, "ages": ages, "source": source, "title": title}
    texts["descriptions"] = {**law.descriptions, **(descriptions or {})}
    return derive(law, name=name, parameters=parameters, start=start, search=search, **texts)
