import copy
import pickle
import pickletools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from exact_fits import is_exact
from hypothesis import given
from hypothesis import strategies as st
from support import close, quiet, same_fit

import betahat as bh

FORMULAS = [
    "y ~ x + z",
    "y ~ x * z + c",
    "y ~ c / x",
    "y ~ x * z * c",
    "y ~ 0 + x + z",
    "y ~ 0 + c + x",
    "y ~ 0 + x + c",
    "y ~ x:z",
    "log(z) ~ x + I(x^2) + offset(u)",
    "y ~ 1",
    "y ~ 0",
]


def chunks_of(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def agree(fits, key, single, rtol=1e-10):
    for name in ("params", "bse", "tvalues", "pvalues"):
        close(getattr(fits, name).loc[key], getattr(single, name), 100 * rtol)
    for name in ("nobs", "df_resid", "sigma", "rsquared"):
        close(getattr(fits, name)[key], getattr(single, name), rtol, 1e-14)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "freq_weights": "k"}])
@pytest.mark.parametrize("formula", FORMULAS)
def test_each_group_is_its_own_fit(trial, formula, options):
    fits = bh.ols_by(formula, trial, by="a", **options)
    chunked = bh.ols_by(formula, chunks_of(trial, 17), by="a", **options)
    assert list(fits) == list(chunked) == ["a1", "a2", "a3"]
    for key, rows in trial.groupby("a"):
        single = bh.ols(formula, rows, **options)
        agree(fits, key, single)
        agree(chunked, key, single)
        close(fits.resid[rows.index], single.resid, 1e-8)
        close(fits.fittedvalues[rows.index], single.fittedvalues)
        close(chunked.predict(rows), single.fittedvalues)
        if len(single.params):
            close(fits.summary(0.1).to_frame().loc[key], single.summary(0.1).to_frame(), 1e-8)
            same_fit(fits[key], single)
            same_fit(chunked[key], single)


def test_threads_give_the_same_fits(trial, monkeypatch):
    monkeypatch.setattr("betahat.models.many.groups._ENTRIES_WORTH_THREADS", 0)
    monkeypatch.setattr("betahat.models.many.groups._TABULATED_ROWS", 7)
    monkeypatch.setattr("betahat.numerics.threads.thread_count", lambda: 2)
    fits = bh.ols_by("y ~ x * z", trial, by="a", weights="w")
    for key, rows in trial.groupby("a"):
        agree(fits, key, bh.ols("y ~ x * z", rows, weights="w"))


def test_the_design_is_learnt_from_all_rows(trial):
    formula = "y ~ poly(x, 2) * c + bs(z, df=4)"
    fits, design = bh.ols_by(formula, trial, "a"), bh.ols(formula, trial).design_matrix()
    for key, rows in trial.groupby("a"):
        want = np.linalg.lstsq(design.loc[rows.index], rows.y, rcond=None)[0]
        close(fits.params.loc[key], want, 1e-9)
        close(fits[key].params, want, 1e-9)


def hard_groups():
    random, groups = np.random.default_rng(5), {}
    for name in ("plain", "far", "tiny", "collinear", "exact", "outlier", "sliver"):
        x, z, noise = random.normal(size=(3, 40))
        if name == "far":
            x, noise = x + 1e9, noise + 1e9
        elif name == "tiny":
            x, z, noise = x * 1e-9, z * 1e-9, noise * 1e-9
        elif name == "collinear":
            z = x + 1e-7 * z
        elif name == "exact":
            noise *= 1e-8
        elif name == "outlier":
            x[-1] = 1e12
        elif name == "sliver":
            x = 1e9 + x * 1e-4
        groups[name] = pd.DataFrame({"x": x, "z": z, "y": 2 * x - z + noise, "g": name})
    return pd.concat(groups.values(), ignore_index=True).sample(frac=1, random_state=1)


@pytest.mark.parametrize("chunk", [None, 60])
def test_hard_groups_keep_their_digits(chunk):
    data = hard_groups()
    fits = bh.ols_by("y ~ x + z", chunks_of(data, chunk) if chunk else data, "g")
    for key, rows in data.groupby("g"):
        is_exact(fits, key, rows, ["x", "z"])


