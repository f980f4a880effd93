"""Joint fits of thousands of members, whose sums are taken a block at a time on every core.

Only the arithmetic of one block is compiled. The solver's steps are few and cheap beside it, and run on the host.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmort.engine.backend import Arrays, Batch, apply, kernel
from jaxmort.engine.joint import Joint
from jaxmort.engine.objective import Objective, Quadratic
from jaxmort.engine.runner import on_every_core
from jaxmort.engine.scoring import Progress, Scoring
from jaxmort.engine.status import Status

_MOST_IN_LANES = 2048  # members whose sums take too little time to pay for a step on the host


def is_large(objective: Objective, batch: Batch) -> bool:
    if not isinstance(objective, Joint):
        return False
    _, blocks, _, size = batch.rows["design"].shape
    return blocks > 1 and blocks * size > _MOST_IN_LANES


def _quadratic(objective: Objective, data: Arrays) -> Quadratic:
    return objective.quadratic(data["theta"], data)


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
        self.objective, self.shared, self.data = objective, batch.shared, batch.shared | own
        self.blocks = [block for block in blocks if block["w"].any()] or blocks[:1]

    def total(self, function: Callable[[Objective, Arrays], Any], data: Arrays) -> Any:
        """The sum of `function(objective, data)` over the blocks, in their order whichever core took them."""
        compiled = kernel(function, self.objective)
        parts = on_every_core([partial(compiled, data | block) for block in self.blocks])
        with np.errstate(all="ignore"):
            return jax.tree.map(lambda *each: np.sum(each, axis=0), *parts)

    def quadratic(self, theta: Any, data: Arrays) -> Quadratic:
        """As `Joint.quadratic`, which reads only shared arrays and members. Any others would compile it again."""
        return self.total(_quadratic, self.shared | {"theta": theta})

    def minimise(self, method: Scoring, theta: Any, limits: Arrays) -> Progress:
        state = method.init(theta)
        with np.errstate(all="ignore"):
            while state.progress.status == Status.RUNNING:
                state = method.step(self, state, self.data | limits)
        return state.progress


def large_fits(objective: Objective, batch: Batch) -> Iterator[LargeFit]:
    return (LargeFit(objective, batch, row) for row in range(batch.size))


def by_row(results: Iterator[Any]) -> Any:
    """The results of single fits as arrays with a row each."""
    return jax.tree.map(lambda *each: np.stack(each), *results)


def totals(function: Callable[[Objective, Arrays], Any], objective: Objective, batch: Batch, weight: int = 1) -> Any:
    """As `apply`, for a function that is a sum over the members of a fit."""
    if not is_large(objective, batch):
        return apply(function, objective, batch, weight)
    return by_row(fit.total(function, fit.data) for fit in large_fits(objective, batch))
