"""What follows a fit: prediction, comparison, updating, keeping, chunks and plots."""

import json
import pickle
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, load

import betahat as bh

GROWTH = load("dental_growth")[3:]
SLOPES = "distance ~ sex * age + (age | child)"
SPLIT_PLOT = "grain ~ variety + nitrogen + (nitrogen || block) + (1 | block:variety)"


def words(table):
    return " ".join(str(table).split())


def same_fit(got, want):
    close(got.llf, want.llf)
    close(got.summary().to_frame(), want.summary().to_frame(), 1e-4)
    assert got.random_effects().to_frame().index.equals(want.random_effects().to_frame().index)
    close(got.random_effects().to_frame(), want.random_effects().to_frame(), 1e-6, 1e-8)


def test_predictions_add_the_effects_of_the_groups_that_were_seen():
    fit = bh.mixed(SLOPES, GROWTH)
    new = pd.DataFrame(
        {"sex": "male", "age": [9, 9, 9, np.nan], "child": ["M02", "new", None, "M02"]}
    )
    mean = fit.params @ [1, 1, 9, 9]
    effect = fit.random_effects()["estimate"]["child", "M02"] @ [1, 9]
    with pytest.warns(bh.BetahatWarning, match="has not seen the child of row 1,"):
        close(fit.predict(new), [mean + effect, mean, np.nan, np.nan])
    close(fit.predict(new.drop(columns="child"), random=False), [mean] * 3 + [np.nan])
    close(fit.predict(random=False), fit.predict(GROWTH, random=False))
    with pytest.raises(bh.DataError, match=r"lack the grouping 'child'.*random=False"):
        fit.predict(new.drop(columns="child"))


def test_missing_rows_are_dropped_once_across_all_parts():
    data = load("oats").assign(z=np.sin(range(72)), arm=["p", "q"] * 36)
    for row, name in enumerate(["grain", "nitrogen", "z", "block", "arm"]):
        data.loc[7 * row, name] = None
    arguments = {"formula": "grain ~ nitrogen + (z || block)", "residual": "diag(arm)"}
    fit = bh.mixed(data=data, **arguments)
    assert (fit.nobs, fit.n_dropped) == (67, 5)
    assert "5 observations deleted" in str(fit)
    same_fit(fit, bh.mixed(data=data.dropna(), **arguments))
    close(fit.predict(data.dropna()), fit.fittedvalues)


def test_shares_are_given_only_where_the_variances_add_up():
    table = bh.mixed("grain ~ nitrogen + (1 | block / variety)", load("oats")).variance_components()
    assert [group for group, _ in table["share"].index] == ["block", "block:variety", "Residual"]
    close(table["share"], table["variance"] / table["variance"].sum())
    table = bh.mixed(SLOPES, GROWTH).variance_components()
    assert table["share"].isna().all()
    assert "no shares" in str(table)
    assert pickle.loads(pickle.dumps(table)).correlations.equals(table.correlations)


def test_restricted_limits_of_a_balanced_residual_are_the_chi_squared_ones():
    fit = bh.mixed("distance ~ age + (1 | child)", load("dental_growth"))
    limits = fit.variance_components(intervals=True, alpha=0.1).to_frame().iloc[-1, -2:]
    ratios = (fit.sigma / limits) ** 2
    close(80 * (ratios - 1 - np.log(ratios)), [stats.chi2.isf(0.1, 1)] * 2, 1e-5)


def test_compare_uses_reml_only_for_the_same_fixed_part():
    large = bh.mixed(SLOPES, GROWTH)
    small, plain = (
        bh.mixed("distance ~ sex * age + (1 | child)", GROWTH),
        bh.ols("distance ~ sex * age", GROWTH),
    )
    table = bh.compare(large, small, plain)
    assert table["n_params"].tolist() == [5, 6, 8]
    close(table.to_frame().iloc[1:, 1:4], [[f.aic, f.bic, f.llf] for f in (small, large)])
    close(table["p_value"].iloc[2], stats.chi2.sf(2 * (large.llf - small.llf), 2))
    diagonal = bh.mixed(plain.formula, GROWTH.assign(k=[0, 1, 2] * 35), residual="diag(k)")
    assert 0 < bh.compare(plain, diagonal)["statistic"].iloc[1] < 6
    for other in ("distance ~ age + (1 | child)", "distance ~ sex * I(2 * age) + (1 | child)"):
        table = bh.compare(bh.mixed(other, GROWTH), pickle.loads(pickle.dumps(large)))
        assert "Refitted by maximum likelihood" in str(table)
        close(table["llf"], [bh.mixed(f, GROWTH, reml=False).llf for f in (other, SLOPES)])
    close(bh.compare(plain, bh.mixed(SLOPES, GROWTH, reml=False))["llf"].iloc[0], plain.llf)


