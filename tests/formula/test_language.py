import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import close, quiet, same_fit

import betahat as bh

ODD_NAMES = [
    "dose (mg)", "Sepal.Length", "x.1", "dose..mg.", "größe", "τιμή", "가격", "µ", "e\u0301",
    "class",
    "lambda", "in", "None", "C", "I", "Q", "log", "np", "center", "Sum", "inf", "a`b",
    "a\\", "it's",
    "a + b", "a~b", "#0", "$x", "x\ny", "2020", "", "_column0_",
    "Intercept",
]  # fmt: skip


def quoted(name):
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


@pytest.mark.parametrize("trusted", [True, False])
@pytest.mark.parametrize("name", ODD_NAMES)
def test_odd_names(trial, name, trusted, tmp_path):
    data, text = trial[["y", "z", "a"]].assign(**{name: trial.x}), quoted(name)
    close(bh.ols("y ~ .", data, trusted=trusted).params, bh.ols("y ~ z + a + x", trial).params)
    template = "y ~ {0} + I(log({0})^2 + center(z)) + np.sqrt({0}):C(a, Sum)"
    fit = bh.ols(template.format(text), data, trusted=trusted)
    close(fit.params, bh.ols(template.format("x"), trial).params, 1e-9)
    same_fit(fit.update(". ~ ."), fit)
    assert fit.restrict(f"{text} = 2").params.iloc[1] == 2
    fit.save(tmp_path / "fit.json")
    close(bh.load(tmp_path / "fit.json").predict(data), fit.fittedvalues)


@pytest.mark.parametrize(
    "name",
    [
        "lambda",
        "contr",
        "Inf",
        "Sepal.Length",
        "x.1",
        "größe",
        "가격",
        "µ",
        "class",
        "C",
        "I",
        "Q",
        "log",
        "np",
        "inf",
    ],
)
def test_names_that_need_no_backticks(trial, name):
    fit = bh.ols(f"y ~ {name} + np.log({name}) + I({name}^2)", trial.rename(columns={"x": name}))
    close(fit.params, bh.ols("y ~ x + log(x) + I(x**2)", trial).params)


def test_integer_and_duplicate_column_names(trial):
    data = pd.DataFrame(trial[["y", "x", "z"]].to_numpy())
    for formula in ("`0` ~ .", "Q(0) ~ `1` + Q('2')"):
        close(bh.ols(formula, data).params, bh.ols("y ~ x + z", trial).params)
    doubled = trial[["y", "x", "z", "z"]]
    same_fit(bh.ols("y ~ x", doubled), bh.ols("y ~ x", trial))
    for formula in ("y ~ z", "y ~ ."):
        with pytest.raises(bh.DataError, match="several columns named 'z'"):
            bh.ols(formula, doubled)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("log(y) ~ . - z", ["x", "c"]),
        ("y ~ .^2 - x:z", ["x", "z", "c", "x:c", "z:c"]),
        ("y ~ (. - c) * c", ["x", "z", "c", "x:c", "z:c"]),
        ("\n y ~ x +\n\tz ", ["x", "z"]),
        ("y ~ x + z - x + c + x", ["z", "c", "x"]),
        ("y ~ I(-x^2) + I(c == 'c^.`1')", ["I(-x ** 2)", "I(c == 'c^.`1')"]),
    ],
)
def test_terms(trial, formula, terms):
    with quiet():
        assert bh.ols(formula, trial[["y", "x", "z", "c"]].replace("c1", "c^.`1")).terms == terms


def test_the_callers_names(trial):
    from math import log  # noqa: F401 (a scalar function must not displace the formula's own)

    C, vector, which, table = 3, trial.z.sample(frac=1, random_state=0), "u", np.arange(6.0) ** 2  # noqa: F841
    fit = bh.ols("y ~ log(x * C) + vector + Q(which) + table[k] + C(a) + I(math.pi * v)", trial)
    ready = trial.assign(t=np.log(3 * trial.x), s=trial.k**2, p=math.pi * trial.v)
    close(fit.params, bh.ols("y ~ t + z + u + s + a + p", ready).params)
    with pytest.raises(bh.DataError, match="lack the column 'vector'"):
        fit.predict(trial)


