"""Ten thousand groups, and a million windows, with three predictors."""

from functools import partial

import numpy as np
import pandas as pd
from case import TENFOLD, Case

FORMULA, PREDICTORS, WINDOW = "y ~ x0 + x1 + x2", ["x0", "x1", "x2"], 250
ROWS, COMPARED = 1_000_000, 100


def data(rows):
    """Five predictors, and a column that deals the rows at random into groups of about 100."""
    random = np.random.default_rng(1)
    table = pd.DataFrame({f"x{j}": random.normal(size=rows) for j in range(5)})
    y = table.sum(axis=1) + random.normal(size=rows)
    return table.assign(y=y, g=random.integers(0, rows // 100, rows))


def betahat_groups(table):
    import betahat as bh

    def fit():
        fits = bh.ols_by(FORMULA, table, by="g")
        return fits.params["x0"].to_numpy(), fits.bse["x0"].to_numpy()

    return fit


def betahat_windows(table):
    import betahat as bh

    def fit():
        fits = bh.ols_rolling(FORMULA, table, WINDOW)
        params, _ = fits.params, fits.bse
        return params["x0"].to_numpy()[-COMPARED:]

    return fit


def polars_ols(job, table):
    """It is given a Polars table, and has no formula to parse."""
    import polars as pl
    import polars_ols  # noqa: F401 (adds the least_squares namespace)

    return partial(job, pl, pl.from_pandas(table), pl.col("y").least_squares)


def polars_groups(pl, table, y):
    """Cholesky is its fastest method."""
    model = y.ols(*PREDICTORS, add_intercept=True, mode="statistics", solve_method="chol")
    found = table.group_by("g").agg(model).sort("g")["statistics"].struct.unnest()
    return [found[name].list.first().to_numpy() for name in ("coefficients", "standard_errors")]


def polars_windows(pl, table, y):
    """It has no standard errors for windows, so it does less than betahat."""
    model = y.rolling_ols(
        *PREDICTORS,
        window_size=WINDOW,
        min_periods=WINDOW,
        add_intercept=True,
        mode="coefficients",
        use_woodbury=False,
    )
    return table.select(model).to_series().struct.field("x0").to_numpy()[-COMPARED:]


def case(name, about, own, peer):
    tools = {"betahat": own, "polars-ols": partial(polars_ols, peer), TENFOLD: own}
    return Case(name, about, data, ROWS, 2_000, tools)


CASES = [
    case("groups", "10,000 groups, 3 predictors", betahat_groups, polars_groups),
    case("windows", "windows of 250, 3 predictors", betahat_windows, polars_windows),
]
