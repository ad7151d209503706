"""Numbers as R prints them."""

import math
from collections.abc import Iterable

from betahat.arrays import EPS

LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))


def format_column(values: Iterable[float], digits: int = 4) -> list[str]:
    """A common format, fixed or scientific, in which each value shows its significant digits.

    NaN is empty.
    """
    numbers = [float(value) + 0.0 for value in values]
    parts = [f"{abs(x):.{digits - 1}e}".split("e") for x in numbers if math.isfinite(x)]
    needed = [(max(len(m.replace(".", "").rstrip("0")), 1), int(power)) for m, power in parts]
    decimals = max([0, *(count - 1 - power for count, power in needed)])
    whole = max([1, *(power + 1 for _, power in needed)])
    mantissa = max([1, *(count for count, _ in needed)]) - 1
    fixed = whole + decimals + (decimals > 0) <= mantissa + (mantissa > 0) + 5
    spec = f".{decimals}f" if fixed else f".{mantissa}e"
    return ["" if math.isnan(x) else format(x, spec).replace("inf", "Inf") for x in numbers]


def format_number(value: float, digits: int = 4) -> str:
    return format_column([value], digits)[0] or "NaN"


def format_together(values: Iterable[float], digits: int = 4) -> list[str]:
    """Estimates with their errors: all get the decimals that the smallest needs."""
    numbers = list(values)
    sizes = [abs(x) for x in numbers if math.isfinite(x) and x]
    decimals = max(1, digits - 1 - math.floor(math.log10(min(sizes, default=1.0))))
    return format_column((round(float(x), decimals) for x in numbers), digits)


def format_rounded(values: Iterable[float], decimals: int) -> list[str]:
    return [
        "" if math.isnan(x) else f"{x:z.{decimals}f}" if abs(x) < 1e7 else format_number(x)
        for x in values
    ]


def zapped(values: Iterable[float]) -> list[float]:
    """The values, with those that are rounding beside the largest set to zero."""
    numbers = list(values)
    largest = max((abs(x) for x in numbers if math.isfinite(x)), default=0.0)
    return [0.0 if abs(x) < 1e-14 * largest else x for x in numbers]


def format_p_values(values: Iterable[float], digits: int = 3) -> list[str]:
    numbers = list(values)
    large = iter(format_column((p for p in numbers if p >= 1e-4), digits))
    return [
        next(large)
        if p >= 1e-4
        else "< 2.2e-16"
        if p < EPS
        else ""
        if math.isnan(p)
        else f"{p:.{digits - 1}e}"
        for p in numbers
    ]


def stars(p_value: float) -> str:
    return next((mark for level, mark in _STARS if p_value < level), "")


def format_beside_largest(values: Iterable[float], digits: int) -> list[str]:
    """Values rounded to the decimals that leave the largest about five digits."""
    numbers = [float(value) for value in values]
    largest = max((abs(x) for x in numbers if math.isfinite(x) and x), default=1.0)
    decimals = max(0, round(5 - math.log10(largest)))
    return format_column((round(x, decimals) for x in numbers), digits)
