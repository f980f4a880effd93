"""Text files of the Human Mortality Database, and of the national databases that copy its layout."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxmort.data.vocabulary import as_sex
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.readers.age_labels import place, read_ages
from jaxmort.readers.headers import sex_in_titles
from jaxmort.readers.instructions import Options
from jaxmort.readers.packing import Rows
from jaxmort.readers.pairing import pair
from jaxmort.readers.raw_table import Table
from jaxmort.readers.recognition import Content, Format
from jaxmort.readers.schedules import counts_from_rates
from jaxmort.readers.sources import File
from jaxmort.readers.text_tables import check_size
from jaxmort.readers.typed_numbers import read_numbers
from jaxmort.remedies import option

_HEADER = re.compile(
    r"\s*Year +(Age +)?(Cohort +)?(?:Female +Male +Total|(mx +qx +ax +lx +dx +Lx +Tx +ex))\s*", re.ASCII
)
_TITLE = re.compile(
    r"(.*?)(?:,\s*|\s[-–]\s+)(Deaths|Exposure|Death rates|Life tables?|Population size|Life expectancy|Births)", re.I
)
_STEPS_IN_TITLE = re.compile(r"\((?:period|cohort),? \d+x\d+\)", re.I)
_NAME = re.compile(r"(?<![a-z])(c?)(deaths|exposures?|mx|population|e0|births)(?=per|coh|[^a-z]|$)", re.I)
_HOLDS = {"deaths": "deaths", "exposure": "exposure", "exposures": "exposure", "death rates": "mx", "mx": "mx"}
_UNFIT = {
    "population": "population counts on 1 January, which are neither deaths nor person-years",
    "life expectancy": "life expectancies alone",
    "e0": "life expectancies alone",
    "births": "births",
}
_SEXES = ["female", "male", "total"]


@dataclass(frozen=True)
class HmdFile:
    """What the first lines and the name of a file say of it. Its figures are parsed only if it is chosen.

    `country` is the code in the file's name, and `titled` the country's name in its title.
    `holds` is `deaths`, `exposure`, `mx` or `life table`, or else a description of what cannot be fitted.
    """

    file: File
    header: int
    country: str | None
    titled: str | None
    time: str
    holds: str
    steps: tuple[int, int]
    lexis: bool
    sex: str | None


def _area_and_sex(title: str) -> tuple[str | None, str | None]:
    """Whom a title is about, as in `Sweden, Life tables (period 1x1), Females`."""
    title = re.split(r"Last modified", title, flags=re.I)[0]
    titled = _TITLE.match(title)
    parts = titled[1].split(",") if titled else []
    area = ",".join(part for part in parts if len(part.strip()) == 1 or not as_sex(part)).strip()
    after = re.findall(r"[^\W\d]{3,}", title[titled.end() :] if titled else title)
    sexes = {as_sex(word) for word in after} - {None}
    return area or None, sex_in_titles([title]) or (sexes.pop() if len(sexes) == 1 else "total" if sexes else None)


def _adapt(table: Table) -> Table:
    """The area and sex of a table in another layout under a title in the HMD's style."""
    lines = [line for title in table.titles[:1] for line in title.splitlines() if _STEPS_IN_TITLE.search(line)]
    if not lines:
        return table
    area, sex = _area_and_sex(lines[0])
    named = {key: label for key, label in {"country": area, "sex": sex}.items() if label}
    frame = table.frame.rename(columns={"Year": "cohort"}) if "(cohort" in lines[0].lower() else table.frame
    stated = table.context.keys() - table.implied
    implied = [key for key in named | table.context if key not in stated]
    return replace(
        table, frame=table.frame if "Cohort" in frame else frame, context=named | table.context, implied=implied
    )


def _recognise(content: Content) -> list[HmdFile] | None:
    """What the file holds, or None if it does not have the HMD's layout."""
    file, options, head = content.file, content.options, content.head[:2000].split("\n")[:8]
    header, found = next(((i, found) for i, line in enumerate(head) if (found := _HEADER.fullmatch(line))), (0, None))
    if found is None:
        return None
    title, name = " ".join(head[:header]).strip(), file.path.name
    titled, named, table = _TITLE.match(title), _NAME.search(name), re.search(r"([fmb])lt(per|coh)", name)
    said = titled[2].lower() if titled else options.quantity or (named[2].lower() if named else "")
    holds = "life table" if found[3] else _HOLDS.get(said) or _UNFIT.get(said.removesuffix(" size"))
    if holds is None or (not found[1] and holds in _HOLDS.values()):
        # An ordinary table with a column per sex can look the same.
        return None
    named_cohort = bool((named and named[1]) or (table and table[2] == "coh"))
    cohort = "(cohort" in title.lower() if titled else named_cohort
    steps = re.search(r"(\d{1,2})x(\d{1,2})", f"{title} {name}")
    code = re.match(r"([A-Z]{3}[A-Z0-9_]{0,5})\.", name)
    area, sex = _area_and_sex(title)
    hmd_file = HmdFile(
        file,
        header,
        code[1] if code and code[1] != file.path.stem else None,
        area,
        "cohort" if cohort else "year",
        holds,
        (int(steps[1]), int(steps[2])) if steps else (1, 1),
        bool(found[2]),
        sex or ({"f": "female", "m": "male", "b": "total"}[table[1]] if table else None),
    )
    return [hmd_file]


