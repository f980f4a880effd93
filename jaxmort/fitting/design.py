"""Which populations or records belong to which fit, and how their parameters follow from its coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmort.engine.joint import BLOCK
from jaxmort.errors import InputError
from jaxmort.fitting.formulas import INTERCEPT, Terms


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
        return np.bincount(self.fit_of, minlength=self.count)

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        return np.argsort(self.fit_of, kind="stable"), np.cumsum(self.sizes) - self.sizes

    @cached_property
    def slots(self) -> np.ndarray:
        """Each fit's padded number of members: one of a few sizes, and whole blocks once there are several."""
        step = np.maximum(2 ** np.maximum(np.frexp(self.sizes)[1] - 3, 0), np.where(self.sizes > BLOCK, BLOCK, 1))
        return -(-self.sizes // step) * step

    def members(self, fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Members by fit and slot, and which slots are real. The others repeat the fit's last member."""
        (order, offsets), sizes = self._sorted, self.sizes[fits, None]
        slot = np.arange(self.slots[fits].max())
        return order[offsets[fits, None] + np.minimum(slot, sizes - 1)], slot < sizes


class Design(NamedTuple):
    """The coefficients of the fits. Without formulas there is one for each free parameter.

    The solver sees each parameter's columns made orthonormal within the fit, so that a covariate's scale, or its
    correlation with others, is no obstacle.

    Attributes:
        labels, owners: Each coefficient's parameter and term, and the position of that parameter.
        matrix: The raw values of the terms for each member.
        transform: By fit, the matrix from the solver's coordinates to the coefficients.
        lift: By fit, the coordinates that give every member a parameter of 1 on its link's scale.
        collinear: By fit, whether some terms cannot be told apart.
    """

    labels: list[tuple[str, str]]
    owners: np.ndarray
    matrix: np.ndarray
    transform: np.ndarray
    lift: np.ndarray
    collinear: np.ndarray

    def in_frame(self, transform: np.ndarray) -> "Design":
        """The same design with another transform."""
        lift = np.linalg.solve(transform, self.transform @ self.lift[..., None])[..., 0]
        return self._replace(transform=transform, lift=lift)


def stacked(free: Sequence[str], matrices: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    """The columns of all parameters side by side."""
    if not matrices:
        return np.broadcast_to(1.0, (rows, len(free)))
    return np.concatenate([matrices.get(name, np.ones((rows, 1))) for name in free], axis=1)


def design(free: Sequence[str], terms: Terms, groups: Groups | None, informative: np.ndarray) -> Design:
    """The design of every fit. `informative` marks the members that have data."""
    labels = [(name, term) for name in free for term in terms.names.get(name, [INTERCEPT])]
    owners = np.array([free.index(name) for name, _ in labels], int)
    fits, size = groups.count if groups else len(informative), len(labels)
    transform, lift = np.broadcast_to(np.eye(size), (fits, size, size)), np.broadcast_to(1.0, (fits, size))
    redundant = np.zeros((fits, size), bool)
    if groups and terms.matrices:
        transform, lift = transform.copy(), lift.copy()
        for slots in np.unique(groups.slots):
            block = np.flatnonzero(groups.slots == slots)
            members, real = groups.members(block)
            for name, values in terms.matrices.items():
                own = np.flatnonzero(owners == free.index(name))
                result = _orthonormal(values[members], real & informative[members])
                transform[np.ix_(block, own, own)], lift[np.ix_(block, own)], redundant[np.ix_(block, own)] = result
        with_data = np.bincount(groups.fit_of, informative, fits) > 0
        if with_data.any() and redundant[with_data].any(axis=1).all():
            name, term = labels[redundant[with_data][0].argmax()]
            raise InputError(
                f"the term {term} of {name} is collinear with the terms before it, or constant, in every fit; "
                "drop it, or use by= to put more populations into each fit"
            )
    matrix = stacked(free, terms.matrices, len(informative))
    return Design(labels, owners, matrix, transform, lift, np.asarray(redundant.any(axis=1)))


def _orthonormal(columns: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For columns by fit, member and term: `Design`'s transform and lift, and which terms add nothing."""
    size = columns.shape[-1]
    weight = (used / np.sqrt(np.maximum(used.sum(axis=1, keepdims=True), 1)))[..., None]
    table = np.concatenate([columns * weight, weight], axis=-1)
    if table.shape[1] <= size:
        table = np.pad(table, ((0, 0), (0, size + 1 - table.shape[1]), (0, 0)))
    r = np.asarray(np.linalg.qr(table, mode="r"))
    square = r[:, :size, :size]
    redundant = np.abs(np.einsum("fkk->fk", square)) <= 1e-10 * np.linalg.norm(square, axis=1)
    square = np.where(redundant.any(axis=1)[:, None, None], np.eye(size), square)
    return np.linalg.inv(square), r[:, :size, size], redundant
