"""``model.data``: the rows and names of a model, under statsmodels' attributes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from betahat.compat.reading import Translation
from betahat.errors import BetahatError, ModelError, listing, quietly, warn
from betahat.inputs.data.frame import Frame
from betahat.inputs.design.blocks import design_matrix
from betahat.inputs.design.model_frame import RowOptions, build_model_frame
from betahat.inputs.design.rows import Rows, encode
from betahat.inputs.design.spec import Design, Variable
from betahat.inputs.sample import InMemory
from betahat.lazy import lazy
from betahat.models.linear.handover import design_info, frame_of_rows
from betahat.models.linear.model import LinearModel
from betahat.models.linear.patsy_view import view_of
from betahat.numerics.arrays import Array


def encode_frame(
    design: Design, variables: Mapping[str, Variable], frame: Frame, options: RowOptions
) -> Rows:
    """Rows under what the design has learnt. Unlike new rows, they may be the caller's vectors."""
    specs = {name: variable.spec for name, variable in variables.items()}
    model_frame = build_model_frame(specs, frame, options)
    model_frame.add_learnt(specs)
    return encode(design, variables, model_frame)


class ModelData:
    """``xnames`` and ``ynames`` may be changed, which renames what the results show."""

    def __init__(self, fitted: LinearModel, translation: Translation, formula: str | None) -> None:
        self._fitted, self._translation, self.formula = fitted, translation, formula
        self._view = view_of(fitted.design, translation.formula, translation.shown)
        self.xnames, self.ynames = list(self._view.names), self._view.label(fitted.response)

    def _rows(self, what: str) -> Rows:
        """The rows that statsmodels has: those of the fit, and any of weight zero."""
        if not isinstance(self._fitted.sample, InMemory):
            raise ModelError(f"{what} needs the rows, which remove_data() let go. Fit it again.")
        return self._with_weightless or self._fitted.sample.rows

    @lazy
    def _with_weightless(self) -> Rows | None:
        """None if no row has weight zero, or the design cannot encode one, as with a new level."""
        sample, design = self._fitted.sample, self._fitted.design
        assert isinstance(sample, InMemory)
        frame, options = sample.rows.frame, sample.fit_options.row_options
        if options.weights is None or sample.rows.used_rows is None:
            return None
        given = frame.raw(options.weights) if isinstance(options.weights, str) else options.weights
        weights = pd.Series(frame.align(given, "weights")).to_numpy(float, na_value=np.nan)
        if weights.all():
            return None
        options = options._replace(weights=np.where(weights == 0, 1.0, weights), missing="drop")
        try:
            with quietly():
                rows = encode_frame(design, design.variables, frame, options)
        except BetahatError:
            return None
        return replace(rows, weights=rows.pick(weights))

    def _counted(self) -> Array | slice:
        """Which of `_rows` are in the fit."""
        weights = self._rows("This").weights
        return slice(None) if weights is None else weights > 0

    def _index(self) -> "pd.Index[Any]":
        """Of the coefficients."""
        if self.xnames != vars(self).get("_indexed"):
            self._indexed, self._names = list(self.xnames), pd.Index(self.xnames)
        return self._names.view()

    def _read_endog(self) -> Array:
        return self._rows("endog").values[self._fitted.response]

    def _read_exog(self) -> Array:
        return design_matrix(self._fitted.design, self._rows("exog"))[:, self._view.order]

    def _require_unchanged(self) -> None:
        for name, read in (("endog", self._read_endog), ("exog", self._read_exog)):
            if name in vars(self) and not np.array_equal(getattr(self, name), read()):
                raise ModelError(
                    f"model.{name} was changed, but the model is that of its formula and data. "
                    "Change the data, and call ols() again."
                )

    @lazy
    def endog(self) -> Array:
        return self._read_endog().copy()

    @lazy
    def exog(self) -> Array:
        return self._read_exog()

    @lazy
    def orig_endog(self) -> pd.DataFrame:
        return pd.DataFrame({self.ynames: self.endog}, self.row_labels)

    @lazy
    def orig_exog(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.exog, self.row_labels, self._index())
        if self.formula is not None:
            frame.design_info = self.design_info  # type: ignore[attr-defined]  # as patsy leaves it
        return frame

    @lazy
    def row_labels(self) -> "pd.Index[Any]":
        return self._rows("row_labels").index()

    @lazy
    def frame(self) -> Any:
        return frame_of_rows(self._rows("frame"))

    @property
    def missing_row_idx(self) -> list[int]:
        rows = self._rows("missing_row_idx")
        everything = np.arange(rows.frame.size)
        return list(np.setdiff1d(everything, rows.pick(everything)).tolist())

    @property
    def param_names(self) -> list[str]:
        return self.xnames

    @param_names.setter
    def param_names(self, names: list[str]) -> None:
        self.xnames = list(names)

    cov_names = param_names

    @property
    def k_constant(self) -> int:
        return int(self._fitted.has_constant)

    @property
    def const_idx(self) -> int | None:
        if self._fitted.design.layout.has_intercept:
            return 0
        constant = (np.ptp(self.exog, axis=0) == 0) & (self.exog[0] != 0)
        return int(constant.argmax()) if constant.any() else None

    @lazy
    def design_info(self) -> Any:
        """A ``patsy.DesignInfo``."""
        return design_info(self._fitted, self._view, self._translation.prepare)

    @property
    def model_spec(self) -> Any:
        """statsmodels' name for ``design_info``, from its version 0.15."""
        if aliased := self._fitted.aliased_names:
            warn(
                f"statsmodels' own functions cannot allow for the aliased {listing(aliased)}. For "
                "an ANOVA table, use: from betahat.compat import anova_lm."
            )
        return self.design_info
