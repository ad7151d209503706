"""Each trap gets an error or a warning that names its cause."""

import numpy as np
import pandas as pd
import pytest
from support import close, load

import betahat as bh

GROWTH = load("dental_growth").assign(one=1, twin=lambda d: d.child + "'")
UNIDENTIFIED = bh.ModelError, "more variance parameters than the data can identify"


@pytest.mark.parametrize(
    ("right", "residual", "error", "message"),
    [
        ("age", None, bh.ModelError, "no random part"),
        ("age + (1 | one)", None, bh.DataError, "one has a single level"),
        ("age + (1 | child:age)", None, bh.DataError, "a level for each row"),
        ("age + (C(age) | child)", None, *UNIDENTIFIED),
        ("age + (sex | child)", None, *UNIDENTIFIED),
        ("age + (1 | child) + (1 | twin)", None, *UNIDENTIFIED),
        ("age + (1 | child) + (age | child)", None, *UNIDENTIFIED),
        ("age + (1 | child)", "cs(age | child)", *UNIDENTIFIED),
        ("age + (1 | child)", "us(age | child)", *UNIDENTIFIED),
        ("age + (age + I(2 * age) | child)", None, bh.ModelError, "a combination of the others"),
        ("age", "ar1(age | sex)", bh.DataError, "rows 64, 68 both have sex female, age 8"),
        ("age", "ar1(age)", bh.DataError, "at most one row for each age"),
        ("age", "us(sex | child:age)", bh.DataError, "has a single row"),
        ("age", "diag(one)", bh.DataError, "single level"),
        ("age", "ar2(age | child)", bh.FormulaError, "Did you mean 'ar1'"),
        ("age", "us(age)", bh.FormulaError, "is not a structure"),
        ("age", "age | child", bh.FormulaError, "cannot be read"),
        ("age", "ar1(age | chid)", bh.FormulaError, r"'child'\?\n +ar1\(age \| chid\)\n +\^{4}$"),
        ("age + (1 | chid)", None, bh.FormulaError, r"'child'\?\n +distance ~ age \+ \(1 \| chid"),
        ("age + 1 | child", None, bh.FormulaError, "needs its own brackets"),
        ("age + (1 | child", None, bh.FormulaError, "Unmatched"),
        ("age * (1 | child)", None, bh.FormulaError, "added to the other terms"),
        ("age - (1 | child)", None, bh.FormulaError, "Only update"),
        ("age + (0 | child)", None, bh.FormulaError, "must be 1, or terms"),
        ("age + ( | child)", None, bh.FormulaError, "has terms, one bar and a grouping"),
        (
            "child * C(age) + (1 | sex)",
            None,
            bh.ModelError,
            "fixed terms fit the response perfectly",
        ),
    ],
)
def test_errors(right, residual, error, message):
    with pytest.raises(error, match=message):
        bh.mixed(f"distance ~ {right}", GROWTH, residual=residual)


def test_options_that_do_not_go_together():
    formula = "distance ~ age + (1 | child)"
    with pytest.raises(bh.ModelError, match="for REML fits"):
        bh.mixed(formula, GROWTH, df="kenward-roger", reml=False)
    with pytest.raises(bh.BetahatError, match="not one of 'satterthwaite'"):
        bh.mixed(formula, GROWTH, df=GROWTH)
    with pytest.raises(bh.DataError, match="every row in memory"):
        bh.mixed(formula, [GROWTH], residual="diag(sex)")
    with pytest.raises(bh.ModelError, match="no freq_weights"):
        bh.mixed(formula, GROWTH, residual="diag(sex)", freq_weights="age")
    with pytest.raises(bh.ModelError, match="no random effects"):
        bh.mixed("distance ~ age", GROWTH, residual="diag(sex)").random_effects()


def test_two_visits_that_nobody_has_both_of():
    data = GROWTH[GROWTH.age != np.where(GROWTH.sex == "male", 8, 14)]
    with pytest.raises(UNIDENTIFIED[0], match=UNIDENTIFIED[1]):
        bh.mixed("distance ~ age", data, residual="us(age | child)")


def test_few_levels_or_few_rows_in_each_are_not_too_few():
    assert bh.mixed("grain ~ 1 + (C(nitrogen) | variety)", load("oats")).singular
    two_each = GROWTH.groupby("child").sample(2, random_state=0)
    assert (bh.mixed("distance ~ age + (age | child)", two_each).bse > 0).all()


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_a_factor_that_is_both_fixed_and_random(df):
    with pytest.warns(bh.BetahatWarning, match="child is both fixed and random"):
        fit = bh.mixed("distance ~ child + age + (1 | child)", GROWTH, df=df)
    assert fit.variance_components()["variance"].isna().tolist() == [True, False]
    close(fit.pvalues, bh.ols("distance ~ child + age", GROWTH).pvalues, 1e-6)
    # Of correlated effects, those that the fixed terms do not hold still have a variance.
    alone = bh.mixed("distance ~ child + age + (0 + age | child)", GROWTH).variance_components()
    for slope in ("age", "I(age + 2000)"):
        with pytest.warns(bh.BetahatWarning, match=r"\(Intercept\), which is NaN.*arbitrary"):
            fit = bh.mixed(f"distance ~ child + age + ({slope} | child)", GROWTH, df=df)
        table = fit.variance_components()
        assert np.isnan([table["variance"].iloc[0], *table.correlations]).all()
        close(table["variance"].iloc[1:], alone["variance"], 1e-5)


def test_estimates_in_doubt():
    means = GROWTH.groupby("child").distance.transform("mean")
    with pytest.raises(bh.ModelError, match="no residual variance"):
        bh.mixed("y ~ age + (1 | child)", GROWTH.assign(y=means))
    with pytest.warns(bh.BetahatWarning, match="correct digits"):
        bh.mixed("y ~ age + (1 | child)", GROWTH.assign(y=GROWTH.distance + 1e5 * means))
    with pytest.warns(bh.BetahatWarning, match="did not converge"):
        bh.mixed("distance ~ C(age)", GROWTH[:12], residual="us(age | child)")


def test_limits_are_refused_before_the_work():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(6_000, size=(30_000, 2)), columns=["a", "b"])
    data = data.assign(y=random.normal(size=len(data)), t=range(len(data)), few=data.a % 50)
    for formula, residual, message in [
        ("y ~ (1 | a) + (1 | b)", None, "the limit is 5,000"),
        ("y ~ 1", "ar1(t)", "the limit is 2,500"),
        ("y ~ 1", "ar1(t | I(few % 25))", "the limit is 25,000,000"),
        ("y ~ 1", "us(few | b)", "at most 30"),
        ("y ~ (C(few % 30) | b)", None, "the limit of 50,000,000"),
        ("y ~ (C(few) | b)", None, "the limit is 40"),
    ]:
        with pytest.raises(bh.LimitError, match=message):
            bh.mixed(formula, data, residual=residual)
