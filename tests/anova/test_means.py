from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close, fit_case, load, quiet, r_cases

import betahat as bh
from betahat.numerics import studentized as studentized_range

INTERVAL = ["estimate", "std_error", "lower", "upper"]


def with_nan(rows):
    return [[np.nan if value in (None, "NA") else value for value in row] for row in rows]


@r_cases("anova", "means")
def test_equals_emmeans(case):
    fit = fit_case(case)
    with quiet():
        means = fit.marginal_means(case["factor"], case["by"]).to_frame()
        pairs = fit.pairwise(case["factor"], case["by"], case["adjust"]).to_frame()
    close(means[INTERVAL], with_nan(case["means"]))
    close(pairs[INTERVAL[:2]], np.array(with_nan(case["pairs"]))[:, :2])
    # R's studentised range has about eight digits in a tail and four in a quantile.
    tukey = case["adjust"] == "tukey"
    close(pairs[INTERVAL], with_nan(case["pairs"]), atol=1e-4 if tukey else 1e-9)
    close(pairs["p_value"], case["p_value"], atol=1e-7 if tukey else 0)


def test_labels_and_several_factors():
    data = load("tooth_growth")
    fit, cells = bh.ols("len ~ supp * C(dose)", data), data.groupby(["supp", "dose"]).len
    for table in (fit.marginal_means(["supp", "dose"]), fit.marginal_means("C(dose)", by="supp")):
        close(table["estimate"], cells.mean())
        assert table.to_frame().index.tolist() == cells.mean().index.tolist()
    close(fit.cell_means().to_frame(), cells.agg(["count", "mean", "std"]))
    assert fit.pairwise("supp:C(dose)").to_frame().index[0] == "OJ:0.5 - OJ:1.0"
    with pytest.warns(bh.BetahatWarning, match=r"interaction supp:C\(dose\)"):
        assert list(fit.pairwise("dose").to_frame().index) == [
            "0.5 - 1.0",
            "0.5 - 2.0",
            "1.0 - 2.0",
        ]
    with pytest.raises(bh.ModelError, match=r"Write C\(dose\)"):
        bh.ols("len ~ supp + dose", data).marginal_means("dose")
    with pytest.raises(bh.ModelError, match="Did you mean 'supp'"):
        fit.pairwise("sup")


def test_an_empty_cell_is_nan_with_the_reason():
    with quiet():
        fit = bh.ols("y ~ a * b", load("holes"))
    with pytest.warns(bh.BetahatWarning, match="a2:b3.*empty cell"):
        table = fit.marginal_means("b", by="a")
    assert table["estimate"].isna().sum() == 1
    assert "empty cell" in " ".join(str(table).split())
    assert fit.cell_means()["count"]["a2", "b3"] == 0


@r_cases("anova", "effects")
def test_effects_equal_r(case):
    effects = bh.aov("breaks ~ wool * tension", load("warp_breaks")).effects()
    assert list(effects) == list(case)
    for term, values in case.items():
        close(effects[term], values)


def test_unbalanced_effects_sum_to_zero_and_to_the_cell_means(trial):
    effects = bh.aov("y ~ a * b", trial).effects()
    inner = effects["a:b"].unstack()
    close([*inner.sum(), *inner.sum(axis=1), effects["a"].sum()], np.zeros(8), atol=1e-12)
    total = inner.add(effects["a"], axis=0) + effects["b"] + effects.grand_mean
    close(total, trial.pivot_table("y", "a", "b"))


@given(st.integers(0, 999), st.integers(2, 9))
def test_levels_share_a_letter_unless_they_differ(seed, count):
    random = np.random.default_rng(seed)
    codes = np.repeat(np.arange(count), random.integers(2, 25, count))
    data = pd.DataFrame(
        {"g": codes, "y": random.normal(size=count)[codes] + random.normal(size=len(codes))}
    )
    table = bh.aov("y ~ g", data).pairwise("g")
    letters = table.letters()
    assert letters.str.len().min() > 0
    assert [not set(a) & set(b) for a, b in combinations(letters, 2)] == (
        table["p_value"] < 0.05
    ).tolist()
    assert (table["p_value"] < 0.05).equals(table["lower"] * table["upper"] > 0)


