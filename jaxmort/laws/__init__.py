"""Mortality laws: `get` one by name, list their `names`, or make a `piecewise` constant one."""

from jaxmort.laws.catalogue import get, names, piecewise
from jaxmort.laws.parameter import Parameter
from jaxmort.laws.sketch import Sketch

__all__ = ["Parameter", "Sketch", "get", "names", "piecewise"]
