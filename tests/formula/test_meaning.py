"""An expression means what its author meant: with gaps, on new rows, in any dtype or spelling."""

import pickle
import types
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, load, quiet, same_fit

import betahat as bh

TRIAL = load("trial")
GAPPY = TRIAL.assign(
    t=pd.to_datetime(TRIAL.u, unit="D"),
    flag=(TRIAL.v > 0).astype("boolean"),
    kind=TRIAL.b.astype("category"),
    p=TRIAL.u.mask(TRIAL.index.isin([40, 41]), 0),
)
GAPPY.loc[[3, 30], ["x", "b", "t", "flag", "kind"]] = None
KNOT = 9
power = 1


def hinge(x):
    return np.maximum(x - KNOT, 0)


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
            ]
        ),
        *(
            (right, [3, 30])
            for right in [
                "x.between(9, 11)", "x.where(x > 9, 0)", "b.isin(['b1'])", "b.astype(str)",
                "kind.cat.codes", "np.digitize(x, [9, 11])", "x.apply(band)", "I(t > '1970-09-01')",
                "pd.get_dummies(b, drop_first=True, dtype=float)", "I(x.fillna(0) + x)",
                "I(x > 9).cumsum()", "poly(x, 2)[:, 0]",
            ]
        ),
        ("center(z).shift()", [0]),
        ("center(x).shift()", [0, 4, 31]),
        ("I(x > 9).shift()", [0, 4, 31]),
        ("np.where(u.index == 3, 0, x)", [30]),
        ("np.log(p).replace(-np.inf, np.nan)", [40, 41]),
        ("np.log(v).where(v > 0)", TRIAL.index[TRIAL.v <= 0].tolist()),
    ],
)  # fmt: skip
def test_a_row_is_missing_if_its_value_depends_on_a_gap(right, lost):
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


def demeaned(x):
    return x - x.to_numpy() @ np.ones(len(x)) / len(x)


NUMBERS = st.recursive(
    st.sampled_from(["x", "z", "u", "v", "k", "as.numeric(b)", "t.dt.month"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from([
            "I({} * {})", "center({})", "scale({})", "I({} - mean({}))", "pmax({}, {})", "hinge({})",
            "ifelse({} > 2, {}, 0)", "I({} %% 3)", "pd.Series({}).fillna(0)", "demeaned(u + {})",
            "I(u + {}).rank()", "I(u + {}).shift()", "pd.cut({}, 3, labels=False)", "np.sin({})",
            "cut({}, 3, labels=FALSE)", "np.clip({}, None, np.percentile(u, 60))",
        ]),
        inner,
        inner,
    ),
    max_leaves=4,
)  # fmt: skip
TERMS = st.builds(
    str.format,
    st.sampled_from(["{}", "{}:a", "poly({}, 2)", "cut({}, 2)", "I({} > 1)", "{} + interaction(a, c)"]),
    NUMBERS,
)


@given(
    st.lists(TERMS, min_size=1, max_size=3),
    st.lists(st.integers(0, 119), min_size=1, max_size=12, unique=True),
)
def test_predictions_on_fitted_rows_are_the_fitted_values_or_warned_of(terms, rows):
    try:
        with quiet():
            fit = bh.ols("y ~ " + " + ".join(terms), GAPPY)
    except bh.DataError:  # a single level, say
        return
    want = fit.fittedvalues.iloc[[row % fit.nobs for row in rows]]
    want = want[~want.index.duplicated()]
    with warnings.catch_warnings(record=True, action="always") as seen:
        try:
            got = fit.predict(GAPPY.loc[want.index])
        except bh.BetahatError:
            got = None
    if not any("computed" in str(warning.message) for warning in seen):
        close(got, want, 1e-7)


def test_cut_by_pandas_is_known_to_depend_on_the_rows():
    formula = "y ~ pd.cut(x, 3, labels=['l', 'm', 'h'])"
    with pytest.warns(bh.BetahatWarning, match="computed afresh"):
        bh.ols(formula, TRIAL).predict(TRIAL[TRIAL.x < 9])
    with pytest.raises(bh.FormulaError, match=r"cut\(x, 3\)"):
        bh.ols(formula, lambda: (TRIAL[:60], TRIAL[60:]))


def test_a_dependence_that_only_new_rows_show():
    def imputed(x):
        return x.where(x == x, x.sum() / x.count())

    fit = bh.ols("y ~ imputed(x)", TRIAL)
    close(fit.predict(TRIAL[:5]), fit.fittedvalues[:5])
    with pytest.warns(bh.BetahatWarning, match="does not mean on the new rows"):
        fit.predict({"x": [np.nan, 3.0]})


def test_a_changed_global_is_told(monkeypatch, tmp_path):
    fit = bh.ols("y ~ a + x + hinge(x)", TRIAL)
    with quiet():
        fit.save(tmp_path / "fit.json")
    fits = [
        fit,
        pickle.loads(pickle.dumps(fit)),
        bh.load(tmp_path / "fit.json", trusted=True),
        bh.ols(fit.formula, lambda: (TRIAL[:60], TRIAL[60:])),
    ]
    for own in fits:
        close(own.predict(TRIAL), fit.fittedvalues)
    text = (tmp_path / "fit.json").read_text()
    assert '"probe"' in text
    assert "fitted_probe" not in text
    unasked = bh.ols(fit.formula, TRIAL)
    monkeypatch.setitem(globals(), "KNOT", 11)
    calls = [lambda own=own: own.predict(TRIAL[:1]) for own in fits]
    for call in (*calls, lambda: unasked.marginal_means("a"), lambda: fit.plot("fit")):
        with pytest.warns(bh.BetahatWarning, match=r"hinge\(x\) no longer gives"):
            call()


def test_a_changed_attribute_is_told():
    settings = types.SimpleNamespace(level="b1")
    fit = bh.ols("y ~ I(b == settings.level)", TRIAL)
    settings.level = "b2"
    with pytest.warns(bh.BetahatWarning, match="no longer gives"):
        fit.predict(TRIAL)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "+05:30", "UTC"])
