"""Text from Stata, fixest, ivreg and lme4 is read rightly, or the message says what to write."""

import re

import numpy as np
import pandas as pd
import pytest
from support import close, quiet

import betahat as bh


@pytest.fixture
def panel():
    random = np.random.default_rng(7)
    data = pd.DataFrame({"firm": np.repeat(range(24), 6), "year": [*range(2015, 2021)] * 24})
    data["x"], data["z"], data["y"] = random.normal(size=(3, 144))
    return data.assign(region=data.firm // 6, treated=data.firm % 2, post=data.year // 2018)


def dummies(*keys):
    return pd.get_dummies(pd.Series(list(zip(*keys)))).to_numpy(float)


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack(columns).astype(float), y, rcond=None)[0]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + treated##post | firm", r"write a \* b"),
        ("x + treated#post", "write a:b"),
        ("C(region)##C(year)", r"write a \* b"),
        ("x + treated ## post | firm", r"write a \* b"),
        ("x | region & year", "write a:b"),
        ("x | firm + C(region) & C(year)", "write a:b"),
        ("x | firm[year]", "slope or trend"),
        ("x | C(firm)[year]", "slope or trend"),
        ("x | firm[[year]]", "slope or trend"),
        ("x | year + firm[x, z]", "slope or trend"),
        ("x | firm + C(region):as.numeric(year)", "marked as a number"),
        ("x | firm + region:I(year)", "marked as a number"),
        ("x | . - x + z", r"bh\.iv"),
        ("post | x | z", r"bh\.iv"),
        ("post | x ~ z", r"bh\.iv"),
        ("post | firm | x ~ z", r"bh\.iv"),
    ],
)
def test_what_would_be_misread_is_refused(panel, right, message):
    with pytest.raises(bh.FormulaError, match=message):
        bh.ols(f"y ~ {right}", panel)


def test_update_does_not_cut_the_formula_either(panel):
    with pytest.raises(bh.FormulaError, match="comment"):
        bh.ols("y ~ x", panel).update(". ~ . + treated##post")


@pytest.mark.parametrize("comment", [" # z", " #z", "# a note", " ## a longer note", " # a#b\n"])
def test_comments_are_still_comments(panel, comment):
    assert list(bh.ols(f"y ~ x{comment}", panel).params.index) == ["Intercept", "x"]


@pytest.mark.parametrize("absorbed", ["z", "post + z", "np.exp(z)"])
def test_an_absorbed_measurement_points_to_instruments(panel, absorbed):
    data = panel.assign(z=panel.z.round(1))
    for source in (data, [data[:100], data[100:]]):
        with pytest.warns(bh.BetahatWarning, match=r"measurement.*bh\.iv"):
            bh.ols(f"y ~ x | {absorbed}", source)


@pytest.mark.parametrize(
    "absorbed", ["C(z)", "I(firm / 4)", "I(year // 2)", "I((z > 0) & (x > 0))"]
)
def test_computed_factors_are_absorbed_in_silence(panel, absorbed):
    assert bh.ols(f"y ~ x | {absorbed}", panel.assign(z=panel.z.round(1))).nobs == 144


@pytest.mark.parametrize("fit", [bh.ols, bh.aov])
@pytest.mark.parametrize("formula", ["y ~ x + (1 | firm)", "y ~ x + (x || firm)", "y ~ (x | firm)"])
def test_a_random_effect_gets_the_call_to_paste(panel, fit, formula):
    with pytest.raises(bh.FormulaError, match=re.escape(f'bh.mixed("{formula}", data)')):
        fit(formula, panel)


