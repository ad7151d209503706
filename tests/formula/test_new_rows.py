"""An expression means on new rows what it meant on the fitted ones, or the user is told."""

import pickle
import time
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, load, quiet, same_fit

import betahat as bh

TRIAL = load("trial")
GAPPY = TRIAL.assign(t=pd.to_datetime(TRIAL.u, unit="D"))
GAPPY.loc[[3, 30], ["x", "b", "t"]] = None
KNOT = 9


def hinge(x):
    return np.maximum(x - KNOT, 0)


def demeaned(x):
    return x - x.to_numpy() @ np.ones(len(x)) / len(x)


NUMBERS = st.recursive(
    st.sampled_from(["x", "z", "u", "v", "k", "as.numeric(b)", "t.dt.month"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from([
            "I({} * {})", "center({})", "scale({})", "I({} - mean({}))", "pmax({}, {})",
            "hinge({})",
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
    st.sampled_from(["{}", "{}:a", "poly({}, 2)", "cut({}, 2)", "I({} > 1)", "{}:factor(k)"]),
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


def test_a_changed_global_is_told_in_slopes_and_at_chosen_values(monkeypatch):
    fit = bh.ols("y ~ a + hinge(x)", TRIAL)
    calls = [lambda: fit.slopes("x", at={"x": 10}), lambda: fit.marginal_means("a", at={"x": 10})]
    close(calls[0]()["estimate"], [fit.params["hinge(x)"]])
    monkeypatch.setitem(globals(), "KNOT", 11)
    for call in calls:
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


@pytest.mark.parametrize("right", ["pd.to_numeric(t)", "t.astype('int64')", "as.numeric(t)"])
def test_marginal_means_with_a_date_in_its_own_unit(right):
    want = bh.ols("y ~ a + t", GAPPY).marginal_means("a")["estimate"]
    close(bh.ols(f"y ~ a + {right}", GAPPY.dropna()).marginal_means("a")["estimate"], want)


def test_a_change_is_told_in_values_far_from_zero():
    clock = types.SimpleNamespace(ahead=0)
    data = TRIAL.assign(seconds=1.7e9 + 60 * TRIAL.u)
    fit = bh.ols("y ~ I(seconds + clock.ahead)", data)
    clock.ahead = 900
    with pytest.warns(bh.BetahatWarning, match="no longer gives"):
        fit.predict(data)


def test_new_rows_whose_labels_are_all_missing_have_not_changed_the_meaning():
    fit = bh.ols("y ~ a.map({'a1': 'low', 'a2': 'high'})", TRIAL)
    assert fit.predict({"a": ["a3"]}).isna().all()


def test_predict_runs_the_callers_function_once_on_many_rows():
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return x

    bh.ols("y ~ counted(x)", TRIAL).predict({"x": np.arange(5000.0)})
    assert sizes.count(5000) == 1


def test_fits_in_threads_leave_the_warning_filters_alone():
    data, before = pd.DataFrame({"x": np.arange(9.0), "y": np.arange(9) % 4}), [*warnings.filters]

    def slow(values):
        time.sleep(0.001)
        return 2 * values

    def work(_):
        return bh.ols("y ~ slow(x)", data).predict(data[:3]), slow

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(16)))
    assert warnings.filters == before
