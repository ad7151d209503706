import re
import sys
from types import SimpleNamespace

import pytest

import betahat as bh


def test_a_bar_names_its_pass_and_has_a_total_from_the_second(trial, capsys):
    def chunks():
        return (trial[start : start + 40] for start in range(0, 120, 40))

    bh.ols("y ~ center(x)", chunks, progress=True).robust()
    bars = dict(re.findall(r"\r(\w[^:\r]*): ([^\r]*)", capsys.readouterr().err))
    assert list(bars) == ["Learning center", "Fitting", "Robust covariance"]
    assert ["/120" in bar for bar in bars.values()] == [False, True, True]


@pytest.mark.parametrize("progress", [None, False])
def test_a_stderr_that_only_writes_is_no_terminal(monkeypatch, progress):
    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=len, flush=lambda: None))
    houses = bh.datasets.load("houses")
    assert bh.ols("price ~ flr", [houses, houses], progress=progress).nobs == 2 * len(houses)
