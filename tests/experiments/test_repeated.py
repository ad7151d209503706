import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close, load, quiet, r_cases

import betahat as bh

MULTIVARIATE = ["value", "statistic", "df_num", "df_denom", "p_value"]


@pytest.fixture
def growth():
    return load("dental_growth")


def fit_growth(data, formula="distance ~ sex * age", **options):
    return bh.repeated_measures(formula, data, subject="child", **options)


def fit_of(case):
    with quiet():
        return bh.repeated_measures(case["formula"], load("visits"), "id", subset=case["subset"])


def in_order(table, terms):
    """The rows of the terms as R names them, which must be all the rows."""
    frame = table.to_frame()
    names = {frozenset(name.replace("I(age)", "age").split(":")): name for name in frame.index}
    assert len(names) == len(terms)
    return frame.loc[[names[frozenset(term.split(":"))] for term in terms]]


def text(result):
    return " ".join(str(result).split())


@r_cases("experiments", "repeated")
def test_tables_equal_afex_and_car(case):
    fit = fit_of(case)
    for correction, expected in case["anova"].items():
        frame = in_order(fit.anova(case["type"], correction), case["terms"])
        for name, values in (expected | {"sum_sq": case["sum_sq"]}).items():
            close(frame[name], values, 1e-9, 0.0)
    frame = in_order(fit.sphericity(), case["sphericity_terms"])
    for name, values in case["sphericity"].items():
        close(frame[name], values, 1e-9, 0.0)
    for test, values in case["multivariate"].items():
        frame = in_order(fit.multivariate(test, type=case["type"]), case["terms"])
        assert list(frame.columns) == MULTIVARIATE
        close(frame, values, 1e-9, 0.0)


@r_cases("experiments", "repeated_means")
def test_means_and_pairs_equal_emmeans(case):
    fit = fit_of(case)
    with quiet():
        means = fit.marginal_means(case["factor"], case["by"])
        pairs = fit.pairwise(case["factor"], case["by"])
    for name, values in case["means"].items():
        close(means[name], values, 1e-9)
    for name in ("estimate", "std_error"):
        close(pairs[name], case["pairs"][name], 1e-9)


def test_two_levels_are_a_paired_t_test(growth):
    ends = growth[growth.age.isin([8, 14])]
    fit = fit_growth(ends, "distance ~ age")
    paired = stats.ttest_rel(*ends.pivot(index="age", columns="child", values="distance").values)
    close(fit.anova()["p_value"], paired.pvalue)
    close(fit.pairwise("age")["statistic"], paired.statistic)
    assert fit.sphericity().to_frame().empty
    assert "sphericity holds" in text(fit.sphericity())


def test_a_simple_effect_of_groups_is_the_anova_of_that_cell(growth):
    alone = [bh.aov("distance ~ sex", own).anova() for _, own in growth.groupby("age")]
    simple = fit_growth(growth).simple_effects("sex", "age")
    close(simple["p_value"], [table["p_value"]["sex"] for table in alone])


@given(st.integers(0, 10_000), st.integers(2, 4), st.integers(2, 3), st.integers(1, 2))
def test_type_2_without_correction_equals_the_strata(seed, levels, others, repeats):
    subject, a, b, _ = np.indices((7, levels, others, repeats)).reshape(4, -1)
    data = pd.DataFrame({"id": subject, "g": subject % 2, "a": a, "b": b})
    data["y"] = np.random.default_rng(seed).normal(size=len(data))
    data = data.sample(frac=1, random_state=seed)
    got = bh.repeated_measures("y ~ g * a * b", data, "id").anova(2, "none")["statistic"]
    strata = bh.aov("y ~ g * a * b + Error(id / (a * b))", data).anova()["statistic"].dropna()
    assert list(got.index) == list(strata.index.get_level_values("term"))
    close(got, strata, 1e-8)


