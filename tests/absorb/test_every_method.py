"""Whatever takes a fit gives an absorbed one the answer of the model with indicators, or refuses.

A new method of `Fit`, or function of fits, is called here without arguments until it has a row.
"""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from support import close, load, quiet

import betahat as bh
from betahat.models.linear.plots import LINEAR_PLOTS as KINDS

PANEL = load("panel").astype({"year": str})
LEFT = "x * a + z + b + a:b"
NEW = PANEL[::9].assign(x=lambda own: own.x + 1)


def smaller(fit):
    return fit.update(". ~ . - z - x:a")


def reloaded(fit, path="fit.json"):
    fit.save(path)
    return bh.load(path)


def use(fit):
    return [fit.params, fit.bse, fit.df_resid, fit.rsquared, fit.predict(NEW)]


CALLS = {
    "anova": lambda fit: [fit.anova(kind) for kind in (3, 2, 1)],
    "anova_lm": lambda fit: bh.anova_lm(fit, typ=2, robust="hc1"),
    "binding": lambda fit: len(fit.restrict("z >= 0, x <= 9").binding),
    "calibrate": lambda fit: fit.calibrate([1.0]),
    "cell_means": lambda fit: fit.cell_means("a"),
    "check": lambda fit: fit.check()["statistic"][["normality"]],
    "chow_test": lambda fit: fit.chow_test("b"),
    "compare": lambda fit: [
        bh.compare(fit, smaller(fit)),
        bh.compare(fit, fit.restrict("x = 1"), fit.restrict("x = 1, z = 0")),
        bh.compare(fit, fit.update("y ~ x + a + C(region)")),
        bh.compare(fit, fit.update("y ~ x + a | region")),
        bh.compare(reloaded(fit), reloaded(smaller(fit))),
    ],
    "contrast": lambda fit: fit.contrast("a", "poly", by="b"),
    "dunnett": lambda fit: fit.dunnett("a"),
    "f_test": lambda fit: [own.f_test("x = 1, z = 0") for own in (fit, fit.robust("HC0"))],
    "fit": lambda fit: fit.fit(cov_type="HC1").bse,
    "influence": lambda fit: [fit.influence(), fit.influence().dfbetas, fit.influence().flagged()],
    "marginal_means": lambda fit: fit.marginal_means("a"),
    "model_table": lambda fit: bh.model_table([fit, smaller(fit)]),
    "multipliers": lambda fit: fit.restrict("x + z = 1").multipliers,
    "pairwise": lambda fit: [fit.pairwise("a"), fit.pairwise("a", slope="x")],
    "predict": lambda fit: [fit.predict(), fit.predict(NEW)],
    "predict_interval": lambda fit: [
        fit.predict_interval(),
        fit.restrict("x = z").predict_interval(NEW, "prediction", weights="w"),
    ],
    "restrict": lambda fit: [
        *(use(fit.restrict(text)) for text in ("x + z = 1", "z >= 0")),
        fit.restrict("x = z").fvalue,
        fit.restrict("x = z").robust("HC1").bse,
    ],
    "restriction_test": lambda fit: fit.restrict("x + z = 1").restriction_test,
    "robust": lambda fit: [
        fit.robust("HC0").cov_params(),
        fit.robust("HAC", maxlags=2).bse,
        fit.robust("cluster", groups=[PANEL.index % 11, PANEL.index % 13]).bse,
    ],
    "save": lambda fit: [use(reloaded(fit)), use(reloaded(fit).restrict("x = 2"))],
    "simple_effects": lambda fit: fit.simple_effects("a", "b"),
    "slopes": lambda fit: fit.slopes("x", by="a"),
    "t_test": lambda fit: fit.t_test("x + 2 * z = 1"),
    "update": lambda fit: use(fit.update("log(.) ~ . + I(z**2) - a:b")),
    "(pickle)": lambda fit: (copy := pickle.loads(pickle.dumps(fit))).resid + smaller(copy).resid,
    "(HC3)": lambda fit: fit.update(". ~ .", PANEL[PANEL.worker > "w02"]).robust().bse,
    "(letters)": lambda fit: fit.pairwise("a").letter_table(),
    "(no difference)": lambda fit: fit.contrast("a", {"mean": [1, 1, 1]}),
    "(ratios)": lambda fit: fit.update("log(.) ~ .").pairwise("a", scale="response"),
    "(roots)": lambda fit: fit.update("sqrt(.) ~ .").pairwise("a", scale="response"),
    "(robust F)": lambda fit: fit.robust("HC1").fvalue,
    "(robust bands)": lambda fit: fit.robust("HC1").predict_interval(NEW),
}
NEVER = {
    "best_subsets", "box_cox", "collinearity", "condition_number", "correlations", "effects",
    "lack_of_fit", "marginal_means", "ridge", "stepwise", "to_statsmodels", "worksheet",
    "aliases", "calibrate", "chow_test", "lenth", "stationary_point",
    "(letters)", "(no difference)", "(roots)", "(robust F)", "(robust bands)",
}  # fmt: skip
NEED_LEVERAGE = {"cross_validate", "hat_matrix", "influence", "predict_interval", "(HC3)"}
PLOTS_OF_LEVERAGE = {"influence", "leverage", "cooks_d"}
# These have no counterpart in the model with indicators, and tests of their own.
APART = {"aliased", "fixed_effects", "formula", "plot", "rsquared_within", "steps", "terms"}
FUNCTIONS = [
    name
    for name in bh.__all__
    if inspect.isfunction(function := getattr(bh, name))
    and {"fit", "fits"} & set(inspect.signature(function).parameters)
]
NAMES = {*(name for name in dir(bh.Fit) if not name.startswith("_")), *FUNCTIONS, *CALLS} - APART


