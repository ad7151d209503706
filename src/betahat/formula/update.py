"""Writing a formula from terms, and R's ``update`` notation."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from betahat.errors import FormulaError
from betahat.formula.parse import parse
from betahat.formula.spelling import split_sides, substitute_dot
from betahat.formula.structure import outer_tokens

TermList = Sequence[Sequence[str]]

_ARITHMETIC = ("+", "-", "*", "/", "//", "%", "**", "%%", "%/%", "<", ">", "<=", ">=", "==", "!=")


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
    is_whole = substitute_dot(right, "") == right
    text = f"{_new_left(left.strip() or '.', old.response)} ~ "
    # The intercept stays outside the brackets, as it cannot take part in an interaction.
    start = "1" if old.has_intercept else "0"
    terms = f"({' + '.join(old.summands) or start})"
    text += right.strip() if is_whole else f"{start} + {substitute_dot(right, terms)}"
    if bar is not None or (old.absorbed and not is_whole):
        absorbed = " + ".join(map(":".join, old.absorbed)) or "1"
        text += f" | {substitute_dot('.' if bar is None else bar, f'({absorbed})').strip()}"
    new = parse(text, columns, (), () if is_whole else _plain_names(old, columns))
    spelt_out = substitute_dot(f"{left.strip() or '.'} ~ {right} + {bar or 1}", "`<as before>`")
    keys = {own.key for own in parse(spelt_out, columns).expressions.values()}
    variables = new.expressions | new.groupings
    fresh = {new.spellings.get(name, name) for name, own in variables.items() if own.key in keys}
    known = {*(name for term in old.terms for name in term), *old.offsets, *old.spellings.values()}
    is_sound = not (new.cautions or new.doubtful_bars) and known.issuperset(new.removed)
    if is_whole or not is_sound or new.strata is not None:
        return text, fresh  # fitting this spelling reports what is wrong with it
    spellings = {**old.spellings, **new.spellings}
    parts = " + ".join(new.responses), new.terms, new.offsets, new.absorbed, spellings
    return Written(*parts).text, fresh


def _plain_names(old: Written, columns: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """The term ``relevel(g, 'b')`` is named g, so ``- g`` must remove it."""

    def source(text: str) -> str:
        return next(iter(parse(f"{text} ~ 1", columns).expressions.values())).source

    return tuple((source(name), source(spelling)) for name, spelling in old.spellings.items())


def _new_left(left: str, response: str) -> str:
    """``. / 2`` divides all of ``y - x``, while ``log(.)`` needs no further brackets."""
    is_arithmetic = any(own.text in _ARITHMETIC for own in outer_tokens(response, 0, len(response)))
    if not is_arithmetic or left == ".":
        return substitute_dot(left, response)
    return substitute_dot(left, f"({response})").replace(f"(({response}))", f"({response})")


def _split_at_bar(right: str) -> tuple[str, str | None]:
    bars = [token for token in outer_tokens(right, 0, len(right)) if token.text == "|"]
    return (right[: bars[0].start], right[bars[0].end :]) if bars else (right, None)
