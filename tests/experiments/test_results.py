"""What StrataFit and RepeatedFit share."""

import copy
import io
import pickle
import pickletools
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import close, load, quiet

import betahat as bh


@pytest.fixture(params=["strata", "repeated"])
def fit(request):
    data = load("dental_growth").rename(columns={"child": "<b>$child_id"})
    data = data.set_index(data.index.map("row {}".format))
    data.loc[data.index[:4], "distance"] = np.nan
    if request.param == "strata":
        return bh.aov("log(distance) ~ sex * age + Error(Q('<b>$child_id'))", data)
    with quiet():
        return bh.repeated_measures("log(distance) ~ sex * age", data, "<b>$child_id")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_pickle_is_plain_state_and_opens_whole(fit):
    pickled = pickle.dumps(fit)
    texts = [text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)]
    assert not [text for text in texts if text.startswith(("betahat.", "pandas", "scipy"))]
    opened = pickle.loads(pickled)
    assert (type(opened), opened.formula, str(opened)) == (type(fit), fit.formula, str(fit))
    assert opened.resid.equals(fit.resid)
    assert str(opened.pairwise("sex", by="age")) == str(fit.pairwise("sex", by="age"))
    assert str(copy.deepcopy(fit)) == str(fit)


@pytest.mark.parametrize("errors", ["", " + Error(id)"])
def test_a_pickle_keeps_its_means_without_the_callers_function(errors):
    def square(values):  # local, so it does not pickle
        return values**2

    visits = load("visits")
    visits = visits if errors else visits.query("id != 's01' or time != 't2'")  # one is dropped
    analyse = bh.aov if errors else partial(bh.repeated_measures, subject="id")
    with quiet():
        fit = analyse(f"y ~ time + square(age){errors}", visits)
        plain = analyse(f"y ~ time + I(age**2){errors}", visits)
        opened = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
        close(opened.marginal_means("time").to_frame(), plain.marginal_means("time").to_frame())


def test_a_pickle_from_a_newer_release_is_refused(fit):
    function, (state,) = fit.__reduce__()
    with pytest.raises(bh.DataError, match="newer betahat"):
        function(state | {"version": state["version"] + 1})


def test_names_stay_text_in_html(fit):
    assert "&lt;b&gt;$child_id" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


def test_later_changes_to_the_data_do_not_reach_the_fit():
    data = load("dental_growth")
    fits = (
        bh.aov("distance ~ age + Error(child)", data),
        bh.repeated_measures("distance ~ age", data, "child"),
    )
    means = data.groupby("age").distance.mean()
    data.loc[:, "distance"] = 0.0
    for fit in fits:
        close(fit.marginal_means("age")["estimate"], means)


def test_residual_plots_show_the_residuals(fit):
    figure = fit.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    for ax in (*figure.axes, fit.plot("qq").axes[0], fit.plot("residuals").axes[0]):
        close(np.sort(ax.collections[0].get_offsets()[:, 1]), np.sort(fit.resid))
        assert fit.resid.abs().idxmax() in [text.get_text() for text in ax.texts]


def test_plots_of_means_show_the_tables(fit):
    means = fit.marginal_means("age", by="sex").to_frame()
    ax = fit.plot("marginal_means", "age", by="sex").axes[0]
    limits = np.concatenate([lines.get_segments() for lines in ax.collections])[:, :, 1]
    close(limits, means[["lower", "upper"]])
    ax = fit.plot("interaction", "age", by="sex").axes[0]
    close(np.concatenate([line.get_ydata() for line in ax.lines]), fit.cell_means()["mean"])
    with pytest.raises(bh.BetahatError, match="'influence' is not one of"):
        fit.plot("influence")


def test_every_data_file_is_in_the_catalogue():
    folder = Path(__file__).parents[2] / "datasets"
    assert bh.datasets.names() == sorted(file.stem for file in folder.glob("*.csv"))


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("rsquared", "least-squares fit. This one has aliased, anova, bse"),
        ("pairwize", "Did you mean 'pairwise'"),
    ],
)
def test_a_name_that_it_lacks_points_the_way(fit, name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(fit, name)
