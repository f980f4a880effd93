"""Census sheets: a row for each group and day, with the numbers found dead and those censored."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxmort.data.keys import combine
from jaxmort.errors import DataWarning, warn
from jaxmort.remedies import option

_NO_GROUP = re.compile(r"note|comment|remark|total|cumul|percent|%|fraction|proportion", re.I)

Refuse = Callable[[np.ndarray, str], None]


def _groups(labels: pd.DataFrame, day: np.ndarray, keys: Sequence[str]) -> np.ndarray:
    """Number the groups that were each checked on their own days.

    They are named by the keys, by as few other columns as tell repeated days apart, and by any column that changes
    only where the days start again. One such as the observer, which changes within a group, must not split it.
    """
    codes = {name: pd.factorize(labels[name])[0] + 1 for name in labels.columns}
    days = pd.factorize(day)[0]

    def numbered(names: Sequence[str], *more: np.ndarray) -> np.ndarray:
        return combine([*(codes[name] for name in names), *more], len(day))

    others = [name for name in codes if name not in keys and not _NO_GROUP.search(name)]
    chosen = sorted((name for name in others if 2 * codes[name].max() <= len(day)), key=lambda name: -codes[name].max())
    most, restarts = numbered([*keys, *chosen], days).max(), day[1:] <= day[:-1]
    in_blocks = [name for name in chosen if restarts.mean() <= 0.5 and not np.diff(codes[name])[~restarts].any()]
    for name in [name for name in chosen if name not in in_blocks]:
        rest = [other for other in chosen if other != name]
        chosen = rest if numbered([*keys, *rest], days).max() == most else chosen
    return numbered([*keys, *chosen])


def _before(values: np.ndarray, group: np.ndarray, day: np.ndarray, first: np.ndarray) -> np.ndarray:
    """For each row the value at its group's census before, and `first` where there was none."""
    census = combine([group, pd.factorize(day, sort=True)[0]], len(day))
    row_of = np.unique(census, return_index=True)[1]
    earlier = row_of[np.maximum(census - 1, 0)]
    return np.where((census > 0) & (group[earlier] == group), values[earlier], first)


def _left_alive(values: dict[str, np.ndarray], group: np.ndarray, refuse: Refuse) -> np.ndarray:
    """Those who were alive at their group's last census, from a running count of the living if there is one."""
    day, gone = values["exit"], values["dead"] + values["censored"]
    if not values.keys() & {"alive", "at_risk"}:
        return np.zeros(len(day))
    after = values["alive"] if "alive" in values else values["at_risk"] - gone
    before = _before(after, group, day, np.full(len(day), np.nan))
    # An `alive` may count those at the start of the day, as `at_risk` does.
    if "alive" in values and np.all(np.isnan(before) | (before - _before(gone, group, day, gone) == after)):
        after = after if np.all(np.isnan(before) | (before - gone == after)) else after - gone
        before = _before(after, group, day, np.full(len(day), np.nan))
    refuse(
        (after < 0) | (np.abs(before - gone - after) > 1e-9),
        "the number alive is not that before, less the dead and the censored",
    )
    return np.where(day == pd.Series(day).groupby(group).transform("max").to_numpy(), after, 0)


def doubt_losses(
    values: dict[str, np.ndarray],
    written: pd.DataFrame,
    labels: pd.DataFrame,
    keys: Sequence[str],
    censored: str | None,
    source: str,
) -> None:
    """Warn of an unread column that looks like a count of animals lost: mostly 0, and changing within a group.

    Those animals would be missing from all who were at risk. `written` has the `labels` before any were filled down,
    and `censored` names the column that was read as such.
    """
    group = _groups(labels, values["exit"], keys)
    for name in labels.columns:
        if name in keys or name not in written or _NO_GROUP.search(name):
            continue
        counts = pd.to_numeric(written[name].astype(object), errors="coerce").astype(float).fillna(0).to_numpy()
        is_tally = (counts >= 0).all() and 0 < counts.sum() <= values["dead"].sum() and not (counts % 1).any()
        if is_tally and np.mean(counts == 0) > 0.5 and labels[name].groupby(group).nunique(dropna=False).max() > 1:
            remedy = "add it to " + repr(censored) if censored else "pass " + option("columns", {"censored": name})
            warn(
                f"{source}: {name!r} is taken as a covariate; if it counts animals that left alive, "
                + remedy
                + ", and if not, pass "
                + option("columns", {"censored": censored}),
                DataWarning,
            )


def as_records(
    values: dict[str, np.ndarray], labels: pd.DataFrame, keys: Sequence[str], exact: bool, source: str, refuse: Refuse
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A weighted record for the dead and one for the censored of each row, and the row that each came from.

    Unless the ages are `exact`, a death fell since its group's census before, or since entry.
    """
    day, group = values["exit"], _groups(labels, values["exit"], keys)
    censored = values["censored"] + _left_alive(values, group, refuse)
    if not exact and "last_alive" not in values:
        values["last_alive"] = np.maximum(_before(day, group, day, values["entry"]), values["entry"])
        gaps = (day - values["last_alive"])[values["last_alive"] > values["entry"]]
        if (values["dead"] + censored > 0).all() and len(gaps) and gaps.max() > 3 * gaps.min():
            warn(
                f"{source}: each death is taken to fall since the day listed before, up to {gaps.max():g} earlier. If "
                "days without a death were left out, list them; if the ages are exact, pass "
                + option("columns", {"last_alive": None}),
                DataWarning,
            )
    people = np.column_stack([values["dead"], censored])
    rows, outcome = np.nonzero(people)
    refuse(np.full(len(day), not len(rows)), "no one is dead or censored")
    own = {
        role: column[rows] for role, column in values.items() if role not in ("dead", "censored", "alive", "at_risk")
    }
    return own | {"event": 1.0 - outcome, "weight": own["weight"] * people[rows, outcome]}, rows
