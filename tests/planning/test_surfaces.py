import pickle
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, fit_case, load, quiet, r_cases

import betahat as bh

PLAIN = "y ~ x * z + I(x^2) + I(z^2)"


def grid(expression, noise=0.01):
    runs = pd.DataFrame(product(np.linspace(-1, 1, 5), repeat=2), columns=["x", "z"])
    return runs.assign(y=runs.eval(expression) + noise * np.sin(np.arange(25) ** 2))


@r_cases("planning", "surfaces")
def test_the_point_and_its_errors_equal_r(case):
    fit = fit_case(case)
    point = (fit.robust("HC1") if case["robust"] else fit).stationary_point()
    assert (list(point.to_frame().index), point.kind) == (["x", "z", "v"], "maximum")
    for name in ("estimate", "std_error", "lower"):
        close(point[name], case[name], 1e-8)
    close(point.eigenvalues, case["eigenvalues"], 1e-8)
    close(point.response, case["response"])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ poly(x, z, degree=2)",
        "y ~ poly(x, 2) + poly(z, 2, raw=True) + x:z",
        "y ~ x + z + I(x * z) + I(x * x) + np.square(z)",
        "y ~ center(x) * scale(z) + I(center(x)^2) + I(scale(z)^2)",
        "y ~ I((x - 30) / 5) * z + I((x - 30)^2) + I((z - 200)^2 / 1600)",
        "y ~ x + z + I(x^2) + I(z^2) + I((x + z)^2)",
        "y ~ bs(x, df=2, degree=2) + z + I(z^2) + x:z",
        "y ~ x + z + I((x - x.mean())^2) + I((z - np.mean(z))^2) + I((x - x.mean()) * z)",
        f"{PLAIN} + I(2 * x)",
    ],
)
def test_any_way_of_writing_the_quadratic_gives_one_point(formula):
    runs = load("composite")
    with quiet():
        got, want = (bh.ols(f, runs).stationary_point() for f in (formula, PLAIN))
    close(got.to_frame(), want.to_frame(), 1e-9)
    close([*got.eigenvalues, got.response], [*want.eigenvalues, want.response], 1e-9)


@given(st.floats(-0.9, 0.9), st.sampled_from([(1, 2), (-1, -3), (1, -1)]), st.integers(-6, 6))
def test_a_known_point_is_found_in_any_units(place, signs, power):
    runs = grid(f"7 + {signs[0]} * (x - {place:f})**2 + {signs[1]} * (z - 0.2)**2", noise=0)
    with quiet():
        point = bh.ols(PLAIN, runs.assign(x=(runs.x + 50) * 10.0**power)).stationary_point()
    close(point["estimate"] / [10.0**power, 1], [round(place, 6) + 50, 0.2], 1e-9)
    close(point.response, 7, 1e-9)
    assert point.kind == {3: "minimum", -4: "maximum", 0: "saddle"}[sum(signs)]


def test_variables_that_are_not_named_stand_at_their_means():
    runs = load("composite")
    fit = bh.ols(PLAIN, runs)
    b = fit.params.to_numpy()[[1, -1, 3]]
    close(fit.stationary_point("x")["estimate"], -(b[0] + b[1] * runs.z.mean()) / (2 * b[2]))
    assert "z = 200" in str(fit.stationary_point("x"))


def test_a_point_outside_the_data_or_on_a_ridge_is_said_to_be_so():
    for expression, message in [
        ("-(x - 3)**2 - z**2", "outside the data in x,"),
        ("-(x - z)**2 - 0.01 * (x + z)**2", "on a ridge"),
    ]:
        with pytest.warns(bh.BetahatWarning, match=message):
            assert message in str(bh.ols(PLAIN, grid(expression)).stationary_point())
    with pytest.warns(bh.BetahatWarning, match="on a ridge"):  # by noise alone
        bh.ols(PLAIN, grid("-x**2 - 0.15 * z**2", 0.4)).stationary_point()


@pytest.mark.parametrize(
    ("formula", "variables", "message"),
    [
        ("y ~ x + z", None, "no curvature"),
        ("y ~ day", None, "no curvature"),
        ("y ~ x + I(x^2) + z", ["x", "z"], "ridge or a plane"),
        ("y ~ poly(x, 3)", None, "not a quadratic in x"),
        (f"{PLAIN} + I(x^2):z", None, "not a quadratic"),
        ("y ~ x + log(x)", None, "not a quadratic"),
        ("y ~ x + I((x - x.mean())^4)", None, "cannot follow them"),
        ("y ~ poly(start, 2)", None, "number of days"),
        (f"{PLAIN} + day", "day", "is a factor"),
        (PLAIN, "zz", "no covariate 'zz'"),
        (f"{PLAIN} | day", None, "absorbed"),
    ],
)
def test_refusals_name_their_cause(formula, variables, message):
    runs = load("composite").assign(start=pd.date_range("2020", periods=20))
    with pytest.raises(bh.ModelError, match=message):
        bh.ols(formula, runs).stationary_point(variables)