def test_residuals_far_from_zero_keep_their_digits():
    data = hard_groups()
    rows = data[data.g == "far"]
    near = bh.ols("y ~ x + z", rows.assign(x=rows.x - 1e9, y=rows.y - 3e9))
    close(bh.ols_by("y ~ x + z", data, "g").resid[rows.index], near.resid, atol=1e-12)


def test_products_far_from_zero_keep_their_digits(trial):
    trial["x"] = (trial.x * 64).round()
    far = trial.assign(x=trial.x + 1e9 * trial.a.str[1].astype(int))
    for data in far, chunks_of(far, 25):
        got, want = (
            bh.ols_by("y ~ x * z + x * c", data, "a"),
            bh.ols_by("y ~ x * z + x * c", trial, "a"),
        )
        slopes = ["x", "x:z", "x:c[T.c2]"]
        close(got.params[slopes], want.params[slopes], 1e-11)
        close(got.bse[slopes], want.bse[slopes], 1e-11)


def test_large_and_wide_groups():
    random = np.random.default_rng(2)
    data = pd.DataFrame(random.normal(size=(300_000, 10))).add_prefix("x")
    data["y"], data["g"] = data.sum(axis=1) + random.normal(size=len(data)), 0
    data.loc[:9_000, "g"] = random.integers(1, 4, 9_001) ** 2 // 2
    data["twin"] = data.x0 + 1e-5 * data.x1
    for formula, size in (
        ("y ~ x0 + x1", None),
        ("y ~ . - g - twin", 20_000),
        ("y ~ x0 + twin", 20_000),
    ):
        fits = bh.ols_by(formula, data[:size], "g")
        for key, rows in data[:size].groupby("g"):
            agree(fits, key, bh.ols(formula, rows), 1e-10)


