"""Individual records as the engine's arrays, and as the rough counts that starting values are taken from."""

import numpy as np

from jaxmort.data.records import Records
from jaxmort.engine.batches import Arrays
from jaxmort.engine.observations import Spells
from jaxmort.errors import InputError
from jaxmort.problems.options import Options
from jaxmort.remedies import either, option

_AGES = ("entry", "exit", "last_alive", "right_truncation")
_SKETCH_CELLS = 24
_AT_ONCE = 2**15  # records whose intermediate values stay in the cache


def _as_given(data: Records) -> Spells:
    """Censoring under right truncation is a death between the exit and the truncation."""
    spells = Spells(data.entry, data.exit, data.event, data.weight)
    spells = spells._replace(last_alive=data.last_alive) if data.has_intervals else spells
    if data.right_truncation is None or not data.is_right_truncated:
        return spells
    doomed = (data.event == 0) & (data.right_truncation < np.inf)
    if doomed.any():
        leave = np.where(doomed, data.right_truncation, data.exit)
        spells = spells._replace(exit=leave, died=np.where(doomed, 1.0, data.event), last_alive=spells.alive_until)
    return spells._replace(right_truncation=data.right_truncation)


def _refuse_to_cut(spells: Spells, age: float) -> None:
    """Whether someone was alive at an age within the interval of their death is unknown."""
    cut = (spells.last_alive < age) & (age < spells.exit) & (spells.weight > 0)
    if cut.any():
        raise InputError(
            option("ages") + f" puts a limit at {age:g}, within the interval from {spells.last_alive[cut][0]:g} to "
            f"{spells.exit[cut][0]:g} in which a death fell; the first age and the last plus 1 must be censuses"
        )


def _within(spells: Spells, first: float, end: float) -> Spells:
    """The parts of the records between two ages."""
    entry, leave = np.clip(spells.entry, first, end), np.clip(spells.exit, first, end)
    later = spells.exit > end
    result = spells._replace(entry=entry, exit=leave, died=spells.died * ~later)
    if spells.last_alive is not None:
        _refuse_to_cut(spells, first)
        _refuse_to_cut(spells, end)
        result = result._replace(last_alive=np.clip(spells.last_alive, first, end))
    if spells.right_truncation is not None:
        # Who is missing from a register depends on mortality after the end, unless later deaths are all left out.
        truncated = spells.right_truncation < np.inf
        limit = np.where(truncated, np.minimum(spells.right_truncation, end), np.inf)
        result = result._replace(right_truncation=limit, weight=spells.weight * ~(truncated & later))
    return result


def pack(data: Records, options: Options) -> Spells:
    """The arrays are the data's own where nothing needs to change."""
    if options.loss is not None or options.rate != "auto":
        raise InputError(
            "individual records have one likelihood; for "
            + either(option("loss"), option("rate"))
            + ", fit counts by age, as from records.to_counts()"
        )
    spells = _as_given(data)
    if options.ages:
        spells = _within(spells, options.ages[0], options.ages[1] + 1)
    used = (spells.exit > spells.entry) & (spells.weight > 0)
    if not used.any():
        span = f"{data.entry.min():g} to {data.exit.max():g}"
        raise InputError(f"no record has time at risk in the ages asked; the records run from {span}")
    ages = {name: age for name in _AGES if (age := getattr(spells, name)) is not None}
    if not used.all():
        # Records that are left out take the ages of one that is not, where the law is known to be defined.
        ages = {name: np.where(used, age, age[used.argmax()]) for name, age in ages.items()}
        spells = spells._replace(died=spells.died * used, weight=spells.weight * used)
    if options.origin:
        ages = {name: age - options.origin for name, age in ages.items()}
    return Spells(*(None if values is None else np.asarray(values, float) for values in spells._replace(**ages)))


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
    if records.last_alive is not None:
        records = records._replace(exit=(records.last_alive + records.exit) / 2)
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
