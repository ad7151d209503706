"""The errors and the warning, with helpers for wording them."""

import difflib
import os
import sys
import unicodedata
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class BetahatError(ValueError):
    """The base of every error that betahat raises."""


class FormulaError(BetahatError):
    """A formula, or an equation among coefficients, cannot be read or evaluated."""


class DataError(BetahatError):
    """The data, the weights or a saved file cannot be used as they are."""


class ModelError(BetahatError):
    """The model cannot answer: not estimable, not nested, or inconsistent restrictions."""


class LimitError(BetahatError):
    """A request is beyond one of the documented limits."""


class BetahatWarning(UserWarning):
    """A result stands, but it may not be what was meant."""


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and how many frames up it is."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Warn, attributing the warning to the user's line."""
    warnings.warn(message, BetahatWarning, stacklevel=caller()[1] + 1)


def listing(items: Collection[object], most: int = 6, quote: bool = True) -> str:
    """Name the first few items and count the rest."""
    shown = ", ".join(map(repr if quote else str, islice(items, most)))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def folded(name: str) -> str:
    """A name without its case, outer spaces, byte-order mark or way of writing accents."""
    bare = name.replace("\ufeff", "").removeprefix("ï»¿")
    return unicodedata.normalize("NFKC", bare).strip().casefold()


def nearest(name: str, known: Iterable[str]) -> str | None:
    by_folded = {folded(option): option for option in known}
    close = difflib.get_close_matches(folded(name), by_folded, n=1, cutoff=0.6)
    return by_folded[close[0]] if close else None


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    close = nearest(name, known)
    if close is not None:
        return f"Did you mean {close!r}?"
    return f"Choose from {listing(known, 12)}." if known else "There are none."


def require_choice(argument: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, str | int) and value == choice for choice in choices):
        raise BetahatError(f"{argument}={value!r} is not one of {listing(choices, 20)}.")


def require_alpha(alpha: float) -> None:
    if isinstance(alpha, str) or alpha is None or not 0 < alpha < 1:
        raise BetahatError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
