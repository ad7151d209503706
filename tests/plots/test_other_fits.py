"""Plots of many fits, of absorbed fits, and of fits with errors of their own."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, quiet, with_errors

import betahat as bh
from betahat.core.error_models import Classical


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def bars(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 0]


def band(collection):
    return np.unique(collection.get_paths()[0].vertices[:, 1])


def test_groups_have_a_panel_for_each_coefficient(trial):
    fits = bh.ols_by("y ~ x + z", trial, "a")
    axes, table = fits.plot(alpha=0.2).axes, fits.summary(0.2).to_frame()
    assert [label.get_text() for label in axes[0].get_yticklabels()] == ["a1", "a2", "a3"]
    for ax, name in zip(axes, ["x", "z"], strict=True):
        assert ax.get_title() == name
        close(bars(ax), table.xs(name, level="term")[["lower", "upper"]])


def test_many_groups_are_ranked():
    x, y = np.random.default_rng(0).normal(size=(2, 20_000))
    fits = bh.ols_by("y ~ x", {"x": x, "y": y, "g": np.arange(20_000) % 4_000}, "g")
    ax, slopes = fits.plot().axes[0], fits.params.x
    close(ax.lines[0].get_ydata(), slopes.sort_values())
    assert [note.get_text() for note in ax.texts] == [str(slopes.idxmin()), str(slopes.idxmax())]


def test_windows_run_along_their_dates(trial):
    days = pd.date_range("2021-01-01", periods=120)
    fits = bh.ols_rolling("y ~ x", trial.set_index(days), 30)
    ax = fits.plot(ax=plt.subplots()[1]).axes[0]
    close(ax.lines[0].get_data(), [(days - pd.Timestamp(0)).days, fits.params.x])
    limits = fits.summary().to_frame().xs("x", level="term")[["lower", "upper"]]
    close(band(ax.collections[0]), np.unique(limits))
    assert all(label.get_text().startswith("2021") for label in ax.get_xticklabels())


def test_each_series_has_its_line(trial):
    fits = bh.ols_rolling("y ~ x", trial, 10, by="c")
    ax = fits.plot().axes[0]
    assert [entry.get_text() for entry in ax.get_legend().get_texts()] == ["c1", "c2"]
    close(ax.lines[1].get_ydata(), fits.params.x[trial.c == "c2"])
    fits = bh.ols_rolling("y ~ x", trial.assign(g=trial.index % 30), 3, by="g")
    drawn = fits.plot().axes[0].lines[0].get_ydata()
    close(np.sort(drawn[~np.isnan(drawn)]), fits.params.x.dropna().sort_values())


def test_refusals_of_many_fits_leave_no_figure_open(trial):
    fits = bh.ols_by("y ~ x + z", trial, "a")
    with pytest.raises(bh.ModelError, match="no term or coefficient 'w'"):
        fits.plot("w")
    with pytest.raises(bh.BetahatError, match="one coefficient"):
        fits.plot(ax=plt.Figure().subplots())
    with quiet(), pytest.raises(bh.ModelError, match="nothing to plot"):
        bh.ols_rolling("y ~ x", trial, 500).plot()
    assert not plt.get_fignums()


@pytest.mark.parametrize("kind", ["residuals", "qq", "influence", "cooks_d", "added_variable"])
def test_an_absorbed_factor_plots_as_its_indicators_do(trial, kind):
    x = "x" if kind == "added_variable" else None
    fits = (bh.ols(formula, trial, weights="w") for formula in ("y ~ x | b", "y ~ x + b"))
    got, want = (fit.plot(kind, x).axes[0] for fit in fits)
    close(got.collections[-1].get_offsets(), want.collections[-1].get_offsets(), 1e-8)
    assert [note.get_text() for note in got.texts] == [note.get_text() for note in want.texts]


def test_several_absorbed_factors_plot_what_they_can(trial):
    fit, full = bh.ols("y ~ x + c | a + b", trial), bh.ols("y ~ x + c + a + b", trial)
    _, qq, _, influence = fit.plot().axes
    close(qq.collections[0].get_offsets()[:, 1], full.resid / full.sigma, 1e-7)
    assert "several absorbed" in influence.texts[0].get_text()
    close(bars(fit.plot("coefficients", "x").axes[0]), full.conf_int().loc[["x"]], 1e-8)
    plt.close("all")
    for kind in "leverage", "fit", "marginal_means":
        with pytest.raises(bh.ModelError, match="absorbed factors"):
            fit.plot(kind)
    assert not plt.get_fignums()


def test_errors_and_df_come_from_the_error_model(trial):
    plain = bh.ols("y ~ x", trial)
    fit = with_errors(plain, Classical(2 * plain.sigma, 4))
    quantile = stats.t.ppf(0.975, 4)
    close(np.diff(bars(fit.plot("coefficients").axes[0])), [[4 * quantile * plain.bse.x]], 1e-7)
    ax = fit.plot("fit").axes[0]
    want = plain.predict_interval({"x": ax.lines[0].get_xdata()})
    limits = [want.estimate + side * quantile * want.std_error for side in (-2, 2)]
    close(band(ax.collections[1]), np.unique(limits), 1e-7)


def test_many_lines_go_without_bands(trial):
    ax = bh.ols("y ~ x + firm", trial).plot("fit", by="firm").axes[0]
    assert len(ax.lines) == trial.firm.nunique()
    assert "without bands" in ax.get_title()


def test_times_are_labelled_in_their_own_zone(trial):
    hours = pd.date_range("2024-01-02 01:00", periods=20, freq="h", tz="Asia/Tokyo")
    data = trial[:20].assign(t=hours).set_index(hours)
    for figure in bh.ols_rolling("y ~ x", data, 5).plot(), bh.ols("y ~ t", data).plot("fit"):
        ax = figure.axes[0]
        ticks = pd.to_datetime(ax.get_xticks(), unit="D", utc=True).round("min")
        want = ticks.tz_convert("Asia/Tokyo").strftime("%m-%d %H").tolist()
        assert [label.get_text() for label in ax.get_xticklabels()] == want != []
    held = bh.ols("y ~ x + t", data).plot("fit").axes[0].get_title()
    assert held.endswith("2024-01-02 01:30:00 UTC")
