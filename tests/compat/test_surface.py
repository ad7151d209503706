"""Each public name of statsmodels' objects equals ours, or is listed in the manual as left out."""

import re
import warnings

import numpy as np
import pytest
from statsmodels_support import IS_RECENT, reference, same
from support import quiet

import betahat.compat as smf

LEFT_OUT = re.findall(r"``([\w*]+)``", smf.ols.__doc__.partition("workings are left out")[2])


NEW_LABELS = None if IS_RECENT else list("pqr")  # 0.14 loses those of new rows


def clustered(data, **more):
    return {"cov_type": "cluster", "cov_kwds": {"groups": data.firm, **more}}


def autoregressive(data):
    return 0.4 ** np.abs(np.subtract.outer(np.arange(len(data)), np.arange(len(data))))


DESIGNS = {
    "factors": lambda smf, d: smf.ols("y ~ x * a + z + C(b, Sum)", d).fit(),
    "no constant": lambda smf, d: smf.ols("y ~ 0 + x + z + x:a", d).fit(),
    "cell means": lambda smf, d: smf.ols("y ~ 0 + x + z + a", d).fit(),
    "missing rows": lambda smf, d: smf.ols("patchy ~ x + z + a + I(gappy**2)", d).fit(),
    "weights": lambda smf, d: smf.wls("patchy ~ x + z + a", d, weights=d.w).fit(),
    "gls": lambda smf, d: smf.gls("y ~ x + z + a", d, sigma=autoregressive(d)).fit(),
    "HC3": lambda smf, d: smf.ols("y ~ x + z + a", d).fit(cov_type="HC3"),
    "weighted clusters": lambda smf, d: smf.wls("y ~ x + z + a", d, weights=d.w).fit(
        **clustered(d), use_t=True
    ),
    "HAC arrays": lambda smf, d: (
        smf.ols("y ~ x + z + a", d).fit().get_robustcov_results("HAC", maxlags=3)
    ),
}


def smaller(result, data):
    model, library = result.model, smf if hasattr(result, "native") else reference
    rows = data.loc[model.data.row_labels]
    formula = f"{model.endog_names} ~ 0 + x"
    if type(model).__name__ == "GLS":
        return library.gls(formula, rows, sigma=model.sigma).fit()
    return library.wls(formula, rows, weights=model.weights).fit()


def bare(result):
    return getattr(result, "_results", result)


def point(model):
    return np.linspace(0.1, 0.9, len(model.exog_names))


def hypotheses(result):
    width = len(result.params)
    return "x = 1", "x = z, z = 0.5", np.eye(width)[1], (np.eye(width)[-2:], [0.1, 0.2])


def cells(table):
    return [row for row in table.data if row[0] not in ("Date:", "Time:")] if IS_RECENT else []