def test_centre_points_alone_do_not_give_a_surface():
    with quiet():
        fit = bh.ols(PLAIN, load("composite").drop(range(8, 14)))
    with pytest.raises(bh.ModelError, match="add axial runs"):
        fit.stationary_point()
    with pytest.raises(bh.ModelError, match="cannot estimate"):
        fit.plot("contour")


def test_chunks_files_and_pickles_give_the_same_point(tmp_path):
    runs, formula = load("composite"), f"{PLAIN} + poly(v, 2) + humidity"
    fit = bh.ols(formula, runs)
    fit.save(tmp_path / "fit.json")
    want = fit.stationary_point()
    for other in (
        bh.load(tmp_path / "fit.json"),
        bh.ols(formula, lambda: iter([runs[:9], runs[9:]])),
    ):
        close(other.stationary_point().to_frame(), want.to_frame(), 1e-9)
    copy = pickle.loads(pickle.dumps(want))
    assert (str(copy), copy.kind, copy.response) == (str(want), want.kind, want.response)


def test_contours_join_points_of_equal_prediction():
    runs = load("composite")
    fit = bh.ols(f"{PLAIN} + poly(v, 2)", runs)
    ax = fit.plot("contour", ["z", "x"]).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("z", "x")
    lines = ax.collections[1]
    z, x = lines.get_paths()[6].vertices.T
    heights = fit.predict({"x": x, "z": z, "v": np.full(len(x), runs.v.mean())})
    close(heights, np.full(len(x), lines.levels[6]), atol=0.02)  # drawn between points of a grid
    close(ax.lines[0].get_xydata()[0], fit.stationary_point(["z", "x"])["estimate"])
    plt.close(ax.figure)


def test_contours_take_any_surface_but_need_two_columns():
    fit = bh.ols("y ~ exp(x) * bs(z, df=3)", grid("x * z"))
    ax = fit.plot("contour").axes[0]
    assert not ax.lines
    plt.close(ax.figure)
    with pytest.raises(bh.ModelError, match="two numeric columns"):
        fit.plot("contour", "x")


def test_three_values_do_not_make_every_curve_a_quadratic():
    runs = grid("-(x - 0.2)**2 - z**2").query("abs(x) != 0.5")
    fit = bh.ols("y ~ x + I((x - x.mean())^2)", runs)
    close(
        fit.stationary_point().to_frame(),
        bh.ols("y ~ poly(x, 2)", runs).stationary_point().to_frame(),
    )
    for curve in ("I((x - x.mean())^4)", "abs(x - x.mean())", "exp(x / x.max())"):
        fit = bh.ols(f"y ~ x + {curve}", runs)
        with pytest.raises(bh.ModelError, match="cannot follow them"):
            fit.stationary_point()
        with pytest.raises(bh.ModelError, match="no curve to read"):
            fit.calibrate(-1.5)


@pytest.mark.parametrize("terms", ["x * z + xx + zz", "x + z + xx", "poly(v, 2) + x * z + xx"])
def test_a_square_that_came_as_a_column_is_not_held_in_silence(terms):
    fit = bh.ols(f"y ~ {terms}", load("composite").eval("xx = x**2").eval("zz = z**2"))
    with pytest.raises(bh.ModelError, match="xx is computed from x"):
        fit.stationary_point(["x", "z"])
    with pytest.warns(bh.BetahatWarning, match="xx is computed from x"):
        plt.close(fit.plot("contour", ["x", "z"]))


def test_a_factor_made_from_a_moving_column_is_refused():
    fit = bh.ols(f"{PLAIN} + I(x > 0)", grid("-x**2 - z**2"))
    for call in (fit.stationary_point, lambda: fit.plot("contour")):
        with pytest.raises(bh.ModelError, match="cannot follow x"):
            call()


def test_the_components_of_a_mixture_do_not_move_freely():
    blends = grid("-(x + 0.4)**2 - (z + 0.4)**2").query("x + z <= 0").eval("v = -1 - x - z")
    with pytest.raises(bh.ModelError, match="as in a mixture"):
        bh.ols("y ~ 0 + (x + z + v)^2", blends).stationary_point()
    close(bh.ols(PLAIN, blends).stationary_point()["estimate"], [-0.4, -0.4], atol=0.02)


def test_blocks_whose_labels_show_their_nesting_are_averaged_as_nested():
    runs = grid("-x**2 - z**2").assign(batch=np.resize([*"abc"], 25)).eval("late = batch == 'c'")
    with quiet():
        fits = [bh.ols(f"{PLAIN} + late {sign} batch", runs) for sign in "+/"]
    got, want = (fit.stationary_point().response for fit in fits)
    assert got == pytest.approx(want)