def test_the_printout_says_what_was_done():
    visits = load("visits")
    visits.loc[visits.id == "s03", "y"] = np.nan
    visits = visits[~((visits.id == "s11") & (visits.time == "t4"))]
    with pytest.warns(bh.BetahatWarning, match=r"Dropped 2 subjects.*often lacking is t4"):
        fit = bh.repeated_measures("y ~ time * group + I(age)", visits, subject="id")
    assert sorted(fit.dropped) == ["s03", "s11"]
    age = visits[~visits.id.isin(fit.dropped)].age.mean()
    for words in (
        "Subjects: 21", "Within subjects: time (4 levels)", "Between subjects: group (3 levels)",
        "s03", "s11", "Greenhouse-Geisser", "(up to 3 rows) are averaged", "time:group",
        f"centred on their means over the subjects: I(age) at {age:.4g}", "12 observations deleted",
    ):  # fmt: skip
        assert words in text(fit)
    assert "Huynh-Feldt" in text(fit.anova(correction="hf"))
    assert "assume sphericity" in text(fit.anova(correction="none"))


def test_subjects_outside_the_subset_are_not_called_dropped(growth):
    growth["child"] = growth["child"].astype("category")
    fit = fit_growth(growth, subset=growth.child != "M01")
    assert fit.dropped == []
    close(fit.anova().to_frame(), fit_growth(growth[4:]).anova().to_frame())


def test_a_group_that_drops_out_whole_is_named():
    visits = load("visits").query("not (group == 'g1' and time == 't4')")
    with pytest.warns(bh.BetahatWarning, match="no subject with group = g1"):
        fit = bh.repeated_measures("y ~ group * time", visits, "id")
    rest = bh.repeated_measures("y ~ group * time", visits.query("group != 'g1'"), "id")
    close(fit.anova().to_frame(), rest.anova().to_frame())
    close(fit.pairwise("group", "time").to_frame(), rest.pairwise("group", "time").to_frame())
    with pytest.raises(bh.DataError, match="Only subjects with group = 'g2'"):
        bh.repeated_measures("y ~ group * time", visits.query("group != 'g3'"), "id")


def test_most_subjects_may_leave_after_the_first_visit():
    visits = load("visits").query("time == 't1' or id <= 's08'")
    with pytest.warns(bh.BetahatWarning, match="Dropped 15 subjects"):
        assert "Within subjects: time" in str(bh.repeated_measures("y ~ time * task", visits, "id"))


def test_residuals_and_cell_means_are_of_the_complete_subjects():
    visits = load("visits").set_index(np.arange(276) * 2).query("id != 's01' or time != 't2'")
    with quiet():
        fit = bh.repeated_measures("y ~ group * time", visits, "id")
    used = visits.query("id != 's01'")
    assert fit.resid.index.equals(used.index)
    close(fit.resid, used.y - used.groupby(["group", "time"]).y.transform("mean"), atol=1e-12)
    cells = used.groupby(["group", "time", "id"]).y.mean().groupby(["group", "time"])
    close(fit.cell_means().to_frame(), cells.agg(["count", "mean", "std"]))


def test_large_levels_cost_no_digits():
    visits = load("visits").assign(y=lambda d: (d.y * 100).round())
    moved = visits.assign(y=visits.y + 2.0**40, age=visits.age + 2.0**40)
    one, two = (
        bh.repeated_measures("y ~ sex * I(age) * time * task", d, "id") for d in (visits, moved)
    )
    close(two.anova().to_frame(), one.anova().to_frame(), 1e-10)


def test_an_empty_group_prints_type_2():
    visits = load("visits").query("not (group == 'g3' and sex == 'f')")
    fit = bh.repeated_measures("y ~ group * sex * time", visits, "id")
    with pytest.raises(bh.ModelError, match=r"empty cells: g3:f"):
        fit.anova()
    assert str(fit) == str(fit.anova(2))
    with pytest.warns(bh.BetahatWarning, match="Not estimable"):
        means = fit.marginal_means(["group", "sex"], by="time")["estimate"]
    assert means.isna().sum() == 4


