"""How long a stretch of the data's own time plays the part that a year plays in a human life."""

import re

import numpy as np

from jaxmort.data.container import Data
from jaxmort.data.conversions import rates
from jaxmort.data.keys import key_frame
from jaxmort.data.records import Records
from jaxmort.data.vocabulary import is_term

_TIME_WORDS = {"year", "cohort", "period"}
_CALENDAR = 1500, 2200
_HUMAN_OLDEST = 60.0, 150.0
# Young people in years have died less than this: by age, a cumulative hazard.
_YOUNG_AGES, _YOUNG_HAZARDS = (0, 1, 60), (0.1, 0.7, 3)


def _cumulative_hazard(data: Data | Records) -> float:
    """Roughly, over all the ages of the data."""
    if isinstance(data, Records):
        lived = np.sum(data.weight * (data.exit - data.entry))
        return np.sum(data.weight * data.event) / lived * (data.exit.max() - data.entry.min())
    hazards = rates(data) * np.diff(data.edges)
    return np.median(np.sum(hazards, axis=1, where=np.isfinite(hazards)))


def year_of(data: Data | Records) -> float:
    """1 for data that could be of humans in years, and otherwise a sixtieth of their oldest age.

    It scales what would otherwise assume a unit: the laws' ranges of search, and which cells count as narrow.
    """
    if isinstance(data, Records):
        oldest = data.exit.max(initial=0)
    else:
        starts = data.edges[:, :-1]
        oldest = starts.max(initial=0, where=~np.isnan(data.edges[:, 1:]))
    low, high = _HUMAN_OLDEST
    if not 0 < oldest < np.inf or low <= oldest <= high:
        return 1.0
    with np.errstate(all="ignore"):
        if oldest < low and not _cumulative_hazard(data) > np.interp(oldest, _YOUNG_AGES, _YOUNG_HAZARDS):
            return 1.0
    return float(oldest / low)


def is_time(key: str) -> bool:
    """Whether a key's name says that it is a year, a cohort or a period."""
    return is_term(key, "year") or bool(_TIME_WORDS & set(re.split(r"[\W_]+", str(key).lower())))


def unit_of(data: Data | Records, year: float) -> str | None:
    """The unit of the ages, for labels. `year` is that of `year_of`.

    Flies in days reach the same ages as people in years, so it takes a stated unit, or else calendar years too.
    """
    if isinstance(data, Records):
        return data.unit
    keys = key_frame(data.index[:1])
    years = [re.match(r"\d{4}\b", str(keys[key].iloc[0])) for key in keys if is_time(key)]
    dated = any(found and _CALENDAR[0] < int(found[0]) < _CALENDAR[1] for found in years)
    return "years" if dated and year == 1 else None
