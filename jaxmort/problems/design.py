"""Which populations or records belong to which fit, and how their parameters follow from its coefficients."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.engine.batches import aligned_zeros
from jaxmort.errors import InputError
from jaxmort.problems.formula_terms import Terms
from jaxmort.problems.plain_terms import INTERCEPT
from jaxmort.remedies import option

_WINDOW = 2**14  # members that are copied at a time, so that no intermediate value is as large as the data


def distinct(frame: pd.DataFrame, keys: Sequence[str]) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The sorted combinations of some columns, each row's position among them, and a row of each."""
    if not keys:
        return pd.Index([0], name="population"), np.zeros(len(frame), int), np.zeros(1, int)
    codes = frame.groupby(list(keys), observed=True, dropna=False).ngroup().to_numpy()
    first = np.unique(codes, return_index=True)[1]
    return frame[list(keys)].iloc[first].set_index(list(keys)).index, codes, first


@dataclass(frozen=True, eq=False)
class Groups:
    """The members of each joint fit."""

    fit_of: np.ndarray
    count: int

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.fit_of, minlength=self.count) if self.count > 1 else np.array([len(self.fit_of)])

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Values by member, summed by fit."""
        return np.bincount(self.fit_of, values, self.count) if self.count > 1 else values.sum(keepdims=True)

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        return np.argsort(self.fit_of, kind="stable"), np.cumsum(self.sizes) - self.sizes

    @cached_property
    def padded_sizes(self) -> np.ndarray:
        """Each fit's padded number of members: one of a few sizes, each a small multiple of a power of two."""
        step = np.maximum(2 ** np.maximum(np.frexp(self.sizes)[1] - 3, 0), np.where(self.sizes > 2048, 2048, 1))
        return -(-self.sizes // step) * step

    def members(self, fits: np.ndarray, places: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Members by fit and place, and which places are real. The others repeat the fit's last member."""
        place, sizes = np.arange(*places.indices(self.padded_sizes[fits].max())), self.sizes[fits, None]
        member = np.minimum(place, sizes - 1)
        if self.count > 1:
            order, offsets = self._sorted
            member = order[offsets[fits, None] + member]
        return member, place < sizes

    def windows(self, fits: np.ndarray, size: int = _WINDOW) -> Iterator[tuple[slice, Any, np.ndarray]]:
        """Runs of places with their `members`, which come as a slice where that spares a copy."""
        for first in range(0, self.padded_sizes[fits].max(), size):
            places = slice(first, first + size)
            if self.count == len(fits) == 1 and places.stop <= self.sizes[0]:
                yield places, (None, places), np.ones((1, size), bool)
            else:
                yield places, *self.members(fits, places)


class Design(NamedTuple):
    """The coefficients of the fits. Without formulas there is one for each free parameter.

    The solver sees each parameter's columns made orthonormal within the fit, so that a covariate's scale, or its
    correlation with others, is no obstacle.

    Attributes:
        labels, parameter_of: Each coefficient's parameter and term, and the position of that parameter.
        columns: The raw values of the terms by member, as from `columns_of`.
        transform: By fit, the matrix from the solver's coordinates to the coefficients.
        intercept: By fit, the coordinates that give every member a parameter of 1 on its link's scale.
        collinear: By fit, whether some terms cannot be told apart.
    """

    labels: list[tuple[str, str]]
    parameter_of: np.ndarray
    columns: list[np.ndarray]
    transform: np.ndarray
    intercept: np.ndarray
    collinear: np.ndarray

    def matrix(self, members: Any = slice(None)) -> np.ndarray:
        """The raw values of all terms for some members."""
        return np.concatenate([values[members] for values in self.columns], axis=-1)

    def in_blocks(self, groups: Groups, fits: np.ndarray, size: int) -> np.ndarray:
        """The solver's columns by fit, block of `size` places, coefficient and place."""
        result = aligned_zeros((len(fits), groups.padded_sizes[fits].max() // size, len(self.parameter_of), size))
        for block, (_, members, _) in enumerate(groups.windows(fits, size)):
            np.matmul(self.transform[fits].mT, self.matrix(members).mT, out=result[:, block])
        return result

    def in_frame(self, transform: np.ndarray) -> "Design":
        """The same design with another transform."""
        intercept = np.linalg.solve(transform, self.transform @ self.intercept[..., None])[..., 0]
        return self._replace(transform=transform, intercept=intercept)


def columns_of(free: Sequence[str], matrices: Mapping[str, np.ndarray], rows: int) -> list[np.ndarray]:
    """Each parameter's columns. The first has none, so that there is something to join if nothing is free."""
    return [np.empty((rows, 0)), *(matrices.get(name, np.broadcast_to(1.0, (rows, 1))) for name in free)]


def design(free: Sequence[str], terms: Terms, groups: Groups | None, informative: np.ndarray) -> Design:
    """The design of every fit. `informative` marks the members that have data."""
    labels = [(name, term) for name in free for term in terms.names.get(name, [INTERCEPT])]
    parameter_of = np.array([free.index(name) for name, _ in labels], int)
    fits, size = groups.count if groups else len(informative), len(labels)
    transform, intercept = np.broadcast_to(np.eye(size), (fits, size, size)), np.broadcast_to(1.0, (fits, size))
    redundant = np.zeros((fits, size), bool)
    if groups and terms.matrices:
        transform, intercept, used = transform.copy(), intercept.copy(), groups.totals(informative)
        for count in np.unique(groups.padded_sizes):
            block = np.flatnonzero(groups.padded_sizes == count)
            for name, values in terms.matrices.items():
                if terms.names[name] == [INTERCEPT]:  # which is orthonormal as it stands
                    continue
                own = np.flatnonzero(parameter_of == free.index(name))
                result = _orthonormal(_triangle(values, informative, used, groups, block))
                transform[np.ix_(block, own, own)], intercept[np.ix_(block, own)], redundant[np.ix_(block, own)] = (
                    result
                )
        with_data = used > 0
        if with_data.any() and redundant[with_data].any(axis=1).all():
            name, term = labels[redundant[with_data][0].argmax()]
            raise InputError(
                f"the term {term} of {name} is collinear with the terms before it, or constant, in every fit; "
                "drop it, or put more populations into each fit with " + option("by", of="fit")
            )
    columns = columns_of(free, terms.matrices, len(informative))
    return Design(labels, parameter_of, columns, transform, intercept, np.asarray(redundant.any(axis=1)))


def _triangle(
    values: np.ndarray, informative: np.ndarray, used: np.ndarray, groups: Groups, fits: np.ndarray
) -> np.ndarray:
    """For each fit, the R of the QR factors of its terms and a column of ones, over its `used` informative members."""
    size, scale = values.shape[1] + 1, 1 / np.sqrt(np.maximum(used[fits, None], 1))
    # By columns, as LAPACK holds it. Factoring by parts is quicker, but may give other signs than a checkpoint's.
    table = np.zeros((len(fits), size, max(groups.padded_sizes[fits].max(), size)))
    for places, members, real in groups.windows(fits):
        part = table[..., places][..., : real.shape[1]]
        part[:, -1] = (real & informative[members]) * scale
        np.multiply(values[members].mT, part[:, -1:], out=part[:, :-1])
    return np.asarray(np.linalg.qr(table.mT, mode="r"))


def _orthonormal(r: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From `_triangle`: `Design`'s transform and intercept, and which terms add nothing."""
    size = r.shape[-1] - 1
    square = r[:, :size, :size]
    redundant = np.abs(np.einsum("fkk->fk", square)) <= 1e-10 * np.linalg.norm(square, axis=1)
    square = np.where(redundant.any(axis=1)[:, None, None], np.eye(size), square)
    return np.linalg.inv(square), r[:, :size, size], redundant
