"""The scales on which the solver moves the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmort.laws.parameter import Link

LOG_LIMIT = 299.792  # keeps e^θ and its square finite, and is no number that a user would give as a bound


@dataclass(frozen=True)
class Coordinates:
    """A map from the solver's vector θ, and a vector of fixed values, to parameters by name.

    Free `logit` parameters are shares of one whole: their coordinates are log ratios to the share that is left over.

    Attributes:
        free, scales: The estimated parameters and the scale of each.
        fixed: The other parameters. Their values are data, so a new value compiles nothing.
        fixed_shares: Those of `fixed` that are shares.
        ages: The parameters that the law receives less the origin.
    """

    free: tuple[str, ...]
    scales: tuple[Link, ...]
    fixed: tuple[str, ...] = ()
    fixed_shares: tuple[str, ...] = ()
    ages: tuple[str, ...] = ()

    def natural(self, theta: Sequence[Any], fixed: Sequence[Any], xp: Any = jnp) -> dict[str, Any]:
        """The parameters as they are reported. The host passes NumPy as `xp`."""
        params = dict(zip(self.fixed, fixed))
        whole = 1 - sum(params[name] for name in self.fixed_shares)
        values = [t if scale == "identity" else xp.exp(t) for t, scale in zip(theta, self.scales)]
        total = 1 + sum(value for value, scale in zip(values, self.scales) if scale == "logit")
        for name, scale, value in zip(self.free, self.scales, values):
            params[name] = whole * value / total if scale == "logit" else value
        return params

    def for_law(self, theta: Sequence[Any], data: dict[str, Any]) -> dict[str, Any]:
        """The parameters as the law's functions take them."""
        params = self.natural(theta, list(data["fixed"]))
        return params | {name: params[name] - data["origin"] for name in self.ages}

    def theta(self, values: Any, whole: Any = 1.0, xp: Any = np) -> Any:
        """The inverse of `natural`, for free parameters along the last axis. Free shares add up to below `whole`."""
        shares = np.array([scale == "logit" for scale in self.scales], bool)
        plain = np.array([scale == "identity" for scale in self.scales], bool)
        ratios = xp.where(plain, 1, values)
        if shares.any():
            rest = xp.maximum(whole - xp.sum(xp.where(shares, values, 0), axis=-1, keepdims=True), 1e-12)
            ratios = xp.where(shares, values / rest, ratios)
        return xp.where(plain, values, xp.log(xp.clip(ratios, np.exp(-LOG_LIMIT), np.exp(LOG_LIMIT))))

    def each(self, values: np.ndarray) -> np.ndarray:
        """Bounds or ranges on the solver's scales, with each share taken as if it were the only one."""
        scales = np.array(self.scales, str)
        with np.errstate(all="ignore"):
            logs = np.log(np.where(scales == "logit", values / (1 - values), values))
        return np.where(scales == "identity", values, np.clip(logs, -LOG_LIMIT, LOG_LIMIT))
