import re
from html.parser import HTMLParser

import numpy as np
import pytest
from support import close, fit_case, r_cases

import betahat as bh
from betahat.output import numbers
from betahat.output.document import display_width

LEVELS = {"a1": "base", "a2": "<script>alert(1)</script>", "a3": "x|y_z 5% & $9 \\ *{b}*\nnext"}


@r_cases("fit", "printed")
def test_summary_has_the_words_and_digits_of_r(case):
    def words(lines):
        return " ".join(lines).replace("(Intercept)", "Intercept").split()

    lines = str(fit_case(case).summary()).splitlines()
    ours = words(
        line
        for line in lines[3:]
        if not line.startswith(("Signif", "---", "The rows are weighted"))
    )
    assert ours == words(case["lines"])


def test_number_formats():
    assert numbers.format_column([1.5, 100, np.nan]) == ["1.5", "100.0", "NaN"]
    assert numbers.format_column([1e-9, 1234.56]) == ["1.000e-09", "1.235e+03"]
    assert numbers.format_p_values([0.5, 0.00123, 4e-9, 1e-17]) == [
        "0.50000",
        "0.00123",
        "4.00e-09",
        "< 2.2e-16",
    ]


@pytest.fixture(
    params=["summary", "anova", "means", "pairwise", "restricted", "side by side", "ridge"]
)
def table(request, trial):
    fit = bh.ols("y ~ `<b>|_$` + x", trial.assign(**{"<b>|_$": trial.a.map(LEVELS)}))
    return {
        "summary": fit.summary,
        "anova": fit.anova,
        "means": lambda: fit.marginal_means("<b>|_$"),
        "pairwise": lambda: fit.pairwise("<b>|_$"),
        "restricted": fit.restrict([0, 1, -1, 0]).summary,
        "side by side": lambda: bh.model_table({"<i>": fit, "b": fit.robust()}),
        "ridge": lambda: fit.ridge([1, 2]).path(),
    }[request.param]()


def test_html_keeps_text_as_text(table):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag in ("div", "table", "thead", "tbody", "tr", "th", "td")
            assert not re.search(r"(^|;)(color|background)", dict(attributes).get("style", ""))

        def handle_data(self, data):
            texts.append(data)

    texts = []
    Reader().feed(table._repr_html_())
    assert "<b>|_$" in "".join(texts)


def test_markdown_keeps_text_as_text(table):
    text = table.to_markdown()
    assert r"&lt;b&gt;\|\_\$" in text
    assert "<" not in text
    for block in text.split("\n\n"):
        assert len({re.sub(r"\\.", "", line).count("|") for line in block.splitlines()}) == 1


def test_latex_keeps_text_as_text(table):
    text = table.to_latex()
    assert r"\textless{}b\textgreater{}\textbar{}\_\$" in text
    bare = re.sub(r"\\[^a-z]", "", text)
    assert not set(bare) & set("$%_#^~<>|")
    for columns, body in re.findall(r"begin\{tabular\}\{(\w+)\}\n(.*?)\\end", bare, re.DOTALL):
        assert {line.count("&") for line in body.splitlines() if line != r"\hline"} == {
            len(columns) - 1
        }


def test_wide_characters_align(trial):
    data = trial.assign(
        a=trial.a.map({"a1": "서울특별시", "a2": "e\u0301te\u0301", "a3": "two\nlines"})
    )
    lines = str(bh.ols("y ~ a", data).marginal_means("a")).splitlines()[2:6]
    assert len({display_width(line) for line in lines}) == 1
    assert display_width("서울e\u0301") == 5


def test_a_bare_fit_shows_its_coefficients(trial):
    fit = bh.ols("y ~ x", trial)
    assert all("Std. Error" in text for text in (repr(fit), fit._repr_html_()))
    assert list(fit.summary().to_frame()) == [
        "estimate",
        "std_error",
        "statistic",
        "p_value",
        "lower",
        "upper",
    ]


def test_model_table(houses):
    small = bh.ols("price ~ flr", houses)
    table = bh.model_table([small, small.update(". ~ . + rms").restrict("rms = 1")])
    close(table.to_frame().loc["(1)"], small.summary().to_frame())
    rows = [line.split() for line in str(table).splitlines()]
    assert ["rms", "1"] in rows
    assert ["(fixed)"] in rows
    assert ["Observations", "26", "26"] in rows


def test_the_call_is_one_that_gives_the_fit(trial):
    assert 'aov("y ~ k")' in repr(bh.aov("y ~ k", trial))
    assert 'ols("y ~ C(k)")' in repr(bh.ols("y ~ C(k)", trial))
