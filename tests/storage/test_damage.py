"""`load` trusts nothing in its file."""

import json
import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest
from storage import released
from support import close, quiet

import betahat as bh

HERE = Path(__file__).parent
SPLINE = ("design", "variables", "bs(x, df=4)", "recipe", "steps", 0, "state")
LAST_SUBTERM = ("design", "terms", -1, "subterms", 0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def write_edited(path, name, place, value):
    owner = state = json.loads((HERE / "version1" / f"{name}.json").read_text())
    for key in place[:-1]:
        owner = owner[key]
    owner[place[-1]] = value(owner[place[-1]]) if callable(value) else value
    path.write_text(json.dumps(state))


def tagged(kind, *parts):
    return {"$": kind, "parts": list(parts)}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps on time and memory need Linux")
def test_a_seeded_sample_of_all_single_edits():
    done = subprocess.run(
        [sys.executable, "-m", "storage.fuzz", "40"],
        cwd=HERE.parent,
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    _, _, refused, _, working, _ = done.stdout.split()
    assert int(refused) > int(working) > 0


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("plain", ["design", "formula"], None, "design.formula must be of type str"),
        ("plain", ["design", "kinds"], None, "design.kinds must be an object"),
        ("plain", ["design", "kinds", "x"], "date", "two kinds for 'x'"),
        ("plain", ["design", "variables", "x", "centre"], 0.0, "params that do not agree"),
        ("plain", ["design", "variables", "x", "recipe", "source"], "x +", "damaged"),
        ("plain", ["design", "variables", "x", "recipe", "source"], "bs(x)", "without a step"),
        ("plain", [*LAST_SUBTERM, "product", "values", 0], 10**9, "product must lie from 0 to 0"),
        ("plain", [*LAST_SUBTERM, "coding", "values", 1], 1e300, "too large a coding"),
        ("plain", [*LAST_SUBTERM, "coding", "values", 1], 0.0, "too small a coding"),
        ("plain", ["factor", "matrix", "values"], lambda v: v[::-1], "echelon"),
        ("plain", ["fit", "params", "values", 1], 7.0, "params that do not agree"),
        ("plain", ["fit", "working", "values", 1], 7.0, "not the least-squares ones"),
        ("plain", ["fit", "residual"], 1.0, "another residual"),
        ("plain", ["fit", "residual"], -1.0, "must lie from 0"),
        ("plain", ["fit", "residuals", "durbin_watson"], 9.0, "Durbin-Watson"),
        ("plain", ["totals", "log_weights"], 1e4, "impossible weights"),
        ("plain", ["totals", "n_dropped"], -1, "whole number"),
        ("plain", ["typical"], {}, "lacks 'x'"),
        ("plain", ["version"], True, "version must be a whole number"),
        ("plain", ["written_by"], tagged("series", ["a"], [0], "S1000000000"), "2 items"),
        ("plain", ["written_by"], tagged("decimal", "1e999999999"), "too large"),
        ("plain", ["written_by"], tagged("timestamp", "now", None), "ISO form"),
        ("stepwise", ["totals", "nobs"], 1190, "does not count the rows"),
        ("nested", ["occupied"], [], "lacks the cells of a:plot"),
        ("restricted", ["unrestricted"], None, "both restrictions and an unrestricted fit"),
        ("restricted", ["fit", "restrictions", "values", "values"], [1.0], "does not obey"),
        ("restricted", ["fit", "restrictions", "root", "values", 0], 9.0, "fit has"),
        ("restricted", ["fit", "covariance", "df"], 0, "whole number"),
        ("transforms", [*SPLINE, "degree"], 100, "does not give its df"),
        ("transforms", SPLINE, lambda s: s | {"degree": 100, "df": None}, "another width"),
        ("transforms", [*SPLINE, "degree"], 501, "from 0 to 500"),
        ("transforms", [*SPLINE, "lower_bound"], 99, "bounds in order"),
    ],
)
def test_damage_is_named(name, place, value, message, path):
    write_edited(path, name, place, value)
    with pytest.raises(bh.DataError, match=message):
        bh.load(path)


@pytest.mark.parametrize(("root", "place"), [("working", 8), ("working", -1), ("params", -1)])
def test_a_singular_refined_root_is_refused(root, place, path):
    bh.ols("y ~ poly(x, 6, raw=True)", released.DATA).save(path)
    state = json.loads(path.read_text())
    state["fit"]["refined_roots"][root]["values"][place] = 0.0
    path.write_text(json.dumps(state))
    with pytest.raises(bh.DataError, match="refined_roots"):
        bh.load(path)


@pytest.mark.parametrize("zone", ["dateutil/{}", "{}", "../../../..{}", "dateutil/marker"])
def test_a_time_zone_is_not_a_path(zone, path, monkeypatch):
    def record(*arguments):
        asked.append(arguments)

    asked = []
    monkeypatch.setattr(pd.Timestamp, "tz_convert", record)
    moment = tagged("timestamp", "2020-01-01T00:00+00:00", zone.format(path.with_name("marker")))
    write_edited(path, "plain", ["design", "variables", "a", "levels", "value", 0], moment)
    with pytest.raises(bh.DataError, match="name of a time zone"):
        bh.load(path)
    assert not asked


