"""The spellings of equations, and that no text does more than give a clear error."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, load, quiet

import betahat as bh

TRIAL = load("trial").rename(columns={"u": "dose (mg)"})
FIT = bh.ols("y ~ x * a + z + `dose (mg)`", TRIAL)


@pytest.mark.parametrize(
    "text",
    ["(x = 0), (z = 0)", "(x = 0, z = 0)", "((x) = 0); ((z = 0))", "(x), (z)", "(x + 0) * 2, z,"],
)
def test_brackets(text):
    close(FIT.f_test(text).statistic, FIT.f_test(np.eye(8)[[1, 4]]).statistic)


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("a[T.a2]:x", "x:a[T.a2]"),
        ("C(a)[T.a2]", "a[T.a2]"),
        ("Q('dose (mg)')", "`dose (mg)`"),
        ('Q("dose (mg)")', "`dose (mg)`"),
        ("`a`[T.a3]:Q('x')", "x:a[T.a3]"),
    ],
)
def test_one_coefficient_however_it_is_spelt(written, name):
    close(FIT.t_test(written)["estimate"], FIT.params[name])


@pytest.mark.parametrize("text", ["a[T.a2] - a[T.a1]", "x:a[T.a1] = 0"])
def test_the_reference_level_is_named(text):
    with pytest.raises(bh.ModelError, match="'a1' is the reference level of a"):
        FIT.t_test(text)


def test_a_level_that_does_not_exist_is_not_called_the_reference():
    with pytest.raises(bh.ModelError, match=r"Did you mean 'a\[T.a\d]'"):
        FIT.t_test("a[T.a9]")


@pytest.mark.parametrize("text", ["1e-320 * x >= 1", "x >= 1e308", "1e-299 * x = 1e299"])
def test_numbers_that_would_overflow(text):
    with pytest.raises(bh.ModelError, match="too far from 1"):
        FIT.restrict(text)


def test_a_test_refuses_an_inequality():
    with pytest.raises(bh.ModelError, match="alternative="):
        FIT.t_test("x >= 0")


PIECES = [
    "x",
    "z",
    "a[T.a2]",
    "x:a[T.a3]",
    "`dose (mg)`",
    "Q(",
    "0",
    "2.5",
    "1e308",
    "1e-320",
    "nan",
]
PIECES += [*"+-*/=<>≥(),;:[]`'. ^\\\n\0", ">=", "<=", "==", "log(", "exp(", "a"]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_result_or_a_clear_error(text):
    for call in (FIT.restrict, FIT.f_test):
        try:
            with quiet():
                assert str(call(text))
        except bh.BetahatError as error:
            assert str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("(" * 60 + "x" + ")" * 60, "50 deep"),
        ("-" * 60 + "x", "50 deep"),
        ("x" + "+x" * 100_000, "200,000 characters"),
        ("x," * 10_001, "limit is 10,000"),
    ],
    ids=lambda text: text[:12],
)
def test_beyond_the_limits(text, limit):
    with pytest.raises(bh.LimitError, match=limit):
        FIT.f_test(text)


@pytest.mark.parametrize(
    "text", ["(" * 49 + "x" + ")" * 49, "x" + "+x" * 20_000, "x," * 2_000], ids=lambda t: t[:6]
)
def test_within_the_limits(text):
    close(FIT.f_test(text).statistic, FIT.tvalues["x"] ** 2)


@pytest.mark.parametrize(
    "text",
    ["x = 1,000", "x = 1,5", "x = 1, 000", "x = 1,000 * z", "1,000 * x = 2", "x + 1,5 * z = 2"],
)
def test_a_comma_within_a_number_is_refused(text):
    for call in (FIT.t_test, FIT.f_test, FIT.restrict):
        with pytest.raises(bh.FormulaError, match="cannot be part of a number"):
            call(text)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("x=1,2*z=3", ["x = 1", "2 * z = 3"]),
        ("x=1,100*z=0", ["x = 1", "z = 0"]),
        ("x\n-z", ["x = z"]),
        ("x = 1\n-z", ["x + z = 1"]),
        ("x\n - z\n = 1", ["x - z = 1"]),
        ("x = 1\n-z + a[T.a2] = 0", ["x = 1", "a[T.a2] = z"]),
        ("\n  x = 1  \r\n\n  z = 2\n", ["x = 1", "z = 2"]),
        ("a[T.a2]\nx\n(z = 1)\n", ["a[T.a2] = 0", "x = 0", "z = 1"]),
        ("(x = 1\n-z = 2)", ["x = 1", "z = -2"]),
        ("x -\n z = 1", ["x - z = 1"]),
        ("x\n + z\n = 1", ["x + z = 1"]),
        ("(x\n - z) = 1", ["x - z = 1"]),
    ],
)
def test_where_an_equation_ends(text, meant):
    with quiet():
        close(FIT.f_test(text).to_frame(), FIT.f_test(meant).to_frame())


def test_a_line_that_may_or_may_not_continue_is_refused():
    with pytest.raises(bh.FormulaError, match="may continue the one before"):
        FIT.f_test("x = 1\n+z = 2")


def test_a_right_side_is_not_shared_in_silence():
    with pytest.warns(bh.BetahatWarning, match="a part without = is set to 0"):
        FIT.f_test("x, z = 1")


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a", [2, 3]),
        ("C(a) = 0", [2, 3]),
        ("a:x", [6, 7]),
        ("(a), z", [2, 3, 4]),
        (["a", "x:a"], [2, 3, 6, 7]),
    ],
)
def test_a_term_stands_for_its_coefficients(text, columns):
    close(FIT.f_test(text).to_frame(), FIT.f_test(np.eye(8)[columns]).to_frame())


@pytest.mark.parametrize(
    ("term", "written"), [("C(a, Sum)", "a"), ("C(a)", "C(a)"), ("poly(z, 3)", "poly(z,3)")]
)
def test_a_term_is_tested_as_in_the_anova(term, written):
    fit = bh.ols(f"y ~ x + {term}", TRIAL)
    close(fit.f_test(written).statistic, fit.anova(2)["statistic"].iloc[1])


def test_of_a_term_with_an_aliased_column_the_rest_is_tested():
    with quiet():
        fit = bh.ols("y ~ second + a", TRIAL.assign(second=1.0 * (TRIAL.a == "a2")))
    test = fit.f_test("a")
    assert test.df_num == 1
    assert "only what is estimable" in str(test)
    close(test.statistic, fit.anova(1)["statistic"]["a"])


def test_a_term_within_an_interaction_or_within_arithmetic():
    assert "part of x:a" in str(FIT.f_test("a"))
    with pytest.raises(bh.ModelError, match="can only stand alone"):
        FIT.f_test("a - x")
    with pytest.raises(bh.ModelError, match="no coefficient 'C"):
        FIT.f_test("C(x)")
