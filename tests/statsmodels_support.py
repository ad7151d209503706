"""Running one piece of a script on statsmodels and on betahat.compat, and comparing the values."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy

import betahat.compat

sm = pytest.importorskip("statsmodels.api")
reference = pytest.importorskip("statsmodels.formula.api")

IS_RECENT = not sm.__version__.startswith("0.14")
# The reference's limits are only as good as SciPy's t quantiles, which had eight digits.
ACCURACY = 1e-8 if scipy.__version__.startswith("1.11") else 1e-11
recent = pytest.mark.skipif(not IS_RECENT, reason="statsmodels 0.14 lacks or misreports this")


def same(got, want, where="the value"):
    """Equal types of container, labels, shapes and numbers."""
    if isinstance(want, pd.Series | pd.DataFrame):
        assert type(got) is type(want), where
        assert [list(axis) for axis in got.axes] == [list(axis) for axis in want.axes], where
        kind = (
            float
            if all(own.kind in "bif" for _, own in pd.DataFrame(want).dtypes.items())
            else None
        )
        same(got.to_numpy(kind), want.to_numpy(kind), where)
    elif isinstance(want, pd.Index):
        assert list(got) == list(want), where
    elif isinstance(want, list | tuple):
        assert isinstance(got, list if isinstance(want, list) else tuple), where
        assert len(got) == len(want), where
        for ours, theirs in zip(got, want):
            same(ours, theirs, where)
    elif want is None or isinstance(want, str):
        assert got == want, where
    else:
        assert not isinstance(got, pd.Series | pd.DataFrame), where
        assert np.shape(got) == np.shape(want), where
        if isinstance(want, np.ndarray) and want.dtype == object:
            same(got.tolist(), want.tolist(), where)
        else:
            got, want = np.asarray(got, float), np.asarray(want, float)
            floor = ACCURACY * np.abs(want[np.isfinite(want)]).max(initial=0.0)
            np.testing.assert_allclose(got, want, rtol=1e-8, atol=floor, err_msg=where)


def run(code, smf, data):
    """The value of the last line. ``fit`` is ready, and ``new`` has rows to predict."""
    scope = {"smf": smf, "sm": sm, "np": np, "pd": pd, "patsy": patsy, "df": data.copy()}
    scope["anova_lm"] = getattr(smf, "anova_lm", sm.stats.anova_lm)
    *steps, last = ['fit = smf.ols("y ~ x + a + z", df).fit(); new = df.head(4)', *code.split("\n")]
    exec("\n".join(steps), scope)
    return eval(last, scope)


def theirs(code, data):
    with warnings.catch_warnings(action="ignore"):
        return run(code, reference, data)


def agree(code, data):
    """Unless the code calls on statsmodels itself, that may not do the fitting."""
    want = theirs(code, data)
    if "sm." in code or "statsmodels" in code:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", betahat.BetahatWarning)
            got = run(code, betahat.compat, data)
    else:
        with mock.patch.object(sm.WLS, "__init__", side_effect=AssertionError):
            got = run(code, betahat.compat, data)
    same(got, want, code)
