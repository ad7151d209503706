"""The errors and the warning, with helpers for wording them."""

import difflib
import inspect
import linecache
import os
import re
import sys
import textwrap
import traceback
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial, wraps
from itertools import islice
from types import FrameType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_PACKAGE = os.path.dirname(__file__) + os.sep
_QUIET = ContextVar("betahat_quiet", default=False)
_SILENT = ContextVar("betahat_silent", default=False)
_MOST_SOURCE_LINES = 6

# What other packages call our names.
_OTHER_NAMES = {
    "params": "coef coefs coeff coefficients beta betas estimates parameters",
    "bse": "se stderr stderror stderrors standarderrors",
    "pvalues": "p pval pvals",
    "tvalues": "t tstat tstats zvalues",
    "rsquared": "r2 rsq",
    "rsquared_adj": "r2adj adjr2 adjrsquared",
    "sigma": "rmse rootmse rse",
    "scale": "mse dispersion",
    "ssr": "rss sse",
    "llf": "loglik loglikelihood",
    "nobs": "n",
    "cov_params": "vcov cov covariance",
    "conf_int": "ci confidenceintervals",
    "fittedvalues": "fitted yhat",
    "marginal_means": "emmeans lsmeans",
    "pairwise": "tukey tukeyhsd posthoc",
    "ols": "lm feols regress",
    "mixed": "lmer lme",
    "iv": "ivreg iv2sls tsls",
    "log": "ln",
}
_OUR_NAMES = {other: name for name, others in _OTHER_NAMES.items() for other in others.split()}


class BetahatError(ValueError):
    """The base of every error that betahat raises."""

    @property
    def _render_traceback_(self) -> Callable[[], list[str]]:
        """IPython prints what this gives in place of the traceback, if the attribute exists.

        It does not exist in any mode but IPython's default. So ``%tb plain`` shows every frame,
        and whoever has chosen a mode with ``%xmode`` keeps it.
        """
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        if shell is not None and shell.InteractiveTB.mode != "Context":
            raise AttributeError("_render_traceback_")
        return partial(_brief_traceback, self, shell)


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
    if not _QUIET.get():
        warnings.warn(message, BetahatWarning, stacklevel=caller()[1] + 1)


@contextmanager
def quietly() -> Iterator[None]:
    """Drop our warnings in this thread."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


class _WhereSilent:
    """In a filter's place for a pattern: it matches any message, but only within `silently`."""

    def match(self, message: str) -> bool:
        return _SILENT.get()


@contextmanager
def silently() -> Iterator[None]:
    """Drop every library's warnings in this thread.

    ``warnings.catch_warnings`` would drop those of all threads, and for good if two overlap.
    """
    filters: Any = warnings.filters
    entry, token = ("ignore", _WhereSilent(), Warning, None, 0), _SILENT.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _SILENT.reset(token)
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)


def _brief_traceback(error: BaseException, shell: Any) -> list[str]:
    """The frames that led into betahat, the message, and where any foreign cause arose."""
    lines = []
    for frame in traceback.extract_tb(error.__traceback__):
        if frame.filename.startswith(_PACKAGE):
            break
        if f"{os.sep}IPython{os.sep}" not in frame.filename:
            lines += _frame_lines(frame, shell)
    name = type(error).__name__
    if shell is not None and shell.colors.lower() != "nocolor":
        name = f"\x1b[1m{name}\x1b[0m"  # bold, since red is hard to read in a dark theme
    lines += ["", f"{name}: {error}", *getattr(error, "__notes__", ())]
    cause = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    frames = [] if cause is None else traceback.extract_tb(cause.__traceback__)
    if users := [frame for frame in frames if not _is_library(frame.filename)]:
        lines += [
            "",
            f"It followed {type(cause).__name__}: {cause}",
            *_frame_lines(users[-1], shell),
        ]
    return [*lines, "", "For the full traceback, run %tb plain"]


def _is_library(filename: str) -> bool:
    generated = not linecache.getline(filename, 1)
    installed = filename.startswith((_PACKAGE, os.path.dirname(os.__file__)))
    return generated or installed or "-packages" in filename


