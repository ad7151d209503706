from itertools import combinations, product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, load, quiet

import betahat as bh

# The filtration rates of Montgomery's Design and Analysis of Experiments, chapter 6.
RATES = [45, 71, 48, 65, 68, 60, 80, 65, 43, 100, 45, 104, 75, 86, 70, 96]
CODINGS = [(-1, 1), (0, 1), (150, 180), ("low", "high"), ("-", "+"), (False, True)]


def factorial(names):
    return pd.DataFrame(
        [run[::-1] for run in product([-1, 1], repeat=len(names))], columns=[*names]
    )


def filtration():
    return factorial("ABCD").assign(y=RATES)


def recoded(runs, coding):
    return runs.apply(lambda x: x if x.name == "y" else x.map(dict(zip((-1, 1), coding))))


def fit_of(formula, runs, fit=bh.ols, **options):
    with quiet():
        return fit(formula, runs, **options)


def text(table):
    return " ".join(str(table).split())


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("fit", [bh.ols, bh.aov])
def test_lenth_gives_the_published_figures_in_any_coding(fit, coding):
    table = fit_of("y ~ A * B * C * D", recoded(filtration(), coding), fit).lenth()
    close(
        table["estimate"][["A", "C", "D", "A:C", "A:D"]], [21.625, 9.875, 14.625, -18.125, 16.625]
    )
    close(table["std_error"], [2.625] * 15)
    close(table["upper"] - table["estimate"], [6.75] * 15, atol=0.005)
    assert "and 13.7 for all 15" in text(table)


def test_lenth_leaves_out_centre_points_and_aliased_terms():
    half = filtration().query("A * B * C * D > 0")
    centred = pd.concat([half, pd.DataFrame(0, range(3), half.columns).assign(y=[73, 75, 66])])
    table = fit_of("y ~ A * B * C * D", centred).lenth()
    close(table["estimate"], [19, 1.5, 14, 16.5, -1, -18.5, 19])  # Montgomery, chapter 8
    assert "8 aliased terms left out" in text(table)
    assert "3 centre points left out" in text(table)


def test_lenth_warns_of_a_lost_run():
    fit = fit_of("y ~ (A + B + C + D)^3", filtration()[1:])
    with pytest.warns(bh.BetahatWarning, match="not orthogonal"):
        close(fit.lenth()["estimate"], 2 * fit.params[1:])


def test_lenth_has_no_error_when_most_effects_are_zero():
    fit = fit_of("y ~ A * B * C", factorial("ABC").eval("y = 0.1 * A + 0.7"))
    with pytest.warns(bh.BetahatWarning, match="exactly zero"):
        assert fit.lenth()["p_value"].isna().all()
    plt.close(fit.plot("half_normal"))


def test_lenth_refuses_other_designs():
    for fit in (bh.ols, bh.aov):
        with pytest.raises(bh.ModelError, match="dose does not have two"):
            fit("len ~ supp * dose", load("tooth_growth")).lenth()
    with pytest.raises(bh.ModelError, match="at least three effects"):
        bh.ols("y ~ A + B", filtration()).lenth()


def test_the_half_normal_plot_names_the_effects_that_stand_out_in_full():
    runs = filtration().rename(columns={"A": "temperature", "D": "stirring_rate"})
    fit = fit_of("y ~ temperature * B * C * stirring_rate", runs)
    (ax,) = fit.plot("half_normal").axes
    table = fit.lenth()
    assert {note.get_text() for note in ax.texts} == set(
        table["p_value"].loc[lambda p: p < 0.05].index
    )
    close(
        np.sort(np.hstack([line.get_ydata() for line in ax.lines[:2]])),
        np.sort(abs(table["estimate"])),
    )
    plt.close(ax.figure)


WORDS = [word for size in (2, 3, 4) for word in combinations("ABCD", size)]


@given(
    st.lists(st.sampled_from(WORDS), min_size=2, max_size=2),
    st.sampled_from(CODINGS),
    st.booleans(),
)
def test_aliases_follow_from_the_defining_relation(words, coding, negative):
    runs, sign = factorial("ABCD"), -1 if negative else 1
    runs["E"], runs["F"] = (
        sign * runs[list(words[0])].prod(axis=1),
        runs[list(words[1])].prod(axis=1),
    )
    first, second = {*words[0], "E"}, {*words[1], "F"}
    relation = [(first, sign), (second, 1), (first ^ second, sign)]
    fit = fit_of("y ~ A + B + C + D + E + F", recoded(runs.assign(y=RATES), coding))
    found = fit.aliases(3)["aliases"]
    assert set("ABCDE") <= set(found.index)
    for name, listed in found.items():
        effect = set() if name == "Intercept" else {name}
        others = [(sorted(word ^ effect), sign) for word, sign in relation]
        wanted = {"-" * (sign < 0) + ":".join(other) for other, sign in others if len(other) <= 3}
        assert set(filter(None, listed.split(", "))) == wanted


def test_aliases_find_what_blocks_confound():
    fit = fit_of("crop ~ block + nitrogen * phosphate * potash", load("peas"), bh.aov)
    assert "higher order or with several effects together: nitrogen:phosphate:potash" in text(
        fit.aliases()
    )
    assert fit.aliases(3)["aliases"]["block"] == "nitrogen:phosphate:potash"


def test_aliases_of_a_latin_square():
    square = pd.DataFrame(product(range(3), repeat=2), columns=["a", "b"]).eval("c = (a + b) % 3")
    found = bh.aov("y ~ a + b + c", square.assign(y=RATES[:9])).aliases()["aliases"]
    assert found.to_dict() == {"a": "b:c", "b": "a:c", "c": "a:b"}


def test_partial_aliases_are_not_passed_as_clear():
    first = [1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1]  # Plackett and Burman's twelve runs
    runs = pd.DataFrame([*(np.roll(first, k)[:4] for k in range(11)), [-1] * 4], columns=[*"ABCD"])
    table = bh.ols("y ~ A + B + C + D", runs.assign(y=RATES[:12])).aliases()
    assert set(table["aliases"]) == {""}
    assert "biased if those are real: A, B, C, D." in text(table)
    assert "biased" not in text(bh.ols("y ~ A + B + C + D", filtration()).aliases())


def test_aliases_refuse_orders_out_of_reach():
    runs = pd.DataFrame(np.random.default_rng(0).choice([-1, 1], (40, 31))).add_prefix("x")
    fit = bh.ols("x0 ~ .", runs)
    with pytest.raises(bh.LimitError, match="Lower order="):
        fit.aliases(10**6)
    with pytest.raises(bh.BetahatError, match="whole number"):
        fit.aliases(0)


def test_centre_points_leave_the_squares_aliased_in_any_units():
    runs = load("composite").drop(range(8, 14))
    found = fit_of("y ~ x * z + I(x^2) + I(z^2)", runs).aliases()["aliases"]
    assert found.to_dict() == {"x": "", "z": "", "I(x ** 2)": "I(z ** 2)", "x:z": ""}


def test_lenth_takes_centre_points_with_a_term_for_curvature():
    runs = pd.concat([filtration(), pd.DataFrame(0, range(3), [*"ABCD"]).assign(y=[73, 75, 66])])
    natural = runs.eval("A = 150 + 10 * A")
    table = fit_of("y ~ A * B * C * D + I(A^2)", natural).lenth()
    close(table.to_frame(), fit_of("y ~ A * B * C * D", filtration()).lenth().to_frame())
