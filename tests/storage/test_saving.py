import collections
import copy
import enum
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import dateutil.tz
import joblib
import numpy as np
import pandas as pd
import patsy
import pytest
from storage import released
from support import close, quiet, same_fit

import betahat as bh
from betahat.core.saving.versions import VERSION

HERE = Path(__file__).parent
with quiet():
    FITS, KINDS = released.fits(), released.kinds()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


@pytest.mark.parametrize("name", FITS)
def test_a_saved_fit_is_restored_exactly(name, path):
    FITS[name].save(path)
    loaded = bh.load(path)
    for got, want in zip(released.answers(loaded), released.answers(FITS[name])):
        close(got, want, 0, 0)
    assert str(loaded.summary()) == str(FITS[name].summary())
    first = path.read_text()
    loaded.save(path)
    assert json.loads(path.read_text())["fit"] == json.loads(first)["fit"]
    for call in (
        lambda: loaded.resid,
        loaded.robust,
        loaded.predict,
        lambda: loaded.update(". ~ ."),
    ):
        with pytest.raises(bh.ModelError, match="needs the rows"):
            call()


def test_in_a_fresh_process(path):
    fit = FITS["transforms"]
    fit.save(path)
    code = (
        "import pickle, sys, betahat as bh; fit = bh.load(sys.argv[1]); "
        "print(fit.predict(pickle.load(sys.stdin.buffer)).tolist(), fit.pairwise('a'))"
    )
    new = released.DATA[5:9]
    output = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-c", code, path], input=pickle.dumps(new)
    )
    assert output.decode().split() == f"{fit.predict(new).tolist()} {fit.pairwise('a')}".split()


def test_a_file_holds_no_rows(trial, path):
    sizes = []
    for copies in (1, 200):
        data = pd.concat([trial] * copies).assign(x=lambda d: d.x + np.pi / 1000)
        bh.ols("y ~ x + a", data, weights=data.w.to_numpy()).robust(
            "cluster", groups=data.firm
        ).save(path)
        sizes.append(path.stat().st_size)
        assert not any(repr(value) in path.read_text() for value in data.x[:120])
    assert sizes[1] < 1.05 * sizes[0]


def through_joblib(fit, path):
    joblib.dump(fit, path)
    return joblib.load(path)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(
    "clone",
    [
        lambda fit, path: pickle.loads(pickle.dumps(fit)),
        lambda fit, path: copy.deepcopy(fit),
        through_joblib,
    ],
)
def test_copies_are_whole(name, clone, path):
    assert_whole(clone(FITS[name], path), FITS[name], 1e-13)


def assert_whole(got, want, rtol):
    for mine, theirs in zip(released.answers(got), released.answers(want)):
        close(mine, theirs, rtol)
    with quiet():
        close(got.robust("HC1").bse, want.robust("HC1").bse, rtol)
        close(got.update("I(2 * y) ~ .").bse, want.update("I(2 * y) ~ .").bse, rtol)
    if want is not FITS["chunked"]:
        close(got.resid, want.resid, rtol)
        assert got.resid.index.tolist() == want.resid.index.tolist()
        assert got.resid.index.names == want.resid.index.names


@pytest.mark.parametrize("file", released.FILES, ids=released.label)
def test_released_files_still_open(file):
    name = file.stem
    assert_whole(pickle.loads(file.with_suffix(".pickle").read_bytes()), FITS[name], 1e-8)
    loaded = bh.load(file)
    for got, want in zip(released.answers(loaded), released.answers(FITS[name])):
        close(got, want, 1e-8)
    if name == "stepwise":
        assert str(loaded.steps) == str(FITS[name].steps)


@pytest.mark.parametrize("file", [*KINDS, *released.KIND_FILES], ids=lambda f: Path(f).name)
def test_the_other_kinds_open_whole(file, path):
    """Those of today, by their names, and the files of each release."""
    want = KINDS[Path(file).stem]
    if file in KINDS:
        want.save(file := path)
        path.with_suffix(".pickle").write_bytes(pickle.dumps(want))
    loaded, unpickled = bh.load(file), pickle.loads(file.with_suffix(".pickle").read_bytes())
    for fit in (loaded, unpickled, pickle.loads(pickle.dumps(loaded))):
        assert type(fit) is type(want)
        with quiet():
            for mine, theirs in zip(released.kind_answers(fit), released.kind_answers(want)):
                close(mine, theirs, 1e-6)
    close(unpickled.resid, want.resid, 1e-6, 1e-8)


@pytest.mark.parametrize("file", sorted(HERE.glob("version*/ridge.pickle")), ids=released.label)
def test_a_released_ridge_still_opens(file):
    close(pickle.loads(file.read_bytes()).params, FITS["plain"].ridge(2).params)


@pytest.mark.parametrize("file", released.FILES, ids=released.label)
def test_an_old_file_is_saved_again_in_the_present_version(file, path):
    bh.load(file).save(path)
    old, new = json.loads(file.read_text()), json.loads(path.read_text())
    assert new["version"] == VERSION
    assert new["fit"] == old["fit"]


