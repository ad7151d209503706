"""A lag within the formula, beside the same fit on a column that pandas has lagged."""

import numpy as np
import pandas as pd
from case import Case


def panel(rows):
    """Firms of 20 years each."""
    x, y = np.random.default_rng(22).normal(size=(2, rows))
    firm, year = np.divmod(np.arange(rows), 20)
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y})


def in_formula(data):
    import betahat as bh

    return lambda: bh.ols("y ~ lag(x, by=firm, time=year) | firm", data).params.to_numpy()


def joined_first(data):
    import betahat as bh

    def run():
        earlier = data[["firm", "x"]].assign(year=data.year + 1)
        joined = data[["firm", "year", "y"]].merge(earlier, how="left")
        return bh.ols("y ~ x | firm", joined).params.to_numpy()

    return run


CASES = [
    Case(
        "lag",
        "a lag in time within absorbed firms",
        panel,
        1_000_000,
        400,
        {"betahat": in_formula, "pandas' join first": joined_first},
    )
]
