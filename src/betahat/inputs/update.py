"""Writing a formula from terms, and changing a fit's formula or data in R's ``update`` notation."""

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import pandas as pd

from betahat.errors import FormulaError, ModelError
from betahat.inputs.data.columns import recode
from betahat.inputs.data.frame import Frame, frame_of, read_frame
from betahat.inputs.data.sources import open_source
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Variable
from betahat.inputs.formula.other_rows import same_values
from betahat.inputs.formula.parse import Formula, parse
from betahat.inputs.formula.scope import MEMBER, VECTORS, CallerScope, UpdateScope, is_vector
from betahat.inputs.formula.spelling import split_sides, substitute_dot, unwrapped
from betahat.inputs.formula.structure import outer_tokens
from betahat.inputs.formula.variables import Absent, VariableSpec, evaluate
from betahat.inputs.sample import Chunked, FitOptions, InMemory

TermList = Sequence[Sequence[str]]

_ARITHMETIC = ("+", "-", "*", "/", "//", "%", "**", "%%", "%/%", "<", ">", "<=", ">=", "==", "!=")


class Written(NamedTuple):
    """The parts of a formula."""

    response: str
    terms: TermList  # the empty one is the intercept
    offsets: Sequence[str]
    absorbed: TermList = ()
    spellings: Mapping[str, str] = {}  # how a variable is written, where that is not its name

    @property
    def keeps_order(self) -> bool:
        """Whether the terms would be reordered if they were simply listed."""
        return any(len(one) > len(other) for one, other in pairwise(self.terms))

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
        return _wrapped(f"{self.response} ~ {right or '1'}{bar}", self.keeps_order)


def _wrapped(formula: str, keeps_order: bool) -> str:
    return f"terms({formula}, keep.order = TRUE)" if keeps_order else formula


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
        raise FormulaError(
            "Write the change as a formula, such as '. ~ . - x'. For other data alone, use data=."
        )
    left, right = split_sides(change)
    right, bar = _split_at_bar(right)
    is_whole = not _has_dot(right)
    text = f"{_new_left(left.strip() or '.', old.response)} ~ "
    # The intercept stays outside the brackets, as it cannot take part in an interaction.
    start = "1" if old.has_intercept else "0"
    terms = f"({' + '.join(old.summands) or start})"
    text += right.strip() if is_whole else f"{start} + {substitute_dot(right, terms)}"
    if bar is not None or (old.absorbed and not is_whole):
        absorbed = " + ".join(map(":".join, old.absorbed)) or "1"
        text += f" | {substitute_dot('.' if bar is None else bar, f'({absorbed})').strip()}"
    text = _wrapped(text, unwrapped(change)[1] or (old.keeps_order and not is_whole))
    new = parse(text, columns, (), () if is_whole else _plain_names(old, columns))
    spelt_out = substitute_dot(f"{left.strip() or '.'} ~ {right} + {bar or 1}", "`<as before>`")
    keys = {expression.key for expression in parse(spelt_out, columns).expressions.values()}
    variables = new.expressions | new.groupings
    fresh = {
        new.spellings.get(name, name)
        for name, expression in variables.items()
        if expression.key in keys
    }
    known = {*(name for term in old.terms for name in term), *old.offsets, *old.spellings.values()}
    is_sound = not (new.cautions or new.doubtful_bars) and known.issuperset(new.removed)
    if is_whole or not is_sound or new.strata is not None:
        return text, fresh  # fitting this spelling reports what is wrong with it
    spellings = {**old.spellings, **new.spellings}
    response = f"cbind({', '.join(new.responses)})" if new.responses[1:] else new.responses[0]
    parts = response, new.terms, new.offsets, new.absorbed, spellings
    return Written(*parts).text, fresh


def _has_dot(text: str) -> bool:
    return substitute_dot(text, "") != text


