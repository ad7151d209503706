"""What every table and plot leaves out: backticks, rounding noise and p-values of zero."""

import itertools

import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from support import quiet

import betahat as bh
from betahat.output.document import Line, PValue
from betahat.output.look import Look


@pytest.fixture
def fit(trial):
    return bh.ols("yield ~ `my group` + x", trial.rename(columns={"y": "yield", "a": "my group"}))


def test_tables_show_names_without_backticks(fit):
    for table in (fit.anova(), fit.pairwise("my group"), fit.vif(), bh.model_table([fit])):
        for text in (str(table), table.to_html(), table.to_markdown()):
            assert "my group" in text
            assert "`" not in text
    assert "`my group`" in fit.anova().to_frame().index
    assert str(fit).count("`") == 2  # in the call, which is as it was written


@pytest.mark.parametrize("kind", ["coefficients", "marginal_means", "added_variable"])
def test_plots_do_too(kind, fit):
    texts = " ".join(text.get_text() for text in fit.plot(kind).findobj(Text))
    pyplot.close("all")
    assert "my group" in texts
    assert "`" not in texts


def test_a_label_is_renamed_as_it_is_shown(fit):
    assert "Second" in str(fit.summary().format(rename={"my group[T.a2]": "Second"}))


def test_advice_can_still_be_run_and_labels_stay_distinct_and_whole():
    labels = ["`a:b`", "a:b", "O`Neil - O`Hara", "`code`", "1.0", "1.0000000000000002"]
    note = Line("`x 1` curves: add I(`x 1`^2).", "note")
    text = str(bh.Table(pd.DataFrame({"count": 1}, labels), after=[note]))
    assert [line[:-1].strip() for line in text.splitlines()[1:7]] == labels
    assert text.endswith("x 1 curves: add I(`x 1`^2).")


def test_a_computed_level_is_shown_without_its_rounding(trial):
    fit = bh.aov("y ~ dose", trial.assign(dose=[0.1, 3 * 0.1] * 60))
    assert "0.1 - 0.3 " in str(fit.pairwise("dose"))


def test_an_effect_of_zero_in_a_saturated_fit_is_printed_as_zero():
    runs = pd.DataFrame(itertools.product([-1, 1], repeat=3), columns=list("abc"))
    runs["y"] = 61.3 + 0.7 * runs.a + 1.9 * runs.b * runs.c + 0.1 * runs.c
    with quiet():
        summary = bh.ols("y ~ a * b * c", runs).summary(intervals=True)
    assert "e-" not in str(summary)
    assert "61.3" in str(summary)


def test_a_tiny_coefficient_with_an_error_of_its_size_is_no_noise(trial):
    assert "e-21" in str(bh.ols("y ~ I(x * 1e20)", trial))


def test_no_p_value_reads_as_zero():
    frame = pd.DataFrame({"p_value": [2e-5], "p_value_gg": [3e-9]})
    table = bh.Table(frame, look=Look(cells={"p_value": [PValue("0.000", 2e-5)]}))
    assert str(table).splitlines()[1].split() == ["0", "2.00e-05", "***", "3.00e-09"]
    assert str(table.format(decimals=2)).count("< 0.001") == 2


def test_a_printed_heading_is_no_key_and_the_error_names_the_keys(fit):
    with pytest.raises(KeyError, match=r"no column 'Pr\(>F\)'.*'p_value'"):
        fit.anova()["Pr(>F)"]
