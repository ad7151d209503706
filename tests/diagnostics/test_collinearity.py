from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, fit_case, load, quiet, r_cases

import betahat as bh


@r_cases("diagnostics", "vif")
def test_vif_matches_car(case):
    frame = fit_case(case).vif().to_frame()
    assert list(frame) == ["df", "vif", "tolerance"]
    assert frame.df.tolist() == case["df"]
    close(frame.vif, case["vif"])
    close(frame.tolerance * frame.vif, np.ones(len(frame)))


@r_cases("diagnostics", "collinearity")
def test_condition_indices_match_r(case):
    fit = fit_case(case)
    close(fit.collinearity().to_frame(), case["uncentred"], 1e-9)
    close(fit.collinearity(center=True).to_frame(), case["centred"], 1e-9)


def test_published_values(houses):
    table = bh.ols("price ~ flr + rms + bdr + gar + st", houses).vif()
    assert table["vif"].round(2).tolist() == [2.43, 7.70, 6.40, 1.23, 1.08]
    assert str(table).count("> 5") == 2
    fit = bh.ols("y1 ~ 0 + x1 + x2", load("collinear"))
    assert fit.vif()["vif"].round(1).tolist() == [5868.7, 5868.7]
    assert str(fit.vif()).count("> 10") == 2
    assert round(fit.condition_number, 1) == 802.7
    assert round(fit.collinearity()["condition_index"].max(), 1) == 802.7
    assert "x1, x2." in str(fit.collinearity())
    assert round(bh.ols("premium ~ claims", load("insurance")).condition_number, 1) == 1000.0


@given(st.integers(0, 10_000), st.integers(2, 5))
def test_vif_is_the_diagonal_of_the_inverse_correlations(seed, count):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(count + 1, 30)) + random.normal(size=30)
    fit = bh.ols("x0 ~ .", {f"x{i}": column for i, column in enumerate(columns)})
    close(fit.vif()["vif"], np.linalg.inv(np.corrcoef(columns[1:])).diagonal())


@pytest.mark.parametrize("formula", ["y ~ 0 + a + x + u", "y ~ C(a, Sum) + x + u"])
def test_vif_ignores_the_coding(trial, formula):
    want = bh.ols("y ~ a + x + u", trial).vif().to_frame()
    close(bh.ols(formula, trial.assign(u=trial.u + 1e14)).vif().to_frame(), want)


def test_aliased_terms_are_infinite_and_named(trial):
    with quiet():
        fit = bh.ols("y ~ u + k + twin + x", trial)
    frame = fit.vif().to_frame()
    assert frame.loc["twin"].tolist() == [0, np.inf, 0]
    close(frame.drop("twin"), bh.ols("y ~ u + k + x", trial).vif().to_frame())
    for table in fit.vif(), fit.collinearity(), fit.correlations(), bh.worksheet(fit):
        assert "earlier columns: twin" in " ".join(str(table).split())


def test_a_column_far_from_zero_keeps_its_digits(trial):
    far = [10**14 + value for value in trial.u.tolist()]
    fit = bh.ols("y ~ far", trial.assign(far=far))
    # For two unit columns at cosine c, the index is (1 + c) / sqrt(1 - c²).
    squared_sine = 1 - Fraction(sum(far) ** 2, len(far) * sum(value**2 for value in far))
    close(fit.collinearity()["condition_index"], [1, 2 / float(squared_sine) ** 0.5], atol=0)

    def shares(origin):
        data = trial.assign(u=trial.u + origin, k=trial.k + origin)
        return bh.ols("y ~ x + u + k", data).collinearity().to_frame().iloc[:, 2:]

    close(shares(1e14), shares(1e11), 0, atol=1e-8)  # they settle as the origin recedes


def test_vif_of_an_interaction_far_from_zero(trial):
    far, second = [10**14 + u for u in trial.u.tolist()], (trial.c == "c2").tolist()
    columns = np.array([far, second, np.multiply(far, second).tolist()], dtype=object)
    m = 120 * columns @ columns.T - np.outer(columns.sum(axis=1), columns.sum(axis=1))
    cofactors = [np.cross(m[i - 2], m[i - 1]) for i in range(3)]
    want = [m[i, i] * cofactors[i][i] / (m[0] @ cofactors[0]) for i in range(3)]
    close(bh.ols("y ~ far * c", trial.assign(far=far)).vif()["vif"], want, atol=0)


@pytest.mark.parametrize("formula", ["y ~ 0 + u + x", "y ~ 0 + u * c"])
def test_lost_spreads_are_refused(trial, formula):
    fit = bh.ols(formula, trial.assign(u=trial.u + 1e14))
    for call in fit.vif, fit.correlations, lambda: fit.standardized_params:
        with pytest.raises(bh.ModelError, match="without an intercept"):
            call()
    assert "too far from zero" in fit.check()["reading"]["collinearity"]


def test_one_predictor_has_no_inflation(trial):
    for formula in "y ~ x", "y ~ 0 + x", "y ~ a", "y ~ 0 + a":
        close(bh.ols(formula, trial).vif()["vif"], [1])


def test_no_predictors(trial):
    fit = bh.ols("y ~ 1", trial)
    close(fit.collinearity().to_frame(), [[1, 1, 1]])
    for call in fit.vif, lambda: fit.collinearity(center=True):
        with pytest.raises(bh.ModelError, match="needs a predictor"):
            call()
