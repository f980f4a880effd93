"""`jm.simulate`: lifetimes by inverting each individual's cumulative hazard."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax, random

from jaxmort.checks import one_of, whole
from jaxmort.data.container import Data
from jaxmort.data.keys import describe, key_frame
from jaxmort.data.records import Records
from jaxmort.engine.batches import Arrays
from jaxmort.errors import DataWarning, InputError, warn
from jaxmort.laws.law import Law
from jaxmort.models.simulation.scenarios import Population, Scenario, of_law
from jaxmort.models.simulation.terms import Kind, draw_frailty
from jaxmort.programs.compiled import compiled

CHUNK = 2**14
_MOST_RECORDS = 10**8


def stream(seed: int, index: pd.Index, position: int, purpose: str) -> np.ndarray:
    """The words of a random key that depends on the seed and on one population's keys, and on no other population."""
    text = f"{purpose}|{seed}|{describe(index, position)}"
    return np.frombuffer(hashlib.blake2b(text.encode(), digest_size=8).digest(), "<u4")


def own_key(words: Array, person: Array) -> Array:
    """A key for each life makes it the same however the lives are divided into chunks."""
    return random.fold_in(random.wrap_key_data(words, impl="threefry2x32"), person)


def _life(kinds: tuple[Kind, ...], person: Array, data: Arrays) -> Arrays:
    own, *keys = random.split(own_key(data["words"], person), len(kinds) + 1)
    chance, group, cause = random.uniform(own, (3,))
    component = 1 + jnp.sum(group >= data["thresholds"])
    weights = jnp.stack(
        [
            draw_frailty(kind.distribution, key, value) * ((kind.component == 0) | (kind.component == component))
            for kind, key, value in zip(kinds, keys, data["values"])
        ]
        + [jnp.ones(())]
    )
    target, totals = -jnp.log1p(-chance), data["totals"]

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        passed = jnp.sum(weights * totals[middle]) > target
        return jnp.where(passed, low, middle), jnp.where(passed, middle, high)

    low, high = lax.fori_loop(0, len(totals).bit_length(), halve, (jnp.zeros_like(data["last"]), data["last"]))
    before, step = jnp.sum(weights * totals[low]), weights * (totals[high] - totals[low])
    died = target < jnp.sum(weights * totals[data["last"]])
    start, end = data["knots"][low], data["knots"][high]
    age = jnp.clip(start + (end - start) * (target - before) / jnp.sum(step), start, end)
    return {
        "exit": jnp.where(died, age, data["knots"][data["last"]]),
        "event": died,
        "weights": weights,
        "component": component,
        "disaster": died & (cause * jnp.sum(step) < step[-1]),
    }


def _lives(kinds: tuple[Kind, ...], people: Array, data: Arrays) -> Arrays:
    return jax.vmap(lambda person: _life(kinds, person, data))(people)


def _tables(population: Population) -> Arrays:
    """The population in arrays of one of a few sizes, so that other ages and laws reuse the compiled code."""
    last = len(population.knots) - 1
    padding = 0, max(2**16, 2 ** last.bit_length()) - last - 1
    totals = np.pad(population.steps.cumsum(axis=1).T, ((1, 0), (0, 0)))
    return {
        "knots": np.pad(population.knots, padding),
        "totals": np.pad(totals, (padding, (0, 0))),
        "last": np.int32(last),
        "values": population.values,
        "thresholds": population.thresholds,
    }


def _traits(populations: Scenario, drawn: Arrays, unit: float) -> Arrays:
    """What was drawn at birth, by column of the records."""
    frail = [(i, kind) for i, kind in enumerate(populations.kinds) if kind.distribution]
    traits = {}
    for count, (i, kind) in enumerate(frail, 1):
        has = (kind.component == 0) | (drawn["component"] == kind.component)
        traits["frailty" if len(frail) == 1 else f"frailty{count}"] = np.where(
            has, drawn["weights"][:, i] * unit, np.nan
        )
    if any(kind.component for kind in populations.kinds):
        traits["component"] = drawn["component"]
    return traits | ({"disaster": drawn["disaster"]} if populations.has_disaster else {})


