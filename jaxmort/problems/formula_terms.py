"""Covariates on parameters: from formulas to columns of a design matrix, through formulaic."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.collector import loading
from jaxmort.errors import InputError, unknown
from jaxmort.problems.plain_terms import PlainSum, some_levels, summed_columns

_WITNESSES = 1000  # fitted rows that are enough to show that a formula treats new rows alike


class Terms(NamedTuple):
    """The design of the parameters that have a formula.

    Attributes:
        variables: The columns of the data that the formulas name.
        names, matrices: By parameter, its terms and their values for each population or record.
        encoders: By parameter, the recipe for new rows. A loaded fit has none.
    """

    variables: list[str]
    names: dict[str, list[str]]
    matrices: dict[str, np.ndarray]
    encoders: dict[str, Any] | None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _parse(parameter: str, text: str) -> Any:
    """The columns of a plain sum, or else formulaic's formula."""
    if (columns := summed_columns(text)) is not None:
        return columns
    with loading():
        from formulaic import Formula, SimpleFormula
        from formulaic.errors import FormulaicError

    try:
        formula = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        cause = _first_line(error)
        hint = " A name with spaces goes between backticks, as in 'sex + `Pension band`'" * (
            "Missing operator" in cause
        )
        raise InputError(f"cannot read the formula of {parameter}, {text!r}: {cause}{hint}") from error
    if not isinstance(formula, SimpleFormula) or not len(formula):
        raise InputError(f"the formula of {parameter} must list terms only, as in 'sex + year', not {text!r}")
    return formula


def _check_quoted(formulas: Mapping[str, str], frame: pd.DataFrame) -> None:
    """A column's name with spaces or brackets would be read as an expression."""
    for name in (name for name in frame.columns if isinstance(name, str) and re.search(r"\w [\w(\[]", name)):
        for parameter, text in formulas.items():
            if name in re.sub(r"`.*?`|'.*?'|\".*?\"", "", text):
                raise InputError(f"in the formula of {parameter}, put the column's name between backticks: `{name}`")


def _check_columns(variables: list[str], frame: pd.DataFrame) -> None:
    for name in variables:
        if name not in frame:
            raise unknown("column in a formula", name, map(str, frame.columns))
        if (missing := frame[name].isna()).any():
            raise InputError(
                f"the covariate {name!r} is missing in {missing.sum()} of {len(frame)} rows, first in row "
                f"{int(missing.to_numpy().argmax()) + 1}; fill it in or leave those rows out"
            )


