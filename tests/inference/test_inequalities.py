"""Least squares under R β >= r: against quadprog, and the Karush-Kuhn-Tucker conditions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, exact, fit_case, quiet, r_cases, same_fit, solve_exactly

import betahat as bh


@pytest.fixture
def fit(houses):
    return bh.ols("price ~ flr + rms + bdr + gar", houses)


@r_cases("inequalities", "fits")
def test_equals_quadprog(case):
    fit = fit_case(case).restrict(case["text"])
    close(fit.params, case["params"], 1e-9, 1e-11)
    close(fit.ssr, case["ssr"])
    assert len(fit.binding) == case["binding"]


def exact_optimum(x, y, rows, values):
    """Coefficients and multipliers under equalities, in rational arithmetic."""
    x, rows, zeros = exact(x), exact(rows), exact(np.zeros((len(rows), len(rows))))
    table = np.block(
        [[x.T @ x, rows.T, (x.T @ exact(y))[:, None]], [rows, zeros, exact(values)[:, None]]]
    )
    return np.split(solve_exactly(table)[:, 0].astype(float), [x.shape[1]])


@settings(max_examples=150)
@given(
    st.integers(0, 9999),
    st.integers(2, 5),
    st.integers(1, 8),
    st.sampled_from(["plain", "collinear", "units", "far", "powers"]),
    st.booleans(),
)
def test_karush_kuhn_tucker(seed, width, count, design, with_equality):
    random = np.random.default_rng(seed)
    x, units = random.normal(size=(25, width)), np.ones(width + 1)
    if design == "collinear":
        x = x[:, :1] + 1e-6 * x
    elif design == "units":
        units[1:] = 10.0 ** random.integers(-8, 9, width)
        x *= units[1:]
    elif design == "far":
        x += 1e6
    elif design == "powers":
        x = random.uniform(5, 9, (25, 1)) ** np.arange(1, width + 1)
    y = x @ (random.normal(size=width) / units[1:]) + random.normal(size=25)
    rows = random.integers(-2, 3, (count, width + 1)) * units
    rows[:, 0], rows[~rows[:, 1:].any(axis=1), 1] = 0.0, units[1]
    inside = random.normal(size=width + 1) / units
    values = rows @ inside - np.append(1 - with_equality, random.uniform(0.1, 1, count - 1))
    relation = ["=" if with_equality else ">=", *[">="] * (count - 1)]
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    fit = bh.ols("y ~ .", data).restrict(rows, values, relation=relation)
    params, binds = fit.params.to_numpy(), fit.multipliers.to_numpy() != 0
    assert (rows @ params - values >= -1e-9 * (np.abs(rows) @ np.abs(params))).all()
    assert len(fit.binding) == binds.sum()
    if not binds.any():
        same_fit(fit, bh.ols("y ~ .", data))
        return
    design = np.column_stack([np.ones(25), x])
    want, multipliers = exact_optimum(design, y, rows[binds], values[binds])
    assert (multipliers[int(with_equality) :] <= 0).all()
    close(params * units, want * units, 1e-6, 1e-7 * np.abs(want * units)[1:].max())
    close(fit.multipliers[binds], multipliers, 1e-4)


def test_what_binds_is_an_equality_and_the_rest_is_ignored(fit):
    bounded = fit.restrict("flr >= 0, rms >= 0, bdr >= 0, gar <= 100")
    assert bounded.binding == ["bdr >= 0"]
    same_fit(bounded, fit.restrict("bdr = 0"))
    same_fit(bounded.robust("HC1"), fit.restrict("bdr = 0").robust("HC1"))
    close(bounded.multipliers, [0, 0, fit.restrict("bdr = 0").multipliers.iloc[0], 0])
    assert fit.restrict("flr >= 0").binding == []
    same_fit(fit.restrict("flr >= 0"), fit)


def test_chains_matrices_and_signs_agree(fit):
    want = fit.restrict("bdr >= 0, rms - bdr <= 0")
    for got in (
        fit.restrict("0 <= bdr >= rms"),
        fit.restrict("0 ≤ bdr, rms ≤ bdr"),
        fit.restrict("bdr, bdr - rms", relation=">="),
        fit.restrict([[0, 0, 0, -1, 0], [0, 0, 1, -1, 0]], relation="<="),
        fit.restrict(pd.DataFrame({"bdr": [1, -1], "rms": [0, 1]}), relation=[">=", "<="]),
        fit.restrict("bdr >= 0").restrict("rms <= bdr").restrict("bdr >= 0"),
    ):
        same_fit(got, want)


def test_bounds_that_meet(fit):
    both = fit.restrict("rms >= 1, rms <= 1, bdr >= 0, rms + bdr >= 1, gar = 2, gar >= 2")
    same_fit(both, fit.restrict("rms = 1, bdr = 0, gar = 2"))
    assert both.binding[0] == "gar = 2"
    assert len(both.binding) == 6


def test_further_restrictions_and_update_solve_afresh(fit, houses):
    bounded = fit.restrict("bdr >= 0")
    released = bounded.restrict("rms = -20")
    assert released.binding == ["rms = -20"]
    same_fit(released, fit.restrict("rms = -20"))
    assert bounded.update("price ~ bdr").binding == []
    assert bounded.update("price ~ bdr").update(fit.formula).binding == ["bdr >= 0"]
    with pytest.raises(bh.ModelError, match="involve 'bdr'"):
        bounded.update(". ~ . - bdr")


@pytest.mark.parametrize(
    ("text", "conflict"),
    [
        ("gar >= 0, flr >= 1, flr <= 0.999", "'flr >= 1', 'flr <= 0.999'"),
        ("gar >= 1e9, flr >= 1e-9, flr <= 0", "'flr >= 1e-09', 'flr <= 0'"),
        (
            "flr + rms = 1, gar >= 0, flr >= 1, rms >= 0.1",
            "'flr >= 1', 'rms >= 0.1', 'flr + rms = 1'",
        ),
        ("1 <= flr <= rms <= 0, bdr <= 5", "'flr >= 1', 'flr - rms <= 0', 'rms <= 0'"),
        ("flr - flr >= 1", "'0 >= 1'"),
    ],
)
def test_an_infeasible_set_names_a_conflict(fit, text, conflict):
    with pytest.raises(bh.ModelError, match="inconsistent") as error:
        fit.restrict(text)
    assert f"satisfy {conflict}" in str(error.value)
    assert "gar" not in str(error.value)


@pytest.mark.parametrize("text", ["bdr >= 0, flr >= 0", "flr >= 0"])
def test_the_usual_f_tests_are_refused(fit, text):
    bounded = fit.restrict(text)
    for call in (
        lambda: bounded.restriction_test,
        lambda: bounded.fvalue,
        lambda: bh.compare(bounded, fit),
    ):
        with pytest.raises(bh.ModelError, match="under inequalities"):
            call()
    for call in (bounded.anova, bounded.ridge, lambda: bh.stepwise(bounded)):
        with pytest.raises(bh.ModelError, match="restrictions"):
            call()


def test_the_summary_marks_what_binds(fit):
    text = " ".join(str(fit.restrict("bdr >= 0, flr >= 0").summary()).split())
    assert "bdr >= 0 (binds) flr >= 0 Residuals" in text
    assert "conditional on which inequalities bind" in text
    assert "F-statistic" not in text
    assert "conditional" in str(fit.restrict("flr >= 0").t_test("rms"))


@pytest.mark.parametrize("text", ["bdr >= 0, flr >= 0, gar = 1", "flr >= 0"])
def test_without_the_rows(fit, houses, tmp_path, text):
    want, chunked = fit.restrict(text), bh.ols(fit.formula, [houses[:9], houses[9:]])
    want.save(tmp_path / "bounded.json")
    for got in (
        chunked.restrict(text),
        bh.load(tmp_path / "bounded.json"),
        pickle.loads(pickle.dumps(want)),
    ):
        same_fit(got, want)
        assert got.binding == want.binding
        same_fit(got.restrict("rms = -20"), want.restrict("rms = -20"))


def test_aliased_columns(houses):
    with quiet():
        fit = bh.ols("price ~ rms + bdr + I(rms - bdr) + flr", houses)
    assert fit.restrict("flr <= 0").binding == ["flr <= 0"]
    with pytest.raises(bh.ModelError, match="not estimable"):
        fit.restrict("bdr >= 0")
    got = fit.restrict("I(rms - bdr) = 0, bdr >= 0")
    close(got.ssr, bh.ols("price ~ rms + flr", houses).ssr)


def test_a_list_of_names_before_one_bound_is_not_read_as_zeros(fit):
    with pytest.raises(bh.ModelError, match="each part needs its own"):
        fit.restrict("flr, bdr >= 0")
    same_fit(fit.restrict("flr, bdr >= 0", relation=">="), fit.restrict("flr >= 0, bdr >= 0"))


def test_bad_relations(fit):
    with pytest.raises(bh.BetahatError, match="not one of"):
        fit.restrict(np.eye(5)[1], relation=">")
    with pytest.raises(bh.ModelError, match="leave out relation="):
        fit.restrict("flr <= 0", relation=">=")
    with pytest.raises(bh.ModelError, match="2 signs"):
        fit.restrict(np.eye(5)[1], relation=[">=", "="])


@pytest.fixture(params=range(8))
def doses(request):
    """The middle two doses are out of order, so an order ties them."""
    rng = np.random.default_rng(request.param)
    data = pd.DataFrame({"g": np.repeat(list("abcd"), 12), "x": rng.normal(50, 3, 48)})
    data["y"] = np.repeat([1, 4, 2, 7], 12) + 0.3 * data["x"] + rng.normal(size=48)
    return data


@pytest.mark.parametrize("others", ["", ", x = 0.1", ", x + 0.7 * g[T.d] = 1.3"])
def test_tied_levels_differ_by_exactly_zero(doses, others):
    fit = bh.ols("y ~ g + x", doses).restrict("0 <= g[T.b] <= g[T.c] <= g[T.d]" + others)
    assert "g[T.b] - g[T.c] <= 0" in fit.binding
    assert fit.pairwise("g")["estimate"]["b - c"] == 0
    assert fit.contrast("g", "consecutive")["estimate"]["c - b"] == 0
    assert fit.dunnett("g", control="b")["estimate"]["c - b"] == 0


@pytest.mark.parametrize(("response", "scale"), [("y", "model"), ("log(y)", "response")])
def test_tied_levels_share_a_letter(doses, response, scale):
    fit = bh.ols(f"{response} ~ g + x", doses).restrict("g[T.b] <= g[T.c]")
    assert fit.pairwise("g", scale=scale).letters().tolist() == ["c", "b", "b", "a"]


def test_a_small_fixed_difference_is_not_taken_for_a_tie(doses):
    fit = bh.ols("y ~ g + x", doses).restrict("g[T.b] - g[T.c] = 1e-11, x = 1000")
    pairs = fit.pairwise("g")
    close(pairs["estimate"]["b - c"], 1e-11, 0.05)
    with pytest.raises(bh.ModelError, match="every p-value"):
        pairs.letters()


@pytest.mark.parametrize("version", ["1.13.1", None])
def test_bounds_that_close_a_circle_or_conflict(version, fit, monkeypatch):
    """The nnls of SciPy 1.12 to 1.14 cycles on these, so those versions take another way."""
    if version:
        monkeypatch.setattr("scipy.__version__", version)
    close(fit.restrict("0 <= flr <= bdr <= 0").params, fit.restrict("flr = 0, bdr = 0").params)
    with pytest.raises(bh.ModelError, match="inconsistent"):
        fit.restrict("1 <= flr <= bdr <= 0")
