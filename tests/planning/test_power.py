import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close, load, r_cases

import betahat as bh

SQUARE = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "mean": [0.1, 0.1, 0.3, 0.3]}


@r_cases("planning", "power")
def test_power_equals_that_of_r_on_the_whole_experiment(case):
    options = {name: case[name] for name in ("sigma", "n", "alpha")}
    table = bh.power(case["formula"], load("planned_cells"), **options)
    for name in ("df", "df_denom", "noncentrality"):
        close(table[name], case[name])
    close(table["power"], case["power"], atol=2e-9)  # R sums its series to 1e-9
    assert ("true power is lower" in str(table)) == (case["formula"] != "mean ~ a * b * dose")


@r_cases("planning", "sizes")
def test_sizes_equal_power_anova_test(case):
    options = {name: case[name] for name in ("sigma", "power", "alpha")}
    table = bh.power("mean ~ g", {"g": range(4), "mean": case["means"]}, **options)
    assert table["n"].tolist() == [case["n"]]


@given(st.floats(0.01, 3), st.floats(0.3, 0.99))
def test_n_is_the_least_at_which_the_t_test_has_the_power(difference, wanted):
    def power_of_t(n):
        critical, shift = stats.t.isf(0.025, 2 * n - 2), difference * np.sqrt(n / 2)
        return stats.nct.sf(critical, 2 * n - 2, [shift, -shift]).sum()

    cells = {"g": ["a", "b"], "mean": [1e6, 1e6 + difference]}
    n, found = bh.power("mean ~ g", cells, sigma=1, power=wanted).to_frame().iloc[0][["n", "power"]]
    close(found, power_of_t(n), 1e-6)
    assert found >= wanted
    assert n == 2 or power_of_t(n - 1) < wanted


def test_a_term_with_no_effect_has_the_power_alpha_and_no_n():
    close(bh.power("mean ~ a * b", SQUARE, sigma=1, n=9)["power"].iloc[1:], [0.05, 0.05])
    with pytest.warns(bh.BetahatWarning, match="no effect of b, a:b"):
        table = bh.power("mean ~ a * b", SQUARE, sigma=1, power=0.8)
    assert table["n"].isna().tolist() == [False, True, True]


def test_a_huge_effect_has_the_power_one():
    close(bh.power("mean ~ a", SQUARE, sigma=1e-12, n=2)["power"], 1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("mean ~ a", {}, "either n="),
        ("mean ~ a", {"n": 5, "power": 0.8}, "either n="),
        ("mean ~ a", {"n": 2.5}, "whole number"),
        ("mean ~ a", {"power": 80}, "between alpha and 1"),
        ("mean ~ a", {"n": 5, "sigma": 0}, "positive"),
        ("mean ~ a * b", {"n": 1}, "no df for error"),
        ("mean ~ 1", {"n": 5}, "no term"),
        ("mean ~ a + Error(b)", {"n": 5}, "measured once"),
    ],
)
def test_refusals_name_their_cause(formula, options, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.power(formula, SQUARE, **{"sigma": 1} | options)


def test_a_cell_without_a_mean_is_refused():
    cells = load("planned_cells")
    with pytest.raises(bh.ModelError, match=r"empty cells: a1:b1:1\. Add a row"):
        bh.power("mean ~ a * b * dose", cells[1:], sigma=1, n=4)
    with pytest.raises(bh.DataError, match="missing"):
        bh.power("mean ~ a", cells.assign(mean=cells["mean"].shift()), sigma=1, n=4)


def test_the_plot_has_each_terms_power_against_n_also_after_pickling():
    cells = load("planned_cells")
    table = pickle.loads(pickle.dumps(bh.power("mean ~ a * b", cells, sigma=2, n=6)))
    (ax,) = table.plot().axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "a:b"]
    at_nine = [dict(line.get_xydata().tolist())[9] for line in ax.lines[::2]]
    close(at_nine, bh.power("mean ~ a * b", cells, sigma=2, n=9)["power"])
    plt.close(ax.figure)
