"""How errors read, in IPython and without it."""

import json
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import betahat as bh
from betahat.errors import explaining_keywords, nearest, quietly, silently, warn

CELLS = {
    "setup": "import betahat as bh; data = bh.datasets.load('houses')",
    "brief": "total = 1\nbh.ols('price ~ flor',\n       data)",
    "full": "%tb plain",
    "own function": "def broken(x):\n    return 1 / 0\nbh.ols('price ~ broken(flr)', data)",
    "other error": "import json; json.loads('[')",
    "chosen mode": "%xmode verbose\nbh.ols('price ~ flor', data)",
    "old shell": "%xmode context\nget_ipython().compile.format_code_name = None\n"
    "bh.ols('price ~ flor', data)",
}
SESSION = """
import contextlib, io, json, sys
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config
config = Config(HistoryManager={"enabled": False})
shell = InteractiveShell.instance(config=config, colors="nocolor")
hook, outputs = sys.excepthook, {}
for name, cell in json.loads(sys.argv[1]).items():
    with contextlib.redirect_stdout(io.StringIO()) as output:
        shell.run_cell(cell, store_history=True)
    outputs[name] = output.getvalue()
assert sys.excepthook is hook and not shell.custom_exceptions
print(json.dumps(outputs))
"""


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IPYTHONDIR", str(tmp_path_factory.mktemp("ipython")))
        return json.loads(
            subprocess.check_output([sys.executable, "-c", SESSION, json.dumps(CELLS)])
        )


def test_ipython_shows_the_users_line_and_the_message(outputs):
    place, message, way = outputs["brief"].strip().split("\n\n")
    assert place == "Cell In[2], line 2\n    bh.ols('price ~ flor',\n           data)"
    assert message.startswith("FormulaError: ")
    assert "Did you mean 'flr'?" in message
    assert way.endswith(CELLS["full"])


def test_the_rest_is_there_on_request(outputs):
    assert "fitting.py" in outputs["full"]
    assert "fitting.py" in outputs["chosen mode"]
    assert "decoder.py" in outputs["other error"]


def test_a_failure_in_the_users_own_function_shows_its_line(outputs):
    assert "line 2, in broken\n    return 1 / 0" in outputs["own function"]


def test_an_error_is_an_ordinary_exception(houses):
    with pytest.raises(bh.FormulaError) as caught:
        bh.ols("price ~ flor", houses)
    assert len(caught.traceback) > 3
    assert pickle.loads(pickle.dumps(caught.value)).args == caught.value.args
    assert 'bh.ols("price ~ flor", houses)' in caught.value._render_traceback_()[1]


@pytest.mark.parametrize("new", [{"flr": [1000]}, {"flr": 1000}, {"flr": [1], "Unnamed: 0": [0]}])
def test_predict_names_every_missing_column_and_no_file(houses, new):
    with pytest.raises(bh.DataError) as caught:
        bh.ols("price ~ .", houses).predict(new)
    message = str(caught.value)
    assert all(repr(name) in message for name in houses.columns.drop(["price", "flr"]))
    assert not any(word in message for word in ("file", "skiprows", "header", "sep="))


def test_quiet_is_for_one_thread_and_one_block():
    with warnings.catch_warnings(record=True, action="always") as seen:
        with quietly(), ThreadPoolExecutor(1) as pool:
            warn("dropped")
            pool.submit(warn, "another thread").result()
        warn("afterwards")
    assert [str(warning.message) for warning in seen] == ["another thread", "afterwards"]


def test_a_shell_that_cannot_name_its_cells_shows_the_message_too(outputs):
    assert "line 3\n    bh.ols('price ~ flor', data)\n\nFormulaError: " in outputs["old shell"]


def test_silence_is_for_one_thread_and_leaves_the_filters_as_they_were():
    entered, overlapped, before = threading.Event(), threading.Event(), list(warnings.filters)

    def work():
        with silently():
            entered.set()
            overlapped.wait()
            warnings.warn("dropped", stacklevel=1)

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(work)
        entered.wait()
        try:
            with pytest.raises(UserWarning, match="kept"):
                warnings.warn("kept", stacklevel=1)
        finally:
            with silently():  # it starts after the other, and ends after it too
                overlapped.set()
                job.result()
    assert warnings.filters == before


def test_jobs_are_done_in_a_thread_that_outlives_the_main_one():
    code = """if True:
        import threading
        from betahat.numerics import threads
        threads.thread_count = lambda: 2
        def work():
            threading.main_thread().join()
            print(list(threads.map_in_threads(abs, range(-8, 0))))
        threading.Thread(target=work).start()
    """
    assert json.loads(subprocess.check_output([sys.executable, "-c", code])) == [*range(8, 0, -1)]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("tensoin", "tension"), ("Tension ", "tension"), ("residuals", "resid"),
        ("dose", "C(dose)"), ("r.squared", "rsquared"), ("rmse", "sigma"), ("coef_", "params"),
        ("times", None), ("pension_age", None), ("region:year", None), ("vcov", None),
        ("season", None), ("z", None),
    ],
)  # fmt: skip
def test_only_a_close_name_or_a_synonym_is_suggested(written, meant):
    known = ["terms", "tension", "resid", "C(dose)", "rsquared", "sigma", "params", "year", "x"]
    assert nearest(written, [*known, "region"]) == meant


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [("cluster", "robust"), ("vcov", "robust"), ("absorb", "bar"), ("weight", "mean 'weights'")],
)
def test_another_packages_keyword_gets_our_way(keyword, advice):
    fit = explaining_keywords(lambda formula, weights=None: weights)
    assert fit("y ~ x", weights=2) == 2
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'.*{advice}"):
        fit("y ~ x", **{keyword: "firm"})
