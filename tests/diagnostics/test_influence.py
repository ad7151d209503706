import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, fit_case, load, quiet, r_cases

import betahat as bh

HOUSES = "price ~ flr + rms + bdr + gar + st"
COLUMNS = ["leverage", "standardized", "studentized", "cooks_d", "dffits", "covratio"]


def words(table):
    return " ".join(str(table).split())


@r_cases("diagnostics", "influence")
def test_matches_r(case):
    fit = fit_case(case)
    table = fit.influence()
    assert list(table.to_frame()) == COLUMNS
    for name in COLUMNS:
        close(table[name], case[name])
    close(table.dfbetas.drop(columns=fit.aliased), case["dfbetas"])
    assert table.dfbetas[fit.aliased].isna().all(axis=None)


def test_published_houses(houses):
    table = bh.ols(HOUSES, houses).influence()
    assert table["leverage"].nlargest(2).round(2).to_dict() == {7: 0.73, 10: 0.61}
    flags = table.flagged()
    assert flags.index[flags.high_leverage].tolist() == [7, 10]
    assert flags.index[flags.large_residual].tolist() == [18, 19]
    assert flags.index[flags.influential].tolist() == [7, 10]
    assert "4 of 26 rows flagged" in str(table)


def test_dfbetas_lead_to_the_published_fit_without_row_8(houses):
    fit = bh.ols(HOUSES, houses)
    table = fit.influence()
    errors = fit.bse * table["standardized"][7] / table["studentized"][7]
    without = fit.params - table.dfbetas.loc[7] * errors
    close(without[1:], [0.029, 2.076, -6.777, 3.850, 9.239], 0, atol=5e-4)
    assert round(without["Intercept"], 2) == 28.22


def test_salaries_are_exact_without_one_row():
    table = bh.ols("sal ~ edu + age", load("salaries")).influence()
    row = table.to_frame().loc[1]
    assert round(row.leverage, 2) == 0.93
    assert (row.studentized, row.dffits, row.covratio) == (np.inf, np.inf, 0)
    assert table.dfbetas.loc[1].tolist() == [-np.inf, -np.inf, np.inf]
    assert np.isfinite(table.to_frame().drop(1)).all(axis=None)
    assert "exact without row 1" in words(table)


def assert_equals_refit(make, data, row, rtol=1e-8):
    full, less = make(data), make(data.drop(row))
    table, one = full.influence(), data.loc[[row]]
    found = table.to_frame().loc[row]
    predicted = less.predict_interval(one, "prediction", weights="w").iloc[0]
    close(found.studentized, (one.y.iloc[0] - predicted.estimate) / predicted.std_error, rtol)
    moved = full.predict(data) - less.predict(data)
    close(found.cooks_d, (data.w * moved**2).sum() / full.rank / full.scale, rtol)
    errors = (full.bse / full.sigma * less.sigma).replace(0, np.nan)
    close(table.dfbetas.loc[row], (full.params - less.params) / errors, rtol, atol=1e-9)


@given(st.integers(0, 119), st.sampled_from([None, "x + z = 1", "z = 2", "Intercept = u"]))
def test_equals_refitting_without_the_row(row, restriction):
    def make(data):
        fit = bh.ols("y ~ x + z + u + a", data, weights="w")
        return fit.restrict(restriction) if restriction else fit

    assert_equals_refit(make, load("trial"), row)


@pytest.mark.parametrize(("column", "value"), [("y", 1e9), ("x", 1e5)])
def test_a_gross_error_keeps_its_digits(trial, column, value):
    trial.loc[4, column] = value
    fit, less = (bh.ols("y ~ x + z", data) for data in (trial, trial.drop(4)))
    predicted = less.predict_interval(trial.loc[[4]], "prediction").iloc[0]
    want = (trial.y[4] - predicted.estimate) / predicted.std_error
    close(fit.influence()["studentized"][4], want, 1e-7)


def test_frequency_weights_repeat_rows(trial):
    trial.loc[trial.index[trial.n == 1][0], "y"] = 1e4
    counted = bh.ols("y ~ x + a", trial, weights="w", freq_weights="n").influence()
    repeated = bh.ols("y ~ x + a", trial.loc[trial.index.repeat(trial.n)], weights="w").influence()
    close(counted.to_frame(), repeated.to_frame().groupby(level=0).first(), 1e-9)
    close(counted.dfbetas, repeated.dfbetas.groupby(level=0).first(), 1e-9)
    assert counted.flagged().index.equals(repeated.flagged().index.unique())


def test_leverage_one(trial):
    trial["own"] = trial.index == 9
    table = bh.ols("y ~ x + own", trial).influence()
    frame, rest = table.to_frame(), bh.ols("y ~ x", trial.drop(9)).influence()
    assert frame.leverage[9] == 1
    assert frame.loc[9].iloc[1:].isna().all()
    assert table.dfbetas.loc[9].isna().all()
    close(frame.studentized.drop(9), rest["studentized"])
    assert table.flagged().high_leverage[9]
    assert "The leverage is 1 in row 9" in words(table)


