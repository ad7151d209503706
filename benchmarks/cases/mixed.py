"""Mixed models, fitted and summarised. R's side is lmerTest, or nlme's gls for the trial."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from case import TENFOLD, Case
from core_tools import R


def correlated(rng, count, sds, correlation):
    """Normal effects with one correlation between any two."""
    shared, apart = rng.normal(size=(count, 1)), rng.normal(size=(count, len(sds)))
    return (np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * apart) * sds


def sleep_study(subjects):
    rng = np.random.default_rng(31)
    subject, day = np.indices((subjects, 10)).reshape(2, -1)
    level, slope = (correlated(rng, subjects, [25, 6], 0.1) + np.array([250, 10]))[subject].T
    y = rng.normal(level + slope * day, 25)
    return pd.DataFrame({"y": y, "day": day, "subject": subject})


def growth_curves(subjects):
    """Each has 6 to 14 visits at irregular times. x1 and x2 belong to the subject."""
    rng = np.random.default_rng(32)
    subject, visit = np.nonzero(np.arange(14) < rng.integers(6, 15, (subjects, 1)))
    time = visit + rng.uniform(0, 0.5, len(visit))
    x = [*rng.normal(size=(2, subjects))[:, subject], *rng.normal(size=(3, len(visit)))]
    level, slope = (correlated(rng, subjects, [2, 0.3], 0.3) + np.array([10, 0.5]))[subject].T
    y = rng.normal(level + slope * time + np.dot([1, -0.5, 0.3, 0.1, 0], x))
    covariates = {f"x{number}": column for number, column in enumerate(x, 1)}
    return pd.DataFrame({"y": y, "time": time, **covariates, "subject": subject})


def schools(pupils):
    """About 25 to a class, and 10 classes to a school, in which their numbers start again."""
    rng = np.random.default_rng(33)
    rooms = pd.DataFrame({"school": np.sort(rng.integers(pupils // 250, size=pupils // 25))})
    rooms["classroom"] = rooms.groupby("school").cumcount()
    wealth, quality = rng.normal(size=(2, pupils // 250))[:, rooms.school]
    effects = rng.normal(4 * quality, 3)
    room = np.sort(rng.integers(len(rooms), size=pupils))
    ses, girl = rng.normal(0.5 * wealth[room]), rng.integers(2, size=pupils)
    y = rng.normal(50 + 3 * ses + girl + effects[room], 9)
    return rooms.take(room).reset_index(drop=True).assign(y=y, ses=ses, girl=girl)


def ratings(count):
    """As in lme4's InstEval: for 73,000 there are 3,000 raters and 1,100 items, unevenly used."""
    rng = np.random.default_rng(34)
    zeal, fame = rng.gamma(3, size=count * 3 // 73), rng.gamma(1.5, size=count * 11 // 730)
    waits = rng.exponential(size=(len(zeal), len(fame))) / np.outer(zeal, fame)
    rater, item = np.nonzero(waits < np.partition(waits.ravel(), count)[count])
    service = rng.integers(2, size=count)
    effects = rng.normal(0, 0.33, len(zeal))[rater] + rng.normal(0, 0.52, len(fame))[item]
    y = rng.normal(3.2 - 0.1 * service + effects, 1.18)
    return pd.DataFrame({"y": y, "service": service, "rater": rater, "item": item})


def latin_square(subjects):
    """40 items under 2 × 2 conditions. Some slopes hardly vary, so the fit is usually singular."""
    rng = np.random.default_rng(35)
    subject, item = np.indices((subjects, 40)).reshape(2, -1)
    u, v = (subject + item) % 4 // 2 - 0.5, (subject + item) % 2 - 0.5
    slopes = correlated(rng, subjects, [80, 30, 20, 10], 0.3)[subject] + np.array([600, 30, 20, 10])
    slopes += correlated(rng, 40, [50, 25, 5, 5], 0.3)[item]
    y = rng.normal(np.sum(slopes.T * [u**0, u, v, u * v], axis=0), 100)
    return pd.DataFrame({"y": y, "u": u, "v": v, "subject": subject, "item": item})


def clinical_trial(patients):
    """Two arms at six visits. A patient with a high response is more likely to leave."""
    rng = np.random.default_rng(36)
    visit, sds = np.arange(6), np.linspace(3, 6, 6)
    correlation = 0.3 + 0.7 * 0.6 ** np.abs(visit[:, None] - visit)
    errors = rng.multivariate_normal(0 * sds, correlation, patients, method="cholesky") * sds
    stays = rng.random(errors.shape) > np.where(errors > 0, 0.1, 0.04)
    patient, visit = np.nonzero(np.c_[np.ones(patients), stays[:, :-1]].cumprod(axis=1))
    base, drug = rng.normal(20, 4, patients)[patient], patient % 2
    y = 5 + 0.6 * base - (0.5 + 0.4 * drug) * visit + errors[patient, visit]
    factors = {"arm": pd.Categorical(drug), "visit": pd.Categorical(visit)}
    return pd.DataFrame({"y": y, "base": base, **factors, "patient": patient})


def by_betahat(formula, residual, data):
    import betahat as bh

    def run():
        summary = bh.mixed(formula, data, residual=residual).summary()
        str(summary)
        return summary["estimate"], summary["std_error"]

    return run


def by_statsmodels(fixed, data, **random):
    import statsmodels.formula.api as smf

    def run():
        fit = smf.mixedlm(fixed, data, **random).fit()
        str(fit.summary())
        return fit.fe_params, fit.bse_fe

    return run


def case(name, formula, about, data, size, tiny, residual=None, tenfold=False, **statsmodels):
    """statsmodels has no residual structures, and crosses effects only as one giant group."""
    ours = partial(by_betahat, formula, residual)
    task, text = ("gls", f"{formula} - patient") if residual else ("lmer", formula)
    work = SimpleNamespace(task=task, formula=text, factors=("arm", "visit"))
    tools = {"betahat": ours, "R": partial(R, work)}
    if statsmodels:
        tools["statsmodels"] = partial(by_statsmodels, formula.partition(" + (")[0], **statsmodels)
    tools |= {TENFOLD: ours} if tenfold else {}
    # The peers stop their searches earlier, and statsmodels' errors include those of the variances.
    return Case(f"mixed-{name}", f"{formula}, {about}", data, size, tiny, tools, 1e-2)


CASES = [
    case(
        "small", "y ~ day + (day | subject)", "18 subjects", sleep_study, 18, 18,
        groups="subject", re_formula="day",
    ),
    case(
        "growth", "y ~ time + x1 + x2 + x3 + x4 + x5 + (time | subject)", "20,000 subjects",
        growth_curves, 20_000, 150, tenfold=True, groups="subject", re_formula="time",
    ),
    case(
        "nested", "y ~ ses + girl + (1 | school / classroom)", "500,000 pupils",
        schools, 500_000, 2_500, tenfold=True,
        groups="school", re_formula="1", vc_formula={"classroom": "0 + C(classroom)"},
    ),
    case(
        "crossed", "y ~ service + (1 | rater) + (1 | item)", "3,000 raters and 1,100 items",
        ratings, 73_000, 4_000,
    ),
    case(
        "maximal", "y ~ u * v + (u * v | subject) + (u * v | item)", "60 subjects and 40 items",
        latin_square, 60, 12,
    ),
    case(
        "trial", "y ~ base + arm * visit", "us(visit | patient), 1,000 patients",
        clinical_trial, 1_000, 50, residual="us(visit | patient)", tenfold=True,
    ),
]  # fmt: skip
