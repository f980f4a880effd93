"""Death rates and probabilities of dying from any kind of data, under the a(x) rule of `years_lived`."""

import numpy as np

from jaxmort.data import years_lived
from jaxmort.data.container import Data
from jaxmort.data.vocabulary import name_for, sexes_among

# The weight of the female rule for a(0).
SEXES = {"female": 1.0, "male": 0.0, "total": 0.5}


def rates(data: Data) -> np.ndarray:
    """m(x), populations by cells. NaN where it is missing, without exposure, or in an open cell of `qx` or `lx`."""
    return rates_given_sex(data, female_weights(data))


def probabilities(data: Data) -> np.ndarray:
    """q(x), populations by cells. NaN where it is missing or without exposure, and otherwise 1 in an open cell."""
    if data.kind in ("qx", "lx"):
        return _given_probabilities(data)
    age, width = cells(data.edges)
    m = rates(data)
    return years_lived.probability(m, years_lived.years_from_rate(m, age, width, female_weights(data)), width)


def rates_given_sex(data: Data, female: np.ndarray) -> np.ndarray:
    """`rates`, with the caller's weights of the female rule for a(0)."""
    if data.kind == "counts":
        return _ratio(data.values["deaths"], data.values["exposure"])
    if data.kind == "mx":
        return np.array(data.values["mx"], dtype=float)
    return years_lived.rate(_given_probabilities(data), *cells(data.edges), female)


def cells(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first age and the width of each cell, with a row for each row of edges. The width of padding is NaN."""
    edges = np.atleast_2d(np.asarray(edges, dtype=float))
    return edges[:, :-1], np.diff(edges)


def sex_labels(data: Data) -> list[object] | None:
    """Each population's value of the key or covariate `sex`, in any language, if there is one."""
    name = name_for("sex", [*data.keys, *data.covariates.columns])
    if name is None:
        return None
    return list(data.index.get_level_values(name) if name in data.keys else data.covariates[name])


def sexes(data: Data) -> list[str | None]:
    """Each population's sex as one of `SEXES`, or None where the data do not say."""
    labels = sex_labels(data) or [""] * len(data)
    known = sexes_among(set(labels))
    return [known.get(label) for label in labels]


def female_weights(data: Data) -> np.ndarray:
    """A column with a row per population: 1 for females, 0 for males, and a half for both sexes or an unknown one."""
    return np.array([SEXES[sex or "total"] for sex in sexes(data)]).reshape(-1, 1)


def _given_probabilities(data: Data) -> np.ndarray:
    given = np.asarray(data.values[data.kind], dtype=float)
    is_open = np.isinf(cells(data.edges)[1])
    if data.kind == "qx":
        return np.where(is_open & ~np.isnan(given), 1.0, given)
    following = np.column_stack([given[:, 1:], np.full(len(given), np.nan)])
    return _ratio(given - np.where(is_open, 0.0, following), given)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)
