import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close

import betahat as bh
from betahat.output import numbers


@pytest.fixture
def fit(houses):
    return bh.ols("price ~ flr + rms", houses)


def row(table, label):
    return next(line for line in str(table).splitlines() if line.startswith(label)).split()


def test_digits_reach_the_cells_and_the_sentences(fit):
    # R: 0.018596 0.005748 3.235 0.003656; sigma 8.853; R² 0.5444 and 0.5048; F 13.74, p 0.0001184
    table = fit.summary().format(digits=2)
    assert row(table, "flr") == ["flr", "0.019", "0.0057", "3.2", "0.0037", "**"]
    assert "error: 8.9 on 23 degrees" in str(table)
    assert "R-squared: 0.54,  Adjusted R-squared: 0.50" in str(table)
    assert "F-statistic: 14 on 2 and 23 DF,  p-value: 0.00012" in str(table)


def test_more_digits_come_from_the_numbers_and_not_from_their_text(fit):
    close(float(row(fit.summary().format(digits=14), "flr")[1]), fit.params["flr"], 1e-13)


def test_decimals_leave_counts_whole_and_small_p_values_readable(fit):
    table = fit.anova().format(decimals=1)
    assert row(table, "flr") == ["flr", "1", "2143.3", "2143.3", "27.3", "<", "0.001", "***"]
    assert row(table, "rms")[-1] == "0.707"
    assert row(bh.compare(fit.update(". ~ flr"), fit).format(decimals=2), "2")[:4:3] == ["2", "1"]
    assert row(bh.model_table([fit]).format(decimals=2), "Observations")[-1] == "26"


def test_rounding_error_stays_zero():
    fit = bh.ols("y ~ x", {"x": [-0.1, 0.0, 0.1, 0.3, -0.3], "y": [0.7, 0.1, 0.7, 0.2, 0.2]})
    assert float(row(fit.summary().format(digits=3), "x")[1]) == 0


def test_a_number_is_rounded_once():
    assert numbers.format_together([57.052, 1.301], 3) == ["57.1", "1.3"]


@given(st.floats(allow_nan=False, min_value=-1e300, max_value=1e300), st.integers(1, 15))
def test_significant_digits(value, digits):
    text = numbers.format_significant(value, digits)
    assert abs(float(text) - value) <= 0.51 * 10.0 ** (1 - digits) * abs(value) + 1e-15 * abs(value)


def test_every_formatter_prints_nan():
    for texts in (
        numbers.format_column([np.nan, 1]),
        numbers.format_together([np.nan, 1]),
        numbers.format_rounded([np.nan], 2),
        numbers.format_p_values([np.nan, 0.5]),
        numbers.format_beside_largest([np.nan], 3),
        [numbers.format_number(np.nan)],
        [numbers.format_significant(np.nan, 3)],
    ):
        assert texts[0] == "NaN"
        assert numbers.blank_nan(texts)[0] == ""


def test_stars_and_their_legend_go_together(fit):
    for table in (fit.summary(), fit.anova(), bh.model_table([fit])):
        plain = str(table.format(stars=False))
        assert "***" in str(table)
        assert not any(mark in plain for mark in ("*", "Signif", "---", "p <"))
        assert str(table.format(stars=False).format(stars=True)) == str(table)


def test_a_caption_takes_the_place_of_the_title(fit):
    assert str(fit.anova().format(caption="Table 1")).startswith("Table 1\n\nResponse: price")
    assert str(fit.summary().format(caption="Table 1")).startswith("Table 1\n\nCall:")
    assert r"\caption{50\% more}" in fit.anova().to_latex(caption="50% more")


