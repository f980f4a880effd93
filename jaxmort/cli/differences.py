"""From `--between` to tables of contrasts and their parts."""

from typing import Any

import pandas as pd

from jaxmort.checks import one_of
from jaxmort.cli import inputs
from jaxmort.cli.estimates import Estimates
from jaxmort.cli.flags import Between, given
from jaxmort.data.container import Data
from jaxmort.data.records import Records
from jaxmort.errors import InputError, quietly
from jaxmort.inference.contrasts import SCALES
from jaxmort.results.bootstrap_result import Bootstrap
from jaxmort.results.fit_result import Fit

TABLES = "contrasts", "decomposition"


class Differences:
    """The comparisons that were asked for. Making one checks the flags against the data, before any fit."""

    def __init__(self, flags: Between, estimates: Estimates, data: Data | Records) -> None:
        self.flags, self.estimates, self.between = flags, estimates, inputs.between(data, flags.between)
        if not self.between and (idle := given(flags)):
            raise InputError(f"{idle[0]} needs --between, as in --between sex=female,male")
        if self.between and estimates.method == "profile":
            raise InputError("--between has no profile intervals; leave out --interval, or use --bootstrap N")
        if flags.decompose and not estimates.requests:
            raise InputError("--decompose needs a quantity to split, as in --predict life_expectancy=65")
        one_of("--scale", flags.scale, SCALES)

    def rehearse(self, fit: Fit) -> None:
        """Raise now what the comparisons would raise after the bootstrap."""
        with quietly():
            self.of(fit)

    def of(self, result: Fit | Bootstrap) -> dict[str, list[pd.DataFrame]]:
        """By name in `TABLES`, a table for each `--predict`; without any, the contrasts of the parameters."""
        if not self.between:
            return {}
        common: dict[str, Any] = {"between": self.between, "level": self.estimates.level}
        common |= {"method": self.estimates.method} if isinstance(result, Bootstrap) else {}
        requests = self.estimates.requests or [("params", None, {})]
        tables = {
            "contrasts": [
                result.contrast(quantity, ages, scale=self.flags.scale, test=True, **common, **options)
                for quantity, ages, options in requests
            ]
        }
        if self.flags.decompose:
            tables["decomposition"] = [
                result.decompose(quantity, ages, **common, **options) for quantity, ages, options in requests
            ]
        return tables