def _plain_names(old: Written, columns: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """The term ``relevel(g, 'b')`` is named g, so ``- g`` must remove it."""

    def source(text: str) -> str:
        return next(iter(parse(f"{text} ~ 1", columns).expressions.values())).source

    return tuple((source(name), source(spelling)) for name, spelling in old.spellings.items())


def _new_left(left: str, response: str) -> str:
    """``. / 2`` divides all of ``y - x``, while ``log(.)`` needs no further brackets."""
    is_arithmetic = any(
        token.text in _ARITHMETIC for token in outer_tokens(response, 0, len(response))
    )
    if not is_arithmetic or left == ".":
        return substitute_dot(left, response)
    return substitute_dot(left, f"({response})").replace(f"(({response}))", f"({response})")


def _split_at_bar(right: str) -> tuple[str, str | None]:
    bars = [token for token in outer_tokens(right, 0, len(right)) if token.text == "|"]
    return (right[: bars[0].start], right[bars[0].end :]) if bars else (right, None)


# Fitting a changed formula with the same data and options.


class Call(NamedTuple):
    """The arguments of a fit."""

    formula: str
    data: Any
    fit_options: FitOptions
    scope: Mapping[str, Any]
    is_whole: bool  # whether the terms were written afresh, and not carried over by a dot


def updated_call(
    design: Design,
    sample: InMemory | Chunked,
    change: str | None,
    data: Any,
    absorbed: TermList = (),
    groupings: Collection[VariableSpec] = (),
    options: Collection[Any] = (),
) -> Call:
    """A fit's call, with its formula changed, its data replaced, or both.

    ``groupings`` are its variables beside the design's, and ``options`` its further arguments that
    may be a column's name or a vector.
    """
    fit_options = sample.fit_options
    has_vectors = bool(fit_options.row_options.vectors) or not all(
        isinstance(option, str | None) for option in (fit_options.sigma, *options)
    )
    is_member = data is None and MEMBER in sample.scope
    if data is None and not isinstance(sample, InMemory):
        sample.source.require_another_pass("for update()")
        data = sample.source.data
    elif data is not None and has_vectors and not _same_rows(sample, data):
        raise ModelError(
            "This fit's weights, subset, sigma or groups were vectors, which do not match the "
            "rows of the new data. Give them as column names, or fit afresh."
        )
    specs = {name: variable.spec for name, variable in design.variables.items()}
    old = Written(
        design.responses[0],
        [term.variables for term in design.layout.terms],
        design.offsets,
        absorbed,
        {name: spec.name for name, spec in specs.items() if spec.name != name},
    )
    every = [*specs.values(), *groupings]
    columns = [name for spec in every for name in spec.all_columns()]
    columns += sample.rows.frame.names if isinstance(sample, InMemory) else ()
    formula, fresh = updated_formula(". ~ ." if change is None else change, old, columns)
    is_whole = change is not None and not _has_dot(_split_at_bar(split_sides(change)[1])[0])
    if change is None and not _has_dot(design.formula):
        formula, is_whole = design.formula, True
    carried = [spec for spec in every if spec.name not in fresh]
    earlier = {name: value for name, value in sample.scope.items() if value is not Absent}
    present, vectors = CallerScope(), earlier.pop(VECTORS, [])
    if data is None and isinstance(sample, InMemory):
        data = sample.rows.frame
        if vectors:
            stale = _changed_vectors(
                data, vectors, present, parse(formula, columns), fresh, carried
            )
            earlier[VECTORS] = [name for name in vectors if name not in stale]
            names = [name for name in data.names if name not in stale]
            data = frame_of(names, list(map(data.raw, names)), data.index) if stale else data
    scope = UpdateScope(present, earlier, {spec.name for spec in carried})
    if is_member:
        scope.shared = _shared_variables(design, sample, parse(formula, columns), fresh)
    return Call(formula, data, fit_options, scope, is_whole)


def _shared_variables(
    design: Design, sample: InMemory | Chunked, new: Formula, fresh: set[str]
) -> dict[str, Variable]:
    """Those that one of many fits keeps: all that the new formula spells as the old one does.

    One that is written out again, and reads the caller's objects, takes their present values.
    """
    shared = {}
    for name, expression in new.expressions.items():
        variable = design.variables.get(name)
        if variable is None or variable.spec.name != new.spellings.get(name, name):
            continue
        named = {*expression.names, *expression.functions}
        if variable.spec.name in fresh and not named.isdisjoint(sample.scope):
            continue
        if variable.reads_other_rows and isinstance(sample, InMemory):
            _require_own_rows(name, variable, sample.rows)
        shared[name] = variable
    return shared


def _require_own_rows(name: str, variable: Variable, rows: Rows) -> None:
    alone = evaluate(variable.spec, rows.frame)
    if alone.levels is not None:
        alone = recode(alone, variable.levels or (False, True))
    if not same_values(rows.pick(alone.values).tolist(), rows.values[name].tolist()):
        raise ModelError(
            f"{name} was computed with rows that this group or window lacks, so update() cannot "
            "repeat it. Make it a column first, or fit the new formula to all the data."
        )


def _changed_vectors(
    frame: Frame,
    vectors: list[str],
    present: CallerScope,
    new: Formula,
    fresh: set[str],
    carried: list[VariableSpec],
) -> set[str]:
    """The caller's vectors among the fit's columns that a new term reads, and that have changed."""
    expressions = {new.spellings.get(n, n): e for n, e in (new.expressions | new.groupings).items()}
    read = {name for variable in fresh & expressions.keys() for name in expressions[variable].names}
    changed = {
        name
        for name in read.intersection(vectors)
        if is_vector(present.get(name))
        and not pd.DataFrame(frame.align(present[name], f"Your variable {name!r}")).equals(
            pd.DataFrame(frame.raw(name))
        )
    }
    for spec in carried:
        for name in changed.intersection(spec.all_columns()) if spec.name in expressions else ():
            raise ModelError(
                f"Your variable {name!r} has changed since the fit, which read it for {spec.name}. "
                "Give the new values another name, or write out the whole formula."
            )
    return changed


def _same_rows(sample: InMemory | Chunked, data: Any) -> bool:
    if not isinstance(sample, InMemory) or open_source(data) is not None:
        return False
    return read_frame(data).index.equals(sample.rows.frame.index)
