"""A follow-up answers the question that was asked: of nested factors, controls, trends and d."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from support import close, quiet, r_cases

import betahat as bh
from betahat.numerics import studentized
from betahat.numerics.distributions import noncentrality_limits

DAYS = np.array([1, 2, 4, 8, 12])


def words(table):
    return " ".join(str(table).split())


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return bh.load(tmp_path / "fit.json")


def one_way(levels, formula="y ~ g"):
    """Three rows to a level, whose means are 0, 1, 2 and so on."""
    y = np.repeat(range(len(levels)), 3) + np.tile([-0.5, 0, 0.5], len(levels))
    return bh.aov(formula, pd.DataFrame({"g": pd.Series(levels).repeat(3).array, "y": y}))


@pytest.fixture
def panel():
    rng = np.random.default_rng(7)
    data = pd.DataFrame({"firm": np.repeat(range(12), 5), "year": [*range(2015, 2020)] * 12})
    data["x"], data["y"] = rng.normal(size=(2, 60))
    return data.assign(treated=data.firm % 2, arm=np.where(data.firm % 2, "new", "old"))


@r_cases("nesting", "means")
def test_nested_means_and_pairs_equal_emmeans(case, tmp_path):
    with quiet():
        fit = bh.ols(case["formula"], pd.DataFrame(case["data"]), weights="w")
        for each in (fit, reloaded(fit, tmp_path)):
            for factor in ("age", "line", "sire"):
                means = each.marginal_means(factor).to_frame()
                close(means[["estimate", "std_error"]], case[factor], 1e-9)
            pairs = each.pairwise("sire").to_frame()
            close(pairs[["estimate", "std_error", "p_value"]], case["pairs"], 1e-6)
        assert pairs.index[0] == "S2 - S3"
        assert len(fit.pairwise("sire", by="line").to_frame()) == 3 + 1 + 1


@pytest.mark.parametrize("formula", ["y ~ kind / spray", "y ~ kind + spray"])
def test_a_nested_factor_is_one_family(formula):
    spray = np.repeat(["water", "A", "B"], 3)
    y = np.repeat([9.0, 19, 19.2], 3) + [-0.5, 0, 0.5] * 3
    data = pd.DataFrame(
        {"kind": np.where(spray == "water", "none", "some"), "spray": spray, "y": y}
    )
    with quiet():
        fit = bh.aov(formula, data)
    assert fit.pairwise("spray").letters().tolist() == ["b", "a", "a"]
    close(fit.dunnett("spray", "B")["estimate"], [-10.2, -0.2])
    close(fit.contrast("spray", {"c": {"A": 1, "water": -1}})["estimate"], [10])
    assert ("labels show: spray in kind" in words(fit.marginal_means("kind"))) == ("+" in formula)


def test_factors_that_are_only_confounded_are_not_nested():
    data = pd.DataFrame({"a": list("ppqqrr") * 2, "b": list("uvuvww") * 2, "y": np.arange(12) % 5})
    data["same"] = data.a.str.upper()
    for formula in ("y ~ a + b", "y ~ a + same"):
        with quiet():
            assert bh.aov(formula, data).marginal_means("a")["estimate"].isna().all()


@pytest.mark.parametrize(
    "factor",
    ["C(g, Treatment('z'))", "C(g, ref='z')", "C(g, contr.SAS)", "C(g, contr.treatment, base=3)"],
)
def test_the_control_is_the_reference_that_was_chosen(factor, tmp_path):
    fit = one_way(["a", "b", "z"], f"y ~ {factor}")
    for each in (fit, reloaded(fit, tmp_path), fit.update(". ~ . - 1")):
        close(each.dunnett("g")["estimate"], [-2, -1])
    close(fit.dunnett("g", "a")["estimate"].sort_values(), [1, 2])


def test_a_control_without_rows_is_named(panel):
    fit = one_way(pd.Categorical(["low", "high"], ["placebo", "low", "high"]))
    with pytest.warns(bh.BetahatWarning, match="'placebo', has no rows .* control is 'low'"):
        fit.dunnett("g")
    close(fit.dunnett("g", "low")["estimate"], [1])
    with quiet():
        gap = bh.aov("y ~ year * arm", panel, subset=(panel.year > 2015) | (panel.arm == "new"))
        assert "The control has no rows in old:2015." in words(gap.dunnett("year", by="arm"))


@pytest.mark.parametrize("year", ["C(year, Treatment(2017))", "C(year, ref=2017)"])
def test_an_event_study_keeps_its_reference(panel, year):
    columns = [(panel.year == other) * panel.treated for other in (2015, 2016, 2018, 2019)]
    x = np.column_stack([*columns, pd.get_dummies(panel.firm), pd.get_dummies(panel.year)])
    want = np.linalg.lstsq(x.astype(float), panel.y, rcond=None)[0][:4]
    for treated in (panel.treated, panel.treated == 1, panel.treated.map({0: "no", 1: "yes"})):
        for term in (f"{year}:treated", f"treated:{year}"):
            fit = bh.ols(f"y ~ {term} | firm + year", panel.assign(treated=treated))
            close(fit.params.dropna(), want, 1e-8)
            assert "Added, so that the reference levels are" in words(fit)
    with pytest.warns(bh.BetahatWarning, match="reference 2017 .* not used.* add the term treated"):
        bh.ols(f"y ~ I(1 * treated) + {year}:treated", panel)


def test_what_is_constant_within_absorbed_groups_has_no_effect_to_show(panel, tmp_path):
    fit = bh.ols("y ~ x + arm:x | firm", panel)
    with quiet():
        tables = [
            fit.pairwise("arm"),
            fit.dunnett("arm"),
            fit.contrast("arm", "consecutive"),
            bh.ols("y ~ treated:x | firm", panel).slopes("treated"),
            bh.ols("y ~ treated:year | firm + C(year)", panel).slopes("year"),
        ]
    assert all(table.to_frame().isna().all(axis=None) for table in tables)
    assert all("confounded with others or with the absorbed" in words(table) for table in tables)
    close(fit.pairwise("arm", slope="x")["estimate"], -fit.params["arm[T.old]:x"])
    with quiet():
        assert bh.ols("y ~ x + arm:x | year", panel).pairwise("arm")["estimate"].notna().all()
    with pytest.warns(bh.BetahatWarning) as caught:
        reloaded(fit, tmp_path).pairwise("arm")
    assert any("constant within absorbed groups" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    "term", ["I((x - x.mean())**2)", "I((x - np.mean(x)) * (x - np.mean(x)))", "I(x.shift(1)**2)"]
)
def test_a_curve_that_cannot_stand_at_its_columns_mean_says_so(panel, term):
    with pytest.warns(bh.BetahatWarning, match="stands at its own mean"):
        bh.ols(f"y ~ arm + x + {term}", panel).marginal_means("arm")


def test_a_line_stands_at_its_own_mean_without_a_warning(panel):
    want = bh.ols("y ~ arm + x", panel).marginal_means("arm").to_frame()
    fit = bh.ols("y ~ arm + I((x - x.mean()) / x.std())", panel)
    close(fit.marginal_means("arm").to_frame(), want)


@pytest.mark.parametrize(
    "levels",
    [
        pd.to_timedelta(DAYS, unit="h"),
        pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(DAYS, unit="D"),
        [datetime.date(2024, 1, day) for day in DAYS],
        pd.PeriodIndex([f"2024-{month}" for month in DAYS], freq="M"),
    ],
)
def test_trends_are_spaced_by_dates_and_durations(levels):
    want = one_way(DAYS).contrast("g", "poly").to_frame()
    close(one_way(levels).contrast("g", "poly").to_frame(), want)


@pytest.mark.parametrize(
    "levels", [[f"day{day}" for day in DAYS], ["low", "medium", "high"], ["Jan", "Feb", "Mar"]]
)
def test_a_trend_over_text_that_sorts_out_of_order_warns(levels):
    with pytest.warns(bh.BetahatWarning, match="are text, and sort as"):
        one_way(levels).contrast("g", "poly")
    trends = one_way(pd.Categorical(levels, levels)).contrast("g", "poly")["estimate"]
    close(trends.iloc[1:], np.zeros(len(levels) - 2), atol=1e-12)


@settings(max_examples=30)
@given(
    st.lists(
        st.from_regex(r"[ab-]( [ab-]){0,2}", fullmatch=True), min_size=2, max_size=5, unique=True
    )
)
def test_two_pairs_never_share_a_label(levels):
    assert one_way(levels).pairwise("g", adjust="none").to_frame().index.is_unique


def test_labels_that_hold_the_sign_or_the_colon_are_set_apart():
    fit = one_way(["A", "A - B", "B - C", "C"])
    assert fit.pairwise("g").to_frame().index[[1, 4]].tolist() == ["A - (B - C)", "(A - B) - C"]
    data = pd.DataFrame({"a": ["p", "p:q"] * 4, "b": ["q:r"] * 4 + ["r"] * 4, "y": range(8)})
    assert bh.aov("y ~ a + b", data).pairwise(["a", "b"]).to_frame().index.is_unique


def test_numbers_that_differ_by_rounding_are_one_dose():
    typed = pd.DataFrame({"dose": [0.1, 0.2, 0.3] * 4, "y": np.arange(12) ** 2 % 7})
    mixed = typed.assign(dose=[0.1, 0.2, 0.3] * 2 + [0.1, 0.2, 3 * 0.1] * 2)
    want = bh.ols("y ~ dose", typed).lack_of_fit().to_frame()
    for data in (mixed, [mixed[:6], mixed[6:]]):
        close(bh.ols("y ~ dose", data).lack_of_fit().to_frame(), want)
    fit = bh.aov("y ~ dose", typed)
    close(fit.dunnett("dose", 3 * 0.1).to_frame(), fit.dunnett("dose", 0.3).to_frame())
    with pytest.raises(bh.BetahatError, match="repeats a value"):
        bh.ols("y ~ dose", typed).slopes("dose", at={"dose": [0.3, 3 * 0.1]})


def test_cohens_d_of_two_groups():
    data = bh.datasets.load("tooth_growth")
    one, other = (data.len[data.supp == supp] for supp in ("OJ", "VC"))
    pairs = bh.aov("len ~ supp", data).pairwise("supp", scale="sd", alpha=0.1)
    row, test = pairs.to_frame().iloc[0], stats.ttest_ind(one, other)
    close(row["estimate"], (one.mean() - other.mean()) / np.sqrt((one.var() + other.var()) / 2))
    close(row[["statistic", "p_value"]], test[:2])
    close(stats.nct.sf(test[0], 58, row[["lower", "upper"]] * np.sqrt(15)), [0.05, 0.95])
    assert "Cohen's d" in str(pairs)


def test_cohens_d_adjusts_only_its_p_values_and_needs_one_variance(panel):
    fit = bh.aov("y ~ year + arm", panel)
    tukey, plain = (fit.pairwise("year", adjust=how, scale="sd") for how in ("tukey", "none"))
    close(tukey["lower"], plain["lower"])
    close(tukey["p_value"], fit.pairwise("year")["p_value"])
    for other in (fit.robust(), bh.aov("y ~ year + Error(firm)", panel)):
        with pytest.raises(bh.ModelError, match="Cohen's d"):
            other.pairwise("year", scale="sd")


@pytest.mark.parametrize("df", [1, 4, 50])
@pytest.mark.parametrize("t", [-3.0, 0.5, 40.0, 1e6])
def test_the_limits_of_a_noncentrality_have_their_tails(t, df):
    def beyond(delta):  # the chance that Z + delta exceeds |t| s
        def given_z(z):
            return stats.norm.pdf(z) * special.chdtr(df, df * ((delta + z) / t) ** 2)

        return integrate.quad(given_z, max(-delta, -9), 9, epsabs=1e-12)[0]

    limits = np.sort(np.sign(t) * np.ravel(noncentrality_limits(np.array([t]), df, 0.05)))
    close([beyond(limit) for limit in limits], [0.025, 0.975], 1e-8)


def test_the_range_quantiles_of_many_df_have_their_tails():
    df = np.append(np.geomspace(0.8, 1e4, 200), np.inf)
    quantiles = studentized.range_quantile(0.05, 100, df)
    close(studentized.range_upper_tail(quantiles, 100, df), np.full(201, 0.05))


def test_follow_ups_work_when_numpy_raises_on_everything(panel):
    data = panel.assign(y=panel.y + 100 * panel.year)
    fit = bh.ols("y ~ C(year) + arm + x", data)
    studentized._series.cache_clear()
    with np.errstate(all="raise"):
        tables = [
            *(fit.pairwise("year", adjust=how) for how in ("tukey", "holm", "scheffe")),
            fit.pairwise("year", scale="sd"),
            fit.dunnett("year"),
            bh.ols("y ~ C(year) + x", data[3:]).dunnett("year", alternative="less"),
            bh.games_howell("y ~ year", data),
        ]
    assert all((table["p_value"] >= 0).all() for table in tables)


def test_letters_beside_absorbed_blocks_need_only_the_differences(panel):
    data = panel.assign(late=panel.year > 2016, y=panel.y + 3 * (panel.year > 2016))
    with quiet():
        absorbed = bh.ols("y ~ late + C(year) | firm", data)
        written = bh.ols("y ~ late + C(year) + C(firm)", data)
    want = written.pairwise("year").letters()
    assert want.nunique() > 1
    assert absorbed.pairwise("year").letters().equals(want)


def test_a_saved_fit_without_an_intercept_keeps_its_control(tmp_path):
    fit = one_way(["high", "low", "placebo"], "y ~ 0 + C(g, Treatment('placebo'))")
    close(reloaded(fit, tmp_path).dunnett("g")["estimate"], [-2, -1])


@pytest.mark.parametrize(
    ("term", "margins"),
    [("post:flag", "flag + post"), ("post:treated", "treated"), ("flag:post", "post + flag")],
)
def test_a_difference_in_differences_is_told_how_to_get_its_sign(panel, term, margins):
    data = panel.assign(post=panel.year > 2016, flag=panel.treated == 1)
    with pytest.warns(bh.BetahatWarning) as said:
        bh.ols(f"y ~ {term} | firm + year", data)
    assert "reference False" in str(said[-1].message)
    assert str(said[-1].message).endswith(f" {margins}.")
    with quiet():
        advised = bh.ols(f"y ~ {term} + {margins} | firm + year", data)
    close(advised.params.dropna(), np.diff(np.diff(data.pivot_table("y", "post", "flag")).T)[0])


@pytest.mark.parametrize("made", ["x ** 2 / 100", "(x - x.mean()) ** 2", "x * year"])
def test_a_column_that_was_computed_beforehand_does_not_follow_and_says_so(panel, made):
    fit = bh.ols("y ~ arm + x + year + made", panel.assign(made=panel.eval(made)))
    fit.pairwise("arm")  # which does not depend on where the covariates stand
    for ask in (lambda: fit.slopes("x"), lambda: fit.marginal_means("arm", at={"x": 1})):
        with pytest.warns(bh.BetahatWarning, match="made is computed from x"):
            ask()
    if "year" not in made:
        with pytest.warns(bh.BetahatWarning, match="stands at its own mean"):
            fit.marginal_means("arm")
    fit.marginal_means("arm", at={"x": 1, "made": 1})


def test_weights_show_in_d_and_in_chows_test(panel):
    fit = bh.ols("y ~ arm", panel, weights=panel.firm + 1)
    assert "SD of a row of weight 1" in words(fit.pairwise("arm", scale="sd"))
    assert "weighted" in words(fit.chow_test("year"))


def test_a_simple_effect_of_one_level_says_why_it_has_no_test(panel):
    with quiet():
        fit = bh.aov("y ~ first / year", panel.assign(first=panel.year == 2015))
    assert "Only one level, and so no test, at True." in words(fit.simple_effects("year", "first"))


def test_a_control_that_weights_or_a_group_leave_empty_is_named(panel):
    data = panel.assign(kept=1.0 * (panel.year > 2015))
    with pytest.warns(bh.BetahatWarning, match="2015, has no rows"):
        bh.aov("y ~ C(year)", data, weights="kept").dunnett("year")
    with quiet():
        member = bh.ols_by("y ~ C(year)", data[(data.kept > 0) | (data.arm == "new")], "arm")["old"]
        assert "The control has no rows in 2015." in words(member.dunnett("year"))
