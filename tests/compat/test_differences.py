"""Where statsmodels is silently wrong or ignores an argument, compat is right and warns."""

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import stats
from statsmodels_support import same
from support import close, quiet

import betahat as bh
import betahat.compat as smf


def warns(text):
    return pytest.warns(bh.BetahatWarning, match=text)


def test_native_is_the_plain_fit_with_that_covariance(data):
    result = smf.ols("y ~ x + a", data).fit(cov_type="HC1")
    plain = bh.ols("y ~ x + a", data).robust("HC1")
    pd.testing.assert_series_equal(result.native.pvalues, plain.pvalues)
    assert list(result.params.index) == ["Intercept", "a[T.q]", "a[T.r]", "x"]
    close(result.pvalues, 2 * stats.norm.sf(abs(plain.tvalues[result.params.index])))


def test_aliased_columns_are_nan(data):
    data["twin"] = 2 * data.x
    with warns("aliased"):
        result = smf.ols("y ~ x + twin + a", data).fit()
    full = smf.ols("y ~ x + a", data).fit()
    assert np.isnan(result.params["twin"])
    close(result.bse.drop("twin"), full.bse)
    close(result.predict(data), full.fittedvalues)
    close(result.model.predict(result.params), full.fittedvalues)
    close(result.get_influence().cooks_distance, full.get_influence().cooks_distance)
    close(result.t_test("x + 2 * twin").tvalue, full.t_test("x").tvalue)
    assert "Aliased with other columns, and so NaN: twin" in str(result.summary())
    with warns("its test is NaN"):
        assert np.isnan(result.t_test("x").pvalue)
    with warns("estimable part"):
        close(result.f_test("x, twin").fvalue, full.f_test("x").fvalue)
    with warns("its test is NaN"):
        assert np.isnan(result.f_test("x, twin", cov_p=result.cov_params()).fvalue)
    with warns("from betahat.compat import anova_lm"):
        assert result.model.data.model_spec.column_names == result.model.exog_names


@pytest.mark.parametrize("typ", [1, 2])
def test_an_empty_cell_costs_the_interaction_a_df(typ, data):
    data = data[(data.a != "q") | (data.b != "v")]
    with quiet():
        table = smf.anova_lm(smf.ols("y ~ a * b", data).fit(), typ=typ)
        cells = bh.ols("y ~ a * b", data)
    assert table.df.tolist() == [2, 1, 1, len(data) - 5]
    close(table.sum_sq["a:b"], bh.ols("y ~ a + b", data).ssr - cells.ssr)


@pytest.mark.parametrize("factor", ["unused", "C(a, levels=list('pqrs'))", "lost"])
def test_levels_without_rows_get_no_column(factor, data):
    data["unused"] = pd.Categorical(data.a, list("pqrs"))
    data["lost"] = data.a.mask(data.patchy.isna(), "s")
    with warns("unused levels.*'s'"):
        result = smf.ols(f"patchy ~ {factor}", data).fit()
    close(result.params, bh.ols("patchy ~ a", data).params)


@pytest.mark.parametrize("term", ["I(k ^ 2)", "k ^ 2", "I(k ^ power)", "I(1 * k ^ 2)"])
def test_a_caret_is_a_power(term, data):
    power = 2
    with warns("exclusive or"):
        result = smf.ols(f"y ~ k + {term}", data).fit()
    assert result.model.exog_names[-1] == term
    close(result.model.exog[:, -1], data.k**power)
    close(result.predict(data), result.fittedvalues)


@pytest.mark.parametrize("right", ["x", "center(x) + gappy"])  # patsy evaluates the second
@pytest.mark.parametrize("left", ["y - w", "(y - w)", "y**2", "y - 1"])
def test_arithmetic_on_the_left_is_the_response(left, right, data):
    with warns("as terms, and fits y"):
        model = smf.ols(f"{left} ~ {right}", data)
    close(model.endog, data.eval(left)[model.data.row_labels])