@pytest.mark.parametrize("right", ["pd.to_numeric(t)", "t.dt.hour", "I(t > '1970-01-12 03:00')"])
def test_new_dates_are_put_in_the_fitted_unit_and_zone(right, zone, tmp_path):
    times = pd.to_datetime(TRIAL.u, unit="h", utc=True).dt.as_unit("s")
    data = TRIAL.assign(t=times.dt.tz_convert(zone))
    new = TRIAL.assign(t=times.dt.tz_convert("America/Lima").dt.as_unit("us"))
    fit = bh.ols(f"y ~ {right}", data)
    with quiet():
        fit.save(tmp_path / "fit.json")
    for own in (fit, bh.load(tmp_path / "fit.json", trusted=True)):
        close(own.predict(new), fit.fittedvalues)
    same_fit(bh.ols(fit.formula, lambda: (data[:60], new[60:])), fit, 1e-8)


def test_new_durations_are_put_in_the_fitted_unit():
    data = TRIAL.assign(t=pd.to_timedelta(TRIAL.u, unit="h").dt.as_unit("ms"))
    fit = bh.ols("y ~ t.astype('int64')", data)
    close(fit.predict(data.assign(t=data.t.dt.as_unit("s"))), fit.fittedvalues)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "float16"])
def test_narrow_floats_are_the_decimals_that_were_typed(dtype):
    wide = TRIAL.assign(d=np.tile([0.1, 0.2, 0.3, 0.7], 30))
    narrow = wide.astype({"d": dtype})
    for right in [
        "I(d > 0.2)", "I(d == 0.3)", "d.isin([0.1, 0.7])", "C(d, Treatment(0.2))", "floor(10 * d)",
        "cut(d, c(0, 0.2, 1))", "I(d %in% 0.2)", "d.map({0.1: 1, 0.2: 4, 0.3: 2, 0.7: 0})",
    ]:  # fmt: skip
        fit, want = bh.ols(f"y ~ {right}", narrow), bh.ols(f"y ~ {right}", wide)
        same_fit(fit, want)
        close(fit.predict(wide), want.predict(narrow))
    assert bh.aov("y ~ d", narrow).marginal_means("d").to_frame().index[1] == 0.2


def test_narrow_floats_keep_exact_dependences_and_old_levels():
    data = TRIAL.astype({"z": "float32"}).assign(d=np.tile(np.float32([0.1, 0.2]), 60))
    with pytest.warns(bh.BetahatWarning, match="aliased"):
        assert bh.ols("y ~ z + I(z * (z > 1)) + I(z * (z <= 1))", data).rank == 3
    fit = bh.ols("y ~ C(d)", data.astype({"d": float}))
    close(fit.predict(data), fit.fittedvalues)