@pytest.mark.parametrize(
    "term", ["C(year, Treatment(2017))", "C(year, ref=2017)", "C(year, base=3)"]
)
def test_an_event_study_is_measured_from_the_year_chosen(panel, term):
    years = (2015, 2016, 2018, 2019, 2020)
    events = [(panel.year == year) * panel.treated for year in years]
    expected = least_squares(panel.y, *events, dummies(panel.firm), dummies(panel.year))[:5]
    with pytest.warns(bh.BetahatWarning) as said:
        dummied = bh.ols(f"y ~ {term}:treated + C(firm) + C(year)", panel)
    assert any("add the term treated" in str(warning.message) for warning in said)
    with quiet():
        fits = bh.ols(f"y ~ {term}:treated | firm + year", panel), dummied.update(". ~ . + treated")
    for fit in fits:
        close([fit.params.filter(like=f"{year}]:treated").item() for year in years], expected)


KEPT = "terms(y ~ region + region:post + year, keep.order = TRUE)"


def test_keep_order_adjusts_a_factor_for_an_interaction(panel):
    data = panel.assign(year=np.random.default_rng(0).integers(3, size=144))
    columns, sums = [np.ones(144)], []
    for block in ([data.region], [data.region, data.post], [data.year]):
        before = np.column_stack(columns) @ least_squares(data.y, *columns)
        columns.append(dummies(*block))
        after = np.column_stack(columns) @ least_squares(data.y, *columns)
        sums.append(np.sum((after - before) ** 2))
    table = bh.aov(KEPT, data).anova().to_frame()
    assert list(table.index[:3]) == ["region", "region:post", "year"]
    close(table["sum_sq"][:3], sums)


def test_keep_order_lasts_through_update_and_a_file(panel, tmp_path):
    fit = bh.ols(KEPT, panel)
    fit.save(tmp_path / "fit.json")
    order = ["Intercept", "region", "region:post", "year"]
    for same in (fit.update(data=panel), fit.update(". ~ ."), bh.load(tmp_path / "fit.json")):
        assert list(same.params.index) == order
    assert list(fit.update(". ~ . + x").params.index) == [*order, "x"]
    assert list(bh.ols(KEPT.replace("TRUE", "FALSE"), panel).params.index)[-1] == "region:post"


def test_keep_order_goes_with_error_strata(panel):
    with quiet():
        fit = bh.aov("terms(y ~ treated * post + region + Error(firm), keep.order=T)", panel)
        close(fit.update(". ~ .").anova()["sum_sq"], fit.anova()["sum_sq"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("terms(y ~ x:z + x, keep.order = TRUE)", "x must stand before x:z"),
        ("terms(y ~ x, simplify = TRUE)", "only keep.order"),
        ("terms(y ~ x", "only keep.order"),
        ("terms(y ~ xx, keep.order = TRUE)", "no column 'xx'"),
    ],
)
def test_a_faulty_terms_is_explained(panel, formula, message):
    with pytest.raises(bh.FormulaError, match=message):
        bh.ols(formula, panel)


@pytest.mark.parametrize("name", ["2019_sales", "1st", "007", "0x", "a?", "€", "x\\y", "1e", "a)"])
def test_a_name_that_python_cannot_split_needs_backticks(panel, name):
    for formula in (f"y ~ {name}", f"{name} ~ x", f"y ~ log({name})"):
        data = panel.assign(**{name: np.exp(panel.z)})
        try:
            bh.ols(formula, data)
        except bh.FormulaError:
            assert bh.ols(formula.replace(name, f"`{name}`"), data).nobs == 144
        else:
            assert name == "€"


@pytest.mark.parametrize("fit", [bh.ols, bh.aov, bh.ols_many])
def test_swapped_arguments_are_recognised(panel, fit):
    with pytest.raises(bh.FormulaError, match="text first"):
        fit(panel, "y ~ x")


@pytest.mark.parametrize("term", ["region & year", "I(region & post)", "I(post | region)"])
def test_bits_of_two_columns_draw_a_warning(panel, term):
    with pytest.warns(bh.BetahatWarning, match="bits of numbers"):
        bh.ols(f"y ~ {term}", panel)
    bh.ols("y ~ I(region & 2) + I(treated & post)", panel)
