from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, fit_case, load, quiet, r_cases

import betahat as bh


@r_cases("anova", "tables")
def test_equals_r(case):
    fit = fit_case(case)
    table = fit.anova(type=case["type"])
    frame = table.to_frame()
    assert list(frame.index) == [*fit.terms, "Residuals"]
    for name in ("df", "sum_sq", "p_value"):
        close(frame[frame.df > 0][name], case[name], 1e-9)
    assert f"Type {case['type']}" in str(table)


@pytest.mark.parametrize("coding", ["Treatment(1)", "Sum", "Helmert", "Poly", "Diff"])
def test_type_3_ignores_the_coding(trial, coding):
    want = bh.ols("y ~ a * b + a * x", trial).anova(3).to_frame()
    close(
        bh.ols(f"y ~ C(a, {coding}) * C(b, {coding}) + C(a, {coding}) * x", trial)
        .anova(3)
        .to_frame(),
        want,
    )


def test_uniquely_labelled_subgroups_are_nested(trial):
    unique = trial.assign(plot=trial.a + trial.b)
    for kind in (1, 2, 3):
        with quiet():
            close(
                bh.ols("y ~ a / plot", unique).anova(kind).to_frame(),
                bh.ols("y ~ a / b", trial).anova(kind).to_frame(),
            )


def test_type_3_with_unequal_numbers_of_subgroups(trial):
    means = bh.ols("y ~ 0 + plot", trial)
    parents = pd.get_dummies(means.params.index.str[5:7], dtype=float)
    with quiet():
        table = bh.ols("y ~ a / plot", trial).anova(3)
    close(
        table["statistic"]["a"],
        means.f_test(np.diff((parents / parents.sum()).T, axis=0)).statistic,
    )


def test_confounded_and_empty_layouts():
    with quiet():
        peas = bh.ols("crop ~ block + nitrogen * phosphate * potash", load("peas"))
        holes = bh.ols("y ~ a * b", load("holes"))
    close(peas.anova(3).to_frame(), peas.anova(2).to_frame())
    assert peas.anova()["df"].tolist() == [5, 1, 1, 1, 1, 1, 1, 0, 12]
    assert "confounded" in str(peas.anova())
    with pytest.raises(bh.ModelError, match=r"empty cells: a2:b3.*Type 2"):
        holes.anova(3)


def test_one_row_per_cell_suggests_the_additive_model():
    data = load("warp_breaks").groupby(["wool", "tension"], as_index=False).mean()
    with quiet():
        fit = bh.aov("breaks ~ wool * tension", data)
    with pytest.warns(bh.BetahatWarning, match=r"additive model, breaks ~ wool \+ tension"):
        assert fit.anova()["statistic"].isna().all()


@given(st.lists(st.integers(2, 3), min_size=1, max_size=4), st.integers(0, 99))
def test_a_balanced_total_splits_into_2_to_the_k_parts(sizes, seed):
    names = list("ABCD"[: len(sizes)])
    data = pd.DataFrame(list(product(*map(range, sizes))) * 2, columns=names)
    data["y"] = np.random.default_rng(seed).normal(size=len(data))
    fit = bh.aov("y ~ " + " * ".join(names), data)
    table, effects = fit.anova().to_frame(), fit.effects()
    assert len(table) == 2 ** len(sizes)
    close(table.sum_sq.sum(), data.y.var() * (len(data) - 1))
    close([len(data) * (effects[term] ** 2).mean() for term in effects], table.sum_sq[:-1])
    close(effects.grand_mean, data.y.mean())
    close(fit.anova(3).to_frame(), table, 1e-8)


def test_effect_sizes():
    data = load("plant_growth")
    row = bh.aov("weight ~ group", data).anova().effect_sizes().to_frame().loc["group"]
    statistic = bh.ols("weight ~ group", data).fvalue
    eta = 2 * statistic / (2 * statistic + 27)
    close(row, [eta, eta, 2 * (statistic - 1) / (2 * (statistic - 1) + 30)])


@r_cases("anova", "nested")
def test_compare_equals_r_in_any_order(case, trial, tmp_path):
    fits = [
        bh.ols(f"y ~ {right}", trial, weights="w") for right in ("poly(x, 2) + a * c", "x", "x + a")
    ]
    close(bh.compare(*fits).to_frame(), case["table"])
    frame = bh.anova_lm(*fits)
    assert list(frame) == ["df_resid", "ssr", "df_diff", "ss_diff", "F", "Pr(>F)"]
    close(frame[1:], case["table"][1:])
    fits[1].save(tmp_path / "small.json")
    close(
        bh.compare(bh.load(tmp_path / "small.json"), fits[2]).to_frame(),
        bh.compare(*fits[1:]).to_frame(),
    )


