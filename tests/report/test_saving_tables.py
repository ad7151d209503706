import csv
import subprocess
import sys

import docx
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close

import betahat as bh
from betahat.output import latex as latex_text
from betahat.output import workbook

LEVELS = ["=1+1", "#N/A", "≥ 65", "−5 °C", "007", "_x0041_", "bell\a\uffff", "<b>&"]


@pytest.fixture
def fit(trial):
    return bh.ols("y ~ g", trial.assign(g=LEVELS * 15))


def sheet_of(table, path, **options):
    table.save(path / "table.xlsx", **options)
    return openpyxl.load_workbook(path / "table.xlsx").active


def test_a_workbook_has_numbers_as_numbers_and_labels_as_text(fit, tmp_path):
    table = fit.marginal_means("g")
    sheet = sheet_of(table, tmp_path, caption="=caption", decimals=2)
    rows = list(sheet.iter_rows(min_row=3, max_row=10))
    close([[cell.value for cell in row[1:]] for row in rows], table.to_frame(), 1e-15)
    assert [cell.number_format for cell in rows[0][1:]] == ["0.00", "0.00", "0", "0.00", "0.00"]
    assert {cell.data_type for cell in (sheet["A1"], *(row[0] for row in rows))} == {"s"}
    labels = {openpyxl.utils.escape.unescape(row[0].value) for row in rows}
    assert labels == {*LEVELS} - {"bell\a\uffff"} | {r"bell\x07\uffff"}


def test_stars_brackets_and_bounds_are_formats_of_numbers(trial, tmp_path):
    fit = bh.ols("y ~ x", trial)
    estimate, error = (row[1] for row in sheet_of(bh.model_table([fit]), tmp_path)["A3:B4"])
    close([estimate.value, error.value], [fit.params.iloc[0], fit.bse.iloc[0]], 1e-15)
    assert estimate.number_format.endswith(r"\*\*\*")
    assert error.number_format.startswith(r"\(0.0")
    sheet = sheet_of(fit.summary(), tmp_path, decimals=3)
    p_value = next(row[4] for row in sheet.iter_rows() if row[0].value == "Intercept")
    close(p_value.value, fit.pvalues.iloc[0], 1e-15)
    assert p_value.number_format == r"[<0.001]\<\ \0\.\0\0\1;0.000"


def test_a_table_too_long_for_a_sheet_is_refused(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_MOST_ROWS", 10)
    with pytest.raises(bh.LimitError, match=r"Save it as \.csv"):
        fit.pairwise("g").save(tmp_path / "table.xlsx")
    assert not list(tmp_path.iterdir())


def test_a_word_file_has_a_real_table(fit, tmp_path):
    table = fit.marginal_means("g")
    table.save(tmp_path / "Table.DOCX", caption="Means & more", digits=9, rename={"007": "Bond"})
    document = docx.Document(tmp_path / "Table.DOCX")
    assert (document.paragraphs[0].text, document.paragraphs[0].style.name) == (
        "Means & more",
        "Caption",
    )
    (found,) = document.tables
    header, *rows = ([cell.text for cell in row.cells] for row in found.rows)
    assert header == ["", "Estimate", "Std. Error", "Df", "Lower", "Upper"]
    assert {"=1+1", "≥ 65", "<b>&", "Bond"} < {row[0] for row in rows}
    close([list(map(float, row[1:])) for row in rows], table.to_frame(), 1e-8)
    assert "<w:tblHeader/>" in found.rows[0]._tr.xml


def test_a_wide_word_table_turns_the_page_and_stays_on_it(trial, tmp_path):
    data = trial.assign(a="A_long_name_of_a_level_of_the_factor_" + trial.a, y=trial.y * 1e4)
    for table, turned in (
        (bh.ols("y ~ a", data).pairwise("a"), True),
        (bh.ols("y ~ a", data).anova(), False),
    ):
        table.save(tmp_path / "table.docx")
        document = docx.Document(tmp_path / "table.docx")
        (page,), (found,) = document.sections, document.tables
        assert (page.page_width > page.page_height) == turned
        line = page.page_width - page.left_margin - page.right_margin
        assert sum(column.width for column in found.columns) <= line * 1.001


def test_a_csv_file_is_the_frame(fit, houses, tmp_path):
    path, table = tmp_path / "table.csv", fit.summary()
    table.save(path)
    read = pd.read_csv(path, index_col=0, dtype=str).map(float)
    pd.testing.assert_frame_equal(read, table.to_frame(), check_exact=True, check_names=False)
    table.save(path, decimals=1, rename={"Intercept": "Constant"})
    got, want = pd.read_csv(path, index_col=0).loc["Constant"], table.to_frame().iloc[0]
    close(got.drop("p_value"), want.drop("p_value").round(1))
    close(got["p_value"], want["p_value"])
    bh.best_subsets(bh.ols("price ~ flr + st", houses)).save(path)
    assert pd.read_csv(path)["terms"].tolist() == ["flr", "flr + st"]


def test_text_formats_are_utf8(fit, tmp_path):
    table = fit.summary()
    for name, text in (
        ("md", table.to_markdown()),
        ("tex", table.to_latex()),
        ("html", table.to_html()),
    ):
        table.save(str(tmp_path / f"table.{name}"))
        assert text in (tmp_path / f"table.{name}").read_text(encoding="utf-8")
    assert '<meta charset="utf-8">' in (tmp_path / "table.html").read_text(encoding="utf-8")


def test_a_failure_leaves_the_old_file(fit, tmp_path, monkeypatch):
    old = tmp_path / "table.docx"
    old.write_text("old")
    with pytest.raises(bh.BetahatError, match="digits=99"):
        fit.summary().save(old, digits=99)
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ModuleNotFoundError, match=r"'office'.*pip install python-docx"):
        fit.summary().save(old)
    with pytest.raises(bh.BetahatError, match=r"\.docx, \.xlsx, \.html, \.md, \.tex, \.csv"):
        fit.summary().save(tmp_path / "table.doc")
    with pytest.raises(FileNotFoundError):
        fit.summary().save(tmp_path / "nowhere" / "table.md")
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "old"


