import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, load, r_cases

import betahat as bh

FORMULA = "y + v + z ~ x + a * b"


@r_cases("experiments", "manova")
def test_tables_equal_r(case):
    data = load(case["data"])
    for test, values in case["tests"].items():
        table = bh.manova(case["formula"], data, case["type"], test, weights=case["weights"])
        assert list(table.to_frame().index) == case["terms"]
        close(table.to_frame(), values, 1e-9, 0.0)


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_chunks_equal_memory(trial, kind):
    ordered = trial.sort_values("a")
    chunks = bh.manova(FORMULA, lambda: (ordered[i : i + 7] for i in range(0, 120, 7)), kind)
    close(chunks.to_frame(), bh.manova(FORMULA, trial, kind).to_frame())


def test_counts_equal_repeated_rows(trial):
    counted = bh.manova(FORMULA, trial, freq_weights="n")
    close(counted.to_frame(), bh.manova(FORMULA, trial.loc[trial.index.repeat(trial.n)]).to_frame())


@given(st.integers(0, 10_000), st.sampled_from(["pillai", "wilks", "hotelling", "roy"]))
def test_mixing_the_responses_changes_nothing(seed, test):
    trial, rng = load("trial"), np.random.default_rng(seed)
    mixed, names = trial.copy(), ["y", "v", "z"]
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0] * 10.0 ** rng.integers(-50, 50, 3)
    mixed[names] = (trial[names] + 100).to_numpy() @ rotation
    close(*(bh.manova(FORMULA, data, 3, test).to_frame() for data in (mixed, trial)), 1e-8)


def test_responses_far_from_zero_keep_their_digits(trial):
    whole = trial.assign(y=(trial.y * 1000).round())
    moved = whole.assign(y=whole.y + 2.0**45)
    close(bh.manova(FORMULA, moved).to_frame(), bh.manova(FORMULA, whole).to_frame())


def test_without_an_intercept_a_factor_tests_its_means_against_zero(trial):
    values, means = trial[["y", "v"]], trial.groupby("a")[["y", "v"]].transform("mean")
    residuals = values - means
    wilks = np.linalg.det(residuals.T @ residuals) / np.linalg.det(values.T @ values)
    close(bh.manova("y + v ~ 0 + a", trial, test="wilks")["value"], wilks)


def test_tests_that_do_not_exist_are_nan_with_the_reason(trial):
    with pytest.warns(bh.BetahatWarning, match="Wholly confounded.*: a"):
        table = bh.manova("y + v ~ a + plot", trial)
    assert table["p_value"].isna().tolist() == [True, False]
    few = trial[:5].assign(g=list("ppqqr"))
    with pytest.warns(bh.BetahatWarning, match="too few for this F approximation"):
        assert bh.manova("y + v ~ g", few, test="hotelling")["p_value"].isna().all()


def test_refusals(trial):
    for formula, data, error, words in [
        ("y ~ a", trial, bh.FormulaError, "at least two responses"),
        ("y + v ~ 1", trial, bh.FormulaError, "no term"),
        ("y + v + z ~ x", trial[:4], bh.ModelError, "4 rows leave 2"),
        ("y + v + I(y - v / 3 + x) ~ x", trial, bh.ModelError, r"determine 'I\(y - v / 3 \+ x\)'"),
        ("y + v ~ a", trial.assign(y=0.1), bh.ModelError, "determine 'y'"),
    ]:
        with pytest.raises(error, match=words):
            bh.manova(formula, data)
    with pytest.raises(bh.BetahatError, match="'pillai', 'wilks'"):
        bh.manova(FORMULA, trial, test="t")
