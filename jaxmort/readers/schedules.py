"""From a table by age to rows of numbers."""

import unicodedata

import numpy as np
import pandas as pd

from jaxmort.data.population_columns import USUAL_KEYS
from jaxmort.data.vocabulary import RATES, SCHEDULE_ROLES, is_term, plain, role_of
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import is_age, place, read_ages
from jaxmort.readers.body import data_rows
from jaxmort.readers.doubts import JUDGED_ROWS, doubt_midpoints, doubt_spaced_qx, doubt_thousands, unread_columns
from jaxmort.readers.instructions import Options
from jaxmort.readers.merged_labels import filled_down
from jaxmort.readers.packing import Rows
from jaxmort.readers.raw_table import Table, each_cell, is_numeric
from jaxmort.readers.roles import Candidates, lacking, value_roles
from jaxmort.readers.scales import scale_of
from jaxmort.readers.typed_numbers import evident_mark, read_labels, read_numbers
from jaxmort.remedies import message_of, option

_NO_LABELS = ("age", "mx", "qx", "lx", "ex", "years_lived")
_OPEN_WIDTHS = ["+", "open", "Open", "OPEN"]


def likely_mark(table: Table, frame: pd.DataFrame, names: list[str]) -> str | None:
    """The decimal mark for a column that does not show its own: that of the other columns, or of the format."""
    shown = (evident_mark(frame[name].iloc[:10_000]) for name in names if frame[name].dtype.kind not in "iuf")
    return next(filter(None, shown), table.decimal)


def read_schedules(table: Table, options: Options) -> Rows:
    """The rows of a long table. They may hold only deaths or only exposure, to be paired with another table's."""
    found = Candidates(table, options)
    roles = value_roles(found)
    if "age" not in found:
        raise lacking(table, "ages", bool(roles))
    if not roles:
        if "population" in found:
            raise InputError(f"{table.source} holds population counts but no deaths; add a column of deaths")
        error = lacking(table, "deaths and exposure, mx, qx or lx", True)
        raise InputError(
            message_of(error)
            + ". If each column is a population, say what they hold with "
            + option("quantity", "mx", "qx", "lx")
        )
    if options.quantity in RATES and options.quantity not in roles:
        warn(
            f"{table.source}: read {' and '.join(roles)}, as its columns say, in spite of "
            + option("quantity", options.quantity)
            + f"; if a column holds {options.quantity}, name it with "
            + option("columns", {options.quantity: ...}),
            DataWarning,
        )
    age_name = found.best("age")
    frame, notes = data_rows(table, age_name, list(roles.values()))
    notes = "\n".join([*table.titles[:1], notes])
    mark = likely_mark(table, frame, list(roles.values()))
    age, width, used = _cells(frame, found, options, mark)
    values = {}
    for role, name in roles.items():
        # No rate is written with a thousands separator.
        likely = mark or (_only_mark(frame[name]) if role in ("mx", "qx") else None)
        values[role] = read_numbers(
            frame[name], table.source, options.decimal, likely, role == "deaths", not table.typed
        )
        if not table.typed and np.isnan(values[role]).all():
            raise InputError(
                f"{table.source}: the column {name!r} has no numbers; fill it in or remove it "
                "(formulas have values only once a spreadsheet program has saved them)"
            )
        if role in ("mx", "qx"):
            if not table.typed and len(frame) > 1 and not values[role].any():
                raise InputError(f"{table.source}: {name!r} is 0 in every row; is a decimal comma also the separator?")
            scale = scale_of(values[role], age, role, name, notes, table.source, options.per)
            values[role] = values[role] if scale == 1 else values[role] / scale
    doubt_midpoints(age, width, age_name, table.source)
    if "qx" in values:
        lx = read_labels(frame[found.all("lx")[0]], options.decimal, mark or ".") if "lx" in found else None
        survivors = lx.to_numpy(dtype=np.float64) if lx is not None and is_numeric(lx) else None
        doubt_spaced_qx(values["qx"], survivors, age, width, roles["qx"], table.source)
    if options.per not in (None, 1) and not values.keys() & {"mx", "qx"}:
        raise InputError(
            f"{table.source}: " + option("per") + f" scales mx or qx, but the table holds {' and '.join(values)}"
        )
    if values.keys() == {"mx", "exposure"}:
        values = counts_from_rates(values["mx"], values["exposure"])
    elif values.keys() >= {"deaths", "exposure"}:
        _check_order(values, age, table.source)
    if "exposure" in values:
        doubt_thousands([notes, *roles.values()], table.source)
    spent = {*used, *roles.values()}
    # Other columns of a life table are neither keys nor covariates, even where they happen to be constant.
    names = [name for name in frame.columns if name not in spent and (name not in found.free or _may_label(name))]
    labels = _labels(frame[names], table, options, age, mark)
    keys = [_key_name(name) for name in table.keys]
    unread = unread_columns(frame.iloc[:JUDGED_ROWS].drop(columns=used), roles, age, options)
    keys = [key for key in keys if key in labels]
    # A column of the table's own goes before what a title implies.
    implied = [name for name in table.implied if name not in table.context or name not in map(_key_name, names)]
    return Rows(table.source, labels, age, width, values, keys, nested=table.nested, unread=unread, implied=implied)


def _may_label(name: str) -> bool:
    return name not in SCHEDULE_ROLES and (role_of(name) not in _NO_LABELS or len(name) == 1)


