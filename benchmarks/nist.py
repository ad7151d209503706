"""Correct digits of the worst coefficient, on NIST's Statistical Reference Datasets."""

import re
import subprocess
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import betahat as bh

NAMES = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
NAMES += [f"Wampler{number}" for number in range(1, 6)]


def read(path):
    """The formula, the data with any powers as columns, and the certified coefficients."""
    text = path.read_text()
    certified = dict(re.findall(r"^\s*B(\d+)\s+(\S+)\s+\S+\s*$", text, re.MULTILINE))
    y, *x = np.loadtxt(path, skiprows=60, unpack=True)
    if len(x) == 1:
        x = (x[0][:, None] ** np.array([int(power) for power in certified if power != "0"])).T
    data = pd.DataFrame({f"x{i}": column for i, column in enumerate(x)})
    formula = f"y ~ {int('0' in certified)} + {' + '.join(data)}"
    return formula, data.assign(y=y), np.array(list(certified.values()), dtype=float)


def r_coefficients(formula, data):
    code = f'cat(sprintf("%.17g", coef(lm({formula}, read.csv("stdin")))))'
    text = data.map(float.hex).to_csv(index=False)
    output = subprocess.check_output(["Rscript", "-e", code], input=text, text=True)
    return [float(word.replace("NA", "nan")) for word in output.split()]


def digits(found, certified):
    error = np.nan_to_num(np.abs(np.asarray(found) / certified - 1), nan=1.0).max()
    return f"{max(0.0, -np.log10(max(error, 1e-15))):.1f}"


def rows(folder, with_r):
    warnings.simplefilter("ignore")
    for name in NAMES:
        formula, data, certified = read(folder / f"{name}.dat")
        found = [bh.ols(formula, data).params, smf.ols(formula, data).fit().params]
        found += [r_coefficients(formula, data)] if with_r else []
        yield [name, *(digits(params, certified) for params in found), *["-"] * (not with_r)]
