import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxmort as jm


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def exact():
    """Deaths just as Gompertz's law expects them, in 10 countries, 2 sexes and 12 years; and the true a and b."""
    keys = {"country": list("ABCDEFGHIJ"), "sex": ["female", "male"], "year": range(2000, 2012)}
    truth = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    level = 0.07 * (truth.index // 24 * 7 % 10) + 0.4 * (truth["sex"] == "male") - 0.02 * (truth["year"] - 2000)
    truth = truth.assign(a=2e-5 * np.exp(level), b=0.1)
    table = truth.merge(pd.DataFrame({"age": range(60, 80)}), how="cross").assign(exposure=1e5)
    table["deaths"] = 1e5 * table.pop("a") * np.exp(table.pop("b") * (table["age"] + 0.5))
    return jm.fit("gompertz", table, rate="midpoint"), truth.set_index(list(keys))