def chunks(populations: Scenario, lives: int, seed: int) -> Iterator[tuple[int, Arrays]]:
    """Each population's position with `entry`, `exit`, `event` and the traits of some of its lives, in order."""
    censored, example = 0, ""
    for position in range(len(populations.index)):
        population, label = populations.build(position), describe(populations.index, position)
        data = _tables(population) | {"words": stream(seed, populations.index, position, "life")}
        entry, end = population.knots[[0, -1]]
        for first in range(0, lives, CHUNK):
            drawn = compiled(_lives, populations.kinds)((first + np.arange(CHUNK)).astype(np.uint32), data)
            drawn = {name: values[: lives - first] for name, values in drawn.items()}
            alive = int(np.sum(~drawn["event"]))
            if alive and population.fault:
                raise InputError(f"{population.fault} for {label}; check the parameters, or set origin= or until=")
            if alive and population.cut:
                censored, example = censored + alive, example or f"at age {end:g} for {label}: {population.cut}"
            # A death that rounds to the age of entry would have no time at risk, and a fit would leave it out.
            ages = {
                "entry": np.full(len(drawn["exit"]), entry),
                "exit": np.maximum(drawn["exit"], np.nextafter(entry, end)),
            }
            yield (
                position,
                ages | {"event": drawn["event"].astype(float)} | _traits(populations, drawn, population.unit),
            )
    if censored:
        warn(f"{censored:,} simulated lives are censored, the first {example}.", DataWarning)


def _as_records(index: pd.Index, population: np.ndarray, columns: Arrays) -> Records:
    entry, exit_, event = (columns.pop(name) for name in ("entry", "exit", "event"))
    keys = key_frame(index)
    if clash := columns.keys() & set(keys.columns):
        raise InputError(f"a key cannot be called {min(clash)!r}, which is a column of the records; rename it")
    covariates = keys.iloc[population].reset_index(drop=True).assign(**columns)
    return Records(index, population, entry, exit_, event, np.ones(len(entry)), covariates)


def records(populations: Scenario, lives: int, seed: int) -> Records:
    """All lives, one population after another."""
    total = len(populations.index) * lives
    if total > _MOST_RECORDS:
        raise InputError(f"{total:,} records exceed the limit of {_MOST_RECORDS:,}; ask for fewer, or for counts")
    columns: Arrays = {}
    done = 0
    for _, chunk in chunks(populations, lives, seed):
        columns = columns or {name: np.empty(total, values.dtype) for name, values in chunk.items()}
        for name, values in chunk.items():
            columns[name][done : done + len(values)] = values
        done += len(chunk["exit"])
    return _as_records(populations.index, np.repeat(np.arange(len(populations.index)), lives), columns)


def _counts(populations: Scenario, lives: int, seed: int) -> Data:
    index, edges = populations.index, populations.edges
    totals = {name: np.zeros((len(index), len(edges) - 1)) for name in ("deaths", "exposure")}
    for position, chunk in chunks(populations, lives, seed):
        columns = {name: chunk[name] for name in ("entry", "exit", "event")}
        part = _as_records(pd.Index([0], name="population"), np.zeros(len(chunk["exit"]), np.int64), columns)
        for name, values in part.to_counts(edges).values.items():
            totals[name][position] += values[0]
    cells = np.flatnonzero(totals["exposure"].any(axis=0))[-1] + 1
    kept = {name: array[:, :cells] for name, array in totals.items()}
    return Data(index, edges[None, : cells + 1], kept, pd.DataFrame(index=index))


def checked(lives: Any, seed: Any) -> tuple[int, int]:
    if whole("lives", lives) > 2**32:
        raise InputError(f"a population can have at most {2**32:,} lives, not {lives:,}")
    return int(lives), whole("seed", seed, 0)


def collect(populations: Scenario, lives: int, seed: int, output: str) -> Records | Data:
    gather = records if one_of("output", output, ["records", "counts"]) == "records" else _counts
    return gather(populations, *checked(lives, seed))


def simulate(
    law: str | Law,
    params: Any,
    lives: int,
    *,
    seed: int = 0,
    output: str = "records",
    origin: float = 0,
    until: float | None = None,
    cohort: Any = None,
    period_effect: Any = None,
    disaster: Any = None,
) -> Records | Data:
    """Draw individual lives. Each has the hazard ε(t)·μ(x) + δ(t), where μ holds its own frailty and component.

    A life depends only on the seed, its population's keys and its position within that population.

    Args:
        law: A name from `jm.laws.names()`, or a `Law`.
        params: A dict of values, or a table with a row per population, such as `fit.params`.
        lives: How many in each population.
        seed: A whole number, 0 or more.
        output: `"records"`, with the covariates `frailty`, `component` and `disaster` where they apply; or `"counts"`,
            the exact deaths and exposures of the same lives by year of age, in memory that does not grow with them.
        origin: The age at which the law's x is 0 and the lives start, as in `jm.fit`.
        until: The age at which survivors are censored; by default 150 years on, with a warning if there are any.
        cohort: One or more years of birth, unless `params` have that key. Cohort c is aged x in year c + x.
        period_effect: ε, as from `jm.period_effect` or as a dict by year. It is divided by its value in the year in
            which the lives start. Those who outlive it are censored, with a warning.
        disaster: δ in the same forms, in deaths per person-year; 0 in the years and populations that it omits.

    Raises:
        InputError: If an argument cannot be used, or a life reaches an age where the hazard is negative or undefined.
    """
    return collect(of_law(law, params, origin, until, cohort, period_effect, disaster), lives, seed, output)