def test_more_groups_than_sixteen_bits_count():
    random = np.random.default_rng(3)
    data = pd.DataFrame({"g": random.permutation(140_000) // 2, "y": random.normal(size=140_000)})
    close(bh.ols_by("y ~ 1", [data], "g").params.Intercept, data.groupby("g").y.mean())


def flawed(trial):
    data = trial.assign(g=trial.a)
    data.loc[data.a == "a1", "z"] = 3 * data.x
    data.loc[[0], "g"], data.loc[[1, 2, 3], "g"], data.loc[[4, 5], "g"] = "one", "three", "void"
    data.loc[[1, 2, 3], "z"] = [1.0, 5.0, 2.0]
    data.loc[[4, 5], "y"] = np.nan
    data.loc[data.g == "a2", "y"] = 1 + 2 * data.x
    return data


@pytest.mark.parametrize("chunk", [None, 50])
def test_small_and_deficient_groups_give_nan_and_one_warning(trial, chunk):
    data = flawed(trial)
    with pytest.warns(bh.BetahatWarning) as caught:
        fits = bh.ols_by("y ~ x + z", chunks_of(data, chunk) if chunk else data, "g")
    (message,) = (str(warning.message) for warning in caught)
    for part in (
        "complete in 1 of 6 groups ('void')",
        "fewer rows than coefficients in 1 of 6 groups ('one')",
        "('a1'): 'z'",
        "freedom remain in 1 of 6 groups ('three')",
        "perfect in 1 of 6 groups ('a2')",
    ):
        assert part in message
    assert fits.params.loc[["void", "one"]].isna().all(axis=None)
    assert fits.nobs["void"] == 0
    assert "void" not in fits
    with quiet():
        for key, rows in data[~data.g.isin(["void", "one"])].groupby("g"):
            agree(fits, key, bh.ols("y ~ x + z", rows))
    with pytest.raises(bh.ModelError, match="no complete row"):
        fits["void"]
    assert "'void'" in repr(fits)


@pytest.mark.parametrize("formula", ["y ~ b * x", "y ~ b / x", "y ~ 0 + b + x", "y ~ b + z"])
def test_a_level_that_a_group_lacks(trial, formula):
    data = trial[
        ~((trial.a == "a1") & (trial.b == "b1")) & ~((trial.a == "a2") & (trial.b == "b2"))
    ]
    design = bh.ols(formula, data).design_matrix()
    design = design.set_axis([f"v{j}" for j in range(design.shape[1])], axis=1).assign(y=data.y)
    with quiet():
        fits = bh.ols_by(formula, data, "a")
        for key, rows in data.groupby("a"):
            agree(fits, key, bh.ols("y ~ 0 + .", design.loc[rows.index]))
            close(fits[key].params, fits.params.loc[key])
    close(fits.predict(data), fits.fittedvalues)
    with pytest.warns(bh.BetahatWarning, match="could not estimate"):
        values = fits.predict(trial)
    assert values.index[values.notna()].equals(data.index)


@pytest.mark.parametrize("seed", range(5))
def test_a_column_that_is_zero_stays_so_when_chunks_merge(seed):
    y, w = np.random.default_rng(seed).random((2, 12))
    x = [0, 0, 0, 0.3, 0, 0, 0.7, 0, 0, 0.7, 0.2, 0.7]
    data = pd.DataFrame({"x": x, "a": list("pqppqppqqppp"), "y": y, "w": w, "g": 1})
    with quiet():
        fits = bh.ols_by("y ~ x * a", [data[:6], data[6:]], "g", weights="w")
        agree(fits, 1, bh.ols("y ~ x * a", data, weights="w"))


def test_a_constant_that_only_some_groups_span(trial):
    trial.loc[trial.a == "a1", "z"] = 7.0
    fits = bh.ols_by("y ~ 0 + x + z", trial, "a")
    for key, rows in trial.groupby("a"):
        agree(fits, key, bh.ols("y ~ 0 + x + z", rows))


def test_values_that_differ_only_by_rounding_are_constant(trial):
    trial.loc[trial.a == "a1", "x"] = np.where(trial.c == "c1", 0.1 + 0.2, 0.3)[trial.a == "a1"]
    with pytest.warns(bh.BetahatWarning, match="'a1'"):
        assert bh.ols_by("y ~ x", trial, "a").params.x.isna().tolist() == [True, False, False]


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_sizes_whose_squares_cannot_be_held_are_refused(trial, scale):
    with pytest.raises(bh.DataError, match="power of ten"):
        bh.ols_by("y ~ x", trial.assign(x=trial.x * scale), "a")


@given(st.integers(0, 1000), st.integers(-100, 100), st.integers(1, 40))
def test_order_units_and_chunks_do_not_matter(seed, power, chunk):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(60, 2)), columns=["x", "y"]).assign(g=np.arange(60) % 4)
    other = data.sample(frac=1, random_state=seed).assign(x=data.x * 10.0**power)
    want = bh.ols_by("y ~ x", data, "g")
    for source in other, chunks_of(other, chunk + 5):
        got = bh.ols_by("y ~ x", source, "g")
        close(got.tvalues, want.tvalues, 1e-9)
        close(got.params.x * 10.0**power, want.params.x, 1e-9)


def test_keys_are_sorted_or_in_their_declared_order(trial):
    trial["level"] = pd.Categorical(trial.a, ["a3", "unused", "a1", "a2"])
    trial["day"] = pd.Timestamp("2020-01-09") - pd.to_timedelta(trial.k, unit="D")
    trial["mixed"] = trial.a.map({"a1": "text", "a2": 10, "a3": 9})
    for data in trial, chunks_of(trial, 30):
        assert list(bh.ols_by("y ~ x", data, "level")) == ["a3", "a1", "a2"]
        assert set(bh.ols_by("y ~ x", data, "mixed")) == {"text", 9, 10}
        for by in "day", "k", ["c", "level"], ["k", "c"]:
            want = trial.groupby(by, observed=True).y.mean()
            got = bh.ols_by("y ~ 1", data, by).params.Intercept
            assert (list(got.index), got.index.names) == (list(want.index), want.index.names)
            close(got, want)
    fits = bh.ols_by("y ~ x", trial, ["c", "a"])
    same_fit(fits["c2", "a1"], bh.ols("y ~ x", trial[(trial.c == "c2") & (trial.a == "a1")]))
    with pytest.raises(bh.ModelError, match="names 3 groups"):
        fits["c2"]


def test_the_dot_leaves_out_the_groups(trial):
    assert list(bh.ols_by("y ~ .", trial[["y", "x", "a"]], "a").params) == ["Intercept", "x"]


