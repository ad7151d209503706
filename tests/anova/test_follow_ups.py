"""Contrasts, comparisons with a control, simple effects, slopes, at= and scale=."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close, fit_case, load, quiet, r_cases, with_errors

import betahat as bh
from betahat import limits
from betahat.core.error_models import Classical, ErrorModel
from betahat.numerics.largest_t import LargestT

TEST = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
INTERVAL = ["estimate", "std_error", "lower", "upper"]


def fitted(case):
    fit = fit_case(case)
    return fit.robust(case["robust"]) if case["robust"] else fit


def tables_of(case, method):
    """Ours and R's."""
    with quiet():
        frame = getattr(fitted(case), method)(**case["arguments"]).to_frame()
    return frame, np.array(case["table"], dtype=float)


def words(table):
    return " ".join(str(table).split())


@r_cases("follow_ups", "contrast")
def test_contrasts_equal_emmeans(case):
    got, want = tables_of(case, "contrast")
    assert list(got) == TEST
    close(got, want, 1e-9)


@r_cases("follow_ups", "trends")
def test_trends_are_spaced_by_the_levels_values(case):
    table = bh.aov("len ~ supp * dose", load("tooth_growth")).contrast("dose", "poly", by="supp")
    close(table.to_frame(), case["table"], 1e-9)
    assert table.to_frame().index[:2].tolist() == [("OJ", "linear"), ("OJ", "quadratic")]


@given(st.integers(0, 999), st.integers(2, 40))
def test_trends_split_a_balanced_factors_sum_of_squares(seed, count):
    random = np.random.default_rng(seed)
    levels = 1e6 + np.cumsum(random.uniform(0.01, 5, count))
    data = pd.DataFrame({"g": np.repeat(levels, 3), "y": random.normal(size=3 * count)})
    fit = bh.aov("y ~ C(g)", data)
    trends = fit.contrast("g", "poly")["estimate"]
    close(3 * (trends**2).sum(), fit.anova()["sum_sq"]["C(g)"])
    close(3 * trends["linear"] ** 2, bh.ols("y ~ g", data).ess, atol=1e-10)


def test_weights_by_level_in_any_form(trial):
    fit = bh.aov("y ~ k + a", trial)
    want = fit.contrast("k", {"c": [-1, 0, 1]}).to_frame()
    for weights in ({5: 1, 1: -1}, {"5": 1, 1.0: -1}, pd.Series([1, -1], [5, 1])):
        assert fit.contrast("k", {"c": weights}).to_frame().equals(want)
    fit = bh.ols("y ~ a * c", trial)
    inner = {("a1", "c1"): 1, ("a2", "c1"): -1, "a1:c2": -1, "a2:c2": 1}
    close(fit.contrast(["a", "c"], {"i": inner})["statistic"], fit.tvalues["a[T.a2]:c[T.c2]"])


def test_thirds_cancel_a_huge_mean_and_other_weights_draw_a_warning(trial):
    data, thirds = trial.assign(y=trial.y.round()), {"c": [1, -1 / 3, -1 / 3, -1 / 3]}
    far = bh.ols("y ~ b", data.assign(y=data.y + 1e14)).contrast("b", thirds)
    close(far.to_frame(), bh.ols("y ~ b", data).contrast("b", thirds).to_frame())
    with pytest.warns(bh.BetahatWarning, match="'c' do not sum to zero"):
        table = bh.ols("y ~ b", data).contrast("b", {"c": [1, 1, 0, 0]})
    close(table["estimate"], data.groupby("b").y.mean()[:2].sum())


def test_what_the_formula_makes_zero_is_not_tested(trial):
    inner = {"i": np.kron([-1, 0.3, 0.7], [-1, 1 / 3, 1 / 3, 1 / 3])}
    at = {"x": [8, 10, 12.5, 14]}
    for table, tested in (
        (bh.ols("y ~ a + b", trial).contrast(["a", "b"], inner), 0),
        (bh.ols("y ~ x", trial).contrast("x", "poly", at=at), 1),
        (bh.ols("y ~ poly(x, 2)", trial).contrast("x", "poly", at=at), 2),
        (bh.ols("y ~ scale(x)", trial).pairwise("x", slope="x", at=at), 0),
        (bh.ols("y ~ ns(x, 3)", trial).pairwise("x", slope="x", at={"x": [9, 30, 40]}), 2),
    ):
        assert (table["std_error"][:tested] > 0).all()
        assert (table.to_frame()[TEST[:2]][tested:] == 0).all(axis=None)
        assert "The formula or the restrictions fix" in words(table)


