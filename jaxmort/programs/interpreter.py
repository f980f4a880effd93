"""Running a traced program in NumPy, for a batch of problems at once.

An array may stand for a larger one to which it broadcasts, so that a constant or a shared value costs next to nothing.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from jaxmort.programs.primitives import ELEMENTWISE, STRUCTURAL, Rule, Shape, alike


class Length(NamedTuple):
    """A length that is known only when the program runs, in JAX's notation: `cells + 1`."""

    formula: str

    def given(self, sizes: Mapping[str, int]) -> int:
        functions = {"floordiv": int.__floordiv__, "mod": int.__mod__, "max": max, "min": min}
        return eval(self.formula.replace("^", "**"), {"__builtins__": functions}, sizes)


class Step(NamedTuple):
    """One primitive. Values are numbered.

    Attributes:
        shapes, shape: The full shapes of the operands and of the (first) result.
        spent: The values that no later step needs.
    """

    primitive: str
    operands: tuple[int, ...]
    result: int
    options: dict[str, Any]
    shapes: tuple[Any, ...]
    shape: Any
    spent: tuple[int, ...] = ()


class Program(NamedTuple):
    """Steps on numbered values, of which the first are the arguments. `values` holds the constants, and else None."""

    values: list[Any]
    steps: list[Step]
    results: tuple[int, ...]
    shapes: tuple[Any, ...]


def _full(value: np.ndarray, shape: Shape) -> np.ndarray:
    return value if value.shape[:-1] == shape else np.broadcast_to(value, (*shape, value.shape[-1]))


def _on_full_operands(rule: Rule, shapes: tuple[Shape, ...], *operands: np.ndarray) -> Any:
    return rule(*map(_full, operands, shapes))


class Sized:
    """A program with all its lengths known.

    Attributes:
        steps, numbers: How many steps a run takes, and how many numbers it computes for each problem.
        widest: The most numbers that one value holds for each problem.
    """

    def __init__(self, program: Program, sizes: Mapping[str, int]) -> None:
        lengths: dict[Length, int] = {}

        def sized(option: Any) -> Any:
            if isinstance(option, Length):
                return lengths[option] if option in lengths else lengths.setdefault(option, option.given(sizes))
            if isinstance(option, Program):
                return Sized(option, sizes)
            return tuple(map(sized, option)) if isinstance(option, tuple) else option

        self.values, self.results, self.shapes = program.values, program.results, sized(program.shapes)
        self.calls: list[tuple[Callable[..., Any], tuple[int, ...], int, tuple[int, ...]]] = []
        self.steps, self.numbers, self.widest = 0, 0, 1
        for step in program.steps:
            options = {name: sized(option) for name, option in step.options.items()}
            rule = partial(RULES[step.primitive], **options) if options else RULES[step.primitive]
            if step.primitive not in ELEMENTWISE and step.primitive != "result":
                rule = partial(_on_full_operands, rule, sized(step.shapes))
            self.calls.append((rule, step.operands, step.result, step.spent))
            self._count(math.prod(sized(step.shape)), options)

    def _count(self, numbers: int, options: dict[str, Any]) -> None:
        inner = [option for option in (*options.values(), *options.get("branches", ())) if isinstance(option, Sized)]
        turns = options.get("length", 1)
        self.steps += 1 + turns * sum(each.steps for each in inner)
        self.numbers += numbers + turns * sum(each.numbers for each in inner)
        self.widest = max(self.widest, numbers, *(each.widest for each in inner))

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values = [*arguments, *self.values[len(arguments) :]]
        for rule, operands, result, spent in self.calls:
            values[result] = rule(*[values[number] for number in operands])
            for number in spent:
                values[number] = None
        return [_full(values[number], shape) for number, shape in zip(self.results, self.shapes)]


def _scan(*operands: np.ndarray, jaxpr: Sized, length: int, reverse: bool, held: int, carried: int) -> list[np.ndarray]:
    constants, carry, series = operands[:held], operands[held : held + carried], operands[held + carried :]
    collected: list[Sequence[np.ndarray]] = [()] * length
    for turn in reversed(range(length)) if reverse else range(length):
        results = jaxpr(*constants, *carry, *(values[turn] for values in series))
        carry, collected[turn] = tuple(results[:carried]), results[carried:]
    return [*carry, *(np.stack(alike(each)) for each in zip(*collected))]


def _while(
    *operands: np.ndarray, cond_jaxpr: Sized, body_jaxpr: Sized, cond_nconsts: int, body_nconsts: int
) -> list[np.ndarray]:
    held = cond_nconsts + body_nconsts
    carry = list(operands[held:])
    while (going := cond_jaxpr(*operands[:cond_nconsts], *carry)[0]).any():
        # Under `vmap` the condition has an entry for each lane, and the lanes lead every carried array.
        masks = [going.reshape(*going.shape[:-1], *[1] * (old.ndim - going.ndim), -1) for old in carry]
        carry = list(map(np.where, masks, body_jaxpr(*operands[cond_nconsts:held], *carry), carry))
    return carry


def _cond(which: np.ndarray, *operands: np.ndarray, branches: Sequence[Sized]) -> list[np.ndarray]:
    return [np.choose(which, cases, mode="clip") for cases in zip(*(branch(*operands) for branch in branches))]


RULES: dict[str, Rule] = ELEMENTWISE | STRUCTURAL | {"scan": _scan, "while": _while, "cond": _cond}
RULES["result"] = lambda results, *, position: getitem(results, position)  # one of a primitive's several results
