"""R's names for contrasts, as patsy's contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import patsy.builtins
from patsy import ContrastMatrix
from patsy.contrasts import code_contrast_matrix

from betahat.errors import FormulaError, suggestion
from betahat.formula.transform_base import whole_number

PATSY: dict[str, Any] = {
    name: getattr(patsy.builtins, name)
    for name in ("ContrastMatrix", "Treatment", "Poly", "Sum", "Helmert", "Diff")
}


@dataclass(frozen=True)
class _Adjusted:
    """Follows patsy's protocol for contrasts.

    Attributes
    ----------
    contrast : object
    base : int or None
        The reference of treatment contrasts, counted from 1; -1 is the last.
    how_many : int or None
        How many of the first columns to use.
    """

    contrast: Any
    base: int | None = None
    how_many: int | None = None

    def code_with_intercept(self, levels: Sequence[Any]) -> Any:
        return code_contrast_matrix(True, levels, self.contrast, PATSY["Treatment"])

    def code_without_intercept(self, levels: Sequence[Any]) -> Any:
        contrast = self.contrast
        if self.base is not None:
            if self.base > len(levels):
                raise ValueError(f"base={self.base} counts past the last level")
            contrast = PATSY["Treatment"](levels[self.base - 1 if self.base > 0 else -1])
        coded = code_contrast_matrix(False, levels, contrast, PATSY["Treatment"])
        first = slice(self.how_many)
        return ContrastMatrix(coded.matrix[:, first], coded.column_suffixes[first])


R_NAMES: dict[str, Any] = {
    "contr.treatment": PATSY["Treatment"],
    "contr.sum": PATSY["Sum"],
    "contr.helmert": PATSY["Helmert"],
    "contr.poly": PATSY["Poly"],
    "contr.sdif": PATSY["Diff"],
    "contr.SAS": _Adjusted(None, base=-1),
}


def choose(contrast: Any, base: int | None = None, how_many: int | None = None) -> Any:
    if isinstance(contrast, str):
        if contrast not in R_NAMES:
            raise FormulaError(
                f"there is no contrast {contrast!r}. {suggestion(contrast, R_NAMES)}"
            )
        contrast = R_NAMES[contrast]
    if base is None and how_many is None:
        return contrast
    if base is not None and not (contrast is None or contrast is PATSY["Treatment"]):
        raise FormulaError("base= belongs to treatment contrasts. Use ref= to put a level first")
    if isinstance(base, str):
        return choose(PATSY["Treatment"](base), None, how_many)
    return _Adjusted(
        contrast,
        None if base is None else whole_number("base", base, 1, 10**6),
        None if how_many is None else whole_number("how.many", how_many, 1, 10**6),
    )


def _called(name: str, n: Any = None, base: int | None = None, scores: Any = None) -> Any:
    """As in ``contr.sum(3)``. The levels are counted later, so ``n`` is not needed."""
    if scores is not None and name != "contr.poly":
        raise FormulaError("only contr.poly takes scores=")
    return choose(name if scores is None else PATSY["Poly"](scores), base)


BUILT_IN: dict[str, Any] = PATSY | {name: partial(_called, name) for name in R_NAMES}
