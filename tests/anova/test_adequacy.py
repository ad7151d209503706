"""The lack-of-fit test and the Box-Cox power."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, fit_case, load, r_cases

import betahat as bh
from betahat import limits


def in_chunks(data):
    return lambda: (data[i : i + 17] for i in range(0, len(data), 17))


@r_cases("follow_ups", "lack_of_fit")
def test_lack_of_fit_equals_the_comparison_with_the_cell_means(case):
    close(fit_case(case).lack_of_fit().to_frame().iloc[0], case["table"])


@r_cases("follow_ups", "box_cox")
def test_box_cox_equals_mass(case):
    table = fit_case(case).box_cox()
    close(table.power, case["power"], atol=1e-6)  # a maximum has half the digits
    close([table.lower, table.upper], case["interval"], 1e-8)
    for name in ("statistic", "p_value"):
        close(table[name][1:], case[name], 1e-7)


@pytest.mark.parametrize("method", ["lack_of_fit", "box_cox"])
def test_chunks_counts_restrictions_and_aliasing(trial, method):
    def result(fit):
        return getattr(fit, method)().to_frame()

    want = result(bh.ols("z ~ a + k", trial.loc[trial.index.repeat(trial.n)]))
    close(result(bh.ols("z ~ a + k", in_chunks(trial), freq_weights="n")), want, 1e-6)
    larger = bh.ols("z ~ a + k + I(k**2)", trial, freq_weights="n")
    close(result(larger.restrict([[0, 0, 0, 0, 1]])), want, 1e-6)
    with pytest.warns(bh.BetahatWarning, match="aliased"):
        aliased = bh.ols("z ~ a + k + I(2 * k)", trial, freq_weights="n")
    close(result(aliased), want, 1e-6)


def test_the_limit_on_replicate_groups_is_exact_and_only_for_chunks(trial, monkeypatch):
    chunked, count = bh.ols("y ~ k", in_chunks(trial)), trial.k.nunique()
    monkeypatch.setattr(limits, "REPLICATE_GROUPS", count)
    assert chunked.lack_of_fit().df_num == count - 2
    monkeypatch.setattr(limits, "REPLICATE_GROUPS", count - 1)
    assert bh.ols("y ~ k", trial).lack_of_fit().df_num == count - 2
    with pytest.raises(bh.LimitError, match=f"more than {count - 1} distinct values"):
        chunked.lack_of_fit()


@given(st.integers(0, 999), st.floats(-1.5, 1.5), st.integers(-150, 150))
def test_box_cox_is_the_maximum_in_any_units(seed, power, exponent):
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, 40)
    linear = 0.4 * x + random.normal(0, 0.03, 40)
    y = np.exp(np.log1p(power * linear) / power if abs(power) > 1e-9 else linear)
    table = bh.ols("y ~ x", {"x": x, "y": y * 10.0**exponent}).box_cox(alpha=0.1)

    def likelihood(p):
        z = np.expm1(p * np.log(y)) / p
        return bh.ols("z ~ x", {"x": x, "z": z}).llf + (p - 1) * np.log(y).sum()

    best = likelihood(table.power)
    assert best > max(likelihood(table.power - 1e-4), likelihood(table.power + 1e-4))
    close([2 * (best - likelihood(p)) for p in (table.lower, table.upper)], [2.70554345] * 2, 1e-7)


def test_box_cox_over_many_orders_of_magnitude_and_over_few():
    random = np.random.default_rng(0)
    x, noise = random.uniform(-1, 1, 200), random.normal(size=200)
    table = bh.ols("y ~ x", {"x": x, "y": np.exp(100 * x + noise)}).box_cox()
    assert -0.002 < table.lower < 0 < table.upper < 0.002
    with pytest.warns(bh.BetahatWarning, match="still rises"):
        table = bh.ols("y ~ x", {"x": x, "y": 1e6 + x + noise}).box_cox()
    assert (table.lower, table.upper) == (-np.inf, np.inf)
    with pytest.raises(bh.ModelError, match=r"power 0\.5 of y fits perfectly"):
        bh.ols("y ~ x", {"x": x, "y": (3 + x) ** 2}).box_cox()


def test_box_cox_plots_and_pickles():
    import matplotlib.pyplot as plt

    data = load("warp_breaks").rename(columns={"breaks": "$cost$"})
    made = bh.aov("`$cost$` ~ wool * tension", data).box_cox().format(caption="Power")
    table = pickle.loads(saved := pickle.dumps(made))
    assert b"betahat." not in saved
    assert str(table) == str(made)
    (ax,) = table.plot().axes
    powers, heights = ax.lines[0].get_data()
    close(np.interp([table.lower, table.upper], powers, heights), [-1.9207] * 2, 1e-3)
    assert r"\$cost\$" in ax.get_title()
    plt.close(ax.figure)


def test_refusals_name_the_cause(trial, tmp_path):
    bh.ols("z ~ k", trial).save(tmp_path / "fit.json")
    for fit, message in (
        (bh.ols("z ~ k", trial).robust(), "robust"),
        (bh.ols("z ~ k", trial).restrict("k >= -9"), "under inequalities"),
        (bh.load(tmp_path / "fit.json"), "needs the rows"),
    ):
        for call in (fit.lack_of_fit, fit.box_cox):
            with pytest.raises(bh.ModelError, match=message):
                call()
    distinct = trial.drop_duplicates("x")
    for call, message in (
        (bh.ols("y ~ x", distinct).lack_of_fit, "No two rows"),
        (bh.ols("y ~ x", pd.concat([distinct, distinct])).lack_of_fit, "duplicates"),
        (bh.ols("y ~ a * c", trial).lack_of_fit, "cannot lack fit"),
        (bh.gls("y ~ k", trial, np.eye(120) + 0.1).lack_of_fit, "GLS"),
        (bh.ols("v ~ x", trial).box_cox, "positive response"),
        (bh.ols("z ~ 0 + x", trial).box_cox, "needs a constant"),
        (bh.ols("z ~ x + offset(k)", trial).box_cox, "response's units"),
        (bh.ols("z ~ x + k", trial).restrict("k = 1").box_cox, "response's units"),
    ):
        with pytest.raises(bh.BetahatError, match=message):
            call()
