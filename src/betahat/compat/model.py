"""statsmodels' OLS, WLS and GLS. The fit is made at once; ``fit()`` chooses its covariance."""

from collections import ChainMap
from collections.abc import Mapping
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import patsy

from betahat.compat import arguments, regularized
from betahat.compat.covariances import choose_covariance
from betahat.compat.data import ModelData
from betahat.compat.model_arrays import ModelArrays
from betahat.compat.reading import Translation, fit_formula, warn_of_differences
from betahat.compat.results import RegressionResults
from betahat.errors import BetahatError, listing, require_choice, warn
from betahat.inputs.data.frame import read_frame
from betahat.inputs.design.model_frame import RowOptions
from betahat.inputs.sample import FitOptions
from betahat.models.linear.fitting import fit_quietly, saturation_advice
from betahat.models.linear.patsy_view import view_of


class RegressionModel(ModelArrays):
    """A linear model, from `ols`, `wls` or `gls`."""

    _takes: ClassVar[str | None] = None

    def __init__(self, endog: Any, exog: Any, *more: Any, **options: Any) -> None:
        """From arrays, as statsmodels' diagnostics refit a model through its class."""
        columns = pd.DataFrame(exog)
        names = [f"x{number}" for number in range(1, columns.shape[1] + 1)]
        labelled = isinstance(exog, pd.DataFrame | pd.Series)
        shown = dict(zip(names, map(str, columns.columns))) if labelled else {}
        table = columns.set_axis(names, axis=1).astype(float).assign(y=np.ravel(endog))
        translation = Translation(f"y ~ 0 + {' + '.join(names)}", shown)
        fit_options = self._fit_options(table, None, more, {"missing": "none"} | options)
        fitted = fit_quietly(translation.formula, table, fit_options, {})
        self.data, self._labelled = ModelData(fitted, translation, None), labelled

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *more: Any,
        **options: Any,
    ) -> Self:
        """As `ols`, `wls` or `gls`."""
        formula = formula.describe() if isinstance(formula, patsy.ModelDesc) else formula
        scope = arguments.scope_of(options.pop("eval_env", None))
        table, positions = arguments.table_of(data, formula), None
        if table is not data and data is not None:
            scope = ChainMap(data, scope)  # type: ignore[arg-type]
        if subset is not None:
            positions = arguments.positions_of(table, subset)
        fit_options = cls._fit_options(table, positions, more, options)
        table = table if positions is None else table.iloc[positions]
        fitted, translation = fit_formula(formula, table, fit_options, scope)
        if drop_cols is not None:
            view = view_of(fitted.design, translation.formula, translation.shown)
            fitted = arguments.without_columns(fitted, view, drop_cols)
        model = cls.__new__(cls)
        model.data, model._labelled = ModelData(fitted, translation, formula), True
        model.data.frame = table
        warn_of_differences(fitted, model.data._view)
        model._warn_of_options(options)
        return model

    @classmethod
    def _fit_options(
        cls, data: Any, positions: Any, more: tuple[Any, ...], options: Mapping[str, Any]
    ) -> FitOptions:
        options = dict(zip([cls._takes or "missing", "missing"], more)) | dict(options)
        missing = options.pop("missing", "drop")
        require_choice("missing", missing, ("drop", "raise", "none"))
        vectors = dict.fromkeys(("weights", "sigma"))
        for name in vectors:
            if (vector := options.pop(name, None)) is not None:
                if name != cls._takes:
                    warn(f"{name}= is applied. statsmodels ignores it in {cls.__name__.lower()}().")
                vectors[name] = arguments.per_row(vector, name, read_frame(data).index, positions)
        if all(vector is not None for vector in vectors.values()):
            raise BetahatError("Give weights= or sigma=, not both.")
        if "offset" in options:
            raise BetahatError(
                "statsmodels ignores offset= when it fits. Write y ~ x + offset(z), or "
                "I(y - z) ~ x."
            )
        if unknown := [name for name in options if name not in ("hasconst", "formula")]:
            warn(f"{cls.__name__.lower()}() has no use for {listing(unknown)}, as in statsmodels.")
        rows = RowOptions(vectors["weights"], missing="drop" if missing == "drop" else "raise")
        return FitOptions(rows, sigma=vectors["sigma"])

    def _get_init_kwds(self) -> dict[str, Any]:
        """statsmodels asks by this name for what it must pass to the class, beside the arrays."""
        options = {} if self._takes is None else {self._takes: getattr(self, self._takes)}
        return options if self.data.formula is None else options | {"formula": self.formula}

    def _warn_of_options(self, options: Mapping[str, Any]) -> None:
        fitted, rows = self.data._fitted, self.data._rows("A model")
        if (hasconst := options.get("hasconst")) is not None and hasconst != fitted.has_constant:
            warn(f"hasconst={hasconst} is ignored: the columns show whether there is a constant.")
        if (
            rows.weights is not None
            and fitted.totals.nobs + fitted.totals.n_dropped < rows.frame.size
        ):
            lost = (
                ""
                if rows.size > fitted.totals.nobs
                else " They get no fitted values, as the model cannot be evaluated on them all."
            )
            warn(
                "Rows of weight zero do not count in nobs or in the degrees of freedom, as they "
                f"do in statsmodels.{lost}"
            )

    def _warn_of_fit(self) -> None:
        fitted = self.data._fitted
        if len(fitted.solution.aliased):
            aliased = list(compress(self.exog_names, self._aliased()))
            warn(
                "These coefficients cannot be estimated (aliased, and so NaN): "
                f"{listing(aliased, 10)}. Each column is a linear combination of others; drop "
                "terms to remove the overlap. statsmodels spreads the effect over them all."
            )
        if reason := fitted.undefined_reason():
            warn(reason + saturation_advice(fitted))

    def fit(
        self,
        method: str = "pinv",
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **ignored: Any,
    ) -> RegressionResults:
        """The results, with the covariance that all their tests use.

        Parameters
        ----------
        method : {"pinv", "qr"}
            Accepted; betahat chooses its own algorithm.
        cov_type : str
            "nonrobust", "fixed scale", "HC0" to "HC3", "HAC", "cluster", "cluster-crv3",
            "cluster-jk", "hac-panel" or "hac-groupsum".
        cov_kwds : dict, optional
            As in statsmodels.
        use_t : bool, optional
            By default t and F for "nonrobust", and otherwise the normal and χ².
        **ignored
            Options of iterative fits, such as ``disp``.

        Returns
        -------
        RegressionResults
        """
        require_choice("method", method, ("pinv", "qr"))
        self.data._require_unchanged()
        self._warn_of_fit()
        if unused := [name for name in ignored if name not in ("disp", "maxiter", "start_params")]:
            warn(
                f"fit() has no use for {listing(unused)}, as in statsmodels. The options of a "
                "covariance go in cov_kwds, and weights go to wls()."
            )
        options = dict(cov_kwds or {})
        given = options.pop("use_t", None)
        use_t = next(x for x in (use_t, given, cov_type == "nonrobust") if x is not None)
        chosen = choose_covariance(self.data._fitted, cov_type, options, use_t)
        return RegressionResults(self, chosen, use_t, self._labelled)

    def fit_regularized(
        self,
        method: str = "elastic_net",
        alpha: Any = 0.0,
        L1_wt: float = 1.0,
        start_params: Any = None,
        profile_scale: bool = False,
        refit: bool = False,
        **options: Any,
    ) -> Any:
        """The elastic net, as statsmodels scales it. It penalises the intercept too.

        The square-root lasso, ``profile_scale`` and ``refit`` are passed to statsmodels.
        """
        if method == "elastic_net" and not (profile_scale or refit):
            return regularized.fit(self, alpha, L1_wt)
        return self._to_statsmodels("This kind of fit_regularized()").fit_regularized(
            method, alpha, L1_wt, start_params, profile_scale, refit, **options
        )


