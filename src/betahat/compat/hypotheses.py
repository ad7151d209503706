"""The part of statsmodels' results that tests hypotheses about the coefficients."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from betahat.anova.pairwise import pairs_of
from betahat.arrays import Array, ratio
from betahat.compat import distributions
from betahat.compat.contrasts import JointTest, MultiCompResult, SeparateTests, WaldTestResults
from betahat.compat.estimates import Estimates
from betahat.design.spec import Term
from betahat.errors import BetahatError, ModelError, listing, suggestion, warn
from betahat.inference import combinations, linear
from betahat.inference.equations import read_equations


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
        estimable = linear.estimable(solution, linear.of_params(solution, matrix).rows).all()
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
        values, errors = combinations.estimates(self._fitted, matrix, self._given(cov_p))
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
            statistic, df = combinations.joint_test(
                self._fitted, matrix, targets, self._given(cov_p)
            )
            chi_squared = statistic * df
        else:
            gaps = combinations.estimates(self._fitted, matrix, None)[0] - targets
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
            frame[f"pvalue-{name}"] = distributions.adjusted(tests.pvalue.ravel(), name)
            frame[f"reject-{name}"] = frame[f"pvalue-{name}"] <= alpha
        return MultiCompResult(frame, contrasts, term_name, coding)
