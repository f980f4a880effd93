"""`jm.simulate_illness`.

Death has the same hazard in every state, so each life's end is drawn first and its spells are then fitted into it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, random

from jaxmort.checks import number
from jaxmort.engine.batches import Arrays, Batch, in_chunks
from jaxmort.errors import InputError
from jaxmort.laws.law import Law
from jaxmort.models.simulation.histories import HealthHistories
from jaxmort.models.simulation.lives import checked, own_key, records, stream
from jaxmort.models.simulation.rates import by_age_and_duration, probabilities
from jaxmort.models.simulation.scenarios import Scenario, of_law
from jaxmort.programs.compiled import compiled

HEALTHY = "healthy"
_CHUNK = 2**12
_MOST_SPELLS = 2000  # in one life
_STEEPEST = 300.0  # of the exponent; a wait is by then far below rounding, or far beyond any life


def _spell(row: Arrays, data: Arrays) -> Arrays:
    """The age at which one life would leave its state, the state that it would enter, and its cause of death there."""
    chance, diagnosis, cause = random.uniform(random.fold_in(own_key(data["words"], row["person"]), data["turn"]), (3,))
    ages, start, healthy = data["ages"], row["start"], row["state"] == 0
    # Each band of duration is a window of ages, over which the rate's integral is linear between `ages`.
    bands = jnp.arange(len(data["durations"]))
    windows = jnp.minimum(jnp.append(start + data["durations"], np.inf), ages[-1])
    cells = jnp.clip(jnp.searchsorted(ages, windows, side="right") - 1, 0, len(ages) - 2)

    def integral(cell: Array, age: Array) -> Array:
        at = row["state"], bands, cell
        return data["totals"][at] + data["rates"][at] * (age - ages[cell])

    opening, closing = integral(cells[:-1], windows[:-1]), integral(cells[1:], windows[1:])
    target = -jnp.log1p(-chance) * jnp.exp(jnp.where(healthy, -row["excess"], row["excess"]))
    reached = jnp.cumsum(closing - opening)
    band = jnp.argmax(reached > target)
    level = opening[band] + (target - jnp.append(0, reached)[band])
    totals, rates = data["totals"][row["state"], band], data["rates"][row["state"], band]
    cell = jnp.clip(jnp.searchsorted(totals, level, side="right") - 1, 0, len(ages) - 2)
    age = jnp.clip(ages[cell] + (level - totals[cell]) / rates[cell], windows[band], windows[band + 1])
    return {
        "end": jnp.where(reached[-1] > target, jnp.nan_to_num(age, nan=windows[band + 1]), np.inf),
        "next": jnp.where(healthy, 1 + jnp.sum(diagnosis >= data["diagnoses"]), 0),
        "cause": jnp.sum(cause >= data["causes"][row["state"]]),
    }


def _spells(rows: Arrays, data: Arrays, count: Any) -> Arrays:
    return jax.vmap(lambda row: _spell(row, data))(rows)


def _each(name: str, given: Mapping[str, Any], states: list[str]) -> list[Any]:
    if set(given) != set(states):
        raise InputError(f"{name} must have an entry for each of {', '.join(states)}, not {', '.join(map(str, given))}")
    return [given[state] for state in states]


def _transitions(onset: Any, recovery: Any, diagnoses: list[str], first: float, last: float) -> Arrays:
    """The rate of leaving each state and its integral over age, by state, duration and age on one grid."""
    named = isinstance(recovery, Mapping) and any(isinstance(key, str) for key in recovery)
    recoveries = _each("recovery", recovery, diagnoses) if named else [recovery] * len(diagnoses)
    names = ["onset", *(f"recovery from {diagnosis}" if named else "recovery" for diagnosis in diagnoses)]
    tables = [by_age_and_duration(name, given, first) for name, given in zip(names, [onset, *recoveries])]
    ages = np.unique(np.clip(np.concatenate([[first, last], *(table.index for table in tables)]), first, last))
    durations = np.unique(np.concatenate([table.columns for table in tables]))
    rates = np.stack([t.reindex(ages[:-1], method="ffill").T.reindex(durations, method="ffill") for t in tables])
    totals = np.pad(np.cumsum(rates * np.diff(ages), axis=2), ((0, 0), (0, 0), (1, 0)))
    return {"ages": ages, "durations": durations, "rates": rates, "totals": totals}


def _causes(causes: Any, states: list[str]) -> pd.DataFrame:
    """The probabilities of the causes of death, a row per state."""
    causes = {"all": 1} if causes is None else causes
    if isinstance(causes, Mapping) and any(isinstance(value, Mapping | pd.Series) for value in causes.values()):
        rows = [probabilities(f"causes when {s}", p) for s, p in zip(states, _each("causes", causes, states))]
    else:
        rows = [probabilities("causes", causes)] * len(states)
    return pd.DataFrame(rows).fillna(0)


def _check_frailty(populations: Scenario) -> None:
    frail = [kind for kind in populations.kinds if kind.distribution]
    if len(frail) > 1 or any(kind.component or kind.distribution == "positive_stable" for kind in frail):
        raise InputError(
            "illness depends on frailty relative to its mean, so the law needs one frailty that every life has, and "
            "not a positive stable one; or set strength=0"
        )


def _follow(people: np.ndarray, entry: np.ndarray, exit_: np.ndarray, excess: np.ndarray, data: Arrays) -> Arrays:
    """The spells of one population's lives, in order of person and age. Only those still alive go into each turn."""
    rows = {"person": np.arange(len(people), dtype=np.uint32), "start": entry, "excess": excess}
    rows["state"], found = np.zeros(len(people), np.int64), []
    for turn in range(_MOST_SPELLS):
        drawn = in_chunks(compiled(_spells), _CHUNK, Batch(rows, data | {"turn": np.uint32(turn)}))
        limit = exit_[rows["person"]]
        going = drawn["end"] < limit
        spell = {"person": people[rows["person"]], "state": rows["state"], "start": rows["start"]}
        found.append(spell | {"end": np.minimum(drawn["end"], limit), "cause": drawn["cause"]})
        if not going.any():
            order = np.argsort(np.concatenate([part["person"] for part in found]), kind="stable")
            return {name: np.concatenate([part.pop(name) for part in found])[order] for name in list(found[0])}
        rows = {
            name: values[going] for name, values in (rows | {"start": drawn["end"], "state": drawn["next"]}).items()
        }
    raise InputError(f"a life has more than {_MOST_SPELLS:,} spells; onset and recovery must be rates per year")


