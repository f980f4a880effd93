"""Joint fits of thousands of members, whose sums are taken a block at a time on every core.

A kernel holds the arithmetic of one block. The solver's steps are few and cheap beside it, and run on the host.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmort.engine.batches import Arrays, Batch, apply, evaluate
from jaxmort.engine.joint import Joint
from jaxmort.engine.objective import Objective, Quadratic, quadratic_of
from jaxmort.engine.threads import on_every_core

_MOST_IN_LANES = 2048  # members whose sums take too little time to pay for a step on the host


def is_large(objective: Objective, batch: Batch) -> bool:
    if not isinstance(objective, Joint):
        return False
    _, blocks, _, size = batch.rows["design"].shape
    return blocks > 1 and blocks * size > _MOST_IN_LANES


class LargeFit:
    """One row of a batch, as views of its blocks."""

    def __init__(self, objective: Objective, batch: Batch, row: int) -> None:
        assert isinstance(objective, Joint)
        own = {name: values[row] for name, values in batch.rows.items()}
        design, varying = own.pop("design"), {name: own.pop(name) for name in objective.varying}
        size = design.shape[-1]
        blocks = [
            {"design": design[i : i + 1]} | {name: v[i * size : (i + 1) * size] for name, v in varying.items()}
            for i in range(len(design))
        ]
        self.objective, self.shared, self.own = objective, batch.shared, own
        self.blocks = [block for block in blocks if block["weight"].any()] or blocks[:1]

    def total(self, function: Callable[[Objective, Arrays], Any], own: Arrays) -> Any:
        """The sum of `function(objective, data)` over the blocks, in their order whichever core took them."""
        tasks = [partial(evaluate, function, self.objective, self.shared | own | block) for block in self.blocks]
        with np.errstate(all="ignore"):
            return jax.tree.map(lambda *each: np.sum(each, axis=0), *on_every_core(tasks))

    def quadratic(self, theta: Any, data: Arrays) -> Quadratic:
        """As `Joint.quadratic`, for the solver's steps on the host: a last axis of length 1 stands for this fit."""
        return Quadratic(*(part[..., None] for part in self.total(quadratic_of, {"theta": theta[:, 0]})))


def large_fits(objective: Objective, batch: Batch) -> Iterator[LargeFit]:
    return (LargeFit(objective, batch, row) for row in range(batch.size))


def stacked(results: Iterable[Any]) -> Any:
    """The results of single fits as arrays with a row each."""
    return jax.tree.map(lambda *each: np.stack(each), *results)


def totals(function: Callable[[Objective, Arrays], Any], objective: Objective, batch: Batch, weight: int = 1) -> Any:
    """As `apply`, for a function that is a sum over the members of a fit."""
    if not is_large(objective, batch):
        return apply(function, objective, batch, weight)
    return stacked(fit.total(function, fit.own) for fit in large_fits(objective, batch))


def sample(objective: Objective, batch: Batch) -> tuple[Batch, int]:
    """One row that stands for the first fit's work in a choice of how to run, and how many such rows that fit is."""
    if not is_large(objective, batch):
        return batch.take(slice(1)), 1
    fit = LargeFit(objective, batch, 0)
    return Batch({name: values[None] for name, values in (fit.own | fit.blocks[0]).items()}, fit.shared), len(
        fit.blocks
    )