def _frame_lines(frame: traceback.FrameSummary, shell: Any) -> list[str]:
    name_of = shell and getattr(shell.compile, "format_code_name", None)  # not in 8.4 or older
    cell = name_of and name_of(frame.filename)
    place = " ".join(cell) if cell else f"File {frame.filename}"
    first = frame.lineno or 0
    numbers = range(first, (frame.end_lineno or first) + 1)[:_MOST_SOURCE_LINES]
    source = textwrap.dedent("".join(linecache.getline(frame.filename, n) for n in numbers))
    within = "" if frame.name.startswith("<") else f", in {frame.name}"
    return [f"{place}, line {first}{within}", *textwrap.indent(source, "    ").splitlines()]


def listing(items: Collection[object], most: int = 6, quote: bool = True) -> str:
    """Name the first few items and count the rest."""
    shown = ", ".join(map(repr if quote else str, islice(items, most)))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def missingness_note(n_dropped: int, form: str = "{}.") -> str | None:
    """How many rows were left out, if any were."""
    text = f"{plural(n_dropped, 'observation')} deleted due to missingness"
    return form.format(text) if n_dropped else None


def folded(name: str) -> str:
    """A name without its case, outer spaces, byte-order mark or way of writing accents."""
    bare = name.replace("\ufeff", "").removeprefix("ï»¿")
    return unicodedata.normalize("NFKC", bare).strip().casefold()


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that this one misspells, shortens, or is another package's word for."""
    by_folded, written = {folded(option): option for option in known}, folded(name)
    for exact in (written, _OUR_NAMES.get(re.sub(r"[._]", "", written))):
        if exact in by_folded:
            return by_folded[exact]
    similar = difflib.get_close_matches(written, by_folded, n=10, cutoff=0.6)
    return next((by_folded[option] for option in similar if _is_close(written, option)), None)


def _is_close(written: str, option: str) -> bool:
    """One slip in four letters, a word cut short or spelt out, or ``dose`` for ``C(dose)``."""
    short, long = sorted((written, option), key=len)
    return (
        (len(short) > 2 and re.fullmatch(rf"{re.escape(short)}\w+", long) is not None)
        or re.search(rf"(?<![^\W_]){re.escape(written)}(?![^\W_])", option) is not None
        or _slips(written, option) <= max(1, len(long) // 4)
    )


def _slips(first: str, second: str) -> int:
    """How many letters must be added, dropped, changed or swapped with a neighbour."""
    rows = [list(range(len(second) + 1))]
    for i, a in enumerate(first):
        above, row = rows[-1], [i + 1]
        for j, b in enumerate(second):
            row.append(min(row[j] + 1, above[j + 1] + 1, above[j] + (a != b)))
            if i and j and (first[i - 1], a) == (b, second[j - 1]):
                row[-1] = min(row[-1], rows[-2][j - 1] + 1)
        rows.append(row)
    return rows[-1][-1]


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    close = nearest(name, known)
    if close is not None:
        return f"Did you mean {close!r}?"
    return f"Choose from {listing(known, 12)}." if known else "There are none."


def unknown_keyword(function: str, name: str, known: Collection[str]) -> TypeError:
    """The error for a keyword that a fitting function lacks, with our way to what it asks for."""
    if re.fullmatch(r"cluster\w*|groups|vcov|vce|cov_type|cov_kwds|se|se_type|robust", name):
        advice = (
            "Standard errors are chosen after the fit, as in fit.robust('HC3') or "
            "fit.robust('cluster', groups='firm')."
        )
    elif re.fullmatch(r"absorb|fe|fixef|fixed_effects|(entity|time)_effects", name):
        advice = "Factors to absorb go after a bar in the formula: y ~ x | firm + year."
    elif name == "offset":
        advice = "An offset goes in the formula: y ~ x + offset(z)."
    elif close := nearest(name, known):
        advice = f"Did you mean {close!r}?"
    else:
        advice = ""
    message = f"{function}() got an unexpected keyword argument {name!r}; it takes "
    return TypeError(f"{message}{', '.join(known)}. {advice}".rstrip())


def explaining_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function that names all its keywords refuse others with `unknown_keyword`."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def explained(*arguments: P.args, **keywords: P.kwargs) -> R:
        for name in keywords:
            if name not in known:
                raise unknown_keyword(function.__name__, name, known)
        return function(*arguments, **keywords)

    return explained


def require_choice(argument: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, str | int) and value == choice for choice in choices):
        raise BetahatError(f"{argument}={value!r} is not one of {listing(choices, 20)}.")


def require_alpha(alpha: float) -> None:
    if isinstance(alpha, str) or alpha is None or not 0 < alpha < 1:
        raise BetahatError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
