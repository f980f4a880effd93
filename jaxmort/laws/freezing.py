"""A user's law as it is when a job begins. Whatever its functions read may change before `fit.se` is asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmort.errors import InputError
from jaxmort.laws import recipes
from jaxmort.laws.catalogue import is_built_in
from jaxmort.laws.forms import Written
from jaxmort.laws.hazards import Curve, Params
from jaxmort.laws.law import Law, settled
from jaxmort.laws.sketch import Sketch
from jaxmort.programs.snapshot import Snapshot, fingerprint

_SKETCH = Sketch(*np.zeros((3, 24)))._replace(year=np.float64(1))


@contextmanager
def _explained(law: Law) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise InputError(f"the law {law.name} uses the parameter {error}, which it does not declare") from error
    except TypeError as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"the law {law.name} must be written with jax.numpy, and jnp.where for 'if': {cause}"
        ) from error


def _at_one_age(curve: Curve, names: tuple[str, ...], values: list[Array], x: Array) -> Array:
    return (curve(dict(zip(names, values)), x[None]) + jnp.zeros(1)).reshape(())


@dataclass(frozen=True)
class _FrozenCurve:
    """A curve that is traced once, at one age, and serves for arrays of any shape."""

    names: tuple[str, ...]
    snapshot: Snapshot

    @classmethod
    def of(cls, curve: Curve, law: Law) -> "_FrozenCurve":
        names, scalar = tuple(law.parameters), np.float64(1)
        return cls(names, Snapshot(partial(_at_one_age, curve, names), [scalar] * len(names), scalar))

    def __call__(self, params: Params, x: Array) -> Array:
        at = partial(self.snapshot, [params[name] for name in self.names])
        for _ in range(jnp.ndim(x)):
            at = jax.vmap(at)
        return at(x)


def frozen(law: Law) -> Law:
    """The law with each function of the user's replaced by a snapshot. Equal ones then share all that is prepared."""
    if law.identity.code is not None:
        return law
    if not isinstance(law.form, Written):
        return recipes.build(law.form.saved_as, [frozen(part.law) for part in law.form.parts], law.form.options)
    with _explained(law):
        curves = {role: _FrozenCurve.of(curve, law) for role, curve in law.form.functions.items()}
    texts = {"formula": law.formula, "ages": law.ages, "source": law.source}
    arguments: dict[str, Any] = curves | texts | {"title": law.title, "descriptions": law.descriptions}
    result = Law(law.name, law.parameters, start=law.start, search=law.search, **arguments)
    return settled(result, {role: curve.snapshot.fingerprint for role, curve in curves.items()}, law.identity.token)


def start_fingerprint(law: Law) -> str:
    """What the law's `start` computes now, if any of it is the user's. Only a running job calls that function."""
    if law.start is None or is_built_in(law):
        return ""
    start = law.start
    with _explained(law):
        return fingerprint(lambda sketch: {k: jnp.asarray(v, float) for k, v in start(sketch).items()}, _SKETCH)