def test_compare_sees_nesting_that_terms_do_not_show(trial):
    full = bh.ols("y ~ x + z", trial)
    for small, text in (
        (bh.ols("y ~ I(x + z)", trial[::-1]), "x = z"),
        (bh.ols("y ~ x + offset(z)", trial), "z = 1"),
        (full.restrict("x = 0.3"), "x = 0.3"),
    ):
        close(bh.compare(full, small)["statistic"][2], full.f_test(text).statistic)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ u", {}, {}, "not nested"),
        ("y ~ x + offset(u)", {}, {}, "not nested|different offsets"),
        ("y ~ x", {"x": lambda d: d.x**2}, {}, "not nested|different rows"),
        ("v ~ x", {}, {}, "different responses"),
        ("y ~ x", {}, {"weights": "w"}, "different weights"),
        ("y ~ x", {"x": lambda d: d.x.mask(d.index == 4)}, {}, "different rows"),
    ],
)
def test_compare_refuses(trial, formula, change, options, message, chunked):
    with pytest.raises(bh.ModelError, match=message):
        bh.compare(
            bh.ols("y ~ x + z", [trial] if chunked else trial),
            bh.ols(formula, trial.assign(**change), **options),
        )


def test_anova_lm_has_statsmodels_labels(trial):
    fit = bh.ols("y ~ a + x", trial)
    assert list(bh.anova_lm(fit)) == ["df", "sum_sq", "mean_sq", "F", "PR(>F)"]
    frame = bh.anova_lm(fit, typ="II", robust="hc3")
    assert (list(frame), list(frame.index)) == (
        ["sum_sq", "df", "F", "PR(>F)"],
        ["a", "x", "Residual"],
    )
    close(frame["F"]["x"], fit.robust("HC3").tvalues["x"] ** 2)


@pytest.mark.parametrize("unit", [1e-170, 1e160])
def test_statistics_survive_sums_of_squares_beyond_float64(trial, unit):
    def statistics(data):
        fit = bh.ols("y ~ x + a", data)
        step = bh.compare(fit, fit.update(". ~ x"))["statistic"][2]
        return [*fit.anova().to_frame().loc["a", "statistic":], step, fit.ridge([1, 9, 99]).penalty]

    close(statistics(trial.assign(y=trial.y * unit)), statistics(trial))


def test_restricted_fits_compare_without_rows(trial):
    small, large = bh.ols("y ~ x", [trial]), bh.ols("y ~ x + z + a", [trial]).restrict("z = 0")
    close(
        bh.compare(small, large)["statistic"][2],
        bh.ols("y ~ x + a", trial).anova()["statistic"]["a"],
    )


def test_loaded_fits_with_another_constant_are_not_said_to_differ_in_rows(trial, tmp_path):
    fits = []
    for knot, more in ((9, ""), (11, " + z")):  # noqa: B007
        bh.ols("y ~ x + np.maximum(x - knot, 0)" + more, trial).save(tmp_path / "fit.json")
        fits.append(bh.load(tmp_path / "fit.json"))
    with pytest.raises(bh.ModelError, match=r"not nested: np.maximum\(x - knot, 0\) has other"):
        bh.compare(*fits)


def test_the_table_counts_the_rows_dropped(trial):
    assert "deleted" not in str(bh.aov("y ~ a", trial).anova())
    table = bh.aov("y ~ a", trial.assign(y=trial.y.mask(trial.index < 3))).anova()
    assert "3 observations deleted due to missingness" in str(table)


def test_a_fit_from_aov_shows_its_table(trial, tmp_path):
    fit = bh.aov("y ~ a + k", trial)
    fit.save(tmp_path / "fit.json")
    for shown in (fit, bh.load(tmp_path / "fit.json"), bh.aov("y ~ C(k)", trial)):
        assert str(shown.anova()) in repr(shown)
        assert "Analysis of Variance Table" in shown._repr_html_()
    assert str(fit.robust().anova(2)) in repr(fit.robust())
    for other in (
        bh.ols("y ~ a + C(k)", trial),
        *map(fit.restrict, ("a[T.a2] = 0", "a[T.a2] >= -9")),
    ):
        assert "Coefficients" in repr(other)
    # Showing a fit must not warn.
    with quiet():
        saturated = bh.aov("y ~ a", trial.drop_duplicates("a"))
    assert "No residual degrees of freedom" in repr(saturated)
