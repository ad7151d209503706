"""Per-row results from the codes of factors equal those from their indicator columns."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from support import close, quiet

import betahat as bh
from betahat.analysis import clusters
from betahat.analysis import sandwiches as robust
from betahat.analysis.basis import Basis
from betahat.inputs.design import blocks


def table(rows=1500):
    random = np.random.default_rng(5)
    data = pd.DataFrame({name: random.integers(20, size=rows) for name in ("g", "h", "k")})
    data = data.assign(x=random.normal(size=rows), z=random.normal(size=rows) + data.g / 9)
    data = data.assign(w=random.uniform(0.5, 2, rows), n=random.integers(1, 4, rows))
    data["y"] = data.x + np.sin(data.g) + random.normal(size=rows) * (1 + data.h / 9)
    return data.assign(twin=data.x + 1e-5 * data.z, far=data.x + 1e4 * (data.g == 3))


def both(formula, data, **options):
    """The fit, and the one of its columns as plain numbers."""
    with quiet():
        fit = bh.ols(formula, data, **options)
        columns = fit.design_matrix().set_axis([f"c{j}" for j in range(len(fit.params))], axis=1)
        dense = bh.ols(f"y ~ 0 + {' + '.join(columns)}", data.join(columns), **options)
    assert Basis(fit._model).tables
    return fit, dense


MODELS = [
    ("y ~ x + z + C(g)", {}),
    ("y ~ 0 + C(g)", {"weights": "w"}),
    ("y ~ x + C(g, Sum) + C(h)", {"weights": "w", "freq_weights": "n"}),
    ("y ~ x * C(g) + z", {"weights": "w"}),
    ("y ~ C(g) + C(g // 2) + x", {}),
    ("y ~ x + twin + C(g)", {}),
    ("y ~ far * C(g)", {}),
]


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_covariances(formula, options):
    fits = both(formula, table(), **options)
    with (
        patch.object(blocks, "block_rows", lambda width: 512),
        patch.object(clusters, "_ENTRIES_WORTH_CROSS_PRODUCTS", 2000),
        patch.object(robust, "_PRODUCTS_PER_TABULATED_VALUE", 0),
    ):
        for kind, more in (
            ("HC1", {}),
            ("HC3", {}),
            ("HAC", {"maxlags": 2}),
            ("cluster", {"groups": "k"}),
            ("cluster", {"groups": ["k", np.arange(1500) % 97]}),
        ):
            close(*(fit.robust(kind, **more).bse for fit in fits), 1e-8)


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_influence_and_checks(formula, options):
    data = table()
    data.loc[7, "g"], data.loc[9, "y"] = 99, 1e4
    fits = both(formula.replace("* C(g)", "* C(g % 20)"), data, **options)
    close(*(fit.influence().to_frame() for fit in fits), 1e-7, atol=1e-10)
    close(*(fit.influence().dfbetas for fit in fits), 1e-6, atol=1e-8)
    data.loc[9, "y"] = 0.0
    fits = both(formula.replace("* C(g)", "* C(g % 20)"), data, **options)
    close(*(fit.check()["p_value"][["independence", "outliers"]] for fit in fits), 1e-7)


def test_restricted_fits_and_chunks():
    data = table()
    fit, dense = both("y ~ C(g) + x + z", data)
    chunked = bh.ols(fit.formula, [data[:700], data[700:]])
    for kind, more in (("HC2", {}), ("cluster", {"groups": ["h", "k"]})):
        want = dense.restrict("c20 = c21").robust(kind, **more).bse
        for own in (fit, chunked):
            close(own.restrict("x = z").robust(kind, **more).bse, want, 1e-9)


def test_no_indicator_column_is_built():
    fit = bh.ols("y ~ x + C(g)", table(8000))
    with patch.object(blocks, "fill", side_effect=AssertionError):
        results = [
            fit.robust("HC3"),
            fit.robust("cluster", groups="h"),
            fit.influence(),
            fit.check(),
        ]
    assert all(str(result) for result in results)
