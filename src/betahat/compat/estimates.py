"""The numbers, hypothesis tests and comparisons of statsmodels' results."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import special

from betahat.analysis import hypotheses
from betahat.analysis.coefficients import params_of
from betahat.analysis.comparisons import pairs_of
from betahat.analysis.tests import SINGULAR_COVARIANCE
from betahat.compat.contrasts import (
    JointTest,
    MultiCompResult,
    SeparateTests,
    WaldTestResults,
    adjusted_p_values,
    t_matrix,
)
from betahat.compat.covariances import Chosen, choose_covariance, lag_weights, read_labels
from betahat.compat.model_arrays import ModelArrays
from betahat.compat.sandwiches import basis_and_residuals, kernel_meat, sums_by
from betahat.core import functions
from betahat.core.equations import Equations, independent, read_equations
from betahat.core.functions import estimates, of_params
from betahat.core.saving.pickling import Pickled
from betahat.errors import BetahatError, ModelError, listing, require_choice, suggestion, warn
from betahat.inputs.design.blocks import design_matrix
from betahat.inputs.design.spec import Term
from betahat.lazy import lazy
from betahat.models.linear import nested
from betahat.models.linear.fit import Fit
from betahat.models.linear.model import LinearModel, overall_f
from betahat.numerics.arrays import Array, nonzero, ratio
from betahat.numerics.distributions import f_p_value, t_p_value


def _number(name: str) -> property:
    """The number that `LinearModel` has under this name, as a NumPy scalar."""
    return property(lambda self: np.float64(getattr(self._fitted, name)))


def _robust_covariance(kind: str) -> property:
    return property(lambda self: self._under(kind))


def _robust_errors(kind: str) -> property:
    return property(lambda self: self._by_coefficient(np.sqrt(self._under(kind).diagonal())))


class Estimates(Pickled):
    """``labelled`` results give pandas objects where statsmodels' wrapped ones do."""

    def __init__(self, model: ModelArrays, chosen: Chosen, use_t: bool, labelled: bool) -> None:
        self.model, self.use_t, self._labelled = model, bool(use_t), labelled
        self._fitted, self.cov_type, self.cov_kwds = chosen
        self._view = model.data._view

    @property
    def native(self) -> Fit:
        """The `betahat.Fit`, with this covariance and betahat's own conventions.

        It lacks statsmodels' own methods, such as ``get_prediction``, and has three limits.

        - Under a covariance that `Fit.robust` does not have, such as "cluster-jk" or "hac-panel",
          it cannot be fitted again, as ``update``, ``restrict`` and ``stepwise`` would.
        - Where patsy evaluated the formula (see `betahat.compat.ols`), each computed variable is a
          column named by its code. So predict new rows from this result, and not from ``native``.
        - After ``remove_data()`` it has no rows, and so no residuals or diagnostics.
        """
        return Fit(self._fitted)

    def _by_coefficient(self, values: Array) -> Any:
        return pd.Series(values, self.model.data._index(), copy=False) if self._labelled else values

    def _by_row(self, values: Array) -> Any:
        return (
            pd.Series(values, self.model.data.row_labels.view(), copy=False)
            if self._labelled
            else values
        )

    def _square(self, values: Array) -> Any:
        index = self.model.data._index
        return pd.DataFrame(values, index(), index(), copy=False) if self._labelled else values

    @property
    def _df(self) -> float:
        """Of t tests; infinite if they use the normal."""
        return self._fitted.df_inference if self.use_t else math.inf

    def _params(self) -> Array:
        return np.asarray(params_of(self._fitted)[self._view.order])

    def _errors(self) -> Array:
        return np.asarray(self._fitted.std_errors[self._view.order])

    def _tests(self, alpha: float) -> Array:
        """Estimates, errors, statistics, p-values and limits, a coefficient to a row."""
        return t_matrix(self._params(), self._errors(), self._df, alpha)

    @property
    def params(self) -> Any:
        return self._by_coefficient(self._params())

    @property
    def bse(self) -> Any:
        return self._by_coefficient(self._errors())

    @property
    def tvalues(self) -> Any:
        return self._by_coefficient(ratio(self._params(), self._errors()))

    @property
    def pvalues(self) -> Any:
        return self._by_coefficient(t_p_value(ratio(self._params(), self._errors()), self._df))

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        """Confidence limits in the columns 0 and 1, for the coefficients at ``cols`` or for all."""
        limits = self._tests(alpha)[:, -2:]
        chosen = slice(None) if cols is None else np.atleast_1d(cols)
        return (
            pd.DataFrame(limits[chosen], self.model.data._index()[chosen])
            if self._labelled
            else limits[chosen]
        )

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of all coefficients, of those at ``column``, or of combinations."""
        if (column is not None and r_matrix is not None) or (
            other is not None and r_matrix is None
        ):
            raise BetahatError("Give column= alone, or r_matrix= with or without other=.")
        if cov_p is not None:
            covariance = np.asarray(cov_p, dtype=float)
        elif scale is not None and self._fitted.covariance is None:
            covariance = self.model.normalized_cov_params * scale
        else:
            covariance = self._view.square(self._fitted.params_covariance())
        if column is not None:
            return covariance[np.ix_(column, column) if np.ndim(column) else (column, column)]
        if r_matrix is None:
            return self._square(covariance)
        left, right = (
            np.asarray(x, dtype=float) for x in (r_matrix, r_matrix if other is None else other)
        )
        among = covariance_between(np.atleast_2d(left), covariance, np.atleast_2d(right))
        return among.reshape(left.shape[:-1] + right.shape[:-1])[()]

    @property
    def normalized_cov_params(self) -> Any:
        return self._square(self.model.normalized_cov_params)

    @property
    def cov_params_default(self) -> Array:
        if self._fitted.covariance is None:
            raise AttributeError("Only a robust result has cov_params_default; use cov_params().")
        return self._view.square(self._fitted.params_covariance())

    def _under(self, kind: str) -> Array:
        chosen = choose_covariance(self.model.data._fitted, kind, {}, self.use_t)
        return self._view.square(chosen.fitted.params_covariance())

    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = (_robust_covariance(f"HC{n}") for n in range(4))
    HC0_se, HC1_se, HC2_se, HC3_se = (_robust_errors(f"HC{n}") for n in range(4))

    @lazy
    def _residuals(self) -> Array:
        rows = self.model.data._rows("resid")
        if rows.size == self.nobs:
            return self._fitted.residuals_of(rows)
        residuals = rows.values[self._fitted.response] - self._fitted_values()
        residuals[self.model.data._counted()] = self._fitted.residuals_of(
            self._fitted.rows("resid")
        )
        return np.asarray(residuals)

    def _fitted_values(self) -> Array:
        fitted, rows = self._fitted, self.model.data._rows("fittedvalues")
        values = fitted.linear_predictor(rows)
        if rows.size > self.nobs and fitted.aliased_names:  # a row of weight zero may need them
            matrix = design_matrix(fitted.design, rows)
            values[np.isnan(estimate_combinations(fitted, matrix, None)[0])] = np.nan
        return values

    @property
    def fittedvalues(self) -> Any:
        return self._by_row(self._fitted_values())

    @property
    def resid(self) -> Any:
        return self._by_row(self._residuals.copy())

    @property
    def wresid(self) -> Any:
        return self._by_row(self.model.whiten(self._residuals))

    @property
    def resid_pearson(self) -> Array:
        return ratio(self.model.whiten(self._residuals), math.sqrt(self.scale))

    ssr, ess, llf, aic, bic = map(_number, ("ssr", "ess", "llf", "aic", "bic"))
    rsquared, rsquared_adj = _number("rsquared"), _number("rsquared_adj")
    condition_number, df_resid = _number("condition_number"), _number("df_resid")
    df_resid_inference = _number("df_inference")

    @property
    def nobs(self) -> float:
        return self.model.nobs

    @property
    def df_model(self) -> float:
        return self.model.df_model

    @property
    def k_constant(self) -> int:
        return self.model.k_constant

    @property
    def scale(self) -> np.float64:
        return np.float64(self.cov_kwds.get("scale", self.mse_resid))

    @property
    def centered_tss(self) -> np.float64:
        return np.float64(self.native.centered_tss)

    @property
    def uncentered_tss(self) -> np.float64:
        return np.float64(self.native.uncentered_tss)

    @property
    def mse_resid(self) -> np.float64:
        return np.float64(self.native.scale)

    @property
    def mse_model(self) -> np.float64:
        return np.float64(ratio(self.ess, self.df_model))

    @property
    def mse_total(self) -> np.float64:
        return np.float64(ratio(self.ess + self.ssr, self.df_model + self.df_resid))

    @lazy
    def _fvalue(self) -> np.float64:
        return np.float64(overall_f(self._fitted).statistic)

    @property
    def _has_singular_f(self) -> bool:
        fitted = self._fitted
        return bool(fitted.df_model) and np.isnan(self._fvalue) and not fitted.undefined_reason()

    @property
    def fvalue(self) -> np.float64:
        """A Wald statistic under a robust covariance."""
        if self._has_singular_f:
            warn(f"{SINGULAR_COVARIANCE} For the overall F, statsmodels tests fewer equations.")
        return self._fvalue

    @property
    def f_pvalue(self) -> np.float64:
        return np.float64(f_p_value(self.fvalue, self.df_model, self._fitted.df_inference))

    @property
    def eigenvals(self) -> Array:
        """Of X'WX, from the largest down."""
        return self.model.wexog_singular_values**2

    def info_criteria(self, crit: str, dk_params: float = 0) -> np.float64:
        """The criterion "aic", "bic", "aicc" or "hqic", with ``dk_params`` further parameters."""
        count, nobs = self.model.rank + dk_params, self.nobs
        penalties = {
            "aic": 2.0,
            "bic": math.log(nobs),
            "aicc": 2 * nobs / (nobs - count - 1) if nobs > count + 1 else math.nan,
            "hqic": 2 * math.log(math.log(nobs)) if nobs > 1 else math.nan,
        }
        require_choice("crit", str(crit).lower(), penalties)
        return np.float64(penalties[crit.lower()] * count - 2 * self.llf)


