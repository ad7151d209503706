"""Writing a formula from terms, and R's ``update`` notation."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from betahat.errors import FormulaError
from betahat.formula.parse import parse
from betahat.formula.spelling import split_sides, substitute_dot
from betahat.formula.structure import outer_tokens

TermList = Sequence[Sequence[str]]


class Written(NamedTuple):
    """The parts of a formula.

    Attributes
    ----------
    response : str
    terms : sequence of sequence of str
        The empty one is the intercept.
    offsets : sequence of str
    absorbed : sequence of sequence of str
    spellings : mapping of str
        How a variable is written, where that is not its name.
    """

    response: str
    terms: TermList
    offsets: Sequence[str]
    absorbed: TermList = ()
    spellings: Mapping[str, str] = {}

    @property
    def has_intercept(self) -> bool:
        """Absorbed factors hold the constant, and the other terms are coded as beside one."""
        return bool(self.absorbed) or not all(self.terms)

    @property
    def summands(self) -> list[str]:
        spelt = ([self.spellings.get(name, name) for name in term] for term in self.terms)
        return [*(":".join(term) for term in spelt if term), *self.offsets]

    @property
    def text(self) -> str:
        right = " + ".join(self.summands if self.has_intercept else ["0", *self.summands])
        bar = f" | {' + '.join(map(':'.join, self.absorbed))}" if self.absorbed else ""
        return f"{self.response} ~ {right or '1'}{bar}"


def write_formula(
    response: str,
    terms: TermList,
    offsets: Sequence[str],
    absorbed: TermList = (),
    spellings: Mapping[str, str] | None = None,
) -> str:
    """The arguments are those of `Written`."""
    return Written(response, terms, offsets, absorbed, spellings or {}).text


def updated_formula(change: str, old: Written, columns: Sequence[str]) -> tuple[str, set[str]]:
    """The formula that ``change`` describes, where each ``.`` is that part of the old one.

    With it come the variables that ``change`` spells out, and does not just carry over.
    """
    if not isinstance(change, str):
        raise FormulaError("Write the change as a formula, such as '. ~ . - x'.")
    left, right = split_sides(change)
    right, bar = _split_at_bar(right)
    spelt_out = f"{substitute_dot(left, '``').strip() or '``'} ~ {substitute_dot(right, '``')}"
    is_whole = substitute_dot(right, "") == right
    if bar is None:
        bar = " + ".join(map(":".join, () if is_whole else old.absorbed))
    else:
        spelt_out += f" + {substitute_dot(bar, '``')}"
        bar = substitute_dot(bar, f"({' + '.join(map(':'.join, old.absorbed)) or '1'})")
    is_plain = left.strip() in (".", "") or len(list(_tokens(old.response))) < 3
    left = substitute_dot(left, old.response if is_plain else _enclosed(left, old.response))
    left, tail = left.strip() or old.response, f" | {bar.strip()}" if bar.strip() else ""

    def expanded(summands: list[str]) -> str:
        # The intercept stays outside the brackets, as it cannot take part in an interaction.
        start = "1" if old.has_intercept else "0"
        terms = f"{start} + " + substitute_dot(right, f"({' + '.join(summands) or start})")
        return f"{left} ~ {right.strip() if is_whole else terms}{tail}"

    text = expanded(old.summands)
    new = parse(text, columns)
    if old.spellings and not is_whole:  # so that - g removes relevel(g, 'b'), which is named g
        by_name = parse(expanded(old._replace(spellings={}).summands), columns)
        new = new if by_name.cautions else by_name
    written = parse(spelt_out.replace("``", "`<dot>`"), columns)
    keys = {expression.key for expression in written.expressions.values()}
    fresh = {
        new.spellings.get(name, name)
        for name, expression in (new.expressions | new.groupings).items()
        if expression.key in keys
    }
    known = {*(name for term in old.terms for name in term), *old.offsets, *old.spellings.values()}
    is_sound = not (new.cautions or new.doubtful_bars) and known.issuperset(new.removed)
    if is_whole or not is_sound or new.strata is not None:
        return text, fresh  # fitting this spelling reports what is wrong with it
    response = " + ".join(new.responses)
    spellings = {**old.spellings, **new.spellings}
    return Written(response, new.terms, new.offsets, new.absorbed, spellings).text, fresh


def _tokens(text: str) -> list[str]:
    return [token.text for token in outer_tokens(text, 0, len(text))]


def _enclosed(left: str, response: str) -> str:
    """``. / 2`` divides all of ``y - x``, and ``log(.)`` needs no further brackets."""
    return f"({response})" if "(.)" not in left.replace(" ", "") else response


def _split_at_bar(right: str) -> tuple[str, str | None]:
    bars = [token for token in outer_tokens(right, 0, len(right)) if token.text == "|"]
    return (right[: bars[0].start], right[bars[0].end :]) if bars else (right, None)