def test_rows_that_are_left_out(trial):
    trial.loc[[0, 1], "x"], trial.loc[2, "a"] = np.nan, None
    weights = np.where(trial.index % 10 == 9, 0, trial.w)
    fits = bh.ols_by("y ~ x", trial, "a", subset=trial.a != "a2", weights=weights)
    assert list(fits.params.index) == ["a1", "a3"]
    for key, fit in fits.items():
        single = bh.ols("y ~ x", trial, subset=trial.a == key, weights=weights)
        agree(fits, key, single)
        assert fit.n_dropped == single.n_dropped
        assert fit.resid.index.equals(single.resid.index)
        same_fit(fit.update(". ~ . + z"), single.update(". ~ . + z"))
        same_fit(fit.robust("cluster", groups="firm"), single.robust("cluster", groups="firm"))
    with pytest.raises(bh.DataError, match="missing"):
        bh.ols_by("y ~ z", trial, "a", missing="raise")


def test_prediction_finds_each_row_its_group(trial):
    fits = bh.ols_by("y ~ x", trial, "a")
    new = pd.DataFrame(
        {"a": ["a2", "new", None, "a1", "a3"], "x": [1, 2, 3, np.nan, 5]}, list("vwxyz")
    )
    with pytest.warns(bh.BetahatWarning, match="NaN in row 'w', as its group was not in the data"):
        got = fits.predict(new)
    first, last = fits.params.loc["a2"] @ [1, 1], fits.params.loc["a3"] @ [1, 5]
    close(got[list("vwxyz")], [first, np.nan, np.nan, np.nan, last])
    assert fits.predict(new[:0]).empty
    with pytest.raises(bh.DataError, match="lack the column 'a'"):
        fits.predict({"x": 1})


@pytest.mark.parametrize("kind", ["function", "dask", "arrow", "polars"])
def test_sources_of_chunks(trial, kind):
    data = trial.sort_values("a")[["y", "x", "z", "a", "c"]]
    source = {
        "function": lambda: lambda: iter(chunks_of(data, 25)),
        "dask": lambda: dd.from_pandas(data, npartitions=4),
        "arrow": lambda: pa.dataset.dataset(pa.Table.from_pandas(data)),
        "polars": lambda: pl.from_pandas(data).lazy(),
    }[kind]()
    fits, single = bh.ols_by("y ~ x * c", source, "a"), bh.ols("y ~ x * c", data[data.a == "a3"])
    agree(fits, "a3", single)
    same_fit(fits["a3"].robust(), single.robust())
    same_fit(fits["a3"].update(". ~ . + z"), single.update(". ~ . + z"))
    with quiet():
        close(fits["a3"].marginal_means("c").to_frame(), single.marginal_means("c").to_frame())
    with pytest.raises(bh.ModelError, match="fitted in chunks"):
        fits.resid  # noqa: B018


def test_an_iterator_is_read_once(trial):
    fits = bh.ols_by("y ~ x", iter(chunks_of(trial, 25)), "a")
    close(fits.params, bh.ols_by("y ~ x", trial, "a").params)
    with pytest.raises(bh.DataError, match="read only once"):
        fits["a1"]


def test_a_key_that_changes_its_type_between_chunks_is_refused(trial):
    with pytest.raises(bh.DataError, match="one label could count as two"):
        bh.ols_by("y ~ x", [trial, trial.assign(k=trial.k.astype(str))], "k")


def test_pickles_are_plain_and_whole(trial):
    with quiet():
        fits = bh.ols_by("y ~ x * z + poly(u, 2)", flawed(trial), ["g", "c"], weights="w")
    saved = pickle.dumps(fits)
    names = {text for _, text, _ in pickletools.genops(saved) if isinstance(text, str)}
    assert not [name for name in names if name.startswith(("betahat.", "pandas"))]
    back = pickle.loads(saved)
    pd.testing.assert_frame_equal(back.summary().to_frame(), fits.summary().to_frame())
    pd.testing.assert_series_equal(back.resid, fits.resid)
    same_fit(back["a3", "c1"], fits["a3", "c1"])
    assert repr(back) == repr(copy.deepcopy(fits))


def test_a_pickle_that_loses_its_source_keeps_its_results(trial):
    fits = bh.ols_by("y ~ x", lambda: chunks_of(trial, 50), "a")
    with quiet():
        back = pickle.loads(pickle.dumps(fits))
    close(back.predict(trial), fits.predict(trial), 0)
    with pytest.raises(bh.ModelError, match="could not keep the source"):
        back["a1"]


