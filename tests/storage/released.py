"""The fits behind the files in each version's folder, and what is asked of each once it is opened.

Those files are written once, and never again. When the format gains a version, run this script with
a new folder as its argument, at the oldest supported versions of the dependencies, whose pickles
the newer ones open.
"""

import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import betahat as bh

DATA = pd.read_csv(Path(__file__).parents[1] / "reference" / "data" / "trial.csv").assign(
    day=lambda d: pd.to_datetime(d.u, unit="D", utc=True),
    band=lambda d: pd.cut(d.v, [-9, 0, 2, 9]),
    flag=lambda d: (d.n > 1).astype("boolean"),
    x=lambda d: d.x.mask(d.index == 3),
)
CONTRAST = [[1, 0.5], [-1, 0.5], [0, -1]]
POWER = 1.5
FILES = sorted(Path(__file__).parent.glob("version*/*.json"))

KIND_FILES = sorted(Path(__file__).parent.glob("version*/kinds/*.json"))
# Twelve subjects, each at the three levels of a, with one value of x.
SUBJECTS = DATA[["y", "x", "firm"]][4:40].assign(
    a=["a1", "a2", "a3"] * 12,
    firm=np.repeat(sorted(DATA.firm.unique())[:12], 3),
    x=np.repeat(DATA.x[4:16].to_numpy(), 3),
)
INSTRUMENTED = DATA.assign(near=DATA.x + DATA.v)
PEAKED = {"x": [1, 2, 3, 4, 5], "y": [2.1, 4.9, 6.2, 5.8, 4.1]}


def label(file):
    return "-".join(file.with_suffix("").relative_to(Path(__file__).parent).parts)


def fits():
    plain = bh.ols("y ~ x + z + a", DATA.set_index(["firm", "day"]), weights="w")
    lags = np.abs(np.subtract.outer(*[np.arange(40)] * 2))
    return {
        "plain": plain,
        "transforms": bh.ols(
            "log(y) ~ C(a, CONTRAST) + bs(x, df=4) + poly(z, 2) + center(day) + band + flag "
            "+ te(cr(w, df=3), cc(v, df=2), constraints='center') + offset(k^POWER / 50)",
            DATA,
        ),
        "nested": bh.aov("y ~ a / plot + c", DATA, freq_weights=DATA.n, solver="sweep"),
        "restricted": plain.restrict("x = z").robust("cluster", groups=DATA.firm.to_numpy()),
        "gls": bh.gls("y ~ z", DATA[:40], 0.5**lags),
        "stepwise": bh.stepwise(bh.ols("y ~ x + z + a + u + c", DATA), criterion="aic"),
        "chunked": bh.ols("y ~ a * c + log(z)", [DATA[["y", "a", "c", "z"]].to_dict("list")].copy),
        "bases": bh.ols("y ~ ns(x, 3) + poly(z, v, degree=2) + scale(w, center=1.5) + a", DATA),
        "vocabulary": bh.ols(
            "y - x ~ relevel(a, ref='a2') + cut(z, 3) + I((u - mean(u)) / sd(u)) "
            "+ as.numeric(factor(b)) + I(k %in% c(1, 2) & !(v > 0)) "
            "+ factor(c, labels=c('p', 'q'))",
            DATA,
        ),
        "interaction": bh.ols("y ~ interaction(a, c) + ifelse(is.na(x), 0, x)", DATA),
        "bounded": plain.restrict("x >= 5, z <= 50, a[T.a2] = 1"),
        "slack": plain.restrict("x >= -50"),
        "refined": bh.ols("y ~ poly(x, 6, raw=True)", DATA),
        "absorbed": bh.ols("y ~ x * z + a | firm", DATA),
        "absorbed_thrice": bh.ols("y ~ x + z | firm + a:b + c", DATA, weights="w")
        .restrict("x = z")
        .robust("HC1"),
        "two_way_clusters": bh.ols("y ~ x", DATA).robust("cluster", groups=["firm", DATA["plot"]]),
    }


def kinds():
    """The fits that version 3 added. Each has the factor a and the covariate x."""
    return {
        "strata": bh.aov("y ~ a + I(x) + Error(firm)", SUBJECTS),
        "repeated": bh.repeated_measures("y ~ a + I(x)", SUBJECTS, "firm"),
        "unbalanced_strata": bh.aov("y ~ a + I(x) + Error(firm)", SUBJECTS[1:]),
        "mixed": bh.mixed("y ~ a + x + (v | firm) + (1 | plot)", DATA, weights="w"),
        "mixed_errors": bh.mixed(
            "y ~ a + x", SUBJECTS, residual="us(a | firm)", df="kenward-roger"
        ),
        "binomial": bh.glm("cbind(n, k) ~ a + x", DATA, "binomial", link="probit", firth=True),
        "poisson": bh.glm("u ~ a + x + offset(log(w)) | firm", DATA, "poisson").robust("HC1"),
        "negative_binomial": bh.glm("u ~ a + x + z", DATA, "negative_binomial").restrict("x = z"),
        "gamma": bh.glm("y ~ a + x", DATA, "gamma", weights="w"),
        "rlm": bh.rlm("y ~ a + x", DATA, psi="bisquare"),
        "iv": bh.iv("y ~ a + x", INSTRUMENTED, "x ~ near + z"),
        "iv_absorbed": bh.iv("y ~ a + x | c", INSTRUMENTED, "x ~ near").robust("HC1"),
        "glm_cr2": bh.glm("n ~ a + x", DATA, "poisson").robust("CR2", groups="firm"),
        "cr2": bh.ols("y ~ a + x", DATA).robust("CR2", groups="firm"),
    }


