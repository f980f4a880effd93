"""Checking a law, data and options against each other, and packing them as a `Problem`."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from jaxmort.data.container import Data
from jaxmort.data.records import Records
from jaxmort.data.time_scale import year_of
from jaxmort.engine.batches import Arrays
from jaxmort.engine.joint import Joint, JointSchedules
from jaxmort.engine.objective import Schedule
from jaxmort.engine.observations import Cells, named
from jaxmort.engine.record_likelihood import JointRecords
from jaxmort.engine.status import Status
from jaxmort.engine.stopping import noise_floor
from jaxmort.errors import InputError, unknown
from jaxmort.laws.law import Law
from jaxmort.losses import LOSSES, Loss
from jaxmort.problems import cells, formula_terms, spells
from jaxmort.problems.constraints import resolve
from jaxmort.problems.design import Groups, design, distinct
from jaxmort.problems.formula_terms import Terms
from jaxmort.problems.options import Options
from jaxmort.problems.problem import Problem, covariates
from jaxmort.remedies import either, option


def _swept(data: Data | Records, swept: dict[str, list[float]]) -> Data | Records:
    """The data once for each combination of swept values, which become keys."""
    frame = covariates(data)
    if clash := swept.keys() & set(frame.columns):
        raise InputError(f"cannot sweep over {min(clash)}: the data have a column of that name")
    values = pd.DataFrame(list(product(*swept.values())), columns=list(swept))
    rows = np.repeat(np.arange(len(frame)), len(values))
    frame = frame.iloc[rows].reset_index(drop=True).assign(**{n: np.resize(values[n], len(rows)) for n in swept})
    index, position, first = distinct(frame, [*data.keys, *swept])
    if isinstance(data, Records):
        by_record = {name: values[rows] for name, values in data.columns.items()}
        return Records(index, position, covariates=frame, unit=data.unit, **by_record)
    edges = data.edges if len(data.edges) == 1 else data.edges[rows[first]]
    extra = frame[list(data.covariates.columns)].iloc[first].set_axis(index)
    return Data(index, edges, {name: v[rows[first]] for name, v in data.values.items()}, extra)


def _with_entry(data: Data | Records, options: Options) -> Data | Records:
    """The age at entry as a covariate too, if a formula or `by` speaks of it."""
    named = any("entry" in text.lower() for text in [*options.formulas.values(), *(options.by or [])])
    if not named or not isinstance(data, Records) or "entry" in data.covariates:
        return data
    return replace(data, covariates=data.covariates.assign(entry=data.entry))


def _check_span(law: Law, options: Options, arrays: Arrays) -> None:
    if law.form.in_true_ages and options.origin:
        raise InputError("a relational model takes its ages from its standard, so it cannot have an origin")
    x = [arrays[name] for name in ("edges", "entry", "exit") if name in arrays]
    if "right_truncation" in arrays:
        x[1] = np.where(np.isfinite(arrays["right_truncation"]), arrays["right_truncation"], x[1])
    low, high = law.curves.span
    if (np.isfinite(low) or np.isfinite(high)) and "weight" in arrays:
        used = arrays["weight"] > 0
        x = [np.broadcast_to(a, used.shape)[used] for a in ((x[0][..., :-1], x[0][..., 1:]) if len(x) == 1 else x)]
        if used.any() and (x[0].min() < low - 1e-9 or x[1].max() > high + 1e-9):
            covered, asked = (
                " to ".join(f"{a + options.origin:g}" for a in ends)
                for ends in (law.curves.span, (x[0].min(), x[1].max()))
            )
            raise InputError(
                f"{law.name} covers ages {covered}, but the data run from {asked}; set "
                + either(option("ages"), option("origin"))
            )


def _fits(data: Data | Records, options: Options, terms: Terms) -> tuple[pd.Index, Groups | None]:
    by = [key for key in data.keys if key not in (*terms.variables, *options.random)]
    if options.by is not None:
        by = list(dict.fromkeys([*options.by, *options.swept]))
    if by == data.keys and not terms.names:
        return data.index, Groups(data.population, len(data)) if isinstance(data, Records) else None
    frame = covariates(data)
    for key in by:
        if key not in frame:
            raise unknown("key in " + option("by", of="fit"), key, map(str, frame.columns))
    index, position, _ = distinct(frame, by)
    return index, Groups(position, len(index))


def _size_of_data(cells: Cells, loss: Loss) -> np.ndarray:
    """By population, the deaths; or under least squares twice the objective of a law that is 0 everywhere."""
    if loss.counts:  # einsum is thrice as fast as sum over such short rows
        return np.einsum("pc->p", cells.observed)
    return np.sum(cells.weight * np.abs(cells.observed) ** (1 if loss.family == "laplace" else 2), axis=1)


def prepare(law: Law, source: Data | Records, options: Options, terms: Terms | None = None) -> Problem:
    """Check and pack. `terms` stands in for the formulas of a loaded fit, whose data are already cut to its ages."""
    if isinstance(source, Data) and options.ages and terms is None:
        source = source.between(*options.ages)
    data = _with_entry(_swept(source, options.swept) if options.swept else source, options)
    loss = (
        None
        if isinstance(data, Records)
        else LOSSES[options.loss or ("poisson" if data.kind == "counts" else "log_rate")]
    )
    year = year_of(source)
    space, fixed = resolve(law, loss, options, year)
    if terms is None:
        terms = formula_terms.build(options.formulas, covariates(data)) if options.formulas else Terms([], {}, {}, {})
    index, groups = _fits(data, options, terms)

    if law.curves.roughness and (groups or loss is None or not loss.counts or loss.pooled):
        raise InputError(
            "the penalty of TOPALS is made for the likelihood of one population's deaths by age; for several "
            "populations in one fit, or for records, use " + option("random")
        )

    schedule = None
    shared: Arrays
    if isinstance(data, Records):
        assert groups is not None
        members, shared = named(spells.with_sampling_weights(spells.pack(data, options), data, groups.fit_of)), {}
        used, offered = members["weight"] > 0, np.broadcast_to(1, len(data.entry))
        deaths = members["died"] * members["weight"]
    else:
        assert loss is not None
        members, shared, layout = cells.pack(data, loss, options.origin, year)
        schedule = Schedule(
            law, space.coordinates, loss, options.rate, layout.under(law), cells.in_probabilities(data, loss)
        )
        used, offered = np.einsum("pc->p", members["weight"] > 0, dtype=np.int32), cells.countable_cells(data)
        deaths = _size_of_data(Cells.of(members), loss)
    _check_span(law, options, members | shared)
    if options.swept:
        frame = covariates(data)
        columns = [frame[name] if name in options.swept else np.full(len(frame), v) for name, v in fixed.items()]
        members["fixed"] = np.column_stack(columns)
    else:
        shared["fixed"] = np.array(list(fixed.values()), float)

    coefficients = design(space.coordinates.free, terms, groups, used > 0)
    parameter_of = coefficients.parameter_of
    free = np.array([name in terms.names for name, _ in coefficients.labels], bool)
    shared |= {
        "origin": np.float64(options.origin),
        "year": np.float64(year),
        "lower": np.where(free, -np.inf, space.lower[parameter_of]),
        "upper": np.where(free, np.inf, space.upper[parameter_of]),
        "reach": space.reach[parameter_of],
    }
    structure = tuple(parameter_of.tolist()), tuple(np.unique(parameter_of[free]).tolist()), tuple(members)
    objective: Schedule | Joint
    if schedule is None:
        objective = JointRecords(*structure, law, space.coordinates)
    else:
        objective = JointSchedules(*structure, schedule) if groups else schedule
    if groups:
        used, offered, deaths = (groups.totals(v) for v in (used, offered, deaths))
    n = used.astype(int)
    causes = [n == 0, (deaths == 0) & (len(parameter_of) > 0), n < len(parameter_of), coefficients.collinear]
    statuses = [Status.NO_DATA, Status.NO_DEATHS, Status.TOO_FEW_CELLS, Status.COLLINEAR]
    return Problem(
        law=law,
        loss=loss,
        options=options,
        source=source,
        data=data,
        space=space,
        objective=objective,
        index=index,
        groups=groups,
        terms=terms,
        design=coefficients,
        members=members,
        shared=shared,
        n=n,
        left_out=offered.astype(int) - n,
        floor=noise_floor(loss is None or loss.counts, deaths),
        blocked=np.select(causes, statuses, Status.RUNNING).astype(np.int8),
    )