def test_r_spellings(trial):
    same = [
        ("poly(x, 2, raw=True)", "x + I(x * x)"),
        ("log(x, 2)", "log2(x)"),
        ("I((x > 9) + (z > 1))", "I(1 * (x > 9) + 1 * (z > 1))"),
        ("factor(k, levels=[5, 1, 2, 9])", "C(k, Treatment(5))"),
    ]
    for one, other in same:
        close(bh.ols(f"y ~ {one}", trial).params, bh.ols(f"y ~ {other}", trial).params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x + x**2", r"means just x"),
        ("y ~ (x + 0)^2", "means just x"),
        ("y ~ x + y", "response 'y' also"),
    ],
)
def test_likely_slips_warn_each_time(trial, formula, message):
    for _ in range(2):
        with pytest.warns(bh.BetahatWarning, match=message):
            assert bh.ols(formula, trial).terms == ["x"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (
            "y ~ x + frim",
            r"no column 'frim'. Did you mean 'firm'\?\n    y ~ x \+ frim\n {12}\^{4}$",
        ),
        ("y ~ `x` + log(zz)", r"no column 'zz'.*\n.*\n {18}\^\^$"),
        ("y ~ . - idd", "no column 'idd'"),
        ("y ~ id", "no column 'id'"),
        ("y ~ log(type)", "no column 'type'"),
        ("y ~ trial", "trial"),
        ("y ~ lgo(x)", "no function 'lgo'. Did you mean 'log'"),
        ("y ~ x z", "backticks"),
        ("y ~ x +", "cannot be read"),
        ("y ~ (x", "cannot be read"),
        ("y ~ `x", "never closed"),
        ("y ~ x ~ z", "cannot be read"),
        ("x + z", "no response"),
        ("", "no response"),
        ("y + z ~ x", "ols_many"),
        ("y:z ~ x", "left of ~"),
        ("1 ~ z", "left of ~"),
        ("y ~ C(a, levels=3)", "not iterable"),
        ("y ~ x:offset(z)", "offset"),
        ("y ~ log(.)", "stand alone"),
        ("y ~ log(a)", r"log\(a\) cannot be evaluated"),
        ("y ~ center(a)", "needs numbers"),
        ("y ~ cr(x)", "df= or knots="),
        ("y ~ poly(k, 3)", "more than 3 distinct"),
        ("y ~ C(a, Treatment('q'))", "'q' not found"),
        ("y ~ C(a, [[1], [2]])", "3 levels"),
        ("y ~ C(a, levels=['a1', 'a2'])", "lack: 'a3'"),
    ],
)
def test_errors(trial, formula, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.ols(formula, trial)


def test_two_thousand_columns():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(2100, 2001))).add_prefix("x")
    fit = bh.ols("x0 ~ .", data)
    assert len(fit.terms) == 2000
    close(data.iloc[:, 1:].T @ fit.resid, np.zeros(2000), atol=1e-9)
    assert bh.ols(
        "x0 ~ " + " + ".join(fit.terms) + " - " + " - ".join(fit.terms[2:]), data
    ).terms == ["x1", "x2"]


@pytest.mark.parametrize(
    "right",
    [
        "open('never', 'w')", "__import__('os')", "x.mean()", "x.__class__", "np.load('f')",
        "np.random.rand(120)",
        "secret", "I(x * secret)", "Q('secret')", "Q(secret)", "I(x[0])", "I(9**9**9)",
        "I(x + I(9)**I(9)**I(9))",
        "I('a' * 10**12)", "I(a * 10**12)", "I([0] * 10**12)", "I(1 << 10**12)",
        "I(f'{x}')", "np.log(x, z)",
        "exp(x, out=z)", "poly(x, 10**9)", "bs(x, df=10**9)", "I(lambda: 0)", "np",
        "C(a, np)", "np.round(x, 10**9)", "I(*x)",
    ],
)  # fmt: skip
def test_untrusted_formulas_are_refused(trial, right):
    secret = trial.x  # noqa: F841
    fit = bh.ols("y ~ x", trial, trusted=False)
    for attempt in (
        lambda: bh.ols(f"y ~ {right}", trial, trusted=False),
        lambda: fit.restrict("x = 1").robust().update(f". ~ . + {right}"),
    ):
        with pytest.raises((bh.FormulaError, bh.LimitError)):
            attempt()


def test_nothing_runs_before_all_is_vetted(trial, tmp_path):
    with pytest.raises(bh.FormulaError, match="untrusted"):
        bh.ols(f"y ~ C(a, open({str(tmp_path / 'made')!r}, 'w'))", trial, trusted=False)
    assert not list(tmp_path.iterdir())


def test_untrusted_formulas_keep_the_language(trial):
    formula = (
        "log(y) ~ C(a, Sum) + C(b, Treatment(reference='b2')) + bs(x, knots=[9, 11]) + C(k % 2) "
        "+ np.where((u > 300) & (c == 'c1'), np.pi, -2^3) + poly(center(z), 2) + offset(v / 10)"
    )
    same_fit(bh.ols(formula, trial, trusted=False), bh.ols(formula, trial))


LIMITS = """
import resource, string, numpy as np, pandas as pd, betahat as bh
n, letters = 200_000, string.ascii_lowercase
data = pd.DataFrame({name: np.arange(n) % 3 == place % 3 for place, name in enumerate(letters)})
data = data.assign(Y=np.arange(n) % 7, ID=[f"p{i}" for i in range(n)], G=np.arange(n) % 9000)
bh.ols("Y ~ a", data)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 300_000_000,) * 2)
for right in [
    "ID", "poly(G, 200):bs(G, df=200)", "C(G) * C(Y)",
    "*".join(letters), f"({'+'.join(letters)})^26", ":".join(letters),
    "a" + " + a" * 60_000, "(" * 500 + "a" + ")" * 500, "I(" + "G+" * 5000 + "G)",
    "a:" * 5000 + "a",
]:
    try:
        bh.ols("Y ~ " + right, data)
    except bh.LimitError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_limits_under_a_cap_on_memory():
    messages = subprocess.check_output([sys.executable, "-c", LIMITS], text=True).splitlines()
    causes = [
        "'ID' has 200,000 levels",
        "40,001 columns",
        "'C(G)' has 9,000",
        "terms",
        "terms",
        "crosses 26",
        "characters",
        "brackets",
        "deep",
        "chains",
    ]
    for message, cause in zip(messages, causes, strict=True):
        assert cause in message