# How to call each method: with the object and the data. Another object in a result is walked too.
CALLS = {
    "compare_f_test": lambda r, d: tuple(r.compare_f_test(smaller(r, d))),
    "compare_lr_test": lambda r, d: tuple(r.compare_lr_test(smaller(r, d))),
    "compare_lm_test": lambda r, d: [
        tuple(r.compare_lm_test(bare(smaller(r, d)), *flags))
        for flags in ([], [False], [True, True])
        if r.cov_type != "cluster"  # where theirs is wrong; see test_differences
    ],
    "conf_int": lambda r, d: [r.conf_int(), r.conf_int(alpha=0.2)] if is_interval(r) else [],
    "cov_params": lambda r, d: [
        r.cov_params(),
        r.cov_params(scale=2.0),
        bare(r).cov_params(np.eye(len(r.params))[:2], other=np.eye(len(r.params))[1:3]),
        bare(r).cov_params(column=[1, 2]),
    ],
    "f_test": lambda r, d: [r.f_test(own) for own in hypotheses(r)],
    "t_test": lambda r, d: [r.t_test(own) for own in hypotheses(r)],
    "wald_test": lambda r, d: [
        r.wald_test("x, z", scalar=True),
        r.wald_test("x, z", use_f=False, scalar=False, df_constraints=3),
        r.wald_test("x, z", cov_p=r.cov_HC0, scalar=True),
        r.wald_test("x, z", invcov=np.eye(2), scalar=True),
    ],
    "wald_test_terms": lambda r, d: [
        r.wald_test_terms(scalar=True),
        r.wald_test_terms(True, [("same", np.eye(len(r.params))[:2])], ["x"], scalar=True),
    ],
    "t_test_pairwise": lambda r, d: (
        r.t_test_pairwise("a", ["hs", "bonf"]) if "a[T.q]" in r.model.exog_names else None
    ),
    "get_influence": lambda r, d: r.get_influence(),
    "get_prediction": lambda r, d: [
        r.get_prediction(d.dropna().head(3), weights=[1, 2, 3], row_labels=NEW_LABELS),
        r.get_prediction(r.model.exog[:2], transform=False, row_labels=["p", "q"]),
        *([] if type(r.model).__name__ == "GLS" else [r.get_prediction()]),
    ],
    "get_robustcov_results": lambda r, d: r.get_robustcov_results("HC2").pvalues,
    "info_criteria": lambda r, d: [r.info_criteria(c, 1) for c in ("aic", "bic", "aicc", "hqic")],
    "outlier_test": lambda r, d: [
        r.outlier_test(),
        r.outlier_test("sidak", order=True, cutoff=0.99),
    ],
    "predict": lambda r, d: (
        [r.predict(), r.predict(d.head(20))] if hasattr(r, "params") else r.predict(point(r))
    ),
    "summary": lambda r, d: (
        [
            cells(t)
            for s in (False, True)
            for t in r.summary(alpha=0.1, slim=s and r.k_constant > 0).tables
        ]
        if hasattr(r, "params")
        else r.summary().data
        if r.effect is not None
        else None
    ),
    "summary2": lambda r, d: [r.summary2().tables[1], r.summary2().tables[2].map(str.strip)],
    "summary_frame": lambda r, d: r.summary_frame() if is_interval(r) else None,
    "summary_table": lambda r, d: [len(r.summary_table().data) > 0, r.table_data],
    "get_resid_studentized_external": lambda r, d: r.get_resid_studentized_external(2.0),
    "dist": lambda r, d: r.dist.name,
    "model_class": lambda r, d: r.model_class.__name__,
    "term": lambda r, d: r.term.name(),
    "cov_kwds": lambda r, d: [r.cov_kwds.get(key) for key in ("use_correction", "maxlags")],
    "diagn": lambda r, d: [r.diagn[key] for key in ("condno", "mineigval")],
    "loglike": lambda m, d: m.loglike(point(m)),
    "score": lambda m, d: [m.score(point(m), s) for s in (None, 2)] if is_ols(m) else None,
    "hessian": lambda m, d: m.hessian(point(m), 2) if is_ols(m) else None,
    "hessian_factor": lambda m, d: m.hessian_factor(point(m)) if hasattr(m, "weights") else None,
    "whiten": lambda m, d: [m.whiten(m.exog), m.whiten(m.endog)],
    "get_distribution": lambda m, d: m.get_distribution(point(m), 2.0).ppf(0.3),
    "fit": lambda m, d: m.fit("qr", "HC1", use_t=True).pvalues,
    "fit_regularized": lambda m, d: m.fit_regularized(alpha=0.3, L1_wt=0).params,
    "from_formula": lambda m, d: m.from_formula("y ~ x", d).exog,
    "frame": lambda m, d: m.frame.select_dtypes("number"),
    "design_info": lambda m, d: m.design_info.describe(),
    "model_spec": lambda m, d: m.model_spec.describe(),
}
# These give no numbers, or would change the object; test_saving and test_scripts call them.
ELSEWHERE = {
    "save",
    "load",
    "remove_data",
    "plot_index",
    "plot_influence",
    "el_test",
    "conf_int_el",
}


def is_interval(result):
    return getattr(result, "effect", True) is not None


def is_ols(model):
    return type(model).__name__ == "OLS"


def is_left_out(name):
    return any(re.fullmatch(pattern.replace("*", ".*"), name) for pattern in LEFT_OUT)


def walk(got, want, data, path):
    """Compare two values, going into statsmodels' own objects. Returns how many were compared."""
    if isinstance(want, list) and want and type(want[0]).__module__.startswith("statsmodels"):
        return sum(walk(*pair, data, path) for pair in zip(got, want, strict=True))
    if not type(want).__module__.startswith("statsmodels"):
        same(got, want, path)
        return 1
    count = 0
    if hasattr(want, "params"):
        want.fvalue  # noqa: B018, as their f_pvalue has the clusters' df only after this
    for name in dir(want):
        if name.startswith("_") or is_left_out(name) or name == "results":
            continue
        if name in ELSEWHERE:
            assert callable(getattr(got, name))
        elif name != "cov_ratio" or want.results.cov_type == "nonrobust":
            values = [
                CALLS.get(name, lambda x, d, n=name: getattr(x, n))(x, data) for x in (got, want)
            ]
            count += walk(*values, data, f"{path}.{name}")
    return count


@pytest.mark.parametrize("design", DESIGNS)
def test_every_public_name(design, data):
    with warnings.catch_warnings(action="ignore"), quiet():
        got, want = (DESIGNS[design](library, data) for library in (smf, reference))
        want.summary()
        assert walk(got, want, data, "result") > 250


def test_what_is_left_out_is_short_and_really_absent(data):
    result = smf.ols("y ~ x + a", data).fit()
    objects = [result, result.model, result.model.data, result.get_influence()]
    assert 0 < len(LEFT_OUT) <= 15
    assert not [name for own in objects for name in dir(own) if is_left_out(name)]


def test_the_module_has_every_name_of_the_formula_interface():
    assert {name for name in dir(reference) if name[0] != "_"} <= set(dir(smf))
