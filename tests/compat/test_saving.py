"""Pickles, and use with statsmodels absent."""

import copy
import io
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import close, quiet

import betahat as bh
import betahat.compat as smf

POWER = 2


def fitted(data):
    with quiet():
        model = smf.wls("patchy ~ center(x) + I(w ^ POWER) + a", data, weights=data.w)
        return model.fit(cov_type="HAC", cov_kwds={"maxlags": 25, "kernel": "uniform"})


VIEWS = {
    "results": (lambda r: r, lambda r, d: [*r.pvalues, *r.resid, *r.predict(d), *r.native.bse]),
    "model": (lambda r: r.model, lambda m, d: m.fit().predict(d)),
    "prediction": (lambda r: r.get_prediction(), lambda p, d: p.summary_frame().reset_index()),
    "influence": (lambda r: r.get_influence(), lambda i, d: i.summary_frame()),
    "t_test": (lambda r: r.t_test("Intercept = 1"), lambda t, d: t.summary_frame()),
    "f_test": (lambda r: r.model.fit().f_test("Intercept"), lambda t, d: t.pvalue),
    "terms": (lambda r: r.model.fit().wald_test_terms(), lambda t, d: t.summary_frame()),
    "pairs": (lambda r: r.t_test_pairwise("a"), lambda t, d: t.result_frame),
    "summary": (lambda r: r.summary(), lambda s, d: s.to_frame()),
    "summary2": (lambda r: r.summary2(), lambda s, d: s.tables[1]),
    "regularized": (lambda r: r.model.fit_regularized(alpha=0.1), lambda r, d: r.predict(d)),
}


@pytest.mark.parametrize("kind", VIEWS)
def test_pickles_are_whole_and_name_no_private_class(kind, data):
    make, numbers = VIEWS[kind]
    original = make(fitted(data))
    content = pickle.dumps(original)
    texts = {
        argument for _, argument, _ in pickletools.genops(content) if isinstance(argument, str)
    }
    assert not [text for text in texts if text.startswith("betahat.")]
    for restored in (pickle.loads(content), copy.deepcopy(original)):
        assert type(restored) is type(original)
        close(numbers(restored, data), numbers(original, data), 0)


def test_a_summary_keeps_its_format(data):
    summary = fitted(data).summary().format(caption="Wages", digits=2, rename={"a": "Area"})
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


def test_save_and_load_without_the_rows(data, tmp_path):
    result = smf.ols("y ~ x + a", data).fit(cov_type="cluster", cov_kwds={"groups": data.firm})
    predicted, tables = result.get_prediction(data).summary_frame(), result.summary().tables
    result.save(whole := io.BytesIO())
    result.save(tmp_path / "fit.pickle", remove_data=True)
    loaded = result.load(tmp_path / "fit.pickle")
    assert (tmp_path / "fit.pickle").stat().st_size < len(whole.getvalue()) - data.y.nbytes
    pd.testing.assert_frame_equal(loaded.get_prediction(data).summary_frame(), predicted)
    assert [table.data for table in loaded.summary().tables[1:]] == [t.data for t in tables[1:]]
    with pytest.raises(bh.ModelError, match="remove_data"):
        loaded.resid  # noqa: B018


def test_no_row_outlives_remove_data(data):
    result = smf.ols("y ~ x.clip(0)", data).fit()
    first = data.x.to_numpy()[:1].tobytes()
    assert first in pickle.dumps(result)
    result.remove_data()
    assert first not in pickle.dumps(result)


WITHOUT_STATSMODELS = """
import pickle, sys
sys.modules["statsmodels"] = None
import betahat as bh
assert "betahat.compat" not in sys.modules
result, data = pickle.load(sys.stdin.buffer)
from betahat.compat import anova_lm
from betahat.compat import logit
from betahat.compat import ols
fit = bh.compat.ols("y ~ x + a", data).fit(cov_type="HC3")
print(result.summary(), fit.summary2(), anova_lm(fit, typ=2), fit.outlier_test())
print(fit.get_prediction(data).summary_frame(), fit.t_test_pairwise("a"))
print(fit.model.data.design_info)
assert "scipy.stats" not in sys.modules
for call in (lambda: logit("b ~ x", data), fit.to_statsmodels, fit.native.to_statsmodels):
    try:
        call()
    except ImportError as error:
        print(error)
"""


def test_a_fresh_process_without_statsmodels(data):
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", WITHOUT_STATSMODELS],
        input=pickle.dumps((fitted(data), data)),
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr.decode()
    assert done.stdout.count(b"pip install statsmodels") == 3


def test_any_covariance_can_be_saved(data, tmp_path):
    options = {"groups": np.arange(len(data)) // 10, "maxlags": 2}
    result = bh.compat.ols("y ~ x", data).fit(cov_type="hac-panel", cov_kwds=options)
    result.native.save(tmp_path / "fit.json")
    close(bh.load(tmp_path / "fit.json").bse, result.bse)


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("fixed scale", {}),
        ("HAC", {"maxlags": 2, "kernel": "uniform"}),
        ("cluster-jk", {"groups": "firm"}),
        ("cluster", {"groups": ["firm", "period"], "use_correction": False}),
        ("hac-panel", {"groups": "firm", "maxlags": 2}),
        ("hac-groupsum", {"time": "period", "maxlags": 2}),
    ],
)
def test_the_native_fit_is_saved_under_any_covariance(cov_type, options, data, tmp_path):
    fit = smf.ols("y ~ x", data).fit(cov_type=cov_type, cov_kwds=options).native
    fit.save(tmp_path / "fit.json")
    close(bh.load(tmp_path / "fit.json").bse, fit.bse)


def test_rows_of_weight_zero_and_edits_of_a_summary_survive_pickling(data):
    with quiet():
        result = smf.wls("y ~ x", data, weights=data.w * (data.k > 2)).fit()
    close(pickle.loads(pickle.dumps(result)).resid, data.y - result.predict(data))
    summary = result.summary()
    summary.tables[1].append(["Controls", "yes"])
    summary.tables[0][0][1].data = "Wage"
    assert {"Controls", "yes", "Wage"} < set(str(pickle.loads(pickle.dumps(summary))).split())
