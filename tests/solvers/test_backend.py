"""A named solver does the reduction alone, and ``fit.solver`` says whose answer a fit is."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from support import SOLVERS, close, load, quiet, same_fit

import betahat as bh
from betahat.numerics import triangles as backend

TRIAL = load("trial")
CHUNKS = [TRIAL[start : start + 30] for start in range(0, 120, 30)]


class Stacking:
    """Returns all the rows, after ``spoil`` has had its way with those of each call."""

    def __init__(self, spoil=lambda rows, call: rows):
        self.spoil, self.heights = spoil, []

    def factorize(self, blocks):
        rows = np.vstack(list(blocks))
        self.heights.append(len(rows))
        return self.spoil(rows, len(self.heights))


def crossed(rows=20_000):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(rows, 2)), columns=["x", "y"])
    return data.assign(g=random.integers(90, size=rows), h=random.integers(80, size=rows))


@pytest.mark.parametrize("solver", [*SOLVERS[2:], Stacking()])
@pytest.mark.parametrize("data", [TRIAL, CHUNKS], ids=["whole", "chunks"])
def test_no_second_reduction_on_sound_data(solver, data):
    with patch.object(backend, "reflect", side_effect=AssertionError):
        fit = bh.ols("y ~ x + z", data, solver=solver)
    same_fit(fit, bh.ols("y ~ x + z", TRIAL))


def test_the_numbers_are_the_solvers_own():
    fit = bh.ols("y ~ x + z", TRIAL, solver=Stacking(lambda rows, call: rows * (1 + 1e-12)))
    close(fit.ssr / bh.ols("y ~ x + z", TRIAL).ssr - 1, 2e-12, 1e-2)


@pytest.mark.parametrize(("right", "most"), [("C(g) + x", 100), ("C(g) + C(h) + x", 172)])
def test_a_solver_gets_what_the_paths_for_factors_leave(right, most):
    solver = Stacking()
    fit = bh.ols(f"y ~ {right}", crossed(), solver=solver)
    (height,) = solver.heights
    assert height <= most
    assert fit.solver == "Stacking"
    same_fit(fit, bh.ols(f"y ~ {right}", crossed()), 1e-9)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows, call: 0 * rows,
        lambda rows, call: rows * np.nan,
        lambda rows, call: rows[1:],
        lambda rows, call: rows * [1, 1, -1, 1],
        lambda rows, call: rows[:, [0, 2, 1, 3]],
    ],
)
@pytest.mark.parametrize("source", [lambda: TRIAL, lambda: CHUNKS, lambda: iter(CHUNKS)])
def test_a_wrong_answer_is_replaced_and_that_is_said(spoil, source):
    with pytest.warns(bh.BetahatWarning, match="'Stacking' solver broke down"):
        fit = bh.ols("y ~ x + z", source(), solver=Stacking(spoil))
    assert fit.solver == "qr"
    same_fit(fit, bh.ols("y ~ x + z", TRIAL))


@pytest.mark.parametrize("spoilt", [lambda rows: len(rows) == 2, lambda rows: len(rows) == 50])
def test_a_failure_on_one_chunk_is_not_covered_up(spoilt):
    solver = Stacking(lambda rows, call: 0 * rows if spoilt(rows) else rows)
    with pytest.warns(bh.BetahatWarning, match="broke down"):
        fit = bh.ols("y ~ x + z", [TRIAL[:2], TRIAL[2:52], TRIAL[52:]], solver=solver)
    assert fit.solver == "qr"


def test_single_precision_draws_the_warning():
    solver = Stacking(lambda rows, call: rows.astype(np.float32))
    with pytest.warns(bh.BetahatWarning, match="kept only about [6-9] digits"):
        assert bh.ols("y ~ x + z", TRIAL, solver=solver).solver == "Stacking"


@pytest.mark.parametrize("wrong", [1.5, np.nan])
def test_a_wrong_solve_is_caught(wrong):
    class Solving(Stacking):
        def solve(self, triangle):
            return wrong * np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])

    with pytest.warns(bh.BetahatWarning, match="only about [01] digits|broke down"):
        bh.ols("y ~ x + z", TRIAL, solver=Solving())


def test_a_solve_that_fails_is_treated_as_a_factorize_that_does():
    solver = Stacking()
    solver.solve = lambda triangle: np.linalg.inv(0 * triangle)
    with pytest.warns(bh.BetahatWarning, match="broke down"):
        fit = bh.ols("y ~ x + z", TRIAL, solver=solver)
    assert fit.solver == "qr"
    same_fit(fit, bh.ols("y ~ x + z", TRIAL))
    solver.solve = lambda triangle: triangle[:, -1]
    with pytest.raises(bh.BetahatError, match="returned 4 numbers; it must return 3"):
        bh.ols("y ~ x + z", TRIAL, solver=solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_chunks_that_are_singular_alone_keep_their_solver(solver):
    data = TRIAL.sort_values("a")
    fit = bh.ols("y ~ a * x", [data[at : at + 5] for at in range(0, 120, 5)], solver=solver)
    assert fit.solver == solver
    same_fit(fit, bh.ols("y ~ a * x", TRIAL))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_first_block_that_misleads_the_scaling(solver):
    data = crossed(40_000).assign(x=lambda d: d.x.mask(d.index < 30_000, 0.0) * 1e-30)
    with quiet():
        want = bh.ols("y ~ 0 + x + g", data)
    same_fit(bh.ols("y ~ 0 + x + g", data, solver=solver), want)
