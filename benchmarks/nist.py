"""Correct digits of the worst value, on NIST's Statistical Reference Datasets, from formulas."""

import re
import subprocess
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import betahat as bh

NAMES = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
NAMES += [f"Wampler{number}" for number in range(1, 6)]
HEADER = ["data set", "betahat", "betahat, in chunks", "statsmodels", "R"]


def read(path):
    """The formula, the data, and the certified coefficients and standard errors."""
    found = re.findall(r"^\s*B(\d+)\s+(\S+)\s+(\S+)\s*$", path.read_text(), re.MULTILINE)
    powers, *certified = np.array(found, dtype=float).T
    y, *x = np.loadtxt(path, skiprows=60, unpack=True)
    data = pd.DataFrame({f"x{i}": column for i, column in enumerate(x)})
    terms = list(data) if len(x) > 1 else [f"I(x0**{power:.0f})" for power in powers if power]
    return f"y ~ {int(0 in powers)} + {' + '.join(terms)}", data.assign(y=y), certified


def r_answers(formula, data):
    code = (
        f'fit <- lm({formula}, read.csv("stdin")); '
        'cat(sprintf("%.17g", c(coef(fit), suppressWarnings(sqrt(diag(vcov(fit)))))))'
    )
    text = data.map(float.hex).to_csv(index=False)
    output = subprocess.check_output(["Rscript", "-e", code], input=text, text=True)
    return np.split(np.array([float(word.replace("NA", "nan")) for word in output.split()]), 2)


def digits(found, certified):
    """NIST's log relative error, which is the absolute one where the certified value is zero."""
    errors = np.abs(np.asarray(found) - certified) / np.where(certified, np.abs(certified), 1)
    return f"{max(0.0, -np.log10(max(np.nan_to_num(errors, nan=1.0).max(), 1e-15))):.1f}"


def rows(folder, with_r):
    """Each cell has the digits of the coefficients, and then of the standard errors."""
    warnings.simplefilter("ignore")
    for name in NAMES:
        formula, data, certified = read(folder / f"{name}.dat")
        chunks = [data[start : start + 7] for start in range(0, len(data), 7)]
        fits = bh.ols(formula, data), bh.ols(formula, chunks), smf.ols(formula, data).fit()
        found = [(fit.params, fit.bse) for fit in fits]
        found += [r_answers(formula, data)] if with_r else []
        cells = [", ".join(map(digits, answers, certified)) for answers in found]
        yield [name, *cells, *([] if with_r else ["-"])]
