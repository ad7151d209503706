"""Real DataFrames: each kind of awkward input gives the right value or a clear message."""

import datetime as dt
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, load, same_fit

import betahat as bh

TRIAL = load("trial")
NUMBER_TYPES = [
    "Int16",
    "UInt64",
    "Float32",
    "float32",
    "int64[pyarrow]",
    "double[pyarrow]",
    object,
    Decimal,
    "Sparse[float]",
]
TEXT_TYPES = [
    object,
    "string",
    "string[pyarrow]",
    pd.ArrowDtype(pa.string()),
    "category",
    pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())),
]


@given(
    st.sampled_from(NUMBER_TYPES),
    st.sampled_from(TEXT_TYPES),
    st.sampled_from([None, pd.NA, np.nan, pd.NaT]),
)
def test_dtypes(number, text, gap):
    clean = TRIAL.sort_values("a")[["y", "u", "a"]].astype({"u": float, "a": object})
    clean.loc[4, "u"], clean.loc[9, "a"] = np.nan, None
    data = clean.assign(u=clean.u.map(Decimal) if number is Decimal else clean.u.astype(number))
    data["a"] = pd.array(clean.a.tolist(), dtype=text)
    for name, row in (("u", 4), ("a", 9)):
        if data[name].dtype == object:
            data.loc[row, name] = gap
    formula = "y ~ u * a + I(u^9) + I(a == 'a2'):log(u)"
    fit = bh.ols(formula, data)
    same_fit(fit, bh.ols(formula, clean.dropna()))
    assert fit.n_dropped == 2
    close(fit.predict(clean), fit.predict(data))


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, pa.Table.from_pandas, pa.RecordBatch.from_pandas, lambda d: d.to_dict("list")],
)
def test_other_tables(convert):
    data = TRIAL.assign(
        day=pd.to_datetime(TRIAL.u, unit="D", utc=True),
        k=TRIAL.k.astype("Int8").mask(TRIAL.index == 2),
        flag=(TRIAL.z > 1).astype("boolean").mask(TRIAL.index == 5),
        a=TRIAL.a.mask(TRIAL.index == 7),
        v=TRIAL.v.map(lambda v: Decimal(f"{v:.3f}")),
        b=TRIAL.b.astype("category"),
    )
    formula = "y ~ x + a + b + C(k) + flag + day + v"
    fit = bh.ols(formula, convert(data), weights="w")
    same_fit(fit, bh.ols(formula, data, weights="w"))
    close(fit.predict(convert(data)), fit.predict(data))


def test_polars_enum_keeps_its_order():
    data = pl.from_pandas(TRIAL).with_columns(pl.col("a").cast(pl.Enum(["a3", "zz", "a1", "a2"])))
    assert list(bh.ols("y ~ a", data).params.index[1:]) == ["a[T.a1]", "a[T.a2]"]


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "Int8"])
@pytest.mark.parametrize(
    "right",
    ["I(k^30)", "I(k * k * k * k)", "np.square(40 * k)", "np.power(k, 30)", "I(k - n)", "k:n"],
)
def test_integers_do_not_overflow(dtype, right):
    data = TRIAL.astype({"k": dtype, "n": dtype})
    same_fit(
        bh.ols(f"y ~ {right}", data), bh.ols(f"y ~ {right}", data.astype({"k": float, "n": float}))
    )


def test_responses(trial):
    want = bh.ols("t ~ x", trial.assign(t=1.0 * (trial.c == "c2")))
    for dtype in (bool, "boolean", object):
        same_fit(bh.ols("t ~ x", trial.assign(t=(trial.c == "c2").astype(dtype))), want)
    with pytest.raises(bh.DataError, match=r"'c' must be numeric.*'c1'"):
        bh.ols("c ~ x", trial)
    with pytest.raises(bh.DataError, match=r"among '\?'.*na_values"):
        bh.ols("t ~ x", trial.assign(t=trial.y.astype(str).mask(trial.index == 90, "?")))


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: t.astype("datetime64[s]"),
        lambda t: t.dt.tz_localize("UTC").dt.tz_convert("Asia/Seoul"),
        lambda t: t.dt.date,
        lambda t: t.dt.to_period("D"),
        lambda t: t.astype("timestamp[us][pyarrow]"),
        lambda t: t.astype("date32[pyarrow]"),
        lambda t: t - dt.datetime(1970, 1, 1),
        lambda t: (t - dt.datetime(1970, 1, 1)).astype(object),
    ],
)
def test_dates_are_days(trial, convert):
    days = (19_000.0 + trial.u).mask(trial.index == 3)
    data = trial.assign(t=convert(pd.to_datetime(days, unit="D")))
    for right in ("t", "poly(t, 2)", "log(t)"):
        fit = bh.ols(f"y ~ {right}", data)
        same_fit(fit, bh.ols(f"y ~ {right}", trial.assign(t=days)))
        assert "t is measured in days" in str(fit.summary())


