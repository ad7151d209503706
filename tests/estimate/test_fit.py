import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import SOLVERS, close, fit_case, load, quiet, r_cases, same_fit

import betahat as bh

HOUSES = "price ~ flr + rms + bdr + gar + st"


@pytest.mark.parametrize("solver", SOLVERS)
@r_cases("fit", "fit")
def test_equals_r(case, solver):
    fit = fit_case(case, solver=solver)
    assert fit.solver == solver
    for name in (
        "params",
        "bse",
        "sigma",
        "llf",
        "aic",
        "bic",
        "rsquared",
        "rsquared_adj",
        "fvalue",
    ):
        if name in case:
            close(getattr(fit, name), case[name])
    close(fit.conf_int(), case["conf_int"])
    close(fit.resid[:6], case["resid"])
    close(fit.fittedvalues[:6], case["fitted"])
    for kind in ("confidence", "prediction"):
        table = fit.predict_interval(load(case["data"]).iloc[[8, 1, 19]], kind, 0.1, weights=2)
        close(table[["estimate", "lower", "upper"]], case[kind])


def as_printed(got, printed):
    """Equal to the last digit that the text prints."""
    for value, text in zip(np.atleast_1d(got), printed.split(), strict=True):
        assert abs(value - float(text)) <= 0.5001 * 10.0 ** -len(text.partition(".")[2])


@pytest.mark.parametrize(
    ("data", "formula", "published"),
    [
        (
            "insurance",
            "premium ~ claims",
            {
                "params": "36.4286 0.05893",
                "bse": "5.038 0.011",
                "sigma": "5.961",
                "df_resid": "5",
                "rsquared": "0.845",
                "fvalue": "27.36",
                "condition_number": "1000.0",
            },
        ),
        (
            "telephones",
            "sqrt(mains) ~ sqrt(residents)",
            {"params": "1.301 0.5714", "bse": "4.280 0.0239"},
        ),
        (
            "telephones",
            "sqrt(mains) ~ 0 + sqrt(residents)",
            {"params": "0.578", "bse": "0.0097", "sigma": "4.26"},
        ),
        (
            "houses",
            HOUSES,
            {
                "params": "23.30 0.0170 5.01 -7.39 3.25 9.95",
                "sigma": "6.022",
                "df_resid": "20",
                "fvalue": "17.82",
            },
        ),
        (
            "houses",
            HOUSES + " - 1",
            {"params": "0.015 11.401 -12.519 3.040 9.413", "sigma": "7.94", "df_resid": "21"},
        ),
        ("collinear", "y1 ~ 0 + x1 + x2", {"params": "0.5996 2.4003", "condition_number": "802.7"}),
        ("salaries", "sal ~ edu + age", {"params": "-33.27 -1.28 2.25"}),
        (
            "two_responses",
            "y ~ x1 + x2",
            {"params": "0.316 -1.912 2.370", "ssr": "0.72096", "rsquared": "0.975"},
        ),
        (
            "two_responses",
            "z ~ x1 + x2",
            {
                "params": "0.666666666667 0.000000000000 1.333333333333",
                "ssr": "0.666666666667",
                "rsquared": "0.984",
            },
        ),
        (
            "anareg",
            "y ~ x",
            {
                "params": "1.456 1.0345",
                "sigma": "0.0423",
                "durbin_watson": "1.0926",
                "rsquared": "0.9874",
            },
        ),
    ],
)
def test_published_values(data, formula, published):
    fit = bh.ols(formula, load(data))
    for name, printed in published.items():
        as_printed(getattr(fit, name), printed)


def test_published_values_on_subsets(houses):
    as_printed(
        bh.ols(HOUSES, houses, subset=houses.index != 7).params,
        "28.22 0.029 2.076 -6.777 3.850 9.239",
    )
    as_printed(bh.ols("y ~ x", load("anareg")).bse["x"], "0.038965")
    with pytest.warns(bh.BetahatWarning, match="perfect"):
        close(bh.ols("sal ~ edu + age", load("salaries").drop(1)).params, [10, 0.5, 0.3], 1e-13)


def test_zero_weight_is_a_deleted_row(trial):
    weights = trial.w.where(trial.b != "b1", 0)
    fit = bh.ols("y ~ center(x) + b", trial, weights=weights)
    deleted = bh.ols("y ~ center(x) + b", trial[trial.b != "b1"], weights="w")
    same_fit(fit, deleted)
    assert fit.resid.index.equals(deleted.resid.index)
    assert fit.n_dropped == 0


