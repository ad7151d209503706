"""An absorbed fit is the model with indicators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SOLVERS, close, fit_case, quiet, r_cases

import betahat as bh


def indicators(left, factors, data, **options):
    """With the factors first, so that an absorbed predictor is the one that is aliased."""
    cells = {
        f"f{place}": data.groupby(term.split(":")).ngroup()
        for place, term in enumerate(factors.split(" + "))
    }
    terms = "".join(f"C({name}) + " for name, codes in cells.items() if codes.max())
    with quiet():
        return bh.ols(f"y ~ {terms}{left}", data.assign(**cells), **options)


def same_as(fit, full, rtol=1e-10):
    assert (fit.nobs, fit.rank, fit.df_resid) == (full.nobs, full.rank, full.df_resid)
    close(fit.params, full.params[fit.params.index], rtol)
    close(fit.bse, full.bse[fit.params.index], rtol)
    close(fit.resid, full.resid, rtol, atol=rtol * np.abs(full.resid).max())
    close(fit.rsquared, full.rsquared, rtol)


@r_cases("absorb", "absorbed")
def test_equals_r(case, panel):
    fit = fit_case(case)
    for name in [
        "params",
        "bse",
        "df_resid",
        "rsquared",
        "rsquared_adj",
        "fvalue",
        "rsquared_within",
        "llf",
    ]:
        close(getattr(fit, name), case[name])
    close(fit.resid, case["resid"], atol=1e-10)
    close(fit.predict(panel), panel.y - case["resid"])
    close(fit.robust("HC1").bse, case["hc1"])
    close(fit.robust("cluster", groups=panel.a + panel.b).bse, case["by_b_and_a"])


@given(
    st.lists(st.integers(1, 14), min_size=1, max_size=4),
    st.sampled_from([None, "weights", "freq_weights"]),
    st.integers(0, 1000),
)
def test_any_factors_equal_indicators(sizes, weighting, seed):
    random, rows = np.random.default_rng(seed), sum(sizes) + 6
    names = list("abcd"[: len(sizes)])
    data = pd.DataFrame(
        {name: random.integers(size, size=rows) for name, size in zip(names, sizes)}
    )
    data = data.assign(x=random.normal(size=rows), y=random.normal(size=rows), w=data.index % 3 + 1)
    options = {weighting: "w"} if weighting else {}
    fit = bh.ols(f"y ~ x | {' + '.join(names)}", data, **options)
    same_as(fit, indicators("x", " + ".join(names), data, **options), 1e-9)


@pytest.mark.parametrize(
    "left", ["1", "x * z", "a * x + b", "a:b + a + b", "poly(x, 2) + offset(z)", "a / x", "0 + x"]
)
@pytest.mark.parametrize("factors", ["worker", "firm + worker + year"])
def test_any_terms_equal_indicators(panel, left, factors):
    fit = bh.ols(f"y ~ {left} | {factors}", panel, weights="w")
    same_as(fit, indicators(left.removeprefix("0 + "), factors, panel, weights="w"))
    assert "Intercept" not in fit.params


def test_rows_that_are_left_out_take_their_levels_with_them(panel):
    panel.loc[panel.worker == "w07", "x"] = np.nan
    panel.loc[5, "firm"] = None
    panel.loc[panel.worker == "w09", "w"] = 0.0
    options = {"weights": "w", "subset": panel.year > 2011}
    fit = bh.ols("y ~ x | worker + firm", panel, **options)
    with quiet():
        full = bh.ols("y ~ worker + firm + x", panel, **options)
    same_as(fit, full)
    assert fit.n_dropped == full.n_dropped > 0


@pytest.mark.parametrize(
    "relabel",
    [
        lambda k: k * 10**12,
        lambda k: (k - 20).astype("int8") * 6,
        lambda k: k.astype("uint64") + np.uint64(2**63),
        lambda k: k.astype("Int64"),
        lambda k: k / 4,
        lambda k: pd.Categorical(k, range(60, -1, -1)),
        lambda k: k.astype(str).astype("string"),
        lambda k: pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(k, "D"),
        lambda k: k.map(lambda value: value if value % 2 else f"level {value}"),
        lambda k: k.map(lambda value: (value % 3, value)),
    ],
)
def test_labels_of_any_type_are_factors(panel, relabel, tmp_path):
    data = panel.assign(id=relabel(panel.worker.str[1:].astype(int)))
    fit, want = bh.ols("y ~ x | id + b:year", data), bh.ols("y ~ x | worker + b:year", data)
    same_as(fit, want)
    fit.save(tmp_path / "fit.json")
    for model in (fit, bh.load(tmp_path / "fit.json")):
        close(model.predict(data[::-7]), want.fittedvalues[::-7])
    assert set(fit.fixed_effects()["id"].index) == set(data.id)


@pytest.mark.parametrize("factors", ["worker", "worker + firm + year"])
def test_an_absorbed_predictor_is_aliased_and_named(panel, factors):
    panel["both"] = panel.x / 3 + 1e3 * panel.school
    with pytest.warns(bh.BetahatWarning) as caught:
        fit = bh.ols(f"y ~ school + x + both + z | {factors}", panel)
    assert "'school'. The effects of worker" in str(caught[0].message)
    assert "'both'. Each is a linear combination" in str(caught[1].message)
    assert fit.aliased == ["school", "both"]
    assert "Aliased with the absorbed effects: school." in str(fit)
    same_as(fit, indicators("school + x + both + z", factors, panel))
    close(fit.predict(panel), fit.fittedvalues)
    close(fit.t_test("z")["std_error"], fit.bse["z"])
    with pytest.warns(bh.BetahatWarning, match="not estimable"):
        assert fit.predict(panel.assign(school=panel.school + 0.01)).isna().all()


@pytest.mark.parametrize("factors", ["worker", "worker + firm + year"])
def test_large_effects_and_origins_cost_no_digits(panel, factors):
    """Multiples of 1/64 stay exact under these shifts, which the effects absorb."""
    data = panel.assign(**{name: (panel[name] * 64).round() / 64 for name in "xyz"})
    shift = 2.0**20 * pd.factorize(data.worker)[0]
    moved = data.assign(x=data.x + 2.0**30, y=data.y + 2.0**32)
    want, fit = (bh.ols(f"y ~ x * z | {factors}", own) for own in (data, moved))
    close(fit.params[["x", "x:z"]], want.params[["x", "x:z"]], 1e-11)
    close(fit.resid, want.resid, atol=1e-11)
    want = bh.ols(f"y ~ x + z | {factors}", data)
    fit = bh.ols(f"y ~ x + z | {factors}", data.assign(x=data.x + shift / 2**10, y=data.y - shift))
    close([*fit.params, fit.sigma], [*want.params, want.sigma], 1e-8)


@pytest.mark.parametrize("scale", [1e-160, 1e150])
def test_units_do_not_matter(panel, scale):
    formula = "y ~ x + z | worker + firm + year"
    want, fit = (bh.ols(formula, panel.assign(y=panel.y * own)) for own in (1, scale))
    close(fit.params / scale, want.params)
    close(*(own.robust("cluster", groups=["worker", "firm"]).tvalues for own in (fit, want)))


def test_a_perfect_fit_is_recognised(panel):
    for response in ("x / 3 + 1e4 * school + year / 7", "school / 3"):
        with pytest.warns(bh.BetahatWarning, match="perfect"):
            fit = bh.ols("y ~ x | worker + year", panel.assign(y=panel.eval(response)))
        assert (fit.ssr, fit.rsquared) == (0, 1)
    with pytest.warns(bh.BetahatWarning, match="No residual degrees"):
        assert bh.ols("y ~ 1 | worker:year", panel).df_resid == 0


@pytest.mark.parametrize("size", [1e4, 1e9, 1e12])
@pytest.mark.parametrize("origin", [0, 1e12])
def test_rounding_is_that_of_the_columns_before_absorbing(panel, size, origin, tmp_path):
    panel["y"] = panel.x / 3 + size * np.sin(pd.factorize(panel.worker)[0]) + origin
    with quiet():
        fit = bh.ols("y ~ x + z | worker + year", panel)
        fit.save(tmp_path / "fit.bh")
        for own in (fit, bh.load(tmp_path / "fit.bh")):
            assert own.ssr == own.restrict("z = 0").ssr == 0
    row = panel.worker.duplicated().idxmax()
    panel.loc[row, "y"] += 1000
    assert bh.ols("y ~ x + z | worker", panel).influence()["studentized"][row] == np.inf


@pytest.mark.parametrize("factors", ["worker", "worker + year"])
def test_a_huge_response_alone_in_its_level_changes_nothing(panel, factors):
    formula = f"y ~ x | {factors}"
    want = bh.ols(formula, panel)
    alone = panel[:1].assign(worker="alone", y=5e12 * want.ssr**0.5)
    fit = bh.ols(formula, pd.concat([panel, alone], ignore_index=True))
    close([*fit.params, *fit.bse], [*want.params, *want.bse], 1e-6)


def test_fixed_effects_are_the_indicators_coefficients(panel):
    panel["year"] = pd.Categorical(panel.year, range(2016, 2009, -1))
    fit = bh.ols("y ~ x * z + a | year + worker", panel, weights="w")
    full = bh.ols("y ~ 0 + year + worker + x * z + a", panel, weights="w").params
    effects = fit.fixed_effects()
    assert effects["year"].index.tolist() == list(range(2016, 2010, -1))
    close(effects["year"], full.filter(like="year"))
    close(effects["worker"], [0, *full.filter(like="worker")], atol=1e-10)
    close(effects.to_frame().loc["worker", "weight"], panel.groupby("worker").w.sum())
    with pytest.raises(KeyError, match="Did you mean 'worker'"):
        effects["workers"]
    quoted = bh.ols("y ~ x | `the firm`", panel.rename(columns={"firm": "the firm"}))
    assert len(quoted.fixed_effects()["the firm"]) == 10


def test_fixed_effects_add_up_to_the_fit_in_every_component(panel):
    with quiet():
        fit = bh.ols("y ~ x + school + z | worker + firm:b", panel).restrict("x + z = 1")
    effects = fit.fixed_effects()
    cells = pd.MultiIndex.from_frame(panel[["firm", "b"]])
    total = effects["worker"][panel.worker].to_numpy() + effects["firm:b"][cells].to_numpy()
    close(fit.design_matrix() @ fit.params.fillna(0) + total, fit.fittedvalues)
    assert effects["firm:b"][("f01", "u")] == effects["firm:b"][("f08", "u")] == 0
    component = effects["component"]
    assert component["worker", "w35"] == component["firm:b", "f09:v"] != component["worker", "w05"]
    assert "2 unconnected components" in str(effects)


def test_what_needs_a_bar_says_so(panel):
    fit = bh.ols("y ~ x", panel)
    for call in (fit.fixed_effects, lambda: fit.rsquared_within):
        with pytest.raises(bh.ModelError, match="right of a bar"):
            call()


def test_predictions_that_the_rows_do_not_determine_are_nan(panel):
    fit = bh.ols("y ~ x | worker + firm + year", panel)
    new = pd.DataFrame(
        {"x": 1.0, "worker": "w05", "firm": ["f02", "f09", "f99", None], "year": 2012}
    )
    with pytest.warns(bh.BetahatWarning) as caught:
        values = fit.predict(new)
    assert "row 2: the fit has not seen that level of firm" in str(caught[0].message)
    assert "row 1: those levels of worker, firm, year are not connected" in str(caught[1].message)
    with quiet():
        known = bh.ols("y ~ x + worker + firm + C(year)", panel).predict(new[:2])
    close(values, [*known, np.nan, np.nan])
    assert fit.predict(new.assign(x=np.nan)).isna().all()
    with pytest.raises(bh.DataError, match="lack the column 'firm'"):
        fit.predict(new.drop(columns="firm"))


def test_an_unseen_cell_of_an_interaction_has_no_prediction(panel):
    fit = bh.ols("y ~ x | firm:b", panel[(panel.firm != "f10") | (panel.b == "u")])
    with pytest.warns(bh.BetahatWarning, match="not seen that level of firm:b"):
        values = fit.predict({"x": [0, 0, 0], "firm": ["f10", "f10", "f00"], "b": ["u", "v", "u"]})
    assert values.isna().tolist() == [False, True, True]


def test_other_fitting_functions_absorb(panel):
    many = bh.ols_many("y + z ~ x + a | worker + firm", panel)
    for name, fit in many.items():
        assert fit.formula == f"{name} ~ x + a | worker + firm"
        same_as(fit, bh.ols(fit.formula, panel))
    same_as(bh.aov("y ~ year | worker", panel), bh.aov("y ~ worker + year", panel))
    same_as(bh.gls("y ~ x | worker", panel, "w"), bh.gls("y ~ worker + x", panel, "w"))
    with pytest.raises(bh.ModelError, match="errors are correlated"):
        bh.gls("y ~ x | worker", panel, np.eye(len(panel)) + 0.1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_solver_is_the_one_named(panel, solver):
    with quiet():
        fit, chunked = (
            bh.ols("y ~ x + school + z | worker", data, solver=solver)
            for data in (panel, [panel[:2], panel[2:]])
        )
    assert fit.solver == chunked.solver == solver
    same_as(fit, indicators("x + school + z", "worker", panel))
    close(chunked.bse, fit.bse)


def test_a_solver_that_loses_digits_says_so(panel):
    with pytest.warns(bh.BetahatWarning, match="'cholesky' solver"):
        bh.ols("y ~ x + I(x + z / 1e6) | worker", panel, solver="cholesky")


def test_tables_pickle(panel):
    fit = bh.ols("y ~ x | firm:b", panel)
    for table in (fit.influence().format(digits=2), fit.fixed_effects().format(digits=2)):
        text = pickle.dumps(table)
        copy = pickle.loads(text)
        assert (str(copy), b"betahat." in text) == (str(table), False)
        pd.testing.assert_frame_equal(copy.to_frame(), table.to_frame())
    pd.testing.assert_series_equal(copy["firm:b"], table["firm:b"])


def test_the_limit_on_levels_points_to_the_bar(tmp_path):
    data = pd.DataFrame({"id": np.arange(24_000) // 2, "y": np.arange(24_000.0) ** 2 % 7})
    with pytest.raises(bh.LimitError, match=r"right of a bar.* x \| "):
        bh.ols("y ~ C(id)", data)
    bh.ols("y ~ 1 | id", data).save(tmp_path / "fit.json")
    assert bh.load(tmp_path / "fit.json").df_resid == 12_000


def test_components_are_those_with_the_factor_that_splits_most():
    """Workers never change their country, but every year has them all."""
    worker, year = np.divmod(np.arange(48), 6)
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        {"worker": worker, "year": year, "firm": worker // 4 * 2 + random.integers(2, size=48)}
    )
    data = data.assign(x=random.normal(size=48), y=random.normal(size=48))
    table = bh.ols("y ~ x | worker + year + firm", data).fixed_effects().to_frame()
    assert table.loc["worker", "component"].tolist() == [0] * 4 + [1] * 4


def test_a_column_that_only_its_rounding_keeps_from_being_absorbed_is_named():
    random, (person, year) = np.random.default_rng(3), np.divmod(np.arange(120), 6)
    data = pd.DataFrame({"person": person, "year": year, "x": random.normal(size=120)})
    age = 2000 + year - random.uniform(1968, 1999, 20)[person]
    data = data.assign(age=age.astype("float32"), y=random.normal(size=120))
    assert "absorbed effects: age." in str(bh.ols("y ~ x + age | person + year", data))
    assert "collinear" not in str(bh.ols("y ~ I(x + 1e8) | person + year", data))