def test_a_file_cannot_run_code(trial, path):
    bh.ols("y ~ log(x)", trial).save(path)
    made = path.with_name("made")
    path.write_text(path.read_text().replace("log(x)", f"open(x, '{made.as_posix()}')"))
    with pytest.raises(bh.FormulaError, match="untrusted") as caught:
        bh.load(path)
    assert isinstance(caught.value, bh.DataError)
    assert not made.exists()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: b"", "truncated"),
        (lambda text: b"y,x\n1,2", "not a model"),
        (lambda text: b'{"a": 1}', "not a model"),
        (lambda text: b"[" * 100_000, "not a model"),
        (lambda text: b'{"a": ' * 100_000, "not a model"),
        (lambda text: pickle.dumps(1), "pickle"),
        (lambda text: text.replace(b'"version": 1', b'"version": 99'), "Upgrade"),
        (lambda text: text.replace(b'"factor"', b'"other"'), "damaged"),
        (lambda text: text.replace(b'"Intercept", ', b""), "damaged"),
        (lambda text: text.replace(b"[]", b"[" * 600 + b"]" * 600), "damaged"),
    ],
)
def test_bad_files(spoil, message, path):
    path.write_bytes(spoil((HERE / "version1" / "plain.json").read_bytes()))
    with pytest.raises(bh.DataError, match=message):
        bh.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_that_an_editor_saved_again_opens(encoding, path):
    original = HERE / "version1" / "transforms.json"
    text = json.dumps(json.loads(original.read_text()), indent=2, sort_keys=True)
    path.write_bytes(f"\n{text}".replace("\n", "\r\n").encode(encoding))
    close(bh.load(path).predict(released.DATA), bh.load(original).predict(released.DATA), 0, 0)


DATA = released.DATA.assign(far=lambda d: d.x + 1e12, exact=lambda d: 1 + 2 * d.x, one=1.0)
ODD_FITS = {
    "no columns": lambda: bh.ols("y ~ 0", DATA),
    "one row": lambda: bh.ols("y ~ x + z", DATA[:1]),
    "perfect": lambda: bh.ols("exact ~ x + z", DATA).restrict("x = 2").robust("HC3"),
    "constant": lambda: bh.ols("one ~ one + bs(one, 4) + x", DATA),
    "aliased": lambda: bh.ols("y ~ x + exact + a * plot", DATA, solver="svd").restrict("x = 0"),
    "all fixed": lambda: bh.ols("y ~ x", DATA).restrict("x = 1, Intercept = 0").robust("HC0"),
    "far": lambda: bh.ols("y ~ x + z + far * a", DATA, weights="w").restrict("x = 1e9, z = 1"),
    "units": lambda: bh.ols("I(y * 1e-300) ~ I(x * 1e150) + I(z * 1e-5)", DATA),
    "weights": lambda: bh.ols("y ~ x", DATA, weights=DATA.w * 1e300, freq_weights=DATA.n * 1e12),
    "wide": lambda: bh.ols("y ~ bs(x, df=200)", DATA),
    "coarse": lambda: bh.ols("y ~ poly(x, 6, raw=True)", DATA, solver="cholesky"),
    "narrowed": lambda: bh.stepwise(
        bh.ols("y ~ x + log(w) + a * b + c:k", [DATA[:60], DATA[60:]]), direction="backward"
    ),
    "contrast": lambda: bh.ols("y ~ C(a, [[1, 0], [0, 0], [-1, 0]]) * x", DATA),
}


@pytest.mark.parametrize("name", ODD_FITS)
def test_an_odd_fit_is_not_taken_for_a_damaged_one(name, path):
    with quiet():
        fit = ODD_FITS[name]()
    fit.save(path)
    close(bh.load(path).params, fit.params, 0, 0)


@pytest.mark.parametrize("frequency", ["M", "2h", "min", "W", "Q", "Y"])
def test_periods_as_levels(frequency, path):
    dates = pd.to_datetime(400 * DATA.k, unit="D")
    data = DATA.assign(t=dates.dt.to_period(frequency), zoned=dates.dt.tz_localize("Asia/Tokyo"))
    with quiet():
        fit = bh.ols("y ~ C(t) + C(zoned)", data)
    fit.save(path)
    close(bh.load(path).predict(data), fit.predict(data))


@pytest.mark.parametrize(
    "formula", ["I(y * 1e300) ~ I(z * 1e-150)", "I(y * 1e-300) ~ I(z * 1e-160 * 1e-155)"]
)
def test_what_would_not_open_is_not_saved(formula, path):
    with warnings.catch_warnings(action="ignore"):
        fit = bh.ols(formula, DATA)
    with pytest.raises(bh.ModelError, match="overflowed"):
        fit.save(path)
    assert not path.exists()