def test_integers_keep_their_digits():
    data = TRIAL.assign(code=TRIAL.k + 2**60)
    close(bh.ols(f"y ~ I(code == {2**60 + 2})", data).ssr, bh.ols("y ~ I(k == 2)", data).ssr)
    close(bh.ols("y ~ I(k.astype(str) == '2')", data).ssr, bh.ols("y ~ I(k == 2)", data).ssr)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ . - Q('a b')", ["x", "c"]),
        ('y ~ . + Q("a b") - Q(which) - `c`', ["`a b`"]),
        ("Q(which) ~ .", ["y", "`a b`", "c"]),
        ("y ~ log(`a b`):c + c:log(Q('a b'))", ["log(`a b`):c"]),
        ("y ~ x + I(c == 'c1') - I((c) == \"c1\")", ["x"]),
        ("y ~ x + bs(x, df=4, degree=2) - splines::bs(x, degree = 2, df = 4)", ["x"]),
    ],
)
def test_one_variable_however_it_is_spelt(formula, terms):
    which, data = "x", TRIAL[["y", "x", "z", "c"]].rename(columns={"z": "a b"})  # noqa: F841
    assert bh.ols(formula, data).terms == terms


def test_update_removes_a_term_in_another_spelling_or_says_that_it_cannot():
    fit = bh.ols("y ~ x * C(a, Treatment('a2'))", TRIAL)
    assert fit.update('. ~ . - C(Q("a"), Treatment("a2")):x').terms == fit.terms[:2]
    with pytest.warns(bh.BetahatWarning, match=r"- a removes nothing.*- C\(a, Treatment"):
        fit.update(". ~ . - a")


def test_inner_scopes_see_the_enclosing_functions_variables():
    power, formula = 2, "y ~ I(x^power)"  # noqa: F841

    def inner():
        return next(bh.ols(formula, TRIAL) for _ in "a")

    want = bh.ols("y ~ I(x^2)", TRIAL).params
    for fit in (
        *[bh.ols(formula, TRIAL) for _ in "a"],
        *{name: [bh.ols(formula, TRIAL) for _ in "a"][0] for name in "a"}.values(),
        *map(lambda data: bh.ols(formula, data), [TRIAL]),  # noqa: C417
        inner(),
    ):
        close(fit.params, want)
    close([bh.ols(formula, TRIAL) for power in [3]][0].ssr, bh.ols("y ~ I(x^3)", TRIAL).ssr)
    close(fit_elsewhere(formula).params, bh.ols("y ~ x", TRIAL).params)


def fit_elsewhere(formula):
    return bh.ols(formula, TRIAL)


def test_update_reads_present_values_only_in_what_is_newly_written():
    degree = 1
    fit = bh.ols("y ~ poly(x, degree)", TRIAL)
    degree = 3
    assert fit.update(". ~ . + v").df_model == 2
    assert fit.update("y ~ poly(x, degree)").df_model == 3
    both = fit.update(". ~ . + poly(z, degree)")
    degree = 5  # noqa: F841
    same_fit(both.update(". ~ ."), both)
    assert both.df_model == 4


def test_update_and_a_vector_that_has_changed():
    vector = TRIAL.z
    fit = bh.ols("y ~ vector", TRIAL)
    vector = TRIAL.v  # noqa: F841
    close(fit.update(". ~ . + x").params, bh.ols("y ~ z + x", TRIAL).params)
    close(fit.update(". ~ . + x").update("y ~ vector").params, bh.ols("y ~ v", TRIAL).params)
    with pytest.raises(bh.ModelError, match="'vector' has changed"):
        fit.update(". ~ . + I(vector^2)")


@pytest.mark.parametrize(
    ("change", "formula"),
    [
        (". ~ . + z", "y ~ x + a + z | firm + C(k):b"),
        (". ~ . | . - firm + c", "y ~ x + a | c + C(k):b"),
        (". ~ . | b", "y ~ x + a | b"),
        (". ~ . | 0", "y ~ x + a"),
        (". ~ z | .", "y ~ z | (firm + C(k):b)"),
        ("log(.) ~ x", "log(y) ~ x"),
    ],
)
def test_update_carries_the_bar(change, formula):
    fit = bh.ols("y ~ x + a | firm + C(k):b", TRIAL).update(change)
    assert fit.formula == formula
    same_fit(fit, bh.ols(formula, TRIAL))