@pytest.mark.parametrize("file", [None, *sorted(HERE.glob("version*/results*.pickle"))])
def test_released_results_still_open(file):
    """``results-earliest`` is from the commit that defines version 1."""
    fresh = released.results()
    opened = pickle.loads(file.read_bytes() if file else pickle.dumps(fresh))
    for name, result in opened.items():
        assert type(result).__name__ == type(fresh[name]).__name__
        assert str(result).split()[0] == str(fresh[name]).split()[0]
        for got, want in zip(*map(released.result_answers, (result, fresh[name])), strict=True):
            close(got[want.columns] if want.ndim > 1 else got, want, 1e-8)


@pytest.mark.parametrize("file", sorted(HERE.glob("version*/probed.trusted")))
def test_released_files_with_probes_still_open(file):
    assert '"probe"' in file.read_text()
    close(bh.load(file, trusted=True).predict(released.DATA), released.probed().fittedvalues)


def test_a_released_spline_keeps_the_basis_that_it_was_fitted_to(trial, path):
    """The first release's was patsy's, which is zero at an upper bound that is also a knot."""
    data = trial.assign(x=trial.x.clip(upper=10.5))
    with quiet():
        bh.ols("y ~ bs(x, df=6)", data).save(path)
    path.write_text(path.read_text().replace(', "right_closed": true', ""))
    old = bh.load(path)
    close(old.predict(data), patsy.dmatrix("bs(x, df=6)", data) @ old.params.fillna(0).to_numpy())


def test_pickles_name_no_private_class():
    words = {
        arg
        for _, arg, _ in pickletools.genops(pickle.dumps(FITS["transforms"]))
        if isinstance(arg, str)
    }
    assert {word for word in words if word.startswith(("betahat", "patsy", "pandas"))} == {
        "betahat",
        "betahat-fit",
    }


def cube(x):
    return x**3


class Lifted:
    def memorize_chunk(self, x):
        self.low = x.min()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.low


def test_own_functions(trial, path):
    lifted = patsy.stateful_transform(Lifted)  # noqa: F841
    fit = bh.ols("y ~ cube(x) + lifted(z)", trial)
    with pytest.warns(bh.BetahatWarning, match="'cube', 'lifted'"):
        fit.save(path)
    with pytest.raises(bh.FormulaError, match="trusted=True"):
        bh.load(path)
    close(bh.load(path, trusted=True).predict(trial[:3]), fit.fittedvalues[:3])
    elsewhere = eval("bh.load(path, trusted=True)", {"bh": bh, "path": path})
    same_fit(elsewhere, fit)
    with pytest.raises(bh.FormulaError, match="'cube', which was not saved"):
        elsewhere.predict(trial)


def test_a_lambda_costs_a_pickle_only_what_needs_it(trial):
    half = lambda x: x / 2  # noqa: E731, F841
    fit = bh.ols("y ~ half(x)", trial.assign(odd=[lambda: 0] * 120))
    clone = pickle.loads(pickle.dumps(fit))
    close(clone.robust().bse, fit.robust().bse)
    close(copy.deepcopy(fit).predict(trial), fit.fittedvalues)
    with pytest.raises(bh.FormulaError, match="'half'"):
        clone.predict(trial)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_levels_that_cannot_be_pickled_come_back_as_their_labels(dtype):
    ages = enum.Enum("Age", {f"y{age:02}": age for age in (8, 10, 12, 14)})
    data = bh.datasets.load("dental_growth")
    data["age"] = pd.Series(map(ages, data.age), dtype=object).astype(dtype)
    fit = bh.ols("distance ~ sex + age", data)
    repeated = bh.repeated_measures("distance ~ sex * age", data, "child")
    clone, repeated_clone = pickle.loads(pickle.dumps((fit, repeated)))
    assert str(clone.marginal_means("age")) == str(fit.marginal_means("age"))
    close(clone.update(". ~ age").params, fit.update(". ~ age").params)
    close(repeated_clone.anova().to_frame(), repeated.anova().to_frame())


def test_unusual_zones_and_containers_survive_a_pickle(trial):
    scores = collections.defaultdict(float, a1=1.0)  # noqa: F841
    index = pd.date_range("2020", periods=120, tz=dateutil.tz.tzoffset(None, 7200))
    fit = bh.ols("y ~ a.map(scores)", trial.set_index(index))
    clone = pickle.loads(pickle.dumps(fit))
    assert clone.resid.index.tolist() == index.tolist()
    close(clone.predict({"a": "new"}), fit.params[:1])


def test_the_callers_rows_stay_out_of_the_file(trial, path):
    held = {"z": trial.z + np.pi}
    with pytest.warns(bh.BetahatWarning, match="cannot hold your own 'held'"):
        bh.ols("y ~ I(x * held['z'])", trial).save(path)
    assert repr(float(held["z"][0])) not in path.read_text()


def test_save_says_when_load_will_need_trust(trial, path):
    data, start = trial.assign(t=pd.to_datetime(trial.u, unit="D")), pd.Timestamp(0)  # noqa: F841
    fit = bh.ols("y ~ I(t - start) + C(a + c)", data)
    fit.save(path)
    close(bh.load(path).predict(data), fit.fittedvalues)
    with pytest.warns(bh.BetahatWarning, match=r"trusted=True.*t.dt.month"):
        bh.ols("y ~ t.dt.month", data).save(path)
