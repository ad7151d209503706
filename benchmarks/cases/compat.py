"""A statsmodels script's ``smf.ols(...).fit().summary()``, with only its import changed."""

import importlib
from functools import partial

import numpy as np
import pandas as pd
from case import Case


def table(width, rows):
    random = np.random.default_rng(1)
    data = pd.DataFrame({f"x{j}": random.normal(size=rows) for j in range(width)})
    return data.assign(y=data.sum(axis=1) + random.normal(size=rows))


def script(module, data):
    smf, formula = importlib.import_module(module), "y ~ " + " + ".join(data.columns[:-1])

    def call():
        # Both libraries format every cell here; these are the coefficients' printed digits.
        rows = smf.ols(formula, data).fit().summary().tables[1].data[1:]
        return np.array([row[1:4] for row in rows], dtype=float).ravel()

    return call


TOOLS = {
    "betahat": partial(script, "betahat.compat"),
    "statsmodels": partial(script, "statsmodels.formula.api"),
}
CASES = [
    Case("compat-small", "compat: fit and summary, 100 × 5", partial(table, 5), 100, 100, TOOLS),
    Case("compat-tall", "compat: fit and summary, 1e6 × 20", partial(table, 20), 10**6, 500, TOOLS),
]