def test_no_variation_among_subjects_gives_no_test(growth):
    growth["distance"] = growth.age / 7 + growth.groupby("child").distance.transform("mean") / 3
    fit = fit_growth(growth)
    with pytest.warns(bh.BetahatWarning, match="do not differ at all in age, sex:age"):
        assert fit.anova()["p_value"].isna().tolist() == [False, True, True]
    with pytest.raises(bh.ModelError, match="singular"):
        fit.multivariate()


def test_too_few_subjects(growth):
    with pytest.raises(bh.ModelError, match="too few subjects for a test: 2 complete"):
        fit_growth(growth[growth.child.isin(["M01", "F01"])])
    with pytest.raises(bh.ModelError, match=r"for a covariate write I\(age\)"):
        bh.repeated_measures("y ~ age + time", load("visits"), "id")
    three = fit_growth(growth[:12], "distance ~ age")
    assert 1 / 3 <= three.anova()["epsilon"]["age"] <= 2 / 3
    with pytest.raises(bh.ModelError, match="too few subjects for age: its 3 contrasts need at"):
        three.multivariate()
    with pytest.warns(bh.BetahatWarning, match="Mauchly's test is NaN"):
        assert three.sphericity().to_frame().isna().values.tolist() == [[True, True, False, False]]
    close(fit_growth(growth[:8], "distance ~ age").anova(correction="hf")["epsilon"], 1 / 3)


def test_a_subject_in_two_groups(growth):
    mistyped = growth.assign(sex=growth.sex.mask(growth.index == 5, "female"))
    shared_label = growth.replace({"child": {"F01": "M02"}})
    for data in (mistyped, shared_label):
        with pytest.raises(bh.DataError, match="M02 is in more than one group of sex: 'female', "):
            fit_growth(data)


def test_groups_that_share_labels_are_pointed_out(growth):
    with pytest.warns(bh.BetahatWarning, match="If sex is a between factor") as caught:
        fit_growth(growth.assign(child=growth.child.str[1:]))
    assert "If age" not in str(caught[0].message)


def test_refusals(growth):
    for data, formula, error, words in [
        (growth[growth.age == 8], "distance ~ sex", bh.DataError, "has one row.*melt"),
        (growth, "distance ~ sex", bh.DataError, "No factor of the formula varies"),
        (growth, "distance ~ I(age)", bh.DataError, r"I\(age\) varies within child M01"),
        (growth, "distance ~ child + age", bh.FormulaError, "leave child out"),
        (growth, "distance ~ age + offset(age)", bh.FormulaError, "no offset"),
        (growth, "distance ~ age + Error(child)", bh.FormulaError, r"bh\.aov"),
        (
            growth.assign(late=growth.age > 10),
            "distance ~ age + late",
            bh.DataError,
            "8:True has 0",
        ),
        ([growth], "distance ~ age", bh.DataError, "every row in memory"),
        (growth.rename(columns={"child": "Child"}), "distance ~ age", bh.BetahatError, "'Child'"),
    ]:
        with pytest.raises(error, match=words):
            fit_growth(data, formula)
    with pytest.raises(bh.FormulaError, match=r"centred.*without group"):
        bh.repeated_measures("y ~ group:I(age) + time", load("visits"), "id")
    with pytest.raises(bh.DataError, match="name of one column"):
        bh.repeated_measures("distance ~ age", growth, ["sex", "child"])
    with pytest.raises(TypeError, match="weights"):
        fit_growth(growth, weights="age")
    fit = fit_growth(growth)
    for call in (lambda: fit.anova(1), lambda: fit.anova(3, "GG"), lambda: fit.multivariate("t")):
        with pytest.raises(bh.BetahatError):
            call()