def test_parts_of_dates(trial):
    data = trial.assign(t=pd.to_datetime(trial.u, unit="D"))
    close(
        bh.ols("y ~ C(t.dt.quarter) + I(t > '1970-06-01')", data).params,
        bh.ols("y ~ C(q) + late", data.assign(q=data.t.dt.quarter, late=data.u > 151)).params,
    )


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1,5", "2,5", "3"], "decimal=','"),
        (["1,200", "950", "3,000"], "thousands=','"),
        (["$3", "$4", "$1,200.50"], "Remove the signs"),
        (["12%", "5 %", "7%"], "Remove the signs"),
        (["1.5", "?", "2"], r"na_values=\['\?'\]"),
        ([1.5, "-", 2], r"na_values=\['-'\]"),
        (["1", "2", "3"], "pd.to_numeric"),
        (["2024-01-05", "2024-02-01", "2024-03-01 10:00"], "pd.to_datetime"),
        (["5/1/2024", "1.2.24", "3 Mar 2024"], "pd.to_datetime"),
    ],
)
def test_text_in_disguise(trial, labels, message):
    data = trial.assign(t=labels * 40)
    with pytest.warns(bh.BetahatWarning, match=rf"'t' is text.*{message}.*C\(t\)"):
        fit = bh.ols("y ~ t", data)
    close(fit.params, bh.ols("y ~ C(t)", data).params)
    assert fit.rank == 3


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["No", "no", "yes"], "'No' / 'no'"),
        (["no", "no ", "yes"], "'no' / 'no '"),
        ([" ", "no", "yes"], "blank labels"),
    ],
)
def test_near_duplicate_labels(trial, labels, message):
    with pytest.warns(bh.BetahatWarning, match=message):
        assert bh.ols("y ~ t", trial.assign(t=labels * 40)).rank == 3


def test_levels(trial):
    trial["b"] = pd.Categorical(trial.b, ["b4", "never", "b2", "b1", "b3"], ordered=True)
    trial.loc[trial.b == "b2", "x"] = np.nan
    assert list(bh.ols("y ~ b + x", trial).params.index) == ["Intercept", "b[T.b1]", "b[T.b3]", "x"]
    with pytest.raises(bh.DataError, match="'c' has a single level, 'c2'"):
        bh.ols("y ~ c", trial, subset=trial.c == "c2")


def test_series_are_matched_by_label(trial):
    want = bh.ols("y ~ x", trial[trial.u > 200], weights="w")
    for data in (trial, trial.set_index(["a", trial.index]), trial.set_axis(trial.index[::-1])):
        mixed = data.sample(frac=1, random_state=0)
        fit = bh.ols("y ~ x", data, weights=mixed.w, subset=mixed.u > 200)
        same_fit(fit, want)
        assert fit.resid.index.equals(data.index[data.u > 200])
    repeated = trial.set_index("a")
    same_fit(bh.ols("y ~ x", repeated, weights=repeated.w, subset=repeated.u > 200), want)
    same_fit(bh.ols("y ~ x", trial[trial.u > 200], weights=trial.w), want)
    same_fit(bh.ols("y ~ x", {"y": trial.y, "x": trial.x[::-1]}), bh.ols("y ~ x", trial))
    with pytest.raises(bh.DataError, match="ambiguous"):
        bh.ols("y ~ x", repeated, weights=repeated.w[::-1])
    with pytest.raises(bh.DataError, match="lacks labels"):
        bh.ols("y ~ x", trial, weights=trial.w[5:])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,X\n1,2", "case"),
        ("y, x\n1,2", "stray spaces"),
        ("y,\ufeffx\n1,2", "utf-8-sig"),
        ("y;x\n1;2", "sep=';'"),
        ("y\tx\n1\t2", r"sep='\\t'"),
        ("Sales 2024,,\ny,x,z\n1,2,3", "skiprows"),
        ("Sales\ny,x\n1,2", "skiprows"),
    ],
)
def test_misread_files(text, message):
    with pytest.raises(bh.FormulaError, match=message + r"(.|\n)*\^"):
        bh.ols("y ~ x", pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    "right",
    [
        "center(x)",
        "standardize(x)",
        "poly(log(x), 3)",
        "bs(x, df=5)",
        "cr(center(x), df=3) - 1",
        "I(x > 10)",
        "np.where(x > 10, 1, 0)",
    ],
)
def test_one_mask_before_anything_learns(trial, right):
    trial.loc[[0, 5], "x"], trial.loc[trial.x.idxmax(), "y"], trial.loc[8, "w"] = (
        np.nan,
        np.nan,
        np.nan,
    )
    fit = bh.ols(f"y ~ {right}", trial, weights="w")
    same_fit(fit, bh.ols(f"y ~ {right}", trial.dropna(), weights="w"))
    assert "(4 observations deleted due to missingness)" in str(fit.summary())