def kind_answers(fit):
    if isinstance(fit, bh.StrataFit) and fit.nobs < len(SUBJECTS):  # it has no single coefficients
        return [table.to_frame() for table in (fit.variance_components(), fit.pairwise("a"))]
    tables = fit.summary(), fit.pairwise("a"), fit.slopes("x", "a")
    return [fit.conf_int(), fit.predict(DATA[5:9]), *(table.to_frame() for table in tables)]


def results():
    """All else that pickles. A later release may add to it."""
    fit = bh.ols("y ~ x + z + a", DATA[["y", "x", "z", "a"]][:30])
    oats, growth = bh.datasets.load("oats"), bh.datasets.load("dental_growth")
    return {
        "summary": fit.summary(),
        "anova": fit.anova(),
        "pairwise": fit.pairwise("a"),
        "effects": fit.effects(),
        "f_test": fit.f_test("x = 0"),
        "correlations": fit.correlations(),
        "subsets": bh.best_subsets(fit),
        "worksheet": bh.worksheet(fit.update("y ~ x")),
        "box_cox": fit.box_cox(),
        "strata": bh.aov("grain ~ variety * nitrogen + Error(block / variety)", oats),
        "repeated": bh.repeated_measures("distance ~ sex * age", growth, "child"),
        "groups": bh.ols_by("y ~ x * z", DATA, by=["a", "c"], weights="w"),
        "windows": bh.ols_rolling("y ~ x + z", DATA, 12, by="c", min_rows=6),
        "influence": fit.influence(),
        "probed": probed(),
        "fixed_effects": bh.ols("y ~ x | firm", DATA).fixed_effects(),
        "cross_validation": fit.cross_validate(),
        "stationary_point": bh.ols("y ~ poly(x, 2)", PEAKED).stationary_point(),
        "power": bh.power("gain ~ diet", {"diet": ["a", "b"], "gain": [0, 1]}, sigma=1, power=0.9),
        "components": bh.mixed("distance ~ age + (age | child)", growth).variance_components(),
        "glm_influence": bh.glm("n ~ z", DATA[["n", "z"]][:30], "poisson").influence(),
        **compat_results(),
    }


def probed():
    """Its file needs trust, and holds the made-up rows by which a changed meaning is noticed."""
    return bh.ols("y ~ a + z.clip(POWER, 12)", DATA)


def compat_results():
    data = DATA[["y", "x", "z", "a", "w"]][4:40]
    result = bh.compat.wls("y ~ center(x) + z + a", data, weights=data.w).fit(cov_type="HC1")
    plain = bh.compat.ols("y ~ x + a", data).fit()
    found = {
        "results": result,
        "model": bh.compat.gls("y ~ x", data, sigma=data.w),
        "prediction": result.get_prediction(),
        "influence": plain.get_influence(),
        "t_test": result.t_test("z = 1"),
        "terms": plain.wald_test_terms(),
        "pairs": plain.t_test_pairwise("a"),
        "summary": result.summary(),
        "summary2": result.summary2(),
        "regularized": plain.model.fit_regularized(alpha=0.1),
    }
    return {f"compat {name}": value for name, value in found.items()}


def result_answers(result):
    if isinstance(result, bh.Fit):
        return [result.predict(DATA)]
    if isinstance(result, bh.Fits):
        one = result[next(iter(result))]
        return [result.params, result.bse, result.resid, result.predict(DATA), one.params]
    if isinstance(result, bh.StrataFit | bh.RepeatedFit):
        return [result.anova().to_frame(), result.resid]
    if hasattr(result, "predictions"):
        return [result.to_frame(), result.predictions]
    if hasattr(result, "eigenvalues"):
        return [result.to_frame(), result.eigenvalues]
    if hasattr(result, "best"):
        return [result.best().params]
    if hasattr(result, "grand_mean"):
        return [result["a"], result.to_frame().select_dtypes("number")]
    if hasattr(result, "summary_frame"):
        return [result.summary_frame()]
    if hasattr(result, "result_frame"):
        return [result.result_frame.select_dtypes("number")]
    if hasattr(result, "from_formula"):
        return [result.fit().bse]
    if hasattr(result, "model"):
        return [result.params, result.predict(DATA[5:9])]
    return [result.to_frame().select_dtypes("number")] if hasattr(result, "to_frame") else []


def answers(fit):
    predict = fit.predict if "|" in fit.formula else fit.predict_interval
    found = [fit.summary().to_frame(), predict(DATA[:5]), [fit.aic, fit.rsquared]]
    if re.search(r"[<>]= -?\d", str(fit)):
        return [*found, [len(fit.binding)]]
    if "Restrictions" in str(fit):
        return [*found, fit.multipliers, fit.restriction_test.to_frame()]
    return [*found, fit.anova(3).to_frame()]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    made = fits()
    (folder / "kinds").mkdir()
    for name, fit in (made | {f"kinds/{name}": fit for name, fit in kinds().items()}).items():
        fit.save(folder / f"{name}.json")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit, protocol=4))
    probed().save(folder / "probed.trusted")
    (folder / "ridge.pickle").write_bytes(pickle.dumps(made["plain"].ridge(2), protocol=4))
    (folder / "results.pickle").write_bytes(pickle.dumps(results(), protocol=4))
