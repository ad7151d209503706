"""What must hold whatever the data: the definitions, the exact tests, and invariance."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import close, load

import betahat as bh

SEEDS = st.integers(0, 10_000)
METHODS = st.sampled_from(["satterthwaite", "kenward-roger"])
LAYOUTS = {
    "block / a": ["block", "block:a"],
    "block / (a + b)": ["block", "block:a", "block:b"],
    "block": ["block"],
}


@settings(max_examples=25)
@given(SEEDS, st.integers(3, 6), st.integers(2, 4), st.sampled_from(list(LAYOUTS)), METHODS)
def test_balanced_layouts_give_the_exact_tests_of_the_strata(seed, blocks, levels, errors, df):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        np.indices((blocks, levels, 3)).reshape(3, -1).T, columns=["block", "a", "b"]
    )
    data["y"] = random.normal(size=len(data))
    for term in LAYOUTS[errors]:
        codes = data.groupby(term.split(":")).ngroup()
        data["y"] += random.normal(0, 8 if term == "block" else 2, codes.max() + 1)[codes]
    strata = bh.aov(f"y ~ a * b + Error({errors})", data)
    variances = strata.variance_components()["variance"]
    assume((variances > 0.05).all())
    fit = bh.mixed(f"y ~ C(a) * C(b) + (1 | {errors})", data, df=df)
    close(fit.variance_components()["variance"], variances, 1e-6)
    table = strata.anova().to_frame()
    exact = table.dropna()
    df_denom = [table.loc[(stratum, "Residuals"), "df"] for stratum, _ in exact.index]
    for kind in (1, 2, 3):
        close(fit.anova(kind)["df_denom"], df_denom, 1e-5)
        close(fit.anova(kind)["statistic"], exact["statistic"], 1e-5)
    close([fit.params, fit.bse], [strata.params, strata.bse], 1e-6)
    close(fit.summary()["df"], strata.t_test(np.eye(3 * levels))["df"], 1e-5)


def hierarchy(seed, size=240):
    """Rooms in schools in towns, crossed with items; each room is seen at distinct times."""
    random = np.random.default_rng(seed)
    room = np.sort(random.integers(36, size=size))
    data = pd.DataFrame({"room": room, "school": room // 3, "town": room // 9})
    data["item"], data["arm"] = random.integers(6, size=size), np.array(["p", "q"])[room % 2]
    data["x"], data["w"] = random.normal(2, 1, size), random.uniform(0.5, 2, size)
    data["day"] = data.assign(gap=random.integers(1, 3, size)).groupby("room").gap.cumsum()
    data["time"] = data.day + np.arange(size) % 4 / 8
    data["y"] = random.normal(size=size) * (1 + room % 2)
    for name in ("room", "school", "town", "item"):
        data["y"] += (random.normal(size=(36, 2))[data[name]] * np.c_[data.x**0, data.x]).sum(
            axis=1
        )
    return data.sample(frac=1, random_state=seed)


def dense_covariance(fit, data, residual):
    """Of the errors and of the random effects, from nothing but the printed components."""
    table = fit.variance_components()
    sds, correlations = table["std"], table.correlations.to_dict()
    effects = np.zeros((len(data),) * 2)
    for (group, one), sd in sds.iloc[: -2 if residual == "diag(arm)" else -1].items():
        codes = data.groupby(group.split(":")).ngroup().to_numpy()
        for other, other_sd in sds[group].items():
            pair = (group, *sorted([one, other]))
            rho = 1.0 if one == other else np.nan_to_num(correlations.get(pair, 0.0))
            columns = (data.get(name, data.x**0) for name in (one, other))
            effects += rho * sd * other_sd * np.outer(*columns) * (codes[:, None] == codes)
    scale = sds["Residual"][data.arm].to_numpy() if residual == "diag(arm)" else sds.iloc[-1]
    errors = np.outer(*[scale / np.sqrt(data.w)] * 2)
    if not (residual or "").startswith("ar1"):
        return np.diag(errors.diagonal()), effects
    for (group, axis, _), rho in correlations.items():
        if group == "Residual":
            errors *= rho ** np.abs(np.subtract.outer(*[data[axis].to_numpy()] * 2))
    if "|" in residual:
        errors *= np.equal.outer(*[data.room.to_numpy()] * 2)
    return errors, effects


@pytest.mark.parametrize("few", [0, 10, 1000], ids=["eliminated", "partly", "dense"])
@pytest.mark.parametrize(
    ("terms", "residual"),
    [
        ("(1 | town / school / room)", None),
        ("(x | room) + (x || school) + (1 | town) + (x | item)", None),
        ("(1 | room:item) + (1 | room) + (1 | item)", None),
        ("(x | room) + (1 | item)", "diag(arm)"),
        ("(1 | school) + (x | town)", "ar1(day | room)"),
        ("(1 | item)", "ar1(time | room)"),
        ("(1 | item)", "ar1(room):ar1(day)"),
    ],
)
def test_every_path_gives_the_dense_formulas(terms, residual, few, monkeypatch):
    monkeypatch.setattr("betahat.models.mixed.elimination._FEW_COLUMNS", few)
    data = hierarchy(3)
    fit = bh.mixed(f"y ~ x + arm + {terms}", data, residual=residual, weights="w")
    errors, effects = dense_covariance(fit, data, residual)
    x, y = np.c_[data.x**0, data.x, data.arm == "q"], data.y.to_numpy()

    def gls(v):
        information = x.T @ np.linalg.solve(v, x)
        params = np.linalg.solve(information, x.T @ np.linalg.solve(v, y))
        scaled = np.linalg.solve(v, y - x @ params)
        logs = np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1]
        return logs + y @ scaled + (len(y) - 3) * np.log(2 * np.pi), params, information, scaled

    criterion, params, information, scaled = gls(errors + effects)
    close(-2 * fit.llf, criterion)
    close(fit.params, params, 1e-8)
    close(fit.cov_params(), np.linalg.inv(information), 1e-8)
    close(fit.fittedvalues, x @ params + effects @ scaled, 1e-7)
    close(fit.predict(data), fit.fittedvalues)
    assert min(gls(errors + share * effects)[0] for share in (0.999, 1.001)) > criterion
    monkeypatch.undo()
    plain = bh.mixed(fit.formula, data.sort_index(), residual=residual, weights="w")
    close(fit.summary().to_frame().iloc[:, :3], plain.summary().to_frame().iloc[:, :3], 1e-5)
    close(fit.random_effects().to_frame(), plain.random_effects().to_frame(), 1e-5, 1e-7)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_origins_and_units_change_nothing(df):
    data, formula = load("dental_growth")[3:], "distance ~ sex * age + (age | child)"
    want = bh.mixed(formula, data, df=df)
    far = bh.mixed(formula, data.assign(age=data.age + 2000, distance=data.distance + 1e9), df=df)
    close(far.llf, want.llf)
    close(far.summary().to_frame()[2:], want.summary().to_frame()[2:], 1e-5)
    close(far.resid, want.resid, atol=1e-7)
    tiny = data.assign(age=data.age * 1e12, distance=data.distance * 1e-150)
    close(bh.mixed(formula, tiny, df=df).pvalues, want.pvalues, 1e-4)


@pytest.mark.parametrize("size", [1e-2, 1e2])
def test_slopes_of_any_size_give_the_t_test_of_each_childs_slope(size):
    data, random = load("dental_growth"), np.random.default_rng(0)
    effects = random.normal(size=(27, 2))[data.groupby("child").ngroup()]
    data["y"] = data.distance + 3 * effects[:, 0] + (1 + size) * effects[:, 1] * data.age
    slopes = [np.polyfit(rows.age, rows.y, 1)[0] for _, rows in data.groupby("child")]
    fit, want = bh.mixed("y ~ age + (age | child)", data), bh.ols("y ~ 1", {"y": slopes})
    close(fit.summary().to_frame().iloc[1, :3], [*want.params, *want.bse, 26], 1e-4)


@settings(max_examples=15)
@given(SEEDS, st.booleans())
def test_a_larger_random_part_never_fits_worse(seed, reml):
    """With so few groups most of these fits are singular, and none may warn."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"g": np.arange(60) % 6, "h": np.arange(60) // 12, "x": random.normal(size=60)}
    )
    data["y"] = random.normal(size=60) + random.normal(0, 0.4, 6)[data.g]
    terms = ["(1 | g)", "(x || g)", "(x | g)", "(x | g) + (x | h)"]
    fits = [bh.mixed(f"y ~ x + {term}", data, reml=reml) for term in terms]
    assert np.diff([fit.llf for fit in fits]).min() > -1e-7
    assert all((fit.summary()["df"] > 0).all() for fit in fits)


