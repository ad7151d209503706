"""What holds for every diagnostic: units, chunks, saving and restrictions."""

import pytest
from support import close

import betahat as bh

FORMULA = "y ~ x + u + a"
FROM_THE_FACTOR = {
    "vif": bh.Fit.vif,
    "collinearity": bh.Fit.collinearity,
    "correlations": bh.Fit.correlations,
    "worksheet": bh.worksheet,
}
from_the_factor = pytest.mark.parametrize("call", FROM_THE_FACTOR.values(), ids=FROM_THE_FACTOR)


def unitless(fit):
    return [
        fit.influence().to_frame(),
        fit.influence().dfbetas.iloc[:, 1:],
        fit.vif().to_frame(),
        fit.collinearity(center=True).to_frame(),
        fit.correlations().matrix,
        fit.correlations()["partial"],
        fit.standardized_params,
        fit.check().to_frame()[["statistic", "p_value"]],
    ]


@pytest.mark.parametrize("column", ["u", "y"])
@pytest.mark.parametrize(("scale", "origin"), [(1e-8, 0), (1e150, 0), (1e-170, 0), (1, 1e14)])
def test_units_do_not_matter(trial, column, scale, origin):
    trial["y"] = (trial.y * 1000).round()
    plain = bh.ols(FORMULA, trial, weights="w")
    moved = bh.ols(FORMULA, trial.assign(**{column: trial[column] * scale + origin}), weights="w")
    for got, want in zip(unitless(moved), unitless(plain), strict=True):
        close(got, want, 1e-9)
    if not origin:
        close(moved.collinearity().to_frame(), plain.collinearity().to_frame(), 1e-9)
        close(moved.uncentered_rsquared, plain.uncentered_rsquared)


@from_the_factor
def test_the_factor_is_enough(trial, tmp_path, call):
    counted = bh.ols(FORMULA, trial, freq_weights="n")
    counted.save(tmp_path / "fit.json")
    chunked = bh.ols(FORMULA, lambda: iter([trial[:70], trial[70:]]), freq_weights="n")
    want = call(bh.ols(FORMULA, trial.loc[trial.index.repeat(trial.n)]))
    for fit in counted, chunked, bh.load(tmp_path / "fit.json"):
        close(call(fit).to_frame(), want.to_frame(), 1e-9)
    assert "<table" in want.to_html()
    assert "| --" in want.to_markdown()
    assert "tabular" in want.to_latex()


@from_the_factor
def test_restrictions_are_refused(trial, call):
    with pytest.raises(bh.ModelError, match="no meaning under restrictions"):
        call(bh.ols(FORMULA, trial).restrict("x = u"))


@pytest.mark.parametrize("name", ["influence", "hat_matrix", "check", "plot"])
def test_what_needs_rows_says_so(trial, name):
    with pytest.raises(bh.ModelError, match="every row in memory"):
        getattr(bh.ols(FORMULA, lambda: iter([trial])), name)()