def _check_levels(spec: Any, frame: pd.DataFrame) -> None:
    """Refuse a value that is not among its factor's levels. formulaic only warns, and takes it for the reference."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.layered_mapping import LayeredMapping
    from formulaic.utils.stateful_transforms import stateful_eval

    for factor, (_, state) in spec.encoder_state.items():
        if "categories" in state:
            names = LayeredMapping(dict(frame.items()), TRANSFORMS)
            values = frame[factor] if factor in frame else stateful_eval(factor, names, {}, spec.transform_state, spec)
            if others := set(pd.unique(pd.Series(getattr(values, "__wrapped__", values)))) - set(state["categories"]):
                raise ValueError(
                    f"{factor} has no level {min(map(str, others))!r}; it has {some_levels(state['categories'])}"
                )


def _by_formulaic(recipe: Any, frame: pd.DataFrame) -> tuple[np.ndarray, Any]:
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with np.errstate(all="ignore"):
            if fitted := isinstance(recipe, ModelSpec):
                _check_levels(recipe, frame)
            # The empty context keeps the names of this module out of the formula's reach.
            matrix = recipe.get_model_matrix(frame, context={}, na_action="ignore")
            if not fitted:  # the formula itself may list levels
                _check_levels(matrix.model_spec, frame)
    except (FormulaicError, DataMismatchWarning) as error:
        raise ValueError(error) from error
    return matrix.to_numpy(dtype=float), matrix.model_spec


def _evaluate(parameter: str, recipe: Any, frame: pd.DataFrame) -> tuple[np.ndarray, Any]:
    """The values of a parsed formula's terms, or of an encoder's; and the encoder for further rows."""
    encoder = PlainSum.of(frame, recipe) if isinstance(recipe, list) else recipe
    try:
        values, encoder = (
            (encoder.matrix(frame), encoder) if isinstance(encoder, PlainSum) else _by_formulaic(encoder, frame)
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot evaluate the formula of {parameter}: {_first_line(error)}") from error
    if not (finite := np.isfinite(values).all(axis=0)).all():
        term = encoder.column_names[finite.argmin()]
        raise InputError(f"the term {term} of {parameter} is missing or infinite somewhere")
    return values, encoder


def _plain(frame: pd.DataFrame, variables: list[str]) -> pd.DataFrame:
    """The columns named, with text as factors of the levels that occur."""
    columns = {name: frame[name] for name in variables}
    for name, column in columns.items():
        if not pd.api.types.is_numeric_dtype(column):
            columns[name] = column.astype("category").cat.remove_unused_categories()
    table = pd.DataFrame(columns, index=frame.index, copy=False)
    table.index = pd.RangeIndex(len(table))
    return table


def _variables(formula: Any, frame: pd.DataFrame) -> set[str]:
    """The columns that a formula names, also inside transforms such as `bs(year, df=4)`."""
    if isinstance(formula, list):
        return set(formula)
    import ast

    from formulaic.transforms import TRANSFORMS

    names = set()
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.add(factor.expr)
        elif factor.eval_method.value == "python":
            pieces = factor.expr.split("`")
            names.update(pieces[1::2])
            nodes = list(ast.walk(ast.parse("0".join(pieces[::2]).strip(), mode="eval")))
            called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
            words = {node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called}
            names.update(word for word in words if word in frame or word not in TRANSFORMS)
    return names


def build(formulas: Mapping[str, str], frame: pd.DataFrame) -> Terms:
    """Evaluate the user's formulas on a table of covariates."""
    _check_quoted(formulas, frame)
    parsed = {parameter: _parse(parameter, text) for parameter, text in formulas.items()}
    named = {name for formula in parsed.values() for name in _variables(formula, frame)}
    variables = [name for name in frame.columns if name in named] + sorted(named - set(frame.columns))
    _check_columns(variables, frame)
    table = _plain(frame, variables)
    built = {parameter: _evaluate(parameter, formula, table) for parameter, formula in parsed.items()}
    return Terms(
        variables,
        {parameter: [str(name) for name in spec.column_names] for parameter, (_, spec) in built.items()},
        {parameter: values for parameter, (values, _) in built.items()},
        {parameter: spec for parameter, (_, spec) in built.items()},
    )


def _beside_fitted(parameter: str, terms: Terms, spec: Any, fitted: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    """New rows' values, evaluated together with fitted rows, which must keep theirs.

    They do not if a term looks at a whole column, as `year.mean()` does, and the new rows change what it sees.
    """
    for step in dict.fromkeys([max(len(fitted) // _WITNESSES, 1), 1]):
        both = pd.concat([fitted[terms.variables].iloc[::step], new[terms.variables]], ignore_index=True)
        values, before = _evaluate(parameter, spec, _plain(both, terms.variables))[0], terms.matrices[parameter][::step]
        same = (np.abs(values[: len(before)] - before) <= 1e-10 * np.abs(before).max(axis=0)).all(axis=0)
        if same.all():
            return values[len(before) :]
    raise InputError(
        f"the term {terms.names[parameter][same.argmin()]} of {parameter} depends on the other rows, so new rows would "
        "get another design. Write the number into the formula, or use center() or scale(), which remember theirs"
    )


def encode(terms: Terms, fitted: pd.DataFrame, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """The matrices for new rows of covariates, beside those that were `fitted`."""
    if terms.encoders is None:
        raise InputError(
            "a saved fit's formulas are never evaluated on loading; to predict for new covariates, "
            "state them again: jm.load(path, formulas={...})"
        )
    if lacking := [name for name in terms.variables if name not in frame]:
        raise InputError(
            f"new= needs a value of each covariate in the formulas, and lacks {', '.join(map(repr, lacking))}"
        )
    _check_columns(terms.variables, frame)
    table = _plain(frame, terms.variables)
    for name in terms.variables:
        if pd.api.types.is_numeric_dtype(fitted[name]) and not pd.api.types.is_numeric_dtype(table[name]):
            raise InputError(f"{name} must be a number, not {table[name].iloc[0]!r}")
    return {
        parameter: _evaluate(parameter, spec, table)[0]
        if isinstance(spec, PlainSum) or not terms.variables
        else _beside_fitted(parameter, terms, spec, fitted, frame)
        for parameter, spec in terms.encoders.items()
    }
