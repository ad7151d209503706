"""Each tool's way through a workload of cases/core.py.

A function here prepares what its tool takes as given, and returns the call to time. That call
gives numbers which the tools must agree on: for a fit, the numeric predictors' coefficients and
standard errors.
"""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from case import TENFOLD


def betahat(work, data, solver="auto"):
    import betahat as bh
    from betahat.inputs.design import coding
    from betahat.inputs.formula import expression, parse

    def fit():
        result, last = bh.ols(work.formula, data, solver=solver), work.numeric + 1
        return result.params.to_numpy()[1:last], result.bse.to_numpy()[1:last]

    def cold():
        for cached in (parse._parse, expression.analyse, coding._cached):
            cached.cache_clear()
        return fit()

    if work.task in ("fit", "cold"):
        return cold if work.task == "cold" else fit
    if work.task == "anova":
        return lambda: bh.ols(work.formula, data).anova(2)["sum_sq"]
    if work.task == "tukey":
        return lambda: bh.ols(work.formula, data).pairwise("a")["p_value"]
    if work.task == "subsets":
        return lambda: bh.best_subsets(bh.ols(work.formula, data))["ssr"]
    fitted = bh.ols(work.formula, data)

    def influence():
        table = fitted.influence()
        return table.to_frame()["cooks_d"][:100], table.dfbetas["x0"][:100]

    return influence


def statsmodels(work, data):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    sys.setrecursionlimit(20_000)  # patsy recurses once per term

    def fit():
        result = smf.ols(work.formula, data).fit()
        return result.params.to_numpy()[-work.numeric :], result.bse.to_numpy()[-work.numeric :]

    def influence():
        frame = fitted.get_influence().summary_frame()
        return frame["cooks_d"][:100], frame["dfb_x0"][:100]

    if work.task == "anova":
        return lambda: sm.stats.anova_lm(smf.ols(work.formula, data).fit(), typ=2)["sum_sq"]
    if work.task == "tukey":
        return lambda: sm.stats.multicomp.pairwise_tukeyhsd(data["y"], data["a"]).pvalues
    if work.task == "influence":
        fitted = smf.ols(work.formula, data).fit()
        return influence
    return fit


def pyfixest(work, data):
    """It absorbs the factors, so it gives no coefficients for them."""
    import pyfixest as pf

    sys.setrecursionlimit(20_000)
    absorbed = " | " + " + ".join(work.factors) if work.factors else ""
    formula = "y ~ " + " + ".join(work.predictors) + absorbed

    def fit():
        result = pf.feols(formula, data, vcov="iid", lean=True, store_data=False, copy_data=False)
        return result.coef().to_numpy()[-work.numeric :], result.se().to_numpy()[-work.numeric :]

    return fit


def polars_ols(work, data):
    """It is given a Polars table, and has no formula to parse."""
    import polars as pl
    import polars_ols  # noqa: F401 (adds the least_squares namespace)

    table = pl.from_pandas(data)

    def fit():
        wide = table.to_dummies(work.factors, drop_first=True) if work.factors else table
        names = work.predictors + [n for n in wide.columns if n[0] in work.factors]
        model = pl.col("y").least_squares.ols(*names, add_intercept=True, mode="statistics")
        found = wide.select(model).item()
        return found["coefficients"][: work.numeric], found["standard_errors"][: work.numeric]

    return fit


def floor(work, data):
    """A bare X'X of the numeric columns, on a ready array. It answers nothing."""
    matrix = np.column_stack([np.ones(len(data)), data[[*work.predictors, "y"]]])

    def multiply():
        matrix.T @ matrix
        return ()

    return multiply


class R:
    """An R process that holds the data, and times a round for each line that it is sent."""

    def __init__(self, work, data):
        self.folder = tempfile.TemporaryDirectory()
        for name, column in data.items():
            values = pd.factorize(column, sort=True)[0] if name in work.factors else column
            np.asarray(values, dtype=float).tofile(Path(self.folder.name, name))
        script = Path(__file__).with_name("measure.R")
        command = ["Rscript", script, self.folder.name, work.task, work.formula]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        if not shutil.which("Rscript"):
            raise ModuleNotFoundError(name="R")
        self.process = subprocess.Popen(command, **pipes)
        if (line := self.process.stdout.readline().strip()) != "ready":
            raise ModuleNotFoundError(name=line) if line else RuntimeError("R failed")

    def one_round(self, seconds):
        print(seconds, file=self.process.stdin, flush=True)
        median, extra, *answer = map(float, self.process.stdout.readline().split())
        return median, extra, answer

    def __del__(self):
        if hasattr(self, "process"):
            self.process.communicate()


TOOLS = {
    "R": R,
    "cholesky": partial(betahat, solver="cholesky"),
    "betahat": betahat,
    TENFOLD: betahat,
    "statsmodels": statsmodels,
    "pyfixest": pyfixest,
    "polars-ols": polars_ols,
    "X'X": floor,
}