class OLS(RegressionModel):
    """Ordinary least squares."""


class WLS(RegressionModel):
    """Weighted least squares."""

    _takes = "weights"


class GLS(RegressionModel):
    """Generalised least squares."""

    _takes = "sigma"


def ols(formula: str, data: Any, subset: Any = None, drop_cols: Any = None, **options: Any) -> OLS:
    """Ordinary least squares, as ``statsmodels.formula.api.ols``.

    Parameters
    ----------
    formula : str
        In patsy's language.
    data : table or dict
    subset : vector, optional
        What ``data.loc`` picks the rows with.
    drop_cols : list of str, optional
        Columns of the design to leave out. They must make up whole terms.
    **options
        ``missing`` ("drop" or "raise") and ``eval_env``.

    Returns
    -------
    OLS
        Its ``fit()`` gives statsmodels' results, whose ``native`` is a `betahat.Fit`.

    Notes
    -----
    Dates are factors, rows where a logarithm is undefined are left out with a warning, and
    ``center`` and the splines learn from all rows, as in patsy. A variable that is spelt out, such
    as ``df.x``, keeps its values in ``predict``, which warns; the table must have the fit's rows.

    The manual lists the common differences from statsmodels. These are rarer, and also warn:

    - A response that stands on the right too is ignored there; statsmodels has a perfect fit.
    - A row of leverage 1 adds nothing to HC2 and HC3; statsmodels has a ratio of rounding errors.
    - Under clusters ``compare_lm_test`` is the score statistic; statsmodels' is that over ``nobs``.
    - ``hessian`` without ``scale`` is the second derivative; statsmodels halves its term in X'X.
    - ``hasconst`` is read from the columns; statsmodels takes it on trust.

    These differences bring no warning:

    - Under clusters ``f_pvalue`` always has the clusters' df. In statsmodels that depends on
      whether ``fvalue`` was read first.
    - Arithmetic in a formula does not overflow, and ``I(p + q)`` counts two booleans. In
      statsmodels an integer's power can wrap around, and that sum is an "or".
    - ``I(x > 3)`` with ``x`` missing is False after all in a formula that patsy must evaluate: one
      with ``center`` or a spline and rows left out, an undefined logarithm, or a one-level factor.
    - ``cov_ratio`` compares classical covariances, also for a robust result.
    - The lasso of ``fit_regularized`` is solved exactly, where statsmodels may stop a little short.
    - `wls` results have ``get_influence()``, which uses the weighted residuals.
    - ``as_csv()`` quotes commas, and pads only the headings of a single table.

    These are errors: ``offset=``, a ``drop_cols`` that splits a term, ``fit()`` after
    ``model.exog`` or ``model.endog`` was changed, assigning to a computed attribute such as
    ``df_resid`` or ``cov_params_default``, and predicting where a logarithm is undefined if the
    fit had no such row.

    statsmodels' internal workings are left out: ``initialize``, ``information`` and ``het_scale``;
    ``attach_*``, ``wrap_output`` and ``handle_missing`` of ``model.data``; ``aux_regression_*``,
    ``temp`` and ``dframe`` of influence and Wald results. So are the two-stage and adaptive
    corrections for the false discovery rate: pass the unadjusted p-values to statsmodels for those.

    Examples
    --------
    >>> import betahat as bh
    >>> import betahat.compat as smf
    >>> result = smf.ols("len ~ dose + supp", bh.datasets.load("tooth_growth")).fit()
    >>> result.params.round(2).to_dict()
    {'Intercept': 9.27, 'supp[T.VC]': -3.7, 'dose': 9.76}
    """
    return OLS.from_formula(formula, data, subset, drop_cols, **options)