def test_a_trend_skips_an_empty_cell_that_has_no_weight(trial):
    data = trial[(trial.a != "a2") | (trial.c != "c1")]
    with quiet():
        trends = bh.ols("y ~ a * c", data).contrast("a", "poly", by="c")["estimate"]["c1"]
    means = data[data.c == "c1"].groupby("a").y.mean()
    close(trends, [(means["a3"] - means["a1"]) / np.sqrt(2), np.nan])


@r_cases("follow_ups", "dunnett")
def test_dunnett_equals_the_multivariate_t(case):
    got, want = tables_of(case, "dunnett")
    close(got[TEST[:3]], want[:, :3])
    close(got["p_value"], want[:, 3], 1e-6, 1e-11)
    close(got[TEST[4:]].replace([np.inf, -np.inf], np.nan), want[:, 4:], atol=1e-7)


@r_cases("follow_ups", "largest_t")
def test_the_largest_t_with_any_correlations(case):
    for two_sided, name in ((True, "two_sided"), (False, "one_sided")):
        largest = LargestT(np.array(case["correlation"]), two_sided)
        close(largest.upper_tail(np.array(case["q"]), case["df"]), case[name], atol=5e-5)


@pytest.mark.parametrize("two_sided", [True, False])
def test_the_largest_t_where_it_is_known(two_sided):
    q, sides = np.array([0, 0.3, 2, 5, 12, 25]), 2 if two_sided else 1
    for df in (1, 6.5, 400):
        one = sides * stats.t.sf(q, df)
        close(LargestT(np.eye(1), two_sided).upper_tail(q, df), one, 1e-9, 0)
        close(LargestT(np.ones((3, 3)), two_sided).upper_tail(q, df), one, 2e-3, 0)
    independent = -np.expm1(50 * np.log1p(-sides * stats.norm.sf(q[1:])))
    close(LargestT(np.eye(50), two_sided).upper_tail(q[1:], 1e15), independent, 1e-8, 0)
    if not two_sided:  # the control is the largest of 31 exchangeable means once in 31 times
        close(LargestT((np.eye(30) + 1) / 2, False).upper_tail(0.0, 9), 30 / 31)


def test_dunnett_repeats_its_digits_and_has_a_limit_only_for_correlated_means():
    random = np.random.default_rng(0)
    count = limits.CORRELATED_COMPARISONS + 2
    data = pd.DataFrame(random.normal(size=(3 * count, 2)), columns=["x", "y"])
    data["g"] = np.repeat(np.arange(count), 3)
    assert len(bh.aov("y ~ g", data).dunnett("g")["p_value"].dropna()) == count - 1
    with pytest.raises(bh.LimitError, match="up to 200 comparisons"):
        bh.aov("y ~ g + I(x)", data).dunnett("g")
    one, again = (bh.aov("y ~ g + I(x)", data[:18]).dunnett("g", 2).to_frame() for _ in range(2))
    assert one.equals(again)
    assert one.index.tolist() == ["0 - 2", "1 - 2", "3 - 2", "4 - 2", "5 - 2"]


@r_cases("follow_ups", "simple_effects")
def test_simple_effects_equal_r(case):
    close(*tables_of(case, "simple_effects"))


def test_an_empty_cell_leaves_the_rest_to_be_tested():
    data = load("holes")
    with quiet():
        fit = bh.ols("y ~ a * b", data)
    alone = bh.ols("y ~ b", data[data.a == "a2"])
    with pytest.warns(bh.BetahatWarning, match="Fewer df than usual at a2:"):
        row = fit.simple_effects("b", "a").to_frame().loc["a2"]
    close(row[["df", "statistic"]], [2, alone.ess / 2 / fit.scale])
    with pytest.warns(bh.BetahatWarning, match="a2:b3 - b1"):
        frame = fit.dunnett("b", by="a").to_frame().loc["a2"]
    assert frame.isna().all(axis=1).tolist() == [False, True, False]
    assert frame.isna().sum().sum() == 6