def _parse(file: HmdFile, options: Options) -> pd.DataFrame:
    source = str(file.file)
    text = Content(file.file, options).utf8
    check_size(text, " ", source)
    *_, header, body = (text + b"\n").split(b"\n", file.header + 1)
    names = header.decode().split()
    try:
        # One spare column shows a line that is too long, and the last true one a line that is too short.
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+",
            header=None,
            names=[*names, "spare"],
            dtype={"Year": object, "Age": object},
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            quoting=3,
            low_memory=False,
        )
    except ValueError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{source} is damaged below its header ({cause}); download it again") from None
    if not isinstance(frame.index, pd.RangeIndex):
        raise InputError(f"{source}, line {file.header + 2}: more fields than the header has; download it again")
    frame.index = pd.RangeIndex(file.header + 2, file.header + 2 + len(frame), name="line")
    frame = frame[frame["Year"].notna()]
    if not len(frame):
        raise InputError(f"{source} has no rows below its header")
    ragged = (frame["spare"].notna() | frame[names[-1]].isna()).to_numpy()
    if ragged.any():
        raise InputError(
            f"{source}, {place(frame['Year'], ragged)}: the number of fields differs from the header's; "
            "the file may be cut short, so download it again"
        )
    return frame


def _years(column: pd.Series, source: str) -> np.ndarray | pd.Categorical:
    codes, labels = pd.factorize(column)
    for code, label in enumerate(labels):
        if not re.fullmatch(r"\d{1,4}(-\d{1,4})?", label, re.ASCII):
            raise InputError(f"{source}, {place(column, codes == code)}: {label[:40]!r} is not a year; correct it")
    if any("-" in label for label in labels):
        return pd.Categorical.from_codes(codes, list(labels))
    return np.array([int(label) for label in labels])[codes]


def _numbers(column: pd.Series, source: str) -> np.ndarray:
    if column.dtype.kind not in "iuf":
        column = column.astype(object).mask(column == ".", "")
    return read_numbers(column, source, ".")


def _rows(file: HmdFile, options: Options) -> Rows:
    source, frame = str(file.file), _parse(file, options)
    sexes: list[str | None]
    if file.holds == "life table":
        holds = next(
            (role for role in ("mx", "qx", "lx") if options.columns.get(role) or role == options.quantity), "mx"
        )
        sexes, table = [file.sex], _numbers(frame[holds], source)[:, None]
    else:
        holds, sexes = file.holds, list(_SEXES)
        table = np.column_stack([_numbers(frame[sex.title()], source) for sex in _SEXES])
    if file.lexis:
        frame, table = _squares(frame, table, source)
    age, width = read_ages(frame["Age"], source)
    year, rows = _years(frame["Year"], source), np.tile(np.arange(len(age)), len(sexes))
    labels = {}
    if file.country:
        labels["country"] = pd.Categorical.from_codes(np.zeros(len(rows), dtype=np.int8), [file.country])
    if sexes != [None]:
        labels["sex"] = pd.Categorical.from_codes(np.repeat(np.arange(len(sexes)), len(age)), sexes)
    labels[file.time] = year[rows]
    values = {holds: table.ravel("F")}
    return Rows(source, pd.DataFrame(labels), age[rows], width[rows], values, list(labels), published=True)


