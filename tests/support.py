"""Helpers that the tests share."""

import json
import warnings
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import betahat as bh

REFERENCE = Path(__file__).parent / "reference"
SOLVERS = ["auto", "qr", "cholesky", "svd", "sweep", "doolittle"]


def load(name):
    own = REFERENCE / "data" / f"{name}.csv"
    return pd.read_csv(own) if own.exists() else bh.datasets.load(name)


def r_cases(script, group):
    """Parametrise a test's ``case`` over one group of answers in reference/<script>.json."""
    cases = json.loads((REFERENCE / f"{script}.json").read_text())[group]
    ids = [f"{number}-{case.get('formula', '')}" for number, case in enumerate(cases)]
    return pytest.mark.parametrize("case", cases, ids=ids)


@contextmanager
def quiet():
    """For tests whose subject is not the warning that their data bring."""
    with warnings.catch_warnings(action="ignore", category=bh.BetahatWarning):
        yield


def fit_case(case, **options):
    with quiet():
        return bh.ols(case["formula"], load(case["data"]), weights=case.get("weights"), **options)


def close(got, want, rtol=1e-10, atol=None):
    """Equal shapes, NaN in the same places, and values within rtol (or 1e-13 of the largest)."""
    got, want = (np.atleast_1d(np.asarray(x, dtype=float)) for x in (got, want))
    assert got.shape == want.shape
    if atol is None:
        atol = 1e-13 * np.abs(want[np.isfinite(want)]).max(initial=0.0)
    np.testing.assert_allclose(got, want, rtol=rtol, atol=atol)


exact = np.vectorize(Fraction, otypes=[object])


def solve_exactly(table):
    """Gauss-Jordan on a square matrix of fractions with right sides appended; gives those."""
    table = table.copy()
    for i in range(len(table)):
        pivot = next(k for k in range(i, len(table)) if table[k, i])
        table[[i, pivot]] = table[[pivot, i]]
        table[i] /= table[i, i]
        for other in set(range(len(table))) - {i}:
            table[other] -= table[other, i] * table[i]
    return table[:, len(table) :]


def exact_answers(columns, y, weights=1):
    """Coefficients, standard errors and ssr from columns of fractions, without rounding."""
    x, y = np.column_stack(columns), exact(np.asarray(y))
    weighted = x.T * exact(weights)
    found = solve_exactly(np.column_stack([weighted @ x, weighted @ y, exact(np.eye(len(x.T)))]))
    ssr = ((y - x @ found[:, 0]) ** 2 * exact(weights)).sum()
    variances = found[:, 1:].diagonal() * ssr / (len(x) - len(x.T))
    return found[:, 0].astype(float), np.sqrt(variances.astype(float)), float(ssr)


def same_fit(got, want, rtol=1e-10):
    assert list(got.params.index) == list(want.params.index)
    assert (got.nobs, got.rank, got.df_resid) == (want.nobs, want.rank, want.df_resid)
    for name in ("params", "bse", "ssr", "rsquared", "llf"):
        close(getattr(got, name), getattr(want, name), rtol)


def with_errors(fit, errors):
    """The same fit under another error model, as a kind of its own would give it."""

    class Other(type(fit._model)):
        def model_errors(self):
            return errors

    return bh.Fit(Other.extending(fit._model))
