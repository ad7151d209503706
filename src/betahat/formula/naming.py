"""Finding a model's variables from text that spells them in any way."""

from collections.abc import Mapping

from betahat.errors import BetahatError
from betahat.formula.parse import parse
from betahat.formula.variable_spec import VariableSpec


def find_variables(text: str, specs: Mapping[str, VariableSpec]) -> tuple[str, ...] | None:
    """The names of the variables in one term, in the order written; None if one is unknown."""
    columns = [column for spec in specs.values() for column in spec.all_columns()]

    def keys(term: str) -> list[tuple[bool, str]]:
        try:
            formula = parse(f"`<none>` ~ 0 + {term}", columns)
        except BetahatError:
            return []
        names = formula.terms[0] if len(formula.terms) == 1 else ()
        return [formula.expressions[name].key for name in names]

    known = {
        own[0]: name
        for name, spec in specs.items()
        for own in map(keys, {name, spec.name})
        if len(own) == 1
    }
    wanted = keys(text)
    return tuple(known[key] for key in wanted) if wanted and set(wanted) <= set(known) else None