def call(name, fit):
    if name in CALLS:
        return CALLS[name](fit)
    if name in FUNCTIONS:
        return getattr(bh, name)(fit)
    found = getattr(fit, name)
    return found() if callable(found) else found


def agrees(got, want):
    """In all that ``got`` has; the model with indicators has more coefficients and terms."""
    if isinstance(got, list):
        for pair in zip(got, want, strict=True):
            agrees(*pair)
    elif isinstance(got, bh.Table):
        assert str(got)
        agrees(got.to_frame(), want.to_frame())
    elif isinstance(got, pd.DataFrame):
        close(got, want.loc[got.index, got.columns], 1e-8, atol=1e-10)
    elif isinstance(got, pd.Series):
        close(got, want.loc[got.index], 1e-8, atol=1e-10)
    elif isinstance(got, str):
        assert got == want
    else:
        close(got, want, 1e-9)


@pytest.fixture(scope="module", params=["worker", "worker + firm + year"])
def fits(request):
    with quiet():
        return [
            bh.ols(formula, PANEL, weights="w")
            for formula in (f"y ~ {LEFT} | {request.param}", f"y ~ {request.param} + {LEFT}")
        ]


@pytest.mark.parametrize("name", sorted(NAMES))
def test_it_equals_indicators_or_refuses(fits, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with quiet():
        if name in NEVER or (name in NEED_LEVERAGE and "firm" in fits[0].formula):
            with pytest.raises(bh.ModelError, match="absorbed factors"):
                call(name, fits[0])
        else:
            agrees(*(call(name, fit) for fit in fits))


@pytest.mark.parametrize("kind", KINDS)
def test_plots_draw_the_same_points_or_refuse(fits, kind):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    chosen = {"x": "z"} if kind in ("fit", "added_variable", "coefficients") else {}
    if kind in ("interaction", "marginal_means"):
        chosen = {"x": "a", "by": "b"}

    def points(fit):
        axes = fit.plot(kind, **chosen).axes[0]
        drawn = [line.get_xydata() for line in axes.lines]
        return np.vstack(drawn + [own.get_offsets() for own in axes.collections])

    several = "firm" in fits[0].formula
    try:
        with quiet():
            if kind in ("fit", "marginal_means") or (several and kind in PLOTS_OF_LEVERAGE):
                with pytest.raises(bh.ModelError, match="absorbed factors"):
                    points(fits[0])
            elif several and kind in ("qq", "scale_location"):  # of residuals over sigma alone
                scaled = (fits[0].resid * np.sqrt(PANEL.w) / fits[0].sigma).max()
                heights = points(fits[0])[:, 1]
                assert np.isclose(heights, scaled if kind == "qq" else np.sqrt(scaled)).any()
            else:
                close(*map(points, fits), 1e-7, atol=1e-8)
    finally:
        pyplot.close("all")


def test_models_that_are_not_nested_are_not_compared():
    large = bh.ols("y ~ x + z | worker", PANEL)
    for formula in ("y ~ x | firm", "y ~ x + firm", "y ~ b | worker"):
        for prepare in (lambda fit: fit, lambda fit: bh.ols(fit.formula, [PANEL])):
            with pytest.raises(bh.ModelError, match="not nested"):
                bh.compare(prepare(bh.ols(formula, PANEL)), prepare(large))
    assert bh.compare(bh.ols("y ~ x + z + worker", PANEL), smaller(large))["df"][2] == 1


def test_check_says_what_it_cannot_test(fits):
    frame, want = (fit.check().to_frame() for fit in fits)
    untested = frame["statistic"].isna()
    assert frame["reading"][untested].str.contains("absorbed factors").all()
    assert untested["outliers"] == ("firm" in fits[0].formula)
    if not untested["outliers"]:
        close(frame["p_value"]["outliers"], want["p_value"]["outliers"])


def test_the_reports_name_the_factors():
    fits = [bh.ols(f"y ~ x + z{bar}", PANEL) for bar in ("", " | worker", " | worker + firm:b")]
    lines = [line.split() for line in str(bh.model_table(fits)).splitlines()]
    assert ["Absorbed:", "worker", "no", "yes", "yes"] in lines
    assert ["Absorbed:", "firm:b", "no", "no", "yes"] in lines
    fit = fits[2].robust("cluster", groups="worker")
    text = " ".join(str(fit.summary()).split())
    assert "Absorbed: worker (40 levels), firm:b (20 levels)" in text
    assert f"Within R-squared: {fit.rsquared_within:.4g}" in text
    assert f"Within Wald F-statistic: {fit.f_test('x, z').statistic:.4g} on 2 and 39 DF" in text


def test_update_carries_the_bar():
    fit = bh.ols("y ~ x + a | worker", PANEL)
    for change, formula in {
        ". ~ . + z": "y ~ x + a + z | worker",
        ". ~ . | . + year": "y ~ x + a | worker + year",
        ". ~ . - a | firm": "y ~ x | firm",
    }.items():
        assert fit.update(change).formula == formula


def test_the_wrapper_for_statsmodels_scripts_refuses():
    compat = pytest.importorskip("betahat.compat")
    with pytest.raises(bh.BetahatError, match="absorb"):
        compat.ols("y ~ x | worker", PANEL).fit()


@pytest.mark.parametrize("options", [{}, {"weights": "w", "freq_weights": "n"}])
def test_one_factor_has_exact_influence_in_extreme_rows(options):
    data = PANEL.copy()
    data.loc[20, "x"], data.loc[50, "y"], data.loc[70, "w"] = 1e4, 1e5, 1e5
    fit, full = (bh.ols(f"y ~ x {sign} worker", data, **options) for sign in "|+")
    for name in ("influence", "hat_matrix"):
        agrees(call(name, fit), call(name, full))