def simulate_illness(
    law: str | Law,
    params: Any,
    lives: int,
    *,
    onset: Any,
    recovery: Any = 0,
    diagnoses: Mapping[str, float] | None = None,
    causes: Mapping[str, Any] | None = None,
    strength: float = 1,
    seed: int = 0,
    origin: float = 0,
    until: float | None = None,
    cohort: Any = None,
    period_effect: Any = None,
    disaster: Any = None,
) -> HealthHistories:
    """Draw health histories for the lives that `jm.simulate` gives with the same arguments. All start healthy.

    For frailty z with mean 1, onset is multiplied by exp(strength·(z − 1)) and recovery is divided by it.

    Args:
        onset: The yearly rate of falling ill: a number; a dict or Series by the age from which each value holds; or a
            table with such ages as rows and, as columns, the years in the state from which each value holds.
        recovery: The rate of recovering in the same forms, or a dict of them by diagnosis.
        diagnoses: The probability of each diagnosis at onset; by default there is one, `ill`.
        causes: The probability of each cause of death, or a dict of those for `healthy` and for each diagnosis; by
            default there is one, `all`. Deaths from δ have the cause `disaster`.
        strength: How much frailty matters to illness; 0 for not at all.
        law, params, lives, seed, origin, until, cohort, period_effect, disaster: As for `jm.simulate`.

    Raises:
        InputError: If a rate is negative, probabilities do not sum to 1, or another argument cannot be used.
    """
    populations = of_law(law, params, origin, until, cohort, period_effect, disaster)
    given = {"onset": onset, "recovery": recovery, "diagnoses": diagnoses, "causes": causes}
    return histories_of(populations, lives, **given, strength=strength, seed=seed)


def histories_of(
    populations: Scenario,
    lives: int,
    *,
    onset: Any,
    recovery: Any = 0,
    diagnoses: Mapping[str, float] | None = None,
    causes: Mapping[str, Any] | None = None,
    strength: float = 1,
    seed: int = 0,
) -> HealthHistories:
    """See `simulate_illness`."""
    (lives, seed), strength = checked(lives, seed), number("strength", strength)
    if strength:
        _check_frailty(populations)
    if clash := {"state", "cause"} & set(populations.index.names):
        raise InputError(f"a key cannot be called {min(clash)!r}, which is a column of the records; rename it")
    shares = probabilities("diagnoses", {"ill": 1} if diagnoses is None else diagnoses)
    if HEALTHY in shares:
        raise InputError(f"a diagnosis cannot be called {HEALTHY!r}, which names the state without one")
    states = [HEALTHY, *shares]
    table = _causes(causes, states)
    data = _transitions(onset, recovery, list(shares), *populations.edges[[0, -1]])
    data |= {"diagnoses": np.cumsum(list(shares.values()))[:-1], "causes": table.to_numpy(float).cumsum(axis=1)[:, :-1]}

    drawn = records(populations, lives, seed)
    frail = strength and any(kind.distribution for kind in populations.kinds)
    frailty = drawn.covariates["frailty"].to_numpy() if frail else np.ones(len(drawn.exit))
    excess, parts = np.clip(strength * (frailty - 1), -_STEEPEST, _STEEPEST), []
    for position, people in enumerate(np.arange(len(frailty)).reshape(-1, lives)):
        words = {"words": stream(seed, populations.index, position, "illness")}
        parts.append(_follow(people, drawn.entry[people], drawn.exit[people], excess[people], data | words))
    spells = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}

    last = np.append(np.diff(spells["person"]) > 0, True)
    cause, names = spells.pop("cause")[last], list(table.columns)
    if populations.has_disaster:
        names = list(dict.fromkeys([*names, "disaster"]))
        cause[drawn.covariates["disaster"].to_numpy()] = names.index("disaster")
    spells["state"] = pd.Categorical.from_codes(spells["state"], states)
    covariates = drawn.covariates.assign(
        state=spells["state"][last], cause=pd.Categorical.from_codes(np.where(drawn.event > 0, cause, -1), names)
    )
    return HealthHistories(replace(drawn, covariates=covariates), pd.DataFrame(spells))
