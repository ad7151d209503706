from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, load, quiet

import betahat as bh


def test_two_predictors_by_hand():
    sheet = bh.worksheet(bh.ols("z ~ x1 + x2", load("two_responses")))
    close(sheet.moments, [[50, 75, 100], [75, 114, 152], [100, 152, 206]])
    rows = {
        "M1": [50, 75, 100, 1, 0, 226],
        "A1": [50, 75, 100, 1, 0, 226],
        "B1": [1, 1.5, 2, 0.02, 0, 4.52],
        "M2": [75, 114, 152, 0, 1, 342],
        "A2": [0, 1.5, 2, -1.5, 1, 3],
        "B2": [0, 1, 4 / 3, -1, 2 / 3, 2],
    }
    frame = sheet.to_frame()
    assert (list(frame.index), list(frame)) == (list(rows), ["x1", "x2", "z", "I1", "I2", "check"])
    close(frame, list(rows.values()))
    matrices = [[1, 0, 0, 1], [0.02, 0, 0, 1], [1, 0, -75, 1], [1, 0, 0, 2 / 3], [1, -1.5, 0, 1]]
    close(sheet.multiplier_matrices, np.reshape(matrices, (5, 2, 2)))
    close(sheet.slopes, [0, 4 / 3], atol=1e-12)
    close(sheet.q, 5 * (2 / 3) / 2)
    assert "P(5) clears row 1 right of the diagonal" in str(sheet)
    assert sheet.to_html().count("<table") == 10


@given(st.integers(0, 10_000), st.integers(1, 6), st.booleans(), st.booleans())
def test_the_schemes_identities(seed, k, weighted, intercept):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(1, 1, (25, k + 1))).add_prefix("x")
    weights = random.uniform(1, 3, 25) if weighted else None
    fit = bh.ols("x0 ~ ." if intercept else "x0 ~ 0 + .", data, weights=weights)
    sheet = bh.worksheet(fit)
    moments, frame = sheet.moments.to_numpy()[:k, :k], sheet.to_frame()
    matrices = [matrix.to_numpy() for matrix in sheet.multiplier_matrices]
    assert len(matrices) == 3 * k - 1
    halfway = reduce(lambda done, matrix: matrix @ done, matrices[: 2 * k], moments)
    close(np.tril(halfway), np.eye(k), atol=1e-12)
    close(reduce(np.matmul, matrices[::-1]), sheet.inverse)
    close(sheet.inverse, np.linalg.inv(moments))
    close(sheet.doolittle_inverse, sheet.inverse)
    close(frame["check"], frame.drop(columns="check").sum(axis=1))
    names = list(data)[1:]
    close(sheet.slopes, fit.params[names])
    close(sheet.ess, fit.ess)
    close(sheet.covariance, fit.cov_params().loc[names, names])
    assert f"P({3 * k - 1})" in str(sheet)


def test_lost_digits_are_reported(trial):
    def sheet(gap):
        return bh.worksheet(bh.ols("y ~ x + near", trial.assign(near=trial.x + gap * trial.z)))

    assert "only about" not in str(sheet(1))
    assert "only about" in " ".join(str(sheet(1e-5)).split())
    with pytest.raises(bh.ModelError, match="loses every digit at near"):
        sheet(1e-9)


def test_perfect_and_saturated_fits():
    with quiet():
        perfect, full = (bh.ols("y ~ x", {"x": x, "y": x}) for x in ([0.1, 0.2, 0.7], [1, 3]))
    assert bh.worksheet(perfect).q == 0
    assert np.isnan(bh.worksheet(full).q)
    assert "No residual degrees" in str(bh.worksheet(full))


def test_refusals(trial):
    with pytest.raises(bh.ModelError, match="needs a predictor"):
        bh.worksheet(bh.ols("y ~ 1", trial))
    with pytest.raises(bh.ModelError, match="Rescale it"):
        bh.worksheet(bh.ols("y ~ x", trial.assign(x=trial.x * 1e160)))
    with pytest.raises(bh.LimitError, match="at most 30"):
        bh.worksheet(bh.ols("y ~ firm * (x + z)", trial))
    with pytest.raises(bh.BetahatError, match="Expected a fit"):
        bh.worksheet(trial)