def test_results_never_change(trial):
    fits = bh.ols_by("y ~ x", trial, "a")
    before, params, sigma = repr(fits.summary()), fits.params, fits.sigma
    params.iloc[0, 0] = sigma.iloc[0] = trial.loc[0, "y"] = 0.0
    params.index.name = params.columns.name = sigma.index.name = "changed"
    assert repr(fits.summary()) == before
    assert (fits.params.index.name, fits.params.columns.name) == ("a", None)
    close(fits["a1"].params, fits.params.loc["a1"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"by": "frim"}, bh.BetahatError, "firm"),
        ({"by": None}, bh.BetahatError, "name of a column"),
        ({"by": np.arange(120)}, bh.BetahatError, "add them first"),
        ({"by": "a", "solver": "svd"}, bh.BetahatError, "Leave out solver"),
        ({"by": "a", "weight": "w"}, TypeError, "unexpected keyword"),
    ],
)
def test_refusals(trial, options, error, message):
    with pytest.raises(error, match=message):
        bh.ols_by("y ~ x", trial, **options)


def test_an_unknown_key(trial):
    with pytest.raises(KeyError, match="Did you mean 'a1'"):
        bh.ols_by("y ~ x", trial, "a")["A1"]


@pytest.mark.parametrize("chunked", [False, True])
def test_an_absent_level_does_not_make_a_group_too_small(chunked):
    data = pd.DataFrame({"g": list("AAAABB"), "a": list("uvwwuv"), "y": [1.0, 2, 3, 4, 5, 7]})
    with pytest.warns(bh.BetahatWarning, match=r"\('B'\): 'a\[T.w\]'.*freedom") as caught:
        fits = bh.ols_by("y ~ a", [data[:5], data[5:]] if chunked else data, "g")
    assert "fewer rows" not in str(caught[0].message)
    close(fits.params.loc["B"], [5, 2, np.nan])
    assert fits.bse.loc["B"].isna().all()


def test_a_name_of_one_fit_gets_advice_that_works(houses):
    fits = bh.ols_by("price ~ flr", houses, by="st")
    with pytest.raises(AttributeError, match=r"fits\[key\]\.anova"):
        fits.anova()
    with pytest.raises(AttributeError, match="lower and upper of summary"):
        fits.conf_int()
    key = next(iter(fits))
    close(fits.summary().to_frame().loc[key, ["lower", "upper"]], fits[key].conf_int())


def uneven_groups():
    """Group 1 lacks the first level of g."""
    random = np.random.default_rng(3)
    data = pd.DataFrame(random.normal(size=(60, 3)), columns=["x", "z", "y"])
    data["series"], data["g"] = np.arange(60) % 2, random.choice(list("abc"), 60)
    return data.assign(g=data.g.mask((data.series == 1) & (data.g == "a"), "b"))


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("terms", ["ns(x, 3)", "scale(x) + g", "cut(x, 2)", "relevel(g, 'a')"])
def test_a_member_updates_with_what_was_learnt_from_all_rows(terms, chunked):
    data = uneven_groups()
    source = [data[:25], data[25:]] if chunked else data
    with quiet():
        member = bh.ols_by(f"y ~ {terms}", source, "series")[1]
        wider = bh.ols_by(f"y ~ {terms} + z", source, "series")[1]
        for start in [member] if chunked else [member, pickle.loads(pickle.dumps(member))]:
            close(start.update(". ~ . + z").params, wider.params)
            close(start.update(f"y ~ {terms} + z").update(". ~ . - z").params, member.params)
        close(member.update(data=data[:40]).params, bh.ols(f"y ~ {terms}", data[:40]).params)


def test_a_member_updates_its_lags_or_says_that_it_cannot():
    data = uneven_groups()
    member = bh.ols_by("y ~ lag(x) + z", data, "series")[1]
    close(member.update(". ~ . - z").params, bh.ols("y ~ lag(x)", data[1::2]).params)
    window = bh.ols_rolling("y ~ lag(x) + z", data, 20)[40]
    close(window.update(". ~ z").params, bh.ols("y ~ z", data[21:41]).params)
    with pytest.raises(bh.ModelError, match="Make it a column"):
        window.update(". ~ . - z")
