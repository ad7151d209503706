"""Likely causes, for names that are not found and for text that looks like something else."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from betahat.errors import DataError, folded, listing, nearest, warn
from betahat.numerics.arrays import Array

_CURRENCY = r"(?:[$€£¥₩₹]|USD|EUR|GBP)"
_NUMBER = re.compile(
    rf"\(?[-+−]?\s*{_CURRENCY}?\s*[-+−<>]?\s*[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s*"
    rf"(?:%|{_CURRENCY}|-)?\)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d{4}-[01]\d"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} (?:\d\d?,? )?\d{{4}})(?:[T ]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_PLACEHOLDER = re.compile(
    r"[-?.*_–—]*|n\.?/?[ad]\.?|nan|null|none|missing|unknown|#.+|<\s*[a-z]+", re.I
)
_MEASURE = re.compile(r"[-+−<>~]?\d[\d.,]*(?P<space>\s*)(?P<unit>(?:[^\W\d]|°)[\w°/^.·%]{0,11}|)")
_UNITS = {
    "g", "kg", "mg", "µg", "ug", "lb", "lbs", "oz", "m", "cm", "mm", "km", "nm", "ft", "in", "mi",
    "l", "ml", "s", "ms", "sec", "min", "h", "hr", "hrs", "day", "days", "week", "weeks", "month",
    "months", "yr", "yrs", "year", "years", "°", "°c", "°f", "m2", "m²", "sqft", "km/h", "mph",
    "mg/l", "mg/dl", "mmhg", "bpm", "kcal", "hz", "kw", "kwh", "hp", "cc", "ppm", "kb", "mb", "gb",
}  # fmt: skip
_LEVELS_READ = 2_000
_NUMERAL = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?")
# How the commonest ordered labels begin.
_ORDERED_WORDS = (
    "jan feb mar apr may jun jul aug sep oct nov dec",
    "mon tue wed thu fri sat",
    "none low/small/mild med/mid/moderate high/large/severe",
    "base/before/pre during/mid after/post follow",
)


def missing_name(name: str, columns: Collection[str], spell: Callable[[str], str] = str) -> str:
    """Why a column may not have been found. ``spell`` gives a name as it must be written."""
    for column in columns:
        if folded(column) == folded(name):
            return f"Did you mean {column!r}? {_difference(name, column)}"
    for column in columns:
        for separator in ";\t|, ":
            parts = [folded(part).strip('"') for part in column.split(separator)]
            if len(parts) > 1 and folded(name) in parts and (separator != " " or len(columns) == 1):
                return (
                    f"It is part of the column {column!r}, so the file was probably read with "
                    f"the wrong separator: try pd.read_csv(..., sep={separator!r})."
                )
    unnamed = sum(column.startswith("Unnamed: ") for column in columns)
    close = nearest(name, columns)
    if (len(columns) == 1 and close is None) or 0 < len(columns) - 1 <= 2 * unnamed > 2:
        return (
            f"The columns are {listing(columns)}. If the file has a title row above its header, "
            "read it with skiprows=."
        )
    if close is None:
        close = next((c for c in columns if not c.isidentifier() and name in c.split()), None)
    if close is not None:
        quoted = "" if spell(close) == close else f" Write it as {spell(close)}."
        return f"Did you mean {close!r}?{quoted}"
    advice = (
        " If a title row came before the header, read the file with skiprows=." if unnamed else ""
    )
    if columns and all(_NUMBER.fullmatch(column) for column in columns):
        advice = " If the file has a header row, check header= and skiprows=."
    return f"The columns are {listing(columns, 12)}.{advice}"


def in_index(name: str, levels: Sequence[Any]) -> str:
    is_level = any(level is not None and str(level) == name for level in levels)
    return f"{name!r} is in the index: df.reset_index() makes it a column." if is_level else ""


def missing_columns(absent: Sequence[str], needed: Sequence[str], columns: Collection[str]) -> str:
    """Which of the columns that a model does not need may be the absent ones, misspelt."""
    spare = [column for column in columns if column not in needed]
    pairs = [(nearest(name, spare), name) for name in absent[:40]]
    if guesses := [f"{close!r} for {name!r}" for close, name in pairs if close is not None]:
        return f"Did you write {listing(guesses, quote=False)}?"
    return f"They have {listing(columns, 12)}." if columns else "They have no columns."


def _difference(name: str, column: str) -> str:
    if "\ufeff" in column or column.startswith("ï»¿"):
        return "It starts with a byte-order mark: read the file with encoding='utf-8-sig'."
    if column != column.strip():
        return "It has stray spaces: df.columns = df.columns.str.strip() removes them."
    if unicodedata.normalize("NFKC", name) == unicodedata.normalize("NFKC", column):
        return "Its letters are encoded another way: try df.columns.str.normalize('NFC')."
    return "Upper and lower case differ."


def disguise(levels: Sequence[Any]) -> str | None:
    """If text looks like numbers or dates: what it looks like, and how to convert it."""
    texts = [str(level).strip() for level in levels[:_LEVELS_READ]]
    filled = [text for text in texts if not _PLACEHOLDER.fullmatch(text)]
    dates = [text for text in filled if _DATE.fullmatch(text)]
    if dates and len(dates) >= 0.8 * len(filled):
        return f"dates ({listing(dates, 3)}). Convert it with pd.to_datetime"
    numbers = [text for text in filled if _NUMBER.fullmatch(text)]
    if not numbers or len(numbers) < 0.8 * len(filled):
        return _with_units(filled)
    joined, strays = "".join(numbers), sorted(set(texts) - set(numbers))
    if any(not (c.isdigit() or c in ".,+-eE") for c in joined):
        fix = "Remove the signs and spaces with .str.replace, then use pd.to_numeric"
    elif "," in joined:
        fix = "Read the file with decimal=',' or thousands=',', whichever the comma means"
    elif strays:
        fix = f"Read the file with na_values={strays[:6]!r}"
    else:
        fix = "Convert it with pd.to_numeric(errors='coerce')"
    odd = [text for text in numbers if not text.replace(".", "", 1).isdigit()]
    among = f" among {listing(strays, 3)}" if strays else ""
    return f"numbers ({listing(odd or numbers, 3)}{among}). {fix}"


def _with_units(texts: Sequence[str]) -> str | None:
    """A word after a number is a unit if it is a usual one, or is spaced and all share it."""
    found = [match for text in texts if (match := _MEASURE.fullmatch(text))]
    units = {match["unit"].lower() for match in found} - {""}
    is_shared = len(units) == 1 and all(match["space"] or not match["unit"] for match in found)
    if len(found) < max(3, 0.8 * len(texts)) or not (is_shared or units <= _UNITS):
        return None
    fix = "Convert it to one unit, remove that" if len(units) > 1 else "Remove the unit"
    examples = listing([match[0] for match in found], 3)
    return f"numbers with a unit ({examples}). {fix} with .str.replace, then use pd.to_numeric"


def label_faults(name: str, levels: Sequence[Any]) -> list[str]:
    """Messages on labels that are blank or that differ only in case or outer spaces."""
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[folded(level)].append(level)
    messages = []
    if _is_mixed(levels):
        messages.append(
            f"{name!r} mixes numbers with text that spells numbers, and each is its own level. "
            "Give the column one type, as with dtype=str when reading it."
        )
    if blank := groups.pop("", None):
        messages.append(
            f"{name!r} has blank labels ({listing(blank)}), which count as levels. "
            "If they mean 'missing', replace them with None."
        )
    if twins := [" / ".join(map(repr, group)) for group in groups.values() if len(group) > 1]:
        messages.append(
            f"{name!r} has labels that differ only in case, outer spaces or encoding, and each "
            f"is its own level: {listing(twins, quote=False)}. To merge them use "
            ".str.normalize('NFKC').str.strip().str.lower()."
        )
    return messages


def require_one_kind(name: str, earlier: Sequence[Any], later: Sequence[Any]) -> None:
    """A CSV reader takes 01 for a number in one chunk and for text in the next."""
    if _all_text(earlier) != _all_text(later) and _is_mixed([*earlier, *later]):
        raise DataError(
            f"{name!r} holds {listing(earlier, 3)} in some chunks and {listing(later, 3)} in "
            "others, so one label could count as two. Read it with one dtype, such as dtype=str."
        )


def _all_text(levels: Sequence[Any]) -> bool:
    return all(isinstance(level, str) for level in levels)


def _is_mixed(levels: Sequence[Any]) -> bool:
    """Whether there are both numbers and text that spells numbers."""
    spelt = (isinstance(level, str) and _NUMBER.fullmatch(level) for level in levels)
    return not _all_text(levels) and any(spelt)


def is_series(levels: Array) -> bool:
    """Equal steps, or a series of dilutions, perhaps with a control at zero."""
    doses = levels[levels > 0]
    with np.errstate(all="ignore"):
        return any(
            len(steps) > len(levels) / 2 and steps.max() <= slack * steps.min()
            for steps, slack in ((np.diff(levels), 2.01), (np.diff(np.log(doses)), 2.5))
        )


def warn_of_order(name: Any, labels: list[str]) -> None:
    """For what takes a factor's levels to be in order."""
    if _sorts_out_of_order(labels):
        warn(
            f"The levels of {name} are text, and sort as {listing(labels, 12, quote=False)}. "
            "Trends and steps follow that order. Give the levels as numbers, or as a "
            "pd.Categorical in their true order."
        )


def _sorts_out_of_order(labels: list[str]) -> bool:
    """Whether text stands in the alphabet's order, against that of its numbers or its words."""
    if labels[1:] != sorted(labels[1:]):  # a reference may have been put first
        return False
    ranks: list[list[Any]] = [
        [found for text in labels if (found := list(map(float, _NUMERAL.findall(text))))]
    ]
    for words in map(str.split, _ORDERED_WORDS):
        starts = (
            [text.lower().startswith(tuple(word.split("/"))) for word in words] for text in labels
        )
        ranks.append([row.index(True) for row in starts if any(row)])
    return any(order != sorted(order) for order in ranks)