def test_compare_checks_the_rows_and_the_nesting():
    large = bh.mixed(SLOPES, GROWTH)
    for small, complaint in [
        (bh.mixed("distance ~ age + (1 | child)", GROWTH[1:]), "different rows"),
        (bh.mixed("log(distance) ~ age + (1 | child)", GROWTH), "different responses"),
        (bh.mixed("distance ~ age + (1 | child)", GROWTH, weights="age"), "different weights"),
        (bh.mixed("distance ~ log(age) + (1 | child)", GROWTH), "not nested"),
        (bh.ols("distance ~ age", GROWTH).robust(), "plain fit"),
    ]:
        with pytest.raises(bh.ModelError, match=complaint):
            bh.compare(small, large)
    series, free = (
        bh.mixed("distance ~ sex * age", GROWTH, residual=f"{kind}(age | child)")
        for kind in ("ar1", "us")
    )
    assert "only if the first is a special case" in words(bh.compare(series, large))
    assert "special case" not in words(bh.compare(series, free))
    apart, wider = (
        bh.mixed(f"distance ~ sex * age + ({columns} || child)", GROWTH)
        for columns in ("age", "age + I(age == 8) + I(age == 14)")
    )
    assert "special case" not in words(bh.compare(apart, large))
    assert "only if the first is a special case" in words(bh.compare(large, wider))
    assert bh.compare(large, large)["p_value"].isna().all()


def test_update_carries_adds_and_removes_random_terms():
    fit = bh.mixed(SLOPES, GROWTH, reml=False)
    for change, formula in {
        ". ~ . - sex:age": "distance ~ sex + age + (age | child)",
        ". ~ . - (1 + age|child) + (1 | child)": "distance ~ sex + age + sex:age + (1 | child)",
        "log(.) ~ (1 | child)": "log(distance) ~ 1 + (1 | child)",
    }.items():
        assert fit.update(change).formula == formula
        close(fit.update(change).llf, bh.mixed(formula, GROWTH, reml=False).llf)
    with pytest.raises(bh.FormulaError, match=r"no term \(1 \| child\) to remove"):
        fit.update(". ~ . - (1 | child)")
    series = bh.mixed("distance ~ age", GROWTH, residual="ar1(age | child)")
    assert "ar1(age | child)" in str(series.update(". ~ . + sex"))


@pytest.mark.parametrize(
    "formula",
    [
        "yield ~ (1 | `the block`) + nitrogen",
        "yield ~ nitrogen + (1 | factor(block.id))  # the blocks (1 | all)",
        "yield ~ . - variety - `the block` + (1|block.id)",
        "terms(yield ~ nitrogen + (1 | block.id), keep.order = TRUE)",
    ],
)
def test_spellings(formula):
    oats = load("oats")
    data = oats.rename(columns={"grain": "yield", "block": "block.id"})
    fit = bh.mixed(formula, data.assign(**{"the block": oats.block}))
    close(fit.llf, bh.mixed("grain ~ nitrogen + (1 | block)", oats).llf)
    close(fit.update(". ~ .").llf, fit.llf)


def test_what_follows_a_bar_is_a_factor_even_beside_a_boolean():
    data = load("oats").assign(high=lambda d: d.nitrogen > 0.3, early=lambda d: d.block < "IV")
    fit = bh.mixed("grain ~ high + (1 | early)", data)
    assert fit.random_effects()["estimate"]["early"].index.tolist() == [
        (False, "Intercept"),
        (True, "Intercept"),
    ]


