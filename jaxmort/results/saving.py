"""Saved fits: a zip of NumPy arrays and one JSON document. Nothing in it is ever unpickled or evaluated."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmort import __version__
from jaxmort.data.container import Data
from jaxmort.data.records import COLUMNS, Records
from jaxmort.engine.batches import Arrays
from jaxmort.engine.effects import Effects, Spread
from jaxmort.engine.endpoints import Solution
from jaxmort.engine.objective import Objective
from jaxmort.engine.status import is_converged
from jaxmort.errors import InputError
from jaxmort.files import atomically
from jaxmort.inference.cellwise import per_fit
from jaxmort.inference.cohort_solved import CohortSolved, End
from jaxmort.inference.pooled import Pooled
from jaxmort.inference.refitting import Replicates
from jaxmort.inference.solved import Solved
from jaxmort.laws import recipes
from jaxmort.laws.freezing import frozen
from jaxmort.laws.law import Law
from jaxmort.problems import formula_terms
from jaxmort.problems.cohort_model import Settings, pose
from jaxmort.problems.cohort_paths import Paths
from jaxmort.problems.formula_terms import Terms
from jaxmort.problems.options import Options
from jaxmort.problems.plain_terms import CONSTANT, INTERCEPT
from jaxmort.problems.pooled_search import Pooling
from jaxmort.problems.preparation import prepare
from jaxmort.problems.problem import Problem, covariates
from jaxmort.problems.random_effects import with_bounded_means
from jaxmort.remedies import message_of
from jaxmort.results.bootstrap_result import Bootstrap
from jaxmort.results.cohort_result import CohortFit
from jaxmort.results.fit_result import Fit
from jaxmort.results.stored_labels import decoded, encoded

FORMAT = 2
_RECORD_FIELDS = ("population", *COLUMNS)


def _put_frame(frame: pd.DataFrame, prefix: str, arrays: Arrays) -> list[dict[str, Any]]:
    """Store a table's columns: those of NumPy's own types as they are, others as codes into a list of values."""
    columns = []
    for position, (name, column) in enumerate(frame.items()):
        entry, key = {"name": encoded(name)}, f"{prefix}.{position}"
        if isinstance(column.dtype, np.dtype) and column.dtype != object:
            arrays[key] = column.to_numpy()
        else:
            categorical = isinstance(column.dtype, pd.CategoricalDtype)
            arrays[key], values = (
                (column.cat.codes.to_numpy(), column.cat.categories) if categorical else pd.factorize(column)
            )
            entry |= {
                "values": [encoded(value) for value in values],
                "ordered": bool(column.cat.ordered) if categorical else None,
            }
        columns.append(entry)
    return columns


def _get_frame(columns: list[dict[str, Any]], prefix: str, arrays: Arrays, rows: int | None = None) -> pd.DataFrame:
    frame = {}
    for position, entry in enumerate(columns):
        values = arrays[f"{prefix}.{position}"]
        if "values" in entry:
            values = pd.Categorical.from_codes(
                values, [decoded(each) for each in entry["values"]], ordered=bool(entry["ordered"])
            )
            values = pd.Series(values.tolist()) if entry["ordered"] is None else values
        frame[decoded(entry["name"])] = values
    return pd.DataFrame(frame, None if rows is None else pd.RangeIndex(rows))


def _put_data(data: Data | Records, arrays: Arrays) -> dict[str, Any]:
    meta: dict[str, Any] = {"index": _put_frame(data.index.to_frame(index=False), "index", arrays)}
    meta["covariates"] = _put_frame(data.covariates, "covariates", arrays)
    if isinstance(data, Data):
        arrays |= {"edges": data.edges} | {f"values.{name}": values for name, values in data.values.items()}
        return meta | {"values": list(data.values)}
    arrays |= {f"records.{name}": getattr(data, name) for name in _RECORD_FIELDS if getattr(data, name) is not None}
    return meta | {"unit": data.unit}


def _get_data(meta: dict[str, Any], arrays: Arrays) -> Data | Records:
    keys = _get_frame(meta["index"], "index", arrays)
    index = keys.set_index(list(keys.columns)).index
    if "values" in meta:
        extra = _get_frame(meta["covariates"], "covariates", arrays, len(index)).set_axis(index)
        return Data(index, arrays["edges"], {name: arrays[f"values.{name}"] for name in meta["values"]}, extra)
    columns = {name: arrays[f"records.{name}"] for name in _RECORD_FIELDS if f"records.{name}" in arrays}
    extra = _get_frame(meta["covariates"], "covariates", arrays, len(columns["exit"]))
    return Records(index, covariates=extra, unit=meta.get("unit"), **columns)


def _put_cohorts(fit: CohortFit, arrays: Arrays) -> dict[str, Any]:
    study = fit.solved.study
    arrays |= {f"paths.{name}": values for name, values in vars(study.paths).items()}
    arrays |= {f"end.{name}": values for name, values in fit.solved.end._asdict().items()}
    law = None if fit.baseline_law is None else recipes.describe(fit.baseline_law)
    return {
        "cohorts": asdict(study.settings),
        "law": law,
        "data": _put_data(study.data, arrays),
        "deviance": fit.stats["deviance"].sum(),
    }


def _get_cohorts(meta: dict[str, Any], arrays: Arrays, law: Law | None) -> CohortFit:
    data, paths = _get_data(meta["data"], arrays), Paths(*(arrays[f"paths.{each.name}"] for each in fields(Paths)))
    assert isinstance(data, Data)
    model = meta["law"] and (law or recipes.rebuild(meta["law"]))
    study = pose(data, paths, Settings(**meta["cohorts"]), model and frozen(model))
    end = End(*(arrays[f"end.{name}"] for name in End._fields))
    fit = CohortFit(model, CohortSolved(study, end)) if end.theta.shape == study.start.shape else None
    if fit is None or not np.isclose(fit.stats["deviance"].sum(), meta["deviance"], rtol=1e-6):
        raise InputError("its baseline does not give the saved deviance; is law= the one that the fit was made with?")
    return fit


def _put_fit(fit: Fit, arrays: Arrays) -> dict[str, Any]:
    problem = fit.solved.problem
    arrays |= {f"solution.{name}": values for name, values in fit.solved.solution._asdict().items()}
    arrays |= {f"terms.{i}": values for i, values in enumerate(problem.terms.matrices.values())}
    if problem.terms.names:
        arrays["transform"] = problem.design.transform
    meta = {
        "law": recipes.describe(fit.law),
        "options": asdict(problem.options),
        "data": _put_data(problem.source, arrays),
        "terms": {"variables": problem.terms.variables, "names": problem.terms.names},
        "coordinates": dict(zip(problem.space.coordinates.free, problem.space.coordinates.scales)),
    }
    if isinstance(fit.solved, Pooled):
        for part, record in fit.solved.pooling._asdict().items():
            arrays |= {f"{part}.{name}": values for name, values in record._asdict().items()}
    return meta


def save(result: Fit | Bootstrap, path: str | os.PathLike[str]) -> None:
    """Write a fit, or a bootstrap with its fit."""
    fit, arrays = result.fit if isinstance(result, Bootstrap) else result, Arrays()
    meta = {"format": FORMAT, "jaxmort": __version__}
    meta |= _put_cohorts(fit, arrays) if isinstance(fit, CohortFit) else _put_fit(fit, arrays)
    if isinstance(result, Bootstrap):
        if result.refits.effects is not None:
            arrays["bootstrap.effects"] = result.refits.effects
        if result.clusters is not None:
            arrays["bootstrap.clusters"] = result.clusters
        meta["bootstrap"] = {"seed": result.seed, "kind": result.kind}
        arrays |= {"bootstrap.theta": result.refits.theta, "bootstrap.status": result.refits.status}
    target = Path(os.path.realpath(Path(path).expanduser()))  # a link stays, and the file behind it is replaced
    if not target.parent.is_dir() or (os.path.lexists(target) and not target.is_file()):
        raise InputError(f"cannot save to {path}: name a file in a folder that exists")
    with atomically(target) as file:
        np.savez(file, allow_pickle=False, jaxmort=np.frombuffer(json.dumps(meta).encode(), np.uint8), **arrays)


def _values(objective: Objective, data: Arrays) -> Any:
    return objective.value(data["theta"], data)


def _check_law(problem: Problem, solution: Solution) -> None:
    """A law from outside the file must give the losses that were saved."""
    fits = np.flatnonzero(is_converged(solution.status))[:32]
    for block, values in per_fit(problem, _values, fits, theta=solution.theta):
        if not np.allclose(values, solution.value[block], rtol=1e-7, atol=1e-6 * problem.floor[block]):
            raise InputError(
                f"law={problem.law.name} is not the law that this fit was made with: it gives other values"
            )


def _with_encoders(problem: Problem, formulas: Mapping[str, str]) -> Problem:
    terms, saved = (
        formula_terms.build(Options(formulas=dict(formulas)).formulas, covariates(problem.data)),
        problem.terms,
    )
    if terms.names != saved.names or not all(
        np.allclose(terms.matrices[name], saved.matrices[name]) for name in saved.names
    ):
        raise InputError(f"these formulas do not give the saved fit's terms, which are {saved.names}")
    return replace(problem, terms=terms)


def _solved(problem: Problem, solution: Solution, arrays: Arrays) -> Solved:
    if not problem.options.random:
        return Solved(problem, solution)
    spread = Spread(*(arrays[f"spread.{name}"] for name in Spread._fields))
    effects = Effects(*(arrays[f"effects.{name}"] for name in Effects._fields))
    return Pooled(with_bounded_means(problem), solution, Pooling(spread, effects))


def _get_fit(meta: dict[str, Any], arrays: Arrays, law: Law | None, formulas: Mapping[str, str] | None) -> Fit:
    names = meta["terms"]["names"]
    terms = Terms(meta["terms"]["variables"], names, {name: arrays[f"terms.{i}"] for i, name in enumerate(names)}, None)
    model = law or recipes.rebuild(meta["law"])
    problem = prepare(frozen(model), _get_data(meta["data"], arrays), Options(**meta["options"]), terms)
    if list(zip(problem.space.coordinates.free, problem.space.coordinates.scales)) != list(meta["coordinates"].items()):
        raise InputError(
            f"{problem.law.name} does not have the saved fit's parameters and domains, {meta['coordinates']}"
        )
    if names:  # the saved coordinates belong to this transform, whose signs another LAPACK might choose otherwise
        problem = replace(problem, design=problem.design.in_frame(arrays["transform"]))
    solution = Solution(*(arrays[f"solution.{name}"] for name in Solution._fields))
    if solution.theta.shape != (len(problem.index), problem.size):
        raise ValueError("the estimates do not match the data")
    if formulas or (problem.options.random and not terms.variables):
        constant = {name: CONSTANT for name, columns in names.items() if columns == [INTERCEPT]}
        problem = _with_encoders(problem, constant | dict(formulas or {}))
    fit = Fit(model, _solved(problem, solution, arrays))
    if law is not None:
        _check_law(fit.solved.problem, solution)
    return fit


def _restore(
    meta: dict[str, Any], arrays: Arrays, law: Law | None, formulas: Mapping[str, str] | None
) -> Fit | Bootstrap:
    fit = _get_cohorts(meta, arrays, law) if "cohorts" in meta else _get_fit(meta, arrays, law, formulas)
    if "bootstrap" in meta:
        return Bootstrap(
            fit,
            Replicates(arrays["bootstrap.theta"], arrays["bootstrap.status"], arrays.get("bootstrap.effects")),
            **meta["bootstrap"],
            clusters=arrays.get("bootstrap.clusters"),
        )
    return fit


def load(path: str | os.PathLike[str], *, law: Law | None = None, formulas: Mapping[str, str] | None = None) -> Any:
    """Read a `Fit`, a `CohortFit` or a `Bootstrap` that `save` wrote. A bootstrap's fit is its `.fit`.

    Args:
        path: The file.
        law: The law, if it is your own: a file holds no code.
        formulas: A joint fit's formulas again, if you want to predict for new covariates. Those in the file are text
            for the record, and are never evaluated.
    """
    try:
        with Path(path).expanduser().open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole zip archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as stored:
                if any(member.compress_type != zipfile.ZIP_STORED for member in stored.zip.infolist()):
                    raise ValueError("it has been compressed")
                arrays = dict(stored)
        meta = json.loads(arrays["jaxmort"].tobytes())
        if meta["format"] > FORMAT:
            raise InputError(
                f"it has format {meta['format']}, from jaxmort {meta['jaxmort']}; upgrade jaxmort to read it"
            )
        return _restore(meta, arrays, law, formulas)
    except InputError as error:
        raise InputError(f"cannot load {path}: " + message_of(error)) from None
    except OSError as error:
        raise InputError(f"cannot load {path}: {error.strerror or error}") from error
    except (
        ValueError,
        ArithmeticError,
        LookupError,
        TypeError,
        AttributeError,
        EOFError,
        MemoryError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"cannot load {path}: it is damaged, or is not a saved fit ({error})") from error