def test_a_formula_may_be_patsys_description(data):
    model = smf.ols(patsy.ModelDesc.from_formula("y ~ x + b - 1"), data)
    assert model.exog_names == ["b[u]", "b[v]", "x"]


def test_ols_applies_weights(data):
    with warns("weights= is applied"):
        result = smf.ols("y ~ x", data, weights=data.w).fit()
    close(result.bse, bh.ols("y ~ x", data, weights="w").bse)


def test_weights_for_all_rows_follow_a_subset(data):
    result = smf.wls("y ~ x", data, subset=data.k > 2, weights=data.w).fit()
    close(result.bse, bh.ols("y ~ x", data[data.k > 2], weights="w").bse)


def test_zero_weights_delete_rows(data):
    with warns("weight zero"):
        result = smf.wls("y ~ x", data, weights=data.w * (data.k > 2)).fit()
    close(result.llf, bh.ols("y ~ x", data[data.k > 2], weights="w").llf)


def test_rows_of_weight_zero_count_in_no_test_or_diagnostic(data):
    def numbers(table, weights):
        large, small = (smf.wls(f, table, weights=weights).fit() for f in ("y ~ x + z", "y ~ x"))
        influence = large.get_influence()
        return [
            large.outlier_test(), influence.summary_frame(), influence.summary_table().data,
            large.compare_lm_test(small), large.summary().tables[2].data,
            large.model.fit(cov_type="cluster", cov_kwds={"groups": table.firm}).bse,
        ]  # fmt: skip

    with warns("weight zero"):
        found = numbers(data, data.w * (data.k > 2))
    same(found, numbers(data[data.k > 2], "w"))


def test_a_row_of_weight_zero_has_no_fitted_value_that_the_fit_cannot_give(data):
    with warns("no fitted values|unused levels") as caught:
        result = smf.wls("y ~ C(firm)", data, weights=data.firm * 1.0).fit()
    assert "no fitted values" in str(caught[-1].message)
    assert len(result.resid) == result.nobs == 50
    with quiet():
        result = smf.wls("y ~ I(1.0 * (firm == 0))", data, weights=data.firm * 1.0).fit()
    assert result.fittedvalues.isna().tolist() == (data.firm == 0).tolist()


def test_an_overall_f_that_few_clusters_make_nan_warns(data):
    model = smf.ols("y ~ x + C(firm)", data)
    with quiet():
        result = model.fit(cov_type="cluster", cov_kwds={"groups": data.firm})
    for name in ("fvalue", "f_pvalue"):
        with warns("fewer equations"):
            assert np.isnan(getattr(result, name))


def test_a_vector_in_another_order_goes_by_position(data):
    with warns("matched by position"):
        result = smf.wls("y ~ x", data, weights=data.w[::-1]).fit()
    close(result.model.weights, data.w[::-1])


@pytest.mark.parametrize("term", ["I(gappy > 0)", "label.isin(['p'])", "I(gappy.shift(-1) > 0)"])
def test_a_comparison_with_a_missing_value_is_missing(term, data):
    data["label"] = data.a.mask(data.gappy.isna())
    source = data.gappy.shift(-1) if "shift" in term else data.gappy
    with warns("as False"):
        assert smf.ols(f"y ~ {term}", data).fit().nobs == source.count()


def test_rows_that_statsmodels_loses_too_bring_no_warning(data):
    assert smf.ols("y ~ gappy * I(gappy > 0)", data).fit().nobs == data.gappy.count()


def test_undefined_values_are_left_out_and_predict_nan(data):
    data["x"] += 1.5
    with warns(r"np.log\(x\) is undefined"):
        result = smf.ols("y ~ np.log(x) * C(b, Sum)", data).fit()
    want = smf.ols("y ~ np.log(x) * C(b, Sum)", data[data.x > 0]).fit()
    pd.testing.assert_series_equal(result.params, want.params)
    close(result.predict(data), want.fittedvalues.reindex(data.index))
    with pytest.raises(bh.DataError, match="undefined"):
        smf.ols("y ~ np.log(x)", data, missing="raise")


