"""Columns and names keep their meaning, in any dtype, spelling or scope."""

import numpy as np
import pytest
from support import close, load, same_fit

import betahat as bh
from betahat.inputs.formula.binding import find_variables

TRIAL = load("trial")
power = 1


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "float16"])
def test_narrow_floats_are_the_decimals_that_were_typed(dtype):
    wide = TRIAL.assign(d=np.tile([0.1, 0.2, 0.3, 0.7], 30))
    narrow = wide.astype({"d": dtype})
    for right in [
        "I(d > 0.2)", "I(d == 0.3)", "d.isin([0.1, 0.7])", "C(d, Treatment(0.2))", "floor(10 * d)",
        "cut(d, c(0, 0.2, 1))", "I(d %in% 0.2)", "d.map({0.1: 1, 0.2: 4, 0.3: 2, 0.7: 0})",
    ]:  # fmt: skip
        fit, want = bh.ols(f"y ~ {right}", narrow), bh.ols(f"y ~ {right}", wide)
        same_fit(fit, want)
        close(fit.predict(wide), want.predict(narrow))
    assert bh.aov("y ~ d", narrow).marginal_means("d").to_frame().index[1] == 0.2


def test_narrow_floats_keep_exact_dependences_and_old_levels():
    data = TRIAL.astype({"z": "float32"}).assign(d=np.tile(np.float32([0.1, 0.2]), 60))
    with pytest.warns(bh.BetahatWarning, match="aliased"):
        assert bh.ols("y ~ z + I(z * (z > 1)) + I(z * (z <= 1))", data).rank == 3
    fit = bh.ols("y ~ C(d)", data.astype({"d": float}))
    close(fit.predict(data), fit.fittedvalues)


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_narrow_float_means_the_same_whatever_rows_come_with_it(dtype):
    data = TRIAL.assign(d=np.linspace(90, 110, 120).round(2).astype(dtype))
    for right in ["I(d.clip(91) - 91)", "np.exp(d.clip(0) / 5)"]:
        want = bh.ols(f"y ~ a + {right}", data.astype({"d": float}))
        for source in (data, lambda: (data[:9], data[9:])):
            fit = bh.ols(want.formula, source)
            close(fit.predict(data[:9]), want.fittedvalues[:9])
            close(fit.marginal_means("a")["estimate"], want.marginal_means("a")["estimate"])


def test_a_small_jump_in_a_large_value_is_at_the_decimal():
    data = TRIAL.assign(d=np.tile(np.float32([0.1, 0.2, 0.3]), 40))
    column = bh.ols("y ~ I(1e7 + (d > 0.2))", data).design_matrix().iloc[:, 1]
    assert column.tolist() == [1e7, 1e7, 1e7 + 1] * 40


def test_a_narrow_float_equals_the_numbers_that_were_taken_from_it():
    data = TRIAL.assign(d=np.tile(np.float32([0.1, 0.2, 0.3]), 40))
    median, means = data.d.median(), data.groupby("d").z.mean()
    falling = data.d.unique().tolist()[::-1]

    def high(d):
        return d >= median

    for right, want in [
        ("I(d >= median)", data.d >= median),
        ("I(d >= np.float32(0.2))", data.d >= median),
        ("high(d)", high(data.d)),
        ("C(d, levels=falling)", data.d == falling[1]),
        ("d.map(means)", data.d.map(means)),
    ]:
        close(bh.ols(f"y ~ {right}", data).design_matrix().iloc[:, 1], want.astype(float))


def test_integers_keep_their_digits():
    data = TRIAL.assign(code=TRIAL.k + 2**60)
    close(bh.ols(f"y ~ I(code == {2**60 + 2})", data).ssr, bh.ols("y ~ I(k == 2)", data).ssr)
    close(bh.ols("y ~ I(k.astype(str) == '2')", data).ssr, bh.ols("y ~ I(k == 2)", data).ssr)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ . - Q('a b')", ["x", "c"]),
        ('y ~ . + Q("a b") - Q(which) - `c`', ["`a b`"]),
        ("Q(which) ~ .", ["y", "`a b`", "c"]),
        ("y ~ log(`a b`):c + c:log(Q('a b'))", ["log(`a b`):c"]),
        ("y ~ x + I(c == 'c1') - I((c) == \"c1\")", ["x"]),
        ("y ~ x + bs(x, df=4, degree=2) - splines::bs(x, degree = 2, df = 4)", ["x"]),
    ],
)
def test_one_variable_however_it_is_spelt(formula, terms):
    which, data = "x", TRIAL[["y", "x", "z", "c"]].rename(columns={"z": "a b"})  # noqa: F841
    assert bh.ols(formula, data).terms == terms


