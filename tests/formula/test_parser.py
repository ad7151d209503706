"""The parser on text of any kind, and on both sides of its limits."""

import os
import random
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import load

import betahat as bh
from betahat.inputs.formula import parse as parser
from betahat.inputs.formula.parse import parse

DATA = load("trial")[:30].assign(
    p=lambda d: d.v > 1, **{"x.1": lambda d: d.z, "a b": lambda d: d.u}
)
DATA.loc[3, "x"] = np.nan
SEEDS = [
    "y ~ a * x + I(z^2) - 1",
    "log(y) - x ~ (a + c + `a b`)^2 + x.1 # note",
    "cbind(y, v) ~ . - plot - firm | k",
    "df$y ~ relevel(a, ref = 'a2') + c %in% a + offset(z)",
    "y ~ ifelse(is.na(x) | !p & k %in% c(1, 2), NA, u %% 7) + splines::ns(z, 2)",
    "y ~ cut(x, 3, labels = FALSE) + factor(k, levels = 1:5) + C(b, contr.sum(4), 2)",
    "y ~ as.numeric(factor(a, labels = 'L')) + interaction(a, c) + I(x > mean(x)) + Error(b / c)",
    "y ~ (p | x > 9) + poly(z, 2, raw = TRUE):Q('c') + pmax(x, seq(1, 2), pi)",
]
PIECES = [
    *"~+-*/:^|&!()[]{},.=<>%$#`'\"\\@ \n\0é", "%in%", "%%", "::", "||", "0", "1", "2.5", "1e999",
    "x", "a", "p", "c(", "C(", "Q(", "Error(", "cbind(", "cut(", "lambda", "if", "not", "NA",
    "contr.", "as.", "np.", "_column0_",
]  # fmt: skip


def mutated(generator):
    text = generator.choice(SEEDS)
    for _ in range(generator.randint(1, 3)):
        start = generator.randrange(len(text) + 1)
        other = generator.choice(SEEDS)
        at = generator.randrange(len(other))
        piece = generator.choice(["", generator.choice(PIECES), other[at : at + 12]])
        text = text[:start] + piece + text[start + generator.choice([0, 0, 1, 4]) :]
    return text


def test_any_text_gives_a_fit_or_one_of_our_errors():
    """Set BETAHAT_FUZZ for a longer run."""
    generator, messages, count = random.Random(0), [], int(os.environ.get("BETAHAT_FUZZ", "600"))
    for _ in range(count):
        text = mutated(generator)
        call = bh.ols_many if "cbind" in text else bh.aov if "Error" in text else bh.ols
        with warnings.catch_warnings(action="ignore", category=bh.BetahatWarning):
            try:
                call(text, DATA, trusted=False)
            except bh.BetahatError as error:
                messages.append("" if "_column" in text else str(error))
            except BaseException as error:
                error.add_note(repr(text))
                raise
    assert len(messages) < 0.98 * count
    assert not [message for message in messages if "_column" in message]  # a stand-in


def names(count):
    return [f"v{place}" for place in range(count)]


@pytest.mark.parametrize(
    ("write", "limit", "message"),
    [
        (lambda n: "y ~ x".ljust(n), 200_000, "characters"),
        (lambda n: "y ~ " + "(" * n + "x" + ")" * n, 50, "brackets"),
        (lambda n: "y ~ " + "center(" * n + "z" + ")" * n, 50, "brackets"),
        (lambda n: "y ~ " + "I(!" * n + "p" + ")" * n, 50, "brackets"),
        (lambda n: "y ~ I(x" + " + x" * (n - 1) + ")", 200, "deep"),
        (lambda n: "y ~ I(x" + " %% 5" * (n - 1) + ")", 200, "deep"),
        (lambda n: "y ~ x" + ":x" * n, 200, "chains"),
        (lambda n: f"y ~ I(u %in% 400:{399 + n})", 10_000, "sequence"),
    ],
)
def test_limits_on_both_sides(write, limit, message):
    assert bh.ols(write(limit), DATA, trusted=False).rank == 2
    with pytest.raises(bh.LimitError, match=message):
        bh.ols(write(limit + 1), DATA)


def test_the_limit_on_terms_on_both_sides():
    assert len(parse("y ~ 0 + .", names(10_000)).terms) == 10_000
    for text, count in (
        ("y ~ .", 10_001),
        ("y ~ .^2", 141),
        ("y ~ . + .:.", 100),
        ("y ~ .^1_0", 14),
    ):
        with pytest.raises(bh.LimitError, match="10,000 terms"):
            parse(text, names(count))


LONG = """
import resource, betahat as bh
resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
data = {"y": [1.0, 2, 4], "x": [1.0, 2, 3]} | {f"v{n}": [0, 1, 1] for n in range(1000)}
for text in ["y~x" + "+x" * 99_998, "y~./(" + "x+" * 1000 + "x)"]:
    try:
        bh.ols(text, data)
    except bh.LimitError:
        print("refused")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no cap on time")
def test_long_formulas_are_refused_under_a_cap_on_time():
    """At a quadratic cost the first would take minutes."""
    assert (
        subprocess.check_output([sys.executable, "-c", LONG], text=True).split() == ["refused"] * 2
    )


@pytest.mark.parametrize("terms", ["x | a^c", "x^0.5", "x**-1", "x^0", "x^(1/2)", "(x + z)^k"])
def test_a_power_that_is_no_whole_number_shows_both_fixes(terms):
    with pytest.raises(bh.FormulaError, match=r"write I\(x\^0.5\).* write a:b"):
        bh.ols(f"y ~ {terms}", DATA)


PLAIN_NAMES = st.sampled_from(
    ["y", "x", "x_1", "Q", "C", "Error", "if", "in", "None", "TRUE", "lambda", "offset", "cbind"]
)


@given(st.lists(PLAIN_NAMES, min_size=2, max_size=4), st.sampled_from(["", " ", "  "]))
def test_the_short_cut_for_a_plain_sum_reads_as_patsy_does(names, gap):
    text = f"{gap}{names[0]}{gap}~{gap}{f'{gap}+{gap}'.join(names[1:])}{gap}"
    if (quick := parser._sum_of_names(text)) is None:
        assert len(set(names)) < len(names) or {"if", "in", "None", "lambda"} & set(names)
    else:
        assert vars(quick) == vars(parser._parse_any(text, (), parser.Context()))