def test_restrictions_equal_the_smaller_model(trial):
    held = bh.ols("y ~ b + x + z", trial).restrict("b[T.b2] = 0, x = z")
    merged = bh.ols("y ~ b + I(x + z)", trial.assign(b=trial.b.replace("b2", "b1")))
    for call in (lambda f: f.dunnett("b"), lambda f: f.contrast("b", "consecutive")):
        table = call(held)
        close(table.to_frame()[1:], call(merged).to_frame(), 1e-8)
        assert table["std_error"].iloc[0] == 0
        assert "restrictions fix" in words(table)
    close(held.slopes("x").to_frame(), merged.slopes("z").to_frame())
    free = bh.ols("y ~ a * b", trial)
    held = free.restrict("b[T.b2] = 0")
    with pytest.warns(bh.BetahatWarning, match="Fewer df"):
        row = held.simple_effects("b", "a").to_frame().loc["a1"]
    close(row[["df", "statistic"]], [2, held.f_test("b[T.b3] = 0, b[T.b4] = 0").statistic])
    with pytest.warns(bh.BetahatWarning, match="Fewer df"):
        table = free.restrict("b[T.b2] = 1").simple_effects("b", "a")
    assert table["statistic"].isna().tolist() == [True, False, False]


@r_cases("follow_ups", "slopes")
def test_slopes_equal_emtrends(case):
    close(*tables_of(case, "slopes"), 1e-6)


@given(st.integers(-12, 12), st.floats(0.3, 2.9))
def test_slopes_equal_the_calculus_in_any_units(exponent, place):
    unit, trial = 10.0**exponent, load("trial")
    fit = bh.ols(
        "y ~ log(z) + np.sin(z / unit) + I(z**2):x + offset(z / unit)",
        trial.assign(z=trial.z * unit),
    )
    z = place * unit
    weights = [0, 1 / z, np.cos(place) / unit, 2 * z * trial.x.mean()]
    with quiet():
        got = fit.slopes("z", at={"z": z})
    want = fit.t_test([weights])
    close(got["std_error"], want["std_error"], 1e-8)
    close(got["estimate"], want["estimate"] + 1 / unit, atol=1e-8 * want["std_error"].iloc[0])


def test_slopes_at_corners_bounds_and_far_from_zero(trial):
    fit = bh.ols("y ~ x + np.maximum(x - 10, 0)", trial)
    got = fit.slopes("x", at={"x": [9.999, 10.001]})["estimate"]
    close(got, fit.params[1:].cumsum())
    for formula, x in (("x + np.maximum(x - 10, 0)", 10), ("np.floor(x)", 9), ("sqrt(x)", 0)):
        with pytest.raises(bh.ModelError, match=f"no slope at x = {x}:"):
            bh.ols(f"y ~ {formula}", trial).slopes("x", at={"x": x})
    ends = {"x": [trial.x.min(), trial.x.max()]}
    cubics = [bh.ols(f"y ~ {f}", trial).slopes("x", at=ends) for f in ("bs(x, df=3)", "poly(x, 3)")]
    close(cubics[0].to_frame(), cubics[1].to_frame(), 1e-8)
    near = trial.assign(x=(trial.x * 64).round())
    slopes = [
        bh.ols("y ~ a * poly(x, 2)", near.assign(x=near.x + shift))
        .slopes("x", "a", at={"x": 600 + shift})
        .to_frame()
        for shift in (0, 2**30)
    ]
    close(*slopes, 1e-7)


