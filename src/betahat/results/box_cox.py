"""The result of `Fit.box_cox`."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy import special

from betahat.diagnostics.box_cox import Profile
from betahat.plots.box_cox import profile_plot
from betahat.report import numbers, plain
from betahat.report.document import Line
from betahat.report.table import Look, Table, notes
from betahat.storage.pickling import RESTORERS, reduce_result
from betahat.storage.sections import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMAT = "betahat-box-cox"
_HEADINGS = {"power": "Power", "statistic": "LR Chisq", "p_value": "Pr(>Chisq)"}


class BoxCox(Table):
    """The best power of the response, and likelihood-ratio tests of the powers 0 and 1.

    Attributes
    ----------
    power, lower, upper : float
        The best power and its likelihood interval.
    """

    def __init__(self, profile: Profile, response: str, alpha: float) -> None:
        self.power, self.lower, self.upper = profile.power, profile.lower, profile.upper
        self._profile, self._response, self._alpha = profile, response, alpha
        columns = {
            "power": [self.power, 0.0, 1.0],
            "lower": [self.lower, math.nan, math.nan],
            "upper": [self.upper, math.nan, math.nan],
            "statistic": [math.nan, *profile.statistics],
            "p_value": [math.nan, *special.chdtrc(1, profile.statistics)],
        }
        frame = pd.DataFrame(columns, ["best", "log", "untransformed"])
        searched = f"the powers searched, {-profile.bound:.3g} to {profile.bound:.3g}"
        caution = None
        if abs(self.power) == profile.bound:
            caution = f"The likelihood still rises at the end of {searched}."
        elif math.isinf(self.lower) or math.isinf(self.upper):
            caution = f"An infinite limit lies beyond {searched}."
        remark = f"{100 * (1 - alpha):g}% likelihood interval. Each test has 1 df."
        cells = {n: numbers.format_rounded(frame[n], 4) for n in ("power", "lower", "upper")}
        super().__init__(
            frame,
            [Line(f"Box-Cox transformation of {response}", "title")],
            notes(remark, caution),
            Look(headings=_HEADINGS, cells=cells, blank=""),
        )

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the profile likelihood, with the interval. This needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return profile_plot(self._profile, self._response, self._alpha, ax)

    def __reduce__(self) -> Any:
        state = {
            "profile": self._profile._asdict(),
            "response": self._response,
            "alpha": self._alpha,
            "options": plain.state_of({"_style": self._style}),
        }
        return reduce_result(_FORMAT, state)


def _restore(state: State) -> BoxCox:
    table = BoxCox(Profile(**state["profile"]), state["response"], state["alpha"])
    table.__setstate__(state["options"])
    return table


RESTORERS[_FORMAT] = _restore