def test_leverage_one_in_an_ill_conditioned_design(trial):
    trial["near"] = trial.u + 2.0**-18 * (trial.index == 9)
    frame = bh.ols("y ~ u + near", trial).influence().to_frame()
    assert frame.index[frame.standardized.isna()].tolist() == [9]


@pytest.mark.parametrize(
    ("y", "formula", "defined", "reason"),
    [
        ([1, 3, 5, 7], "y ~ x", COLUMNS[:1], "The fit is perfect"),
        ([1, 4], "y ~ x", COLUMNS[:1], "No residual degrees"),
        ([1, 4, 4], "y ~ x", ["leverage", "standardized", "cooks_d"], "Deleting a row leaves no"),
        ([1, 4, 3], "y ~ 0", [c for c in COLUMNS if c != "cooks_d"], "no free coefficients"),
    ],
)
def test_undefined_measures_say_why(y, formula, defined, reason):
    with quiet():
        table = bh.ols(formula, {"y": y, "x": range(len(y))}).influence()
    frame = table.to_frame()
    assert list(frame.dropna(axis=1, how="all")) == list(frame.dropna(axis=1)) == defined
    assert reason in words(table)


def test_a_row_on_the_cutoff_is_not_flagged():
    data = {"y": np.arange(12.0) % 5, "g": list("aaa" + "b" * 9)}
    assert not bh.ols("y ~ g", data).influence().flagged().high_leverage.any()


def test_rows_keep_their_labels(houses):
    plain = bh.ols(HOUSES, houses.drop(3)).influence()
    houses.index = pd.MultiIndex.from_arrays([["a", "b"] * 13, [1] * 26])
    houses["flr"] = houses.flr.where(np.arange(26) != 3)
    table = bh.ols(HOUSES, houses).influence()
    assert table.to_frame().index.equals(houses.index.delete(3))
    assert table.dfbetas.index.equals(houses.index.delete(3))
    close(table.flagged(), plain.flagged())
    assert "rows flagged" in table.to_html()


def test_many_rows_print_briefly():
    random = np.random.default_rng(1)
    x, noise = random.normal(size=(2, 50_000))
    noise[40_000] = 1e5
    fit = bh.ols("y ~ x", {"x": x, "y": x + noise})
    table = fit.influence()
    close(table["leverage"], 1 / len(x) + (x - x.mean()) ** 2 / (x.var() * len(x)))
    less = bh.ols("y ~ x", {"x": x, "y": x + noise}, subset=noise < 1e5)
    close(table["standardized"][40_000] / table["studentized"][40_000], less.sigma / fit.sigma)
    lines = str(table).splitlines()
    assert len(lines) < 30
    assert lines[3].startswith("40000")


def test_correlated_errors_have_no_deletion(trial):
    sigma = 0.5 ** np.abs(np.subtract.outer(range(120), range(120)))
    with pytest.raises(bh.ModelError, match="errors are correlated"):
        bh.gls("y ~ x", trial, sigma).influence()
    diagonal = bh.gls("y ~ x", trial, 1 / trial.w).influence().to_frame()
    close(diagonal, bh.ols("y ~ x", trial, weights="w").influence().to_frame())


def test_hat_matrix_gives_the_fitted_values(trial):
    sigma = 0.5 ** np.abs(np.subtract.outer(range(120), range(120)))
    counted = bh.ols("y ~ x + a", trial, weights="w", freq_weights="n")
    restricted = bh.ols("y ~ x + z", trial).restrict("x = z")
    for fit in counted, restricted, bh.gls("y ~ x", trial, sigma):
        hat = fit.hat_matrix()
        close(hat @ trial.y, fit.fittedvalues)
        close(hat @ hat, hat)
        close(np.trace(hat), fit.rank)
    close(np.diag(counted.hat_matrix()), counted.influence()["leverage"] * trial.n)


def test_hat_matrix_has_a_limit():
    with pytest.raises(bh.LimitError, match="5,000 rows"):
        bh.ols("y ~ 1", {"y": np.arange(5001.0)}).hat_matrix()


def test_long_row_labels_leave_each_measure_beside_its_row(houses):
    labels = [f"{n} Long-Kogan Boulevard, Apartment Building North, Chicago, IL" for n in range(26)]
    influence = bh.ols("price ~ flr + rms", houses.set_axis(labels)).influence()
    text = str(influence)
    assert max(map(len, text.splitlines())) <= 100
    assert text.count("Leverage") == 1
    for label, row in influence.flagged().iterrows():
        assert re.search(rf"^{label[:12]}.* {row.leverage:.3f} .* [LRC]$", text, re.MULTILINE)


def test_rows_of_leverage_one_do_not_crowd_out_the_influential():
    x, noise = np.random.default_rng(3).normal(size=(2, 100))
    data = pd.DataFrame({"x": x, "y": x + noise, "g": np.minimum(np.arange(100), 25)})
    data.loc["worst"] = [6, -30, 25]
    lines = str(bh.ols("y ~ x + C(g)", data).influence()).splitlines()
    assert lines[3].startswith("worst")
    assert " ".join(lines).count("NaN") == 1  # in the remark that names those rows