@pytest.mark.parametrize(
    "options", [{}, {"df": "kenward-roger"}, {"residual": "ar1(nitrogen | block:variety)"}]
)
def test_a_saved_fit_keeps_its_tables(options, tmp_path):
    oats = load("oats")[2:]
    fit = bh.mixed(SPLIT_PLOT, oats, **options)
    fit.save(tmp_path / "fit.json")
    loaded = bh.load(tmp_path / "fit.json")
    for ask in (
        str,
        bh.MixedFit.variance_components,
        bh.MixedFit.random_effects,
        bh.MixedFit.anova,
    ):
        assert str(ask(loaded)) == str(ask(fit))
    close(loaded.predict(oats), fit.fittedvalues)
    with pytest.raises(bh.ModelError, match="needs the rows"):
        loaded.variance_components(intervals=True)


def test_a_file_whose_formula_does_not_match_its_effects_is_refused(tmp_path):
    bh.mixed(SLOPES, GROWTH).save(path := tmp_path / "fit.json")
    state = json.loads(path.read_text())
    state["design"]["formula"] = "distance ~ sex * age + (1 | child)"
    path.write_text(json.dumps(state))
    with pytest.raises(bh.DataError, match="damaged"):
        bh.load(path)


@pytest.mark.parametrize("source", ["chunks", "parquet", "dask"])
def test_chunks_that_cut_across_groups_give_the_same_fit(source, tmp_path):
    oats = load("oats").sample(frac=0.9, random_state=1)
    data = [oats[start : start + 9] for start in range(0, len(oats), 9)].copy
    if source == "parquet":
        datasets = pytest.importorskip("pyarrow.dataset")
        oats.to_parquet(tmp_path / "oats.parquet", row_group_size=9, index=False)
        data = datasets.dataset(tmp_path)
    elif source == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(oats, npartitions=4)
    fit, want = bh.mixed(SPLIT_PLOT, data), bh.mixed(SPLIT_PLOT, oats)
    same_fit(fit, want)
    close(fit.predict(oats), want.fittedvalues, 1e-7)
    tables = (bh.compare(one, one.update(". ~ . - variety")).to_frame() for one in (fit, want))
    close(*tables, 1e-7)


def test_memory_grows_with_the_levels_and_not_the_rows():
    def peak(count):
        def chunks():
            random = np.random.default_rng(0)
            for _ in range(count):
                g, h, x = (
                    random.integers(300, size=5000),
                    random.integers(10, size=5000),
                    random.random(5000),
                )
                yield pd.DataFrame(
                    {"g": g, "h": h, "x": x, "y": np.sin(g) + np.sin(h) + random.random(5000)}
                )

        tracemalloc.start()
        assert bh.mixed("y ~ x + (1 | g) + (1 | h)", chunks()).nobs == 5000 * count
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(4) * 1.5 > peak(40)


def test_a_long_fit_shows_its_progress(capsys):
    pytest.importorskip("tqdm")
    bh.mixed(SLOPES, GROWTH, progress=True)
    assert "Fitting the variances" in capsys.readouterr().err


def test_the_plot_of_random_effects_sorts_them_with_intervals():
    fit = bh.mixed(SLOPES, GROWTH)
    assert len(fit.plot("random_effects").axes) == 2
    (ax,) = fit.plot("random_effects", "age", by="child").axes
    slopes = (
        fit.random_effects()
        .to_frame()
        .xs("age", level="term")
        .sort_values("estimate", kind="stable")
    )
    close(ax.lines[-1].get_xdata(), slopes.estimate)
    assert [text.get_text() for text in ax.get_yticklabels()] == [
        level for _, level in slopes.index
    ]
    widths = [np.ptp(segment[:, 0]) for segment in ax.collections[0].get_segments()]
    close(widths, 2 * stats.norm.isf(0.025) * slopes.std_error)
    with pytest.raises(bh.ModelError, match="Did you mean 'child'"):
        fit.plot("random_effects", by="chid")
    plt.close("all")


def test_the_summary_says_that_rows_are_weighted():
    assert "rows are weighted" in str(bh.mixed(SLOPES, GROWTH, weights="age"))
    assert "weighted" not in str(bh.mixed(SLOPES, GROWTH))