def test_expressions_may_fill_or_make_gaps(trial):
    trial.loc[3, "x"] = np.nan
    assert bh.ols("y ~ x.fillna(0) + x.isna()", trial).nobs == 120
    assert bh.ols("y ~ z.shift(2)", trial).n_dropped == 2


@pytest.mark.parametrize(
    ("formula", "column", "value", "options", "message"),
    [
        ("y ~ log(x)", "x", 0, {}, r"log\(x\) is infinite or undefined in row 'r7'.*x = 0"),
        ("y ~ center(log(x))", "x", -1, {}, "row 'r7'.*x = -1"),
        ("sqrt(y) ~ x", "y", -1, {}, r"sqrt\(y\).*row 'r7'"),
        ("y ~ x", "x", np.inf, {}, "x is infinite in row 'r7'"),
        ("y ~ x", "w", -1, {"weights": "w"}, "negative in row 'r7'"),
        ("y ~ x", "w", np.inf, {"weights": "w"}, "infinite in row 'r7'"),
        ("y ~ x", "x", np.nan, {"missing": "raise"}, "'x' is missing in row 'r7'"),
    ],
)
def test_unusable_values_are_named(trial, formula, column, value, options, message):
    data = trial.rename(index="r{}".format)
    data.loc["r7", column] = value
    with pytest.raises(bh.DataError, match=message):
        bh.ols(formula, data, **options)
    assert bh.ols(formula, data, subset=data.index != "r7", **options).nobs == 119


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d.assign(x=None), {}, "'x' lacks the most"),
        (lambda d: d, {"subset": [False] * 120}, "exclude all"),
        (lambda d: d, {"subset": [1, 0] * 60}, "True or False"),
        (lambda d: d, {"freq_weights": "w"}, "not whole numbers"),
        (lambda d: d, {"weights": "a"}, "one number per row"),
        (lambda d: d, {"weights": "W"}, "Did you mean 'w'"),
        (lambda d: d, {"weights": [1, 2]}, "2 values"),
        (lambda d: d, {"missing": "omit"}, "'drop', 'raise'"),
        (lambda d: d.assign(x=[[1]] * 120), {}, "compound"),
        (lambda d: d.assign(x=d.x + 1j), {}, "complex"),
        (lambda d: "data.csv", {}, "pd.read_csv"),
    ],
)
def test_bad_input(trial, change, options, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.ols("y ~ x", change(trial), **options)


def test_values_that_print_alike(trial):
    with pytest.raises(bh.DataError, match=r"print alike: 1, '1'.*dtype=str"):
        bh.ols("y ~ C(t)", trial.assign(t=[1, "1", 2] * 40))
    with pytest.warns(bh.BetahatWarning, match="mixes numbers with text"):
        bh.ols("y ~ C(t)", trial.assign(t=[1, "01", 2] * 40))


def test_results_of_expressions_are_matched_by_label(trial):
    mixed, other = trial.sample(frac=1, random_state=0), trial.copy()  # noqa: F841
    close(bh.ols("y ~ x.sort_index().diff()", mixed).params, bh.ols("y ~ x.diff()", trial).params)
    close(bh.ols("y ~ I(x - other.z)", mixed).params, bh.ols("y ~ I(x - z)", trial).params)
    with pytest.raises(bh.DataError, match="cannot be matched"):
        bh.ols("y ~ pd.Series(x.to_numpy())", mixed)
    close(
        bh.ols("y ~ pd.Series(x.to_numpy())", trial[5:]).params, bh.ols("y ~ x", trial[5:]).params
    )


def test_a_stored_index_is_not_a_predictor(trial):
    table = pa.Table.from_pandas(trial[["y", "x"]].sample(frac=1, random_state=0))
    assert bh.ols("y ~ .", table).terms == ["x"]


@pytest.mark.parametrize(
    ("right", "dropped"),
    [
        ("np.where(x > 50, np.nan, x > 9)", 1),
        ("I(z.fillna(0) * (x > 9))", 1),
        ("x.shift(1)", 2),
        ("I(x.shift(1) > 9)", 2),
        ("np.where(np.isnan(x), 0, x > 9)", 0),
    ],
)
def test_only_the_gaps_that_are_handled_are_excused(trial, right, dropped):
    trial.loc[3, "x"] = np.nan
    assert bh.ols(f"y ~ {right}", trial).n_dropped == dropped


@pytest.mark.parametrize(
    "right",
    [
        "I(log(v) > 0)",
        "np.where(sqrt(v) > 1, 1, 0)",
        "np.log(v.astype(float))",
        "log(v).clip(-9, 9)",
    ],
)
def test_undefined_values_cannot_hide(trial, right):
    with pytest.raises(bh.DataError, match="undefined in rows 1, "):
        bh.ols(f"y ~ {right}", trial)


def test_dates_are_not_compared_with_numbers(trial):
    with pytest.raises(bh.FormulaError, match="cannot be evaluated"):
        bh.ols("y ~ I(t > 2020)", trial.assign(t=pd.to_datetime(trial.u * 50, unit="D")))