def test_few_subjects_with_many_cells_need_no_square_matrix():
    cells = 2000
    wide = np.random.default_rng(0).normal(size=(6, cells))
    data = {"s": np.repeat(range(6), cells), "t": np.tile(range(cells), 6), "y": wide.ravel()}
    tracemalloc.start()
    try:
        table = bh.repeated_measures("y ~ t", data, "s").anova()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * cells**2 / 4
    errors = wide - wide.mean(axis=0) - wide.mean(axis=1, keepdims=True) + wide.mean()
    products = errors @ errors.T
    close(table["sum_sq"], 6 * cells * wide.mean(axis=0).var())
    close(table["statistic"], 5 * table["sum_sq"] / np.trace(products))
    close(table["epsilon"], np.trace(products) ** 2 / (products**2).sum() / (cells - 1))


def test_fewer_subjects_than_cells_survive_saving(tmp_path):
    data = {"s": np.repeat(range(3), 9), "t": np.tile(range(9), 3), "y": np.sin(np.arange(27) ** 2)}
    fit = bh.repeated_measures("y ~ t", data, "s")
    fit.save(tmp_path / "fit.json")
    for copy in (bh.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        close(copy.anova().to_frame(), fit.anova().to_frame())
        close(copy.marginal_means("t")["std_error"], stats.sem(data["y"].reshape(3, 9)))


def test_a_column_per_condition_is_told_how_to_melt(growth):
    wide = growth.pivot(index=["child", "sex"], columns="age", values="distance")
    wide = wide.add_prefix("at").reset_index()
    with pytest.raises(bh.FormulaError, match=r"DataFrame\.melt") as caught:
        bh.repeated_measures("at8 + at10 + at12 + at14 ~ sex", wide, "child")
    long = eval(str(caught.value).rpartition(": ")[2].rstrip("."), {"data": wide})
    melted = bh.repeated_measures("value ~ sex * condition", long, "child")
    close(melted.anova().to_frame(), fit_growth(growth).anova().to_frame())


def advised(formula, data, subject, **options):
    """The fit that the warning's call gives, when it is pasted."""
    with pytest.warns(bh.BetahatWarning, match="Dropped") as caught:
        bh.repeated_measures(formula, data, subject, **options)
    call = str(caught[-1].message).partition("keeps them: ")[2]
    return call, eval(call, {"bh": bh, "data": data, **options})


def test_dropped_subjects_come_with_the_mixed_model_that_keeps_them(growth):
    call, fit = advised("distance ~ sex + age", growth.iloc[1:], "child")
    assert call == "bh.mixed('distance ~ sex * C(age)', data, residual='us(age | child)')"
    assert fit.nobs == len(growth) - 1
    # With no row lost, that model gives the means and errors of repeated measures.
    whole = eval(call, {"bh": bh, "data": growth}).marginal_means("age", by="sex")
    want = fit_growth(growth).marginal_means("age", by="sex")
    for name in ("estimate", "std_error"):
        close(whole[name], want[name], 1e-5)


@pytest.mark.parametrize(
    ("formula", "random"),
    [
        ("y ~ group * time * task + I(age)", "(1 | id) + (1 | id:time) + (1 | id:task)'"),
        ("y ~ time", "(1 | id) + (1 | id:time)'"),  # the tasks are repeats
    ],
)
def test_the_advised_model_has_an_effect_for_each_stratum(formula, random):
    visits = load("visits").eval("kept = id != 's01' or time != 't1'")
    for subset in ("kept", visits["kept"]):
        call, fit = advised(formula, visits, "id", subset=subset)
        assert random in call
        assert fit.nobs == visits["kept"].sum()


def test_the_advised_call_spells_awkward_names_and_suits_few_subjects(growth):
    names = {"child": "child's id", "age": "age (years)", "distance": "yield"}
    data = growth.rename(columns=names)
    for rows, part in ((data[1:], "us("), (data[1:16], "(1 |")):
        call, fit = advised("yield ~ `age (years)`", rows, "child's id")
        assert part in call
        assert (fit.nobs, len(fit.params)) == (len(rows), 4)
