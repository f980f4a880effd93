"""`jaxmort laws`."""

from collections.abc import Sequence
from math import inf

from jaxmort.cli.modelling import named_law
from jaxmort.laws.builtin import gm_formulas
from jaxmort.laws.catalogue import LAWS, SYNONYMS
from jaxmort.laws.parameter import Parameter


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows)


def listing() -> str:
    rows = [(name, law.ages, law.formula) for name, law in LAWS.items()]
    rows.append(("gm_R_S", gm_formulas.AGES, gm_formulas.FORMULA))
    rows += [(synonym, "", f"another name for {name}") for synonym, name in SYNONYMS.items()]
    return _aligned([("law", "ages", "formula"), *rows]) + "\n\n`jaxmort laws LAW` gives a law's parameters and source."


def _domain(p: Parameter) -> str:
    open_below = p.link == "log" and p.lower == 0 and not p.zero
    if p.upper < inf:
        words = f"from {p.lower:g} to {p.upper:g}" if p.lower > -inf else f"≤ {p.upper:g}"
    else:
        words = f"{'>' if open_below else '≥'} {p.lower:g}" if p.lower > -inf else "any number"
    return words + ", an age" * p.age + ("" if p.fixed is None else f"; fixed at {p.fixed:g} unless named in --free")


def details(name: str) -> str:
    law = named_law(name)
    facts = {"Law": law.name, "Formula": law.formula, "Ages": law.ages, "Source": law.source, "Starts": str(law.search)}
    parameters = [(key, p.link, _domain(p)) for key, p in law.parameters.items()]
    about = _aligned([(key, text) for key, text in facts.items() if text])
    return f"{about}\n\n{_aligned([('parameter', 'link', 'domain'), *parameters])}"