def test_a_factor_with_one_level_gets_no_column(data):
    data = data[data.b == "u"]
    with warns("single level"):
        result = smf.ols("y ~ x * C(b) + a", data).fit()
    pd.testing.assert_series_equal(result.bse, smf.ols("y ~ x + a", data).fit().bse)


def test_numbers_of_dtype_object_are_a_factor(data):
    with warns("dtype object"):
        result = smf.ols("y ~ firm", data.astype({"firm": object})).fit()
    assert result.model.exog_names[1] == "firm[T.1]"
    close(result.params, bh.ols("y ~ C(firm)", data).params)


def test_anova_lm_takes_type(data):
    result = smf.ols("y ~ a * b", data).fit()
    with warns("type= is taken as typ="):
        table = smf.anova_lm(result, type=2)
    close(table.sum_sq, result.native.anova(type=2)["sum_sq"])


def test_type_3_is_in_the_fits_own_coding(data):
    result = smf.ols("y ~ a * b", data).fit()
    with warns("treatment coding of 'a', 'b'"):
        table = smf.anova_lm(result, typ=3)
    close(table.F["b"], result.tvalues["b[T.v]"] ** 2)
    summed = smf.anova_lm(smf.ols("y ~ C(a, Sum) * C(b, Helmert)", data).fit(), typ=3)
    close(summed.sum_sq[1:], result.native.anova(type=3)["sum_sq"])


def test_type_1_is_weighted_and_classical(data):
    result = smf.wls("y ~ x + a", data, weights=data.w).fit(cov_type="HC1")
    want = bh.ols("y ~ a + x", data, weights="w").anova(type=1)
    with warns("assume equal variances"):
        table = smf.anova_lm(result, test="Chisq")
    close(table.sum_sq, want["sum_sq"])
    close(table["PR(>Chisq)"], stats.chi2.sf(want["statistic"] * want["df"], want["df"]))
    with warns("ignores weights"):
        close(result.effects[-1] ** 2, want["sum_sq"]["x"])


def test_three_models_share_the_largest_ones_df(data):
    results = [smf.ols(f"y ~ {right}", data).fit() for right in ("1", "z", "z + a")]
    with warns("largest model"):
        table = smf.anova_lm(*results)
    close(table["Pr(>F)"], bh.compare(*(result.native for result in results))["p_value"])


@pytest.mark.parametrize(
    ("small", "large", "reason"),
    [("w", "x + z", "not nested"), ("x", "x + gappy", "different rows"), ("x + z", "x", "Swap")],
)
def test_models_that_cannot_be_compared_give_nan(small, large, reason, data):
    small, large = (smf.ols(f"y ~ {right}", data).fit() for right in (small, large))
    for test in (large.compare_f_test, large.compare_lr_test, large.compare_lm_test):
        with warns(reason):
            assert np.isnan(test(small)[:2]).all()
    with warns(reason):
        assert smf.anova_lm(small, large).F.isna().all()


def test_the_score_test_with_one_row_a_cluster_is_the_heteroskedastic_one(data):
    model, small = smf.ols("y ~ x + z", data), smf.ols("y ~ x", data).fit()
    with warns("score statistic"):
        got = model.fit(cov_type="cluster", cov_kwds={"groups": data.index}).compare_lm_test(small)
    close(got, model.fit(cov_type="HC0").compare_lm_test(small))


def test_the_hessian_is_the_derivative_of_the_score(data):
    model, point = smf.wls("y ~ x + a", data, weights=data.w), np.arange(4.0)
    with warns("half"):
        hessian = model.hessian(point)
    slopes = [model.score(point + step) - model.score(point - step) for step in 1e-5 * np.eye(4)]
    close(hessian, np.array(slopes) / 2e-5, 1e-6)