@pytest.mark.parametrize("df", [1, 2.5, 9, 10, 60, 5000, 1e8])
def test_studentized_range_of_two_is_t(df):
    q = np.array([0, 0.01, 1, 3, 8, 20, 45])
    close(studentized_range.range_upper_tail(q, 2, df), 2 * stats.t.sf(q / 2**0.5, df), 1e-10, 0)


@pytest.mark.parametrize(("k", "df"), [(3, 2), (5, 12), (20, 380), (200, 30)])
def test_studentized_range_equals_scipy(k, df):
    q = np.array([1.5, 4, 6.5])
    close(
        studentized_range.range_upper_tail(q, k, df),
        stats.studentized_range.sf(q, k, df),
        atol=1e-10,
    )
    for alpha in (0.05, 0.5, 0.9):
        critical = studentized_range.range_quantile(alpha, k, df)
        close(stats.studentized_range.sf(critical, k, df), alpha, 1e-8)


@r_cases("anova", "unequal")
def test_unequal_variances_equal_r(case):
    arguments = case["formula"], load(case["data"])
    close(bh.welch_anova(*arguments).to_frame().iloc[0], case["welch"])
    for center in ("median", "mean"):
        test = bh.levene(*arguments, center=center)
        close([test.statistic, test.pvalue], case[center])
    close(
        bh.games_howell(*arguments).to_frame()[["statistic", "df", "p_value"]],
        case["howell"],
        atol=1e-7,
    )


def test_unequal_variance_tests_take_counts_and_name_flat_groups(trial):
    for test in (bh.welch_anova, bh.games_howell, bh.levene):
        repeated = trial.loc[trial.index.repeat(trial.n)]
        close(
            test("y ~ a * c", trial, freq_weights="n").to_frame(),
            test("y ~ a * c", repeated).to_frame(),
        )
    with pytest.raises(bh.DataError, match="'a2' has one row or no spread"):
        bh.welch_anova("y ~ a", trial.assign(y=trial.y.mask(trial.a == "a2", 0.1)))


def test_a_factor_that_shares_its_column_cannot_vary_alone(trial):
    fit = bh.ols("y ~ C(k) + k:x + a", trial)
    for call in (lambda: fit.marginal_means("k"), lambda: fit.pairwise("a", by="k"), fit.effects):
        with pytest.raises(bh.ModelError, match="both made from 'k'"):
            call()
    with pytest.warns(bh.BetahatWarning, match="as if unrelated"):
        fit.marginal_means("a")


@pytest.mark.parametrize("unit", [1e160, 1e-170, 1e300])
def test_statistics_of_groups_do_not_overflow(trial, unit):
    scaled = trial.assign(y=trial.y * unit)
    for test in (bh.welch_anova, bh.levene):
        close(test("y ~ b", scaled).to_frame(), test("y ~ b", trial).to_frame())
    chunked = bh.ols("y ~ b", lambda: (scaled[:7], scaled[7:]))
    for fit in (bh.ols("y ~ b", scaled), chunked):
        got = fit.cell_means().to_frame()[["mean", "std"]]
        close(got / unit, trial.groupby("b").y.agg(["mean", "std"]))
    for call in (
        lambda data: bh.games_howell("y ~ b", data),
        lambda data: bh.ols("y ~ b + x", data).robust().dunnett("b"),
        lambda data: bh.ols("y ~ b * c", data).simple_effects("b", "c"),
        lambda data: bh.ols("y ~ k", data).lack_of_fit(),
        lambda data: bh.compare(*(bh.ols(f, lambda: [data]) for f in ("y ~ b", "y ~ b + x"))),
    ):
        close(call(scaled)["p_value"], call(trial)["p_value"], 1e-8)


def test_a_huge_group_takes_no_digits_from_the_others(trial):
    data = trial.assign(y=trial.y.mask(trial.a == "a1", trial.y * 1e160))
    got = bh.ols("y ~ a", data).cell_means().to_frame()[["mean", "std"]]
    close(got[1:], trial.groupby("a").y.agg(["mean", "std"])[1:])
    close(*(bh.games_howell("y ~ a", d).to_frame()[2:] for d in (data, trial)))
