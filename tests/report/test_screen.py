"""Tables of data with many columns, many levels and long names."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close

import betahat as bh
from betahat.output.document import display_width
from betahat.output.text import wrap

AREAS = [f"South_and_West_of_the_State_University_{number:02}" for number in range(28)]


@pytest.fixture(scope="module")
def sales():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(10, size=(560, 40))).add_prefix("Measure_number_")
    data["twin"] = data.Measure_number_7 + rng.normal(size=560) / 1000
    return data.assign(area=AREAS * 20, price=np.arange(560) % 28 / 5 + rng.normal(size=560))


def words(table):
    return " ".join(str(table).split())


def test_many_pairs_of_long_names_fit_the_window(sales):
    table = bh.ols("price ~ area", sales).pairwise("area")
    lines = str(table).splitlines()
    assert max(map(len, lines)) <= 100
    assert len(lines) < 140
    assert sum("p value" in line and "Upper" in line for line in lines) == 1
    for shown in (words(table), table._repr_html_()):
        assert "30 of 378 rows" in shown
        assert ".format(max_rows=None)" in shown
    assert "overflow-wrap:anywhere" in table._repr_html_()
    whole = str(table.format(max_rows=None))
    assert "Showing" not in whole
    assert whole.count(" -\n") + len(re.findall(r" - +-?\d", whole)) == 378
    assert table.to_html().count("<tr>") == table.to_markdown().count("\n|") - 1 == 379


@given(st.text("ab_:[]/- 서é", max_size=90), st.integers(13, 50))
def test_wrapping_loses_nothing(text, width):
    lines = wrap(text, width)
    assert max(map(display_width, lines)) <= width
    assert "".join(lines).replace(" ", "") == text.replace(" ", "")


def test_a_fit_shows_every_term_before_more_levels_of_one(sales):
    fit = bh.ols("price ~ area + " + " + ".join(sales.columns[:35]), sales)
    for shown in (words(fit), fit._repr_html_()):
        assert "30 of 63 rows" in shown
        assert ".summary().format(max_rows=None)" in shown
        assert shown.count("area[T.") == 1
    assert "Showing" not in str(fit.summary())
    assert str(fit.summary().format(max_rows=40)).count("area[T.") == 4


def test_with_no_order_of_interest_the_ends_are_shown(sales):
    table = bh.ols("price ~ area", sales).ridge(1).summary().format(max_rows=12)
    labels = [line.split()[0] for line in str(table).splitlines()[4:17]]
    assert labels[0] == "Intercept"
    assert labels[-3:] == ["...", *(f"area[T.{name}]" for name in AREAS[-2:])]
    assert "12 of 28 rows" in table.to_latex()


def test_estimates_keep_their_errors_and_the_footer_stays(sales):
    text = str(bh.model_table([bh.ols("price ~ .", sales)]).format(max_rows=7))
    assert len(re.findall(r"\n +\(\d+\.\d+\)", text)) == 3
    assert all(f"\n{label}" in text for label in ("Response", "Observations", "Residual SE"))


def test_a_wide_table_continues_below_with_its_labels(sales):
    table = bh.ols("price ~ .", sales).ridge([1, 2]).path()
    assert "first 12 of 71 columns" in words(table)
    lines = str(table.format(max_rows=None, digits=12)).splitlines()
    assert max(map(len, lines)) <= 100
    printed = [float(x) for line in lines if line.startswith("2 ") for x in line.split()[1:]]
    close(printed, table.to_frame().loc[2.0])


def test_collinearity_lists_the_columns_of_each_dependence(sales):
    table = bh.ols("price ~ .", sales).collinearity()
    lines = str(table).splitlines()
    assert len(lines) < 60
    assert "0.000 " not in words(table)
    assert {line.split()[-2] for line in lines[3:5]} == {"Measure_number_7", "twin"}
    close(float(lines[3].split()[2]), table["condition_index"].max(), 1e-5)
    assert table.to_frame().shape == (69, 71)


def test_a_long_formula_wraps(sales):
    formula = "price ~ " + " + ".join(sales.columns[:20])
    fit = bh.ols(formula, sales)
    assert max(map(len, str(fit).splitlines())) <= 100
    assert formula in words(fit)
