"""Real statsmodels results from our fits, and a plain Fit's answers to statsmodels' names."""

import copy
import inspect
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from statsmodels_support import reference, same, sm
from support import close, quiet

import betahat as bh
import betahat.compat as smf

ADVICE = "import betahat.compat as smf"


def test_tools_that_check_the_type_accept_the_hand_over(data):
    formula = "patchy ~ center(x) * a + z"
    got, want = smf.ols(formula, data).fit().to_statsmodels(), reference.ols(formula, data).fit()
    assert type(got) is type(want)
    for read in (
        lambda r: [r.params, r.pvalues, r.resid, r.rsquared, r.predict(data)],
        lambda r: sm.stats.linear_reset(r).pvalue,
        lambda r: sm.stats.linear_rainbow(r),
        lambda r: sm.stats.anova_lm(r, typ=2),
        lambda r: pickle.loads(pickle.dumps(r)).predict(data),
    ):
        same(read(got), read(want))


def test_stargazer(data):
    stargazer = pytest.importorskip("stargazer.stargazer")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.firm}}
    ours, theirs = (own.ols("y ~ x + a", data).fit(**options) for own in (smf, reference))
    got, want = (
        stargazer.Stargazer([own]).render_latex() for own in (ours.to_statsmodels(), theirs)
    )
    assert got == want


@pytest.mark.parametrize(
    "make",
    [
        lambda d: bh.ols("log(w) ~ poly(x, 2) + factor(firm) + I(z^2)", d),
        lambda d: bh.ols("y ~ relevel(a, 'q') * x + C(firm, Sum, ref=3)", d),
        lambda d: bh.aov("patchy ~ firm + a", d, weights="w").robust("HC3"),
        lambda d: bh.ols("y ~ x + a", d, freq_weights="k").robust("cluster", groups="firm"),
        lambda d: bh.gls("y ~ x", d, np.eye(len(d)) + 0.1 * np.outer(d.w, d.w)),
    ],
)
def test_a_plain_fit_is_handed_over_with_its_own_tests(make, data):
    fit = make(data)
    real = fit.to_statsmodels()
    for name in ("params", "bse", "pvalues"):
        close(getattr(real, name)[fit.params.index], getattr(fit, name))
    close([real.llf, real.nobs, real.fvalue], [fit.llf, fit.nobs, fit.fvalue])
    close(real.predict(data), fit.predict(data))


@pytest.mark.parametrize("formula", ["y ~ center(x) + gappy", "y ~ bs(x, df=5)"])
def test_an_unpickled_hand_over_has_the_same_centres_and_knots(formula, data):
    fit = bh.ols(formula, data, subset=data.firm > 1)
    real = pickle.loads(pickle.dumps(fit.to_statsmodels()))
    close(real.predict(data.loc[fit.resid.index]), fit.fittedvalues)


@pytest.mark.parametrize(
    "make",
    [
        lambda d: bh.aov("y ~ period", d[d.period < 2].replace({"period": {1: 5}})),
        lambda d: bh.ols("y ~ log(w) + poly(x, 2) + relevel(a, 'q')", d),
        lambda d: bh.ols("y ~ I(x - mean(x)) + a", d, subset=d.firm > 1).robust("HC1"),
        lambda d: smf.ols("patchy ~ center(x) + a", d).fit(),
        lambda d: bh.ols("y ~ center(x) * C(a, Sum)", d),
        lambda d: bh.ols("y ~ log(w) + C(a, Treatment('q'))", d),
        lambda d: bh.ols("y ~ ordered(cut(w, 3)) + C(a, contr.helmert, how.many=1)", d),
        lambda d: smf.ols("y ~ center(x) + C(a, Helmert)", d).fit(),
    ],
)
def test_a_hand_over_predicts_the_same_however_often_it_is_pickled(make, data):
    real, new = make(data).to_statsmodels(), data[data.period == 0].assign(period=[0, 5] * 3)
    restored = copy.deepcopy(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(real)))))
    assert type(restored.model.data) is type(real.model.data)
    same([restored.predict(new), restored.bse], [real.predict(new), real.bse])