def wls(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Any = None,
    weights: Any = None,
    **options: Any,
) -> WLS:
    """Weighted least squares, as ``statsmodels.formula.api.wls``.

    Parameters
    ----------
    formula, data, subset, drop_cols, **options
        As in `ols`.
    weights : vector or str, optional
        Precision weights, matched to the rows by position, or a column's name.

    Returns
    -------
    WLS

    Notes
    -----
    A row of weight zero keeps its place in ``fittedvalues``, ``resid`` and the model's arrays, but
    does not count in ``nobs``, the degrees of freedom, the tests of residuals or the influence
    measures. If the model cannot be evaluated on such a row, as when its level occurs in no other,
    all rows of weight zero are left out.
    """
    return WLS.from_formula(formula, data, subset, drop_cols, weights=weights, **options)


def gls(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Any = None,
    sigma: Any = None,
    **options: Any,
) -> GLS:
    """Generalised least squares, as ``statsmodels.formula.api.gls``.

    Parameters
    ----------
    formula, data, subset, drop_cols, **options
        As in `ols`.
    sigma : matrix or vector, optional
        The errors' covariance up to scale, or its diagonal.

    Returns
    -------
    GLS
    """
    return GLS.from_formula(formula, data, subset, drop_cols, sigma=sigma, **options)
