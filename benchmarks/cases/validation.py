"""Cross-validation beside one fit of the same rows, and a long stepwise search."""

from functools import partial

import numpy as np
import pandas as pd
from case import Case

FOLDS = 10


def data(predictors, levels, rows):
    """Every second predictor is active."""
    random = np.random.default_rng(1)
    table = pd.DataFrame({f"x{j}": random.normal(size=rows) for j in range(predictors)})
    y = table.iloc[:, ::2].sum(axis=1) + random.normal(size=rows)
    if levels:
        table["g"] = pd.Categorical(random.integers(0, levels, rows))
    return table.assign(y=y)


def folds(table):
    import betahat as bh

    fit = bh.ols("y ~ .", table)
    return lambda: fit.cross_validate(FOLDS)["rmse"].to_numpy()


def one_fit(table):
    import betahat as bh

    def fit():
        _ = bh.ols("y ~ .", table).bse

    return fit


def refitting(table):
    """The same folds, each with a fit of its own."""
    import betahat as bh

    def validate():
        fold = np.random.default_rng(0).permutation(np.arange(len(table)) % FOLDS)
        errors = [
            table.y[out] - bh.ols("y ~ .", table[~out]).predict(table[out])
            for out in (fold == number for number in range(FOLDS))
        ]
        return np.array([np.sqrt(np.mean(np.concatenate(errors) ** 2))])

    return validate


def search(table, updating=True):
    import betahat as bh
    from betahat.models.linear.selection import moves

    fit, updated = bh.ols("y ~ .", table), moves.updated

    def choose():
        moves.updated = updated if updating else lambda *_: None
        try:
            return bh.stepwise(fit, "aic").steps["ssr"].to_numpy()
        finally:
            moves.updated = updated

    return choose


TOOLS = {"betahat": folds, "one fit": one_fit, "refitting": refitting}
CASES = [
    Case(
        "folds",
        "ten-fold cross-validation of a fit of 1e6 × 20",
        partial(data, 20, 0),
        10**6,
        500,
        TOOLS,
    ),
    Case(
        "folds-factor",
        "the same of 1e6 × 5 and a factor of 200 levels",
        partial(data, 5, 200),
        10**6,
        3_000,
        TOOLS,
    ),
    Case(
        "stepwise",
        "stepwise search by AIC among 600 predictors, with each step updated or factorised afresh",
        lambda rows: data(rows // 4, 0, rows),
        2_400,
        280,
        {"betahat": search, "afresh": partial(search, updating=False)},
    ),
]
