"""Splines, polynomials and scale."""

import math
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, load, quiet, r_cases, same_fit

import betahat as bh

TRIAL = load("trial").assign(floored=lambda d: d.x.clip(9.5), capped=lambda d: d.x.clip(upper=10.5))


def columns(term, x):
    with quiet():
        fit = bh.ols(f"y ~ 0 + {term}", {"x": x, "y": np.cos(np.arange(len(x)))})
    return fit.design_matrix().to_numpy()


def in_chunks(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


@r_cases("bases", "bases")
def test_bases_are_rs(case, tmp_path):
    with quiet():
        fit = bh.ols(case["formula"], TRIAL, trusted=False)
        chunked = bh.ols(case["formula"], in_chunks(TRIAL, 25))
    close(fit.design_matrix()[:6], case["columns"])
    close(fit.params, case["params"], 1e-9)
    fit.save(tmp_path / "fit.json")
    for each in (fit, chunked, bh.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        close(each.predict(case["new"]), case["predicted"], 1e-9)


@pytest.mark.parametrize("degree", [21, 25, 100])
def test_a_spline_of_high_degree_is_bernsteins_basis(degree):
    x = np.linspace(0, 1, 150)
    want = [float(math.comb(degree, k)) * x**k * (1 - x) ** (degree - k) for k in range(degree + 1)]
    close(columns(f"bs(x, df={degree}, degree={degree})", x), np.transpose(want[1:]))


@given(st.integers(0, 5), st.integers(1, 6), st.booleans())
def test_bs_is_patsys(degree, knots, intercept):
    x, df = TRIAL.x.to_numpy(), degree + knots + intercept
    term = f"bs(x, df={df}, degree={degree}, include_intercept={intercept})"
    close(columns(term, x), patsy.bs(x, df=df, degree=degree, include_intercept=intercept))


@pytest.mark.parametrize("constraints", [None, "center", [[1, 2, 3, 4, 5, 6], [0, 1, 0, 1, 0, 0]]])
def test_te_is_patsys(constraints):
    x, term = TRIAL.x.to_numpy(), f"te(cr(x, df=3), cc(x, df=2), constraints={constraints!r})"
    close(columns(term, x), patsy.dmatrix(f"0 + {term}", {"x": x}))


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_ns_spans_what_cr_does_in_any_unit(unit):
    knots = [9 * unit, 11 * unit]
    natural = bh.ols(f"y ~ ns(x, knots={knots})", TRIAL.assign(x=TRIAL.x * unit))
    close(natural.fittedvalues, bh.ols("y ~ 0 + cr(x, knots=[9, 11])", TRIAL).fittedvalues)


def test_ns_treats_a_knot_at_either_bound_alike():
    with pytest.warns(bh.BetahatWarning, match="aliased"):
        one, other = (bh.ols(f"y ~ ns({x}, 4)", TRIAL) for x in ("capped", "-capped"))
    close(one.fittedvalues, other.fittedvalues)


@pytest.mark.parametrize("term", ["ns(x, 4)", "poly(x, z, degree=2)", "scale(x, center=5)"])
def test_counts_are_repeated_rows(term):
    repeated = TRIAL.loc[TRIAL.index.repeat(TRIAL.n)]
    same_fit(bh.ols(f"y ~ {term}", TRIAL, freq_weights="n"), bh.ols(f"y ~ {term}", repeated))


def test_one_is_a_number_in_rs_scale_and_a_flag_in_patsys():
    x = TRIAL.x.to_numpy()
    close(columns("scale(x, center=1, scale=FALSE)", x)[:, 0], x - 1)
    close(columns("scale(x, center=2, scale=1)", x)[:, 0], x - 2)
    close(columns("scale(x, 1, 2)", x)[:, 0], (x - 1) / 2)
    close(columns("scale(x, 1, 1)", x)[:, 0], patsy.scale(x, 1, 1))


def test_scale_without_centring_says_that_it_is_patsys():
    with pytest.warns(bh.BetahatWarning, match="root mean square"):
        fit = bh.ols("y ~ scale(x, center=False)", TRIAL)
    close(fit.design_matrix().iloc[:, 1], patsy.scale(TRIAL.x, center=False))


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ("ns(x, knots=[9, 99])", bh.FormulaError, "99.0, outside the range"),
        ("ns(x, 5, knots=[9])", bh.FormulaError, "only one of df= and knots="),
        ("ns(x, 1, intercept=True)", bh.FormulaError, "at least 2"),
        ("ns(x * 0, 2)", bh.DataError, "range of values"),
        ("ns(x, 3, Boundary_knots=[50, 60])", bh.DataError, "no value lies between"),
        ("ns(x, 3, Boundary_knots=5)", bh.FormulaError, "two numbers"),
        ("bs(x, knots=[np.nan])", bh.FormulaError, "finite"),
        ("bs(x, degree=0)", bh.FormulaError, "df= or knots="),
        ("bs(x, 4, lower_bound=99)", bh.FormulaError, "in order"),
        ("bs(x, degree=501)", bh.LimitError, "limit is 500"),
        ("ns(x, 501)", bh.LimitError, "limit is 500"),
        ("te(x, z, constraints=[1, 2])", bh.FormulaError, "must have 1 columns"),
        ("cr(x, 2)", bh.FormulaError, "needs an inner knot"),
        ("poly(x, 501)", bh.LimitError, "limit is 500"),
        ("poly(x, z, v, degree=50)", bh.LimitError, "10,000 columns"),
        ("poly(x, 500, raw=True)", bh.LimitError, "overflow"),
        ("poly(x, z)", bh.FormulaError, r"poly\(x, z, degree=2\)"),
        ("poly(x, k, degree=3)", bh.DataError, "there are 3"),
        ("scale(x, center=[1, 2])", bh.FormulaError, "one finite number"),
    ],
)
def test_refusals(term, error, message):
    with pytest.raises(error, match=message):
        bh.ols(f"y ~ {term}", TRIAL)


