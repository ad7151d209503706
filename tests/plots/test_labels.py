"""On data with long names, no two labels of a plot overlap or read the same."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from support import close, quiet

import betahat as bh
from betahat.models.linear.selection.subsets import cp_plot
from betahat.output import plot_text as text

DISTRICTS = [
    *(
        f"Iowa State University {side} of the Main Campus Area"
        for side in ("North", "South", "East")
    ),
    *(f"Northridge_Heights_Residential_Phase_{n}_Planned_Unit_Development" for n in range(1, 9)),
    *(f"Old Town {n}" for n in range(17)),
]
STYLES = [
    f"One and one-half story: 2nd level {how}, all ages" for how in ("finished", "unfinished")
]
STYLES += ["Two story"]
PRICE, AREA = "sale_price_in_dollars_adjusted_for_inflation", "above_grade_living_area_square_feet"


def homes():
    random, size = np.random.default_rng(0), 900
    data = pd.DataFrame(
        random.normal(1500, 300, (size, 24)),
        [f"parcel 0526-{number:06}" for number in range(size)],
        [f"basement_finished_area_of_type_{number}_in_square_feet" for number in range(24)],
    )
    district = random.integers(28, size=size)
    data["district"], data["style"] = np.take(DISTRICTS, district), random.choice(STYLES, size)
    data["air"], data["owner"] = random.choice(["N", "Y"], size), random.integers(150, size=size)
    data[AREA] = random.normal(1500, 400, size)
    data["sold"] = pd.date_range("2006-01-01", periods=size)
    data[PRICE] = 90 * data[AREA] + 3000 * district + random.normal(5e4, 2e4, size)
    data.iloc[:6, -1] += 2e5  # outliers side by side
    return data


def subplot(size=(6.4, 4.8)):
    return plt.subplots(figsize=size, layout="constrained")[1]


DATA = homes()
ADDITIVE = f"{PRICE} ~ district + style + air + {AREA}"
CROSSED = f"{PRICE} ~ air + district * style"
WIDE = f"{PRICE} ~ . - owner"


def draw(formula, *arguments, **options):
    return bh.ols(formula, DATA).plot(*arguments, **options)


PLOTS = {
    "panel": lambda: draw(ADDITIVE, labels=8),
    "cooks_d": lambda: draw(ADDITIVE, "cooks_d", labels=12),
    "coefficients": lambda: draw(ADDITIVE, "coefficients"),
    "coefficients_on_axes": lambda: draw(WIDE, "coefficients", ax=subplot()),
    "added_variable": lambda: draw(WIDE, "added_variable", ["style", AREA, *DATA.columns[1:3]]),
    "fit": lambda: draw(ADDITIVE, "fit", by="style"),
    "fit_of_many": lambda: draw(WIDE, "fit", "sold"),
    "interaction": lambda: draw(CROSSED, "interaction"),
    "letters": lambda: draw(ADDITIVE, "marginal_means", letters=True),
    "letters_by": lambda: draw(CROSSED, "marginal_means", by="style", letters=True),
    "letters_upright": lambda: draw(ADDITIVE, "marginal_means", "air", by="style", letters=True),
    "means_on_axes": lambda: draw(ADDITIVE, "marginal_means", ax=subplot(), letters=True),
    "means_of_many": lambda: draw(f"{PRICE} ~ C(owner)", "marginal_means"),
    "ridge": lambda: bh.ols(ADDITIVE, DATA).ridge().plot(),
    "cp": lambda: bh.best_subsets(bh.ols(WIDE + " - sold", DATA.iloc[:, 14:])).plot(),
    "groups": lambda: bh.ols_by(f"{PRICE} ~ {AREA} + air", DATA, "district").plot(),
    "ranked_groups": lambda: bh.ols_by(f"{PRICE} ~ {AREA}", DATA, "owner").plot(),
    "windows": lambda: bh.ols_rolling(
        f"{PRICE} ~ {AREA} + air", DATA.set_index("sold"), "180D", by="style"
    ).plot(),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn_texts(figure):
    """Each text that a drawing of the figure shows, with its box."""
    shown, original = {}, Text.draw

    def record(label, renderer):
        if label.get_visible() and label.get_text():
            shown[label] = Text.get_window_extent(label, renderer)  # without an annotation's line
        original(label, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.canvas.draw()
    return shown


def faults(figure):
    shown, found = drawn_texts(figure), []
    for (one, first), (two, second) in itertools.combinations(shown.items(), 2):
        if first.padded(-0.3).overlaps(second.padded(-0.3)):
            found.append(("collide", one.get_text(), two.get_text()))
    for label, box in shown.items():
        if figure.bbox.padded(1).count_contains(box.corners()) < 4:
            found.append(("cut off", label.get_text()))
    for ax in figure.axes:
        legend = ax.get_legend().get_texts() if ax.get_legend() else []
        for labels in ax.get_xticklabels(), ax.get_yticklabels(), legend:
            texts = [" ".join(label.get_text().split()) for label in labels if label in shown]
            found += [("coincide", own) for own in set(texts) if texts.count(own) > 1]
    return found


@pytest.mark.parametrize("name", PLOTS)
def test_no_two_labels_collide_or_coincide(name):
    with quiet():
        figure = PLOTS[name]()
    assert not faults(figure)
    data = sum(ax.bbox.width * ax.bbox.height for ax in figure.axes)
    assert data > 0.3 * figure.bbox.width * figure.bbox.height


def test_the_measure_finds_faults():
    ax = subplot()
    ax.set_xticks([0.1, 0.11, 0.9], ["first", "second", "first"])
    ax.text(3, 0.5, "far", in_layout=False)
    assert {fault[0] for fault in faults(ax.figure)} == {"collide", "coincide", "cut off"}


def test_many_long_names_go_sideways_and_whole():
    ax = draw(ADDITIVE, "marginal_means").axes[0]
    names = ["".join(label.get_text().split()) for label in ax.get_yticklabels()]
    assert names == ["".join(name.split()) for name in sorted(DISTRICTS)]
    close(ax.lines[0].get_xdata(), bh.ols(ADDITIVE, DATA).marginal_means("district")["estimate"])
    assert [
        t.get_text() for t in draw(ADDITIVE, "marginal_means", "air").axes[0].get_xticklabels()
    ] == ["N", "Y"]


def test_an_axis_says_when_it_names_only_some():
    assert "one in 3 is named" in draw(f"{PRICE} ~ C(owner)", "marginal_means").axes[0].get_ylabel()


@given(
    st.lists(st.text("ab $_\u200b\n", max_size=3), min_size=2, max_size=6),
    st.integers(0, 60),
    st.integers(0, 60),
    st.integers(60, 200),
)
def test_names_that_differ_anywhere_get_different_labels(cores, before, after, width):
    found = text.labels(["x" * before + core + "y" * after for core in cores], width, 10)
    assert len({" ".join(label.replace("\u200b", "").split()) for label in found}) == len(cores)
    assert all(text.width_of(label, 10) <= width for label in found)


def test_shortened_names_keep_the_part_that_differs():
    for name, label in zip(DISTRICTS[:3], text.labels(DISTRICTS[:3], 130, 10)):
        assert name.split()[3] in label


def test_rows_with_one_label_are_told_apart(houses):
    ax = bh.ols("price ~ flr", houses.set_axis(["same"] * 26)).plot("leverage").axes[0]
    rows = bh.ols("price ~ flr", houses).influence()["leverage"].nlargest(3).index
    assert [note.get_text() for note in ax.texts] == [f"same (row {row})" for row in rows]


@pytest.mark.parametrize(
    ("formula", "options", "across", "lines"),
    [
        ("y ~ firm + a + b * c", {}, "b", "c"),
        ("y ~ a + b * c", {"x": "c"}, "c", "b"),
        ("y ~ a + b * c", {"by": "b"}, "c", "b"),
        ("y ~ a * c + b * C(k)", {"x": "k"}, "C(k)", "b"),
        ("y ~ a + b * c", {"x": "a"}, "a", "b"),
        ("y ~ a + b + c + a:b:c", {}, "a", "b:c"),
        ("y ~ c * firm", {}, "firm", "c"),
        ("y ~ a + b + log(z) * c", {}, "z", "c"),
        ("y ~ a * b + x * c", {"x": "x"}, "x", "c"),
        ("y ~ a * b + x * c", {"by": "c"}, "x", "c"),
    ],
)
def test_the_interaction_is_the_model_s(trial, formula, options, across, lines):
    with quiet():
        ax = bh.ols(formula, trial).plot("interaction", **options).axes[0]
    assert across in (ax.get_xlabel(), ax.get_ylabel())
    assert ax.get_legend().get_title().get_text() == lines


def test_without_a_curve_to_draw_the_interaction_shows_cell_means(trial):
    ax = bh.ols("y ~ a + x * c", [trial]).plot("interaction").axes[0]
    close([line.get_ydata() for line in ax.lines], trial.pivot_table("y", "c", "a"))


def words(ax):
    return " ".join(" ".join([ax.get_title(), *(note.get_text() for note in ax.texts)]).split())


def test_held_says_at_which_values(trial):
    ax = bh.ols("y ~ x + log(z) + a", trial).plot("fit").axes[0]
    assert f"Held: z = {trial.z.mean():.4g}, a = {trial.a.mode()[0]}" in words(ax)
    ax = bh.ols("y ~ a + log(z)", trial).plot("marginal_means").axes[0]
    assert f"z = {trial.z.mean():.4g}" in words(ax)
    many = words(draw(WIDE, "fit", AREA).axes[0])
    assert many.count("=") == 28
    assert "sold = 2007-03-26" in many


@pytest.mark.parametrize(("first", "bent"), [(25.0, False), (500.0, True), (1e12, True)])
def test_the_cp_axis_announces_a_change_of_scale(first, bent):
    frame = pd.DataFrame({"terms": [["a"], ["a", "b"]], "cp": [first, 3]}, [1, 2])
    ax = cp_plot(frame, coefficients=[2, 3]).axes[0]
    assert (ax.get_yscale() != "linear") == bent
    assert ("linear up to 10, log scale above" in " ".join(ax.get_ylabel().split())) == bent
    assert not faults(ax.figure)


def test_letters_are_those_of_the_comparisons(trial):
    fit = bh.ols("y ~ b * c + x", trial)
    ax = fit.plot("marginal_means", "b", by="c", alpha=0.2, letters=True).axes[0]
    *marks, note = ax.texts
    want = fit.pairwise("b", by="c", alpha=0.2).letters()
    assert [mark.get_text() for mark in marks] == want.tolist()
    assert want.nunique() > 1
    close([mark.xy[1] for mark in marks], fit.marginal_means("b", "c", alpha=0.2)["upper"])
    assert "Within each c, means that share no letter differ at the 0.2" in " ".join(
        note.get_text().split()
    )
    with pytest.raises(bh.BetahatError, match="takes no letters="):
        fit.plot("interaction", letters=True)
    with pytest.raises(bh.LimitError, match="too small for the letters"):
        draw(ADDITIVE, "marginal_means", by="air", letters=True, ax=subplot((6, 3)))


@pytest.mark.parametrize("kind", ["marginal_means", "interaction"])
def test_means_can_be_sorted(kind):
    data = pd.DataFrame({"g": list("abcd") * 6, "h": np.repeat(["u", "v"], 12)})
    data["y"] = data.g.map({"a": 2, "b": 9, "c": 0, "d": 5}) + np.arange(24) % 3 / 10
    options = {"letters": True} if kind == "marginal_means" else {}
    (ax,) = bh.aov("y ~ g * h", data).plot(kind, "g", by="h", sort=True, **options).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == list("bdac")
    close(ax.lines[0].get_ydata(), [9.1, 5.1, 2.1, 0.1])
    assert [mark.get_text() for mark in ax.texts[:4] if options] == list("abcd" if options else "")


def test_the_advice_of_a_plot_names_only_options_that_it_has():
    teeth = bh.datasets.load("tooth_growth")
    with pytest.raises(bh.ModelError, match=r"see slopes\(\)\.$"):
        bh.ols("len ~ dose * z", teeth.assign(z=np.arange(60))).plot("fit", "dose", by="z")
    fit = bh.ols("len ~ supp * dose", teeth)
    with pytest.warns(bh.BetahatWarning, match="a covariate with at="):
        fit.plot("marginal_means", "supp")
    (ax,) = fit.plot("marginal_means", "supp", at={"dose": 2}).axes
    close(ax.lines[0].get_ydata(), fit.predict({"supp": ["OJ", "VC"], "dose": [2, 2]}))