def test_update_removes_a_term_in_another_spelling_or_says_that_it_cannot():
    fit = bh.ols("y ~ x * C(a, Treatment('a2'))", TRIAL)
    assert fit.update('. ~ . - C(Q("a"), Treatment("a2")):x').terms == fit.terms[:2]
    with pytest.warns(bh.BetahatWarning, match=r"- a removes nothing.*- C\(a, Treatment"):
        fit.update(". ~ . - a")


def test_inner_scopes_see_the_enclosing_functions_variables():
    power, formula = 2, "y ~ I(x^power)"  # noqa: F841

    def inner():
        return next(bh.ols(formula, TRIAL) for _ in "a")

    want = bh.ols("y ~ I(x^2)", TRIAL).params
    for fit in (
        *[bh.ols(formula, TRIAL) for _ in "a"],
        *{name: [bh.ols(formula, TRIAL) for _ in "a"].pop() for name in "a"}.values(),
        *map(lambda data: bh.ols(formula, data), [TRIAL]),  # noqa: C417
        inner(),
    ):
        close(fit.params, want)
    close([bh.ols(formula, TRIAL) for power in [3]].pop().ssr, bh.ols("y ~ I(x^3)", TRIAL).ssr)
    close(fit_elsewhere(formula).params, bh.ols("y ~ x", TRIAL).params)


def fit_elsewhere(formula):
    return bh.ols(formula, TRIAL)


def test_update_reads_present_values_only_in_what_is_newly_written():
    degree = 1
    fit = bh.ols("y ~ poly(x, degree)", TRIAL)
    degree = 3
    assert fit.update(". ~ . + v").df_model == 2
    assert fit.update("y ~ poly(x, degree)").df_model == 3
    both = fit.update(". ~ . + poly(z, degree)")
    degree = 5  # noqa: F841
    same_fit(both.update(". ~ ."), both)
    assert both.df_model == 4


def test_update_and_a_vector_that_has_changed():
    vector = TRIAL.z
    fit = bh.ols("y ~ vector", TRIAL)
    vector = TRIAL.v  # noqa: F841
    close(fit.update(". ~ . + x").params, bh.ols("y ~ z + x", TRIAL).params)
    close(fit.update(". ~ . + x").update("y ~ vector").params, bh.ols("y ~ v", TRIAL).params)
    with pytest.raises(bh.ModelError, match="'vector' has changed"):
        fit.update(". ~ . + I(vector^2)")


@pytest.mark.parametrize(
    ("change", "formula"),
    [
        (". ~ . + z", "y ~ x + a + z | firm + C(k):b"),
        (". ~ . | . - firm + c", "y ~ x + a | c + C(k):b"),
        (". ~ . | b", "y ~ x + a | b"),
        (". ~ . | 0", "y ~ x + a"),
        (". ~ z | .", "y ~ z | (firm + C(k):b)"),
        ("log(.) ~ x", "log(y) ~ x"),
    ],
)
def test_update_carries_the_bar(change, formula):
    fit = bh.ols("y ~ x + a | firm + C(k):b", TRIAL).update(change)
    assert fit.formula == formula
    same_fit(fit, bh.ols(formula, TRIAL))


def test_variables_are_found_by_any_spelling():
    fit = bh.ols("y ~ Q('a') * relevel(c, 'c2') + I(b == 'b1')", TRIAL)
    specs = {name: variable.spec for name, variable in fit._model.design.variables.items()}
    assert find_variables('relevel(c,"c2"):`a`', specs) == ("c", "Q('a')")
    assert find_variables('I(b=="b1")', specs) == ("I(b == 'b1')",)
    assert find_variables("b", specs) is find_variables("a +", specs) is None
