"""Missing and undefined values within expressions."""

import numpy as np
import pandas as pd
import pytest
from support import close, load

import betahat as bh

TRIAL = load("trial")
GAPPY = TRIAL.assign(
    t=pd.to_datetime(TRIAL.u, unit="D"),
    flag=(TRIAL.v > 0).astype("boolean"),
    kind=TRIAL.b.astype("category"),
    p=TRIAL.u.mask(TRIAL.index.isin([40, 41]), 0),
)
GAPPY.loc[[3, 30], ["x", "b", "t", "flag", "kind"]] = None


def band(x):
    return "high" if x > 10 else "low"


def filled(x):
    return 0 if pd.isna(x) else x


@pytest.mark.parametrize(
    ("right", "lost"),
    [
        *(
            (right, [])
            for right in [
                "x.replace(np.nan, 0)", "x.replace({np.nan: 0})", "x.add(z, fill_value=0)",
                "np.nansum([x, z], axis=0)", "x.where(x.notna(), z)", "np.fmax(x, 0)",
                "b.replace(np.nan, 'none')", "b.str.contains('1', na=False)", "x.apply(filled)",
                "flag.fillna(False)", "t.isna()", "center(x).fillna(0)", "np.log(v).fillna(0)",
                "np.select([x.isna(), x > 9], [2, 1], 0)", "np.where(v > 0, np.log(v), 0)",
                "b.str.contains('1').fillna(False)", "I((x > 9).astype(float).fillna(0))",
            ]
        ),
        *(
            (right, [3, 30])
            for right in [
                "x.between(9, 11)", "x.where(x > 9, 0)", "b.isin(['b1'])", "b.astype(str)",
                "kind.cat.codes", "np.digitize(x, [9, 11])", "x.apply(band)", "I(t > '1970-09-01')",
                "pd.get_dummies(b, drop_first=True, dtype=float)", "I(x.fillna(0) + x)",
                "I(x > 9).cumsum()", "poly(x, 2)[:, 0]", "I(x > 9).fillna(True)",
            ]
        ),
        ("center(z).shift()", [0]),
        ("center(x).shift()", [0, 4, 31]),
        ("I(x > 9).shift()", [0, 4, 31]),
        ("I(x > 9).astype(int).diff()", [0, 3, 4, 30, 31]),
        ("I(x > 9).rolling(3).sum()", [0, 1, 3, 4, 5, 30, 31, 32]),
        ("np.where(u.index == 3, 0, x)", [30]),
        ("np.log(p).replace(-np.inf, np.nan)", [40, 41]),
        ("np.log(v).where(v > 0)", TRIAL.index[TRIAL.v <= 0].tolist()),
    ],
)  # fmt: skip
def test_a_row_is_missing_if_its_value_depends_on_a_missing_one(right, lost):
    fit = bh.ols(f"y ~ {right}", GAPPY)
    assert GAPPY.index.difference(fit.resid.index).tolist() == lost


def test_a_lagged_transform_reads_rows_that_are_not_used():
    data = TRIAL.assign(y=TRIAL.y.mask(TRIAL.index == 5))
    close(bh.ols("y ~ center(z).shift()", data).resid, bh.ols("y ~ z.shift()", data).resid)
    with pytest.raises(bh.DataError, match="missing in row 0"):
        bh.ols("y ~ center(z).shift()", TRIAL, missing="raise")


@pytest.mark.parametrize(
    "right",
    [
        "np.log(v).diff()", "np.log(v).rolling(2).mean()", "I(v^0.5).shift()", "v.pow(0.5)",
        "v.apply(np.log)", "v.transform('sqrt')", "p.div(p)", "np.log(p).diff()",
        "np.sqrt(v).mask(u > 400)", "np.where(u > 400, np.nan, np.log(v))", "C(np.sign(np.log(v)))",
        "cut(log(v), c(-9, 0, 9))", "I(log(center(z)) > 0)", "center(log(center(z)))",
        "np.log(v).groupby(a).transform('mean')",
    ],
)  # fmt: skip
def test_an_undefined_value_is_never_taken_for_a_missing_one(right):
    with pytest.raises(bh.DataError, match="undefined in row"):
        bh.ols(f"y ~ {right}", GAPPY)


def test_an_undefined_value_in_the_callers_function_is_told():
    def logarithm(x):
        return np.log(x)

    with pytest.warns(bh.BetahatWarning, match=r"undefined value.*rows 1, "):
        assert bh.ols("y ~ logarithm(v)", TRIAL).nobs == (TRIAL.v > 0).sum()


def test_a_filled_covariate_stands_at_the_mean_of_its_values():
    for data in (GAPPY, lambda: (GAPPY[:3], GAPPY[3:4], GAPPY[4:])):
        fit = bh.ols("y ~ a + x.fillna(0)", data)
        want = fit.predict({"a": ["a1", "a2", "a3"], "x": GAPPY.x.mean()})
        close(fit.marginal_means("a")["estimate"], want)
