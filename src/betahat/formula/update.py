"""Writing a formula from terms, and R's ``update`` notation."""

from collections.abc import Sequence

from betahat.errors import FormulaError
from betahat.formula.parse import parse
from betahat.formula.spelling import split_sides, substitute_dot


def write_formula(response: str, terms: Sequence[Sequence[str]], offsets: Sequence[str]) -> str:
    """A formula for these terms, of which the empty one is the intercept."""
    named = [*(":".join(term) for term in terms if term), *offsets]
    if all(terms):
        named.insert(0, "0")
    return f"{response} ~ {' + '.join(named) or '1'}"


def updated_formula(
    change: str,
    response: str,
    terms: Sequence[Sequence[str]],
    offsets: Sequence[str],
    columns: Sequence[str],
) -> str:
    """The formula that ``change`` describes, where each ``.`` is that side of the old one."""
    if not isinstance(change, str):
        raise FormulaError("Write the change as a formula, such as '. ~ . - x'.")
    left, right = split_sides(change)
    left = substitute_dot(left, response).strip() or response
    old = " + ".join([*(":".join(term) for term in terms if term), *offsets])
    if substitute_dot(right, "") == right:
        return f"{left} ~ {right.strip()}"
    # The intercept stays outside the brackets, as it cannot take part in an interaction.
    start = "0" if all(terms) else "1"
    text = f"{left} ~ {start} + {substitute_dot(right, f'({old or start})')}"
    new = parse(text, columns)
    known = {*(name for term in terms for name in term), *offsets}
    if new.cautions or not known.issuperset(new.removed):
        return text  # fitting this spelling reports what is wrong with it
    return write_formula(" + ".join(new.responses), new.terms, new.offsets)
