"""What a fit is compared with: cells of age, or the spells of individuals.

Kernels receive named arrays, since a batch may share any of them or hold a row for each problem. `of` gives the typed
view of those arrays, in a kernel for one problem or on the host for all; `named` is the way back.
"""

from typing import Any, NamedTuple

from jaxmort.engine.batches import Arrays, picked


class Cells(NamedTuple):
    """A schedule as its loss sees it.

    | Loss | `observed` | `weight` |
    |---|---|---|
    | Poisson, negative binomial | deaths | person-years |
    | binomial | deaths | people at risk |
    | least squares | the rate, or whatever is compared, on the loss's scale | one over its relative variance |

    Attributes:
        observed, weight: Both are 0 in a cell that is left out.
        edges: The x at which the cells start and end. An open cell is as wide as the one before.
        open: The position of the open cell, or −1.
        first: For a loss on survivors, the position of the cell from which they count.
    """

    observed: Any
    weight: Any
    edges: Any = None
    open: Any = None
    first: Any = None

    @classmethod
    def of(cls, data: Arrays) -> "Cells":
        return picked(cls, data)

    @property
    def used(self) -> Any:
        return self.weight > 0


class Spells(NamedTuple):
    """Individual records, each at risk from x = `entry` to `exit`.

    Attributes:
        died: 1 for a death at `exit`, and 0 for censoring.
        weight: The record's factor in the likelihood: its people times `sampling_weight`; 0 if it is left out.
        sampling_weight: If the data have one, scaled to a mean of 1 over the people of each fit. A sum over records
            with `weight` has the variance of that with `weight * sampling_weight`.
        last_alive: If any death is known only to an interval: the start of each, and `exit` for all other records.
        right_truncation: If any record is truncated: the x by which each had to die to be seen, or infinity.
    """

    entry: Any
    exit: Any
    died: Any
    weight: Any
    sampling_weight: Any = None
    last_alive: Any = None
    right_truncation: Any = None

    @classmethod
    def of(cls, data: Arrays) -> "Spells":
        return picked(cls, data)

    @property
    def used(self) -> Any:
        return self.weight > 0

    @property
    def alive_until(self) -> Any:
        """The last x at which each is known to have been at risk."""
        return self.exit if self.last_alive is None else self.last_alive


def named(record: Cells | Spells) -> Arrays:
    return {name: values for name, values in record._asdict().items() if values is not None}
