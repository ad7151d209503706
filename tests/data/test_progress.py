import re

import betahat as bh


def test_a_bar_names_its_pass_and_has_a_total_from_the_second(trial, capsys):
    def chunks():
        return (trial[start : start + 40] for start in range(0, 120, 40))

    bh.ols("y ~ center(x)", chunks, progress=True).robust()
    bars = dict(re.findall(r"\r(\w[^:\r]*): ([^\r]*)", capsys.readouterr().err))
    assert list(bars) == ["Learning center", "Fitting", "Robust covariance"]
    assert ["/120" in bar for bar in bars.values()] == [False, True, True]
