"""From JAX's trace to a flat `Program` for NumPy, without what is repeated, constant or never used."""

import inspect
from collections.abc import Sequence
from enum import Enum, IntEnum
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmort.programs.interpreter import RULES, Length, Program, Step
from jaxmort.programs.primitives import ELEMENTWISE
from jaxmort.programs.tracing import trace

# Primitives that only call the program in one of their options, and those that return their operands.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
_PASSING = {"stop_gradient", "optimization_barrier", "copy"}
# Options that are hints to a compiler, or follow from the shapes. Any other that a rule does not take must be None.
_HINTS = {
    *("sharding", "out_sharding", "weak_type", "precision", "preferred_element_type", "new_sizes", "is_stable"),
    *("unique_indices", "indices_are_sorted", "update_jaxpr", "update_consts", "unroll", "accuracy"),
}
_NEUTRAL = {"add": 0, "add_any": 0, "mul": 1}


class NoRuleError(Exception):
    """The program has a primitive, or an option of one, that only XLA can run."""


@cache
def _options_of(primitive: str) -> frozenset[str]:
    rule = RULES[primitive]
    parameters = () if isinstance(rule, np.ufunc) else inspect.signature(rule).parameters.values()
    return frozenset(each.name for each in parameters if each.kind is each.KEYWORD_ONLY)


def _plain(option: Any) -> Any:
    """An option without JAX's own types."""
    if isinstance(option, ClosedJaxpr | Jaxpr):
        return translate(option)
    if isinstance(option, tuple | list):
        return tuple(map(_plain, option))
    if isinstance(option, Enum):
        return option.value if isinstance(option, IntEnum) else option.name
    return Length(str(option)) if jax.export.is_symbolic_dim(option) else option


def _scan_options(equation: Any) -> dict[str, Any]:
    """The counts of held and carried operands are read off the ranks: JAX's versions state them in different ways."""
    body, given = equation.params["jaxpr"], equation.params
    carried = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.outvars, body.out_avals))
    whole = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.invars, body.in_avals))
    if given["length"] == 0:
        raise NoRuleError("a scan without turns")
    return {name: given[name] for name in ("jaxpr", "length", "reverse")} | {
        "held": whole - carried,
        "carried": carried,
    }


def _options(equation: Any) -> dict[str, Any]:
    primitive = equation.primitive.name
    if primitive not in RULES:
        raise NoRuleError(primitive)
    given, taken = _scan_options(equation) if primitive == "scan" else equation.params, _options_of(primitive)
    if unknown := [name for name in given.keys() - taken - _HINTS if given[name] is not None]:
        raise NoRuleError(f"{primitive} with {unknown}")
    given = given | {"shape": equation.outvars[0].aval.shape}
    if not taken <= given.keys():
        raise NoRuleError(f"{primitive} without {taken - given.keys()}")
    return {name: _plain(given[name]) for name in sorted(taken)}


class _Translator:
    def __init__(self, arguments: int) -> None:
        self.values: list[Any] = [None] * arguments
        self.steps: list[Step] = []
        self.seen: dict[Any, int] = {}

    def constant(self, value: np.ndarray) -> int:
        key = value.dtype.str, value.shape, value.tobytes()
        if key not in self.seen:
            self.seen[key] = len(self.values)
            self.values.append(value)
        return self.seen[key]

    def literal(self, value: Any, variable: Any) -> int:
        if not isinstance(variable.aval.dtype, np.dtype):
            raise NoRuleError(f"a constant of type {variable.aval.dtype}")
        return self.constant(np.array(value, variable.aval.dtype)[..., None])

    def step(self, primitive: str, operands: Sequence[int], options: dict[str, Any], shapes: Any, shape: Any) -> int:
        """The number of a step's result, which is an earlier one's if that is the same."""
        known = [self.values[number] for number in operands]
        if primitive in ELEMENTWISE and all(value is not None for value in known):
            with np.errstate(all="ignore"):
                return self.constant(ELEMENTWISE[primitive](*known, **options))
        for value, other in zip(known, operands[::-1]) if primitive in _NEUTRAL else ():
            if value is not None and value.size == 1 and value.item() == _NEUTRAL[primitive]:
                return other
        is_loop = primitive in ("scan", "while", "cond")
        key = primitive, tuple(operands), shapes, len(self.steps) if is_loop else repr(options)
        if key not in self.seen:
            self.seen[key] = len(self.values)
            self.steps.append(Step(primitive, tuple(operands), len(self.values), options, shapes, shape))
            self.values.append(None)
        return self.seen[key]

    def equation(self, equation: Any, operands: list[int]) -> Sequence[int]:
        primitive, given = equation.primitive.name, equation.params
        if primitive in _CALLS:
            return self.inline(given["jaxpr"] if "jaxpr" in given else given["call_jaxpr"], operands)
        if primitive == "call_hi_primitive":  # later versions of JAX keep `searchsorted` and others whole
            like = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
            return self.inline(trace(partial(equation.primitive.to_lojax, **given), *like)[0], operands)
        if not equation.outvars and not equation.effects:
            return []
        if primitive in _PASSING:
            return operands
        result = equation.outvars[0].aval if equation.outvars else None
        if result is None or not isinstance(result.dtype, np.dtype) or result.dtype.kind not in "biuf":
            raise NoRuleError(primitive)
        if primitive == "bitcast_convert_type" and equation.invars[0].aval.dtype.itemsize != result.dtype.itemsize:
            raise NoRuleError(primitive)
        if primitive == "convert_element_type" and equation.invars[0].aval.dtype == result.dtype:
            return operands
        if primitive == "broadcast_in_dim":
            axes = tuple(given["broadcast_dimensions"])
            if axes == tuple(range(result.ndim - len(axes), result.ndim)):  # NumPy adds leading axes by itself
                return operands
        shapes = () if primitive in ELEMENTWISE else _plain([atom.aval.shape for atom in equation.invars])
        number = self.step(primitive, operands, _options(equation), shapes, _plain(result.shape))
        if not equation.primitive.multiple_results:
            return [number]
        return [self.step("result", [number], {"position": i}, (), ()) for i in range(len(equation.outvars))]

    def inline(self, closed: ClosedJaxpr | Jaxpr, arguments: Sequence[int]) -> list[int]:
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        constants = map(self.literal, getattr(closed, "consts", []), jaxpr.constvars)
        numbers = dict(zip(jaxpr.constvars, constants)) | dict(zip(jaxpr.invars, arguments))

        def read(atoms: Sequence[Any]) -> list[int]:
            return [self.literal(atom.val, atom) if isinstance(atom, Literal) else numbers[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            numbers.update(zip(equation.outvars, self.equation(equation, read(equation.invars))))
        return read(jaxpr.outvars)


def translate(closed: ClosedJaxpr | Jaxpr) -> Program:
    """The program of a trace. Raises `NoRuleError` if NumPy cannot run it."""
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    translator = _Translator(len(jaxpr.invars))
    results = translator.inline(closed, range(len(jaxpr.invars)))
    needed, steps = set(results), []
    for step in reversed(translator.steps):
        if step.result in needed:
            steps.append(step._replace(spent=tuple(set(step.operands) - needed)))
            needed.update(step.operands)
    values = [value if number in needed else None for number, value in enumerate(translator.values)]
    return Program(values, steps[::-1], tuple(results), _plain([atom.aval.shape for atom in jaxpr.outvars]))
