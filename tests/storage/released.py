"""The fits behind the files in version1/, and what is asked of each once it is opened.

Those files were written by the first release and are never written again. When the format gains a
version, run this script with a new folder as its argument, at the oldest supported versions of the
dependencies, whose pickles the newer ones open.
"""

import pickle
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


def label(file):
    return f"{file.parent.name}-{file.stem}"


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
        "absorbed": bh.ols("y ~ x * z + a | firm", DATA),
        "absorbed_thrice": bh.ols("y ~ x + z | firm + a:b + c", DATA, weights="w")
        .restrict("x = z")
        .robust("HC1"),
        "two_way_clusters": bh.ols("y ~ x", DATA).robust("cluster", groups=["firm", DATA["plot"]]),
    }


def results():
    """All else that pickles. A later release may add to it."""
    fit = bh.ols("y ~ x + z + a", DATA[["y", "x", "z", "a"]][:30])
    return {
        "summary": fit.summary(),
        "anova": fit.anova(),
        "pairwise": fit.pairwise("a"),
        "effects": fit.effects(),
        "f_test": fit.f_test("x = 0"),
        "correlations": fit.correlations(),
        "subsets": bh.best_subsets(fit),
        "worksheet": bh.worksheet(fit.update("y ~ x")),
    }


def answers(fit):
    predict = fit.predict if "|" in fit.formula else fit.predict_interval
    found = [fit.summary().to_frame(), predict(DATA[:5]), [fit.aic, fit.rsquared]]
    if "Restrictions" in str(fit):
        return [*found, fit.multipliers, fit.restriction_test.to_frame()]
    return [*found, fit.anova(3).to_frame()]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    made = fits()
    for name, fit in made.items():
        fit.save(folder / f"{name}.json")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit, protocol=4))
    (folder / "ridge.pickle").write_bytes(pickle.dumps(made["plain"].ridge(2), protocol=4))
    (folder / "results.pickle").write_bytes(pickle.dumps(results(), protocol=4))
