import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close, load, quiet, r_cases

import betahat as bh
from betahat.models.strata import batches

OATS = "grain ~ variety * nitrogen + Error(block / variety)"
COLUMNS = ["df", "sum_sq", "mean_sq", "statistic", "p_value"]


def fit_of(case):
    with quiet():
        return bh.aov(case["formula"], load(case.get("data", "field")), subset=case.get("subset"))


def unordered(terms):
    return [set(term.split(":")) for term in terms]


def same_table(got, want, rtol=1e-10):
    assert list(got.to_frame().index) == list(want.to_frame().index)
    for name in COLUMNS:
        close(got[name], want[name], rtol)


def within_design(subjects, seed=0):
    rng = np.random.default_rng(seed)
    subject, a, b = np.indices((subjects, 4, 3)).reshape(3, -1)
    y = rng.normal(size=subjects)[subject] + 0.1 * a * b + rng.normal(size=len(a))
    return pd.DataFrame({"id": subject, "group": subject % 3 // 2, "a": a, "b": b, "y": y})


@r_cases("experiments", "strata")
def test_tables_equal_r(case):
    table = fit_of(case).anova().to_frame()
    assert list(table.columns) == COLUMNS
    for level in ("stratum", "term"):
        assert unordered(table.index.get_level_values(level)) == unordered(case[level])
    for name in COLUMNS:
        close(table[name], case[name], 1e-9)


@r_cases("experiments", "residuals")
def test_residuals_are_those_of_the_last_stratum(case):
    field, resid = load("field"), fit_of(case).resid
    close(resid, case["resid"], atol=1e-11)
    assert resid.index.equals(field.index[field[case["subset"]]] if case["subset"] else field.index)


@r_cases("experiments", "reml")
def test_balanced_variance_components_equal_reml(case):
    close(fit_of(case).variance_components()["variance"], case["variance"], 1e-5)


@r_cases("experiments", "moments")
def test_without_reml_unbalanced_components_solve_the_moment_equations(case, monkeypatch):
    monkeypatch.setattr("betahat.models.mixed.elimination.CROSSED_EFFECTS", -1)
    close(fit_of(case).variance_components()["variance"], case["variance"], 1e-9)


def test_components_that_are_negative_or_unknown():
    data = pd.DataFrame({"g": [1, 1, 2, 2, 3, 3], "y": [0.0, 4, 1, 3, 0, 4]})
    table = bh.aov("y ~ Error(g)", data).variance_components()
    close(table["variance"], [-3, 6])
    close(table["share"], [0, 1])
    assert "negative" in str(table)
    with pytest.warns(bh.BetahatWarning, match="stratum block leave it no residual df"):
        fit = bh.aov(OATS.replace("~", "~ block +"), load("oats"))
    random = bh.aov(OATS, load("oats")).variance_components()["variance"]
    close(fit.variance_components()["variance"], [np.nan, *random.iloc[1:]])
    assert "has no df" in str(fit.variance_components())


@r_cases("experiments", "strata_means")
def test_means_and_pairs_equal_emmeans(case):
    fit = fit_of(case)
    with quiet():
        means = fit.marginal_means(case["factor"], case["by"])
        pairs = fit.pairwise(case["factor"], case["by"], "none")
    for name, values in case["means"].items():
        close(means[name], values, 1e-9)
    for name in ("estimate", "std_error"):
        close(pairs[name], case["pairs"][name], 1e-9)
    close(pairs["p_value"], 2 * stats.t.sf(pairs["statistic"].abs(), case["pairs"]["df"]), 1e-8)


def test_the_footnote_names_the_error():
    fit = bh.aov(OATS, load("oats"))

    def note(*arguments):
        with quiet():
            return " ".join(str(fit.pairwise(*arguments)).split())

    assert "mean square of the stratum block:variety." in note("variety")
    assert "mean square of the stratum Within." in note("nitrogen", "variety")
    assert "strata block:variety, Within; df are Satterthwaite's" in note("variety", "nitrogen")


def test_a_joint_test_of_a_whole_plot_factor_is_the_tables():
    fit = bh.aov("y ~ a + b + Error(block / a)", load("field"))
    row, simple = fit.anova().to_frame().loc["block:a", "a"], fit.simple_effects("a", "b")
    close(simple["statistic"], [row["statistic"]] * 4)
    close(simple["p_value"], [row["p_value"]] * 4)


def test_unequal_groups_get_their_own_means():
    growth = load("dental_growth")
    fit = bh.aov("distance ~ sex * age + Error(child)", growth)
    children = growth.groupby(["child", "sex"], as_index=False)["distance"].mean()
    with quiet():
        got = fit.marginal_means("sex").to_frame()
    close(got, bh.aov("distance ~ sex", children).marginal_means("sex").to_frame())


@pytest.mark.parametrize("errors", ["row + column", "column + row"])
def test_crossed_error_terms_both_add_to_the_variance_of_a_mean(errors):
    rng = np.random.default_rng(3)
    row, column = np.indices((5, 5)).reshape(2, -1)
    y = 3 * rng.normal(size=5)[row] + 3 * rng.normal(size=5)[column] + rng.normal(size=25)
    square = pd.DataFrame({"row": row, "column": column, "t": (row + column) % 5, "y": y})
    fit = bh.aov(f"y ~ t + Error({errors})", square)
    # A treatment's mean averages all five rows, all five columns and five plots.
    variance = fit.variance_components()["variance"].sum() / 5
    close(fit.marginal_means("t")["std_error"], [np.sqrt(variance)] * 5)


def test_fixed_blocks_leave_comparisons_but_no_error_for_means():
    with quiet():
        fit = bh.aov("y ~ block + a + Error(block / a)", load("field"))
    means = fit.marginal_means("a")
    assert means["std_error"].isna().all()
    assert "block has no residual df" in " ".join(str(means).split())
    random = bh.aov("y ~ a + Error(block / a)", load("field"))
    close(fit.pairwise("a").to_frame(), random.pairwise("a").to_frame())


def test_it_prints_as_r_does():
    lines = [line.split() for line in str(bh.aov(OATS, load("oats"))).splitlines()]
    assert [line[1] for line in lines if line[:1] == ["Error:"]] == [
        "block", "block:variety", "Within"
    ]  # fmt: skip
    assert ["variety", "2", "1786.4", "893.18", "1.485", "0.272"] in lines
    assert sum(line[:1] == ["Signif."] for line in lines) == 1


def test_an_unbalanced_layout_warns_and_takes_means_from_its_mixed_model():
    oats = load("oats")
    oats.loc[0, "grain"] = None
    with pytest.warns(bh.BetahatWarning, match="unbalanced: the groups of block have from 11 to"):
        fit = bh.aov(OATS, oats)
    assert "1 observation deleted" in str(fit)
    assert "unbalanced" in str(fit)
    assert fit.cell_means("variety")["count"].sum() == 71
    pairs = fit.pairwise("variety", "nitrogen")
    formula = re.search(r"bh\.mixed\('(.*?)'", " ".join(str(pairs).split()))[1]
    assert formula.endswith("variety:C(nitrogen) + (1 | block) + (1 | block:variety)")
    mixed = bh.mixed(formula, oats)
    close(pairs.to_frame(), mixed.pairwise("variety", "nitrogen").to_frame(), 1e-6)
    close([fit.params, fit.bse], [mixed.params, mixed.bse], 1e-6)
    assert "REML" in str(bh.model_table([fit]))
    with pytest.raises(bh.ModelError, match=r"each term to lie in one stratum.*variety.*bh.mixed"):
        fit.predict(oats)


def test_one_lost_plot_does_not_wipe_out_the_block_variance(tmp_path):
    with quiet():
        fit = bh.aov(OATS, load("oats").drop(4))
    table = fit.variance_components()
    close(table["variance"], [199.26, 109.17, 178.37], 2e-4)  # lme4's
    assert "REML" in str(table)
    fit.save(tmp_path / "fit.json")
    loaded = bh.load(tmp_path / "fit.json")
    for kept in (loaded, pickle.loads(pickle.dumps(fit)), pickle.loads(pickle.dumps(loaded))):
        assert str(kept.variance_components()) == str(table)
        assert str(kept.pairwise("variety", "nitrogen")) == str(fit.pairwise("variety", "nitrogen"))


def test_without_a_mixed_model_the_means_are_refused(monkeypatch):
    monkeypatch.setattr("betahat.models.mixed.elimination.CROSSED_EFFECTS", 3)
    with quiet():
        fit = bh.aov(OATS, load("oats").drop(4))
    assert "no REML estimates" in " ".join(str(fit.variance_components()).split())
    with pytest.raises(bh.ModelError, match=r"each term to lie in one stratum.*bh.mixed"):
        fit.pairwise("variety")


def test_other_kinds_of_imbalance():
    blocks = pd.DataFrame({"block": np.repeat(range(6), 2), "t": list("abacbc" * 2)})
    blocks["y"] = np.sin(range(12))
    with pytest.warns(bh.BetahatWarning, match="levels of t are not spread evenly"):
        bh.aov("y ~ t + Error(block)", blocks)
    with pytest.warns(bh.BetahatWarning, match="not fully crossed"):
        bh.aov("y ~ Error(block + t)", blocks)
    with pytest.warns(bh.BetahatWarning, match="unbalanced"):
        subsamples = bh.aov("y ~ a + Error(plot)", load("field"), subset="most")
    assert "approximate" in str(subsamples.pairwise("a"))
    covariate = bh.aov("y ~ I(x) + a + Error(block / a)", load("field"))
    assert "equating each residual mean square" in str(covariate.variance_components())
    mixed = bh.mixed("y ~ x + a + (1 | block / a)", load("field"))
    close(covariate.marginal_means("a").to_frame(), mixed.marginal_means("a").to_frame(), 1e-6)


def test_a_perfect_stratum_has_no_tests():
    field = load("field")
    field["y"] = field.groupby("plot")["y"].transform("mean") + field["b"].str[1].astype(int) / 7
    with pytest.warns(bh.BetahatWarning, match="perfect in the stratum Within"):
        fit = bh.aov("y ~ a + b + Error(plot)", field)
    assert fit.anova()["statistic"].isna().tolist() == [False, True, True, True]
    assert not fit.resid.any()


@pytest.mark.parametrize("formula", ["y ~ a * b + I(x)", "y ~ c * I(x) + a"])
def test_variables_far_from_zero_keep_their_digits(formula):
    field = load("field").assign(y=lambda d: (d.y * 100).round(), x=lambda d: (d.x * 100).round())
    moved = field.assign(y=field.y + 2.0**40, x=field.x + 2.0**40)
    formula += " + Error(block / a)"
    same_table(bh.aov(formula, moved).anova(), bh.aov(formula, field).anova(), 1e-9)


def test_an_offset_is_subtracted():
    fits = (
        bh.aov(f + " + Error(plot)", load("field")) for f in ("y ~ b + offset(x)", "I(y - x) ~ b")
    )
    same_table(*(fit.anova() for fit in fits))


@given(st.integers(0, 10_000), st.floats(0.3, 1), st.sampled_from(["a * b", "a + b", "a / b"]))
def test_strata_split_the_total_whatever_the_order_of_the_rows(seed, share, errors):
    data = within_design(6, seed).sample(frac=share, random_state=seed)
    formula = f"y ~ a * b + Error(id / ({errors}))"
    with quiet():
        table, ordered = bh.aov(formula, data).anova(), bh.aov(formula, data.sort_index()).anova()
    assert table["df"].sum() == len(data) - 1
    close(table["sum_sq"].sum(), data.y.var() * (len(data) - 1))
    same_table(table, ordered, 1e-7)


@pytest.mark.parametrize("terms", ["group * a * b", "a + I(id % 7)", "0 + a + group"])
@pytest.mark.parametrize("errors", ["id / (a * b)", "id / a", "id + b"])
def test_batches_and_patterns_change_nothing(terms, errors, monkeypatch):
    data = within_design(90).sample(frac=0.98, random_state=1)
    with quiet():
        whole = bh.aov(f"y ~ {terms} + Error({errors})", data)
        components, resid = whole.variance_components(), whole.resid
        for name in ("_BATCH_ENTRIES", "_ENTRIES_WORTH_A_PATTERN"):
            monkeypatch.setattr(batches, name, 1)
        monkeypatch.setattr(batches, "_LEAST_BATCH_ROWS", 400)
        parts = bh.aov(whole.formula, data)
    same_table(parts.anova(), whole.anova(), 1e-8)
    close(parts.variance_components()["variance"], components["variance"], 1e-8)
    close(parts.resid, resid, atol=1e-12)


@pytest.mark.parametrize("errors", ["id / (a * b)", "id * a * b"])
def test_many_unbalanced_subjects_need_little_memory(errors):
    data = within_design(5_000).sample(frac=0.9, random_state=0)
    tracemalloc.start()
    with quiet():
        table = bh.aov(f"y ~ group + Error({errors})", data).anova()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table["df"].sum() == len(data) - 1
    assert peak < 1_000 * len(data)  # an indicator per subject would take 40,000 bytes a row


@pytest.mark.parametrize("errors", ["subject + item", "subject * item"])
def test_components_of_crossed_terms_need_no_matrix_of_rows_by_groups(errors):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, [1_000, 250], (10_000, 2)), columns=["subject", "item"])
    data["y"] = rng.normal(size=1_000)[data.subject] * 2 + rng.normal(size=len(data))
    with quiet():
        fit = bh.aov(f"y ~ Error({errors})", data)
    tracemalloc.start()
    variances = fit.variance_components()["variance"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(variances[["subject", "Within"]], [4, 1], 0.2)
    assert peak < 8 * 250 * len(data)


def test_a_long_chain_of_crossed_groups_keeps_its_digits():
    row = np.repeat(np.arange(300), 4)
    data = pd.DataFrame({"row": row, "column": row + np.tile([0, 0, 1, 1], 300)})
    data["y"] = np.sin(np.arange(len(data))) + data.column
    with quiet():
        got = bh.aov("y ~ Error(row + column)", data).anova()
    close(got["sum_sq"], bh.aov("y ~ row + column", data).anova()["sum_sq"], 1e-10)


def test_long_groups_leave_no_rounding_that_passes_for_a_term():
    block, a, _ = np.indices((2, 2, 300_001)).reshape(3, -1)
    data = pd.DataFrame(
        {"block": block, "a": a, "x": np.sin(a + 2) / 3, "y": np.sin(range(len(a)))}
    )
    table = bh.aov("y ~ I(x) + Error(block / a)", data).anova()
    assert table["df"].tolist() == [1, 1, 1, len(data) - 4]


def test_two_large_crossed_terms_are_refused(monkeypatch):
    monkeypatch.setattr("betahat.limits.LINKED_GROUPS", 3)
    with pytest.raises(bh.LimitError, match="id and a cross"):
        bh.aov("y ~ b + Error(id + a)", within_design(6))


def test_refusals():
    oats = load("oats")
    for call in (bh.ols, bh.welch_anova, bh.levene, bh.games_howell, bh.manova):
        with pytest.raises(bh.FormulaError, match=r"bh\.aov"):
            call("grain ~ variety + Error(block)", oats)
    for option in ("weights", "freq_weights"):
        with pytest.raises(bh.ModelError, match="no weights"):
            bh.aov(OATS, oats, **{option: "grain"})
    with pytest.raises(bh.ModelError, match="only sequential"):
        bh.aov(OATS, oats).anova(3)
    with pytest.raises(bh.ModelError, match="solver="):
        bh.aov(OATS, oats, solver="svd")
    with pytest.raises(bh.DataError, match="every row in memory"):
        bh.aov(OATS, [oats, oats])
    with pytest.raises(bh.FormulaError, match="Did you mean 'block'"):
        bh.aov("grain ~ variety + Error(blok)", oats)


def test_a_column_or_function_called_error_is_no_stratum():
    def Error(values):
        return values**2

    field = load("field").assign(ErrorRate=lambda d: d.c)
    close(bh.aov("y ~ Error(x)", field).params, bh.ols("y ~ I(x ** 2)", field).params)
    close(bh.aov("y ~ ErrorRate", field).params, bh.ols("y ~ c", field).params)


def test_a_joint_test_across_strata_has_the_fewest_df_of_its_rows():
    fit = bh.aov("grain ~ variety + I(nitrogen) + Error(block / variety)", load("oats"))
    assert fit.f_test("variety[T.Victory] = 0").df_denom == 10
    assert fit.f_test("I(nitrogen) = 0").df_denom == 53
    assert fit.f_test("variety[T.Victory] = 0, I(nitrogen) = 0").df_denom == 10


def test_coefficients_are_tested_as_the_table_tests_their_terms():
    fit = bh.aov("grain ~ variety + nitrogen + Error(block / variety)", load("oats"))
    table = fit.anova().to_frame().droplevel(0)
    for term in ("variety", "nitrogen"):
        test = fit.f_test([name for name in fit.params.index if name.startswith(term)])
        close([test.statistic, test.pvalue], table.loc[term, ["statistic", "p_value"]])


def test_predictions_add_the_effects_of_the_groups_that_they_name():
    oats = load("oats")
    fit = bh.aov(OATS, oats)
    plots = bh.aov("grain ~ block * variety + variety * nitrogen", oats)
    close(fit.predict(oats), plots.fittedvalues)
    treatments = oats.groupby(["variety", "nitrogen"]).grain.transform("mean")
    close(fit.predict(oats.drop(columns="block")), treatments)
    with pytest.warns(bh.BetahatWarning, match="has not seen"):
        close(fit.predict(oats.assign(block="new")), treatments)


def test_a_saved_fit_keeps_its_variance_components(tmp_path):
    fit = bh.aov(OATS, load("oats"))
    fit.save(tmp_path / "fit.json")
    assert str(bh.load(tmp_path / "fit.json").variance_components()) == str(
        fit.variance_components()
    )