def test_a_row_of_leverage_one_adds_nothing_to_hc3(data):
    with warns("leverage 1"):
        result = smf.ols("y ~ x + I(x == x.iloc[0])", data).fit(cov_type="HC3")
    close(result.bse["x"], bh.ols("y ~ x", data[1:]).robust("HC3").bse["x"])


def test_clusters_may_be_named_or_given_for_all_rows(data):
    model = smf.ols("patchy ~ x", data)
    want = bh.ols("patchy ~ x", data).robust("cluster", groups="firm").bse
    for groups in (
        "firm",
        data.firm,
        data.firm.astype(str).tolist(),
        data.dropna(subset="patchy").firm,
    ):
        close(model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, want)


def test_arguments_that_do_nothing_are_named(data):
    with warns("no use for 'cov_type'"):
        model = smf.ols("y ~ x", data, cov_type="HC1")
    with warns("no use for 'groups'"):
        model.fit(groups=data.firm)
    with warns("no use for 'maxlags'"):
        model.fit(cov_type="HC1", cov_kwds={"maxlags": 2})
    with warns("no use for 'tpy'"):
        smf.anova_lm(model.fit(), tpy=2)
    with warns("hasconst"):
        smf.ols("y ~ x", data, hasconst=False)


def test_changing_the_models_arrays_is_refused_and_changes_no_data(data):
    model, before = smf.ols("y ~ x", data), data.copy()
    model.endog[:] = 0
    with pytest.raises(bh.ModelError, match=r"model\.endog was changed"):
        model.fit()
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda m, d: smf.ols("y ~ xx", d), "no column 'xx'"),
        (lambda m, d: smf.ols("y ~ x + (1 | firm)", d), "random"),
        (lambda m, d: smf.ols("y ~ v", d, eval_env={"v": d.x.reset_index(drop=True)}), "index"),
        (lambda m, d: smf.ols("y ~ x | firm", d), "absorb"),
        (lambda m, d: smf.ols("patchy ~ x", d, missing="raise"), "missing"),
        (lambda m, d: smf.ols("y ~ x", d, subset=[-1]), "subset"),
        (lambda m, d: smf.ols("y ~ x", d, offset=d.z), "offset"),
        (lambda m, d: smf.ols("y ~ a", d, drop_cols=["a[T.q]"]), "only some columns"),
        (lambda m, d: smf.wls("y ~ x", d, weights=[1, 2]), "2 values"),
        (lambda m, d: m.fit(cov_type="robust"), "'HC0'"),
        (lambda m, d: m.fit(cov_type="cluster"), "needs cov_kwds"),
        (lambda m, d: m.fit(cov_type="cluster", cov_kwds={"groups": d.gappy}), "missing"),
        (lambda m, d: m.fit(cov_type="cluster", cov_kwds={"groups": [1, 2, 3]}), "3 values"),
        (lambda m, d: m.fit(cov_type="cluster-jk", cov_kwds={"groups": d.a}), "one cluster alone"),
        (lambda m, d: m.fit(cov_type="HAC", cov_kwds={"maxlags": 1.5}), "whole number"),
        (lambda m, d: m.predict(d), r"fit\(\).predict"),
        (lambda m, d: m.fit().predict(np.ones((2, 4))), "transform=False"),
        (lambda m, d: m.fit().predict(np.ones((2, 3)), transform=False), "a column"),
        (lambda m, d: m.fit().t_test("xx = 0"), "no coefficient 'xx'"),
        (lambda m, d: m.fit().t_test_pairwise("x"), "not a factor"),
        (lambda m, d: m.fit().outlier_test("tukey"), "bonferroni"),
        (lambda m, d: m.fit().summary(xname=["one"]), "4 names"),
        (lambda m, d: smf.anova_lm(m), "results"),
    ],
)
def test_bad_input(call, text, data):
    with pytest.raises(bh.BetahatError, match=f"(?i){text}"):
        call(smf.ols("y ~ x + a", data), data)