def test_the_extras_are_not_imported_until_they_are_needed():
    code = "import sys, betahat; print({'docx', 'openpyxl', 'IPython', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("≥ −5", r"\ensuremath{\geq} \ensuremath{-}5"),
        ("µg/m³", r"\ensuremath{\mu}g/m\textsuperscript{3}"),
        ("CO₂ Δλ", r"CO\textsubscript{2} \ensuremath{\Delta}\ensuremath{\lambda}"),
        ("1½", r"1 1\ensuremath{/}2"),
        ("e\u0301", "é"),
        ("서", r"\betahatchar{서}{C11C}"),
    ],
)
def test_latex_spells_what_pdflatex_cannot_read(text, expected):
    assert latex_text.escape(text) == expected


@given(st.text(st.characters(max_codepoint=0x3000)))
def test_any_text_gives_balanced_latex(text):
    escaped = latex_text.escape(text).replace(r"\{", "").replace(r"\}", "")
    assert escaped.count("{") == escaped.count("}")


def test_latex_defines_its_fallback_only_when_it_is_used(fit):
    assert "providecommand" not in fit.summary().to_latex()
    text = fit.summary().to_latex(caption="서울")
    assert text.startswith(r"\providecommand{\betahatchar}")
    assert r"\caption[{U+C11CU+C6B8}]" in text


def test_a_long_latex_table_can_break_across_pages(trial):
    fit = bh.ols("y ~ g", trial.assign(g=[f"g{number}" for number in range(15)] * 8))
    text = fit.pairwise("g").to_latex(caption="Pairs")
    assert text.count(r"\begin{tabular}") == text.count("Estimate") > 1
    assert text.count(" - g") == 105
    assert r"\begin{table}" not in text
    assert r"\begin{table}" in fit.anova().to_latex(caption="Terms")


def test_a_label_in_a_csv_file_is_one_cell_and_no_formula(trial, tmp_path):
    formulas, texts = ["=1+1", "@SUM(A1)", "-1 - 1", "+A1"], ["-1.5", "+", "a\r", 'b,"c"\r\n']
    table = bh.aov("y ~ g", trial.assign(g=(formulas + texts) * 15)).cell_means()
    table.save(tmp_path / "means.csv", rename={"mean": "=mean", "+": "+"})
    with open(tmp_path / "means.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert "'=mean" in header
    assert {row[0] for row in rows} == {*texts, *(f"'{label}" for label in formulas)}
