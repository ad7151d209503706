import io
import pickle
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats
from support import close, load, quiet

import betahat as bh
from betahat.models.linear.plots import LINEAR_PLOTS as KINDS
from betahat.models.linear.selection.subsets import cp_plot

HOUSES = "price ~ flr + rms + bdr + gar + st"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def axes_of(fit, *arguments, **options):
    return fit.plot(*arguments, **options).axes[0]


def points(ax):
    scatter = next(item for item in ax.collections if type(item).__name__ == "PathCollection")
    return np.asarray(scatter.get_offsets())


def render(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return [text.get_text() for text in figure.findobj(Text)]


def test_the_panel_shows_the_diagnostics(houses):
    fit = bh.ols(HOUSES, houses.set_axis([f"h{row}" for row in range(26)]), weights="lot")
    figure, table = fit.plot(), fit.influence().to_frame()
    residuals, qq, spread, influence = figure.axes
    weighted = fit.resid * np.sqrt(houses.lot.to_numpy())
    close(points(residuals).T, [fit.fittedvalues, weighted])
    close(
        points(qq).T, [stats.norm.ppf((table.standardized.rank() - 0.5) / 26), table.standardized]
    )
    close(points(spread).T, [fit.fittedvalues, table.standardized.abs() ** 0.5])
    close(points(influence), table[["leverage", "standardized"]])
    assert [text.get_text() for text in residuals.texts] == list(weighted.abs().nlargest(3).index)
    assert [text.get_text() for text in influence.texts][-3:] == list(
        table.cooks_d.nlargest(3).index
    )
    for line, level in zip(influence.lines[1::2], [0.2, 0.5, 1], strict=True):
        h, r = line.get_data()
        close(r**2 * h / (1 - h) / 6, np.full(len(h), level))
    assert HOUSES in render(figure)


@pytest.mark.parametrize(("kind", "cutoff"), [("leverage", 12 / 26), ("cooks_d", 4 / 20)])
def test_index_plots(houses, kind, cutoff):
    fit = bh.ols(HOUSES, houses)
    ax = axes_of(fit, kind, labels=2)
    close(points(ax)[:, 1], fit.influence()[kind])
    close(ax.lines[0].get_ydata(), [cutoff] * 2)
    assert [text.get_text() for text in ax.texts] == ["7", "10"]
    assert not axes_of(fit, kind, labels=0).texts


def test_the_fit_has_both_bands():
    data = load("telephones")
    fit = bh.ols("sqrt(mains) ~ sqrt(residents)", data)
    ax = axes_of(fit, "fit", "sqrt(residents)", alpha=0.1)
    close(points(ax).T, [data.residents, np.sqrt(data.mains)])
    new = {"residents": ax.lines[0].get_xdata()}
    outer = fit.predict_interval(new, "prediction", 0.1)[["lower", "upper", "estimate"]]
    close([line.get_ydata() for line in ax.lines[:3]], outer.T)
    inner, band = fit.predict_interval(new, alpha=0.1), ax.collections[1].get_paths()[0].vertices
    close(np.unique(band[:, 1]), np.unique(inner[["lower", "upper"]]))


def test_the_fit_holds_other_columns(trial):
    trial["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(trial.u, unit="D")
    trial.loc[0, "z"] = np.nan
    fit, used = bh.ols("y ~ poly(x, 2) * c + log(z) + C(k) + day", trial), trial[1:]
    held = {"z": used.z.mean(), "k": used.k.mode()[0], "day": used.day.mean()}
    ax = axes_of(fit, "fit", "x", by="c")
    for line, level in zip(ax.lines[2::3], ["c1", "c2"]):
        close(line.get_ydata(), fit.predict({"x": line.get_xdata(), "c": level, **held}), 1e-8)
    moved = fit.predict(used.assign(**held)) + fit.resid
    close(points(ax)[:, 1], moved[used.c == "c1"], 1e-8)
    assert any(text.startswith("2020") for text in render(fit.plot("fit", "day")))


def test_added_variable_plots(trial):
    fit = bh.ols("y ~ x + z + a", trial, weights="w")
    want = [bh.ols(f"{name} ~ z + a", trial, weights="w").resid * trial.w**0.5 for name in "xy"]
    close(points(axes_of(fit, "added_variable", "x")).T, want)
    assert len(fit.plot("added_variable", ["a", "z"]).axes) == 3


def test_coefficients(trial):
    fit = bh.ols("y ~ x + a", trial).robust()
    ax = axes_of(fit, "coefficients", alpha=0.2)
    assert [text.get_text() for text in ax.get_yticklabels()] == list(fit.params.index[1:])
    close(np.array(ax.collections[0].get_segments())[:, :, 0], fit.conf_int(0.2)[1:])


def test_means(trial):
    fit = bh.ols("y ~ a + c + x", trial)
    observed = trial.pivot_table("y", "c", "a")
    close([line.get_ydata() for line in axes_of(fit, "interaction").lines], observed)
    ax, table = axes_of(fit, "marginal_means", "a", by="c"), fit.marginal_means("a", "c").to_frame()
    close(np.ravel([line.get_ydata() for line in ax.lines]), table.estimate)
    bars = np.concatenate([bar.get_segments() for bar in ax.collections])
    close(bars[:, :, 1], table[["lower", "upper"]])


def test_an_empty_cell_leaves_a_gap():
    with quiet():
        fit = bh.ols("y ~ a * b", load("holes"))
    assert np.isnan(axes_of(fit, "interaction", "b").lines[1].get_ydata()[2])
    with pytest.warns(bh.BetahatWarning, match="Not estimable"):
        assert np.isnan(axes_of(fit, "marginal_means", "b", by="a").lines[1].get_ydata()[2])


def test_ridge_path(houses):
    ridge = bh.ols("price ~ flr + rms", houses).ridge([0, 1, 10, 10_000])
    lines = ridge.plot().axes[0].lines
    scaled = ridge.path().to_frame()[["flr", "rms"]] * houses[["flr", "rms"]].std(ddof=0)
    close([line.get_ydata() for line in lines[1:3]], scaled.T)
    assert lines[3].get_xdata()[0] == ridge.penalty
    assert "penalty 0" in render(bh.ols("price ~ .", houses).ridge(0).plot())


@pytest.mark.parametrize("first", [12.0, 1e7])
def test_cp(first):
    terms = [["a"], ["a", "b"], ["a", "b", "c"]]
    frame = pd.DataFrame({"terms": terms, "cp": [first, -0.5, 5]}, [1, 2, 3])
    figure = cp_plot(frame, coefficients=[2, 4, 5])
    close([line.get_ydata() for line in figure.axes[0].lines[:2]], [frame.cp, [2, 4, 5]])
    assert "Least Cp: a + b" in render(figure)
    with pytest.raises(bh.ModelError, match="Cp is undefined"):
        cp_plot(frame.assign(cp=np.nan), coefficients=[2, 4, 5])


@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_single_plots_draw_on_the_axes_given(trial, kind):
    figure = Figure()
    ax, x = figure.subfigures(1, 2)[0].subplots(), "x" if kind == "added_variable" else None
    assert bh.ols("y ~ x + a + c", trial).plot(kind, x, ax=ax) is figure
    assert ax.has_data()
    assert not plt.get_fignums()


def test_many_rows_are_thinned_but_keep_their_outliers():
    x, y = np.random.default_rng(0).normal(size=(2, 200_000))
    y[1234] = 12
    fit = bh.ols("y ~ x", {"x": x, "y": y + 0.2 * x**2 + x})
    ax = axes_of(fit, "residuals")
    assert len(points(ax)) < 28_000
    close(points(ax)[:, 1].max(), fit.resid[1234])
    assert ax.texts[0].get_text() == "1234"
    across, up = ax.lines[1].get_data()
    close(up, 0.2 * ((across - 0.2) ** 2 - 1), 0, atol=0.3)


def test_names_stay_plain_text(trial):
    levels = {"a1": "_low", "a2": "two\nlines", "a3": r"$\nonsense{$"}
    data = trial.assign(a=trial.a.map(levels)).rename(columns={"x": "$x^$", "z": "_z"})
    fit = bh.ols("y ~ `$x^$` + _z + a + c", data.set_axis([f"$^{row}^$" for row in data.index]))
    want = {"_low", r"two\nlines", r"\$\nonsense{\$"}
    for figure in fit.plot("interaction", "c"), fit.plot("interaction"), fit.plot("fit", by="a"):
        assert want <= set(render(figure))
    assert "_z" in render(fit.ridge(1).plot())
    assert r"\$" in "".join(render(fit.plot("qq")))


@pytest.mark.parametrize(
    ("formula", "size", "scale"),
    [("y ~ 1", 9, 1), ("y ~ 0", 9, 1), ("y ~ x", 3, 1), ("y ~ firm", 14, 1), ("y ~ x", 20, 1e150)],
)
def test_odd_models_draw(trial, formula, size, scale):
    fit = bh.ols(formula, trial[:size].assign(y=trial.y * scale))
    figure, drawn = fit.plot(), int((fit.influence()["leverage"] < 1).sum())
    assert [len(points(ax)) for ax in figure.axes] == [size, drawn, drawn, drawn]
    assert any("leverage 1" in text for text in render(figure)) == (drawn < size)


def test_correlated_errors_are_whitened(trial):
    fit = bh.gls("y ~ x", trial, np.eye(120) + 0.2)
    assert {"Whitened residuals"} <= {ax.get_ylabel() for ax in fit.plot().axes}
    with pytest.raises(bh.ModelError, match="errors are correlated"):
        fit.plot("cooks_d")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"kind": "q-q"}, "is not one of"),
        ("y ~ x", {"x": "x"}, "takes no x="),
        ("y ~ x", {"ax": 1}, "makes its own figure"),
        ("y ~ x", {"kind": "qq", "ax": [1]}, "one Matplotlib Axes"),
        ("y ~ x", {"labels": -1}, "number of rows to label"),
        ("y ~ x", {"kind": "marginal_means"}, "needs a factor"),
        ("y ~ a", {"kind": "interaction"}, "two factors"),
        ("y ~ a", {"kind": "fit"}, "numeric predictor"),
        ("y ~ x + a", {"kind": "fit", "x": "a"}, "not a numeric column"),
        ("y ~ x + C(u)", {"kind": "fit", "by": "u"}, "can be told apart"),
        ("y ~ I(x - x.mean())", {"kind": "fit"}, "cannot be computed for new rows"),
        ("y ~ u + k + twin", {"kind": "fit"}, "confounded"),
        ("y ~ u + k + twin", {"kind": "added_variable", "x": "twin"}, "adds nothing"),
        ("y ~ firm", {"kind": "coefficients", "x": "frim"}, "Did you mean 'firm'"),
        ("y ~ C(u)", {"kind": "added_variable"}, "at most 20"),
        ("twin ~ u + k", {}, "fit is perfect"),
    ],
)
def test_refusals_leave_no_figure_open(trial, formula, options, message):
    with quiet():
        fit = bh.ols(formula, trial)
    with pytest.raises(bh.BetahatError, match=message):
        fit.plot(**options)
    assert not plt.get_fignums()


def test_figures_pickle(houses):
    figure = bh.ols(HOUSES, houses).plot("qq")
    close(points(pickle.loads(pickle.dumps(figure)).axes[0]), points(figure.axes[0]))


def test_without_matplotlib_the_error_says_what_to_install(houses, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    fit = bh.ols(HOUSES, houses)
    for call in fit.plot, fit.ridge(1).plot:
        with pytest.raises(ImportError, match=r"'plot'.*pip install matplotlib"):
            call()


def test_a_figure_that_a_notebook_has_shown_is_not_shown_again(houses, monkeypatch):
    fit = bh.ols(HOUSES, houses)
    assert not hasattr(fit.plot("qq"), "_repr_mimebundle_")
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    for figure in fit.plot("qq"), fit.plot("qq", ax=plt.subplots()[1]):
        number = figure.number
        assert plt.fignum_exists(number)  # the inline backend shows open figures after the cell
        assert figure._repr_mimebundle_(include=None, exclude=None) is None
        assert not plt.fignum_exists(number)


def test_best_subsets_plot_their_cp(houses):
    table = bh.best_subsets(bh.ols(HOUSES, houses))
    close([line.get_ydata() for line in table.plot().axes[0].lines[:2]], [table["cp"], range(2, 7)])
