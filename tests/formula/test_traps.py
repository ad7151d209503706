"""What a new user falls into gets a warning, and what is ordinary gets none."""

import numpy as np
import pandas as pd
import pytest
from support import close, load, quiet, same_fit

import betahat as bh

TRIAL = load("trial")
RANDOM = np.random.default_rng(0)


def chunks(data):
    return lambda: (data[:50], data[50:])


@pytest.mark.parametrize(
    "values",
    [
        np.tile(TRIAL.x[:40], 3),
        RANDOM.integers(18, 70, 120),
        RANDOM.normal(170, 8, 120).round(),
        RANDOM.normal(7, 1, 120).round(1),
        RANDOM.normal(7, 1, 120).round(1).astype("float32"),
    ],
)
def test_aov_warns_of_a_measurement(values):
    data = TRIAL.assign(m=values)
    for source in (data, chunks(data)):
        with pytest.warns(bh.BetahatWarning, match=r"'m' looks like a measurement.*I\(m\).*C\(m\)"):
            bh.aov("y ~ m", source)
    assert bh.aov("y ~ C(m)", data).rank == len(set(values))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("m", np.tile([0, 0.1, 0.3, 1, 3, 10, 30, 100], 15)),
        ("m", np.tile([0, *(100 / 2.0 ** np.arange(14))], 8)),
        ("m", np.tile(np.arange(20) / 2, 6)),
        ("m", RANDOM.integers(1, 31, 120)),
        ("m", np.repeat(RANDOM.permutation(900)[:31], 4)[:120]),
        ("subject_id", RANDOM.choice(RANDOM.permutation(900)[:40], 120)),
    ],
)
def test_aov_takes_doses_blocks_and_subjects_quietly(name, values):
    assert bh.aov(f"y ~ {name}", TRIAL.assign(**{name: values})).rank == len(set(values))


def test_aov_does_not_call_dates_text():
    days = pd.date_range("2021-03-01", periods=15).repeat(8)
    assert bh.aov("y ~ visit", TRIAL.assign(visit=days)).rank == 15


def test_aov_warns_of_a_measurement_that_is_text():
    with pytest.warns(bh.BetahatWarning, match="numbers with a unit"):
        bh.aov("y ~ m", TRIAL.assign(m=(TRIAL.u // 10).astype(str) + " kg"))
    assert bh.aov("y ~ m", TRIAL.assign(m=TRIAL.k.astype(str) + " mg")).rank == 3


def test_losing_most_rows_names_the_column():
    data = TRIAL.assign(rare=TRIAL.z.where(TRIAL.c == "c2"))
    for source in (data, chunks(data)):
        with pytest.warns(bh.BetahatWarning, match="removed 63 of 120 rows, and 'rare' lacks 63"):
            bh.ols("y ~ x + center(log(rare))", source)
        for right in ("c", "poly(as.numeric(c == 'c2'), 2)"):
            with pytest.raises(bh.DataError, match="'rare' lacks 63"):
                bh.ols(f"y ~ {right} + rare", source)
    assert bh.ols("y ~ rare", data, subset=data.c == "c2").n_dropped == 0


@pytest.mark.parametrize(
    "labels",
    [["12 kg", "7.5 kg", "80 kg"], ["3cm", "1m", "20cm"], ["2 rooms", "3 rooms", "4 rooms"]],
)
def test_numbers_with_a_unit(labels):
    with pytest.warns(bh.BetahatWarning, match=r"numbers with a unit.*C\(t\)"):
        bh.ols("y ~ t", TRIAL.assign(t=labels * 40))


@pytest.mark.parametrize(
    "labels", [["1st", "2nd", "3rd"], ["1A", "2A", "3A"], ["1 low", "2 mid", "3 high"]]
)
def test_labels_that_start_with_a_number(labels):
    assert bh.ols("y ~ t", TRIAL.assign(t=labels * 40)).rank == 3


@pytest.mark.parametrize("name", ["x/z", "x-z", "x*z", "x:z", "x + z", "x-1"])
def test_a_columns_name_that_reads_as_algebra(name):
    data = TRIAL.assign(**{name: TRIAL.v})
    for formula in (f"y ~ u + {name}", f"{name} ~ u")[: 1 if name in ("x:z", "x + z") else 2]:
        with pytest.warns(bh.BetahatWarning) as seen:
            bh.ols(formula, data)
        assert any(f"write `{name}`" in str(warning.message) for warning in seen)
    close(bh.ols(f"y ~ `{name}`", data).params, bh.ols("y ~ v", data).params)


@pytest.mark.parametrize("name", ["Na/K", "dose (mg)", "body mass", "2020", "a`b", "50%"])
def test_the_advice_on_backticks_works(name):
    data, spelt = TRIAL.rename(columns={"x": name}), "`" + name.replace("`", "\\`") + "`"
    with pytest.raises(bh.FormulaError) as error:
        bh.ols(f"y ~ {name.replace('`', '')}", data)
    assert spelt in str(error.value)
    close(bh.ols(f"y ~ {spelt}", data).params, bh.ols("y ~ x", TRIAL).params)


def test_a_name_in_the_index_or_a_module_that_is_not_imported():
    with pytest.raises(bh.FormulaError, match=r"index.*reset_index"):
        bh.ols("y ~ x + C(k)", TRIAL.set_index(["k", "a"]))
    with pytest.raises(bh.FormulaError, match="import math"):
        bh.ols("y ~ I(x * math.pi)", TRIAL)


@pytest.mark.parametrize("index", [TRIAL.index, TRIAL.a])
def test_vectors_from_a_fit_that_dropped_the_same_rows(index):
    data = TRIAL.assign(x=TRIAL.x.mask(TRIAL.index % 50 == 2)).set_axis(index.to_numpy())
    first, complete = bh.ols("y ~ x", data), data.dropna()
    weights, calm = first.fittedvalues**-2, first.resid.abs() < 2
    for options in ({"weights": weights}, {"weights": weights.to_numpy()}, {"subset": calm}):
        same_fit(bh.ols("y ~ x", data, **options), bh.ols("y ~ x", complete, **options))
    same_fit(bh.ols("y ~ x", data, weights=data[["w"]]), bh.ols("y ~ x", data, weights="w"))
    same_fit(bh.gls("y ~ x", data, 1 / weights), bh.ols("y ~ x", complete, weights=weights))
    with pytest.raises(bh.DataError, match="weights"):
        bh.ols("y ~ z", data, weights=weights)


def test_a_variable_from_a_fit_that_dropped_rows():
    data = TRIAL.assign(x=TRIAL.x.mask(TRIAL.index % 50 == 2))
    resid = bh.ols("y ~ x", data).resid
    want = bh.ols("I(r^2) ~ x", data.assign(r=resid))
    same_fit(bh.ols("I(resid^2) ~ x", data), want)
    with pytest.raises(bh.DataError, match="'resid' lacks labels"), quiet():
        bh.ols("resid ~ z", data)


def test_too_many_levels_point_to_the_bar():
    data = pd.DataFrame({"y": np.arange(10_001.0), "g": np.arange(10_001)})
    with pytest.raises(bh.LimitError, match=r"y ~ x \| g;"):
        bh.ols("y ~ C(g)", data)
