"""The elastic net meets the conditions that define its optimum."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import betahat.compat as smf


@given(
    st.integers(0, 999), st.sampled_from([4, 30]), st.floats(1e-4, 3), st.sampled_from([0, 0.5, 1])
)
def test_no_coefficient_can_move_to_advantage(seed, size, alpha, share):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(size, 6)) + 3 * rng.normal(size=(size, 1)) + 10
    data = pd.DataFrame(columns, columns=list("yabcde"))
    model = smf.ols("y ~ a + b + c + d + e + I(a - b)", data)
    params = np.asarray(model.fit_regularized(alpha=alpha, L1_wt=share).params)
    slopes = (model.endog - model.exog @ params) @ model.exog / size - alpha * (1 - share) * params
    active = params != 0
    np.testing.assert_allclose(slopes[active], alpha * share * np.sign(params[active]), atol=1e-9)
    assert (np.abs(slopes) <= alpha * share + 1e-9).all()