@pytest.mark.parametrize(
    "right",
    ["x * a", "poly(x, 2) + standardize(z)", "bs(x, df=5) + cr(z, df=3, constraints='center')"],
)
def test_frequency_weight_is_a_repeated_row(trial, right):
    fit = bh.ols(f"y ~ {right}", trial, weights="w", freq_weights="n")
    repeated = bh.ols(f"y ~ {right}", trial.loc[trial.index.repeat(trial.n)], weights="w")
    same_fit(fit, repeated)
    close(fit.durbin_watson, repeated.durbin_watson)
    assert str(fit.summary()) == str(repeated.summary())


def test_offset_is_taken_from_the_response(trial):
    same_fit(
        bh.ols("y ~ x + offset(z) + offset(log(u))", trial), bh.ols("I(y - z - log(u)) ~ x", trial)
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("right", ["x + a", "0 + x"])
def test_many_responses_share_their_rows(trial, solver, right):
    trial.loc[3, "v"] = np.nan
    fits = bh.ols_many(f"y + v + log(z) ~ {right}", trial, solver=solver)
    assert list(fits) == ["y", "v", "log(z)"]
    for name, fit in fits.items():
        alone = bh.ols(f"{name} ~ {right}", trial.drop(3))
        same_fit(fit, alone)
        close(fit.resid, alone.resid)
        assert fit.formula == alone.formula


def test_r_squared_is_centred_whenever_the_constant_is_spanned(trial):
    usual = bh.ols("y ~ c + x", trial)
    indicators = trial.assign(c1=1.0 * (trial.c == "c1"), c2=1.0 * (trial.c == "c2"))
    for formula in ("y ~ 0 + c + x", "y ~ 0 + x + c", "y ~ 0 + c1 + x + c2"):
        fit = bh.ols(formula, indicators)
        close([fit.rsquared, fit.fvalue, fit.df_model], [usual.rsquared, usual.fvalue, 2])
        assert "are centred" in str(fit.summary())
    fit = bh.ols("y ~ 0 + x", trial)
    assert "uncentred" in str(fit.summary())
    close([fit.centered_tss, fit.ess + fit.ssr], [trial.y.var() * 119, (trial.y**2).sum()])


@pytest.mark.parametrize("solver", SOLVERS)
class TestDegenerate:
    def test_perfect_fit(self, trial, solver):
        with pytest.warns(bh.BetahatWarning, match="perfect"):
            fit = bh.ols("I(0.1 + 0.3 * x - z / 7) ~ x + z", trial, solver=solver)
        close(fit.params, [0.1, 0.3, -1 / 7])
        assert (fit.rsquared, fit.ssr, fit.bse.max()) == (1, 0, 0)
        assert np.isnan([*fit.pvalues, fit.fvalue, fit.llf, fit.durbin_watson]).all()
        assert "perfect" in str(fit.summary())

    def test_constant_response(self, trial, solver):
        with quiet():
            fit = bh.ols("y ~ x", trial.assign(y=0.1), solver=solver)
        close(fit.params, [0.1, 0])
        assert np.isnan(fit.rsquared)
        assert "constant" in str(fit.summary())

    def test_more_columns_than_rows(self, trial, solver):
        with pytest.warns(bh.BetahatWarning) as caught:
            fit = bh.ols("y ~ x + z + u + v", trial[:3], solver=solver)
        assert "more columns than rows" in str(caught[0].message)
        assert (fit.aliased, fit.df_resid) == (["u", "v"], 0)
        close(fit.fittedvalues, trial.y[:3])
        assert np.isnan([*fit.bse, *fit.conf_int()["lower"], fit.sigma, fit.rsquared_adj]).all()
        assert "No residual degrees" in str(fit.summary())

    def test_mean_only_and_empty(self, trial, solver):
        mean, empty = (bh.ols(f"y ~ {right}", trial, solver=solver) for right in "10")
        close([*mean.params, *mean.bse, mean.rsquared], [trial.y.mean(), trial.y.sem(), 0])
        close([empty.ssr, empty.df_resid], [(trial.y**2).sum(), 120])
        close(empty.predict_interval(trial[:2]), np.zeros((2, 4)))
        for fit in (mean, empty):
            assert np.isnan(fit.fvalue)
            assert "no F test" in str(fit.summary())
            assert list(fit.anova().to_frame().index) == ["Residuals"]


def test_a_fit_never_changes(trial):
    weights, k, columns = (
        trial.w.to_numpy(copy=True),
        np.array([2.0]),
        {"y": trial.y.to_numpy(copy=True)},
    )
    original = trial.copy()
    fit, other = (
        bh.ols("y ~ I(x * k[0]) + a", trial.drop(columns="k"), weights=weights),
        bh.ols("y ~ 1", columns),
    )
    whole = bh.ols("y ~ x + a", trial)
    trial.loc[:, ["x", "y", "z"]] = 0.0
    trial.loc[:50, "a"] = "a3"
    weights[:], k[:], columns["y"][:] = 1, 5, 0
    params = fit.params
    params.iloc[0], params.index.name = 99, "renamed"
    fresh = bh.ols("y ~ I(x * 2) + a", original, weights="w")
    close(fit.params, fresh.params)
    close(fit.predict(original), fresh.fittedvalues)
    close(fit.robust().bse, fresh.robust().bse)
    close(other.resid, original.y - original.y.mean())
    same_fit(whole.update(". ~ . + z"), bh.ols("y ~ x + a + z", original))
    assert fit.params.index.name is None


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ x + z", ". ~ . - z", "y ~ x"),
        ("y ~ x + z", "log(.) ~ . + a", "log(y) ~ x + z + a"),
        ("y ~ x + z", "~ . * c", "y ~ x + z + c + x:c + z:c"),
        ("y ~ 0 + x + offset(z)", "v ~ . + u", "v ~ 0 + x + u + offset(z)"),
        ("y ~ 0 + x", ". ~ . + 1", "y ~ x"),
        ("y ~ 1", ". ~ . + I(x * .5)", "y ~ I(x * .5)"),
        ("y ~ a * c", ". ~ . - c:a", "y ~ a + c"),
        ("y ~ x", ". ~ z", "y ~ z"),
    ],
)
def test_update(trial, old, change, new):
    options = {"weights": trial.w, "subset": trial.u > 150, "solver": "svd"}
    fit = bh.ols(old, trial, **options).update(change)
    assert (fit.formula, fit.solver) == (new, "svd")
    same_fit(fit, bh.ols(new, trial, **options))