def _squares(frame: pd.DataFrame, table: np.ndarray, source: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Add the two Lexis triangles of each year and age."""
    square = frame.groupby(["Year", "Age"], observed=True, sort=False).ngroup().to_numpy()
    is_open = frame["Age"].astype(str).str.endswith("+").to_numpy(dtype=bool)
    odd = (np.bincount(square)[square] != 2) & ~is_open | frame.duplicated(["Year", "Age", "Cohort"]).to_numpy()
    if odd.any():
        raise InputError(f"{source}, {place(frame['Age'], odd)}: this age does not have two triangles; correct it")
    negative = np.asarray((table < 0).any(axis=1))
    if negative.any():
        raise InputError(f"{source}, {place(frame['Age'], negative)}: a count is negative; correct it")
    sums = np.column_stack([np.bincount(square, column) for column in table.T])
    return frame[~frame.duplicated(["Year", "Age"])], sums


def _choices(files: Sequence[HmdFile]) -> list[tuple[tuple[int, ...], list[HmdFile]]]:
    """The sets of one country's files that can be read together, each with its rank; the lowest is the best."""
    choices: list[tuple[tuple[int, ...], list[HmdFile]]] = []
    for time, steps in dict.fromkeys((file.time, file.steps) for file in files):
        alike = sorted((file for file in files if (file.time, file.steps) == (time, steps)), key=lambda f: f.lexis)
        for merit, needs in enumerate([("deaths", "exposure"), ("mx", "exposure"), ("mx",), ("life table",)]):
            held = [[file for file in alike if file.holds == holds] for holds in needs]
            if all(held):
                chosen = [file for group in held for file in group if file.lexis == group[0].lexis]
                choices.append(((time == "cohort", len(needs) == 1, steps[0] * steps[1], merit), chosen))
    return choices


def _unusable(files: Sequence[HmdFile]) -> InputError:
    def kind(file: HmdFile) -> str:
        return f"{'cohort' if file.time == 'cohort' else 'period'} {file.steps[0]}x{file.steps[1]}"

    deaths, exposure = (next((file for file in files if file.holds == half), None) for half in ("deaths", "exposure"))
    unfit = next((file for file in files if file.holds in _UNFIT.values()), None)
    if unfit:
        return InputError(f"{unfit.file} holds {unfit.holds}; read the Deaths and Exposures files, Mx or a life table")
    if deaths and exposure:
        return InputError(
            f"{deaths.file} is {kind(deaths)} but {exposure.file} is {kind(exposure)}; give files of the same kind"
        )
    file = files[0]
    other = "Exposures" if file.holds == "deaths" else "cMx" if file.time == "cohort" else "Deaths"
    return InputError(
        f"{file.file} holds {file.holds} alone; read it together with the {other}_{file.steps[0]}x{file.steps[1]} "
        "file of the same country, as a list or a folder"
    )


def _join(files: Sequence[HmdFile], options: Options) -> list[Rows]:
    """The rows of each country, from the best of its files: period before cohort, counts before rates, fine first."""
    codes = {file.titled: file.country for file in files if file.titled and file.country}
    files = [replace(file, country=file.country or codes.get(file.titled or "", file.titled)) for file in files]
    countries = {file.country for file in files} - {None}
    if len(countries) == 1:
        # A file without a title or a code belongs with the only country there is.
        files = [replace(file, country=next(iter(countries))) for file in files]
    parts, unused = [], []
    for country in dict.fromkeys(file.country for file in files):
        own = [file for file in files if file.country == country]
        choices = _choices(own)
        if not choices:
            raise _unusable(own)
        chosen = min(choices, key=lambda choice: choice[0])[1]
        unused += [file for file in own if file not in chosen]
        for role in options.columns:
            if role not in [file.holds for file in chosen] + ["mx", "qx", "lx"] * (chosen[0].holds == "life table"):
                raise InputError(
                    f"{chosen[0].file} is an HMD file without a choice of {role}; leave out " + option("columns")
                )
        if options.per not in (None, 1):
            raise InputError(
                f"{chosen[0].file} is an HMD file, whose rates are never scaled; leave out " + option("per")
            )
        kinds = [(file.holds, file.sex) for file in chosen]
        for i, kind in enumerate(kinds):
            if kind in kinds[:i]:
                raise InputError(f"{chosen[kinds.index(kind)].file} and {chosen[i].file} hold the same; give only one")
        rows = [_rows(file, options) for file in chosen]
        if chosen[-1].holds == "exposure":
            both = pair(*rows)
            rows = [replace(both, values=counts_from_rates(**both.values)) if "mx" in both.values else both]
        parts += rows
    if unused:
        names = [file.file.path.name for file in unused]
        warn(
            f"read {parts[0].source}{' and the like' * (len(parts) > 1)}, and left out {', '.join(names[:12])}"
            f"{', ...' * (len(names) > 12)}; name files to read those instead",
            DataWarning,
        )
    return parts


# A country's folder has its finished series in STATS, and the raw figures and papers behind them beside it.
FORMAT = Format(
    read=_recognise, suffixes=(".txt",), join=_join, adapt=_adapt, side_folders=("inputdb", "docs", "checks")
)
