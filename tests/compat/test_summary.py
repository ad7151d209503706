"""The summaries as text, in other formats, and on awkward fits."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels_support import agree
from support import close, quiet

import betahat as bh
import betahat.compat as smf


def test_a_summary_is_one_of_our_tables(data):
    result = smf.ols("y ~ x + a", data).fit()
    summary = result.summary()
    assert isinstance(summary, bh.Table)
    close(summary.to_frame()[["lower", "upper"]], result.conf_int())
    close(summary.tables[0].to_frame().loc["AIC", "value"], result.aic)
    assert f"{result.params['x']:.7f}" in str(summary.format(decimals=7))
    assert summary.as_latex().count(r"\begin{tabular}") == 3


def test_long_names_and_many_rows_are_whole_and_stay_text(data):
    name = "<b>dose</b> & response, as a share of the $ total in the year before the last survey"
    data[name] = np.arange(len(data)) % 55
    result = smf.ols(f"y ~ C(Q({name!r}))", data).fit()
    for summary in (result.summary(), result.summary2()):
        assert all(own in str(summary) for own in result.params.index)
        assert "<b>" not in summary.as_html()
    table = pd.read_csv(io.StringIO(result.summary().tables[1].as_csv()), index_col=0)
    assert list(table.index) == list(result.params.index)


def test_pandas_reads_the_html(data):
    pytest.importorskip("lxml")
    result = smf.ols("y ~ x + a", data).fit()
    top, coefficients, _ = (io.StringIO(table.as_html()) for table in result.summary().tables)
    close(pd.read_html(coefficients, header=0, index_col=0)[0]["coef"], result.params.round(4))
    assert pd.read_html(top)[0].iloc[0].tolist()[:3] == ["Dep. Variable:", "y", "R-squared:"]


@pytest.mark.parametrize("summary", ["summary().tables[1]", "summary()", "t_test('x').summary()"])
def test_pandas_finds_the_headings_in_the_first_row(summary, data):
    pytest.importorskip("lxml")
    agree(
        f"import io\ntables = pd.read_html(io.StringIO(fit.{summary}.as_html()))\n"
        "tables[len(tables) // 2].fillna('')",
        data,
    )


def test_summaries_can_be_edited(data):
    result = smf.ols("y ~ x", data).fit()
    first, second = result.summary(title="Wages"), result.summary2()
    first.tables.pop()
    first.add_extra_txt(["Our note."])
    assert str(first).split()[0] == "Wages"
    assert str(first).endswith("=\n\nOur note.")
    assert "Omnibus" not in str(first)
    second.tables[1] = second.tables[1].drop("Intercept")
    second.add_dict({"Share": 0.5})
    assert "Intercept" not in str(second)
    assert "0.5000" in str(second)


@pytest.mark.parametrize("size", [20, 60])
def test_the_tests_of_residuals_are_scipys(size, data):
    result = smf.ols("y ~ x", data[:size]).fit()
    found = result.diagn
    close([found["omni"], found["omnipv"]], tuple(stats.normaltest(result.resid)))
    close([found["jb"], found["jbpv"]], tuple(stats.jarque_bera(result.resid)))


@pytest.mark.parametrize(
    ("formula", "size", "text"),
    [
        ("y ~ x", 5, "Omnibus: nan"),
        ("y ~ x", 2, "No residual"),
        ("I(2 * x) ~ x", 9, "perfect"),
        ("y ~ 1", 9, "F-statistic: nan"),
        ("y ~ 0", 9, "Df Model: 0"),
    ],
)
def test_degenerate_fits_have_a_summary(formula, size, text, data):
    with quiet():
        result = smf.ols(formula, data[:size]).fit()
    for summary in (result.summary(), result.summary2()):
        assert text in " ".join(str(summary).split())


def test_influence_plots_show_the_measures(data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    influence = smf.ols("y ~ x", data).fit().get_influence()
    drawn = influence.plot_influence(external=True).axes[0].collections[0].get_offsets()
    close(drawn, np.c_[influence.hat_matrix_diag, influence.resid_studentized_external])
    ax = influence.plot_index("dfbeta", threshold=0.3, idx=1).axes[0]
    close(ax.collections[0].get_offsets()[:, 1], influence.dfbetas[:, 1])
    beyond = data.index[np.abs(influence.dfbetas[:, 1]) > 0.3]
    assert {text.get_text() for text in ax.texts} == set(map(str, beyond)) != set()
    pyplot.close("all")