def test_update_keeps_what_was_done_to_the_fit(trial):
    fit = (
        bh.aov("y ~ k + I(x) + I(z)", trial)
        .restrict("I(x) = I(z)")
        .robust("cluster", groups=trial.firm)
    )
    want = bh.ols("y ~ C(k) + I(x + z) + C(n)", trial).robust("cluster", groups="firm")
    close(fit.update(". ~ . + n").bse.drop("I(z)"), want.bse)
    with pytest.raises(bh.ModelError, match=r"involve 'I\(z\)'"):
        fit.update(". ~ . - I(z)")
    with pytest.raises(bh.FormulaError, match="no column 'zz'"):
        fit.update(". ~ . - zz")
    same_fit(
        bh.ols("y ~ x", trial, weights="w").update(". ~ .", trial[:50]),
        bh.ols("y ~ x", trial[:50], weights="w"),
    )


@r_cases("fit", "gls")
def test_gls_equals_r(case, trial):
    lags = np.abs(np.subtract.outer(*[np.arange(120)] * 2))
    sigma = case["rho"] ** lags * np.sqrt(np.outer(trial.z, trial.z))
    fit = bh.gls("y ~ x + a", trial, 7 * sigma)
    for name in ("params", "bse", "llf"):
        close(getattr(fit, name), case[name])
    close(fit.resid, trial.y - fit.design_matrix() @ fit.params)
    shuffled = (
        pd.DataFrame(sigma).sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    )
    same_fit(bh.gls("y ~ x + a", trial, 7 * shuffled), fit)
    trial.loc[0, "x"] = np.nan
    same_fit(bh.gls("y ~ x", trial, sigma), bh.gls("y ~ x", trial[1:], sigma[1:, 1:]))


def test_diagonal_gls_is_weighting(trial):
    for sigma in ("z", trial.z, np.diag(trial.z)):
        same_fit(bh.gls("y ~ x", trial, sigma), bh.ols("y ~ x", trial, weights=1 / trial.z))


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (np.ones((120, 120)), "not positive definite"),
        (np.arange(120), "variance in row 0"),
        (np.tri(120), "symmetric"),
        (np.eye(5), "120 rows"),
        (np.ones((120, 3)), "shape"),
    ],
)
def test_gls_refuses_a_bad_covariance(trial, sigma, message):
    with pytest.raises(bh.DataError, match=message):
        bh.gls("y ~ x", trial, sigma)


def test_warnings_point_at_the_caller(trial):
    with pytest.warns(bh.BetahatWarning, match="'twin'") as caught:
        bh.ols("y ~ u + k + twin", trial)
    assert [warning.filename for warning in caught] == [__file__]


def test_import_is_light():
    heavy = "scipy.stats", "matplotlib", "dask", "polars", "tqdm"
    code = f"import sys, betahat; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_datasets():
    assert {"houses", "peas"} < set(bh.datasets.names())
    for name in bh.datasets.names():
        assert all(column in bh.datasets.describe(name) for column in bh.datasets.load(name))
    with pytest.raises(bh.DataError, match="Did you mean 'houses'"):
        bh.datasets.load("house")


def test_with_one_slope_the_f_test_is_its_t_test(trial):
    for fit in (bh.ols("y ~ z", trial), bh.ols("y ~ z", trial).robust("cluster", groups="firm")):
        close(fit.f_pvalue, fit.pvalues["z"])