def test_dates_computed_variables_and_sums_of_columns(trial):
    days = (trial.x * 30).round()
    data = trial.assign(days=days, when=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    dated, counted = bh.ols("y ~ a * when", data), bh.ols("y ~ a * days", data)
    close(dated.slopes("when", "a").to_frame(), counted.slopes("days", "a").to_frame())
    table = dated.marginal_means("a", at={"when": "2020-02-01"})
    close(table.to_frame(), counted.marginal_means("a", at={"days": 31}).to_frame())
    assert "Held at when = 2020-02-01." in words(table)
    fit = bh.ols("y ~ log(z) + x", trial)
    close(fit.slopes("log(z)").to_frame(), fit.summary().to_frame()[1:2])
    fit = bh.ols("y ~ x + z", trial)
    want = fit.predict_interval({"x": [8, 9], "z": [trial.z.mean()] * 2})
    close(fit.marginal_means("x", at={"x": [8, 9]}).to_frame()[INTERVAL], want)


@r_cases("follow_ups", "pairwise")
def test_pairs_of_slopes_and_on_the_response_scale_equal_emmeans(case):
    close(*tables_of(case, "pairwise"), 1e-8)


@r_cases("follow_ups", "marginal_means")
def test_means_at_values_and_on_the_response_scale_equal_emmeans(case):
    got, want = tables_of(case, "marginal_means")
    close(got[INTERVAL], want)


def test_spellings_of_a_transformed_response(trial):
    def means(response, numpy=np, ln=np.log):
        return bh.ols(f"{response} ~ a", trial).marginal_means("a", scale="response").to_frame()

    for response in ("np.log(z)", "numpy.log(z)", "ln(z)", "I(log(z))", "log(z, base=3)"):
        close(means(response), means("log(z)"))
    close(means("log1p(z)"), means("log(1 + z)"))
    close(means("I(z ** (1 / 2))"), means("sqrt(z)"))
    close(means("z"), bh.ols("z ~ a", trial).marginal_means("a").to_frame())
    for response in ("I(1 / z)", "I(log(z) + 1)", "exp(z)"):
        with pytest.raises(bh.ModelError, match="undoes a log or a square root"):
            means(response)
    ratios = bh.ols("log(z) ~ a", trial).pairwise("a", scale="response")
    assert ratios.to_frame().index[0] == "a1 / a2"
    close(ratios.letter_table()["estimate"], means("log(z)").estimate.sort_values()[::-1])


def test_a_users_own_log_is_not_undone(trial):
    def log(x):
        return x * 2

    with pytest.raises(bh.ModelError, match="undoes a log"):
        bh.ols("log(z) ~ a", trial).marginal_means("a", scale="response")


def test_footnotes_say_where_covariates_are_held(trial):
    fit = bh.ols("y ~ a + poly(x, 2) + log(z) + u", trial)
    text = words(fit.marginal_means("a", at={"u": 12345.5}))
    assert "Held at u = 12345.5. Covariates at their means: x = 10.02, z = 1.094." in text
    assert "Covariates at their means: z = 1.094." in words(fit.slopes("z"))
    assert "Covariates" not in words(fit.slopes("u"))


def test_an_interaction_warns_unless_it_is_held(trial):
    fit = bh.ols("y ~ a * x", trial)
    for call in (lambda: fit.dunnett("a"), lambda: fit.slopes("x")):
        with pytest.warns(bh.BetahatWarning, match="interaction a:x"):
            call()
    close(fit.dunnett("a", at={"x": 0})["estimate"], fit.params[1:3])
    close(-fit.pairwise("a", slope="x")["estimate"][:2], fit.params[4:])


FOLLOW_UPS = [
    lambda fit: fit.contrast("b", "poly", by="a", at={"z": 2}),
    lambda fit: fit.dunnett("b", by="a"),
    lambda fit: fit.simple_effects("b", "a"),
    lambda fit: fit.slopes("z"),
    lambda fit: fit.slopes("x", at={"z": [1, 2]}),
    lambda fit: fit.pairwise("a", by="b", scale="response", at={"x": 9}),
]


def test_no_rows_are_needed(trial, tmp_path):
    formula = "log(y) ~ a * b + log(z) * poly(x, 2)"
    fit = bh.ols(formula, trial).robust("HC1")
    fit.save(tmp_path / "fit.json")
    chunked = bh.ols(formula, lambda: (trial[i : i + 25] for i in range(0, 120, 25))).robust("HC1")
    with quiet():
        for other in (bh.load(tmp_path / "fit.json"), chunked):
            for call in FOLLOW_UPS:
                close(call(other).to_frame(), call(fit).to_frame(), 1e-7)


def test_a_fit_without_the_columns_means_asks_for_them(trial):
    fit = bh.ols("y ~ a + log(z) + x", trial)
    first_format = {name: fit._model.reference_values[name] for name in ("log(z)", "x")}
    old = bh.Fit(replace(fit._model, sample=None, stored_reference_values=first_format))
    with pytest.raises(bh.ModelError, match="not kept the mean of 'z'"):
        old.slopes("z")
    close(old.slopes("z", at={"z": 2}).to_frame(), fit.slopes("z", at={"z": 2}).to_frame())
    close(old.marginal_means("a").to_frame(), fit.marginal_means("a").to_frame())


def test_errors_and_df_come_from_the_error_model_alone(trial):
    class Given(ErrorModel):
        """Twice the classical errors, on df that depend on the combination."""

        negligible = 0.0
        cov_root_of, std_errors_of = (
            staticmethod(getattr(Classical(2.0, 0), name))
            for name in ("cov_root_of", "std_errors_of")
        )

        def df_of(self, coordinates):
            return 1 / (coordinates**2).sum(axis=1)

        def joint_df(self, coordinates):
            return 7.5

        def note_of(self, coordinates):
            return "Against the given error."

    fit = bh.ols("y ~ a + b", trial)
    other = with_errors(fit, Given())
    for call in (
        lambda f: f.marginal_means("b"),
        lambda f: f.pairwise("b", adjust="none"),
        lambda f: f.contrast("b", "consecutive"),
    ):
        table, unit = call(other), call(fit)["std_error"] / fit.sigma
        close(table["std_error"], 2 * unit)
        close(table["df"], unit**-2)
        close(table["upper"] - table["estimate"], 2 * unit * stats.t.isf(0.025, unit**-2), 1e-7)
        assert words(table).count("Against the given error.") == 1
    assert other.dunnett("b")["df"].nunique() == 3
    tests = other.simple_effects("b", "a")
    close(tests["statistic"], fit.simple_effects("b", "a")["statistic"] * fit.scale / 4)
    close(tests["p_value"], stats.f.sf(tests["statistic"], 3, 7.5))


def test_tests_of_coefficients_take_their_df_from_the_error_model_too(trial):
    fit = with_errors(bh.ols("y ~ x", trial), Classical(2.0, 7))
    want, test = 2 * stats.t.sf(abs(fit.tvalues["x"]), 7), fit.f_test("x = 0")
    close([fit.pvalues["x"], fit.t_test("x = 0")["p_value"].iloc[0], test.pvalue], [want] * 3)
    assert test.df_denom == 7


def test_absorbed_factors_give_the_same_differences_and_no_means(trial):
    absorbed, full = bh.ols("y ~ b * x | firm", trial), bh.ols("y ~ b * x + firm", trial)
    for call in (lambda f: f.dunnett("b", at={"x": 9}), lambda f: f.slopes("x", "b")):
        close(call(absorbed).to_frame(), call(full).to_frame(), 1e-7)
    for call in (
        lambda: absorbed.pairwise("b", at={"x": 9}).letter_table(),
        lambda: absorbed.pairwise("firm"),
        absorbed.lack_of_fit,
        absorbed.box_cox,
    ):
        with pytest.raises(bh.ModelError, match="absorbed"):
            call()


def test_an_absorbed_factor_has_slopes_but_no_differences_of_means(trial):
    want = bh.ols("y ~ C(k) / x", trial)
    for bar in ("k", "C(k)"):
        fit = bh.ols(f"y ~ x:C(k) | {bar}", trial)
        for call in (lambda f: f.slopes("x", "k"), lambda f: f.pairwise("k", slope="x")):
            close(call(fit).to_frame(), call(want).to_frame(), 1e-7)
    for formula in ("y ~ x:a | a", "y ~ x:C(a) | a", "y ~ x:a | a:c", "y ~ x | a:c"):
        with pytest.raises(bh.ModelError, match="a is absorbed"):
            bh.ols(formula, trial).pairwise("a")


def test_the_letter_table_sorts_the_means_within_each_family():
    data = load("tooth_growth")
    fit = bh.aov("len ~ supp * dose", data)
    pairs = fit.pairwise("dose", by="supp")
    frame = pairs.letter_table().to_frame()
    assert frame.index.tolist() == [(s, d) for s in ("OJ", "VC") for d in (2.0, 1.0, 0.5)]
    assert frame["letters"].tolist() == list("aababc")
    close(frame[INTERVAL], fit.marginal_means("dose", "supp").to_frame().loc[frame.index, INTERVAL])
    assert str(pickle.loads(pickle.dumps(pairs)).letter_table()) == str(pairs.letter_table())
    howell = bh.games_howell("len ~ C(dose)", data).letter_table().to_frame()
    close(howell[INTERVAL[:2]], data.groupby("dose").len.agg(["mean", "sem"])[::-1])


def test_a_long_table_of_pairs_shows_the_smallest_p_values():
    random = np.random.default_rng(0)
    names = [f"A neighbourhood with a very long name, number {i}" for i in range(28)]
    data = pd.DataFrame({"g": np.repeat(names, 5), "y": random.normal(size=140)})
    data.loc[data.g == names[14], "y"] += 30
    table = bh.ols("y ~ g", data).pairwise("g")
    text = words(table)
    assert text.count("***") == 27 + 1  # and the legend
    assert "of 378 rows: those with the smallest p-values" in text
    assert max(map(len, str(table).splitlines())) <= 100


def test_the_limits_on_cells_and_pairs_are_exact(trial, monkeypatch):
    fit = bh.ols("y ~ a + b + x", trial)
    monkeypatch.setattr(limits, "GRID_CELLS", 12)
    monkeypatch.setattr(limits, "PAIRS", 6)
    assert len(fit.pairwise("b", by="a").to_frame()) == 18
    with pytest.raises(bh.LimitError, match="24 cells; the limit is 12"):
        fit.marginal_means("b", by="a", at={"x": [1, 2]})
    monkeypatch.setattr(limits, "PAIRS", 5)
    with pytest.raises(bh.LimitError, match="6 pairs in one family; the limit is 5"):
        fit.pairwise("b", by="a")
    monkeypatch.setattr(limits, "GRID_CELLS", 100)
    monkeypatch.setattr(limits, "PAIRS", 3)
    assert len(fit.pairwise("a", at={"x": range(33)}).to_frame()) == 99


def test_the_real_limits_on_cells_and_pairs():
    random = np.random.default_rng(0)
    data = pd.DataFrame({f"f{i}": random.permutation(1001) % 10 for i in range(5)})
    data = data.assign(y=random.normal(size=1001), two=np.arange(1001) % 2, g=np.arange(1001))
    factors = list(data)[:5]
    fit = bh.aov(f"y ~ {' + '.join(factors)} + two", data)
    means = fit.marginal_means(factors)["estimate"]
    assert len(means) == limits.GRID_CELLS
    last = {name: [9, 9] for name in factors} | {"two": [0, 1]}
    close(means.iloc[-1], fit.predict(last).mean())
    with pytest.raises(bh.LimitError, match="200,000 cells"):
        fit.cell_means()
    twice = pd.concat([data, data.assign(y=9.0)])
    with pytest.raises(bh.LimitError, match="500,500 pairs"):
        bh.games_howell("y ~ C(g)", twice)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.contrast("a", [1, -1, 0]), "a dict of names and weights"),
        (lambda f: f.contrast("a", {"c": [1, -1]}), "2 weights for the 3 levels 'a1'"),
        (lambda f: f.contrast("a", {"c": [0, 0, 0]}), "not all zero"),
        (lambda f: f.contrast("a", {"c": [1, None, -1]}), "must be numbers"),
        (lambda f: f.contrast("a", {"a1": 1, "a2": -1}), "must be numbers"),
        (lambda f: f.contrast("a", {"c": {"a1": 1, "A2": -1}}), "Did you mean 'a2'"),
        (lambda f: f.contrast("a", "poly", adjust="tukey"), "is not one of"),
        (lambda f: f.contrast(["a", "b"], "poly"), "along one factor"),
        (lambda f: f.dunnett("a", "control"), "a has no level 'control'"),
        (lambda f: f.dunnett("a", alternative="up"), "is not one of"),
        (lambda f: f.simple_effects("a", None), "need by="),
        (lambda f: f.simple_effects("a", "a"), "others than those in by="),
        (lambda f: f.slopes("a"), "is a factor in this model"),
        (lambda f: f.slopes("xx"), "Did you mean 'x'"),
        (lambda f: f.pairwise("a", slope=["x"]), "has no covariate"),
        (lambda f: f.slopes("x", by="z"), "list its values in at="),
        (lambda f: f.slopes("I(x ** 2)"), "Name its column instead: 'x'"),
        (lambda f: f.slopes("z", at={"log(z)": 0}), "Name only one of the two"),
        (lambda f: f.marginal_means("a", at={"z": -1}), r"log\(z\) has no value at z = -1"),
        (lambda f: f.marginal_means("a", at={"x": "high"}), "Give a number"),
        (lambda f: f.marginal_means("a", at={"x": np.nan}), "Give a number"),
        (lambda f: f.marginal_means("a", at={"x": []}), "Give a number"),
        (lambda f: f.marginal_means("a", at={"x": [1, 1]}), "repeats a value"),
        (lambda f: f.marginal_means("a", at=8), "takes a dict"),
        (lambda f: f.marginal_means("a", scale="link"), "is not one of"),
        (lambda f: f.pairwise("a", slope="x", scale="response"), "on the model's scale"),
    ],
)
def test_mistakes_are_explained(trial, call, message):
    with pytest.raises(bh.BetahatError, match=message):
        call(bh.ols("log(y) ~ a + b + x + I(x**2) + log(z)", trial))