def test_rename_replaces_whole_names_and_levels(trial):
    fit = bh.ols("y ~ a * x + xx", trial.assign(xx=trial.z))
    names = {"x": "Dose", "a": "Diet", "a2": r"rich \1", "Pr(>|t|)": "p", "unused": "?"}
    text = str(fit.summary().format(rename=names))
    for label in ("\nDose ", "\nxx ", "\nDiet[T.rich \\1]:Dose ", "\nDiet[T.a3] ", "t value  "):
        assert label in text
    assert "Pr(" not in text
    assert "y ~ a * x + xx" in text
    assert "\na1 - rich \\1 " in str(bh.ols("y ~ a", trial).pairwise("a").format(rename=names))


def test_rename_knows_a_column_by_its_own_name(trial):
    data = trial.rename(columns={"x": "Living area", "a": "Wool type"})
    fit = bh.ols("y ~ `Living area` * `Wool type` + C(k) + poly(z, 2)", data)
    names = {"Living area": "Area", "Wool type": "Wool", "k": "Dose", "z": "Age", 2: "two"}
    lines = fit.anova().to_markdown(rename=names).splitlines()[6:11]
    labels = {line.split("|")[1].strip() for line in lines}
    assert labels == {"Area", "Wool", "C(Dose)", "poly(Age, 2)", "Area:Wool"}
    assert "\nArea:Wool[T.a2] " in str(fit.summary().format(rename=names))


def test_renaming_a_level_leaves_equal_numbers_alone():
    table = bh.aov("y ~ g", {"g": [2, 2, 3, 3, 3], "y": [1, 3, 2, 3, 4]}).cell_means()
    assert row(table.format(rename={2: "low", 3: "high"}), "high")[:3] == ["high", "3", "3"]


def test_options_add_up_and_leave_the_table_as_it_was(fit):
    table = fit.anova()
    before = str(table)
    changed = table.format(digits=2, rename={"flr": "Area"}).format(rename={"rms": "Rooms"})
    assert row(changed, "Area")[4] == "27"
    assert row(changed.format(decimals=1), "Rooms")[4] == "0.1"
    assert str(table) == before
    assert changed.to_frame().equals(table.to_frame())
    assert "Eta Sq" in str(changed.effect_sizes())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"digits": 0}, "from 1 to 15"),
        ({"digits": 2.5}, "whole number"),
        ({"decimals": True}, "from 0 to 15"),
        ({"digits": 2, "decimals": 2}, "not both"),
        ({"stars": "no"}, "True or False"),
        ({"caption": 3}, "text"),
        ({"rename": ["flr"]}, "dict"),
        ({"rename": {"flrs": "Area"}}, "no such label. Did you mean 'flr'"),
        ({"max_rows": 0}, "positive"),
        ({"digit": 3}, "Did you mean 'digits'"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(bh.BetahatError, match=message):
        fit.summary().to_markdown(**options)


def test_the_summary_prints_its_intervals(fit):
    table = fit.summary(alpha=0.1, intervals=True)
    assert "5 % 95 % t value" in " ".join(str(table).split())
    close(list(map(float, row(table, "rms")[3:5])), fit.conf_int(0.1).loc["rms"], 1e-5)
    assert row(fit.restrict("rms = 1").summary(intervals=True), "rms")[2:] == ["fixed"]


def test_a_table_of_a_later_kind_asks_for_an_upgrade(fit):
    with pytest.raises(bh.DataError, match="Upgrade"):
        pickle.loads(pickle.dumps(fit.anova()).replace(b"anova", b"later"))


def test_statsmodels_spellings_are_explained(fit):
    with pytest.raises(AttributeError, match=r"to_latex\(\).*betahat.compat"):
        fit.summary().as_latex()


def test_a_table_pickled_by_the_first_release_takes_the_options():
    path = Path(__file__).parents[1] / "storage" / "version1" / "results.pickle"
    table = pickle.loads(path.read_bytes())["summary"]
    estimate = table["estimate"]["x"]
    assert row(table.format(digits=2), "x")[1] == f"{estimate:#.2g}"
    assert row(table.format(digits=12), "x") == row(table, "x")
    assert "*" not in str(table.format(stars=False))
