"""Generalised linear models and M-estimates, from the formula to standard errors."""

from functools import partial

import numpy as np
import pandas as pd
from case import TENFOLD, Case
from cases.absorb import SLOPES, THREE, panel, random_moves

MILLION, CHUNK_ROWS = 10**6, 250_000


def predictors(random, rows, columns):
    return pd.DataFrame({f"x{j}": random.normal(size=rows) for j in range(columns)})


def binary(columns, rows, seed=1):
    random = np.random.default_rng(seed)
    table = predictors(random, rows, columns)
    odds = np.exp(table.sum(axis=1) / 4 - 0.5)
    return table.assign(y=(random.random(rows) < odds / (1 + odds)).astype(int))


def heavy_tails(rows, seed=1):
    random = np.random.default_rng(seed)
    table = predictors(random, rows, 10)
    return table.assign(y=table.sum(axis=1) + random.standard_t(3, rows))


def counts(rows):
    table = panel(random_moves, rows)
    means = np.exp(1 + table.y.clip(-10, 10) / 10)
    return table.assign(y=np.random.default_rng(2).poisson(means))


def formula_of(data):
    return "y ~ " + " + ".join(name for name in data if name.startswith("x"))


def answer(fit):
    return fit.params.to_numpy(), fit.bse.to_numpy()


def betahat(function, *arguments, absorbed=""):
    def prepare(data):
        import betahat as bh

        formula = formula_of(data) + absorbed
        return lambda: answer(getattr(bh, function)(formula, data, *arguments))

    return prepare


def logit(data):
    import statsmodels.formula.api as smf

    formula = formula_of(data)
    return lambda: answer(smf.logit(formula, data).fit(disp=False))


def glm(data):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    formula = formula_of(data)
    return lambda: answer(smf.glm(formula, data, family=sm.families.Binomial()).fit())


def rlm(data):
    import statsmodels.formula.api as smf

    formula = formula_of(data)
    return lambda: answer(smf.rlm(formula, data).fit())


def fepois(data):
    import pyfixest as pf

    options = {"lean": True, "store_data": False, "copy_data": False, "vcov": "iid"}

    def call():
        fit = pf.fepois(f"{SLOPES} | {THREE}", data, **options)
        errors = fit.se().to_numpy()
        return fit.coef().to_numpy(), errors / errors[0]  # it scales them by its own df

    return call


def absorbing(data):
    fit = betahat("glm", "poisson", absorbed=f" | {THREE}")(data)

    def call():
        coefficients, errors = fit()
        return coefficients, errors / errors[0]

    return call


def streamed(make, truth, function, *arguments):
    def prepare(rows):
        import betahat as bh

        size = min(rows, CHUNK_ROWS)
        chunk = make(size)  # one chunk stands for all, so that making them takes no time

        def call():
            source = lambda: (chunk for _ in range(rows // size))  # noqa: E731
            fit = getattr(bh, function)(formula_of(chunk), source, *arguments)
            if fit.nobs != rows or (fit.params[1:] - truth).abs().max() > 15 / size**0.5:
                raise RuntimeError("The streamed fit does not recover the slopes of the data.")

        return call

    return dict.fromkeys(("betahat", TENFOLD), prepare)


LOGIT, HUBER = betahat("glm", "binomial"), betahat("rlm")
CASES = [
    Case(
        "binary",
        "a logit, 1e6 × 20",
        partial(binary, 20),
        MILLION,
        2_000,
        {"betahat": LOGIT, "smf.logit": logit, "smf.glm": glm, TENFOLD: LOGIT},
        1e-4,  # smf.glm takes its errors from the step before the last
    ),
    Case(
        "binary-small",
        "a logit, 100 × 5",
        partial(binary, 5),
        100,
        100,
        {"betahat": LOGIT, "smf.logit": logit},
    ),
    Case(
        "counts",
        "Poisson, 1e6 × 5, absorbing workers, firms and years",
        counts,
        MILLION,
        2_000,
        {"betahat": absorbing, "pyfixest": fepois, TENFOLD: absorbing},
        1e-4,
    ),
    Case(
        "huber",
        "Huber's estimate, 1e6 × 10",
        heavy_tails,
        MILLION,
        20_000,
        {"betahat": HUBER, "smf.rlm": rlm, TENFOLD: HUBER},
        1e-4,  # statsmodels has more digits of 0.6745, and another n in Huber's correction
    ),
    Case(
        "binary-stream",
        "a logit, 1e6 × 20 in chunks",
        int,
        MILLION,
        2_000,
        streamed(partial(binary, 20), 0.25, "glm", "binomial"),
    ),
    Case(
        "huber-stream",
        "Huber's estimate, 1e6 × 10 in chunks",
        int,
        MILLION,
        2_000,
        streamed(heavy_tails, 1.0, "rlm"),
    ),
]
