"""What the results with more than one error term share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from betahat.arrays import Array
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.estimate.sample import InMemory
from betahat.plots import experiments, kinds
from betahat.report.table import Table
from betahat.results.fit import Fit
from betahat.results.follow_ups import FollowUps
from betahat.results.signposts import SAVING, Signposts, public_names
from betahat.storage.design_state import design_state, restore_design
from betahat.storage.sample_state import restore_sample, sample_state
from betahat.storage.sections import PICKLE, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Experiment(FollowUps, Signposts, ABC):
    _formula: str

    @abstractmethod
    def _residuals(self) -> tuple[Rows, Array, str]:
        """The rows used, their residuals, and what to call those."""

    @abstractmethod
    def summary(self) -> Table:
        """The table that the fit prints as."""

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._formula

    @property
    def resid(self) -> "pd.Series[float]":
        """The residual of each row used. The class says which residuals these are."""
        rows, values, _ = self._residuals()
        return pd.Series(values, rows.index(), copy=False)

    def plot(
        self,
        kind: str = "diagnostics",
        x: str | Sequence[str] | None = None,
        *,
        by: str | None = None,
        alpha: float = 0.05,
        labels: int = 3,
        letters: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the means or the residuals. This needs Matplotlib.

        Parameters
        ----------
        kind : {"diagnostics", "residuals", "qq", "interaction", "marginal_means"}
            "diagnostics" is a panel of the next two, which show `resid`. "interaction" has the
            observed cell means, and "marginal_means" the model's, with their intervals.
        x, by, alpha, labels, letters, ax
            As in `Fit.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        kinds.check_arguments(kind, experiments.KINDS, x, by, alpha, labels, ax, letters)
        if kind in ("interaction", "marginal_means"):
            model = self._model if kind == "interaction" else self._means_model()
            return kinds.plot(model, kind, x, by, alpha, labels, ax, letters)
        rows, values, name = self._residuals()
        observed = rows.values[self._model.response]
        return experiments.plot_residuals(kind, rows, observed, values, name, int(labels), ax)

    def _instead_of(self, name: str) -> str | None:
        if name == "save":
            return SAVING
        if not hasattr(Fit, name):
            return None
        own = ", ".join(public_names(self))
        return f"That belongs to a fit with one error term. This one has {own}."

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # nothing in a fit can change, so sharing is safe


def inputs_state(
    design: Design, sample: InMemory, n_dropped: int, reference_values: dict[str, Array]
) -> State:
    """A pickle holds what was read, and the analysis is done again when it is opened.

    Only the reference values need the caller's functions, which may be gone by then.
    """
    return {
        "design": design_state(design, True),
        "sample": sample_state(sample),
        "n_dropped": n_dropped,
        "reference_values": reference_values,
    }


def restore_inputs(state: State) -> tuple[Design, InMemory, int]:
    sample = restore_sample(state["sample"], "auto")
    assert isinstance(sample, InMemory)
    return restore_design(state["design"], PICKLE), sample, state["n_dropped"]