def _only_mark(column: pd.Series) -> str:
    commas = column.dtype.kind not in "iuf" and any("," in str(cell) for cell in column.iloc[:10_000])
    return "," if commas else "."


def counts_from_rates(mx: np.ndarray, exposure: np.ndarray) -> dict[str, np.ndarray]:
    """Deaths and exposure from rates and exposure. Where no one is exposed there is no rate, and no death."""
    with np.errstate(invalid="ignore", over="ignore"):
        return {"deaths": np.where(exposure == 0, 0.0, mx * np.abs(exposure)), "exposure": exposure}


def _cells(
    frame: pd.DataFrame, found: Candidates, options: Options, mark: str | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each row's age and width, from the age labels and any column that says more; and the columns used."""
    source, used = found.table.source, [found.best("age")]
    age, width = read_ages(frame[used[0]], source)
    for name in found.all("age"):
        # Beside starting ages, a column of labels such as "85+" still says where the groups end.
        if name not in used and frame[name].dtype.kind not in "iuf" and all(map(is_age, frame[name].unique())):
            start, span = read_ages(frame[name], source)
            if (start == age).all():
                width = np.where(np.isnan(width), span, width)
    marked_open = [name for name in frame.columns if plain(name) == "openinterval"]
    if not ("width" in found or "age_end" in found or marked_open):
        return age, width, used
    given = np.full(len(age), np.nan)
    if "width" in found:
        used.append(found.best("width"))
        column = frame[used[-1]]
        if column.dtype.kind not in "iuf":
            column = column.astype(object).mask(column.isin(_OPEN_WIDTHS), "inf")
        given = read_numbers(column, source, options.decimal, mark or ".")
    elif "age_end" in found:
        used.append(found.best("age_end"))
        end = read_numbers(frame[used[-1]], source, options.decimal, mark or ".")
        # 0-4, 5-9 include their last age; 0-5, 5-10 do not.
        given = end - age + ((end == age).any() or not np.isin(end, age).any())
    for name in marked_open:
        used.append(name)
        given[each_cell(frame[name], lambda cell: str(cell).lower() in ("true", "1"))] = np.inf
    conflict = np.isfinite(width) & ~np.isnan(given) & ~np.isclose(width, given)
    if conflict.any():
        raise InputError(
            f"{source}, {place(frame[used[0]], conflict)}: the age {frame[used[0]][conflict].iloc[0]!r} and "
            f"{used[-1]!r} disagree on the width; correct one of them"
        )
    return age, np.where(np.isnan(width), given, width), used


def _check_order(values: dict[str, np.ndarray], age: np.ndarray, source: str) -> None:
    cells = (age < 90) & (values["deaths"] > 0) & (values["exposure"] > 0)
    if cells.sum() >= 3 and (cells & (values["deaths"] > values["exposure"])).sum() > 0.5 * cells.sum():
        warn(
            f"{source}: deaths exceed exposure at most ages; are the columns swapped, or is exposure in thousands?",
            DataWarning,
        )


def _key_name(name: str) -> str:
    return plain(name) if plain(name) in USUAL_KEYS else name


def _labels(frame: pd.DataFrame, table: Table, options: Options, age: np.ndarray, mark: str | None) -> pd.DataFrame:
    labels = {}
    for name in frame.columns:
        column = frame[name]
        label = name if _key_name(name) in frame.columns or _key_name(name) in labels else _key_name(name)
        usual = label in USUAL_KEYS or is_term(label, "sex", "year")
        if not table.typed:
            column = read_labels(column, options.decimal, mark)
            # A remark beside the first row alone is not a merged cell.
            if usual or column.count() > 1:
                column = filled_down(column, age)
        if column.dtype.kind == "f" and (usual or not table.typed) and _whole(column):
            column = column.astype(np.int64)
        if usual and column.dtype.kind not in "iufbM":
            column = _one_spelling(column, label, table.source)
        labels[label] = column.reset_index(drop=True)
    context = {name: value for name, value in table.context.items() if name not in labels}
    of_sex = [name for name in labels if name == "gender" or is_term(name, "sex")]
    if "sex" in context and any("sex" in table.implied or labels[name].nunique() > 1 for name in of_sex):
        del context["sex"]
    sex = {"sex": context.pop("sex")} if "sex" in context else {}
    return pd.DataFrame(sex | labels | context, index=range(len(frame)), copy=False)


def _whole(column: pd.Series) -> bool:
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return bool((np.abs(values) < 2**53).all() and (values % 1 == 0).all())


def _one_spelling(column: pd.Series, name: str, source: str) -> pd.Series:
    """`Female` among `female` is a slip, not another population."""
    spellings: dict[str, list[str]] = {}
    for cell in column.dropna().unique():
        if isinstance(cell, str):
            spellings.setdefault(unicodedata.normalize("NFKC", cell).strip(" .").casefold(), []).append(cell)
    mixed = [group for group in spellings.values() if len(group) > 1 and len(group[0]) > 1]
    if not mixed:
        return column
    counts = column.value_counts()
    usual = {cell: max(group, key=counts.get) for group in mixed for cell in group}
    warn(f"{source}: {' and '.join(map(repr, mixed[0]))} are taken to be the same {name}", DataWarning)
    return column.astype(object).map(lambda cell: usual.get(cell, cell))
