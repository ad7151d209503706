"""Two-stage least squares, against AER::ivreg and against regressions written out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, load, quiet, r_cases

import betahat as bh

MARKETS = load("markets")
WHOLE = MARKETS.dropna()
COVARIANCES = [
    None,
    {"kind": "HC3"},
    {"kind": "cluster", "groups": "town"},
    {"kind": "CR2", "groups": "town"},
    {"kind": "HAC", "maxlags": 2},
]


def under(covariance, fit):
    return fit if covariance is None else fit.robust(**covariance)


def numbers(fit):
    return [*fit.params, *fit.bse, *fit.instrument_tests().to_frame().to_numpy().ravel()]


@r_cases("iv", "iv")
def test_against_r(case):
    with quiet():
        fit = bh.iv(case["formula"], MARKETS, case["instruments"], weights=case["weights"])
        robust = fit.robust("HC1")
        for kind in ("cluster", "CR2"):
            if kind == "CR2" or "|" not in fit.formula:  # R counts nested indicators
                close(fit.robust(kind, groups="town").bse, case[kind.lower()], 1e-7)
    for name in ("params", "bse", "sigma", "rsquared"):
        close(getattr(fit, name), case[name], 1e-9)
    close(fit.resid[:6], case["resid"], 1e-8)
    close(robust.bse, case["hc1"], 1e-8)
    close(fit.instrument_tests()["statistic"], case["tests"], 1e-8)
    close(robust.instrument_tests()["statistic"], case["hc1_tests"], 1e-6)


@pytest.mark.parametrize("bar", ["", " | town + year"])
def test_chunks_counts_files_and_pickles_change_nothing(bar, tmp_path):
    data = MARKETS.assign(n=1 + MARKETS.index % 3)

    def fitted(source, **options):
        fit = bh.iv(f"y ~ x + g + d{bar}", source, "d ~ z1 + log(z2)", weights="w", **options)
        return fit.robust("cluster", groups="town")

    fit, chunked = (fitted(one, freq_weights="n") for one in (data, [data[::2], data[1::2]]))
    chunked.save(tmp_path / "fit.json")
    loaded = bh.load(tmp_path / "fit.json")
    repeated = fitted(data.loc[data.index.repeat(data.n)])
    for other in (chunked, loaded, repeated, pickle.loads(pickle.dumps(fit)).update(". ~ .")):
        close(numbers(other), numbers(fit), 1e-8)
        close(other.first_stage["d"].params, fit.first_stage["d"].params, 1e-8)
    close(chunked.anderson_rubin().to_frame(), fit.anderson_rubin().to_frame(), 1e-8)
    close(loaded.predict(data.drop(columns=["z1", "z2"])[:5]), fit.fittedvalues[:5])


def test_dask():
    dd = pytest.importorskip("dask.dataframe")
    fits = [
        bh.iv("y ~ x + d | town", data, "d ~ z1 + z2").robust("CR2", groups="town")
        for data in (MARKETS, dd.from_pandas(MARKETS, npartitions=2))
    ]
    close(*map(numbers, fits), 1e-8)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("bar", ["", " | town"])
def test_the_first_stages_and_wu_hausman_are_regressions(covariance, bar):
    with quiet():
        fit = bh.iv(f"y ~ x + d + treated{bar}", WHOLE, "d + treated ~ z1 + z2 + z3", weights="w")
        fit = under(covariance, fit)
    data, tests = WHOLE.assign(yes=1.0 * (WHOLE.treated == "yes")), fit.instrument_tests()
    assert list(fit.first_stage) == ["d", "treated[T.yes]"]
    for place, (name, stage) in enumerate(zip(["d", "yes"], fit.first_stage.values())):
        want = under(covariance, bh.ols(f"{name} ~ x + z1 + z2 + z3{bar}", data, weights="w"))
        for attribute in ("params", "bse", "resid", "rsquared"):
            close(getattr(stage, attribute), getattr(want, attribute), 1e-8)
        close(tests["p_value"].iloc[place], want.f_test("z1, z2, z3").pvalue, 1e-7)
        data[f"v{place}"] = want.resid
    control = bh.ols(f"y ~ x + d + treated + v0 + v1{bar}", data, weights="w")
    close(tests["p_value"]["Wu-Hausman"], under(covariance, control).f_test("v0, v1").pvalue, 1e-7)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("excluded", ["z1", "z1 + z2"])
def test_anderson_rubins_ends_are_where_the_test_just_rejects(covariance, excluded):
    fit = under(covariance, bh.iv("y ~ x + e + d | year", WHOLE, f"d ~ {excluded}", weights="w"))
    ((lower, upper),) = fit.anderson_rubin(0.1).to_frame().to_numpy()
    assert lower < fit.params["d"] < upper
    for end in (lower, upper):
        moved = WHOLE.assign(y=WHOLE.y - end * WHOLE.d)
        test = under(covariance, bh.ols(f"y ~ x + e + {excluded} | year", moved, weights="w"))
        close(test.f_test(excluded.split("+")).pvalue, 0.1, 1e-8)


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([0, 0.3, 2]), st.sampled_from(COVARIANCES[:2]))
def test_anderson_rubins_set_of_any_shape(seed, invalid, covariance):
    z1, z2, u, v = np.random.default_rng(seed).normal(size=(4, 30))
    d = (seed % 3) * 0.3 * z1 + u + v
    data = pd.DataFrame({"z1": z1, "z2": z2, "d": d, "y": d + u + invalid * z2})
    with quiet():
        table = under(covariance, bh.iv("y ~ d", data, "d ~ z1 + z2")).anderson_rubin()
    assert ("empty" in str(table)) == table.to_frame().empty
    assert ("unbounded" in str(table)) == np.isinf(table.to_frame()).any(axis=None)
    for b in (-1e4, -3, 0, 1, 2, 8):
        test = under(covariance, bh.ols("y ~ z1 + z2", data.assign(y=data.y - b * d)))
        inside = ((table["lower"] <= b) & (b <= table["upper"])).any()
        assert inside == (test.f_test("z1, z2").pvalue >= 0.05)


@pytest.mark.parametrize(
    ("right", "instruments", "exogenous"),
    [
        ("0 + x + d", "d ~ z1 + z2", "0 + x + z1 + z2"),
        ("0 + d", "d ~ judge", "0 + judge"),
        ("0 + treated + z2", "treated ~ z3 + z1", "0 + z2 + z3 + z1"),
        ("d * year", "d + d:year ~ z1 + z1:year", "z1 * year"),
        ("poly(d, 2) + g", "poly(d, 2) ~ poly(z1, 2) + z2", "g + poly(z1, 2) + z2"),
    ],
)
def test_any_coding_gives_the_projections_estimates(right, instruments, exogenous):
    x, z = (bh.ols(f"y ~ {side}", WHOLE).design_matrix().to_numpy() for side in (right, exogenous))
    basis = np.linalg.qr(z)[0]
    with quiet():
        fit = bh.iv(f"y ~ {right}", WHOLE, instruments)
    close(fit.params, np.linalg.lstsq(basis.T @ x, basis.T @ WHOLE.y, rcond=1e-15)[0], 1e-6)
    close(fit.sigma**2 * fit.df_resid, ((WHOLE.y - x @ fit.params) ** 2).sum(), 1e-8)
    for name, stage in fit.first_stage.items():
        column = x[:, fit.params.index.get_loc(name)]
        close(stage.fittedvalues, basis @ (basis.T @ column), 1e-7, 1e-10)


def test_variables_far_from_zero_keep_their_digits():
    data = WHOLE.assign(**{name: (WHOLE[name] * 1024).round() for name in ("y", "d", "z1")})
    far = data.assign(y=data.y + 2.0**40, d=data.d + 2.0**40, z1=data.z1 - 2.0**40)
    near, far = (bh.iv("y ~ x + d", one, "d ~ z1 + z2") for one in (data, far))
    close([far.params[1:], far.bse[1:]], [near.params[1:], near.bse[1:]], 1e-11)
    close(far.anderson_rubin().to_frame(), near.anderson_rubin().to_frame())


@pytest.mark.parametrize("covariance", COVARIANCES[:3])
def test_a_restriction_is_a_substitution(covariance):
    fit = under(covariance, bh.iv("y ~ x + d + e", MARKETS, "d + e ~ z1 + z2 + z3"))
    restricted = fit.restrict("e = -0.25")
    want = under(covariance, bh.iv("y ~ x + d + offset(-e / 4)", MARKETS, "d ~ z1 + z2 + z3"))
    close([restricted.params[:3], restricted.bse[:3]], [want.params, want.bse])
    close(restricted.resid, want.resid)
    close(restricted.restriction_test.pvalue, fit.t_test("e = -0.25")["p_value"])
    close(restricted.instrument_tests().to_frame(), fit.instrument_tests().to_frame())
    close(want.first_stage["d"].resid, fit.first_stage["d"].resid)


def test_a_column_that_instruments_itself_gives_least_squares():
    fit, want = bh.iv("y ~ x + d", WHOLE, "d ~ I(2 * d)"), bh.ols("y ~ x + d", WHOLE)
    close([fit.params, fit.bse], [want.params, want.bse])
    assert "fits exactly" in str(fit)


def test_weak_instruments_draw_a_warning():
    with pytest.warns(bh.BetahatWarning, match="weak: the first-stage F .* for d.*anderson_rubin"):
        fit = bh.iv("y ~ x + d", MARKETS, "d ~ w")
    assert "weak" in str(fit)
    twins = MARKETS.assign(twin=MARKETS.d + np.sin(MARKETS.index))
    with pytest.warns(bh.BetahatWarning, match="hardly tell d, twin apart"):
        bh.iv("y ~ x + d + twin", twins, "d + twin ~ z1 + z2")


def test_instruments_that_are_weak_only_once_clustered():
    fit = bh.iv("y ~ x + d", MARKETS.loc[MARKETS.index.repeat(30)], "d ~ w")
    with pytest.warns(bh.BetahatWarning, match="weak"):
        fit.robust("cluster", groups="town")


def test_an_endogenous_variable_within_an_exogenous_term():
    with (
        pytest.warns(bh.BetahatWarning, match="x:d is taken as exogenous"),
        pytest.warns(bh.BetahatWarning, match="weak"),
    ):
        bh.iv("y ~ x * d", MARKETS, "d ~ z1")


def test_the_response_is_no_instrument():
    with pytest.warns(bh.BetahatWarning, match="response"):
        fit = bh.iv("y ~ x + d", MARKETS, "d ~ z1 + y")
    close(fit.params, bh.iv("y ~ x + d", MARKETS, "d ~ z1").params)


def test_a_first_stage_of_a_factor_can_be_saved(tmp_path):
    (stage,) = bh.iv("y ~ x + treated", MARKETS, "treated ~ z3").first_stage.values()
    stage.save(tmp_path / "stage.json")
    close(bh.load(tmp_path / "stage.json").predict(MARKETS), stage.fittedvalues)


def test_a_factor_of_many_levels_is_the_absorbed_one():
    coded, absorbed = (
        bh.iv(formula, MARKETS, "d ~ z1 + z2").robust("HC1")
        for formula in ("y ~ x + d + town", "y ~ x + d | town")
    )
    close(coded.bse[["x", "d"]], absorbed.bse)
    close(coded.instrument_tests().to_frame(), absorbed.instrument_tests().to_frame(), 1e-8)


def test_redundant_columns_of_a_factor_are_left_out():
    data = MARKETS.assign(third=1.0 * (MARKETS.judge == "j3"))
    with pytest.warns(bh.BetahatWarning, match=r"left out.*judge\[T.j3]"):
        fit = bh.iv("y ~ third + d", data, "d ~ z1 + judge")
    assert fit.instrument_tests()["df"].tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    ("right", "instruments", "message"),
    [
        ("d + e", "d + e ~ z1", r"too few instruments: 2 endogenous columns \(d, e\) but 1"),
        ("g", "g ~ z1", "too few instruments"),
        ("d", "d ~ 1", "too few instruments"),
        ("x + d", "d ~ z1 + I(2 * x)", r"instrument I\(2 \* x\) adds nothing"),
        ("d", "d ~ z1 + I(z1 + 1)", r"instrument I\(z1 \+ 1\) adds nothing"),
        ("d | year", "d ~ z1 + I(year^2)", "year.*adds nothing.*absorbed"),
        ("d", "d ~ apart", "do not identify d"),
        ("x + d", "d ~ x + z1", "x is in the formula"),
        ("x + d", "d ~ d", "d is endogenous"),
        ("x", "d ~ z1", "endogenous d is not a term"),
        ("d", "z1 + z2", "third argument"),
        ("d", ["z1"], "third argument"),
        ("d", "d ~ z1 | town", "third argument"),
        ("d", "d ~ z9", "z9"),
    ],
)
def test_what_is_refused(right, instruments, message):
    data = MARKETS.assign(apart=bh.ols("z1 ~ d", MARKETS).resid)
    with pytest.raises(bh.BetahatError, match=message):
        bh.iv(f"y ~ {right}", data, instruments)


def test_anderson_rubin_needs_one_free_endogenous_column():
    with pytest.raises(bh.ModelError, match="one endogenous column"):
        bh.iv("y ~ d + e", MARKETS, "d + e ~ z1 + z2 + z3").anderson_rubin()
    with pytest.raises(bh.ModelError, match="under restrictions"):
        bh.iv("y ~ x + d", MARKETS, "d ~ z1").restrict("x = 1").anderson_rubin()