@pytest.mark.parametrize("keeps_data", [True, False])
def test_an_unpickled_result_describes_its_own_contrasts(data, keeps_data):
    result = smf.ols("y ~ C(a, Sum) * x", data).fit()
    expected = result.model.exog
    if not keeps_data:
        result.remove_data()
    close(patsy.dmatrix(pickle.loads(pickle.dumps(result)).model.data.design_info, data), expected)


def test_a_hand_over_that_patsy_reads_alike_is_pickled_without_betahat(data):
    fit = bh.ols("y ~ np.log(w) * a", data)
    content = pickle.dumps(fit.to_statsmodels())
    assert b"betahat" not in content
    close(pickle.loads(content).predict(data), fit.fittedvalues)


def test_aliased_columns_are_left_out_of_the_hand_over(data):
    with quiet():
        fit = bh.ols("y ~ x + I(2 * x) + z", data)
    with pytest.warns(bh.BetahatWarning, match="left out"):
        same(fit.to_statsmodels().bse, fit.bse.dropna())


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda d: bh.ols("y ~ x + z", d).restrict("x = z"), "restrictions"),
        (lambda d: bh.ols("y ~ x + z", d).restrict("x >= -9"), "restrictions"),
        (lambda d: bh.ols("y ~ x + offset(z)", d), "offset"),
        (lambda d: bh.ols("y ~ x | firm", d), "absorbed"),
        (lambda d: bh.ols("y ~ x", lambda: iter([d])), "chunks"),
    ],
)
def test_what_statsmodels_cannot_hold_is_refused(make, text, data):
    with pytest.raises(bh.ModelError, match=text):
        make(data).to_statsmodels()


@pytest.mark.filterwarnings("ignore")
def test_each_name_and_keyword_that_a_fit_lacks_names_both_ways(data):
    fit, theirs = bh.ols("y ~ x", data), reference.ols("y ~ x", data).fit()
    for own in (theirs._results, theirs.model):
        for name in (name for name in dir(own) if name[0] != "_" and name not in dir(fit)):
            assert not hasattr(fit, name)
            with pytest.raises(AttributeError, match=rf"use (fit|bh)\..*{ADVICE}"):
                getattr(fit, name)
        for name in (name for name in dir(fit) if name[0] != "_" and hasattr(own, name)):
            if inspect.ismethod(method := getattr(own, name)):
                ours = {*inspect.signature(getattr(fit, name)).parameters, "args", "kwargs"}
                for keyword in set(inspect.signature(method).parameters) - ours:
                    with pytest.raises(TypeError, match=rf"here, use .*{ADVICE}"):
                        getattr(fit, name)(**{keyword: None})


@pytest.mark.parametrize("options", [{"cov_type": "hac-panel"}, {"use_t": False}])
def test_options_of_fit_that_only_compat_has(options, data):
    with pytest.raises(bh.BetahatError, match=ADVICE):
        bh.ols("y ~ x", data).fit(**options)


def test_a_misspelling_gets_a_suggestion(data):
    with pytest.raises(AttributeError, match="Did you mean 'rsquared'"):
        bh.ols("y ~ x", data).r_squared  # noqa: B018


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x + z", "y ~ np.log(w) + a"])
@pytest.mark.parametrize("form", [pd.Series, dict, np.array, list])
def test_coefficients_are_not_a_row_to_predict(formula, form, data):
    fit = bh.ols(formula, data)
    with pytest.raises(bh.DataError, match=f"coefficients.*{ADVICE}"):
        fit.predict(form(fit.params))


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x + z"])
def test_a_row_still_is(formula, data):
    fit = bh.ols(formula, data)
    for row in (data[["x", "z"]].iloc[0], fit.design_matrix().iloc[0]):
        close(fit.predict(row), fit.fittedvalues.iloc[0])
