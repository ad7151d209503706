"""A table tells all that shaped it, and a term is one term however it is spelt."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from support import close, quiet

import betahat as bh


def words(table):
    return " ".join(str(table).split())


@pytest.fixture
def panel():
    rng = np.random.default_rng(7)
    data = pd.DataFrame({"firm": np.repeat(range(12), 4), "year": [1, 2, 3, 4] * 12})
    data["x"], data["z"], data["y"] = rng.normal(size=(3, 48))
    data["g"] = np.array(["a", "b", "c"])[data.firm % 3]
    return data.assign(region=data.firm // 6, size=rng.uniform(1, 9, 48))


def chunks(data):
    return [data[:20], data[20:]]


def test_a_coefficient_is_found_in_any_spelling(panel):
    fit = bh.ols("y ~ C(year) * x + I(x^2) + np.exp(z) + cut(z, c(-9, 0, 9)):x", panel)
    for asked, name in {
        "x:year[T.2]": "C(year)[T.2]:x",
        "factor(`year`)[T.3]": "C(year)[T.3]",
        "I(x^2)": "I(x ** 2)",
        "exp(z)": "np.exp(z)",
        "x:cut(z,c(-9,0,9))[T.(0,9]]": "cut(z, c(-9, 0, 9))[T.(0,9]]:x",
    }.items():
        assert fit.params[asked] == fit.params.to_dict()[name]
        assert fit.conf_int().loc[asked, "lower"] == fit.conf_int()["lower"].to_dict()[name]
    for stranger in ("C(x)", "I(x^3)", "year[T.1]", "x:z"):
        with pytest.raises(KeyError):
            fit.params[stranger]
    pd.testing.assert_series_equal(fit.params, pd.Series(fit.params.to_dict()))
    assert b"betahat" not in pickle.dumps(fit.params)


def test_model_table_has_one_row_for_each_coefficient_and_absorbed_factor(panel):
    fits = [
        bh.aov("y ~ year + I(x):I(z) | region:g", panel),
        bh.ols("y ~ C(year) + I(z):I(x) | C(g):region", panel),
    ]
    table = bh.model_table(fits)
    assert [str(table).count(name) for name in ("[T.2]", "I(x)")] == [1, 1]
    assert table["estimate"]["(2)"].index.equals(fits[1].params.index)
    assert "Absorbed: region:g yes yes Observations" in words(table)


def test_model_table_tells_why_its_columns_differ(panel):
    fit = bh.ols("y ~ g + x", panel)
    fits = [
        fit.robust("cluster", groups="firm"),
        bh.ols("y ~ g + x", panel, weights="size").robust("HAC", maxlags=2),
        bh.ols("y ~ g + x + offset(z)", panel, subset=panel.g != "a"),
    ]
    shown = words(bh.model_table(fits))
    assert "Weights no size no Offset offset(z)" in shown
    assert "In (1): errors are clustered by firm" in shown
    assert "2 lags" in shown
    assert "reference levels: a in (1), (2); b in (3)." in shown
    assert not {"Weights", "Offset", "reference"} & set(words(bh.model_table([fit, fit])).split())


def test_tables_of_a_weighted_fit_say_so(panel):
    fit = bh.ols("y ~ g + x", panel, weights="size")
    for table in (fit, fit.anova(), fit.pairwise("g"), bh.compare(fit, fit.update(". ~ x"))):
        assert "The rows are weighted." in words(table)
    for table in (fit.check(), fit.influence(), fit.update("exp(.) ~ .").box_cox()):
        assert "The rows are weighted" in words(table)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        (lambda d: bh.aov("y ~ year", d), lambda d: bh.ols("y ~ year + x + z + size", d)),
        (lambda d: bh.ols("y ~ x | firm", d), lambda d: bh.ols("y ~ x + z | firm", shuffled(d))),
        (lambda d: bh.ols("y ~ x | g", d), lambda d: bh.ols("y ~ x | g + year", merged(d))),
        (lambda d: bh.ols("y ~ g", d), lambda d: bh.ols("y ~ g + x + z", merged(d))),
    ],
)
def test_compare_without_rows_sees_that_one_name_is_two_variables(panel, small, large):
    with pytest.raises(bh.ModelError, match="not nested"):
        bh.compare(small(chunks(panel)), large(chunks(panel)))


def shuffled(parts):
    """Other groups of the same labels and sizes."""
    return [part.assign(firm=part.index % 12) for part in parts]


def merged(parts):
    return [part.assign(g=part.g.replace("c", "a")) for part in parts]


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("y ~ year", "y ~ C(year)"),
        ("y ~ factor(year) + x:z", "y ~ C(year) + z * x"),
        ("y ~ x | C(g)", "y ~ x + z | year:g"),
        ("y ~ x | g:year", "y ~ x + z | year:g"),
    ],
)
def test_compare_without_rows_knows_a_term_in_any_spelling(panel, small, large):
    want, got = (bh.compare(bh.ols(small, d), bh.ols(large, d)) for d in (panel, chunks(panel)))
    close(got.to_frame(), want.to_frame())


def test_an_aliased_effect_is_named_with_its_partner():
    data = pd.DataFrame(itertools.product([-1, 1], repeat=4), columns=list("ABCD"))
    data = data.assign(E=data.A * data.B * data.C, y=np.arange(16) ** 2 % 11)
    with pytest.warns(bh.BetahatWarning, match=r"B:C \(with A:E\)"):
        fit = bh.ols("y ~ A + B + C + D + E + A:E + B:C", data)
    for table in (fit, fit.anova(), bh.model_table([fit])):
        assert "B:C (with A:E)" in words(table)
    assert "A:E (with B:C), B:C (with A:E)" in words(fit.anova(2))


def test_partners_are_those_of_the_users_columns(panel):
    data = panel.assign(far=panel.x + 1e6, twice=2 * (panel.x + 1e6), shifted=panel.z + 5, none=0)
    with quiet():
        fit = bh.ols("y ~ far + z + twice + shifted + none", data)
    assert "twice (with far), shifted (with Intercept, z), none." in words(fit)


def test_type_3_says_where_an_interacting_covariate_stands(panel):
    fit = bh.ols("y ~ g * x + z", panel)
    assert "covariate is zero (x = 0): g." in words(fit.anova(3))
    assert "zero" not in words(fit.anova(2)) + words(bh.ols("y ~ g + x", panel).anova(3))


def test_a_footnote_claims_only_the_adjustment_that_was_made(panel):
    fit = bh.aov("y ~ region * year", panel)
    for table in (fit.pairwise("region", "year", "holm"), fit.dunnett("region", by="year")):
        assert "with no adjustment, as each year has one comparison." in words(table)
    assert "with no adjustment" in words(bh.games_howell("y ~ region", panel))
    assert "Holm's" in words(fit.pairwise("year", "region", "holm"))


def test_a_row_without_variance_says_why_it_is_nan(panel):
    data = panel.assign(y=panel.y.where(panel.year > 1, 100))
    fit = bh.repeated_measures("y ~ g * year", data, subject="firm")
    for call in (fit.pairwise, fit.dunnett, fit.marginal_means):
        assert "No standard error, and so NaN: 1:" in words(call("g", by="year"))
    with pytest.warns(bh.BetahatWarning, match="subjects or clusters are too few, or do not"):
        fit.simple_effects("g", by="year")


def test_a_restricted_fit_shows_its_f_test_before_its_multipliers(panel):
    shown = str(bh.ols("y ~ x + z", panel).restrict("x = z"))
    assert shown.index("Against the unrestricted model") < shown.index("Lagrange multipliers")


@pytest.mark.parametrize("formula", ["y ~ g + x", "y ~ g + exp(x)"])
def test_the_mean_of_a_centred_covariate_is_shown_as_zero(panel, formula):
    fit = bh.ols(formula, panel.assign(x=panel.x - panel.x.mean()))
    assert "at their means: x = 0." in words(fit.marginal_means("g"))


def test_notes_show_names_without_backticks(panel):
    data = panel.rename(columns={"size": "yield", "year": "my year"})
    fit = bh.ols("log(yield) ~ g + C(`my year`)", data)
    for call in (fit.marginal_means, fit.pairwise):
        assert "`" not in str(call("g", scale="response"))