def test_a_variance_on_the_boundary_is_exactly_zero():
    data = load("dental_growth")
    data["y"] = data.distance - data.groupby("child").distance.transform("mean")
    fit, plain = bh.mixed("y ~ age + (1 | child)", data), bh.ols("y ~ age", data)
    assert fit.singular
    assert fit.variance_components()["variance"].iloc[0] == 0
    assert not fit.random_effects().to_frame().any(axis=None)
    close(fit.summary().to_frame().drop(columns="df"), plain.summary().to_frame(), 1e-6)
    assert "the variance of child (Intercept) is estimated as 0" in str(fit)
    lower, upper = fit.variance_components(intervals=True).to_frame().iloc[0, -2:]
    assert lower == 0 < upper < fit.sigma


def test_a_correlation_of_one_is_a_valid_fit():
    fit = bh.mixed("grain ~ nitrogen + (nitrogen | block)", load("oats"))
    assert fit.singular
    close(fit.variance_components().correlations, [1], 1e-14)
    assert "block (Intercept, nitrogen) are perfectly correlated" in str(fit)


def test_two_bars_leave_the_levels_of_a_factor_uncorrelated():
    oats = load("oats")
    fit = bh.mixed("grain ~ nitrogen + (0 + variety || block)", oats)
    indicators = pd.get_dummies(oats.variety, dtype=float).set_axis(list("abc"), axis=1)
    apart = "grain ~ nitrogen + (0 + a | block) + (0 + b | block) + (0 + c | block)"
    want = bh.mixed(apart, oats.join(indicators))
    assert fit.variance_components().correlations.empty
    close([fit.llf, fit.aic], [want.llf, want.aic])


