"""Death rates and probabilities of dying from any kind of data, under the a(x) rule of `intervals`."""

import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.lifetables import intervals

_FEMALE = {"female", "females", "f", "woman", "women"}
_MALE = {"male", "males", "m", "man", "men"}


def rates(data: Data) -> np.ndarray:
    """m(x), populations by cells. NaN where it is missing, without exposure, or in an open cell of `qx` or `lx`."""
    return rates_given_sex(data, female_weights(data))


def probabilities(data: Data) -> np.ndarray:
    """q(x), populations by cells. NaN where it is missing or without exposure, and otherwise 1 in an open cell."""
    if data.kind in ("qx", "lx"):
        return _given_probabilities(data)
    age, width = cells(data.edges)
    m = rates(data)
    return intervals.probability(m, intervals.years_from_rate(m, age, width, female_weights(data)), width)


def rates_given_sex(data: Data, female: np.ndarray) -> np.ndarray:
    """`rates`, with the caller's weights of the female rule for a(0)."""
    if data.kind == "counts":
        return _ratio(data.values["deaths"], data.values["exposure"])
    if data.kind == "mx":
        return np.array(data.values["mx"], dtype=float)
    return intervals.rate(_given_probabilities(data), *cells(data.edges), female)


def cells(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first age and the width of each cell, with a row for each row of edges. The width of padding is NaN."""
    edges = np.atleast_2d(np.asarray(edges, dtype=float))
    return edges[:, :-1], np.diff(edges)


def female_weights(data: Data) -> np.ndarray:
    """A column with a row per population: 1 for females, 0 for males, and a half for both sexes or an unknown one."""
    if "sex" in data.index.names:
        labels = data.index.get_level_values("sex")
    elif "sex" in data.covariates:
        labels = pd.Index(data.covariates["sex"])
    else:
        return np.full((len(data), 1), 0.5)
    return np.array([female_weight(label) for label in labels]).reshape(-1, 1)


def female_weight(label: object) -> float:
    """1 for a label that means female, 0 for one that means male, and otherwise a half."""
    word = str(label).strip().lower()
    return 1.0 if word in _FEMALE else 0.0 if word in _MALE else 0.5


def _given_probabilities(data: Data) -> np.ndarray:
    given = np.asarray(data.values[data.kind], dtype=float)
    is_open = np.isinf(cells(data.edges)[1])
    if data.kind == "qx":
        return np.where(is_open & ~np.isnan(given), 1.0, given)
    following = np.column_stack([given[:, 1:], np.full(len(given), np.nan)])
    return _ratio(given - np.where(is_open, 0.0, following), given)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)
