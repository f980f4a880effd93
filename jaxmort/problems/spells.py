"""Individual records as the engine's arrays, and as the rough counts that starting values are taken from."""

import numpy as np

from jaxmort.data.records import Records
from jaxmort.engine.batches import Arrays
from jaxmort.engine.observations import Spells
from jaxmort.errors import InputError
from jaxmort.problems.options import Options
from jaxmort.remedies import either, option

_SKETCH_CELLS = 24
_AT_ONCE = 2**15  # records whose intermediate values stay in the cache


def pack(data: Records, options: Options) -> Spells:
    """The arrays are the data's own where nothing needs to change."""
    if options.loss is not None or options.rate != "auto":
        raise InputError(
            "individual records have one likelihood; for "
            + either(option("loss"), option("rate"))
            + ", fit counts by age, as from records.to_counts()"
        )
    entry, leave, event, weight = data.entry, data.exit, data.event, data.weight
    if options.ages:
        first, last = options.ages[0], options.ages[1] + 1
        entry, leave, event = np.clip(entry, first, last), np.clip(leave, first, last), event * (leave <= last)
    used = (leave > entry) & (weight > 0)
    if not used.any():
        span = f"{data.entry.min():g} to {data.exit.max():g}"
        raise InputError(f"no record has time at risk in the ages asked; the records run from {span}")
    if not used.all():
        # Records that are left out take the ages of one that is not, where the law is known to be defined.
        entry, leave = (np.where(used, age, age[used.argmax()]) for age in (entry, leave))
        event, weight = event * used, weight * used
    if options.origin:
        entry, leave = entry - options.origin, leave - options.origin
    return Spells(*(np.asarray(values, float) for values in (entry, leave, event, weight)))


def with_sampling_weights(spells: Spells, data: Records, fit_of: np.ndarray) -> Spells:
    """The packed records with the data's sampling weights, if they have any, in which no common factor is left."""
    if data.sampling_weight is None:
        return spells
    people = spells.weight * (data.sampling_weight > 0)
    if not people.any():
        raise InputError("every record with time at risk has a sampling weight of 0")
    count, total = np.bincount(fit_of, people), np.bincount(fit_of, people * data.sampling_weight)
    scaled = data.sampling_weight * (count / np.where(total > 0, total, 1))[fit_of]
    return spells._replace(weight=people * scaled, died=spells.died * (people > 0), sampling_weight=scaled)


def binned(records: Spells, fit_of: np.ndarray, count: int) -> Arrays:
    """`x`, `deaths` and `exposure` of each of `count` fits, in even cells over the ages of all packed records.

    `Records.to_counts` takes any edges, and for that must search them, which takes several times as long.
    """
    low = records.entry.min()
    width = (records.exit.max() - low) / _SKETCH_CELLS
    # By fit and cell: the deaths, the weight that leaves less that which enters, and the same times the way across.
    sums = np.zeros((3, count * _SKETCH_CELLS))
    step = max(_AT_ONCE, sums.shape[1])
    for first in range(0, len(fit_of), step):
        some = slice(first, first + step)
        w, offset = records.weight[some], fit_of[some] * _SKETCH_CELLS
        for ages, weight in ((records.entry, -w), (records.exit, w)):
            position = (ages[some] - low) / width
            cell = np.minimum(position.astype(int), _SKETCH_CELLS - 1)
            place = offset + cell
            sums[1:] += [np.bincount(place, v, sums.shape[1]) for v in (weight, weight * (position - cell))]
        sums[0] += np.bincount(place, w * records.died[some], sums.shape[1])  # in the cells of the exits
    deaths, number, part = sums.reshape(3, count, -1)
    beyond = np.cumsum(number[:, ::-1], axis=1)[:, ::-1] - number
    exposure = np.maximum(width * (part + beyond), 0)
    x = np.broadcast_to(low + width * (np.arange(_SKETCH_CELLS) + 0.5), deaths.shape)
    return {"x": x, "deaths": np.where(exposure > 0, deaths, 0), "exposure": exposure}
