"""Every kind of table, through every format and option."""

import io
import pickle
import re
from functools import cache

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import load

import betahat as bh
import betahat.compat as smf

# Markup of each format, signs that pdflatex cannot read, and enough length to wrap.
NAME = "=<b>≥|−_$&%" + "_and_a_long_tail" * 3
TRIAL = load("trial").assign(a=lambda d: d.a.replace({"a1": "1", "a2": NAME}), y=lambda d: d.y + 5)
OATS = load("oats").assign(variety=lambda d: d.variety.replace("Victory", NAME))
GROWTH = load("dental_growth").assign(sex=lambda d: d.sex.replace("male", NAME))


@cache
def fit(formula="y ~ a * b + x"):
    return bh.ols(formula, TRIAL)


@cache
def strata():
    return bh.aov("grain ~ variety * nitrogen + Error(block / variety)", OATS)


@cache
def repeated():
    return bh.repeated_measures("distance ~ sex * age", GROWTH, subject="child")


TABLES = {
    "summary": lambda: fit().summary(intervals=True),
    "restricted": lambda: fit().restrict("x = 0.3").summary(),
    "inequality": lambda: fit().restrict("x >= 1").summary(),
    "absorbed": lambda: fit("y ~ x + a | firm").summary(),
    "fixed_effects": lambda: fit("y ~ x | a + b").fixed_effects(),
    "model_table": lambda: bh.model_table({NAME: fit(), "b": fit("y ~ x | b").robust("HC1")}),
    "anova": lambda: fit().anova(2),
    "effect_sizes": lambda: fit().anova().effect_sizes(),
    "compare": lambda: bh.compare(fit("y ~ a"), fit()),
    "effects": lambda: fit("y ~ a + b").effects(),
    "cell_means": lambda: fit().cell_means(),
    "marginal_means": lambda: fit().marginal_means("a", by="b"),
    "pairwise": lambda: fit().pairwise("a", by="b"),
    "ratios": lambda: fit("log(y) ~ a").pairwise("a", scale="response"),
    "contrast": lambda: fit().contrast("a", "consecutive", by="b"),
    "dunnett": lambda: fit("y ~ a").dunnett("a", alternative="greater"),
    "simple_effects": lambda: fit().simple_effects("b", by="a"),
    "slopes": lambda: fit("y ~ a * x").slopes("x", by="a"),
    "lack_of_fit": lambda: fit("y ~ k + a").lack_of_fit(),
    "box_cox": lambda: fit().box_cox(),
    "welch_anova": lambda: bh.welch_anova("y ~ a", TRIAL),
    "games_howell": lambda: bh.games_howell("y ~ a", TRIAL),
    "levene": lambda: bh.levene("y ~ a", TRIAL),
    "t_test": lambda: fit().t_test("x = 0.3"),
    "f_test": lambda: fit().f_test("x = 0.3"),
    "ridge": lambda: fit().ridge(2).summary(),
    "ridge_path": lambda: fit("y ~ a + x").ridge([1.5, 2]).path(),
    "check": lambda: fit().check(),
    "influence": lambda: fit().influence(),
    "vif": lambda: fit().vif(),
    "collinearity": lambda: fit("y ~ a + x").collinearity(),
    "wide_collinearity": lambda: fit().collinearity(),
    "correlations": lambda: fit("y ~ a + x").correlations(),
    "partial_corr": lambda: bh.partial_corr("y + v ~ x", TRIAL),
    "worksheet": lambda: bh.worksheet(fit("y ~ x + z")),
    "steps": lambda: bh.stepwise(fit()).steps,
    "subsets": lambda: bh.best_subsets(fit()),
    "strata": lambda: strata().anova(),
    "variance_components": lambda: strata().variance_components(),
    "strata_pairs": lambda: strata().pairwise("variety", by="nitrogen"),
    "repeated": lambda: repeated().anova(),
    "repeated_summary": lambda: repeated().summary(),
    "sphericity": lambda: repeated().sphericity(),
    "multivariate": lambda: repeated().multivariate(),
    "manova": lambda: bh.manova("y + v ~ a * b", TRIAL),
    "by_group": lambda: bh.ols_by("y ~ x", TRIAL, by="a").summary(),
    "rolling": lambda: bh.ols_rolling("y ~ x", TRIAL[:45], 10).summary(),
    "compat": lambda: smf.ols("y ~ b + x", TRIAL).fit().summary(),
}