def test_holm_is_its_definition(trial):
    """No pair is more significant than one whose own p-value is smaller."""
    fit = bh.ols("y ~ firm", trial)
    raw = fit.pairwise("firm", adjust="none")["p_value"].to_numpy()
    stepped = np.array([p * np.sum(raw >= p) for p in raw])
    want = np.minimum([stepped[raw <= p].max() for p in raw], 1)
    assert (want > stepped).any()
    close(fit.pairwise("firm", adjust="holm")["p_value"], want)


def test_infinite_df_give_the_normal_and_chi_squared(trial):
    fit = with_errors(bh.ols("y ~ b + x", trial), Classical(2.0, np.inf))
    close(fit.pvalues, 2 * stats.norm.sf(abs(fit.tvalues)))
    close(fit.conf_int()["upper"], fit.params + stats.norm.isf(0.025) * fit.bse)
    test = fit.f_test("b[T.b2] = 0, x = 1")
    close(test.pvalue, stats.chi2.sf(2 * test.statistic, 2))
    tukey, scheffe = (fit.pairwise("b", adjust=adjust) for adjust in ("tukey", "scheffe"))
    z = tukey["statistic"]
    close(tukey["p_value"], stats.studentized_range.sf(abs(z) * 2**0.5, 4, np.inf), 1e-6, 1e-12)
    close(scheffe["p_value"], stats.chi2.sf(z**2, 3))
    assert "z value" in str(tukey)
    nearly = with_errors(bh.ols("y ~ b + x", trial), Classical(2.0, 1e10))
    for ask in (
        lambda fit: fit.dunnett("b"),
        lambda fit: fit.pairwise("b"),
        lambda fit: fit.pairwise("b", adjust="scheffe"),
    ):
        close(ask(fit).to_frame(), ask(nearly).to_frame(), 1e-5)


def test_contrasts_and_controls_on_the_responses_scale(trial):
    for left in ("log(z)", "sqrt(z)"):
        fit = bh.ols(f"{left} ~ c + x", trial)
        means = fit.marginal_means("c", scale="response")["estimate"].to_numpy()
        want = means[1] / means[0] if "log" in left else means[1] - means[0]
        pair = fit.pairwise("c", scale="response").to_frame()
        for table in (
            fit.dunnett("c", scale="response"),
            fit.contrast("c", "consecutive", scale="response"),
        ):
            close(table["estimate"], [want])
            close(table["p_value"], pair["p_value"], 1e-7)
