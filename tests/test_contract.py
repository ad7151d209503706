"""Every kind of fit, under the options that it takes, alone and in pairs.

Each shared method gives numbers that agree with the others', or a ModelError with a reason. A new
kind joins by a line in `KINDS`.
"""

import pickle
from itertools import combinations
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close

import betahat as bh

pytestmark = pytest.mark.filterwarnings("ignore::betahat.BetahatWarning")

ALWAYS = ("missing", "aliased", "saved", "pickled")
ALL = (*ALWAYS, "weights", "absorbed", "restricted", "robust", "chunks")


class Kind(NamedTuple):
    fit: object  # from a right side, data and options
    options: tuple
    fixed: dict = {}  # noqa: RUF012 (what makes predict() give the fixed part, on the model's scale)
    additive: bool = True  # whether fittedvalues and resid add up to y


KINDS = {
    "ols": Kind(lambda right, data, **o: bh.ols(f"y ~ {right}", data, **o), ALL),
    "glm": Kind(
        lambda right, data, **o: bh.glm(f"count ~ {right}", data, "poisson", **o),
        ALL,
        {"scale": "model"},
        additive=False,
    ),
    "rlm": Kind(
        lambda right, data, **o: bh.rlm(f"y ~ {right}", data, **o),
        tuple(option for option in ALL if option != "absorbed"),
    ),
    "iv": Kind(lambda right, data, **o: bh.iv(f"y ~ d + {right}", data, "d ~ z", **o), ALL),
    "strata": Kind(lambda right, data: bh.aov(f"y ~ {right} + Error(id)", data), ALWAYS),
    "mixed": Kind(
        lambda right, data, **o: bh.mixed(f"y ~ {right} + (1 | id)", data, **o),
        (*ALWAYS, "weights", "chunks"),
        {"random": False},
    ),
    "repeated": Kind(lambda right, data: bh.repeated_measures(f"y ~ {right}", data, "id"), ALWAYS),
}