def test_frequency_weights_repeat_rows():
    data = load("dental_growth").assign(n=np.arange(108) % 3 + 1)
    formula = "distance ~ age + (age | child)"
    counted = bh.mixed(formula, data, freq_weights="n")
    repeated = bh.mixed(formula, data.loc[data.index.repeat(data.n)])
    close([counted.llf, counted.bic], [repeated.llf, repeated.bic])
    close(counted.summary().to_frame(), repeated.summary().to_frame(), 1e-4)


def test_distance_in_a_series_is_by_number_date_or_place():
    random = np.random.default_rng(4)
    y = np.zeros((30, 6))
    for week in range(6):
        y[:, week] = -0.6 * y[:, week - 1] + random.normal(size=30)
    data = pd.DataFrame({"id": np.repeat(range(30), 6), "week": [*range(6)] * 30, "y": y.ravel()})
    data = data[data.week != 2]

    def fit(times):
        found = bh.mixed("y ~ 1", data.assign(t=times), residual="ar1(t | id)")
        return found.llf, found.variance_components().correlations.item()

    llf, rho = fit(data.week)
    assert -0.75 < rho < -0.45
    close(fit(pd.Categorical.from_codes(data.week, list("fedcba"))), [llf, rho], 1e-6)
    for days in (7 * data.week, pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * data.week, "D")):
        close(np.power(fit(days), [1, 7]), [llf, rho], 1e-5)
    named = data.assign(t=np.array(list("fedcba"))[data.week])
    close(bh.mixed("y ~ 1", named, residual=f"ar1(C(t, levels={list('fedcba')}) | id)").llf, llf)
    with pytest.warns(bh.BetahatWarning, match="in the order w10, w11, w12, w7, w8. If that"):
        fit("w" + (data.week + 7).astype(str))
    assert fit(data.week.astype(str))[0] != pytest.approx(llf)  # text has no level for week 2
    close(
        fit(data.week / 2)[0],
        bh.mixed("y ~ 1", data.assign(t=2 * data.week), residual="ar1(t | id)").llf,
        1e-8,
    )
    assert 0 <= fit(data.week / 2)[1] < 1e-6


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("exact", [8, 12])
def test_an_error_variance_may_vanish_beside_random_effects(exact, df):
    """At one age the rows are the children's effects, which the other ages exaggerate."""
    data, random = load("dental_growth"), np.random.default_rng(0)
    effects = random.normal(size=27)[data.groupby("child").ngroup()]
    data["y"] = np.where(data.age == exact, effects, 1.2 * effects + random.normal(0, 0.5, 108))
    fit = bh.mixed("y ~ C(age) + (1 | child)", data, residual="diag(age)", df=df)
    sds = fit.variance_components()["std"]
    assert fit.singular
    assert sds["Residual", str(exact)] == 0
    assert f"variance at {exact} is estimated as 0" in str(fit)
    close(sds["child"], data.y[data.age == exact].std(), 1e-3)
    mean = fit.marginal_means("age").to_frame().loc[exact]
    close(mean[["std_error", "df"]], [sds.iloc[0] / np.sqrt(27), 26], 1e-2)