def test_the_highest_degree_works_where_the_values_allow_it():
    x = np.cos(np.pi * (np.arange(501) + 0.5) / 501)  # Chebyshev's polynomials are orthogonal here
    want = np.sqrt(2 / 501) * np.cos(np.outer(np.arccos(x), np.arange(1, 501)))
    close(columns("poly(x, 500)", x), want, atol=1e-9)


@pytest.mark.parametrize("x", [np.linspace(0, 1, 520), np.geomspace(1, 1e6, 520)])
def test_a_degree_beyond_double_precision_is_a_limit_whose_advice_works(x):
    data = {"x": x, "y": np.sin(x)}
    with pytest.raises(bh.LimitError, match="double precision") as caught:
        bh.ols("y ~ poly(x, 500)", data)
    degree = int(str(caught.value).partition("at most ")[2].partition(",")[0])
    basis = bh.ols(f"y ~ 0 + poly(x, {degree})", data).design_matrix()
    close(basis.T @ basis, np.eye(degree), atol=1e-5)


def test_an_outlier_that_spoils_polynomial_coefficients_is_warned_of():
    data = TRIAL.assign(x=TRIAL.x.mask(TRIAL.index == 0, 1e4))
    with pytest.warns(bh.BetahatWarning, match="Rounding spoils the coefficients"):
        fit = bh.ols("y ~ poly(x, 6)", data)
    close(fit.ssr, bh.ols("y ~ poly(x, 5)", data[1:]).ssr, 1e-4)


@pytest.mark.parametrize("size", [1, 100, 700])
def test_the_limit_on_distinct_values_is_exact(size, monkeypatch):
    monkeypatch.setattr("betahat.limits.SPLINE_DISTINCT_VALUES", limit := 40 if size == 1 else 1000)
    x = np.arange(limit + 1.0)
    data = pd.DataFrame({"x": x, "y": np.sin(x)})
    with pytest.raises(bh.LimitError, match="distinct"):
        bh.ols("y ~ bs(x, df=4)", in_chunks(data, size))
    twice = pd.concat([data[1:]] * 2)
    same_fit(bh.ols("y ~ bs(x, df=4)", in_chunks(twice, size)), bh.ols("y ~ bs(x, df=4)", twice))


def test_too_many_distinct_values_stop_the_reading(monkeypatch):
    monkeypatch.setattr("betahat.limits.SPLINE_DISTINCT_VALUES", 1000)
    read = []

    def chunks():
        for start in range(0, 5000, 100):
            read.append(start)
            yield {"x": np.arange(start, start + 100.0), "y": np.ones(100)}

    with pytest.raises(bh.LimitError, match="distinct"):
        bh.ols("y ~ ns(x, 4)", chunks)
    assert max(read) == 1000