def make_data(subjects=24):
    random = np.random.default_rng(21)
    subject = np.repeat(np.arange(subjects), 3)
    data = pd.DataFrame(
        {
            "id": [f"s{number:02}" for number in subject],
            "a": np.array(["p", "q"])[subject % 2],
            "t": np.tile(["t1", "t2", "t3"], subjects),
            "site": np.array(["n", "s", "w"])[subject // 2 % 3],
            "x": random.normal(5, 1, subjects)[subject],
            "w": random.integers(1, 4, len(subject)).astype(float),
            "z": random.normal(size=len(subject)),  # an instrument for d
        }
    )
    signal = data.x / 2 + (data.a == "q") + (data.t == "t3") + random.normal(size=subjects)[subject]
    return data.assign(
        y=signal + random.normal(size=len(data)),
        d=data.z + random.normal(size=len(data)),
        count=random.poisson(np.exp(signal / 2)),
    )


DATA = make_data()
X, OF_A = "I(x)", "a[T.q]"
CASES = [
    pytest.param(name, options, id="-".join([name, *options]))
    for name, kind in KINDS.items()
    for size in range(3)
    for options in combinations(kind.options, size)
]


def data_for(options):
    lost = DATA.id.isin(["s00", "s01"]) & ("missing" in options)
    return DATA.assign(x=DATA.x.mask(lost))


def build(kind, options, folder=None):
    data = data_for(options)
    right = "a * t + I(x)" + " + I(2 * x)" * ("aliased" in options)
    right += " | site" * ("absorbed" in options)
    source = [data[:40], data[40:]].copy if "chunks" in options else data
    fit = kind.fit(right, source, **({"weights": "w"} if "weights" in options else {}))
    if "restricted" in options:
        fit = fit.restrict("a[T.q]:t[T.t2] = a[T.q]:t[T.t3]")
    if "robust" in options:
        fit = fit.robust("cluster", groups="id")
    if "saved" in options:
        fit.save(folder / "fit.json")
        fit = bh.load(folder / "fit.json")
    return pickle.loads(pickle.dumps(fit)) if "pickled" in options else fit


def coefficients(fit, kind, data):
    known = fit.params.dropna().index
    close(np.sqrt(np.diag(fit.cov_params().loc[known, known])), fit.bse[known])
    close(fit.tvalues[known], fit.params[known] / fit.bse[known])
    assert fit.bse.isna().equals(fit.params.isna())
    test = fit.t_test(OF_A).to_frame().iloc[0]
    close(
        test[["estimate", "std_error", "p_value", "lower", "upper"]],
        [fit.params[OF_A], fit.bse[OF_A], fit.pvalues[OF_A], *fit.conf_int().loc[OF_A]],
    )
    close(bh.model_table([fit])["estimate"].dropna(), fit.params[known])


def hypotheses(fit, kind, data):
    test = fit.f_test(f"{OF_A} = 0")
    close([test.statistic, test.pvalue], [fit.tvalues[OF_A] ** 2, fit.pvalues[OF_A]], 1e-6)
    joint = fit.f_test("t[T.t2] = 0, t[T.t3] = 0")
    assert joint.df_num == 2
    law = stats.f(2, joint.df_denom) if joint.df_denom < np.inf else stats.chi2(2, scale=0.5)
    close(joint.pvalue, law.sf(joint.statistic))


def anova(fit, kind, data):
    table = fit.anova(1 if isinstance(fit, bh.StrataFit) else 2).to_frame()
    table = table.set_axis(table.index.get_level_values(-1))
    assert {"a", "t", "a:t"} <= set(table.index)
    assert table.loc["a", "df"] == 1
    assert table.loc[["a", "t", "a:t"], "p_value"].between(0, 1).all()


def comparisons(fit, kind, data):
    pairs = fit.pairwise("a", "t", "none").to_frame()
    close(
        [-pairs.estimate.iloc[0], pairs.std_error.iloc[0]], [fit.params[OF_A], fit.bse[OF_A]], 1e-7
    )
    for other in (fit.contrast("a", "consecutive", "t"), fit.dunnett("a", by="t")):
        close(other["estimate"], -pairs.estimate)
        close(other.to_frame()[["std_error", "p_value"]], pairs[["std_error", "p_value"]], 1e-6)
    close(fit.simple_effects("a", "t")["p_value"], pairs.p_value, 1e-6)


def means(fit, kind, data):
    table = fit.marginal_means("a", "t")["estimate"]
    close(-np.diff(table)[::2], fit.pairwise("a", "t")["estimate"])
    grid = table.index.to_frame(index=False).assign(x=data.x.mean(), d=data.dropna().d.mean())
    close(fit.predict(grid, **kind.fixed), table)


def slopes(fit, kind, data):
    slope = fit.slopes("x", "t").to_frame().iloc[0]
    close(slope[["estimate", "std_error"]], [fit.params[X], fit.bse[X]], 1e-7)


def rows(fit, kind, data):
    used = data.dropna()
    assert fit.fittedvalues.index.equals(used.index)
    close(fit.predict(), fit.fittedvalues)
    close(fit.predict(used), fit.fittedvalues)
    assert fit.resid.index.equals(used.index)
    if kind.additive:
        close(fit.fittedvalues + fit.resid, used.y)


def update(fit, kind, data):
    again = fit.update(data=data[::-1])
    assert (type(again), again.formula) == (type(fit), fit.formula)
    close([again.params, again.bse], [fit.params, fit.bse], 1e-6)
    assert X not in fit.update(". ~ . - I(x)").params


def plots(fit, kind, data):
    assert fit.plot("coefficients").axes
    assert fit.plot("marginal_means", "t", by="a").axes
    assert fit.plot("residuals").axes


# Each check, with the options that may rule it out, and the reason that is then given.
NO_ROWS = {"saved": "needs the rows", "chunks": "every row in memory"}
CHECKS = {
    coefficients: {},
    hypotheses: {},
    anova: {"restricted": "no meaning under restrictions", "saved": "deviance needs the rows"},
    comparisons: {},
    means: {"absorbed": "not available with absorbed"},
    slopes: {},
    rows: NO_ROWS,
    update: {"saved": "needs the rows"},
    plots: NO_ROWS | {"absorbed": "not available with absorbed"},
}


@pytest.mark.parametrize(("name", "options"), CASES)
def test_the_shared_methods_agree_or_refuse(name, options, tmp_path):
    kind, data = KINDS[name], data_for(options)
    fit = build(kind, options, tmp_path)
    assert isinstance(fit, bh.Result)
    assert (fit.nobs, fit.n_dropped) == (data.x.count(), data.x.isna().sum())
    assert fit.params.isna().any() == ("aliased" in options)
    refusals = []
    for check, reasons in CHECKS.items():
        if check is plots and len(options) > 1:  # they are slow, and add no numbers
            continue
        try:
            check(fit, kind, data)
        except bh.ModelError as error:
            if not any(reasons[option] in str(error) for option in options if option in reasons):
                refusals.append((check.__name__, str(error)))
        plt.close("all")
    assert not refusals


@pytest.mark.parametrize(
    ("name", "options"),
    [case for case in CASES if {"saved", "pickled", "chunks"} & set(case.values[1])],
)
def test_keeping_a_fit_or_reading_it_in_chunks_changes_no_number(name, options, tmp_path):
    plain = [option for option in options if option not in ("saved", "pickled", "chunks")]
    fit, want = build(KINDS[name], options, tmp_path), build(KINDS[name], plain)
    assert type(fit) is type(want)
    for ask in (
        lambda fit: fit.summary().to_frame(),
        lambda fit: fit.conf_int(),
        lambda fit: fit.pairwise("t", "a").to_frame(),
        lambda fit: fit.predict(DATA[6:12]),
    ):
        close(ask(fit), ask(want), 1e-6)
