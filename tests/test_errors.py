"""How errors read, in IPython and without it."""

import json
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import betahat as bh
from betahat.errors import quietly, warn

CELLS = {
    "setup": "import betahat as bh; data = bh.datasets.load('houses')",
    "brief": "total = 1\nbh.ols('price ~ flor',\n       data)",
    "full": "%tb plain",
    "own function": "def broken(x):\n    return 1 / 0\nbh.ols('price ~ broken(flr)', data)",
    "other error": "import json; json.loads('[')",
    "chosen mode": "%xmode verbose\nbh.ols('price ~ flor', data)",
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
