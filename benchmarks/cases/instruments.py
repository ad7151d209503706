"""Two-stage least squares, and CR2 beside the ordinary clustered errors."""

from functools import partial

import numpy as np
import pandas as pd
from case import Case

EXOGENOUS = [f"x{j}" for j in range(5)]
SLOPES, INSTRUMENTS = " + ".join(EXOGENOUS), "d ~ z0 + z1 + z2"
MILLION, TINY = 10**6, 2_000


def confounded(rows):
    random = np.random.default_rng(1)
    data = pd.DataFrame({name: random.normal(size=rows) for name in [*EXOGENOUS, "z0", "z1", "z2"]})
    cluster = random.integers(min(1_000, rows // 20), size=rows)
    shared = random.normal(size=rows) + random.normal(size=1_000)[cluster]
    d = data.sum(axis=1) + shared + random.normal(size=rows)
    return data.assign(d=d, y=data[EXOGENOUS].sum(axis=1) + d + shared, cluster=cluster)


def betahat(data):
    import betahat as bh

    def call():
        fit = bh.iv(f"y ~ {SLOPES} + d", data, INSTRUMENTS)
        return fit.params[["d", *EXOGENOUS]].to_numpy(), fit.bse[["d", *EXOGENOUS]].to_numpy()

    return call


def pyfixest(data):
    import pyfixest as pf

    # It is several times slower with lean=True, or if it stores the data.
    options = {"vcov": "iid", "store_data": False, "copy_data": False}

    def call():
        fit = pf.feols(f"y ~ {SLOPES} | {INSTRUMENTS}", data, **options)
        return fit.coef()[["d", *EXOGENOUS]].to_numpy(), fit.se()[["d", *EXOGENOUS]].to_numpy()

    return call


def errors(kind, data):
    """The covariance and the p-values, of a fit that is given."""
    import betahat as bh

    fit = bh.ols(f"y ~ {SLOPES} + d", data)

    def call():
        p_values = fit.robust(kind, groups="cluster").pvalues
        return (p_values.to_numpy(),) if kind == "CR2" else None

    return call


CASES = [
    Case(
        "two-stages",
        "1e6 × 6, one column of them endogenous, with three instruments",
        confounded,
        MILLION,
        TINY,
        {"betahat": betahat, "pyfixest": pyfixest},
    ),
    Case(
        "CR2",
        "CR2 errors and df for 1e6 × 6 in 1,000 clusters, beside the ordinary clustered ones",
        confounded,
        MILLION,
        TINY,
        {"betahat": partial(errors, "CR2"), "betahat, cluster": partial(errors, "cluster")},
    ),
]
