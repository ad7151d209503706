"""Pieces of scripts give the same values on betahat.compat as on statsmodels."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from statsmodels_support import IS_RECENT, agree, recent, run, same, theirs
from support import quiet

import betahat.compat as smf
from betahat import BetahatWarning, DataError

FORMULAS = [
    "y ~ x:z + a + z + x + b:x + b",
    "y ~ 0 + x + a:b",
    "y ~ 1",
    "y ~ (x + z + a)**2 - x:z",
    "y ~ a / x",
    "np.log(w) ~ np.power(x, 2) + I(z>0) + I( x*z )",
    """Q("y") ~ Q('x') + Q("a"):z""",
    """y ~ C(a, Treatment(reference="q")) * C(b, Sum) + C(firm, Poly)""",
    "y ~ C(a, Helmert) + C(k, Diff) + C(b, levels=['v', 'u'])",
    "y ~ bs(x, df=4) + cr(z, df=3, constraints='center') + standardize(w):b",
    "y ~ df.x + df['a'] + np.where(k > 4, 'high', 'low')",
    "y ~ pd.cut(x, 3) + pd.qcut(z, 2) + k.astype(float)",
    "y ~ x.shift(1) + z.diff()",
    "y ~ gappy.fillna(0) + k // 3",
    "y ~ x.apply(abs) + C(a.str.upper(), Sum)",
    "y ~ I((x > 0) ^ (z > 0))",
    "patchy ~ center(x) * C(a, Sum) + bs(z, df=4)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_are_read_as_patsy_reads_them(formula, data):
    agree(
        f"fit = smf.ols({formula!r}, df).fit()\n"
        "[fit.params, fit.bse, fit.resid, fit.model.endog_names, fit.model.data.orig_exog,"
        " fit.wald_test_terms(scalar=True).table]",
        data,
    )


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(
    st.lists(
        st.lists(st.sampled_from(["x", "z", "a", "b", "I(w*2)"]), min_size=1, max_size=2),
        min_size=1,
        max_size=4,
    ),
    st.booleans(),
)
def test_terms_come_in_patsys_order(data, terms, intercept):
    formula = f"y ~ {int(intercept)} + {' + '.join(map(':'.join, terms))}"
    want = theirs(f"smf.ols({formula!r}, df).data.orig_exog", data)
    model = smf.ols(formula, data)
    same(model.data.orig_exog, want)
    assert model.data.design_info.column_names == list(want)


SCRIPTS = [
    # The data, and the caller's variables
    'smf.ols("y ~ x", df, subset=df.z > 0).fit().resid',
    'smf.ols("y ~ x", df, df.index[5:25]).fit().resid',
    'smf.ols("y ~ x + z + b", df, drop_cols=["z"]).fit().params',
    'smf.ols("y ~ x + a", df, drop_cols=["Intercept"]).fit().bse',
    'smf.ols("y ~ x", {"y": df.y.tolist(), "x": df.x.values, "note": "text", '
    '"n": [1]}).fit().resid',
    'u, v = df.x.values[:9], df.y.values[:9]\nsmf.ols("v ~ u", {}).fit().resid',
    'u, v = df.x, df.y\nsmf.ols("v ~ u", {}).fit().resid',
    'm = df[["x", "z"]].values\nsmf.ols("y ~ m", df).fit().params',
    'def f(p):\n def g(v): return v**p\n return smf.ols("y ~ g(w) + I(x * p)", df).fit()\n'
    "f(3).predict(new)",
    'def inner(): return smf.ols("y ~ I(x * p)", df, eval_env=2)\n'
    "def outer(p): return inner()\nouter(3).fit().params",
    'smf.ols("y ~ I(x * p)", df, eval_env=patsy.EvalEnvironment([{"p": 2}])).fit().params',
    'df["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(df.firm, "D")\n'
    'smf.ols("y ~ x + day", df).fit().params',
    'df["flag"] = df.k > 4\nsmf.ols("y ~ x * flag", df).fit().params',
    'df["o"] = pd.Categorical(df.a, list("rqp"), ordered=True)\nsmf.ols("y ~ o", df).fit().params',
    'smf.wls("patchy ~ x", df, weights=df.w.reset_index(drop=True)).fit().bse',
    'smf.wls("y ~ x", df, weights=2.0).fit().ssr',
    'smf.wls("y ~ x", df).fit().llf',
    'smf.wls("y ~ x", df, weights=df[["w"]]).fit().llf',
    'smf.wls("y ~ x", df, weights=df.w.mask(df.k == 3)).fit().resid',
    'smf.wls("y ~ x", df, subset=df.k > 2, weights=df.w[df.k > 2]).fit().bse',
    'smf.gls("y ~ x", df, sigma=df.w).fit().summary2().tables[1]',
    'smf.gls("y ~ x", df).fit().bse',
    'smf.logit("I(1 * (y > cut)) ~ x", df.assign(cut=1)).fit(disp=0).params  # by statsmodels',
    'power = 2\nsmf.glm("y ~ I(x**power)", df, family=sm.families.Gaussian()).fit().params',
    # Prediction
    'fit.predict({"x": [1.0], "a": ["q"], "z": [2]})',
    'fit.predict(dict(x=[1, 2], a=["q", "p"], z=np.zeros(2)))',
    "smf.ols('y ~ x + z', df).fit().predict(df[['x', 'z']].iloc[3].rename(None)).values",
    "fit.predict(new.assign(x=[1, np.nan, 2, 3]))",
    "fit.predict(fit.model.data.orig_exog.head(), transform=False)",
    "fit.predict([1, 0, 1, 2, 3], transform=False)",
    'smf.ols("y ~ np.log(w)", df).fit().predict(df.w)',
    'smf.ols("y ~ 1", df).fit().predict(new)',
    'smf.ols("patchy ~ center(x) + bs(z, df=4)", df).fit().get_prediction(new).conf_int()',
    "fit.model.predict(fit.params, fit.model.exog[:3])",
    "fit.get_prediction(new.assign(x=[1, np.nan, 2, 3])).se_obs",
    "fit.get_prediction().summary_frame(0.2)",
    'patsy.dmatrix(spec(fit), new.assign(a="r"), return_type="dataframe")',
    'patsy.build_design_matrices([spec(fit).subset(["a"])], {"a": ["q", "r"]})[0]',
    "patsy.build_design_matrices([fit.model.data.orig_exog.design_info], new)[0]",
    "fit.model.fit(cov_type='cluster', cov_kwds={'groups': df[['firm', 'k']]}).n_groups",
    "[[s.start, s.stop] for s in spec(fit).term_name_slices.values()]",
    "[list(i.categories or ()) for f, i in spec(fit).factor_infos.items() if f.name() == 'a']",
    # The summary
    "[cell.data for cell in fit.summary().tables[1][2]] + [str(fit.summary().tables[0][0][3])]",
    "pd.DataFrame(fit.summary().tables[1]).map(str)",
    "[row.data for row in fit.summary().tables[1]]",
    "[len(table) for table in fit.summary().tables]",
    'fit.summary(yname="Y", xname=list("ABCDE")).tables[1].data',
    'fit.model.exog_names[:] = list("ABCDE")\n[fit.params, fit.summary().tables[1].data]',
    'fit.model.data.xnames = list("ABCDE")\nfit.conf_int()',
    "fit.summary2().tables[0].drop(2).map(str.strip)",
    "import io\nt = pd.read_csv(io.StringIO(fit.summary().tables[1].as_csv()), index_col=0)\n"
    "t.to_numpy()",
    # Tests
    'fit.t_test({"x": 1, "z": 2}).summary_frame()',
    'fit.t_test("a[T.q] - 2 * a[T.r] = 1", use_t=False).summary_frame()',
    'fit.f_test("(x = 0), (z = 0)").fvalue',
    'fit.f_test("x = z, z = 0, x = 0").pvalue',
    "fit.t_test(np.eye(5), cov_p=fit.cov_HC1).sd",
    'smf.ols("y ~ C(k, Sum)", df).fit().t_test_pairwise("C(k, Sum)", ["h", "s", "sh", '
    '"ho", "fdr_bh", "fdr_by"]).result_frame',
    'fit.t_test_pairwise("a", factor_labels=list("ABC")).result_frame',
    "fit.compare_lr_test(smf.ols('y ~ x', df).fit()._results, large_sample=True)[:3]",
    "fit.model.fit_regularized(alpha=0.1, maxiter=1000, cnvrg_tol=1e-13).params.round(6)",
    "fit.model.fit_regularized(alpha=[0, 1, 0.02, 0.1, 0], L1_wt=0.4).predict(new).round(5)",
    "smf.wls('y ~ x + z', df, weights=df.w).fit_regularized(alpha=0.1).fittedvalues.round(6)",
    # statsmodels' own functions
    "fit.model.fit_regularized(alpha=0.05, refit=True).params  # by statsmodels",
    "fit.el_test([0.5], [3])[:2]  # by statsmodels",
    'sm.stats.anova_lm(smf.ols("y ~ x * a + b", df).fit())',
    'sm.stats.anova_lm(smf.ols("y ~ x * a + b", df).fit(), typ=2, robust="hc3")',
    'sm.stats.anova_lm(smf.ols("y ~ x * a + b", df).fit(cov_type="HC1"), typ=3)',
    'sm.stats.anova_lm(smf.ols("y ~ 1", df).fit(), smf.ols("y ~ x", df).fit(), fit)',
    "sm.stats.het_white(fit.resid, fit.model.exog[:, [0, 3, 4]])[:4]",
    "sm.stats.het_goldfeldquandt(fit.model.endog, fit.model.exog)[:2]",
    "sm.stats.acorr_breusch_godfrey(fit, nlags=2)[:4]",
    'models = smf.ols("y ~ x + z", df), smf.ols("z ~ x", df)\nnp.random.seed(1)\n'
    'sm.stats.Mediation(*models, "x", "z").fit(n_rep=2, **SEEDED).summary()',
    "sm.stats.breaks_hansen(fit)[0]",
    "sm.stats.sandwich_covariance.cov_cluster(fit, df.firm)",
    "sm.stats.sandwich_covariance.cov_hc3(fit._results)",
    "from statsmodels.stats.outliers_influence import OLSInfluence\n"
    "OLSInfluence(fit).summary_frame()",
    "from statsmodels.stats.outliers_influence import summary_table\nsummary_table(fit)[1]",
    "from statsmodels.stats.outliers_influence import outlier_test\noutlier_test(fit)",
    "from statsmodels.stats.outliers_influence import reset_ramsey\nreset_ramsey(fit, 3).pvalue",
    "from statsmodels.sandbox.regression.predstd import wls_prediction_std\n"
    "wls_prediction_std(fit)",
    "from statsmodels.iolib.summary2 import summary_col\n"
    "str(summary_col([fit, fit.get_robustcov_results()], stars=True))",
]
SPEC = f"SEEDED = { ({'rng': 1} if IS_RECENT else {}) }\n"
SPEC += f"spec = lambda fit: fit.model.data.{'model_spec' if IS_RECENT else 'design_info'}\n"


@pytest.mark.parametrize("code", SCRIPTS, ids=range(len(SCRIPTS)))
def test_scripts(code, data):
    agree(SPEC + code, data)


COVARIANCES = [
    ("hc1", "{}"),
    ("HAC", '{"maxlags": 3, "use_correction": True}'),
    ("hac", '{"maxlags": None}'),
    ("HAC", '{"maxlags": 25, "kernel": "uniform"}'),
    ("HAC", '{"maxlags": 2, "weights_func": lambda n: 0.5 ** np.arange(n + 1)}'),
    ("cluster", '{"groups": df.firm.values, "use_correction": False}'),
    ("cluster", '{"groups": df.firm.tolist(), "df_correction": False}'),
    ("cluster", '{"groups": df[["firm", "period"]]}'),
    ("cluster", '{"groups": (df.firm, df.k), "use_correction": False}'),
    ("hac-panel", '{"groups": df.firm, "maxlags": 2}'),
    ("nw-panel", '{"time": df.period, "maxlags": 2, "use_correction": "cluster"}'),
    ("hac-groupsum", '{"time": df.period.values * 2, "maxlags": 3}'),
    ("nw-groupsum", '{"time": df.period.values + 1990, "maxlags": 1, "use_correction": "hac"}'),
    pytest.param("fixed scale", '{"scale": 2.5}', marks=recent),
    pytest.param("cluster-crv3", '{"groups": df.firm}', marks=recent),
    pytest.param("cluster-jk", '{"groups": df.firm, "use_correction": False}', marks=recent),
]


@pytest.mark.parametrize(("kind", "options"), COVARIANCES)
@pytest.mark.parametrize("use_t", [None, True])
def test_covariances(kind, options, use_t, data):
    with quiet():  # two of them give some coefficient a negative variance
        agree(
            f'model = smf.wls("y ~ x + a", df, weights=df.w)\n'
            f"fit = model.fit(cov_type={kind!r}, cov_kwds={options}, use_t={use_t})\n"
            "[fit.cov_params(), fit.pvalues, fit.conf_int(), fit.scale, fit.f_test('x').pvalue,"
            " fit.get_prediction(new).conf_int()]",
            data,
        )


@pytest.mark.parametrize(
    "call",
    [
        "plot_fit(fit, 'x')",
        "plot_regress_exog(fit, 'z')",
        "plot_ccpr_grid(fit, ['x', 'z'])",
        "plot_partregress_grid(fit, ['x', 'z'])",
        "influence_plot(fit)",
        "plot_leverage_resid2(fit)",
    ],
)
def test_statsmodels_draws_the_same(call, data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    agree(
        f"axes = sm.graphics.{call}.axes\n"
        "[[line.get_xydata() for line in ax.lines] + [np.asarray(c.get_offsets())"
        " for c in ax.collections] for ax in axes]",
        data,
    )
    pyplot.close("all")


@pytest.mark.parametrize(
    "arguments",
    [
        "fit",
        "fit, typ=2",
        "fit, typ='III'",
        "fit, typ=2, robust='HC3'",
        "fit, typ=3, robust='hc0'",
        "robust, typ=2",
        "robust, typ=3",
        "small, fit",
        "small, fit, scale=2",
    ],
)
def test_anova_lm(arguments, data):
    agree(
        'model, small = smf.ols("y ~ x * C(a, Sum) + z + b", df), smf.ols("y ~ z", df).fit()\n'
        "fit, robust = model.fit(), model.fit(cov_type='cluster', cov_kwds={'groups': df.period})\n"
        f"anova_lm({arguments})",
        data,
    )


@pytest.mark.parametrize(
    "edit",
    [
        "table.pop(1)",
        "del table[1:3]",
        "table.insert(1, table[3])",
        "table[1], table[2] = table[2], table[1]",
        "table.sort(key=lambda row: row[0].data)",
        "table[1][0].data = 'Constant'",
        "table[1][1].data = 1.5",
        "[row.pop() for row in table]",
        "table.extend_right(fit.summary().tables[1])",
    ],
)
def test_a_summarys_tables_are_edited_as_lists(edit, data):
    agree(
        f"summary = fit.summary(); table = summary.tables[1]\n{edit}\n"
        "[table.data, [text in str(summary) for text in ('Intercept', 'Constant', '0.975]')]]",
        data,
    )


def test_a_table_read_back_from_csv_has_the_same_columns(data):
    agree(
        "import io\ntable = pd.read_csv(io.StringIO(fit.summary().tables[1].as_csv()))\n"
        "[table.columns, table.iloc[:, 1:]]",
        data,
    )


@pytest.mark.parametrize("formula", ["df.patchy ~ df.x + df['a']", "y ~ np.log(df.w) + z"])
def test_a_formula_that_spells_out_its_table_predicts_that_table(formula, data):
    with pytest.warns(BetahatWarning, match="are the fit's"):
        agree(
            f"fit = smf.ols({formula!r}, df).fit(); new = df.assign(z=1)\n"
            "[fit.predict(new), fit.get_prediction(new).conf_int()]",
            data,
        )
    with pytest.raises(DataError, match="name the columns alone"):
        run(f"smf.ols({formula!r}, df).fit().predict(new)", smf, data)


def test_a_formula_that_spells_out_its_table_needs_no_data(data):
    agree("fit = smf.ols('df.y ~ df.x + df.a', {}).fit()\n[fit.params, fit.resid]", data)


@pytest.mark.parametrize("formula", ["y ~ x + a", "patchy ~ center(x) + z"])
def test_rows_of_weight_zero_keep_their_places(formula, data):
    with pytest.warns(BetahatWarning, match="weight zero"):
        agree(
            f"fit = smf.wls({formula!r}, df, weights=df.w * (df.k > 2)).fit(); model = fit.model\n"
            "[fit.params, fit.fittedvalues, fit.resid, fit.wresid, fit.predict(), model.exog,"
            " model.endog, model.weights, model.pinv_wexog, fit.get_prediction().predicted_mean]",
            data,
        )