# Tests of hypotheses about the coefficients.


class Hypotheses(Estimates):
    def _read(self, r_matrix: Any) -> tuple[Array, Array]:
        """R and r, with R's columns in the design's order."""
        names = self.model.exog_names
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
            matrix, targets = constraint.coefs, constraint.constants[:, 0]
        except (
            patsy.PatsyError,
            ValueError,
            TypeError,
        ):  # betahat reads more, or says what is wrong
            matrix, targets, _ = read_equations(names, r_matrix, design=self._fitted.design)
        return self._view.to_design(matrix), targets

    def _given(self, cov_p: Any) -> Array | None:
        """A covariance in the design's order, unless the fit's own will serve."""
        if cov_p is None:
            return None
        if np.shape(cov_p) != (len(self._view.order),) * 2:
            raise BetahatError("cov_p must have a row and a column for each coefficient.")
        given = self._view.to_design(self._view.to_design(cov_p).T).T
        return (
            None
            if np.array_equal(given, self._fitted.params_covariance(), equal_nan=True)
            else given
        )

    def _is_estimable(self, matrix: Array, outcome: str) -> bool:
        """If not, it warns of the outcome."""
        solution = self._fitted.solution
        estimable = functions.estimable(solution, of_params(solution, matrix).rows).all()
        if not estimable:
            warn(
                "The hypothesis depends on how the aliased "
                f"{listing(self._fitted.aliased_names)} is resolved, so {outcome}."
            )
        return bool(estimable)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> SeparateTests:
        """Test linear combinations one at a time: text, a matrix R, or a pair (R, r)."""
        matrix, targets = self._read(r_matrix)
        self._is_estimable(matrix, "its test is NaN")
        values, errors = estimate_combinations(self._fitted, matrix, self._given(cov_p))
        errors = errors[:, None] if len(errors) == 1 else errors
        distribution = "t" if (self.use_t if use_t is None else use_t) else "norm"
        return SeparateTests(
            values, errors, ratio(values - targets, errors), self.df_resid_inference, distribution
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> JointTest:
        """`wald_test` with the F distribution."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> JointTest:
        """Test linear equations jointly: by default with F if ``use_t``, and otherwise with χ²."""
        matrix, targets = self._read(r_matrix)
        # statsmodels' anova_lm passes cov_p, and would give the estimable part the whole's df.
        whole = cov_p is not None or invcov is not None
        outcome = "its test is NaN" if whole else "only its estimable part is tested"
        if not self._is_estimable(matrix, outcome) and whole:
            chi_squared, df = math.nan, len(matrix)
        elif invcov is None:
            statistic, df = joint_test(self._fitted, matrix, targets, self._given(cov_p))
            chi_squared = statistic * df
        else:
            gaps = estimate_combinations(self._fitted, matrix, None)[0] - targets
            chi_squared, df = float(gaps @ np.asarray(invcov) @ gaps), len(gaps)
        df = df if df_constraints is None else df_constraints
        use_f = self.use_t if use_f is None else use_f
        value = float(ratio(chi_squared, df)) if use_f else chi_squared
        return JointTest(
            value if scalar else np.array([[value]]),
            float(df),
            self.df_resid_inference if use_f else float(df),
            "F" if use_f else "chi2",
        )

    def _picking(self, term: Term) -> Array:
        """The rows of the identity that pick a term's coefficients."""
        return np.equal.outer(term.columns, self._view.order).astype(float)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test of each term's coefficients, and of all terms whose names hold some text."""
        terms = [(self._view.term_name(term), self._picking(term)) for term in self._view.terms]
        tested = [(name, rows) for name, rows in terms if len(rows) > (1 if skip_single else 0)]
        for text in combine_terms or ():
            if not (parts := [rows for name, rows in terms if text in name]):
                raise ModelError(f"No term's name holds {text!r}. {suggestion(text, dict(terms))}")
            tested.append((text, np.vstack(parts)))
        tested += extra_constraints or ()
        tests = [self.wald_test(hypothesis, scalar=scalar) for _, hypothesis in tested]
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        rows = [(test.statistic, test.pvalue, int(test.df_num), test.df_denom) for test in tests]
        table = pd.DataFrame(rows, [name for name, _ in tested], columns)
        return WaldTestResults(table if self.use_t else table.drop(columns="df_denom"))

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Each later level of a factor less each earlier one, from the term's own coefficients."""
        design = self._fitted.design
        factors = {
            self._view.term_name(term): term
            for term in self._view.terms
            if len(term.variables) == 1 and term.variables[0] in design.layout.factors
        }
        if term_name not in factors:
            raise ModelError(
                f"{term_name!r} is not a factor's term. {suggestion(str(term_name), factors)}"
            )
        term = factors[term_name]
        levels = design.levels(term.variables[0])
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise BetahatError(f"factor_labels needs a label for each of {listing(levels, 12)}.")
        labels = levels if factor_labels is None else list(factor_labels)
        (earlier, later), coding = pairs_of(len(levels)), term.subterms[0].coding.T.copy()
        contrasts = (coding[later] - coding[earlier]) @ self._picking(term)
        tests = self.t_test(contrasts)
        frame = tests.summary_frame([f"{labels[j]}-{labels[i]}" for i, j in zip(earlier, later)])
        for name in [method] if isinstance(method, str) else method:
            frame[f"pvalue-{name}"] = adjusted_p_values(tests.pvalue.ravel(), name)
            frame[f"reject-{name}"] = frame[f"pvalue-{name}"] <= alpha
        return MultiCompResult(frame, contrasts, term_name, coding)


# Tests of a fit against a smaller one.


class Comparison(NamedTuple):
    """A test of nested models."""

    statistic: float
    pvalue: float
    df_diff: float

    def __reduce__(self) -> Any:
        return tuple, (tuple(self),)


def is_nested(small: Any, large: Any) -> bool:
    """Warns of the reason if not. Results of statsmodels itself are taken on trust."""
    for result in (small, large):
        if not hasattr(result, "ssr"):
            raise BetahatError(f"Expected the results of fit(), not a {type(result).__name__}.")
    if small.df_resid < large.df_resid:
        warn("The test is NaN, as the restricted model is the larger one. Swap them.")
        return False
    if isinstance(small, Estimates) and isinstance(large, Estimates):
        try:
            nested.compare_nested([small.model.data._fitted, large.model.data._fitted])
        except ModelError as error:
            warn(f"The test is NaN. {error}")
            return False
    return True


def _chi_squared_test(statistic: float, df: float) -> Comparison:
    p_value = special.chdtrc(df, max(statistic, 0.0)) if df > 0 else math.nan
    return Comparison(np.float64(statistic), np.float64(p_value), df)


class Comparing(Estimates):
    def _compares_classically(self, restricted: Any) -> bool:
        if any(
            getattr(result, "cov_type", "nonrobust") != "nonrobust" for result in (self, restricted)
        ):
            warn("This comparison assumes equal variances. For the robust covariance use f_test().")
        return is_nested(restricted, self)

    def compare_f_test(self, restricted: Any) -> Comparison:
        """The F test against a smaller model: the statistic, its p-value and its df."""
        valid = self._compares_classically(restricted)
        df = restricted.df_resid - self.df_resid
        statistic = ratio(restricted.ssr - self.ssr if valid else math.nan, df * self.mse_resid)
        p_value = f_p_value(np.maximum(statistic, 0.0), df, self.df_resid)
        return Comparison(np.float64(statistic), np.float64(p_value), df)

    def compare_lr_test(self, restricted: Any, large_sample: bool = False) -> Comparison:
        """The likelihood-ratio test; with ``large_sample``, its form for a robust covariance."""
        if large_sample:
            return self.compare_lm_test(restricted, use_lr=True)
        statistic = (
            2 * (self.llf - restricted.llf) if self._compares_classically(restricted) else math.nan
        )
        return _chi_squared_test(statistic, restricted.df_resid - self.df_resid)

    def compare_lm_test(
        self, restricted: Any, demean: bool = True, use_lr: bool = False
    ) -> Comparison:
        """The score test. ``use_lr`` takes the scores' covariance from this model's residuals."""
        if not is_nested(restricted, self):
            return Comparison(math.nan, math.nan, restricted.df_resid - self.df_resid)
        basis, counted = basis_and_residuals(self._fitted)[0], self.model.data._counted()
        residuals = np.asarray(restricted.wresid)[counted]
        scores = basis * (np.asarray(self.wresid)[counted] if use_lr else residuals)[:, None]
        if demean and not use_lr:
            scores -= scores.mean(axis=0)
        statistic = inverse_form(self._meat(scores, residuals), residuals @ basis)
        if math.isnan(statistic):
            warn("The scores' covariance is singular, so the test is NaN.")
        return _chi_squared_test(statistic, restricted.df_resid - self.df_resid)

    def _meat(self, scores: Array, residuals: Array) -> Array:
        kind = self.cov_type.lower()
        if kind == "nonrobust":
            return np.asarray(np.mean(residuals**2) * np.eye(scores.shape[1]))
        if kind.startswith("hc"):
            return np.asarray(scores.T @ scores)
        if kind == "hac":
            return kernel_meat(scores, lag_weights(self.cov_kwds, len(scores)))
        rows = self._fitted.rows("compare_lm_test()")
        if (
            kind == "cluster"
            and len(ways := read_labels(rows, self.cov_kwds["groups"], "groups")) == 1
        ):
            warn("With clusters, statsmodels' score statistic is wrong: it is this over nobs.")
            return kernel_meat(sums_by(pd.factorize(ways[0])[0], scores), np.ones(1))
        raise ModelError(
            "The score test is for nonrobust, HC, HAC and one-way clusters. Use f_test()."
        )


# Estimates and joint tests of combinations of the coefficients, under any covariance.
#
# `covariance` is None for the model's own. Otherwise it is a p × p matrix, which need not be
# positive definite and may hold NaN for the coefficients that a combination leaves out.


def covariance_between(left: Array, covariance: Array, right: Array) -> Array:
    """The covariances of two sets of combinations; NaN only where one uses an unknown entry."""
    unknown = np.isnan(covariance.diagonal())
    result: Array = left @ np.nan_to_num(covariance) @ right.T
    result[left[:, unknown].any(axis=1)] = result[:, right[:, unknown].any(axis=1)] = np.nan
    return result


def estimate_combinations(
    model: LinearModel, matrix: Array, covariance: Array | None
) -> tuple[Array, Array]:
    """Values and standard errors, a combination to a row; NaN where one is not estimable."""
    values, errors = estimates(model, of_params(model.solution, matrix))
    if covariance is not None:
        variances = np.einsum("ij,ij->i", matrix @ np.nan_to_num(covariance), matrix)
        errors = np.sqrt(np.where(np.isnan(values) | (variances < 0), np.nan, variances))
    return values, errors


def joint_test(
    model: LinearModel, matrix: Array, targets: Array, covariance: Array | None
) -> tuple[float, int]:
    """The F statistic and the df of ``matrix @ params = targets``.

    Under the model's own covariance its estimable part is tested; under another, all must be so.
    """
    labels = tuple(f"equation {number}" for number in range(1, len(matrix) + 1))
    equations = independent(Equations(matrix, targets, labels))[0]
    if covariance is None:
        test = hypotheses.test_equations(model, equations, "")
        return test.statistic, test.df_num
    functions = of_params(model.solution, equations.matrix, equations.values)
    among = equations.matrix @ np.nan_to_num(covariance) @ equations.matrix.T
    form, df = inverse_form(among, functions.values(model.solution)), len(among)
    if math.isnan(form):
        warn("The covariance is singular or indefinite for a test, so its statistic is NaN.")
    return form / df, df


def inverse_form(covariance: Array, values: Array) -> float:
    """v' C⁻¹ v, or NaN unless C is positive definite beyond rounding."""
    scales = nonzero(np.sqrt(np.abs(covariance.diagonal())))
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    if not len(values) or eigenvalues[0] <= 1e-14 * eigenvalues[-1]:
        return math.nan
    return float(np.sum(((values / scales) @ vectors) ** 2 / eigenvalues))