@pytest.fixture(scope="module", params=TABLES)
def table(request):
    return TABLES[request.param]()


def grids(markdown):
    """Each table's rows of cells, the header first."""
    found = []
    for block in markdown.split("\n\n"):
        if block.startswith("| "):
            header, _, *rows = block.splitlines()
            found.append(
                [
                    [cell.strip() for cell in f" {row} ".split(" | ")[1:-1]]
                    for row in (header, *rows)
                ]
            )
    return found


def test_the_screen(table):
    assert max(map(len, str(table).splitlines())) <= 100
    assert "<b>" not in table._repr_html_()
    assert not re.search(r"\b(nan|inf|None)\b(?!\))", str(table))


def test_digits_reach_every_number_and_no_count(table):
    for header, *rows in grids(table.to_markdown(decimals=11)):
        for heading, *cells in list(zip(header, *rows))[1:]:
            numerals = [
                cell for cell in cells if re.fullmatch(r"\(?-?\d+\.\d+(e.\d+)?[)\\*]*", cell)
            ]
            assert all(re.search(r"\.\d{11}\D*$", cell) for cell in numerals), heading
            if heading.endswith("Df"):
                assert not numerals or any(float(cell) % 1 for cell in numerals)


def test_stars_caption_and_rename(table):
    first = next(row[0] for _, *rows in grids(table.to_markdown())[::-1] for row in rows if row[0])
    names = {NAME: "Renamed", first: "Renamed"}
    changed = table.format(stars=False, caption="Table 7", rename=names)
    text = changed.to_markdown()
    assert text.startswith("**Table 7**")
    assert "Renamed" in text
    assert not any(
        re.search(r"\\\*|long\\_tail", cell) for grid in grids(text) for row in grid for cell in row
    )
    assert "Signif" not in text


def test_a_pickle_is_whole_and_names_no_class_of_ours(table):
    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("betahat."), (module, name)
            return super().find_class(module, name)

    table = table.format(digits=3)
    copy = Reader(io.BytesIO(pickle.dumps(table))).load()
    assert type(copy) is type(table)
    assert str(copy) == str(table)
    assert copy.to_markdown(digits=9, stars=False) == table.to_markdown(digits=9, stars=False)
    pd.testing.assert_frame_equal(copy.to_frame(), table.to_frame())


def test_files(table, tmp_path):
    for extension in ("docx", "xlsx", "html", "md", "tex", "csv"):
        table.save(tmp_path / f"table.{extension}")
    printed, frame = grids(table.to_markdown()), table.to_frame()
    assert (tmp_path / "table.tex").read_text(encoding="utf-8").isascii()
    assert len(pd.read_csv(tmp_path / "table.csv")) == len(frame)
    assert (tmp_path / "table.html").read_text(encoding="utf-8").count("<table") == len(printed)
    word = docx.Document(tmp_path / "table.docx").tables
    assert [len(found.rows) for found in word] == [
        len(grid) - (not any(grid[0])) for grid in printed
    ]

    cells = [cell for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells} <= {"n", "s"}
    stored = np.array([cell.value for cell in cells if isinstance(cell.value, int | float)])
    exact = frame.select_dtypes("float").to_numpy().ravel()
    exact = exact[np.isfinite(exact)]
    errors = [np.abs(exact / value - 1).min() for value in stored if value % 1]
    assert min(errors) < 1e-14
    # A number that is near one of the frame's, and has few digits, was rounded on its way.
    short = [float(f"{value:.8g}") == value for value in stored if value % 1]
    assert not any(is_short and 1e-14 < error < 1e-3 for is_short, error in zip(short, errors))
